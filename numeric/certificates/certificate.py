"""What is guaranteed about an observer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.growth import is_magnitude
from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from ...symbolic.ranges.balls import product
from .region import Region


@dataclass(frozen=True, eq=False)
class Certificate:
    """A proved bound on the error e = x - estimate.

    Under its `assumptions`, from any first guess or else within its `region`,

        |e(t)| <= overshoot exp(-decay t) |e(0)| + floor + sum of gains[d] sup|d|,

    where d runs over the noises, the disturbances and the errors of the inputs. Norms are
    Euclidean, in the model's units.

    Attributes:
        decay: The rate, per unit of time or, in discrete time, per step.
        overshoot: The factor on the first error.
        gains: The gain from the peak of each signal d, by name. It is infinite or absent where
            nothing is proved.
        disturbance_gain: One gain for all d together. Times the peak of their norm, it may take the
            place of the sum, but for the inputs that declare no noise.
        floor: What uncertain parameters, and stand-ins for jumps and roots, can add.
        assumptions: What the bound takes for granted, as sentences.
        region: The `Region` to which a regional certificate is limited, or None.
        P: The matrix of the Lyapunov function, in the method's own error coordinates.
        phases: A tighter bound in pieces (time, overshoot, decay). From each time until the next,
            `overshoot exp(-decay (t - time))` may take the place of `overshoot exp(-decay t)`.
        departures: If the proof is about a discretised model: by state, an estimate of the plant's
            largest departure from it, as noise on that state.
    """

    decay: float
    overshoot: float
    P: Array
    disturbance_gain: float
    gains: Mapping[str, float] = field(default_factory=dict)
    floor: float = 0.0
    assumptions: tuple[str, ...] = ()
    phases: tuple[tuple[float, float, float], ...] = ()
    departures: Mapping[str, float] = field(default_factory=dict)
    region: Region | None = None

    def envelope(
        self, elapsed: ArrayLike, initial_error: ArrayLike, peaks: Mapping[str, float] | None = None
    ) -> Array:
        """Return the bound on the norm of the error.

        It is infinite unless a `region` holds the noise and the first error or, for a norm, every
        error of that size.

        Args:
            elapsed: The times since the start. For a discrete-time model they count steps.
            initial_error: The norm of the first error, or the first error of each state.
            peaks: `sup|d|` by name, for the signals that are not zero. Noise goes under the name of
                its output or state. Where an uncertain parameter multiplies an x that has no range,
                `gains` has the key `"|x|"`, and without its peak the bound is infinite.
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
        if self._lacks_a_magnitude(peaks or {}):
            lasting = np.inf
        return np.asarray(factor * math.hypot(*np.ravel(initial_error)) + self.floor + lasting)

    def _lacks_a_magnitude(self, peaks: Mapping[str, float]) -> bool:
        return any(is_magnitude(name) and name not in peaks for name in self.gains)

    def _carried(self, out: float, into: float) -> Self:
        """With the fields that a subclass adds, for other states. The error in those is at most
        `out` times this one, and this first error is at most `into` times theirs.
        """
        return self

    def _sentences(self, model: Model) -> tuple[str, ...]:
        """Those among the assumptions and the notes that quote such fields."""
        return ()


@dataclass(frozen=True, eq=False)
class HumCertificate(Certificate):
    """The `Certificate` of an observer that cancels hum.

    Cancelled hum may be left out of the `peaks` of `envelope`, if `hum_bound` is added.

    Attributes:
        hum_overshoot: The factor on the hum's amplitudes in `hum_bound`.
    """

    hum_overshoot: float = 0.0

    def hum_bound(self, elapsed: ArrayLike, amplitudes: ArrayLike) -> Array:
        """Return what the transient of cancelled hum adds to the norm of the error.

        Args:
            elapsed: The times since the start.
            amplitudes: The amplitude of each tone on each output.
        """
        fading = np.exp(-self.decay * np.asarray(elapsed, dtype=float))
        return np.asarray(self.hum_overshoot * np.linalg.norm(np.ravel(amplitudes)) * fading)

    def _carried(self, out: float, into: float) -> Self:
        return replace(self, hum_overshoot=product(out, self.hum_overshoot))


def hum_overshoot(certificate: Certificate) -> float:
    """0 where no hum is rejected."""
    return certificate.hum_overshoot if isinstance(certificate, HumCertificate) else 0.0


def amplifies_rounding(certificate: Certificate | None) -> bool:
    """Whether noise of a double's last digit may reach the sixth digit of the estimate."""
    return certificate is not None and 1e10 < certificate.disturbance_gain < np.inf
