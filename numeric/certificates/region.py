"""The limits of a certificate that holds in a region only, and their wording."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._plain import plain, rounded_down, rounded_up
from ...errors import InputError
from ...symbolic.language.constants import Array
from .records import altered, array, entry, number

#: Rounding must not admit what lies on the edge.
_INSIDE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """The limits of a regional certificate.

    The plant keeps to `domain`. With a `P`, the first error must have `e' P e <= 1`, and the noises
    `sum of gains[d] sup|d| <= 1`. Then the error never leaves that set.

    Attributes:
        states: The names of the states, in the order of `P`.
        domain: The ranges that are narrower than the model's own, by name.
        P: The matrix of the set of first errors, or None if any first error will do.
        gains: The weight of each noise's peak in that sum, by name.
    """

    states: tuple[str, ...]
    domain: Mapping[str, tuple[float, float]]
    P: Array | None = None
    gains: Mapping[str, float] = field(default_factory=dict)

    def level(self, first_error: ArrayLike) -> float:
        """sqrt(e' P e) for an error by state. For a norm, the most that it can be."""
        error = np.asarray(first_error, dtype=float)
        if error.shape not in ((), (len(self.states),)):
            raise InputError(f"the first error is a norm, or a value for each of {self.states}.")
        if self.P is None:
            return 0.0
        if error.ndim:
            return math.sqrt(max(error @ self.P @ error, 0)) if np.isfinite(error).all() else np.inf
        return float(abs(error) * math.sqrt(np.linalg.norm(self.P, 2)))

    def noise_level(self, peaks: Mapping[str, float]) -> float:
        """The share of its limit that this noise takes."""
        if self.P is None:
            return 0.0
        return sum(self.gains.get(name, math.inf) * abs(d) for name, d in peaks.items() if d)

    def covers(self, first_error: ArrayLike, peaks: Mapping[str, float]) -> bool:
        return self.level(first_error) <= _INSIDE and self.noise_level(peaks) <= _INSIDE

    def to_dict(self, headroom: float = 1.0) -> dict[str, Any]:
        P = None if self.P is None else self.P * headroom
        gains = {name: gain * headroom for name, gain in self.gains.items()}
        return dict(plain({"domain": self.domain, "P": P, "gains": gains}))

    def limits(self) -> str:
        """For a headline."""
        parts = [f"the plant keeps {self._ranges()}"] if self.domain else []
        if self.P is None:
            return f"{parts[0]} (the region limits neither first errors nor noise)"
        # A box in the proportions of the set's own axes.
        axes = self.P.diagonal() ** -0.5
        inner = axes * _INSIDE / math.sqrt(axes @ np.abs(self.P) @ axes)
        box = ", ".join(
            f"|e({name})| <= {rounded_down(size, 2)}"
            for name, size in zip(self.states, inner, strict=True)
        )
        noise = " + ".join(
            f"{rounded_up(gain, 3)} sup{name if name.startswith('|') else f'|d({name})|'}"
            for name, gain in self.gains.items()
            if 0 < gain < math.inf
        )
        none = [name for name, gain in self.gains.items() if gain == math.inf]
        parts += [
            f"the first error has e' P e <= 1, which includes all with {box}",
            f"the noise has {noise} <= 1" + f", with none on {', '.join(none)}" * bool(none),
        ]
        return "; ".join(parts)

    def sentences(self) -> Iterator[str]:
        yield f"REGIONAL: nothing is proved unless {self.limits()}."
        if self.P is not None:
            reach = np.sqrt(np.linalg.inv(self.P).diagonal())
            pairs = zip(self.states, reach, strict=True)
            beyond = ", ".join(f"{rounded_up(size, 2)} in {name}" for name, size in pairs)
            rows = (", ".join(map(repr, row)) for row in self.P.tolist())
            yield (
                f"Under that noise the error stays in that set, with P = [{'; '.join(rows)}]. No "
                f"error beyond {beyond} is in it."
            )

    def assumptions(self) -> list[str]:
        narrower = f"The plant keeps {self._ranges()}, which is less than the model's domain."
        again = "After a gap in the samples, the error must still be in the set of first errors."
        return [narrower] * bool(self.domain) + [again] * (self.P is not None)

    def _ranges(self) -> str:
        return ", ".join(
            f"{name} in [{rounded_up(low, 6)}, {rounded_down(high, 6)}]"
            for name, (low, high) in self.domain.items()
        )


def check_region(claims: Mapping[str, Any], proved: Region | None) -> None:
    """Raise unless the region that a file claims lies within the one that is proved."""
    if proved is None:
        return
    claimed = claims.get("region")
    if not (isinstance(claimed, dict) and _is_within(claimed, proved)):
        raise altered("the file claims more than the region in which its proof holds")


def _is_within(claimed: dict[str, Any], proved: Region) -> bool:
    ranges, gains = entry(claimed, "domain", dict), entry(claimed, "gains", dict)
    if not (proved.domain.keys() <= ranges.keys() and proved.gains.keys() <= gains.keys()):
        return False
    for name, (low, high) in proved.domain.items():
        least, most = array(ranges, name, 2)
        if least < low or most > high:
            return False
    if proved.P is None or entry(claimed, "P") is None:
        return proved.P is None
    P, unit = array(claimed, "P", *proved.P.shape), proved.P.diagonal() ** -0.5
    return bool(
        np.linalg.eigvalsh(unit[:, None] * (P + P.T - 2 * proved.P) * unit)[0] >= 0
    ) and all(number(gains, name, null=math.inf) >= gain for name, gain in proved.gains.items())
