"""From a request to the record of a design: jointly, or around an observer that stays as it is."""

from __future__ import annotations

import itertools
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ....errors import InputError, NoDesignError
from ....symbolic.lure.splitting import find_structure
from ....symbolic.lure.structure import Structure, floats
from ....symbolic.model import Model, nominal
from ....symbolic.observer import Observer
from ....symbolic.ranges.balls import Array
from ...certificates.gains import refuse_unbounded_parameters
from ...certificates.stage import Stage
from ...certificates.stored_structure import restore_structure, structure_record
from ...design.designs import Design, load_design
from ...plant.lure import Plant, plant_of
from ...plant.noise import NoiseLevels
from ...synthesis.decay import choose_decay, two_digits
from ...synthesis.diagnosis import explain, period_holds, slower_decay
from ...synthesis.lure_design import Request, find_stage
from ...synthesis.modes import slowest_hidden_mode
from .. import METHODS
from ..polytopic.design import design_noise
from .exosystem import Exosystem
from .filter import predictor_rate, with_predictor
from .hosts import extension_host, hosted
from .injection import Injection, matrix_option, separated
from .lmis import Loop
from .passive_lmis import passive_gain
from .resonance import refuse_resonance
from .uncertified import unproved_filter

_UNCHANGED = "The observer's gain is unchanged"
_JOINTLY = "Design observer and filter together: leave out observer, gain and kappa."


@dataclass(frozen=True)
class Wishes:
    decay: float | None
    max_gain: float | None
    form: str


@dataclass(frozen=True, eq=False)
class _Given:
    """The observer to wrap. Where its error system is known, it has a structure and stages."""

    observer: Observer
    decay: float | None = None
    structure: Structure | None = None
    #: The structure as the record holds it.
    stored: Structure | None = None
    #: L and K: the lasting pair, and then any for the start-up.
    gains: tuple[tuple[Array, sp.MatrixBase], ...] = ()
    #: The plant to which the structure belongs, if that is not the model.
    host: Model | None = None


def _record(exosystem: Exosystem, **entries: Any) -> dict[str, Any]:
    empty = dict.fromkeys(("wrapped", "kappa", "passivity", "loop", "unproved"))
    return exosystem.record() | empty | entries


def _loop_record(plant: Plant, stored: Structure, stages: list[Stage]) -> dict[str, Any]:
    return {
        **stages[0].record(),
        "dt": plant.period,
        "startup": stages[1].record() if stages[1:] else None,
        "terms": structure_record(stored)["terms"],
        "slopes": structure_record(plant.structure)["slopes"],
    }


def jointly(
    exosystem: Exosystem, wishes: Wishes, objective: str, period: float | None
) -> dict[str, Any]:
    """L and G from one LMI: a polytopic design for the plant and the exosystem together."""
    model = exosystem.model
    if period is not None:
        if model.discrete:
            raise InputError("the model is in discrete time already. Leave out dt.")
        exosystem.require_sampled(period)
    refuse_resonance(exosystem)
    structure = find_structure(model, as_estimated=True)
    plant = Plant(exosystem.extended, exosystem.lifted(structure), period)
    plant = plant.given(plant.measured_injection)
    request = Request(design_noise(model), objective, wishes.form, max_gain=wishes.max_gain)
    decay = wishes.decay or _chosen_decay(exosystem, request, period)
    request = replace(request, noise=_with_drifting_hum(exosystem, request.noise, decay))
    hidden = slowest_hidden_mode(plant)
    hidden = hidden if hidden and hidden.decay <= (wishes.decay or 0) else None
    solution = failure = None
    if not hidden and period_holds(plant):
        try:
            solution = find_stage(plant, decay, request)
        except NoDesignError as error:
            failure = error
            if wishes.decay is None and (best := slower_decay(plant, decay, request)):
                solution = find_stage(plant, two_digits(best / 2), request)
    if solution is None:
        why = explain(plant, decay, request, hidden, failure, was_asked=wishes.decay is not None)
        advice = [a for a in why.advice if not any(name in a for name in exosystem.state_names)]
        advice.append("Reject fewer frequencies, above all those near the plant's own.")
        advice.append(
            "Wrap a design that has no filter (--option observer=FILE), with no decay. Where "
            "that loop is stable but has no proof, it is returned uncertified."
        )
        raise NoDesignError(f"with the filter, {why._headline}", why.reason, advice)
    notes = [f"The observer's gain and the filter's were designed together ({objective})."]
    if wishes.decay is None:
        notes.append(
            f"No decay was asked for. {solution.stage.decay:g} was chosen from the plant's own "
            "speed, its noise and the spacing of the frequencies."
        )
    return _record(exosystem, loop=_loop_record(plant, structure, [solution.stage]), notes=notes)


