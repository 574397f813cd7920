"""The bounds for each state in plain words. Every figure is rounded up."""

import math
from collections.abc import Iterator, Sequence

from ..._plain import rounded_up, short_list
from ...symbolic.model import (
    Model,
    angle_positions,
    declared_coordinates,
    uncertainty,
    varying_noise,
)
from ...symbolic.observer import INTEGRATION, Observer, Schedule
from ...symbolic.stand_ins import singularities
from ..certificates.assumptions import modulo
from ..certificates.state_bounds import StateBounds, disturbance_reaches

#: More states than this are summed up, and a list names no more.
_MOST_LISTED = 8
_DIGITS = 2


def state_sentences(observer: Observer, bounds: StateBounds) -> list[str]:
    """What a summary leads with: a sentence for each state, and then what those assume."""
    model = observer.model
    proved = [name for name, bound in bounds.rms.items() if math.isfinite(bound)]
    useful = list(useful_bounds(model, bounds))
    if not proved:
        return [f"No RMS bound is proved: {_why_none(model, bounds)}"]
    sentences = [_result(observer, bounds, name) for name in useful[:_MOST_LISTED]]
    if rest := useful[_MOST_LISTED:]:
        sentences.append(f"rms_bounds holds the figures for {_listed(rest)}.")
    sentences += _too_wide(model, bounds, [name for name in proved if name not in useful])
    if missing := [name for name in model.state_names if name not in proved]:
        sentences.append(f"No RMS bound is proved for {_listed(missing)}.")
    if coarse := [name for name in useful if name in bounds.coarse]:
        how = "takes some or all of the noise for a worst-case disturbance"
        if observer.corrector and not observer.inner:
            how = "is the design's own, made for all states at once"
        sentences.append(
            f"For {_listed(coarse)} the proof {how}, so the real error may be far smaller."
        )
    return [*sentences, *(_conditions(observer, bounds) if useful else ())]


def useful_bounds(model: Model, bounds: StateBounds) -> dict[str, float]:
    """The RMS bounds that say more than the domain does."""
    return {name: bound for name, bound in bounds.rms.items() if bound < _width(model, name)}


def _why_none(model: Model, bounds: StateBounds) -> str:
    if uncertainty(model).parameters and math.inf in bounds.floors.values():
        return "an uncertain parameter multiplies something that has no range."
    if not any(model.noise.values()):
        return "the model declares no [noise]."
    return "the proof does not cover the declared noise. peak_gains holds what it does cover."


def _width(model: Model, name: str) -> float:
    for pair in declared_coordinates(model).pairs:
        if pair.state.name == name:
            return float(pair.period) / 2
    low, high = model.domain[model.states[model.state_names.index(name)]]
    return float(high - low)


def _listed(names: Sequence[str]) -> str:
    return short_list(names, _MOST_LISTED)


def _result(observer: Observer, bounds: StateBounds, name: str) -> str:
    whole, noise = (rounded_up(table[name], _DIGITS) for table in (bounds.rms, bounds.noise_rms))
    where = " on the discretised model" if observer.hold is not None else ""
    where += f", modulo {period}" if (period := modulo(observer.model).get(name)) else ""
    part = f" ({noise} from the noise alone)" if noise not in (whole, "0") else ""
    return f"{name}: RMS error at most {whole}{where}{part}."


def _too_wide(model: Model, bounds: StateBounds, names: Sequence[str]) -> Iterator[str]:
    if len(names) > _MOST_LISTED:
        yield f"{_listed(names)}: no useful RMS bound. Each exceeds its range in the domain."
        return
    for name in names:
        bound = rounded_up(bounds.rms[name], _DIGITS)
        limit = f"its range in the domain ({_width(model, name):.3g} wide)"
        if period := modulo(model).get(name):
            limit = f"any error modulo {period}"
        yield f"{name}: no useful RMS bound. The proof gives {bound}, which exceeds {limit}."


def _conditions(observer: Observer, bounds: StateBounds) -> Iterator[str]:
    model = observer.model
    counted = [_noise(observer, bounds)] if any(model.noise.values()) else []
    ranged = [name for name, reach in disturbance_reaches(model).items() if math.isfinite(reach)]
    if ranged := [*ranged, *map(str, uncertainty(model).parameters)]:
        counted.append(f"any {_listed(ranged)} within the declared range")
    if singularities(observer.proved.model) and any(bounds.floors.values()):
        counted.append("the distance of the stand-ins")
    samples = "the estimates just after a sample" if observer.corrector else "the samples"
    yield (
        f"Each is a long-run mean over {samples}, and no limit on a single one. It holds once the "
        f"first error has died away and while the plant keeps to its domain, for "
        f"{', and '.join(counted)}."
        + " No wrapped sensor may be taken on a wrong turn."
        * bool(angle_positions(model).outputs)
    )
    if observer.corrector:
        yield _schedule(observer.model, observer.corrector.schedule, bool(bounds.coarse))
    yield (
        f"Not counted: {'; '.join(_left_out(observer, bounds))}. Such a signal adds at most its "
        "peak times its entry in peak_gains."
    )


def _noise(observer: Observer, bounds: StateBounds) -> str:
    model = observer.model
    noise = "the declared noise, with no mean and independent from one sample to the next"
    noise += ", at any level up to the largest" * bool(varying_noise(model))
    if model.discrete or observer.corrector:
        return noise
    is_held = any(model.process_noise.values()) and (observer.discrete or bounds.coarse)
    return f"{noise}, at steps of {bounds.step:g} with none lost" + (
        " (noise on a rate is held over each step)" if is_held else ""
    )


def _schedule(model: Model, schedule: Schedule, is_coarse: bool) -> str:
    """The steps that a corrector's bounds cover, and how noise may act within one."""
    sentence = f"Samples come {schedule} apart"
    if schedule.max_dt > schedule.dt:
        sentence += ", at any times that do not depend on the noise"
    sentence += ", and each holds every output" + " that is due" * (schedule.phases > 1) + "."
    if model.discrete:
        return sentence
    held = "held from each sample to the next"
    if any(model.process_noise.values()):
        sentence += f" Noise on a rate is {'' if is_coarse else 'white, or '}{held}."
    if any(model.actuator_noise.values()):
        sentence += f" Noise on an input is {held}."
    return sentence


def _left_out(observer: Observer, bounds: StateBounds) -> Iterator[str]:
    model = observer.model
    if observer.hold is not None:
        yield "how far the plant departs from the discretised model, which can be far more"
    elif observer.corrector and not model.discrete:
        yield f"the {INTEGRATION}" + " and what holding misses of u" * bool(model.inputs)
    elif not model.discrete:
        held = " and what holding misses of u" if model.inputs else ""
        yield f"on samples, what straight lines miss of the plant's own y{held}"
    unranged = [
        name
        for name, reach in disturbance_reaches(model).items()
        if math.isinf(reach) and any(gains[name] for gains in bounds.peak_gains.values())
    ]
    if unranged:
        yield f"{_listed(unranged)}, for want of a range"
    rejected = observer.rejected_hz or [()]
    if any(not any(math.isclose(f, r) for r in own) for f in model.hum_hz for own in rejected):
        yield "the hum that the observer does not cancel"
    silent = [name for name in model.output_names if not model.sensor_noise.get(name)]
    yield "any noise that is not declared" + (f", as on {_listed(silent)}" if silent else "")
