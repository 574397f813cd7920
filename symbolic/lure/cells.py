"""A hull of the slopes that remembers how they move together.

The domain is cut into a grid of cells. On a cell of widths h, a slope s differs from the
multilinear interpolation of its values at the corners by at most

    sum over k of h_k^2 / 8 max |d^2 s / dx_k^2|.

The weights of that interpolation are the same for all slopes. So their vector is a convex
combination of its values at the grid's nodes, each moved by at most that node's remainder.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from ...errors import InputError
from ..language.constants import Array, float_bounds
from ..language.declaration import open_ended
from ..language.sparse import times
from ..ranges.derivatives import derivative
from ..ranges.grids import GridTape, Intervals
from ..ranges.pieces import first_switch
from .structure import Channel, Structure

MAX_NODES = 300_000
#: Covers the rounding of a few hundred floating-point operations on numbers of one sign.
ROUNDING = 1e-12
_PROBES = 24
#: Roughly how far intervals overestimate the second derivatives of a quotient.
_QUOTIENT = 6
#: A remainder below this share of a slope's range is not worth more cells.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Hull:
    """Arrays with an axis for each variable, then for each free slope, and last the channels."""

    slopes: Array
    remainders: Array

    def flat(self) -> tuple[Array, Array]:
        """Both, with a row for each node."""
        shape = math.prod(self.slopes.shape[:-1]), self.slopes.shape[-1]
        return self.slopes.reshape(shape), self.remainders.reshape(shape)


@dataclass(frozen=True, eq=False)
class Cells:
    """The slopes of a structure as functions of its bounded `variables`.

    A slope is free if its term has a kink, or if it depends on a variable without a range. It then
    keeps its own range, whatever the others do.
    """

    structure: Structure
    _hulls: dict[tuple[int, ...], Hull] = field(default_factory=dict, repr=False)

    @cached_property
    def _smooth(self) -> dict[int, tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]]:
        """By channel: the slope, and its second derivative in each of its variables."""
        found = {}
        for index in self.structure.box.varying:
            with contextlib.suppress(InputError):  # as for a table, whose slope jumps
                slope = self._slope(self.structure.channels[index])
                if slope is not None and not open_ended(slope, self.structure.domain):
                    names = slope.free_symbols
                    found[index] = slope, {x: derivative(derivative(slope, x), x) for x in names}
        return found

    def _slope(self, channel: Channel) -> sp.Expr | None:
        term = self.structure.terms[channel.term]
        if first_switch(term.expression) is not None:
            return None
        place, weight = next(iter(channel.G.todok().items()))
        meaning = zip(term.arguments, times(term.H, self.structure.states), strict=True)
        slope = derivative(term.expression, term.arguments[channel.argument])
        return slope.xreplace(dict(meaning)) * (term.G[place] / weight)

    @cached_property
    def variables(self) -> tuple[sp.Symbol, ...]:
        used = {name for _, curvatures in self._smooth.values() for name in curvatures}
        return tuple(name for name in self.structure.domain if name in used)

    @cached_property
    def _free(self) -> list[int]:
        return [index for index in self.structure.box.varying if index not in self._smooth]

    @cached_property
    def _values(self) -> GridTape:
        return GridTape([slope for slope, _ in self._smooth.values()], self.variables)

    @cached_property
    def _curvatures(self) -> tuple[list[tuple[int, int]], GridTape]:
        """The channel and the axis of each second derivative that is not 0, and all of these."""
        table = {
            (index, axis): curvatures[name]
            for index, (_, curvatures) in self._smooth.items()
            for axis, name in enumerate(self.variables)
            if curvatures.get(name, 0) != 0
        }
        return list(table), GridTape(list(table.values()), self.variables)

    @cached_property
    def _widths(self) -> list[float]:
        ranges = (self.structure.domain[name] for name in self.variables)
        return [float_bounds(high - low)[1] for low, high in ranges]

    def node_count(self, counts: Sequence[int]) -> int:
        return (
            math.prod(count + 1 for count in counts) * self.structure.box[self._free].vertex_count
        )

    def work(self, counts: tuple[int, ...]) -> float:
        """Roughly the seconds that `hull` takes. No clock is read."""
        if counts in self._hulls:
            return 0.0
        return 0.01 + self._curvatures[1].work(counts) + 2 * self._values.work(counts)

    def counts(
        self, most: int, least: Mapping[sp.Symbol, int] | None = None, most_nodes: int = MAX_NODES
    ) -> tuple[int, ...]:
        """Cells along each variable, up to `most` in all, spent where the slopes bend most."""
        counts = [(least or {}).get(name, 1) for name in self.variables]
        shares = self._remainder_shares
        while counts:
            axis = int(np.argmax(shares / np.array(counts) ** 2))
            more = [count + (index == axis) for index, count in enumerate(counts)]
            is_fine = shares[axis] / counts[axis] ** 2 < _NEGLIGIBLE
            if (
                is_fine
                or math.prod(more) > most
                or self.node_count(more) > min(most_nodes, MAX_NODES)
            ):
                break
            counts = more
        return tuple(counts)

    @cached_property
    def _remainder_shares(self) -> Array:
        """For each variable, an estimate of the remainder with one cell, in ranges of a slope."""
        lows = [float(self.structure.domain[name][0]) for name in self.variables]
        spread = np.random.default_rng(0).random((_PROBES, len(lows)))
        places, tape = self._curvatures
        found = tape.enclose([Intervals(x, x) for x in (lows + spread * self._widths).T])
        shares, ranges = np.zeros(len(lows)), self.structure.box.widths
        for (index, axis), (value, _) in zip(places, found, strict=True):
            size = np.abs(np.nan_to_num(value)).max()
            shares[axis] += size * self._widths[axis] ** 2 / 8 / ranges[index]
        shares[tape.divisor_axes] *= _QUOTIENT
        return shares

    def hull(self, counts: tuple[int, ...]) -> Hull:
        """Proved, for so many equal cells along each variable."""
        if counts not in self._hulls:
            self._hulls[counts] = self._hull(counts)
        return self._hulls[counts]

    def _hull(self, counts: tuple[int, ...]) -> Hull:
        box, free = self.structure.box, self._free
        self.structure.refuse(box.unbounded)
        if self.node_count(counts) > MAX_NODES:
            raise InputError(
                f"the slopes depend on {len(counts)} variables, and {len(free)} more are free: "
                f"their grid would pass the limit of {MAX_NODES:,} nodes."
            )
        shape = (*(count + 1 for count in counts), len(box))
        slopes, remainders = np.broadcast_to(box.lows, shape).copy(), np.zeros(shape)
        nodes, cells = self._grid(counts)
        spreads = self._spreads(counts, cells)
        for index, (lo, hi) in zip(self._smooth, self._values.enclose(nodes), strict=True):
            # At a node with no enclosure, the slope's own range is one.
            lo, hi = np.fmax(lo, box.lows[index]), np.fmin(hi, box.highs[index])
            slopes[..., index] = lo
            remainders[..., index] = (_at_nodes(spreads[index]) + (hi - lo)) * (1 + ROUNDING)
        corners = np.array(list(box[free].vertices()))
        slopes = np.repeat(slopes[..., None, :], len(corners), axis=-2)
        slopes[..., free] = corners
        return Hull(slopes, np.broadcast_to(remainders[..., None, :], slopes.shape))

    def _grid(self, counts: Sequence[int]) -> tuple[list[Intervals], list[Intervals]]:
        """Enclosures of the nodes, which are exact, and of the cells between them."""
        nodes, cells = [], []
        for axis, (name, count) in enumerate(zip(self.variables, counts, strict=True)):
            low, high = self.structure.domain[name]
            points = (low + (high - low) * sp.Rational(k, count) for k in range(count + 1))
            lo, hi = np.array(list(map(float_bounds, points))).T
            shape = [-1 if other == axis else 1 for other in range(len(counts))]
            nodes.append(Intervals(lo.reshape(shape), hi.reshape(shape)))
            cells.append(Intervals(lo[:-1].reshape(shape), hi[1:].reshape(shape)))
        return nodes, cells

    def _spreads(self, counts: Sequence[int], cells: list[Intervals]) -> dict[int, Array]:
        """By channel, how far the slope is from its interpolation on each cell."""
        spreads = {index: np.zeros(counts) for index in self._smooth}
        places, tape = self._curvatures
        for (index, axis), (lo, hi) in zip(places, tape.enclose(cells), strict=True):
            spreads[index] += np.maximum(-lo, hi) * (self._widths[axis] / counts[axis]) ** 2 / 8
        box = self.structure.box
        for index, (lo, hi) in zip(self._smooth, self._values.enclose(cells), strict=True):
            # Both lie in any enclosure of the slope. The formula needs it to be continuous.
            width = np.fmin(hi, box.highs[index]) - np.fmax(lo, box.lows[index])
            spreads[index] = np.fmin(spreads[index] + 0 * lo, width)
        return spreads


def _at_nodes(by_cell: Array) -> Array:
    """The largest value among the cells that meet at each node."""
    for axis in range(by_cell.ndim):
        count = by_cell.shape[axis]
        before, after = np.arange(-1, count).clip(0), np.arange(count + 1).clip(0, count - 1)
        by_cell = np.maximum(by_cell.take(before, axis), by_cell.take(after, axis))
    return by_cell
