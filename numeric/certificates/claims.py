"""The guarantee as a saved design states it, held against the one that was proved."""

import math
from collections.abc import Mapping
from typing import Any

from ..._plain import plain
from ...errors import CertificateError
from ...symbolic.growth import is_magnitude
from .certificate import Certificate, hum_overshoot
from .records import altered, arrays, entry, number
from .region import check_region
from .running import RunningCertificate, check_limits
from .state_bounds import StateBounds

# Another machine rounds differently, and must still be able to prove what is written.
_HEADROOM = 1.001
#: More would outweigh the proof, which gives them again on loading.
_MOST_PEAK_GAINS = 5000
_UPPER_BOUNDS = ("overshoot", "disturbance_gain", "floor")


def claims_of(certificate: Certificate) -> dict[str, Any]:
    claims = {
        "decay": certificate.decay,
        **{name: getattr(certificate, name) * _HEADROOM for name in _UPPER_BOUNDS},
        "gains": {name: gain * _HEADROOM for name, gain in certificate.gains.items()},
        "hum_overshoot": hum_overshoot(certificate) * _HEADROOM,
        "phases": [(start, c * _HEADROOM, decay) for start, c, decay in certificate.phases],
        "assumptions": certificate.assumptions,
    }
    if certificate.region:
        claims["region"] = certificate.region.to_dict(_HEADROOM)
    if isinstance(certificate, RunningCertificate):
        claims["limits"] = certificate.limits
    return dict(plain(claims))


def state_claims_of(bounds: StateBounds) -> dict[str, Any]:
    def roomy(table: Mapping[str, float]) -> dict[str, float]:
        return {name: bound * _HEADROOM for name, bound in table.items()}

    is_stated = sum(map(len, bounds.peak_gains.values())) <= _MOST_PEAK_GAINS
    peak_gains = bounds.peak_gains if is_stated else {}
    claims = {
        "step": bounds.step,
        "rms_bounds": roomy(bounds.rms),
        "peak_gains": {state: roomy(gains) for state, gains in peak_gains.items()},
        "floors": roomy(bounds.floors),
    }
    return dict(plain(claims))


def check_state_claims(claims: dict[str, Any], proved: StateBounds) -> None:
    _check_table("an RMS bound on", entry(claims, "rms_bounds", dict), proved.rms)
    _check_table("a floor on", entry(claims, "floors", dict), proved.floors)
    for state in entry(claims, "peak_gains", dict):
        table = entry(claims["peak_gains"], state, dict)
        _check_table(f"a peak gain to {state} from", table, proved.peak_gains.get(state, {}))


def _check_table(title: str, claimed: dict[str, Any], proved: Mapping[str, float]) -> None:
    for name in claimed:
        if number(claimed, name, null=math.inf) < (value := proved.get(name, math.inf)):
            raise _refusal(f"{title} {name} of", claimed[name], value)


def _refusal(name: str, claimed: float, value: float) -> CertificateError:
    return altered(f"the file claims {name} {claimed:.6g}, but its proof gives {value:.6g}")


def check_claims(claims: dict[str, Any], proved: Certificate) -> None:
    check_region(claims, proved.region)
    if isinstance(proved, RunningCertificate):
        check_limits(claims, proved)
    if number(claims, "decay") > proved.decay:
        raise _refusal("decay", claims["decay"], proved.decay)
    bounds = [(name, claims, name, getattr(proved, name)) for name in _UPPER_BOUNDS] + [
        (f"a gain from {name} of", claims["gains"], name, proved.gains.get(name, math.inf))
        for name in entry(claims, "gains", dict)
    ]
    for name in filter(is_magnitude, proved.gains.keys() - claims["gains"].keys()):
        raise _refusal(
            f"for the uncertain parameters, a gain from {name} of", 0, proved.gains[name]
        )
    if "hum_overshoot" in claims:  # version 1 has none
        bounds.append(("a hum's overshoot of", claims, "hum_overshoot", hum_overshoot(proved)))
    for title, table, key, value in bounds:
        if number(table, key, null=math.inf) < value:
            raise _refusal(title, table[key], value)
    phases = arrays(claims, "phases", 3).tolist()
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
