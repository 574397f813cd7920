"""A design in plain words."""

import math
import textwrap
from collections.abc import Mapping, Sequence

from ..._plain import rounded_down, rounded_up, table
from ...report.data import DesignSummary
from ...symbolic.language.constants import Array
from ...symbolic.observer import Observer
from ..certificates.certificate import Certificate
from ..certificates.guard import GuardedCertificate

_MOST_ROWS = 12


def guarantee(certificate: Certificate | None) -> list[str]:
    """What is promised, a sentence at a time. Bounds are rounded up, and rates down."""
    if certificate is None:
        return ["UNCERTIFIED: nothing is proved about this observer's error."]
    rate = rounded_down(certificate.decay)
    bound = f"|e(t)| <= {rounded_up(certificate.overshoot)} exp(-{rate} t) |e(0)|"
    floor = "".join(f" + {term}" for term in floor_terms(certificate))
    sentences = [f"Without noise or disturbances, {bound}{floor} from any first guess."]
    sentences += [
        f"From t = {start:g}: |e(t)| <= {rounded_up(overshoot)} "
        f"exp(-{rounded_down(decay)} (t - {start:g})) |e(0)|{floor}"
        + (", until the switch." if index < len(certificate.phases) else ".")
        for index, (start, overshoot, decay) in enumerate(certificate.phases, 1)
    ]
    if math.isfinite(certificate.disturbance_gain):
        gain = rounded_up(certificate.disturbance_gain)
        sentences.append(f"Noise and disturbances d add at most {gain} sup|d|.")
    else:
        unbounded = [name for name, gain in certificate.gains.items() if math.isinf(gain)]
        which = f" on {', '.join(unbounded)}" if unbounded else ""
        sentences.append(f"No bound is proved for the effect of noise{which}.")
    return sentences


def floor_terms(certificate: Certificate, time: str = "t") -> list[str]:
    """What the bound holds whatever the first error and the noise are."""
    if not isinstance(certificate, GuardedCertificate):
        return [rounded_up(certificate.floor)] if certificate.floor else []
    fading = f"exp(-{rounded_down(certificate.decay)} {time})"
    return [f"{rounded_up(certificate.transient)} {fading}", rounded_up(certificate.settled_floor)]


def gain_rows(
    observer: Observer, gain: Array, names: tuple[Sequence[str], Sequence[str]] | None
) -> list[list[object]]:
    """The gain as a table with headings."""
    model, (rows, columns) = observer.model, gain.shape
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
    lines = [summary.title, "Gain", table(summary.gain, "  ")]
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
