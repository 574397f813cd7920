"""Small steps on CasADi columns."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import casadi as ca


def stacked(entries: Iterable[Any]) -> ca.SX:
    """An SX column, also of plain numbers or of nothing."""
    return ca.vertcat(ca.SX(0, 1), *entries)


def all_of(*conditions: Any) -> ca.SX:
    """Over all entries. CasADi's own `logic_all` compares each with 1 again."""
    return functools.reduce(ca.logic_and, ca.vertsplit(ca.vertcat(*conditions)))


def any_of(*conditions: Any) -> ca.SX:
    return functools.reduce(ca.logic_or, ca.vertsplit(ca.vertcat(*conditions)))


def lowest(values: Iterable[Any]) -> Any:
    return functools.reduce(ca.fmin, values)


def highest(values: Iterable[Any]) -> Any:
    return functools.reduce(ca.fmax, values)


def saturated(value: ca.SX, low: float, high: float) -> ca.SX:
    """Within its ends. Where one is finite, it takes the place of a NaN."""
    value = ca.fmax(value, low) if low > -math.inf else value
    return ca.fmin(value, high) if high < math.inf else value


def clipped(value: ca.SX, low: float, high: float) -> ca.SX:
    """As `saturated`, but it lets a NaN through."""
    value = ca.if_else(value < low, low, value) if math.isfinite(low) else value
    return ca.if_else(value > high, high, value) if math.isfinite(high) else value
