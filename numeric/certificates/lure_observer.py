"""The observer of a plant in Lur'e form."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import mul

import numpy as np
import sympy as sp

from ...symbolic.language.constants import Array, floats, mutable
from ...symbolic.language.sparse import from_entries
from ...symbolic.lure.structure import Structure
from ...symbolic.observer import ELAPSED, Observer, as_measured, feedthrough, measured, own_state
from ...symbolic.products import is_dense, times
from ..plant.lure import LurePlant
from ..plant.scales import magnitudes, spectral_radius

_Product = Callable[[sp.MatrixBase, sp.MatrixBase], sp.MatrixBase]


@dataclass(frozen=True, eq=False)
class LureGains:
    #: L, on the motion.
    gain: sp.MatrixBase
    #: K, inside the terms.
    injection: sp.MatrixBase

    def closed(self, stacked: sp.MatrixBase) -> sp.MatrixBase:
        """[I, -L] times a stacked matrix: how it shows in the motion of the error.

        It is of the same kind as `stacked`. A large mutable matrix takes far less time.
        """
        size, whole = self.gain.rows, mutable(stacked)
        closed = whole[:size, :] - mutable(self.gain) * whole[size:, :]
        return closed if isinstance(stacked, sp.Matrix) else closed.as_immutable()

    def loop(self, plant: LurePlant) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """The error's A, G and H, exactly. They are shared, and must not be changed."""
        if plant not in self._loops:
            A, G = (self.closed(mutable(stacked)) for stacked in (plant.A, plant.G))
            self._loops[plant] = A, G, mutable(plant.H) - mutable(self.injection) * mutable(plant.C)
        return self._loops[plant]

    @cached_property
    def _loops(self) -> dict[LurePlant, tuple[sp.Matrix, sp.Matrix, sp.Matrix]]:
        return {}

    def error_matrices(self, plant: LurePlant) -> tuple[Array, Array, Array]:
        """The error's A at the middle of the slopes, and its G and H."""
        A, G, H = map(floats, self.loop(plant))
        return A + G * plant.box.centres @ H, G, H


@dataclass(frozen=True, eq=False)
class LureObserver:
    """x^' = A x^ + offset + G phi(H x^ + K (y - C x^)) + L (y - y^), each phi continued."""

    plant: LurePlant
    #: The lasting gains, and then any that run until `switch_time`.
    gains: Sequence[LureGains]
    switch_time: float | None = None

    @cached_property
    def seen(self) -> LurePlant:
        """The plant as this observer sees it, with measured arguments taken for inputs."""
        return self.plant.given(*(gains.injection for gains in self.gains))

    def symbolic(self) -> Observer:
        plant, last, first = self.seen, self.gains[0], self.gains[-1]
        model, structure, size = plant.model, plant.structure, plant.size
        state, y = own_state(size), measured(model)
        linear = structure.A * state + structure.offset

        def acting(
            early: sp.MatrixBase, late: sp.MatrixBase, on: sp.MatrixBase, multiply: _Product
        ) -> sp.MatrixBase:
            if not self.switch_time:
                return (times if is_dense(late) else multiply)(late, on)
            # In discrete time the switch lies on a sample, which rounding must not move.
            switch = self.switch_time - (plant.period or 1) / 2 * plant.discrete
            if is_dense(late):
                return _switched(times(early, on), times(late, on), switch)
            return multiply(_switched(early, late, switch), on)

        estimated = plant.H * state
        seen = y - linear[size:, :].xreplace(feedthrough(model))
        arguments = estimated + acting(first.injection, last.injection, seen, mul)
        everything = linear + structure.continued(list(arguments))
        innovation = y - as_measured(model, everything[size:, :])
        motion = everything[:size, :]
        if plant.period is not None:
            motion = state + times(plant.hold, motion)
        predicted = linear[size:, :] + _in_outputs(structure, list(estimated), size)
        return Observer(
            model,
            dynamics=sp.ImmutableMatrix(motion + acting(first.gain, last.gain, innovation, times)),
            readout=state,
            initial=sp.ImmutableMatrix(model.states),
            prediction=sp.ImmutableMatrix(as_measured(model, predicted)),
            fastest_rate=self._fastest_rate(),
            period=plant.period,
            hold=None if plant.period is None else plant.hold,
        )

    def _fastest_rate(self) -> float | None:
        plant = self.seen
        if plant.discrete or plant.box.unbounded:
            return None
        # Without samples, the observer moves as the plant does.
        rates = [spectral_radius(magnitudes(plant.structure)[: plant.size])]
        for A, G, H in (gains.error_matrices(plant) for gains in self.gains):
            rates.append(spectral_radius(np.abs(A) + np.abs(G) * plant.box.radii @ np.abs(H)))
        return max(rates)


def _in_outputs(structure: Structure, arguments: Sequence[sp.Expr], size: int) -> sp.Matrix:
    """The outputs' rows of `continued`, from the terms that enter them."""
    enters = [any(row >= size for row, _ in term.G.todok()) for term in structure.terms]
    pairs = zip(arguments, structure.channels, strict=True)
    few = replace(structure, terms=tuple(itertools.compress(structure.terms, enters)))
    return few.continued([value for value, channel in pairs if enters[channel.term]])[size:, :]


def _switched(early: sp.MatrixBase, late: sp.MatrixBase, switch: float) -> sp.ImmutableMatrix:
    before, first, last = sp.Lt(ELAPSED, sp.Rational(switch)), early.todok(), late.todok()
    entries = {
        place: a if a == b else sp.Piecewise((a, before), (b, True), evaluate=False)
        for place in sorted(first.keys() | last.keys())
        for a, b in [(first.get(place, sp.S.Zero), last.get(place, sp.S.Zero))]
    }
    return from_entries(late.rows, late.cols, entries)
