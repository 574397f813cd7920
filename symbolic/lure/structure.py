"""Rows as A x + offset(u, t) + sum of G phi(H x, u, t), and the polytope of their Jacobians."""

from __future__ import annotations

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...errors import InputError, SlopeError
from ..language.constants import Array, floats, sign_of
from ..language.declaration import open_ended
from ..language.printing import rounded
from ..language.remainders import written_out
from ..language.removable import without_removable
from ..language.sparse import Entries, entries_of, from_columns, from_rows, rows_of, times
from ..language.tabulation import as_kinks
from ..language.work_limit import OutOfWork, work_limit
from ..ranges.enclosures import Box, value_range
from ..ranges.intervals import Interval
from .monomials import Forms, Monomials
from .singularities import is_regular
from .slopes import SlopeBox
from .terms import Term, linear_slope


@dataclass(frozen=True)
class Channel:
    """A term's dependence on one argument: it adds slope * G H to the Jacobian.

    The slope lies between `low` and `high`. Channels with the same `tie` have the same slope.
    """

    term: int
    argument: int
    G: sp.ImmutableMatrix
    H: sp.ImmutableMatrix
    low: float
    high: float
    tie: int


@dataclass(frozen=True, eq=False)
class Structure:
    """For a model, the rows are those of f followed by those of h."""

    states: tuple[sp.Symbol, ...]
    domain: Box
    A: sp.ImmutableMatrix
    offset: sp.ImmutableMatrix
    terms: tuple[Term, ...]
    #: Slopes that each channel must cover as well: those for which a saved design was made.
    widened: tuple[tuple[float, float], ...] = ()
    #: See `given`.
    measured: Mapping[int, sp.Expr] = field(default_factory=dict)

    def given(self, measured: Mapping[int, sp.Expr]) -> Structure:
        """The structure for an observer that takes these channels' arguments from measurements.

        Compared with the plant, such an observer first errs in the measured arguments, with the
        others still true, and then in the others, with the measured ones fixed. In that second step
        the measured arguments act like inputs: x1 x2 is linear in x2, so x2 needs no clipping, and
        its slope ties with that of x1 x3. Equal `measured` expressions must mean equal values.
        """
        marked = replace(self, measured=measured)
        terms = list(self.terms)
        for number, index, known, _ in marked._arguments():
            if known is not None:
                box = list(terms[number].box)
                box[index] = (-sp.oo, sp.oo)
                terms[number] = replace(terms[number], box=tuple(box))
        return replace(marked, terms=tuple(terms))

    def _arguments(self) -> Iterator[tuple[int, int, sp.Expr | None, dict[sp.Symbol, sp.Expr]]]:
        """Per channel: term, argument, the slope if it is a known signal, the measured values."""
        counter = itertools.count()
        for number, term in enumerate(self.terms):
            places = {argument: next(counter) for argument in term.arguments}
            taken = {
                a: self.measured[place] for a, place in places.items() if place in self.measured
            }
            estimated = tuple(argument for argument in term.arguments if argument not in taken)
            for index, argument in enumerate(term.arguments):
                among = term.arguments if argument in taken else estimated
                yield number, index, linear_slope(term.expression, argument, among), taken

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """One for each argument of each term, in order."""
        channels: list[Channel] = []
        ties: dict[sp.Expr, int] = {}
        for number, index, known, taken in self._arguments():
            term = self.terms[number]
            column, slope, tie = term.G, term.slopes[index], len(channels)
            if known is not None and known.free_symbols:
                factor, signal = known.as_independent(*known.free_symbols, as_Add=False)
                column, slope = factor * column, value_range(signal, term.ranges(self.domain))
                tie = ties.setdefault(signal.xreplace(taken), tie)
            ends = [slope.lo, slope.hi, *(self.widened[len(channels)] if self.widened else ())]
            if any(end.is_finite for end in term.box[index]):
                ends.append(term.continuation[index])
            row = term.H if term.H.rows == 1 else from_rows([rows_of(term.H)[index]], term.H.cols)
            channels.append(Channel(number, index, column, row, min(ends), max(ends), tie))
        return tuple(channels)

    @cached_property
    def box(self) -> SlopeBox:
        return SlopeBox.of(self.channels)

    def jacobian(self, slopes: Iterable[float]) -> Array:
        """The Jacobian of the rows for one slope of each channel."""
        columns, rows = self.directions
        return np.asarray(self._linear + columns * np.fromiter(slopes, float) @ rows)

    @cached_property
    def _linear(self) -> Array:
        return floats(self.A)

    @cached_property
    def G(self) -> sp.ImmutableMatrix:
        """The channels' G side by side."""
        return from_columns([entries_of(channel.G) for channel in self.channels], self.A.rows)

    @cached_property
    def H(self) -> sp.ImmutableMatrix:
        """The channels' H one below the other."""
        return from_rows([entries_of(channel.H) for channel in self.channels], self.A.cols)

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """G and H as floats."""
        return np.asfortranarray(floats(self.G)), floats(self.H)

    def continued(self, arguments: Sequence[sp.Expr]) -> sp.Matrix:
        """The sum of G phi, each phi continued beyond the domain, given each channel's argument."""
        total = sp.zeros(self.A.rows, 1)
        remaining = iter(arguments)
        for term in self.terms:
            value = term.continued(itertools.islice(remaining, len(term.arguments)))
            for (row, _), weight in term.G.todok().items():
                total[row] += weight * value
        return total

    def spell(self, term: Term) -> str:
        """A term in the user's own names."""
        return rounded(term.at(times(term.H, self.states)))

    def augmented(
        self, states: tuple[sp.Symbol, ...], domain: Box, columns: sp.MatrixBase
    ) -> Structure:
        """The structure with further states, which enter the rows through `columns` only."""
        size, extra = self.A.cols, columns.cols

        def padded(stacked: sp.MatrixBase) -> sp.ImmutableMatrix:
            gap = sp.zeros(extra, stacked.cols)
            return sp.ImmutableMatrix.vstack(stacked[:size, :], gap, stacked[size:, :])

        terms = tuple(
            replace(term, H=term.H.row_join(sp.zeros(term.H.rows, extra)), G=padded(term.G))
            for term in self.terms
        )
        A = padded(self.A).row_join(columns)
        return Structure(states, domain, A, padded(self.offset), terms, self.widened)

    def refuse(self, unbounded: Iterable[int]) -> None:
        """Raise for the first of these channels, if there is one."""
        for channel in unbounded:
            raise self.unbounded(self.channels[channel])

    def unbounded(self, channel: Channel) -> SlopeError:
        """The error for a channel whose slope needs a bound and has none."""
        term = self.terms[channel.term]
        if not is_regular(term.expression, term.arguments, term.ranges(self.domain)):
            return SlopeError(
                f"the slope of {self.spell(term)} has no bound, at a jump or a root's zero. Narrow "
                "[domain] to leave that out, or round the term off. A design needs neither."
            )
        slope = term.expression.diff(term.arguments[channel.argument])
        meaning = dict(zip(term.arguments, times(term.H, self.states), strict=True))
        names = " and ".join(open_ended(slope.xreplace(meaning), self.domain))
        remedy = f"Give {names} a range under [domain]." if names else "Narrow the [domain]."
        return SlopeError(f"the slope of {self.spell(term)} has no bound. {remedy}")


