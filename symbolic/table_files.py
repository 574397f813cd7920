"""Tables from CSV files beside a model file. Their numbers become part of the model's text."""

import csv
import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from .._files import read_text
from ..errors import InputError, located, shorten, suggest
from .language.tables import TABLES

_MAX_BYTES = 5_000_000
_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_PART = re.compile(
    rf"(?P<open>\w*+\s*+\()|(?P<file>{_QUOTED}(?:\s*,\s*(?:{_QUOTED}|[0-9]{{1,6}}))*)(?=\s*\))|\)|\w+"
)
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
#: Of two that fit equally well, the earlier is taken. " " stands for any white space.
_SEPARATORS = "\t;|, "

#: The line's number, and its cells.
_Row = tuple[int, list[str]]


def with_lists(text: str, folder: Path) -> str:
    """Model text in which interp(x, 'file.csv', 'knots', 'values') has its lists written out."""
    calls: list[str] = []

    def replaced(part: re.Match[str]) -> str:
        if part["open"]:
            calls.append(part["open"][:-1].strip())
        elif part.group() == ")" and calls:
            calls.pop()
        elif part["file"] and calls and calls[-1] in TABLES:
            name, *columns = re.findall(rf"{_QUOTED}|[0-9]+", part["file"])
            rows = _rows(_beside(folder, name[1:-1]))
            with located(name[1:-1]):
                if calls[-1] == "interp2":
                    return _grid(rows, columns)
                return _columns(rows, columns, 3 if calls[-1] == "hermite" else 2)
        return part.group()

    return _PART.sub(replaced, text)


def _beside(folder: Path, name: str) -> Path:
    # A model from someone else must not copy numbers from elsewhere into a design.
    path = Path(name.replace("\\", "/"))
    if path.anchor or ".." in path.parts:
        raise InputError(f"'{name}' is outside the model's folder. Copy it beside the model file.")
    return folder / path


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _rows(path: Path) -> list[_Row]:
    """The rows that hold anything, split at the separator that finds the most numbers."""
    text = read_text(path, max_bytes=_MAX_BYTES, fallback="cp1252").replace("−", "-")
    lines = text.replace("\ufeff", "").rstrip("\x1a\0").split("\n")

    def split(separator: str) -> list[_Row]:
        plain = [" ".join(line.split()) for line in lines] if separator == " " else lines
        try:
            rows = [
                next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                for line in plain
            ]
        except csv.Error:
            raise InputError(f"{path} is not a text table. Save it as CSV.") from None
        cells = ([" ".join(cell.split()) for cell in row] for row in rows)
        return [(line, row) for line, row in enumerate(cells, 1) if any(row)]

    def fit(rows: list[_Row]) -> int:
        # In "1, 2" split at the space, "1," is no number.
        counts = (sum(_is_number(c) and c[-1] != "," for c in cells) for _, cells in rows)
        return sum(count > 1 for count in counts)

    best = max(map(split, _SEPARATORS), key=fit)
    spaced = split(" ")
    return spaced if fit(spaced) == fit(best) and _is_ragged(best, spaced) else best


def _is_ragged(rows: list[_Row], spaced: list[_Row]) -> bool:
    """Whether "0,5 3,7" was split at its decimal commas."""
    pairs = zip(rows[-1:], spaced[-1:], strict=False)
    return any(all(map(_is_number, b)) and not all(map(_is_number, a)) for (_, a), (_, b) in pairs)


def _is_comment(cells: list[str]) -> bool:
    return re.match(r"#(?![A-Z/0]+[!?]?$)|%|//", cells[0]) is not None


def _data(rows: list[_Row]) -> list[_Row]:
    """From the first row with two numbers to the last with any, without comments."""
    rows = [row for row in rows if not _is_comment(row[1])]
    counts = [sum(map(_is_number, cells)) for _, cells in rows]
    first = next((index for index, count in enumerate(counts) if count > 1), None)
    if first is None:
        raise InputError("no row holds two numbers. Give a row for each knot, with its value.")
    if first and counts[first - 1] and _is_number(rows[first - 1][1][0]):
        first -= 1  # a first point with a gap is reported like any other
    return rows[first : max(index for index, count in enumerate(counts) if count) + 1]


