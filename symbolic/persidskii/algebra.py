"""Exact linear algebra on matrices whose entries may depend on time, and their proved ranges."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ...errors import shorten
from ..language.constants import Array, floats
from ..language.printing import rounded, to_text
from ..lure.slopes import radius, typical
from ..ranges.balls import norm_bound, total
from ..ranges.enclosures import Box, sign_on, value_range
from ..ranges.intervals import ZERO, enclose
from .quotients import is_zero, tidy

Matrix: TypeAlias = sp.ImmutableMatrix
#: An array of `Interval`.
Ranges = NDArray[Any]
#: Decorates work on `Ranges`. Unbounded intervals set floating-point flags that NumPy would report.
ignoring_float_flags = np.errstate(invalid="ignore", over="ignore", under="ignore", divide="ignore")


def tidied(matrix: sp.MatrixBase) -> Matrix:
    entries = matrix.todok().items()
    kept = {place: tidy(value) for place, value in entries if not is_zero(value)}
    return Matrix(sp.SparseMatrix(*matrix.shape, kept))


def vanishes(matrix: sp.MatrixBase) -> bool:
    return all(is_zero(value) for value in matrix.todok().values())


def spelled(matrix: sp.MatrixBase) -> str:
    rows = (", ".join(map(rounded, row)) for row in matrix.tolist())
    return shorten(f"[[{'], ['.join(rows)}]]", 200)


def eliminate(rows: sp.MatrixBase, domain: Box) -> tuple[Matrix, Matrix, dict[int, Matrix]]:
    """Gauss-Jordan by row operations: E, E rows, and the pivot of each row that has one.

    A pivot is a column v that gives 1 with its own row of E rows, and 0 with the others. Nothing
    is divided by what can pass through 0. Earlier rows are preferred, and constant entries.
    """
    width = rows.cols
    work = sp.Matrix.hstack(sp.Matrix(rows), sp.eye(rows.rows))
    units = sp.eye(width)
    pivots: dict[int, Matrix] = {}

    def candidates() -> Iterator[tuple[int, sp.Matrix]]:
        waiting = [row for row in range(rows.rows) if row not in pivots]
        for row in waiting:
            present = [column for column in range(width) if work[row, column] != 0]
            for column in sorted(present, key=lambda c: bool(work[row, c].free_symbols)):
                if sign_on(work[row, column], domain):
                    yield row, units[:, column]
        for row in waiting:  # each entry of (cos t, sin t) passes through 0, but not its length
            vector = work[row, :width].T
            if vector.free_symbols and sign_on(tidy(vector.dot(vector)), domain):
                yield row, vector

    while place := next(candidates(), None):
        row, pivot = place
        pivots[row] = Matrix(pivot)
        shares = tidied(work[:, :width] * pivot)
        work[row, :] = tidied(work[row, :] / shares[row])
        for other in range(rows.rows):
            if other != row and shares[other] != 0:
                work[other, :] = tidied(work[other, :] - shares[other] * work[row, :])
    return Matrix(work[:, width:]), Matrix(work[:, :width]), pivots


def mix_of(rows: sp.MatrixBase, target: sp.MatrixBase, domain: Box) -> Matrix:
    """An X with X rows = target, if there is one. The caller checks that."""
    operations, _, pivots = eliminate(rows, domain)
    chosen = target * Matrix.hstack(Matrix.zeros(rows.cols, 0), *pivots.values())
    return tidied(chosen * operations.extract(list(pivots), range(rows.rows)))


def left_kernel(rows: sp.MatrixBase, domain: Box) -> Matrix:
    """Independent combinations of the rows that vanish."""
    operations, left, _ = eliminate(rows, domain)
    free = [row for row in range(left.rows) if not left[row, :].todok()]
    return operations.extract(free, range(left.rows))


def ranges_of(matrix: sp.MatrixBase, domain: Box) -> Ranges:
    """Raises `InputError` where an entry is undefined."""
    found = np.full(matrix.shape, ZERO, dtype=object)
    for place, value in matrix.todok().items():
        found[place] = value_range(value, domain).interval if value.free_symbols else enclose(value)
    return found


def middle_and_radius(ranges: Ranges) -> tuple[Array, Array]:
    middles = [typical(value.lo, value.hi) for value in ranges.flat]
    radii = [radius(v.lo, v.hi, middle) for v, middle in zip(ranges.flat, middles, strict=True)]
    return np.reshape(middles, ranges.shape), np.reshape(radii, ranges.shape)


def largest_norm(ranges: Ranges) -> float:
    """A bound on the spectral norm of every matrix within the ranges."""
    return total(*map(norm_bound, middle_and_radius(ranges)))


def shown(matrix: sp.MatrixBase) -> Any:
    """An array if the matrix is constant, and otherwise rows of model text."""
    if matrix.free_symbols:
        return [[to_text(cell) for cell in row] for row in matrix.tolist()]
    return floats(matrix)
