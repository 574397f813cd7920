"""A constant matrix times a column of expressions, as an observer's gain acts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from .language.constants import Array, floats

#: A matrix with fewer entries than this, or with a smaller share of them not zero, is written out.
_FEWEST_ENTRIES, _LEAST_SHARE = 1000, 0.05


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
        return _dot(map(sp.Rational, weights.values[int(row)]), column)

    def _eval_derivative(self, variable: sp.Symbol) -> sp.Expr:
        return self.written_out().diff(variable)

    def doit(self, **hints: Any) -> sp.Expr:
        return self.written_out().doit(**hints)


def is_dense(matrix: sp.MatrixBase) -> bool:
    """Whether it is constant, and a loop over all entries serves better than a term for each."""
    entries = matrix.todok().values()
    least = max(_FEWEST_ENTRIES, _LEAST_SHARE * len(matrix))
    return len(entries) >= least and all(entry.is_number for entry in entries)


def times(matrix: sp.MatrixBase, vector: sp.MatrixBase) -> sp.Matrix:
    """A product that is not multiplied out: a large gain must meet the small difference y - y^."""
    column = list(vector)
    if not is_dense(matrix):
        return sp.Matrix(matrix.rows, 1, [_dot(row, column) for row in matrix.tolist()])
    values = floats(matrix)
    factors = Weights(values.tobytes(), matrix.shape), sp.Tuple(*column)
    rows = enumerate(map(np.any, values))
    return sp.Matrix([ProductEntry(sp.Integer(k), *factors) if acts else 0 for k, acts in rows])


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


def _dot(row: Any, column: Any) -> sp.Expr:
    return sp.Add(*(sp.Mul(a, b, evaluate=False) for a, b in zip(row, column, strict=True) if a))