def _place(column: str, above: list[_Row]) -> int:
    if column.isdigit():
        if not int(column):
            raise InputError("columns are counted from 1.")
        return int(column) - 1
    name, known = " ".join(column[1:-1].split()), list[str]()
    for _, cells in reversed(above):
        labels = [cell.lstrip("#%/ ") or cell for cell in cells]
        known += filter(None, labels)
        bare = [re.sub(r"\s*[(\[].*", "", label).casefold() for label in labels]
        for wanted, among in ((name, labels), (name.casefold(), bare)):
            if among.count(wanted) > 1:
                raise InputError(f"two columns are named '{name}'. Choose by number, from 1.")
            if wanted in among and len(cells) > 1:
                return among.index(wanted)
    hint = suggest(name, known) if known else "The file has no header: choose by number, from 1."
    raise InputError(f"there is no column '{shorten(name, 40)}'. {hint}")


def _columns(rows: list[_Row], columns: list[str], count: int) -> str:
    data = _data(rows)
    above = [row for row in rows if row[0] < data[0][0]]
    places = [_place(column, above) for column in columns] or sorted(
        {place for _, cells in data for place, cell in enumerate(cells) if cell}
    )
    if len(places) != count:
        raise InputError(
            f"the table takes {count} columns, not {len(places)}. Name them after the file, or "
            "number them from 1, as in interp(z, 'ocv.csv', 'charge', 'volts')."
        )
    width = max((len(cells) for _, cells in above[-1:]), default=0)
    for line, cells in data:
        if width > 1 and any(cells[width:]) and all(map(_is_number, cells)):
            raise InputError(
                f"line {line} has more cells than the header. If its numbers hold commas, put "
                "semicolons between the cells."
            )
    picked = [(line, [(cells[p:] or [""])[0] for p in places]) for line, cells in data]
    points = _in_order(_numbers([row for row in picked if any(row[1])]))
    return ", ".join(map(_listed, zip(*points, strict=True)))


def _grid(rows: list[_Row], columns: list[str]) -> str:
    """The first argument's knots run down the first column, and the second's along the top."""
    if columns:
        raise InputError("interp2 reads the whole file, as a grid. Name no columns.")
    data = _data(rows)
    width = max(place for _, cells in data for place, cell in enumerate(cells) if cell) + 1
    (line, top), *body = [(line, (cells + [""] * width)[:width]) for line, cells in data]
    if _is_number(top[0]) and Decimal(top[0].replace(",", ".")):
        raise InputError(
            f"line {line} must hold an empty corner or a label, then the second argument's knots."
        )
    heading, *others = _numbers([(line, ["0", *top[1:]]), *body])
    (_, *first), *lines = zip(heading, *_in_order(others), strict=True)
    second, *values = zip(*_in_order(lines), strict=True)
    return f"{_listed(first)}, {_listed(second)}, {_listed(list(map(_listed, values)))}"


def _numbers(rows: list[_Row]) -> list[list[str]]:
    for line, cells in rows:
        for cell in cells:
            if not _is_number(cell):
                fault = (
                    f"{shorten(cell, 40)!r} is not a plain number" if cell else "a cell is empty"
                )
                raise InputError(f"line {line}: {fault}. Correct it, or remove the row.")
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"line {commas[0][0]}: the comma in '{commas[0][1]}' may set off decimals or "
            "thousands. Write every number with a decimal point, and no other mark."
        )
    if len(rows) < 2:
        raise InputError("a table needs at least two rows of numbers.")
    return [[cell.replace(",", ".") for cell in cells] for _, cells in rows]


def _in_order(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    """Knots that fall throughout, as a discharge is recorded, are read from the other end."""
    knots = [Decimal(row[0]) for row in rows]
    return rows[::-1] if all(a > b for a, b in itertools.pairwise(knots)) else rows


def _listed(entries: Sequence[str]) -> str:
    return f"[{', '.join(entries)}]"
