"""The equalities that cancel the derivatives and the unknown inputs, solved exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from ....errors import CertificateError, InputError
from ....symbolic.language.constants import Array, floats, sign_of
from ....symbolic.language.implicit import reduced_rows
from ....symbolic.model import algebraic_rows
from ...certificates.records import Record, damaged, entry, exact_matrix, exact_texts
from .system import System, rank


@dataclass(frozen=True, eq=False)
class Gains:
    """(xi^, q) = z + N ((0, y) - offset) and z' = M (rows(xi^) - (0, y)) + K q.

    q is the estimate of the integrated outputs less their true integrals. It stays small, where the
    integrals themselves would grow without bound.
    """

    M: sp.MatrixBase
    N: sp.MatrixBase
    K: sp.MatrixBase

    @classmethod
    def split(cls, joined: sp.MatrixBase, system: System) -> Gains:
        rows = system.rows
        return cls(joined[:, :rows], joined[:, rows : 2 * rows], joined[:, 2 * rows :])

    @classmethod
    def read(cls, record: Record, system: System) -> Gains:
        height = len(entry(record, "M", list))
        if not system.size <= height <= system.size + system.rows - system.count:
            raise damaged("M", "a matrix with a row for each estimate and integrated output")
        widths = {"M": system.rows, "N": system.rows, "K": height - system.size}
        return cls(*(exact_matrix(record, key, height, width) for key, width in widths.items()))

    def record(self) -> dict[str, Any]:
        return {key: exact_texts(getattr(self, key)) for key in "MNK"}

    def closed(self, linear: sp.MatrixBase) -> sp.MatrixBase:
        """The matrix of the error's motion, for rows with this Jacobian."""
        return (self.M * linear).row_join(self.K)

    def kept(self, system: System) -> sp.MatrixBase:
        """z tends to this matrix times xi."""
        return sp.eye(self.M.rows, system.size) - self.N * system.A

    def feedback(self, system: System) -> Array:
        """[L, K]: the gain on the errors in the outputs and in their integrals."""
        return floats(-self.M[:, system.count :].row_join(self.K))

    def unread(self, rows: Sequence[int]) -> list[int]:
        """Those of the rows that N does not read. Only they may change without harm to it."""
        return [row for row in rows if not any(self.N[:, row])]

    def verify(self, system: System) -> None:
        residual = self.M.row_join(self.N) * equalities(system, system.decoupled)
        residual -= sp.eye(self.M.rows, system.count).row_join(
            sp.zeros(residual.rows, residual.cols - system.count)
        )
        if any(sign_of(value) != 0 for value in residual.values()):
            raise CertificateError(
                "the observer's matrices do not cancel the derivatives and the unknown inputs of "
                "this model."
            )


@dataclass(frozen=True, eq=False)
class Family:
    """Every [M, N, K] = start + Z basis meets the equalities."""

    start: sp.MatrixBase
    basis: sp.MatrixBase

    def member(self, Z: sp.MatrixBase, system: System) -> Gains:
        return Gains.split(self.start + Z * self.basis, system)


def equalities(system: System, decoupled: sp.MatrixBase) -> sp.MatrixBase:
    """Theta, in [M, N] Theta = [I, 0]: the paper's (6), (9) and (10).

    N may read only the rows that are known and linear. Besides outputs, these can be algebraic
    equations, as in the paper's Remark 5.
    """
    unread = sp.Matrix.hstack(
        decoupled,
        *(term.G for index, term in enumerate(system.structure.terms) if index in system.remaining),
        sp.eye(system.rows)[:, system.differential],
    )
    of_states = system.mass.col_join(system.A[:, : system.count])
    return of_states.row_join(sp.diag(decoupled, unread))


def _solve(theta: sp.MatrixBase, wanted: sp.MatrixBase) -> tuple[Family, list[int], list[int]]:
    """All X with X theta = wanted, the free columns of X, and the rows with no solution."""
    unknowns = theta.rows
    reduced, pivots = reduced_rows(theta.T.row_join(wanted.T), unknowns)
    free = [column for column in range(unknowns) if column not in pivots]
    start, basis = sp.zeros(wanted.rows, unknowns), sp.eye(unknowns)[free, :]
    for row, pivot in enumerate(pivots):
        start[:, pivot] = reduced[row, unknowns:].T
        basis[:, pivot] = -reduced.extract([row], free).T
    left = reduced[len(pivots) :, unknowns:]
    return Family(start, basis), free, [row for row in range(wanted.rows) if any(left[:, row])]


def lost_states(system: System, decoupled: sp.MatrixBase) -> list[int]:
    """The states that the equalities cannot recover while they cancel these directions."""
    theta = equalities(system, decoupled)
    return _solve(theta, sp.eye(system.count, theta.cols))[2]


@lru_cache(maxsize=8)
def family_of(system: System, integrated: bool, is_norm_bounded: bool = False) -> Family:
    """If `integrated`, the outputs that no unknown input enters correct only through integrals.

    If `is_norm_bounded`, a term may enter any equation. N reads algebraic ones only if it must.
    """
    theta = equalities(system, system.decoupled)
    wanted = sp.eye(system.size, system.count).row_join(
        sp.zeros(system.size, theta.cols - system.count)
    )
    if is_norm_bounded:
        equations = sp.eye(theta.rows)[:, [system.rows + r for r in algebraic_rows(system.model)]]
        stricter = theta.row_join(equations), wanted.row_join(sp.zeros(system.size, equations.cols))
        if not _solve(*stricter)[2]:
            theta, wanted = stricter
    clean: list[int] = []
    if integrated:
        reached = system.decoupled[system.count :, :]
        clean = _solve(reached, sp.zeros(0, reached.cols))[1]
        theta = theta.row_join(sp.eye(theta.rows)[:, [system.count + row for row in clean]])
        wanted = sp.diag(wanted, sp.eye(len(clean)))
    found = _solve(theta, wanted)[0]
    start = found.start.row_join(sp.zeros(found.start.rows, len(clean)))
    return Family(start, sp.diag(found.basis, sp.eye(len(clean))))


def family_given(system: System, Z2: sp.MatrixBase) -> Family:
    """The paper's PIO: T and N from its (26), and only the gain on the integrals left to choose."""
    count, outputs = system.count, system.rows - system.count
    size = count + outputs
    C = system.A[count:, :count]
    theta = sp.Matrix.vstack(
        sp.diag(system.mass[:count, :], sp.eye(outputs)),
        sp.eye(size)[count:, :],
        C.row_join(sp.zeros(outputs, outputs)),
    )
    if rank(theta) < size or any(system.G[count:, :]):
        raise InputError(
            "Z2 needs linear outputs, and rank [E; C] = n without the help of the algebraic "
            "equations. Leave it out."
        )
    inverse = (theta.T * theta).solve(theta.T)
    both = inverse + Z2 * (sp.eye(theta.rows) - theta * inverse)
    if rank(both[:, :size]) < size:
        raise InputError("with this Z2 the matrix T loses rank. Try [I 0], or leave Z2 out.")
    joined = sp.Matrix.hstack(
        both[:, :size], sp.zeros(size, count), both[:, size + outputs :], sp.zeros(size, outputs)
    )
    start = joined.row_insert(count, sp.zeros(system.size - count, joined.cols))
    return Family(start, sp.eye(joined.cols)[2 * size :, :])
