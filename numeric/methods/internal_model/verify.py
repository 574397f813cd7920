"""From a stored record to the filtered observer and its certificate.

With its filter, an observer x^' = A x^ + L z + sum G phi(H x^ + K z) is a polytopic observer of the
plant and the exosystem together, with the gain [L; filter gain]. It is proved as one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, InputError
from ....symbolic.lure.structure import floats
from ....symbolic.model import Model, algebraic_obstacle, nominal
from ....symbolic.ranges.balls import Array
from ...certificates.assumptions import SAMPLES_A_PERIOD
from ...certificates.lure import prove_gains
from ...certificates.lure_observer import build_observer
from ...certificates.records import array, damaged, entry, number
from ...certificates.stage import Stage
from ...certificates.stored_structure import restore_structure
from ...plant.lure import Plant
from .. import Checked, method_module
from .certificate import HumCertificate, hum_certificate
from .exosystem import Exosystem
from .filter import FrozenLoops, in_tune, pole_decay, with_predictor, wrapped
from .hosts import extension_host
from .injection import Injection, separated
from .passivity import prove_assumptions


def obstacle(model: Model) -> str | None:
    return algebraic_obstacle(model)


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    if reason := obstacle(model):
        raise InputError(reason)
    exosystem = Exosystem.read(model, record)
    inner, injection = _wrapped_design(model, record), _injection(model, record)
    if inner and injection:
        raise damaged("kappa", "null where a design is wrapped")
    if entry(record, "loop") is not None:
        loop = entry(record, "loop", dict)
        if inner:
            checked = _proved_around(exosystem, loop, record["wrapped"]["method"], inner)
        else:
            checked = _proved(exosystem, model, loop, injection)
    elif inner:
        checked = _unproved(exosystem, record, inner)
    elif injection:
        checked = _unproved(exosystem, record, Checked(injection.observer(), None, injection.gain))
    else:
        raise damaged("loop", "present where no observer is wrapped")
    details = {"reject_hz": exosystem.hertz, "reject_rad_s": exosystem.radians, **checked.details}
    details["reject_hz_by_output"] = {
        name: list(map(exosystem.in_hertz, own)) for name, own in exosystem.table().items()
    }
    notes = [*_what_is_cancelled(exosystem, checked), *checked.notes]
    if inner:
        details["wrapped"] = record["wrapped"]["method"]
        checked = replace(checked, gain=inner.gain, gain_names=inner.gain_names)
    if entry(record, "passivity") is not None:
        details["passivity"], sentence = prove_assumptions(
            exosystem, record["passivity"], checked.gain
        )
        notes.append(sentence)
    return replace(checked, details=details, notes=tuple(notes))


def _wrapped_design(model: Model, record: Mapping[str, Any]) -> Checked | None:
    if (stored := entry(record, "wrapped")) is None:
        return None
    if entry(stored, "method", str) == "internal-model":
        raise damaged("method", "that of a design without a filter")
    checked: Checked = method_module(stored["method"]).check(model, entry(stored, "solution", dict))
    return checked


def _injection(model: Model, record: Mapping[str, Any]) -> Injection | None:
    if entry(record, "kappa") is None:
        return None
    if not all(isinstance(text, str) for text in entry(record, "kappa", list)):
        raise damaged("kappa", "a list of expressions")
    return Injection(model, record["kappa"])


def _what_is_cancelled(exosystem: Exosystem, checked: Checked) -> Iterator[str]:
    if not exosystem.size:
        yield "No frequency is rejected: this is the observer without a filter."
        return
    columns = ", ".join(exosystem.extras)
    yield f"The filter cancels {exosystem.spell_all()}. Its estimate is in {columns}."
    if isinstance(checked.certificate, HumCertificate):
        yield (
            "That hum leaves no lasting error, however large: it is proved to add at most "
            f"{checked.certificate.hum_overshoot * 1.001:.4g} exp(-decay t) a, where a is the root "
            "of the sum of its squared amplitudes."
        )
    rate, step = SAMPLES_A_PERIOD * max(exosystem.hertz), exosystem.model._scenario.step
    if rate and not checked.observer.discrete:
        yield (
            f"On samples, the filter needs {rate:.4g} or more a second. For fewer, design with dt "
            "(--dt), which cancels exactly at any frequency below half the sample rate."
        )
        if step and rate * step > 1:
            yield f"The scenario's step of {step:g} is too long for this filter."


def _unproved(exosystem: Exosystem, record: Mapping[str, Any], given: Checked) -> Checked:
    inner = given.observer
    record = entry(record, "unproved", dict)
    filter_gain = array(record, "filter_gain", *exosystem.Gamma.shape)
    points = array(record, "points", len(entry(record, "points", list)), len(inner.model.states))
    if not len(points):
        raise damaged("points", "a list of states")
    if entry(record, "predictor") is not None:
        inner = with_predictor(inner, number(record, "predictor"))
    loops = FrozenLoops.of(inner, exosystem, points, given.certificate is not None)
    decay, point = loops.slowest(filter_gain)
    if not decay > 0:
        raise CertificateError(f"the loop is not stable when linearised at {point.round(6)}.")
    note = (
        f"The loop has no proof. Linearised at {len(loops.points)} states it is stable, "
        f"with no pole slower than {-decay:.4g}."
    )
    if any(loops.idle):
        note += " That leaves out the modes which the observer corrects only over time."
    details = _loop_details(filter_gain, loops.closed(0, filter_gain), loops.step)
    observer = in_tune(wrapped(inner, exosystem, filter_gain), exosystem, decay)
    return Checked(observer, None, given.gain, details, (note,), given.gain_names)


def _loop_details(filter_gain: Array, motion: Array, step: float | None) -> dict[str, Any]:
    return {"filter_gain": filter_gain, "A_cl": motion, "slowest_pole": -pole_decay(motion, step)}


def _proved_around(
    exosystem: Exosystem, loop: Mapping[str, Any], method: str, inner: Checked
) -> Checked:
    """The loop is proved on its own, and must then be seen to hold the design that it names."""
    model = host = exosystem.model
    gain = inner.gain
    if method == "dynamic-extension":
        host, gain = extension_host(model, inner.gain, inner.details)
    elif method != "polytopic":
        raise damaged("loop", f"null around a design of the method {method}")
    switch = inner.details.get("switch_time")
    checked = _proved(replace(exosystem, model=host), model, loop, None, switch)
    own, theirs = checked.details, {"injection": 0 * checked.details["injection"], **inner.details}
    keys = ("injection", "dt", "startup_gain")
    if not np.array_equal(gain, checked.gain) or not all(
        np.array_equal(own.get(key, 0), theirs.get(key, 0)) for key in keys
    ):
        raise CertificateError("the loop's gains are not those of the design which it wraps.")
    return checked


def _proved(
    exosystem: Exosystem,
    own: Model,
    loop: Mapping[str, Any],
    injection: Injection | None,
    switch: float | None = None,
) -> Checked:
    """The exosystem's model is `own`, or a host whose first states are those of `own`.

    `switch` is when the start-up gain of a wrapped design ends, as that design's check passed it.
    """
    model, size, count = exosystem.model, len(exosystem.model.states), len(own.states)
    period = None if entry(loop, "dt") is None else number(loop, "dt")
    if period is not None and (period <= 0 or model.discrete or injection):
        raise damaged("dt", "greater than zero, and only for a continuous-time model")
    if injection:
        structure, L, K = separated(model, injection.structure(loop))
    else:
        f, h = nominal(model)
        structure = restore_structure(loop, [*f, *h], model.states, model.domain)
    plant = Plant(exosystem.extended, exosystem.lifted(structure), period)
    stages = [Stage.read(loop, plant)]
    if (entry(loop, "startup") is None) != (switch is None):
        raise damaged("startup", "present just where the wrapped design has one")
    if switch:
        stages.append(Stage.read(loop["startup"], plant))
    if injection and any(
        stage.injection != K or not np.array_equal(floats(stage.gain)[:size], floats(L))
        for stage in stages
    ):
        raise CertificateError("the loop's gains are not those of kappa.")
    plant = plant.given(*(stage.injection for stage in stages))
    proofs = [prove_gains(plant, stage) for stage in stages]

    whole = build_observer(plant, stages[0], (stages[1], switch) if switch else None)
    observer = replace(
        whole,
        model=own,
        readout=whole.state[:count, :].col_join(exosystem.estimates(whole.state[size:, :])),
        initial=sp.ImmutableMatrix([*own.states, *[0] * (plant.size - count)]),
        extras=exosystem.extras,
    )
    certificate = hum_certificate(exosystem, count, plant, proofs, switch)
    last = stages[0]
    seen = floats(plant.H - last.injection * plant.C)
    middle = floats(last.closed(plant.A)) + floats(last.closed(plant.G)) * plant.centres @ seen
    gain = floats(last.gain)
    details = _loop_details(gain[size:], middle, (period or 1.0) if plant.discrete else None)
    details["injection"] = floats(last.injection)
    details["form"] = "vertices" if last.multipliers is None else "multipliers"
    if period is not None:
        details |= {"dt": period, "Gamma": floats(plant.hold)[:count, :count]}
    notes = [_how(plant, last)]
    if switch:
        details |= {"startup_gain": floats(stages[1].gain)[:size], "switch_time": switch}
        notes.append(f"A start-up gain with decay {stages[1].decay:g} runs until {switch:g}.")
    observer = in_tune(observer, exosystem, last.decay)
    shown = injection.gain if injection else gain[:size]
    return Checked(observer, certificate, shown, details, tuple(notes))


def _how(plant: Plant, stage: Stage) -> str:
    if not plant.structure.channels:
        return "The loop is linear, and a Lyapunov matrix proves that it is stable (Corollary 1)."
    means = "at the vertices" if stage.multipliers is None else "with slope multipliers"
    return f"Observer and filter are proved together, by a strict LMI {means}."
