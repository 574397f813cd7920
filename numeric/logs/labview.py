"""LabVIEW measurement files (.lvm): a file header, then segments that may each have a header."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, shorten
from ...symbolic.language.constants import Array
from .cells import NumberReader, shown_marks
from .layout import COMMENT, BrokenQuote, records, trimmed
from .table import Block, Cells, Column, Table, line_block
from .timestamps import TimestampReader

_ROWS = 50_000
_END, _X = "***End_of_Header***", "X_Value"
_VERSION = re.compile(r'\s*"?(?:Writer|Reader)_Version"? *([\t,;|])')
_DATA_START = re.compile(r"\s*(?:[-+−.,\d]|$)")
_PERIOD = "Give the period with --log-dt (dt=)."

_Row = tuple[int, list[str]]


@dataclass
class _Segment:
    """The rows of a header by their first cell. The others stand above their channels."""

    rows: dict[str, _Row] = field(default_factory=dict)

    def cell(self, key: str, index: int) -> str:
        cells = self.rows.get(key, (0, []))[1]
        return cells[index] if index < len(cells) else ""

    def number(self, key: str, index: int) -> float:
        read = NumberReader(Column(index, key), "," if "," in self.cell(key, index) else ".", None)
        return float(read([self.cell(key, index)], lambda _: f"line {self.rows[key][0]}")[0])


def labview_separator(head: Sequence[str]) -> str | None:
    """None for any other kind of file."""
    lines = [line for line in head[:100] if line.strip(' \t,;|"')]
    for title, line in itertools.pairwise(lines):
        if "LabVIEW Measurement" in title and (version := _VERSION.match(line)):
            return version[1]
    return None


def labview_table(lines: Iterator[tuple[int, str]], separator: str, decimal: str | None) -> Table:
    """`lines` come with their numbers. The last is what follows the last line end."""
    notes: list[str] = []
    runs = _runs(lines, separator, notes)
    first, rows = next(runs, (_Segment(), []))
    if not rows:
        raise InputError("there are no samples under the header.")
    labels = first.rows[_X][1] if _X in first.rows else [_X, *[""] * (len(rows[0][1]) - 1)]
    is_timed = "Time" in first.rows.get("X_Dimension", (0, ["Time"]))[1]
    x_unit = first.cell("X_Unit_Label", 1) or "s" * is_timed
    axes = [index for index, label in enumerate(labels) if label == _X]
    columns = [
        Column(index, f"{_X} {axes.index(index) + 1}" if index in axes[1:] else label, unit)
        for index, label in enumerate(labels)
        for unit in [first.cell("Y_Unit_Label", index) if index else x_unit]
    ]
    marks = {first.cell("Decimal_Separator", 1)} & {".", ","} or shown_marks(
        [
            first.cell("X0", 1),
            first.cell("Delta_X", 1),
            *(cell for _, cells in rows[:100] for cell in cells),
        ]
    )
    mark = marks.pop() if len(marks) == 1 else None
    if mark == separator:
        raise InputError("commas set off both cells and decimals. Save the file with tabs.")

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        channels = [index for index in indices if index not in axes] or [1]
        clock = _Clock(channels, axes, decimal, mark, notes)
        for segment, run in itertools.chain([(first, rows)], runs):
            if segment.rows.get(_X, (0, labels))[1] != labels:
                raise InputError(
                    f"line {segment.rows[_X][0]} names other channels. Split it there."
                )
            for line, cells in run:
                # A comment, in the last column, may hold the separator.
                is_long = labels[-1] != "Comment" and any(cells[len(labels) :])
                if is_long or len(cells) <= max(indices):
                    raise InputError(
                        f"line {line} has {len(cells)} cell(s) for {len(labels)} columns. Give "
                        "every row a cell for each channel, even an empty one."
                    )
            picked: dict[int, Cells] = {i: [cells[i] for _, cells in run] for i in indices}
            if timed and 0 in indices:
                picked[0] = clock(segment, run)
            yield line_block(picked, [line for line, _ in run])

    return Table(columns, blocks, {"t": columns[0]} if is_timed else {}, mark, notes)


def _runs(
    lines: Iterator[tuple[int, str]], separator: str, notes: list[str]
) -> Iterator[tuple[_Segment, list[_Row]]]:
    """Runs of samples, each with the header that it stands under."""
    segment, run = _Segment(), list[_Row]()
    opened, is_special, width = 0, False, 0
    for (line, text), (following, _) in itertools.pairwise(itertools.chain(lines, [(0, "")])):
        cells = _cells(line, text, separator)
        if not text.strip(f'{separator} "') or COMMENT.match(text):
            continue
        if is_special or cells[0].startswith("***Start_Special"):
            is_special = not cells[0].startswith("***End_Special")
        elif not _DATA_START.match(cells[0]):
            if run:
                yield segment, run
                segment, run = _Segment(dict(segment.rows)), []
            segment.rows[cells[0].strip()] = line, trimmed(cells)
            opened = 0 if cells[0].strip() in (_END, _X) else opened or line
        elif opened:
            # Titles and notes may start with a digit too.
            if _END in segment.rows and len(trimmed(cells)) > 1:
                raise InputError(f"line {opened} is no sample, nor a whole header. Remove it.")
        elif not following and len(cells) < width:
            notes.append(f"Line {line} is left out: {shorten(text, 40)!r}.")
        else:
            if len(run) == _ROWS:
                yield segment, run
                run = []
            run.append((line, cells))
            width = min(width or len(cells), len(cells))
    if run:
        yield segment, run


def _cells(line: int, text: str, separator: str) -> list[str]:
    if not (text.startswith('"') or f'{separator}"' in text):
        return text.split(separator)
    try:
        return next(records([text], separator, strict=False))[1]
    except BrokenQuote:
        raise InputError(f"line {line}: a quote is not closed. Correct it.") from None


class _Clock:
    """The times of the channels in use: their X values, or else X0 + k Delta_X."""

    def __init__(
        self,
        channels: list[int],
        axes: list[int],
        decimal: str | None,
        mark: str | None,
        notes: list[str],
    ):
        self._channels, self._notes = channels, notes
        self._axes = sorted({max(axis for axis in axes if axis < c) for c in channels})
        self._read = NumberReader(Column(0, _X), decimal, mark)
        self._first: _Segment | None = None
        self._end: _Row | None = None
        self._count, self._offset, self._last = 0, 0.0, -np.inf

    def __call__(self, segment: _Segment, run: list[_Row]) -> Array:
        first = self._first = self._first or segment
        # The labels alone may be repeated, which starts no new count.
        if segment.rows.get(_END) != self._end:
            self._end, self._count = segment.rows.get(_END), 0
        if any(cells[self._axes[0]].strip() for _, cells in run):
            times = self._written(segment, run)
        else:
            start, step = self._agreed(segment, "X0"), self._agreed(segment, "Delta_X")
            is_untimed = step == 1 and segment.number("Samples", self._channels[0]) == 1
            if not step > 0 or (is_untimed and self._count + len(run) > 1):
                raise InputError(f"the file has neither X values nor a real Delta_X. {_PERIOD}")
            times = start + step * np.arange(self._count, self._count + len(run))
            self._note(f"t is X0 + k Delta_X, with Delta_X = {step:g} from the header.")
        if not self._count and times[0] + self._offset <= self._last:
            stamps, index = TimestampReader(None), self._channels[0]
            for header in (first, segment):
                self._offset = stamps(f"{header.cell('Date', index)} {header.cell('Time', index)}")
            self._note("Segments whose times start again are placed by their Date and Time.")
        self._count += len(run)
        self._last = times[-1] + self._offset
        return times + self._offset

    def _written(self, segment: _Segment, run: list[_Row]) -> Array:
        times, *others = (
            self._read([cells[axis] for _, cells in run], lambda row: f"line {run[row][0]}")
            for axis in self._axes
        )
        if any(not np.array_equal(times, other, equal_nan=True) for other in others):
            raise _other_times(_X)
        if len(self._axes) == 1:  # the X values are those of the channel beside them
            self._agreed(segment, "Delta_X", self._axes[0] + 1)
        return times

    def _agreed(self, segment: _Segment, key: str, *more: int) -> float:
        values = np.unique([segment.number(key, index) for index in (*self._channels, *more)])
        if np.count_nonzero(~np.isnan(values)) > 1:
            raise _other_times(key)
        return float(values[0])

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def _other_times(key: str) -> InputError:
    return InputError(
        f"the channels differ in {key}, so a row is not one instant. Save the channels of each "
        "rate in a file of their own, and give all the files."
    )
