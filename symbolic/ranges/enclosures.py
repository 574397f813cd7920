"""Proved ranges of an expression, of its slopes and of its sector, on a box.

Results are rounded outwards and depend on the arguments alone. When the work budget runs out,
a range is wider, and its gap says so.
"""

import bisect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, reduce

import sympy as sp

from ...errors import InputError, shorten
from ..language.constants import float_bounds
from ..language.declaration import Ends, is_finite
from ..language.functions import UNDEFINED
from ..language.printing import rounded
from ..language.sparse import symbols_in
from ..language.tables import Lookup, rational
from .branch_and_bound import NOTHING, Enclosure, Region
from .definedness import UndefinedError, is_defined_everywhere, require_defined
from .derivatives import derivative
from .intervals import ZERO, Interval
from .pieces import JumpError, Piece, TooManyPiecesError, first_switch, pieces
from .reductions import combined, independent_parts, smooth_range
from .regions import compare, exact, exact_ends, meet, scaled

#: Exact ends for each symbol. They may be infinite or equal.
Box = Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]

_Limits = tuple[tuple[sp.Symbol, Ends], ...]
_SECTOR_TOLERANCE = 1e-3
#: A shorter sum is quoted whole in messages.
_LONG_SUM = 12


@dataclass(frozen=True)
class Range:
    """An enclosure. Its finite ends together overshoot the true ones by at most `gap`."""

    lo: float
    hi: float
    gap: float = 0.0

    @property
    def mag(self) -> float:
        """The largest magnitude, as of an `Interval`."""
        return max(self.hi, -self.lo)

    @property
    def interval(self) -> Interval:
        return Interval(self.lo, self.hi)


@dataclass
class _SteepError(Exception):
    term: sp.Expr | None = None
    point: Mapping[sp.Symbol, float] | None = None


def value_range(expression: sp.Expr, box: Box) -> Range:
    """The values of an expression, which may jump but must be defined all over the box."""
    with _neutral(expression, box) as (expression, limits, _):
        return _as_range(_checked_values(expression, limits))


def range_or_entire(expression: sp.Expr, box: Box) -> Range:
    """`value_range`, or the whole line where the expression is not proved to be defined."""
    try:
        return value_range(expression, box)
    except InputError:
        return Range(-math.inf, math.inf)


def sign_on(expression: sp.Expr, box: Box) -> int:
    """1 or -1 if it is proved to keep that sign, and else 0."""
    found = range_or_entire(expression, box)
    return (found.lo > 0) - (found.hi < 0)


def prove_defined(expression: sp.Expr, box: Box) -> None:
    """Raise InputError unless the expression has a value all over the box."""
    expression = sp.S(expression)
    if is_defined_everywhere(expression) and all(name in box for name in symbols_in(expression)):
        return
    with _neutral(expression, box) as (expression, limits, _):
        require_defined(expression, dict(limits))


def slope_range(expression: sp.Expr, variable: sp.Symbol, box: Box) -> Range:
    """Every difference quotient in `variable`, wherever in the box the other symbols stand."""
    if len(parts := sp.Add.make_args(expression)) > _LONG_SUM:
        matter = (p for p in parts if variable in symbols_in(p) or not is_defined_everywhere(p))
        expression = sp.Add(*matter)
    with _neutral(expression, box, variable) as (expression, limits, variable):
        return _as_range(_checked_slopes(expression, variable, limits))


def sector_range(expression: sp.Expr, variable: sp.Symbol, box: Box, origin: sp.Expr) -> Range:
    """(phi(s) - phi(origin)) / (s - origin), where s is `variable`."""
    with _neutral(expression, box, variable) as (expression, limits, variable):
        return _as_range(_sector(expression, variable, limits, sp.S(origin)))


def _as_range(found: Enclosure) -> Range:
    gap = ZERO
    for end, attained in ((found.lo, found.least), (-found.hi, -found.most)):
        if end > -math.inf:
            gap += Interval(end, max(end, attained)) - Interval(end)
    width = (Interval(found.lo, found.hi) - Interval(found.lo, found.hi)).hi
    return Range(found.lo + 0.0, found.hi + 0.0, min(gap.hi, width) + 0.0)


