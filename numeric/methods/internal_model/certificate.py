"""From the proof about plant and exosystem together to a certificate about the plant's states."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ....symbolic.language.constants import Array
from ....symbolic.ranges.balls import total
from ...certificates.certificate import Certificate
from ...certificates.lure import LureProof
from .exosystem import Exosystem


@dataclass(frozen=True, eq=False)
class HumCertificate(Certificate):
    """Rejected hum may be left out of the `peaks` of `envelope`, if `hum_bound` is added."""

    hum_overshoot: float = 0.0

    def hum_bound(self, elapsed: ArrayLike, amplitudes: ArrayLike) -> Array:
        """What rejected hum adds to |e|, given the amplitude of each tone on each output."""
        fading = np.exp(-self.decay * np.asarray(elapsed, dtype=float))
        return np.asarray(self.hum_overshoot * np.linalg.norm(np.ravel(amplitudes)) * fading)


def hum_certificate(exosystem: Exosystem, count: int, proof: LureProof) -> HumCertificate:
    """The guarantee for the first `count` states. The filter starts at 0, so its error is w(0)."""
    size, identity = len(exosystem.model.states), sp.eye(proof.plant.size)
    starting_in = partial(proof.certificate, identity[:count, :])
    added = proof.plant.model.state_names[count:]
    found = starting_in(identity[:, :count])
    gains = {name: gain for name, gain in found.gains.items() if name not in added}
    joint = min(found.disturbance_gain, total(*gains.values()))
    found = replace(found, gains=gains, disturbance_gain=joint)
    if not exosystem.size:
        return HumCertificate(**vars(found))
    sentence = (
        f"Hum is steady in amplitude and phase, and is exactly {exosystem.spell_all()}. Anything "
        "else counts as noise."
    )
    found = replace(found, assumptions=(*found.assumptions, sentence))
    return HumCertificate(**vars(found), hum_overshoot=starting_in(identity[:, size:]).overshoot)
