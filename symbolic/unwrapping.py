"""On which turn the reading of a wrapped sensor is taken, and what that leaves to assume.

A certificate is about y = h(x) + noise, without wraps. So a reading is unwrapped from the readings
alone: taken nearest to the prediction, it could hold a wrong estimate in place. What remains is the
turn of each first reading. It is harmless if whole turns of the plant's angles account for it,
since the plant so shifted obeys the model too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.matrices.normalforms import invariant_factors

from .angles import added_turns
from .language.constants import Array
from .language.sparse import symbols_in
from .model import Model, angle_positions
from .ranges.enclosures import range_or_entire

#: A step that is more than so many times the one before it is a gap.
LONG_STEP = 4
#: A range settles the turn only if it leaves this much room for noise, in radians and deviations.
_LEAST_ROOM, _DEVIATIONS = 0.1, 6


class Anchor(NamedTuple):
    """On the domain, the output lies within pi - room of centre + ratio x the output `leader`."""

    centre: float
    room: float
    leader: int | None = None
    ratio: float = 0.0


@dataclass(frozen=True, eq=False)
class Unwrapping:
    #: By wrapped output, in an order that has each leader first.
    anchors: Mapping[int, Anchor]
    #: The other wrapped outputs. Each reading is taken nearest to the one before.
    followed: tuple[int, ...]
    #: The states that can be shifted by a turn for all time, with the plant still a solution.
    states: tuple[int, ...]
    #: By output and by such state, the turns that one of its turns adds.
    turns: Array
    #: Whether such shifts account for any turns of the first readings.
    suits_any_guess: bool


@lru_cache(maxsize=32)
def unwrapping(model: Model) -> Unwrapping:
    angles = angle_positions(model)
    states = tuple(index for index in angles.periodic if _keeps_turns(model, index))
    turns = np.zeros((len(model.h), len(states)))
    for row in angles.outputs:
        output = model.h[row]
        turns[row] = [float(added_turns(output, model.states[index])) for index in states]
    anchors: dict[int, Anchor] = {}
    followed: list[int] = []
    # The sensor that turns least goes first: it can lead a geared one.
    for row in sorted(angles.outputs, key=lambda row: np.abs(turns[row]).sum()):
        if anchor := _anchor(model, row, [*angles.unwrapped, *followed]):
            anchors[row] = anchor
        else:
            followed.append(row)
    return Unwrapping(anchors, tuple(followed), states, turns, _is_onto(turns[followed]))


def _keeps_turns(model: Model, index: int) -> bool:
    """A map may drop a turn, or multiply it."""
    if not model.discrete:
        return True
    rows = enumerate(model.f)
    return all(added_turns(row, model.states[index]) == int(place == index) for place, row in rows)


def _is_onto(turns: Array) -> bool:
    if not turns.size:
        return not len(turns)
    factors = invariant_factors(sp.Matrix(turns.astype(int)), domain=sp.ZZ)
    return [abs(factor) for factor in factors] == [1] * len(turns)


def _anchor(model: Model, row: int, leaders: list[int]) -> Anchor | None:
    h, wrapped = list(model.h), angle_positions(model).outputs
    candidates: list[tuple[int | None, sp.Expr]] = [(None, sp.S.Zero)]
    own = [x for x in model.states if x in symbols_in(h[row])]
    for leader in leaders:
        shared = (x for x in own if x in symbols_in(h[leader]))
        for ratio in dict.fromkeys(h[row].diff(x) / h[leader].diff(x) for x in shared):
            if ratio.is_Integer or (ratio.is_Rational and leader not in wrapped):
                candidates.append((leader, ratio))
    levels = [model.sensor_noise.get(name, 0.0) for name in model.output_names]
    for other, ratio in candidates:
        found = range_or_entire(sp.expand_mul(h[row] - ratio * h[other or 0]), model.domain)
        room = math.pi - (found.hi - found.lo) / 2 - 1e-9
        noise = levels[row] + abs(float(ratio)) * levels[other or 0]
        if room > max(_LEAST_ROOM, _DEVIATIONS * noise):
            return Anchor((found.lo + found.hi) / 2, room, other, float(ratio))
    return None
