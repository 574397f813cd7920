"""Filter gains to start from, found from the loop's poles alone."""

import math
import threading
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from ...._warning_filters import filtered
from ....symbolic.language.constants import Array
from ...plant.scales import scales
from .exosystem import Exosystem
from .filter import pole_decay

_SHIFTS = 12
#: SciPy's line search swaps the warning filters, which two threads at once would not put back.
_SEARCHING = threading.Lock()


def discrete_lyapunov(motion: Array, source: Array) -> Array:
    """Only ever a first guess, so it may be ill-conditioned."""
    with filtered("ignore", linalg.LinAlgWarning):
        return np.asarray(linalg.solve_discrete_lyapunov(motion, source))


def trial_gains(
    exosystem: Exosystem, motion: Array, seen: Array, step: float | None, limit: float | None
) -> list[Array]:
    """Gains from small to large for the open loop e' = motion e, z = seen e, none above `limit`.

    Hum reaches z through the observer's own loop, as M w, which may turn its phase so far that
    G = Gamma is slow or unstable. To first order in mu, these gains put the filter's poles at -mu.
    """
    size, sizes = len(motion) - exosystem.size, scales(exosystem.model)
    inner, turn = motion[:size, :size], motion[size:, size:]
    settled = linalg.solve_sylvester(-inner, turn, motion[:size, size:])
    units = exosystem.sizes
    M = (seen[:, size:] + seen[:, :size] @ settled) * units / sizes.outputs[:, None]
    gains = []
    for mu in (abs(pole_decay(inner, step)) or sizes.rate) * 2.0 ** np.arange(-10, 2.1, 0.5):
        if step:
            fading = math.exp(-min(mu * step, 5) / 2)
            gain = turn @ np.linalg.pinv(discrete_lyapunov(fading * turn, M.T @ M))
        else:
            shifted = turn.T + mu / 2 * np.eye(len(turn))
            gain = np.linalg.pinv(linalg.solve_continuous_lyapunov(shifted, M.T @ M))
        gain = units[:, None] * gain @ M.T / sizes.outputs
        gains.append(gain * min(1, 0.99 * (limit or math.inf) / (np.linalg.norm(gain, 2) or 1)))
    return gains


def best_of(gains: list[Array], speed: Callable[[Array], float], enough: float) -> Array:
    """The first gain that is fast enough, or else the first that is nearly as fast as any."""
    speeds = np.array([speed(gain) for gain in gains])
    return gains[int(np.argmax(speeds >= min(enough, speeds.max() - 0.05 * abs(speeds.max()))))]


def refined_gain(
    loops: list[tuple[Array, Array]], gain: Array, enough: float, usage: Array
) -> Array:
    """A faster G for continuous-time loops e' = (motion - [0; G] seen) e, all in natural sizes.

    It minimises the error's variance under a weight exp(2 shift t), and raises the shift as the
    poles follow. Unlike the slowest pole, that variance is smooth in G. A barrier keeps the norm of
    `usage` times G, entry by entry, under 1.
    """
    size, outputs = len(loops[0][0]), gain.shape[1]
    loops = [(motion / enough, seen) for motion, seen in loops]
    identity, usage = np.eye(size), usage * enough

    def padded(values: Array) -> Array:
        return np.vstack([np.zeros((size - len(gain), outputs)), values.reshape(gain.shape)])

    def speed(values: Array) -> float:
        return min(pole_decay(motion - padded(values) @ seen, None) for motion, seen in loops)

    def cost(values: Array, shift: float) -> tuple[float, Array]:
        used = usage * values.reshape(gain.shape)
        room = np.eye(outputs) - used.T @ used
        if np.linalg.eigvalsh(room)[0] <= 0 or speed(values) <= shift + 1e-9:
            return 1e3, np.zeros(values.size)
        G, variance, slope = padded(values), 0.0, np.zeros((size, outputs))
        for motion, seen in loops:
            A = motion + shift * identity - G @ seen
            X = linalg.solve_continuous_lyapunov(A, -identity - G @ G.T)
            variance += abs(np.trace(X))
            slope += 2 * linalg.solve_continuous_lyapunov(A.T, -identity) @ (G - X @ seen.T)
        slope = slope[size - len(gain) :] / variance + 0.2 * usage * (used @ np.linalg.inv(room))
        return math.log(variance) - 0.1 * np.linalg.slogdet(room)[1], slope.ravel()

    values = gain.ravel() / enough
    for _ in range(_SHIFTS):
        if (before := speed(values)) >= 1:
            break
        shift = before - 0.05 * max(abs(before), 0.1)
        with _SEARCHING, filtered("ignore"):
            fit = optimize.minimize(cost, values, (shift,), "BFGS", True, options={"maxiter": 40})
        if speed(fit.x) < before + 0.01 * abs(before):
            break
        values = fit.x
    return values.reshape(gain.shape) * enough
