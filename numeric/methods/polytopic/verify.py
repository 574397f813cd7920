"""From a stored record to the observer and its certificate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from ....errors import CertificateError
from ....symbolic.language.printing import rounded
from ....symbolic.lure.structure import floats
from ....symbolic.model import Model, algebraic_obstacle, nominal
from ...certificates.lure import certify, prove_gains
from ...certificates.lure_observer import build_observer
from ...certificates.lyapunov import product
from ...certificates.records import damaged, entry, number
from ...certificates.stage import Stage
from ...certificates.stored_structure import restore_structure
from ...plant.lure import Plant
from .. import Checked


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    if reason := algebraic_obstacle(model):
        raise CertificateError(reason)
    f, h = nominal(model)
    structure = restore_structure(record, [*f, *h], model.states, model.domain)
    period = None if entry(record, "dt") is None else number(record, "dt")
    if period is not None and (period <= 0 or model.discrete):
        raise damaged("dt", "greater than zero, and only for a continuous-time model")
    plant = Plant(model, structure, period)
    stages = [Stage.read(record, plant)]
    if entry(record, "startup") is not None:
        stages.append(Stage.read(record["startup"], plant))
    plant = plant.given(*(stage.injection for stage in stages))
    last = prove_gains(plant, stages[0])
    details: dict[str, Any] = {"injection": floats(last.stage.injection)}
    notes = list(_how(plant, last.stage, details))
    if last.stage.noise_decay == last.stage.decay and not plant.discrete:
        gain = product(last.lyapunov.reach(), last.iss)
        details["lambda"] = product(2 * last.stage.decay, gain, gain)
        notes.append(f"lambda is {details['lambda']:.6g}.")
    if period is not None:
        details |= {"dt": period, "Gamma": floats(plant.hold)}

    if len(stages) == 1:
        observer, certificate = build_observer(plant, last.stage, None), certify(plant, last, None)
    else:
        first = prove_gains(plant, stages[1])
        switch = number(record["startup"], "until")
        steps = switch / (period or 1)
        is_on_a_sample = math.isfinite(steps) and math.isclose(steps, round(steps), rel_tol=1e-14)
        if switch <= 0 or (plant.discrete and not is_on_a_sample):
            raise CertificateError("the switch must come after the start, and on a sample.")
        observer = build_observer(plant, last.stage, (first.stage, switch))
        certificate = certify(plant, last, (first, switch))
        details |= {"startup_gain": floats(first.stage.gain), "switch_time": switch}
        notes.append(f"A start-up gain with decay {first.stage.decay:g} runs until {switch:g}.")
    return Checked(observer, certificate, floats(last.stage.gain), details, tuple(notes))


def _how(plant: Plant, stage: Stage, details: dict[str, Any]) -> Iterator[str]:
    channels, driven = plant.structure.channels, plant.driven(stage.injection)
    active = [c for i, c in enumerate(channels) if i not in driven and c.low < c.high]
    if stage.multipliers is None:
        details |= {"form": "vertices", "vertices": 2 ** len({channel.tie for channel in active})}
        count = details["vertices"]
        yield f"Proved at {count} vertices." if count > 1 else "The error moves linearly: 1 vertex."
    else:
        details["form"] = "multipliers"
        yield f"Proved with {len(active)} slope multiplier(s), by the circle criterion."
    states = sp.Matrix(plant.model.states)
    if taken := dict.fromkeys(rounded((channels[index].H * states)[0]) for index in driven):
        yield f"Inside the nonlinear terms, the measurement stands in for {', '.join(taken)}."
    if any(row not in driven for row, _ in stage.injection.todok()):
        yield "The output error is injected inside the nonlinear terms too."
