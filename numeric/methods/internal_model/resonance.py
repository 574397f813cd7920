"""Frequencies at which the plant itself can move. No filter can tell those from hum."""

from __future__ import annotations

import numpy as np

from ....errors import NoDesignError
from ....symbolic.balls import Array
from ....symbolic.splitting import find_structure
from ....symbolic.structure import Structure
from ....symbolic.terms import typical
from ...scales import magnitudes, spectral_radius
from .exosystem import Exosystem

#: A pole this near a frequency, as a share of it, would take thousands of periods to tell apart.
_NEAR = 1e-3


def slope_limits(structure: Structure) -> tuple[Array, Array]:
    """Each channel's range, an open end cut off at a distance of 1."""
    ranges = np.array([(c.low, c.high) for c in structure.channels]).reshape(-1, 2)
    centres = np.array([typical(*ends) for ends in ranges]).reshape(-1, 1)
    lows, highs = np.where(np.isfinite(ranges), ranges, centres + np.array([-1, 1])).T
    return lows, highs


def refuse_resonance(exosystem: Exosystem) -> None:
    model = exosystem.model
    structure = find_structure(model, as_estimated=True)
    for index, radians in enumerate(exosystem.radians):
        where = _resonance(structure, radians, model.discrete)
        if where is None:
            continue
        motion = "oscillate at that frequency" if radians else "rest at a shifted state"
        advice = [f"Leave {exosystem.frequencies[index]:g} out of the frequencies."]
        if where:
            advice.append("Narrow the [domain], so that it leaves out the states where it does.")
        raise NoDesignError(
            f"{exosystem.spell(index)} resonates with the plant: {where}the plant can {motion} by "
            "itself, and the outputs cannot tell that from the disturbance.",
            "undetectable",
            advice,
        )


def _resonance(structure: Structure, radians: float, discrete: bool) -> str | None:
    """None if no Jacobian was found with this pole, else a phrase that says where there is one."""
    size = structure.A.cols
    pole = np.exp(1j * radians) if discrete else 1j * radians
    lows, highs = slope_limits(structure)
    fastest = spectral_radius(magnitudes(structure)[:size])
    if abs(pole) > fastest * (1 + 2 * _NEAR):
        return None
    ties = [channel.tie for channel in structure.channels]

    def distances(shares: Array) -> Array:
        jacobian = structure.jacobian(lows + (highs - lows) * shares[ties])
        return np.asarray(np.linalg.eigvals(jacobian[:size]) - pole)

    def is_hit(shares: Array) -> bool:
        return bool(np.abs(distances(shares)).min() <= max(_NEAR * radians, 1e-9 * fastest))

    count = len(ties)
    starts = list(np.random.default_rng(0).uniform(0.05, 0.95, (4, count)))
    if all(map(is_hit, starts)):
        return ""
    if not count:
        return None
    flat = (np.clip(0, lows, highs) - lows) / np.where(highs > lows, highs - lows, 1)
    starts += [np.zeros(count), np.ones(count), flat]
    found = any(map(is_hit, starts))
    if not found and not radians:
        # The determinant is real, so it vanishes between two slopes at which its signs differ.
        corners = np.random.default_rng(0).integers(0, 2, (32, count)).astype(float)
        signs = {np.sign(np.prod(np.sign(distances(s))).real) for s in (*starts, *corners)}
        found = len(signs) > 1
    elif not found:
        from scipy.optimize import least_squares

        def miss(shares: Array) -> list[float]:
            nearest = min(distances(shares), key=abs) / radians
            return [nearest.real, nearest.imag]

        fits = (least_squares(miss, start, bounds=(0, 1), max_nfev=15) for start in starts[:4])
        found = any(is_hit(fit.x) for fit in fits)
    return "for some slopes that the domain allows, " if found else None
