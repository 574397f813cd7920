"""Noticing a column that wraps, where the model does not say so."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from .log import time_text

#: So many values around a jump must be smooth once it is taken out, to within this share of a turn.
WINDOW, _SLACK = 10, 0.08


def first_wrap(t: Array, values: Array, is_declared: bool) -> tuple[float, float] | None:
    """Its time and the size of a turn. A declared angle may wrap at 2 pi."""
    t, values = t[~np.isnan(values)], values[~np.isnan(values)]
    if len(values) < WINDOW:
        return None
    steps = np.diff(values)
    for turn in (360.0,) if is_declared else (2 * math.pi, 360.0):
        jumps = np.abs(steps) > 0.6 * turn
        if not jumps.any():
            continue
        is_inside = np.abs(values - turn / 4) < (0.75 + _SLACK) * turn  # -1/2 to 1/2, or 0 to 1
        bends = np.abs(np.diff(steps - turn * np.round(steps / turn))) < _SLACK * turn
        fits = sliding_window_view(is_inside, WINDOW).all(axis=1)
        fits &= sliding_window_view(bends, WINDOW - 2).all(axis=1)
        fits &= sliding_window_view(jumps, WINDOW - 1).any(axis=1)
        if fits.any():
            first = int(fits.argmax())
            return float(t[first + int(jumps[first:].argmax()) + 1]), turn
    return None


def wrap_note(model: Model, name: str, time: float, turn: float, is_truth: bool = False) -> str:
    remedy = f'add "{name}" to angles in the model'
    if turn == 360:
        remedy = "convert it to radians" + f", and {remedy}" * (name not in model.angles)
    harm = "the scores" if is_truth else "the estimate"
    return (
        f"{'The true ' * is_truth}{name} jumps by about {'360' if turn == 360 else '2 pi'} at "
        f"t = {time_text(time)}. If it is an angle that wraps, that spoils {harm}: {remedy}."
    )
