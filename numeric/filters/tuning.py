"""The covariances that the baselines assume: what the model implies, or what the user gives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from ...codegen.plant import Plant, driven
from ...errors import InputError, refuse_unknown
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, algebraic_rows, uncertainty
from ..options import as_lists, matrix_option, positive
from ..plant.guesses import centre, ends
from ..plant.noise import disturbance_levels, noise_levels
from ..plant.scales import scales
from ..plant.unknown_inputs import drift_levels


class TuningError(InputError):
    """The fault is in what the user asked for, and not in the model."""


@contextmanager
def _option(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise TuningError(f"{name}: {error}") from None


def walks_for(model: Model, truth: Mapping[str, Array], step: float) -> dict[str, float]:
    """Random walks that move as far as the simulated unknown inputs do in the plant's own time.

    A declared level stands, and none is lower than the default.
    """
    levels = drift_levels(model)
    for name in levels.keys() - model.process_noise.keys():
        signal = truth[name]
        lag = min(max(round(1 / (scales(model).rate * step)), 1), len(signal) - 1)
        if lag > 0:
            moved = math.sqrt(np.mean((signal[lag:] - signal[:-lag]) ** 2) / (lag * step))
            levels[name] = max(levels[name], moved)
    return levels


def assumed_noise(
    model: Model, given: Mapping[str, float] | None, walks: Mapping[str, float]
) -> tuple[Array, Array]:
    """A factor of the process noise on the states and unknown inputs, and the sensors' noise."""
    levels = noise_levels(model)
    process = dict(zip(model.state_names, levels.states, strict=True)) | dict(walks)
    sensor = dict(zip(model.output_names, levels.outputs, strict=True))
    with _option("the assumed noise"):
        if not isinstance(given, Mapping | None):
            raise InputError("give a standard deviation for each name, such as {'x1': 0.1}.")
        for key, level in (given or {}).items():
            name = str(key).removesuffix("'")  # as in [noise], x' is a state named like an output
            if str(key) in sensor:
                sensor[name] = positive(level, f"'{name}'")
            else:
                refuse_unknown([name], process if name != str(key) else process | sensor, "name")
                process[name] = positive(level, f"'{name}'", or_zero=True)

    process |= {model.state_names[row]: 0.0 for row in algebraic_rows(model)}
    on_rates, on_outputs = _disturbance_effects(model)
    on_rates = np.pad(on_rates * math.sqrt(levels.period), ((0, len(walks)), (0, 0)))
    return (
        np.hstack([np.diag(list(process.values())), on_rates]),
        np.hypot(list(sensor.values()), np.linalg.norm(on_outputs, axis=1)),
    )


def _disturbance_effects(model: Model) -> tuple[Array, Array]:
    """The change in x' and y by one standard deviation of each disturbance, mid-domain.

    A disturbance, like the noise on an input, counts as white and held over a sample period.
    """
    levels = dict(zip(uncertainty(model).symbols, disturbance_levels(model), strict=True))
    count, signals = len(model.states), driven(model)
    effects = np.zeros((count + len(model.output_names), 0))
    if any(levels.values()):
        x, t, at = (
            ca.DM([centre(*ends(model, variable)) for variable in group])
            for group in (model.states, [model.t], signals)
        )
        plant, varied = Plant(model), ca.SX.sym("signals", len(signals))
        w = plant.start(ca.SX(x), t, ca.SX(at))
        rows = ca.vertcat(plant.rate(w, t, varied, 0), plant.observe(w, t, varied)[1])
        slopes = ca.evalf(ca.substitute(ca.jacobian(rows, varied), varied, at)).full()
        effects = np.where(np.isfinite(slopes), slopes, 0) * [levels.get(s, 0) for s in signals]
    return effects[:count], effects[count:]


def prior_factor(P0: Any, names: Sequence[str], sizes: Array) -> Array:
    """A square root of the first covariance.

    `P0` is a matrix, its diagonal, or variances by name. What it leaves out is taken as uniform
    over the range of the state, or over its natural size.
    """
    factor = np.diag(sizes / math.sqrt(3))
    with _option("P0"):
        if isinstance(P0, Mapping):
            refuse_unknown(map(str, P0), names, "state")
            for name, variance in P0.items():
                index = names.index(str(name))
                factor[index, index] = math.sqrt(positive(variance, f"'{name}'", or_zero=True))
        elif P0 is not None:
            factor = _matrix_factor(P0, names)
    return factor


def _matrix_factor(P0: Any, names: Sequence[str]) -> Array:
    try:
        cells, size = as_lists(P0), len(names)
        is_diagonal = isinstance(cells, list) and not any(isinstance(c, list) for c in cells)
        matrix = matrix_option(cells, "P0", 1 if is_diagonal else size, size)
    except InputError:
        raise InputError(
            f"give a finite variance for each of {', '.join(names)}, or their covariance matrix."
        ) from None
    matrix = np.diag(matrix[0]) if is_diagonal else matrix
    factor = square_root(matrix)
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(factor @ factor.T - matrix) > 1e-9 * np.outer(spread, spread)).any():
        raise InputError("a covariance must be symmetric and positive semidefinite.")
    return factor


def square_root(covariance: Array) -> Array:
    """G with G G' = covariance, also where that is singular or its units are far apart."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return np.asarray(spread[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
