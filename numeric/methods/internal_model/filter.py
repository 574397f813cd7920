"""The filter around any symbolic observer, and the test of a loop that has no proof."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ....codegen.integration import RATE_TIMES_STEP
from ....symbolic.language.constants import Array, exact
from ....symbolic.model import Model, nominal, state_ranges
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ...plant.guesses import first_guess
from ...plant.linearisation import linearise
from ...plant.scales import scales
from .exosystem import Exosystem

_POINTS = 24
#: A rate below this share of the fastest cannot be told from 0.
_ROUNDING = 1e-11
#: The share of a hum that integration may let through, and the least omega h spent on that.
_PASSED_HUM, _LEAST_TURN = 1e-4, 0.03


def wrapped(inner: Observer, exosystem: Exosystem, filter_gain: Array) -> Observer:
    """The inner observer sees y - Gamma' eta, and eta' = Phi eta + G z, with z what it then misses.

    For G = Gamma this is the paper's eta' = (Phi - Gamma Gamma') eta + Gamma (y - y^).
    """
    model, size = inner.model, inner.dynamics.rows
    eta = own_state(size + exosystem.size)[size:, :]
    y, hum = measured(model), exosystem.Gamma.T * eta

    def cleaned(rows: sp.MatrixBase) -> sp.MatrixBase:
        with sp.evaluate(False):
            return rows.xreplace(cleaning)

    cleaning = dict(zip(y, y - hum, strict=True))
    readout = cleaned(inner.readout)
    drift = _turn(exosystem, inner.period) * eta
    z = y - hum - _expected(inner, readout)
    return Observer(
        model,
        dynamics=cleaned(inner.dynamics).col_join(drift + exact(filter_gain) * z),
        readout=readout.col_join(exosystem.estimates(eta)),
        initial=inner.initial.col_join(sp.zeros(exosystem.size, 1)),
        prediction=None if inner.prediction is None else inner.prediction + hum,
        extras=(*inner.extras, *exosystem.extras),
        period=inner.period,
    )


def with_accurate_steps(observer: Observer, exosystem: Exosystem, decay: float) -> Observer:
    """With integration steps that are short enough to keep the filter at its frequencies.

    A Runge-Kutta step h shifts omega by omega (omega h)^4 / 120, and lets through a share of the
    hum that is this shift over the width of the notch, which is at least `decay`.
    """
    omega = max(exosystem.radians, default=0.0)
    if observer.discrete or not omega:
        return observer
    rate = RATE_TIMES_STEP * omega / max((120 * _PASSED_HUM * decay / omega) ** 0.25, _LEAST_TURN)
    if observer.fastest_rate is not None:
        return replace(observer, fastest_rate=max(observer.fastest_rate, rate))
    # Here the steps follow the Jacobian. A state that rests at 0 puts the rate into it.
    resting = own_state(observer.dynamics.rows + 1)[-1:, :]
    return replace(
        observer,
        dynamics=observer.dynamics.col_join(-sp.Rational(rate) * resting),
        initial=observer.initial.col_join(sp.zeros(1, 1)),
    )


def predictor_rate(inner: Observer, decay: float | None) -> float | None:
    """The rate for `with_predictor`, if the observer takes some output to be exact."""
    model = inner.model
    if inner.period is not None or not inner.readout.has(*measured(model)):
        return None
    probe = replace(inner, readout=sp.ImmutableMatrix(_expected(inner, inner.readout, False)))
    echo = linearise(probe, first_guess(model)).readout["y"]
    if np.abs(np.linalg.eigvals(np.nan_to_num(echo)) - 1).min() > 1e-6:
        return None
    return 1.0 if model.discrete else 4 * (decay or scales(model).rate)


def with_predictor(inner: Observer, rate: float | None) -> Observer:
    """A reduced-order observer echoes y, which leaves the filter no error to work on.

    So a copy of the plant, p' = f(x^) + rate (x^ - p), follows its estimate and predicts y = h(p).
    In discrete time the next p is f(x^).
    """
    if rate is None:
        return inner
    model, size = inner.model, len(inner.model.states)
    copy, estimate = own_state(inner.dynamics.rows + size)[-size:, :], inner.readout[:size, :]
    f, h = nominal(model)
    with sp.evaluate(False):
        motion = f.xreplace(dict(zip(model.states, estimate, strict=True)))
    if not model.discrete:
        motion += sp.Rational(rate) * (estimate - copy)
    return replace(
        inner,
        dynamics=inner.dynamics.col_join(motion),
        initial=inner.initial.col_join(sp.ImmutableMatrix(model.states)),
        prediction=h.xreplace(dict(zip(model.states, copy, strict=True)) | feedthrough(model)),
    )


def _expected(inner: Observer, readout: sp.MatrixBase, own: bool = True) -> sp.MatrixBase:
    """The observer's own prediction of y, or else the outputs at its estimate."""
    if own and inner.prediction is not None:
        return inner.prediction
    model = inner.model
    values = dict(zip(model.states, readout, strict=False)) | feedthrough(model)
    with sp.evaluate(False):
        return nominal(model)[1].xreplace(values)


def _turn(exosystem: Exosystem, period: float | None) -> sp.MatrixBase:
    if period is None or not exosystem.size:
        return exosystem.Phi
    from scipy.linalg import expm

    return exact(expm(np.array(exosystem.Phi, dtype=float) * period))


@dataclass(frozen=True, eq=False)
class FrozenLoops:
    """The loop, linearised at some states: its error moves by `motion` - [0; G] `seen`."""

    points: Array
    motions: list[Array]
    seen: list[Array]
    #: The time of a step, or None in continuous time.
    step: float | None
    #: At each point, how many modes are left out: see `of`.
    idle: list[int]

    @classmethod
    def of(
        cls, inner: Observer, exosystem: Exosystem, points: Array, is_certified: bool
    ) -> FrozenLoops:
        """A certified observer may have modes that rest at any one instant, and die over time."""
        model = inner.model
        opened = wrapped(inner, exosystem, np.zeros((exosystem.size, len(model.output_names))))
        hum = exosystem.Gamma.T * opened.state[inner.dynamics.rows :, :]
        expected = hum + _expected(inner, opened.readout)
        probe = replace(opened, readout=sp.ImmutableMatrix(expected))
        linear = [linearise(probe, point) for point in points]
        step = (inner.period or 1.0) if inner.discrete else None
        motions, seen = [at.dynamics["z"] for at in linear], [at.readout["z"] for at in linear]
        size = inner.dynamics.rows
        idle = [_resting(motion[:size, :size], step) if is_certified else 0 for motion in motions]
        return cls(points, motions, seen, step, idle)

    def closed(self, index: int, filter_gain: Array) -> Array:
        motion = self.motions[index].copy()
        motion[len(motion) - len(filter_gain) :] -= filter_gain @ self.seen[index]
        return motion

    def slowest(self, filter_gain: Array) -> tuple[float, Array]:
        """The least decay of any pole, and the state at which it is found."""
        decays = [
            pole_decay(self.closed(index, filter_gain), self.step, idle)
            for index, idle in enumerate(self.idle)
        ]
        return min(decays), self.points[int(np.argmin(decays))]


def _resting(motion: Array, step: float | None) -> int:
    if not np.isfinite(motion).all():
        return 0
    rates = np.abs(np.linalg.eigvals(motion) - bool(step))
    return int(np.count_nonzero(rates <= _ROUNDING * rates.max(initial=0)))


def pole_decay(motion: Array, step: float | None, idle: int = 0) -> float:
    """How fast the slowest mode dies, but for the `idle` ones that are nearest to rest."""
    if not np.isfinite(motion).all():
        return -math.inf
    poles = np.linalg.eigvals(motion)
    poles = poles[np.argsort(np.abs(poles - bool(step)))[min(idle, len(poles) - 1) :]]
    size = float(np.abs(poles).max())
    decay = -math.log(max(size, 1e-300)) if step else -float(poles.real.max())
    return (decay if abs(decay) > _ROUNDING * size else 0.0) / (step or 1)


def spread_of(model: Model) -> tuple[Array, Array]:
    """The low and high ends of the states' ranges, an open end cut off at a natural distance."""
    limits = state_ranges(model).T
    reach = np.outer(np.maximum(math.pi, scales(model).states), [-1, 1])
    lows, highs = np.where(np.isfinite(limits), limits, first_guess(model)[:, None] + reach).T
    return lows, highs


def trial_states(model: Model) -> Array:
    """The centre of the domain, the scenario's start, and points spread over the domain."""
    centre, (lows, highs) = first_guess(model), spread_of(model)
    points = [centre, *([np.array(model._scenario.x0)] if model._scenario.x0 else [])]
    shares = np.random.default_rng(0).uniform(0.001, 0.999, (_POINTS, len(centre)))
    shares[::2] = shares[::2].round().clip(0.001, 0.999)
    return np.vstack([points, lows + (highs - lows) * shares])