def _chosen_decay(exosystem: Exosystem, request: Request, period: float | None) -> float:
    """What suits the plant alone, unless poles lie so close that it takes longer to part them."""
    plant = plant_of(exosystem.model, period, "auto")
    hidden = slowest_hidden_mode(plant)
    alone = choose_decay(plant, request, hidden if hidden and hidden.decay > 0 else None)
    own = np.linalg.eigvals(plant.structure.jacobian(plant.centres)[: plant.size]).astype(complex)
    if exosystem.model.discrete:
        own = np.log(own[own != 0])
    tones = [
        {sign * 1j * math.tau * exosystem.in_hertz(f) for f in frequencies for sign in (1, -1)}
        for frequencies in exosystem.by_output
    ]
    # An output without a tone parts that tone from the plant's poles, however close they are.
    pairs = [*itertools.product(set.intersection(*tones), own)]
    pairs += [pair for shared in tones for pair in itertools.combinations(shared, 2)]
    return two_digits(min([alone, *(abs(first - second) / 2 for first, second in pairs)]))


def _with_drifting_hum(exosystem: Exosystem, noise: NoiseLevels, decay: float) -> NoiseLevels:
    """The hum is given the drift for which a Kalman filter would follow it a little too slowly."""
    sensors = noise.outputs[exosystem.owners]
    drift = decay * math.sqrt(noise.period) * sensors / 2
    return replace(noise, states=np.concatenate([noise.states, drift]))


def around_design(
    exosystem: Exosystem, wishes: Wishes, filter_gain: Any, source: Any
) -> dict[str, Any]:
    model = exosystem.model
    if not isinstance(source, Design | str | os.PathLike):
        raise InputError("observer must be a Design, the path of a saved one, or 'passive'.")
    if isinstance(source, str) and source in METHODS and not os.path.exists(source):
        raise InputError(
            f"observer is a design and not a method. Make one (obsynth design MODEL --method "
            f"{source} -o plain.json), and give that file."
        )
    inner = source if isinstance(source, Design) else load_design(source)
    if inner.method == "internal-model":
        raise InputError("that design has a filter already. Give all frequencies to one filter.")
    if inner.model != model:
        same = ("states", "output_names", "inputs", "f", "h", "domain", "discrete")
        if any(getattr(inner.model, key) != getattr(model, key) for key in same):
            raise InputError(
                f"the observer was designed for another model, {inner.model.name}. Its equations "
                "and domain must be those of this one."
            )
        inner = Design(model, inner.method, inner._record)
    given = _Given(inner._observer, inner.decay)
    if inner._observer.period:
        exosystem.require_sampled(inner._observer.period)
    record, (f, h) = inner._record, nominal(model)
    if inner.method == "dynamic-extension":
        structure = restore_structure(record, [*f, *h], model.states, model.domain)
        host, gain = extension_host(model, inner.gain, inner.details)
        structure = hosted(structure, host, inner.gain, inner.details["L_eta"])
        pair = (gain, sp.zeros(len(structure.channels), len(h)))
        given = replace(given, structure=structure, stored=structure, gains=(pair,), host=host)
    elif inner.method == "polytopic":
        structure = restore_structure(record, [*f, *h], model.states, model.domain)
        plant = Plant(model, structure, record["dt"])
        stages = [Stage.read(part, plant) for part in (record, record["startup"]) if part]
        structure = replace(structure, widened=())
        gains = tuple((floats(stage.gain), stage.injection) for stage in stages)
        given = replace(given, structure=structure, stored=structure, gains=gains)
    wrapped = {"method": inner.method, "solution": inner._record}
    return _record(exosystem, wrapped=wrapped, **_around(exosystem, wishes, filter_gain, given))


def around_injection(
    exosystem: Exosystem, wishes: Wishes, filter_gain: Any, gain: Any, kappa: Any
) -> dict[str, Any]:
    model = exosystem.model
    injection = Injection.linear(model, gain) if kappa is None else Injection.asked(model, kappa)
    given = _Given(injection.observer())
    try:
        stored = injection.structure()
    except InputError:  # kappa has a jump or a pole: it can run, but it has no slope bounds
        pass
    else:
        structure, L, K = separated(model, stored)
        given = replace(given, structure=structure, stored=stored, gains=((floats(L), K),))
    found = _around(exosystem, wishes, filter_gain, given)
    return _record(exosystem, kappa=injection.texts, **found)


def passively(
    exosystem: Exosystem, wishes: Wishes, filter_gain: Any, metric: Any, ell: float | None
) -> dict[str, Any]:
    refuse_resonance(exosystem)
    gain, assumptions = passive_gain(exosystem, metric, ell)
    filter_gain = "gamma" if filter_gain is None else filter_gain
    return around_injection(exosystem, wishes, filter_gain, gain, None) | {"passivity": assumptions}


