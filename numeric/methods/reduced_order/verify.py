"""From a stored record to the observer and its certificate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, shorten
from ....symbolic.language.printing import rounded, span, to_text
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ....symbolic.persidskii.algebra import (
    Matrix,
    Ranges,
    middle_and_radius,
    norm_bound,
    quietly,
    ranges_of,
    vanishes,
)
from ....symbolic.persidskii.form import Form, restore_form
from ....symbolic.persidskii.quotients import without_overflow
from ....symbolic.ranges.balls import Array
from ....symbolic.ranges.intervals import ZERO, Interval
from ...certificates.certificate import Certificate
from ...certificates.gains import varying_part
from ...certificates.lyapunov import product, total
from ...certificates.persidskii import certificate_of, memory
from ...certificates.records import damaged, number
from ...plant.scales import spectral_radius
from ...texts import shown
from .. import Checked
from .conditions import form_obstacle
from .equalities import Matrices, following, require_equalities
from .polytope import active_channels, loop_of
from .proof import Proof, at_start, proof_of

_MOST_SLOPES = 6


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    if reason := form_obstacle(model):
        raise CertificateError(reason)
    form = restore_form(model, record)
    if any(matrix.has(*model.inputs) for matrix in _plant(form).values()) or any(
        term.expression.has(*model.inputs) for term in form.structure.terms
    ):
        raise damaged("terms", "free of the inputs")
    matrices, decay = Matrices.read(record, form), number(record, "decay")
    if decay <= 0:
        raise damaged("decay", "greater than zero")
    require_equalities(form, matrices)
    loop = loop_of(form, matrices, matrices.S0, matrices.S1)
    proof = proof_of(form, loop, record)
    proof.prove_decay(decay)

    identity = np.eye(matrices.Pi.rows)
    iss_gain = product(proof.reach(identity), proof.start(identity), memory(decay, model.discrete))
    everything = _plant(form) | matrices.by_name() | {"P": proof.P}
    details = {
        "order": matrices.Pi.rows,
        "global": form.is_global,
        "iss_gain": iss_gain,
        "f": [to_text(term.expression) for term in loop.terms],
        **{name: shown(matrix) for name, matrix in everything.items()},
    }
    return Checked(
        build_observer(form, matrices),
        _certify(form, matrices, loop, proof, decay),
        at_start(form, matrices.B),
        details,
        tuple(_how(form, matrices, loop, proof)),
    )


def _plant(form: Form) -> dict[str, Matrix]:
    return {name: getattr(form, name) for name in ("A0", "A1", "H", "Q", "D0", "D1")}


@quietly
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


@quietly
def _certify(form: Form, m: Matrices, loop: Structure, proof: Proof, decay: float) -> Certificate:
    """Given its slopes over time, the error system is linear: the sources' effects add up."""
    domain, order, size = form.domain, m.Pi.rows, form.size
    reach = _over(proof.reach, ranges_of(m.R, domain), 1)
    overshoot = product(reach, _over(proof.start, ranges_of(m.Pi, domain), 0))
    if math.isinf(overshoot):
        raise CertificateError("Pi or the read-out has no bound in t.")

    # What is added to x' moves e by Z. What is added to y moves it by B and through f, starts it
    # off by Upsilon, and passes straight into the estimate by M.
    heard = ranges_of(m.B, domain)
    for index, c in enumerate(loop.channels):
        heard = heard + ranges_of(c.G * m.Jy[index, :], domain) * Interval(c.low, c.high)
    pushes = np.hstack([ranges_of(following(form, m.Z(form)), domain), -heard])
    starts, passes = ranges_of(m.Upsilon, domain), ranges_of(m.M, domain)

    def gains_of(sources: Ranges) -> list[float]:
        pushed = pushes @ sources
        bounds = proof.input_gains(decay, np.hstack([np.eye(order), middle_and_radius(pushed)[0]]))
        gains = []
        for index, on_y in enumerate(sources[size:].T):
            first = _over(proof.start, (starts @ on_y + ZERO)[:, None], 0)
            varying = varying_part(((v.lo, v.hi) for v in pushed[:, index]), bounds[:order])
            within = total(max(first, bounds[order + index]), varying)
            direct = norm_bound(np.array([[value.mag for value in passes @ on_y]]))
            gains.append(total(product(reach, within), direct))
        return gains

    assumptions = [
        *form.assumptions(*m.by_name().values(), proof.P),
        "e(0) is x(0) less the first guess. The observer starts at Pi times it, plus Upsilon y.",
    ]
    return certificate_of(form, decay, overshoot, at_start(form, proof.P), gains_of, assumptions)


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
