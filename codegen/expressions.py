"""SymPy expressions as CasADi expressions."""

import functools
import heapq
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..errors import InputError, shorten
from ..symbolic.language.constants import Array
from ..symbolic.language.functions import RECIPROCALS, RealPower
from ..symbolic.language.remainders import ARGUMENT, Remainder
from ..symbolic.language.tables import Lookup
from ..symbolic.products import ProductEntry
from .c.arrays import product
from .columns import stacked
from .exponentials import Scaled, seam
from .lookups import horner, look_up

_SAME_NAME = (
    "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh",
    "atanh", "exp", "log", "erf", "sign", "floor",
)  # fmt: skip


def _folded(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(combine, values)


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(ca, name) for name in _SAME_NAME},
    sp.Abs: ca.fabs,
    sp.ceiling: ca.ceil,
    sp.erfc: lambda value: 1 - ca.erf(value),
    sp.Min: _folded(ca.fmin),
    sp.Max: _folded(ca.fmax),
    sp.And: _folded(ca.logic_and),
    sp.Or: _folded(ca.logic_or),
    sp.Not: ca.logic_not,
    sp.ITE: ca.if_else,
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: ca.eq,
    sp.Ne: ca.ne,
    sp.Heaviside: lambda value, at_zero=0.5: (value > 0) + at_zero * ca.eq(value, 0),
    sp.DiracDelta: lambda *_: ca.SX(0),
    # Model expressions are real wherever they are defined, which SymPy cannot always tell.
    sp.re: lambda value: value,
    sp.im: lambda _: ca.SX(0),
    sp.conjugate: lambda value: value,
    sp.UnevaluatedExpr: lambda value: value,
    RealPower: operator.pow,
}


def to_casadi(expressions: Iterable[sp.Expr], values: Mapping[Any, Any]) -> ca.SX:
    """A dense column of the expressions, with `values` (SX or numbers) in place of the symbols.

    A subexpression that occurs twice is computed once. A SymPy matrix is read row by row. A dense
    product may be given a value too, under the pair of its factors.
    """
    translate = _Translator(values)
    return ca.densify(stacked(translate(sp.S(entry)) for entry in expressions))


def bind(symbols: Iterable[sp.Symbol], column: ca.SX) -> dict[sp.Symbol, ca.SX]:
    """Each symbol with its entry of `column`, for the `values` of `to_casadi`."""
    return {variable: column[index] for index, variable in enumerate(symbols)}


def named(names: Iterable[str]) -> ca.SX:
    """A column of CasADi symbols. Their names become the names of variables in C."""
    return stacked(ca.SX.sym(name) for name in names)


