"""The extended Kalman filter."""

import casadi as ca

from .looped import LoopedFilter
from .problem import Problem
from .square_root import KalmanFilter, joined
from .unrolled import Transformed, UnrolledFilter

#: Past these states, or operations in a substep, loops compile far sooner and run about as fast.
_MOST_UNROLLED, _MOST_OPERATIONS = 20, 10_000
#: With more, a covariance is seldom far enough from singular to be formed.
_MOST_SQUARED = 6


def extended_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> KalmanFilter:
    if problem.size <= _MOST_UNROLLED:
        may_square = not compensated and 2 < problem.size <= _MOST_SQUARED
        unrolled = unrolled_filter(problem, std, gate, compensated, may_square)
        if ca.n_nodes(ca.cse(joined(*unrolled.predicted()[:2]))) <= _MOST_OPERATIONS:
            return unrolled
    return LoopedFilter(problem, std, gate, compensated)


def unrolled_filter(
    problem: Problem,
    std: bool = False,
    gate: float | None = None,
    compensated: bool = False,
    may_square: bool = False,
) -> UnrolledFilter:
    """CasADi can differentiate this one."""
    motion, output = problem.motion(), problem.linearised_output()

    def predict(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        return Transformed(motion.change(x, *at), ca.mtimes(motion.transition(x, *at), root), root)

    def measure(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        expected, slope = output(x, *at)
        return Transformed(expected, ca.mtimes(slope, root), root)

    return UnrolledFilter(problem, motion, (predict, measure), std, gate, compensated, may_square)
