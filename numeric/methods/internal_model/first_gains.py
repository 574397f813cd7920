"""Filter gains to start from, found from the loop's poles alone."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ....symbolic.balls import Array
from ...scales import scales
from .exosystem import Exosystem
from .wrapping import pole_decay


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
            gain = turn @ np.linalg.pinv(linalg.solve_discrete_lyapunov(fading * turn, M.T @ M))
        else:
            shifted = turn.T + mu / 2 * np.eye(len(turn))
            gain = np.linalg.pinv(linalg.solve_continuous_lyapunov(shifted, M.T @ M))
        gain = units[:, None] * gain @ M.T / sizes.outputs
        gains.append(gain * min(1, 0.99 * (limit or math.inf) / (np.linalg.norm(gain, 2) or 1)))
    return gains


def best_of(gains: list[Array], speed: Callable[[Array], float], enough: float) -> Array:
    """The first gain that is fast enough, or else the fastest."""
    return gains[int(np.argmax([min(speed(gain), enough) for gain in gains]))]
