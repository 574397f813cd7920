"""A model in Persidskii form, with the proved slopes of f."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...errors import InputError, located, shorten
from ..language.declaration import WHOLE_LINE, Ends
from ..language.printing import rounded
from ..lure.structure import Structure, with_terms
from ..lure.terms import Term, form_range, prove_term
from ..lure_form import uncertainty_slopes
from ..model import Model, nominal_rows
from ..ranges.enclosures import Box
from ..ranges.intervals import Interval, enclose
from ..ranges.regions import exact_end
from .algebra import Matrix, Ranges, ignoring_float_flags, ranges_of
from .recognition import Part, affine_rest


@dataclass(frozen=True, eq=False)
class Form:
    """x' = A0 x + A1 f(H x) + drive, y = D0 x + D1 f(H x) + feedthrough.

    If `is_global`, the slopes of f hold for all states, whatever the model's domain says.
    """

    model: Model
    structure: Structure
    is_global: bool

    @property
    def domain(self) -> Box:
        return self.structure.domain

    @property
    def size(self) -> int:
        return len(self.model.states)

    @property
    def A0(self) -> Matrix:
        return self.structure.A[: self.size, :]

    @property
    def D0(self) -> Matrix:
        return self.structure.A[self.size :, :]

    @cached_property
    def _G(self) -> Matrix:
        columns = (term.G for term in self.structure.terms)
        return Matrix.hstack(Matrix.zeros(self.structure.A.rows, 0), *columns)

    @property
    def A1(self) -> Matrix:
        return self._G[: self.size, :]

    @property
    def D1(self) -> Matrix:
        return self._G[self.size :, :]

    @cached_property
    def H(self) -> Matrix:
        return Matrix.vstack(Matrix.zeros(0, self.size), *(t.H for t in self.structure.terms))

    @property
    def drive(self) -> Matrix:
        return self.structure.offset[: self.size, :]

    @property
    def feedthrough(self) -> Matrix:
        return self.structure.offset[self.size :, :]

    @cached_property
    def Q(self) -> Matrix:
        """The part of the drive that is linear in the inputs. The rest is as well known."""
        inputs = self.model.inputs

        def weight(row: int, column: int) -> sp.Expr:
            found = sp.expand_mul(self.drive[row]).coeff(inputs[column])
            return found.as_independent(*inputs, as_Add=True)[0]

        return Matrix(self.size, len(inputs), weight)

    @cached_property
    def effects(self) -> Ranges:
        """The slopes of the motion and the outputs, with a column for each uncertain symbol."""
        slopes = uncertainty_slopes(self.model, self.domain)
        found = [[Interval(*ends) for ends in column] for column in slopes]
        return np.array(found, dtype=object).reshape(-1, self.structure.A.rows).T


class Continuation(NamedTuple):
    """How a saved design continues a term: beyond these ranges, with these slopes."""

    ranges: Sequence[tuple[float, float]]
    slopes: tuple[float, ...]


def is_confined(model: Model) -> bool:
    return any(model.domain[state] != WHOLE_LINE for state in model.states)


def prove_form(
    model: Model,
    parts: Sequence[Part],
    is_global: bool,
    stored: Sequence[Continuation] | None = None,
) -> Form:
    """`stored` has an entry for each part, and fixes how f is continued."""
    domain = {**model.domain, **dict.fromkeys(model.states if is_global else (), WHOLE_LINE)}
    terms = [
        _term(part, model.states, domain, stored[index] if stored else None)
        for index, part in enumerate(parts)
    ]
    structure = None
    if not any(part.G.free_symbols or part.H.free_symbols for part in parts):
        structure = with_terms(nominal_rows(model), model.states, domain, terms)
    if structure is None:
        rest = affine_rest(model, parts)
        if rest is None:
            raise InputError("the nonlinear terms leave a rest that is not linear in the states.")
        structure = Structure(model.states, domain, *rest, tuple(terms))
    for matrix in (structure.A, structure.offset, *(part.G for part in parts)):  # must be defined
        ranges_of(matrix, domain)
    return Form(model, structure, is_global or not is_confined(model))


def _term(
    part: Part, states: Sequence[sp.Symbol], domain: Box, stored: Continuation | None
) -> Term:
    boxes = []
    for index in range(part.H.rows):
        row = part.H[index, :]
        if row.free_symbols:
            saved = None if stored is None else stored.ranges[index]
            boxes.append(_moving_range(row, states, domain, saved))
        else:
            boxes.append(form_range(row, states, domain))
    own = {**domain, **dict(zip(part.arguments, boxes, strict=True))}
    meanings = zip(part.arguments, part.H * Matrix(states), strict=True)
    with located(shorten(f"with {', '.join(f'{s} = {rounded(x)}' for s, x in meanings)}")):
        term = prove_term(
            part.f, part.arguments, Matrix.eye(len(boxes)), part.G, part.arguments, own
        )
    term = replace(term, H=part.H)
    if stored is None:
        return term
    return replace(term, continuation=stored.slopes)


@ignoring_float_flags
def _moving_range(
    row: Matrix, states: Sequence[sp.Symbol], domain: Box, saved: tuple[float, float] | None
) -> Ends:
    """Where H(t) x stays. A saved range is kept, since it says where the observer clips."""
    spans = np.array([enclose(*domain[state]) for state in states], dtype=object)
    found = ranges_of(row, domain)[0] @ spans
    if saved is None:
        room = 1e-3 * (found.hi - found.lo) if found.is_common else 0.0
        low, high = (end + side * room * bool(end) for end, side in ((found.lo, -1), (found.hi, 1)))
    else:
        low, high = saved
        if low > found.lo or high < found.hi:
            raise InputError("an argument of f leaves the range that the design gives it.")
    return exact_end(low), exact_end(high)
