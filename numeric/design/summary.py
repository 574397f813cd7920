"""A design in plain words."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from ..._plain import rounded_down, rounded_up, short_list, table
from ...report.data import DesignSummary
from ...symbolic.growth import is_magnitude
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, uncertainty
from ...symbolic.observer import Observer
from ...symbolic.unwrapping import unwrapping
from ..certificates.assumptions import first_guesses, modulo
from ..certificates.certificate import Certificate, amplifies_rounding, hum_overshoot
from ..certificates.gains import exact_inputs
from ..certificates.guard import GuardedCertificate
from ..certificates.running import STATUS, RunningCertificate

_MOST_ROWS = 12


def status(certificate: Certificate | None) -> str:
    """For a headline."""
    if certificate is None:
        return "UNCERTIFIED"
    if certificate.region:
        return f"certified in a region only, where {certificate.region.limits()}"
    if isinstance(certificate, RunningCertificate):
        return STATUS
    if not certificate.departures:
        return "certified"
    return (
        "certified for a discretised model only, which may miss the plant's state by about "
        + rounded_up(_departure_cost(certificate), 2)
    )


def qualifier(certificate: Certificate | None) -> str:
    """For a table or a legend: what the word "certified" alone would overstate."""
    if isinstance(certificate, RunningCertificate):
        return "running bound"
    if certificate and certificate.region:
        return "in a region"
    return "discretised model" if certificate and certificate.departures else ""


def scope(model: Model, certificate: Certificate | None, guesses: str) -> str:
    """Where a bound holds. `guesses` are those of a certificate that has no region."""
    if not (certificate and certificate.region):
        return f"from {guesses}"
    turns = (
        "" if unwrapping(model).suits_any_guess else ", if wrapped sensors start on the right turn"
    )
    return f"within that region{turns}"


def guarantee(model: Model, certificate: Certificate | None) -> list[str]:
    """What is promised, a sentence at a time. Bounds are rounded up, and rates down.

    The summary, the report and the C header all print this.
    """
    if certificate is None:
        return ["UNCERTIFIED: nothing is proved about the error of this estimator."]
    if isinstance(certificate, RunningCertificate):
        return list(certificate.promises())
    fading = f"exp(-{rounded_down(certificate.decay)} t)"
    floors = [rounded_up(certificate.floor)] if certificate.floor else []
    if isinstance(certificate, GuardedCertificate):
        floors = [
            f"{rounded_up(certificate.transient)} {fading}",
            rounded_up(certificate.settled_floor),
        ]
    floors += [
        f"{rounded_up(gain)} sup{name}"
        for name, gain in certificate.gains.items()
        if is_magnitude(name)
    ]
    floor = "".join(f" + {term}" for term in floors)
    bound = f"|e(t)| <= {rounded_up(certificate.overshoot)} {fading} |e(0)|{floor}"
    without = "On the discretised model and without" if certificate.departures else "Without"
    sentences = list(certificate.region.sentences()) if certificate.region else []
    starts = scope(model, certificate, first_guesses(model))
    sentences.append(f"{without} noise, hum or disturbances, {bound} {starts}.")
    if periods := [f"{name} modulo {period}" for name, period in modulo(model).items()]:
        sentences[-1] += f" The error e counts {' and '.join(periods)}."
    sentences += [
        f"From t = {start:g}: |e(t)| <= {rounded_up(overshoot)} "
        f"exp(-{rounded_down(decay)} (t - {start:g})) |e(0)|{floor}"
        + (", until the switch." if index < len(certificate.phases) else ".")
        for index, (start, overshoot, decay) in enumerate(certificate.phases, 1)
    ]
    if hum := hum_overshoot(certificate):
        sentences.append(
            f"The hum that is cancelled adds at most {rounded_up(hum)} {fading} a, where a is the "
            "root of the sum of its squared amplitudes."
        )
    return [*sentences, *_gain_sentences(model, certificate), *_departure_sentences(certificate)]


def _gain_sentences(model: Model, certificate: Certificate) -> Iterator[str]:
    inputs = [name.name for name in exact_inputs(model)]
    proved = {
        name: gain
        for name, gain in certificate.gains.items()
        if math.isfinite(gain) and not is_magnitude(name)
    }
    if math.isfinite(certificate.disturbance_gain):
        apart = f" That leaves out errors in {short_list(inputs)}." if inputs else ""
        kinds = [
            "noise on the states' rates and the outputs",
            *map(str, uncertainty(model).signals),
        ]
        kinds += [f"noise on {name}" for name in uncertainty(model).noisy_inputs]
        if len(kinds) > _MOST_ROWS:
            kinds[1:] = [short_list(kinds[1:])]
        yield (
            f"Taken as one vector d, {' and '.join(kinds)} add{'s' * (len(kinds) == 1)} at most "
            f"{rounded_up(certificate.disturbance_gain)} sup|d|.{apart}"
        )
    if amplifies_rounding(certificate):
        yield (
            "Rounding errors count as such noise, even in double precision: one of 1e-16 may add "
            f"{rounded_up(certificate.disturbance_gain * 1e-16, 2)} to |e|."
        )
    # Of many signals, only those that d leaves out are listed. That is no bound by itself.
    is_remainder = len(proved) > _MOST_ROWS and math.isfinite(certificate.disturbance_gain)
    lead = "On top of that" if is_remainder else "One by one"
    if is_remainder:
        proved = {name: proved[name] for name in inputs if name in proved}
    if len(proved) > 2 * _MOST_ROWS:
        yield (
            f"{lead}, {short_list(proved)} each add at most {rounded_up(max(proved.values()))} "
            "times the peak of their noise or error. certificate.gains holds the figure for each."
        )
    elif proved:
        terms = " + ".join(f"{rounded_up(gain)} sup|d({name})|" for name, gain in proved.items())
        yield (
            f"{lead}, errors in the inputs add at most {terms}."
            if is_remainder
            else f"{lead}, signals add at most {terms}, where d(NAME) is the noise on that output "
            "or that state's rate, the error in that input, or that disturbance."
        )
    if unproved := [name for name, gain in certificate.gains.items() if math.isinf(gain)]:
        yield f"No bound is proved for the effect of noise on {short_list(unproved)}."


def _departure_cost(certificate: Certificate) -> float:
    return sum(
        certificate.gains[name] * size for name, size in certificate.departures.items() if size
    )


def _departure_sentences(certificate: Certificate) -> Iterator[str]:
    if certificate.departures:
        yield (
            "The plant departs from the discretised model, so the error does not vanish: that may "
            f"add about {rounded_up(_departure_cost(certificate), 2)} to |e|. The figure is an "
            "estimate from points across the domain, times the proved gains. The method sampled "
            "has a proof about the plant itself."
        )


def gain_rows(
    observer: Observer, gain: Array, names: tuple[Sequence[str], Sequence[str]] | None
) -> list[list[object]]:
    """The gain as a table with headings."""
    model, (rows, columns) = observer.model, gain.shape
    if observer.kalman:
        return [["computed along the run"]]
    if max(rows, columns) > _MOST_ROWS:
        return [[f"{rows} x {columns}, in design.gain and in the saved file"]]
    is_by_state = rows == len(model.states) and observer.readout[:rows] == observer.state[:rows]
    left = model.state_names if is_by_state else [f"z{index + 1}" for index in range(rows)]
    top = model.output_names if columns == len(model.output_names) else range(1, columns + 1)
    titles = names or (left, top)
    return [
        ["", *titles[1]],
        *([name, *row] for name, row in zip(titles[0], gain.tolist(), strict=True)),
    ]


def verdicts(chosen: str, alternatives: Mapping[str, str]) -> list[str]:
    """How each method fared, the chosen one first, and those with the same verdict together."""
    methods: dict[str, list[str]] = {}
    for method in sorted(alternatives, key=lambda method: method != chosen):
        methods.setdefault(alternatives[method], []).append(method)
    return [f"{', '.join(names)}: {verdict}" for verdict, names in methods.items()]


def describe(summary: DesignSummary) -> str:
    lines = [textwrap.fill(summary.title, 100), "Gain", table(summary.gain, "  ")]
    sections = {
        "Guarantee": summary.guarantee,
        "Assumptions": summary.assumptions,
        "Notes": summary.notes,
        "Why this method": summary.verdicts,
    }
    for title, sentences in sections.items():
        lines += [title] if sentences else []
        lines += [
            textwrap.fill(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
            for sentence in sentences
        ]
    return "\n".join(lines)
