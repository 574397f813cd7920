"""Samples that are numbers already: arrays, data frames, and NumPy and MATLAB files."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._warning_filters import filtered
from ...errors import InputError, shorten
from ...symbolic.model import Model
from .binary import check_size, checked_archive, decoding
from .labels import time_rank
from .matlab import load_matlab
from .table import Block, Cells, Column, Table

_ROWS = 200_000
_MAX_COLUMNS = 10_000
_UTC = np.dtype("datetime64[ns]", metadata={"zone": "UTC"})

Named = list[tuple[str, NDArray[Any]]]


def memory_table(source: Any, model: Model, timed: bool) -> Table:
    """`timed` says that a bare array must start with a column of times."""
    if hasattr(source, "iloc"):
        return _table(_frame_columns(source.to_frame() if source.ndim == 1 else source))
    if isinstance(source, Mapping):
        return _mapping_table(source, model)
    if not isinstance(source, np.ndarray | list | tuple):
        raise InputError(
            "a log is a path, an array, a mapping of arrays or a data frame, not "
            f"{shorten(repr(source), 40)}."
        )
    array = _array(source, "the log")
    if array.dtype.names:
        return _mapping_table({name: array[name] for name in array.dtype.names}, model)
    table = _bare_table(array)
    signals = (*model.input_names, *model.output_names)
    for names in (("t", *signals), *(() if timed else (signals,))):
        if len(names) == len(table.columns):
            table.by_position = dict(zip(names, table.columns, strict=True))
    return table


def file_table(file: IO[bytes], kind: str, model: Model) -> Table:
    """`kind` is "NumPy" or "MATLAB". Neither is allowed to unpickle."""
    with decoding(f"a {kind} file of plain numeric arrays"), filtered("ignore"):
        contents = _rectangular(load_matlab(file) if kind == "MATLAB" else _load_numpy(file))
    # Small whole numbers may be stored in a byte each.
    check_size(file, sum(8 * array.size for _, array in _flattened(contents)))
    if _is_one_sample(contents, model):
        contents = _as_row(contents)
    arrays = list(contents.values())
    if len(arrays) == 1 and isinstance(only := arrays[0], np.ndarray):
        if only.dtype.names:
            return memory_table(only, model, timed=True)
        if (only.ndim == 2 and min(only.shape) > 1 and "y" not in contents) or "" in contents:
            return _bare_table(only if only.ndim < 2 or len(only) >= only.shape[1] else only.T)
    return _mapping_table(contents, model)


def _load_numpy(file: IO[bytes]) -> dict[str, Any]:
    is_archive = file.read(2) == b"PK"
    if is_archive and not all(name.endswith(".npy") for name in checked_archive(file).namelist()):
        raise InputError("this is an archive, or a workbook other than .xlsx. Save it as CSV.")
    file.seek(0)
    loaded = np.load(file, allow_pickle=False)
    return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def _rectangular(contents: Mapping[str, Any]) -> dict[str, Any]:
    """Without what cannot be a signal, such as a cell of structs and vectors."""
    kept = {}
    for name, value in contents.items():
        with contextlib.suppress(ValueError):
            kept[name] = _rectangular(value) if isinstance(value, Mapping) else np.asarray(value)
    return kept


def _leaves(contents: Mapping[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in contents.items():
        yield from _leaves(value) if isinstance(value, Mapping) else [(name, value)]


def _is_one_sample(contents: Mapping[str, Any], model: Model) -> bool:
    """Elsewhere a single number is a setting, and no column."""
    leaves = [(name, array) for name, array in _leaves(contents) if array.dtype.kind in "biufV"]
    sizes = dict.fromkeys((*model.input_names, *model.output_names), 1)
    sizes = {"u": len(model.input_names), "y": len(model.output_names)} | sizes
    times = [array.ndim for name, array in leaves if time_rank(name) in (0, 1, 2)]
    signals = [array.size == sizes[name] for name, array in leaves if name in sizes]
    is_one = bool(times and signals) and not any(times) and all(signals)
    return is_one or (bool(leaves) and not any(array.ndim for _, array in leaves))


def _as_row(contents: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _as_row(value)
        if isinstance(value, Mapping)
        else value.reshape(1, *value.squeeze().shape)
        for name, value in contents.items()
    }


def _array(values: Any, name: str) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if getattr(getattr(values, "dtype", None), "tz", None):  # pandas' times with a zone
        return np.asarray(values.to_numpy(dtype="datetime64[ns]")).view(_UTC)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(
            f"the rows of {name} differ in length. Give a rectangular array."
        ) from None


def _bare_table(array: NDArray[Any]) -> Table:
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > _MAX_COLUMNS):
        raise InputError(f"an array of shape {array.shape} is no log. Give a row for each sample.")
    return _table([("", column) for column in (array.T if array.ndim == 2 else [array])])


def _frame_columns(frame: Any) -> Named:
    def label(key: Any) -> str:
        return f"{key[0]} ({key[1]})" if isinstance(key, tuple) and len(key) == 2 else str(key)

    named = [(label(key), _array(series, str(key))) for key, series in frame.items()]
    index = frame.index
    if (index.name is not None and index.name not in frame) or index.dtype.kind in "Mm":
        named.append((str(index.name or "index"), _array(index, "the index")))
    return named


def _flattened(mapping: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif (array := _array(value, f"'{key}'")).ndim in (1, 2):
            yield f"{prefix}{key}", array


def _mapping_table(mapping: Mapping[Any, Any], model: Model) -> Table:
    """A matrix K gives the columns K:1, K:2, ...; u, y and x may hold the model's vectors."""
    arrays = list(_flattened(mapping))
    fields = Counter(path.rpartition(".")[2] for path, _ in arrays)
    lengths = {len(array) for _, array in arrays if array.ndim == 1}
    vectors = {"u": model.input_names, "y": model.output_names, "x": model.state_names}
    declared = {name for names in vectors.values() for name in names}
    named: Named = []
    positions: dict[str, int] = {}
    for path, array in arrays:
        field = path.rpartition(".")[2]
        label = field if path not in mapping and fields[field] == 1 else path
        columns = [array] if array.ndim == 1 else _matrix_columns(array, lengths)
        names = vectors.get(label, ())
        if len(names) == len(columns) and (len(columns) > 1 or label not in declared):
            found = {name: len(named) + offset for offset, name in enumerate(names)}
            # An output may bear the name of a state, and then the name means the output.
            positions = found | positions if label == "x" else positions | found
        for number, column in enumerate(columns, 1):
            named.append((label if len(columns) == 1 else f"{label}:{number}", column))
    table = _table(named)
    table.by_position = {name: table.columns[index] for name, index in positions.items()}
    return table


