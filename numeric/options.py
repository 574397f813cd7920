"""Checks on the values of options."""

import contextlib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from ..errors import InputError, located, refuse_unknown
from ..symbolic.language.constants import Array
from ..symbolic.language.parser import parse
from ..symbolic.language.printing import to_text
from ..symbolic.model import Model


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    is_real = isinstance(value, numbers.Real) or (
        isinstance(value, sp.Expr) and value.is_comparable
    )
    number = float(value) if is_real and not isinstance(value, bool) else math.nan
    if not 0 <= number < math.inf or not (number or or_zero):
        least = "of zero or more" if or_zero else "greater than zero"
        raise InputError(f"{name} must be a finite number {least}, not {value!r}.")
    return number


def choice(value: Any, name: str, choices: Iterable[str]) -> str:
    refuse_unknown([value], choices, name)
    return str(value)


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def switch(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} is True or False, not {value!r}.")
    return bool(value)


def matrix_cells(value: Any, name: str, rows: int | None, columns: int) -> list[list[Any]]:
    """An array, a list of rows, or text such as [[sin(t), 1]].

    A single row or column may be a flat list, and a single entry may stand alone.
    """
    table = as_lists(value)
    table = table if isinstance(table, list) else [table]
    if not any(isinstance(row, list) for row in table):
        table = [[cell] for cell in table] if columns == 1 else [table]
    is_table = all(isinstance(row, list) and len(row) == columns for row in table)
    if not table or not is_table or rows not in (None, len(table)):
        shape = f"have {columns} columns" if rows is None else f"be {rows} x {columns}"
        raise InputError(f"{name} must {shape}. Give it as a list of rows.")
    return list(table)


def matrix_option(value: Any, name: str, rows: int, columns: int) -> Array:
    cells = matrix_cells(value, name, rows, columns)
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        matrix = np.array(cells, dtype=float).reshape(rows, columns)
        if np.isfinite(matrix).all():
            return matrix
    raise InputError(f"{name} must be a {rows} x {columns} matrix of finite numbers, by rows.")


def matrix_in_time(
    value: Any, name: str, rows: int | None, columns: int, model: Model
) -> sp.ImmutableMatrix:
    """Its entries are numbers, or expressions in t and the model's fixed parameters."""
    cells, names = matrix_cells(value, name, rows, columns), model._declare()
    with located(name):
        matrix = sp.ImmutableMatrix([[parse(to_text(c), names) for c in row] for row in cells])
    if others := sorted(map(str, matrix.free_symbols - {model.t})):
        raise InputError(f"{name} may depend on t alone, not on {', '.join(others)}.")
    return matrix


def as_lists(value: Any) -> Any:
    """Arrays, tuples, and text in square brackets as lists. Anything else stays as it is."""
    if isinstance(value, str):
        return _listed(value, 2)
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(map(as_lists, value)) if isinstance(value, list | tuple | range) else value


def _listed(text: str, depth: int) -> Any:
    text = text.strip()
    if not (depth and text.startswith("[") and text.endswith("]")):
        return text
    cells, level = [""], 0
    for letter in text[1:-1]:
        level += (letter in "([") - (letter in ")]")
        if letter == "," and not level:
            cells.append("")
        else:
            cells[-1] += letter
    return [_listed(cell, depth - 1) for cell in cells]
