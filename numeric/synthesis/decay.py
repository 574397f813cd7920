"""Choosing a decay rate when none is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...errors import NoDesignError
from ..plant.lure import LurePlant
from ..plant.noise import with_default_floor
from ..plant.scales import magnitudes, scales, spectral_radius
from .lure_design import Request, find_stage
from .modes import HiddenMode

_HALVINGS = 10
_LARGE = 16


def two_digits(value: float) -> float:
    """Rounded down, so that a rate or a period that worked still works."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit * (1 + 1e-12)) * unit:.2g}")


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


def first_that(works: Callable[[int], bool], last: int) -> int:
    """The least k with works(k), given that `last` works and that what works goes on working."""
    failing = -1
    while last - failing > 1:
        middle = 0 if failing < 0 else (failing + last) // 2
        failing, last = (failing, middle) if works(middle) else (middle, last)
    return last


def halvings(fastest: float, count: int = _HALVINGS) -> list[float]:
    return [two_digits(fastest / 2**k) for k in range(count + 1)]


def default_decay(
    decays: Sequence[float], variance: Callable[[float], float], allowed: float = 4
) -> float:
    """The fastest of `decays` whose variance is at most `allowed` times that of the last one.

    `variance` raises `NoDesignError` where there is no design. For the last, so does this.
    """
    most = allowed * variance(decays[-1])

    def is_quiet(index: int) -> bool:
        try:
            return variance(decays[index]) <= most
        except NoDesignError:
            return False

    return decays[first_that(is_quiet, len(decays) - 1) if most < math.inf else -1]


def candidate_decays(plant: LurePlant, hidden: HiddenMode | None) -> list[float]:
    """From the natural decay down to one that is slow for the slowest state too."""
    slowest = scales(plant.model).state_rates.min()
    fastest = min(natural_decay(plant), hidden.decay / 2 if hidden else math.inf)
    if plant.size > _LARGE:  # each trial takes seconds
        return [two_digits(min(fastest, slowest / 2) / 16)]
    return halvings(fastest, _HALVINGS + max(0, math.ceil(math.log2(fastest / slowest))))


def lure_decay(plant: LurePlant, request: Request, decays: Sequence[float]) -> float:
    """`default_decay` for the H2 design of this plant."""
    noise = with_default_floor(plant.model, request.noise)
    trial = replace(request, objective="h2", noise=noise, quick=True)
    if request.form == "vertices":  # what the quicker multipliers allow, the vertices allow too
        injection = "measured" if request.injection == "auto" else request.injection
        trial = replace(trial, form="auto", injection=injection)

    def variance(decay: float) -> float:
        nonlocal trial
        solved = find_stage(plant, decay, trial)
        if decay == decays[-1] and solved.proof.multipliers is not None:
            trial = replace(trial, form="multipliers")
        return solved.candidate.cost

    return default_decay(decays, variance) if len(decays) > 1 else decays[0]
