"""L-BFGS for a merit that exists in places only. SciPy's cannot step back from elsewhere."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from ...symbolic.language.constants import Array

_MEMORY = 40


class Point(Protocol):
    @property
    def merit(self) -> float: ...
    @property
    def gradient(self) -> Array: ...

    def preconditioned(self, vector: Array) -> Array:
        """The vector times a guess at the inverse Hessian."""

    def moved(self, step: Array) -> Self:
        """Raises `LinAlgError` where there is no merit."""


_Point = TypeVar("_Point", bound=Point)
_Made = TypeVar("_Made")
_History = list[tuple[Array, Array]]


class Descent:
    """Searches that share a number of trials."""

    def __init__(self, trials: int):
        self.trials_left = trials

    def trial(self, make: Callable[..., _Made], *arguments: object, **more: object) -> _Made | None:
        self.trials_left -= 1
        try:
            return make(*arguments, **more)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def minimum(
        self, at: _Point, tolerance: float, is_enough: Callable[[_Point], bool] = lambda _: False
    ) -> _Point:
        """It ends when a step promises less than `tolerance`."""
        history: _History = []
        while self.trials_left > 0 and not is_enough(at):
            gradient = at.gradient
            direction = -_times_inverse_hessian(gradient, at, history)
            if not -gradient @ direction > tolerance:
                break
            if found := self._along(at, direction):
                at, step = found
                turned = at.gradient - gradient
                history = [*history, *[(step, turned)] * bool(step @ turned > 0)][-_MEMORY:]
            elif history:
                history = []
            else:
                break
        return at

    def _along(self, at: _Point, direction: Array) -> tuple[_Point, Array] | None:
        """A point that meets Armijo's condition, and a further one while the slope stays steep."""
        best, least, length, slope = None, at.merit, 1.0, float(at.gradient @ direction)
        while 1e-4 < length < 100 and self.trials_left > 0:
            enough = min(at.merit + 1e-4 * length * slope, least)
            if found := self.trial(_moved_below, at, length * direction, enough):
                best, least = (found, length * direction), found.merit
                if length < 1 or found.gradient @ direction > 0.7 * slope:
                    break
                length *= 3
            elif best:
                break
            else:
                length /= 3
        return best


def _moved_below(at: _Point, step: Array, merit: float) -> _Point | None:
    found = at.moved(step)
    return found if found.merit < merit and np.isfinite(found.gradient).all() else None


def _times_inverse_hessian(vector: Array, at: Point, history: _History) -> Array:
    if not history:
        return at.preconditioned(vector)
    *earlier, (step, turned) = history
    part = step @ vector / (step @ turned)
    rest = _times_inverse_hessian(vector - part * turned, at, earlier)
    return np.asarray(rest + (part - turned @ rest / (step @ turned)) * step)
