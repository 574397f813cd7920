"""Choosing the guard's tube. It decides when the filter is restarted, and no proof rests on it."""

import contextlib
import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ...codegen.columns import clipped
from ...codegen.expressions import bind, to_casadi
from ...codegen.kernel import is_present
from ...codegen.observers import observer_backend
from ...codegen.turns import state_errors, wrapped_rows
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions, nominal, state_ranges, uncertainty
from ...symbolic.observer import Observer
from ..certificates.guard import LEAST_RHO, Tube, output_slopes
from ..plant.experiments import plan
from ..plant.guesses import ends, first_guess, random_guess
from ..plant.linearisation import linearise
from ..plant.noise import noise_levels, with_default_noise
from ..plant.scales import NOISE_SHARE, scales, spectral_radius
from ..plant.trajectories import Samples, sample_plant

#: The tube's first width, in ranges of the state. It covers the observer's own transient.
RANGES = 3.0
#: kappa is at least this many times the most that the observer's error was seen to need.
_MARGIN = 4.0
_RUNS, _MOST_STEPS, _FREQUENCIES = 4, 20_000, 60


def residual_function(model: Model, weights: Array) -> ca.Function:
    """(z, u, t, y) to z clipped to the domain, and weights (y - h) there. A missing y gives 0."""
    given, z = (ca.SX.sym(name, len(model.states)) for name in ("given", "z"))
    u, t, y = ca.SX.sym("u", len(model.inputs)), ca.SX.sym("t"), ca.SX.sym("y", len(weights))
    for index, state in enumerate(model.states):
        inside = clipped(given[index], *ends(model, state))
        z[index] = ca.if_else(is_present(given[index]), inside, math.nan)
    h = to_casadi(nominal(model)[1], bind(model.states, z) | bind(model.inputs, u) | {model.t: t})
    missed = wrapped_rows(y - h, angle_positions(model).outputs)
    residuals = ca.DM(weights) * ca.if_else(is_present(missed), missed, 0)
    return ca.Function("residuals", [given, u, t, y], [z, ca.densify(residuals)])


def tube_for(observer: Observer, decay: float | None) -> Tube:
    model, sizes = observer.model, scales(observer.model).states
    ranges = np.ptp(state_ranges(model), axis=0)
    start = RANGES * np.where(np.isfinite(ranges), ranges, 2 * sizes)
    weights = _watched(observer) / noise_levels(model).outputs
    needed = np.zeros(len(sizes))
    if observer.kalman:  # the guard takes its running bounds for the tube
        return Tube(needed, needed, weights)
    with contextlib.suppress(InputError):  # the plant cannot be simulated
        needed = _simulated(observer, decay or 0.0, Tube(needed, start, weights))
    kappa = np.maximum(_MARGIN * needed, 2 * _resonant_errors(observer, decay))
    kappa = np.where(kappa > 0, kappa, NOISE_SHARE * sizes)
    # Two digits, so that another machine's rounding gives the same tube.
    return Tube(np.array([float(f"{value:.2g}") for value in kappa]), start, weights)


def _resonant_errors(observer: Observer, decay: float | None) -> Array:
    """What sensor noise of the declared size does to each estimate at its worst frequency.

    Real noise is seldom white, and samples may come at another rate than the scenario's.
    """
    model, linear = observer.model, linearise(observer, first_guess(observer.model))
    A, B = np.nan_to_num(linear.dynamics["z"]), np.nan_to_num(linear.dynamics["y"])
    if observer.discrete:
        points = np.exp(1j * np.geomspace(1e-5, 3.1, _FREQUENCIES))
    else:
        slowest = decay or scales(model).rate
        points = 1j * np.geomspace(
            slowest / 10, 10 * max(spectral_radius(A), slowest), _FREQUENCIES
        )
    inner = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
    responses = (linear.readout["z"] @ inner + linear.readout["y"])[:, : len(model.states)]
    noise = noise_levels(model)
    errors = np.linalg.norm(responses * noise.outputs @ noise.mixing, axis=2).max(axis=0)
    return np.where(np.isfinite(errors), errors, 0)


def _watched(observer: Observer) -> Array:
    """The outputs whose residual has a bound that is free of what the observer cancels."""
    model, unknown = observer.model, uncertainty(observer.model).unknown_inputs
    is_bounded = np.isfinite(output_slopes(model)).all(axis=1)
    rejected = observer.rejected_hz or [()] * len(model.h)
    is_clean = [not (hum or row.has(*unknown)) for row, hum in zip(model.h, rejected, strict=True)]
    return np.asarray(np.logical_and(is_bounded, is_clean), dtype=float)


def _simulated(observer: Observer, decay: float, tube: Tube) -> Array:
    """The least kappa that holds the observer's error, from the true start and from guesses."""
    model, backend = observer.model, observer_backend(observer)
    experiment = plan(with_default_noise(model), observer=observer, decay=decay or None)
    experiment = replace(experiment, steps=min(experiment.steps, _MOST_STEPS), hold_inputs=True)
    residuals, random = residual_function(model, tube.weights), np.random.default_rng(0)
    needed = np.zeros(len(model.states))
    for seed in range(_RUNS):
        t, u, y, x = _while_inside(model, sample_plant(experiment, seed))
        if len(t) < 2:
            continue
        guess = random_guess(model, x[0], random) if seed else x[0]
        estimates, done, _ = backend.run(backend.init(guess), t, u, y)
        z, r = (
            part.full().T
            for part in residuals.map(len(t))(estimates[:, : len(guess)].T, u.T, t[None], y.T)
        )
        fallen = decay * (t - t[0])
        logs = np.log(np.maximum(np.linalg.norm(r, axis=1), LEAST_RHO)) + fallen
        rho = np.exp(np.maximum.accumulate(logs) - fallen)
        # A slow tube stays wide throughout, and only the true start then shows the steady error.
        fading = np.exp(-fallen) * (seed > 0 or t < t[len(t) // 2])
        errors = np.abs(state_errors(model, x, z)) - np.outer(fading, tube.start / 2)
        needed = np.maximum(needed, (errors / rho[:, None])[:done].max(axis=0, initial=0))
    return needed


def _while_inside(model: Model, samples: Samples) -> list[Array]:
    low, high = state_ranges(model)
    outside = np.flatnonzero(((samples.x < low) | (samples.x > high)).any(axis=1))
    return [part[: min(outside, default=None)] for part in samples[:4]]
