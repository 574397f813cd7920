"""Large models, taken by their nonzero entries and by the terms in which a symbol occurs.

SymPy stores matrices sparsely, but its constructors, iteration and stacking visit every place.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import sympy as sp

#: The entries of a row or a column that are not 0, by position.
Entries = dict[int, sp.Expr]


def from_entries(
    rows: int, columns: int, entries: Mapping[tuple[int, int], sp.Expr]
) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix.from_dok(rows, columns, dict(entries))


def from_rows(rows: Sequence[Mapping[int, sp.Expr]], width: int) -> sp.ImmutableMatrix:
    entries = {(i, j): entry for i, row in enumerate(rows) for j, entry in row.items()}
    return from_entries(len(rows), width, entries)


def from_columns(columns: Sequence[Mapping[int, sp.Expr]], height: int) -> sp.ImmutableMatrix:
    entries = {(i, j): entry for j, column in enumerate(columns) for i, entry in column.items()}
    return from_entries(height, len(columns), entries)


def rows_of(matrix: sp.MatrixBase) -> list[Entries]:
    rows: list[Entries] = [{} for _ in range(matrix.rows)]
    for (i, j), entry in sorted(matrix.todok().items(), key=lambda item: item[0]):
        rows[i][j] = entry
    return rows


def entries_of(vector: sp.MatrixBase) -> Entries:
    """Of a single row or column."""
    return dict(sorted((i + j, entry) for (i, j), entry in vector.todok().items()))


@lru_cache(maxsize=65536)
def symbols_in(node: sp.Basic) -> frozenset[sp.Symbol]:
    """`free_symbols`, which SymPy gathers anew each time."""
    return frozenset(node.free_symbols)


def terms_with(row: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The part of a sum that holds the variable."""
    return sp.Add(*(part for part in sp.Add.make_args(row) if variable in symbols_in(part)))


def times(matrix: sp.MatrixBase, values: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The matrix times a column of these values."""
    column = tuple(values)
    return [sp.Add(*(entry * column[j] for j, entry in row.items())) for row in rows_of(matrix)]
