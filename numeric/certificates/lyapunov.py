"""Proofs of Lyapunov inequalities for given matrices, in ball arithmetic. No solver is involved."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ...errors import CertificateError
from ...symbolic.language.constants import Array, above, precision, sign_of
from ...symbolic.lure.slopes import MAX_VERTICES, SlopeBox
from ...symbolic.ranges.balls import (
    ball_matrix,
    is_positive_definite,
    largest_eigenvalue,
    midpoints,
    product,
)


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    """e' = A e + G p + B d, where p_c = slope_c(t) (H e + D d)_c. All entries are exact.

    In discrete time the left side is the next e. The slopes stay within `box`.
    """

    A: sp.MatrixBase
    G: sp.MatrixBase
    H: sp.MatrixBase
    B: sp.MatrixBase
    D: sp.MatrixBase
    box: SlopeBox
    discrete: bool = False


class Lyapunov:
    """V = e' P e, proved at the vertices or, given `multipliers`, by the circle criterion.

    At each vertex of the slopes, with A_v = A + G diag(slopes) H:

        A_v' P + P A_v + 2 decay P < 0,   or in discrete time   A_v' P A_v - exp(-2 decay) P < 0.

    With each slope shifted to [0, width], A_0 at the lower ends, and T = diag(multipliers):

        [ A_0' P + P A_0 + 2 decay P     P G + H' T   ]
        [ G' P + T H                    -2 T / width  ]  < 0.

    An infinite width needs P G_c = -T_c H_c' exactly (+ for a slope that is bounded above).
    """

    def __init__(
        self, system: ErrorSystem, P: sp.MatrixBase, multipliers: Sequence[sp.Expr] | None = None
    ):
        self._system = system
        self._multipliers = multipliers
        self._size = P.rows
        #: The inputs that reach a channel of infinite slope, and so have no finite gain.
        self._unbounded: set[int] = set()
        with precision():
            self._P = ball_matrix(P)
            if P.T != P or not is_positive_definite(self._P):
                raise CertificateError("P is not symmetric and positive definite.")
            if multipliers is None:
                self._forms = list(self._vertex_forms())
            else:
                self._forms = [self._multiplier_form(P, multipliers)]

    def _change(self, motion: arb_mat) -> arb_mat:
        """V' (or the next V) as a quadratic form, where e' = motion * (e, p, d)."""
        if self._system.discrete:
            return motion.transpose() * self._P * motion
        half = _placed(self._P, motion.ncols(), self._size) * motion
        return half + half.transpose()

    def _vertex_forms(self) -> Iterator[arb_mat]:
        system = self._system
        fixed = ball_matrix(system.A.row_join(system.B))
        columns, rows = ball_matrix(system.G), ball_matrix(system.H.row_join(system.D))
        for slopes in proof_vertices(system.box):
            yield self._change(fixed + columns * _diagonal(slopes) * rows if slopes else fixed)

    def _multiplier_form(self, P: sp.MatrixBase, multipliers: Sequence[sp.Expr]) -> arb_mat:
        system = self._system
        if any(sign_of(tau) not in (0, 1) for tau in multipliers):
            raise CertificateError("a multiplier is negative.")
        box = system.box
        if box.without_sector(system.discrete):
            raise CertificateError("a slope has no bound.")
        for channel in box.unbounded:
            self._require_cancellation(P, channel, multipliers[channel])
        varying = [channel for channel in box.varying if channel not in box.unbounded]
        count, inputs = len(varying), system.B.cols
        gap = sp.zeros(system.H.rows, count)
        arguments = ball_matrix(sp.Matrix.hstack(system.H, gap, system.D))
        shifted = system.G.extract(range(self._size), varying)
        motion = ball_matrix(sp.Matrix.hstack(system.A, shifted, system.B))
        if len(box):
            motion += ball_matrix(system.G) * _diagonal(box.anchors) * arguments
        size = self._size + count + inputs
        sector = arb_mat(size, size)
        weights = ball_matrix(sp.Matrix(list(multipliers)))
        for place, channel in enumerate(varying, self._size):
            low, high = float(box.lows[channel]), float(box.highs[channel])
            for column in range(size):
                sector[place, column] = weights[channel, 0] * arguments[channel, column]
            sector[place, place] = -weights[channel, 0] / (arb(high) - arb(low))
        return self._change(motion) + sector + sector.transpose()

    def _require_cancellation(self, P: sp.MatrixBase, channel: int, tau: sp.Expr) -> None:
        system = self._system
        side = int(system.box.sides[channel])
        residual = side * P * system.G[:, channel] + tau * system.H[channel, :].T
        if any(sign_of(entry) != 0 for entry in residual):
            raise CertificateError("a term of unbounded slope does not cancel exactly in V'.")
        self._unbounded |= {column for _, column in system.D[channel, :].todok()}

    def _demand(self, decay: float | sp.Expr) -> arb:
        """The factor on V in V' + 2 decay V, or in V(next) - exp(-2 decay) V."""
        rate = ball_matrix(sp.Matrix([sp.Rational(decay)]))[0, 0]
        return -(-2 * rate).exp() if self._system.discrete else 2 * rate

    def _slack(self, form: arb_mat, decay: float | sp.Expr) -> arb_mat:
        """The part of the form in (e, p), which must be negative definite, with its sign turned."""
        free = range(form.nrows() - self._system.B.cols)
        padded = _placed(self._P, len(free), len(free))
        slack = -(_part(form, free, free) + self._demand(decay) * padded)
        if not is_positive_definite(slack):
            raise CertificateError(
                f"the Lyapunov inequality for decay {float(decay):.6g} does not hold for this "
                "gain, model and domain."
            )
        return slack

    def prove_decay(self, decay: float | sp.Expr) -> None:
        """Raise unless V falls at least as exp(-2 decay t) when d = 0."""
        with precision():
            for form in self._forms:
                self._slack(form, decay)

    def input_gains(self, decay: float | sp.Expr, groups: Sequence[Sequence[int]]) -> list[float]:
        """For each group of inputs, a bound on sqrt(V) / sup|d|, from e = 0 with the others at 0.

        It follows from V' <= -2 decay V + lambda |d|^2, with the least lambda that this P allows.
        """
        supplies = [0.0] * len(groups)
        with precision():
            for form in self._forms:
                slack = self._slack(form, decay)
                free, inputs = range(slack.nrows()), range(slack.nrows(), form.nrows())
                cross = _part(form, free, inputs)
                solved = slack.solve(cross, nonstop=True)
                needed = _part(form, inputs, inputs) + cross.transpose() * solved
                for index, group in enumerate(groups):
                    supplies[index] = max(supplies[index], self._supply(needed, group))
            beta = self._demand(decay) + (1 if self._system.discrete else 0)
            return [above((arb(supply) / beta).sqrt()) if supply else 0.0 for supply in supplies]

    def supplies(self, added: arb_mat, groups: Sequence[Sequence[int]] = ()) -> list[float]:
        """Prove V' + e' added e <= lambda |d|^2, and give lambda for each group of inputs.

        In discrete time the next V stands for V'. This serves a P that changes with time: `added`
        then holds its rate, or the P of the step before.
        """
        supplies = [0.0] * len(groups)
        with precision():
            for form in self._forms:
                count = form.nrows() - self._system.B.cols
                free, inputs = range(count), range(count, form.nrows())
                slack = -(_part(form, free, free) + _placed(added, count, count))
                if not is_positive_definite(slack):
                    raise CertificateError(
                        "the Lyapunov inequality does not hold for this gain, model and domain."
                    )
                if groups:
                    cross = _part(form, free, inputs)
                    solved = slack.solve(cross, nonstop=True)
                    needed = _part(form, inputs, inputs) + cross.transpose() * solved
                    found = (self._supply(needed, group) for group in groups)
                    supplies = list(map(max, supplies, found))
        return supplies

    def _supply(self, needed: arb_mat, group: Sequence[int]) -> float:
        if self._unbounded.intersection(group):
            return math.inf
        if len(group) < 2:
            return above(needed[group[0], group[0]]) if group else 0.0
        return largest_eigenvalue(_part(needed, group, group))

    def readout_norm(self, readout: sp.MatrixBase | None = None) -> float:
        """A bound on |readout e| / sqrt(V). The default readout is the identity."""
        with precision():
            rows = ball_matrix(np.eye(self._size) if readout is None else readout)
            return _root(largest_eigenvalue(rows * self._P.solve(rows.transpose(), nonstop=True)))

    def readout_norms(self, readout: sp.MatrixBase) -> list[float]:
        """`readout_norm` for each row on its own."""
        with precision():
            rows = ball_matrix(readout)
            squares = rows * self._P.solve(rows.transpose(), nonstop=True)
            return [_root(above(squares[row, row])) for row in range(readout.rows)]

    def initial_norm(self, embedding: sp.MatrixBase | None = None) -> float:
        """A bound on sqrt(V) / |z| where e = embedding z. The default embedding is the identity."""
        with precision():
            columns = ball_matrix(np.eye(self._size) if embedding is None else embedding)
            return _root(largest_eigenvalue(columns.transpose() * self._P * columns))

    def ratio(self, other: Lyapunov) -> float:
        """A bound on sqrt(the other's V / this V), at the same error."""
        with precision():
            # The bound holds in any coordinates; these make the estimate accurate.
            change = ball_matrix(np.diag(midpoints(self._P).diagonal() ** -0.5))
            mine, theirs = (midpoints(change * P * change) for P in (self._P, other._P))
            estimate = float(np.linalg.eigvals(np.linalg.solve(mine, theirs)).real.max())
            for slack in (1e-9, 1e-5, 1.0):
                bound = estimate * (1 + slack)
                if is_positive_definite(arb(bound) * self._P - other._P):
                    return _root(bound)
        return product(self.readout_norm(), other.initial_norm())


def proof_vertices(box: SlopeBox) -> Iterator[list[float]]:
    if box.unbounded:
        raise CertificateError("a slope has no bound, so the vertices do not exist.")
    if box.vertex_count > MAX_VERTICES:
        raise CertificateError(f"the proof would need more than {MAX_VERTICES} vertices.")
    return box.vertices()


def _root(bound: float) -> float:
    return above(arb(max(bound, 0.0)).sqrt())


def _diagonal(values: Sequence[float] | Array) -> arb_mat:
    return ball_matrix(np.diag(values))


def _part(matrix: arb_mat, rows: Sequence[int], columns: Sequence[int]) -> arb_mat:
    return arb_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def _placed(matrix: arb_mat, rows: int, columns: int) -> arb_mat:
    """The matrix in the top left corner of a larger one."""
    larger = arb_mat(rows, columns)
    for i in range(matrix.nrows()):
        for j in range(matrix.ncols()):
            larger[i, j] = matrix[i, j]
    return larger
