"""What speed costs in noise: the same design, made again for other decay rates."""

from __future__ import annotations

import math
import time

from matplotlib.figure import Figure

from ...errors import ObsynthError
from ..plant.linearisation import typical_error
from ..plant.noise import noise_levels
from ..synthesis.budget import without_advice
from ..synthesis.decay import two_digits
from .designs import Design, design

_FACTORS = (2, 1 / 2, 4, 1 / 4, 8, 1 / 8, 1.4, 2.8)
_SECONDS = 12.0


def tradeoff(chosen: Design) -> dict[float, float]:
    """The steady RMS error at each decay that was tried. It is NaN where there is no design."""
    if not chosen.decay:
        return {}
    noise = noise_levels(chosen.model)
    # A design from a file has forgotten its options, but for those that shape the observer.
    options = {name: chosen.details[name] for name in ("dt", "reject_hz") if name in chosen.details}
    options = dict(chosen._options or options)
    errors = {chosen.decay: typical_error(chosen._observer, noise)}
    deadline = time.monotonic() + _SECONDS
    for decay in (chosen.decay * factor for factor in _FACTORS):
        if time.monotonic() > deadline:
            break
        try:
            with without_advice():
                other = design(chosen.model, chosen.method, **(options | {"decay": decay}))
            errors[decay] = typical_error(other._observer, noise) if other.certified else math.nan
        except ObsynthError:
            errors[decay] = math.nan
    return dict(sorted(errors.items()))


def plot_tradeoff(errors: dict[float, float], chosen: float) -> Figure:
    figure = Figure(figsize=(6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    found = {decay: 100 * error for decay, error in errors.items() if math.isfinite(error)}
    axes.loglog(list(found), list(found.values()), "o-", color="#0072b2", label="certified designs")
    axes.plot(chosen, found[chosen], "o", ms=13, mfc="none", mec="black", label="this design")
    if missing := [decay for decay, error in errors.items() if math.isnan(error)]:
        edge = axes.get_xaxis_transform()
        axes.plot(
            missing, [0.05] * len(missing), "x", c="#d55e00", transform=edge, label="no design"
        )
    low, high = min(found.values()), max(found.values())
    if high < 10 * low:
        axes.set(yscale="linear", ylim=(0, 1.3 * high))
    axes.set_xticks(list(errors), [f"{two_digits(decay):g}" for decay in errors])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="guaranteed decay rate", ylabel="steady RMS error (%)")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left")
    return figure
