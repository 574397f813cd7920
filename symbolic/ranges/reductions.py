"""The range of a smooth expression, and the changes of variable that make its search smaller."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache, reduce

import sympy as sp

from ..language.constants import float_bounds, sign_of
from ..language.declaration import WHOLE_LINE, Ends, is_finite
from ..language.remainders import Remainder
from .branch_and_bound import NOTHING, Enclosure, Region, Search
from .intervals import Interval, enclose
from .regions import add_ends, affine, coefficient, compare, exact_ends, meet, relevant, scaled
from .rewriting import condensed
from .tapes import Known, Tape

#: The arguments of a remainder beyond which it may be, and from which it then is, written out.
_FAR, _NEAR = 40, sp.Integer(2)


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
                factor, rest = coefficient(term)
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
            box[first] = add_ends(box[first], scaled(box.pop(second), ratio))
            merged[second] = sp.S.Zero
    if not merged:
        return expression, region
    for old in cores:
        scale, core, offset = affine(old.xreplace(merged))
        ends = scaled(region[old], 1 / scale, -offset / scale)
        box[core] = meet(box.get(core, WHOLE_LINE), ends)
    return expression.xreplace(merged), box


def _centred(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """A variable that only ever appears as x - c is shifted, so that the first cut falls at c."""
    if not all(core.is_Symbol for core in region):
        return expression, region
    box, shifted = dict(region), {}
    for name, row in _linear_uses([expression]).items():
        forms = [affine(parent.args[place]) for parent, place in row]
        shifts = {offset / scale for scale, _, offset in forms}
        if len(shifts) == 1 and all(core == name for _, core, _ in forms):
            shift = shifts.pop()
            box[name], shifted[name] = scaled(box[name], sp.S.One, shift), name - shift
    return expression.xreplace(shifted), box


def _along_form(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """Make x - y an axis in place of y if it occurs more often, so that cells follow its ridges."""
    if not all(core.is_Symbol and is_finite(ends) for core, ends in region.items()):
        return expression, region
    counts = Counter(
        affine(argument)[1]
        for node in sp.preorder_traversal(expression)
        if node.is_Function or node.is_Pow
        for argument in node.args
    )
    for form, count in counts.most_common():
        terms = [coefficient(term) for term in sp.Add.make_args(form)]
        moving = {name for _, name in terms if name.is_Symbol and len(set(region[name])) > 1}
        if len(moving) < max(2, len(terms)):
            continue
        factor, name = min(terms, key=lambda term: expression.count(term[1]))
        if count < 2 or expression.count(name) >= 1.5 * count:
            break
        old = name + (name - form) / factor  # the old variable, once its name stands for the form
        changed = expression.xreplace({name: old})
        return changed, {**region, name: exact_ends(form, region), old: region[name]}
    return expression, region


def _without_shifts(expression: sp.Expr, region: Region) -> tuple[sp.Expr, Region]:
    """On the whole line, a function of x - y, y - z and x - z takes all its values at z = 0."""
    uses = _linear_uses([expression])
    names = [name for name in region if name in uses and region[name] == WHOLE_LINE]
    if len(names) < 3 or not all(core.is_Symbol for core in region):
        return expression, region
    keys = dict.fromkeys(key for name in names for key in uses[name])
    weights = sp.Matrix([[uses[name].get(key, 0) for name in names] for key in keys])
    if not all(weight.is_Rational for weight in weights):
        return expression, region
    pivots = weights.rref()[1]
    idle = {name: sp.S.Zero for index, name in enumerate(names) if index not in pivots}
    return expression.xreplace(idle), {n: ends for n, ends in region.items() if n not in idle}


def one_period(expression: sp.Expr, region: Region) -> Region:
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
    expression, region = _without_shifts(*_merge_forms(expression, relevant(expression, region)))
    return expression, one_period(expression, region)


def _periodic_cap(expression: sp.Expr, region: Region, shares: int) -> Enclosure | None:
    """For a function of differences of angles, the whole line is a smaller problem."""
    lines = dict.fromkeys((name for name in region if name.is_Symbol), WHOLE_LINE)
    if len(lines) > 2 and region != lines:
        wider = reduced(expression, lines)[1]
        if len(wider) < len(lines) and all(map(is_finite, wider.values())):
            return smooth_range(expression, lines, shares=shares)
    return None


def _divisors(expression: sp.Expr, region: Region) -> Known:
    """Ranges for the divisors that plain intervals cannot tell from 0, such as a determinant."""
    box = {name: ends for name, ends in region.items() if name.is_Symbol}
    if not all(map(is_finite, box.values())):
        return ()
    cell = tuple(enclose(*ends) for ends in box.values())
    powers = (node for node in sp.preorder_traversal(expression) if node.is_Pow)
    known = []
    for base in dict.fromkeys(p.base for p in powers if p.base.is_Add and p.exp.is_negative):
        if len(base.free_symbols) > 1 and Tape(base, list(box)).value(cell).mig == 0:
            found = smooth_range(base, dict.fromkeys(box, WHOLE_LINE), shares=8)
            if found.lo <= 0 <= found.hi:
                found = smooth_range(base, box, shares=8)
            known.append((base, Interval(found.lo, found.hi)))
    return known


def _near_and_far(expression: sp.Expr, region: Region) -> list[tuple[sp.Expr, Region]]:
    """Far out, a remainder is its quotient, whose orders of growth can be followed."""
    names = [name for name in region if name.is_Symbol]
    calls = sorted(expression.atoms(Remainder), key=sp.default_sort_key)
    for argument in dict.fromkeys(call.args[0] for call in calls):
        plain = Tape(argument, names).value(tuple(enclose(*region[name]) for name in names))
        scale, core, offset = affine(argument)
        low, high = exact_ends(argument, region)
        size = max(-float_bounds(low)[0], float_bounds(high)[1])
        if min(plain.mag, size) > _FAR and sign_of(scale):
            far = expression.xreplace(
                {c: c.quotient(argument) for c in calls if argument in c.args}
            )
            sides = {(-_NEAR, _NEAR): expression, (_NEAR, sp.oo): far, (-sp.oo, -_NEAR): far}
            ends = region.get(core, WHOLE_LINE)
            return [
                (form, {**region, core: meet(ends, scaled(side, 1 / scale, -offset / scale))})
                for side, form in sides.items()
            ]
    return []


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
    if sides := _near_and_far(expression, region):
        found = NOTHING
        for form, part in sides:
            found = found.join(smooth_range(form, part, found.join(known), shares * len(sides)))
        return found
    cap = _periodic_cap(expression, region, shares)
    expression, region = _along_form(*_centred(expression, region))
    short = condensed(expression)
    caps = [(short, Interval(cap.lo, cap.hi))] if cap and cap.lo <= cap.hi else []
    found = Search(short, region, [*_divisors(short, region), *caps]).enclosure(known, shares)
    if short != expression and (found.lo == -math.inf or found.hi == math.inf):
        second = Search(expression, region, _divisors(expression, region)).enclosure(known, shares)
        return found.join(second)._replace(lo=max(found.lo, second.lo), hi=min(found.hi, second.hi))
    return found
