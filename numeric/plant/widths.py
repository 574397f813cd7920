"""How wide the stand-ins for jumps and roots are, and the model that a filter runs."""

import math

import sympy as sp

from ...errors import InputError
from ...symbolic.language.declaration import is_finite
from ...symbolic.model import Model
from ...symbolic.ranges.enclosures import value_range
from ...symbolic.stand_ins import Singularities, singularities
from .guesses import around_centre
from .scales import scales

#: Of an argument's reach. A narrow stand-in is nearer to the term, and a wide one less steep.
SHARES = (1e-3, 2e-2, 0.4)
_FILTER_SHARE = 1e-4


def widths(found: Singularities, share: float) -> list[sp.Rational]:
    model, box = found.model, dict(found.model.domain)
    for state, size in zip(model.states, scales(model).states, strict=True):
        if not is_finite(box[state]):
            low, high = around_centre(model, state, size)
            box[state] = sp.Rational(low), sp.Rational(high)
    reaches = (value_range(abs(term.argument), box).hi for term in found.terms)
    return [sp.Rational(f"{share * (r if 0 < r < math.inf else 1):.1g}") for r in reaches]


def for_filters(model: Model) -> Model:
    try:
        found = singularities(model)
    except InputError:  # a filter does not need the model to be defined all over its domain
        return model
    if found is None or not any(term.exponent for term in found.terms):
        return model
    return found.without_roots(widths(found, _FILTER_SHARE))
