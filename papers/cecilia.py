"""Cecilia et al. 2024: the three examples, with and without the filter."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..numeric.design.auto import design
from ..numeric.design.designs import Design
from ..numeric.runtime.runs import Run
from ..numeric.runtime.simulate import simulate
from ..symbolic.language.constants import Array
from . import Finding, Reproduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "A. Cecilia, D. Astolfi, M. Bin and R. Costa-Castelló, Cancelling output disturbances in "
    "observer design through internal model filters, Automatica 162, 2024, 111529."
)

_GAIN = [[0.994, 0.093], [0, 0.704], [0.094, 1.534]]
# The printed matrix is not quite symmetric. This is its symmetric part.
_METRIC = [
    [3.61, 2.18, -4.28, -0.291],
    [2.18, 3.11, -6.99, -0.445],
    [-4.28, -6.99, 25.5, 1.47],
    [-0.291, -0.445, 1.47, 0.3972],
]
# L z + G (theta(H x + K z) - theta(H x)): both injections see the filtered error.
_A, _B = "(x2 + 1.92*z_y)", "(x3 + 0.61*z_y)"
_KAPPA = [
    "3.2*z_y",
    f"11.72*z_y - ({_A}^3/3 + {_A}*{_B}^2) + (x2^3/3 + x2*x3^2)",
    f"3.16*z_y - ({_B}^3/3 + {_B}*{_A}^2) + (x3^3/3 + x3*x2^2)",
]
#: By section: the catalogue model, and the paper's observer.
_EXAMPLES: dict[str, tuple[str, dict[str, Any]]] = {
    "5.1": ("biased-oscillator", {"gain": _GAIN}),
    "5.2": ("ball-and-beam", {"observer": "passive", "metric": _METRIC}),
    "5.3": ("fan-arcak", {"kappa": _KAPPA}),
}


def _error(run: Run) -> Array:
    return np.asarray(np.linalg.norm(run.error[:, : len(run.model.states)], axis=1))


def _late_error(run: Run) -> float:
    """The RMS of |x - x^| over the last quarter."""
    return float(np.sqrt(np.mean(_error(run)[run.t >= 0.75 * run.t[-1]] ** 2)))


def _figure(title: str, runs: dict[str, Run]) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for (label, run), colour in zip(runs.items(), ("#e69f00", "#0072b2", "#56b4e9"), strict=False):
        order = 3 if colour == "#0072b2" else 2
        axes.semilogy(run.t, _error(run), color=colour, linewidth=0.8, label=label, zorder=order)
    axes.set(xlabel="t (s)", ylabel="|x - estimate|", title=title)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _tuning(paper: Design, noise: float) -> list[Finding]:
    model = paper.model
    findings = [Finding("5.1, slowest pole", None, paper.details["slowest_pole"], "G = Gamma")]
    choices: dict[str, dict[str, Any]] = {
        "L fixed, G tuned with |G| <= 5": {"gain": _GAIN, "max_gain": 5},
        "L and G from one LMI, for decay 0.68": {"decay": 0.68},
    }
    for title, options in choices.items():
        tuned = design(model, "internal-model", **options)
        remark = f"{title}: {_late_error(simulate(tuned)) / noise:.2g} times the error under noise"
        findings.append(Finding("5.1, slowest pole", None, tuned.details["slowest_pole"], remark))
    return findings


def reproduce() -> Reproduction:
    findings, figures = [], {}
    for section, (name, observer) in _EXAMPLES.items():
        plain = design(name, "internal-model", reject_hz=[], **observer)
        filtered = design(name, "internal-model", filter_gain="gamma", **observer)
        runs = {
            "no filter": simulate(plain, noise=False),
            "filter": simulate(filtered, noise=False),
        }
        if section != "5.3":  # which has no noise in the paper
            runs["filter, with noise"] = simulate(filtered)
        status = f"certified, decay {filtered.decay:g}" if filtered.decay else "uncertified"
        if (filtered._record["loop"] or {}).get("continued"):
            status += ", with the terms continued linearly outside the domain"
        findings += [
            Finding(f"{section}, RMS error, {label}", None, _late_error(run), remark)
            for (label, run), remark in zip(runs.items(), ("", status, ""), strict=False)
        ]
        if section == "5.1":
            findings += _tuning(filtered, _late_error(runs["filter, with noise"]))
        figures[f"cecilia-{name}"] = partial(_figure, f"Example {section}: {name}", runs)
    return Reproduction(findings, figures)