class _Translator:
    def __init__(self, values: Mapping[sp.Symbol, Any]):
        self._known: dict[Any, ca.SX] = {key: ca.SX(value) for key, value in values.items()}
        self._known |= {sp.true: ca.SX(1), sp.false: ca.SX(0)}
        self._depths: dict[sp.Basic, int] = {}
        self._scales: dict[sp.Basic, Scaled] = {}

    def __call__(self, node: sp.Basic) -> ca.SX:
        if node not in self._known:
            self._known[node] = self._translate(node)
        return self._known[node]

    def _translate(self, node: sp.Basic) -> ca.SX:
        if node.is_Symbol:
            raise InputError(f"'{node}' has no value here.")
        if node.is_Atom:
            return ca.SX(_real(node))
        if isinstance(node, sp.log) and _grows(node.args[0]):
            return self._scaled(node.args[0]).log()
        if _may_cancel(node):
            return self._scaled(node).value()
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Mul:
            return self._product(node.args)
        if node.is_Pow:
            return self._power(*node.args)
        if node.func is sp.Piecewise:
            result = ca.SX(math.nan)
            for value, condition in reversed(node.args):
                chosen = self(value)
                result = (
                    ca.if_else(self(condition), chosen, result) if condition != sp.true else chosen
                )
            return result
        if isinstance(node, ProductEntry):
            row, weights, column = node.args
            if (weights, column) not in self._known:
                factor = ca.vertcat(*map(self, column))
                self._known[weights, column] = product(weights.values, factor)
            return self._known[weights, column][int(row)]
        if isinstance(node, Lookup):
            return look_up(node.table, node.orders, list(map(self, node.args)))
        if isinstance(node, Remainder):
            return self._remainder(node).value()
        if node.func in RECIPROCALS:
            return self(RECIPROCALS[node.func](*node.args))
        if node.func not in _OPERATIONS:
            raise InputError(f"cannot compile {shorten(node)}. Write it with other functions.")
        return _OPERATIONS[node.func](*map(self, node.args))

    def _scaled(self, node: sp.Expr) -> Scaled:
        if node not in self._scales:
            self._scales[node] = self._scale(node) if _grows(node) else Scaled(self(node))
        return self._scales[node]

    def _scale(self, node: sp.Expr) -> Scaled:
        if node.func in RECIPROCALS:
            return self._scaled(RECIPROCALS[node.func](*node.args))
        if node.is_Add or node.is_Mul:
            parts = [self._scaled(part) for part in node.args if _grows(part)]
            if plain := [part for part in node.args if not _grows(part)]:
                parts.append(Scaled(self._sum(plain) if node.is_Add else self._product(plain)))
            return functools.reduce(operator.add if node.is_Add else operator.mul, parts)
        if isinstance(node, Remainder):
            return self._remainder(node)
        if isinstance(node, sp.exp):
            return Scaled(ca.SX(1), self(node.args[0]))
        if isinstance(node, sp.sinh | sp.cosh):
            return Scaled.hyperbolic(self(node.args[0]), odd=isinstance(node, sp.sinh))
        base, exponent = node.args
        if exponent.is_number:
            return self._scaled(base) ** _real(exponent)
        return Scaled(ca.SX(1), self(exponent) * self._scaled(base).log())

    def _remainder(self, node: Remainder) -> Scaled:
        """Its series near 0, and its quotient elsewhere. The one not taken gets a safe argument."""
        x, (radius, weights, _) = self(node.args[0]), node.series()
        is_near = seam(radius**2 - x * x)
        near = horner(list(map(float, weights)), ca.if_else(is_near, x, 0))
        outside = _Translator({ARGUMENT: ca.if_else(is_near, radius, x)})
        far = outside._scaled(node.quotient(ARGUMENT))
        return Scaled(ca.if_else(is_near, near, far.mantissa), ca.if_else(is_near, 0, far.scale))

    def _sum(self, terms: Iterable[sp.Expr]) -> ca.SX:
        """Terms that are ready first are added first, so that the processor waits the least."""
        order = itertools.count()
        heap = [
            (
                self._depth(term),
                next(order),
                _is_negated(term),
                self(-term if _is_negated(term) else term),
            )
            for term in terms
        ]
        heapq.heapify(heap)
        while len(heap) > 1:
            (_, _, minus_a, a), (depth, _, minus_b, b) = heapq.heappop(heap), heapq.heappop(heap)
            total = a + b if minus_a == minus_b else b - a if minus_a else a - b
            heapq.heappush(heap, (depth + 1, next(order), minus_a and minus_b, total))
        _, _, minus, total = heap[0]
        return -total if minus else total

    def _depth(self, node: sp.Basic) -> int:
        """Roughly how many additions could be done in the time that the node takes."""
        if node not in self._depths:
            own = 0 if node.is_Atom else 1 if node.is_Mul else 2 if node.is_Add else 8
            self._depths[node] = own + max(map(self._depth, node.args), default=0)
        return self._depths[node]

    def _product(self, factors: Iterable[sp.Expr]) -> ca.SX:
        above, below = ca.SX(1), ca.SX(1)
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below = below * self._power(factor.base, -factor.exp)
            else:
                above = above * self(factor)
        return above / below

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> ca.SX:
        if not exponent.is_Number:
            return self(base) ** self(exponent)
        if exponent < 0:
            return 1 / self._power(base, -exponent)
        return ca.sqrt(self(base)) if exponent == sp.S.Half else self(base) ** float(exponent)


@functools.lru_cache(maxsize=65536)
def _grows(node: sp.Basic) -> bool:
    """Whether it is made of exponentials, by sums, products and powers."""
    if node.is_Atom or node.is_number:
        return False
    if isinstance(node, sp.Pow | RealPower):
        base, exponent = node.args
        if exponent.is_number:
            return _grows(base)
        return bool(base.is_positive and (base.is_number or _grows(base)))
    if node.is_Add or node.is_Mul:
        return any(map(_grows, node.args))
    if isinstance(node, Remainder):
        return _grows(node.whole(ARGUMENT))
    return isinstance(node, sp.exp | sp.sinh | sp.cosh | sp.sech | sp.csch)


def _may_cancel(node: sp.Basic) -> bool:
    """Whether a part of this product or power may overflow although the whole does not."""
    if node.is_Mul:
        growing = [factor for factor in node.args if _grows(factor)]
        return len(growing) > 1 or any(map(_may_cancel, growing))
    if isinstance(node, sp.Pow | RealPower) and _grows(node.args[0]):
        return _grows(node) and not (node.args[1].is_Integer and node.args[1] > 0)
    return False


def _is_negated(term: sp.Expr) -> bool:
    leading = term.args[0] if term.is_Mul else term
    return bool(leading.is_Number and leading.is_negative)


def _real(number: sp.Expr) -> float:
    try:
        return float(number)
    except TypeError:
        raise InputError(f"{shorten(number)} is not a real number.") from None


def evaluate(values: Sequence[sp.Expr], symbols: Sequence[sp.Symbol], points: Array) -> Array:
    """A row of values for each row of points."""
    point = ca.SX.sym("point", len(symbols))
    function = ca.Function("values", [point], [to_casadi(values, bind(symbols, point))])
    return np.asarray(function.map(len(points))(points.T).full().T)