@contextmanager
def _neutral(
    expression: sp.Expr, box: Box, variable: sp.Symbol | None = None
) -> Iterator[tuple[sp.Expr, _Limits, sp.Symbol]]:
    """Number the symbols, so that their names cannot matter, and word any refusal."""
    expression = sp.S(expression)
    used = expression.free_symbols | ({variable} if variable is not None else set())
    if missing := sorted(str(name) for name in used if name not in box):
        raise InputError(f"'{missing[0]}' has no range. Give it one in [domain].")
    present = used if len(used) < 2 else filter(used.__contains__, box)
    order = sorted(present, key=lambda name: name != variable)
    numbered = {name: _numbered(index) for index, name in enumerate(order)}
    limits = tuple((numbered[name], (sp.S(box[name][0]), sp.S(box[name][1]))) for name in order)
    try:
        yield _renamed(expression, tuple(numbered.items())), limits, _numbered(0)
    except (UndefinedError, JumpError, _SteepError, TooManyPiecesError) as fault:
        names = {number: name for name, number in numbered.items()}
        raise InputError(_wording(fault, expression, variable, names)) from None


def _numbered(index: int) -> sp.Symbol:
    return sp.Symbol(f"v{index:04}", real=True)


@lru_cache(maxsize=16384)
def _renamed(node: sp.Basic, names: tuple[tuple[sp.Symbol, sp.Symbol], ...]) -> sp.Basic:
    if not node.args:
        return sp.Rational(node) if node.is_Float else dict(names).get(node, node)
    parts = [_renamed(part, names) for part in node.args]
    if isinstance(node, sp.re | sp.im):  # every sub-term is proved real
        return parts[0] if isinstance(node, sp.re) else sp.S.Zero
    if isinstance(node, sp.Piecewise | sp.Min | sp.Max | sp.Abs | sp.sign):
        return node.func(*parts, evaluate=False)
    return node.func(*parts)


def _wording(
    fault: Exception,
    whole: sp.Expr,
    variable: sp.Symbol | None,
    names: dict[sp.Symbol, sp.Symbol],
) -> str:
    def text(term: sp.Expr) -> str:
        return shorten(rounded(_renamed(term, tuple(names.items()))), 80)

    def near(point: Mapping[sp.Symbol, float] | None) -> str:
        places = [f"{names[name]} = {value:.4g}" for name, value in (point or {}).items()]
        return f"near {', '.join(places)}" if places else "in the domain"

    if isinstance(fault, UndefinedError):
        return (
            f"{text(fault.term)} {fault.fault} {near(fault.point)}, or cannot be proved clear of "
            "that. Narrow [domain] to leave this out."
        )
    if isinstance(fault, JumpError):
        size = fault.size
        by = f" by {abs(float(size)):.3g}" if size.is_number and size.is_real else ""
        return (
            f"{text(whole)} jumps{by} where {text(fault.core)} = {text(fault.level)}, so its slope "
            f"in {variable} has no bound. Make the branches meet, smooth the jump (tanh(x/0.01) "
            "for sign(x)), or narrow [domain] to one side of it."
        )
    if isinstance(fault, _SteepError) and fault.term is not None:
        return (
            f"{text(whole)} has an infinite slope in {variable} {near(fault.point)}, or no bound "
            f"could be proved there: its derivative holds {text(fault.term)}. Narrow [domain] to "
            "leave this out, or round the term off."
        )
    if isinstance(fault, _SteepError):
        return (
            f"no bound that a float can hold was found for the slope of {text(whole)} in "
            f"{variable}. Narrow [domain], or change the units."
        )
    return f"{text(whole)} switches in too many ways to be bounded. Write it as a sum."


@lru_cache(maxsize=16384)
def _checked_values(expression: sp.Expr, limits: _Limits) -> Enclosure:
    require_defined(expression, dict(limits))
    return _values(expression, dict(limits))


