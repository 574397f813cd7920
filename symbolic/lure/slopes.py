"""The box that holds the slopes of the nonlinear terms, and its vertices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..language.constants import Array

#: No proof visits more.
MAX_VERTICES = 4096


class Slope(Protocol):
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def tie(self) -> int: ...


@dataclass(frozen=True, eq=False)
class SlopeBox:
    """lows <= slope <= highs for each channel. Channels with equal `ties` have the same slope."""

    lows: Array
    highs: Array
    ties: tuple[int, ...]

    @classmethod
    def of(cls, slopes: Iterable[Slope]) -> SlopeBox:
        listed = list(slopes)
        return cls.between([(s.low, s.high) for s in listed], [s.tie for s in listed])

    @classmethod
    def between(cls, ranges: Sequence[tuple[float, float]], ties: Iterable[int]) -> SlopeBox:
        lows, highs = np.array(ranges, dtype=float).reshape(-1, 2).T
        return cls(lows, highs, tuple(ties))

    def __len__(self) -> int:
        return len(self.ties)

    def __getitem__(self, channels: list[int]) -> SlopeBox:
        ties = tuple(self.ties[channel] for channel in channels)
        return SlopeBox(self.lows[channels], self.highs[channels], ties)

    def without(self, channels: list[int]) -> SlopeBox:
        """With the slopes of these channels at 0."""
        lows, highs = self.lows.copy(), self.highs.copy()
        lows[channels] = highs[channels] = 0
        return SlopeBox(lows, highs, self.ties)

    @property
    def widths(self) -> Array:
        return self.highs - self.lows

    @cached_property
    def centres(self) -> Array:
        return np.array(list(map(typical, self.lows.tolist(), self.highs.tolist())))

    @property
    def radii(self) -> Array:
        """Half the widths, and 0 where that is infinite. They are not rounded up."""
        return np.where(np.isfinite(self.widths), self.widths / 2, 0)

    @property
    def anchors(self) -> Array:
        """The lower end of each range, or the upper where only that is finite."""
        return np.where(np.isfinite(self.lows), self.lows, self.highs)

    @property
    def sides(self) -> Array:
        """1 where a slope lies above its anchor, and -1 where below."""
        return np.where(np.isfinite(self.lows), 1.0, -1.0)

    @property
    def varying(self) -> list[int]:
        return np.flatnonzero(self.lows < self.highs).tolist()

    @property
    def unbounded(self) -> list[int]:
        return np.flatnonzero(np.isinf(self.widths)).tolist()

    def without_sector(self, discrete: bool) -> list[int]:
        """The channels that no quadratic Lyapunov function covers: in continuous time, a slope
        needs one finite end, and in discrete time two."""
        return self.unbounded if discrete else np.flatnonzero(np.isinf(self.anchors)).tolist()

    def scattered(self, values: Array) -> Array:
        """Rows for the varying channels, among zeros for the others."""
        whole = np.zeros((len(self), *values.shape[1:]))
        whole[self.varying] = values
        return whole

    @property
    def vertex_count(self) -> int:
        return int(2 ** len({self.ties[channel] for channel in self.varying}))

    def vertices(self) -> Iterator[list[float]]:
        """The slopes at each vertex. Tied slopes move together, and constant ones add none."""
        shared: dict[int, tuple[float, float]] = {}
        for low, high, tie in zip(self.lows.tolist(), self.highs.tolist(), self.ties, strict=True):
            before = shared.get(tie, (math.inf, -math.inf))
            shared[tie] = min(low, before[0]), max(high, before[1])
        for choice in itertools.product(*(sorted(set(ends)) for ends in shared.values())):
            chosen = dict(zip(shared, choice, strict=True))
            yield [chosen[tie] for tie in self.ties]

    def cut_off(self) -> SlopeBox:
        """For heuristics: with each open end at a distance of 1."""
        lows = np.where(np.isfinite(self.lows), self.lows, self.centres - 1)
        highs = np.where(np.isfinite(self.highs), self.highs, self.centres + 1)
        return SlopeBox(lows, highs, self.ties)


def typical(low: float, high: float) -> float:
    """The middle of a range, or its finite end, or 0."""
    finite = [end for end in (low, high) if math.isfinite(end)]
    return sum(end / len(finite) for end in finite) if finite else 0.0


def radius(low: float, high: float, centre: float) -> float:
    """An upper bound on how far a range reaches from `centre`."""
    reach = max(high - centre, centre - low)
    return math.nextafter(reach, math.inf) if reach else 0.0
