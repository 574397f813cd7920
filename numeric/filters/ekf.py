"""The extended Kalman filter."""

import casadi as ca

from .looped import LoopedFilter
from .problem import Problem
from .square_root import KalmanFilter
from .unrolled import Transformed, UnrolledFilter

#: With more states, loops compile far sooner and run as fast.
_MOST_UNROLLED = 12


def extended_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> KalmanFilter:
    build = unrolled_filter if problem.size <= _MOST_UNROLLED else LoopedFilter
    return build(problem, std, gate, compensated)


def unrolled_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> UnrolledFilter:
    """CasADi can differentiate this one."""
    motion, output = problem.motion(), problem.linearised_output()

    def predict(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        return Transformed(motion.change(x, *at), ca.mtimes(motion.transition(x, *at), root), root)

    def measure(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        expected, slope = output(x, *at)
        return Transformed(expected, ca.mtimes(slope, root), root)

    return UnrolledFilter(problem, motion, (predict, measure), std, gate, compensated)
