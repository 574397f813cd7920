"""What the Kalman filters share. They keep a triangular S in place of the covariance S S'.

A covariance so kept is symmetric and definite whatever the rounding, in single precision too.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import casadi as ca
import numpy as np

from ...codegen.compensation import added
from ...codegen.ellipsoids import packed
from ...codegen.expressions import named
from ...codegen.kernel import Kernel, Sample, is_present
from ...codegen.turns import wrapped_rows
from ...symbolic.model import angle_positions
from .problem import MOST_GATED, Problem, column_names


class KalmanFilter(ABC):
    """The state is x, the lower triangle of S by columns, and with a gate, a count for each output.
    A `compensated` filter also carries along what rounding drops from x.

    A row of the kernel holds the estimates; with `std`, their standard deviations; and with a
    `gate`, which may be infinite, each output's innovation in standard deviations.
    """

    def __init__(self, problem: Problem, std: bool, gate: float | None, compensated: bool):
        self.problem, self._std, self._gate = problem, std, gate
        model, size = problem.model, problem.size
        self.previous, self.current = Sample.pair(model.input_names, model.output_names)
        self.guess, self.s = named(f"guess.{name}" for name in model.state_names), ca.SX.sym("s")
        self.x, self.root = ca.SX.sym("x", size), ca.SX.sym("S", ca.Sparsity.lower(size))
        #: How many samples in a row have been outside the gate.
        self._outside = ca.SX.sym("outside", len(problem.sensor) * (gate not in (None, math.inf)))
        self._carry = ca.SX.sym("carry", size * compensated)
        self.state = ca.vertcat(joined(self.x, self.root), self._outside, self._carry)

    @abstractmethod
    def _first_root(self) -> ca.SX: ...

    @abstractmethod
    def _moved(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """After one substep: x less `Problem.kept` x, S, and the fraction reached."""

    @abstractmethod
    def _expected(self) -> tuple[ca.SX, ca.SX]:
        """The outputs, and their variances without the sensors' noise."""

    @abstractmethod
    def _updated(self, sample: Sample) -> tuple[ca.SX, ca.SX]:
        """The change in x, and S."""

    @abstractmethod
    def _projected(self, x: ca.SX, root: ca.SX) -> ca.SX:
        """Into the domain along the covariance: a state at its bound moves those tied to it."""

    @abstractmethod
    def _variances(self, slope: ca.SX, root: ca.SX) -> ca.SX:
        """Of slope x."""

    def first(self) -> tuple[ca.SX, ca.SX]:
        problem, now = self.problem, self.current
        return problem.clipped(problem.initial(self.guess, now.u, now.t)), self._first_root()

    def predicted(self) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """After one substep: x, S, the fraction reached and the carry."""
        (change, root, reached), kept, carry = self._moved(), self.problem.kept, self._carry
        x, carry = added(kept * self.x, change, kept * carry if carry.numel() else carry)
        return x, root, reached, carry

    def corrected(self, y: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """x, S and the carry."""
        change, root = self._updated(replace(self.current, y=y))
        x, carry = added(self.x, change, self._carry)
        return self.problem.clipped(self._projected(x, root)), root, carry

    def gated(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """y with NaN for what the gate holds back, the innovations, and the new counts."""
        y, gate, (expected, spread) = self.current.y, self._gate, self._expected()
        variances = self.problem.variances(self.current.u, self.current.t)
        deviations = ca.sqrt(spread + variances)
        residual = self.problem.residual(y, expected)
        innovations = ca.if_else(is_present(y), residual / deviations, 0)
        if gate is None or math.isinf(gate):
            return y, innovations, self._outside
        is_outside = ca.fabs(innovations) > gate
        is_held = ca.logic_and(is_outside, self._outside < MOST_GATED)
        counts = ca.if_else(is_present(y), (self._outside + is_held) * is_outside, self._outside)
        shown = ca.if_else(is_held, innovations, ca.fmin(ca.fmax(innovations, -gate), gate))
        return ca.if_else(is_held, math.nan, y), shown, counts

    def restarted(self, estimate: ca.SX, deviations: ca.SX) -> ca.SX:
        """The state for this estimate, whose states have these deviations."""
        problem, now, count = self.problem, self.current, deviations.numel()
        others = np.linalg.norm(problem.spread[count:], axis=1)
        root = ca.diag(ca.vertcat(deviations, *others) + problem.floor)
        x = problem.from_estimate(estimate, now.u, now.t)
        return self._fresh(x, root)

    def _fresh(self, x: ca.SX, root: ca.SX) -> ca.SX:
        return ca.vertcat(joined(x, root), ca.SX.zeros(self._outside.numel() + self._carry.numel()))

    def kernel(self) -> Kernel:
        problem, now = self.problem, self.current
        moved, moved_root, reached, moved_carry = self.predicted()
        y, innovations, counts = self.gated()
        x, root, carry = self.corrected(y)
        x = wrapped_rows(x, angle_positions(problem.model).periodic)  # or single precision runs out
        row = [problem.readout(x, now.u, now.t)]
        if self._std:
            slope = problem.linearised(problem.readout)(x, now.u, now.t)[1]
            row.append(ca.sqrt(self._variances(slope, root)))
        return Kernel.of(
            column_names(problem, self._std, self._gate),
            guess=self.guess,
            state=self.state,
            previous=self.previous,
            current=now,
            s=self.s,
            start=self._fresh(*self.first()),
            flow=(ca.vertcat(joined(moved, moved_root), self._outside, moved_carry), reached),
            finish=(
                ca.vertcat(joined(x, root), counts, carry),
                ca.vertcat(*row, *[innovations] * (self._gate is not None)),
            ),
        )


def joined(x: ca.SX, root: ca.SX) -> ca.SX:
    return ca.vertcat(x, packed(root))
