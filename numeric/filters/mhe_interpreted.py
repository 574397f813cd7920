"""The moving-horizon loop without a C compiler, on NumPy and CasADi's virtual machine.

A Riccati sweep would be slow in Python, so each Gauss-Newton step is one banded solve. Steps are
not damped: a window that needs more care is left unsolved.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgbsv, dgbtrf, dgbtrs

from ...codegen.kernel import DIVERGED, MAX_SUBSTEPS, TOO_STIFF
from ...symbolic.language.constants import Array
from .problem import MOST_GATED
from .window import (
    FULL_STEPS,
    MOST_SUBSTEPS,
    SHRINKING,
    TOLERANCE,
    UNSOLVED,
    Settings,
    StageFunctions,
    Stages,
    first_covariance,
    intervals,
    points,
    units,
)

_MAX_ITERATIONS = FULL_STEPS
#: The weight that holds a state on its bound, in the units of a step.
_BOUND_WEIGHT = 1e18


class Call:
    """A dense function over arrays, whose rows are its columns. A plain call costs 40 us."""

    def __init__(self, function: ca.Function):
        self._buffer, self._evaluate = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    def __call__(self, *arguments: Any) -> list[Array]:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument.ravel() if isinstance(argument, np.ndarray) else argument
        self._evaluate()
        return [array.copy() for array in self._outputs]


class InterpretedLoop:
    def __init__(self, functions: StageFunctions, settings: Settings):
        self._functions = functions
        self._problem = problem = functions.problem
        self._settings = settings
        self._initial, self._readout = Call(problem.initial), Call(problem.readout)
        self._sense, self._reach = Call(functions.sense), Call(functions.reach)
        self._step, self._added_noise = Call(functions.step), Call(functions.added_noise)
        self._readout_slope, self._gate_terms = (
            Call(functions.readout_slope),
            Call(functions.gate_terms),
        )
        self._moves: dict[tuple[int, int], Call] = {}
        self._senses: dict[int, Call] = {}

    def __call__(
        self, fields: Any, t: Array, u: Array, y: Array, estimates: Array
    ) -> tuple[int, str | None]:
        with np.errstate(all="ignore"):
            for row in range(len(t)):
                if failure := self._admit(fields, t[row], u[row], y[row]):
                    return row, failure
                stages = fields["stage"][: int(fields["length"])]
                if not self._solve(stages):
                    return row, UNSOLVED
                estimates[row] = self.report(fields)
        return len(t), None

    def report(self, fields: Any) -> Array:
        """The row for the last sample."""
        last = fields["stage"][int(fields["length"]) - 1]
        at = last["x"], last["u"][:-1], last["t"]
        parts = self._readout(*at)
        if self._settings.std:
            J = self._readout_slope(*at)[0].reshape(-1, self._problem.size)
            parts.append(np.sqrt(np.abs(np.sum(J @ self._corrected(last) * J, axis=1))))
        if self._settings.gate is not None:
            parts.append(fields["innovation"])
        return np.concatenate(parts)

    def _admit(self, fields: Any, t: float, u: Array, y: Array) -> str | None:
        problem, stages, length = self._problem, fields["stage"], int(fields["length"])
        new = np.zeros(1, stages.dtype)[0]
        new["t"], new["u"][: len(u)], new["y"] = t, u, y
        if length == 0:
            [first] = self._initial(fields["guess"][: len(problem.model.states)], u, t)
            new["prior"] = np.clip(first, problem.lower, problem.upper)
            new["P"] = first_covariance(problem)
        elif failure := self._predict(stages[length - 1], new):
            return failure
        new["x"] = np.clip(new["prior"], problem.lower, problem.upper)
        if self._settings.gate is not None:
            self._screen(fields, new, u, self._settings.gate)
        if self._functions.whitens:
            is_present = np.isfinite(new["y"])
            new["u"][len(u) : -1] = [*np.where(is_present, new["y"], 0), *is_present]
            new["y"][is_present] = 0
        if length == self._settings.capacity:
            length -= 1
            stages[:-1] = stages[1:]
        stages[length], fields["length"] = new, length + 1
        return None

    def _screen(self, fields: Any, new: Any, u: Array, gate: float) -> None:
        """h may not exist outside the domain, so it is extrapolated from x."""
        residual, slopes, variances = self._gate_terms(new["x"], u, new["t"], new["y"])
        C, is_present = slopes.reshape(-1, self._problem.size), np.isfinite(new["y"])
        spread = np.sqrt(np.sum(C @ new["P"] * C, axis=1) + variances)
        z = np.where(is_present, (residual - C @ (new["prior"] - new["x"])) / spread, 0)
        is_outside = np.abs(z) > gate
        is_gated = is_outside & (fields["gated"] < MOST_GATED)
        fields["gated"] = np.where(is_present & ~is_outside, 0, fields["gated"] + is_gated)
        fields["innovation"] = np.where(is_gated, z, np.clip(z, -gate, gate))
        new["y"][is_gated] = np.nan

    def _corrected(self, stage: Any) -> Array:
        """The covariance of a stage after its sample."""
        size, P = self._problem.size, stage["P"]
        slopes = self._sense(stage["x"], stage["u"][:-1], stage["t"])[1].reshape(-1, size)
        for slope, level, y in zip(slopes, self._problem.sensor, stage["y"], strict=True):
            if math.isfinite(y):
                gain = P @ slope / (slope @ P @ slope + level**2)
                kept = np.eye(size) - np.outer(gain, slope)
                P = kept @ P @ kept.T + level**2 * np.outer(gain, gain)
        return np.asarray(P)

    def _predict(self, last: Any, new: Any) -> str | None:
        problem, size = self._problem, self._problem.size
        x, u, P, Q = last["x"], last["u"][:-1], self._corrected(last), np.zeros((size, size))
        h = new["h"] = new["t"] - last["t"]
        s = 0.0
        while h > 0 and s < 1:
            t = last["t"] + s * h
            reached = self._reach(x, u, t, h, s)[0].item()
            if not reached - s >= 1 / MAX_SUBSTEPS:
                return DIVERGED if math.isnan(reached) else TOO_STIFF
            added = self._added_noise(x, u, t, (reached - s) * h)[0].reshape(size, size)
            x, transition = self._step(x, u, t, (reached - s) * h)
            A = transition.reshape(size, size).T
            P, Q = A @ P @ A.T + added, A @ Q @ A.T + added
            new["substeps"] = max(new["substeps"], math.ceil(1 / (reached - s) - 1e-3))
            s = reached
        new["prior"], new["Q"] = x, (Q + Q.T) / 2
        new["P"] = (P + P.T) / 2 + np.diag(problem.floor**2 + 1e-14 * np.diag(P))
        return None if np.isfinite(x + np.diag(P)).all() else DIVERGED

    def _move(self, count: int, most: int) -> Call:
        """Where each of `count` states leads, and the derivative of that by rows."""
        if (count, most) not in self._moves:
            across = self._functions.across(most)
            x, interval = across.sx_in() if across.is_a("SXFunction") else across.mx_in()
            end = across(x, interval)
            one = ca.Function("move", [x, interval], [end, ca.densify(ca.jacobian(end, x).T)])
            self._moves[count, most] = Call(one.map(count))
        return self._moves[count, most]

    def _solve(self, stages: Stages) -> bool:
        problem, (length, size) = self._problem, stages["x"].shape
        if length not in self._senses:
            self._senses[length] = Call(self._functions.sense.map(length))
        between, most = intervals(stages)
        at, unit = points(stages), units(problem, stages)
        weights = np.isfinite(stages["y"]) / problem.sensor
        y = np.where(weights > 0, stages["y"], 0)
        noise = np.concatenate([stages["P"][:1], stages["Q"][1:]])
        system = System(noise / (unit[:, :, None] * unit[:, None, :]))
        x, side = stages["x"].copy(), np.sign(stages["mu"])
        means, A = stages["prior"].copy(), np.zeros((0, size, size))
        allowed = math.inf
        for _ in range(_MAX_ITERATIONS):
            expected, slopes = self._senses[length](x, at[:, :-1], at[:, -1])
            if length > 1:
                ends, transitions = self._move(length - 1, most)(x[:-1], between)
                means[1:] = ends.reshape(-1, size)
                A = transitions.reshape(-1, size, size) * unit[:-1, None, :] / unit[1:, :, None]
            C = slopes.reshape(length, -1, size) * weights[:, :, None] * unit[:, None, :]
            residuals = (y - expected.reshape(length, -1)) * weights
            held = np.where(side > 0, problem.lower, np.where(side < 0, problem.upper, x))
            step, mu = system.solve(A, (means - x) / unit, C, residuals, side, (held - x) / unit)
            free = x + step * unit
            moved = np.clip(free, problem.lower, problem.upper)
            outside = (moved - free) / unit
            due = np.sign(outside) * (np.abs(outside) > TOLERANCE / 10)
            due = np.where(side == 0, due, side * (side * mu >= 0))
            largest, is_settled = np.abs(step).max(), (due == side).all()
            if largest < TOLERANCE and is_settled:
                stages["x"], stages["mu"] = moved, side
                return True
            if not self._functions.switches or most > MOST_SUBSTEPS:
                x = moved
            elif is_settled:  # the path of `solve_undamped` in mhe.c
                if not largest < allowed:
                    break
                x, allowed = moved, SHRINKING * largest
            side = due
        return False


class System:
    """The optimality conditions in (lambda[j], d[j]), where the process noise is Q lambda:

    d[j] - A[j] d[j - 1] - Q[j] lambda[j] = gap[j]
    lambda[j] - A[j + 1]' lambda[j + 1] + C[j]' C[j] d[j] = C[j]' residual[j] + mu[j]

    mu holds the multipliers of the bounds.
    """

    def __init__(self, Q: Array):
        length, size, _ = Q.shape
        self._width = width = 2 * size - 1
        first = 2 * size * np.arange(length)[:, None, None]
        rows, columns = first + np.arange(size)[:, None], first + np.arange(size)

        def place(row: Any, column: Any) -> tuple[Any, Any]:
            return 2 * width + row - column, column

        self._fixed = np.zeros((3 * width + 1, 2 * size * length), order="F")
        self._fixed[place(rows, columns)] = -Q
        self._fixed[place(rows, columns + size)] = np.eye(size)
        self._fixed[place(rows + size, columns)] = np.eye(size)
        self._curvature = place(rows + size, columns + size)
        self._forward = place(rows[1:], columns[:-1] + size)
        self._backward = place(columns[:-1] + size, rows[1:])

    def _band(self, A: Array, curvature: Array) -> Array:
        band = self._fixed.copy(order="F")
        band[self._forward] = band[self._backward] = -A
        band[self._curvature] = curvature
        return band

    def factorised(self, A: Array, C: Array) -> Callable[[Array], Array]:
        """From several right-hand sides, stage by stage, to the (lambda, d) of each."""
        width = self._width
        factors, pivots, _ = dgbtrf(self._band(A, C.swapaxes(1, 2) @ C), width, width)

        def solve(rights: Array) -> Array:
            solutions, _ = dgbtrs(factors, width, width, rights.reshape(len(rights), -1).T, pivots)
            return np.asarray(solutions.T.reshape(len(rights), len(C), 2, -1).swapaxes(1, 2))

        return solve

    def solve(
        self, A: Array, gaps: Array, C: Array, residuals: Array, side: Array, to_bound: Array
    ) -> tuple[Array, Array]:
        """d and mu, where d = to_bound wherever `side` is not 0."""
        size = gaps.shape[1]
        curvature, gradient = C.swapaxes(1, 2) @ C, (residuals[:, None, :] @ C)[:, 0]
        holding = _BOUND_WEIGHT * np.abs(side)
        band = self._band(A, curvature + holding[:, :, None] * np.eye(size))
        right = np.hstack([gaps, gradient + holding * to_bound]).ravel()
        _, _, solution, failed = dgbsv(self._width, self._width, band, right, overwrite_ab=True)
        multipliers, d = np.hsplit(solution.reshape(-1, 2 * size) * (np.nan if failed else 1), 2)
        mu = multipliers + (curvature @ d[:, :, None])[:, :, 0] - gradient
        mu[:-1] -= (multipliers[1:, None, :] @ A)[:, 0]
        return d, mu
