"""From proved bounds on each input of an error system to the gains of a certificate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from ..symbolic.balls import float_bounds
from ..symbolic.model import Model, algebraic_rows
from ..symbolic.terms import typical
from .assumptions import is_parameter
from .noise import untold
from .proofs import product, total


def radius(low: float, high: float, centre: float) -> float:
    """An upper bound on how far a range reaches from `centre`."""
    reach = max(high - centre, centre - low)
    return math.nextafter(reach, math.inf) if reach else 0.0


def varying_part(slopes: Iterable[tuple[float, float]], row_bounds: Iterable[float]) -> float:
    """What the middle of a symbol's slope in each row leaves out acts as noise on that row."""
    return total(*map(product, (radius(*ends, typical(*ends)) for ends in slopes), row_bounds))


def named_gains(model: Model, bounds: Sequence[float]) -> tuple[dict[str, float], float]:
    """The gain of each signal by name, and the floor.

    `bounds` are for the noise on each state, on each output, and then for each of `untold`.
    """
    by_name: dict[str, float] = {}
    floor, names = 0.0, (*model.state_names, *model.output_names)
    for row, name in enumerate(names):
        if row not in algebraic_rows(model):
            by_name[name] = total(by_name.get(name, 0.0), bounds[row])
    for variable, gain in zip(untold(model), bounds[len(names) :], strict=False):
        if is_parameter(model, variable):
            low, high = model.domain[variable]
            floor = total(floor, product(gain, float_bounds((high - low) / 2)[1]))
        else:
            by_name[variable.name] = total(by_name.get(variable.name, 0.0), gain)
    return by_name, floor
