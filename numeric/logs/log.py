"""The samples of one experiment."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._plain import MOST_SHOWN, condensed, short_list
from ...symbolic.language.constants import Array


def time_text(time: float) -> str:
    """Six digits, or as many as show the milliseconds of a clock that started long ago."""
    return f"{time:g}" if abs(time) < 1e3 else f"{round(float(time), 3):.15g}"


def missing_notes(missing: Mapping[str, int], rows: int) -> list[str]:
    sentences = {
        name: f"{count:,} of {rows:,} samples of {name} are missing."
        for name, count in missing.items()
        if count
    }
    total = (
        f"In all, {sum(missing.values()):,} of {rows * len(missing):,} measurements are missing."
    )
    return condensed(sentences, "So are samples of {names}. " + total)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Samples in the order of a model's inputs and outputs. Made by `read_log`.

    Attributes:
        t: The N times, in seconds. They never decrease.
        u: The inputs, with the shape (N, inputs).
        y: The outputs, with the shape (N, outputs). NaN is a missing sample.
        input_names, output_names: The names of the columns of `u` and `y`.
        truth: Reference values of states and unknown inputs by name, with NaN where there is none.
        notes: What the reader assumed or found, as sentences.
    """

    t: Array
    u: Array
    y: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    truth: Mapping[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def missing(self) -> dict[str, int]:
        """How many samples each output lacks."""
        counts = (int(np.count_nonzero(np.isnan(column))) for column in self.y.T)
        return dict(zip(self.output_names, counts, strict=True))

    @property
    def repeated(self) -> int:
        """How many rows have the time of the row before."""
        return int(np.count_nonzero(self.t[1:] == self.t[:-1]))

    @property
    def _extent(self) -> str:
        return f"t from {time_text(self.t[0])} to {time_text(self.t[-1])}"

    def __len__(self) -> int:
        return len(self.t)

    def __repr__(self) -> str:
        groups = {"inputs": self.input_names, "outputs": self.output_names, "truth": self.truth}
        lines = [f"Log of {len(self):,} samples, {self._extent}"]
        lines += [
            f"  {title:<9}{short_list(names, MOST_SHOWN)}"
            for title, names in groups.items()
            if names
        ]
        return "\n".join([*lines, *(f"  note     {note}" for note in self.notes)])
