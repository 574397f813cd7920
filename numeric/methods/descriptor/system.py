"""The plant as a descriptor system, in exact matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ....symbolic.language.constants import Array, precision
from ....symbolic.language.implicit import reduced_rows
from ....symbolic.lure.slopes import SlopeBox, radius
from ....symbolic.lure.structure import Channel, Structure
from ....symbolic.model import Model, algebraic_rows
from ....symbolic.ranges.balls import ball_matrix, norm_bound, spectral_norm

_MOST_VERTICES = 256


def rank(matrix: sp.MatrixBase) -> int:
    return len(reduced_rows(matrix)[1])


@dataclass(frozen=True, eq=False)
class System:
    """mass xi' + (0, y) = A xi + offset + terms + decoupled w, with the rows of f on those of h.

    The proportional-integral observer `estimates_inputs`: its xi is x followed by w. The other's xi
    is x. The structure always counts the unknown inputs among its states.
    """

    model: Model
    structure: Structure
    estimates_inputs: bool

    @property
    def count(self) -> int:
        """The number of the model's states."""
        return len(self.model.states)

    @property
    def size(self) -> int:
        return len(self.structure.states) if self.estimates_inputs else self.count

    @property
    def rows(self) -> int:
        return int(self.structure.A.rows)

    @cached_property
    def mass(self) -> sp.MatrixBase:
        """It has a column for each of the model's states."""
        own = sp.eye(self.count) if self.model.mass is None else self.model.mass
        return own.col_join(sp.zeros(self.rows - self.count, self.count))

    @property
    def A(self) -> sp.MatrixBase:
        return self.structure.A[:, : self.size]

    @property
    def differential(self) -> list[int]:
        """The rows whose value is a derivative. That of the others is known: 0, or y."""
        algebraic = algebraic_rows(self.model)
        return [row for row in range(self.count) if row not in algebraic]

    def directions(self, column: int) -> sp.MatrixBase:
        """Where an unknown input enters. A term that holds it is just as unknown as it is."""
        terms = [term.G for term in self.structure.terms if any(term.H[:, column])]
        return sp.Matrix.hstack(self.structure.A[:, column], *terms)

    @cached_property
    def decoupled(self) -> sp.MatrixBase:
        columns = range(self.size, len(self.structure.states))
        return sp.Matrix.hstack(sp.zeros(self.rows, 0), *map(self.directions, columns))

    @cached_property
    def remaining(self) -> list[int]:
        """The terms that are not removed together with the unknown inputs."""
        removed = rank(self.decoupled)
        terms = enumerate(self.structure.terms)
        return [index for index, term in terms if rank(self.decoupled.row_join(term.G)) > removed]

    @cached_property
    def channels(self) -> list[Channel]:
        everything = self.structure.channels
        kept = [index for index, c in enumerate(everything) if c.term in self.remaining]
        self.structure.refuse(index for index in self.structure.box.unbounded if index in kept)
        return [everything[index] for index in kept]

    @cached_property
    def box(self) -> SlopeBox:
        return SlopeBox.of(self.channels)

    @cached_property
    def G(self) -> sp.MatrixBase:
        return sp.Matrix.hstack(sp.zeros(self.rows, 0), *(channel.G for channel in self.channels))

    @cached_property
    def H(self) -> sp.MatrixBase:
        rows = (channel.H[:, : self.size] for channel in self.channels)
        return sp.Matrix.vstack(sp.zeros(0, self.size), *rows)

    @cached_property
    def radii(self) -> Array:
        pairs = zip(self.channels, self.box.centres, strict=True)
        return np.array([radius(channel.low, channel.high, centre) for channel, centre in pairs])

    @cached_property
    def middle(self) -> sp.MatrixBase:
        """The paper's A: the linear part, with every term at the middle of its slopes."""
        return self.A + self.G * _diagonal(self.box.centres) * self.H

    @cached_property
    def gamma(self) -> float:
        """A proved Lipschitz constant of what `middle` leaves of the terms."""
        if not self.radii.any():
            return 0.0
        if self.box.vertex_count > _MOST_VERTICES:
            return norm_bound(self.G.applyfunc(abs) * _diagonal(self.radii) * self.H.applyfunc(abs))
        with precision():
            columns, rows = ball_matrix(self.G), ball_matrix(self.H)
            return max(
                spectral_norm(columns * ball_matrix(np.diag(slopes)) * rows)
                for slopes in SlopeBox(-self.radii, self.radii, self.box.ties).vertices()
            )

    @property
    def nonlinear_rows(self) -> list[int]:
        """The rows that the paper's phi may enter: all of f, and any output that has a term."""
        return [row for row in range(self.rows) if row < self.count or any(self.G[row, :])]


def _diagonal(values: Array) -> sp.MatrixBase:
    return sp.diag(*map(sp.Rational, values.tolist()))
