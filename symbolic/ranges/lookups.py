"""Enclosures of a table and of its derivatives, from the exact range of each cell."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from flint import fmpq

from ..language.tables import Table, Window
from .intervals import ENTIRE, NONNEGATIVE, ZERO, Interval, horner

#: A box that meets more cells takes each of them whole.
_MOST_CUT = 4


def _around(number: Any) -> Interval:
    near = int(number.numerator) / int(number.denominator)
    error = fmpq(*near.as_integer_ratio()) - number
    low = math.nextafter(near, -math.inf) if error > 0 else near
    return Interval(low, math.nextafter(near, math.inf) if error < 0 else near)


class Cells:
    """The function on the cells of a window. Beyond them it keeps its value."""

    def __init__(self, table: Table, orders: tuple[int, ...], window: Window):
        self._table, self._orders = table, orders
        self._window = window or tuple((0, len(knots) - 2) for knots in table.knots)
        self._cells = table.cells(orders)
        self._knots = [list(map(_around, knots)) for knots in table.knots]
        self._below = [[knot.lo for knot in knots] for knots in self._knots]
        self._above = [[knot.hi for knot in knots] for knots in self._knots]
        self._rounded: dict[tuple[int, ...], Any] = {}

    @cached_property
    def _ranges(self) -> tuple[Any, Any]:
        """Bernstein's coefficients enclose a polynomial, exactly so if it is monotone."""
        table, points = self._table, self._cells
        for axis, knots in enumerate(table.knots):
            points = np.moveaxis(points, (axis, table.size + axis), (-2, -1))
            powers = range(points.shape[-1])
            points = points * np.array([[width**k for k in powers] for width in np.diff(knots)])
            change = [
                [fmpq(math.comb(i, k), math.comb(powers[-1], k)) for i in powers] for k in powers
            ]
            points = np.moveaxis(points @ np.array(change), (-2, -1), (axis, table.size + axis))
        points = points.reshape(*points.shape[: table.size], -1)
        if points.shape[-1] == 3:  # a parabola's middle coefficient gives way to its vertex
            for row in points:
                a, b, c = row
                row[1] = (a * c - b * b) / (a - 2 * b + c) if (a - b) * (c - b) > 0 else a
        lows = np.vectorize(lambda number: _around(number).lo)(points.min(-1))
        return lows, np.vectorize(lambda number: _around(number).hi)(points.max(-1))

    def _met(self, axis: int, x: Interval) -> range:
        first, last = self._window[axis]
        start = bisect.bisect_left(self._above[axis], x.lo, first + 1, last + 1)
        return range(start - 1, bisect.bisect_right(self._below[axis], x.hi, first + 1, last + 1))

    def __call__(self, *box: Interval) -> Interval:
        if any(x.is_empty for x in box):
            return ENTIRE
        met = [self._met(axis, x) for axis, x in enumerate(box)]
        if math.prod(map(len, met)) <= _MOST_CUT:
            return reduce(operator.or_, (self._on(cell, box) for cell in itertools.product(*met)))
        (lows, highs), block = self._ranges, tuple(slice(span.start, span.stop) for span in met)
        return Interval(float(lows[block].min()), float(highs[block].max()))

    def _on(self, cell: tuple[int, ...], box: tuple[Interval, ...]) -> Interval:
        if cell not in self._rounded:
            self._rounded[cell] = np.frompyfunc(_around, 1, 1)(self._cells[cell]).tolist()
        distances = []
        for x, knots, index in zip(box, self._knots, cell, strict=True):
            low, high = knots[index].lo, knots[index + 1].hi
            inside = Interval(min(max(x.lo, low), high), min(max(x.hi, low), high))
            distances.append((inside - knots[index]) & NONNEGATIVE)
        weights = self._rounded[cell]
        if len(box) == 2:
            weights = [horner(row, distances[1]) for row in weights]
        lows, highs = self._ranges
        return horner(weights, distances[0]) & Interval(float(lows[cell]), float(highs[cell]))

    def slopes(self, *box: Interval) -> list[Interval]:
        """In each argument. Where a derivative may jump, at a knot, its slope is anything."""
        found = []
        for axis, (x, knots) in enumerate(zip(box, self._knots, strict=True)):
            met, order = self._met(axis, x), self._orders[axis]
            is_inside = met[0] > 0 and met[-1] < len(knots) - 2
            if len(met) > 1 and order > int(self._table.degree == 3 and is_inside):
                found.append(ENTIRE)
                continue
            orders = (*self._orders[:axis], order + 1, *self._orders[axis + 1 :])
            slope, (first, last) = (
                cells(self._table, orders, self._window)(*box),
                self._window[axis],
            )
            is_beyond = x.lo < knots[first].hi or x.hi > knots[last + 1].lo
            found.append(slope | ZERO if is_beyond else slope)
        return found


cells = lru_cache(maxsize=256)(Cells)