@lru_cache(maxsize=16384)
def _checked_slopes(expression: sp.Expr, variable: sp.Symbol, limits: _Limits) -> Enclosure:
    require_defined(expression, dict(limits), variable)
    return _slopes(expression, variable, dict(limits))


def _hull(parts: list[Piece], known: Enclosure = NOTHING) -> Enclosure:
    found = NOTHING
    for expression, region in parts:
        slopes = (node for node in expression.atoms(Lookup) if any(node.orders))
        expression = expression.xreplace({node: _windowed(node, region) for node in slopes})
        found = found.join(smooth_range(expression, region, found.join(known), len(parts)))
    return found


def _windowed(slope: Lookup, region: Region) -> sp.Expr:
    """A table's derivative without the cells that the region only touches.

    Rounded outwards, a range that ends on a knot would take in the slope beyond it.
    """
    window = []
    for knots, argument in zip(slope.table.knots, slope.args, strict=True):
        low, high = exact_ends(argument, region)
        if (
            not argument.is_Symbol
            and (found := smooth_range(argument, region, shares=50)) != NOTHING
        ):
            low, high = meet((low, high), exact(found))
        inner = knots[1:-1]
        first = bisect.bisect(inner, False, key=lambda k: compare(rational(k), low) not in (0, -1))
        last = bisect.bisect(inner, False, key=lambda k: compare(rational(k), high) in (0, 1))
        window.append((min(first, last), max(first, last)))
    return slope.table.function(slope.orders, tuple(window))(*slope.args)


def _values(expression: sp.Expr, box: Region, known: Enclosure = NOTHING) -> Enclosure:
    parts = independent_parts(expression) if first_switch(expression) is not None else []
    if len(parts) > 1:
        ranges = [_values(part, box) for part in parts]
        return reduce(lambda a, b: combined(a, b, product=expression.is_Mul), ranges)
    try:
        return _hull(_real_pieces(expression, box), known)
    except TooManyPiecesError:
        if isinstance(expression, sp.Min | sp.Max):
            found = [_values(part, box) for part in expression.args]
            pick = min if isinstance(expression, sp.Min) else max
            return Enclosure(pick(part.lo for part in found), pick(part.hi for part in found))
        return Enclosure(*_values(*_outermost(expression, box, None))[:2])


def _slopes(expression: sp.Expr, variable: sp.Symbol, box: Region) -> Enclosure:
    expression = sp.Add(*(term for term in sp.Add.make_args(expression) if term.has(variable)))
    try:
        parts = _real_pieces(expression, box, variable)
    except TooManyPiecesError:
        return _chain_rule(expression, variable, box)
    parts = [(derivative(piece, variable), region) for piece, region in parts]
    found = _hull(parts)
    if not _is_bounded(found):
        for slope, region in parts:
            _refuse_steep(slope, region)
    return found


def _real_pieces(
    expression: sp.Expr, box: Region, variable: sp.Symbol | None = None
) -> list[Piece]:
    parts = pieces(expression, box, variable)
    if any(piece.has(*UNDEFINED) for piece, _ in parts):
        raise UndefinedError(expression, "is not defined")
    return parts


def _outermost(
    expression: sp.Expr, box: Region, variable: sp.Symbol | None
) -> tuple[sp.Expr, dict[sp.Symbol, Ends]]:
    """The last operation alone, as if its arguments varied independently over their ranges."""
    if isinstance(expression, sp.Piecewise):
        raise TooManyPiecesError
    names = [part if part.is_number else _numbered(k) for k, part in enumerate(expression.args)]
    ranges = {
        name: exact(_values(part, box))
        for name, part in zip(names, expression.args, strict=True)
        if name.is_Symbol
    }
    outer = expression.func(*names)
    try:
        for name in ranges:
            require_defined(outer, ranges, None if variable is None else name)
    except UndefinedError:
        raise TooManyPiecesError from None
    return outer, ranges


