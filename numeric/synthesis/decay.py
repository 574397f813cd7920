"""Choosing a decay rate when none is asked for."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...errors import NoDesignError
from ...symbolic.model import Model
from ...symbolic.observer import Observer
from ..certificates.lure_observer import LureObserver
from ..plant.lure import LurePlant
from ..plant.noise import noise_levels
from ..plant.scales import magnitudes, scales, spectral_radius
from .bisection import two_digits
from .forecast import Forecast, forecast_for, settling_decay
from .lure_design import find_stage
from .modes import HiddenMode
from .request import Request

#: Next to the least error: what counts as the same, what any speed may cost, and what the speed
#: to settle within the scenario may cost.
_SAME, _CHEAP, _TO_SETTLE = 1.03, 1.1, 1.2
#: The search strides by the first factor, and ends when its neighbours are within the second.
_STRIDE, _FINE = 4, 1.6
_TRIALS, _FEW_TRIALS = 14, 5
#: Beyond these sizes each trial takes long. Beyond the last there is no search.
_MOST_STATES, _MOST_VERTICES, LARGE = 8, 64, 16
#: The share of a hidden mode's rate that a default may reach. Nearer to it, P degenerates.
OF_HIDDEN = 0.8

#: Makes the observer for a decay, or raises `NoDesignError`.
Trial = Callable[[float], Observer]


def natural_decay(plant: LurePlant) -> float:
    """Half the rate at which the plant can move, and no more than 0.5 a step."""
    if plant.model.discrete:
        change = np.abs(
            plant.structure.jacobian(plant.box.centres)[: plant.size] - np.eye(plant.size)
        )
        sizes = magnitudes(plant.structure)[: plant.size]
        np.fill_diagonal(sizes, change.diagonal())
        return min(0.5, spectral_radius(sizes) / 2 or 0.05)
    return min(scales(plant.model).rate / 2, 0.5 / (plant.period or 1e-300))


def is_costly(states: int, vertices: int) -> bool:
    return states > _MOST_STATES or vertices > _MOST_VERTICES


def decay_range(plant: LurePlant, hidden: HiddenMode | None) -> tuple[float, float]:
    """From a decay that is slow for the slowest state too, to the most that is worth trying."""
    slowest = scales(plant.model).state_rates.min()
    unseen = hidden.decay if hidden else math.inf
    natural = min(natural_decay(plant), unseen / 2)
    if plant.size > LARGE:
        only = two_digits(min(natural, slowest / 2) / 16)
        return only, only
    halvings = 10 + max(0, math.ceil(math.log2(natural / slowest)))
    return two_digits(natural / 2**halvings), OF_HIDDEN * unseen


def default_decay(
    model: Model,
    trial: Trial,
    span: tuple[float, float],
    *,
    period: float | None = None,
    costly: bool = False,
) -> float:
    """The fastest decay whose forecast error is about the least. See docs/methods.md.

    The slow end of `span` is tried first. If that has no design, this raises as `trial` does.
    """
    slow, limit = span
    if limit <= slow:
        return two_digits(limit)
    first = trial(slow)
    forecast = forecast_for(model, period)
    errors = {slow: forecast.error(first)}
    if forecast.runs and errors[slow] == math.inf:
        forecast = Forecast(model)
        errors[slow] = forecast.error(first)
    # No observer settles in less than a few samples.
    limit = two_digits(max(slow, min(limit, 0.5 / (period or noise_levels(model).period))))
    settling = two_digits(min(limit, settling_decay(model) or scales(model).rate / 2))
    # The error can have several dips, as the form of the LMIs changes with the decay.
    strides = range(4 if forecast.runs and not costly else 1)
    planned = [two_digits(settling / _STRIDE**k) for k in strides]
    for _ in range((_FEW_TRIALS if costly else _TRIALS) - 1):
        decay = planned.pop(0) if planned else _next_trial(errors, settling, limit)
        if decay is None:
            break
        try:
            errors[decay] = errors.get(decay) or forecast.error(trial(decay))
        except NoDesignError:
            errors[decay] = math.inf
        if math.isclose(errors[decay], errors[slow], rel_tol=0.01):  # so is all that lies between
            planned = []
    return _preferred(errors, settling) if min(errors.values()) < math.inf else slow


def chosen_note(decay: float) -> str:
    return f"No decay was asked for. {decay:g} was chosen, the fastest that adds little error."


def _fastest_within(errors: Mapping[float, float], factor: float, most: float = math.inf) -> float:
    allowed = factor * min(errors.values())
    return max((d for d, error in errors.items() if error <= allowed and d <= most), default=0.0)


def _preferred(errors: Mapping[float, float], settling: float) -> float:
    return max(_fastest_within(errors, _CHEAP), _fastest_within(errors, _TO_SETTLE, settling))


def _next_trial(errors: Mapping[float, float], settling: float, limit: float) -> float | None:
    """In the most promising gap that may hold a lower error, or a faster decay that is cheap."""
    best, chosen = _fastest_within(errors, _SAME), _preferred(errors, settling)
    if min(errors.values()) == math.inf:
        return None
    is_flat = errors[min(errors)] <= _SAME * errors[best]
    if chosen == max(errors) < limit:
        return two_digits(min(_STRIDE * chosen, limit))
    gaps = [
        (min(max(errors[low], errors[high]), 10 * errors[best]) / math.log(high / low), low * high)
        for low, high in itertools.pairwise(sorted(errors))
        if high > _FINE * low and (low in (best, chosen) or (high == best and not is_flat))
    ]
    return two_digits(math.sqrt(min(gaps)[1])) if gaps else None


def lure_decay(plant: LurePlant, request: Request, span: tuple[float, float]) -> float:
    """`default_decay` for the H2 design of this plant."""
    quick = replace(request, objective="h2", quick=True)
    if request.form == "vertices":  # what the quicker multipliers allow, the vertices allow too
        injection = "measured" if request.injection == "auto" else request.injection
        quick = replace(quick, form="auto", injection=injection)

    def trial(decay: float) -> Observer:
        nonlocal quick
        stage = find_stage(plant, decay, quick).proof
        if decay == span[0] and stage.multipliers is not None:
            quick = replace(quick, form="multipliers")
        return LureObserver(plant, [stage]).symbolic()

    costly = is_costly(plant.size, plant.feedback_box(plant.measured_injection).vertex_count)
    return default_decay(plant.model, trial, span, period=plant.period, costly=costly)
