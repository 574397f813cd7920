"""Proofs about matrices, and arithmetic on upper bounds, in Arb's balls.

Balls are used for thin quantities only. Wide ranges belong to `intervals`. The proofs take
`FloatBalls` too, and may then raise `Undecided`.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq
from numpy.typing import ArrayLike

from ..language.constants import Array, above, ball, nonzero_entries, precision
from .float_balls import FloatBalls, Undecided

#: An `arb_mat` or `FloatBalls`. The two do not mix.
Balls = Any
#: Up to this order Arb is quick, and its bounds are the same on every machine.
SMALL_ORDER = 24


def ball_matrix(matrix: Any) -> arb_mat:
    """Balls around the entries of a SymPy matrix or of an array of floats."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        return arb_mat(rows, columns, matrix.astype(float).ravel().tolist())
    balls = arb_mat(rows, columns)
    for row, column, entry in zip(*nonzero_entries(matrix), strict=True):
        is_rational = hasattr(entry, "denominator")
        balls[row, column] = (
            arb(fmpq(int(entry.numerator), int(entry.denominator))) if is_rational else ball(entry)
        )
    return balls


def part(matrix: Balls, rows: Sequence[int], columns: Sequence[int]) -> Balls:
    if isinstance(matrix, FloatBalls):
        return matrix.part(rows, columns)
    return arb_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def placed(matrix: Balls, rows: int, columns: int) -> Balls:
    """The matrix in the top left corner of a larger one."""
    if isinstance(matrix, FloatBalls):
        return matrix.placed(rows, columns)
    larger = arb_mat(rows, columns)
    for i in range(matrix.nrows()):
        for j in range(matrix.ncols()):
            larger[i, j] = matrix[i, j]
    return larger


def midpoints(matrix: Balls) -> Array:
    if isinstance(matrix, FloatBalls):
        return matrix.mid
    entries = [float(entry) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def magnitudes(matrix: Balls) -> Array:
    """For each entry, an upper bound on its absolute value."""
    if isinstance(matrix, FloatBalls):
        return _next_up(np.abs(matrix.mid) + matrix.rad)
    bounds = [above(abs(entry)) for entry in matrix.entries()]
    return np.reshape(bounds, (matrix.nrows(), matrix.ncols()))


def is_positive_definite(matrix: Balls) -> bool:
    """True only if every symmetric matrix within the balls is positive definite.

    For any X, |X' M X - I| < 1 proves that M is definite. Floating point only proposes X, as an
    inverse Cholesky factor; a second round refines it when M is badly conditioned.
    """
    if isinstance(matrix, FloatBalls):
        return matrix.is_positive_definite()
    identity = np.eye(matrix.nrows())
    for _ in range(3):
        centre = midpoints(matrix)
        if not np.isfinite(centre).all() or not (centre.diagonal() > 0).all():
            return False
        scale = centre.diagonal() ** -0.5
        unit = scale[:, None] * (centre / 2 + centre.T / 2) * scale
        try:
            factor = np.linalg.cholesky(unit + 1e-14 * len(unit) * identity)
        except np.linalg.LinAlgError:
            return False
        change = ball_matrix(scale[:, None] * np.linalg.inv(factor).T)
        matrix = change.transpose() * matrix * change
        residual = matrix - ball_matrix(identity)
        if (residual.transpose() * residual).trace() < 1:
            return True
    return False


def cholesky(matrix: Array) -> arb_mat:
    """Balls around the lower triangular W with W W' = matrix, from its lower triangle.

    The matrix is proved definite only if their diagonal is above 0.
    """
    size = len(matrix)
    W = arb_mat(size, size)
    with precision():
        for i, j in np.transpose(np.tril_indices(size)).tolist():
            left = arb(float(matrix[i, j])) - sum((W[i, k] * W[j, k] for k in range(j)), arb(0))
            W[i, j] = left.sqrt() if i == j else left / W[j, j]
    return W


def inverse_form(matrix: Balls, columns: Balls, tolerance: float) -> Balls:
    """At least columns' inverse(matrix) columns as a quadratic form, for a definite matrix.

    `FloatBalls` may add about the share `tolerance`.
    """
    if isinstance(matrix, FloatBalls):
        return matrix.inverse_form(columns, tolerance)
    return columns.transpose() * matrix.solve(columns, nonstop=True)


def largest_eigenvalue(matrix: Balls) -> float:
    """A proved upper bound on the eigenvalues of a symmetric matrix."""
    if isinstance(matrix, FloatBalls):
        return matrix.largest_eigenvalue()
    centre = midpoints(matrix)
    if not np.isfinite(centre).all():
        return math.inf
    # Gershgorin's discs are exact for a diagonal matrix.
    discs = max(
        above(sum((entry if i == j else abs(entry) for j, entry in enumerate(row)), arb(0)))
        for i, row in enumerate(matrix.tolist())
    )
    estimate = float(np.linalg.eigvalsh(centre)[-1])
    size = float(np.abs(centre).max()) or 1e-30
    identity = np.eye(len(centre))
    for slack in (1e-13, 1e-10, 1e-7, 1e-4, 1.0):
        bound = estimate + slack * size
        if discs <= bound:
            break
        if is_positive_definite(ball_matrix(bound * identity) - matrix):
            return bound
    return discs + 0.0


def spectral_norm(matrix: Balls) -> float:
    """A proved upper bound on the largest singular value."""
    return above(arb(largest_eigenvalue(matrix.transpose() * matrix)).sqrt())


def norm_bound(matrix: Any) -> float:
    """A proved bound on the spectral norm of a SymPy matrix or of an array of floats."""
    with precision():
        if max(matrix.shape) > SMALL_ORDER and min(matrix.shape):
            with suppress(Undecided):
                tall = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
                return spectral_norm(FloatBalls.around(tall))
        balls = ball_matrix(matrix)
        return 0.0 if all(entry == 0 for entry in balls.entries()) else spectral_norm(balls)


def product(*bounds: float) -> float:
    """An upper bound on a product of bounds that are not negative. Zero times infinity is zero."""
    with precision():
        return above(math.prod(map(arb, bounds))) if all(bounds) else 0.0


def total(*bounds: float) -> float:
    """An upper bound on a sum of bounds."""
    with precision():
        return above(sum(map(arb, bounds), arb(0)))


def products(first: ArrayLike, second: ArrayLike) -> Array:
    """`product` for arrays, which are broadcast."""
    a, b = np.broadcast_arrays(np.asarray(first, dtype=float), np.asarray(second, dtype=float))
    if max(a.shape, default=0) <= SMALL_ORDER:
        return np.reshape(list(map(product, a.ravel().tolist(), b.ravel().tolist())), a.shape)
    with np.errstate(all="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, _next_up(a * b))


def totals(bounds: Array) -> Array:
    """`total` for each column of bounds that are not negative."""
    if bounds.shape[1] <= SMALL_ORDER:
        return np.array([total(*column) for column in bounds.T.tolist()])
    with np.errstate(all="ignore"):
        sums = bounds.sum(axis=0)
        return np.where(sums == 0, 0.0, _next_up(sums * (1 + len(bounds) * 2.0**-51)))


def _next_up(values: Array) -> Array:
    """Above what was rounded to these values. As in `above`, what is not a number is infinite."""
    return np.where(np.isnan(values), np.inf, np.nextafter(values, np.inf))
