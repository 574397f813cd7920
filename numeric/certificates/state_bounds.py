"""Bounds on the lasting error of each state, in its own units. See docs/state-bounds.md."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import arb
from numpy.typing import ArrayLike

from ...symbolic.language.constants import Array, above, float_bounds, precision
from ...symbolic.model import Model, algebraic_rows, row_names, uncertainty
from ...symbolic.ranges.balls import ball_matrix, products, total, totals
from .certificate import Certificate
from .records import Record, damaged, entry
from .shared_rms import shared_rms
from .state_errors import Effect, ErrorModel, Source, StateErrors, samplings
from .state_lmis import prove_mean_square, prove_peak

#: Up to this order there is time to seek a Lyapunov function for each state.
_ALWAYS_SEARCHED = 12


@dataclass(frozen=True, eq=False)
class StateBounds:
    """By state. Each holds once the first error has died away, and is infinite if not proved.

        |error| <= floors + the sum of peak_gains[d] sup|d|,        RMS error <= rms.

    `rms` is the root of the mean of E[error^2] over the samples, which are `step` apart. It counts
    the declared noise, the uncertain parameters, and each disturbance that has a range.
    """

    step: float
    rms: Mapping[str, float]
    peak_gains: Mapping[str, Mapping[str, float]]
    #: What uncertain parameters can add.
    floors: Mapping[str, float]
    #: The part of `rms` that is due to the noise.
    noise_rms: Mapping[str, float]
    #: The states for which the noise, or the part that meets a varying slope, is taken for a
    #: disturbance of its size, which is far from tight. Noise on a rate must then be held over each
    #: step; for the others it may be white too.
    coarse: tuple[str, ...] = ()


def signal_names(model: Model) -> list[str]:
    solved = algebraic_rows(model)
    rates = (name for row, name in enumerate(model.state_names) if row not in solved)
    symbols = map(str, (*uncertainty(model).signals, *model.inputs))
    return list(dict.fromkeys((*rates, *model.output_names, *symbols)))


def disturbance_reaches(model: Model) -> dict[str, float]:
    """How far each disturbance and unknown input can be from the value that the observer takes."""
    return {name.name: _reach(model, name) for name in uncertainty(model).signals}


def _reach(model: Model, variable: sp.Symbol) -> float:
    assumed = uncertainty(model).nominal[variable]
    return max(float_bounds(abs(end - assumed))[1] for end in model.domain[variable])


def from_certificate(model: Model, certificate: Certificate | None, step: float) -> StateBounds:
    """For a method that says nothing of single states: none errs by more than the norm."""
    known = certificate.gains if certificate else {}
    gains = {name: known.get(name, math.inf) for name in signal_names(model)}
    nothing = dict.fromkeys(model.state_names, math.inf)
    floors = dict.fromkeys(model.state_names, certificate.floor) if certificate else nothing
    return StateBounds(step, nothing, dict.fromkeys(model.state_names, gains), floors, nothing)


def peak_columns(errors: StateErrors) -> dict[str, Array]:
    """Those for which a proof may be stored: each row, and each symbol that enters several."""
    rows = {f"row {row}": effect.middle for row, effect in enumerate(errors.row_effects)}
    symbols = {name.name: effect.middle for name, effect in errors.symbol_effects.items()}
    return rows | {name: mix for name, mix in symbols.items() if np.count_nonzero(mix) > 1}


def prove_state_bounds(errors: StateErrors, step: float, record: Record) -> StateBounds:
    """Where the record holds no matrices, the bounds rest on `errors.row_gains`."""
    dynamics, proofs, columns = errors.dynamics, entry(record, "peak", dict), peak_columns(errors)
    if proofs and (dynamics is None or not proofs.keys() <= columns.keys()):
        raise damaged("peak", "proofs for signals of this design")
    own = {
        name: prove_peak(dynamics, columns[name], entry(proofs, name, dict))
        for name in proofs
        if dynamics
    }
    gains, sources = PeakGains(errors, own), errors.sources(step)
    noise, coarse = _noise_rms(errors, gains, sources, step, entry(record, "rms", dict))
    return added_up(errors, gains, step, noise, coarse)


def added_up(
    errors: StateErrors, gains: PeakGains, step: float, noise: list[float], coarse: tuple[str, ...]
) -> StateBounds:
    """Given its slopes over time, the error system is linear: the effects of the sources add up."""
    model, peaks = errors.model, gains.by_name()
    floors = _weighted(
        [gains.of_symbol(name) for name in uncertainty(model).parameters],
        [_reach(model, name) for name in uncertainty(model).parameters],
        len(model.states),
    )
    ranged = {name: r for name, r in disturbance_reaches(model).items() if math.isfinite(r)}
    symbols = {name.name: name for name in uncertainty(model).signals}
    disturbed = [gains.of_symbol(symbols[name]) for name in ranged]
    rms = _weighted([noise, floors, *disturbed], [1.0, 1.0, *ranged.values()], len(noise))
    if not (errors.sources(step) or ranged or uncertainty(model).parameters):
        rms = [math.inf] * len(rms)  # a bound of 0 would say only that nothing is declared

    def named(values: Sequence[float]) -> dict[str, float]:
        return dict(zip(model.state_names, values, strict=True))

    by_state = {
        state: {name: column[row] for name, column in peaks.items()}
        for row, state in enumerate(model.state_names)
    }
    return StateBounds(step, named(rms), by_state, named(floors), named(noise), coarse)


def _weighted(columns: ArrayLike, weights: ArrayLike, size: int) -> list[float]:
    """An upper bound on a weighted sum of bounds, for each of `size` states."""
    used = np.flatnonzero(weights)
    chosen = np.reshape(columns, (-1, size))[used]
    return list(totals(products(chosen, np.asarray(weights)[used, None])).tolist())


class PeakGains:
    """Peak gains, as a list over the states. They hold between mean squares too."""

    def __init__(self, errors: StateErrors, own: Mapping[str, list[float]]):
        """`own` holds those of the `peak_columns` that have a proof of their own."""
        self._errors, self._own = errors, own
        rows = enumerate(_with_direct_gains(errors).T.tolist())
        self._rows = np.array([self._least(f"row {row}", gains) for row, gains in rows])

    def _least(self, name: str, gains: list[float]) -> list[float]:
        return list(map(min, gains, self._own[name])) if name in self._own else gains

    def of_rows(self, sizes: Array) -> list[float]:
        """For a signal that adds at most `sizes` times itself to the rows."""
        return _weighted(self._rows, np.abs(sizes), len(self._errors.model.states))

    def of_effect(self, effect: Effect, name: str = "") -> list[float]:
        middle = self._least(name, self.of_rows(effect.middle))
        return list(totals(np.array([middle, self.of_rows(effect.radii)])).tolist())

    def of_symbol(self, variable: sp.Symbol) -> list[float]:
        return self.of_effect(self._errors.symbol_effects[variable], variable.name)

    def of_sources(self, sources: Sequence[Source]) -> list[float]:
        """An RMS bound by Minkowski's inequality, which takes noise for a disturbance."""
        gains = [self.of_effect(source.effect) for source in sources]
        return _weighted(gains, [s.deviation for s in sources], len(self._errors.model.states))

    def of_varying_parts(self, sources: Sequence[Source]) -> list[float]:
        """The same for what the middle of each effect leaves out."""
        parts = (Effect(0 * source.effect.middle, source.effect.radii) for source in sources)
        return self.of_sources([s._replace(effect=e) for s, e in zip(sources, parts, strict=True)])

    def by_name(self) -> dict[str, list[float]]:
        """A state and an output of one name share a gain, as in a certificate."""
        found: dict[str, list[float]] = {}
        for name, gains in self._signals():
            found[name] = list(map(total, found[name], gains)) if name in found else gains
        return found

    def _signals(self) -> Iterator[tuple[str, list[float]]]:
        model = self._errors.model
        for row, name in enumerate(row_names(model)):
            if row not in algebraic_rows(model):
                yield name, self._rows[row].tolist()
        for variable in (*uncertainty(model).signals, *model.inputs):
            yield variable.name, self.of_symbol(variable)


