"""A model in Persidskii form, with the proved slopes of f, and that form in a saved design."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ...errors import CertificateError, InputError, located, shorten
from ...numeric.certificates.assumptions import model_assumptions, time_assumption
from ...numeric.certificates.records import array, damaged, entry, exact_texts, number
from ...numeric.plant.noise import untold
from ...numeric.texts import stored_matrix
from ..language.declaration import Interval as Ends
from ..language.parser import parse
from ..language.printing import rounded, span, to_text
from ..lure.structure import Structure, with_terms
from ..lure.terms import Term, argument_symbols, form_range, prove_term
from ..model import Model, depends_on_time
from ..ranges.enclosures import Box, slope_range
from ..ranges.intervals import ENTIRE, ZERO, Interval, enclose
from .algebra import Matrix, Ranges, quietly, ranges_of
from .recognition import Part, affine_rest, leaves_a_curve, rows_of

_WHOLE_LINE = (-sp.oo, sp.oo)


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
        """The slopes of the motion and the outputs in each symbol that the observer is not told."""
        rows, names = (*self.model.f, *self.model.h), untold(self.model)
        found = np.full((len(rows), len(names)), ZERO, dtype=object)
        for row, column in np.ndindex(found.shape):
            if rows[row].has(names[column]):
                try:
                    slope = slope_range(rows[row], names[column], self.domain)
                    found[row, column] = Interval(slope.lo, slope.hi)
                except InputError:
                    found[row, column] = ENTIRE
        return found

    def assumptions(self, *own: Matrix) -> list[str]:
        """`own` are the matrices of the observer and its proof, which may bring in t."""
        model = self.model
        if self.is_global and is_confined(model):
            declared = model.to_dict()["domain"]
            kept = {name: ends for name, ends in declared.items() if name not in model.state_names}
            model = model.replace(domain=kept)
        sentences = [*model_assumptions(model), time_assumption(model)]
        plant_varies = depends_on_time(model)
        observer_varies = any(matrix.has(model.t) for matrix in own)
        if observer_varies and not plant_varies:
            sentences.append(f"The design depends on t, which is in {span(*self.domain[model.t])}.")
        if model.discrete and (plant_varies or observer_varies):
            sentences.append("t is a whole number that grows by 1 with each step.")
        return sentences

    def record(self) -> dict[str, Any]:
        terms = [
            {
                "f": to_text(term.expression),
                "H": exact_texts(term.H),
                "G": exact_texts(term.G.T),
                "continuation": term.continuation,
                "ranges": [{"low": float(low), "high": float(high)} for low, high in term.box],
            }
            for term in self.structure.terms
        ]
        return {"global": self.is_global, "terms": terms}


def is_confined(model: Model) -> bool:
    return any(model.domain[state] != _WHOLE_LINE for state in model.states)


def prove_form(
    model: Model, parts: Sequence[Part], is_global: bool, stored: Sequence[Any] | None = None
) -> Form:
    """`stored` holds the terms of a saved design, which fix how f is continued."""
    domain = {**model.domain, **dict.fromkeys(model.states if is_global else (), _WHOLE_LINE)}
    terms = [
        _term(part, model.states, domain, stored[index] if stored else None)
        for index, part in enumerate(parts)
    ]
    structure = None
    if not any(part.G.free_symbols or part.H.free_symbols for part in parts):
        structure = with_terms(rows_of(model), model.states, domain, terms)
    if structure is None:
        rest = affine_rest(model, parts)
        if rest is None:
            raise InputError("the nonlinear terms leave a rest that is not linear in the states.")
        structure = Structure(model.states, domain, *rest, tuple(terms))
    for matrix in (structure.A, structure.offset, *(part.G for part in parts)):  # must be defined
        ranges_of(matrix, domain)
    return Form(model, structure, is_global or not is_confined(model))


def _term(part: Part, states: Sequence[sp.Symbol], domain: Box, stored: Any) -> Term:
    boxes = []
    for index in range(part.H.rows):
        row = part.H[index, :]
        if row.free_symbols:
            saved = None if stored is None else stored["ranges"][index]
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
    return replace(term, continuation=tuple(array(stored, "continuation", len(boxes)).tolist()))


@quietly
def _moving_range(row: Matrix, states: Sequence[sp.Symbol], domain: Box, saved: Any) -> Ends:
    """Where H(t) x stays. A saved range is kept, since it says where the observer clips."""
    spans = np.array([enclose(*domain[state]) for state in states], dtype=object)
    found = ranges_of(row, domain)[0] @ spans
    if saved is None:
        room = 1e-3 * (found.hi - found.lo) if found.is_common else 0.0
        low, high = (end + side * room * bool(end) for end, side in ((found.lo, -1), (found.hi, 1)))
    else:
        low, high = number(saved, "low", null=-math.inf), number(saved, "high", null=math.inf)
        if low > found.lo or high < found.hi:
            raise InputError("an argument of f leaves the range that the design gives it.")
    first, last = (sp.Rational(end) if math.isfinite(end) else sp.S(end) for end in (low, high))
    return first, last


def restore_form(model: Model, record: Mapping[str, Any]) -> Form:
    """Raises `CertificateError` unless the stored terms make up this model."""
    signals = [*model.inputs, model.t]
    stored, parts = entry(record, "terms", list), []
    for term in stored:
        height = len(entry(term, "H", list))
        if not height or len(entry(term, "ranges", list)) != height:
            raise damaged("ranges", "one range for each argument of each term")
        arguments = argument_symbols(height, model.domain)
        parts.append(
            Part(
                parse(entry(term, "f", str), {name.name: name for name in (*signals, *arguments)}),
                arguments,
                stored_matrix(term, "H", height, len(model.states), signals),
                stored_matrix(term, "G", 1, len(model.states) + model.h.rows, signals).T,
            )
        )
    is_global = entry(record, "global", bool)
    if leaves_a_curve(model, parts):
        raise CertificateError("the observer's nonlinear terms are not those of the model.")
    try:
        return prove_form(model, parts, is_global, stored)
    except InputError as error:
        raise CertificateError(f"the design does not fit this model: {error}") from None
