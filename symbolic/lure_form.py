"""A model's Lur'e form, and its slopes in the symbols that an estimator does not get."""

import math
from functools import lru_cache

import sympy as sp

from ..errors import InputError, SlopeError, located, shorten
from .language.printing import rounded
from .lure.splitting import split
from .lure.structure import Structure
from .model import Model, nominal, row_places, uncertainty
from .ranges.enclosures import Box, slope_range


def find_structure(model: Model, *, as_estimated: bool = False) -> Structure:
    """The structure of f and h. `as_estimated` takes them as `nominal` gives them."""
    return _structure(model, as_estimated and bool(uncertainty(model).nominal))


@lru_cache(maxsize=64)
def _structure(model: Model, as_estimated: bool) -> Structure:
    f, h = nominal(model) if as_estimated else (model.f, model.h)
    try:
        return split([*f, *h], model.states, model.domain, row_places(model))
    except InputError as error:
        raise SlopeError(*error.args) from None


def slope_ends(row: sp.Expr, variable: sp.Symbol, domain: Box) -> tuple[float, float]:
    """A proved range of the slope. Across a jump it is infinite."""
    if not row.has(variable):
        return 0.0, 0.0
    try:
        proved = slope_range(row, variable, domain)
    except InputError:
        return -math.inf, math.inf
    return proved.lo, proved.hi


def uncertainty_slopes(model: Model, domain: Box) -> list[list[tuple[float, float]]]:
    """For each uncertain symbol, the range of the slope of each row of f and h in it."""
    rows = (*model.f, *model.h)
    return [[slope_ends(row, name, domain) for row in rows] for name in uncertainty(model).symbols]


def refuse_unbounded_parameters(model: Model) -> None:
    """A certificate whose floor is infinite would promise nothing."""
    for row, place in zip((*model.f, *model.h), row_places(model), strict=True):
        for name in uncertainty(model).parameters:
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
                raise SlopeError(
                    f"{place}: the uncertain parameter {name} multiplies "
                    f"{shorten(rounded(factor), 60)}, which has no bound, so neither has the "
                    f"error. Give {' and '.join(open_ended) or 'the states'} a range under "
                    f"[domain], or give {name} a single value."
                )
