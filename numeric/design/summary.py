"""A design in plain words."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

from ..._plain import table
from ..certificates.certificate import Certificate

if TYPE_CHECKING:
    from .designs import Design

_MOST_ROWS = 12


def guarantee(certificate: Certificate | None) -> list[str]:
    """What is promised, a sentence at a time. Bounds are rounded up, and rates down."""
    if certificate is None:
        return ["UNCERTIFIED: nothing is proved about this observer's error."]
    bound = f"|e(t)| <= {_up(certificate.overshoot)} exp(-{_down(certificate.decay)} t) |e(0)|"
    floor = f" + {_up(certificate.floor)}" if certificate.floor else ""
    sentences = [f"Without noise or disturbances, {bound}{floor} from any first guess."]
    sentences += [
        f"From t = {start:g}: |e(t)| <= {_up(overshoot)} exp(-{_down(decay)} (t - {start:g})) "
        f"|e(0)|{floor}" + (", until the switch." if index < len(certificate.phases) else ".")
        for index, (start, overshoot, decay) in enumerate(certificate.phases, 1)
    ]
    if math.isfinite(certificate.disturbance_gain):
        sentences.append(
            f"Noise and disturbances d add at most {_up(certificate.disturbance_gain)} sup|d|."
        )
    else:
        unbounded = [name for name, gain in certificate.gains.items() if math.isinf(gain)]
        which = f" on {', '.join(unbounded)}" if unbounded else ""
        sentences.append(f"No bound is proved for the effect of noise{which}.")
    return sentences


def _up(value: float) -> str:
    return _rounded(value, 1)


def _down(value: float) -> str:
    return _rounded(value, -1)


def _rounded(value: float, side: int) -> str:
    near = float(f"{value:.4g}")
    if (near - value) * side < 0:
        near += side * 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{near:.4g}"


def gain_rows(design: Design) -> list[list[object]]:
    """The gain as a table with headings."""
    model, (rows, columns) = design.model, design.gain.shape
    if max(rows, columns) > _MOST_ROWS:
        return [[f"{rows} x {columns}, in design.gain and in the saved file"]]
    observer = design._observer
    is_by_state = rows == len(model.states) and observer.readout[:rows] == observer.state[:rows]
    left = model.state_names if is_by_state else [f"z{index + 1}" for index in range(rows)]
    top = model.output_names if columns == len(model.output_names) else range(1, columns + 1)
    left, top = design._gain_names or (left, top)
    return [
        ["", *top],
        *([name, *row] for name, row in zip(left, design.gain.tolist(), strict=True)),
    ]


def verdicts(design: Design) -> list[str]:
    """How each method fared, the chosen one first, and those with the same verdict together."""
    methods: dict[str, list[str]] = {}
    for method in sorted(design.alternatives, key=lambda method: method != design.method):
        methods.setdefault(design.alternatives[method], []).append(method)
    return [f"{', '.join(names)}: {verdict}" for verdict, names in methods.items()]


def describe(design: Design) -> str:
    model = design.model
    status = "certified" if design.certified else "UNCERTIFIED"
    lines = [f"{design.method} observer for {model.name}: {status}", "Gain"]
    lines.append(table(gain_rows(design), "  "))
    sections = {
        "Guarantee": guarantee(design.certificate),
        "Assumptions": design.certificate.assumptions if design.certificate else (),
        "Notes": design.notes,
        "Why this method": verdicts(design),
    }
    for title, sentences in sections.items():
        lines += [title] if sentences else []
        lines += [
            textwrap.fill(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
            for sentence in sentences
        ]
    return "\n".join(lines)
