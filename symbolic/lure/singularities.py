"""Jumps and roots at 0: the terms whose slope has no bound at a finite point.

Each is a rising function of one argument g: sign(g), or the odd root sign(g) |g|^p with 0 < p < 1.
"""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.core.relational import Relational

from ...errors import InputError
from ..language.constants import sign_of
from ..language.functions import power
from ..language.sparse import symbols_in
from ..ranges.enclosures import Box, Range, sign_on, slope_range, value_range
from ..ranges.intervals import NONNEGATIVE, Interval, enclose
from ..ranges.regions import affine, exact_end
from ..ranges.tapes import is_power

_INEQUALITIES = (sp.Lt, sp.Le, sp.Gt, sp.Ge)


@dataclass(frozen=True)
class Singularity:
    """sign(argument) |argument|^exponent. At 0, a jump may take any value from -1 to 1."""

    argument: sp.Expr
    #: 0 for a jump.
    exponent: sp.Expr

    @property
    def expression(self) -> sp.Expr:
        return sp.sign(self.argument) * power(abs(self.argument), self.exponent)

    def stand_in(self, width: sp.Expr) -> sp.Expr:
        """The same beyond |argument| = width, and a straight line within."""
        g, p = self.argument, self.exponent
        if p == 0:
            return sp.Min(sp.Max(g / width, -1), 1)
        return g * power(sp.Max(abs(g), width), p - 1)

    @cached_property
    def unit_stand_in(self) -> sp.Expr:
        return self.stand_in(sp.S.One)

    def distance(self, width: sp.Expr) -> sp.Expr:
        """The most by which the stand-in differs: s^p - s width^(p - 1) at its turning point."""
        p = self.exponent
        return sp.S.One if p == 0 else (1 - p) * power(p, p / (1 - p)) * power(width, p)


def is_regular(expression: sp.Expr, variables: Collection[sp.Symbol], box: Box) -> bool:
    """Whether its slopes in these variables are finite at every point."""
    if not any(_candidates(expression, variables, box)):
        return True
    # Each term has fewer variables and pieces than the sum.
    if expression.is_Add and all(is_regular(term, variables, box) for term in expression.args):
        return True
    try:
        for variable in filter(symbols_in(expression).__contains__, variables):
            slope_range(expression, variable, box)
    except InputError:
        return False
    return True


def _candidates(expression: sp.Expr, variables: Collection[sp.Symbol], box: Box) -> Iterator[bool]:
    for node in sp.preorder_traversal(expression):
        if isinstance(node, sp.sign | Relational) or _is_root(node):
            yield not (node.free_symbols.isdisjoint(variables) or _is_clear_of_zero(node, box))


def _is_clear_of_zero(node: sp.Basic, box: Box) -> bool:
    """The range of a root's argument costs far less than the slopes of the row that holds it."""
    return _is_root(node) and sign_on(node.args[0], box) > 0


def _is_root(node: sp.Basic) -> bool:
    return is_power(node) and node.args[1].is_Rational and bool(0 < node.args[1] < 1)


