"""Frequencies at which the plant itself can move. No filter can tell those from hum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....errors import NoDesignError
from ....symbolic.balls import Array
from ....symbolic.splitting import find_structure
from ....symbolic.structure import Structure
from ....symbolic.terms import typical
from ...scales import magnitudes, scales, spectral_radius
from .exosystem import Exosystem

#: A pole this near a frequency, as a share of it, would take thousands of periods to tell apart.
_NEAR = 1e-3
#: In natural sizes, less than this is rounding.
_NOTHING = 1e-7


def refuse_resonance(exosystem: Exosystem) -> None:
    names = exosystem.model.output_names
    for frequency, radians in zip(exosystem.frequencies, exosystem.radians, strict=True):
        motions = _Motions(exosystem, radians)
        clean = {output for output, own in enumerate(exosystem.by_output) if frequency not in own}
        if not motions.hide_from(clean):
            continue
        spared = set(range(len(names)))
        for output in sorted(spared - clean, reverse=True):
            spared -= set() if motions.hide_from(spared - {output}) else {output}
        advice = [f"Leave {frequency:g} out of the frequencies."]
        if kept := [name for output, name in enumerate(names) if output not in spared]:
            fewer = tuple(
                tuple(f for f in own if f != frequency or output not in spared)
                for output, own in enumerate(exosystem.by_output)
            )
            advice.append(
                f"Or reject it on {', '.join(kept)} only, where it can be told apart: "
                + replace(exosystem, by_output=fewer).as_option()
            )
        motion = "oscillate at that frequency" if radians else "rest at a shifted state"
        why = f"it can {motion} by itself, and the outputs cannot tell that from the disturbance."
        if not motions.always:
            why = (
                f"at some slopes that the domain allows it can {motion} by itself, which looks "
                "like the disturbance. So no gain can guarantee that the error dies out."
            )
            advice.append("Narrow the [domain], so that it leaves out the states with such slopes.")
        raise NoDesignError(
            f"{exosystem.spell(frequency)} resonates with the plant: {why}",
            "undetectable" if motions.always else "infeasible",
            advice,
        )


class _Motions:
    """The Jacobians that were found with a pole at this frequency. Slopes are shares of a range."""

    def __init__(self, exosystem: Exosystem, radians: float):
        model = exosystem.model
        self._structure = structure = find_structure(model, as_estimated=True)
        self._sizes, self._size = scales(model), len(model.states)
        self._pole = np.exp(1j * radians) if model.discrete else 1j * radians
        self._lows, self._highs = _slope_limits(structure)
        self._ties = [channel.tie for channel in structure.channels]
        fastest = spectral_radius(magnitudes(structure)[: self._size])
        self._near = max(_NEAR * radians, 1e-9 * fastest)
        self.always, self._found = False, []
        if abs(self._pole) <= fastest * (1 + 2 * _NEAR):
            starts = list(np.random.default_rng(0).uniform(0.05, 0.95, (4, len(self._ties))))
            self.always = all(map(self._is_hit, starts))
            tried = starts if self.always or not self._ties else self._searched(starts, radians)
            self._found = list(filter(self._is_hit, tried))

    def hide_from(self, outputs: set[int]) -> bool:
        """Whether one of the motions shows on none of these outputs (the Hautus test)."""
        if not outputs:
            return bool(self._found)
        size, sizes = self._size, self._sizes
        rows = np.concatenate([sizes.states * sizes.rate, sizes.outputs])
        for shares in self._found:
            pole = self._pole + min(self._distances(shares), key=abs)
            pencil = self._jacobian(shares) - pole * np.eye(len(rows), size)
            pencil = pencil * sizes.states / rows[:, None]
            pencil = pencil[[*range(size), *(size + output for output in outputs)]]
            if np.linalg.svd(pencil, compute_uv=False)[-1] < _NOTHING:
                return True
        return False

    def _jacobian(self, shares: Array) -> Array:
        return self._structure.jacobian(
            self._lows + (self._highs - self._lows) * shares[self._ties]
        )

    def _distances(self, shares: Array) -> Array:
        return np.asarray(np.linalg.eigvals(self._jacobian(shares)[: self._size]) - self._pole)

    def _is_hit(self, shares: Array) -> bool:
        return bool(np.abs(self._distances(shares)).min() <= self._near)

    def _searched(self, starts: list[Array], radians: float) -> Iterator[Array]:
        from scipy.optimize import brentq, least_squares

        lows, highs, count = self._lows, self._highs, len(self._ties)
        flat = (np.clip(0, lows, highs) - lows) / np.where(highs > lows, highs - lows, 1)
        special = [np.zeros(count), np.ones(count), flat]
        yield from (*starts, *special)

        def miss(shares: Array) -> list[float]:
            nearest = min(self._distances(shares), key=abs) / radians
            return [nearest.real, nearest.imag]

        def determinant(share: float, first: Array, last: Array) -> float:
            distances = self._distances(first + share * (last - first))
            return float(np.prod(distances / self._sizes.rate).real)

        if radians:
            yield from (least_squares(miss, s, bounds=(0, 1), max_nfev=15).x for s in starts)
            return
        # The determinant is real, so it vanishes between two slopes at which its signs differ.
        first, corners = starts[0], np.random.default_rng(0).integers(0, 2, (32, count))
        for last in np.unique([*starts, *special, *corners], axis=0):
            if determinant(0, first, last) * determinant(1, first, last) < 0:
                share = brentq(determinant, 0, 1, (first, last), xtol=1e-15, disp=False)
                yield first + share * (last - first)


def _slope_limits(structure: Structure) -> tuple[Array, Array]:
    """Each channel's range, an open end cut off at a distance of 1."""
    ranges = np.array([(c.low, c.high) for c in structure.channels]).reshape(-1, 2)
    centres = np.array([typical(*ends) for ends in ranges]).reshape(-1, 1)
    lows, highs = np.where(np.isfinite(ranges), ranges, centres + np.array([-1, 1])).T
    return lows, highs
