"""From a stored record to the filtered observer and its certificate.

With its filter, an observer x^' = A x^ + L z + sum G phi(H x^ + K z) is a polytopic observer of the
plant and the exosystem together, with the gain [L; filter gain]. It is proved as one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, InputError
from ....symbolic.balls import Array
from ....symbolic.model import Model, algebraic_obstacle, nominal
from ....symbolic.observer import Observer
from ....symbolic.structure import floats
from ...certificate import Certificate
from ...linearised import linearise
from ...proofs import Lyapunov, total
from ...records import array, damaged, entry, number
from ...starts import first_guess
from ...stored_structure import restore_structure
from .. import Checked, method_module
from ..polytopic.building import build_observer
from ..polytopic.guarantee import Proved, certify, prove_gains
from ..polytopic.plant import Plant
from ..polytopic.stage import Stage
from .exosystem import Exosystem
from .hosts import extension_host
from .injection import Injection, separated
from .passivity import prove_assumptions
from .wrapping import FrozenLoops, in_tune, pole_decay, with_predictor, wrapped


def obstacle(model: Model) -> str | None:
    return algebraic_obstacle(model)


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    if reason := obstacle(model):
        raise InputError(reason)
    exosystem = Exosystem.read(model, record)
    inner, injection = _wrapped_design(model, record), _injection(model, record)
    if entry(record, "loop") is not None:
        host, gain = model, inner.gain if inner else None
        if inner and record["wrapped"]["method"] == "dynamic-extension":
            host, gain = extension_host(model, inner.gain, inner.details)
        hosting = replace(exosystem, model=host)
        checked = _proved(hosting, model, entry(record, "loop", dict), injection)
        if gain is not None and not np.array_equal(gain, checked.gain):
            raise CertificateError("the loop's gain is not that of the design which it wraps.")
        checked = replace(checked, gain=inner.gain) if inner else checked
    elif inner:
        checked = _unproved(exosystem, record, inner.observer, inner.gain)
    elif injection:
        observer = injection.observer()
        gain = linearise(observer, first_guess(model)).dynamics["y"]
        checked = _unproved(exosystem, record, observer, gain)
    else:
        raise damaged("loop", "present where no observer is wrapped")
    details = {"reject_hz": exosystem.hertz, "reject_rad_s": exosystem.radians, **checked.details}
    details["reject_hz_by_output"] = {
        name: list(map(exosystem.in_hertz, own)) for name, own in exosystem.table().items()
    }
    notes = [*_what_is_cancelled(exosystem), *checked.notes]
    if inner:
        details["wrapped"] = record["wrapped"]["method"]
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


def _rejected(exosystem: Exosystem) -> str:
    lists = {name: ", ".join(map(exosystem.spell, own)) for name, own in exosystem.table().items()}
    if len(lists) > 1 and len(set(lists.values())) == 1:
        lists = {"every output": lists.popitem()[1]}
    return "; ".join(f"{listed} on {name}" for name, listed in lists.items() if listed)


def _what_is_cancelled(exosystem: Exosystem) -> Iterator[str]:
    if not exosystem.size:
        yield "No frequency is rejected: this is the observer without a filter."
        return
    columns = ", ".join(exosystem.extras)
    yield f"The filter cancels {_rejected(exosystem)}. Its estimate is in {columns}."
    step = exosystem.model._scenario.step
    if step and not exosystem.model.discrete and max(exosystem.hertz) * step >= 0.5:
        yield (
            f"The scenario's step of {step:g} is too long for {max(exosystem.hertz):g} Hz: in such "
            "samples the hum shows at a lower frequency, which the filter lets through."
        )


def _unproved(
    exosystem: Exosystem, record: Mapping[str, Any], inner: Observer, gain: Array
) -> Checked:
    filter_gain = array(record, "filter_gain", *exosystem.Gamma.shape)
    if entry(record, "predictor") is not None:
        inner = with_predictor(inner, number(record, "predictor"))
    loops = FrozenLoops.of(inner, exosystem)
    decay, point = loops.slowest(filter_gain)
    if not decay > 0:
        raise CertificateError(f"the loop is not stable when linearised at {point.round(6)}.")
    note = (
        f"The loop has no proof. Linearised at {len(loops.points)} states of the domain it is "
        f"stable, with no pole slower than {-decay:.4g}."
    )
    details = _loop_details(filter_gain, loops.closed(0, filter_gain), loops.step)
    observer = in_tune(wrapped(inner, exosystem, filter_gain), exosystem, decay)
    return Checked(observer, None, gain, details, (note,))


def _loop_details(filter_gain: Array, motion: Array, step: float | None) -> dict[str, Any]:
    return {"filter_gain": filter_gain, "A_cl": motion, "slowest_pole": -pole_decay(motion, step)}


def _proved(
    exosystem: Exosystem, own: Model, loop: Mapping[str, Any], injection: Injection | None
) -> Checked:
    """The exosystem's model is `own`, or a host whose first states are those of `own`."""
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
    if entry(loop, "startup") is not None:
        stages.append(Stage.read(loop["startup"], plant))
    if injection and any(
        stage.injection != K or not np.array_equal(floats(stage.gain)[:size], floats(L))
        for stage in stages
    ):
        raise CertificateError("the loop's gains are not those of kappa.")
    plant = plant.given(*(stage.injection for stage in stages))
    proofs = [prove_gains(plant, stage) for stage in stages]
    switch = number(loop["startup"], "until") if len(stages) > 1 else None
    steps = (switch or 0) / (period or 1)
    if switch is not None and (
        switch <= 0 or (plant.discrete and abs(steps - round(steps)) > 1e-6)
    ):
        raise CertificateError("the switch must come after the start, and on a sample.")

    whole = build_observer(plant, stages[0], (stages[1], switch) if switch else None)
    observer = replace(
        whole,
        model=own,
        readout=whole.state[:count, :].col_join(exosystem.estimates(whole.state[size:, :])),
        initial=sp.ImmutableMatrix([*own.states, *[0] * (plant.size - count)]),
        extras=exosystem.extras,
    )
    certificate, hum_overshoot = _certificate(exosystem, count, plant, proofs, switch)
    last = stages[0]
    seen = floats(plant.H - last.injection * plant.C)
    middle = floats(last.closed(plant.A)) + floats(last.closed(plant.G)) * plant.centres @ seen
    gain = floats(last.gain)
    details = _loop_details(gain[size:], middle, (period or 1.0) if plant.discrete else None)
    details |= {"hum_overshoot": hum_overshoot, "injection": floats(last.injection)}
    details["form"] = "vertices" if last.multipliers is None else "multipliers"
    if period is not None:
        details["dt"] = period
    observer = in_tune(observer, exosystem, last.decay)
    return Checked(observer, certificate, gain[:size], details, (_how(plant, last),))


