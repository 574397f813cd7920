"""A Kalman filter whose algebra is written out entry by entry, which suits few states."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...codegen.ellipsoids import triangular
from ...codegen.integration import substep
from ...codegen.kernel import Sample, is_present
from .problem import Motion, Problem, clipped
from .square_root import KalmanFilter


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


class UnrolledFilter(KalmanFilter):
    def __init__(
        self,
        problem: Problem,
        motion: Motion,
        transforms: tuple[Predict, Measure],
        std: bool = False,
        gate: float | None = None,
        compensated: bool = False,
    ):
        super().__init__(problem, std, gate, compensated)
        self._motion, (self._predict, measure) = motion, transforms
        self._output = measure(self.x, self.root, self.current.u, self.current.t)

    @cached_property
    def substep(self) -> tuple[Transformed, ca.SX, ca.SX]:
        """The motion without the process noise, a factor of that, and the fraction reached."""
        motion, x, s, h = self._motion, self.x, self.s, self.current.h
        t = self.previous.t + s * h
        reached = substep(s, motion.stiffness(x, self.previous.u, t, h))
        at = self.previous.u, t, (reached - s) * h
        return self._predict(x, self.root, *at), motion.noise(x, *at), reached

    def _first_root(self) -> ca.SX:
        return triangular(ca.SX(ca.sparsify(ca.DM(self.problem.spread))), self.problem.floor)

    def _moved(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        moved, noise, reached = self.substep
        root = triangular(ca.horzcat(moved.of_result, noise), self.problem.floor)
        return moved.mean, root, reached

    def _expected(self) -> tuple[ca.SX, ca.SX]:
        return self._output.mean, ca.sum2(self._output.of_result**2)

    def _updated(self, sample: Sample) -> tuple[ca.SX, ca.SX]:
        """A missing channel is made independent of the rest, and to read what was expected."""
        problem, output = self.problem, self._output
        count, present = sample.y.numel(), is_present(sample.y)
        sensor = problem.sensor_factor(present, sample.u, sample.t)
        rows = [ca.if_else(present[k], output.of_result[k, :], ca.SX(1, 1)) for k in range(count)]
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

    def _projected(self, x: ca.SX, root: ca.SX) -> ca.SX:
        for index, ends in enumerate(zip(self.problem.lower, self.problem.upper, strict=True)):
            if any(map(math.isfinite, ends)):
                ties = ca.mtimes(root, root[index, :].T)
                x = x + ties * ((clipped(x[index], *ends) - x[index]) / ties[index])
        return x

    def _variances(self, slope: ca.SX, root: ca.SX) -> ca.SX:
        return ca.sum2(ca.mtimes(slope, root) ** 2)
