"""Cells as numbers, whichever way they are spelled."""

import contextlib
import math
import re
from collections.abc import Iterable

import numpy as np

from ...errors import InputError, shorten
from ...symbolic.language.constants import Array
from .table import Cells, Column, Place

MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "<na>", "nat", "null", "none", "-", "--", "?"}
)
_SWITCHES = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+−–]?(?:\d+(?:[.,'’\s]\d+)*\.?|[.,]\d+)(?:[eEdD][-+−]?\d+)?")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:['’\s]\d{3})+(?:[.,]\d*)?")
#: For each decimal mark, a number whose thousands are set off by the other one.
_GROUPED = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_SIGNS = str.maketrans("−–－＋．dD", "---+.ee")


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under one decimal mark or the other."""
    if not _NUMBER.fullmatch(cell):
        return False
    return any(_spelled(cell, mark) is not None for mark in ".,")


def shown_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove. 1,5 proves the comma; 1,500 proves nothing."""
    shown = set()
    for cell in cells:
        if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell := cell.strip()):
            fitting = [mark for mark in ".," if _spelled(cell, mark) is not None]
            if len(fitting) == 1:
                shown.add(fitting[0])
    return shown


def _spelled(cell: str, mark: str) -> float | None:
    text = cell.translate(_SIGNS)
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER[mark], "")
    elif _SPACED.fullmatch(text):
        text = re.sub(r"['’\s]", "", text)
    try:
        return None if _OTHER[mark] in text else float(text.replace(",", "."))
    except ValueError:
        return None


class NumberReader:
    """Reads one column, block by block, and holds it to one decimal mark."""

    def __init__(self, column: Column, chosen: str | None, usual: str | None):
        """`chosen` is the user's decimal mark; `usual` is the one that the file shows."""
        self.column = column
        self.mark = chosen
        self.usual = usual
        #: Whether the other mark is known to set off thousands, as in 1,234.5.
        self._is_grouped = chosen is not None

    def __call__(self, cells: Cells, place: Place) -> Array:
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind not in "biuf":
                raise InputError(f"{self.column} holds {cells.dtype} values, not real numbers.")
            values = np.asarray(cells, dtype=np.float64)
        else:
            values = self._from_text(cells, place)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(
                f"{place(row)}, {self.column}: the value is infinite. Correct it; an output that "
                "was not measured is left empty."
            )
        return values

    def _from_text(self, cells: list[str], place: Place) -> Array:
        joined = "\0".join(cells)
        if self.mark is None and ("." in joined or "," in joined):
            self.mark = self._find_mark(cells, "," in joined, place)
        mark = self.mark or "."
        if _OTHER[mark] not in joined and "_" not in joined:
            plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            filled = plain if all(plain) else [cell or "nan" for cell in plain]
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, filled), np.float64, len(cells))
        if _OTHER[mark] in joined and not self._is_grouped:
            self._is_grouped = mark in shown_marks(cell for cell in cells if _OTHER[mark] in cell)
        return np.array([self._one(cell, mark, row, place) for row, cell in enumerate(cells)])

    def _find_mark(self, cells: list[str], has_comma: bool, place: Place) -> str:
        mark = "," if has_comma else "."
        if mark == (self.usual or ".") == ".":
            return mark
        for cell in cells:
            if shown := shown_marks([cell]):
                return shown.pop()
        doubtful = [
            row for row, cell in enumerate(cells) if mark in cell and is_number(cell.strip())
        ]
        if doubtful and mark != self.usual:
            raise self._doubt(cells[doubtful[0]], place(doubtful[0]))
        return mark

    def _doubt(self, cell: str, place: str) -> InputError:
        return InputError(
            f"{place}, {self.column}: the mark in '{cell.strip()}' may set off decimals or "
            "thousands. Give the decimal mark with --decimal . or --decimal , (decimal=)."
        )

    def _one(self, cell: str, mark: str, row: int, place: Place) -> float:
        text = cell.strip().lower()
        if text in MISSING:
            return math.nan
        value = _SWITCHES.get(text, None if "_" in text else _spelled(text, mark))
        if value is not None and _OTHER[mark] in text and not self._is_grouped:
            raise self._doubt(cell, place(row))
        if value is not None:
            return value
        remedy = (
            f"The column's decimal mark is '{mark}'. Use one mark, or give --decimal (decimal=)."
            if is_number(text)
            else "Correct it; an output that was not measured is left empty."
        )
        raise InputError(
            f"{place(row)}, {self.column}: {shorten(cell.strip(), 40)!r} is not a number. {remedy}"
        )
