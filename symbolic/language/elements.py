"""SymPy's matrices in a declaration, taken apart into their elements."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from ...errors import InputError, located, shorten
from .functions import der


def is_matrix(value: object) -> bool:
    return isinstance(value, sp.MatrixBase | sp.MatrixExpr)


def explicit(value: Any) -> Any:
    """With a symbol for each element of a `MatrixSymbol`: x_0 in a vector, and else A_0_1."""
    if not isinstance(value, sp.Expr | sp.MatrixBase):
        return value
    if any(is_matrix(call.args[0]) for call in value.atoms(der)):
        raise InputError("der(...) takes one state. For a vector x write x.applyfunc(der).")
    if matrices := value.atoms(sp.MatrixSymbol):
        try:
            value = value.xreplace({matrix: _symbols(matrix) for matrix in matrices}).doit()
        except InputError:
            raise
        except (ValueError, IndexError) as error:
            raise InputError(f"cannot work out {shorten(value)}: {shorten(error)}") from None
    return value.as_explicit() if is_matrix(value) and hasattr(value, "as_explicit") else value


def _symbols(matrix: sp.MatrixSymbol) -> sp.ImmutableMatrix:
    if not all(sp.S(size).is_Integer for size in matrix.shape):
        raise InputError(f"the size of {matrix.name} is a symbol. Give it as a number.")
    names = _element_names(matrix.name, *matrix.shape)
    return sp.ImmutableMatrix(*matrix.shape, [sp.Symbol(name) for name in names])


def _element_names(name: str, rows: int, columns: int) -> list[str]:
    if 1 in (rows, columns):
        return [f"{name}_{index}" for index in range(rows * columns)]
    return [f"{name}_{row}_{column}" for row in range(rows) for column in range(columns)]


def flattened(entries: list[Any]) -> list[Any]:
    """With each matrix in the list replaced by its elements, row by row."""
    parts = map(explicit, entries)
    return [element for part in parts for element in (part if is_matrix(part) else [part])]


def by_element(table: Mapping[Any, Any], place: str, *, ranges: bool = False) -> list[Any]:
    """The table's (key, value) pairs, with one for each element where the key is a matrix.

    One value serves all elements; with `ranges`, that value is a pair.
    """
    pairs: list[tuple[Any, Any]] = []
    for key, value in table.items():
        with located(f"{place} {shorten(key, 40)}"):
            if isinstance(key, der) and is_matrix(key.args[0]):
                key = explicit(key.args[0]).applyfunc(der)
            keys, value = explicit(key), explicit(value)
            if is_matrix(keys):
                pairs += zip(keys, _spread(value, keys.rows, keys.cols, ranges), strict=True)
            else:
                pairs.append((keys, value))
    return pairs


def named_elements(table: Any, place: str) -> Any:
    """A table in which a name with a matrix for its value, y = C x, has become y_0, y_1, ..."""
    if not isinstance(table, Mapping):
        return table
    pairs = [pair for entry in by_element(table, place) for pair in _named(*entry)]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{place}: an element of a matrix is given twice. Remove or rename one.")
    return dict(pairs)


def _named(key: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    if is_matrix(value) and len(value) > 1:
        yield from zip(_element_names(str(key), *value.shape), value, strict=True)
    else:
        yield key, value


def _spread(value: Any, rows: int, columns: int, ranges: bool) -> list[Any]:
    def is_nested(entry: Any) -> bool:
        return isinstance(entry, list | tuple | sp.Interval)

    value = value.tolist() if isinstance(value, sp.MatrixBase | np.ndarray) else value
    if not isinstance(value, list | tuple) or (ranges and not any(map(is_nested, value))):
        return [value] * (rows * columns)
    lengths = [len(row) if isinstance(row, list | tuple) else 0 for row in value]
    if lengths in ([columns] * rows, [1] * (rows * columns)):
        value = [entry for row in value for entry in row]
    elif len(value) != rows * columns or 1 not in (rows, columns):
        raise InputError(f"it is {rows} x {columns}, and its value is not. Give one of that shape.")
    return list(value)
