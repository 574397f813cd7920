"""From a model and a request to the record of a design."""

import math
from typing import Any

import numpy as np

from ....errors import InputError, NoDesignError
from ....symbolic.language.constants import floats
from ....symbolic.model import Model, uncertainty
from ...certificates.stage import Stage
from ...certificates.stored_structure import structure_record
from ...plant.lure import LurePlant, lure_plant
from ...plant.scales import scales
from ...synthesis.bisection import two_digits
from ...synthesis.decay import chosen_note
from ...synthesis.diagnosis import design_stage
from ...synthesis.request import Request
from ...synthesis.solver import UNFINISHED
from ...synthesis.solving import Solved

_MOST_STEPS = 1e15
_OBJECTIVES = {
    "h2": "the RMS error under the noise (H2)",
    "hinf": "the worst-case gain from the noise to the error (H-infinity)",
    "iss": "lambda in V' <= -2 decay V + lambda |d|^2, with P >= I",
}


def design_record(
    model: Model,
    request: Request,
    decay: float | None,
    period: float | None,
    startup_decay: float | None,
    switch_time: float | None,
) -> dict[str, Any]:
    plant = lure_plant(model, period, request.injection)
    startup = None if startup_decay is None else _startup(plant, startup_decay, request)
    last = design_stage(plant, request, decay, ceiling=(startup_decay or math.inf) / 4)
    for solution in filter(None, (startup, last)):
        _refuse_unbounded_injection(plant, solution.proof)
    notes = [f"The gain is tuned for {_OBJECTIVES[request.objective]}."]
    if not last.optimal:
        notes = [UNFINISHED]
    notes += last.notes
    if decay is None:
        notes.append(chosen_note(last.proof.decay))
    if request.objective != "iss":
        notes += request.noise.notes()
    record = {**last.proof.record(), "dt": period, "startup": None}
    if startup:
        switch = switch_time or _switch_time(plant, startup, request)
        if plant.discrete:
            steps = switch / (period or 1)
            if steps > _MOST_STEPS:
                raise InputError(f"switch_time lies over {_MOST_STEPS:g} samples ahead. Lower it.")
            switch = max(1, math.ceil(steps - 1e-9)) * (period or 1)
        record["startup"] = {**startup.proof.record(), "until": switch}
    return {**record, **structure_record(plant.structure), "notes": notes}


def _refuse_unbounded_injection(plant: LurePlant, stage: Stage) -> None:
    """An uncertain parameter in an output must not reach a term of unbounded slope."""
    model = plant.model
    for index, output in stage.injection.todok():
        channel = plant.structure.channels[index]
        is_uncertain = any(
            name in uncertainty(model).parameters for name in model.h[output].free_symbols
        )
        if is_uncertain and math.isinf(channel.high - channel.low):
            raise plant.structure.unbounded(channel)


def _startup(plant: LurePlant, decay: float, request: Request) -> Solved[Stage]:
    try:
        return design_stage(plant, request, decay)
    except NoDesignError as failure:
        message = f"for the start-up gain, {failure._headline}"
        raise NoDesignError(message, failure.reason, failure.advice) from None


def _switch_time(plant: LurePlant, startup: Solved[Stage], request: Request) -> float:
    """When the envelope, from a corner of the domain, meets the start-up gain's own noise."""
    sizes = scales(plant.model).states
    stage = startup.proof
    overshoot = math.sqrt(np.linalg.cond(sizes[:, None] * floats(stage.P) * sizes))
    period = 1.0 if plant.discrete else request.noise.period
    passed = np.linalg.norm(floats(stage.gain) * request.noise.outputs / sizes[:, None])
    noise = passed * math.sqrt(period / (2 * stage.decay * (plant.period or 1)))
    fall = min(max(overshoot * math.sqrt(plant.size) / max(noise, 1e-300), 20), 1e9)
    return two_digits(math.log(fall) / stage.decay)
