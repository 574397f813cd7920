"""Plant and observer, linearised at one point. This ranks and explains; it proves nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from ...codegen.expressions import bind, to_casadi
from ...errors import InputError, refuse_unknown
from ...symbolic.language.constants import Array, floats
from ...symbolic.lure.slopes import typical
from ...symbolic.model import Model, state_widths, uncertainty
from ...symbolic.observer import ELAPSED, Observer, feedthrough, measured
from ..options import choice
from .correctors import period_jacobians
from .guesses import first_guess
from .noise import NoiseLevels, disturbance_levels
from .scales import scales

_LONG_AFTER_THE_START = 1e30


@dataclass(frozen=True, eq=False)
class Linearised:
    """Jacobians in "x" and "d" (the uncertain symbols), or in "z" and "y"."""

    f: Mapping[str, Array]
    h: Mapping[str, Array]
    dynamics: Mapping[str, Array]
    readout: Mapping[str, Array]
    #: How the observer's state depends on x once it has converged.
    target: Array


def linearise(observer: Observer, x: Array) -> Linearised:
    """At the state x, with the inputs at the middle of their ranges and the estimate right."""
    return _lineariser(observer)(x)


def _lineariser(observer: Observer) -> Callable[[Array], Linearised]:
    """Translating the expressions takes far longer than evaluating them at one more state."""
    model = observer.model
    groups = {
        "x": model.states,
        "d": uncertainty(model).symbols,
        "z": observer.state,
        "y": measured(model),
    }
    columns = {name: ca.SX.sym(name, len(group)) for name, group in groups.items()}
    values: dict[sp.Symbol, Any] = {ELAPSED: _LONG_AFTER_THE_START}
    for variable in (*model.inputs, model.t):
        values[variable] = typical(*map(float, model.domain[variable]))
    values |= {seen: values[variable] for variable, seen in feedthrough(model).items()}
    nominal = np.array([float({**values, **uncertainty(model).nominal}[d]) for d in groups["d"]])
    for name in "xzy":
        values |= bind(groups[name], columns[name])

    def translated(rows: sp.MatrixBase, *names: str) -> tuple[ca.Function, tuple[str, ...]]:
        expression = to_casadi(
            rows, values | bind(groups["d"] if "d" in names else (), columns["d"])
        )
        slopes = [ca.jacobian(expression, columns[name]) for name in names]
        return ca.Function("at", [columns[name] for name in names], [expression, *slopes]), names

    f, h = (translated(rows, "x", "d") for rows in (model.f, model.h))
    dynamics, readout = (translated(r, "z", "y") for r in (observer.dynamics, observer.readout))
    initial = translated(observer.initial, "x", "y")
    if observer.corrector and observer.inner:  # it corrects in the new coordinates
        predicted = translated(observer.proved.prediction, "z")
        converted = translated(observer.inner.outputs, "y")

    def at(x: Array) -> Linearised:
        point = {"x": x, "d": nominal}

        def call(function: ca.Function, names: tuple[str, ...]) -> tuple[Array, dict[str, Array]]:
            value, *jacobians = (part.full() for part in function.call([point[n] for n in names]))
            return value.ravel(), dict(zip(names, jacobians, strict=True))

        point["y"], seen = call(*h)
        point["z"], start = call(*initial)
        target = start["x"] + start["y"] @ seen["x"]
        plant, own = call(*f)[1], call(*dynamics)[1]
        if observer.corrector and observer.inner:
            count, into = len(observer.proved.model.states), call(*converted)[1]["y"]
            C, out = call(*predicted)[1]["z"][:, :count], call(*readout)[1]["z"][:, :count]
            moved, shown = period_jacobians(observer, own["z"], C)
            shown = {"z": out @ shown["z"], "y": out @ shown["y"] @ into}
            return Linearised(plant, seen, moved | {"y": moved["y"] @ into}, shown, target[:count])
        if observer.corrector:
            steps = period_jacobians(observer, own["z"], seen["x"])
            return Linearised(plant, seen, *steps, target=np.eye(len(x)))
        return Linearised(plant, seen, own, call(*readout)[1], target)

    return at


def frequency_response(
    observer: Observer, omega: ArrayLike, source: str, to: str, at: Any
) -> NDArray[np.complex128]:
    model = observer.model
    unknown = [variable.name for variable in uncertainty(model).symbols]
    refuse_unknown([source], (*model.output_names, *unknown), "output or disturbance")
    choice(to, "response", ("estimate", "error"))
    try:
        frequencies = np.atleast_1d(np.asarray(omega, dtype=float))
    except (TypeError, ValueError):
        frequencies = np.array([np.nan])
    if frequencies.ndim != 1 or not (np.isfinite(frequencies) & (frequencies > 0)).all():
        raise InputError(
            "omega must be a list of frequencies above 0, in radians per unit of time."
        )
    linear = linearise(observer, first_guess(model, at, "at"))
    injected = np.array([name == source for name in unknown], dtype=float)
    noise = np.array([name == source not in unknown for name in model.output_names], dtype=float)
    inertia = np.eye(len(model.states)) if model.mass is None else floats(model.mass)
    extras = [float(name == source in unknown) for name in observer.extras]
    responses = []
    for frequency in frequencies:
        step = np.exp(1j * frequency * (observer.period or 1))
        s = step if model.discrete else 1j * frequency
        x = np.linalg.lstsq(s * inertia - linear.f["x"], linear.f["d"] @ injected, rcond=1e-300)[0]
        y = linear.h["x"] @ x + linear.h["d"] @ injected + noise
        own = (step if observer.discrete else s) * np.eye(len(linear.target))
        z = np.linalg.solve(own - linear.dynamics["z"], linear.dynamics["y"] @ y)
        estimate = linear.readout["z"] @ z + linear.readout["y"] @ y
        responses.append(np.concatenate([x, extras]) - estimate if to == "error" else estimate)
    return np.array(responses)


def _variance(observer: Observer, linear: Linearised, noise: NoiseLevels) -> Array:
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    model = observer.model
    period = observer.period or noise.period
    unknown = disturbance_levels(model)
    # A column for each source, per sample: what it adds to x', and to y.
    size, outputs = len(model.states), len(noise.outputs)
    moved = np.hstack(
        [np.diag(noise.states / period**0.5), np.zeros((size, outputs)), linear.f["d"] * unknown]
    )
    seen = np.hstack([np.zeros((outputs, size)), np.diag(noise.outputs), linear.h["d"] * unknown])
    seen = noise.mixed(seen, size)
    inputs = linear.dynamics["y"] @ seen - (observer.period or 1) * linear.target @ moved
    motion, (balance, _) = matrix_balance(linear.dynamics["z"], permute=False, separate=True)
    inputs = inputs / balance[:, None]
    poles = np.linalg.eigvals(motion)
    margins = 1 - np.abs(poles) if observer.discrete else -poles.real
    if margins.min() <= 1e-14 * np.abs(motion).max():  # nearer to the edge, rounding decides
        return np.full(size, np.inf)
    if observer.discrete:
        covariance = solve_discrete_lyapunov(motion, inputs @ inputs.T)
    else:
        covariance = solve_continuous_lyapunov(motion, -period * inputs @ inputs.T)
    readout, direct = linear.readout["z"][:size] * balance, linear.readout["y"][:size] @ seen
    return np.asarray((readout @ covariance @ readout.T + direct @ direct.T).diagonal())


def typical_error(observer: Observer, noise: NoiseLevels) -> float:
    """The steady RMS error under the noise, as a share of each state's size.

    It is averaged over the states, and over the linearisations at the centre of the domain and
    halfway to two opposite corners.
    """
    model: Model = observer.model
    centre, sizes = first_guess(model), scales(model).states
    widths = state_widths(model)
    quarter = np.where(np.isfinite(widths), widths / 4, 0)
    at = _lineariser(observer)
    variances = [_variance(observer, at(centre + side * quarter), noise) for side in (0, -1, 1)]
    return float(np.sqrt(np.mean(np.abs(variances) / sizes**2)))
