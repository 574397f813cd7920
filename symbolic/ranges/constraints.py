"""Constraints that cut a box, and what they say about one cell of it."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from ..language.constants import float_bounds
from .intervals import ENTIRE, Interval
from .tapes import Cell, Tape


class Constraint(NamedTuple):
    """tape >= limit, where the exact limit lies in the interval."""

    tape: Tape
    limit: Interval


class Edge(NamedTuple):
    """A constraint that may hold on only a part of a cell, and its gradient there."""

    constraint: Constraint
    gradient: list[Interval]


def constraints_on(
    core: sp.Expr, low: sp.Expr, high: sp.Expr, variables: Sequence[sp.Symbol]
) -> list[Constraint]:
    return [
        Constraint(Tape(side, variables), Interval(*float_bounds(limit)))
        for side, limit in ((core, low), (-core, -high))
        if not limit.is_infinite
    ]


def edges_in(constraints: Sequence[Constraint], cell: Cell) -> list[Edge] | None:
    """None if no point of the cell meets them all."""
    edges = []
    for constraint in constraints:
        tape, limit = constraint
        values = tape.forward(cell)
        value = values[tape.result]
        if value.hi < limit.lo:
            return None
        if not value.lo >= limit.hi:
            edges.append(Edge(constraint, tape.gradient(values) or [ENTIRE] * len(cell)))
    return edges


def all_hold(constraints: Sequence[Constraint], point: Cell) -> bool:
    return all(tape.value(point).lo >= limit.hi for tape, limit in constraints)


def relaxed(
    value: Interval, gradient: list[Interval], edges: list[Edge], cell: Cell, centre: Cell
) -> tuple[Interval, list[Interval]]:
    """Value and gradient of f - sum m (g - limit), which is at most f where the g hold.

    Any multipliers m >= 0 are sound. These flatten the gradient, as at a constrained minimum.
    """
    widths = [side.wid for side in cell]
    for (tape, limit), normal in edges:
        if not all(part.is_common for part in (*normal, *gradient, *cell)):
            continue
        across = [part.mid * width for part, width in zip(normal, widths, strict=True)]
        rise = sum(a * g.mid * w for a, g, w in zip(across, gradient, widths, strict=True))
        length = sum(a * a for a in across)
        if length > 0 and 0 < rise / length < 1e300:
            weight = Interval(rise / length)
            value = value - weight * (tape.value(centre) - limit)
            gradient = [g - weight * part for g, part in zip(gradient, normal, strict=True)]
    return value, gradient
