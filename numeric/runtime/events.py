"""What happened during a run: the guard's restarts, gated samples, outliers and wraps."""

from collections.abc import Iterator

import numpy as np

from ..._plain import condensed
from ...codegen.turns import wrapped
from ...symbolic.language.constants import Array
from ...symbolic.unwrapping import unwrapping
from ..logs import time_text
from ..logs.wraps import WINDOW, first_wrap, wrap_note
from .estimators import Selection
from .outliers import OutlierWatch

_MOST_NAMED, _OFTEN = 3, 10
#: A step of a wrapped sensor that is this long may well have been the other way round.
_NEARLY_PI = 2.5


class Events:
    def __init__(self, selection: Selection):
        self._selection = selection
        self._outliers = OutlierWatch(selection.model)
        #: kind -> output, or "" -> [how often, the first few times]
        self.found: dict[str, dict[str, list[float]]] = {}
        #: By output, its last samples as rows of (t, y).
        self._tails: dict[str, Array] = {}
        self._last: dict[str, float] = {}

    def see(self, t: Array, u: Array, y: Array, rows: Array) -> None:
        """`rows` are those of the selection's back end."""
        selection = self._selection
        self._record("restart", "", t[selection.restarted(rows)].tolist())
        if selection.gate is None:
            for name, time in self._outliers.see(t, u, y, rows):
                self._record("outlier", name, [time])
        for name, column in zip(selection.model.output_names, selection.gated(rows).T, strict=True):
            self._record("gated", name, t[column].tolist())
        for row in unwrapping(selection.model).followed if selection.design else ():
            name = selection.model.output_names[row]
            values = np.where(selection.gated(rows)[:, row], np.nan, y[:, row])
            steps = wrapped(np.diff(values, prepend=self._last.get(name, np.nan)))
            self._record("far", name, t[np.abs(steps) > _NEARLY_PI].tolist())
            self._last[name] = values[-1] if len(values) else np.nan
        for name, values in zip(selection.model.output_names, y.T, strict=True):
            if name not in self.found.get("wrap", {}):
                self._watch_wraps(name, np.column_stack([t, values])[~np.isnan(values)])

    def _watch_wraps(self, name: str, rows: Array) -> None:
        """Under "wrap", `found` holds the first time and the size of the jump."""
        rows = np.vstack([self._tails.get(name, rows[:0]), rows])
        self._tails[name] = rows[-WINDOW:].copy()
        if found := first_wrap(rows[:, 0], rows[:, 1], name in self._selection.model.angles):
            self.found.setdefault("wrap", {})[name] = list(found)

    def _record(self, kind: str, name: str, times: list[float]) -> None:
        if times:
            count, *first = self.found.setdefault(kind, {}).get(name, [0])
            self.found[kind][name] = [count + len(times), *(first + times)[:_MOST_NAMED]]

    def notes(self) -> Iterator[str]:
        wraps = {
            name: wrap_note(self._selection.model, name, entry[0], entry[-1])
            for name, entry in self.found.get("wrap", {}).items()
        }
        yield from condensed(wraps, _LIKEWISE)
        for kind, sentence in _SENTENCES.items():
            alike = {}
            for name, (count, *first) in self.found.get(kind, {}).items():
                more = f" and {count - len(first):,.0f} more times" if count > len(first) else ""
                when = "t = " + ", ".join(map(time_text, first)) + more
                is_void = kind == "gated" and self._selection.certificate is not None
                # A corrector's proof may cover a gated sample, and its run says if it did not.
                is_void &= self._selection.kind == "guarded" or not self._selection.has_corrector
                is_void &= not self._selection.has_bounds
                is_often = kind == "restart" and count > _OFTEN
                remarks = _UNCOVERED * is_void + _MISFIT * is_often
                if kind == "outlier":
                    remarks = _NO_GATE if self._selection.too_large else _GATE
                alike[name] = sentence.format(name=name, when=when) + remarks
            yield from condensed(alike, _LIKEWISE)


_SENTENCES = {
    "restart": "The guard restarted the EKF at {when}.",
    "far": "{name} moves by nearly half a turn in one step at {when}. If it moved by more, it was "
    "unwrapped to the wrong turn, which no guarantee covers.",
    "gated": "The gate held back {name} at {when}.",
    "outlier": "{name} has what looks like a gross outlier at {when}.",
}
_GATE = " A gate (--gate 5) would treat it as missing."
_NO_GATE = " The model is too large for a gate, so mark such a sample as missing yourself."
_LIKEWISE = "The same happens to {names}, each at its own times."
_UNCOVERED = " The guarantee does not cover a gated sample, which counts as missing."


_MISFIT = (
    " So many restarts suggest more noise than [noise] declares, or a model that does not fit."
)
