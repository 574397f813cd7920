"""The unscented Kalman filter."""

import math
from collections.abc import Callable

import casadi as ca

from ...codegen.kernel import function
from .problem import Problem
from .square_root import KalmanFilter, Transformed

#: The weight that suits a Gaussian.
_BETA = 2
_LEAST_ALPHA = 0.01


def unscented_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> KalmanFilter:
    problem.check_size()
    motion = problem.motion()
    arguments = motion.step.sx_in()
    named = dict(zip(("x", "u", "t", "h"), arguments, strict=True))
    change = function("change", named, {"by": motion.change(*arguments)}, shared=True)

    def predict(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        return _unscented(problem, lambda point: change(point, *at), x, root, problem.kept)

    def measure(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        return _unscented(problem, lambda point: problem.output(point, *at), x, root)

    return KalmanFilter(problem, motion, (predict, measure), std, gate, compensated)


def _unscented(
    problem: Problem,
    transform: Callable[[ca.SX], ca.SX],
    x: ca.SX,
    root: ca.SX,
    kept: ca.DM | None = None,
) -> Transformed:
    """The scaled unscented transform with kappa = 0, taken about the central point.

    In that form every weight is positive, for any alpha up to 1. With `kept` it is the transform
    of kept x + transform(x), whose mean is given without the first term.
    """
    alpha = _alpha(problem, x, root)
    reach = alpha * math.sqrt(problem.size)
    directions = ca.horzcat(root, -root)
    centre = transform(x)
    changes = [transform(x + reach * direction) - centre for direction in ca.horzsplit(directions)]
    slopes = ca.horzcat(*changes) * (1 / reach)
    shift = ca.sum2(slopes) * (0.5 / reach)
    if kept is not None:
        slopes += ca.mtimes(ca.sparsify(ca.diag(kept)), directions)
    return Transformed(
        centre + shift,
        ca.horzcat(slopes * math.sqrt(0.5), shift * ca.sqrt(_BETA - alpha**2)),
        ca.horzcat(directions * math.sqrt(0.5), ca.SX(problem.size, 1)),
    )


def _alpha(problem: Problem, x: ca.SX, root: ca.SX) -> ca.SX:
    """1, or less to keep the sigma points in the domain, outside which the model may not hold."""
    alpha = ca.SX(1)
    for index in range(problem.size):
        reach = math.sqrt(problem.size) * ca.mmax(ca.fabs(root[index, :]))
        for side, end in ((1, problem.lower[index]), (-1, problem.upper[index])):
            if math.isfinite(end):
                alpha = ca.fmin(alpha, side * (x[index] - end) / reach)
    return ca.fmax(alpha, _LEAST_ALPHA)
