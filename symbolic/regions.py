"""Exact reasoning about regions, and the reductions that make a search smaller."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache, reduce

import sympy as sp

from .balls import float_bounds, sign_of
from .condensing import condensed
from .intervals import Interval
from .search import NOTHING, Enclosure, Region, Search

Ends = tuple[sp.Expr, sp.Expr]
WHOLE_LINE: Ends = (-sp.oo, sp.oo)


def compare(first: sp.Expr, second: sp.Expr) -> int | None:
    """The proved sign of first - second, for constants that may be infinite."""
    if first == second:
        return 0
    (first_low, first_high), (second_low, second_high) = float_bounds(first), float_bounds(second)
    if first_low > second_high or first_high < second_low:
        return 1 if first_low > second_high else -1
    return sign_of(first - second)


def exact(found: Enclosure) -> Ends:
    low, high = (sp.Rational(end) if math.isfinite(end) else sp.S(end) for end in found[:2])
    return low, high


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


def _coefficient(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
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
    parts = [_coefficient(term) for term in terms if not term.is_number]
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
        ends = reduce(_add_ends, (exact_ends(term, region) for term in core.args))
    elif core.is_Pow and core.exp.is_Integer and 0 < core.exp <= 16:
        low, high = exact_ends(core.base, region)
        if core.exp.is_odd or compare(low, sp.S.Zero) in (0, 1):
            ends = low**core.exp, high**core.exp
        elif compare(high, sp.S.Zero) in (0, -1):
            ends = high**core.exp, low**core.exp
        elif (side := compare(high, -low)) is not None:
            ends = sp.S.Zero, (high if side > 0 else low) ** core.exp
    return scaled(meet(ends, region.get(core, WHOLE_LINE)), scale, offset)


def _add_ends(first: Ends, second: Ends) -> Ends:
    low, high = (
        a if a.is_infinite else b if b.is_infinite else a + b
        for a, b in zip(first, second, strict=True)
    )
    return low, high


def relevant(expression: sp.Expr, region: Region) -> dict[sp.Expr, Ends]:
    """The region without the variables that neither the expression nor a constraint holds."""
    used = expression.free_symbols.union(*(c.free_symbols for c in region if not c.is_Symbol))
    return {core: ends for core, ends in region.items() if core in used or not core.is_Symbol}


def independent_parts(expression: sp.Expr) -> list[sp.Expr]:
    """The terms of a sum or the factors of a product, in groups that share no variable."""
    if not (expression.is_Add or expression.is_Mul):
        return [expression]
    groups: list[tuple[set[sp.Symbol], list[sp.Expr]]] = []
    for part in expression.args:
        names, members = set(part.free_symbols), [part]
        for group in [group for group in groups if group[0] & names]:
            groups.remove(group)
            names, members = names | group[0], group[1] + members
        groups.append((names, members))
    return [expression.func(*members) for _, members in groups]


def combined(first: Enclosure, second: Enclosure, *, product: bool) -> Enclosure:
    """The sum or product of two quantities that vary independently."""

    def operate(a: Interval, b: Interval) -> Interval:
        return a * b if product else a + b

    outer = operate(Interval(first.lo, first.hi), Interval(second.lo, second.hi))
    corners = [operate(a, b) for a in _witnesses(first) for b in _witnesses(second)]
    return Enclosure(outer.lo, outer.hi, min(c.hi for c in corners), max(c.lo for c in corners))


def _witnesses(found: Enclosure) -> tuple[Interval, Interval]:
    """Two intervals that each hold an attained value."""
    return (
        Interval(found.lo, max(found.lo, min(found.least, found.hi))),
        Interval(min(found.hi, max(found.most, found.lo)), found.hi),
    )


def _linear_uses(expressions: Iterable[sp.Expr]) -> dict[sp.Symbol, dict[sp.Expr, sp.Expr]]:
    """For each symbol, its coefficient in each affine sub-term, keyed by the term's parent."""
    uses: dict[sp.Symbol, dict[sp.Expr, sp.Expr]] = {}
    seen: set[sp.Expr] = set()
    pending = [sp.Tuple(expression) for expression in expressions]
    while pending:
        parent = pending.pop()
        for place, child in enumerate(parent.args):
            for term in sp.Add.make_args(child):
                factor, rest = _coefficient(term)
                if rest.is_Symbol:
                    row = uses.setdefault(rest, {})
                    key = sp.Tuple(parent, place)
                    row[key] = row.get(key, sp.S.Zero) + factor
                elif term not in seen and not term.is_number:
                    seen.add(term)
                    pending.append(term)
    return uses


