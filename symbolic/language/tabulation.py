"""Tables that are written in other ways: as SymPy's splines, and as long sums of kinks."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import sympy as sp
from flint import fmpq
from sympy.core.relational import Relational

from .tables import Lookup, rational, table

#: Pieces with coefficients in floating point meet to this share of the spline's size.
_ROUNDING = sp.Rational(1, 10**7)
#: From this many on, kinks are slow to go through piece by piece.
_MANY_KINKS = 16


def spline_table(branches: Sequence[tuple[sp.Expr, sp.Basic]]) -> sp.Expr | None:
    """None unless polynomials of degree 3 or less meet smoothly on a chain of bounded intervals."""
    names = set().union(*(sp.Tuple(*branch).free_symbols for branch in branches))
    if len(names) != 1:
        return None
    x = names.pop()
    spans = []
    for value, condition in branches:
        ends = _ends(condition, x)
        polynomial = value.as_poly(x)
        if ends is None or polynomial is None or polynomial.degree() > 3:
            return None
        if not all(weight.is_Rational for weight in polynomial.coeffs()):
            return None
        spans += [(low, high, polynomial) for low, high in ends]
    spans.sort(key=lambda span: span[0])
    if not spans or any(a[1] != b[0] for a, b in itertools.pairwise(spans)):
        return None
    lists = [[spans[0][0], *(high for _, high, _ in spans)]]
    is_linear = all(polynomial.degree() <= 1 for _, _, polynomial in spans)
    for _ in range(1 if is_linear else 2):
        starts = [polynomial(low) for low, _, polynomial in spans]
        stops = [polynomial(high) for _, high, polynomial in spans]
        size = max(map(abs, starts + stops))
        if any(abs(a - b) > _ROUNDING * size for a, b in zip(starts[1:], stops, strict=False)):
            return None
        lists.append([*starts, stops[-1]])
        spans = [(low, high, polynomial.diff(x)) for low, high, polynomial in spans]
    return _lookup("interp" if is_linear else "hermite", lists, x)


def _lookup(kind: str, lists: Sequence[Sequence[sp.Expr]], x: sp.Expr) -> sp.Expr:
    exact = tuple(tuple(fmpq(number.p, number.q) for number in part) for part in lists)
    return table(kind, exact).function()(x)


def _ends(condition: sp.Basic, x: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """The bounded intervals on which it holds. SymPy joins the conditions of equal pieces."""
    levels = set()
    for relation in condition.atoms(Relational):
        line = (relation.lhs - relation.rhs).as_poly(x)
        if line is None or line.degree() != 1:
            return None
        levels.add(-line.TC() / line.LC())
    if not levels or not all(level.is_Rational for level in levels):
        return None
    if any(condition.xreplace({x: beyond}) for beyond in (min(levels) - 1, max(levels) + 1)):
        return None
    pairs = itertools.pairwise(sorted(levels))
    return [(low, high) for low, high in pairs if condition.xreplace({x: (low + high) / 2})]


def tabulated_sum(terms: Sequence[sp.Expr]) -> sp.Expr:
    """The sum, with many terms such as 3*clip(x - 1, 0, 2) in one quantity as one table."""
    if len(terms) < _MANY_KINKS:
        return sp.Add(*terms)
    groups: dict[sp.Expr | None, list[sp.Expr]] = defaultdict(list)
    for term in terms:
        lines = _lines(term.as_coeff_Mul()[1])
        cores = {core for scale, core, _ in lines if scale}
        is_kink = len(lines) > 1 and len(cores) == 1 and all(c.is_Rational for _, _, c in lines)
        groups[cores.pop() if is_kink else None].append(term)
    return sp.Add(
        *(
            sp.Add(*group) if core is None or len(group) < _MANY_KINKS else _kinks(group, core)
            for core, group in groups.items()
        )
    )


def _lines(node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """What min, max and abs choose between, each as (scale, core, offset)."""
    if isinstance(node, sp.Min | sp.Max):
        return [line for part in node.args for line in _lines(part)]
    if isinstance(node, sp.Abs):
        return [(s * a, core, s * b) for a, core, b in _lines(node.args[0]) for s in (1, -1)]
    offset, rest = node.as_coeff_Add()
    scale, core = rest.as_content_primitive() if rest != 0 else (rest, rest)
    return [(-scale, -core, offset) if core.could_extract_minus_sign() else (scale, core, offset)]


def _at(node: sp.Expr, place: sp.Expr) -> sp.Expr:
    if isinstance(node, sp.Min | sp.Max):
        return (min if isinstance(node, sp.Min) else max)(_at(part, place) for part in node.args)
    if isinstance(node, sp.Abs):
        return abs(_at(node.args[0], place))
    [(scale, _, offset)] = _lines(node)
    return scale * place + offset


def _kinks(terms: Sequence[sp.Expr], core: sp.Expr) -> sp.Expr:
    bends: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    slope = height = sp.S.Zero  # of the line that the sum follows below every knot
    for weight, kink in (term.as_coeff_Mul() for term in terms):
        pairs = itertools.combinations(_lines(kink), 2)
        own = sorted({(q - b) / (a - p) for (a, _, b), (p, _, q) in pairs if a != p}) or [sp.S.Zero]
        points = [(x, weight * _at(kink, x)) for x in (own[0] - 1, *own, own[-1] + 1)]
        slopes = [(v - y) / (u - x) for (x, y), (u, v) in itertools.pairwise(points)]
        slope, height = slope + slopes[0], height + points[0][1] - slopes[0] * points[0][0]
        for knot, (before, after) in zip(own, itertools.pairwise(slopes), strict=True):
            bends[knot] += after - before
    knots = sorted(knot for knot, bend in bends.items() if bend)
    if len(knots) < 2:
        return sp.Add(*terms)
    values, below = [height + slope * knots[0]], slope
    for left, right in itertools.pairwise(knots):
        slope += bends[left]
        values.append(values[-1] + slope * (right - left))
    above = slope + bends[knots[-1]]
    beyond = below * sp.Min(core - knots[0], 0) + above * sp.Max(core - knots[-1], 0)
    return _lookup("interp", (knots, values), core) + beyond


def as_kinks(expression: sp.Expr) -> sp.Expr:
    """With each linear table of one argument as a sum, in which different tables can cancel."""
    sums = {}
    for call in expression.atoms(Lookup):
        if call.table.kind == "interp":
            (knots,), cells = call.table.knots, call.table.cells((0,))
            bends = zip(knots[1:], cells[1:, 1] - cells[:-1, 1], strict=False)
            kinks = (rational(bend) * abs(call.args[0] - rational(knot)) for knot, bend in bends)
            sums[call] = sp.Add(rational(cells[0, 0] + cells[-1, 0]), *kinks) / 2
    return expression.xreplace(sums)
