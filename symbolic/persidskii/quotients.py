"""An expression as one quotient of polynomials, in lowest terms."""

import contextlib
from functools import lru_cache

import sympy as sp

from ..language.constants import ball, precision
from ..language.fields import Field, too_long, unknowns_of
from ..language.work_limit import OutOfWork, work_limit

_MAX_TERMS = 200


@lru_cache(maxsize=4096)
def _spelled_out(unknown: sp.Expr) -> sp.Expr:
    """So that sin(2 (t + 1)) and sin(2 t + 2) are the same unknown.

    A full expansion would turn exp(-(t - 5)^2) into factors that overflow.
    """
    return unknown if unknown.has(sp.Piecewise) else sp.expand_mul(unknown)


@lru_cache(maxsize=16384)
def _lowest_terms(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    value = value.xreplace({unknown: _spelled_out(unknown) for unknown in unknowns_of(value)})
    if value.is_Rational:
        return value, sp.S.One
    field = Field([value])
    top, bottom = field.lowest(*map(field.reduced, field.quotient(value)))
    if len(top) + len(bottom) > _MAX_TERMS:
        raise too_long()
    # Cleared of fractions, the coefficients would overflow single precision.
    unit = min(bottom.coeffs(), key=abs)
    return field.expression(top / unit), field.expression(bottom / unit)


def tidy(value: sp.Expr) -> sp.Expr:
    """The same value, wherever that is defined."""
    top, bottom = _lowest_terms(value)
    if top.free_symbols and not bottom.free_symbols:
        return sp.Add(*(summand / bottom for summand in sp.Add.make_args(top)))
    return top / bottom


def without_overflow(value: sp.Expr, time: sp.Symbol) -> sp.Expr:
    """For floating point, where (2 + exp(t)) / (1 + exp(t)) soon has no value."""
    if not value.has(sp.exp):
        return value
    top, bottom = _lowest_terms(value)

    def exponent(summand: sp.Expr) -> sp.Expr:
        return sp.Add(*(part.exp for part in sp.Mul.make_args(summand) if part.func is sp.exp))

    def divided(polynomial: sp.Expr) -> sp.Expr:
        summands = sp.Add.make_args(polynomial)
        return sp.Add(*(sp.powsimp(part / sp.exp(fastest), combine="exp") for part in summands))

    rates = {power: power.diff(time) for power in map(exponent, sp.Add.make_args(bottom))}
    if not all(rate.is_number for rate in rates.values()) or not bottom.has(time):
        return value
    fastest = max(rates, key=lambda power: float(rates[power]))
    return divided(top) / divided(bottom) if rates[fastest] != 0 else value


def is_zero(value: sp.Expr) -> bool:
    """True only if the value is proved to be 0 at all times."""
    top = _lowest_terms(value)[0]
    if top.is_Rational:
        return bool(top == 0)
    names = sorted(top.free_symbols, key=str)
    point = {x: sp.Rational(7391 + 4142 * k, 10_000) for k, x in enumerate(names)}
    with precision(), contextlib.suppress(TypeError, ValueError):  # it may be undefined there
        if abs(ball(top.xreplace(point))) > 0:
            return False
    try:
        with work_limit():
            return bool(sp.expand(top.rewrite(sp.exp)) == 0 or sp.simplify(top) == 0)
    except OutOfWork:
        raise too_long() from None
