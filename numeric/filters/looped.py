"""The EKF for many states. Its algebra runs in loops, over the entries of the Jacobians that are
not zero. The mathematics and the kernel's state are those of the filter that is written out.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen import matrices
from ...codegen.integration import SHIFT, increment, spectral_bound, substep
from ...codegen.kernel import Sample, function, is_present
from .problem import Problem, noise_factor
from .square_root import KalmanFilter

#: With more states, making the factor triangular at each substep would take most of the time.
_MOST_FACTORED = 60


class Substep(NamedTuple):
    change: ca.SX
    transition: ca.SX
    noise: ca.SX
    reached: ca.SX


class LoopedFilter(KalmanFilter):
    def __init__(self, problem: Problem, std: bool, gate: float | None, compensated: bool):
        super().__init__(problem, std, gate, compensated)
        x, u, t = problem.rate.sx_in()
        slope = problem.rate(x, u, t)
        jacobian = ca.jacobian(slope, x)
        results = {"slope": slope, "jacobian": ca.vec(jacobian.nz[:])}
        self._rate = function("linearised_rate", {"x": x, "u": u, "t": t}, results, shared=True)
        self._pattern = jacobian.sparsity()
        self._output = problem.linearised_output()(self.x, self.current.u, self.current.t)

    def _linearised(self, x: ca.SX, t: ca.SX) -> tuple[ca.SX, ca.SX]:
        slope, entries = self._rate(x, self.previous.u, t)
        return slope, ca.SX(self._pattern, entries)

    @cached_property
    def substep(self) -> Substep:
        problem, x, u, s, h = self.problem, self.x, self.previous.u, self.s, self.current.h
        t = self.previous.t + s * h
        first, jacobians = self._linearised(x, t), []
        if problem.model.discrete:
            return Substep(problem.change(x, u, t), first[1], problem.process_at(u, t), ca.SX(1))
        magnitudes = ca.fabs(first[1])
        bound = spectral_bound(
            lambda weights: matrices.plus_product(SHIFT * weights, h, magnitudes, weights),
            x.numel(),
        )
        reached = substep(s, problem.motion().raised(bound, x, u, t, h))
        length = (reached - s) * h

        def rate(at: ca.SX, share: Any) -> ca.SX:
            slope, jacobian = first if at is x else self._linearised(at, t + share * length)
            jacobians.append(jacobian)
            return slope

        change, process = increment(rate, x, 0, 1, length), problem.process_at(u, t + length * 0.5)
        if process.nnz():
            process = noise_factor(jacobians[1], process, length, matrices.plus_product)
        return Substep(change, _transition(jacobians, length), process, reached)

    def _first_root(self) -> ca.SX:
        root = matrices.lower_factor(self.problem.spread, self.problem.floor)
        return ca.SX(ca.sparsify(ca.DM(root)))

    def _moved(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        change, transition, noise, reached = self.substep
        given = transition, self.root, noise, self.problem.floor
        if self.problem.size <= _MOST_FACTORED:
            return change, matrices.moved_factor(*given), reached
        ends = ca.vertcat(self.s == 0, reached >= 1)
        return change, matrices.moved_covariance(*given, ends), reached

    def _expected(self) -> tuple[ca.SX, ca.SX]:
        return self._output[0], matrices.variances(self._output[1], self.root)

    def _updated(self, sample: Sample) -> tuple[ca.SX, ca.SX]:
        problem, (expected, slope), present = self.problem, self._output, is_present(sample.y)
        sensor = problem.sensor_factor(present, sample.u, sample.t)
        sensor = matrices.factor_of(sensor) if problem.is_correlated else sensor
        if slope.nnz():
            rows = slope.sparsity().row()
            slope = ca.SX(slope.sparsity(), ca.if_else(present[rows, 0], ca.vec(slope.nz[:]), 0))
        missed = ca.if_else(present, problem.residual(sample.y, expected), 0)
        return matrices.updated(slope, self.root, sensor, missed, problem.floor)

    def _projected(self, x: ca.SX, root: ca.SX) -> ca.SX:
        bounds = self.problem.lower, self.problem.upper
        return matrices.projected(x, root, *bounds) if np.isfinite(bounds).any() else x

    def _variances(self, slope: ca.SX, root: ca.SX) -> ca.SX:
        return matrices.variances(slope, root)


def _transition(jacobians: list[ca.SX], h: ca.SX) -> ca.SX:
    """The derivative of an RK4 step, from the Jacobians at its four stages."""
    stages = [ca.SX.eye(jacobians[0].size1())]
    for jacobian, share in zip(jacobians, (0.5, 0.5, 1), strict=False):
        stages.append(matrices.plus_product(stages[0], share * h, jacobian, stages[-1]))
    first, second, third, fourth = stages
    base = first + ((second - first) + 2 * (third - first) + (fourth - first)) * (1 / 3)
    return matrices.plus_product(base, h * (1 / 6), jacobians[3], fourth)
