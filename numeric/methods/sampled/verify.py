"""From a stored record to the observer and its certificate."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ...._plain import rounded_up
from ....errors import CertificateError, InputError
from ....symbolic.language.constants import exact, floats
from ....symbolic.language.printing import rounded
from ....symbolic.model import Model
from ....symbolic.observer import INTEGRATION, STEP_TOLERANCE, Corrector, Schedule
from ...certificates.assumptions import model_assumptions, time_assumption
from ...certificates.records import (
    Record,
    array,
    arrays,
    damaged,
    entry,
    exact_matrix,
    exact_texts,
    positive_number,
    stored_count,
)
from ...certificates.stored_structure import restore_nominal, structure_record
from ...plant.correctors import integration_error
from ...plant.lure import LurePlant
from ..base import Checked
from .proof import Clock, Phase, SampledProof
from .states import SampledStates
from .system import MOST_PHASES, MOST_PIECES, MOST_SUBSTEPS, SampledSystem, with_ties


def verify(model: Model, record: Record) -> Checked:
    proof = _read(model, record)
    schedule, substeps = proof.clock.schedule, stored_count(record, "substeps", MOST_SUBSTEPS)
    gains = tuple(phase.gain for phase in proof.phases)
    observer = proof.system.observer(Corrector(schedule, gains, substeps))
    certificate, details = proof.certificate(), _details(proof)
    sentences = [*model_assumptions(model), *_sampling_assumptions(model, schedule)]
    if not model.discrete:
        size = integration_error(observer)
        details |= {"substeps": substeps, "integration_error": size}
        sentences.append(_integration(substeps, size, certificate.gains[INTEGRATION]))
    certificate = replace(certificate, assumptions=tuple(sentences))
    gain, notes = details["gains"][0], tuple(_how(proof))
    return Checked(observer, certificate, gain, details, notes, states=SampledStates(proof))


def record_of(proof: SampledProof, substeps: int) -> dict[str, Any]:
    def listed(matrix: sp.MatrixBase | None) -> Any:
        return None if matrix is None else floats(matrix).tolist()

    schedule = proof.clock.schedule
    return {
        "dt": schedule.dt,
        "max_dt": schedule.max_dt,
        "multiples": schedule.multiples,
        "substeps": substeps,
        "decay": proof.decay,
        "knots": proof.clock.knots,
        "injected": [exact_texts(argument)[0] for argument in proof.system.injected],
        "phases": [
            {
                "gain": listed(phase.gain),
                "P": list(map(listed, phase.P)),
                "flow_multipliers": listed(phase.flow_multipliers),
                "jump_multipliers": listed(phase.jump_multipliers),
            }
            for phase in proof.phases
        ],
        **structure_record(proof.system.plant.structure),
    }


def _read(model: Model, record: Record) -> SampledProof:
    plant = with_ties(LurePlant(model, restore_nominal(record, model)))
    if plant.box.unbounded:
        raise CertificateError("a slope has no bound.")
    count = len(entry(record, "injected", list))
    injected = exact_matrix(record, "injected", count, plant.size)
    system = SampledSystem(plant, tuple(injected[row, :] for row in range(count)))
    clock, stored = _clock(model, record), entry(record, "phases", list)
    if len(stored) != clock.schedule.phases:
        raise damaged("phases", "one for each sample until the periods repeat")
    phases = [_phase(part, system, clock, index) for index, part in enumerate(stored)]
    return SampledProof(system, clock, positive_number(record, "decay"), phases)


def _clock(model: Model, record: Record) -> Clock:
    dt, max_dt = positive_number(record, "dt"), positive_number(record, "max_dt")
    multiples = array(record, "multiples", len(model.output_names)).tolist()
    if not all(value.is_integer() and 1 <= value <= MOST_PHASES for value in multiples):
        raise damaged("multiples", f"whole numbers from 1 to {MOST_PHASES}")
    if max_dt < dt:
        raise damaged("max_dt", "at least dt")
    schedule = Schedule(dt, max_dt, tuple(map(int, multiples)), model.discrete)
    knots = arrays(record, "knots").tolist()
    is_rising = all(first < second for first, second in itertools.pairwise(knots))
    if not (2 <= len(knots) <= MOST_PIECES + 1 and is_rising and knots[0] == 0):
        raise damaged("knots", "times that rise from 0")
    if model.discrete and (dt != 1 or knots != list(range(len(knots)))):
        raise damaged("knots", "the steps 0, 1, ... for a discrete-time model, with dt 1")
    if knots[-1] < schedule.longest:
        raise CertificateError(f"the Lyapunov function ends before a step of {max_dt:g} does.")
    return Clock(schedule, tuple(knots))


def _phase(record: Record, system: SampledSystem, clock: Clock, index: int) -> Phase:
    def multipliers(key: str, *shape: int) -> sp.MatrixBase | None:
        return None if entry(record, key) is None else exact(array(record, key, *shape))

    order, due = system.order, np.array(clock.schedule.due(index))
    gain = array(record, "gain", order, len(due))
    if gain[:, ~due].any():
        raise CertificateError("a gain uses an output at a sample at which it is not due.")
    return Phase(
        exact(gain),
        list(map(exact, array(record, "P", len(clock.knots), order, order))),
        multipliers("flow_multipliers", len(clock.ends), len(system.flow_channels)),
        multipliers("jump_multipliers", 1, len(system.jump_channels)),
    )


def _has_multipliers(phase: Phase) -> bool:
    return phase.flow_multipliers is not None or phase.jump_multipliers is not None


def _details(proof: SampledProof) -> dict[str, Any]:
    system, schedule, first = proof.system, proof.clock.schedule, proof.phases[0]
    plant, gains = system.plant, np.array([floats(phase.gain) for phase in proof.phases])
    periods = (multiple * schedule.dt for multiple in schedule.multiples)
    details: dict[str, Any] = {
        "injection": floats(system.S) @ gains[0, plant.size :],
        "form": "multipliers" if _has_multipliers(first) else "vertices",
        "gains": gains[:, : plant.size],
        "max_dt": schedule.max_dt,
        "periods": dict(zip(plant.model.output_names, periods, strict=True)),
        "pieces": len(proof.clock.knots) - 1,
    }
    if not _has_multipliers(first):
        parts = system.flow_channels, system.jump_channels
        details["vertices"] = max(plant.box[channels].vertex_count for channels in parts)
    if not plant.discrete:
        details["dt"] = schedule.dt
        # This proof has no use for Gamma, but programs may expect it of any design with a period.
        with contextlib.suppress(InputError):
            details["Gamma"] = floats(replace(plant, period=schedule.dt).hold)
    return details


def _sampling_assumptions(model: Model, schedule: Schedule) -> Iterator[str]:
    if model.discrete:
        yield time_assumption(model)
    slow = [
        f"{name} at one in every {multiple}"
        for name, multiple in zip(model.output_names, schedule.multiples, strict=True)
        if multiple > 1
    ]
    within = "" if model.discrete else f", to within {100 * STEP_TOLERANCE:g}%"
    holding = "every output"
    if slow:
        holding = f"the outputs that are due: all at the first, and then {', '.join(slow)}"
    lost = " Samples may be lost within that range." * (2 * schedule.dt <= schedule.longest)
    yield f"Samples come {schedule} apart{within}, and hold {holding}.{lost * (not slow)}"
    yield "e(0) is the error of the first guess, before the first sample corrects it."
    if not model.discrete:
        held = (
            " Each input is held from one row to the next, or goes straight if the run interpolates"
            " it. What it does otherwise acts as noise on the states."
        )
        yield (
            "The proof is about the continuous plant, at the samples and between them."
            + held * bool(model.inputs)
        )


def _integration(substeps: int, size: float, gain: float) -> str:
    return (
        f"The prediction takes {substeps} Runge-Kutta substep{'s' * (substeps > 1)} in each dt, or "
        "more where terms in t call for them. "
        f"What that misses of the rates is the disturbance '{INTEGRATION}', whose gain of "
        f"{rounded_up(gain)} is proved. Its size is not: it is estimated at {size:.2g} from points "
        f"of the domain, which would add {size * gain:.2g} to the bound."
    )


def _how(proof: SampledProof) -> Iterator[str]:
    system, count = proof.system, len(proof.clock.knots) - 1
    means = "with slope multipliers" if _has_multipliers(proof.phases[0]) else "at the vertices"
    yield "Each sample adds the gain times y - h(estimate), so row k uses sample k."
    yield (
        f"Proved {means}, with a Lyapunov function of the time since the last sample in "
        f"{count} piece{'s' * (count > 1)}."
    )
    if len(proof.phases) > 1:
        yield f"The gain repeats after {len(proof.phases)} samples. That of the first is shown."
    states = sp.Matrix(system.plant.model.states)
    if arguments := ", ".join(rounded((row * states)[0]) for row in system.injected):
        yield f"Inside the nonlinear terms, a share of the last innovation is added to {arguments}."
