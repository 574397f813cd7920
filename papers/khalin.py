"""Khalin, Efimov and Ushirobira: the two masses, and regression through fused sensors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import CertificateError, NoDesignError
from ..numeric.design.auto import design
from ..numeric.design.designs import Design
from ..numeric.runtime.runs import Run
from ..numeric.runtime.simulate import simulate
from ..symbolic.language.constants import Array
from ..symbolic.model_file import load_model
from . import Finding, Reproduction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = (
    "A. Khalin, D. Efimov and R. Ushirobira, On robust observer design for a class of time-varying "
    "continuous- and discrete-time Persidskii systems, IEEE Transactions on Automatic Control, "
    "2023 (hal-04283035)."
)

_PRINTED: dict[str, Any] = {"Pi": [[0, 0, 1, 0], [0, 0, 0, 1]], "Upsilon": [[-1, 0], [0, 0]]}
_PRINTED_P = [[0.267, 0.0547], [0.0547, 0.031]]


def _error(run: Run) -> Array:
    return np.asarray(np.linalg.norm(run.error, axis=1))


def _spelled(matrix: Array) -> str:
    return "; ".join(" ".join(f"{value + 0.0:g}" for value in row) for row in matrix)


def _figure(run: Run, shown: tuple[str, ...], title: str) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    figure.suptitle(title)
    for axes, name in zip(figure.subplots(1, len(shown)), shown, strict=True):
        axes.plot(run.t, run.log.truth[name], color="black", linewidth=1.6, label="truth")
        axes.plot(run.t, run[name], color="#0072b2", linewidth=1.1, label="estimate")
        axes.set(xlabel="t (s)", ylabel=name)
    axes.legend(frameon=False)
    return figure


def _two_masses(printed: Design, found: Design) -> Iterator[Finding]:
    def verdict(**options: Any) -> str:
        try:
            return f"decay {design(printed.model, 'reduced-order', **_PRINTED, **options).decay:g}"
        except (CertificateError, NoDesignError):
            return "rejected"

    papers = {"S0": "0 1; -3.6 -2.6", "S1": "0; 0", "B": "0 -1; -0.6 0.6", "J": "-1 0", "O": "0; 1"}
    for name, text in papers.items():
        remark = "a misprint: S1 = Z A1" if name == "S1" else ""
        yield Finding(f"Example 1, {name}", text, _spelled(printed.details[name]), remark)
    yield Finding("Example 1, the printed S1", "a solution", verdict(S1=[0, 0]), "by equality (9)")
    local = "for |x1 - x3| <= 1"
    remark = f"with S1 corrected, {local}; the printed F is not P S1"
    yield Finding("Example 1, what the printed P proves", None, verdict(P=_PRINTED_P), remark)
    yield Finding("Example 1, decay with the printed Upsilon", None, printed.decay or 0, local)
    yield Finding(
        "Example 1, decay from the equations alone",
        None,
        found.decay or 0,
        f"order {found.details['order']}, global, with y inside f",
    )
    hard = simulate(found, inputs={"u": "300*sin(8*t)", "d": 0}, noise=False, horizon=10)
    yield Finding("Example 1, error at 10 s under u = 300 sin 8t", None, float(_error(hard)[-1]))


def _fused_sensors(estimator: Design, drifting: Run) -> Iterator[Finding]:
    still = simulate(estimator, inputs={"d1": 0, "d2": 0}, noise=False)
    for time in (10, 20, 50, 100):
        error = float(np.interp(time, still.t, _error(still)))
        yield Finding(f"Example 2, error at t = {time} with d = 0", None, error)
    late = float(np.sqrt(np.mean(_error(drifting)[drifting.t >= 80] ** 2)))
    yield Finding("Example 2, RMS error from t = 80 with the printed d", None, late)
    condition = estimator.details["theorem_3"]
    yield Finding(
        "Example 2, left side of Theorem 3's condition",
        "below 0.5",
        condition["value"],
        "the condition holds" if condition["holds"] else "the condition fails",
    )
    remark = "by monotonicity, and the excitation of cos(5t) J"
    yield Finding("Example 2, certified decay", None, estimator.decay or 0, remark)


def reproduce() -> Reproduction:
    masses = load_model("two-masses")
    near = masses.replace(domain={"x1": (-0.5, 0.5), "x3": (-0.5, 0.5), "d": (-0.2, 0.2)})
    printed = design(near, "reduced-order", **_PRINTED)
    found = design(masses, "reduced-order", decay=2)
    estimator = design("fused-sensors", "regression", gain=0.75)
    drifting = simulate(estimator, noise=False)
    figures = {
        "khalin-example-1": partial(
            _figure, simulate(found), ("x3", "x4"), "Example 1: the second mass, from the first"
        ),
        "khalin-example-2": partial(
            _figure, drifting, ("x1", "x2"), "Example 2: drifting parameters, gain 0.75"
        ),
    }
    findings = [*_two_masses(printed, found), *_fused_sensors(estimator, drifting)]
    return Reproduction(findings, figures)
