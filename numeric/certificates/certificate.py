"""What is guaranteed about an observer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.growth import is_magnitude
from ...symbolic.language.constants import Array
from .region import Region


@dataclass(frozen=True, eq=False)
class Certificate:
    """Under `assumptions`, the error e = x - estimate obeys, from any first guess or else
    within its `region`,

        |e(t)| <= overshoot exp(-decay t) |e(0)| + floor + sum of gains[d] sup|d|,

    where d runs over the noises, the disturbances and the errors of the inputs. `disturbance_gain`
    sup|all d| may take the place of the sum, but for the inputs that declare no noise. Norms are
    Euclidean, in the model's units. A gain that is not proved is infinite.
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
    #: If the proof is about a discretised model: by state, an estimate of the plant's largest
    #: departure from it, as noise on that state.
    departures: Mapping[str, float] = field(default_factory=dict)
    #: The limits of a regional certificate.
    region: Region | None = None

    def envelope(
        self, elapsed: ArrayLike, initial_error: ArrayLike, peaks: Mapping[str, float] | None = None
    ) -> Array:
        """The bound on |e| after `elapsed` time (steps, for a discrete-time model).

        `peaks` holds sup|d| for the signals that are not zero: the noise on an output or a state
        under that name, a disturbance under its own. Where an uncertain parameter multiplies an x
        that has no range, `gains` has the key "|x|", and without its peak the bound is infinite.

        `initial_error` is a norm, or the error of each state. The bound is infinite unless a
        `region` holds the noise and that error, or for a norm every error of that size.
        """
        times = np.asarray(elapsed, dtype=float)
        if self.region and not self.region.covers(initial_error, peaks or {}):
            return np.full_like(times, np.inf)
        factor = self.overshoot * np.exp(-self.decay * times)
        for start, overshoot, decay in self.phases:
            later = overshoot * np.exp(-decay * np.maximum(times - start, 0))
            factor = np.where(times >= start, later, factor)
        lasting = sum(
            self.gains.get(name, np.inf) * abs(peak) for name, peak in (peaks or {}).items() if peak
        )
        if any(is_magnitude(name) and name not in (peaks or {}) for name in self.gains):
            lasting = np.inf
        return np.asarray(factor * math.hypot(*np.ravel(initial_error)) + self.floor + lasting)


@dataclass(frozen=True, eq=False)
class HumCertificate(Certificate):
    """Rejected hum may be left out of the `peaks` of `envelope`, if `hum_bound` is added."""

    hum_overshoot: float = 0.0

    def hum_bound(self, elapsed: ArrayLike, amplitudes: ArrayLike) -> Array:
        """What rejected hum adds to |e|, given the amplitude of each tone on each output."""
        fading = np.exp(-self.decay * np.asarray(elapsed, dtype=float))
        return np.asarray(self.hum_overshoot * np.linalg.norm(np.ravel(amplitudes)) * fading)


def hum_overshoot(certificate: Certificate) -> float:
    """0 where no hum is rejected."""
    return certificate.hum_overshoot if isinstance(certificate, HumCertificate) else 0.0
