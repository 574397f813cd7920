"""From a model and a request to the record of a design."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import InputError, NoDesignError
from ....symbolic.lure.splitting import find_structure
from ....symbolic.lure.structure import floats
from ....symbolic.model import Model
from ...certificates.assumptions import is_parameter
from ...certificates.gains import refuse_unbounded_parameters
from ...certificates.stage import Stage
from ...certificates.stored_structure import structure_record
from ...plant.lure import Plant, plant_of
from ...plant.noise import NoiseLevels, default_state_noise, noise_levels
from ...plant.scales import scales
from ...synthesis.decay import candidate_decays, natural_decay, quiet_decay, two_digits
from ...synthesis.diagnosis import explain, period_holds, slower_decay
from ...synthesis.lure_design import Request, find_stage
from ...synthesis.modes import slowest_hidden_mode
from ...synthesis.solving import Solution

_MOST_NAMES, _MOST_STEPS = 10, 1e15
_OBJECTIVES = {
    "h2": "the RMS error under the noise (H2)",
    "hinf": "the worst-case gain from the noise to the error (H-infinity)",
    "iss": "lambda in V' <= -2 decay V + lambda |d|^2, with P >= I",
}


def design_noise(model: Model) -> NoiseLevels:
    """The declared noise, with a trace on every state: without it P may grow without bound."""
    find_structure(model)  # refuses a pole at any value of an uncertain parameter
    refuse_unbounded_parameters(model)
    levels, default = noise_levels(model), default_state_noise(model)
    if not model.noise:
        return levels
    declared = np.array([model.process_noise.get(name, 0.0) for name in model.state_names])
    trace = 3e-3 * ((declared / default).max() or 1) * default
    assumed = tuple(name for name in model.output_names if name not in model.sensor_noise)
    return replace(levels, states=np.maximum(declared, trace), assumed=assumed)


def design_record(
    model: Model,
    request: Request,
    decay: float | None,
    period: float | None,
    startup_decay: float | None,
    switch_time: float | None,
) -> dict[str, Any]:
    plant = plant_of(model, period, request.injection)
    startup = None if startup_decay is None else _startup(plant, startup_decay, request)
    last = _solution(plant, decay, request, (startup_decay or math.inf) / 4)
    for solution in filter(None, (startup, last)):
        _refuse_unbounded_injection(plant, solution.stage)
    notes = [f"The gain minimises a bound on {_OBJECTIVES[request.objective]}."]
    if not last.optimal:
        notes = ["The solver did not finish: the gain is certified, but may not be the quietest."]
    if decay is None:
        notes.append(
            f"No decay was asked for. {last.stage.decay:g} was chosen from the plant's own speed, "
            "and slowed as far as feasibility and noise called for."
        )
    if request.noise.assumed and request.objective != "iss":
        names = list(dict.fromkeys(request.noise.assumed))
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        listed = ", ".join(names[:_MOST_NAMES]) + more
        notes.append(f"[noise] gives no level for {listed}: defaults were used.")
    record = {**last.stage.record(), "dt": period, "startup": None}
    if startup:
        switch = switch_time or _switch_time(plant, startup, request)
        if plant.discrete:
            steps = switch / (period or 1)
            if steps > _MOST_STEPS:
                raise InputError(f"switch_time lies over {_MOST_STEPS:g} samples ahead. Lower it.")
            switch = max(1, math.ceil(steps - 1e-9)) * (period or 1)
        record["startup"] = {**startup.stage.record(), "until": switch}
    return {**record, **structure_record(plant.structure), "notes": notes}


def _refuse_unbounded_injection(plant: Plant, stage: Stage) -> None:
    """An uncertain parameter in an output must not reach a term of unbounded slope."""
    model = plant.model
    for index, output in stage.injection.todok():
        channel = plant.structure.channels[index]
        is_uncertain = any(is_parameter(model, name) for name in model.h[output].free_symbols)
        if is_uncertain and math.isinf(channel.high - channel.low):
            raise plant.structure.unbounded(channel)


def _startup(plant: Plant, decay: float, request: Request) -> Solution:
    try:
        return _solution(plant, decay, request)
    except NoDesignError as failure:
        message = f"for the start-up gain, {failure._headline}"
        raise NoDesignError(message, failure.reason, failure.advice) from None


def _solution(
    plant: Plant, asked: float | None, request: Request, ceiling: float = math.inf
) -> Solution:
    hidden = slowest_hidden_mode(plant)
    is_hopeless = hidden is not None and hidden.decay <= (asked or 0)
    if is_hopeless or not period_holds(plant):
        decay = asked or natural_decay(plant) / 1000
        cause = hidden if is_hopeless else None
        raise explain(plant, decay, request, cause, None, was_asked=asked is not None)
    decay = asked or min(candidate_decays(plant, hidden)[-1], ceiling)
    try:
        decay = asked or min(quiet_decay(plant, request, hidden), ceiling)
        return find_stage(plant, decay, request)
    except NoDesignError as failure:
        if asked is None and (best := slower_decay(plant, decay, request)):
            return find_stage(plant, two_digits(best / 2), request)
        raise explain(plant, decay, request, None, failure, was_asked=asked is not None) from None


def _switch_time(plant: Plant, startup: Solution, request: Request) -> float:
    """When the envelope, from a corner of the domain, meets the start-up gain's own noise."""
    sizes = scales(plant.model).states
    stage = startup.stage
    overshoot = math.sqrt(np.linalg.cond(sizes[:, None] * floats(stage.P) * sizes))
    period = 1.0 if plant.discrete else request.noise.period
    passed = np.linalg.norm(floats(stage.gain) * request.noise.outputs / sizes[:, None])
    noise = passed * math.sqrt(period / (2 * stage.decay * (plant.period or 1)))
    fall = min(max(overshoot * math.sqrt(plant.size) / max(noise, 1e-300), 20), 1e9)
    return two_digits(math.log(fall) / stage.decay)
