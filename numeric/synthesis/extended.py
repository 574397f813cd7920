"""Matrices with more digits than a float has, and the few operations that serve both kinds.

This is floating point, and proves nothing. Use it within `precision()`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from flint import arb_mat

from ...symbolic.language.constants import Array
from ...symbolic.ranges import balls

#: An array of floats, or an `Extended`.
Matrix = Any


@dataclass(frozen=True, eq=False)
class Extended:
    """It mixes with arrays, and its operators mean what they do for an array."""

    values: arb_mat
    #: Makes NumPy hand a mixed operation over.
    __array_ufunc__ = None

    @classmethod
    def of(cls, matrix: Matrix) -> Extended:
        if isinstance(matrix, Extended):
            return matrix
        return cls(balls.ball_matrix(matrix))

    def __len__(self) -> int:
        return int(self.values.nrows())

    @property
    def T(self) -> Extended:
        return Extended(self.values.transpose())

    def __add__(self, other: Matrix) -> Extended:
        return Extended((self.values + Extended.of(other).values).mid())

    __radd__ = __add__

    def __sub__(self, other: Matrix) -> Extended:
        return Extended((self.values - Extended.of(other).values).mid())

    def __matmul__(self, other: Matrix) -> Extended:
        return Extended((self.values * Extended.of(other).values).mid())

    def __rmatmul__(self, other: Array) -> Extended:
        return Extended.of(other) @ self

    def __mul__(self, factor: float | Array) -> Extended:
        """A row of factors scales the columns."""
        if np.ndim(factor):
            return self @ np.diag(factor)
        return Extended((self.values * float(factor)).mid())

    def exact(self) -> sp.ImmutableMatrix:
        parts = (entry.man_exp() for entry in self.values.entries())
        entries = [int(digits) * sp.Integer(2) ** int(power) for digits, power in parts]
        return sp.ImmutableMatrix(len(self), self.values.ncols(), entries)


def nearest(matrix: Matrix) -> Array:
    return balls.midpoints(matrix.values) if isinstance(matrix, Extended) else matrix


def inverse(matrix: Matrix) -> Matrix:
    """Raises `LinAlgError`."""
    if not isinstance(matrix, Extended):
        return np.linalg.inv(matrix)
    identity = Extended.of(np.eye(len(matrix))).values
    try:
        return Extended(matrix.values.solve(identity, algorithm="approx").mid())
    except ZeroDivisionError:
        raise np.linalg.LinAlgError("singular matrix") from None


def log_determinant(matrix: Matrix) -> float:
    if isinstance(matrix, Extended):
        return float(matrix.values.det().mid().log())
    return float(np.linalg.slogdet(matrix)[1])


def symmetric_part(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) * 0.5


def is_definite(matrix: Matrix) -> bool:
    if isinstance(matrix, Extended):
        return balls.is_positive_definite(symmetric_part(matrix).values)
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def diagonal_of(left: Matrix, right: Matrix) -> Array:
    """The diagonal of left' right."""
    if isinstance(left, Extended) or isinstance(right, Extended):
        return nearest(left.T @ right).diagonal()
    return np.asarray(np.einsum("ij,ij->j", left, right))
