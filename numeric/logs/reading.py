"""From any source of samples to a Log."""

from __future__ import annotations

import array
import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np

from ..._files import PathLike
from ...errors import InputError, located, refuse_unknown
from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ..options import whole_number
from . import labels
from .cells import NumberReader
from .log import Log, missing_notes, time_text
from .matching import Choice, Request, choose, choose_among
from .merging import held, merged
from .scaling import Factors, scaled
from .sources import FileOptions, is_path, listed, opened
from .table import Table
from .times import TimeReader

#: A step this many times the usual one is reported.
_GAP = 10


def read_log(
    source: Any,
    model: Model | PathLike,
    *,
    columns: Mapping[Any, str | int] | None = None,
    truth: Mapping[Any, str | int] | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    scale: Mapping[Any, float | str] | None = None,
    sheet: str | None = None,
) -> Log:
    """Read the samples that a model needs, and return them as a `Log`.

    Most logs need few of the options. Where a file is ambiguous, the error names the one to give.

    Args:
        source: The path of a text, .xlsx, Parquet, .mat, .npz or .npy file; or an array, a dict of
            arrays or a data frame. A list of these is merged by time.
        model: A `Model`, the path of a model file, or a catalogue name.
        columns: The column of t, an input or an output, by that name. Give a label, or a number
            from 1. By default a name takes the column with its own label.
        truth: In the same way, the columns with the true values of states and unknown inputs.
        dt: The seconds between rows, in place of a time column.
        time_unit: The unit of the time column: "ns", "us", "ms", "s", "min", "h" or "d". It
            overrides the header.
        time_format: The layout of timestamps, in the codes of `strptime`.
        decimal: The decimal mark, "." or ",". By default the file shows it.
        encoding: The code page of a text file. By default it is Unicode or, failing that, cp1252.
        skip_rows: The number of lines to pass over before the header is looked for.
        scale: Factors on columns, by name or by label, as in `{"I": 0.001, "angle": "pi/180"}`.
        sheet: The sheet of a workbook. By default it is the one with the most columns in use.
    """
    if not (isinstance(model, Model) or is_path(model)):
        raise InputError("the second argument of read_log is a model, such as design.model.")
    model = as_model(model)
    _check_options(dt, time_unit, time_format, decimal)
    skip_rows = whole_number(skip_rows or 0, "--skip-rows (skip_rows=)", 0)
    request, factors = Request(model, columns, truth, counted=dt is not None), Factors(scale)
    if isinstance(source, Log):
        names = (model.input_names, model.output_names)
        is_plain = not any((columns, truth, dt, time_unit, scale, skip_rows, sheet))
        if is_plain and (source.input_names, source.output_names) == names and _is_sound(source):
            return source
    sources = _named(listed(source))
    is_merged = len(sources) > 1

    def place(name: str) -> AbstractContextManager[None]:
        return located(name) if is_merged or is_path(sources[name]) else nullcontext()

    with ExitStack() as stack:
        options = FileOptions(decimal, encoding, skip_rows, sheet)
        tables = {
            name: stack.enter_context(opened(entry, model, request, options))
            for name, entry in sources.items()
        }
        _refuse_idle(options, {table.kind for table in tables.values()})
        first = next(iter(tables))
        with nullcontext() if is_merged else place(first):
            choices = (
                choose_among(tables, request) if is_merged else [choose(tables[first], request)]
            )
        factors.check(choices)
        parts, clocks = {}, {}
        for (name, table), choice in zip(tables.items(), choices, strict=True):
            with place(name):
                if choice.time:
                    clocks[name] = TimeReader(
                        NumberReader(choice.time, decimal, table.decimal),
                        time_unit and labels.time_unit(time_unit), time_format, table.titles,
                        factors.of("t", choice.time), is_merged,
                    )  # fmt: skip
                clock = clocks.get(name) or float(dt or 1)
                parts[name] = _collect(table, choice, model, clock, decimal, factors)
    with nullcontext() if is_merged else place(first):
        log = held(
            merged(_on_one_clock(parts, clocks), model, request.truth)
            if is_merged
            else parts[first]
        )
    return dataclasses.replace(log, notes=(*log.notes, *_findings(log)))


