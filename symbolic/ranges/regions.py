"""Reasoning about regions without rounding."""

import math
from functools import lru_cache, reduce

import sympy as sp

from ..language.constants import float_bounds, sign_of
from ..language.declaration import WHOLE_LINE, Ends
from .branch_and_bound import Enclosure, Region


def compare(first: sp.Expr, second: sp.Expr) -> int | None:
    """The proved sign of first - second, for constants that may be infinite."""
    if first == second:
        return 0
    (first_low, first_high), (second_low, second_high) = float_bounds(first), float_bounds(second)
    if first_low > second_high or first_high < second_low:
        return 1 if first_low > second_high else -1
    return sign_of(first - second)


def exact_end(value: float) -> sp.Expr:
    """The float as the rational number or the infinity that it is."""
    return sp.Rational(value) if math.isfinite(value) else sp.S(value)


def exact(found: Enclosure) -> Ends:
    return exact_end(found.lo), exact_end(found.hi)


def meet(first: Ends, second: Ends) -> Ends:
    return (
        second[0] if compare(second[0], first[0]) == 1 else first[0],
        second[1] if compare(second[1], first[1]) == -1 else first[1],
    )


def scaled(ends: Ends, scale: sp.Expr, offset: sp.Expr = sp.S.Zero) -> Ends:
    sign = sign_of(scale)
    if not sign:
        return WHOLE_LINE
    low, high = (sign * end if end.is_infinite else scale * end + offset for end in ends[::sign])
    return low, high


def coefficient(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    factors = sp.Mul.make_args(term)
    constant = sp.Mul(*(factor for factor in factors if factor.is_number))
    if constant == 1 or not sign_of(constant):
        return sp.S.One, term
    return constant, sp.Mul(*(factor for factor in factors if not factor.is_number))


@lru_cache(maxsize=65536)
def affine(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """(scale, core, offset), with one core for all the scale * core + offset."""
    terms = sp.Add.make_args(expression)
    offset = sp.Add(*(term for term in terms if term.is_number))
    parts = [coefficient(term) for term in terms if not term.is_number]
    if not parts:
        return sp.S.One, sp.S.Zero, offset
    scale, first = min(parts, key=lambda part: sp.default_sort_key(part[1]))
    if len(parts) == 1 and first.is_Add:
        inner_scale, core, inner_offset = affine(first)
        return scale * inner_scale, core, scale * inner_offset + offset
    return scale, sp.Add(*(factor / scale * rest for factor, rest in parts)), offset


def exact_ends(expression: sp.Expr, region: Region) -> Ends:
    """Limits that follow without rounding from sums, multiples and powers of limited terms."""
    scale, core, offset = affine(expression)
    if core.is_number:
        return scale * core + offset, scale * core + offset
    ends = WHOLE_LINE
    if core.is_Add:
        ends = reduce(add_ends, (exact_ends(term, region) for term in core.args))
    elif core.is_Pow and core.exp.is_Integer and 0 < core.exp <= 16:
        low, high = exact_ends(core.base, region)
        if core.exp.is_odd or compare(low, sp.S.Zero) in (0, 1):
            ends = low**core.exp, high**core.exp
        elif compare(high, sp.S.Zero) in (0, -1):
            ends = high**core.exp, low**core.exp
        elif (side := compare(high, -low)) is not None:
            ends = sp.S.Zero, (high if side > 0 else low) ** core.exp
    return scaled(meet(ends, region.get(core, WHOLE_LINE)), scale, offset)


def add_ends(first: Ends, second: Ends) -> Ends:
    low, high = (
        a if a.is_infinite else b if b.is_infinite else a + b
        for a, b in zip(first, second, strict=True)
    )
    return low, high


def relevant(expression: sp.Expr, region: Region) -> dict[sp.Expr, Ends]:
    """The region without the variables that neither the expression nor a constraint holds."""
    used = expression.free_symbols.union(*(c.free_symbols for c in region if not c.is_Symbol))
    return {core: ends for core, ends in region.items() if core in used or not core.is_Symbol}
