"""Results as plain data and as plain text."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from .errors import InputError


def plain(value: Any) -> Any:
    """Data that strict JSON can hold. A number that is not finite becomes None."""
    if type(value) is float:  # a large design holds a million
        return value if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(rows: Sequence[Sequence[object]], indent: str = "") -> str:
    """Rows in aligned columns. Floats get four digits."""
    cells = [[f"{c + 0.0:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)) for row in cells)
    return "\n".join((indent + line).rstrip() for line in lines)


def short_list(names: Iterable[object], most: int = 12) -> str:
    """For a sentence: the first few, and how many more there are."""
    texts = list(map(str, names))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def data_frame(entries: Mapping[str, Any], orient: str = "columns") -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas: pip install pandas.") from None
    return pandas.DataFrame.from_dict(entries, orient=orient)


def rounded_up(value: float, digits: int = 4) -> str:
    """A bound as text, never below its value."""
    return _rounded(value, digits, ROUND_CEILING)


def rounded_down(value: float, digits: int = 4) -> str:
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    shortest = Decimal(repr(float(value)))
    return f"{float(Context(digits, rounding).plus(shortest)) + 0.0:.{digits}g}"
