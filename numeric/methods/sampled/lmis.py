"""The inequalities of `proof` as LMIs, in P at each knot and Y = P(0) gain / dt.

Each is a `LureLmis.dissipation`. The flow has no gain, and Q holds dP/ds. The jump is written as a
step of length dt, J = I + dt [I, -gain / dt] [(reset - I) / dt; C], so that its LMI stays well
scaled when samples are fast and the gain is small. At a vertex, with PN = P(0) (J - I) / dt:

    dP/ds + P A + A' P + 2 decay P < 0,       [ (P(0) - P(s)) / dt + PN + PN'    *     ]
                                              [ sqrt(dt) PN                      -P(0) ]  < 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import picos

from ....symbolic.language.constants import Array
from ...synthesis.lmis import LureLmis
from ...synthesis.problem import Candidate, LureProblem
from ...synthesis.scaling import Scaling
from ...synthesis.solver import constant, value_of
from .proof import Clock


@dataclass(frozen=True, eq=False)
class SampledProblem:
    flow: LureProblem
    jump: LureProblem
    clock: Clock
    #: A part of each gain that `jump` holds already, so that the rest is small.
    known: Array


@dataclass(frozen=True, eq=False)
class Proposal(Candidate):
    """P and the gain are the first phase's, to scale around."""

    #: For each phase: the gain, P at each knot, and the multipliers of the flow and of the jump.
    phases: list[tuple[Array, Array, Array, Array]] = field(default_factory=list)


