"""SymPy's `interpolating_spline`, a Piecewise on a chain of closed intervals, as a table."""

import itertools
from collections.abc import Sequence

import sympy as sp
from flint import fmpq
from sympy.core.relational import Relational

from .tables import table

#: Pieces with coefficients in floating point meet to this share of the spline's size.
_ROUNDING = sp.Rational(1, 10**7)


def as_table(branches: Sequence[tuple[sp.Expr, sp.Basic]]) -> sp.Expr | None:
    """None unless the branches are polynomials of degree 3 or less that meet as a spline's do."""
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
    exact = tuple(tuple(fmpq(number.p, number.q) for number in part) for part in lists)
    return table("interp" if is_linear else "hermite", exact).function()(x)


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
