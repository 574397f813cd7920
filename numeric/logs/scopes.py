"""Oscilloscope files that give the times once, as the Start and Increment of the header."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .cells import NumberReader, is_number
from .layout import trimmed
from .table import Block, Column, Table


def take_timebase(head: list[str]) -> tuple[float, float] | None:
    """Start and Increment, which are taken out of the lines: the data has no such columns."""
    for number, line in enumerate(head[:100][:-1]):
        for separator in ",;\t" if "increment" in line.lower() else "":
            rows = [text.replace('"', "").split(separator) for text in head[number:][:3]]
            labels, units, *below = map(trimmed, rows)
            if (
                [label.lower() for label in labels[-2:]] == ["start", "increment"]
                and len(units) == len(labels) > max([2, *map(len, below)])
                and all(map(is_number, units[-2:]))
                and not any(map(is_number, units[:-2]))
            ):
                head[number : number + 2] = [separator.join(r[:-2]) for r in (labels, units)]
                start, step = (float(cell.replace(",", ".")) for cell in units[-2:])
                return start, step
    return None


def with_timebase(table: Table, start: float, step: float) -> Table:
    """A column of the samples' numbers becomes the time. Without one, the time is added."""
    first = table.columns[0]
    is_numbered = first.unit == "Sequence"
    time = replace(first, unit="s") if is_numbered else Column(len(table.columns), "Time", "s")
    read_numbers = NumberReader(first, None, table.decimal)

    def blocks(indices: Sequence[int], timed: bool) -> Iterator[Block]:
        stored = [index for index in indices if index < len(table.columns)]
        count = 0
        for block in table.blocks(stored, timed and is_numbered):
            rows = len(block.cells[stored[0]])
            if time.index in indices:
                numbers = np.arange(count, count + rows, dtype=float)
                if is_numbered:
                    numbers = read_numbers(block.cells[0], block.place)
                block = replace(block, cells={**block.cells, time.index: start + step * numbers})
            count += rows
            yield block

    columns = [time, *table.columns[1:]] if is_numbered else [*table.columns, time]
    return replace(table, columns=columns, blocks=blocks, by_position={"t": time})
