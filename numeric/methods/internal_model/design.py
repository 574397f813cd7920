"""From a request to the record of a design: jointly, or around an observer that stays as it is."""

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ....errors import InputError, NoDesignError
from ....symbolic.growth import refuse_unbounded_parameters
from ....symbolic.language.constants import Array, floats
from ....symbolic.lure.structure import Structure
from ....symbolic.lure_form import find_structure
from ....symbolic.observer import Observer
from ...certificates.lure_observer import LureObserver
from ...certificates.saved import Recorded, read_saved
from ...certificates.stage import Stage
from ...certificates.stored_structure import structure_record
from ...options import matrix_option
from ...plant.lure import LurePlant, lure_plant
from ...plant.noise import NoiseLevels, design_noise
from ...synthesis.bisection import two_digits
from ...synthesis.budget import without_advice
from ...synthesis.decay import (
    LARGE,
    chosen_note,
    decay_range,
    default_decay,
    is_costly,
    natural_decay,
)
from ...synthesis.diagnosis import design_stage
from ...synthesis.forecast import settling_decay
from ...synthesis.lure_design import find_stage
from ...synthesis.modes import slowest_hidden_mode
from ...synthesis.request import Request
from .. import METHODS, method_named
from .circle import circle_obstacle
from .exosystem import Exosystem
from .filter import predictor_rate, with_predictor
from .filtered_plant import FilteredPlant
from .injection import Injection, separated
from .lmis import Loop
from .passive_lmis import passive_gain
from .resonance import refuse_resonance
from .uncertified import uncertified_filter
from .verify import verify

_UNCHANGED = "The observer's gain is unchanged"
_REPLACED = (
    "No filter is proved around a {} observer. The polytopic observer for the same period and "
    "decay was designed, with its own gain and assumptions, and is the one wrapped here."
)
_IN_TURN = (
    "One LMI for both gains had no solution. The polytopic observer was designed first, and the "
    "filter was tuned around it: its nonlinear terms get the filtered output."
)
_JOINTLY = "Design observer and filter together: leave out observer, gain and kappa."


@dataclass(frozen=True)
class Specification:
    decay: float | None
    max_gain: float | None
    form: str


@dataclass(frozen=True, eq=False)
class _Form:
    lure: LureObserver
    #: Its structure as the record holds it.
    stored: Structure
    #: See `Injection.structure`.
    continued: bool = False


@dataclass(frozen=True, eq=False)
class _Given:
    """The observer to wrap. Without a Lur'e form, the loop around it has no proof."""

    observer: Observer
    decay: float | None
    forms: Iterable[_Form]


def _record(exosystem: Exosystem, **entries: Any) -> dict[str, Any]:
    empty = dict.fromkeys(("wrapped", "kappa", "passivity", "loop", "unproved"))
    return exosystem.record() | empty | entries


def _loop_record(plant: LurePlant, stored: Structure, stages: list[Stage]) -> dict[str, Any]:
    return {
        **stages[0].record(),
        "dt": plant.period,
        "startup": stages[1].record() if stages[1:] else None,
        "terms": structure_record(stored)["terms"],
        "slopes": structure_record(plant.structure)["slopes"],
    }


def jointly(
    exosystem: Exosystem, spec: Specification, objective: str, period: float | None
) -> dict[str, Any]:
    """L and G from one LMI: a polytopic design for the plant and the exosystem together."""
    model = exosystem.model
    if period is not None:
        exosystem.require_sampled(period)
    refuse_resonance(exosystem)
    structure = find_structure(model, as_estimated=True)
    plant = LurePlant(exosystem.extended, exosystem.lifted(structure), period)
    plant = plant.given(plant.measured_injection)
    request = Request(design_noise(model), objective, spec.form, max_gain=spec.max_gain)
    decay = spec.decay or _chosen_decay(exosystem, plant, structure, request)
    request = replace(request, noise=_with_drifting_hum(exosystem, request.noise, decay))
    attempt = partial(design_stage, plant, request, spec.decay, chosen=decay, own=model)
    alone, stage = lure_plant(model, period, "auto"), None
    reasons = _circle_reasons(exosystem, alone)
    if alone.structure.measured and not reasons and spec.max_gain is None:
        try:
            with without_advice():
                stage = attempt()
        except NoDesignError:
            if record := _in_turn(exosystem, spec, objective, period):
                return record
    try:
        stage = stage or attempt()
    except NoDesignError as why:
        advice = [*reasons, *why.advice]
        advice.append("Reject fewer frequencies, above all those near the plant's own.")
        advice.append(
            "Wrap a design that has no filter (--option observer=FILE), with no decay. Where "
            "that loop is stable but has no proof, it is returned uncertified."
        )
        raise NoDesignError(f"with the filter, {why._headline}", why.reason, advice) from None
    notes = [f"The observer's gain and the filter's were designed together ({objective})."]
    if spec.decay is None:
        notes.append(chosen_note(stage.proof.decay))
    return _record(exosystem, loop=_loop_record(plant, structure, [stage.proof]), notes=notes)


