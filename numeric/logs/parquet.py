"""Parquet files, of which only the columns in use are read, a batch at a time."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

from ...errors import InputError
from .arrays import array_block
from .binary import check_size, decoding, library
from .table import Block, Cells, Column, Table

_KIND = "a Parquet file"
_ROWS = 65_536
#: No number or timestamp is longer, and a batch may repeat one stored text in every row.
_MAX_TEXT = 200


def parquet_table(file: IO[bytes]) -> Table:
    arrow, parquet = library("pyarrow", _KIND), library("pyarrow.parquet", _KIND)
    with decoding(_KIND):
        schema = parquet.read_schema(file)
        texts = [f.name for f in schema if f.type in (arrow.string(), arrow.large_string())]
        source = parquet.ParquetFile(file, read_dictionary=texts, pre_buffer=False)
    columns = [
        Column(
            index,
            " ".join(f.name.split()),
            holds_timestamps=arrow.types.is_temporal(f.type),
            has_zone=bool(getattr(f.type, "tz", None)),
        )
        for index, f in enumerate(schema)
    ]

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        names = {index: schema.names[index] for index in indices}
        for index in indices:
            if arrow.types.is_nested(kind := schema.types[index]):
                raise InputError(
                    f"{columns[index]} holds {kind} values. Give each signal a column of numbers."
                )
        with decoding(_KIND):
            check_size(file, _expanded_size(source.metadata, set(names.values())))
            start = 0
            for batch in source.iter_batches(_ROWS, columns=[*names.values()], use_threads=False):
                cells = {index: _cells(batch.column(name), arrow) for index, name in names.items()}
                yield array_block(cells, start)
                start += len(batch)

    return Table(columns, blocks)


def _expanded_size(metadata: Any, names: set[str]) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(
        max(chunk.total_uncompressed_size, 8 * chunk.num_values)
        for group in groups
        for chunk in map(group.column, range(group.num_columns))
        if chunk.path_in_schema in names
    )


def _cells(array: Any, arrow: Any) -> Cells:
    types, kind = arrow.types, array.type
    if types.is_dictionary(kind):
        words = [_text(word) for word in array.dictionary.to_pylist()]
        return ["" if code is None else words[code] for code in array.indices.to_pylist()]
    if types.is_time(kind) or types.is_decimal(kind):
        return [_text(entry) for entry in array.cast(arrow.string()).to_pylist()]
    if types.is_boolean(kind) or types.is_null(kind):
        array = array.cast(arrow.float64())
    values: Cells = array.to_numpy(zero_copy_only=False)
    return values


def _text(entry: object) -> str:
    text = "" if entry is None else str(entry)
    return text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "..."
