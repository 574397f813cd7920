"""From the proof about plant and exosystem together to a certificate about the plant's states."""

from dataclasses import replace
from functools import partial

import sympy as sp

from ....symbolic.ranges.balls import total
from ...certificates.certificate import HumCertificate
from ...certificates.lure import LureProof
from .exosystem import Exosystem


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