def _around(exosystem: Exosystem, wishes: Wishes, option: Any, given: _Given) -> dict[str, Any]:
    """The record's entries for a filter around `given`: with a proof if one is found."""
    fixed = _fixed_gain(exosystem, option, wishes)
    refuse_unbounded_parameters(exosystem.model)
    refuse_resonance(exosystem)
    hosting = replace(exosystem, model=given.host) if given.host else exosystem
    plant = _provable_plant(hosting, given, wishes)
    best = 0.0
    if plant and given.stored:
        stages = []
        for index, (L, K) in enumerate(given.gains):
            loop = Loop(hosting, plant, L, K, wishes.form)
            stage, best = _stage(loop, wishes, fixed, None if index else given.decay)
            if stage is None:
                break
            stages.append(stage)
        else:
            record = _loop_record(plant, given.stored, stages)
            return {"loop": record, "notes": _notes(exosystem, wishes, fixed, given, stages[0])}
    if wishes.decay is None:
        rate = predictor_rate(given.observer, given.decay)
        inner = with_predictor(given.observer, rate)
        found = unproved_filter(exosystem, inner, given.decay, fixed, wishes.max_gain, _JOINTLY)
        return {"unproved": {**found, "predictor": rate}, "notes": [_UNCHANGED + "."]}
    advice = [_JOINTLY]
    if 0 < best < wishes.decay / 0.95:
        advice.append(f"Ask for less: about {two_digits(0.95 * best):g} can be had.")
    else:
        advice.append("Leave out decay, and take the loop uncertified if it is stable.")
    if fixed is not None:
        advice.append("Let the filter's gain be tuned: filter_gain='tuned'.")
    raise NoDesignError(
        f"decay {wishes.decay:g} is not proved for the filter around this observer.", advice=advice
    )


def _fixed_gain(exosystem: Exosystem, option: Any, wishes: Wishes) -> Array | None:
    if not exosystem.size or (isinstance(option, str) and option == "gamma"):
        gain = floats(exosystem.Gamma)
    elif option is None or (isinstance(option, str) and option == "tuned"):
        return None
    elif isinstance(option, str):
        raise InputError(f"filter_gain is 'tuned', 'gamma' or a matrix, not '{option}'.")
    else:
        gain = matrix_option(option, "filter_gain", *exosystem.Gamma.shape)
    if wishes.max_gain is not None:
        raise InputError("max_gain limits a gain that is tuned, and none is. Leave it out.")
    return gain


def _provable_plant(exosystem: Exosystem, given: _Given, wishes: Wishes) -> Plant | None:
    """The extended plant, if the loop has an error system with bounded enough slopes."""
    if given.structure is None:
        return None
    injections = [K for _, K in given.gains]
    plant = Plant(exosystem.extended, exosystem.lifted(given.structure), given.observer.period)
    plant = plant.given(*injections)
    for K in injections:
        if any(column not in plant.linear_outputs for _, column in K.todok()):
            return None
        for index, channel in enumerate(plant.structure.channels):
            open_ends = math.isinf(channel.low) + math.isinf(channel.high)
            most = 0 if plant.discrete or wishes.form == "vertices" else 1
            if open_ends > most and (open_ends == 2 or index not in plant.driven(K)):
                return None
    return plant


def _stage(
    loop: Loop, wishes: Wishes, fixed: Array | None, own: float | None
) -> tuple[Stage | None, float]:
    """A proved stage, and the best decay in sight. `own` is that of the observer without filter."""
    poles = loop.unfiltered_speed()
    unfiltered = own or 0.9 * poles
    if not poles > 0:
        return None, 0.0
    wanted = 1.03 * (wishes.decay or unfiltered)
    if fixed is None:
        limit = wishes.max_gain or math.inf
        # Poles faster than the observer's own take a huge gain, so only a wish calls for them.
        enough = min(1.3 * wanted, max(0.95 * poles, 1.05 * (wishes.decay or 0)))
        found = loop.search(loop.first_gain(enough, limit), wanted, limit=limit)
    elif loop.speed(fixed) > 0:
        found = loop.search(fixed, wanted, limit=None)
    else:
        return None, 0.0
    best = loop.decay(found)
    if wishes.decay:
        return loop.stage(found, wishes.decay) if best > 0.9 * wishes.decay else None, best
    if not best > 0:
        return None, 0.0
    first = own if own and best >= wanted else two_digits(min(0.9 * best, unfiltered))
    stages = (loop.stage(found, decay) for decay in (first, two_digits(first / 8)))
    return next(filter(None, stages), None), best


def _notes(
    exosystem: Exosystem, wishes: Wishes, fixed: Array | None, given: _Given, stage: Stage
) -> list[str]:
    tuned = fixed is None and exosystem.size
    notes = [_UNCHANGED + ("; the filter's was tuned." if tuned else ".")]
    if wishes.decay is None:
        alone = f" Without the filter it was {given.decay:g}." if given.decay else ""
        notes.append(f"No decay was asked for, and {stage.decay:g} was chosen.{alone}")
    return notes
