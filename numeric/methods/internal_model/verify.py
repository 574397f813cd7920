"""From a stored record to the filtered observer and its certificate.

With its filter, an observer x^' = A x^ + L z + sum G phi(H x^ + K z) is a `LureObserver` of the
plant and the exosystem together, with the gain [L; filter gain]. It is proved as one.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError
from ....symbolic.language.constants import Array, floats
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model
from ...certificates.assumptions import SAMPLES_A_PERIOD
from ...certificates.lure import LureProof
from ...certificates.lure_observer import LureGains
from ...certificates.records import Record, array, arrays, damaged, entry, number
from ...certificates.stage import Stage, read_period, read_stages
from ...certificates.stored_structure import restore_nominal
from ...plant.lure import LurePlant
from .. import method_named
from ..base import Checked, FromErrors
from .certificate import hum_certificate
from .exosystem import Exosystem
from .filter import FrozenLoops, pole_decay, with_accurate_steps, with_predictor, wrapped
from .filtered_plant import FilteredPlant
from .injection import Injection, separated
from .passivity import prove_assumptions

_CONTINUED = (
    "Where z takes a term's argument beyond its range in the domain, the term goes on in a "
    "straight line. For kappa as written, no proof was found."
)


def verify(model: Model, record: Record) -> Checked:
    exosystem = Exosystem.read(model, record)
    inner, injection = _wrapped_design(model, record), _injection(model, record)
    if inner and injection:
        raise damaged("kappa", "null where a design is wrapped")
    if entry(record, "loop") is not None:
        loop = entry(record, "loop", dict)
        if inner:
            checked = _proved_around(exosystem, loop, inner)
        else:
            checked = _proved(exosystem, loop, injection)
    elif inner:
        checked = _uncertified(exosystem, record, inner)
    elif injection:
        checked = _uncertified(
            exosystem, record, Checked(injection.observer(), None, injection.gain)
        )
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
    rejected = tuple(tuple(map(exosystem.in_hertz, own)) for own in exosystem.by_output)
    observer = replace(checked.observer, rejected_hz=rejected)
    return replace(checked, observer=observer, details=details, notes=tuple(notes))


def _wrapped_design(model: Model, record: Record) -> Checked | None:
    if (stored := entry(record, "wrapped")) is None:
        return None
    method = method_named(entry(stored, "method", str))
    if method.verify is verify:
        raise damaged("method", "that of a design without a filter")
    checked = method.check(model, entry(stored, "solution", dict))
    if checked.observer.corrector:
        raise damaged("method", "that of a design which a filter can wrap")
    return checked


def _injection(model: Model, record: Record) -> Injection | None:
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
    rate, step = SAMPLES_A_PERIOD * max(exosystem.hertz), exosystem.model._scenario.step
    if rate and not checked.observer.discrete:
        yield (
            f"On samples, the filter needs {rate:.4g} or more a second. For fewer, design with dt "
            "(--dt), which cancels exactly at any frequency below half the sample rate."
        )
        if step and rate * step > 1:
            yield f"The scenario's step of {step:g} is too long for this filter."


def _uncertified(exosystem: Exosystem, record: Record, given: Checked) -> Checked:
    inner = given.observer
    record = entry(record, "unproved", dict)
    filter_gain = array(record, "filter_gain", *exosystem.Gamma.shape)
    points = arrays(record, "points", len(inner.model.states))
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
    observer = with_accurate_steps(wrapped(inner, exosystem, filter_gain), exosystem, decay)
    return Checked(observer, None, given.gain, details, (note,), given.gain_names)


def _loop_details(filter_gain: Array, motion: Array, step: float | None) -> dict[str, Any]:
    return {"filter_gain": filter_gain, "A_cl": motion, "slowest_pole": -pole_decay(motion, step)}


def _proved_around(exosystem: Exosystem, loop: Record, inner: Checked) -> Checked:
    """The loop is proved on its own, and must be seen to hold the design that it names."""
    if inner.lure is None:
        raise damaged("loop", "null around a design of that method")
    given, own = inner.lure(), exosystem.model
    host = replace(exosystem, model=given.plant.model)
    plant = _plant(host, loop, restore_nominal(loop, host.model))
    stages = read_stages(loop, plant)
    if len(stages) != len(given.gains):
        raise damaged("startup", "present just where the wrapped design has one")
    proof = LureProof(plant, stages, given.switch_time)
    if plant.period != given.plant.period or not all(map(_has_gains, stages, given.gains)):
        raise CertificateError("the loop's gains are not those of the design which it wraps.")
    return _checked(host, own, proof)


def _proved(exosystem: Exosystem, loop: Record, injection: Injection | None) -> Checked:
    model, given = exosystem.model, None
    if entry(loop, "startup") is not None:
        raise damaged("startup", "present just where the wrapped design has one")
    if injection and entry(loop, "dt") is not None:
        raise damaged("dt", "null around an observer that is given by its injection")
    continued = _is_set(loop, "continued")
    if injection:
        structure, given = separated(model, injection.structure(loop, continued=continued))
    plant = _plant(exosystem, loop, structure if given else restore_nominal(loop, model))
    stage = Stage.read(loop, plant)
    if given and not (stage.injection == given.injection and _has_gains(stage, given)):
        raise CertificateError("the loop's gains are not those of kappa.")
    checked = _checked(exosystem, model, LureProof(plant, [stage], None))
    if injection is None:
        return checked
    notes = (*checked.notes, _CONTINUED) if continued else checked.notes
    return replace(checked, gain=injection.gain, notes=notes)


def _is_set(loop: Record, key: str) -> bool:
    return key in loop and bool(entry(loop, key, bool))


def _plant(exosystem: Exosystem, loop: Record, structure: Structure) -> LurePlant:
    period = read_period(loop, exosystem.model)
    if _is_set(loop, "filtered_arguments"):
        return FilteredPlant.of(exosystem, structure, period)
    return LurePlant(exosystem.extended, exosystem.lifted(structure), period)


def _has_gains(stage: Stage, given: LureGains) -> bool:
    pairs = (stage.gain[: given.gain.rows, :], given.gain), (stage.injection, given.injection)
    return all(np.array_equal(floats(one), floats(other)) for one, other in pairs)


def _checked(exosystem: Exosystem, own: Model, proof: LureProof) -> Checked:
    """The exosystem's model is `own`, or a host whose first states are those of `own`."""
    plant, last = proof.plant, proof.last.stage
    size, count, whole = len(exosystem.model.states), len(own.states), proof.observer.symbolic()
    observer = replace(
        whole,
        model=own,
        readout=whole.state[:count, :].col_join(exosystem.estimates(whole.state[size:, :])),
        initial=sp.ImmutableMatrix([*own.states, *[0] * (plant.size - count)]),
        extras=exosystem.extras,
        hold=None if whole.hold is None else whole.hold[:count, :count],
    )
    gain, step = floats(last.gain), (plant.period or 1.0) if plant.discrete else None
    return Checked(
        with_accurate_steps(observer, exosystem, last.decay),
        hum_certificate(exosystem, count, proof),
        gain[:size],
        _loop_details(gain[size:], last.error_matrices(plant)[0], step) | proof.details(count),
        (_how(plant, last), *proof.startup_notes()),
        states=FromErrors(lambda: proof.state_errors(own)),
    )


def _how(plant: LurePlant, stage: Stage) -> str:
    if not plant.structure.channels:
        return "The loop is linear, and a Lyapunov matrix proves that it is stable (Corollary 1)."
    means = "at the vertices" if stage.multipliers is None else "with slope multipliers"
    return f"Observer and filter are proved together, by a strict LMI {means}."
