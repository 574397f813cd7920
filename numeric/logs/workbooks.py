"""Excel workbooks. A sheet is laid out as freely as a text file, and is read as one."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import IO, Any

from ...errors import InputError, located, refuse_unknown
from .binary import check_size, checked_archive, decoding, library
from .matching import Request
from .table import Table
from .text import text_table

_KIND = "an Excel workbook"
#: calamine holds the whole rectangle of a sheet, at this many bytes a cell, filled or not.
_CELL_BYTES = 32
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,9})(\d{1,12})""")
_ROWS = 10_000


def is_workbook(file: IO[bytes]) -> bool:
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False
    finally:
        file.seek(0)


def workbook_table(
    file: IO[bytes], request: Request, decimal: str | None, skip_rows: int, sheet: str | None
) -> Table:
    """Without `sheet`, the one that has the most of the wanted columns."""
    calamine = library("python_calamine", _KIND)
    with decoding(_KIND):
        archive = checked_archive(file)
        check_size(file, _CELL_BYTES * sum(_area(archive, name) for name in archive.namelist()))
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if sheet is not None:
        refuse_unknown([sheet], names, "sheet")
    tables, faults = {}, []
    for name in names if sheet is None else [sheet]:
        try:
            with located(f"sheet '{name}'"):
                chunks = _text(book, name)
                tables[name] = text_table(chunks, request.score, decimal, skip_rows, "\t")
        except InputError as error:
            faults.append(error)
    if not tables:
        raise faults[0] if faults else InputError("the workbook has no sheets.")
    found = {name: request.coverage(table.columns) for name, table in tables.items()}
    best = [name for name in tables if found[name] == max(found.values())]
    if len(best) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, best))} fit equally well. Choose one with --sheet "
            "(sheet=)."
        )
    if len(tables) > 1:
        tables[best[0]].notes.append(f"The sheet '{best[0]}' is read. --sheet chooses another.")
    return tables[best[0]]


def _area(archive: zipfile.ZipFile, name: str) -> int:
    """How many cells lie above and to the left of the farthest ones that a member names."""
    rows, columns, rest = 0, 0, b""
    with archive.open(name) as member:
        while data := member.read(1 << 20):
            if found := _REFERENCE.findall(rest + data):
                letters, numbers = map(set, zip(*found, strict=True))
                rows = max(rows, *map(int, numbers))
                columns = max(columns, *map(_column_number, letters))
            rest = data[-40:]
    return rows * columns


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**place for place, code in enumerate(letters.upper()[::-1]))


def _text(book: Any, name: str) -> Iterator[str]:
    """A line for each row from the first, and a cell for each column from A."""
    with decoding(_KIND):
        sheet = book.get_sheet_by_name(name)
        if sheet.start is None:
            return
        rows, width = sheet.iter_rows(), sheet.end[1] + 1
        while block := list(itertools.islice(rows, _ROWS)):
            yield "".join(
                "\t" * (width - len(row)) + "\t".join(map(_spelling, row)) + "\n" for row in block
            )


def _spelling(cell: Any) -> str:
    if isinstance(cell, float):
        # With an exponent, 1.234 cannot pass for thousands where text cells have decimal commas.
        text = repr(cell)
        return text[:-2] if text.endswith(".0") else text + "e0" * (text[-4:-3] == ".")
    if isinstance(cell, timedelta):
        return f"{cell.days} days {(datetime.min + cell % timedelta(1)).time()}"
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
