"""The unscented Kalman filter."""

import math
from collections.abc import Callable

import casadi as ca
import sympy as sp

from ...codegen.kernel import function
from ...codegen.turns import nearest
from ...symbolic.model import angle_positions
from .problem import Problem
from .unrolled import Transformed, UnrolledFilter

#: The weight that suits a Gaussian.
_BETA = 2
_LEAST_ALPHA = 0.01
#: Four times the resolution of single precision.
_ROUNDING = 2.0**-21


def unscented_filter(
    problem: Problem, std: bool = False, gate: float | None = None, compensated: bool = False
) -> UnrolledFilter:
    motion = problem.motion()
    arguments = motion.step.sx_in()
    named = dict(zip(("x", "u", "t", "h"), arguments, strict=True))
    change = function("change", named, {"by": motion.change(*arguments)}, shared=True)

    output, angles = problem.linearised_output(), _linear_parts(problem)

    def predict(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        centre = change(x, *at)
        return _unscented(
            problem, centre, lambda by: change(x + by, *at) - centre, x, root, problem.kept
        )

    def measure(x: ca.SX, root: ca.SX, *at: ca.SX) -> Transformed:
        centre = problem.output(x, *at)

        def difference(by: ca.SX) -> ca.SX:
            plain = problem.output(x + by, *at) - centre
            for row, slopes in angles.items():  # so that the mean of a bearing holds at its cut
                plain[row] = nearest(plain[row], ca.dot(slopes, by[: slopes.numel()]))
            if not compensated:
                return plain
            # The weights magnify rounding by 1 / alpha^2. The midpoint rule has next to none.
            slope = output(x + 0.5 * by, *at)[1]
            midpoint = ca.mtimes(slope, by)
            size = ca.fabs(centre) + ca.mtimes(ca.fabs(slope), ca.fabs(x))
            return ca.if_else(ca.fabs(plain - midpoint) <= _ROUNDING * size, midpoint, plain)

        return _unscented(problem, centre, difference, x, root)

    return UnrolledFilter(problem, motion, (predict, measure), std, gate, compensated)


def _linear_parts(problem: Problem) -> dict[int, ca.DM]:
    """By wrapped output, the slopes of its linear terms. These may rightly spread past a turn."""
    model, found = problem.model, {}
    for row in angle_positions(model).outputs:
        terms = sp.Add.make_args(sp.expand_mul(model.h[row]))
        slopes = ([term.diff(x) for term in terms] for x in model.states)
        found[row] = ca.DM([float(sum(s for s in own if s.is_number)) for own in slopes])
    return found


def _unscented(
    problem: Problem,
    centre: ca.SX,
    difference: Callable[[ca.SX], ca.SX],
    x: ca.SX,
    root: ca.SX,
    kept: ca.DM | None = None,
) -> Transformed:
    """The scaled unscented transform with kappa = 0, taken about the central point.

    In that form every weight is positive, for any alpha up to 1. A function is `centre` at x, and
    `difference(d)` more at x + d. With `kept`, kept x is added to it, but not to the mean.
    """
    alpha = _alpha(problem, x, root)
    reach = alpha * math.sqrt(problem.size)
    directions = ca.horzcat(root, -root)
    changes = [difference(reach * direction) for direction in ca.horzsplit(directions)]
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
    """1, or less to keep the sigma points in the domain, outside which the model may not hold.

    An angle's keep within a radian: half a turn to either side is one point, and shows no slope.
    """
    alpha = ca.SX(1)
    for index in range(problem.size):
        reach = math.sqrt(problem.size) * ca.mmax(ca.fabs(root[index, :]))
        if index in angle_positions(problem.model).periodic:
            alpha = ca.fmin(alpha, 1 / reach)
        for side, end in ((1, problem.lower[index]), (-1, problem.upper[index])):
            if math.isfinite(end):
                alpha = ca.fmin(alpha, side * (x[index] - end) / reach)
    return ca.fmax(alpha, _LEAST_ALPHA)