def _in_turn(
    exosystem: Exosystem, spec: Specification, objective: str, period: float | None
) -> dict[str, Any] | None:
    """A proved filter around an observer that injects y, which the joint LMI does not try."""
    model = exosystem.model
    options = {"objective": objective, "form": spec.form, "dt": period}
    options["decay"] = spec.decay and 1.5 * spec.decay  # the filter costs some speed
    try:
        with without_advice():
            inner = Recorded(model, "polytopic", method_named("polytopic").record(model, options))
            record = around_design(exosystem, spec, None, inner)
    except NoDesignError:
        return None
    notes = [_IN_TURN, *record["notes"][1:]]
    return record | {"notes": notes} if record["loop"] else None


def _chosen_decay(
    exosystem: Exosystem, plant: LurePlant, structure: Structure, request: Request
) -> float:
    """`plant` holds the exosystem too."""
    model, quick = exosystem.model, replace(request, objective="h2", quick=True)

    def trial(decay: float) -> Observer:
        noise = _with_drifting_hum(exosystem, request.noise, decay)
        stage = find_stage(plant, decay, replace(quick, noise=noise)).proof
        loop = _loop_record(plant, structure, [stage])
        return verify(model, _record(exosystem, loop=loop)).observer

    alone = lure_plant(model, plant.period, "auto")
    hidden = slowest_hidden_mode(alone)
    slow, limit = decay_range(alone, hidden if hidden and hidden.decay > 0 else None)
    limit = min(limit, _parting_decay(exosystem, alone))
    if plant.size > LARGE:
        settling = settling_decay(model) or math.inf
        return two_digits(min(limit, natural_decay(alone) / 4, 2 * settling))
    costly = is_costly(plant.size, plant.box.vertex_count)
    try:
        return default_decay(model, trial, (slow, limit), period=plant.period, costly=costly)
    except NoDesignError:
        return slow


def _parting_decay(exosystem: Exosystem, plant: LurePlant) -> float:
    """Poles that lie close take long to tell apart."""
    own = np.linalg.eigvals(plant.structure.jacobian(plant.box.centres)[: plant.size]).astype(
        complex
    )
    if exosystem.model.discrete:
        own = np.log(own[own != 0])
    tones = [
        {sign * 1j * math.tau * exosystem.in_hertz(f) for f in frequencies for sign in (1, -1)}
        for frequencies in exosystem.by_output
    ]
    # An output without a tone parts that tone from the plant's poles, however close they are.
    pairs = [*itertools.product(set.intersection(*tones), own)]
    pairs += [pair for shared in tones for pair in itertools.combinations(shared, 2)]
    return min((abs(first - second) / 2 for first, second in pairs), default=math.inf)


def _with_drifting_hum(exosystem: Exosystem, noise: NoiseLevels, decay: float) -> NoiseLevels:
    """The hum is given the drift for which a Kalman filter would follow it a little too slowly."""
    sensors = noise.outputs[exosystem.owners]
    drift = decay * math.sqrt(noise.period) * sensors / 2
    return replace(noise, states=np.concatenate([noise.states, drift]))