def _matrix_columns(matrix: NDArray[Any], lengths: set[int]) -> list[NDArray[Any]]:
    """Time runs along the side that is as long as a vector next to it, or else the longer side."""
    rows, columns = ((size in lengths, size) for size in matrix.shape)
    return list(matrix.T if rows >= columns else matrix)[:_MAX_COLUMNS]


def _table(named: Named) -> Table:
    if not named:
        raise InputError("it holds no arrays. Give a vector for each signal.")
    columns = [
        Column(
            index,
            " ".join(label.split()),
            holds_timestamps=array.dtype.kind in "Mm",
            has_zone=array.dtype.metadata == _UTC.metadata,
        )
        for index, (label, array) in enumerate(named)
    ]

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        lengths = {columns[index]: len(named[index][1]) for index in indices}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{column} has {length}" for column, length in lengths.items())
            raise InputError(
                f"the columns differ in length: {sizes}. Put NaN where an output has no sample."
            )
        for start in range(0, max(lengths.values()), _ROWS):
            yield array_block(
                {index: named[index][1][start : start + _ROWS] for index in indices}, start
            )

    return Table(columns, blocks)


def array_block(arrays: Mapping[int, Cells], start: int) -> Block:
    cells: dict[int, Cells] = {
        index: [_spelling(entry) for entry in array]
        if isinstance(array, np.ndarray) and array.dtype.kind in "OUST"
        else array
        for index, array in arrays.items()
    }
    return Block(cells, lambda row: f"row {start + row + 1} (index {start + row})")


def _spelling(entry: object) -> str:
    return entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)
