"""Branch and bound for the range of a smooth expression on a region.

Effort is counted in interval operations, never in seconds, so that a result can be reproduced.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from ..language.constants import float_bounds
from .constraints import Edge, all_hold, constraints_on, edges_in, relaxed
from .intervals import Interval, enclose
from .tails import Tails
from .tapes import Cell, Known, Tape, or_entire

#: Exact limits on each symbol, and on any further expressions that cut the box.
Region = Mapping[sp.Expr, tuple[sp.Expr, sp.Expr]]

_FAR = 2.0**256
_MAX_SPLITS = 90
#: (work so far, share of the width by which each end may then be off)
_TOLERANCES = ((10_000, 2e-6), (40_000, 5e-5), (100_000, 1e-3), (math.inf, 4e-3))
_BUDGET_FEW_VARIABLES = 6_000_000
_BUDGET_MANY_VARIABLES = 1_000_000
_BUDGET_UNBOUNDED = 400_000
_BUDGET_PROOF = 3_000_000


class Enclosure(NamedTuple):
    """All values lie in [lo, hi]; some are at most `least`, and some at least `most`."""

    lo: float
    hi: float
    least: float = math.inf
    most: float = -math.inf

    def join(self, other: Enclosure) -> Enclosure:
        return Enclosure(
            min(self.lo, other.lo),
            max(self.hi, other.hi),
            min(self.least, other.least),
            max(self.most, other.most),
        )


NOTHING = Enclosure(math.inf, -math.inf)


class _Entry(NamedTuple):
    bound: float
    age: int
    cell: Cell
    splits: tuple[int, ...]
    axis: int | None


def _cut(side: Interval) -> float | None:
    """Where to split: at 0 first, then by orders of magnitude, then in the middle."""
    low, high = side.lo, side.hi
    if low < 0 < high:
        return 0.0
    near, far, sign = side.mig, side.mag, 1.0 if low >= 0 else -1.0
    if far == math.inf:
        return sign * max(1.0, 4 * near, near * near / 16) if near < _FAR else None
    if far - near <= 1e-14 * far or far < 1e-290:
        return None
    return sign * math.sqrt(near) * math.sqrt(far) if 0 < 64 * near < far else side.mid


class Search:
    """Side 0 minimises the expression, and side 1 its negative."""

    def __init__(self, expression: sp.Expr, region: Region, known: Known = ()):
        self.variables = [name for name in region if name.is_Symbol]
        self.tape = Tape(expression, self.variables, known)
        self.constraints = [
            constraint
            for core, ends in region.items()
            if not core.is_Symbol
            for constraint in constraints_on(core, *ends, self.variables)
        ]
        self.inner = [_inner(*region[name]) for name in self.variables]
        self.root = tuple(enclose(*region[name]) for name in self.variables)
        self.cost = 8 + len(self.tape.steps) + sum(4 + len(c.tape.steps) for c in self.constraints)
        self.work = 0
        self.attained = [math.inf, math.inf]
        self.heaps: tuple[list[_Entry], list[_Entry]] = ([], [])
        self._ages = itertools.count()
        self._tails: Tails | None = None
        for side in (0, 1):
            self._visit(side, self.root, (0,) * len(self.root), -math.inf)

    def bound(self, side: int) -> float:
        heap = self.heaps[side]
        return min(heap[0].bound, self.attained[side]) if heap else self.attained[side]

    def enclosure(self, known: Enclosure = NOTHING, shares: int = 1) -> Enclosure:
        """Refine both ends, but not within what is `known` to be attained elsewhere."""
        few = len(self.variables) <= 3
        budget = (_BUDGET_FEW_VARIABLES if few else _BUDGET_MANY_VARIABLES) // shares
        is_finite_box = all(span.is_common for span in self.root)
        for side in (0, 1):
            # On a finite box, giving up here means refusing the model.
            limit = self.work + (_BUDGET_PROOF if is_finite_box else _BUDGET_UNBOUNDED) // shares
            while self.bound(side) == -math.inf and self.attained[side] > -1e60:
                if self.work > limit or not self._branch(side):
                    break
        sides = [side for side in (0, 1) if self.bound(side) > -math.inf]
        is_bounded = len(sides) == 2
        if not is_bounded or not is_finite_box:
            budget = min(budget, _BUDGET_UNBOUNDED * (3 if is_bounded else 1))
        limit = self.work + budget
        while sides and self.work < limit:
            best = min(self.attained[0], known.least), min(self.attained[1], -known.most)
            side = max(sides, key=lambda side: best[side] - self.bound(side))
            width = -best[0] - best[1] if is_bounded else abs(best[side])
            share = next(share for work, share in _TOLERANCES if self.work < work)
            slack = max(share * width, 1e-13 * abs(best[side])) if best[side] < math.inf else 0.0
            if self.work > _BUDGET_UNBOUNDED and -math.inf < width <= 0:
                slack = 1e-4 * abs(best[side])  # a constant in disguise has no width to aim at
            if self.bound(side) >= best[side] - slack or not self._branch(side):
                sides.remove(side)
        return Enclosure(self.bound(0), -self.bound(1) + 0.0, self.attained[0], -self.attained[1])

    def proves_sign(self, side: int, *, strict: bool) -> bool:
        """Whether the expression (side 0) or its negative (side 1) is positive, or at least 0."""
        limit = self.work + _BUDGET_PROOF
        while self.bound(side) <= 0 if strict else self.bound(side) < 0:
            is_refuted = self.attained[side] <= 0 if strict else self.attained[side] < 0
            if is_refuted or self.work > limit or not self._branch(side):
                return False
        return True

    def lowest_point(self) -> dict[sp.Symbol, float]:
        """Roughly where the expression is least, for messages."""
        limit = self.work + 20_000
        while self.work < limit and self._branch(0):
            pass
        cells = [entry.cell for entry in self.heaps[0] if entry.bound <= self.bound(0)]
        cell = min(
            cells, key=lambda cell: max((span.mag for span in cell), default=0.0), default=self.root
        )
        places = zip(self.variables, cell, strict=True)
        return {name: span.mid if span.mig else 0.0 for name, span in places if span.is_common}

    def _branch(self, side: int) -> bool:
        heap = self.heaps[side]
        if not heap or (axis := heap[0].axis) is None:
            return False
        bound, _, cell, splits, _ = heapq.heappop(heap)
        cut = _cut(cell[axis])
        assert cut is not None
        splits = (*splits[:axis], splits[axis] + 1, *splits[axis + 1 :])
        halves = [Interval(cell[axis].lo, cut), Interval(cut, cell[axis].hi)]
        for half in halves if cut > 0 else reversed(halves):
            self._visit(side, (*cell[:axis], half, *cell[axis + 1 :]), splits, bound)
        return True

    def _visit(self, side: int, cell: Cell, splits: tuple[int, ...], bound: float) -> None:
        while True:
            self.work += 4 * self.cost
            edges = edges_in(self.constraints, cell)
            if edges is None:
                return
            values = self.tape.forward(cell)
            value = self._sharpened(cell, values)
            bound = max(bound, -value.hi if side else value.lo)
            if bound > self.attained[side]:
                return
            gradient = self.tape.gradient(values)
            if gradient and side:
                gradient = [-slope for slope in gradient]
            face = self._downhill(cell, gradient, edges) if gradient else cell
            if face == cell:
                break
            cell = face

        centre = tuple(map(self._centre, cell, self.inner))
        value = self._probe(centre)
        if self.tape.may_jump and all(span.is_common for span in cell):
            for share in (1e-7, 1 - 1e-7):  # an extreme may be the limit at one side of a knot
                near = (Interval(span.lo + share * span.wid) for span in cell)
                self._probe(tuple(map(self._centre, near, self.inner)))
        if edges:
            self._probe(self._inside(cell, centre, edges))
        if gradient:
            value = -value if side else value
            bound = max(bound, _mean_value(value, gradient, cell, centre))
            if edges:
                value, gradient = relaxed(value, gradient, edges, cell, centre)
                bound = max(bound, _mean_value(value, gradient, cell, centre))
        if bound <= self.attained[side]:
            if bound > -math.inf:
                axis = self._axis(cell, splits, gradient, edges)
                # Among equals the oldest comes first, which finds attained values early.
                age = next(self._ages)
            else:
                axis = self._axis_to_bound(cell, splits, values)
                age = -next(self._ages)  # a search for infinity runs straight out
            heapq.heappush(self.heaps[side], _Entry(bound, age, cell, splits, axis))

    def _probe(self, point: Cell) -> Interval:
        self.work += self.cost
        value = self.tape.value(point)
        is_record = value.hi < self.attained[0] or -value.lo < self.attained[1]
        if is_record and all_hold(self.constraints, point):
            self.attained[0] = min(self.attained[0], value.hi)
            self.attained[1] = min(self.attained[1], -value.lo)
        return value

    def _inside(self, cell: Cell, centre: Cell, edges: list[Edge]) -> Cell:
        """A point near the cell that is likelier than its centre to meet the constraints."""
        point = list(centre)
        for axis, (span, (first, last)) in enumerate(zip(cell, self.inner, strict=True)):
            pull = sum(
                (edge.gradient[axis].hi > 0) - (edge.gradient[axis].lo < 0) for edge in edges
            )
            place = centre[axis].mid + math.copysign(span.wid, pull)
            if pull and first <= last and math.isfinite(place):
                point[axis] = Interval(min(max(place, first), last))
        return tuple(point)

    def _sharpened(self, cell: Cell, values: list[Interval]) -> Interval:
        value = or_entire(values[self.tape.result])
        groups = [[axis for axis, side in enumerate(cell) if 0 < 64 * side.mig < side.mag]]
        if not value.is_common and all(side.is_common for side in cell):
            groups.append([a for a, side in enumerate(cell) if (side.lo == 0) != (side.hi == 0)])
        trials = [[axis] for group in groups for axis in group]
        trials += [group for group in groups if len(group) > 1]
        for leads in trials or ([] if value.is_common else [[]]):
            self._tails = self._tails or Tails(self.tape)
            self.work += 10 * self.cost * max(1, len(leads))
            value = or_entire(value & self._tails.value(cell, values, leads))
        return value

    def _downhill(self, cell: Cell, gradient: list[Interval], edges: list[Edge]) -> Cell:
        """The face that holds the minimum: slide along each axis that is downhill and allowed."""
        face = list(cell)
        for axis, (span, slope) in enumerate(zip(cell, gradient, strict=True)):
            first, last = self.inner[axis]
            if slope.lo < 0 < slope.hi or first > last:
                continue
            down = slope.lo >= 0 and all(edge.gradient[axis].hi <= 0 for edge in edges)
            up = slope.hi <= 0 and all(edge.gradient[axis].lo >= 0 for edge in edges)
            if down and up:
                face[axis] = self._centre(span, (first, last))
            elif down:
                # An exact end lies between two floats, and the face keeps both.
                face[axis] = Interval(span.lo, min(span.hi, max(span.lo, first, -_FAR)))
            elif up:
                face[axis] = Interval(max(span.lo, min(span.hi, last, _FAR)), span.hi)
        return tuple(face)

    @staticmethod
    def _centre(span: Interval, inner: tuple[float, float]) -> Interval:
        """An interval, as thin as can be, that holds a point of the exact box."""
        if span.is_common:
            middle = span.mid
        else:
            middle = span.lo if span.lo > -math.inf else span.hi if span.hi < math.inf else 0.0
        return Interval(middle) if inner[0] <= middle <= inner[1] else span

    def _axis(
        self,
        cell: Cell,
        splits: tuple[int, ...],
        gradient: list[Interval] | None,
        edges: list[Edge],
    ) -> int | None:
        axes = _open_axes(cell, splits)
        neglected = min(axes, key=splits.__getitem__, default=None)
        if gradient is None or not axes:
            return neglected
        if edges and sum(splits) % 3 == 2:
            return neglected
        smear = {axis: (gradient[axis] * (cell[axis] - cell[axis])).mag for axis in axes}
        if self.tape.may_jump and math.inf in smear.values():
            return min((axis for axis in axes if smear[axis]), key=splits.__getitem__)
        return max(axes, key=lambda axis: (smear[axis], -splits[axis]))

    def _axis_to_bound(
        self, cell: Cell, splits: tuple[int, ...], values: list[Interval]
    ) -> int | None:
        axes = _open_axes(cell, splits)
        if all(span.is_common for span in cell):
            culprits = self.tape.culprits(values)
            axes = [axis for axis in axes if axis in culprits] or axes
        axis = min(axes, key=splits.__getitem__, default=None)
        is_at_infinity = any(span.mig >= _FAR for span in cell)
        return None if axis is None or (is_at_infinity and splits[axis] >= 8) else axis


def _open_axes(cell: Cell, splits: tuple[int, ...]) -> list[int]:
    return [
        axis
        for axis, span in enumerate(cell)
        if splits[axis] < _MAX_SPLITS and _cut(span) is not None
    ]


def _mean_value(value: Interval, gradient: list[Interval], cell: Cell, centre: Cell) -> float:
    for slope, span, middle in zip(gradient, cell, centre, strict=True):
        value = value + slope * (span - middle)
    return float(value.lo)


def _inner(low: sp.Expr, high: sp.Expr) -> tuple[float, float]:
    return float_bounds(low)[1], float_bounds(high)[0]
