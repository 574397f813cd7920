"""psi(x, w) - psi(x^, 0) and phi(x, v) - phi(x^, 0), as matrices with bounded slopes.

The difference is taken in two steps: first in (w, v) at the true state, which is inside the domain,
and then in x with (w, v) at their assumed values, where each term is continued beyond the domain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.model import uncertainty
from ...plant.lure import LurePlant


@dataclass(frozen=True)
class Entry:
    """Adds slope * column * (of_state e + of_input d) to the rows of psi and phi."""

    column: sp.MatrixBase
    of_state: sp.MatrixBase
    of_input: sp.MatrixBase
    low: float
    high: float
    tie: int


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The inputs d are noise on each row, and then the model's uncertain symbols."""

    plant: LurePlant
    #: Whether each row has slopes of its own, as in Theorem 1, or rows share those of their terms.
    by_entry: bool

    @property
    def rows(self) -> int:
        return int(self.plant.A.rows)

    @property
    def inputs(self) -> int:
        return self.rows + len(uncertainty(self.plant.model).symbols)

    @cached_property
    def bounded(self) -> list[int]:
        """The disturbances, unknown inputs and noisy inputs whose every slope has a bound."""
        model, effects = self.plant.model, self.plant.effects
        return [
            index
            for index, (variable, slopes) in enumerate(
                zip(uncertainty(model).symbols, effects, strict=True), self.rows
            )
            if variable not in uncertainty(model).parameters
            and all(math.isfinite(high - low) for low, high in slopes)
        ]

    @cached_property
    def _effects(self) -> dict[tuple[int, int], sp.Expr | tuple[float, float]]:
        """By row and input: the slope if it is constant, and else its range."""
        model, effects = self.plant.model, {}
        rows, variables = [*model.f, *model.h], uncertainty(model).symbols
        for index in self.bounded:
            variable = variables[index - self.rows]
            for row, ends in enumerate(self.plant.effects[index - self.rows]):
                if ends != (0, 0):
                    slope = rows[row].diff(variable)
                    effects[row, index] = slope if slope.is_number else ends
        return effects

    @cached_property
    def B(self) -> sp.MatrixBase:
        """How the inputs enter, as far as that is constant."""
        matrix = sp.eye(self.rows, self.inputs)
        for place, slope in self._effects.items():
            if not isinstance(slope, tuple):
                matrix[place] = slope
        return matrix

    @cached_property
    def omega(self) -> list[int]:
        """The inputs of the ISS bound: the disturbances, and noise on each output they miss."""
        reached = {row for row, _ in self._effects}
        outputs = range(self.plant.size, self.rows)
        return [row for row in outputs if row not in reached] + self.bounded

    @cached_property
    def in_state(self) -> list[Entry]:
        none = sp.zeros(1, self.inputs)
        return [
            Entry(part, channel.H, none, channel.low, channel.high, channel.tie)
            for channel in self.plant.structure.channels
            for part in self._parts(channel.G)
        ]

    @cached_property
    def in_inputs(self) -> list[Entry]:
        rows, inputs, none = sp.eye(self.rows), sp.eye(self.inputs), sp.zeros(1, self.plant.size)
        varying = [(at, ends) for at, ends in self._effects.items() if isinstance(ends, tuple)]
        return [
            Entry(rows[:, row], none, inputs[index, :], ends[0], ends[1], tie)
            for tie, ((row, index), ends) in enumerate(varying, len(self.plant.structure.channels))
        ]

    @property
    def slopes(self) -> list[Entry]:
        return self.in_state + self.in_inputs

    @property
    def box(self) -> SlopeBox:
        return SlopeBox.of(self.slopes)

    def _parts(self, column: sp.MatrixBase) -> Iterator[sp.MatrixBase]:
        if not self.by_entry:
            yield column
            return
        for (row, _), weight in sorted(column.todok().items()):
            yield weight * sp.eye(self.rows)[:, row]
