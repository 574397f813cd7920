"""A model's Lur'e form, and its slopes in the symbols that an estimator does not get."""

import math
from functools import lru_cache

import sympy as sp

from .._progress import progress
from ..errors import InputError, SlopeError
from .lure.splitting import split
from .lure.structure import Structure
from .model import Model, nominal, row_places, uncertainty
from .ranges.enclosures import Box, slope_range
from .stand_ins import slopes_for


def find_structure(model: Model, *, as_estimated: bool = False) -> Structure:
    """The structure of f and h. `as_estimated` takes them as `nominal` gives them."""
    return _structure(model, as_estimated and bool(uncertainty(model).nominal))


@lru_cache(maxsize=64)
def _structure(model: Model, as_estimated: bool) -> Structure:
    f, h = nominal(model) if as_estimated else (model.f, model.h)
    try:
        with progress("bounding the slopes"):
            return split([*f, *h], model.states, model.domain, row_places(model), slopes_for(model))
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
    slopes = {name: [(0.0, 0.0)] * len(rows) for name in uncertainty(model).symbols}
    for index, row in enumerate(rows if slopes else ()):
        for name in row.free_symbols & slopes.keys():
            slopes[name][index] = slope_ends(row, name, domain)
    return list(slopes.values())
