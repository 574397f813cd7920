"""From a stored record to the observer and its certificate."""

import math
from collections.abc import Iterator

from ...._plain import short_list
from ....errors import CertificateError
from ....symbolic.language.constants import floats
from ....symbolic.language.printing import rounded
from ....symbolic.language.sparse import times
from ....symbolic.lure.slopes import SlopeBox
from ....symbolic.model import Model
from ....symbolic.ranges.balls import product
from ...certificates.lure import LureProof
from ...certificates.records import Record, number
from ...certificates.stage import Stage, read_period, read_stages
from ...certificates.stored_structure import restore_nominal
from ...plant.lure import LurePlant
from ..base import Checked, FromErrors


def verify(model: Model, record: Record) -> Checked:
    plant = LurePlant(model, restore_nominal(record, model), read_period(record, model))
    stages = read_stages(record, plant)
    proof = LureProof(plant, stages, _switch_time(plant, record["startup"]))
    last, details = proof.last, proof.details(plant.size)
    box = proof.plant.feedback_box(last.stage.injection)
    if last.stage.multipliers is None:
        details["vertices"] = box.vertex_count
    notes = list(_how(proof.plant, last.stage, box))
    if last.stage.noise_decay == last.stage.decay and not plant.discrete:
        gain = product(last.lyapunov.readout_norm(), last.iss)
        details["lambda"] = product(2 * last.stage.decay, gain, gain)
        notes.append(f"lambda is {details['lambda']:.6g}.")
    return Checked(
        proof.observer.symbolic(),
        proof.certificate(),
        floats(last.stage.gain),
        details,
        (*notes, *proof.startup_notes()),
        lure=lambda: proof.observer,
        states=FromErrors(lambda: proof.state_errors(model)),
    )


def _switch_time(plant: LurePlant, startup: Record | None) -> float | None:
    if startup is None:
        return None
    switch = number(startup, "until")
    steps = switch / (plant.period or 1)
    is_on_a_sample = math.isfinite(steps) and math.isclose(steps, round(steps), rel_tol=1e-14)
    if switch <= 0 or (plant.discrete and not is_on_a_sample):
        raise CertificateError("the switch must come after the start, and on a sample.")
    return switch


def _how(plant: LurePlant, stage: Stage, box: SlopeBox) -> Iterator[str]:
    channels, driven, count = (
        plant.structure.channels,
        plant.driven(stage.injection),
        box.vertex_count,
    )
    if stage.multipliers is None:
        yield f"Proved at {count} vertices." if count > 1 else "The error moves linearly: 1 vertex."
    else:
        yield f"Proved with {len(box.varying)} slope multiplier(s), by the circle criterion."
    states = plant.model.states
    if taken := [times(channels[index].H, states)[0] for index in driven]:
        names = short_list(dict.fromkeys(map(rounded, taken)))
        yield f"Inside the nonlinear terms, the measurement stands in for {names}."
    if any(row not in driven for row, _ in stage.injection.todok()):
        yield "The output error is injected inside the nonlinear terms too."
