"""From a stored record to the estimator, with its certificate if the excitation is proved."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ....errors import CertificateError
from ....symbolic.language.constants import exact
from ....symbolic.language.printing import to_text
from ....symbolic.model import Model
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ....symbolic.persidskii.algebra import Matrix, shown
from ....symbolic.ranges.balls import ball_matrix, product, total
from ...certificates.persidskii import restore_form
from ...certificates.records import Record, array, damaged, entry, exact_matrix, number
from ...certificates.state_errors import StateErrors, norm_gains
from ..base import Checked, FromErrors
from .gramians import Cycle, Excitation, Harmonics, excitation_of
from .proof import Estimator, certify, is_gain
from .regressors import Regressors, regressors_of
from .samples import THEOREM_3_LIMIT, is_unexcited, sample, spell_direction, theorem_3

_THEOREM_3_SAMPLES = 4001


def verify(model: Model, record: Record) -> Checked:
    size, outputs = len(model.states), model.h.rows
    J = exact_matrix(record, "J", outputs, size, [*model.inputs, model.t])
    regressors = regressors_of(restore_form(model, record), J)
    gain, steepest = array(record, "gain", size, size), array(record, "steepest", outputs)
    if not is_gain(gain):
        raise CertificateError("the gain is not symmetric and positive definite.")
    if (steepest < 0).any():
        raise damaged("steepest", "at least zero")
    estimator = Estimator(regressors, gain, steepest.tolist())
    details: dict[str, Any] = {"J": shown(J), "excitation": None, "measured": None}
    notes = [_what(regressors)]
    certificate = excitation = None
    if entry(record, "proof") is None:
        notes.append(_why_unproved(estimator))
    else:
        certificate, excitation, window = certify(estimator, entry(record, "proof", dict))
        excitation = excitation_of(regressors, Harmonics.kind) or excitation  # exact figures
        least = excitation.gramians(ball_matrix(np.eye(size)), [window])[0].least_eigenvalue
        details["excitation"] = {"window": window, "mean": excitation.mean, "least": max(least, 0)}
        notes.append(
            f"Persistent excitation is proved, over every window of {window:.4g}. The bound on the "
            "decay is cautious: a simulation shows the real one."
        )
    on_log = None
    if entry(record, "measured") is not None:
        details["measured"], on_log = _measured(record["measured"], size)
        notes += _measured_notes(model, details["measured"])
    if not (regressors.is_linear or model.discrete):
        value = on_log if regressors.inputs else _theorem_3(estimator, excitation)
        holds = None if value is None else value < THEOREM_3_LIMIT
        details["theorem_3"] = {"value": value, "limit": THEOREM_3_LIMIT, "holds": holds}
        notes.append(
            "The condition of the paper's Theorem 3 could not be evaluated."
            if value is None
            else f"The condition of the paper's Theorem 3 {'holds' if holds else 'fails'}: on "
            f"samples its left side reaches {value:.3g} |e|^2, against {THEOREM_3_LIMIT} |e|^2. "
            "No guarantee here rests on it."
        )
    names = model.state_names, model.state_names
    states = None
    if certificate:
        gains, domain = norm_gains(model, certificate), regressors.form.domain
        states = FromErrors(lambda: StateErrors(model, gains, domain=domain))
    observer = _observer(estimator)
    return Checked(observer, certificate, gain, details, tuple(notes), names, states=states)


def _observer(estimator: Estimator) -> Observer:
    regressors, gain = estimator.regressors, exact(estimator.gain)
    form, model = regressors.form, regressors.form.model
    omega, seen = own_state(form.size), feedthrough(model)
    terms = form.structure.continued(list(form.H * omega))[form.size :, :]
    expected = Matrix(form.D0 * omega + form.feedthrough + terms).xreplace(seen)
    J = regressors.J.xreplace(seen)
    change = gain * (J.T * (measured(model) - expected))
    fastest = None
    if model.discrete:
        squares = ((J[i, :] * (gain * J[i, :].T))[0] for i in range(J.rows))
        change /= 1 + exact(estimator.steepest).dot(list(squares))
    elif not regressors.inputs:
        sizes = (slope.mag for slope in regressors.slopes)
        fastest = total(*map(product, sizes, estimator.peak_excitations))
    return Observer(
        model,
        dynamics=Matrix(form.A0 * omega + form.drive + change),
        readout=omega,
        initial=Matrix(model.states),
        prediction=expected,
        fastest_rate=fastest if fastest and fastest < math.inf else None,
    )


def _what(regressors: Regressors) -> str:
    J = "; ".join(", ".join(map(to_text, row)) for row in regressors.J.tolist())
    change = "Gamma J' (y - the y expected)"
    if regressors.form.model.discrete:
        return f"Each step adds {change}, normalised. Gamma is the gain, and J = [{J}]."
    return f"The estimate moves at {change}. Gamma is the gain, and J = [{J}]."


def _why_unproved(estimator: Estimator) -> str:
    regressors = estimator.regressors
    names = regressors.form.model.output_names
    for name, slope in zip(names, regressors.slopes, strict=True):
        if slope.lo < 0 or math.isinf(slope.hi):
            fault = "may fall as well as rise" if slope.lo < 0 else "has no bound on its slope"
            return f"As a function of J x, {name} {fault}. A narrower [domain] may cure that."
    if regressors.inputs:
        is_stable = estimator.covers_the_slopes or not regressors.form.model.discrete
        return (
            f"The excitation depends on {', '.join(regressors.inputs)}, whose future values no "
            "proof can know."
        ) + " While the model is exact, e' inverse(Gamma) e never rises." * is_stable
    return (
        "Persistent excitation was not proved. That needs regressors that are periodic or sums of "
        "sinusoids, and slopes that stay above 0 often enough."
    )


def _measured(stored: Any, size: int) -> tuple[dict[str, Any], float | None]:
    keys = ("samples", "window", "worst_start", "least", "share")
    figures: dict[str, Any] = {key: number(stored, key) for key in keys}
    figures |= {
        "mean": array(stored, "mean", size, size),
        "weakest": array(stored, "weakest", size),
    }
    return figures, None if entry(stored, "theorem_3") is None else number(stored, "theorem_3")


def _measured_notes(model: Model, figures: Mapping[str, Any]) -> Iterator[str]:
    direction = spell_direction(model.state_names, figures["weakest"])
    verdict = (
        f"{direction} is not excited, and its estimate stands still"
        if is_unexcited(figures["share"])
        else f"the Gramian's least eigenvalue is {figures['least']:.3g}, and the least excited is "
        + direction
    )
    yield (
        f"Excitation was measured on a log of {figures['samples']:,.0f} samples, which is not a "
        f"proof. In its worst window of {figures['window']:.4g}, from t = "
        f"{figures['worst_start']:.6g}, {verdict}."
    )


def _theorem_3(estimator: Estimator, excitation: Excitation | None) -> float | None:
    regressors = estimator.regressors
    model, cycle = regressors.form.model, excitation_of(regressors, Cycle.kind)
    if isinstance(cycle, Cycle):
        span = cycle.window
    elif excitation:
        span = 10 / np.linalg.eigvals(estimator.gain @ excitation.mean).real.min()
    else:
        span = model._scenario.horizon or 100
    t = np.linspace(0, span, _THEOREM_3_SAMPLES * (1 if cycle else 5))
    samples = sample(regressors, t, np.zeros((len(t), len(model.inputs))), np.ones((len(t), 1)))
    return theorem_3(samples, estimator.gain, periodic=cycle is not None)
