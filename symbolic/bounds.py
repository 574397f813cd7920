"""Everything that is proved about a model before any design: ranges, constants and vertices."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from .._files import PathLike
from .._plain import plain
from ..errors import InputError, located
from .bounds_text import Section, abridged, as_html, as_text, sections
from .cell_bounds import CellBounds
from .language.constants import Array, floats
from .language.printing import to_text
from .language.sparse import terms_with, times
from .lure.lipschitz import lipschitz, one_sided_lipschitz
from .lure.singularities import is_regular
from .lure.structure import Channel, Structure
from .lure.terms import Term
from .lure_form import find_structure
from .model import Model, row_places
from .model_file import as_model
from .ranges.derivatives import derivative
from .ranges.enclosures import sector_range, value_range
from .ranges.intervals import Interval
from .ranges.pieces import first_switch
from .ranges.regions import compare
from .spans import Span, TermBounds
from .stand_ins import singularities, slopes_for

_MAX_VERTEX_BYTES = 256 * 2**20
_BYTES_PER_PAIR = 500


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """What holds all over a model's domain. Made by `bounds`. Norms are Euclidean.

    Attributes:
        model: The `Model`.
        jacobian, output_jacobian: The `Span` of df/dx and of dh/dx, entry by entry.
        A, C: The linear parts of f and h, to which the terms add.
        terms: A `TermBounds` for each nonlinear term.
        lipschitz, output_lipschitz: Lipschitz constants in x, of f and of h.
        nonlinear_lipschitz: A Lipschitz constant of f - A x.
        one_sided_lipschitz: A rho with `(f(a) - f(b))' (a - b) <= rho |a - b|^2`. It may be
            negative, and is infinite with algebraic equations.
        vertex_count: The number of pairs in `vertices`.
    """

    model: Model
    jacobian: Span[Array]
    output_jacobian: Span[Array]
    A: Array
    C: Array
    terms: tuple[TermBounds, ...]
    lipschitz: float
    nonlinear_lipschitz: float
    output_lipschitz: float
    one_sided_lipschitz: float
    vertex_count: int
    _structure: Structure = field(repr=False)
    _cells: CellBounds | None = field(default=None, repr=False)

    def vertices(self) -> list[tuple[Array, Array]]:
        """Return pairs (A, C) whose convex hull holds (df/dx, dh/dx) all over the domain.

        They are computed in ordinary floating point, so keep a margin in an LMI of your own.
        """
        structure, states = self._structure, len(self.A)
        structure.refuse(structure.box.unbounded)
        most = _MAX_VERTEX_BYTES // (self.A.nbytes + self.C.nbytes + _BYTES_PER_PAIR)
        if self.vertex_count > most:
            raise InputError(
                f"2^{self.vertex_count.bit_length() - 1} vertices pass the limit of "
                f"{_MAX_VERTEX_BYTES // 2**20} MB, which is {most:,} vertices of this size. Work "
                "with the terms' G, H and slopes instead, as slope multipliers do."
                + " Or take fewer cells."
                * bool(self._cells)
            )
        linear, (columns, rows) = np.vstack([self.A, self.C]), structure.directions
        corners = (self._cells or structure.box).vertices()
        stacked = (linear + columns * np.array(slopes) @ rows for slopes in corners)
        return [(matrix[:states], matrix[states:]) for matrix in stacked]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. An end or a constant that is infinite becomes None."""
        data: dict[str, Any] = plain(
            {
                "model": self.model.name,
                "states": self.model.state_names,
                "outputs": self.model.output_names,
                "jacobian": asdict(self.jacobian),
                "output_jacobian": asdict(self.output_jacobian),
                "A": self.A,
                "C": self.C,
                "terms": [_term_data(term) for term in self.terms],
                "lipschitz": self.lipschitz,
                "nonlinear_lipschitz": self.nonlinear_lipschitz,
                "output_lipschitz": self.output_lipschitz,
                "one_sided_lipschitz": self.one_sided_lipschitz,
                "vertices": self.vertex_count,
            }
            | ({"cells": self._cells.counts} if self._cells else {})
        )
        return data

    def __repr__(self) -> str:
        return as_text(self.model, abridged(self.model, self._sections()))

    def _repr_html_(self) -> str:
        return as_html(self.model, abridged(self.model, self._sections()))

    def _sections(self) -> list[Section]:
        constants = {
            "Lipschitz, f": self.lipschitz,
            "Lipschitz, nonlinear part of f": self.nonlinear_lipschitz,
            "Lipschitz, h": self.output_lipschitz,
        }
        if self.model.mass is None:
            constants["one-sided Lipschitz, f"] = self.one_sided_lipschitz
        jacobians = self.jacobian, self.output_jacobian
        parts = sections(self.model, *jacobians, self.terms, constants, self._structure.box)
        if cells := self._cells:
            parts[-1].rows[-1][1] = f"{self.vertex_count:,}, from {cells.cell_count:,} cell(s)"
        return parts


def _term_data(term: TermBounds) -> dict[str, Any]:
    return {
        "expression": to_text(term.expression),
        "arguments": [to_text(argument) for argument in term.arguments],
        "G": term.G,
        "H": term.H,
        "slopes": [asdict(slope) for slope in term.slopes],
        "sector": asdict(term.sector) if term.sector else None,
        "origin": term.origin,
    }


