"""The time column, in seconds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...symbolic.language.constants import Array
from . import labels
from .cells import MISSING, NumberReader, is_number
from .scaling import scaled
from .table import Cells, Column, Place
from .timestamps import Clock, Start, TimestampReader
from .titles import stated_unit

#: More seconds than this are no experiment, nor a Unix time, but a count of some smaller unit.
_MAX_SECONDS = 1e11
#: The years 2000 to 2060 in the day counts of spreadsheets and of MATLAB.
_DAY_NUMBERS = ((36526, 58441), (730486, 752401))
_OPTION = "--time-unit (time_unit=)"


class TimeReader:
    """Reads the column block by block, and checks that it never runs backwards."""

    def __init__(
        self,
        numbers: NumberReader,
        unit: str | None,
        layout: str | None,
        titles: Mapping[int, str],
        factor: float | None = None,
        is_merged: bool = False,
    ):
        """`factor` takes the numbers to seconds. Of merged logs, each may state its own unit."""
        if factor is not None and unit:
            raise InputError(f"give either a factor on t or {_OPTION}, not both.")
        if is_merged and _states_seconds(numbers.column):
            unit = factor = None
        self._factor = factor
        self.column = numbers.column
        self.notes: list[str] = []
        self._numbers = numbers
        self._unit = "s" if factor else unit
        self._titles = titles
        self._stamps = TimestampReader(layout)
        self._is_stamped = True if layout else None
        self._origin: Any = None
        self._last = -np.inf

    def __call__(self, cells: Cells, dates: Cells | None, place: Place) -> Array:
        """`dates` is a column of its own that completes times of day."""
        is_first = self._last == -np.inf
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            self._begin_stamps()
            self._origin = cells[0] if is_first else self._origin
            seconds: Array = (cells - self._origin) / np.timedelta64(1, "s")
        elif isinstance(cells, list) and self._holds_timestamps(cells):
            seconds = self._from_stamps(cells, dates, place)
        else:
            values = self._numbers(cells, place)
            self._unit = self._unit or self._find_unit(values)
            times, over = labels.TIME_UNITS[self._unit]
            seconds = scaled(values * times / over, self._factor)
        for row in np.flatnonzero(~np.isfinite(seconds))[:1]:
            raise InputError(f"{place(row)}, {self.column}: no time. Fill it in or remove the row.")
        before = np.concatenate([[self._last], seconds[:-1]])
        for row in np.flatnonzero(seconds < before)[:1]:
            raise InputError(
                f"{place(row)}, {self.column}: time runs backwards, from {before[row]:.15g} to "
                f"{seconds[row]:.15g}. Sort the rows, or split the log there."
            )
        self._last = seconds[-1]
        return seconds

    def start(self) -> Start:
        if self._origin is None:
            return self._stamps.start() if self._is_stamped else Start(Clock.NUMBERS, {"": 0})
        is_date = self._origin.dtype.kind == "M"
        since = self._origin - np.datetime64(0, "s") if is_date else self._origin
        whole, rest = divmod(since, np.timedelta64(1, "s"))
        kind = Clock.ZONED if self.column.has_zone else Clock.DATES if is_date else Clock.UNDATED
        return Start(kind, {"days": int(whole)}, float(rest / np.timedelta64(1, "s")))

    def _holds_timestamps(self, cells: list[str]) -> bool:
        if self._is_stamped is None:
            first = cells[0].strip()
            self._is_stamped = not is_number(first) and first.lower() not in MISSING
        return self._is_stamped

    def _begin_stamps(self) -> None:
        if self._unit not in (None, "s") or self._factor:
            option = "the factor on t" if self._factor else _OPTION
            raise InputError(
                f"{self.column} holds timestamps, which are read as seconds. Leave out {option}, "
                "and give the model's rates per second."
            )
        self.notes = ["t counts seconds from the first timestamp."]

    def _from_stamps(self, cells: list[str], dates: Cells | None, place: Place) -> Array:
        if dates is not None and cells[0].strip()[:3].count(":"):
            days = dates if isinstance(dates, list) else [str(day)[:10] for day in dates]
            cells = [f"{day} {cell}" for day, cell in zip(days, cells, strict=True)]
        seconds: list[float] = []
        try:
            for cell in map(str.strip, cells):
                seconds.append(np.nan if cell.lower() in MISSING else self._stamps(cell))
        except InputError as error:
            raise InputError(f"{place(len(seconds))}, {self.column}: {error}") from None
        self._begin_stamps()
        if self._stamps.midnights:
            self.notes.append(f"The clock passes midnight {self._stamps.midnights} time(s).")
        return np.array(seconds)

    def _find_unit(self, values: Array) -> str:
        unit, source = _declared_unit(self.column), ""
        steps = np.diff(values)
        step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
        if unit is None and (stated := stated_unit(self._titles, step, str(self.column))):
            unit, source = stated[0], f", as line {stated[1]} says"
        if unit in ("min", "h", "d"):
            raise InputError(
                f"{self.column} counts in {unit}{source}, and so may the model. Give --time-unit "
                f"{unit} if the model's rates are per second, or --time-unit s to keep the numbers "
                f"as they are if they are per {unit} (time_unit=)."
            )
        if unit is None and (abs(values[0]) > _MAX_SECONDS or labels.is_date(self.column.label)):
            raise InputError(
                f"{self.column} starts at {values[0]:.15g}, which does not look like seconds. "
                f"Give {_OPTION}: {', '.join(labels.TIME_UNITS)}."
            )
        if unit is None and step < 0.05 and any(a < values[0] < b for a, b in _DAY_NUMBERS):
            raise InputError(
                f"{self.column} starts at {values[0]:.15g}, which may be a date as a spreadsheet "
                "or MATLAB counts it. Give --time-unit d for days, or --time-unit s (time_unit=)."
            )
        if unit is None and _is_ticks(self.column.label, values, step):
            raise InputError(
                f"{self.column} has no unit and steps by {step:g}, as a count of milliseconds or "
                f"microseconds does (PX4's is in us). Give {_OPTION}: ns, us, ms or s."
            )
        if unit is None and step >= 5:
            self.notes.append(
                f"{self.column} has no unit and steps by {step:g}, which is taken as seconds. "
                f"Otherwise give {_OPTION}."
            )
        if unit not in (None, "s"):
            self.notes.append(f"{self.column} is converted from {unit} to seconds{source}.")
        return unit or "s"


def _is_ticks(label: str, values: Array, step: float) -> bool:
    """Whether whole numbers step too far for seconds, and not by round minutes, hours or days."""
    if (label == "t" and values[0] == 0) or (values != np.round(values)).any():
        return False
    is_round = step % (60 if step < 3600 else 3600) == 0
    return step >= (100 if "stamp" in label.lower() else 10_000) and not is_round


def _states_seconds(column: Column) -> bool:
    """Or a part of one: a unit that needs no option."""
    try:
        return _declared_unit(column) in ("ns", "us", "ms", "s")
    except InputError:
        return False


def _declared_unit(column: Column) -> str | None:
    name, suffix = labels.split_unit(column.label)
    spelled = [text for text in (suffix, column.bare_unit) if text not in ("", "-")]
    found = {labels.time_unit(text) for text in spelled}
    parts = labels.words(name)
    found |= {
        unit
        for index, word in enumerate(parts)
        if (unit := labels.time_unit(word)) and (len(word) > 1 or 0 < index == len(parts) - 1)
    }
    if None in found or len(found) > 1:
        raise InputError(
            f"cannot tell the unit of time from '{' '.join([column.label, column.unit]).strip()}'. "
            f"Give {_OPTION}: {', '.join(labels.TIME_UNITS)}."
        )
    return found.pop() if found else None
