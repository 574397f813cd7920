"""The separator, the header and the first row of data, found from the start of a text file."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ...errors import InputError
from .cells import MISSING, is_number, shown_marks
from .labels import is_unit
from .table import Column
from .timestamps import is_timestamp

MAX_LEADING_LINES = 1000
#: " " stands for any run of white space. Of two that fit equally well, the earlier is taken.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 40
_HINT = re.compile(r'"?sep=([^"])"?[,;\t]*', re.IGNORECASE)
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|NAME|NUM|DIV|VALUE|REF)|%|//)+")

Score = Callable[[Sequence[str]], int]


@dataclass(frozen=True)
class Layout:
    separator: str
    columns: list[Column]
    #: How many lines come before the data.
    skipped: int
    #: The same where rows are counted, so that a first row with no value is a sample too.
    skipped_if_counted: int
    decimal: str | None
    #: The lines above the data, other than the header, by their number.
    titles: dict[int, str]
    #: A row may end early, but not before this many cells.
    least: int
    #: Whether another table of numbers stands above the header.
    follows_table: bool


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    is_comment: bool = False


def records(lines: Sequence[str], separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """The index of each row's first line, and its cells. A quoted cell may span lines."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 0
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num
    except csv.Error:
        raise BrokenQuote(start) from None


class BrokenQuote(Exception):
    """A row, given by the index of its line, has a quote that is not closed as it should be."""


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return is_number(cell) or is_timestamp(cell)


def trimmed(cells: Sequence[str]) -> list[str]:
    """Without padding, and without empty cells at the end."""
    plain = [" ".join(cell.replace("\ufeff", "").split()) for cell in cells]
    while plain and not plain[-1]:
        plain.pop()
    return plain


def find_layout(
    lines: list[str], score: Score, decimal: str | None, separator: str | None = None
) -> Layout:
    """`score` counts the labels in a row that the model or the user knows."""
    lines = lines[: MAX_LEADING_LINES + 2 * _SAMPLE]
    hint = _HINT.fullmatch(lines[0].strip(" "))
    plain = ["" if COMMENT.match(line) else line for line in lines]
    separator = separator or (hint[1] if hint else _find_separator(plain, score, decimal))
    rows = _rows(plain, separator)
    sample = _sample(rows, score)
    if not sample:
        raise InputError(
            f"found no row of numbers in the first {MAX_LEADING_LINES:,} lines. A log has a row "
            "for each sample, with commas, semicolons, tabs, bars or spaces between its cells."
        )
    width = max(Counter(map(len, sample)).most_common(), key=lambda pair: pair[::-1])[0]
    tally = [
        Counter(is_value(row[index]) for row in sample if _is_filled(row, index))
        for index in range(max(map(len, sample)))
    ]
    numeric = [index for index, count in enumerate(tally) if count[True] >= max(count[False], 1)]
    # Settings may stand beside the first samples, as Tektronix writes them.
    numeric = [i for i in numeric if _is_filled(sample[-1], i) or not tally[i][False]] or numeric

    for number, line in enumerate(lines):
        if marker := COMMENT.match(line):
            for text in (line[marker.end() :], line):
                cells = next((row.cells for row in _rows([text], separator)), [])
                if width <= len(_labels(cells, text, separator, width)) <= len(tally):
                    rows.append(_Row(number, cells, is_comment=True))
                    break
    rows = sorted((row for row in rows if not hint or row.line), key=lambda row: row.line)
    header, units, first = _find_header(_last_section(rows, score), numeric or [0], width, score)

    labels = [""] * len(tally)
    if header:
        text = COMMENT.sub("", lines[header.line], 1) if header.is_comment else lines[header.line]
        labels = _labels(header.cells, text, separator, width)
        labels = [labels[0].removeprefix("~"), *labels[1:]]  # BaSyTec's comment sign
    columns = [
        Column(
            index,
            label,
            units[index] if index < len(units) else "",
            index < len(sample[-1]) and is_timestamp(sample[-1][index]),
        )
        for index, label in enumerate(labels)
    ]
    marks = shown_marks(cell for row in rows if row.line >= first for cell in row.cells)
    titles = {n + 1: lines[n] for n in range(first) if not (header and n == header.line)}
    counted = _first_empty_sample(plain[:first], separator, len(columns), header is not None)
    mark = marks.pop() if len(marks) == 1 else None
    least = _least_cells(labels, sample, tally, separator, score)
    above = [row.cells for row in rows if header and row.line < header.line]
    follows_table = any(len(cells) > 1 and all(map(is_value, cells)) for cells in above)
    return Layout(separator, columns, first, counted, mark, titles, least, follows_table)


def _least_cells(
    labels: list[str],
    sample: list[list[str]],
    tally: list[Counter[bool]],
    separator: str,
    score: Score,
) -> int:
    """Rows may leave out their last cells, where that does not suggest cells out of place."""
    if len(tally) < len(labels):
        # No row shows that the labels stand above their cells: "Time, s" may be one label.
        is_split = any(is_unit(label) and not score([label]) for label in labels[1:] if label)
        if separator == " " or is_split or any(map(is_value, labels[len(tally) :])):
            return len(labels)
    # Between spaces an empty cell vanishes. Elsewhere, a lone short row has lost one somewhere.
    usual = 1 if separator == " " else max(10, len(sample) - 1)
    return max((index + 1 for index, count in enumerate(tally) if count[True] >= usual), default=1)


def _best_header(rows: Sequence[_Row], score: Score) -> _Row | None:
    wordy = [row for row in rows if not any(map(is_value, row.cells)) and score(row.cells)]
    return max(wordy, key=lambda row: score(row.cells), default=None)


