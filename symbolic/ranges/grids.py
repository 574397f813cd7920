"""Enclosures of smooth expressions on many cells at once."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..language.constants import Array
from .derivatives import derivative
from .intervals import Interval, Unary
from .tapes import Tape, is_power


class Intervals(NamedTuple):
    """Arrays that broadcast. Both ends are NaN where no finite enclosure is known."""

    lo: Array
    hi: Array


class GridTape(Tape):
    """Several expressions. On a grid, a sub-term costs only as much as the axes that it uses."""

    def __init__(self, expressions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]):
        super().__init__(sp.S.Zero, variables)
        self._results = [self._slot(expression) for expression in expressions]
        # Powers of a divisor would multiply its overestimate, so it gets a mean-value form too.
        bases = (node.args[0] for node in self.slots if is_power(node) and node.args[1].is_negative)
        self._divisors = {
            self.slots[base]: (
                GridTape([base], variables),
                GridTape([derivative(base, name) for name in variables], variables),
            )
            for base in set(bases)
            if base.is_Add and base.free_symbols
        }

    @property
    def divisor_axes(self) -> list[int]:
        """The variables in a divisor that is a sum."""
        return sorted({axis for slot in self._divisors for axis in self._varying[slot]})

    def work(self, counts: Sequence[int]) -> float:
        """Roughly the seconds for a grid of this shape."""
        inner = sum(tape.work(counts) for pair in self._divisors.values() for tape in pair)
        return inner + sum(
            2e-5
            + math.prod(counts[axis] for axis in self._varying[slot])
            * (
                4e-8
                if operation in (operator.add, operator.mul) or _whole_exponent(operation)
                else 4e-6
            )
            for slot, operation, _, _ in self.steps
        )

    def enclose(self, cells: Sequence[Intervals]) -> list[Intervals]:
        """Given one entry for each variable. A finite result proves continuity on its cell."""
        values = {
            slot: Intervals(np.array(value.lo), np.array(value.hi))
            for slot, value in enumerate(self.initial)
        } | dict(enumerate(cells))
        last_use = {used: slot for slot, _, *sources in self.steps for used in sources}
        with np.errstate(all="ignore"):
            for slot, operation, first, second in self.steps:
                sources = (first,) if second < 0 else (first, second)
                lo, hi = _apply(operation, [values[source] for source in sources])
                unknown = 0 * (hi - lo)
                if slot in self._divisors:
                    centred = _mean_value_form(*self._divisors[slot], cells)
                    lo, hi = np.fmax(lo, centred.lo), np.fmin(hi, centred.hi)
                values[slot] = Intervals(lo + unknown, hi + unknown)
                for source in set(sources).difference(self._results):
                    if last_use[source] == slot:
                        del values[source]
        return [values[slot] for slot in self._results]


def _mean_value_form(value: GridTape, gradient: GridTape, cells: Sequence[Intervals]) -> Intervals:
    middles = [Intervals(*[(lo + hi) / 2] * 2) for lo, hi in cells]
    (total,) = value.enclose(middles)
    for slope, cell, (middle, _) in zip(gradient.enclose(cells), cells, middles, strict=True):
        if np.any(slope):  # which NaN is too
            step = _apply(operator.add, [cell, Intervals(-middle, -middle)])
            total = _apply(operator.add, [total, _apply(operator.mul, [slope, step])])
    return total


def _apply(operation: Any, arguments: list[Intervals]) -> Intervals:
    a, b = arguments[0], arguments[-1]
    if operation is operator.add:
        lo, hi = a.lo + b.lo, a.hi + b.hi
    elif operation is operator.mul:
        p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
        lo = np.minimum(np.minimum(p, q), np.minimum(r, s))
        hi = np.maximum(np.maximum(p, q), np.maximum(r, s))
    elif exponent := _whole_exponent(operation):
        return _power(a, exponent)
    else:
        each = np.vectorize(lambda *ends: _one(operation, ends), otypes=[float, float])
        return Intervals(*each(*(end for argument in arguments for end in argument)))
    return _outwards(lo, hi)


def _whole_exponent(operation: Any) -> int:
    """That of a small whole power, and 0 for any other operation."""
    exponent = operation.exponent if isinstance(operation, Unary) else None
    return int(exponent) if exponent and exponent.is_Integer and abs(exponent) <= 16 else 0


def _power(base: Intervals, exponent: int) -> Intervals:
    lo, hi = base
    holds_zero = (lo <= 0) & (hi >= 0)
    if exponent < 0:
        lo, hi = (np.where(holds_zero, math.nan, 1 / end) for end in (hi, lo))
    if exponent % 2 == 0:
        lo, hi = np.minimum(abs(lo), abs(hi)) * ~holds_zero, np.maximum(abs(lo), abs(hi))
    lo, hi = (functools.reduce(operator.mul, [end] * abs(exponent)) for end in (lo, hi))
    return _outwards(lo, hi, 64)


def _outwards(lo: Array, hi: Array, roundings: int = 1) -> Intervals:
    """nextafter is slower, and so are subnormal numbers."""
    share = roundings * 2.0**-51
    return Intervals(lo - (abs(lo) * share + 1e-150), hi + (abs(hi) * share + 1e-150))


def _one(operation: Any, ends: Sequence[float]) -> tuple[float, float]:
    if not math.isfinite(sum(ends)):
        return math.nan, math.nan
    first = Interval(*ends[:2])
    if isinstance(operation, Unary):
        value = operation.value(first) if operation.is_continuous(first) else None
    else:  # atan2 jumps where its first argument is 0 and its second is not positive
        value = operation(first, Interval(*ends[2:])) if first.mig > 0 or ends[2] > 0 else None
    return (math.nan, math.nan) if value is None or value.is_empty else (value.lo, value.hi)


def spectral_norms(matrices: Array, squarings: int) -> Array:
    """Upper bounds for a stack of small matrices M, from the Frobenius norm of a power of M' M.

    A squaring errs by under 1e-12 of its result's norm, and the root that is taken shrinks that.
    """
    sizes = np.abs(matrices).max(axis=(1, 2), initial=0)
    power = matrices / np.where(sizes > 0, sizes, 1)[:, None, None]
    power = power.swapaxes(1, 2) @ power
    for squaring in range(1, squarings + 1):
        norms = np.linalg.norm(power, axis=(1, 2)).clip(1e-100)
        sizes = sizes * norms ** (0.5**squaring)
        power = power / norms[:, None, None]
        power = power @ power
    return np.asarray(sizes * (1 + 1e-10))
