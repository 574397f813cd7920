"""How far a term can be from the value that an estimator gives it, by intervals at run time."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import sympy as sp

from ..errors import InputError, shorten
from ..symbolic.language.functions import RealPower
from ..symbolic.language.printing import rounded
from ..symbolic.lure_form import slope_ends
from ..symbolic.ranges.enclosures import value_range
from .columns import highest, lowest
from .expressions import to_casadi

#: On any interval, these and their slopes are extreme at an end or at the point nearest to 0.
_SIMPLE = (sp.tanh, sp.atan, sp.erf, sp.asinh, sp.sinh, sp.cosh, sp.exp, sp.log, sp.Abs, sp.sign)
_ARGUMENT = sp.Dummy("argument", real=True)


class Span(NamedTuple):
    """The true value and the estimator's lie in [low, high], and are at most `apart` apart."""

    low: Any
    high: Any
    apart: Any

    @property
    def size(self) -> Any:
        return ca.fmax(-self.low, self.high)


class Mismatch:
    """Over one step. `spans` holds the states and what is uncertain. `nodes` holds the estimator's
    value of every other symbol, and of the uncertain ones, at a few times across the step.
    """

    def __init__(
        self,
        spans: Mapping[sp.Symbol, Span],
        nodes: Sequence[Mapping[sp.Symbol, Any]],
        domain: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]],
    ):
        self._spans, self._nodes, self._domain = spans, nodes, domain

    def __call__(self, node: sp.Expr) -> Span:
        if node in self._spans:
            return self._spans[node]
        if not node.free_symbols & self._spans.keys():
            return self._around(node, 0)
        if node.is_Add:
            return Span(*map(sum, zip(*map(self, node.args), strict=True)))
        if node.is_Mul:
            return functools.reduce(_product, map(self, node.args))
        low, high, apart = self._function(node)
        return Span(low, high, ca.fmin(apart, high - low))

    def _function(self, node: sp.Expr) -> Span:
        if node.func in _SIMPLE or (node.func in (sp.Pow, RealPower) and node.args[1].is_number):
            return self._simple(node)
        if node.func in (sp.sin, sp.cos):
            low, high, apart = self(node.args[0])
            middle = (ca.sin if node.func is sp.sin else ca.cos)((low + high) / 2)
            reach = (high - low) / 2
            return Span(ca.fmax(middle - reach, -1), ca.fmin(middle + reach, 1), apart)
        if node.func in (sp.Min, sp.Max):
            lows, highs, aparts = zip(*map(self, node.args), strict=True)
            chosen = lowest if node.func is sp.Min else highest
            return Span(chosen(lows), chosen(highs), highest(aparts))
        if node.func is sp.Piecewise:
            return self._piecewise(node)
        return self._from_domain(node)

    def _around(self, node: sp.Expr, apart: Any) -> Span:
        values = [to_casadi([node], at) for at in self._nodes]
        return Span(lowest(values) - apart, highest(values) + apart, apart)

    def _simple(self, node: sp.Expr) -> Span:
        argument, *exponent = node.args
        low, high, apart = self(argument)
        if node.func is sp.log or (exponent and not (exponent[0].is_Integer and exponent[0] > 0)):
            allowed = value_range(argument, self._domain)
            low, high = (ca.fmin(ca.fmax(end, allowed.lo), allowed.hi) for end in (low, high))
        shape = node.func(_ARGUMENT, *exponent)
        points = [{_ARGUMENT: point} for point in (low, high, ca.fmin(ca.fmax(0, low), high))]
        values = [to_casadi([shape], point) for point in points]
        steepest = highest(ca.fabs(to_casadi([shape.diff(_ARGUMENT)], point)) for point in points)
        apart = math.inf if node.func is sp.sign else steepest * apart
        return Span(lowest(values), highest(values), apart)

    def _piecewise(self, node: sp.Piecewise) -> Span:
        """Where a condition is open, the plant and the estimator may be on different branches."""
        result = self(node.args[-1].expr)
        for value, condition in reversed(node.args[:-1]):
            own, (holds, fails) = self(value), self._decided(condition)
            either = Span(ca.fmin(own.low, result.low), ca.fmax(own.high, result.high), 0)
            either = either._replace(apart=either.high - either.low)
            cases = zip(own, result, either, strict=True)
            result = Span(*(ca.if_else(holds, a, ca.if_else(fails, b, c)) for a, b, c in cases))
        return result

    def _decided(self, condition: sp.Basic) -> tuple[Any, Any]:
        """Whether it surely holds, and whether it surely fails."""
        if isinstance(condition, sp.And | sp.Or):
            holds, fails = zip(*map(self._decided, condition.args), strict=True)
            first, second = (lowest, highest) if condition.func is sp.And else (highest, lowest)
            return first(holds), second(fails)
        if not condition.free_symbols & self._spans.keys():
            values = [to_casadi([condition], at) for at in self._nodes]
            return lowest(values), 1 - highest(values)
        if isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            gap = self(condition.gts - condition.lts)
            return gap.low > 0, gap.high < 0
        return 0, 0

    def _from_domain(self, node: sp.Expr) -> Span:
        """By its slopes all over the domain, or else by its range."""
        moved: Any = 0
        for name in sorted(node.free_symbols & self._spans.keys(), key=str):
            slope = max(map(abs, slope_ends(node, name, self._domain)))
            if math.isinf(slope):
                values = value_range(node, self._domain)
                if math.isinf(values.hi - values.lo):
                    raise InputError(
                        f"nothing bounds what noise does to {shorten(rounded(node), 60)}. Give "
                        "what it depends on a range under [domain]."
                    )
                return Span(values.lo, values.hi, math.inf)
            moved += slope * self._spans[name].apart
        return self._around(node, moved)


def _product(first: Span, second: Span) -> Span:
    corners = [a * b for a in first[:2] for b in second[:2]]
    apart = first.size * second.apart + second.size * first.apart
    return Span(lowest(corners), highest(corners), apart)


def uncertain_terms(
    rows: sp.MatrixBase, states: Sequence[sp.Symbol], is_uncertain: Callable[[sp.Expr], bool]
) -> tuple[ca.DM, list[sp.Expr]]:
    """(G, terms), such that the uncertain part of rows (x, 1) is G terms, with G constant.

    A term that several rows share errs alike in all of them.
    """
    columns: dict[sp.Expr, ca.DM] = {}
    for (row, column), entry in sorted(rows.todok().items()):
        for part in filter(is_uncertain, sp.Add.make_args(entry)):
            weight, term = part.as_independent(*part.free_symbols, as_Add=False)
            term *= (*states, 1)[column]
            columns.setdefault(term, ca.DM(rows.rows, 1))[row] += float(weight)
    return ca.horzcat(ca.DM(rows.rows, 0), *columns.values()), list(columns)
