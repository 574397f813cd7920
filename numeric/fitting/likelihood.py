"""The likelihood of a log, from the EKF's innovations, and its derivatives.

With each measurement's innovation r and standard deviation s, given all before it,

    cost = -log L = sum of log s + (r / s)^2 / 2,
    Fisher's information = sum of (dr dr' + 2 ds ds') / s^2.

Where r / s has heavy tails, Student's t takes the place of the normal distribution.
The filter forgets, so the cost stays smooth on a plant that is unstable or chaotic.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ...codegen.backends import load
from ...codegen.ellipsoids import triangular
from ...codegen.kernel import TOO_STIFF, Kernel, is_present
from ...errors import InputError
from ...symbolic.language.constants import Array
from ..filters.ekf import unrolled_filter
from ..filters.limits import MAX_STATES, size_obstacle
from ..filters.problem import Problem
from ..filters.square_root import joined
from ..logs import time_text

#: A trial point may be absurdly stiff, and must not take for ever.
_MAX_SUBSTEPS = 20_000
_BLOCK_ROWS = 2048
#: Degrees of freedom at which Student's t is the normal distribution, up to rounding.
GAUSSIAN = 1e30


Places = NDArray[np.intp]


class FilterFailedError(ArithmeticError):
    """Its text says when and how."""


class Samples(NamedTuple):
    t: Array
    u: Array
    #: The outputs, then the truth columns that count as measurements.
    y: Array


class Innovations(NamedTuple):
    """A row for each sample. All but the estimates are NaN where a measurement is missing."""

    #: Given the earlier rows, and the earlier columns of this row.
    residuals: Array
    deviations: Array
    #: y less its prediction from the earlier rows alone.
    errors: Array
    estimates: Array

    @property
    def normalised(self) -> Array:
        return self.residuals / self.deviations

    def cost(self, counted: Array, freedom: Array | float = GAUSSIAN) -> float:
        """Up to a constant. `freedom` has the degrees of freedom of each column."""
        misfit = (freedom + 1) / 2 * np.log1p(self.normalised**2 / freedom)
        return float(np.sum((np.log(self.deviations) + misfit)[counted > 0]))


class Slopes(NamedTuple):
    #: The gradient of the cost, for each stretch of about the root of the number of rows.
    scores: Array
    information: Array


class Likelihood:
    """A point is (values, first state, its standard deviations). The values are the last inputs
    of the problem: first parameters, then the squares of `factors` factors.

    The kernel carries the derivative in one direction, so its code does not grow with their number.
    """

    def __init__(self, problem: Problem, inputs: int, factors: int):
        self._outputs = len(problem.sensor)
        self._filter = load(_kernel(problem, inputs, factors))
        self.notes = self._filter.notes

    def _start(self, point: Array, direction: int | None) -> Array:
        return self._filter.init(np.concatenate([point, np.arange(len(point)) == direction]))

    def _run(self, memory: Array, samples: Samples, rows: slice) -> Array:
        t, u, y = (part[rows] for part in samples)
        block = self._filter.run(memory, t, u, y)
        if block.failure:
            how = "needs too many substeps" if block.failure == TOO_STIFF else "diverges"
            raise FilterFailedError(f"the filter {how} at t = {time_text(t[block.done])}")
        return block.estimates

    def innovations(self, point: Array, samples: Samples) -> Innovations:
        rows, count = self._run(self._start(point, None), samples, slice(None)), self._outputs
        r, s, _, _, errors, estimates = np.split(rows, count * np.arange(1, 6), axis=1)
        gaps = np.where(np.isnan(samples.y), np.nan, 0)
        return Innovations(r + gaps, s + gaps, errors + gaps, estimates.copy())

    def slopes(
        self,
        point: Array,
        samples: Samples,
        counted: Array,
        directions: Sequence[int],
        freedom: Array | float = GAUSSIAN,
    ) -> Slopes:
        """In these entries of the point. `counted` is 1 or 0, for each measurement."""
        count, total = self._outputs, len(samples.t)
        stretch = math.isqrt(total)
        step = stretch * -(-_BLOCK_ROWS // stretch)
        memories = [self._start(point, direction) for direction in directions]
        scores, information = [], np.zeros((len(directions),) * 2)
        for first in range(0, total, step):
            rows = slice(first, first + step)
            found = np.array([self._run(m, samples, rows)[:, : 4 * count] for m in memories])
            r, s, dr, ds = np.split(found, 4, axis=2)
            e, weight = r[0] / s[0], counted[rows] / s[0]
            dr, ds = dr * weight, ds * weight
            influence = e * (freedom + 1) / (freedom + e**2)
            each = (dr * influence + ds * (1 - e * influence)).sum(axis=2)
            scores.append(np.add.reduceat(each, np.arange(0, len(e), stretch), axis=1).T)
            dr = (dr * np.sqrt((freedom + 1) / (freedom + 3))).reshape(len(dr), -1)
            ds = (ds * np.sqrt(freedom / (freedom + 3))).reshape(len(ds), -1)
            information += dr @ dr.T + 2 * ds @ ds.T
            for memory in memories:  # a forgotten first state would linger as slow subnormals
                memory[np.abs(memory) < 1e-150] = 0
        if not np.isfinite(information).all():
            raise FilterFailedError("the filter's derivatives overflow")
        return Slopes(np.concatenate(scores), information)


def _kernel(problem: Problem, inputs: int, factors: int) -> Kernel:
    if obstacle := size_obstacle("a fit", MAX_STATES, problem.model, problem.size):
        raise InputError(f"{obstacle} Fit a part of it at a time.")
    ekf, size = unrolled_filter(problem), problem.size
    now, before = ekf.current, ekf.previous
    moved, moved_root, reached, _ = ekf.predicted()
    x, root, _ = ekf.corrected(now.y)

    present = is_present(now.y)
    expected, slope = problem.linearised_output()(ekf.x, now.u, now.t)
    errors = ca.if_else(present, problem.residual(now.y, expected), 0)
    spread = ca.mtimes(slope, ekf.root)
    rows = [ca.if_else(present[row], spread[row, :], ca.SX(1, 1)) for row in range(errors.numel())]
    joint = ca.horzcat(ca.vertcat(*rows), problem.sensor_factor(present, now.u, now.t))
    factor, residuals = triangular(joint, np.zeros(len(rows))), ca.SX(errors)
    for row in range(len(rows) - 1):
        residuals[row + 1 :] -= factor[row + 1 :, row] * (residuals[row] / factor[row, row])

    values = ca.SX.sym("values", now.u.numel() - inputs)
    first, deviations = ca.SX.sym("first", size), ca.SX.sym("deviations", size)
    split = values.numel() - factors
    squares = values[split:, 0]
    given = ca.vertcat(values[:split, 0], ca.if_else(squares > 0, ca.sqrt(squares), 0))
    flow, reached, finish, measured, others = ca.substitute(
        [
            ca.vertcat(joined(moved, moved_root), values),
            reached,
            ca.vertcat(joined(x, root), values),
            ca.vertcat(residuals, ca.diag(factor)),
            ca.vertcat(errors, problem.readout(x, now.u, now.t)),
        ],
        [now.u[inputs:], before.u[inputs:]],
        [given, given],
    )
    point, state = ca.vertcat(values, first, deviations), ca.vertcat(ekf.state, values)
    start = ca.vertcat(joined(first, ca.diag(deviations + problem.floor)), values)
    direction, tangent = ca.SX.sym("direction", point.numel()), ca.SX.sym("tangent", state.numel())

    def with_tangent(column: ca.SX, of: ca.SX = state, along: ca.SX = tangent) -> ca.SX:
        return ca.vertcat(column, ca.jtimes(ca.cse(ca.densify(column)), of, along))

    row = ca.vertcat(with_tangent(measured), others)
    kernel = Kernel.of(
        [str(index) for index in range(row.numel())],
        guess=ca.vertcat(point, direction),
        state=ca.vertcat(state, tangent),
        previous=replace(before, u=before.u[:inputs, 0]),
        current=replace(now, u=now.u[:inputs, 0]),
        s=ekf.s,
        start=with_tangent(start, point, direction),
        flow=(with_tangent(flow), reached),
        finish=(with_tangent(finish), row),
    )
    return replace(kernel, max_substeps=_MAX_SUBSTEPS)