def with_terms(
    rows: Sequence[sp.Expr], states: Sequence[sp.Symbol], domain: Box, terms: Sequence[Term]
) -> Structure | None:
    """The structure with these terms, or None if what they leave of the rows is not linear."""
    return with_terms_in(Forms(states), rows, domain, terms)


def with_terms_in(
    forms: Forms, rows: Sequence[sp.Expr], domain: Box, terms: Sequence[Term]
) -> Structure | None:
    """The same, for `forms` that have read these rows before."""
    states = forms.states
    taken: list[dict[sp.Expr, sp.Expr]] = [forms.monomials(row) for row in rows]
    for term in terms:
        parts = forms.monomials(term.at(times(term.H, forms.states)))
        for (row, _), weight in term.G.todok().items():
            for atom, share in parts.items():
                taken[row][atom] = taken[row].get(atom, 0) - weight * share
    linear, offsets = [], []
    for monomials in taken:
        if (affine := _affine_row(monomials, forms, domain)) is None:
            return None
        offsets.append(affine[0])
        linear.append(affine[1])
    A, offset = from_rows(linear, len(states)), sp.ImmutableMatrix(len(rows), 1, offsets)
    return Structure(tuple(states), domain, A, offset, tuple(terms))


def _affine_row(monomials: Monomials, forms: Forms, domain: Box) -> tuple[sp.Expr, Entries] | None:
    """The offset and the row of A. Constant multiples of the states need no algebra."""
    row: Entries = defaultdict(lambda: sp.S.Zero)
    rest = {}
    for atom, weight in monomials.items():
        if atom in forms.meaning:
            for column, share in forms.row(atom).items():
                row[column] += weight * share
        elif sign_of(weight) != 0:
            rest[atom] = weight
    row = {column: weight for column, weight in row.items() if sign_of(weight) != 0}
    if any(map(forms.variables, rest)):
        row, rest = {}, monomials
    left = sp.Add(*(weight * atom.xreplace(forms.meaning) for atom, weight in rest.items()))
    if left.is_Rational:
        return left, row
    if (affine := _affine(left, forms.variables(left), domain)) is None:
        return None
    return affine[0], row | {min(forms.row(state)): weight for state, weight in affine[1].items()}


