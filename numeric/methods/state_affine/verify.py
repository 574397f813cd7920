"""From a stored record to the filter. The bound holds for any tuning, so that is only read."""

import math

import numpy as np
import sympy as sp

from ....codegen.affine_matrices import UNBOUNDED
from ....codegen.state_affine import check_terms
from ....errors import CertificateError, InputError
from ....symbolic.language.constants import Array
from ....symbolic.language.printing import rounded
from ....symbolic.model import Model, algebraic_obstacle, nominal, uncertainty
from ....symbolic.observer import Observer, own_state
from ....symbolic.persidskii.algebra import shown
from ....symbolic.ranges.enclosures import prove_defined
from ....symbolic.state_affine import AffineFilter, AffineForm, Limits, affine_form
from ...certificates.records import Record, array, damaged, entry, number
from ...certificates.running import running_certificate
from ..base import Checked

#: Code for a covariance grows with the cube of the number of states.
MAX_STATES = 16


def obstacle(model: Model) -> str | None:
    if reason := algebraic_obstacle(model):
        return reason
    if len(model.states) > MAX_STATES:
        return f"this method takes at most {MAX_STATES} states. Use the method polytopic."
    if model.hum_hz:
        return "this method cancels no hum. Use internal-model, or count the hum in [noise]."
    for name in uncertainty(model).signals:
        if any(end.is_infinite for end in model.domain[name]):
            return f"a running bound needs a range for {name}. Give one under [domain]."
    try:
        affine_form(model)
    except InputError as error:
        return str(error)
    return None


def verify(model: Model, record: Record) -> Checked:
    form = affine_form(model)
    size, outputs, inputs = len(model.states), len(model.h), len(model.inputs)
    stated, tuning = entry(record, "limits", dict), entry(record, "tuning", dict)
    counts = {"rates": size, "offsets": size, "outputs": outputs, "inputs": inputs}
    noise = {kind: _sizes(stated, kind, count, 0) for kind, count in counts.items()}
    limits = Limits(**noise, first_errors=_first_errors(model, stated))
    counts = {"first": size, "ceiling": size, "process": size, "sensor": outputs}
    levels = {kind: _sizes(tuning, kind, count, 1e-100) for kind, count in counts.items()}
    levels["actuator"] = _sizes(tuning, "actuator", inputs, 0)
    kalman = AffineFilter(form, limits, **levels, own=None)
    if model.discrete and limits.offsets.any():
        raise damaged("offsets", "zero in discrete time")

    z = own_state(size)
    f, h = (rows.xreplace(dict(zip(model.states, z, strict=True))) for rows in nominal(model))
    observer = Observer(model, f, z, sp.ImmutableMatrix(model.states), h, kalman=kalman)
    try:
        for coefficient in form.matrix.values():
            prove_defined(coefficient, form.domain)
        check_terms(observer)
    except InputError as error:
        raise CertificateError(str(error)) from None
    parts = {"A": np.s_[:size, :-1], "b": np.s_[:size, -1], "C": np.s_[size:, :-1]}
    details = {name: shown(form.matrix[part]) for name, part in parts.items()}
    details["d"] = shown(form.matrix[size:, -1])
    certificate = running_certificate(model, kalman)
    return Checked(observer, certificate, np.zeros((size, 0)), details, (_what(form),))


def _sizes(record: Record, key: str, count: int, least: float) -> Array:
    values = array(record, key, count)
    if ((values < least) | (values >= UNBOUNDED)).any():
        raise damaged(key, f"{'above' if least else 'at least'} zero, and below {UNBOUNDED:g}")
    return values


def _first_errors(model: Model, stated: Record) -> Array:
    given = entry(stated, "first_errors", list)
    errors = [number({"first_errors": value}, "first_errors", null=math.inf) for value in given]
    if len(errors) != len(model.states) or min(errors) < 0:
        raise damaged("first_errors", "a number of at least zero, or null, for each state")
    return np.array(errors)


def _what(form: AffineForm) -> str:
    states = sp.Matrix(form.model.states)
    read = [
        f"{rounded((form.constant_rows[row] * states)[0])} from {form.model.output_names[row]}"
        for row in form.readings
    ]
    taken = f" In its nonlinear terms it takes {', '.join(read)}." if read else ""
    return f"It is a Kalman filter, tuned by [noise].{taken}"
