"""Exact constants: their floats, and their proved bounds and signs in Arb's ball arithmetic."""

import math
import threading
from contextlib import ContextDecorator, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, ctx, fmpq
from numpy.typing import NDArray
from sympy.polys.matrices import DomainMatrix

from ...errors import InputError, shorten
from .fields import cancels
from .functions import RECIPROCALS, RealPower
from .work_limit import OutOfWork, work_limit

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
_BITS = 192


class _Precision(ContextDecorator):
    """Arb's precision is one for all threads, so only the last block to end puts it back."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._before = threading.RLock(), 0, _BITS

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks or ctx.prec != _BITS:  # the user's thread may have set its own
                self._before, ctx.prec = ctx.prec, _BITS
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks and ctx.prec == _BITS:
                ctx.prec = self._before


_PRECISION = _Precision()


def precision() -> _Precision:
    return _PRECISION


def ball(constant: sp.Expr) -> arb:
    """A ball around the exact value of a constant. It is not finite where that is undefined."""
    if constant.is_Rational:
        return arb(fmpq(int(constant.p), int(constant.q)))
    return _irrational_ball(constant, ctx.prec)


@lru_cache(maxsize=65536)
def _irrational_ball(constant: sp.Expr, bits: int) -> arb:
    """Entries of an exact inverse share long parts. `bits` is only a key."""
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


def nearest_float(constant: sp.Expr) -> float:
    """`float(constant)`, which takes SymPy a hundred times as long."""
    with precision():
        value = ball(constant)
        return float(value) if value.rel_accuracy_bits() > 100 else float(constant)


@lru_cache(maxsize=16384)
def sign_of(constant: sp.Expr) -> int | None:
    """The proved sign of a constant, or None where it cannot be told from zero."""
    if constant.is_Rational or constant in (sp.oo, -sp.oo):
        return int(sp.sign(constant))
    with precision():
        value = ball(constant)
    if value > 0 or value < 0:
        return 1 if value > 0 else -1
    if value.is_finite() and cancels(constant):
        return 0
    with suppress(OutOfWork, RecursionError), work_limit():
        if sp.simplify(constant) == 0:
            return 0
    return None


def nonzero_entries(matrix: sp.MatrixBase) -> tuple[list[int], list[int], list[Any]]:
    """Rows, columns and values. One that is rational has a `numerator` and a `denominator`.

    They are read as SymPy holds them: making an expression of each takes ten times as long.
    """
    held = matrix._rep.to_sdm()
    return (
        [row for row, entries in held.items() for _ in entries],
        [column for entries in held.values() for column in entries],
        [value for entries in held.values() for value in entries.values()],
    )


def mutable(matrix: sp.MatrixBase) -> sp.Matrix:
    """A copy to compute with. Every immutable result costs an expression for each of its entries,
    and so does `sp.Matrix(matrix)`."""
    return sp.Matrix._fromrep(matrix._rep.copy())


def floats(matrix: sp.MatrixBase) -> Array:
    values, (rows, columns, entries) = np.zeros(matrix.shape), nonzero_entries(matrix)
    values[rows, columns] = [
        int(v.numerator) / int(v.denominator) if hasattr(v, "denominator") else nearest_float(v)
        for v in entries
    ]
    return values


def exact(values: Any) -> sp.ImmutableMatrix:
    """Floats as the rational numbers that they are."""
    floats = np.asarray(values, dtype=float)
    floats = floats if floats.ndim == 2 else floats.reshape(floats.size, 1)
    if not np.isfinite(floats).all():
        return sp.ImmutableMatrix(*floats.shape, [sp.Rational(v) for v in floats.ravel().tolist()])
    rows: dict[int, dict[int, Any]] = {}
    rational, places = sp.QQ.dtype, np.nonzero(floats)
    for row, column, value in zip(*(v.tolist() for v in (*places, floats[places])), strict=True):
        rows.setdefault(row, {})[column] = rational(*value.as_integer_ratio())
    matrix = DomainMatrix(rows, floats.shape, sp.QQ)
    is_whole = np.array_equal(floats, np.floor(floats))
    return (matrix.convert_to(sp.ZZ) if is_whole else matrix).to_Matrix().as_immutable()
