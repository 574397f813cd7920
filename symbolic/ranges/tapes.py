"""A smooth expression as a list of interval operations, with its gradient by a reverse sweep."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import sympy as sp

from ...errors import InputError, shorten
from ..language.functions import RECIPROCALS, RealPower
from ..language.remainders import ARGUMENT, Remainder, remainder
from ..language.tables import Lookup
from .intervals import (
    ENTIRE,
    ONE,
    UNARY,
    ZERO,
    Interval,
    Unary,
    atan2,
    atan2_slopes,
    clamp,
    enclose,
    horner,
)
from .intervals import power as interval_power
from .lookups import Cells, cells

Cell = tuple[Interval, ...]
#: Sub-terms, each with a range that is proved for the whole box.
Known = Sequence[tuple[sp.Expr, Interval]]


def is_power(expression: sp.Basic) -> bool:
    return isinstance(expression, sp.Pow | RealPower)


def unsupported(expression: sp.Basic) -> InputError:
    return InputError(
        f"no bounds are known for {shorten(type(expression).__name__)}. Write the term with the "
        "functions that model text allows."
    )


class Tape:
    """Slots hold the variables, and then constants and results in the order they were met."""

    def __init__(self, expression: sp.Expr, variables: Sequence[sp.Symbol], known: Known = ()):
        self._known = dict(known)
        self.size = len(variables)
        self.slots: dict[sp.Expr, int] = {name: slot for slot, name in enumerate(variables)}
        self.initial = [ZERO] * self.size
        #: (result, operation, first argument, second argument or -1)
        self.steps: list[tuple[int, Any, int, int]] = []
        #: The variables on which each slot depends, unless it is a constant.
        self._varying = {slot: frozenset([slot]) for slot in range(self.size)}
        #: Whether it holds the derivative of a table, which may jump at a knot.
        self.may_jump = False
        self.result = self._slot(expression)
        self._partial = [step for step in self.steps if isinstance(step[1], Unary)]

    def _slot(self, expression: sp.Expr) -> int:
        if expression not in self.slots:
            slot = self._compile(expression)
            if expression in self._known:
                slot = self._step(clamp(self._known[expression]), slot)
            self.slots[expression] = slot
        return self.slots[expression]

    def _step(self, operation: Any, first: int, second: int = -1) -> int:
        slot = len(self.initial)
        self.initial.append(ZERO)
        self.steps.append((slot, operation, first, second))
        sources = (self._varying.get(argument, ()) for argument in (first, second))
        self._varying[slot] = frozenset().union(*sources)
        return slot

    def _compile(self, expression: sp.Expr) -> int:
        if expression.is_number:
            self.initial.append(enclose(expression))
            return len(self.initial) - 1
        if expression.func in RECIPROCALS:
            return self._slot(RECIPROCALS[expression.func](*expression.args))
        if expression.is_Add or expression.is_Mul:
            operation = operator.add if expression.is_Add else operator.mul
            slot, *others = map(self._slot, expression.args)
            for other in others:
                slot = self._step(operation, slot, other)
            return slot
        if is_power(expression):
            base, exponent = expression.args
            if exponent.is_number:
                return self._step(interval_power(exponent), self._slot(base))
            logarithm = self._step(UNARY["log"], self._slot(base))
            product = self._step(operator.mul, logarithm, self._slot(exponent))
            return self._step(UNARY["exp"], product)
        if isinstance(expression, sp.atan2):
            return self._step(atan2, *map(self._slot, expression.args))
        if isinstance(expression, Lookup):
            self.may_jump |= any(expression.orders)
            table = cells(expression.table, expression.orders, expression.window)
            alone = Unary("table", table, lambda x, _: table.slopes(x)[0])
            slots = [self._slot(argument) for argument in expression.args]
            return self._step(alone if len(slots) == 1 else table, *slots)
        if isinstance(expression, Remainder):
            return self._step(_remainder(expression.func), self._slot(expression.args[0]))
        if type(expression).__name__ in UNARY:
            return self._step(UNARY[type(expression).__name__], self._slot(expression.args[0]))
        raise unsupported(expression)

    def forward(self, cell: Cell) -> list[Interval]:
        values = [*cell, *self.initial[self.size :]]
        for slot, operation, first, second in self.steps:
            if second < 0:
                values[slot] = operation.value(values[first])
            else:
                values[slot] = operation(values[first], values[second])
        return values

    def value(self, cell: Cell) -> Interval:
        return or_entire(self.forward(cell)[self.result])

    def culprits(self, values: list[Interval]) -> frozenset[int]:
        """The variables behind the first unbounded value, as of a divisor that may be 0."""
        unbounded = (axes for slot, axes in self._varying.items() if not values[slot].is_common)
        return next(unbounded, frozenset())

    def is_continuous(self, values: list[Interval]) -> bool:
        return all(unary.is_continuous(values[first]) for _, unary, first, _ in self._partial)

    def gradient(self, values: list[Interval]) -> list[Interval] | None:
        """Its enclosure on the cell, or None unless the function is continuous all over it."""
        if not self.is_continuous(values):
            return None
        varying = self._varying
        adjoints: dict[int, Interval] = {self.result: ONE}
        for slot, operation, first, second in reversed(self.steps):
            weight = adjoints.get(slot, ZERO)
            if second < 0:
                left = right = weight * operation.slope(values[first], values[slot])
            elif operation is operator.add:
                left = right = weight
            elif operation is operator.mul:
                left = weight * values[second] if first in varying else ZERO
                right = weight * values[first]
            elif isinstance(operation, Cells):
                left, right = (weight * s for s in operation.slopes(values[first], values[second]))
            elif slopes := atan2_slopes(values[first], values[second]):
                left, right = weight * slopes[0], weight * slopes[1]
            else:
                return None
            adjoints[first] = adjoints[first] + left if first in adjoints else left
            if second >= 0:
                adjoints[second] = adjoints[second] + right if second in adjoints else right
        return [or_entire(adjoints.get(slot, ZERO)) for slot in range(self.size)]


@lru_cache(maxsize=256)
def _remainder(function: type[Remainder]) -> Unary:
    """By its series near 0, and by its quotient elsewhere."""
    radius, terms, error = function.series()
    weights = [*map(enclose, terms), enclose(-error, error)]
    quotient = Tape(function.quotient(ARGUMENT), [ARGUMENT])
    middle, sides = Interval(-radius, radius), Interval(radius, math.inf)

    def outer(x: Interval) -> list[Interval]:
        return [part for part in (x & sides, x & -sides) if not part.is_empty]

    def anywhere(x: Interval) -> Interval:
        parts = [quotient.value((part,)) for part in outer(x)]
        return reduce(operator.or_, parts, horner(weights, x & middle))

    def value(x: Interval) -> Interval:
        if function.kind == "exp" and x.is_common:  # it increases, as do all its derivatives
            return anywhere(Interval(x.lo)) | anywhere(Interval(x.hi))
        return anywhere(x)

    def slope(x: Interval, _: Interval) -> Interval:
        return _remainder(remainder(function.kind, function.order, function.times + 1)).value(x)

    def is_continuous(x: Interval) -> bool:
        return all(quotient.is_continuous(quotient.forward((part,))) for part in outer(x))

    return Unary("remainder", value, slope, is_continuous)


def or_entire(value: Interval) -> Interval:
    """An empty result, as of 1/0, tells nothing."""
    return ENTIRE if value.is_empty else value
