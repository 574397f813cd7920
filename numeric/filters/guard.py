"""The guarded EKF: a filter that runs freely inside a tube around a certified observer.

`certificates.guard` states the tube. The filter is restarted at the observer's estimate when it
leaves, when it has no finite value, and when it fails a run test: its innovations have long been
large and of one sign, while the observer fits the samples better. No such rule can harm the proof.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen.affine_matrices import UNBOUNDED
from ...codegen.columns import all_of, clipped, stacked
from ...codegen.kernel import Kernel, inputs_of, is_present, skipped_unless_needed
from ...codegen.state_affine import bound_names
from ...codegen.turns import wrapped_rows
from ...symbolic.model import angle_positions, state_ranges, uncertainty
from ...symbolic.observer import Observer
from ..certificates.certificate import Certificate
from ..certificates.guard import LEAST_RHO, Tube
from ..plant.scales import scales
from .square_root import KalmanFilter
from .tube import RANGES, residual_function

#: The run test counts innovations beyond so many standard deviations.
_RUN_LEVEL = 3.0
#: A run fails it after so many of the observer's time constants, but within these many samples.
_RUN_TIME, _FEWEST_IN_RUN, _MOST_IN_RUN = 5.0, 10, 200
#: A filter that asks for a substep below this share of an interval has failed.
_SHORTEST_SUBSTEP = 1e-4
#: So that one absurd sample cannot leave the tube infinite for good.
_MOST_RHO = 1e15
#: In natural sizes: the most that a restart spreads a state with no range over.
_WIDEST = 10.0
#: The entry of the kernel's state that is 1 where the guard acted.
RESTARTED_AT = 0


class _State(NamedTuple):
    restarted: ca.SX
    rho: ca.SX
    #: The share of the tube's first width that is left.
    fading: ca.SX
    #: For each output, the time since its last sample.
    ages: ca.SX
    #: For each output, how near the present run is to failing, with the sign of its innovations.
    runs: ca.SX
    #: The fractions of the interval that the filter and the observer have covered.
    covered: ca.SX
    kalman: ca.SX
    observer: ca.SX


class Guard:
    """`kalman` must report its innovations. The tube shrinks at the rate of `certificate`."""

    def __init__(
        self,
        observer: Observer,
        certificate: Certificate | None,
        tube: Tube,
        kalman: KalmanFilter,
        observing: Kernel,
    ):
        self._observer, self._certificate, self._tube = observer, certificate, tube
        self._kalman, self._filtering, self._observing = kalman, kalman.kernel(), observing
        self._now, self._outputs = kalman.current, len(tube.weights)
        self._sizes = 1, 1, 1, *[self._outputs] * 2, 2, kalman.state.numel(), observing.state_size
        self._state = _State(*map(ca.SX.sym, _State._fields, self._sizes))
        # The filter moves on to a sample before the observer does, so it can gate for both.
        self._gated = ca.Function("gated", [kalman.state, self._now.column], [kalman.gated()[0]])

    def kernel(self, *, shows_observer: bool = False) -> Kernel:
        """A row is the filter's and whether it was restarted; or the observer's and innovations."""
        kalman, outputs = self._kalman, self._outputs
        first = self._filtering.start(kalman.guess, self._now.column)
        observing = self._observing.start(kalman.guess, self._seen(first))
        start = _State(*map(ca.SX.zeros, self._sizes))
        start = start._replace(rho=LEAST_RHO, fading=1, kalman=first, observer=observing)
        following, row, own = self._finish()
        bounded, count = bound_names(self._observer), len(self._observer.names)
        bounds = own[count:, 0]
        if bounded and not shows_observer:
            bounds = ca.fmin(bounds + self._apart(row, own[:count]), UNBOUNDED)
            following = following._replace(
                observer=ca.vertcat(following.observer[: -len(bounded)], bounds)
            )
        names = (*self._filtering.names, *bounded, "restarted")
        shown = ca.vertcat(row, bounds, following.restarted)
        if shows_observer:
            names = (*self._observer.names, *self._filtering.names[-outputs:], *bounded)
            shown = ca.vertcat(own[:count], row[-outputs:], bounds)
        return Kernel.of(
            names,
            guess=kalman.guess,
            state=ca.vertcat(*self._state),
            previous=kalman.previous,
            current=self._now,
            s=kalman.s,
            start=ca.vertcat(*start),
            flow=self._flow(),
            finish=(ca.vertcat(*following), shown),
        )

    def _apart(self, row: ca.SX, z: ca.SX) -> ca.SX:
        """How far the filter's states are from z, once that is clipped to the domain."""
        model = self._observer.model
        inside = stacked(map(clipped, ca.vertsplit(z), *state_ranges(model)))
        apart = row[: len(model.states)] - inside
        angles = angle_positions(model)
        return ca.fabs(wrapped_rows(apart, angles.moduli(angles.periodic)))

    def _seen(self, kalman: ca.SX) -> ca.SX:
        """The sample as the observer gets it."""
        return replace(self._now, y=self._gated(kalman, self._now.column)).column

    def _flow(self) -> tuple[ca.SX, ca.SX]:
        """First the filter and then the observer take the substeps that each would take alone."""
        state, (first, second) = self._state, ca.vertsplit(self._state.covered)
        previous, now = self._kalman.previous.column, self._now.column
        kalman, reached = _flow_if(
            "predict", self._filtering, first < 1, state.kalman, previous, now, first
        )
        advances = ca.logic_or(reached >= 1, reached - first >= _SHORTEST_SUBSTEP)
        kalman[0] = ca.if_else(advances, kalman[0], math.nan)
        first, now = ca.if_else(advances, reached, 1), self._seen(kalman)
        observer, second = _flow_if(
            "observe", self._observing, first >= 1, state.observer, previous, now, second
        )
        following = state._replace(
            covered=ca.vertcat(first, second), kalman=kalman, observer=observer
        )
        return ca.vertcat(*following), second

    def _finish(self) -> tuple[_State, ca.SX, ca.SX]:
        """The next state, the guarded filter's row and the observer's."""
        state, now, model = self._state, self._now, self._observer.model
        size, y = len(model.states), self._gated(state.kalman, now.column)
        kalman, row = self._filtering.finish(state.kalman, now.column)
        observer, own = self._observing.finish(state.observer, replace(now, y=y).column)
        z, residuals = residual_function(model, self._tube.weights)(own[:size], now.u, now.t, y)
        state = self._shrunk(residuals, y)
        widths = self._tube.kappa * state.rho + self._tube.start * state.fading
        if self._observer.kalman:  # its running bounds are the tube
            widths = own[-size:]
        runs = self._runs(row[-self._outputs :], residuals, y)
        # Each test is false for a NaN.
        tests = self._apart(row, z) <= widths, is_present(row[size:]), ca.fabs(runs) < 1
        is_kept = all_of(*tests)
        fresh, fresh_row = self._restart(z, own, widths, row)
        state = state._replace(
            restarted=ca.logic_not(is_kept),
            runs=ca.if_else(is_kept, runs, 0),
            covered=ca.SX.zeros(2),
            kalman=ca.if_else(is_kept, kalman, fresh),
            observer=observer,
        )
        return state, ca.if_else(is_kept, row, fresh_row), own

    def _restart(self, z: ca.SX, own: ca.SX, widths: ca.SX, row: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The filter's state and row at z, spread evenly over the tube within the domain."""
        model, problem, size = self._observer.model, self._kalman.problem, z.numel()
        halves = (np.ptp(state_ranges(model), axis=0) / 2).tolist()
        if self._observer.kalman:  # a running bound can be infinite
            halves = np.minimum(halves, _WIDEST * scales(model).states).tolist()
        angles = angle_positions(model)
        for index, period in angles.moduli(angles.periodic).items():
            halves[index] = period / 2
        deviations = ca.fmin(widths, ca.DM(halves)) * (1 / math.sqrt(3))
        known = {name.name: float(value) for name, value in uncertainty(model).nominal.items()}
        known |= dict(zip(self._observing.names, ca.vertsplit(own), strict=True))
        estimate = ca.vertcat(z, *(known[name] for name in problem.names[size:]))
        with_std = ca.vertcat(estimate, deviations, *np.linalg.norm(problem.spread[size:], axis=1))
        innovations = row[-self._outputs :]
        innovations = ca.if_else(is_present(innovations), innovations, 0)
        fresh_row = ca.vertcat(with_std[: row.numel() - self._outputs], innovations)
        return self._kalman.restarted(estimate, deviations), fresh_row

    @cached_property
    def _step(self) -> ca.SX:
        return self._observer.step_for(self._now.h)

    @cached_property
    def _fall(self) -> ca.SX:
        """decay dt. A start-up gain has a decay of its own, which is never the slower."""
        certificate = self._certificate
        decay = certificate.decay if certificate else 0.0
        for start, _, rate in certificate.phases if certificate else ():
            decay = ca.if_else(self._now.elapsed >= start, rate, decay)
        return decay * self._step

    def _shrunk(self, residuals: ca.SX, y: ca.SX) -> _State:
        state, half = self._state, self._fall * 0.5
        shrink = ca.fmax((1 - half) / (1 + half), 0)  # at most exp(-decay dt), and cheaper
        rho = ca.fmax(state.rho * shrink, ca.fmin(ca.norm_2(residuals), _MOST_RHO))
        # Across a gap nothing is proved of the observer, so the tube opens as the plant may move.
        ages = ca.if_else(is_present(y), 0, state.ages + self._step)
        opened = ca.fmin(ca.mmax(ages) * (scales(self._observer.model).rate / RANGES), 1)
        fading = ca.fmax(state.fading * shrink, opened)
        fading = ca.if_else(fading > 1e-30, fading, 0)  # subnormal numbers are slow
        return state._replace(rho=ca.fmax(rho, LEAST_RHO), fading=fading, ages=ages)

    def _runs(self, innovations: ca.SX, residuals: ca.SX, y: ca.SX) -> ca.SX:
        problem = self._kalman.problem
        variances = problem.variances(self._now.u, self._now.t)
        if not variances.is_constant():  # residuals count in the largest levels
            residuals = residuals * problem.sensor / ca.sqrt(variances)
        runs, limits = self._state.runs, ca.fmax(2 * ca.fabs(residuals), _RUN_LEVEL)
        share = ca.fmin(ca.fmax(self._fall * (1 / _RUN_TIME), 1 / _MOST_IN_RUN), 1 / _FEWEST_IN_RUN)
        longer = ca.if_else(innovations > limits, ca.fmax(runs, 0) + share, 0)
        longer += ca.if_else(innovations < -limits, ca.fmin(runs, 0) - share, 0)
        return ca.if_else(is_present(y), longer, runs) * ca.DM(1.0 * (self._tube.weights > 0))


def _flow_if(
    name: str, kernel: Kernel, needed: Any, state: ca.SX, previous: ca.SX, now: ca.SX, s: ca.SX
) -> tuple[ca.SX, ca.SX]:
    inputs = inputs_of(kernel.flow)
    results = dict(zip(kernel.flow.name_out(), kernel.flow(*inputs.values()), strict=True))
    following, reached = skipped_unless_needed(name, inputs, results)(
        needed, state, previous, now, s
    )
    return ca.if_else(needed, following, state), ca.if_else(needed, reached, s)
