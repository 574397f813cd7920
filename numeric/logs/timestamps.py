"""Dates and times of day as seconds since the first row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache

from ...errors import InputError

_DAY = 86400
_EPOCH = datetime(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?"
    r"(?:[.,](?P<fraction>\d+))?(?![\d:])\s*(?P<half>[AaPp]\.?[Mm]\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_ELAPSED_DAYS = re.compile(r"(\d{1,6})(?: days?|d)")
_DATE_FORMATS = (
    *(f"%Y{gap}%m{gap}%d" for gap in ("-", "/", ".", "")),
    *(
        form.replace("Y", year)
        for year in "Yy"
        for form in ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y")
    ),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%a %b %d %Y", "%a %d %b %Y"),
)
_REMEDY = "Give its layout with --time-format (time_format=), such as '%d/%m/%Y %H:%M:%S'."


class Clock(StrEnum):
    """Only columns of one kind are known to share a clock."""

    NUMBERS = "numbers"
    UNDATED = "times without dates"
    DATES = "dates"
    ZONED = "dates with a time zone"


@dataclass(frozen=True)
class Start:
    """The moment from which a column's seconds are counted."""

    kind: Clock
    #: Whole seconds since 1970, under each format of the date that fits.
    readings: Mapping[str, int]
    fraction: float = 0.0

    def after(self, other: "Start") -> float:
        if self.kind != other.kind:
            raise InputError(
                f"one log counts time in {other.kind} and another in {self.kind}, so they cannot "
                "be merged. Choose time columns of one kind with --map t=COLUMN, or convert one."
            )
        mine, theirs = self.readings, other.readings
        gaps = {mine[form] - theirs[form] for form in mine.keys() & theirs.keys()} or {
            a - b for a in mine.values() for b in theirs.values()
        }
        if len(gaps) > 1:
            raise InputError(f"in the logs' dates, the day or the month may come first. {_REMEDY}")
        if self.kind is Clock.UNDATED and "days" not in mine and abs(min(gaps)) > _DAY / 2:
            raise InputError("midnight may lie between the logs' starts. Give them a Date column.")
        return round(gaps.pop() + self.fraction - other.fraction, 9)


def is_timestamp(cell: str) -> bool:
    if len(cell) > 60 or cell.isdecimal():
        return False
    clock = _CLOCK.search(cell)
    date = _date_of(cell, clock)
    return bool(_days(date)) if date else clock is not None


def _date_of(cell: str, clock: re.Match[str] | None) -> str:
    if clock is None:
        return cell
    return f"{cell[: clock.start()].removesuffix('T')} {cell[clock.end() :]}".strip(" ,_")


@lru_cache(maxsize=1024)
def _days(date: str) -> dict[str, int]:
    """The number of the day, under each format that fits."""
    text = " ".join(date.replace(",", " ").split())
    if elapsed := _ELAPSED_DAYS.fullmatch(text):
        return {"days": int(elapsed[1])}
    days = {}
    for form in _DATE_FORMATS if re.search(r"\d\D+\d|\d{8}", text) else ():
        try:
            days[form] = datetime.strptime(text, form).toordinal()
        except ValueError:
            continue
    return days


class TimestampReader:
    """Takes the cells of one column in order. Whole seconds and fractions are kept apart, or the
    size of a date would cost the small digits."""

    def __init__(self, layout: str | None):
        self._layout = layout
        self._origin: tuple[int, float] | None = None
        self._has_zone: bool | None = None
        self._date: str | None = None
        self._day = 0
        self._first_days: dict[str, int] = {}
        self._last_second = 0
        self.midnights = 0

    def __call__(self, cell: str) -> float:
        whole, fraction = self._by_layout(cell, self._layout) if self._layout else self._guess(cell)
        if self._origin is None:
            self._origin = whole, fraction
        return round((whole - self._origin[0]) + (fraction - self._origin[1]), 9)

    def start(self) -> Start:
        whole, fraction = self._origin or (0, 0.0)
        # The first day was taken as day 0.
        days = self._first_days or {"": 0}
        readings = {
            form: whole + _DAY * (day - _EPOCH * ("%" in form)) for form, day in days.items()
        }
        if self._layout:
            has_zone, has_date = "%z" in self._layout, bool(re.search("%[djx]", self._layout))
        else:
            has_zone, has_date = bool(self._has_zone), any("%" in form for form in days)
        kind = Clock.ZONED if has_zone else Clock.DATES
        return Start(kind if has_date else Clock.UNDATED, readings, fraction)

    def _by_layout(self, cell: str, layout: str) -> tuple[int, float]:
        try:
            moment = datetime.strptime(cell, layout)
        except (ValueError, re.error):
            raise InputError(f"'{cell}' does not have the layout '{layout}'. {_REMEDY}") from None
        whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC).timestamp()
        return int(whole), moment.microsecond / 1e6

    def _guess(self, cell: str) -> tuple[int, float]:
        clock = _CLOCK.search(cell)
        date = _date_of(cell, clock)
        if date != self._date:
            self._turn_to(date, cell)
        if clock is None:
            return self._day * _DAY, 0.0
        first, second, third, fraction, half, sign, zone_hours, zone_minutes = clock.groups()
        if third is None and not (date or half or fraction):
            raise InputError(
                f"'{cell}' may be hours and minutes, or minutes and seconds. {_REMEDY}"
            )
        if third is None and fraction:
            first, second, third = "0", first, second
        hours = int(first) % 12 + 12 * (half[0] in "Pp") if half else int(first)
        seconds = 3600 * hours + 60 * int(second) + int(third or 0)
        if self._has_zone not in (None, has_zone := bool(sign) or cell.endswith(("Z", "UTC"))):
            raise InputError("only some timestamps have a time zone. Give it to all or none.")
        self._has_zone = has_zone
        if sign:
            seconds -= int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
        if not date and 23 * 3600 < self._last_second - seconds < _DAY:
            self.midnights += 1
        self._last_second = seconds
        return (self._day + self.midnights) * _DAY + seconds, float(f"0.{fraction or 0}")

    def _turn_to(self, date: str, cell: str) -> None:
        """Whether the day or the month comes first matters only once the date changes."""
        days = _days(date) if date else {"": 0}
        if self._date is None:
            self._first_days = days
        passed = {form: days[form] - day for form, day in self._first_days.items() if form in days}
        if not passed:
            raise InputError(f"cannot read the time '{cell[:60]}'. {_REMEDY}")
        passed = {form: count for form, count in passed.items() if count >= self._day} or passed
        if len(set(passed.values())) > 1:
            raise InputError(f"in '{cell}', the day or the month may come first. {_REMEDY}")
        self._first_days = {form: self._first_days[form] for form in passed}
        self._date, self._day = date, next(iter(passed.values()))
