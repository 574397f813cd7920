"""The search for the multipliers and the gain of a `RiccatiFilter`, at n^3 operations a trial."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import NoDesignError
from ...symbolic.language.constants import Array
from ..plant.scales import spectral_radius
from .descent import Descent
from .extended import inverse
from .problem import LureProblem
from .riccati import RiccatiFilter
from .solver import solver_failed

#: The share of the cost that may be left to gain: on the way, and at the end.
ROUGH, FINE = 2e-2, 4e-3
#: At Lambda, before the slopes are narrowed to find a start.
_GUESSES = 5
#: Ever higher rewards for widening the slopes. The last ends within about 1% of the widest.
_REWARDS = (4, 16, 64, 256, 1024)
#: Beyond this, floats cannot tell a limit of the problem from one of their own.
_WELL_CONDITIONED = 1e9
#: The weight of the cost at the decay, next to the cost without one: at first, and at the end.
_BARRIERS = (0.3, 0.05)


def guaranteed_cost(
    problem: LureProblem, descent: Descent, tolerance: float, extended: bool = False
) -> RiccatiFilter:
    """The filter whose cost is within about `tolerance` of the least. Raises `NoDesignError`."""
    at = _first(replace(problem, objective="h2"), descent, extended)
    if at.share < 1:
        at = _widened(replace(at, problem=replace(problem, objective="volume")), descent)
    if at.problem.objective != problem.objective:
        at = replace(at, share=1.0, problem=problem)
    return descent.minimum(at, tolerance)


def _first(problem: LureProblem, descent: Descent, extended: bool) -> RiccatiFilter:
    """Any solution, for the whole range of the slopes if that is easy to find."""
    speed = spectral_radius(problem.middle()[: problem.size]) or problem.beta or 1.0
    shift = 1.3 * max(math.sqrt(speed * problem.beta), problem.beta, speed / 100)
    logs = np.full(len(problem.widths), -200.0)
    # Without a share it is a Kalman filter, in which the terms count as noise.
    kalman = RiccatiFilter(problem, logs, 0.0 if len(logs) else 1.0, shift, extended)
    if not len(logs):
        return kalman

    def tried(logs: Array, share: float) -> RiccatiFilter | None:
        return descent.trial(RiccatiFilter, problem, logs, share, shift, extended)

    for is_again in range(_GUESSES):
        kalman = replace(kalman, logs=logs, shift=shift) if is_again else kalman
        # Raising all of Lambda never loses a solution: it only makes the noise count less.
        logs, shift = np.log(4 * kalman.first_order_lambda()), kalman.next_shift()
        if at := tried(logs, 1.0):
            return at
    for share in 4.0 ** -np.arange(0.5, 16):
        if at := tried(logs + math.log(share), share):
            return at
    raise solver_failed()


def _widened(at: RiccatiFilter, descent: Descent) -> RiccatiFilter:
    """A solution for the whole range of the slopes, or more."""
    for reward in _REWARDS:
        before = at.share
        at = descent.minimum(_Widening(at, reward), ROUGH, lambda wide: wide.at.share >= 1).at
        if at.share >= 1:
            return at
        if descent.trials_left <= 0 or (not at.extended and _condition(at.X) > _WELL_CONDITIONED):
            raise solver_failed()
        # Near a limit, each reward closes three quarters of what is left.
        if reward > 16 and not at.extended and at.share * (at.share / before) ** 3 < 0.9:
            break
        at = descent.trial(replace, at, shift=at.next_shift()) or at
    raise NoDesignError(
        "the LMIs are infeasible. They hold with each slope's range narrowed to "
        f"{math.floor(100 * at.share)}% around its middle."
    )


def _condition(X: Array) -> float:
    unit = X.diagonal() ** -0.5
    levels = np.linalg.eigvalsh(unit[:, None] * X * unit)
    return float(levels[-1] / max(levels[0], 1e-300))


@dataclass(frozen=True, eq=False)
class _Widening:
    """The share of the slopes' range as a further unknown, with a reward on its logarithm.

    Lambda grows with its square, which leaves M as it is. The cost stays finite up to the edge of
    the solutions, where a search would stick. Its derivative by beta does not, and is the barrier.
    """

    at: RiccatiFilter
    reward: float

    @property
    def merit(self) -> float:
        at = self.at
        return at.merit + 2 * float(np.log(at.by_beta)) - self.reward * math.log(at.share)

    @cached_property
    def gradient(self) -> Array:
        at, change = self.at, 1e-4
        beta = at.problem.beta - change / at.by_beta
        slower = replace(at, problem=replace(at.problem, beta=beta))
        here, there = (np.append(p.gradient, 2 * p.slopes[0].sum()) for p in (at, slower))
        gradient: Array = here + 2 * (here - there) / change
        gradient[-1] -= self.reward
        return gradient

    def preconditioned(self, vector: Array) -> Array:
        curvature = 4 * (self.at.slopes[0].sum() + self.reward)
        return np.append(self.at.preconditioned(vector[:-1]), vector[-1] / curvature)

    def moved(self, step: Array) -> _Widening:
        logs, share = self.at.logs + step[:-1] + 2 * step[-1], self.at.share * np.exp(step[-1])
        return replace(self, at=replace(self.at, logs=logs, share=share))


@dataclass(frozen=True, eq=False)
class _Pair:
    """One gain in two equations, as in the LMIs: one for its cost and one for its decay."""

    cost: RiccatiFilter
    decay: RiccatiFilter
    barrier: float

    @property
    def merit(self) -> float:
        return self.cost.merit + self.barrier * self.decay.merit

    @cached_property
    def _by_gain(self) -> tuple[Array, Array, Array]:
        (g, left, right), (g2, left2, right2) = self.cost.by_gain(), self.decay.by_gain()
        ratio = np.trace(np.linalg.solve(right, right2)) / len(right)
        left, right = map(inverse, (left + self.barrier * ratio * left2, right))
        return g + self.barrier * g2, left, right

    @cached_property
    def gradient(self) -> Array:
        parts = self.cost.gradient, self.barrier * self.decay.gradient, self._by_gain[0].ravel()
        return np.concatenate(parts)

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        first, second, gain = np.split(vector, len(self.cost.logs) * np.array([1, 2]))
        return first, second, gain.reshape(self.cost.gain.shape)

    def preconditioned(self, vector: Array) -> Array:
        (first, second, gain), (_, left, right) = self._split(vector), self._by_gain
        first, second = self.cost.preconditioned(first), self.decay.preconditioned(second)
        return np.concatenate([first, second / self.barrier, (left @ gain @ right).ravel()])

    def moved(self, step: Array) -> _Pair:
        first, second, change = self._split(step)
        gain = self.cost.gain + change
        decay = replace(self.decay, logs=self.decay.logs + second, given=gain)
        cost = replace(self.cost, logs=self.cost.logs + first, given=gain)
        return replace(self, cost=cost, decay=decay)


def with_least_cost(at: RiccatiFilter, descent: Descent) -> RiccatiFilter:
    """Lower the cost without the decay, and keep the decay.

    The filter mirrors a slow pole to twice the decay. The LMIs move it only as far as the decay.
    """
    decay = replace(at, given=at.gain)
    cost = descent.minimum(replace(decay, problem=replace(at.problem, beta=0.0)), ROUGH)
    pair = descent.minimum(_Pair(cost, decay, _BARRIERS[0]), ROUGH)
    return descent.minimum(replace(pair, barrier=_BARRIERS[1]), FINE).decay
