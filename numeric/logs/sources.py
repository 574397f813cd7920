"""Telling what kind of source a log is, and opening it as a table."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import PathLike, reading, text_chunks
from ..._plain import short_list
from ...errors import InputError, located
from ...symbolic.model import Model
from .arrays import file_table, memory_table
from .cells import MISSING, is_number
from .log import Log
from .matching import Request
from .parquet import parquet_table
from .table import Table
from .text import text_table
from .workbooks import is_workbook, workbook_table

_FOREIGN_STARTS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted workbook",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed",
    (b"\x89HDF", b"TDSm", b"ULog\x01", b"#ROSBAG", b"\x89MCAP"): "in an unsupported binary format",
}


@dataclass(frozen=True)
class FileOptions:
    decimal: str | None
    encoding: str | None
    skip_rows: int
    sheet: str | None


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def listed(source: Any) -> list[Any]:
    """The logs in `source`. A list of rows or of numbers is one log."""

    def is_log(entry: Any) -> bool:
        if isinstance(entry, str):
            return not (is_number(entry.strip()) or entry.strip().lower() in MISSING)
        if isinstance(entry, np.ndarray):
            return entry.ndim == 2 or bool(entry.ndim and entry.dtype.names)
        return isinstance(entry, os.PathLike | Mapping | Log) or hasattr(entry, "columns")

    is_list = isinstance(source, list | tuple) and source and all(map(is_log, source))
    return list(source) if is_list else [source]


@contextmanager
def opened(source: Any, model: Model, request: Request, options: FileOptions) -> Iterator[Table]:
    if not is_path(source):
        contents = _as_mapping(source) if isinstance(source, Log) else source
        yield memory_table(contents, model, request.needs_time)
        return
    with reading(source) as file:
        with located(source):
            table = _table(file, _kind(source, file), model, request, options)
        yield table


def _table(
    file: BufferedReader, kind: str, model: Model, request: Request, options: FileOptions
) -> Table:
    if kind == "text":
        chunks = text_chunks(file, options.encoding, "cp1252")
        table = text_table(chunks, request.score, options.decimal, options.skip_rows)
    elif kind == "workbook":
        table = workbook_table(file, request, options.decimal, options.skip_rows, options.sheet)
    elif kind == "Parquet":
        table = parquet_table(file)
    else:
        table = file_table(file, kind, model)
    table.kind = kind
    return table


def _kind(path: PathLike, file: BufferedReader) -> str:
    start = file.peek(32)
    for starts, kind in _FOREIGN_STARTS.items():
        if start.startswith(starts):
            raise InputError(
                f"the file is {kind}. Save the log as plain CSV, .xlsx, Parquet, .npz or .mat."
            )
    if start.startswith(b"PAR1") and start[4:5] in b"\x15\0":
        return "Parquet"
    if start.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        return "workbook" if start.startswith(b"PK") and is_workbook(file) else "NumPy"
    # Version 4 of MATLAB's format has no signature.
    is_old = Path(path).suffix.lower() == ".mat" and b"\0" in start[:20]
    return "MATLAB" if is_old or start[:30].startswith(b"MAT-file", 11) else "text"


def _as_mapping(log: Log) -> dict[str, Any]:
    signals: dict[str, Any] = {}
    for names, given in ((log.input_names, log.u), (log.output_names, log.y)):
        table = np.asanyarray(given)
        columns = [table] if table.ndim < 2 else list(table.T)
        if names and len(columns) != len(names):
            raise InputError(f"the Log needs a column for each of {short_list(names)}.")
        signals |= dict(zip(names, columns, strict=False))
    return {"t": log.t, **log.truth, **signals}