class SampledLmis:
    def __init__(self, problem: SampledProblem, scaling: Scaling):
        self.problem, self.scaling, self.clock = problem, scaling, problem.clock
        self.flow, self.jump = scaling.forward(problem.flow), scaling.forward(problem.jump)
        self._lengths = np.diff(self.clock.knots) * scaling.rate
        self._labels = map(str, itertools.count())
        phases = range(self.clock.schedule.phases)
        first = picos.SymmetricVariable("P", self.flow.size)
        self.P = [
            [self._near(first) if k or s else first for s in self.clock.knots] for k in phases
        ]
        self._jumps = [
            LureLmis(self.jump, P[0], self._gain(P[0], phase), next(self._labels))
            for phase, P in enumerate(self.P)
        ]
        self._flows = [self._flow_lmis(P) for P in self.P]

    def _near(self, P: Any) -> Any:
        """Unknown as a rate of change: between fast samples P moves too little for a solver."""
        change = picos.SymmetricVariable(f"D{next(self._labels)}", self.flow.size)
        return P + min(1.0, float(self._lengths.sum())) * change

    def _gain(self, P: Any, phase: int) -> Any:
        """Y, for which an output that is not due has no gain."""
        due = np.array(self.clock.schedule.due(phase))
        undone = self.scaling.gain_forward(self.problem.known / self.clock.schedule.dt) * ~due
        Y = -P * constant(undone)
        if due.any():
            free = picos.RealVariable(f"Y{phase}", (self.flow.size, int(due.sum())))
            Y += free * constant(np.eye(len(due))[due])
        return Y

    def _flow_lmis(self, P: list[Any]) -> list[LureLmis]:
        none = constant(np.zeros((self.flow.size, len(self.scaling.outputs))))
        return [
            LureLmis(self.flow, P[knot], none, next(self._labels)) for _, knot in self.clock.ends
        ]

    def _falling(self, P: list[Any], flows: list[LureLmis], beta: float, Q: Any) -> Iterator[Any]:
        """Matrices that, if negative, give V' + beta V + e' Q e <= 0 between samples."""
        for lmis, (piece, knot) in zip(flows, self.clock.ends, strict=True):
            rate = (P[piece + 1] - P[piece]) / float(self._lengths[piece])
            yield from lmis.dissipation(rate + beta * P[piece if self.flow.step else knot] + Q)

    def _decaying(self, margin: float) -> Iterator[Any]:
        """Matrices that, if negative, prove the decay."""
        beta, step = self.flow.beta, self.flow.step
        # In discrete time V cannot fall by more than all of it, so the margin must fit in the rest.
        spare = margin * (min(beta, 1 / step - beta) if step else beta)
        # P may be nearly singular in an offset that is about to be reset.
        floor = margin * min(max(beta, 1e-2), 1) * picos.I(self.flow.size)
        for index, P in enumerate(self.P):
            yield from self._falling(P, self._flows[index], beta + spare, floor)
            for s in self.clock.arrivals:
                before = self.clock.between(self.P[index - 1], s)
                change = (P[0] - before) / self.jump.step
                yield from self._jumps[index].dissipation(change + spare * before + floor)

    def sensitivity(self, margin: float) -> tuple[Any, list[Any]]:
        """The H2 cost for noise of norm 1, and all constraints. With V' + e' W e <= 0 as well,

        mean of e' W e  <=  mean over s of trace(B' P(s) B)  +  trace(R gain' P(0) gain) / dt.
        """
        constraints = [matrix << 0 for matrix in self._decaying(margin)]
        weight = constant(self.flow.weight.T @ self.flow.weight)
        B = self.flow.noise[: self.flow.size] / self.noise_norm
        cost, shares = 0, self._lengths / self._lengths.sum() / (1 if self.flow.step else 2)
        for P, jump in zip(self.P, self._jumps, strict=True):
            constraints += [m << 0 for m in self._falling(P, self._flow_lmis(P), 0, weight)]
            variance, defining = jump.variance(self.jump.noise / self.noise_norm)
            mean = picos.sum([float(shares[piece]) * P[knot] for piece, knot in self.clock.ends])
            cost += (variance + (mean | constant(B @ B.T))) / len(self.P)
            constraints += defining
        return cost, constraints

    @property
    def noise_norm(self) -> float:
        return float(np.linalg.norm(np.append(self.flow.noise, self.jump.noise[self.flow.size :])))

    def centring(self) -> tuple[Any, list[Any]]:
        """min violation  with  each matrix <= violation I, and all unknowns bounded."""
        violation, identity = picos.RealVariable("violation"), picos.I(self.flow.size)
        constraints = [m << violation * picos.I(m.shape[0]) for m in self._decaying(0)]
        for P, jump, flows in zip(self.P, self._jumps, self._flows, strict=True):
            constraints += [P[0] >> identity, *(each << 1e3 * identity for each in P)]
            bounded = [jump.Y, *(lmis.tau for lmis in (jump, *flows) if lmis.tau is not None)]
            constraints += [abs(each) <= 1e5 for each in bounded]
        return violation, constraints

    def proposal(self, cost: Any) -> Proposal | None:
        """What the solver left, in the problem's own coordinates."""
        back, inverse = self.scaling.back, np.linalg.inv(self.scaling.states)
        dt, jumps, phases = self.clock.schedule.dt, [], []
        for k, (P, jump, flows) in enumerate(zip(self.P, self._jumps, self._flows, strict=True)):
            found, values = jump.candidate(cost), list(map(value_of, P))
            if found is None or any(value is None for value in values):
                return None
            jumps.append(back(self.problem.jump, found))
            matrices = inverse.T @ np.array(values) @ inverse
            matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
            taus = np.array([self._multipliers(lmis, found) for lmis in flows])
            gain = (self.problem.known + jumps[-1].gain * dt) * self.clock.schedule.due(k)
            phases.append((gain, matrices, taus, jumps[-1].multipliers[None] * dt))
        first = jumps[0]
        return Proposal(first.P, first.gain, first.injection, first.multipliers, first.cost, phases)

    def _multipliers(self, lmis: LureLmis, like: Candidate) -> Array:
        count = len(self.flow.widths)
        tau = None if lmis.tau is None else value_of(lmis.tau)
        scaled = replace(
            like,
            injection=np.zeros((count, like.gain.shape[1])),
            multipliers=np.zeros(count) if tau is None else tau.ravel().clip(0),
        )
        return self.scaling.back(self.problem.flow, scaled).multipliers
