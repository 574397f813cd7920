"""Tables: exact polynomials between knots, which keep their end values beyond them."""

from __future__ import annotations

import bisect
import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from flint import fmpq

from ...errors import InputError
from .families import Family

MAX_VALUES = 20_000
#: How each kind is written, and how many arguments come before its lists.
TABLES = {
    "interp": ("interp(x, [x1, x2, ...], [y1, y2, ...])", 1),
    "pchip": ("pchip(x, [x1, x2, ...], [y1, y2, ...])", 1),
    "hermite": ("hermite(x, [x1, x2, ...], [y1, y2, ...], [slope1, slope2, ...])", 1),
    "interp2": ("interp2(x, y, [x1, x2, ...], [y1, y2, ...], [[row for x1], ...])", 2),
}
#: For each argument, the first and the last cell.
Window = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Table:
    kind: str
    #: The lists as written, in tuples of exact numbers.
    lists: tuple[Any, ...] = field(compare=False, repr=False)
    digest: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.kind, [np.array(part).astype(str) for part in self.lists])

    @property
    def size(self) -> int:
        """The number of arguments."""
        return TABLES[self.kind][1]

    @property
    def degree(self) -> int:
        return 3 if self.kind in ("pchip", "hermite") else 1

    @cached_property
    def knots(self) -> list[Any]:
        """For each argument, with one more at each end. Those bound two flat outer cells."""
        return [np.array([row[0] - 1, *row, row[-1] + 1]) for row in self.lists[: self.size]]

    @cached_property
    def _cells(self) -> Any:
        values = np.pad(np.array(self.lists[self.size]), 1, "edge")
        for axis, knots in enumerate(self.knots):
            values = np.moveaxis(values, axis, -1)
            secants = np.diff(values) / np.diff(knots)
            values = np.moveaxis(np.stack([values[..., :-1], secants], -1), -2, axis)
        if self.degree == 1:
            return values
        widths, secants = np.diff(self.knots[0]), values[:, 1]
        slopes = self.lists[2] if self.kind == "hermite" else _monotone(widths[1:-1], secants[1:-1])
        left, right = np.array([0, *slopes[:-1], 0]), np.array([0, *slopes[1:], 0])
        square = (3 * secants - 2 * left - right) / widths
        return np.stack([values[:, 0], left, square, (left + right - 2 * secants) / widths**2], -1)

    def cells(self, orders: Sequence[int]) -> Any:
        """A derivative's coefficients, by cell and then by power of the distance from its start."""
        cells = self._cells
        for axis, order in enumerate(orders, self.size):
            for _ in range(order):
                cells = np.moveaxis(cells, axis, -1)
                cells = cells * np.arange(cells.shape[-1]).astype(object)
                cells = np.moveaxis(cells[..., min(1, cells.shape[-1] - 1) :], -1, axis)
        return cells

    def function(self, orders: tuple[int, ...] = (), window: Window = ()) -> Any:
        orders = orders or (0,) * self.size
        name = "_".join(map(str, (self.kind, self.digest, *orders, *itertools.chain(*window))))
        return Lookup.member(name, {"table": self, "orders": orders, "window": window})


class Lookup(Family):
    """A table, or a derivative of it. With a window, the arguments stay within those cells."""

    table: ClassVar[Table]
    orders: ClassVar[tuple[int, ...]]
    window: ClassVar[Window]

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        if not all(argument.is_number for argument in arguments):
            return None
        places, distances = [], []
        for axis, (knots, argument) in enumerate(zip(cls.table.knots, arguments, strict=True)):
            first, last = cls.window[axis] if cls.window else (0, len(knots) - 2)
            places.append(bisect.bisect(knots, argument, first + 1, last + 1, key=rational) - 1)
            distances.append(argument - rational(knots[places[-1]]))
        return sum(
            rational(weight) * math.prod(map(pow, distances, powers))
            for powers, weight in np.ndenumerate(cls.table.cells(cls.orders)[tuple(places)])
        )

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        orders = tuple(order + (axis == argindex) for axis, order in enumerate(self.orders, 1))
        return self.table.function(orders, self.window)(*self.args)

    @classmethod
    def _imp_(cls, *arguments: Any) -> Any:
        """For `sympy.lambdify`."""
        return np.vectorize(lambda *point: float(cls(*map(sp.Float, point))))(*arguments)[()]

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\operatorname{{{self.table.kind}}}{printer._print(sp.Tuple(*self.args))}"
        return text.replace(r",\right", r"\right") + (f"^{{{exp}}}" if exp else "")


