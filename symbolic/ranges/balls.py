"""Proofs about matrices, and arithmetic on upper bounds, in Arb's balls.

Balls are used for thin quantities only. Wide ranges belong to `intervals`.
"""

import math
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ..language.constants import Array, above, ball, precision


def ball_matrix(matrix: Any) -> arb_mat:
    """Balls around the entries of a SymPy matrix or of an array of floats."""
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        return arb_mat(rows, columns, matrix.astype(float).ravel().tolist())
    balls = arb_mat(rows, columns)
    for (row, column), entry in matrix.todok().items():
        balls[row, column] = ball(entry)
    return balls


def midpoints(matrix: arb_mat) -> Array:
    entries = [float(entry) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def is_positive_definite(matrix: arb_mat) -> bool:
    """True only if every symmetric matrix within the balls is positive definite.

    For any X, |X' M X - I| < 1 proves that M is definite. Floating point only proposes X, as an
    inverse Cholesky factor; a second round refines it when M is badly conditioned.
    """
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


def largest_eigenvalue(matrix: arb_mat) -> float:
    """A proved upper bound on the eigenvalues of a symmetric matrix."""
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


def spectral_norm(matrix: arb_mat) -> float:
    """A proved upper bound on the largest singular value."""
    return above(arb(largest_eigenvalue(matrix.transpose() * matrix)).sqrt())


def norm_bound(matrix: Any) -> float:
    """A proved bound on the spectral norm of a SymPy matrix or of an array of floats."""
    with precision():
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
