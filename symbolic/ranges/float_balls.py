"""Matrices of balls in doubles, for sizes at which Arb is too slow.

Midpoints go through NumPy and its BLAS, and radii hold a bound on their rounding that is known in
advance. A sum of k products, in any order and with or without fused operations, errs by at most
k u / (1 - k u) times the sum of their magnitudes, if each operation errs by at most u, relatively.

That fails only with underflow or overflow, so neither can happen here: every number that is held
is 0, or lies between 2^-400 and 2^400. A product of two, or of two and u, is then a multiple of
2^-956, and so is any sum of such products. LAPACK only proposes, and is not believed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ..language.constants import Array, above, ball, nonzero_entries, precision

#: A whole unit in the last place, so that the direction of rounding does not matter.
_U = 2.0**-52
_TINY, _HUGE = 2.0**-400, 2.0**400
#: Anything under 1 is a proof. Near 1, bounds would differ from one machine to the next.
_MOST_DISTANCE = 0.05


class Undecided(ArithmeticError):
    """Doubles are too short to tell. More bits may."""


@dataclass(frozen=True, eq=False)
class FloatBalls:
    """Each entry lies within `rad` of `mid`. The operators are those of `arb_mat`."""

    mid: Array
    rad: Array

    @classmethod
    def around(cls, matrix: Any) -> FloatBalls:
        """From a SymPy matrix, an array of floats or Arb's balls. An exact 0 stays one."""
        if isinstance(matrix, np.ndarray):
            return _in_range(matrix.astype(float), np.zeros(matrix.shape))
        with precision():
            if isinstance(matrix, arb_mat):
                pairs = np.reshape(list(map(_doubles, matrix.entries())), (-1, 2))
                return _in_range(*pairs.T.reshape(2, matrix.nrows(), matrix.ncols()))
            mid, rad = np.zeros((2, *matrix.shape))
            rows, columns, entries = nonzero_entries(matrix)
            if all(hasattr(entry, "denominator") for entry in entries):
                mid[rows, columns] = nearest = _nearest(entries)
                rad[rows, columns] = np.maximum(np.abs(nearest) * _U, _TINY)
            else:
                mid[rows, columns], rad[rows, columns] = zip(*map(_doubles, entries), strict=True)
            return _in_range(mid, rad)

    def nrows(self) -> int:
        return int(self.mid.shape[0])

    def ncols(self) -> int:
        return int(self.mid.shape[1])

    def transpose(self) -> FloatBalls:
        return FloatBalls(self.mid.T, self.rad.T)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> FloatBalls:
        places = np.ix_(rows, columns)
        return FloatBalls(self.mid[places], self.rad[places])

    def placed(self, rows: int, columns: int) -> FloatBalls:
        gaps = (0, rows - self.nrows()), (0, columns - self.ncols())
        return FloatBalls(np.pad(self.mid, gaps), np.pad(self.rad, gaps))

    def __getitem__(self, place: tuple[int, int]) -> arb:
        return arb(float(self.mid[place]), float(self.rad[place]))

    def __neg__(self) -> FloatBalls:
        return FloatBalls(-self.mid, self.rad)

    def __add__(self, other: FloatBalls) -> FloatBalls:
        if self.mid.shape != other.mid.shape:
            raise ValueError("the shapes differ")
        mid = self.mid + other.mid
        return _in_range(mid, _raised(self.rad + other.rad + _U * np.abs(mid), 2))

    def __sub__(self, other: FloatBalls) -> FloatBalls:
        return self + -other

    def __mul__(self, other: FloatBalls | arb) -> FloatBalls:
        """By a matrix, or by a number."""
        if isinstance(other, FloatBalls):
            # Adding 0 is exact, so only the other products count.
            most = np.count_nonzero(self.mid, axis=1).max(initial=0)
            terms = np.minimum(np.count_nonzero(other.mid, axis=0), most)
            return self._product(np.matmul, other, terms, self.ncols())
        return self._product(np.multiply, FloatBalls.around(arb_mat([[other]])), 1, 1)

    def _product(self, times: np.ufunc, other: FloatBalls, terms: Any, most: int) -> FloatBalls:
        size = np.abs(other.mid)
        rad = times(np.abs(self.mid), (terms + 1) * _U * size + other.rad)
        if self.rad.any():
            rad += times(self.rad, size + other.rad)
        return _in_range(times(self.mid, other.mid), _raised(rad, most + 3))

    def is_positive_definite(self) -> bool:
        """True only if every symmetric matrix within the balls is. It may raise `Undecided`."""
        return self._whitening is not None

    @cached_property
    def _whitening(self) -> tuple[FloatBalls, float] | None:
        """X and a bound on |X M X' - I| that is under 1. None if M is plainly not definite."""
        diagonal = self.mid.diagonal()
        if (diagonal <= -self.rad.diagonal()).any():
            return None
        if (diagonal <= 0).any():
            raise Undecided
        scale, identity = diagonal**-0.5, np.eye(len(diagonal))
        unit = scale[:, None] * (self.mid + self.mid.T) / 2 * scale
        if (factor := _cholesky(unit)) is None:
            doubt = (scale * (self.rad @ scale)).max() + len(unit) ** 2 * _U
            if _cholesky(unit + 2 * doubt * identity) is None:
                return None
            raise Undecided
        X = FloatBalls.around(_lower_inverse(factor) * scale)
        distance = (X * self * X.transpose() - FloatBalls.around(identity))._norm()
        if not distance < _MOST_DISTANCE:
            raise Undecided
        return X, distance

    def _norm(self) -> float:
        """No eigenvalue is larger than every sum over a row of magnitudes."""
        sums = (np.abs(self.mid) + self.rad).sum(axis=1)
        return float(_raised(sums, self.ncols()).max(initial=0))

    def inverse_form(self, columns: FloatBalls, tolerance: float) -> FloatBalls:
        """Balls around a matrix that is at least columns' inverse(M) columns, as a quadratic form.

        X M X' >= (1 - distance) I gives inverse(M) <= X' X / (1 - distance).
        """
        if self._whitening is None or self._whitening[1] > tolerance:
            raise Undecided
        X, distance = self._whitening
        whitened = X * columns
        factor = above(1 / (1 - arb(distance)))
        bound: FloatBalls = whitened.transpose() * whitened * arb(factor)
        return bound

    def largest_eigenvalue(self) -> float:
        """An upper bound, for every symmetric matrix within the balls."""
        centre = FloatBalls.around(np.tril(self.mid) + np.tril(self.mid, -1).T)
        eigenvalues, identity = np.linalg.eigvalsh(centre.mid), np.eye(self.nrows())
        if not eigenvalues.any():
            return self._norm()
        bound = float(eigenvalues[-1] + 1e-7 * np.abs(eigenvalues).max())
        if not (FloatBalls.around(bound * identity) - centre).is_positive_definite():
            raise Undecided
        return min(above(arb(bound) + arb((self - centre)._norm())), self._norm())


