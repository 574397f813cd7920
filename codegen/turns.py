"""Whole turns, for CasADi columns and NumPy arrays alike."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from ..symbolic.model import Model, angle_positions

TURN = 2 * math.pi


def whole_turns(angle: Any) -> Any:
    """The nearest number of them."""
    floor = ca.floor if isinstance(angle, ca.SX | ca.MX | ca.DM) else np.floor
    return floor(angle * (1 / TURN) + 0.5)


def nearest(angle: Any, reference: Any, period: Any = TURN) -> Any:
    """The angle on the turn that is nearest to `reference`. One that is there keeps every bit."""
    return angle - period * whole_turns((angle - reference) * (TURN / period))


def wrapped(angle: Any, period: Any = TURN) -> Any:
    """In [-pi, pi), or within half a period of 0."""
    return nearest(angle, 0, period)


def _periods(places: Collection[int]) -> Mapping[int, float]:
    return places if isinstance(places, Mapping) else dict.fromkeys(places, TURN)


def wrapped_rows(column: ca.SX, rows: Collection[int]) -> ca.SX:
    result = ca.SX(column)
    for row, period in _periods(rows).items():
        result[row] = wrapped(column[row], period)
    return result


def wrapped_columns(table: Array, columns: Collection[int]) -> Array:
    """Along the last axis. What is not finite stays as it is."""
    if not columns:
        return table
    result, angles = np.array(table), table[..., list(columns)]
    periods = np.array(list(_periods(columns).values()))
    with np.errstate(invalid="ignore"):
        result[..., list(columns)] = np.where(np.isfinite(angles), wrapped(angles, periods), angles)
    return result


def state_errors(model: Model, truth: Array, estimate: Array) -> Array:
    """truth - estimate, with a column for each state. An angle's is the shorter way round."""
    angles = angle_positions(model)
    return wrapped_columns(truth - estimate, angles.moduli(angles.states))