def _affine(
    expression: sp.Expr, states: Sequence[sp.Symbol], domain: Box
) -> tuple[sp.Expr, Mapping[sp.Expr, sp.Expr]] | None:
    """The part free of the states, and their constant weights, if that is all there is."""
    for attempt in (sp.expand_mul, _expanded, lambda rest: sp.simplify(written_out(rest))):
        with contextlib.suppress(OutOfWork, RecursionError), work_limit():
            free, bound = attempt(expression).as_independent(*states, as_Add=True)
            weights = bound.as_coefficients_dict(*states) if bound != 0 else {}
            if weights.keys() <= {*states} and not any(w.free_symbols for w in weights.values()):
                return free, weights
        if attempt is sp.expand_mul and is_plainly_nonlinear(expression, states, domain):
            break
    return None


def _expanded(expression: sp.Expr) -> sp.Expr:
    """A saved term and its row may spell one table or one quotient differently."""
    return sp.expand(as_kinks(without_removable(expression)))


def is_plainly_nonlinear(
    expression: sp.Expr, states: Sequence[sp.Symbol], domain: Box, *, weights_may_vary: bool = False
) -> bool:
    """Whether two equal steps of the states change it differently. SymPy can take a minute to tell.

    Unless `weights_may_vary` with the signals, the steps are taken under different signals.
    """
    other = 0 if weights_may_vary else 1
    names = [name for name in domain if name in expression.free_symbols]
    starts = np.random.default_rng(0).integers(1, 30, len(names)).tolist()

    def value(steps: int, signal_steps: int) -> Interval:
        point = {}
        for name, start in zip(names, starts, strict=True):
            low, high = domain[name]
            low = low if low.is_finite else sp.Min(high - 1, 0)
            share = sp.Rational(start + 33 * (steps if name in states else signal_steps), 101)
            point[name] = (low + share * (high - low if high.is_finite else 1),) * 2
        return value_range(expression, point).interval

    try:
        return bool((value(2, 0) - value(1, 0) - value(1, other) + value(0, other)).mig > 0)
    except InputError:
        return False
