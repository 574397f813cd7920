"""How the effect of an uncertain parameter grows, where it multiplies something without a range."""

import math
from functools import lru_cache

import sympy as sp

from ..errors import InputError, SlopeError, located, shorten
from .language.declaration import open_ended
from .language.parser import parse
from .language.printing import rounded, to_text
from .language.sparse import symbols_in
from .model import Model, row_places, uncertainty
from .ranges.balls import total
from .ranges.derivatives import derivative
from .ranges.enclosures import slope_range, value_range


def magnitude_name(factor: sp.Expr) -> str:
    """Its key among a certificate's gains. No declared name has bars."""
    return f"|{to_text(factor)}|"


def magnitude_factor(name: str, model: Model) -> sp.Expr:
    """The inverse of `magnitude_name`."""
    return parse(name.strip("|"), {variable.name: variable for variable in model.domain})


def is_magnitude(name: str) -> bool:
    return name.startswith("|")


@lru_cache(maxsize=2048)
def growth(model: Model, parameter: sp.Symbol) -> list[dict[sp.Expr, float]]:
    """For each row of f and h, the c_j in |its slope in the parameter| <= the sum of c_j |g_j|.

    Each g_j is 1, or a product of factors that have no bound and hold no parameter.
    """
    rows: list[dict[sp.Expr, float]] = []
    for row, place in zip((*model.f.flat(), *model.h.flat()), row_places(model), strict=True):
        rows.append({})
        if parameter in symbols_in(row):
            with located(place):
                rows[-1] = _row_growth(model, row, parameter)
    return rows


def _row_growth(model: Model, row: sp.Expr, parameter: sp.Symbol) -> dict[sp.Expr, float]:
    def largest(expression: sp.Expr) -> float:
        return value_range(expression, model.domain).mag

    slope = slope_range(row, parameter, model.domain)  # refuses a jump
    if math.isfinite(slope.hi - slope.lo):
        return {sp.S.One: slope.mag}
    terms: dict[sp.Expr, float] = {}
    for summand in sp.Add.make_args(sp.expand_mul(derivative(row, parameter))):
        try:
            factor = sp.Mul(*(f for f in sp.Mul.make_args(summand) if math.isinf(largest(f))))
            size = largest(summand / factor)
        except InputError:
            factor, size = summand, math.inf
        if math.isinf(size) or factor.has(*uncertainty(model).parameters):
            raise _refusal(model, parameter, factor)
        terms[factor] = total(terms.get(factor, 0.0), size)
    return terms


def _refusal(model: Model, parameter: sp.Symbol, factor: sp.Expr) -> SlopeError:
    names = " and ".join(open_ended(factor, model.domain)) or "the states"
    return SlopeError(
        f"the uncertain parameter {parameter} acts through {shorten(rounded(factor), 60)}, which "
        f"has no bound, so neither has the error. Give {names} a range under [domain], or "
        f"give {parameter} a single value."
    )


def refuse_unbounded_parameters(model: Model) -> None:
    """Raises where the effect of a parameter has no such bound."""
    for name in uncertainty(model).parameters:
        low, high = model.domain[name]
        if low != high:
            growth(model, name)
