"""The Persidskii form in a saved design and in a certificate."""

from typing import Any

import numpy as np
from flint import arb

from ...errors import CertificateError, InputError
from ...symbolic.language.constants import above
from ...symbolic.language.parser import parse
from ...symbolic.language.printing import span, to_text
from ...symbolic.lure.terms import argument_symbols
from ...symbolic.model import Model, depends_on_time
from ...symbolic.persidskii.algebra import Matrix, Ranges, ranges_of
from ...symbolic.persidskii.form import Continuation, Form, is_confined, prove_form
from ...symbolic.persidskii.recognition import Part, leaves_a_curve
from .assumptions import model_assumptions, time_assumption
from .records import Record, array, damaged, entry, exact_matrix, exact_texts, stored_range


def decay_integral(decay: float, discrete: bool) -> float:
    """A bound on the integral, or the sum, of exp(-decay t)."""
    return above(-1 / (-arb(decay)).expm1() if discrete else 1 / arb(decay))


def sources(form: Form) -> Ranges:
    """A column of what each source adds to x' and y: noise on each row, then each uncertainty."""
    return np.hstack([ranges_of(Matrix.eye(form.structure.A.rows), {}), form.effects])


def form_assumptions(form: Form, *own: Matrix) -> list[str]:
    """`own` are the matrices of the observer and its proof, which may bring in t."""
    model = form.model
    if form.is_global and is_confined(model):
        declared = model.to_dict()["domain"]
        kept = {name: ends for name, ends in declared.items() if name not in model.state_names}
        model = model.replace(domain=kept)
    sentences = [*model_assumptions(model), time_assumption(model)]
    plant_varies = depends_on_time(model)
    observer_varies = any(matrix.has(model.t) for matrix in own)
    if observer_varies and not plant_varies:
        sentences.append(f"The design depends on t, which is in {span(*form.domain[model.t])}.")
    if model.discrete and (plant_varies or observer_varies):
        sentences.append("t is a whole number that grows by 1 with each step.")
    return sentences


def form_record(form: Form) -> dict[str, Any]:
    terms = [
        {
            "f": to_text(term.expression),
            "H": exact_texts(term.H),
            "G": exact_texts(term.G.T),
            "continuation": term.continuation,
            "ranges": [{"low": float(low), "high": float(high)} for low, high in term.box],
        }
        for term in form.structure.terms
    ]
    return {"global": form.is_global, "terms": terms}


def restore_form(model: Model, record: Record) -> Form:
    """Raises `CertificateError` unless the stored terms make up this model."""
    signals = [*model.inputs, model.t]
    parts, stored = [], []
    for term in entry(record, "terms", list):
        height = len(entry(term, "H", list))
        if not height or len(entry(term, "ranges", list)) != height:
            raise damaged("ranges", "one range for each argument of each term")
        ranges = [stored_range(ends) for ends in term["ranges"]]
        stored.append(Continuation(ranges, tuple(array(term, "continuation", height).tolist())))
        arguments = argument_symbols(height, model.domain)
        parts.append(
            Part(
                parse(entry(term, "f", str), {name.name: name for name in (*signals, *arguments)}),
                arguments,
                exact_matrix(term, "H", height, len(model.states), signals),
                exact_matrix(term, "G", 1, len(model.states) + model.h.rows, signals).T,
            )
        )
    is_global = entry(record, "global", bool)
    if leaves_a_curve(model, parts):
        raise CertificateError("the observer's nonlinear terms are not those of the model.")
    try:
        return prove_form(model, parts, is_global, stored)
    except InputError as error:
        raise CertificateError(f"the design does not fit this model: {error}") from None
