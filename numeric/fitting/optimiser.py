"""Fisher scoring within bounds, damped as Levenberg and Marquardt do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...symbolic.language.constants import Array

_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e4
#: The search ends after so many steps that each gain less than the tolerance.
_STALLED_STEPS = 8


class Minimum(NamedTuple):
    point: Array
    cost: float
    #: By how much the cost should still fall, going by its slopes.
    remaining: float


def minimise(
    cost: Callable[[Array], float],
    slopes: Callable[[Array], tuple[Array, Array]],
    reach: Callable[[Array], tuple[Array, Array]],
    point: Array,
    tolerance: float,
    iterations: int,
) -> Minimum:
    """`slopes` gives the gradient and the information, and `reach` the bounds of the next point."""
    value, damping, remaining = cost(point), 1e-4, 0.0
    values = [value]
    found = slopes(point)
    for _ in range(iterations):
        model = _Quadratic(*found, *(end - point for end in reach(point)))
        remaining = model.step(_LEAST_DAMPING)[1]
        if remaining < tolerance:
            break
        while True:
            step, promised = model.step(damping)
            gained = value - cost(point + step)
            if gained > 0 or damping > _MOST_DAMPING:
                break
            damping = max(damping * 10, 1e-7)
        if not gained > 0:
            break
        damping *= 0.03 if gained > 0.6 * promised else 1 if gained > 0.2 * promised else 5
        damping = max(damping, _LEAST_DAMPING)
        # Where the model does not fit, the information overstates the curvature.
        for _ in range(4 if gained > 1.3 * promised else 0):
            longer = np.clip(2 * step, model.low, model.high)
            if not (further := value - cost(point + longer)) > gained:
                break
            step, gained = longer, further
        try:
            found = slopes(point + step)
        except ArithmeticError:
            damping = max(damping, 0.01) * 100
            continue
        point, value = point + step, value - gained
        values.append(value)
        if (
            len(values) > _STALLED_STEPS
            and values[-_STALLED_STEPS] - value < _STALLED_STEPS * tolerance
        ):
            break
    return Minimum(point, value, remaining)


class _Quadratic:
    def __init__(self, gradient: Array, information: Array, low: Array, high: Array):
        self.low, self.high = low, high
        self._moves = (np.diag(information) > 0) & (low < high)
        self._scale = np.sqrt(np.diag(information)[self._moves])
        self._gradient = gradient[self._moves] / self._scale
        scaled = information[np.ix_(self._moves, self._moves)] / np.outer(self._scale, self._scale)
        values, vectors = np.linalg.eigh(scaled)
        self._values, self._axes = np.maximum(values, 0), vectors.T

    def step(self, damping: float) -> tuple[Array, float]:
        """The best within the bounds, and what it should gain."""
        step = np.zeros(len(self.low))
        if not self._moves.any():
            return step, 0.0
        roots = np.sqrt(self._values + damping)
        bounds = [end[self._moves] * self._scale for end in (self.low, self.high)]
        target = -(self._axes @ self._gradient) / roots
        best = lsq_linear(roots[:, None] * self._axes, target, bounds, method="bvls").x
        step[self._moves] = best / self._scale
        gain = -self._gradient @ best - self._values @ (self._axes @ best) ** 2 / 2
        return np.clip(step, self.low, self.high), float(gain)