def _with_direct_gains(errors: StateErrors) -> Array:
    gains, dynamics = errors.row_gains.copy(), errors.dynamics
    for state in range(len(gains)):
        if dynamics and is_read_directly(dynamics, state):
            gains[state] = [float_bounds(abs(f))[1] for f in dynamics.feedthrough[state, :]]
    return gains


def _noise_rms(
    errors: StateErrors, gains: PeakGains, sources: list[Source], step: float, proofs: Record
) -> tuple[list[float], tuple[str, ...]]:
    """The RMS error that the noise causes, and the states for which that bound is coarse."""
    names, dynamics = errors.model.state_names, errors.dynamics
    if proofs and (dynamics is None or not sources or not proofs.keys() <= set(names)):
        raise damaged("rms", "proofs for states of this design")
    found, varying = gains.of_sources(sources), gains.of_varying_parts(sources)
    coarse, shared = [], [math.inf] * len(names)
    if dynamics and dynamics.system.A.rows > _ALWAYS_SEARCHED and len(proofs) < len(names):
        shared = totals(np.array([shared_rms(dynamics, sources, step), varying])).tolist()
    for state, name in enumerate(names):
        if dynamics and name in proofs:
            bounds = (
                prove_mean_square(dynamics, state, way, step, entry(proofs[name], key, dict))
                for key, way in samplings(sources, dynamics.system.discrete).items()
            )
            found[state] = total(max(bounds), varying[state])
        elif dynamics and is_read_directly(dynamics, state):
            found[state] = total(_direct_rms(dynamics, state, sources), varying[state])
        elif dynamics and shared[state] < found[state]:
            found[state] = shared[state]
            coarse += [name] if dynamics.system.box.varying or varying[state] else []
        elif 0 < found[state] < math.inf:
            coarse.append(name)
    return found, tuple(coarse)


def is_read_directly(dynamics: ErrorModel, state: int) -> bool:
    """Whether the estimate is made of the measurements alone."""
    return not dynamics.readout[state, :].todok()


def _direct_rms(dynamics: ErrorModel, state: int, sources: list[Source]) -> float:
    with precision():
        row = ball_matrix(dynamics.feedthrough[state, :])
        parts = (
            (row * ball_matrix(source.effect.middle[:, None]))[0, 0] * arb(source.deviation)
            for source in sources
        )
        square = above(sum((part * part for part in parts), arb(0)))
        return above(arb(square).sqrt())
