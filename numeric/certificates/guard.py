"""The certificate of an estimate m that is kept in a tube around a certified observer's, z.

With z clipped to the domain, which brings it no further from the plant's x,

    |m_i - z_i| <= kappa_i rho + start_i exp(-decay t),
    rho[k] <= max(rho[k - 1] exp(-decay dt), |weights (y - h(z))|, 3).

The residual is at most L |x - z| plus the noise, with L a Lipschitz constant of weights h on the
domain. So rho obeys the observer's bound times L, plus the noise and 3, and

    |x - m| <= (1 + L |kappa|) (the observer's bound) + |kappa| (3 + |weights noise|)
               + |start| exp(-decay t).

For angles, m - z and y - h(z) are wrapped, which makes neither longer, and so is x - m.

Nothing is assumed of how m is made, nor of how the tube was chosen.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import CertificateError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, uncertainty
from ...symbolic.ranges.balls import norm_bound, product, products, total
from .certificate import Certificate, hum_overshoot
from .gains import certificate_of, slope_table, with_input_gains

#: Without it, a small mismatch of the model would restart a healthy filter.
LEAST_RHO = 3.0


@dataclass(frozen=True, eq=False)
class Tube:
    kappa: Array
    start: Array
    #: For each output, 1 over its largest deviation, or 0 to leave it out of the residual.
    weights: Array


@dataclass(frozen=True, eq=False)
class GuardedCertificate(Certificate):
    """The `Certificate` of a guarded EKF.

    `floor` holds the tube at its widest. The tube narrows, so `floor` may be replaced by
    `settled_floor + transient exp(-decay t)`, as `envelope` does.

    Attributes:
        settled_floor: The part of the floor that stays.
        transient: The part that decays.
    """

    settled_floor: float = math.inf
    transient: float = 0.0

    def envelope(
        self, elapsed: ArrayLike, initial_error: ArrayLike, peaks: Mapping[str, float] | None = None
    ) -> Array:
        settled = Certificate.envelope(
            replace(self, floor=self.settled_floor), elapsed, initial_error, peaks
        )
        fading = np.exp(-self.decay * np.asarray(elapsed, dtype=float))
        return np.asarray(settled + self.transient * fading)


def output_slopes(model: Model) -> Array:
    """Bounds on |dh/dx|, and then on h's slopes in the uncertain symbols. They may be infinite."""
    variables = (*model.states, *uncertainty(model).symbols)
    return np.asarray(np.abs(slope_table(list(model.h), variables, model.domain)).max(axis=2))


def guarded_certificate(model: Model, own: Certificate, tube: Tube) -> GuardedCertificate:
    """`own` is the observer's."""
    size = len(model.states)
    slopes = products(tube.weights[:, None], output_slopes(model))
    if not (np.isfinite(slopes).all() and np.isfinite([tube.kappa, tube.start]).all()):
        raise CertificateError("the tube has no bound.")
    kappa, transient = norm_bound(tube.kappa[None]), norm_bound(tube.start[None])
    factor = total(1.0, product(kappa, norm_bound(slopes[:, :size])))
    columns = [norm_bound(column[None]) for column in slopes[:, size:].T]
    direct = [product(kappa, bound) for bound in (*[0.0] * size, *tube.weights, *columns)]
    residual = certificate_of(model, own.decay, 0.0, own.P, direct, ())
    gains = {
        name: total(product(factor, gain), residual.gains.get(name, 0.0))
        for name, gain in own.gains.items()
    }
    floor = total(product(factor, own.floor), residual.floor, product(kappa, LEAST_RHO))
    joint = total(product(factor, own.disturbance_gain), residual.disturbance_gain)
    guarded = GuardedCertificate(
        own.decay,
        product(factor, own.overshoot),
        own.P,
        joint,
        gains,
        total(floor, transient),
        (*own.assumptions, _GUARD + _HUM * bool(hum_overshoot(own))),
        departures=own.departures,
        region=own.region,
        settled_floor=floor,
        transient=transient,
    )
    return with_input_gains(model, guarded)


_GUARD = (
    "The bound is for the model's states at the sample times, while no sample has been missing. It "
    "assumes nothing of the EKF: it is the observer's bound plus the width of the tube, and so is "
    "wider than the observer's alone."
)
_HUM = " A hum widens the tube, so here it counts as noise on its output, even if it is cancelled."
