"""The plant with its hum, for an observer that feeds the filtered output into nonlinear terms."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import sympy as sp

from ....symbolic.lure.structure import Structure
from ...plant.lure import LurePlant
from .exosystem import Exosystem


@dataclass(frozen=True, eq=False)
class FilteredPlant(LurePlant):
    """An argument that the observer took from y is now taken from y less the estimated hum.

    `Structure.given` needs such arguments to be shared by the terms, and not to be right. So the
    slopes that they tie stay tied, as the skew terms of Lorenz's system must. Their own channels
    are no longer `driven`: the filter's error passes through them, and the proof covers that.
    """

    alone: LurePlant = field(kw_only=True)

    @classmethod
    def of(cls, exosystem: Exosystem, structure: Structure, period: float | None) -> FilteredPlant:
        alone = LurePlant(exosystem.model, structure, period)
        return cls(exosystem.extended, exosystem.lifted(structure), period, alone=alone)

    def given(self, *injections: sp.MatrixBase) -> LurePlant:
        measured = self.alone.given(*injections).structure.measured
        return replace(self, structure=self.structure.given(measured)) if measured else self
