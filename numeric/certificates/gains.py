"""From proved bounds on each input of an error system to the gains of a certificate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from ...errors import CertificateError, InputError, located, shorten
from ...symbolic.language.printing import rounded
from ...symbolic.lure.terms import typical
from ...symbolic.model import Model, algebraic_rows, row_places
from ...symbolic.ranges.balls import float_bounds
from ...symbolic.ranges.enclosures import slope_range
from ..plant.noise import untold
from .assumptions import is_parameter
from .lyapunov import product, total


def radius(low: float, high: float, centre: float) -> float:
    """An upper bound on how far a range reaches from `centre`."""
    reach = max(high - centre, centre - low)
    return math.nextafter(reach, math.inf) if reach else 0.0


def varying_part(slopes: Iterable[tuple[float, float]], row_bounds: Iterable[float]) -> float:
    """What the middle of a symbol's slope in each row leaves out acts as noise on that row."""
    return total(*map(product, (radius(*ends, typical(*ends)) for ends in slopes), row_bounds))


def refuse_unbounded_parameters(model: Model) -> None:
    """A certificate whose floor is infinite would promise nothing."""
    uncertain = [name for name in model._assumed if is_parameter(model, name)]
    for row, place in zip((*model.f, *model.h), row_places(model), strict=True):
        for name in uncertain:
            low, high = model.domain[name]
            if low == high or not row.has(name):
                continue
            with located(place):
                slope = slope_range(row, name, model.domain)
            if math.isinf(slope.hi - slope.lo):
                factor = row.diff(name)
                open_ended = sorted(
                    other.name
                    for other in factor.free_symbols
                    if any(end.is_infinite for end in model.domain[other])
                )
                raise InputError(
                    f"{place}: the uncertain parameter {name} multiplies "
                    f"{shorten(rounded(factor), 60)}, which has no bound, so neither has the "
                    f"error. Give {' and '.join(open_ended) or 'the states'} a range under "
                    f"[domain], or give {name} a single value."
                )


def named_gains(model: Model, bounds: Sequence[float]) -> tuple[dict[str, float], float]:
    """The gain of each signal by name, and the floor, which must be finite.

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
    if math.isinf(floor):
        raise CertificateError(
            "nothing bounds the error that the uncertain parameters cause. Give the states a range "
            "under [domain], or give each parameter a single value."
        )
    return by_name, floor
