"""The noise that designs and baselines assume: what is declared, and defaults for the rest."""

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ..._plain import short_list
from ...symbolic.correlation import bounding_factor
from ...symbolic.growth import refuse_unbounded_parameters
from ...symbolic.language.constants import Array
from ...symbolic.lure_form import find_structure
from ...symbolic.model import Model, algebraic_rows, uncertainty, varying_noise
from .scales import NOISE_SHARE, scales

_MOST_NAMES = 10


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """Standard deviations: per root unit of time on a state, per sample on an output."""

    states: Array
    outputs: Array
    #: The time between samples: the scenario's step, or else a share of the plant's time scale.
    period: float
    #: The states and outputs whose level is a default.
    assumed: tuple[str, ...]
    #: The sensors' noise is at most outputs x (mixing w), for independent w of unit variance.
    mixing: Array

    def notes(self) -> list[str]:
        """For a design: which levels are defaults."""
        listed = short_list(dict.fromkeys(self.assumed), _MOST_NAMES)
        return [f"[noise] gives no level for {listed}: defaults were used."] if listed else []

    def mixed(self, columns: Array, first: int) -> Array:
        """From `first` on, a column for each sensor's noise becomes one for each w."""
        result, sensors = np.array(columns), slice(first, first + len(self.outputs))
        result[:, sensors] = columns[:, sensors] @ self.mixing
        return result


def default_state_noise(model: Model) -> Array:
    sizes = scales(model)
    return NOISE_SHARE / 5 * sizes.states * np.sqrt(sizes.state_rates)


def disturbance_levels(model: Model) -> Array:
    """Per sample, by uncertain symbol. A disturbance fills its range evenly; a parameter has 0."""

    def level(variable: sp.Symbol) -> float:
        low, high = model.domain[variable]
        spread = (
            0.0 if variable in uncertainty(model).parameters else float(high - low) / math.sqrt(12)
        )
        return model.actuator_noise.get(variable.name, spread if math.isfinite(spread) else 0.0)

    return np.array([level(variable) for variable in uncertainty(model).symbols])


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
    return NoiseLevels(states, np.array(outputs), period, tuple(assumed), bounding_factor(model))


def design_noise(model: Model) -> NoiseLevels:
    """The declared noise, with a trace on every state: without it P may grow without bound."""
    find_structure(model)  # refuses a pole at any value of an uncertain parameter
    refuse_unbounded_parameters(model)
    levels, default = noise_levels(model), default_state_noise(model)
    if not model.noise:
        return levels
    declared = np.array([model.process_noise.get(name, 0.0) for name in model.state_names])
    trace = 3e-3 * ((declared / default).max() or 1) * default
    assumed = tuple(name for name in model.output_names if name not in model.sensor_noise)
    return replace(levels, states=np.maximum(declared, trace), assumed=assumed)


def with_default_floor(model: Model, noise: NoiseLevels) -> NoiseLevels:
    """With very little process noise declared, the best observer would be uselessly slow."""
    return replace(noise, states=np.maximum(noise.states, default_state_noise(model)))


def with_default_noise(model: Model) -> Model:
    """The model with the levels declared that estimators assume for it."""
    levels = noise_levels(model)
    if not levels.assumed:
        return model
    solved = algebraic_rows(model)
    rates = {
        f"{name}'": levels.states[row]
        for row, name in enumerate(model.state_names)
        if row not in solved
    }
    outputs = dict(zip(model.output_names, levels.outputs, strict=True))
    varying = varying_noise(model)
    rates |= {f"{name}'": level for name, level in varying.process.items() if f"{name}'" in rates}
    inputs = {**model.actuator_noise, **varying.actuator}
    return model.replace(noise={**rates, **outputs, **varying.sensor, **inputs})
