"""The figure of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..symbolic.language.constants import Array
from ..symbolic.model import Model
from .drawing import MAX_ROWS, draw_line, literal, sized_figure

_BLUE = "#0072b2"
_LIMIT = {"color": "black", "linewidth": 0.7, "linestyle": "--"}


class Signal(NamedTuple):
    """One measured signal, with the logs end to end."""

    name: str
    t: Array
    measured: Array
    predicted: Array
    #: In their predicted standard deviations.
    innovations: Array
    #: From a lag of 1.
    autocorrelations: Array
    #: Where a further log begins.
    joins: Array


def plot_fit(model: Model, signals: Sequence[Signal]) -> Figure:
    shown = signals[:MAX_ROWS]
    figure = sized_figure(None, 12, 0.9 + 2.1 * len(shown))
    panels = figure.subplots(len(shown), 3, squeeze=False, width_ratios=(3, 3, 1.7))
    for (values, innovations, lags), signal in zip(panels, shown, strict=True):
        t, found = signal.t, signal.autocorrelations
        draw_line(values, t, signal.measured, {"color": "0.65", "linewidth": 2})
        draw_line(values, t, signal.predicted, {"color": _BLUE, "linewidth": 0.6})
        values.set_ylabel(literal(signal.name))
        draw_line(innovations, t, signal.innovations, {"color": _BLUE, "linewidth": 0.4})
        lags.bar(np.arange(1, len(found) + 1), found, color=_BLUE)
        lags.locator_params(axis="x", integer=True, nbins=4)
        for side in (-1, 1):
            innovations.axhline(3 * side, **_LIMIT)
            lags.axhline(3 * side / np.sqrt(len(t)), **_LIMIT)
        for join in signal.joins:
            for axes in (values, innovations):
                axes.axvline(join, color="black", linewidth=0.7)
    titles = (
        "prediction, one sample ahead",
        "innovations, in standard deviations",
        "their autocorrelation",
    )
    for top, bottom, title, label in zip(*panels[[0, -1]], titles, ("t", "t", "lag"), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel(label)
    handles = [*panels[0, 0].lines[:2], panels[0, 1].lines[1]]
    labels = ["measured", "predicted", "99.7% of values, if the model is right"]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    rest = f" (the first {len(shown)} of {len(signals)} signals)" * (len(shown) < len(signals))
    figure.suptitle(literal(model.name) + rest)
    return figure
