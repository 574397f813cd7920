"""The guarantee as a saved design states it, held against the one that was proved."""

import math
from typing import Any

from ..._plain import plain
from ...errors import CertificateError
from .certificate import Certificate
from .records import array, entry, number

# Another machine rounds differently, and must still be able to prove what is written.
_HEADROOM = 1.001
_UPPER_BOUNDS = ("overshoot", "disturbance_gain", "floor")


def claims_of(certificate: Certificate) -> dict[str, Any]:
    claims = {
        "decay": certificate.decay,
        **{name: getattr(certificate, name) * _HEADROOM for name in _UPPER_BOUNDS},
        "gains": {name: gain * _HEADROOM for name, gain in certificate.gains.items()},
        "phases": [(start, c * _HEADROOM, decay) for start, c, decay in certificate.phases],
        "assumptions": certificate.assumptions,
    }
    return dict(plain(claims))


def check_claims(claims: dict[str, Any], proved: Certificate) -> None:
    def refuse(name: str, claimed: float, value: float) -> CertificateError:
        return CertificateError(
            f"the file claims {name} {claimed:.6g}, but its proof gives {value:.6g}. "
            "It was changed after it was made: design it again."
        )

    if number(claims, "decay") > proved.decay:
        raise refuse("decay", claims["decay"], proved.decay)
    bounds = [(name, claims, name, getattr(proved, name)) for name in _UPPER_BOUNDS] + [
        (f"a gain from {name} of", claims["gains"], name, proved.gains.get(name, math.inf))
        for name in entry(claims, "gains", dict)
    ]
    for title, table, key, value in bounds:
        if number(table, key, null=math.inf) < value:
            raise refuse(title, table[key], value)
    phases = array(claims, "phases", len(entry(claims, "phases", list)), 3).tolist()
    if phases and (
        len(phases) != len(proved.phases)
        or any(
            start != time or overshoot < least or decay > most
            for (start, overshoot, decay), (time, least, most) in zip(
                phases, proved.phases, strict=True
            )
        )
    ):
        raise CertificateError("the bounds that the file claims around the switch are not proved.")
