"""Proofs about constants and matrices, in Arb's ball arithmetic.

Balls are used for thin quantities only. Wide ranges belong to `intervals`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, arb_mat, ctx, fmpq
from numpy.typing import NDArray

from ...errors import InputError, shorten
from ..language.functions import RECIPROCALS, RealPower
from ..language.work_limit import OutOfWork, work_limit

Array = NDArray[np.float64]

_BITS = 192


@contextmanager
def precision() -> Iterator[None]:
    before, ctx.prec = ctx.prec, _BITS
    try:
        yield
    finally:
        ctx.prec = before


def ball(constant: sp.Expr) -> arb:
    """A ball around the exact value of a constant. It is not finite where that is undefined."""
    if constant.is_Rational:
        return arb(fmpq(int(constant.p), int(constant.q)))
    if constant is sp.pi:
        return arb.pi()
    if constant is sp.E:
        return arb(1).exp()
    if constant.func in RECIPROCALS:
        return ball(RECIPROCALS[constant.func](*constant.args))
    if not constant.args or not all(isinstance(part, sp.Expr) for part in constant.args):
        return arb("nan")
    parts = [ball(part) for part in constant.args]
    if constant.is_Add:
        return sum(parts)
    if constant.is_Mul:
        return math.prod(parts)
    if constant.is_Pow or isinstance(constant, RealPower):
        return parts[0] ** parts[1]
    if isinstance(constant, sp.Abs):
        return abs(parts[0])
    method = getattr(arb, constant.func.__name__, None)
    return method(*parts) if method else arb("nan")


def above(value: arb) -> float:
    """A float that is no smaller than any point of the ball."""
    if not value.is_finite():
        return math.inf
    edge = value.upper()
    bound = float(edge)
    while bound < math.inf and not arb(bound) >= edge:
        bound = math.nextafter(bound, math.inf)
    return bound


def below(value: arb) -> float:
    return -above(-value)


@lru_cache(maxsize=65536)
def float_bounds(constant: sp.Expr) -> tuple[float, float]:
    """The floats just below and just above a constant, which may be infinite."""
    if constant in (sp.oo, -sp.oo):
        return float(constant), float(constant)
    with precision():
        value = ball(constant)
        low, high = below(value), above(value)
    if not math.isfinite(high - low):
        raise InputError(
            f"the constant {shorten(constant)} is not a real number that a float can hold. "
            "Look for a root or logarithm of a negative number, or change the units."
        )
    return low, high


def sign_of(constant: sp.Expr) -> int | None:
    """The proved sign of a constant, or None where it cannot be told from zero."""
    if constant.is_Rational or constant in (sp.oo, -sp.oo):
        return int(sp.sign(constant))
    with precision():
        value = ball(constant)
    if value > 0 or value < 0:
        return 1 if value > 0 else -1
    with suppress(OutOfWork, RecursionError), work_limit():
        if sp.simplify(constant) == 0:
            return 0
    return None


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