def around_design(
    exosystem: Exosystem, spec: Specification, filter_gain: Any, source: Any
) -> dict[str, Any]:
    model = exosystem.model
    if not isinstance(source, Recorded | str | os.PathLike):
        raise InputError("observer must be a Design, the path of a saved one, or 'passive'.")
    if isinstance(source, str) and source in METHODS and not os.path.exists(source):
        raise InputError(
            f"observer is a design and not a method. Make one (obsynth design MODEL --method "
            f"{source} -o plain.json), and give that file."
        )
    inner = source if isinstance(source, Recorded) else read_saved(source).design
    method = method_named(inner.method)
    if method.verify is verify:
        raise InputError("that design has a filter already. Give all frequencies to one filter.")
    if inner.model != model:
        same = ("states", "output_names", "inputs", "f", "h", "domain", "discrete")
        if any(getattr(inner.model, key) != getattr(model, key) for key in same):
            raise InputError(
                f"the observer was designed for another model, {inner.model.name}. Its equations "
                "and domain must be those of this one."
            )
    checked = method.check(model, inner._record)
    replaced = []
    if checked.observer.corrector and checked.certificate:
        # No filter is proved around a corrector, so its counterpart without one is wrapped.
        options = {"dt": checked.observer.period, "decay": checked.certificate.decay}
        method, replaced = method_named("polytopic"), [_REPLACED.format(inner.method)]
        inner = Recorded(model, "polytopic", method.record(model, options))
        checked = method.check(model, inner._record)
    if checked.observer.period:
        exosystem.require_sampled(checked.observer.period)
    decay = checked.certificate.decay if checked.certificate else None
    lure = checked.lure() if checked.lure else None
    given = _Given(checked.observer, decay, [_Form(lure, lure.plant.structure)] if lure else [])
    wrapped = {"method": inner.method, "solution": inner._record}
    found = _around(exosystem, spec, filter_gain, given)
    return _record(exosystem, wrapped=wrapped, **found | {"notes": replaced + found["notes"]})


def around_injection(
    exosystem: Exosystem, spec: Specification, filter_gain: Any, gain: Any, kappa: Any
) -> dict[str, Any]:
    model = exosystem.model
    injection = Injection.linear(model, gain) if kappa is None else Injection.asked(model, kappa)

    def form(stored: Structure, continued: bool) -> _Form:
        structure, gains = separated(model, stored)
        return _Form(LureObserver(LurePlant(model, structure), [gains]), stored, continued)

    given = _Given(injection.observer(), None, itertools.starmap(form, injection.structures()))
    found = _around(exosystem, spec, filter_gain, given)
    return _record(exosystem, kappa=injection.texts, **found)


def passively(
    exosystem: Exosystem, spec: Specification, filter_gain: Any, metric: Any, ell: float | None
) -> dict[str, Any]:
    refuse_resonance(exosystem)
    gain, assumptions = passive_gain(exosystem, metric, ell)
    filter_gain = "gamma" if filter_gain is None else filter_gain
    return around_injection(exosystem, spec, filter_gain, gain, None) | {"passivity": assumptions}


def _around(
    exosystem: Exosystem, spec: Specification, option: Any, given: _Given
) -> dict[str, Any]:
    """The record's entries for a filter around `given`: with a proof if one is found."""
    fixed = _fixed_gain(exosystem, option, spec)
    refuse_unbounded_parameters(exosystem.model)
    refuse_resonance(exosystem)
    best, reasons = 0.0, []
    for form in given.forms:
        lure, stages = form.lure, []
        hosting = replace(exosystem, model=lure.plant.model)
        plant = _provable_plant(hosting, lure, spec)
        reasons = _circle_reasons(hosting, lure.seen)
        if plant is None or reasons:
            continue
        for index, gains in enumerate(lure.gains):
            loop = Loop(hosting, plant, gains, spec.form)
            stage, best = _stage(loop, spec, fixed, None if index else given.decay)
            if stage is None:
                break
            stages.append(stage)
        else:
            record = _loop_record(plant, form.stored, stages)
            record |= {"filtered_arguments": True} | ({"continued": True} if form.continued else {})
            return {"loop": record, "notes": _notes(exosystem, spec, fixed, given, stages[0])}
    advice = [*reasons] or [_JOINTLY]
    if spec.decay is None:
        rate = predictor_rate(given.observer, given.decay)
        inner = with_predictor(given.observer, rate)
        found = uncertified_filter(exosystem, inner, given.decay, fixed, spec.max_gain, advice[0])
        return {"unproved": {**found, "predictor": rate}, "notes": [_UNCHANGED + ".", *reasons]}
    if 0 < best < spec.decay / 0.95:
        advice.append(f"Ask for less: about {two_digits(0.95 * best):g} can be had.")
    else:
        advice.append("Leave out decay, and take the loop uncertified if it is stable.")
    if fixed is not None and not reasons:
        advice.append("Let the filter's gain be tuned: filter_gain='tuned'.")
    raise NoDesignError(
        f"decay {spec.decay:g} is not proved for the filter around this observer.", advice=advice
    )


