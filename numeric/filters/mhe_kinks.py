"""The windows whose optimum lies where the model switches, as on the kink of abs.

No smooth piece is stationary there, so Gauss-Newton swings between them. Here each step minimises
the linearised cost of the current piece, plus W max(0, -s) for each switching function s >= 0,
where W is how much the Lagrangian's slope rises across s = 0. The multiplier of s then lies in
[0, W], so the step vanishes only where some blend of the slopes on both sides is stationary.
A bound or a jump is a wall: the same with W infinite.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ...symbolic.language.constants import Array
from .mhe_interpreted import Call, System
from .mhe_pieces import branched, stage_function
from .problem import Problem
from .window import MOST_SUBSTEPS, TOLERANCE, StageFunctions, Stages, intervals, points, units

_MAX_ITERATIONS, _MAX_LEAPS = 100, 4
#: The multipliers come from a dense problem with a row for each switch or bound that is met.
_MOST_MET = 500
#: The merit's change would be lost in rounding below this step.
_TOO_SMALL_TO_JUDGE = 1e-4
#: x stops this far from a switch, on the side whose slope is nearer to the stationary blend.
#: Otherwise rounding would choose the slope that goes into the arrival cost.
_MARGIN = TOLERANCE / 10


class Kinks:
    def __init__(self, functions: StageFunctions):
        self._problem = functions.problem
        self._pieces = branched(functions.step), branched(functions.sense)
        self._calls: dict[int, tuple[Call, int]] = {}

    def solve(self, stages: Stages) -> bool:
        """Moves the x of the stages to the optimum, or else to the last iterate."""
        most = intervals(stages)[1]
        if most > MOST_SUBSTEPS:
            return False
        if most not in self._calls:
            function = stage_function(*self._pieces, most)
            self._calls[most] = Call(function), function.numel_in(2)
        window = _Window(self._problem, stages, *self._calls[most])
        best = window.descend(stages["x"])
        # A jump makes a local optimum of any point that leans on it, so look beyond.
        for _ in range(_MAX_LEAPS):
            other = best if best.beyond is None else window.descend(best.beyond)
            if not other.cost < best.cost - TOLERANCE:
                break
            best = other
        stages["x"] = best.x
        return math.isfinite(best.cost)


class _Descent(NamedTuple):
    x: Array
    #: Infinite unless it converged.
    cost: float = math.inf
    #: Where the next step would lead but for the jumps that hold x.
    beyond: Array | None = None


@dataclass
class _Step:
    lambdas: Array
    d: Array
    #: The multiplier of each switch and bound, and its W.
    mu: Array
    limit: Array


class _Window:
    """Steps are in `units` and residuals in standard deviations. A stage has `count` switches."""

    def __init__(self, problem: Problem, stages: Stages, call: Call, count: int):
        self.problem, self.count, self._call = problem, count, call
        self.prior = stages["prior"][0]
        self._between = np.vstack([intervals(stages)[0], [*points(stages)[-1], 0, 0]])
        self.unit = unit = units(problem, stages)
        weights = np.isfinite(stages["y"]) / problem.sensor
        self.y = np.where(weights > 0, stages["y"], 0) * weights
        self._scale = np.hstack([1 / np.roll(unit, -1, 0), weights, np.ones((len(unit), count))])
        noise = np.concatenate([stages["P"][:1], stages["Q"][1:]])
        self.Q = noise / (unit[:, :, None] * unit[:, None, :])
        self.system = System(self.Q)

    def evaluate(self, at: Any, x: Array, sides: Array) -> tuple[Array, Array]:
        """`stage_function` at these stages, scaled."""
        results = map(self._call, x[at], self._between[at], sides)
        values, slopes = map(np.array, zip(*results, strict=True))
        slopes = slopes.reshape(*values.shape, -1) * self.unit[at, None, :]
        return values * self._scale[at], slopes * self._scale[at, :, None]

    def _moved(self, x: Array, d: Array) -> Array:
        return np.asarray(np.clip(x + d * self.unit, self.problem.lower, self.problem.upper))

    def descend(self, x: Array) -> _Descent:
        """Damped steps, with the merit and the secant of mhe.c."""
        here = _Point(self, x, np.zeros((len(x), self.count)))
        lambdas, weight, share = np.zeros_like(x), np.zeros_like(x), 1.0
        last = _Step(here.free_step[0], np.zeros_like(x), *np.zeros((2, *here.distance.shape)))
        for iteration in range(_MAX_ITERATIONS):
            if (step := here.step(last)) is None:
                break
            largest = np.abs(step.d).max()
            # W comes from the last step's multipliers, so those must have settled too.
            if iteration and max(largest, np.abs(last.d).max()) < TOLERANCE:
                return self._finish(here, step)
            share = _secant(share, last, step) if largest > TOLERANCE else 1
            needed = 2 * np.abs(step.lambdas) + 1e-3  # a gap that no sample sees must close too
            weight = np.maximum(needed, (needed + weight) / 2)
            before = here.merit(lambdas, weight, step.mu)
            held = (here.sides * here.is_jump)[:, : self.count]
            while True:
                there = _Point(self, self._moved(here.x, share * step.d), held)
                tried = lambdas + share * (step.lambdas - lambdas)
                is_judged = share * largest > _TOO_SMALL_TO_JUDGE
                if not is_judged or there.merit(tried, weight, step.mu) < before:
                    break
                share /= 2
            is_crossed = (there.sides != here.sides) & np.isfinite(step.limit)
            step.mu = np.where(is_crossed, step.limit - step.mu, step.mu)
            here, lambdas, last = there, tried, step
        return _Descent(here.x)

    def _finish(self, here: "_Point", step: _Step) -> _Descent:
        leap = here.step(step, walls=False) if step.mu[here.is_jump].any() else None
        beyond = None if leap is None else self._moved(here.x, leap.d)
        return _Descent(self._moved(here.x, step.d), here.merit(step.lambdas, 0, 0), beyond)


def _secant(share: float, last: _Step, step: _Step) -> float:
    overlap, square = np.vdot(step.d, last.d), np.vdot(last.d, last.d)
    if overlap >= square or not np.array_equal(step.mu > 0, last.mu > 0):
        return 1
    share *= float(square / (square - overlap))
    return 1 if abs(share - 1) < 0.1 else min(max(share, 0.01), 8)


class _Point:
    """The window linearised at x. Each switch, then each bound, asks distance + normal d >= 0."""

    def __init__(self, window: _Window, x: Array, held: Array):
        self._window, self.x = window, x
        problem, unit, (length, size) = window.problem, window.unit, x.shape
        values, slopes = window.evaluate(slice(None), x, held)
        split = size + len(problem.sensor)
        self._values, self._slopes = values[:, :split], slopes[:, :split]
        self._A, self._C = slopes[:-1, :size], slopes[:, size:split]
        self._gaps = np.vstack([window.prior / unit[0], values[:-1, :size]]) - x / unit
        self._residuals = window.y - values[:, size:split]
        s = np.hstack([values[:, split:], (x - problem.lower) / unit, (x - problem.upper) / unit])
        normal = np.hstack([slopes[:, split:], np.tile(np.eye(size), (length, 2, 1))])
        sides = np.where(held != 0, held, np.where(values[:, split:] >= 0, 1, -1))
        self.sides = np.hstack([sides, np.ones_like(x), -np.ones_like(x)])
        scale = self.sides / np.linalg.norm(normal, axis=2)
        is_defined = np.isfinite(s * scale)
        self.distance = np.where(is_defined, s * scale, np.inf)
        self._normal = np.where(is_defined[:, :, None], normal * scale[:, :, None], 0)
        #: Known only for the switches that a step has met.
        self.is_jump = np.zeros(s.shape, bool)

    def merit(self, lambdas: Array, weight: Array | float, mu: Array | float) -> float:
        noise = (self._window.Q @ lambdas[:, :, None])[:, :, 0]
        cost = (np.vdot(noise, lambdas) + np.vdot(self._residuals, self._residuals)) / 2
        violation = 2 * mu * np.maximum(-self.distance, 0)
        return float(cost + np.sum(weight * np.abs(self._gaps + noise)) + violation.sum())

    @cached_property
    def _respond(self) -> Any:
        return self._window.system.factorised(self._A, self._C)

    @cached_property
    def free_step(self) -> Any:
        """lambda and d on this piece, without bounds."""
        force = (self._residuals[:, None, :] @ self._C)[:, 0]
        return self._respond(np.hstack([self._gaps, force])[None])[0]

    def step(self, last: _Step, walls: bool = True) -> _Step | None:
        """Switches and bounds enter the problem as the step meets them."""
        count = self._window.count
        mu, limit = last.mu.copy(), np.zeros_like(last.mu)
        is_met = is_new = (mu > 0) | (self.distance < 2 * _MARGIN)
        while is_met.sum() <= _MOST_MET:
            limit[is_new] = np.inf
            if is_new[:, :count].any():
                rows = np.nonzero(is_new[:, :count])
                limit[rows], self.is_jump[rows] = self._across(rows, last.lambdas)
                limit[self.is_jump & walls] = np.inf
            mu = np.minimum(mu, limit)
            lambdas, d = self._constrained(mu, limit) if limit.any() else self.free_step
            if not np.isfinite(d).all():
                break
            is_new = ~is_met & (self.distance + (self._normal @ d[:, :, None])[:, :, 0] < _MARGIN)
            if not is_new.any():
                return _Step(lambdas, d, mu, limit)
            is_met = is_met | is_new
        return None

    def _across(self, rows: tuple[Any, ...], lambdas: Array) -> tuple[Array, Any]:
        """W of these switches, from the piece across each, and whether they are jumps."""
        (at, which), split = rows, self._values.shape[1]
        sides = self.sides[at, : self._window.count]
        sides[np.arange(len(at)), which] *= -1
        values, slopes = (part[:, :split] for part in self._window.evaluate(at, self.x, sides))
        bend = ((slopes - self._slopes[at]) @ self._normal[rows][:, :, None])[:, :, 0]
        adjoint = np.hstack([np.vstack([lambdas[1:], 0 * lambdas[0]]), self._residuals])[at]
        # At a kink, the two pieces differ by no more than their slopes explain.
        explained = bend * self.distance[rows][:, None]
        rest = np.abs(values - self._values[at] - explained).max(axis=1)
        allowed = (np.abs(explained) + 1e-13 * np.abs(values)).max(axis=1) + _MARGIN
        return np.fmax(np.sum(adjoint * bend, axis=1), 0), ~(rest <= allowed)

    def _constrained(self, mu: Array, limit: Array) -> Any:
        """lambda and d, from the dual problem. It starts from `mu`, and updates that."""
        at, which = rows = np.nonzero(limit)
        normal, forces = self._normal[rows], np.zeros((len(at), len(self.x), 2, self.x.shape[1]))
        forces[np.arange(len(at)), at, 1] = normal
        responses = self._respond(forces)
        M = np.einsum("ik,jik->ij", normal, responses[:, 1, at])
        margin = _MARGIN * (which < self._window.count)
        slack = self.distance[rows] + np.sum(normal * self.free_step[1, at], axis=1) - margin
        # Switches can coincide. A proximal term at the last multipliers keeps M definite.
        proximal = 1e-10 * np.abs(np.diag(M)) + 1e-20
        M += np.diag(proximal + 2 * margin / limit[rows])
        mu[rows] = _box_minimum(M, slack - proximal * mu[rows], limit[rows], mu[rows])
        return self.free_step + np.tensordot(mu[rows], responses, 1)


def _box_minimum(M: Array, q: Array, top: Array, v: Array) -> Array:
    """The least v' M v / 2 + q' v over 0 <= v <= top, by an active set. NaN if that cycles."""
    is_free = (v > 0) & (v < top)
    for _ in range(20 + 10 * len(v)):
        if is_free.any():
            change = np.zeros_like(v)
            change[is_free] = dgesv(M[is_free][:, is_free], -(M @ v + q)[is_free])[2]
            end = np.where(change > 0, top, 0)
            room = np.where(change != 0, (end - v) / change, np.inf)
            first = room.argmin()
            v = np.clip(v + min(room[first], 1) * change, 0, top)
            if room[first] < 1:
                v[first], is_free[first] = end[first], False
                continue
        wrong = ~is_free * np.where(v > 0, 1, -1) * (M @ v + q)
        if not wrong.max() > _MARGIN / 100 + 1e-14 * np.abs(q).max():
            return v
        is_free[wrong.argmax()] = True
    return v * np.nan