def refuse_unknown_options(caller: Callable[..., object], reading: Iterable[str]) -> None:
    """For a function that passes its further keywords, `reading`, on to `read_log`."""
    own, passed_on = ([*inspect.signature(each).parameters][2:] for each in (caller, read_log))
    refuse_unknown(reading, [*own[:-1], *passed_on], "option")


def _named(sources: Sequence[Any]) -> dict[str, Any]:
    named = {}
    for number, source in enumerate(sources, 1):
        if (name := str(source) if is_path(source) else f"log{number}") in named:
            raise InputError(f"{name} is given twice. Give each log once.")
        named[name] = source
    return named


def _refuse_idle(options: FileOptions, kinds: set[str]) -> None:
    if options.skip_rows and not kinds & {"text", "workbook"}:
        raise InputError("--skip-rows (skip_rows=) is for text and workbooks. Leave it out.")
    if options.sheet is not None and "workbook" not in kinds:
        raise InputError("--sheet (sheet=) is for workbooks. Leave it out.")


def _on_one_clock(parts: dict[str, Log], clocks: Mapping[str, TimeReader]) -> dict[str, Log]:
    """Timestamps were counted from each log's first. Count them from the first of all."""
    starts = [clock.start() for clock in clocks.values()]
    earliest = min(starts, key=lambda start: start.after(starts[0]))
    for part, start in zip(parts.values(), starts, strict=True):
        if offset := start.after(earliest):
            np.round(part.t + offset, 9, out=part.t)
    return parts


def _check_options(dt: Any, time_unit: Any, time_format: Any, decimal: Any) -> None:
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
    table: Table,
    choice: Choice,
    model: Model,
    clock: TimeReader | float,
    decimal: str | None,
    factors: Factors,
) -> Log:
    """`clock` reads the time column, or is the time between rows. Inputs may have gaps."""
    inputs, outputs = (
        tuple(name for name in names if name in choice.signals)
        for names in (model.input_names, model.output_names)
    )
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
    count = 0
    for block in table.blocks(sorted(indices), choice.time is not None):
        if isinstance(clock, TimeReader):
            dates = None if date is None else block.cells[date]
            t.add([clock(block.cells[clock.column.index], dates, block.place)])
        values = {
            column: readers[column](block.cells[column.index], block.place)
            for column in sorted(used, key=lambda column: column.index)
        }
        count += len(next(iter(values.values())))
        signals, known = (
            {name: scaled(values[c], factors.of(name, c)) for name, c in group.items()}
            for group in (choice.signals, choice.truth)
        )
        u.add([signals[name] for name in inputs])
        y.add([signals[name] for name in outputs])
        for name in truth:
            truth[name].add([known[name]])

    if not count:
        raise InputError("the log has no samples.")
    times = t.done() if isinstance(clock, TimeReader) else np.arange(count, dtype=float) * clock
    notes = [*choice.notes, *factors.notes(choice), *table.notes]
    return Log(
        times,
        u.done().reshape(count, len(inputs)),
        y.done().reshape(count, len(outputs)),
        inputs,
        outputs,
        {name: column for name in truth if not np.isnan(column := truth[name].done()).all()},
        (*notes, *(clock.notes if isinstance(clock, TimeReader) else ()), *_gap_notes(times)),
    )


def _findings(log: Log) -> Iterator[str]:
    yield from missing_notes(log.missing, len(log))
    if log.repeated:
        yield f"{log.repeated:,} row(s) repeat the time of the row before."


def _gap_notes(t: Array) -> Iterator[str]:
    steps = np.diff(t)
    if len(first := steps[:10_000][steps[:10_000] > 0]):
        usual, row = float(np.median(first)), int(steps.argmax())
        if gaps := np.count_nonzero(steps > _GAP * usual):
            yield (
                f"The log has {gaps:,} gap(s) in time. The longest is {steps[row]:.4g} s from "
                f"t = {time_text(t[row])}, where the usual step is {usual:.4g} s."
            )
