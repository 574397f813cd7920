"""Enclosures by order of growth, for cells on which plain intervals give inf/inf or 0/0.

Each quantity is held as  c * s^p * exp(k1 g1 + k2 g2 + ...):  an interval c, the size s of one
leading variable, and the arguments g of the exponentials met so far. The orders p, k1, k2, ... are
exact, so they cancel in a quotient, and a sum is written in the order of its dominant term.
"""

import math
import operator
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy as sp

from .intervals import ENTIRE, NONNEGATIVE, ONE, UNARY, ZERO, Interval, Unary, enclose
from .tapes import Cell, Tape, or_entire

_exp, _log = UNARY["exp"].value, UNARY["log"].value
_HALF = Interval(0.5)
_FRACTION = Interval(0.0, 1.0)
_LEAD = -1

#: The exponent of each scale: _LEAD for s, or the slot of the first g of its kind for exp(g).
Order = dict[int, Fraction]


class _Growth(NamedTuple):
    factor: Interval
    order: Order


@lru_cache(maxsize=4096)
def _number(fraction: Fraction) -> Interval:
    return enclose(sp.Rational(fraction))


def _combine(first: Order, second: Order, times: Fraction | int = 1) -> Order:
    total = dict(first)
    for scale, exponent in second.items():
        total[scale] = total.get(scale, 0) + times * exponent
    return {scale: exponent for scale, exponent in total.items() if exponent}


class Tails:
    def __init__(self, tape: Tape):
        self.tape = tape
        # exp(x), exp(-2x) and cosh(x) share one scale.
        arguments = {
            first
            for _, operation, first, second in tape.steps
            if second < 0 and operation.name in ("exp", "sinh", "cosh")
        }
        self.scales = {slot: {slot: Fraction(1)} for slot in arguments}
        kinds: dict[sp.Expr, tuple[int, sp.Expr]] = {}
        for expression, slot in tape.slots.items():
            if slot in arguments:
                multiple, kind = expression.as_content_primitive()
                if kind.could_extract_minus_sign():
                    multiple, kind = -multiple, -kind
                first, unit = kinds.setdefault(kind, (slot, multiple))
                self.scales[slot] = {first: Fraction(multiple / unit)}

    def value(self, cell: Cell, values: list[Interval], leads: Sequence[int]) -> Interval:
        """Given the tape's plain `values`. No leading variable may change sign in the cell.

        Of several, each in turn is taken to be the largest, and the others are fractions of it.
        """
        cases = [(lead, *(other for other in leads if other != lead)) for lead in leads] or [()]
        return reduce(operator.or_, (_Sweep(self, cell, values, case).run() for case in cases))


