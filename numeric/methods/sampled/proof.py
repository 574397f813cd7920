"""The proof, in ball arithmetic. V = e' P(s) e, with s the time since the last sample.

P is linear between its knots. For all slopes, at both ends of each piece, and then at each s at
which a sample may come:

    dP/ds + P(s) A + A' P(s) + 2 decay P(s) < 0,        J' P(0) J - P(s) < 0,

where A and J are the flow and the jump of `system`. Both are affine in s within a piece, so they
hold throughout. V then falls as exp(-2 decay t) and never rises at a sample. In discrete time the
knots are the steps, and the first inequality is A' P(s + 1) A - exp(-2 decay) P(s) < 0. With
sensors at different rates each phase has a gain and a P, and a sample leads to the next phase.

Given its slopes over time the error is linear, so the effects of the inputs add up. Half of the
decay pays for them. With h the shortest step:

    V' <= -decay V + lambda |d|^2                gives  V <= lambda sup|d|^2 / decay,
    V(after) <= exp(decay h) V + mu |v|^2        gives  V <= mu sup|v|^2 / (1 - exp(-decay h)).
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ....symbolic.language.constants import Array, above, floats, precision
from ....symbolic.observer import INTEGRATION, Schedule
from ....symbolic.ranges.balls import ball_matrix, product, total
from ...certificates.certificate import Certificate
from ...certificates.gains import certificate_of, varying_part
from ...certificates.lyapunov import ErrorSystem, Lyapunov
from ...certificates.state_errors import Source
from ...certificates.state_lmis import upper_root
from .system import SampledSystem


class Phase(NamedTuple):
    """A sample, and the time until the next."""

    gain: sp.MatrixBase
    #: At each knot.
    P: Sequence[sp.MatrixBase]
    #: A row for each of `ends`, and one row for the sample. None is for a proof at the vertices.
    flow_multipliers: sp.MatrixBase | None
    jump_multipliers: sp.MatrixBase | None


@dataclass(frozen=True)
class Clock:
    """The knots of P(s), rising from 0 to the longest step."""

    schedule: Schedule
    knots: tuple[float, ...]

    @property
    def ends(self) -> list[tuple[int, int]]:
        """(piece, knot) for each inequality of the flow."""
        sides = (1,) if self.schedule.discrete else (0, 1)
        return [(piece, piece + side) for piece in range(len(self.knots) - 1) for side in sides]

    @property
    def arrivals(self) -> list[float]:
        """The corners of P(s) over the times at which a sample may come."""
        shortest = self.schedule.shortest
        return [shortest, *(knot for knot in self.knots if knot > shortest)]

    def between(self, values: Sequence[Any], s: float, number: Any = float) -> Any:
        """Interpolate, in the arithmetic of `number`."""
        last = bisect.bisect_left(self.knots, s)
        start, end = map(number, self.knots[last - 1 : last + 1])
        share = (number(s) - start) / (end - start)
        return values[last - 1] * (1 - share) + values[last] * share


class SampledProof:
    """Raises `CertificateError` unless the decay is proved."""

    def __init__(self, system: SampledSystem, clock: Clock, decay: float, phases: Sequence[Phase]):
        self.system, self.clock, self.decay, self.phases = system, clock, decay, phases
        nothing = system.plant.directions[:, :0]
        with precision():
            for lyapunov, added in self._flows(nothing, 2 * arb(decay)):
                lyapunov.supplies(added)
            for lyapunov, added in self._jumps(nothing, arb(1)):
                lyapunov.supplies(added)

    def _flows(self, inputs: sp.MatrixBase, rate: arb) -> Iterator[tuple[Lyapunov, arb_mat]]:
        """The inequalities that give V' <= -rate V between samples."""
        flow, knots = self.system.flow(inputs), self.clock.knots
        for phase in self.phases:
            P = list(map(ball_matrix, phase.P))
            for row, (piece, knot) in enumerate(self.clock.ends):
                if flow.discrete:
                    added = -(-rate).exp() * P[piece]
                else:
                    length = arb(knots[piece + 1]) - arb(knots[piece])
                    added = (P[piece + 1] - P[piece]) * (1 / length) + rate * P[knot]
                yield Lyapunov(flow, phase.P[knot], _row(phase.flow_multipliers, row)), added

    def _jumps(self, inputs: sp.MatrixBase, growth: arb) -> Iterator[tuple[Lyapunov, arb_mat]]:
        """The inequalities that give V(after) <= growth V at a sample."""
        for index, phase in enumerate(self.phases):
            jump = self.system.jump(phase.gain, inputs)
            lyapunov = Lyapunov(jump, phase.P[0], _row(phase.jump_multipliers, 0))
            before = list(map(ball_matrix, self.phases[index - 1].P))
            for s in self.clock.arrivals:
                yield lyapunov, -growth * self.clock.between(before, s, arb)

    def _input_gains(self, groups: Sequence[Sequence[int]]) -> list[float]:
        """For each group of the plant's `directions`, a bound on sqrt(V) / sup|d|."""
        inputs, schedule = self.system.plant.directions, self.clock.schedule
        with precision():
            decay = arb(self.decay)
            growth = (decay * arb(schedule.shortest)).exp()
            parts = [
                (self._flows(inputs, decay), 1 - (-decay).exp() if schedule.discrete else decay),
                (self._jumps(inputs, growth), 1 - 1 / growth),
            ]
            bounds = []
            for inequalities, fall in parts:
                supplies = [lyapunov.supplies(added, groups) for lyapunov, added in inequalities]
                worst = map(max, zip(*supplies, strict=True))
                bounds.append([above((arb(most) / fall).sqrt()) if most else 0.0 for most in worst])
        return list(map(total, *bounds))

    @cached_property
    def _gains(self) -> list[float]:
        """`_input_gains` of each direction, of all but the parameters, and of all the rates."""
        plant = self.system.plant
        singles = [[column] for column in range(plant.directions.cols)]
        joint = [*range(plant.A.rows), *plant.disturbances]
        return self._input_gains([*singles, joint, list(range(plant.size))])

    @cached_property
    def _still(self) -> ErrorSystem:
        """For the norms, which need no slopes."""
        flow = self.system.flow(self.system.plant.directions[:, :0])
        return replace(flow, G=flow.G[:, :0], H=flow.H[:0, :], D=flow.D[:0, :], box=flow.box[[]])

    @cached_property
    def _at_knots(self) -> list[Lyapunov]:
        """The inverse is convex, so the knots are the worst for a readout."""
        return [Lyapunov(self._still, P) for phase in self.phases for P in phase.P]

    def state_gains(self) -> Array:
        """By state: the gain from each row of f and h, and last from the norm of all the rates."""
        norms = [each.readout_norms(self.system.embedding.T) for each in self._at_knots]
        gains = [*self._gains[: self.system.plant.A.rows], self._gains[-1]]
        return np.array([[product(norm, gain) for gain in gains] for norm in np.max(norms, axis=0)])

    def sensor_rms(self, sources: Sequence[Source]) -> list[float]:
        """By state, for noise that enters at the samples alone. A new sample is independent of e,
        so it adds the mean of |B w|^2 in P(0) to V, which then falls by exp(-2 decay h).
        """
        size, added = self.system.plant.size, arb(0)
        with precision():
            for phase, source in itertools.product(self.phases, sources):
                b = ball_matrix(phase.gain) * ball_matrix(source.effect.middle[size:, None])
                square = (b.transpose() * ball_matrix(phase.P[0]) * b)[0, 0]
                added += square * arb(source.deviation) ** 2 / len(self.phases)
            fall = 1 - (-2 * arb(self.decay) * arb(self.clock.schedule.shortest)).exp()
            root = above(upper_root(added / fall))
        firsts = self._at_knots[:: len(self.clock.knots)]
        norms = [each.readout_norms(self.system.embedding.T) for each in firsts]
        return [product(norm, root) for norm in np.max(norms, axis=0)]

    def _norms(self) -> tuple[float, float]:
        """Bounds on |x - x^| / sqrt(V) at any time, and on sqrt(V) / |x - x^| at the start."""
        E = self.system.embedding
        readout = max(each.readout_norm(E.T) for each in self._at_knots)
        # The first guess counts as a prediction from a sample that came dt earlier.
        first = self.clock.between(self.phases[-1].P, self.clock.schedule.dt, sp.Rational)
        return readout, Lyapunov(self._still, first).initial_norm(E)

    def certificate(self) -> Certificate:
        """Without its assumptions."""
        plant = self.system.plant
        rows, size = plant.A.rows, plant.size
        *direct, joint, on_states = self._gains
        extra = [0.0] * rows + [varying_part(slopes, direct[:rows]) for slopes in plant.effects]
        joint = total(joint, *(extra[column] for column in plant.disturbances))
        readout, initial = self._norms()
        gains = [product(readout, bound) for bound in map(total, direct, extra)]
        P, overshoot = floats(self.phases[0].P[0])[:size, :size], product(readout, initial)
        found = certificate_of(
            plant.model, self.decay, overshoot, P, gains, (), product(readout, joint)
        )
        if plant.discrete:
            return found
        # What the integrator misses adds to the rates of all the states at once.
        gain = product(readout, on_states)
        return replace(
            found,
            gains={**found.gains, INTEGRATION: gain},
            disturbance_gain=total(found.disturbance_gain, gain),
        )


def _row(multipliers: sp.MatrixBase | None, row: int) -> list[sp.Expr] | None:
    return None if multipliers is None else list(multipliers[row, :])
