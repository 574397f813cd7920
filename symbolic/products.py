"""A constant matrix times a column of expressions, as an observer's gain acts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from .language.constants import Array, floats
from .language.sparse import Entries, rows_of

#: A matrix with fewer entries than this, or with a smaller share of them not zero, is written out.
_FEWEST_ENTRIES, _LEAST_SHARE = 1000, 0.05
#: SymPy takes 0.1 ms for each term to put a sum in its own order. Longer products go without.
_MOST_SORTED = 500


class Weights(sp.Atom):  # type: ignore[misc]
    """A matrix of floats inside an expression."""

    __slots__ = ("content", "shape")

    def __new__(cls, content: bytes, shape: tuple[int, int]) -> Weights:
        made: Weights = super().__new__(cls)
        made.content, made.shape = content, shape
        return made

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self._hashable_content()

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.content, self.shape

    def _sympystr(self, _: Any) -> str:
        return "Weights({} x {})".format(*self.shape)

    @property
    def values(self) -> Array:
        return np.frombuffer(self.content).reshape(self.shape)


class ProductEntry(sp.Expr):  # type: ignore[misc]
    """ProductEntry(row, weights, column). The entries of one product share its two factors.

    Written out, a dense gain takes SymPy seconds to build and a C compiler minutes.
    """

    is_commutative = is_real = True
    is_number = False

    def written_out(self) -> sp.Expr:
        row, weights, column = self.args
        return sp.Add(*map(sp.Mul, map(sp.Rational, weights.values[int(row)]), column))

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return self.written_out().diff(variable)

    def doit(self, **hints: Any) -> sp.Expr:
        return self.written_out().doit(**hints)


def is_dense(matrix: sp.MatrixBase) -> bool:
    """Whether it is constant, and a loop over all entries serves better than a term for each."""
    entries = matrix.todok().values()
    least = max(_FEWEST_ENTRIES, _LEAST_SHARE * len(matrix))
    return len(entries) >= least and all(entry.is_number for entry in entries)


def times(
    matrix: sp.MatrixBase, vector: sp.MatrixBase, plus: sp.MatrixBase | None = None
) -> sp.Matrix:
    """A product that is not multiplied out: a large gain must meet the small difference y - y^."""
    column, starts = list(vector), [sp.S.Zero] * matrix.rows if plus is None else list(plus)
    if is_dense(matrix):
        values = floats(matrix)
        factors = Weights(values.tobytes(), matrix.shape), sp.Tuple(*column)
        for k in np.flatnonzero(values.any(axis=1)):
            starts[k] += ProductEntry(sp.Integer(k), *factors)
        return sp.Matrix(starts)
    rows = rows_of(matrix)
    is_sorted = sum(map(len, rows)) <= _MOST_SORTED

    def total(start: sp.Expr, row: Entries) -> sp.Expr:
        if is_sorted:
            return start + sp.Add(*(sp.Mul(a, column[j], evaluate=False) for j, a in row.items()))
        terms = [sp.Mul._from_args((a, column[j]), True) for j, a in row.items() if column[j]]
        return sp.Add._from_args([*(sp.Add.make_args(start) if start else ()), *terms], True)

    return sp.Matrix(list(map(total, starts, rows)))


def products_in(rows: Iterable[sp.Basic]) -> list[tuple[Weights, sp.Tuple]]:
    """The factors of each product, after those of any in its column."""
    found, seen = [], set()

    def visit(node: sp.Basic) -> None:
        if node not in seen:
            seen.add(node)
            for part in node.args:
                visit(part)
            if isinstance(node, ProductEntry) and node.args[1:] not in found:
                found.append(node.args[1:])

    for row in rows:
        visit(row)
    return found
