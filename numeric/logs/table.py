"""What every source of samples looks like to the reader."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

Cells = list[str] | NDArray[Any]
#: Names a row of a block for a message, as "line 17" or "row 3".
Place = Callable[[int], str]
SKIP_HINT = "If the header is further down, pass over the lines above it with --skip-rows N."


@dataclass(frozen=True)
class Column:
    #: Counted from 0.
    index: int
    #: Empty where there is no header.
    label: str = ""
    #: From a row of units under the header.
    unit: str = ""
    holds_timestamps: bool = False
    #: For NumPy's times, which have none: whether they were in a time zone, and now are in UTC.
    has_zone: bool = False

    @property
    def bare_unit(self) -> str:
        return self.unit.strip("()[]{} ")

    def __str__(self) -> str:
        return f"column '{self.label}'" if self.label else f"column {self.index + 1}"


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the columns that were asked for, by index."""

    cells: Mapping[int, Cells]
    place: Place


def line_block(cells: Mapping[int, Cells], numbers: Sequence[int]) -> Block:
    return Block(cells, lambda row: f"line {numbers[row]}")


@dataclass
class Table:
    columns: Sequence[Column]
    #: Takes the indices to read, and whether one of them is the time.
    blocks: Callable[[Sequence[int], bool], Iterator[Block]]
    #: Columns that a convention gives to a name, used where no label matches it.
    by_position: Mapping[str, Column] = field(default_factory=dict)
    #: The decimal mark that the file as a whole shows, if any.
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    #: The lines above the data, other than the header, by their number.
    titles: Mapping[int, str] = field(default_factory=dict)
    #: Such as "text" or "workbook". Empty for samples in memory.
    kind: str = ""
