"""Models that are linear in the state once u and y are known, and the filter that runs on them.

    x' = A(q, u, t) x + b(q, u, t),        y = C(q, u, t) x + d(q, u, t).

A reading q is the part H x of an output H x + d(u, t) whose H is constant.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from ..errors import InputError, shorten
from .language.constants import Array
from .language.parser import symbol
from .language.printing import rounded
from .language.work_limit import OutOfWork, work_limit
from .lure.terms import form_range
from .model import Model, row_places

#: By state, and under the key 1 for the rest: the terms of its coefficient.
_Terms = dict[sp.Expr, list[sp.Expr]]


@dataclass(frozen=True, eq=False)
class AffineForm:
    model: Model
    #: [[A, b], [C, d]]. It is free of the states, and equals the model where q = H x.
    matrix: sp.ImmutableMatrix
    #: By output, the symbols of the readings that `matrix` holds.
    readings: Mapping[int, sp.Symbol]
    #: By output, H where that is constant and not zero.
    constant_rows: Mapping[int, sp.ImmutableMatrix]

    @cached_property
    def domain(self) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
        """The model's, and the range that it leaves to each reading."""
        ranges, states = dict(self.model.domain), self.model.states
        for row, reading in self.readings.items():
            ranges[reading] = form_range(self.constant_rows[row], states, ranges)
        return ranges

    @cached_property
    def direct(self) -> dict[int, int]:
        """By output, the state that it measures alone."""
        used = {row: list(H.todok()) for row, H in self.constant_rows.items()}
        return {row: places[0][1] for row, places in used.items() if len(places) == 1}


@dataclass(frozen=True, eq=False)
class Limits:
    """What the running bound assumes of the noise and of the first error."""

    #: The noise on a state's rate is a part within `rates`, plus one whose integral stays within
    #: `offsets`. In discrete time the offsets are 0.
    rates: Array
    offsets: Array
    outputs: Array
    inputs: Array
    #: Infinite where nothing is assumed.
    first_errors: Array


@dataclass(frozen=True, eq=False)
class OwnBounds:
    """For a filter in other coordinates: the bounds in the states that the user wrote."""

    names: tuple[str, ...]
    #: In the filter's states, `errors` and the symbols of `pairs`.
    rows: tuple[sp.Expr, ...]
    #: A symbol for the bound on each of the filter's states.
    errors: tuple[sp.Symbol, ...]
    #: By the positions of two states, a symbol for a bound on the norm of their errors.
    pairs: Mapping[tuple[int, int], sp.Symbol]


@dataclass(frozen=True, eq=False)
class AffineFilter:
    """A Kalman filter. Its tuning, in standard deviations, decides the gain and nothing else."""

    form: AffineForm
    limits: Limits
    first: Array
    ceiling: Array
    process: Array
    sensor: Array
    actuator: Array
    own: OwnBounds | None = None

    @property
    def bounded(self) -> tuple[str, ...]:
        return self.own.names if self.own else self.form.model.state_names


@lru_cache(maxsize=32)
def affine_form(model: Model) -> AffineForm:
    try:
        with work_limit():
            return _form(model)
    except (OutOfWork, RecursionError):
        raise InputError(
            "the equations are too long to multiply out. Use another method."
        ) from None


def _form(model: Model) -> AffineForm:
    """Each step is an identity. A reading takes the place of a state only where it has to."""
    states = sp.Matrix(model.states)
    constant: dict[int, sp.ImmutableMatrix] = {}
    for row, output in enumerate(model.h):
        if (terms := _linear(output, model.states, {})) is not None:
            H = sp.ImmutableMatrix([_coefficients(terms, model.states)[:-1]])
            if not H.free_symbols and not H.is_zero_matrix:
                constant[row] = H
    readings = {row: symbol(f"reading[{model.output_names[row]}]") for row in constant}
    solved = _solved([(H * states)[0] - readings[row] for row, H in constant.items()], model.states)
    rows = []
    for expression, place in zip((*model.f, *model.h), row_places(model), strict=True):
        terms = _linear(expression, model.states, {}) or _linear(expression, model.states, solved)
        if terms is None:
            terms = _linear(sp.expand(expression.xreplace(solved)), model.states, {})
        if terms is None:
            parts = sp.Add.make_args(expression)
            term = next(p for p in parts if _linear(p, model.states, solved) is None)
            raise InputError(
                f"{place} is not linear in the state once u and y are known, because of "
                f"{shorten(rounded(term), 60)}. Use another method."
            )
        rows.append(_coefficients(terms, model.states))
    matrix = sp.ImmutableMatrix(rows)
    used = {row: reading for row, reading in readings.items() if matrix.has(reading)}
    return AffineForm(model, matrix, used, constant)


def _solved(zeros: Sequence[sp.Expr], states: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """As many states as the equations settle. One that repeats the others is passed over."""
    solved: dict[sp.Symbol, sp.Expr] = {}
    for zero in sorted(zeros, key=lambda zero: len(zero.free_symbols)):
        zero = sp.expand(zero.xreplace(solved))
        for state in (state for state in states if zero.diff(state).is_nonzero):
            value = {state: sp.expand(-zero.xreplace({state: sp.S.Zero}) / zero.diff(state))}
            solved = {name: sp.expand(old.xreplace(value)) for name, old in solved.items()} | value
            break
    return solved


def _coefficients(terms: _Terms, states: Sequence[sp.Symbol]) -> list[sp.Expr]:
    return [sp.Add(*terms.get(key, ())) for key in (*states, sp.S.One)]


def _linear(
    node: sp.Expr, states: Sequence[sp.Symbol], solved: Mapping[sp.Symbol, sp.Expr]
) -> _Terms | None:
    def known(part: sp.Basic) -> sp.Basic:
        """Free of the states, if the readings allow that."""
        read = part.xreplace(solved)
        read = sp.expand(read) if read != part and read.has(*states) else read
        return part if read.has(*states) else read

    if not node.has(*states):
        return {sp.S.One: list(sp.Add.make_args(node))}
    if node.is_Symbol:
        return {node: [sp.S.One]}
    if node.is_Add:
        total: _Terms = {}
        for term in node.args:
            if (inner := _linear(term, states, solved)) is None:
                return None
            for key, terms in inner.items():
                total.setdefault(key, []).extend(terms)
        return total
    if node.is_Mul:
        factors = node.args
        if sum(factor.has(*states) for factor in factors) > 1:
            factors = tuple(map(known, factors))
        varying = [factor for factor in factors if factor.has(*states)] or [sp.S.One]
        if len(varying) > 1 or (inner := _linear(varying[0], states, solved)) is None:
            return None
        rest = sp.Mul(*(factor for factor in factors if not factor.has(*states)))
        return {key: [rest * term for term in terms] for key, terms in inner.items()}
    if not (read := known(node)).has(*states):
        return {sp.S.One: [read]}
    if isinstance(node, sp.Piecewise):
        conditions = [known(condition) for _, condition in node.args]
        branches = [_linear(value, states, solved) for value, _ in node.args]
        if None in branches or any(condition.has(*states) for condition in conditions):
            return None
        columns = zip(*(_coefficients(branch or {}, states) for branch in branches), strict=True)
        return {
            key: [sp.Piecewise(*zip(column, conditions, strict=True))]
            for key, column in zip((*states, sp.S.One), columns, strict=True)
        }
    return None
