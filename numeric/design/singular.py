"""Designing for a model with jumps or roots at 0."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from ...errors import NoDesignError
from ...symbolic.model import Model
from ...symbolic.stand_ins import Singularities
from ..certificates.singular import MONOTONE_METHOD
from ..methods import method_named
from ..plant.widths import SHARES, widths
from ..synthesis.budget import without_advice
from ..synthesis.forecast import Forecast, forecast_for
from ..synthesis.sizes import Size
from .designs import FAILURES, Design, design_for, make_design

#: What a proof without a floor may cost, next to the error with stand-ins.
_MOST_FOR_NO_FLOOR = 1.5


def singular_design(
    found: Singularities,
    method: str,
    options: Mapping[str, Any],
    designed: Callable[[Model], Design],
) -> Design:
    """The jumps as written, if that proves the same decay at little cost. Otherwise stand-ins."""
    if method not in ("auto", MONOTONE_METHOD) or any(term.exponent for term in found.terms):
        return _with_stand_ins(found, designed)
    try:
        made = _with_stand_ins(found, designed)
    except NoDesignError:
        if exact := _monotone(found.model, options):
            return exact
        raise
    if _is_weak(made) and (exact := _monotone(found.model, options)):
        return exact
    is_rival = made.decay and method_named(made.method).rank == method_named(MONOTONE_METHOD).rank
    # Only the SDP takes a slope without a bound.
    is_slow = Size(len(found.model.states), len(found.model.h), effort=30).objection()
    if is_slow and options.get("solver") != "sdp":
        return made
    if is_rival and (exact := _monotone(found.model, {**options, "decay": made.decay})):
        forecast = forecast_for(made._proved_model, None)
        if _error(exact, forecast) <= _MOST_FOR_NO_FLOOR * _error(made, forecast):
            exact._options = options
            return exact
    return made


def _is_weak(design: Design) -> bool:
    """Certified in a region only, or with no fixed decay."""
    return bool(design.certificate and (design.certificate.region or not design.decay))


def _error(design: Design, forecast: Forecast) -> float:
    """Linearised at the jump, a stand-in would look far steeper than it mostly is."""
    assert design.certificate
    return (
        forecast.error(design._observer) if forecast.runs else design.certificate.disturbance_gain
    )


def _monotone(model: Model, options: Mapping[str, Any]) -> Design | None:
    with contextlib.suppress(*FAILURES), without_advice():
        return make_design(model, MONOTONE_METHOD, {"injection": "none", **options})
    return None


def _with_stand_ins(found: Singularities, designed: Callable[[Model], Design]) -> Design:
    """With the narrowest that can be proved, and in a region only if none can globally."""

    def attempt(share: float) -> Design:
        sizes = widths(found, share)
        inner = designed(found.covering(sizes))
        if not method_named(inner.method).needs_slopes:  # it was given the model as written
            return inner
        return design_for(found.model, inner, {"stand_in_widths": list(map(float, sizes))})

    weak: list[Design] = []
    for share in SHARES[:-1]:
        with contextlib.suppress(*FAILURES), without_advice():
            if (made := attempt(share)).certified:
                if not _is_weak(made):
                    return made
                weak.append(made)
    if not weak:
        return attempt(SHARES[-1])
    with contextlib.suppress(*FAILURES), without_advice():
        if (made := attempt(SHARES[-1])).certified and not _is_weak(made):
            return made
    return weak[0]
