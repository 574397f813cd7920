"""Results as plain data and as plain text."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from .errors import InputError

#: Up to this many states or signals are shown one by one. Of more, only a few are.
MOST_SHOWN = 24
#: Of a longer listing, so many entries are.
FIRST_SHOWN = 8
_MOST_ALIKE, _EXAMPLES = 8, 3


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


def short_list(names: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    """For a sentence: the first few, and how many more there are."""
    texts = list(map(str, names))
    return separator.join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def vector_text(values: Iterable[float]) -> str:
    return f"[{short_list((f'{value:g}' for value in values), MOST_SHOWN)}]"


def condensed(
    sentences: Mapping[str, str], rest: str, times: Mapping[str, float] | None = None
) -> list[str]:
    """Sentences of one kind, by name. Of many, a few stay, and `rest` gets the others' {names}.

    Those that stay are the first, or the earliest by `times`.
    """
    if len(sentences) <= _MOST_ALIKE:
        return list(sentences.values())
    names = sorted(sentences, key=times.__getitem__) if times else list(sentences)
    others = short_list(names[_EXAMPLES:], _MOST_ALIKE)
    return [*(sentences[name] for name in names[:_EXAMPLES]), rest.format(names=others)]


def largest(sizes: Mapping[str, float], count: int) -> list[str]:
    """The names of the largest, from the top down. NaN comes last, and equals keep their order."""
    return sorted(sizes, key=lambda name: 1 if math.isnan(sizes[name]) else -sizes[name])[:count]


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
