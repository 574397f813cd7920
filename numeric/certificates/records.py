"""Reading a design's stored record, which anyone may have edited."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ...errors import CertificateError, InputError, located
from ...symbolic.language.constants import Array, exact, nonzero_entries
from ...symbolic.language.declaration import constant
from ...symbolic.language.parser import parse
from ...symbolic.language.printing import to_text

#: What a method's search leaves, and a saved design holds: plain data.
Record = Mapping[str, Any]


def damaged(key: str, wanted: str) -> InputError:
    return InputError(f"'{key}' must be {wanted}. The design is damaged: restore it or redo it.")


def altered(mismatch: str) -> CertificateError:
    """For a file whose claim is not what its proof gives."""
    return CertificateError(f"{mismatch}. It was changed after it was made: design it again.")


def entry(record: Any, key: str, kind: type | tuple[type, ...] = object) -> Any:
    if not isinstance(record, Mapping) or key not in record or not isinstance(record[key], kind):
        raise damaged(key, "present and of the right kind")
    return record[key]


def number(record: Any, key: str, *, null: float | None = None) -> float:
    """A finite number. JSON has no infinity, so null may stand for the value `null`."""
    value = entry(record, key)
    if value is None and null is not None:
        return null
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise damaged(key, "a finite number")
    return float(value)


def array(record: Any, key: str, *shape: int) -> Array:
    try:
        values = np.array(entry(record, key), dtype=float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(math.nan)
    if values.size == 0 == math.prod(shape):
        return np.zeros(shape)
    if values.shape != shape or not np.isfinite(values).all():
        raise damaged(key, f"{' x '.join(map(str, shape))} finite numbers")
    return values


def arrays(record: Any, key: str, *shape: int) -> Array:
    """Any number of arrays of this shape."""
    return array(record, key, len(entry(record, key, list)), *shape)


def stored_count(record: Any, key: str, most: int) -> int:
    if (value := number(record, key)) % 1 or not 1 <= value <= most:
        raise damaged(key, f"a whole number from 1 to {most}")
    return int(value)


def exact_texts(matrix: sp.MatrixBase) -> list[list[float | str]]:
    """A matrix for a record: numbers where a float is exact, model text elsewhere."""
    table: list[list[float | str]] = [[0.0] * matrix.cols for _ in range(matrix.rows)]
    for row, column, value in zip(*nonzero_entries(matrix), strict=True):
        if hasattr(value, "denominator"):
            ratio = int(value.numerator), int(value.denominator)
            if (near := ratio[0] / ratio[1]).as_integer_ratio() == ratio:
                table[row][column] = near
                continue
        table[row][column] = to_text(matrix[row, column])
    return table


def exact_matrix(
    record: Any, key: str, rows: int, columns: int, signals: Sequence[sp.Symbol] = ()
) -> sp.ImmutableMatrix:
    """The inverse of `exact_texts`. Entries may hold the `signals`."""
    table, names = entry(record, key, list), {signal.name: signal for signal in signals}
    if len(table) != rows or any(not isinstance(r, list) or len(r) != columns for r in table):
        raise damaged(key, f"a {rows} x {columns} matrix")
    numbers, texts = np.zeros((rows, columns)), {}
    for row, cells in enumerate(table):
        if {*map(type, cells)} == {float} and (np.abs(cells) < 1e308).all():
            numbers[row] = cells
            continue
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                with located(key):
                    texts[row, column] = parse(cell, names) if names else constant(cell, {})
            else:
                numbers[row, column] = number({key: cell}, key)
    if not texts:
        return exact(numbers)
    matrix = exact(numbers).as_mutable()
    for place, value in texts.items():
        matrix[place] = value
    return matrix.as_immutable()


def positive_number(record: Any, key: str) -> float:
    if (value := number(record, key)) <= 0:
        raise damaged(key, "greater than zero")
    return value


def stored_range(record: Any) -> tuple[float, float]:
    return number(record, "low", null=-math.inf), number(record, "high", null=math.inf)
