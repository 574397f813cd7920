"""The proved ranges of which `Bounds` is made."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import sympy as sp

from .language.constants import Array

_Value = TypeVar("_Value", float, Array)


@dataclass(frozen=True, eq=False)
class Span(Generic[_Value]):
    """A proved range of a number, or of each entry of a matrix.

    Attributes:
        lower, upper: The ends, rounded outwards. One is infinite where no finite bound was proved.
        gap: The most by which the finite ends together overshoot the true ones.
    """

    lower: _Value
    upper: _Value
    gap: _Value


@dataclass(frozen=True, eq=False)
class TermBounds:
    """One nonlinear term `G phi(H x, u, t)` of a model.

    Attributes:
        expression: phi, in SymPy.
        arguments: The rows of H x, in SymPy.
        G: How the term enters, with a row for each state and then for each output.
        H: A row for each argument.
        slopes: A `Span` of the slope of phi in each argument.
        sector: The `Span` of `(phi(s) - phi(origin)) / (s - origin)`. None with several arguments.
        origin: The point of the argument's range that is nearest to 0. None with several arguments.
    """

    expression: sp.Expr
    arguments: tuple[sp.Expr, ...]
    G: Array
    H: Array
    slopes: tuple[Span[float], ...]
    sector: Span[float] | None
    origin: float | None
