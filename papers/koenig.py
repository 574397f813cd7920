"""Koenig 2006: the largest Lipschitz constants, and Fig. 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..numeric.design.auto import design
from ..numeric.design.designs import Design
from ..numeric.runtime.runs import Run
from ..numeric.runtime.simulate import simulate
from . import Finding, Reproduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "D. Koenig, Observers design for unknown input nonlinear descriptor systems via convex "
    "optimization, IEEE Transactions on Automatic Control 51(6), 2006, 1047-1052."
)

_UIPO, _PIO = "unknown-input", "proportional-integral"
_STRIP = (5.5, 0.3)
_PAPERS_Z2 = np.eye(6, 10)
_CONSTANT = {"w1": 0.3, "w2": 0.5}


def _largest(model: str, method: str, strip: tuple[float, float], **options: Any) -> float:
    options = {"lmi": "norm-bounded", "gamma": "max", "strip": strip} | options
    return float(design(model, method, **options).details["admissible_gamma"])


def _constants() -> list[Finding]:
    first = partial(_largest, "descriptor")
    findings = [Finding("Example 1, UIPO, strip (5.5, 0.3): gamma", 0.249, first(_UIPO, _STRIP))]
    for strip, printed in ((_STRIP, 0.2507), ((20, 1), 0.172), ((50, 2), 0.049)):
        name = f"Example 1, PIO, strip {strip}: gamma"
        findings += [
            Finding(name, printed, first(_PIO, strip, Z2=_PAPERS_Z2), "the paper's Z2 = [I 0]"),
            Finding(name, None, first(_PIO, strip), "Z2 chosen by the LMI"),
        ]
    others = (
        ("Example 2", "lipschitz-saddle", (7, 6), 0.989),
        ("Example 3", "flexible-joint-scaled", (2.5, 0.95), 2.393),
    )
    findings += [
        Finding(f"{title}, UIPO, strip {strip}: gamma", printed, _largest(model, _UIPO, strip))
        for title, model, strip, printed in others
    ]
    return findings + [
        Finding(
            f"Example 1, {title}, structured LMI: gamma",
            None,
            first(method, _STRIP, lmi="structured"),
            "no observer exists above 1",
        )
        for title, method in (("UIPO", _UIPO), ("PIO", _PIO))
    ]


def _last_error(run: Run, names: tuple[str, ...]) -> float:
    """The largest norm over the last five seconds."""
    errors = np.array([run.log.truth[name] - run[name] for name in names])
    return float(np.linalg.norm(errors[:, run.t >= run.t[-1] - 5], axis=0).max())


def _frequency_figure(pio: Design) -> Figure:
    from matplotlib.figure import Figure

    omega, count = np.geomspace(1e-3, 1e3, 300), len(pio.model.states)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    to_error, to_estimate = figure.subplots(1, 2, sharey=True)
    papers = design(pio.model, _PIO, lmi="norm-bounded", strip=_STRIP, Z2=_PAPERS_Z2)
    for observer, title, dashes in ((papers, "the paper's Z2", "-"), (pio, "Z2 chosen", "--")):
        for index, name in enumerate(_CONSTANT):
            error = observer.frequency_response(omega, name, to="error")[:, :count]
            estimate = observer.frequency_response(omega, name)[:, count + index]
            for axes, gain in (
                (to_error, np.linalg.norm(error, axis=1)),
                (to_estimate, abs(estimate)),
            ):
                axes.semilogx(
                    omega, 20 * np.log10(gain), f"C{index}{dashes}", label=f"{name}, {title}"
                )
    to_error.set(title="PIO: from w to the state error", ylabel="gain (dB)", ylim=(-80, 10))
    to_estimate.set(title="PIO: from w to its estimate")
    for axes in (to_error, to_estimate):
        axes.set_xlabel("frequency (rad/s)")
        axes.grid(alpha=0.3)
    to_estimate.legend()
    return figure


def reproduce() -> Reproduction:
    uipo, pio = (design("descriptor", method, strip=_STRIP) for method in (_UIPO, _PIO))
    states = uipo.model.state_names
    cancelled, lagging = (simulate(observer, noise=False) for observer in (uipo, pio))
    steady = simulate(pio, inputs=_CONSTANT, noise=False)
    runs = (
        ("UIPO: state error under w1 = sin 2t and a step in w2", "tends to 0", cancelled, states),
        ("PIO: state error under the same w", "persists", lagging, states),
        ("PIO: state error under a constant w", "tends to 0", steady, states),
        ("PIO: error in a constant w", "tends to 0", steady, tuple(_CONSTANT)),
    )
    errors = [
        Finding(title, printed, _last_error(run, names), "no noise, from 55 to 60 s")
        for title, printed, run, names in runs
    ]
    figures: dict[str, Callable[[], Figure]] = {
        "koenig-1a-uipo": lambda: simulate(uipo).plot(),
        "koenig-1c-pio-fast-input": lambda: simulate(pio).plot(),
        "koenig-1de-pio-constant-input": lambda: simulate(pio, inputs=_CONSTANT).plot(),
        "koenig-1f-frequency-responses": partial(_frequency_figure, pio),
    }
    return Reproduction([*_constants(), *errors], figures)
