"""From a stored record to the observer and its certificate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from ....errors import CertificateError, shorten
from ....symbolic.language.constants import Array, floats
from ....symbolic.language.printing import rounded, span, to_text
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ....symbolic.persidskii.algebra import (
    Matrix,
    Ranges,
    ignoring_float_flags,
    middle_and_radius,
    ranges_of,
    shown,
    vanishes,
)
from ....symbolic.persidskii.form import Form
from ....symbolic.persidskii.quotients import without_overflow
from ....symbolic.ranges.balls import norm_bound, product, total
from ....symbolic.ranges.intervals import ZERO, Interval
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of, varying_part
from ...certificates.lyapunov import ErrorSystem
from ...certificates.persidskii import decay_integral, form_assumptions, restore_form, sources
from ...certificates.records import Record, damaged, positive_number
from ...certificates.state_errors import ErrorModel, StateErrors, norm_gains
from ...plant.scales import spectral_radius
from ..base import Checked, FromErrors
from .equalities import Matrices, following, require_equalities
from .polytope import active_channels, loop_of
from .proof import Proof, at_start, proof_of

_MOST_SLOPES = 6


def verify(model: Model, record: Record) -> Checked:
    form = restore_form(model, record)
    if any(matrix.has(*model.inputs) for matrix in _plant(form).values()) or any(
        term.expression.has(*model.inputs) for term in form.structure.terms
    ):
        raise damaged("terms", "free of the inputs")
    matrices, decay = Matrices.read(record, form), positive_number(record, "decay")
    require_equalities(form, matrices)
    loop = loop_of(form, matrices, matrices.S0, matrices.S1)
    proof = proof_of(form, loop, record)
    proof.prove_decay(decay)

    identity = np.eye(matrices.Pi.rows)
    iss_gain = product(
        proof.readout_norm(identity),
        proof.initial_norm(identity),
        decay_integral(decay, model.discrete),
    )
    everything = _plant(form) | matrices.by_name() | {"P": proof.P}
    details = {
        "order": matrices.Pi.rows,
        "global": form.is_global,
        "iss_gain": iss_gain,
        "f": [to_text(term.expression) for term in loop.terms],
        **{name: shown(matrix) for name, matrix in everything.items()},
    }
    certificate = _certify(form, matrices, loop, proof, decay)

    def state_errors() -> StateErrors:
        dynamics = _error_model(form, matrices, loop, proof, decay)
        return StateErrors(model, norm_gains(model, certificate), dynamics, form.domain)

    return Checked(
        build_observer(form, matrices),
        certificate,
        at_start(form, matrices.B),
        details,
        tuple(_how(form, matrices, loop, proof)),
        states=FromErrors(state_errors),
    )


def _error_model(
    form: Form, m: Matrices, loop: Structure, proof: Proof, decay: float
) -> ErrorModel | None:
    """With w added to x' and v to y, and unless a matrix depends on t:

    e' = S0 e + S1 slopes (J e - Jy v) + Z w - B v,    x - estimate = R e - M v.
    """
    size, channels = form.size, loop.channels
    system = ErrorSystem(
        A=m.S0,
        G=Matrix.hstack(Matrix.zeros(m.S0.rows, 0), *(channel.G for channel in channels)),
        H=m.J,
        B=m.Z(form).row_join(-m.B),
        D=Matrix.zeros(len(channels), size).row_join(-m.Jy),
        box=loop.box,
        discrete=form.model.discrete,
    )
    parts = system.A, system.G, system.H, system.B, system.D, m.R, m.M, proof.P
    if any(part.free_symbols for part in parts):
        return None
    return ErrorModel(system, m.R, Matrix.zeros(size, size).row_join(-m.M), floats(proof.P), decay)


def _plant(form: Form) -> dict[str, Matrix]:
    return {name: getattr(form, name) for name in ("A0", "A1", "H", "Q", "D0", "D1")}


@ignoring_float_flags
def build_observer(form: Form, m: Matrices) -> Observer:
    model, omega = form.model, own_state(m.Pi.rows)

    def computable(matrix: Matrix) -> Matrix:
        return matrix.applyfunc(lambda value: without_overflow(value, model.t))

    ahead = computable(following(form, m.Z(form)))
    m = Matrices(**{name: computable(matrix) for name, matrix in m.by_name().items()})
    loop = loop_of(form, m, m.S0, m.S1)
    y = measured(model) - form.feedthrough.xreplace(feedthrough(model))
    motion = m.S0 * omega + m.B * y + ahead * form.drive
    observer = Observer(
        model,
        dynamics=Matrix(motion + loop.continued(list(m.J * omega + m.Jy * y))),
        readout=Matrix(m.R * omega + m.M * y),
        initial=Matrix(m.Pi * Matrix(model.states) + m.Upsilon * y),
    )
    if model.discrete:
        return observer
    spread = ranges_of(m.S0, form.domain)
    for c in active_channels(loop).values():
        spread = spread + ranges_of(c.G * c.H, form.domain) * Interval(c.low, c.high)
    sizes = np.array([[value.mag for value in row] for row in spread])
    if not np.isfinite(sizes).all():
        return observer
    return replace(observer, fastest_rate=spectral_radius(sizes))


def _over(bound: Callable[[Array], float], ranges: Ranges, side: int) -> float:
    """A bound that is a norm, for every matrix within the ranges. `side` is the axis of omega."""
    middle, radius = middle_and_radius(ranges)
    return total(bound(middle), product(bound(np.eye(ranges.shape[side])), norm_bound(radius)))


@ignoring_float_flags
def _certify(form: Form, m: Matrices, loop: Structure, proof: Proof, decay: float) -> Certificate:
    """Given its slopes over time, the error system is linear: the sources' effects add up."""
    domain, order, size = form.domain, m.Pi.rows, form.size
    norm = _over(proof.readout_norm, ranges_of(m.R, domain), 1)
    overshoot = product(norm, _over(proof.initial_norm, ranges_of(m.Pi, domain), 0))
    if math.isinf(overshoot):
        raise CertificateError("Pi or the read-out has no bound in t.")

    # What is added to x' moves e by Z. What is added to y moves it by B and through f, starts it
    # off by Upsilon, and passes straight into the estimate by M.
    from_y = ranges_of(m.B, domain)
    for index, c in enumerate(loop.channels):
        from_y = from_y + ranges_of(c.G * m.Jy[index, :], domain) * Interval(c.low, c.high)
    to_rate = np.hstack([ranges_of(following(form, m.Z(form)), domain), -from_y])
    starts, feedthroughs = ranges_of(m.Upsilon, domain), ranges_of(m.M, domain)

    columns, gains = sources(form), []
    rates = to_rate @ columns
    bounds = proof.input_gains(decay, np.hstack([np.eye(order), middle_and_radius(rates)[0]]))
    for index, on_y in enumerate(columns[size:].T):
        first = _over(proof.initial_norm, (starts @ on_y + ZERO)[:, None], 0)
        varying = varying_part(((v.lo, v.hi) for v in rates[:, index]), bounds[:order])
        within = total(max(first, bounds[order + index]), varying)
        direct = norm_bound(np.array([[value.mag for value in feedthroughs @ on_y]]))
        gains.append(total(product(norm, within), direct))

    assumptions = [
        *form_assumptions(form, *m.by_name().values(), proof.P),
        "e(0) is x(0) less the first guess. The observer starts at Pi times it, plus Upsilon y.",
    ]
    P = at_start(form, proof.P)
    return certificate_of(form.model, decay, overshoot, P, gains, assumptions)


def _how(form: Form, m: Matrices, loop: Structure, proof: Proof) -> Iterator[str]:
    uses_y = not vanishes(m.Jy)
    inside = f" + S1 f(J omega{' + Jy y' if uses_y else ''})" if loop.terms else ""
    yield (
        f"The observer has order {m.Pi.rows}, for {form.size} states: omega"
        f"{'[k+1]' if form.model.discrete else chr(39)} = S0 omega{inside} + B y + O u follows "
        "Pi x + Upsilon y, and the estimate is R omega + M y, so noise on y reaches it unfiltered. "
        f"The gain shown is B{' at the start' if m.B.free_symbols else ''}; design.details holds "
        "every matrix."
    )
    where = "everywhere" if form.is_global else "on the domain"
    for channel in list(active_channels(loop).values())[:_MOST_SLOPES]:
        term = form.structure.terms[channel.term]
        slope, argument = term.slopes[channel.argument], term.H[channel.argument, :]
        yield (
            f"The slope of {shorten(form.structure.spell(term))} in "
            f"{rounded(argument.dot(form.model.states))} lies in "
            f"{span(sp.Float(slope.lo), sp.Float(slope.hi))} {where}."
        )
    yield proof.sentence() + (" The certificate is global." if form.is_global else "")
