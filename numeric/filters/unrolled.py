"""A Kalman filter whose algebra is written out entry by entry, which suits few states."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...codegen.columns import all_of, clipped
from ...codegen.ellipsoids import packed, triangular, unpacked
from ...codegen.integration import substep
from ...codegen.kernel import Sample, is_present, only_if
from ...symbolic.language.constants import Array
from .problem import Motion, Problem
from .square_root import KalmanFilter

#: With a determinant above this, a correlation matrix has no eigenvalue below a third of it.
_LEAST_DETERMINANT = 1e-6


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
        may_square: bool = False,
    ):
        """If it `may_square`, it forms the predicted covariance where doubles lose little by it."""
        super().__init__(problem, std, gate, compensated)
        self._motion, (self._predict, measure), self._may_square = motion, transforms, may_square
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
        factor = _by_cholesky if self._may_square else triangular
        # The noise comes first in each sum, since it does not have to wait for S.
        return moved.mean, factor(ca.horzcat(noise, moved.of_result), self.problem.floor), reached

    def _expected(self) -> tuple[ca.SX, ca.SX]:
        return self._output.mean, ca.sum2(self._output.of_result**2)

    def _updated(self, sample: Sample) -> tuple[ca.SX, ca.SX]:
        """A missing channel is made independent of the rest, and to read what was expected."""
        problem, output = self.problem, self._output
        count, present = sample.y.numel(), is_present(sample.y)
        sensor = problem.sensor_factor(present, sample.u, sample.t)
        rows = [ca.if_else(present[k], output.of_result[k, :], ca.SX(1, 1)) for k in range(count)]
        missed = ca.if_else(present, problem.residual(sample.y, output.mean), 0)
        if output.of_x is self.root:
            sensor = triangular(sensor, np.zeros(count)) if problem.is_correlated else sensor
            return _rotated(ca.vertcat(*rows), self.root, sensor, missed, problem.floor)
        joint = triangular(
            ca.blockcat(
                [
                    [ca.vertcat(*rows), sensor],
                    [output.of_x, ca.SX(problem.size, sensor.size2())],
                ]
            ),
            np.concatenate([np.zeros(count), problem.floor]),
        )
        remaining = ca.vertcat(missed, ca.SX.zeros(problem.size))
        for row in range(count):
            remaining = remaining - joint[:, row] * (remaining[row] / joint[row, row])
        return -remaining[count:], joint[count:, count:]

    def _projected(self, x: ca.SX, root: ca.SX) -> ca.SX:
        for index, ends in enumerate(zip(self.problem.lower, self.problem.upper, strict=True)):
            if any(map(math.isfinite, ends)):
                ties = ca.mtimes(root, root[index, :].T)
                x = x + ties * ((clipped(x[index], *ends) - x[index]) / ties[index])
        return x

    def _variances(self, slope: ca.SX, root: ca.SX) -> ca.SX:
        return ca.sum2(ca.mtimes(slope, root) ** 2)


def _by_cholesky(rows: ca.SX, floor: Array) -> ca.SX:
    """`triangular` at less cost, from rows rows', unless that is near singular."""
    size = rows.size1()
    rest = ca.mtimes(rows, rows.T) + ca.diag(ca.SX(ca.DM(floor**2)))
    variances, pivots, columns = ca.diag(rest), [], []
    for index in range(size):
        pivot, ties = rest[0, 0], rest[1:, 0]
        shares = ties * (1 / pivot)
        rest = rest[1:, 1:] - ca.mtimes(shares, ties.T)
        pivots.append(pivot)
        columns.append(ca.vertcat(ca.SX(index, 1), 1, shares) * ca.sqrt(pivot))
    least = _LEAST_DETERMINANT * math.prod(ca.vertsplit(variances))
    is_sound = all_of(ca.vertcat(*pivots) > 0, math.prod(pivots) > least)

    def gram_schmidt(entries: ca.SX) -> ca.SX:
        return packed(triangular(ca.SX(rows.sparsity(), entries), floor))

    careful = only_if(ca.logic_not(is_sound), gram_schmidt, entries=ca.vec(rows.nz[:]))
    return unpacked(ca.if_else(is_sound, packed(ca.horzcat(*columns)), careful), size)


def _rotated(seen: ca.SX, S: ca.SX, R: ca.SX, missed: ca.SX, floor: Array) -> tuple[ca.SX, ca.SX]:
    """Givens rotations make [R, seen; 0, S] triangular, one output after another (Carlson).

    They touch only the columns that an output sees. The pivot's column is kept multiplied by the
    pivot, so that no square root waits for another, and x waits for none.
    """
    count, size = seen.shape
    columns = ca.horzsplit(ca.vertcat(seen, S))
    remaining = ca.vertcat(missed, ca.SX.zeros(size))
    for row in range(count):
        pivot = R[row, row]
        ties = ca.vertcat(R[:, row] * pivot, ca.SX(size, 1))
        for index in reversed(range(size)):
            column, before = columns[index], ties
            if column[row].is_zero():
                continue
            ties = before + column[row] * column
            last, pivot = pivot, ca.sqrt(ties[row])
            scale = 1 / (last * pivot)
            columns[index] = column * (before[row] * scale) - before * (column[row] * scale)
            columns[index][row] = ca.SX(1, 1)
        remaining = remaining - ties * (remaining[row] / ties[row])
    after = ca.horzcat(*columns)[count:, :]
    for index in range(size):
        if not ca.is_equal(entry := after[index, index], S[index, index]):
            after[index, index] = ca.if_else(entry < floor[index], floor[index], entry)
    return -remaining[count:], after