class _Sweep:
    def __init__(self, tails: Tails, cell: Cell, values: list[Interval], leads: Sequence[int]):
        self.tails = tails
        self.values = [or_entire(value) for value in values]
        self.forms = [_Growth(value, {}) for value in self.values]
        self.log_size = ZERO
        for axis in leads:
            sign = ONE if cell[axis].lo >= 0 else -ONE
            if axis == leads[0]:
                self.log_size = or_entire(_log(sign * cell[axis]))
            share = ONE if axis == leads[0] else _FRACTION
            self.forms[axis] = _Growth(sign * share, {_LEAD: Fraction(1)})

    def run(self) -> Interval:
        forms, values = self.forms, self.values
        for slot, operation, first, second in self.tails.tape.steps:
            if second < 0:
                plain = operation.value(values[first])
                form = self._apply(operation, first)
            else:
                plain = operation(values[first], values[second])
                form = None
                if operation is operator.add:
                    form = self._add(forms[first], forms[second])
                elif operation is operator.mul:
                    left, right = forms[first], forms[second]
                    form = _Growth(left.factor * right.factor, _combine(left.order, right.order))
            value = or_entire(plain)
            if form is not None and not form.factor.is_empty:
                value = or_entire(value & form.factor * self._size(form.order))
            values[slot] = value
            is_useful = form is not None and form.order and not form.factor.is_empty
            forms[slot] = form if form is not None and is_useful else _Growth(value, {})
        return values[self.tails.tape.result]

    def _apply(self, unary: Unary, argument: int) -> _Growth | None:
        (factor, order), value = self.forms[argument], self.values[argument]
        if unary.exponent is not None and unary.exponent.is_Rational:
            return _Growth(unary.value(factor), _combine({}, order, Fraction(unary.exponent)))
        if (
            unary.name == "log"
            and list(order) == [_LEAD]
            and self.log_size.lo >= 0
            and not value.is_common
        ):
            # log(c s^p) = log c + p log s, and log s <= 1.5 s^(1/4).
            root = {_LEAD: Fraction(1, 4)}
            rest = _log(factor) * self._size(_combine({}, root, -1))
            return _Growth(rest + _number(order[_LEAD]) * Interval(0.0, 1.5), root)
        if unary.name == "clamp":
            return _Growth(factor, order)
        if unary.name == "Abs":
            return _Growth(unary.value(factor), order)
        if unary.name == "exp":
            return _Growth(ONE, self.tails.scales[argument])
        if unary.name in ("sinh", "cosh") and value.mig > 1:
            side = 1 if value.lo > 0 else -1
            rest = _exp(value * Interval(-2.0 * side))
            factor = ONE + rest if unary.name == "cosh" else (ONE - rest) * Interval(float(side))
            return _Growth(_HALF * factor, _combine({}, self.tails.scales[argument], side))
        if unary.name in ("sin", "tanh", "atan", "asinh", "erf", "sinh") and value.mag <= 1:
            # f(g) = f'(between 0 and g) g, which keeps the order of a small g.
            return _Growth(factor * unary.slope(value | ZERO, ENTIRE), order)
        return None

    def _add(self, first: _Growth, second: _Growth) -> _Growth:
        if first.order == second.order:
            return _Growth(first.factor + second.factor, first.order)
        options = [
            _Growth(
                main.factor + rest.factor * self._size(_combine(rest.order, main.order, -1)),
                main.order,
            )
            for main, rest in ((first, second), (second, first))
        ]
        return min(options, key=_vagueness)

    def _size(self, order: Order) -> Interval:
        if not order:
            return ONE
        logarithm = ZERO
        for scale, exponent in order.items():
            logarithm += _number(exponent) * (
                self.log_size if scale == _LEAD else self.values[scale]
            )
        if _LEAD in order and len(order) > 1 and self.log_size.lo > -math.inf:
            low, high = -self._peak(_combine({}, order, -1)), self._peak(order)
            logarithm = or_entire(logarithm & Interval(min(low, high), high))
        return _exp(logarithm) & NONNEGATIVE

    def _peak(self, order: Order) -> float:
        """A bound on the logarithm of s^q exp(-c s^p), which falls from where c p s^p >= q."""
        start = Interval(self.log_size.lo)
        rise = _number(order[_LEAD])
        total = rise * start
        for scale, exponent in order.items():
            if scale == _LEAD:
                continue
            factor, inner = self.forms[scale]
            weight = (_number(exponent) * factor).hi
            if list(inner) == [_LEAD] and inner[_LEAD] > 0 and -math.inf < weight < 0:
                at_start = Interval(weight) * _exp(_number(inner[_LEAD]) * start)
                rise += _number(inner[_LEAD]) * at_start
                total += at_start
            else:
                total += _number(exponent) * self.values[scale]
        return total.hi if rise.hi <= 0 else math.inf


def _vagueness(form: _Growth) -> tuple[bool, float]:
    """A factor that is clear of zero can divide; after that, the narrower the better."""
    least, most = form.factor.mig, form.factor.mag
    return (False, most / least) if least > 0 else (True, most)
