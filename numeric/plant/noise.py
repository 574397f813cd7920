"""The noise that designs and baselines assume: what is declared, and defaults for the rest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ...symbolic.model import Model, algebraic_rows
from ...symbolic.ranges.balls import Array
from ..certificates.assumptions import is_parameter
from .scales import NOISE_SHARE, scales


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """Standard deviations: per root unit of time on a state, per sample on an output."""

    states: Array
    outputs: Array
    #: The time between samples: the scenario's step, or else a share of the plant's time scale.
    period: float
    #: The states and outputs whose level is a default.
    assumed: tuple[str, ...]


def default_state_noise(model: Model) -> Array:
    sizes = scales(model)
    return NOISE_SHARE / 5 * sizes.states * np.sqrt(sizes.paces)


def untold(model: Model) -> tuple[sp.Symbol, ...]:
    """The symbols whose true value an estimator does not get, noisy inputs included."""
    noisy = (variable for variable in model.inputs if variable.name in model.actuator_noise)
    return (*model._assumed, *noisy)


def disturbance_levels(model: Model) -> Array:
    """Per sample, for each of `untold`. A disturbance fills its range evenly; a parameter has 0."""

    def level(variable: sp.Symbol) -> float:
        low, high = model.domain[variable]
        spread = 0.0 if is_parameter(model, variable) else float(high - low) / math.sqrt(12)
        return model.actuator_noise.get(variable.name, spread if math.isfinite(spread) else 0.0)

    return np.array([level(variable) for variable in untold(model)])


def noise_levels(model: Model) -> NoiseLevels:
    """Once any state has a declared level, the others have none. No output is free of noise."""
    sizes = scales(model)
    assumed = [name for name in model.output_names if name not in model.sensor_noise]
    states = np.array([model.process_noise.get(name, 0.0) for name in model.state_names])
    if not any(name in model.process_noise for name in model.state_names):
        states = default_state_noise(model)
        solved = algebraic_rows(model)
        assumed[:0] = [name for row, name in enumerate(model.state_names) if row not in solved]
    outputs = [
        model.sensor_noise.get(name, NOISE_SHARE * size) or 1e-6 * size
        for name, size in zip(model.output_names, sizes.outputs, strict=True)
    ]
    period = 1.0 if model.discrete else model._scenario.step or 0.02 / sizes.rate
    return NoiseLevels(states, np.array(outputs), period, tuple(assumed))
