"""What all figures share: their canvas, lines of any length, and saving."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._files import PathLike, replacing
from ..errors import InputError
from ..symbolic.language.constants import Array
from . import IMAGE_SUFFIXES

MAX_ROWS = 8
MAX_POINTS = 4000


def save(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        if Path(path).suffix.lower() not in IMAGE_SUFFIXES:
            raise InputError(f"cannot draw to {path}: the name must end in .png, .svg or .pdf.")
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=130)
    return figure


def sized_figure(figure: Figure | None, width: float, height: float) -> Figure:
    if figure is None and {"matplotlib.pyplot", "IPython"} & set(sys.modules):
        from matplotlib import pyplot  # so that pyplot.show() and notebooks display it

        figure = pyplot.figure()
    figure = Figure() if figure is None else figure
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def literal(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def draw_line(axes: Any, t: Array, values: Array, style: Mapping[str, Any]) -> None:
    """Gaps are bridged, and a long signal is thinned to the extremes of each stretch."""
    with np.errstate(invalid="ignore"):
        rows = np.flatnonzero(np.abs(values) < 1e150)
    if len(rows) > MAX_POINTS:
        width = -(-2 * len(rows) // MAX_POINTS)
        stretches = np.pad(rows, (0, -len(rows) % width), mode="edge").reshape(-1, width)
        picks = np.column_stack(
            [values[stretches].argmin(axis=1), values[stretches].argmax(axis=1)]
        )
        rows = np.union1d(np.take_along_axis(stretches, picks, axis=1), rows[[0, -1]])
    axes.plot(t[rows], values[rows], **style)


def draw_band(
    axes: Any, t: Array, values: Array, reach: Array, style: Mapping[str, Any], alpha: float = 0.25
) -> None:
    rows, limits = slice(None, None, -(-len(t) // MAX_POINTS)), axes.get_ylim()
    low, high = (values - reach)[rows], (values + reach)[rows]
    axes.fill_between(t[rows], low, high, color=style["color"], alpha=alpha, linewidth=0)
    axes.set_ylim(limits)  # the first deviations span the domain


def make_logarithmic(axes: Any, label: str) -> None:
    if axes.dataLim.ymax > 0:
        axes.set_yscale("log")
        low, high = axes.dataLim.minposy / 2, min(2 * axes.dataLim.ymax, 1e100)
        axes.set_ylim(min(max(low, 1e-12 * min(high, 1e3)), high / 4), high)
    axes.set_xlabel(label)
    axes.grid(alpha=0.3)
