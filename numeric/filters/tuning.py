"""The covariances that the baselines assume: what the model implies, or what the user gives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen.columns import stacked
from ...codegen.noise_levels import level_shares
from ...codegen.plant import Plant, driven
from ...errors import InputError, refuse_unknown
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, algebraic_rows, uncertainty, varying_noise
from ..options import as_lists, matrix_option, positive
from ..plant.guesses import centre, ends
from ..plant.noise import disturbance_levels, noise_levels
from ..plant.scales import scales
from ..plant.unknown_inputs import drift_levels

#: Of a sensor's largest level.
_LEAST_SHARE = 1e-9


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


class AssumedNoise(NamedTuple):
    """Factors F of covariances F F', as expressions in u and t."""

    #: On the states and the unknown inputs.
    process: ca.SX
    #: Lower triangular in its first columns, and diagonal if the sensors are independent.
    sensor: ca.SX


def assumed_noise(
    model: Model,
    given: Mapping[str, float] | None,
    walks: Mapping[str, float],
    at: tuple[ca.SX, ca.SX] | None = None,
) -> AssumedNoise:
    """`at` these u and t, or else with every level at its largest. A given level is constant."""
    varying = varying_noise(model)
    on_process, on_sensor, on_input = (
        level_shares(model, levels, largest, *at) if at else {}
        for levels, largest in (
            (varying.process, model.process_noise),
            (varying.sensor, model.sensor_noise),
            (varying.actuator, model.actuator_noise),
        )
    )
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
                on_sensor.pop(name, None)
            else:
                refuse_unknown([name], process if name != str(key) else process | sensor, "name")
                process[name] = positive(level, f"'{name}'", or_zero=True)
                on_process.pop(name, None)

    process |= {model.state_names[row]: 0.0 for row in algebraic_rows(model)}
    on_rates, on_outputs = _disturbance_effects(model)
    on_rates = np.pad(on_rates * math.sqrt(levels.period), ((0, len(walks)), (0, 0)))
    factor = np.hstack([np.diag(list(process.values())), on_rates])
    by_signal = [on_input.get(signal.name, 1) for signal in driven(model)][: on_rates.shape[1]]
    shares = [*(on_process.get(name, 1) for name in process), *by_signal]
    columns = [_sparse(part) * by for part, by in zip(factor.T, shares, strict=True) if part.any()]

    # No sensor is free of noise.
    own = ca.vertcat(*(sensor[y] * ca.fmax(on_sensor.get(y, 1), _LEAST_SHARE) for y in sensor))
    fed = ca.sum2(ca.mtimes(_sparse(on_outputs), ca.diag(stacked(by_signal))) ** 2)
    mixing = np.linalg.cholesky(model.sensor_correlation)
    if np.count_nonzero(mixing) == len(mixing):
        noise = ca.diag(ca.sqrt(own**2 + fed) if on_outputs.any() else ca.SX(own))
    else:
        noise = ca.horzcat(ca.mtimes(ca.diag(own), _sparse(mixing)), ca.diag(ca.sqrt(fed)))
    return AssumedNoise(ca.horzcat(ca.SX(len(process), 0), *columns), noise)


def _sparse(values: Any) -> ca.SX:
    return ca.SX(ca.sparsify(ca.DM(values))) if values.size else ca.SX(*values.shape)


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
