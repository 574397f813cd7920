"""Everything that is proved about a model before any design: ranges, constants and vertices."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import sympy as sp

from .._files import PathLike
from .._plain import plain
from ..errors import InputError, located
from .bounds_text import as_html, as_text
from .language.printing import to_text
from .lure.lipschitz import lipschitz, one_sided_lipschitz
from .lure.splitting import find_structure
from .lure.structure import Channel, Structure, corners, floats
from .lure.terms import Term
from .model import Model, row_places
from .ranges.balls import Array
from .ranges.derivatives import derivative
from .ranges.enclosures import sector_range, slope_range, value_range
from .ranges.intervals import Interval
from .ranges.pieces import first_switch
from .ranges.regions import compare

_MAX_VERTEX_BYTES = 256 * 2**20
_BYTES_PER_PAIR = 500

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


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """What holds for every state, input, time, disturbance and parameter in a model's domain."""

    model: Model
    jacobian: Span[Array]
    output_jacobian: Span[Array]
    #: The linear parts of f and h, to which the terms add.
    A: Array
    C: Array
    terms: tuple[TermBounds, ...]
    lipschitz: float
    nonlinear_lipschitz: float
    output_lipschitz: float
    one_sided_lipschitz: float
    vertex_count: int
    _structure: Structure = field(repr=False)

    def vertices(self) -> list[tuple[Array, Array]]:
        """Pairs (A, C) whose convex hull holds (df/dx, dh/dx) all over the domain."""
        structure, states = self._structure, len(self.A)
        channels = structure.channels
        for channel in channels:
            if math.isinf(channel.high - channel.low):
                raise structure.unbounded(channel)
        most = _MAX_VERTEX_BYTES // (self.A.nbytes + self.C.nbytes + _BYTES_PER_PAIR)
        if self.vertex_count > most:
            raise InputError(
                f"2^{self.vertex_count.bit_length() - 1} vertices pass the limit of "
                f"{_MAX_VERTEX_BYTES // 2**20} MB, which is {most:,} vertices of this size. Work "
                "with the terms' G, H and slopes instead, as slope multipliers do."
            )
        linear, (columns, rows) = np.vstack([self.A, self.C]), structure.directions
        choices = corners([(c.low, c.high) for c in channels], [c.tie for c in channels])
        stacked = (linear + columns * np.array(slopes) @ rows for slopes in choices)
        return [(matrix[:states], matrix[states:]) for matrix in stacked]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON. An end or a constant that is infinite becomes None."""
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
        )
        return data

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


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


def bounds(model: Model | PathLike) -> Bounds:
    """Prove bounds for a model, a model file or a catalogue name."""
    if not isinstance(model, Model):
        model = _loaded(model)
    count, places = len(model.states), row_places(model)
    df = _jacobian_range(model.f, model, places[:count])
    dh = _jacobian_range(model.h, model, places[count:])
    structure = find_structure(model)
    for channel in structure.channels:
        if channel.low == -math.inf and channel.high == math.inf:
            raise structure.unbounded(channel)
    f_parts = _rows(structure, slice(count))
    h_parts = _rows(structure, slice(count, None))
    one_sided = math.inf  # with algebraic equations f is not x', and the constant has no meaning
    if model.mass is None:
        one_sided = one_sided_lipschitz(*_symmetric_part(df, model), *f_parts)
    return Bounds(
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
        vertex_count=structure.vertex_count,
        _structure=structure,
    )


def _loaded(source: object) -> Model:
    from ..models import load_model

    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"expected a Model, a model file or a catalogue name, not a {type(source).__name__}."
        )
    return load_model(source)


def _jacobian_range(rows: sp.MatrixBase, model: Model, places: Sequence[str]) -> Span[Array]:
    table = np.zeros((3, len(rows), len(model.states)))
    for row, (expression, place) in enumerate(zip(rows, places, strict=True)):
        used = expression.free_symbols
        for column, state in enumerate(model.states):
            if state in used:
                with located(place):
                    found = slope_range(expression, state, model.domain)
                table[:, row, column] = found.lo, found.hi, found.gap
    return Span(*table)


def _rows(structure: Structure, rows: slice) -> tuple[sp.MatrixBase, list[Channel]]:
    channels = (replace(channel, G=channel.G[rows, :]) for channel in structure.channels)
    return structure.A[rows, :], [channel for channel in channels if channel.G.todok()]


def _symmetric_part(df: Span[Array], model: Model) -> tuple[Array, Array]:
    """Bounds on (J + J')/2, in which opposite entries may cancel, as those of a rotation do."""
    lower, upper = df.lower.copy(), df.upper.copy()
    varies = df.upper - df.lower > 2 * df.gap
    for i, j in itertools.combinations(range(len(lower)), 2):
        total = Interval(lower[i, j], upper[i, j]) + Interval(lower[j, i], upper[j, i])
        if varies[i, j] and varies[j, i] and all(first_switch(model.f[k]) is None for k in (i, j)):
            both = derivative(model.f[i], model.states[j]) + derivative(model.f[j], model.states[i])
            with contextlib.suppress(InputError):  # a derivative may be 0/0 at a point
                found = value_range(both, model.domain)
                total = total & Interval(found.lo, found.hi)
        half = total * Interval(0.5)
        lower[i, j] = lower[j, i] = half.lo
        upper[i, j] = upper[j, i] = half.hi
    return lower, upper


def _term_bounds(term: Term, model: Model) -> TermBounds:
    arguments = tuple(term.H * sp.Matrix(model.states))
    sector = origin = None
    if len(arguments) == 1:
        (low, high), zero = term.box[0], sp.S.Zero
        origin = low if compare(low, zero) == 1 else high if compare(high, zero) == -1 else zero
        box = {**model.domain, term.arguments[0]: term.box[0]}
        sector = Span(*astuple(sector_range(term.expression, term.arguments[0], box, origin)))
    return TermBounds(
        expression=term.at(arguments),
        arguments=arguments,
        G=floats(term.G),
        H=floats(term.H),
        slopes=tuple(Span(*astuple(slope)) for slope in term.slopes),
        sector=sector,
        origin=None if origin is None else float(origin),
    )
