"""Matrices of expressions: from options, to and from a saved design, and for display."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ..errors import InputError, located
from ..symbolic.language.parser import parse
from ..symbolic.language.printing import to_text
from ..symbolic.lure.structure import floats
from ..symbolic.model import Model
from ..symbolic.persidskii.algebra import Matrix
from .certificates.records import damaged, entry, number


def stored_matrix(
    record: Any, key: str, rows: int, columns: int, signals: Sequence[sp.Symbol]
) -> Matrix:
    table = entry(record, key, list)
    if [len(row) if isinstance(row, list) else None for row in table] != [columns] * rows:
        raise damaged(key, f"a {rows} x {columns} matrix")
    names = {signal.name: signal for signal in signals}
    with located(key):
        cells = [
            parse(cell, names) if isinstance(cell, str) else sp.Rational(number({key: cell}, key))
            for row in table
            for cell in row
        ]
    return Matrix(rows, columns, cells)


def given_matrix(value: Any, name: str, rows: int | None, columns: int, model: Model) -> Matrix:
    """An option. Entries are numbers or expressions in t and the model's fixed parameters.

    A single row or column may be a flat list, and a single entry may stand alone. The whole may
    be text, such as [[sin(t), 1]].
    """
    table = as_lists(value)
    if not isinstance(table, list | tuple):
        table = [table]
    if not any(isinstance(row, list | tuple) for row in table):
        table = [[cell] for cell in table] if columns == 1 else [table]
    is_table = all(isinstance(row, list | tuple) and len(row) == columns for row in table)
    if not table or not is_table or rows not in (None, len(table)):
        shape = f"have {columns} columns" if rows is None else f"be {rows} x {columns}"
        raise InputError(f"{name} must {shape}. Give it as a list of rows.")
    names: Mapping[str, sp.Expr] = model._declare()
    with located(name):
        matrix = Matrix([[parse(to_text(cell), names) for cell in row] for row in table])
    if others := sorted(map(str, matrix.free_symbols - {model.t})):
        raise InputError(f"{name} may depend on t alone, not on {', '.join(others)}.")
    return matrix


def as_lists(value: Any) -> Any:
    """An array, or text in square brackets, as lists. Anything else stays as it is."""
    if isinstance(value, str):
        return _listed(value, 2)
    return value.tolist() if hasattr(value, "tolist") else value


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


def shown(matrix: sp.MatrixBase) -> Any:
    """An array if the matrix is constant, and otherwise rows of model text."""
    if matrix.free_symbols:
        return [[to_text(cell) for cell in row] for row in matrix.tolist()]
    return floats(matrix)
