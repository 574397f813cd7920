"""Whole turns, for CasADi columns and NumPy arrays alike."""

import math
from collections.abc import Collection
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


def nearest(angle: Any, reference: Any) -> Any:
    """The angle on the turn that is nearest to `reference`. One that is there keeps every bit."""
    return angle - TURN * whole_turns(angle - reference)


def wrapped(angle: Any) -> Any:
    """In [-pi, pi)."""
    return angle - TURN * whole_turns(angle)


def wrapped_rows(column: ca.SX, rows: Collection[int]) -> ca.SX:
    result = ca.SX(column)
    for row in rows:
        result[row] = wrapped(column[row])
    return result


def wrapped_columns(table: Array, columns: Collection[int]) -> Array:
    """Along the last axis. What is not finite stays as it is."""
    if not columns:
        return table
    result, angles = np.array(table), table[..., list(columns)]
    with np.errstate(invalid="ignore"):
        result[..., list(columns)] = np.where(np.isfinite(angles), wrapped(angles), angles)
    return result


def state_errors(model: Model, truth: Array, estimate: Array) -> Array:
    """truth - estimate, with a column for each state. An angle's is the shorter way round."""
    return wrapped_columns(truth - estimate, angle_positions(model).states)
