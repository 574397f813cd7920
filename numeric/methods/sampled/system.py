"""The observer, and the motion of its error at and between samples. With z = (x^, w):

    between samples    x^' = A x^ + g(u, t) + sum of G phi(H x^ + S w),    w' = 0
    at a sample        z = (x^, 0) + gain (y - h(x^))

Each phi is continued beyond the domain. y is not known between samples, so it cannot be injected
there. What can is a share of the last innovation: the offsets w, held inside the terms. They are
states of the error e = (x - x^, -w), so the proof follows how they go stale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from ....symbolic.language.parser import symbol
from ....symbolic.observer import Corrector, Observer, own_state
from ...certificates.lyapunov import ErrorSystem
from ...plant.lure import LurePlant

MOST_PIECES, MOST_PHASES, MOST_SUBSTEPS = 64, 100, 10_000


def with_ties(plant: LurePlant) -> LurePlant:
    """`Structure.given` asks only that equal arguments get equal values, which they do here. It
    ties slopes such as the x1 in x1 x2 and x1 x3, with an injection or without.
    """
    channels = plant.driven(plant.measured_injection)
    names = {channel: symbol(f"[argument {list(plant.H[channel, :])}]") for channel in channels}
    return replace(plant, structure=plant.structure.given(names))


def entering(plant: LurePlant, rows: slice) -> list[int]:
    """The channels that enter these rows of [f; h]."""
    return sorted({channel for _, channel in plant.G[rows, :].todok()})


@dataclass(frozen=True, eq=False)
class SampledSystem:
    plant: LurePlant
    #: The arguments that have an offset: different rows of H.
    injected: tuple[sp.MatrixBase, ...]

    @property
    def order(self) -> int:
        return self.plant.size + len(self.injected)

    @cached_property
    def S(self) -> sp.ImmutableMatrix:
        H = self.plant.H
        ones = [int(H[row, :] == argument) for row in range(H.rows) for argument in self.injected]
        return sp.ImmutableMatrix(H.rows, len(self.injected), ones)

    @cached_property
    def embedding(self) -> sp.ImmutableMatrix:
        """Puts zeros for the offsets below x."""
        return sp.ImmutableMatrix.eye(self.order)[:, : self.plant.size]

    @cached_property
    def flow_channels(self) -> list[int]:
        return entering(self.plant, slice(self.plant.size))

    @cached_property
    def jump_channels(self) -> list[int]:
        return entering(self.plant, slice(self.plant.size, None))

    def flow(self, directions: sp.MatrixBase) -> ErrorSystem:
        """Between samples. The inputs are `directions`: stacked columns that add to f and h."""
        plant, E, size = self.plant, self.embedding, self.plant.size
        A = E * plant.A[:size, :] * E.T
        parts = E * plant.G[:size, :], plant.H.row_join(self.S), E * directions[:size, :]
        return self._system(A, *parts, self.flow_channels, discrete=plant.discrete)

    def jump(self, gain: sp.MatrixBase, directions: sp.MatrixBase) -> ErrorSystem:
        """At a sample."""
        plant, E, size = self.plant, self.embedding, self.plant.size
        parts = -gain * plant.G[size:, :], plant.H * E.T, -gain * directions[size:, :]
        return self._system((E - gain * plant.C) * E.T, *parts, self.jump_channels, discrete=True)

    def _system(
        self,
        A: sp.MatrixBase,
        G: sp.MatrixBase,
        H: sp.MatrixBase,
        B: sp.MatrixBase,
        channels: list[int],
        *,
        discrete: bool,
    ) -> ErrorSystem:
        every, D = range(self.order), sp.ImmutableMatrix.zeros(len(channels), B.cols)
        G, H = G.extract(every, channels), H.extract(channels, every)
        return ErrorSystem(A, G, H, B, D, self.plant.box[channels], discrete)

    def observer(self, corrector: Corrector) -> Observer:
        plant, structure, size = self.plant, self.plant.structure, self.plant.size
        state = own_state(self.order)
        estimate = state[:size, :]

        def rows(arguments: sp.MatrixBase) -> sp.MatrixBase:
            return structure.A * estimate + structure.offset + structure.continued(list(arguments))

        motion = rows(plant.H.row_join(self.S) * state)[:size, :]
        return Observer(
            plant.model,
            dynamics=sp.ImmutableMatrix([*motion, *[0] * len(self.injected)]),
            readout=estimate,
            initial=self.embedding * sp.ImmutableMatrix(plant.model.states),
            prediction=sp.ImmutableMatrix(rows(plant.H * estimate)[size:, :]),
            period=None if plant.discrete else corrector.schedule.dt,
            corrector=corrector,
        )