def rational(number: Any) -> sp.Rational:
    return sp.Rational(int(number.numerator), int(number.denominator))


def _monotone(widths: Any, secants: Any) -> list[Any]:
    """Fritsch and Butland's slopes at the knots, as SciPy's and MATLAB's PCHIP take them."""
    if len(secants) == 1:
        return [secants[0]] * 2

    def end(h: Any, d: Any) -> Any:
        slope = ((2 * h[0] + h[1]) * d[0] - h[0] * d[1]) / (h[0] + h[1])
        return 0 if slope * d[0] <= 0 else 3 * d[0] if slope / d[0] > 3 else slope

    inner = [
        3 * (g + h) / ((g + 2 * h) / a + (2 * g + h) / b) if a * b > 0 else 0
        for g, h, a, b in zip(widths, widths[1:], secants, secants[1:], strict=False)
    ]
    return [end(widths, secants), *inner, end(widths[::-1], secants[::-1])]


def _shape(value: Any) -> tuple[int, ...] | None:
    if not isinstance(value, tuple):
        return ()
    inner = {_shape(part) for part in value} or {()}
    only = inner.pop()
    return None if inner or only is None else (len(value), *only)


@lru_cache(maxsize=64)
def table(kind: str, lists: tuple[Any, ...]) -> Table:
    """The table of these lists, once they are checked."""
    form, size = TABLES[kind]
    shapes = [_shape(part) for part in lists]
    if len(lists) != size + 1 + (kind == "hermite") or any(
        len(shape or ()) != 1 for shape in shapes[:size]
    ):
        raise InputError(f"write {form}.")
    for knots in lists[:size]:
        _check_knots(kind, knots)
    wanted = tuple(len(knots) for knots in lists[:size])
    for shape in shapes[size:]:
        if shape != wanted:
            given = f"{' by '.join(map(str, shape))} values" if shape else "no such list"
            given = "rows of unequal length" if shape is None else given
            raise InputError(
                f"{kind} has {' by '.join(map(str, wanted))} knots, but {given}. Write {form}."
            )
    if math.prod(wanted) > MAX_VALUES:
        raise InputError(f"a table holds at most {MAX_VALUES:,} values. Thin it out.")
    made = Table(kind, lists, hashlib.sha256(repr(lists).encode()).hexdigest()[:24])
    if max(np.abs(part).max() for part in (made._cells, *made.knots)) > 10**300:
        raise InputError(f"a number or a slope of {kind} is too large. Change its units.")
    return made


def _check_knots(kind: str, knots: Sequence[Any]) -> None:
    if len(knots) < 2:
        raise InputError(f"{kind} needs at least two knots.")
    for place, (before, knot) in enumerate(itertools.pairwise(knots), 2):
        if knot == before:
            raise InputError(
                f"{kind} has the knot {_shown(knot)} twice, in places {place - 1} "
                f"and {place}. Remove one; for a step, move them apart."
            )
        if knot < before:
            raise InputError(
                f"the knots of {kind} must increase, but {_shown(knot)} follows "
                f"{_shown(before)} in place {place}. Sort the points by their knots."
            )


def _shown(number: Any) -> str:
    return f"{float(rational(number)):.10g}"


def _unpickled(kind: str, lists: list[Any]) -> Table:
    def exact(part: Any) -> Any:
        return fmpq(str(part)) if part.ndim == 0 else tuple(map(exact, part))

    return table(kind, tuple(map(exact, lists)))
