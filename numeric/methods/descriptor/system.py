"""The plant as a descriptor system, in exact matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ....symbolic.language.implicit import reduced_rows
from ....symbolic.lure.structure import Channel, Structure, corners
from ....symbolic.lure.terms import typical
from ....symbolic.model import Model, algebraic_rows
from ....symbolic.ranges.balls import Array, ball_matrix, precision, spectral_norm
from ...certificates.gains import radius

_MOST_CORNERS = 256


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
    def felt(self) -> list[int]:
        """The terms that are not removed together with the unknown inputs."""
        removed = rank(self.decoupled)
        terms = enumerate(self.structure.terms)
        return [index for index, term in terms if rank(self.decoupled.row_join(term.G)) > removed]

    @cached_property
    def channels(self) -> list[Channel]:
        channels = [channel for channel in self.structure.channels if channel.term in self.felt]
        for channel in channels:
            if math.isinf(channel.high - channel.low):
                raise self.structure.unbounded(channel)
        return channels

    @cached_property
    def G(self) -> sp.MatrixBase:
        return sp.Matrix.hstack(sp.zeros(self.rows, 0), *(channel.G for channel in self.channels))

    @cached_property
    def H(self) -> sp.MatrixBase:
        rows = (channel.H[:, : self.size] for channel in self.channels)
        return sp.Matrix.vstack(sp.zeros(0, self.size), *rows)

    @cached_property
    def centres(self) -> Array:
        return np.array([typical(channel.low, channel.high) for channel in self.channels])

    @cached_property
    def radii(self) -> Array:
        pairs = zip(self.channels, self.centres, strict=True)
        return np.array([radius(channel.low, channel.high, centre) for channel, centre in pairs])

    @property
    def ties(self) -> list[int]:
        return [channel.tie for channel in self.channels]

    @property
    def vertex_count(self) -> int:
        return int(2 ** len({c.tie for c in self.channels if c.low < c.high}))

    @cached_property
    def middle(self) -> sp.MatrixBase:
        """The paper's A: the linear part, with every term at the middle of its slopes."""
        return self.A + self.G * _diagonal(self.centres) * self.H

    @cached_property
    def gamma(self) -> float:
        """A proved Lipschitz constant of what `middle` leaves of the terms."""
        if not self.radii.any():
            return 0.0
        with precision():
            if self.vertex_count > _MOST_CORNERS:
                largest = self.G.applyfunc(abs) * _diagonal(self.radii) * self.H.applyfunc(abs)
                return spectral_norm(ball_matrix(largest))
            columns, rows = ball_matrix(self.G), ball_matrix(self.H)
            return max(
                spectral_norm(columns * ball_matrix(np.diag(slopes)) * rows)
                for slopes in corners([(-r, r) for r in self.radii], self.ties)
            )

    @property
    def nonlinear_rows(self) -> list[int]:
        """The rows that the paper's phi may enter: all of f, and any output that has a term."""
        return [row for row in range(self.rows) if row < self.count or any(self.G[row, :])]


def _diagonal(values: Array) -> sp.MatrixBase:
    return sp.diag(*map(sp.Rational, values.tolist()))
