"""Noticing a gross outlier: a sample, or a few, that leave their neighbours and come back."""

import math
from collections.abc import Iterator

import numpy as np

from ...codegen.expressions import evaluate
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, nominal

#: A sample is judged against so many on each side.
_NEIGHBOURS = 8
_LONGEST_BURST = 3
#: It must stand out by this many times the noise, and the largest step between its neighbours.
_DEVIATIONS, _STEPS = 10, 5
#: In a block. A signal that is nothing but jumps must not slow a run down.
_MOST_CANDIDATES = 50


class OutlierWatch:
    """It needs no covariance, so it serves every estimator alike."""

    def __init__(self, model: Model):
        self._model = model
        #: For each output, its last samples as rows of (y, t, u, estimate).
        self._tails: dict[int, Array] = {}

    def see(self, t: Array, u: Array, y: Array, estimate: Array) -> Iterator[tuple[str, float]]:
        """The outputs and times of outliers, a few samples after they came."""
        for output, name in enumerate(self._model.output_names):
            rows = np.column_stack([y[:, output], t, u, estimate[:, : len(self._model.states)]])
            rows = np.vstack([self._tails.get(output, rows[:0]), rows[~np.isnan(rows[:, 0])]])
            self._tails[output] = rows[-2 * _NEIGHBOURS :].copy()
            if name in self._model.angles:
                rows[:, 0] = np.unwrap(rows[:, 0])
            least = _DEVIATIONS * self._model.sensor_noise.get(name, 0.0)
            steps = np.abs(np.diff(rows[:, 0]))
            # The step into a candidate, against the one before it.
            into = steps[_NEIGHBOURS - 1 : -_NEIGHBOURS]
            before = (steps[_NEIGHBOURS - 1 - back : -_NEIGHBOURS - back] for back in (1, 2, 3))
            is_sudden = into > np.maximum(_STEPS * sum(before, 0 * into) / 3, least)
            for first in np.flatnonzero(is_sudden)[:_MOST_CANDIDATES].tolist():
                window = rows[first : first + 2 * _NEIGHBOURS + 1]
                if _stands_out(window[:, 0], least) and self._is_unexplained(output, window, least):
                    yield name, float(window[_NEIGHBOURS, 1])

    def _is_unexplained(self, output: int, window: Array, least: float) -> bool:
        """A pulse of an input that feeds through to y is no outlier."""
        model, row = self._model, nominal(self._model)[1][output]
        if not row.has(model.t, *model.inputs):
            return True
        points = window[:, 1:].copy()
        points[:, -len(model.states) :] = points[_NEIGHBOURS - 1, -len(model.states) :]
        expected = evaluate([row], [model.t, *model.inputs, *model.states], points)[:, 0]
        return _stands_out(window[:, 0] - expected, least)


def _stands_out(values: Array, least: float) -> bool:
    steps = np.diff(values)
    for length in range(1, _LONGEST_BURST + 1):
        away, back = steps[_NEIGHBOURS - 1], steps[_NEIGHBOURS - 1 + length]
        around = np.abs(np.delete(steps, range(_NEIGHBOURS - 1, _NEIGHBOURS + length))).max()
        # One step of a quantised sensor that is otherwise still is no outlier.
        limit = max(_STEPS * around, least) or math.inf
        if away * np.sign(back) < 0 and min(abs(away), abs(back)) > limit:
            return True
    return False
