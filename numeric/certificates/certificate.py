"""What is guaranteed about an observer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.language.constants import Array


@dataclass(frozen=True, eq=False)
class Certificate:
    """Under `assumptions`, the error e = x - estimate obeys, from any first guess,

        |e(t)| <= overshoot exp(-decay t) |e(0)| + floor + sum of gains[d] sup|d|,

    where d runs over the noises and disturbances. `disturbance_gain` sup|all d| may take the place
    of the sum. Norms are Euclidean, in the model's units. A gain that is not proved is infinite.
    """

    decay: float
    overshoot: float
    #: The matrix of the Lyapunov function, in the method's own error coordinates.
    P: Array
    disturbance_gain: float
    gains: Mapping[str, float] = field(default_factory=dict)
    #: What uncertain parameters can add.
    floor: float = 0.0
    assumptions: tuple[str, ...] = ()
    #: A tighter bound in pieces (time, overshoot, decay). From each time until the next, overshoot
    #: exp(-decay (t - time)) may take the place of overshoot exp(-decay t).
    phases: tuple[tuple[float, float, float], ...] = ()

    def envelope(
        self, elapsed: ArrayLike, initial_error: float, peaks: Mapping[str, float] | None = None
    ) -> Array:
        """The bound on |e| after `elapsed` time (steps, for a discrete-time model).

        `peaks` holds sup|d| for the signals that are not zero: the noise on an output or a state
        under that name, a disturbance under its own.
        """
        times = np.asarray(elapsed, dtype=float)
        factor = self.overshoot * np.exp(-self.decay * times)
        for start, overshoot, decay in self.phases:
            later = overshoot * np.exp(-decay * np.maximum(times - start, 0))
            factor = np.where(times >= start, later, factor)
        lasting = sum(
            self.gains.get(name, np.inf) * abs(peak) for name, peak in (peaks or {}).items() if peak
        )
        return np.asarray(factor * initial_error + self.floor + lasting)
