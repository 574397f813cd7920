"""From any source of samples to a Log."""

from __future__ import annotations

import array
import dataclasses
import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import PathLike, reading, text_chunks
from ...errors import InputError, located, refuse_unknown
from ...symbolic.model import Model
from . import labels
from .arrays import file_table, memory_table
from .cells import NumberReader
from .log import Array, Log, missing_notes, time_text
from .matching import Choice, Request, choose
from .table import Block, Table
from .text import text_table
from .times import TimeReader

#: A step this many times the usual one is reported.
_GAP = 10
_FOREIGN_STARTS = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code",
    (b"\xd0\xcf\x11\xe0",): "a workbook",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "compressed",
    (b"\x89HDF", b"PAR1", b"TDSm"): "in a binary format that is not supported",
}


def read_log(
    source: Any,
    model: Model,
    *,
    columns: Mapping[Any, str | int] | None = None,
    truth: Mapping[Any, str | int] | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """The samples that `model` needs, from a file, an array, a mapping of arrays or a data frame.

    `columns` gives the column of t, an input or an output, and `truth` that of a state or an
    unknown input: by label, or by number from 1. `dt` is the time between rows, in place of a
    column. The other options settle what a file leaves open, and an error says when one is needed.
    """
    _check_options(model, dt, time_unit, time_format, decimal)
    request = Request(model, columns, truth, counted=dt is not None)
    if isinstance(source, Log):
        names = (model.input_names, model.output_names)
        is_plain = not any((columns, truth, dt, time_unit))
        if is_plain and (source.input_names, source.output_names) == names and _is_sound(source):
            return source
        source = _as_mapping(source)
    with _opened(source, model, request, decimal, encoding) as table:
        choice = choose(table, request)
        clock = None
        if choice.time:
            cells = NumberReader(choice.time, decimal, table.decimal)
            unit = time_unit and labels.time_unit(time_unit)
            clock = TimeReader(cells, unit, time_format, table.titles)
        return _collect(table, choice, model, clock or float(dt or 1), decimal)


def _check_options(model: Any, dt: Any, time_unit: Any, time_format: Any, decimal: Any) -> None:
    if not isinstance(model, Model):
        raise InputError("the second argument of read_log is a Model, such as design.model.")
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
        raise InputError(f"--log-dt (dt=) must be a number of seconds above zero, not {dt!r}.")
    if time_unit is not None and not (isinstance(time_unit, str) and labels.time_unit(time_unit)):
        refuse_unknown([time_unit], labels.TIME_UNITS, "unit of time")
    if dt is not None and (time_unit or time_format):
        raise InputError(
            "--log-dt (dt=) is in seconds, and no time column is read with it. Leave out "
            "--time-unit and --time-format."
        )
    if not isinstance(time_format, str | None):
        raise InputError("time_format must be text, such as '%d/%m/%Y %H:%M:%S'.")
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not {decimal!r}.")


def _is_sound(log: Log) -> bool:
    """Whether the log is as `read_log` leaves one. Users may have built or edited it."""
    arrays = [log.t, log.u, log.y, *log.truth.values()]
    rows = np.size(log.t)
    shapes = [(rows,), (rows, len(log.input_names)), (rows, len(log.output_names))]
    return (
        all(type(array) is np.ndarray and array.dtype == np.float64 for array in arrays)
        and [array.shape for array in arrays] == shapes + [(rows,)] * len(log.truth)
        and rows > 0
        and bool(np.isfinite(log.t).all() and (log.t[1:] >= log.t[:-1]).all())
        and bool(np.isfinite(log.u).all() and not np.isinf(log.y).any())
    )


def _as_mapping(log: Log) -> dict[str, Any]:
    signals: dict[str, Any] = {}
    for names, given in ((log.input_names, log.u), (log.output_names, log.y)):
        table = np.asanyarray(given)
        columns = [table] if table.ndim < 2 else list(table.T)
        if names and len(columns) != len(names):
            raise InputError(f"the Log needs a column for each of {', '.join(names)}.")
        signals |= dict(zip(names, columns, strict=False))
    return {"t": log.t, **log.truth, **signals}


@contextmanager
def _opened(
    source: Any, model: Model, request: Request, decimal: str | None, encoding: str | None
) -> Iterator[Table]:
    if not isinstance(source, str | os.PathLike):
        yield memory_table(source, model, request.needs_time)
        return
    with reading(source) as file, located(source):
        if kind := _binary_kind(source, file.peek(16)):
            yield file_table(file, kind, model)
        else:
            yield text_table(text_chunks(file, encoding, "cp1252"), request.score, decimal)


def _binary_kind(path: PathLike, start: bytes) -> str | None:
    for starts, kind in _FOREIGN_STARTS.items():
        if start.startswith(starts):
            raise InputError(f"the file is {kind}. Save the log as plain CSV, .npz or .mat.")
    if start.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        return "NumPy"
    # Version 4 of MATLAB's format has no signature.
    is_old = Path(path).suffix.lower() == ".mat" and b"\0" in start[:20]
    return "MATLAB" if is_old or start[:30].startswith(b"MAT-file", 11) else None


class _Growing:
    """Rows of floats. It grows in place, where joining blocks would need the memory twice."""

    def __init__(self) -> None:
        self._values = array.array("d")

    def add(self, columns: Sequence[Array]) -> None:
        if columns:
            self._values.frombytes(np.column_stack(columns).tobytes())

    def done(self) -> Array:
        return np.frombuffer(self._values, dtype=np.float64)


def _collect(
    table: Table, choice: Choice, model: Model, clock: TimeReader | float, decimal: str | None
) -> Log:
    """`clock` reads the time column, or is the time between rows."""
    used = {*choice.signals.values(), *choice.truth.values()}
    readers = {column: NumberReader(column, decimal, table.decimal) for column in used}
    indices = {column.index for column in used}
    date = None
    if choice.time:
        others = (column for column in table.columns if column != choice.time)
        date = next((column.index for column in others if labels.is_date(column.label)), None)
        indices |= {choice.time.index} | ({date} if date is not None else set())

    t, u, y = _Growing(), _Growing(), _Growing()
    truth = {name: _Growing() for name in choice.truth}
    for block in table.blocks(sorted(indices), choice.time is not None):
        if isinstance(clock, TimeReader):
            dates = None if date is None else block.cells[date]
            t.add([clock(block.cells[clock.column.index], dates, block.place)])
        values = {
            column: readers[column](block.cells[column.index], block.place)
            for column in sorted(used, key=lambda column: column.index)
        }
        signals = {name: values[column] for name, column in choice.signals.items()}
        _refuse_gaps({name: signals[name] for name in model.input_names}, choice, block)
        u.add([signals[name] for name in model.input_names])
        y.add([signals[name] for name in model.output_names])
        for name, column in choice.truth.items():
            truth[name].add([values[column]])

    outputs = y.done().reshape(-1, len(model.output_names))
    count = len(outputs)
    if not count:
        raise InputError("the log has no samples.")
    log = Log(
        t.done() if isinstance(clock, TimeReader) else np.arange(count, dtype=float) * clock,
        u.done().reshape(count, len(model.input_names)),
        outputs,
        model.input_names,
        model.output_names,
        {name: known for name in truth if not np.isnan(known := truth[name].done()).all()},
    )
    notes = [*choice.notes, *table.notes, *(clock.notes if isinstance(clock, TimeReader) else ())]
    return dataclasses.replace(log, notes=(*notes, *_findings(log)))


def _refuse_gaps(inputs: Mapping[str, Array], choice: Choice, block: Block) -> None:
    for name, values in inputs.items():
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(
                f"{block.place(row)}, {choice.signals[name]}: the input {name} is empty or NaN. "
                "Only outputs may be missing; fill it in, for example with the value before."
            )


def _findings(log: Log) -> Iterator[str]:
    yield from missing_notes(log.missing, len(log))
    if log.repeated:
        yield f"{log.repeated:,} row(s) repeat the time of the row before."
    steps = np.diff(log.t)
    if len(first := steps[:10_000][steps[:10_000] > 0]):
        usual, row = float(np.median(first)), int(steps.argmax())
        if gaps := np.count_nonzero(steps > _GAP * usual):
            yield (
                f"The log has {gaps:,} gap(s) in time. The longest is {steps[row]:.4g} s from "
                f"t = {time_text(log.t[row])}, where the usual step is {usual:.4g} s."
            )
