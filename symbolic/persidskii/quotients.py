"""An expression as one quotient of polynomials, in lowest terms.

The unknowns are whatever is not arithmetic: t, pi, sin(2 t), exp(-t), a case distinction. FLINT
does the work, since SymPy needs minutes for a few irrational constants.
"""

import contextlib
from functools import lru_cache

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ...errors import InputError
from ..language.constants import ball, precision
from ..language.work_limit import OutOfWork, work_limit

_MAX_TERMS, _MAX_TERMS_ON_THE_WAY = 200, 20_000
_MAX_POWER = 64


def _is_arithmetic(node: sp.Expr) -> bool:
    is_power = node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _MAX_POWER
    return bool(node.is_Add or node.is_Mul or is_power)


def _unknowns(node: sp.Expr) -> set[sp.Expr]:
    if _is_arithmetic(node):
        return set().union(*map(_unknowns, node.args))
    return set() if node.is_Rational else {node}


@lru_cache(maxsize=4096)
def _spelled_out(unknown: sp.Expr) -> sp.Expr:
    """So that sin(2 (t + 1)) and sin(2 t + 2) are the same unknown.

    A full expansion would turn exp(-(t - 5)^2) into factors that overflow.
    """
    return unknown if unknown.has(sp.Piecewise) else sp.expand_mul(unknown)


def _too_long() -> InputError:
    return InputError(
        "the exact matrices grow too long. Write constants such as cos(0.3) as decimals, or use "
        "the method polytopic."
    )


class _Field:
    def __init__(self, value: sp.Expr):
        # Cosines come first, so that a remainder replaces their squares.
        self._unknowns = sorted(
            _unknowns(value), key=lambda u: (not isinstance(u, sp.cos), sp.default_sort_key(u))
        )
        self._ring = fmpq_mpoly_ctx.get(("x", len(self._unknowns)), "lex")
        self._letters = dict(zip(self._unknowns, self._ring.gens(), strict=True))

    def quotient(self, node: sp.Expr) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        one = self._ring.constant(1)
        if node.is_Rational:
            return one * fmpq(int(node.p), int(node.q)), one
        if not _is_arithmetic(node):
            return self._letters[node], one
        if node.is_Pow:
            base = self.quotient(node.base)[:: 1 if node.exp > 0 else -1]
            factors = [base] * abs(int(node.exp))
        else:
            factors = [self.quotient(part) for part in node.args]
        top, bottom = factors[0]
        for over, under in factors[1:]:
            if not node.is_Add:
                top, bottom = top * over, bottom * under
            else:
                shared = bottom.gcd(under)
                top = top * (under / shared) + over * (bottom / shared)
                bottom = bottom * (under / shared)
            if len(top) + len(bottom) > _MAX_TERMS_ON_THE_WAY:
                raise _too_long()
        return self.lowest(top, bottom)

    def lowest(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        if bottom.is_zero():
            raise InputError("a matrix divides by something that is always 0.")
        shared = top.gcd(bottom)
        return top / shared, bottom / shared

    def without_cosine_squares(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """Interval bounds would not see that sin^2 + cos^2 is 1."""
        for unknown, cosine in self._letters.items():
            sine = self._letters.get(sp.sin(*unknown.args)) if unknown.func is sp.cos else None
            if sine is not None and polynomial % sine != polynomial:
                polynomial %= cosine**2 + sine**2 - 1
        return polynomial

    def expression(self, polynomial: fmpq_mpoly) -> sp.Expr:
        def term(powers: tuple[int, ...], weight: fmpq) -> sp.Expr:
            factors = (u ** int(k) for u, k in zip(self._unknowns, powers, strict=True) if k)
            return sp.Mul(sp.Rational(int(weight.p), int(weight.q)), *factors)

        return sp.Add(*(term(*pair) for pair in polynomial.terms()))


@lru_cache(maxsize=16384)
def _lowest_terms(value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    value = value.xreplace({unknown: _spelled_out(unknown) for unknown in _unknowns(value)})
    if value.is_Rational:
        return value, sp.S.One
    field = _Field(value)
    top, bottom = field.lowest(*map(field.without_cosine_squares, field.quotient(value)))
    if len(top) + len(bottom) > _MAX_TERMS:
        raise _too_long()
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
        raise _too_long() from None