class Separation:
    """Rewrites expressions with a symbol for each singularity, and so as regular ones."""

    def __init__(self, variables: Collection[sp.Symbol], box: Box):
        self._variables, self._box = variables, box
        self._meaning: dict[sp.Symbol, Singularity] = {}
        self.symbols: dict[Singularity, sp.Symbol] = {}

    def __call__(self, node: sp.Expr) -> sp.Expr:
        if self.is_regular(node):
            return node
        if isinstance(node, sp.Piecewise):
            return self._branches(node)
        if isinstance(node, sp.sign) and self._is_plain(node.args[0]):
            return self._symbol(node.args[0], sp.S.Zero)
        if _is_root(node) and self._is_plain(node.args[0]):
            return self._symbol(*node.args)
        if node.is_Mul and (odd := self._odd_root(node)) is not None:
            return odd
        return node.func(*map(self, node.args))

    def is_regular(self, expression: sp.Expr) -> bool:
        """With stand-ins for what has been found in it, so that branches may still meet."""
        found = symbols_in(expression) & self._meaning.keys()
        filled = expression.xreplace({name: self._meaning[name].unit_stand_in for name in found})
        return is_regular(filled, self._variables, self._box)

    def _is_plain(self, argument: sp.Expr) -> bool:
        return self._meaning.keys().isdisjoint(symbols_in(argument)) and self.is_regular(argument)

    def _symbol(self, argument: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """Multiples of one argument share a symbol."""
        scale, core, offset = affine(argument)
        side = sign_of(scale)
        assert side
        found = Singularity(core + offset / scale, exponent)
        name = self.symbols.setdefault(found, sp.Dummy(real=True))
        self._meaning.setdefault(name, found)
        return side * power(side * scale, exponent) * name

    def _odd_root(self, product: sp.Expr) -> sp.Expr | None:
        """sign(g) |g|^p has no jump, though its factors would each bring their own distance."""
        signs = [factor for factor in product.args if isinstance(factor, sp.sign)]
        for root in filter(_is_root, product.args):
            base, exponent = root.args
            for sign in signs if isinstance(base, sp.Abs) else ():
                ratio = sp.cancel(base.args[0] / sign.args[0])
                if ratio.is_number and self._is_plain(sign.args[0]):
                    rest = sp.Mul(*(f for f in product.args if f not in (sign, root)))
                    odd = self._symbol(sign.args[0], exponent)
                    return self(rest) * power(abs(ratio), exponent) * odd
        return None

    def _branches(self, node: sp.Piecewise) -> sp.Expr:
        """(R + L) / 2 + (R - L) / 2 sign(g), for the values R and L on the two sides of g = 0."""
        node = sp.Piecewise(*((self(value), condition) for value, condition in node.args))
        tests = [
            test
            for _, condition in node.args
            for test in sp.ordered(condition.atoms(*_INEQUALITIES))
            if test.has(*self._variables) and self._is_plain(test.lhs - test.rhs)
        ] if isinstance(node, sp.Piecewise) else []  # fmt: skip
        if not tests or self.is_regular(node):
            return node
        g = tests[0].lhs - tests[0].rhs
        right, left, on = (_on_side(node, g, side) for side in (1, -1, 0))
        if not _lies_between(on, left, right):
            return node
        right, left = self(right), self(left)
        return (right + left) / 2 + (right - left) / 2 * self._symbol(g, sp.S.Zero)


def _on_side(node: sp.Piecewise, g: sp.Expr, side: int) -> sp.Expr:
    decided = {}
    for test in node.atoms(Relational):
        ratio = sp.cancel((test.lhs - test.rhs) / g)
        if ratio.is_number and (orientation := sign_of(ratio)):
            decided[test] = test.func(side * orientation, 0)
    return node.xreplace(decided)


def _lies_between(value: sp.Expr, first: sp.Expr, second: sp.Expr) -> bool:
    if value in (first, second):
        return True
    share = sp.cancel((value - first) / (second - first))
    return bool(share.is_Rational and 0 <= share <= 1)


def singular_slope_range(expression: sp.Expr, variable: sp.Symbol, box: Box) -> Range:
    """`slope_range`, but with an infinite end where the expression jumps or has a root at 0."""
    try:
        return slope_range(expression, variable, box)
    except InputError:
        with contextlib.suppress(InputError):
            if (found := _by_chain_rule(expression, variable, box)) is not None:
                return found
        raise


def _by_chain_rule(expression: sp.Expr, variable: sp.Symbol, box: Box) -> Range | None:
    value_range(expression, box)  # what is not defined stays refused
    separated = Separation([variable], box)
    outer = separated(expression)
    if not separated.symbols:
        return None
    wider, rises = dict(box), {}
    for found, name in separated.symbols.items():
        values = value_range(found.expression, box) if found.exponent else Range(-1.0, 1.0)
        wider[name] = exact_end(values.lo), exact_end(values.hi)
        rises[name] = _rise(found, box) * slope_range(found.argument, variable, box).interval
    total = slope_range(outer, variable, wider).interval
    for name, rise in rises.items():
        total = total + slope_range(outer, name, wider).interval * rise
    return Range(total.lo + 0.0, total.hi + 0.0, float("inf"))


def _rise(found: Singularity, box: Box) -> Interval:
    """The slopes in its own argument. A root is flattest where that is largest."""
    reach = value_range(abs(found.argument), box).hi
    if found.exponent == 0 or reach == float("inf"):
        return NONNEGATIVE
    return enclose(found.exponent * power(sp.Rational(reach), found.exponent - 1)) + NONNEGATIVE
