"""Noticing a gross outlier: a sample, or a few, that leave their neighbours and come back."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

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
        #: For each output, its last samples as rows of y, t and what `_explanations` names.
        self._tails: dict[int, Array] = {}

    def see(self, t: Array, u: Array, y: Array, estimate: Array) -> Iterator[tuple[str, float]]:
        """The outputs and times of outliers, a few samples after they came."""
        for output, name in enumerate(self._model.output_names):
            inputs, states = _explanations(self._model)[output]
            rows = np.column_stack([y[:, output], t, u[:, inputs], estimate[:, states]])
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
        inputs, states = _explanations(model)[output]
        points, first = window[:, 1:].copy(), 1 + len(inputs)
        points[:, first:] = points[_NEIGHBOURS - 1, first:]
        symbols = [model.t, *(model.inputs[k] for k in inputs), *(model.states[k] for k in states)]
        return _stands_out(window[:, 0] - evaluate([row], symbols, points)[:, 0], least)


@functools.lru_cache(maxsize=16)
def _explanations(model: Model) -> list[tuple[list[int], list[int]]]:
    """By output, the places of the inputs and of the states that it depends on."""

    def places(variables: Sequence[sp.Symbol], used: set[sp.Symbol]) -> list[int]:
        return [index for index, variable in enumerate(variables) if variable in used]

    used = (row.free_symbols for row in nominal(model)[1])
    return [(places(model.inputs, own), places(model.states, own)) for own in used]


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
