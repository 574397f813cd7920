"""Outward-rounded interval arithmetic. No other module imports pyintval.

A function encloses its values at the points of an interval where it is defined, and ignores the
rest. Whether an expression is defined on a box is proved apart, in `definedness`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import pyintval as iv
import sympy as sp
from pyintval import Interval

from ..language.constants import float_bounds

__all__ = ["Interval"]

ZERO = Interval(0.0)
ONE = Interval(1.0)
ENTIRE = Interval(-math.inf, math.inf)
NONNEGATIVE = Interval(0.0, math.inf)
NONPOSITIVE = -NONNEGATIVE
_UNIT = Interval(-1.0, 1.0)
_FROM_ONE = Interval(1.0, math.inf)

Function = Callable[[Interval], Interval]


@dataclass(frozen=True)
class Unary:
    """A function of one argument. Its `slope` sees the argument and the value."""

    name: str
    value: Function
    slope: Callable[[Interval, Interval], Interval]
    is_continuous: Callable[[Interval], bool] = lambda _: True
    exponent: sp.Expr | None = None


def enclose(low: sp.Expr, high: sp.Expr | None = None) -> Interval:
    """The floats around an exact constant, or around the span between two."""
    return Interval(float_bounds(low)[0], float_bounds(low if high is None else high)[1])


def horner(weights: Sequence[Interval], x: Interval) -> Interval:
    total = weights[-1]
    for weight in weights[-2::-1]:
        total = total * x + weight
    return total


def _signed(function: Function, root: float = 0.0) -> Function:
    """An increasing function that is 0 at `root`, where rounding must not blur its sign."""

    def signed(x: Interval) -> Interval:
        y = function(x)
        if x.lo >= root:
            y = y & NONNEGATIVE
        return y & NONPOSITIVE if x.hi <= root else y

    return signed


def _near_zero(function: Function) -> Function:
    signed = _signed(function)
    return lambda x: signed(x) if x.mag < 1.5 else function(x)


def _exp(x: Interval) -> Interval:
    y = iv.exp(x) & NONNEGATIVE
    if x.lo >= 0:
        y = y & _FROM_ONE
    return y & _UNIT if x.hi <= 0 else y


def _cos(x: Interval) -> Interval:
    return ONE if x == ZERO else iv.cos(x)


def _cosh(x: Interval) -> Interval:
    return ONE if x == ZERO else iv.cosh(x)


def _abs_slope(x: Interval, _: Interval) -> Interval:
    return ONE if x.lo > 0 else -ONE if x.hi < 0 else _UNIT


def _arc_slope(x: Interval) -> Interval:
    return ONE / iv.sqrt(ONE - iv.sqr(x))


_sin, _sinh = _near_zero(iv.sin), _signed(iv.sinh)
_ERF_SCALE = enclose(2 / sp.sqrt(sp.pi))

UNARY: dict[str, Unary] = {
    unary.name: unary
    for unary in (
        Unary("exp", _exp, lambda x, y: y),
        Unary("log", _signed(iv.log, 1.0), lambda x, y: ONE / x, lambda x: x.lo > 0),
        Unary("sin", _sin, lambda x, y: iv.cos(x)),
        Unary("cos", _cos, lambda x, y: -_sin(x)),
        Unary("tan", _near_zero(iv.tan), lambda x, y: ONE + iv.sqr(y), lambda x: iv.cos(x).mig > 0),
        Unary("sinh", _sinh, lambda x, y: iv.cosh(x)),
        Unary("cosh", _cosh, lambda x, y: _sinh(x)),
        Unary("tanh", _signed(iv.tanh), lambda x, y: iv.pown(iv.cosh(x), -2)),
        Unary("asin", _signed(iv.asin), lambda x, y: _arc_slope(x), lambda x: x.mag <= 1),
        Unary(
            "acos",
            lambda x: iv.acos(x) & NONNEGATIVE,
            lambda x, y: -_arc_slope(x),
            lambda x: x.mag <= 1,
        ),
        Unary("atan", _signed(iv.atan), lambda x, y: ONE / (ONE + iv.sqr(x))),
        Unary("asinh", _signed(iv.asinh), lambda x, y: ONE / iv.sqrt(ONE + iv.sqr(x))),
        Unary(
            "acosh",
            _signed(iv.acosh, 1.0),
            lambda x, y: ONE / iv.sqrt(iv.sqr(x) - ONE),
            lambda x: x.lo >= 1,
        ),
        Unary(
            "atanh", _signed(iv.atanh), lambda x, y: ONE / (ONE - iv.sqr(x)), lambda x: x.mag < 1
        ),
        Unary("erf", _signed(iv.erf), lambda x, y: _ERF_SCALE * _exp(-iv.sqr(x))),
        Unary("Abs", iv.abs, _abs_slope),
    )
}


def _raise_to(exponent: sp.Expr) -> Function:
    if exponent == 1:
        return lambda x: x
    if exponent == 2:
        return iv.sqr
    if exponent == -1:
        return iv.recip
    if exponent == sp.S.Half:
        return iv.sqrt
    if exponent.is_Integer and abs(exponent) < 2**30:
        whole = int(exponent)
        return lambda x: iv.pown(x, whole)
    real = enclose(exponent)
    return lambda x: ONE if x == ONE else iv.pow(x, real) & NONNEGATIVE


@lru_cache(maxsize=4096)
def power(exponent: sp.Expr) -> Unary:
    """x^exponent for a constant exponent. Unless that is whole, x must not be negative."""
    factor, lowered = enclose(exponent), _raise_to(exponent - 1)
    is_whole, is_positive = bool(exponent.is_Integer), factor.lo > 0

    def is_continuous(x: Interval) -> bool:
        if is_whole:
            return is_positive or x.mig > 0
        return x.lo >= 0 if is_positive else x.lo > 0

    return Unary(
        "power", _raise_to(exponent), lambda x, y: factor * lowered(x), is_continuous, exponent
    )


def clamp(known: Interval) -> Unary:
    """The identity, for a quantity that is proved to lie in `known`."""
    return Unary("clamp", lambda x: x & known, lambda x, y: ONE)


def atan2(y: Interval, x: Interval) -> Interval:
    return iv.atan2(y, x)


def atan2_slopes(y: Interval, x: Interval) -> tuple[Interval, Interval] | None:
    """The derivatives in y and in x, or None if the box meets the cut or the origin."""
    if x.lo <= 0 and y.mig == 0:
        return None
    square = iv.sqr(x) + iv.sqr(y)
    return x / square, -y / square
