"""Noticing when a run leaves the domain, where the guarantee may no longer apply."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._plain import condensed
from ...codegen.plant import driven
from ...symbolic.language.constants import Array
from ...symbolic.language.printing import span
from ...symbolic.model import Model, depends_on_time
from ...symbolic.ranges.enclosures import range_or_entire
from ..logs import time_text
from .guesses import ends

#: A measurement may stray this many of its standard deviations from what the domain allows.
_NOISE_ALLOWANCE = 5
_SENTENCES = {
    "time": "The model depends on t, and is declared for t in {span} only. The guarantee does not "
    "apply at t = {time}{extent}.",
    "plant": "The plant's {name} left its domain {span} at t = {time}{extent}. The guarantee "
    "does not apply there.",
    "input": "{name} left its domain {span} at t = {time}{extent}. The guarantee does not apply "
    "there.",
    "output": "The measured {name} left {span}, its range over the domain, at t = {time}"
    "{extent}. If the plant left the domain, the guarantee does not apply there.",
    "estimate": "The estimate of {name} left the domain {span} at t = {time}{extent}. The "
    "guarantee allows that, but only while the plant itself is inside.",
}
_LATER = "So did {names}, no earlier. A run's left_domain holds every time."


def breach(kinds: Iterable[str]) -> str:
    """For a headline, from the kinds of what left. The proof allows the estimate to leave."""
    if left := set(kinds) - {"estimate"}:
        return f"the run {'may have ' * (left == {'output'})}left the domain"
    return ""


class Limit(NamedTuple):
    column: int
    name: str
    low: float
    high: float
    #: The ends with room for rounding and noise.
    least: float
    most: float


@functools.lru_cache(maxsize=32)
def domain_limits(model: Model, humming: tuple[str, ...]) -> dict[str, list[Limit]]:
    """By kind, for the signals that have any. A hum of any size may be on the outputs named."""

    def limits(ranges: Sequence[tuple[str, float, float, float]]) -> list[Limit]:
        return [
            Limit(column, name, lo, hi, lo - room - 1e-9 * abs(lo), hi + room + 1e-9 * abs(hi))
            for column, (name, lo, hi, room) in enumerate(ranges)
            if math.isfinite(lo) or math.isfinite(hi)
        ]

    states = limits([(state.name, *ends(model, state), 0) for state in model.states])
    reached = (range_or_entire(row, model.domain) for row in model.h)
    outputs = [
        (name, found.lo, found.hi, _NOISE_ALLOWANCE * model.sensor_noise.get(name, 0))
        for name, found in zip(model.output_names, reached, strict=True)
    ]
    humming = model.output_names if model.hum_hz else (*humming, *model._scenario.hum)
    return {
        "time": limits([("t", *ends(model, model.t), 0)] if depends_on_time(model) else []),
        "plant": states,
        "input": limits([(signal.name, *ends(model, signal), 0) for signal in driven(model)]),
        "output": [limit for limit in limits(outputs) if limit.name not in humming],
        "estimate": states,
    }


class DomainWatch:
    """The kinds are "time", "plant", "input", "output" and "estimate". NaN is never outside."""

    def __init__(self, model: Model, humming: Iterable[str] = ()):
        self._limits = domain_limits(model, tuple(humming))
        #: kind -> name -> [first time, samples outside, the farthest value]
        self.found: dict[str, dict[str, list[float]]] = {}

    def see(self, t: Array, **tables: Array) -> None:
        """A table has a row for each time. Columns past its last are not checked."""
        for kind, table in tables.items():
            for limit in self._limits[kind]:
                if limit.column >= table.shape[1]:
                    break
                values = table[:, limit.column]
                rows = np.flatnonzero((values < limit.least) | (values > limit.most))
                if len(rows):
                    outside = values[rows]
                    extremes = float(outside.min()), float(outside.max())
                    self._record(kind, limit, float(t[rows[0]]), len(rows), extremes)

    def see_sample(self, t: float, **rows: Sequence[float]) -> None:
        """`see` for a single time, without NumPy's overhead."""
        for kind, row in rows.items():
            for limit in self._limits[kind]:
                if limit.column < len(row):
                    value = row[limit.column]
                    if value < limit.least or value > limit.most:
                        self._record(kind, limit, t, 1, (value,))

    def _record(
        self, kind: str, limit: Limit, time: float, count: int, values: Sequence[float]
    ) -> None:
        entry = self.found.setdefault(kind, {}).setdefault(limit.name, [time, 0, values[0]])
        entry[1] += count
        entry[2] = max(entry[2], *values, key=lambda v: max(limit.low - v, v - limit.high))

    def first_times(self) -> dict[str, dict[str, float]]:
        return {
            kind: {name: entry[0] for name, entry in entries.items()}
            for kind, entries in self.found.items()
        }

    def notes(self) -> list[str]:
        notes = []
        for kind, sentence in _SENTENCES.items():
            alike = {}
            for limit in self._limits[kind]:
                if limit.name in self.found.get(kind, {}):
                    time, count, farthest = self.found[kind][limit.name]
                    extent = f" ({count:,.0f} sample{'s' * (count != 1)}, as far as {farthest:.4g})"
                    shown = {"span": span(limit.low, limit.high), "time": time_text(time)}
                    alike[limit.name] = sentence.format(name=limit.name, extent=extent, **shown)
            notes += condensed(alike, _LATER, self.first_times().get(kind))
        return notes
