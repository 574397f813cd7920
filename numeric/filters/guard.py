"""The guarded EKF: a filter that runs freely inside a tube around a certified observer.

`certificates.guard` states the tube. The filter is restarted at the observer's estimate when it
leaves, when it has no finite value, and when its innovations have long been large and of one sign
while the observer fits the samples better. No rule for restarting can harm the proof.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...codegen.kernel import Kernel, is_present, skipped_unless_needed
from ...symbolic.model import uncertainty
from ...symbolic.observer import Observer
from ..certificates.certificate import Certificate
from ..certificates.guard import LEAST_RHO, Tube
from ..plant.guesses import ends
from .square_root import KalmanFilter
from .tube import residual_function

#: The run test: so many innovations in a row beyond so many standard deviations, on one side.
_RUN_LENGTH, _RUN_LEVEL = 10, 3.0
#: A filter that asks for a substep below this share of an interval has failed.
_SHORTEST_SUBSTEP = 1e-4
#: So that one absurd sample cannot leave the tube infinite for good.
_MOST_RHO = 1e15
#: The column, and the entry of the kernel's state, that is 1 where the guard acted.
RESTARTED, RESTARTED_AT = "restarted?", 0


class _State(NamedTuple):
    restarted: ca.SX
    rho: ca.SX
    #: The share of the tube's first width that is left.
    fading: ca.SX
    #: For each output, the length of the present run, with the sign of its innovations.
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
        self._now = kalman.current
        sizes = 1, 1, 1, len(tube.weights), 2, kalman.state.numel(), observing.state_size
        self._state = _State(*map(ca.SX.sym, _State._fields, sizes))
        # The filter has moved on to this sample before the observer does, so it can gate for both.
        self._gated = ca.Function("gated", [kalman.state, self._now.column], [kalman.gated()[0]])

    def kernel(self, *, shows_observer: bool = False) -> Kernel:
        """A row is the filter's, and `RESTARTED`; or the observer's, and the innovations."""
        kalman, state, now = self._kalman, self._state, self._now
        first = self._filtering.start(kalman.guess, now.column)
        observing = self._observing.start(kalman.guess, self._seen(first))
        start = _State(
            0, LEAST_RHO, 1, ca.SX.zeros(state.runs.numel()), ca.SX.zeros(2), first, observing
        )
        following, row, own = self._finish()
        names, count = (*self._filtering.names, RESTARTED), state.runs.numel()
        row = ca.vertcat(row, following.restarted)
        if shows_observer:
            names = (*self._observing.names, *names[-count - 1 : -1])
            row = ca.vertcat(own, row[-count - 1 : -1])
        return Kernel.of(
            names,
            guess=kalman.guess,
            state=ca.vertcat(*state),
            previous=kalman.previous,
            current=now,
            s=kalman.s,
            start=ca.vertcat(*start),
            flow=self._flow(),
            finish=(ca.vertcat(*following), row),
        )

    def _seen(self, kalman: ca.SX) -> ca.SX:
        """The sample as the observer gets it."""
        return replace(self._now, y=self._gated(kalman, self._now.column)).column

    def _flow(self) -> tuple[ca.SX, ca.SX]:
        """Each takes the substeps that it would take alone."""
        state, (first, second) = self._state, ca.vertsplit(self._state.covered)

        def moved(name: str, kernel: Kernel, needed: Any, own: ca.SX, now: ca.SX, s: ca.SX) -> Any:
            inputs = dict(zip(kernel.flow.name_in(), kernel.flow.sx_in(), strict=True))
            results = dict(zip(kernel.flow.name_out(), kernel.flow(*inputs.values()), strict=True))
            flow = skipped_unless_needed(name, inputs, results)
            following, reached = flow(needed, own, self._kalman.previous.column, now, s)
            return ca.if_else(needed, following, own), ca.if_else(needed, reached, s)

        kalman, reached = moved(
            "predict", self._filtering, first < 1, state.kalman, self._now.column, first
        )
        advances = ca.logic_or(reached >= 1, reached - first >= _SHORTEST_SUBSTEP)
        kalman[0], first = (
            ca.if_else(advances, kalman[0], math.nan),
            ca.if_else(advances, reached, 1),
        )
        observer, second = moved(
            "observe", self._observing, first >= 1, state.observer, self._seen(kalman), second
        )
        following = state._replace(
            covered=ca.vertcat(first, second), kalman=kalman, observer=observer
        )
        return ca.vertcat(*following), ca.if_else(first >= 1, second, 0)

    def _finish(self) -> tuple[_State, ca.SX, ca.SX]:
        """The next state, the filter's row and the observer's."""
        state, now, model = self._state, self._now, self._observer.model
        size, outputs, estimates = len(model.states), state.runs.numel(), self._kalman.problem.names
        y = self._gated(state.kalman, now.column)
        kalman, row = self._filtering.finish(state.kalman, now.column)
        observer, own = self._observing.finish(state.observer, replace(now, y=y).column)
        z, residuals = residual_function(model, self._tube.weights)(own[:size], now.u, now.t, y)

        shrink = ca.if_else(ca.sum1(is_present(y)), self._shrink(), 1)
        rho = ca.fmax(state.rho * shrink, ca.fmin(ca.norm_2(residuals), _MOST_RHO))
        rho, fading = ca.fmax(rho, LEAST_RHO), state.fading * shrink
        fading = ca.if_else(fading > 1e-30, fading, 0)  # subnormal numbers are slow
        widths = self._tube.kappa * rho + self._tube.start * fading
        runs = self._runs(row[-outputs:], residuals, y)
        tests = ca.vertcat(
            ca.fabs(row[:size] - z) <= widths, is_present(row[size:]), ca.fabs(runs) < _RUN_LENGTH
        )
        is_kept = functools.reduce(ca.logic_and, ca.vertsplit(tests))

        halves = [(high - low) / 2 for low, high in (ends(model, x) for x in model.states)]
        deviations = ca.fmin(widths, ca.DM(halves)) * (1 / math.sqrt(3))
        nominal = {name.name: float(value) for name, value in uncertainty(model).nominal.items()}
        known = nominal | dict(zip(self._observing.names, ca.vertsplit(own), strict=True))
        estimate = ca.vertcat(z, *(known[name] for name in estimates[size:]))
        spread = np.linalg.norm(self._kalman.problem.spread[size : len(estimates)], axis=1)
        innovations = ca.if_else(is_present(row[-outputs:]), row[-outputs:], 0)
        fresh = ca.vertcat(
            ca.vertcat(estimate, deviations, *spread)[: row.numel() - outputs], innovations
        )
        kalman = ca.if_else(is_kept, kalman, self._kalman.restarted(estimate, deviations))
        following = _State(
            ca.logic_not(is_kept),
            rho,
            fading,
            ca.if_else(is_kept, runs, 0),
            ca.SX.zeros(2),
            kalman,
            observer,
        )
        return following, ca.if_else(is_kept, row, fresh), own

    def _shrink(self) -> ca.SX:
        """At most exp(-decay dt), without the cost of exp. A start-up gain has its own decay."""
        observer, certificate, now = self._observer, self._certificate, self._now
        decay = certificate.decay if certificate else 0.0
        for start, _, rate in certificate.phases if certificate else ():
            decay = ca.if_else(now.elapsed >= start, rate, decay)
        half = decay * ((now.h > 0) * (observer.period or 1) if observer.discrete else now.h) * 0.5
        return ca.fmax((1 - half) / (1 + half), 0)

    def _runs(self, innovations: ca.SX, residuals: ca.SX, y: ca.SX) -> ca.SX:
        runs = self._state.runs
        limits = ca.fmax(2 * ca.fabs(residuals), _RUN_LEVEL)
        longer = ca.if_else(innovations > limits, ca.fmax(runs, 0) + 1, 0)
        longer += ca.if_else(innovations < -limits, ca.fmin(runs, 0) - 1, 0)
        return ca.if_else(is_present(y), longer, runs) * ca.DM(1.0 * (self._tube.weights > 0))