def bounds(model: Model | PathLike, *, cells: int | None = None) -> Bounds:
    """Prove ranges for a model's Jacobians and nonlinear terms, and return the `Bounds`.

    Args:
        model: A `Model`, the path of a model file, or a catalogue name.
        cells: Cut the domain into up to this many cells, for a tighter hull in which slopes move
            together. By default each slope has a range of its own.
    """
    model = as_model(model)
    count, places = len(model.states), row_places(model)
    df = _jacobian_range(model.f, model, places[:count])
    dh = _jacobian_range(model.h, model, places[count:])
    structure = find_structure(model)
    if not singularities(model):  # a stand-in needs no sector
        structure.refuse(structure.box.without_sector(discrete=False))
    f_parts = _rows(structure, slice(count))
    h_parts = _rows(structure, slice(count, None))
    one_sided = math.inf  # with algebraic equations f is not x', and the constant has no meaning
    if model.mass is None:
        one_sided = one_sided_lipschitz(*_symmetric_part(df, model), *f_parts)
    found = Bounds(
        model=model,
        jacobian=df,
        output_jacobian=dh,
        A=floats(f_parts[0]),
        C=floats(h_parts[0]),
        terms=tuple(_term_bounds(term, model) for term in structure.terms),
        lipschitz=lipschitz(df.lower, df.upper, *f_parts),
        nonlinear_lipschitz=lipschitz(df.lower, df.upper, *f_parts, without_linear=True),
        output_lipschitz=lipschitz(dh.lower, dh.upper, *h_parts),
        one_sided_lipschitz=one_sided,
        vertex_count=structure.box.vertex_count,
        _structure=structure,
    )
    return found if cells is None else _with_cells(found, CellBounds(structure, cells))


def _with_cells(found: Bounds, cells: CellBounds) -> Bounds:
    count, constants = len(found.A), cells.constants()._asdict()
    if found.model.mass is not None:
        del constants["one_sided_lipschitz"]
    least: dict[str, Any] = {name: min(getattr(found, name), c) for name, c in constants.items()}
    return replace(
        found,
        jacobian=cells.narrowed(found.jacobian, slice(count)),
        output_jacobian=cells.narrowed(found.output_jacobian, slice(count, None)),
        vertex_count=cells.vertex_count,
        _cells=cells,
        **least,
    )


def _jacobian_range(rows: sp.MatrixBase, model: Model, places: Sequence[str]) -> Span[Array]:
    table = np.zeros((3, len(rows), len(model.states)))
    for row, (expression, place) in enumerate(zip(rows, places, strict=True)):
        used = expression.free_symbols
        for column, state in enumerate(model.states):
            if state in used:
                with located(place):
                    found = slopes_for(model)(expression, state, model.domain)
                table[:, row, column] = found.lo, found.hi, found.gap
    return Span(*table)


def _rows(structure: Structure, rows: slice) -> tuple[sp.MatrixBase, list[Channel]]:
    channels = (replace(channel, G=channel.G[rows, :]) for channel in structure.channels)
    return structure.A[rows, :], [channel for channel in channels if channel.G.todok()]


def _symmetric_part(df: Span[Array], model: Model) -> tuple[Array, Array]:
    """Bounds on (J + J')/2, in which opposite entries may cancel, as those of a rotation do."""
    lower, upper = df.lower.copy(), df.upper.copy()
    varies = df.upper - df.lower > 2 * df.gap
    is_coupled, rows = (lower != 0) | (upper != 0), list(model.f)
    is_smooth = [first_switch(row) is None for row in rows]
    for i, j in np.argwhere(np.triu(is_coupled | is_coupled.T, 1)).tolist():
        total = Interval(lower[i, j], upper[i, j]) + Interval(lower[j, i], upper[j, i])
        if varies[i, j] and varies[j, i] and is_smooth[i] and is_smooth[j]:
            both = _slope(rows[i], model.states[j]) + _slope(rows[j], model.states[i])
            with contextlib.suppress(InputError):  # a derivative may be 0/0 at a point
                total = total & value_range(both, model.domain).interval
        half = total * Interval(0.5)
        lower[i, j] = lower[j, i] = half.lo
        upper[i, j] = upper[j, i] = half.hi
    return lower, upper


def _slope(row: sp.Expr, state: sp.Symbol) -> sp.Expr:
    return derivative(terms_with(row, state), state)


def _term_bounds(term: Term, model: Model) -> TermBounds:
    arguments = tuple(times(term.H, model.states))
    sector = origin = None
    if len(arguments) == 1:
        (low, high), zero = term.box[0], sp.S.Zero
        origin = low if compare(low, zero) == 1 else high if compare(high, zero) == -1 else zero
        box = term.ranges(model.domain)
        found = term.slopes[0]  # a sector lies within the slopes
        if is_regular(term.expression, term.arguments, box):
            found = sector_range(term.expression, term.arguments[0], box, origin)
        sector = Span(*astuple(found))
    return TermBounds(
        expression=term.at(arguments),
        arguments=arguments,
        G=floats(term.G),
        H=floats(term.H),
        slopes=tuple(Span(*astuple(slope)) for slope in term.slopes),
        sector=sector,
        origin=None if origin is None else float(origin),
    )