def _last_section(rows: list[_Row], score: Score) -> list[_Row]:
    """Without a table of settings that a blank line or a title parts from a better header."""
    best = _best_header([row for row in rows if not row.is_comment], score)
    if best and (index := rows.index(best)):
        above, is_followed = rows[index - 1], index + 1 < len(rows)
        is_parted = above.line + 1 < best.line or len(above.cells) == 1
        if is_parted and is_followed and score(best.cells) > 1:
            return rows[index:]
    return rows


def _first_empty_sample(above: list[str], separator: str, width: int, has_header: bool) -> int:
    """Where the rows of missing values at the end of `above` start. Dashes there are units."""
    first = len(above)
    for number in reversed(range(first)):
        cells = above[number].split(None if separator == " " else separator)
        if not {cell.strip('" ').lower() for cell in cells} <= MISSING - {"-", "--"}:
            break
        if len(cells) >= width and (has_header or above[number].strip()):
            first = number
    return first


def _rows(lines: Sequence[str], separator: str) -> list[_Row]:
    rows = []
    try:
        for line, cells in records(lines, separator, strict=False):
            if filled := trimmed(cells):
                rows.append(_Row(line, filled))
    except BrokenQuote:
        pass  # it is reported when the data is read
    return rows


def _sample(rows: list[_Row], score: Score) -> list[list[str]]:
    """Rows that are surely data: the last ones with numbers, and none above the likely header."""
    valued = [row for row in rows if any(map(is_value, row.cells))]
    start = header.line if (header := _best_header(rows, score)) else 0
    return [row.cells for row in [r for r in valued if r.line >= start] or valued][-_SAMPLE:]


def _find_separator(lines: list[str], score: Score, decimal: str | None) -> str:
    """The one under which the most characters belong to numbers, below the likely header."""
    numbered = [n for n, line in enumerate(lines) if any(map(str.isdigit, line))][-_SAMPLE:]
    split = {
        (number, separator): trimmed(lines[number].replace('"', "").split(separator))
        for number in (range(max(numbered[0] - 1, 0), numbered[-1]) if numbered else ())
        for separator in _SEPARATORS[:-1]
        if separator in lines[number] and not is_value(lines[number].split(separator, 1)[0])
    }
    header = _best_header([_Row(n, row) for (n, _), row in split.items() if len(row) > 1], score)
    last = [lines[number] for number in numbered if not header or number >= header.line]

    def covered(separator: str) -> int:
        # Every cell of one column with decimal commas would pass for two whole numbers.
        rows = [row.cells for line in last for row in _rows([line], separator)]
        if decimal != "," and sum(separator in line for line in last) * 2 < len(last):
            return 0
        cells = (cell for row in rows for cell in row if is_value(cell))
        return sum(len(cell.replace(" ", "")) for cell in cells)

    best = max(_SEPARATORS, key=covered)
    # Split at its space, "2024-02-01 10:00:01,4" is a date and a time with a decimal comma.
    if best == " " and header and len(cells := last[-1].split(",")) == len(header.cells):
        is_split = split.get((header.line, ",")) == header.cells
        return "," if is_split and all(is_value(cell.strip()) for cell in cells) else best
    return best


def _is_filled(cells: Sequence[str], index: int) -> bool:
    return index < len(cells) and cells[index].lower() not in MISSING


def _labels(cells: list[str], line: str, separator: str, width: int) -> list[str]:
    """Where spaces separate the cells, a label may hold some too."""
    if separator == " " and len(cells) > width:
        for pattern in (r"\s+(?![\s(\[])", r"\s{2,}|\t"):
            if len(parts := re.split(pattern, line.strip())) == width:
                return trimmed(parts)
    return cells


def _find_header(
    rows: list[_Row], numeric: list[int], width: int, score: Score
) -> tuple[_Row | None, list[str], int]:
    """The header, the units under it, and the line at which the data starts."""

    def has_words(row: _Row) -> bool:
        return any(_is_filled(row.cells, i) and not is_value(row.cells[i]) for i in numeric)

    def leads_with_value(row: _Row) -> bool:
        return numeric[0] < len(row.cells) and is_value(row.cells[numeric[0]])

    def is_units(row: _Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        return 3 * sum(map(is_unit, filled)) >= 2 * len(filled)

    candidates: list[_Row] = []
    data_rows = 0
    for row in rows:
        if has_words(row) and not leads_with_value(row):
            is_wide = sum(map(bool, row.cells)) >= max(width / 2, min(width, 2))
            if is_wide or score(row.cells):
                candidates.append(row)
        elif not row.is_comment and any(map(is_value, row.cells)):
            # A date or a count may stand above the header, but not many of them.
            data_rows += 1
            if any(score(seen.cells) for seen in candidates) or data_rows > 5:
                break
    header = max(
        candidates,
        key=lambda row: (
            not is_units(row) or row is candidates[0],
            score(row.cells),
            not row.is_comment,
            row.line,
        ),
        default=None,
    )
    units: list[str] = []
    for row in rows:
        if header and row.line <= header.line:
            continue
        values = [cell for cell in row.cells if is_value(cell)]
        # Under a header, only a row with no number can be passed over. The unit 1 is no number.
        is_label = has_words(row) or "-" in row.cells
        if header and is_label and not leads_with_value(row) and set(values) <= {"1"}:
            if any(map(is_unit, row.cells)) and len(row.cells) <= len(header.cells):
                units = units or row.cells
        elif not row.is_comment and (
            header or (values and not has_words(row)) or leads_with_value(row)
        ):
            return header, units, row.line
    raise InputError("there are no samples under the header.")
