"""A table in CasADi: a search finds the cell, and its polynomial is then plain arithmetic."""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca

from ..symbolic.language.constants import Array
from ..symbolic.language.tables import Table
from .c.arrays import row, search


def look_up(table: Table, orders: tuple[int, ...], arguments: Sequence[ca.SX]) -> ca.SX:
    """At the first and the last knot, CasADi's derivative is the slope inside the table."""
    axes, cells = _arrays(table, orders)
    index, distances = ca.SX(0), []
    for knots, x in zip(axes, arguments, strict=True):
        x = ca.if_else(x < knots[0], knots[0], ca.if_else(x > knots[-1], knots[-1], x))
        cell = ca.SX(0)
        if len(knots) > 2:
            # The side of the nearest knot is left to a comparison: the MHE sees that as the kink.
            nearest = 1 + search((knots[1:-2] + knots[2:-1]) / 2, x)
            cell = nearest - (x < row(knots[:, None], nearest))
        index = index * (len(knots) - 1) + cell
        distances.append(x - row(knots[:, None], cell))
    weights = ca.vertsplit(row(cells.reshape(-1, cells[(0,) * len(axes)].size), index))
    for distance, count in zip(distances[::-1], cells.shape[::-1], strict=False):
        weights = [horner(weights[k : k + count], distance) for k in range(0, len(weights), count)]
    return weights[0]


def horner(weights: Sequence[Any], x: ca.SX) -> ca.SX:
    return ca.SX(functools.reduce(lambda total, weight: total * x + weight, reversed(weights)))


@functools.lru_cache(maxsize=64)
def _arrays(table: Table, orders: tuple[int, ...]) -> tuple[list[Array], Array]:
    """Only a derivative needs the flat outer cells: a value is held by limiting the argument."""
    kept = tuple(slice(None) if order else slice(1, -1) for order in orders)
    axes = [knots[part].astype(float) for knots, part in zip(table.knots, kept, strict=True)]
    return axes, table.cells(orders)[kept].astype(float)