def _how(plant: Plant, stage: Stage) -> str:
    if not plant.structure.channels:
        return "The loop is linear, and a Lyapunov matrix proves that it is stable (Corollary 1)."
    means = "at the vertices" if stage.multipliers is None else "with slope multipliers"
    return f"Observer and filter are proved together, by a strict LMI {means}."


class _Part(Lyapunov):
    """The same V, for an error that starts in some coordinates and is read from others."""

    def __init__(self, whole: Lyapunov, readout: sp.MatrixBase, embedding: sp.MatrixBase):
        vars(self).update(vars(whole))
        self._whole, self._readout, self._embedding = whole, readout, embedding

    def reach(self, readout: sp.MatrixBase | None = None) -> float:
        return self._whole.reach(self._readout if readout is None else readout)

    def start(self, embedding: sp.MatrixBase | None = None) -> float:
        return self._whole.start(self._embedding if embedding is None else embedding)

    def ratio(self, other: Lyapunov) -> float:
        return self._whole.ratio(other._whole if isinstance(other, _Part) else other)


def _certificate(
    exosystem: Exosystem, count: int, plant: Plant, proofs: Sequence[Proved], switch: float | None
) -> tuple[Certificate, float]:
    """The guarantee for the first `count` states, and the overshoot from an error in the hum."""
    size, identity = len(exosystem.model.states), sp.eye(plant.size)

    def starting_in(embedding: sp.MatrixBase) -> Certificate:
        parts = [
            replace(proof, lyapunov=_Part(proof.lyapunov, identity[:count, :], embedding))
            for proof in proofs
        ]
        return certify(plant, parts[0], (parts[1], switch) if switch else None)

    added = plant.model.state_names[count:]
    found = starting_in(identity[:, :count])
    gains = {name: gain for name, gain in found.gains.items() if name not in added}
    joint = min(found.disturbance_gain, total(*gains.values()))
    found = replace(found, gains=gains, disturbance_gain=joint)
    if not exosystem.size:
        return found, 0.0
    overshoot = starting_in(identity[:, size:]).overshoot
    sentence = (
        f"The rejected hum leaves no lasting error, whatever its amplitude and phase: it adds at "
        f"most {overshoot * 1.001:.4g} exp(-decay t) a, where a is the root of the sum of its "
        f"squared amplitudes. That covers {_rejected(exosystem)}; anything else counts as noise."
    )
    return replace(found, assumptions=(*found.assumptions, sentence)), overshoot
