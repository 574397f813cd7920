"""The result of a simulation or a replay."""

from __future__ import annotations

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._files import PathLike, replacing
from ..._plain import table
from ...errors import InputError, refuse_unknown
from ...symbolic.model import Model
from ...symbolic.ranges.balls import Array
from ..logs import Log, time_text

_ROWS_AT_A_TIME = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """Estimates over time. `run["omega"]` is one column of `estimate`."""

    model: Model
    #: The samples: t, u, y and what is known of the truth.
    log: Log
    #: The columns of `estimate`: the model's states, then whatever else the observer estimates.
    names: tuple[str, ...]
    estimate: Array
    method: str = ""
    certified: bool = False
    #: The certified bound on |x - estimate| at each time. Only a simulation knows enough for it.
    envelope: Array | None = None
    #: The time at which a value stopped being finite, if one did.
    diverged_at: float | None = None
    #: When each signal first left the domain: kind -> name -> time.
    left_domain: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def t(self) -> Array:
        return self.log.t

    @property
    def truth_names(self) -> tuple[str, ...]:
        """The columns of `truth` and `error`: those of `names` whose true value is known."""
        return tuple(name for name in self.names if name in self.log.truth)

    @property
    def truth(self) -> Array:
        return self._stacked([self.log.truth[name] for name in self.truth_names])

    @property
    def error(self) -> Array:
        """truth - estimate."""
        return self._stacked([self.log.truth[name] - self[name] for name in self.truth_names])

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square error of each of `truth_names` over the whole run."""
        return self.rmse_between()

    def rmse_between(self, start: float = -math.inf, end: float = math.inf) -> dict[str, float]:
        """`rmse` over start <= t <= end. Rows with no true value are left out."""
        first, last = np.searchsorted(self.t, start), np.searchsorted(self.t, end, side="right")
        if first >= last:
            raise InputError(
                f"no sample lies between {time_text(start)} and {time_text(end)}: the run has "
                f"{self.log._extent}."
            )
        return {
            name: _rms_difference(self.log.truth[name][first:last], self[name][first:last])
            for name in self.truth_names
        }

    def __getitem__(self, name: object) -> Array:
        refuse_unknown([str(name)], self.names, "estimate")
        return self.estimate[:, self.names.index(str(name))]

    def __len__(self) -> int:
        return len(self.t)

    def to_pandas(self, *, truth: bool = False) -> Any:
        """A frame with the columns of `to_csv`."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas: pip install pandas.") from None
        return pandas.DataFrame(self._columns(truth))

    def to_csv(self, path: PathLike, *, truth: bool = False) -> None:
        """Write t and the estimates; with `truth`, also a column "true NAME" where it is known."""
        write_csv(path, self._columns(truth))

    def plot(self) -> Any:
        """A Matplotlib figure of the estimates and, where the truth is known, the errors."""
        from ...report.plots import plot_run

        return plot_run(self)

    def _columns(self, truth: bool) -> dict[str, Array]:
        columns = {"t": self.t} | dict(zip(self.names, self.estimate.T, strict=True))
        return columns | {
            f"true {name}": self.log.truth[name] for name in self.truth_names if truth
        }

    def _stacked(self, columns: list[Array]) -> Array:
        return np.column_stack([np.empty((len(self), 0)), *columns])

    def __repr__(self) -> str:
        standing = "certified" if self.certified else "uncertified"
        lines = [
            f"Run of {self.method or 'an estimator'} ({standing}) on {self.model.name}: "
            f"{len(self):,} sample{'s' * (len(self) > 1)}, {self.log._extent}"
        ]
        whole = self.rmse
        late = self.rmse_between((self.t[0] + self.t[-1]) / 2)
        rows: list[list[object]] = [
            ["", "last estimate", "last truth", "RMSE", "RMSE, second half"]
        ]
        for name in self.names:
            scores: list[object] = ["", "", ""]
            if name in whole:
                scores = [float(self.log.truth[name][-1]), whole[name], late[name]]
            rows.append([name, float(self[name][-1]), *scores])
        lines.append(table([row if whole else row[:2] for row in rows], indent="  "))
        return "\n".join([*lines, *(f"  - {note}" for note in self.notes)])


def _rms_difference(truth: Array, estimate: Array) -> float:
    root, count = 0.0, 0
    for first in range(0, len(truth), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        errors = (truth[rows] - estimate[rows])[~np.isnan(truth[rows])]
        scale = float(np.abs(errors).max(initial=0)) or 1.0  # squares could overflow
        root = math.hypot(root, scale * float(np.linalg.norm(errors / scale)))
        count += len(errors)
    return root / math.sqrt(count) if count else math.nan


def write_csv(path: PathLike, columns: Mapping[str, Array]) -> None:
    """Every number reads back exactly. Only a few rows are ever held as text."""
    line = ",".join(["%r"] * len(columns)) + "\n"
    rows = len(next(iter(columns.values())))
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(columns)
        for first in range(0, rows, _ROWS_AT_A_TIME):
            block = np.column_stack([c[first : first + _ROWS_AT_A_TIME] for c in columns.values()])
            file.write(line * len(block) % tuple(block.ravel().tolist()))
