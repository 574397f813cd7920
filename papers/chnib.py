"""Chnib et al.: what the dynamic extension buys. The paper has no example, so the case is ours."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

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
    "E. Chnib, P. Bagnerini, M. Gaggero and A. Zemouche, Observer design by using a new "
    "output-based dynamic extension technique."
)

_COLOURS = {"classical": "#e69f00", "extension": "#0072b2"}
# |(w, v)| = 1 throughout. v is at the loop's own frequency, where it does most harm.
_SQUARE_WAVES = {"w": "0.28*sign(sin(1.5*t))", "v": "0.96*sign(sin(3*t))"}


def _response(made: Design, omega: Array) -> Array:
    return np.asarray(np.linalg.norm(made.frequency_response(omega, "v"), axis=1))


def _rms(rows: Array) -> float:
    return float(np.sqrt(np.mean(np.sum(rows**2, axis=1))))


def _figure(designs: dict[str, Design], noisy: dict[str, Run], square: Run, bound: Array) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    response, noise, waves = figure.subplots(1, 3)
    omega = np.geomspace(0.1, 3000, 300)
    for name, made in designs.items():
        response.loglog(omega, _response(made, omega), color=_COLOURS[name], label=name)
        shown = noisy[name].t < 3
        noise.plot(noisy[name].t[shown], noisy[name].error[shown, 0], color=_COLOURS[name], lw=0.9)
    waves.plot(square.t, np.linalg.norm(square.error, axis=1), color=_COLOURS["extension"])
    waves.plot(square.t, bound, "k--", linewidth=0.9, label="ISS bound (22)")
    response.set(title="Gain from v to the estimate", xlabel="rad/s")
    noise.set(title="Error in x1 under white noise", xlabel="t (s)")
    waves.set(title="|x - estimate| under square waves", xlabel="t (s)", yscale="log")
    response.legend(frameon=False)
    waves.legend(frameon=False)
    return figure


def reproduce() -> Reproduction:
    model = load_model("disturbed-pendulum").replace(noise={"y": 0.1})
    extended = partial(design, model, "dynamic-extension", beta=1)
    extension = extended(form="vertices")
    classical = design(model, "polytopic", objective="iss", decay=0.5, injection="none")
    designs = {"classical": classical, "extension": extension}
    worst = "ISS gain sqrt(lambda / beta)"
    findings = [
        Finding(f"{worst}, Theorem 1", None, extended(form="multipliers").details["iss_gain"]),
        Finding(f"{worst}, vertices", None, extension.details["iss_gain"]),
        Finding(
            f"{worst}, classical observer",
            None,
            math.sqrt(classical.details["lambda"]),
            "the extension can come near it, and cannot beat it",
        ),
    ]
    omega = np.array([1.0, 10.0, 100.0, 1000.0])
    ratios = _response(classical, omega) / _response(extension, omega)
    findings += [
        Finding(f"Gain from v at {frequency:g} rad/s, classical / extension", None, float(ratio))
        for frequency, ratio in zip(omega, ratios, strict=True)
    ]
    start = model._scenario.x0
    noisy = {
        name: simulate(made, inputs={"w": 0, "v": 0}, estimate0=start, horizon=200)
        for name, made in designs.items()
    }
    for name, run in noisy.items():
        jitter = _rms(np.diff(run.error, axis=0))
        findings += [
            Finding(f"White noise, RMS error, {name}", None, _rms(run.error)),
            Finding(f"White noise, RMS change of the error in a step, {name}", None, jitter),
        ]
    square = simulate(extension, inputs=_SQUARE_WAVES, noise=False)
    error = np.linalg.norm(square.error, axis=1)
    bound = extension.certificate.iss_bound(square.t, error[0], 1.0)  # type: ignore[union-attr]
    share = float((error / bound).max())
    findings.append(Finding("Square waves, largest error / ISS bound (22)", None, share))
    figures = {"chnib-disturbed-pendulum": partial(_figure, designs, noisy, square, bound)}
    return Reproduction(findings, figures)