def _raised(values: Array, roundings: int) -> Array:
    """Above the true values, where so many roundings of positive numbers lie behind each."""
    return values * (1 + 2 * (roundings + 2) * _U)


def _in_range(mid: Array, rad: Array) -> FloatBalls:
    """With what is too small moved into the radius. It takes over both arrays."""
    size = np.abs(mid)
    if not (size.max(initial=0) <= _HUGE and rad.max(initial=0) <= _HUGE):
        raise Undecided
    is_small = (size < _TINY) & ((size > 0) | (rad > 0)) | (rad < _TINY) & (rad > 0)
    if is_small.any():
        rad[is_small] = _raised(rad[is_small] + _TINY, 1)
        mid[size < _TINY] = 0
    return FloatBalls(mid, rad)


def _nearest(rationals: Sequence[Any]) -> list[float]:
    """Python rounds a quotient of integers correctly."""
    try:
        return [int(value.numerator) / int(value.denominator) for value in rationals]
    except OverflowError:
        raise Undecided from None


def _doubles(entry: Any) -> tuple[float, float]:
    """A midpoint and a radius for a ball, or for an exact number that is not 0."""
    if hasattr(entry, "denominator"):
        (mid,) = _nearest([entry])
        return mid, max(abs(mid) * _U, _TINY)
    value = entry if isinstance(entry, arb) else ball(entry)
    if not math.isfinite(mid := float(value)):
        raise Undecided
    return mid, above(abs(value - arb(mid)))


def _cholesky(matrix: Array) -> Array | None:
    try:
        return np.asarray(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return None


def _lower_inverse(factor: Array) -> Array:
    try:
        return np.tril(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        raise Undecided from None
