"""What the two Kalman filters share. Both keep a triangular S in place of the covariance S S'.

A covariance so kept is symmetric and definite whatever the rounding, in single precision too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen.compensation import added
from ...codegen.ellipsoids import triangular
from ...codegen.expressions import named
from ...codegen.integration import substep
from ...codegen.kernel import Kernel, Sample, is_present
from ...codegen.turns import wrapped_rows
from ...symbolic.model import angle_positions
from .problem import MOST_GATED, Motion, Problem, column_names


class Transformed(NamedTuple):
    """A function of a random x. [of_result; of_x] times its transpose is the joint covariance."""

    mean: ca.SX
    of_result: ca.SX
    of_x: ca.SX


#: (x, S, u, t, h) to the state after a substep of length h, without the process noise. The mean
#: leaves out `Problem.kept` x.
Predict = Callable[[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX], Transformed]
#: (x, S, u, t) to the output, without the sensor noise.
Measure = Callable[[ca.SX, ca.SX, ca.SX, ca.SX], Transformed]


class KalmanFilter:
    """The state is x, the lower triangle of S by columns, and with a gate, a count for each output.
    A `compensated` filter also carries along what rounding drops from x.

    A row of the kernel holds the estimates; with `std`, their standard deviations; and with a
    `gate`, which may be infinite, each output's innovation in standard deviations.
    """

    def __init__(
        self,
        problem: Problem,
        motion: Motion,
        transforms: tuple[Predict, Measure],
        std: bool = False,
        gate: float | None = None,
        compensated: bool = False,
    ):
        self.problem, self._motion, self._std, self._gate = problem, motion, std, gate
        self._predict, self._measure = transforms
        model, size = problem.model, problem.size
        self.previous = Sample.symbols("previous", model.input_names, model.output_names)
        self.current = Sample.symbols("current", model.input_names, model.output_names)
        self.guess, self.s = named(f"guess.{name}" for name in model.state_names), ca.SX.sym("s")
        self.x, self.root = ca.SX.sym("x", size), ca.SX.sym("S", ca.Sparsity.lower(size))
        #: How many samples in a row have been outside the gate.
        self._outside = ca.SX.sym("outside", len(problem.sensor) * (gate not in (None, math.inf)))
        self._carry = ca.SX.sym("carry", size * compensated)
        self.state = ca.vertcat(packed(self.x, self.root), self._outside, self._carry)
        self._output = self._measure(self.x, self.root, self.current.u, self.current.t)

    def first(self) -> tuple[ca.SX, ca.SX]:
        problem, now = self.problem, self.current
        root = triangular(ca.SX(ca.sparsify(ca.DM(problem.spread))), problem.floor)
        return problem.clipped(problem.initial(self.guess, now.u, now.t)), root

    def predicted(self) -> tuple[Transformed, ca.SX, ca.SX]:
        """After one substep: x without the process noise, S with it, and the fraction reached."""
        return self._predicted()[:3]

    def _predicted(self) -> tuple[Transformed, ca.SX, ca.SX, ca.SX]:
        """With the next carry."""
        motion, x, s, h = self._motion, self.x, self.s, self.current.h
        t = self.previous.t + s * h
        reached = substep(s, motion.stiffness(x, self.previous.u, t, h))
        at = self.previous.u, t, (reached - s) * h
        moved = self._predict(x, self.root, *at)
        rows = ca.horzcat(moved.of_result, motion.noise(x, *at))
        kept, carry = self.problem.kept, self._carry
        mean, carry = added(kept * x, moved.mean, kept * carry if carry.numel() else carry)
        return moved._replace(mean=mean), triangular(rows, self.problem.floor), reached, carry

    def corrected(self, y: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """x, S and the carry."""
        change, root = _updated(self.problem, self._output, replace(self.current, y=y))
        x, carry = added(self.x, change, self._carry)
        return _projected(self.problem, x, root), root, carry

    def gated(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """y with NaN for what the gate holds back, the innovations, and the new counts."""
        y, gate, output = self.current.y, self._gate, self._output
        variances = self.problem.variances(self.current.u, self.current.t)
        deviations = ca.sqrt(ca.sum2(output.of_result**2) + variances)
        residual = self.problem.residual(y, output.mean)
        innovations = ca.if_else(is_present(y), residual / deviations, 0)
        if gate is None or math.isinf(gate):
            return y, innovations, self._outside
        is_outside = ca.fabs(innovations) > gate
        is_held = ca.logic_and(is_outside, self._outside < MOST_GATED)
        counts = ca.if_else(is_present(y), (self._outside + is_held) * is_outside, self._outside)
        shown = ca.if_else(is_held, innovations, ca.fmin(ca.fmax(innovations, -gate), gate))
        return ca.if_else(is_held, math.nan, y), shown, counts

    def restarted(self, estimate: ca.SX, deviations: ca.SX) -> ca.SX:
        """The state for this estimate, whose states have these deviations."""
        problem, now, count = self.problem, self.current, deviations.numel()
        others = np.linalg.norm(problem.spread[count:], axis=1)
        root = ca.diag(ca.vertcat(deviations, *others) + problem.floor)
        x = problem.from_estimate(estimate, now.u, now.t)
        return self._fresh(x, root)

    def _fresh(self, x: ca.SX, root: ca.SX) -> ca.SX:
        return ca.vertcat(packed(x, root), ca.SX.zeros(self._outside.numel() + self._carry.numel()))

    def kernel(self) -> Kernel:
        problem, now = self.problem, self.current
        moved, moved_root, reached, moved_carry = self._predicted()
        y, innovations, counts = self.gated()
        x, root, carry = self.corrected(y)
        x = wrapped_rows(x, angle_positions(problem.model).periodic)  # or single precision runs out
        row = [problem.readout(x, now.u, now.t)]
        if self._std:
            slope = problem.linearised(problem.readout)(x, now.u, now.t)[1]
            row.append(ca.sqrt(ca.sum2(ca.mtimes(slope, root) ** 2)))
        return Kernel.of(
            column_names(problem, self._std, self._gate),
            guess=self.guess,
            state=self.state,
            previous=self.previous,
            current=now,
            s=self.s,
            start=self._fresh(*self.first()),
            flow=(ca.vertcat(packed(moved.mean, moved_root), self._outside, moved_carry), reached),
            finish=(
                ca.vertcat(packed(x, root), counts, carry),
                ca.vertcat(*row, *[innovations] * (self._gate is not None)),
            ),
        )


def packed(x: ca.SX, root: ca.SX) -> ca.SX:
    return ca.vertcat(x, *ca.project(root, ca.Sparsity.lower(x.numel())).nonzeros())


def _updated(problem: Problem, output: Transformed, sample: Sample) -> tuple[ca.SX, ca.SX]:
    """The change in x, and S. A missing channel is made independent of the rest, as expected."""
    count, present = sample.y.numel(), is_present(sample.y)
    sensor = problem.sensor_factor(present, sample.u, sample.t)
    rows = [ca.if_else(present[row], output.of_result[row, :], ca.SX(1, 1)) for row in range(count)]
    joint = triangular(
        ca.blockcat(
            [
                [ca.vertcat(*rows), sensor],
                [output.of_x, ca.SX(problem.size, sensor.size2())],
            ]
        ),
        np.concatenate([np.zeros(count), problem.floor]),
    )
    residual = problem.residual(sample.y, output.mean)
    surprise = ca.vertcat(ca.if_else(present, residual, 0), ca.SX.zeros(problem.size))
    for row in range(count):
        surprise = surprise - joint[:, row] * (surprise[row] / joint[row, row])
    return -surprise[count:], joint[count:, count:]


def _projected(problem: Problem, x: Any, root: ca.SX) -> ca.SX:
    """Back into the domain along the covariance: a state at its bound moves those tied to it."""
    for index, ends in enumerate(zip(problem.lower, problem.upper, strict=True)):
        if any(map(math.isfinite, ends)):
            ties = ca.mtimes(root, root[index, :].T)
            x = x + ties * ((problem.clipped(x)[index] - x[index]) / ties[index])
    return problem.clipped(x)
