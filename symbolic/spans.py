"""The proved ranges of which `Bounds` is made."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import sympy as sp

from .language.constants import Array

_Value = TypeVar("_Value", float, Array)


@dataclass(frozen=True, eq=False)
class Span(Generic[_Value]):
    """A proved range of a number, or of each entry of a matrix, too wide by at most `gap`."""

    lower: _Value
    upper: _Value
    gap: _Value


@dataclass(frozen=True, eq=False)
class TermBounds:
    """A term G phi(H x, u, t). G has a row for each state and then for each output."""

    expression: sp.Expr
    arguments: tuple[sp.Expr, ...]
    G: Array
    H: Array
    slopes: tuple[Span[float], ...]
    #: Of (phi(s) - phi(origin)) / (s - origin), for a term with one argument.
    sector: Span[float] | None
    origin: float | None
