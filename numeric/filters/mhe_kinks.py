"""The windows whose optimum lies where the model switches, as on the kink of abs.

No smooth piece is stationary there, so Gauss-Newton swings between them. Here each step minimises
the linearised cost of the current piece, plus W max(0, -s) for each switching function s >= 0,
where W is how much the Lagrangian's slope rises across s = 0. The multiplier of s then lies in
[0, W], so the step vanishes only where some blend of the slopes on both sides is stationary.
A bound or a jump is a wall: the same with W infinite.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...symbolic.language.constants import Array
from .mhe_interpreted import Call, System
from .mhe_pieces import Pieces
from .window import MOST_SUBSTEPS, TOLERANCE, StageFunctions, Stages, intervals, points, units

_MAX_ITERATIONS, _MAX_HALVINGS, _MAX_LEAPS = 100, 30, 4
#: The multipliers come from a dense problem with a row for each switch or bound that is met.
_MOST_MET = 500
#: The merit's change would be lost in rounding below this step.
_TOO_SMALL_TO_JUDGE = 1e-4
#: x stops this far from a switch, on the side whose slope is nearer to the stationary blend.
#: Otherwise rounding would choose the slope that goes into the arrival cost.
_MARGIN = TOLERANCE / 10


class Kinks:
    def __init__(self, functions: StageFunctions):
        self.problem = functions.problem
        self.pieces = Pieces(functions)
        self._stages: dict[int, Call] = {}

    def solve(self, stages: Stages) -> Array | None:
        """The optimal x of each stage, starting from theirs, or None."""
        between, most = intervals(stages)
        if most > MOST_SUBSTEPS or not self.pieces.count(most):
            return None
        if most not in self._stages:
            self._stages[most] = Call(self.pieces.stage(most))
        between = np.vstack([between, [*points(stages)[-1], 0, 0]])
        window = _Window(self, stages, between, most)
        best = window.descend(stages["x"])
        # A jump makes a local optimum of any point that leans on it, so look beyond.
        for _ in range(_MAX_LEAPS):
            if best is None or best.beyond is None:
                break
            other = window.descend(best.beyond)
            if other is None or not other.cost < best.cost - 1e-9:
                break
            best = other
        return None if best is None else best.x


@dataclass
class _Optimum:
    x: Array
    cost: float
    #: Where the next step would lead but for the jumps that hold x.
    beyond: Array | None


@dataclass
class _Step:
    d: Array
    lambdas: Array
    #: The multiplier of each switch and bound, and its W.
    pull: Array
    limit: Array


class _Window:
    def __init__(self, kinks: Kinks, stages: Stages, between: Array, most: int):
        self.problem = problem = kinks.problem
        self.prior, self.between = stages["prior"][0], between
        self.call, self.count = kinks._stages[most], kinks.pieces.count(most)
        self.unit = unit = units(problem, stages)
        weights = np.isfinite(stages["y"]) / problem.sensor
        self.y = np.where(weights > 0, stages["y"], 0) * weights
        #: Of the next x, the outputs and the switching functions.
        self.scale = np.hstack([1 / np.roll(unit, -1, 0), weights, np.ones((len(unit), self.count))])
        noise = np.concatenate([stages["P"][:1], stages["Q"][1:]])
        self.Q = noise / (unit[:, :, None] * unit[:, None, :])
        self.system = System(self.Q)

    def evaluate(self, at: Array, x: Array, sides: Array) -> tuple[Array, Array]:
        """The scaled values and slopes of the stages `at`."""
        results = [self.call(x[j], self.between[j], own) for j, own in zip(at, sides, strict=True)]
        values, slopes = (np.array(part) for part in zip(*results, strict=True))
        slopes = slopes.reshape(*values.shape, -1) * self.unit[at, None, :]
        return values * self.scale[at], slopes * self.scale[at, :, None]

    def moved(self, x: Array, d: Array) -> Array:
        return np.clip(x + d * self.unit, self.problem.lower, self.problem.upper)

    def descend(self, x: Array) -> _Optimum | None:
        """Damped steps, with the merit and the secant of mhe.c."""
        here = _Point(self, x, np.zeros((len(x), self.count)))
        lambdas = here.free_step[0]
        step = _Step(np.zeros_like(x), lambdas, *np.zeros((2, *here.distance.shape)))
        lambdas, weight, share = 0 * lambdas, 0 * lambdas, 1.0
        for iteration in range(_MAX_ITERATIONS):
            last, step = step, here.step(step)
            if step is None:
                return None
            largest = np.abs(step.d).max()
            # W comes from the last step's multipliers, so those must have settled too.
            if iteration and max(largest, np.abs(last.d).max()) < TOLERANCE:
                is_held = (here.is_jump & (step.pull > 0)).any()
                leap = here.step(step, walls=False) if is_held else None
                beyond = None if leap is None else self.moved(here.x, leap.d)
                return _Optimum(self.moved(here.x, step.d), here.merit(step.lambdas, 0, 0), beyond)
            overlap, square = np.vdot(step.d, last.d), np.vdot(last.d, last.d)
            is_same = np.array_equal(step.pull > 0, last.pull > 0) and largest > TOLERANCE
            share = share * square / (square - overlap) if is_same and overlap < square else 1
            share = 1 if abs(share - 1) < 0.1 else min(max(share, 0.01), 8)
            needed = 2 * np.abs(step.lambdas)
            weight = np.maximum(needed, (needed + weight) / 2)
            before = here.merit(lambdas, weight, step.pull)
            held = (here.sides * here.is_jump)[:, : self.count]
            for _ in range(_MAX_HALVINGS):
                there = _Point(self, self.moved(here.x, share * step.d), held)
                tried = lambdas + share * (step.lambdas - lambdas)
                if share * largest < _TOO_SMALL_TO_JUDGE or there.merit(tried, weight, step.pull) < before:
                    break
                share /= 2
            is_crossed = (there.sides != here.sides) & np.isfinite(step.limit)
            step.pull = np.where(is_crossed, step.limit - step.pull, step.pull)
            here, lambdas = there, tried
        return None


class _Point:
    """The window linearised at x. Each switch, then each bound, asks distance + normal d >= 0."""

    def __init__(self, window: _Window, x: Array, held: Array):
        self._window, self.x = window, x
        problem, unit, (length, size) = window.problem, window.unit, x.shape
        values, slopes = window.evaluate(np.arange(length), x, held)
        split = size + len(problem.sensor)
        self._values, self._slopes = values[:, :split], slopes[:, :split]
        self.gaps = np.vstack([window.prior / unit[0], values[:-1, :size]]) - x / unit
        self.residuals = window.y - values[:, size:split]
        s = np.hstack([values[:, split:], (x - problem.lower) / unit, (x - problem.upper) / unit])
        normal = np.hstack([slopes[:, split:], np.tile(np.eye(size), (length, 2, 1))])
        sides = np.where(held != 0, held, np.where(values[:, split:] >= 0, 1, -1))
        self.sides = np.hstack([sides, np.ones_like(x), -np.ones_like(x)])
        scale = self.sides / np.linalg.norm(normal, axis=2)
        is_defined = np.isfinite(s * scale)
        self.distance = np.where(is_defined, s * scale, np.inf)
        self._normal = np.where(is_defined[:, :, None], normal * scale[:, :, None], 0)
        self.is_jump = np.zeros(s.shape, bool)

    def merit(self, lambdas: Array, weight: Array | float, pull: Array | float) -> float:
        noise = (self._window.Q @ lambdas[:, :, None])[:, :, 0]
        cost = (np.vdot(noise, lambdas) + np.vdot(self.residuals, self.residuals)) / 2
        passed = 2 * pull * np.maximum(-self.distance, 0)
        return float(cost + np.sum(weight * np.abs(self.gaps + noise)) + passed.sum())

    @cached_property
    def _respond(self):
        size = self.x.shape[1]
        return self._window.system.factorised(self._slopes[:-1, :size], self._slopes[:, size:])

    @cached_property
    def free_step(self) -> Array:
        """lambda and d on this piece, without bounds."""
        force = (self.residuals[:, None, :] @ self._slopes[:, self.x.shape[1] :])[:, 0]
        return self._respond(np.hstack([self.gaps, force])[None])[0]

    def _limits(self, at: Array, which: Array, lambdas: Array, walls: bool) -> Array:
        """W, from the piece across each of these switches."""
        window, limit = self._window, np.full(len(at), np.inf)
        is_switch = which < window.count
        if not is_switch.any():
            return limit
        at, which = at[is_switch], which[is_switch]
        sides = self.sides[at, : window.count]
        sides[np.arange(len(at)), which] *= -1
        values, slopes = (part[:, : self._values.shape[1]] for part in window.evaluate(at, self.x, sides))
        bend = ((slopes - self._slopes[at]) @ self._normal[at, which][:, :, None])[:, :, 0]
        explained = bend * self.distance[at, which][:, None]
        jump = np.abs(values - self._values[at] - explained)
        rounding = 1e-13 * np.abs(values) + _MARGIN
        is_jump = ~(jump.max(axis=1) <= (np.abs(explained) + rounding).max(axis=1))
        self.is_jump[at, which] = is_jump
        adjoint = np.hstack([np.vstack([lambdas[1:], 0 * lambdas[0]]), self.residuals])[at]
        rise = np.fmax(np.sum(adjoint * bend, axis=1), 0)
        limit[is_switch] = np.where(is_jump & walls, np.inf, rise)
        return limit

    def step(self, last: _Step, walls: bool = True) -> _Step | None:
        """Switches and bounds enter the problem as the step meets them."""
        lambdas, d = free = self.free_step
        pull, limit = last.pull.copy(), np.zeros_like(last.pull)
        is_met, is_new = np.zeros(pull.shape, bool), (pull > 0) | (self.distance < 2 * _MARGIN)
        while np.isfinite(d).all() and (is_met | is_new).sum() <= _MOST_MET:
            limit[is_new] = self._limits(*np.nonzero(is_new), last.lambdas, walls)
            is_met |= is_new
            pull = np.minimum(pull, limit)
            at, which = rows = np.nonzero(limit)
            if len(at):
                normal, forces = self._normal[rows], np.zeros((len(at), len(d), 2, d.shape[1]))
                forces[np.arange(len(at)), at, 1] = normal
                responses = self._respond(forces)
                M = np.einsum("ik,jik->ij", normal, responses[:, 1, at])
                margin = _MARGIN * (which < self._window.count)
                slack = self.distance[rows] + np.sum(normal * free[1, at], axis=1) - margin
                # Switches can coincide. Leaning on the last multipliers keeps M definite.
                lean = 1e-10 * np.abs(np.diag(M)) + 1e-20
                M += np.diag(lean + 2 * margin / limit[rows])
                pull[rows] = _box_minimum(M, slack - lean * pull[rows], limit[rows], pull[rows])
                lambdas, d = free + np.tensordot(pull[rows], responses, 1)
            is_new = ~is_met & (self.distance + (self._normal @ d[:, :, None])[:, :, 0] < _MARGIN)
            if not is_new.any() and np.isfinite(d).all():
                return _Step(d, lambdas, pull, limit)
        return None


def _box_minimum(M: Array, q: Array, top: Array, v: Array) -> Array:
    """The least v' M v / 2 + q' v over 0 <= v <= top, by an active set. NaN if that cycles."""
    is_free = (v > 0) & (v < top)
    for _ in range(20 + 10 * len(v)):
        change = np.zeros_like(v)
        change[is_free] = np.linalg.solve(M[is_free][:, is_free], -(M @ v + q)[is_free])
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
