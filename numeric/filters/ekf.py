"""The extended Kalman filter."""

from typing import Any

import casadi as ca

from ...codegen.kernel import Kernel
from ...symbolic.model import Model
from .problem import Problem, estimation_problem
from .square_root import KalmanFilter, Transformed


def ekf_kernel(model: Model, **tuning: Any) -> Kernel:
    """`tuning` is that of `estimation_problem`."""
    return extended_filter(estimation_problem(model, **tuning)).kernel()


def extended_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> KalmanFilter:
    problem.check_size()
    motion, output = problem.motion(), problem.linearised_output()

    def predict(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        return Transformed(motion.change(x, *at), ca.mtimes(motion.transition(x, *at), root), root)

    def measure(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        expected, slope = output(x, *at)
        return Transformed(expected, ca.mtimes(slope, root), root)

    return KalmanFilter(problem, motion, (predict, measure), std, gate, compensated)