def _circle_reasons(exosystem: Exosystem, plant: LurePlant) -> list[str]:
    reason = None if plant.period else circle_obstacle(exosystem, plant.structure)
    return [reason] if reason else []


def _fixed_gain(exosystem: Exosystem, option: Any, spec: Specification) -> Array | None:
    if not exosystem.size or (isinstance(option, str) and option == "gamma"):
        gain = floats(exosystem.Gamma)
    elif option is None or (isinstance(option, str) and option == "tuned"):
        return None
    elif isinstance(option, str):
        raise InputError(f"filter_gain is 'tuned', 'gamma' or a matrix, not '{option}'.")
    else:
        gain = matrix_option(option, "filter_gain", *exosystem.Gamma.shape)
    if spec.max_gain is not None:
        raise InputError("max_gain limits a gain that is tuned, and none is. Leave it out.")
    return gain


def _provable_plant(
    exosystem: Exosystem, given: LureObserver, spec: Specification
) -> LurePlant | None:
    """The extended plant, if the loop has an error system with bounded enough slopes."""
    structure = replace(given.plant.structure, widened=())
    plant = replace(given, plant=FilteredPlant.of(exosystem, structure, given.plant.period)).seen
    needs_two_ends = plant.discrete or spec.form == "vertices"
    for K in (gains.injection for gains in given.gains):
        if any(column not in plant.linear_outputs for _, column in K.todok()):
            return None
        if plant.box.without_sector(False) or plant.feedback_box(K).without_sector(needs_two_ends):
            return None
    return plant


def _stage(
    loop: Loop, spec: Specification, fixed: Array | None, own: float | None
) -> tuple[Stage | None, float]:
    """A proved stage, and the best decay in sight. `own` is that of the observer without filter."""
    poles = loop.unfiltered_speed()
    unfiltered = own or 0.9 * poles
    if not poles > 0:
        return None, 0.0
    wanted = 1.03 * (spec.decay or unfiltered)
    if fixed is None:
        limit = spec.max_gain or math.inf
        # Poles faster than the observer's own take a huge gain, and must be asked for.
        enough = min(1.3 * wanted, max(0.95 * poles, 1.05 * (spec.decay or 0)))
        found = loop.search(loop.first_gain(enough, limit), wanted, limit=limit)
    elif loop.speed(fixed) > 0:
        found = loop.search(fixed, wanted, limit=None)
    else:
        return None, 0.0
    best = loop.decay(found)
    if spec.decay:
        return loop.stage(found, spec.decay) if best > 0.9 * spec.decay else None, best
    if not best > 0:
        return None, 0.0
    first = own if own and best >= wanted else two_digits(min(0.9 * best, unfiltered))
    stages = (loop.stage(found, decay) for decay in (first, two_digits(first / 8)))
    return next(filter(None, stages), None), best


def _notes(
    exosystem: Exosystem, spec: Specification, fixed: Array | None, given: _Given, stage: Stage
) -> list[str]:
    tuned = fixed is None and exosystem.size
    notes = [_UNCHANGED + ("; the filter's was tuned." if tuned else ".")]
    if spec.decay is None:
        alone = f" Without the filter it was {given.decay:g}." if given.decay else ""
        notes.append(f"No decay was asked for, and {stage.decay:g} was chosen.{alone}")
    return notes
