"""Figures for an observer that predicts and corrects. They are estimates, and prove nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
import sympy as sp

from ...codegen.corrector import Steps
from ...codegen.integration import substep_count
from ...codegen.simulator import fastest_frequency
from ...errors import InputError
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model, state_ranges
from ...symbolic.observer import Observer
from .guesses import around_centre
from .scales import scales

_POINTS = 4000
#: The integrator's share of the bound should be below this, next to the size of the states.
_ACCURACY = 1e-6
#: Where it is not, as across a kink, the substeps stop at this many times those for stability.
_MOST_REFINED = 128


def integration_error(observer: Observer, points: Array | None = None) -> float:
    """The largest |d| in x^' = f(x^) + d that a substep needs to end where Runge-Kutta does.

    It is estimated from two half substeps, and doubled. Rows of `points` are (t, u, x). By default
    they fill the domain, where a state without a range spans its natural size, and a substep that
    leaves the domain does not count: the continued terms have a kink there.
    """
    steps, model = Steps(observer), observer.model
    stays_inside = points is None
    points = domain_points(model, steps.schedule.dt, model.inputs) if points is None else points
    at, span, inputs = ca.SX.sym("at", points.shape[1]), steps.corrector.substep, len(model.inputs)
    t, u, x = ca.vertsplit(at, [0, 1, 1 + inputs, at.numel()])
    one, two = (steps.predicted(steps.without_offsets(x), t, u, span, count) for count in (1, 2))
    trial = ca.Function("trial", [at], [ca.norm_2(one - two), one[: steps.size]])
    missed, reached = (part.full().T for part in trial.map(len(points))(points.T))
    missed = mostly_inside(model, missed, reached) if stays_inside else missed
    return float(2 * missed[np.isfinite(missed)].max(initial=0) / span)


def mostly_inside(model: Model, rows: Array, reached: Array) -> Array:
    """The rows whose step ends in the domain. If most leave it, that is the rule: all of them."""
    lows, highs = state_ranges(model)
    inside = ((lows <= reached) & (reached <= highs)).all(axis=1)
    return rows[inside] if inside.mean() > 0.5 else rows


def domain_points(model: Model, dt: float, signals: Sequence[sp.Symbol]) -> Array:
    """Rows of (t, signals, x)."""
    sizes = scales(model)
    reaches = [1000 * max(dt, 1 / sizes.rate), *[1.0] * len(signals), *sizes.states]
    variables = zip((model.t, *signals, *model.states), reaches, strict=True)
    lows, highs = np.transpose([around_centre(model, name, reach) for name, reach in variables])
    return np.random.default_rng(0).uniform(lows, highs, (_POINTS, len(lows)))


def fewest_substeps(model: Model, dt: float) -> int:
    """Those that follow the fastest motion. With fewer, the estimate above means little."""
    return max(1, int(substep_count(max(scales(model).rate, fastest_frequency(model, ())) * dt)))


def enough_substeps(observer: Observer, gain: float, most: int) -> int:
    """The count at which the integration error, times its `gain`, no longer matters."""
    model, corrector = observer.model, observer.corrector
    assert corrector is not None
    count = fewest_substeps(model, corrector.schedule.dt)
    if count > most:
        raise InputError(
            f"the plant is so fast that a step of {corrector.schedule.dt:g} needs {count:,} "
            f"substeps, and the limit is {most:,}. Shorten dt, or use the method polytopic."
        )
    most = min(most, _MOST_REFINED * count)
    allowed = _ACCURACY * float(np.linalg.norm(scales(model).states)) / gain
    while count < most:
        error = integration_error(replace(observer, corrector=replace(corrector, substeps=count)))
        if error <= allowed:
            break
        count = min(math.ceil(count * min(max((error / allowed) ** 0.25, 1.1), 4)), most)
    return count


def period_jacobians(
    observer: Observer, motion: Array, C: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The Jacobians in "z" and "y" of the next prediction and of the estimate, over one dt.

    `motion` is that of the dynamics, and C that of h. Gains that take turns count by their mean.
    """
    from scipy.linalg import expm

    corrector, size = observer.corrector, C.shape[1]
    assert corrector is not None
    gain = np.mean([floats(gain) for gain in corrector.gains], axis=0)
    flow = motion if observer.model.discrete else expm(motion * corrector.schedule.dt)
    jump = {"z": np.eye(len(gain), size) - gain @ C, "y": gain}
    following = {name: flow[:size] @ part for name, part in jump.items()}
    return following, {name: part[:size] for name, part in jump.items()}
