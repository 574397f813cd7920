"""What the two Kalman filters share. Both keep a triangular S in place of the covariance S S'.

A covariance so kept is symmetric and definite whatever the rounding, in single precision too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen.expressions import named
from ...codegen.integration import substep
from ...codegen.kernel import Kernel, Sample, is_present
from ...symbolic.language.constants import Array
from .problem import Motion, Problem


class Transformed(NamedTuple):
    """A function of a random x. [of_result; of_x] times its transpose is the joint covariance."""

    mean: ca.SX
    of_result: ca.SX
    of_x: ca.SX


#: (x, S, u, t, h) to the state after a substep of length h, without the process noise.
Predict = Callable[[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX], Transformed]
#: (x, S, u, t) to the output, without the sensor noise.
Measure = Callable[[ca.SX, ca.SX, ca.SX, ca.SX], Transformed]


def filter_kernel(problem: Problem, motion: Motion, predict: Predict, measure: Measure) -> Kernel:
    """The state is x, then the lower triangle of S by columns."""
    model, size = problem.model, problem.size
    previous = Sample.symbols("previous", model.input_names, model.output_names)
    current = Sample.symbols("current", model.input_names, model.output_names)
    guess, s = named(f"guess.{name}" for name in model.state_names), ca.SX.sym("s")
    x, root = ca.SX.sym("x", size), ca.SX.sym("S", ca.Sparsity.lower(size))

    first = problem.clipped(problem.initial(guess, current.u, current.t))
    first_root = _triangular(ca.SX(ca.sparsify(ca.DM(problem.spread))), problem.floor)

    t = previous.t + s * current.h
    reached = substep(s, motion.stiffness(x, previous.u, t, current.h))
    at = previous.u, t, (reached - s) * current.h
    moved = predict(x, root, *at)
    moved_root = _triangular(ca.horzcat(moved.of_result, motion.noise(x, *at)), problem.floor)

    updated, updated_root = _updated(problem, x, measure(x, root, current.u, current.t), current.y)
    updated = _projected(problem, updated, updated_root)
    return Kernel.of(
        problem.names,
        guess=guess,
        state=_packed(x, root),
        previous=previous,
        current=current,
        s=s,
        start=_packed(first, first_root),
        flow=(_packed(moved.mean, moved_root), reached),
        finish=(_packed(updated, updated_root), problem.readout(updated, current.u, current.t)),
    )


def _packed(x: ca.SX, root: ca.SX) -> ca.SX:
    return ca.vertcat(x, *ca.project(root, ca.Sparsity.lower(x.numel())).nonzeros())


def _triangular(rows: ca.SX, floor: Array) -> ca.SX:
    """A lower triangular S with S S' = rows rows', by modified Gram-Schmidt."""
    size = rows.size1()
    columns = []
    for index in range(size):
        head, rest = rows[0, :], rows[1:, :]
        square = ca.sumsqr(head) + floor[index] ** 2
        shares = ca.mtimes(rest, head.T) * (1 / square)
        rows = rest - ca.mtimes(shares, head)
        columns.append(ca.vertcat(ca.SX(index, 1), 1, shares) * ca.sqrt(square))
    return ca.horzcat(*columns)


def _updated(problem: Problem, x: ca.SX, output: Transformed, y: ca.SX) -> tuple[ca.SX, ca.SX]:
    """x and S given y. A missing channel is made independent of the rest, and as expected."""
    count = y.numel()
    present = is_present(y)
    rows = [ca.if_else(present[row], output.of_result[row, :], ca.SX(1, 1)) for row in range(count)]
    joint = _triangular(
        ca.blockcat(
            [
                [ca.vertcat(*rows), ca.diag(problem.sensor)],
                [output.of_x, ca.SX(problem.size, count)],
            ]
        ),
        np.concatenate([np.zeros(count), problem.floor]),
    )
    surprise = ca.vertcat(ca.if_else(present, y - output.mean, 0), -x)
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
