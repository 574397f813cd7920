"""Proofs that an expression is defined on a whole box.

They work on the expression as written: differentiating it, or cutting x/abs(x) into pieces, would
hide the fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import sympy as sp

from ..language.declaration import WHOLE_LINE
from ..language.functions import RECIPROCALS, UNDEFINED
from ..language.remainders import Remainder
from .branch_and_bound import Region, Search
from .pieces import TooManyPiecesError, first_switch, pieces
from .reductions import one_period, reduced
from .regions import compare, exact_ends, relevant
from .tapes import is_power

Need = Literal["positive", "nonnegative", "nonzero"]

_POLE = "has a pole"
_NOT_REAL = "is not defined"
_CUT = "jumps by 2 pi"


@dataclass
class UndefinedError(Exception):
    term: sp.Expr
    fault: str
    point: dict[sp.Symbol, float] = field(default_factory=dict)


def _needs(term: sp.Expr, region: Region) -> Iterator[tuple[sp.Expr, Need, str]]:
    """What must hold of its arguments for this one operation to be defined."""
    if is_power(term):
        base, exponent = term.args
        if exponent.is_Integer:
            if exponent < 0:
                yield base, "nonzero", _POLE
        elif _is_evident(exponent, "positive", region):
            yield base, "nonnegative", _NOT_REAL
        else:
            yield base, "positive", _NOT_REAL
    elif isinstance(term, Remainder):
        yield from _needs(term.whole(*term.args), region)
    elif isinstance(term, sp.log):
        yield term.args[0], "positive", _NOT_REAL
    elif isinstance(term, sp.tan | sp.sec):
        yield sp.cos(term.args[0]), "nonzero", _POLE
    elif isinstance(term, sp.cot | sp.csc):
        yield sp.sin(term.args[0]), "nonzero", _POLE
    elif term.func in RECIPROCALS and not isinstance(term, sp.sech):
        yield term.args[0], "nonzero", _POLE
    elif isinstance(term, sp.asin | sp.acos | sp.atanh):
        need: Need = "positive" if isinstance(term, sp.atanh) else "nonnegative"
        yield 1 - term.args[0], need, _NOT_REAL
        yield 1 + term.args[0], need, _NOT_REAL
    elif isinstance(term, sp.acosh):
        yield term.args[0] - 1, "nonnegative", _NOT_REAL
    elif isinstance(term, sp.atan2):
        yield term.args[0] ** 2 + term.args[1] ** 2, "positive", _NOT_REAL


@lru_cache(maxsize=65536)
def is_defined_everywhere(node: sp.Basic) -> bool:
    """Whether none of its operations needs anything of its arguments."""
    if is_power(node) and not node.args[1].is_Integer:
        return False
    if isinstance(node, Remainder) or next(_needs(node, {}), None):
        return False
    return all(map(is_defined_everywhere, node.args))


def _terms(expression: sp.Expr) -> list[tuple[sp.Expr, sp.Basic]]:
    """Each sub-term, inner ones first, with the condition under which its value is used."""
    found: dict[tuple[sp.Expr, sp.Basic], None] = {}

    def visit(node: sp.Basic, active: sp.Basic) -> None:
        if not node.args or (node, active) in found:
            return
        if isinstance(node, sp.Piecewise):
            reached = active
            for value, condition in node.args:
                visit(condition, reached)
                visit(value, sp.Tuple(*reached, (condition, True)))
                reached = sp.Tuple(*reached, (condition, False))
        else:
            for part in node.args:
                visit(part, active)
        found[node, active] = None

    visit(expression, sp.Tuple())
    return list(found)


def _where_active(quantity: sp.Expr, active: sp.Basic) -> sp.Expr:
    """The quantity where its branch is taken, and a harmless 1 elsewhere."""
    for condition, holds in reversed(active):
        if condition != sp.true:
            taken, otherwise = (quantity, 1) if holds else (1, quantity)
            quantity = sp.Piecewise((taken, condition), (otherwise, True), evaluate=False)
    return quantity


def require_defined(expression: sp.Expr, region: Region, variable: sp.Symbol | None = None) -> None:
    """Raise UndefinedError at the innermost fault. Along `variable`, atan2 must not jump."""
    for term, active in _terms(expression):
        for quantity, need, fault in _needs(term, region):
            point = _counterexample(_where_active(quantity, active), need, region)
            if point is not None:
                raise UndefinedError(term, fault, point)
        if isinstance(term, sp.atan2) and variable in term.free_symbols:
            y, x = term.args
            off_cut = sp.Piecewise((y**2 + x**2, x > 0), (y**2, True), evaluate=False)
            point = _counterexample(_where_active(off_cut, active), "positive", region)
            if point is not None:
                raise UndefinedError(term, _CUT, point)


def _counterexample(quantity: sp.Expr, need: Need, region: Region) -> dict[sp.Symbol, float] | None:
    """None if the need is proved to be met; otherwise roughly where it is not."""
    if _is_evident(quantity, need, region):
        return None
    try:
        parts = pieces(quantity, region)
    except TooManyPiecesError:
        return {}
    for piece, part in parts:
        if not _holds(piece, need, part):
            if piece.has(*UNDEFINED):
                return {}
            return Search(piece**2, one_period(piece, relevant(piece, part))).lowest_point()
    return None


def _holds(quantity: sp.Expr, need: Need, region: Region) -> bool:
    if quantity.has(*UNDEFINED):
        return False
    if _is_evident(quantity, need, region):
        return True
    if need == "nonzero" and quantity.is_Mul:
        return all(_holds(factor, need, region) for factor in quantity.args)
    # On the whole line, a mass matrix is a function of fewer angles: their differences.
    symbols = [name for name in region if name in quantity.free_symbols]
    wider, everywhere = reduced(quantity, dict.fromkeys(symbols, WHOLE_LINE))
    if 2 < len(symbols) > len(everywhere) and _is_proved(wider, everywhere, need):
        return True
    return _is_proved(*reduced(quantity, region), need)


def _is_proved(quantity: sp.Expr, region: Region, need: Need) -> bool:
    if any(compare(*ends) == 1 for ends in region.values()):
        return True
    search = Search(quantity, region)
    if search.proves_sign(0, strict=need != "nonnegative"):
        return True
    if need != "nonzero":
        return False
    # Constraints may leave parts on which the signs differ.
    is_cut = bool(search.constraints)
    return search.proves_sign(1, strict=True) or (
        is_cut and Search(quantity**2, region).proves_sign(0, strict=True)
    )


def _is_evident(quantity: sp.Expr, need: Need, region: Region) -> bool:
    """What rounding would spoil: x - 0.2 is not negative from 0.2 on, and exp(x) is never 0."""
    if isinstance(quantity, sp.exp | sp.cosh):
        return True
    if isinstance(quantity, Remainder) and quantity.is_always_positive():
        return True
    if isinstance(quantity, sp.Abs) and need == "nonnegative":
        return True
    if isinstance(quantity, sp.Max) and need != "nonzero":
        return any(_is_evident(part, need, region) for part in quantity.args)
    if is_power(quantity):
        base, exponent = quantity.args
        if need == "nonnegative" and not exponent.is_odd:
            return bool(exponent.is_number)
        if _is_evident(base, need, region):
            return True
    if quantity.is_Mul and all(_is_evident(part, need, region) for part in quantity.args):
        return True
    is_plain_sum = quantity.is_Add and all(
        _is_evident(part, "nonnegative", region) for part in quantity.args
    )
    if is_plain_sum and any(_is_evident(part, need, region) for part in quantity.args):
        return True
    if first_switch(quantity) is not None:
        return False
    low, high = (compare(end, sp.S.Zero) for end in exact_ends(quantity, region))
    return low == 1 or (need == "nonnegative" and low == 0) or (need == "nonzero" and high == -1)