def _merge_forms(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """Variables that only ever appear as x + k y become one."""
    cores = [core for core in region if not core.is_Symbol]
    uses = _linear_uses([expression, *cores])
    box = {name: ends for name, ends in region.items() if name in uses}
    merged = {}
    for first, second in itertools.combinations(list(box), 2):
        if first in merged or second in merged or uses[first].keys() != uses[second].keys():
            continue
        ratios = {uses[second][key] / factor for key, factor in uses[first].items()}
        if len(ratios) == 1 and (ratio := ratios.pop()).is_finite and sign_of(ratio):
            box[first] = _add_ends(box[first], scaled(box.pop(second), ratio))
            merged[second] = sp.S.Zero
    if not merged:
        return expression, region
    for old in cores:
        scale, core, offset = affine(old.xreplace(merged))
        ends = scaled(region[old], 1 / scale, -offset / scale)
        box[core] = meet(box.get(core, WHOLE_LINE), ends)
    return expression.xreplace(merged), box


def _along_form(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """Make x - y an axis in place of y if it occurs more often, so that cells follow its ridges."""
    if not all(core.is_Symbol and _is_finite(ends) for core, ends in region.items()):
        return expression, region
    counts = Counter(
        affine(argument)[1]
        for node in sp.preorder_traversal(expression)
        if node.is_Function or node.is_Pow
        for argument in node.args
    )
    for form, count in counts.most_common():
        terms = [_coefficient(term) for term in sp.Add.make_args(form)]
        if len(terms) < 2 or not all(name.is_Symbol for _, name in terms):
            continue
        factor, name = min(terms, key=lambda term: expression.count(term[1]))
        if expression.count(name) >= 1.5 * count or len(terms) > len(form.free_symbols):
            break
        old = name + (name - form) / factor  # the old variable, once its name stands for the form
        changed = expression.xreplace({name: old})
        return changed, {**region, name: exact_ends(form, region), old: region[name]}
    return expression, region


def _is_finite(ends: Ends) -> bool:
    return not any(end.is_infinite for end in ends)


def _one_period(expression: sp.Expr, region: Region) -> Region:
    """A variable that is only an angle need not range over more than one period."""
    uses = _linear_uses([expression, *(core for core in region if not core.is_Symbol)])
    narrowed = dict(region)
    for name, row in uses.items():
        unit = next(iter(row.values()))
        if not sign_of(unit) or not all(isinstance(key[0], sp.sin | sp.cos) for key in row):
            continue
        if all((factor / unit).is_Rational for factor in row.values()):
            turns = math.lcm(*((factor / unit).q for factor in row.values()))
            half = float_bounds(abs(sp.pi * turns / unit))[1]
            if float_bounds(region[name][1])[0] - float_bounds(region[name][0])[1] > 2.1 * half:
                narrowed[name] = (-sp.Rational(half), sp.Rational(half))
    return narrowed


def reduced(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """A problem with the same set of values and, where possible, fewer or shorter axes."""
    expression, region = _merge_forms(expression, relevant(expression, region))
    return expression, _one_period(expression, region)


def smooth_range(
    expression: sp.Expr, region: Region, known: Enclosure = NOTHING, shares: int = 1
) -> Enclosure:
    """The values of an expression without switches, which is defined on the region."""
    return _smooth_range(expression, tuple(relevant(expression, region).items()), known, shares)


@lru_cache(maxsize=16384)
def _smooth_range(
    expression: sp.Expr, limits: tuple[tuple[sp.Expr, Ends], ...], known: Enclosure, shares: int
) -> Enclosure:
    expression, region = reduced(expression, dict(limits))
    if any(compare(*ends) == 1 for ends in region.values()):
        return NOTHING
    if all(core.is_Symbol for core in region):
        if expression.is_number:
            low, high = float_bounds(expression)
            return Enclosure(low, high, high, low)
        parts = independent_parts(expression)
        if len(parts) > 1 and (known == NOTHING or sum(not p.is_number for p in parts) > 1):
            ranges = [smooth_range(part, region, NOTHING, shares) for part in parts]
            return reduce(lambda a, b: combined(a, b, product=expression.is_Mul), ranges)
    expression, region = _along_form(expression, region)
    short = condensed(expression)
    found = Search(short, region).enclosure(known, shares)
    if short != expression and (found.lo == -math.inf or found.hi == math.inf):
        second = Search(expression, region).enclosure(known, shares)
        return found.join(second)._replace(lo=max(found.lo, second.lo), hi=min(found.hi, second.hi))
    return found