def _chain_rule(expression: sp.Expr, variable: sp.Symbol, box: Region) -> Enclosure:
    """A wider range, for an expression with too many pieces to go through."""
    if isinstance(expression, sp.Min | sp.Max):
        found = reduce(Enclosure.join, (_slopes(part, variable, box) for part in expression.args))
        return Enclosure(found.lo, found.hi)
    outer, ranges = _outermost(expression, box, variable)
    total = ZERO
    for index, part in enumerate(expression.args):
        if part.has(variable):
            try:
                along = _slopes(outer, _numbered(index), ranges)
            except (JumpError, _SteepError):
                raise TooManyPiecesError from None
            total = total + Interval(*along[:2]) * Interval(*_slopes(part, variable, box)[:2])
    return Enclosure(total.lo, total.hi)


def _is_bounded(found: Enclosure) -> bool:
    return found.lo > -math.inf and found.hi < math.inf


def _refuse_steep(slope: sp.Expr, region: Region) -> None:
    """An infinite slope is acceptable only at infinity."""
    box = {name: ends for name, ends in region.items() if name in slope.free_symbols}
    try:
        require_defined(slope, region)
    except UndefinedError as fault:
        window = dict(region)
        for name, ends in box.items():
            start = max(min(fault.point.get(name, 0.0), 1e6), -1e6)
            centre = sp.Rational(min(max(start, float(ends[0])), float(ends[1])))
            if not is_finite(ends):
                window[name] = meet(ends, (centre - abs(centre) - 1, centre + abs(centre) + 1))
        if not _is_bounded(smooth_range(slope, window)):
            raise _SteepError(fault.term, fault.point) from None
    if all(map(is_finite, box.values())) and not _is_bounded(smooth_range(slope, region)):
        raise _SteepError


@lru_cache(maxsize=4096)
def _sector(
    expression: sp.Expr, variable: sp.Symbol, limits: _Limits, origin: sp.Expr
) -> Enclosure:
    """Near the origin the quotient is 0/0, so the slopes there stand in for it."""
    box = dict(limits)
    low, high = ends = box[variable]
    reach = (
        low if compare(low, origin) == -1 else origin,
        high if compare(high, origin) == 1 else origin,
    )
    slopes = _checked_slopes(expression, variable, tuple((box | {variable: reach}).items()))
    if slopes.lo == slopes.hi or compare(*reach) == 0:
        return slopes
    shifted = expression.xreplace({variable: variable + origin})
    rise = shifted - expression.xreplace({variable: origin})
    quotient = sp.Add(*(term / variable for term in sp.Add.make_args(rise)))
    if rise.is_polynomial(variable) and sp.count_ops(rise) < 100:
        quotient = sp.quo(rise, variable, variable)
        return _values(quotient, box | {variable: scaled(ends, sp.S.One, -origin)})
    ends, reach = (scaled(span, sp.S.One, -origin) for span in (ends, reach))
    sizes = [abs(float_bounds(end)[0]) for end in reach if end.is_finite and end != 0]
    outer, inner = sp.oo, sp.Rational(2) ** math.frexp(max(sizes, default=1.0) / 16)[1]
    found = NOTHING
    for _ in range(16):
        for ring in (meet(ends, (inner, outer)), meet(ends, (-outer, -inner))):
            if compare(*ring) != 1:
                found = found.join(_values(quotient, box | {variable: ring}, found))
        if compare(*meet(ends, (-inner, inner))) == 1:
            near = NOTHING
            break
        near = _slopes(shifted, variable, box | {variable: meet(reach, (-inner, inner))})
        sides = [abs(end) for end in (found.lo, found.hi, near.lo, near.hi) if math.isfinite(end)]
        width = found.most - found.least if _is_bounded(found) else max(sides, default=0.0)
        if max(found.lo - near.lo, near.hi - found.hi) <= _SECTOR_TOLERANCE * width:
            break
        outer, inner = inner, inner / 8
    return found._replace(
        lo=max(slopes.lo, min(found.lo, near.lo)), hi=min(slopes.hi, max(found.hi, near.hi))
    )
