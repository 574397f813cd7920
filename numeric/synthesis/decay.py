"""Choosing a decay rate when none is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import NoDesignError
from ..plant.lure import Plant
from ..plant.noise import default_state_noise
from ..plant.scales import magnitudes, scales, spectral_radius
from .lure_design import Request, find_stage
from .modes import HiddenMode

_HALVINGS = 10
_VARIANCE_ALLOWED = 4
_LARGE = 16


def two_digits(value: float) -> float:
    """Rounded down, so that a rate or a period that worked still works."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit * (1 + 1e-12)) * unit:.2g}")


def natural_decay(plant: Plant) -> float:
    """Half the rate at which the plant can move, and no more than 0.5 a step."""
    if plant.model.discrete:
        change = np.abs(plant.structure.jacobian(plant.centres)[: plant.size] - np.eye(plant.size))
        sizes = magnitudes(plant.structure)[: plant.size]
        np.fill_diagonal(sizes, change.diagonal())
        return min(0.5, spectral_radius(sizes) / 2 or 0.05)
    return min(scales(plant.model).rate / 2, 0.5 / (plant.period or 1e-300))


def first_that(works: Callable[[int], bool], last: int) -> int:
    """The least k with works(k), given that `last` works and that what works goes on working."""
    failing = -1
    while last - failing > 1:
        middle = 0 if failing < 0 else (failing + last) // 2
        failing, last = (failing, middle) if works(middle) else (middle, last)
    return last


def choose_decay(plant: Plant, request: Request, hidden: HiddenMode | None) -> float:
    """As `quiet_decay`, or the slowest that it tries if even that has no design."""
    try:
        return quiet_decay(plant, request, hidden)
    except NoDesignError:
        return candidate_decays(plant, hidden)[-1]


def candidate_decays(plant: Plant, hidden: HiddenMode | None) -> list[float]:
    """From the natural decay down to one that is slow for the slowest state too."""
    sizes = scales(plant.model)
    fastest = min(natural_decay(plant), hidden.decay / 2 if hidden else math.inf)
    if plant.size > _LARGE:  # each trial takes seconds
        return [two_digits(min(fastest, sizes.paces.min() / 2) / 16)]
    further = max(0, math.ceil(math.log2(fastest / sizes.paces.min())))
    return [two_digits(fastest / 2**k) for k in range(_HALVINGS + further + 1)]


def quiet_decay(plant: Plant, request: Request, hidden: HiddenMode | None) -> float:
    """The fastest candidate that is feasible and at most doubles the RMS error of the slowest."""
    decays = candidate_decays(plant, hidden)
    if len(decays) == 1:
        return decays[0]
    # With very little process noise declared, the best observer would be uselessly slow.
    states = np.maximum(request.noise.states, default_state_noise(plant.model))
    noise = replace(request.noise, states=states)
    trial = replace(request, objective="h2", noise=noise, hurried=True)
    if request.form == "vertices":  # what the quicker multipliers allow, the vertices allow too
        injection = "measured" if request.injection == "auto" else request.injection
        trial = replace(trial, form="auto", injection=injection)
    slowest = find_stage(plant, decays[-1], trial)
    allowed = _VARIANCE_ALLOWED * slowest.candidate.cost
    if slowest.stage.multipliers is not None:
        trial = replace(trial, form="multipliers")

    def is_quiet(index: int) -> bool:
        try:
            return find_stage(plant, decays[index], trial).candidate.cost <= allowed
        except NoDesignError:
            return False

    return decays[first_that(is_quiet, len(decays) - 1) if allowed < math.inf else -1]
