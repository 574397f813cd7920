"""The LMIs: the least variance for a Lipschitz constant gamma, and the largest constant.

With pi the linear part of the error's motion, they are the paper's (11) and (20):

    [ P pi + pi' P + Q + H' outer H     gamma P G ]
    [ gamma G' P                        -inner    ]  <= 0,

and for poles with real parts between -h1 and -h2,

    -2 h1 P  <=  P pi + pi' P  <=  -2 h2 P.

The multipliers `outer` and `inner` are diagonal, or multiples of I in the norm-bounded LMI.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import picos

from ....symbolic.language.constants import Array
from ...synthesis.lmis import LureLmis
from ...synthesis.problem import Candidate, LureProblem
from ...synthesis.scaling import Scaling, kalman_scaling, scaling_around
from ...synthesis.solver import Status, constant, minimise, symmetric, value_of
from ...synthesis.solving import Prover, Solved, solve_and_prove
from .problem import LipschitzProblem
from .proof import Solution

_MARGINS = (1e-4, 1e-3, 1e-2)
_LIMIT_ROUNDS = 8
#: In one round of the search for the largest constant, P and P Z stay within this factor of 1.
_RADIUS = 1e3
#: Some models admit any constant, at a gain that grows with it. The search ends at this one.
_ABSURD_GAIN = 1e8


@dataclass(frozen=True)
class Specification:
    decay: float
    gamma: float
    #: The poles of the linear part have real parts between -strip[0] and -strip[1].
    strip: tuple[float, float] | None = None


class _Program:
    """The unknowns in one scaling, in which time is counted in 1 / rate."""

    def __init__(
        self, problem: LipschitzProblem, scaling: Scaling, spec: Specification, margin: float
    ):
        problem = replace(problem, G=spec.gamma * (1 + margin / 100) * problem.G)
        self._problem, self._scaling = problem, problem.fitted(scaling)
        self.scaled = problem.scaled_by(self._scaling)
        self.units = problem.multiplier_units(self._scaling)
        self.lmis = LureLmis(self.scaled.linear)
        self.P = self.lmis.P
        motion = self.lmis.closed(self.scaled.linear.A)
        self.change = motion + motion.T
        self.falling = 2 * spec.decay * (1 + margin) / scaling.rate * self.P
        self.constraints = []
        if spec.strip:
            fastest, slowest = (2 * edge / scaling.rate for edge in spec.strip)
            self.constraints += [
                self.change + slowest * (1 + margin / 10) * self.P << 0,
                self.change + fastest * (1 - margin / 10) * self.P >> 0,
            ]

    def multipliers(self, name: str) -> Any:
        count = 1 if self.scaled.is_norm_bounded else len(self.scaled.H)
        return picos.RealVariable(name, count, lower=0) if count else None

    def dissipation(self, Q: Any, outer: Any, inner: Any = None) -> Any:
        """V' + e' Q e + outer (H e)^2 - inner delta^2 <= 0."""
        if outer is None:
            return self.change + Q << 0
        G, H = self.scaled.G, constant(self.scaled.H)

        def weights(values: Any, count: int) -> Any:
            return values * picos.I(count) if self.scaled.is_norm_bounded else picos.diag(values)

        corner = self.change + Q + H.T * weights(outer, H.shape[0]) * H
        inner = weights(outer if inner is None else inner, G.shape[1])
        return symmetric([corner], [self.lmis.closed(G).T, -inner]) << 0

    def candidate(self, tau: Array, cost: Any, unit: float) -> Candidate | None:
        """In the coordinates of the problem. The multipliers weigh (H e)^2."""
        found = self.lmis.candidate(cost)
        if found is None:
            return None
        back = self._scaling.back(self._problem.linear, found)
        return replace(back, multipliers=tau * self.units, cost=found.cost * unit)


def _values(variable: Any) -> Array:
    values = None if variable is None else value_of(variable)
    return np.zeros(0) if values is None else values.ravel().clip(1e-100)


def _scaling(
    problem: LipschitzProblem, decay: float, near: Candidate | None
) -> tuple[LureProblem, Scaling]:
    linear = replace(problem.linear, beta=max(2 * decay, 1e-2))
    return linear, scaling_around(linear, near.P, near.gain) if near else kalman_scaling(linear)


def least_variance(
    problem: LipschitzProblem, spec: Specification, prove: Prover[Solution], near: Candidate | None
) -> Solved[Solution] | None:
    """min trace(B' P B), with the LMI for Q = 2 decay P and for Q = weight' weight."""

    def solve(scaling: Scaling, margin: float) -> tuple[Status, Candidate | None]:
        program = _Program(problem, scaling, spec, margin)
        noise, weight = program.scaled.linear.noise, program.scaled.linear.weight
        noise_norm = float(np.linalg.norm(noise))
        cost, defining = program.lmis.variance(noise / noise_norm)
        tau = program.multipliers("tau")
        robust = [
            program.dissipation(program.falling, tau),
            program.dissipation(constant(weight.T @ weight), program.multipliers("sigma")),
        ]
        status = minimise(cost, [*program.constraints, *defining, *robust])
        if status == "infeasible":
            return status, None
        return status, program.candidate(_values(tau), cost, (noise_norm * scaling.rate) ** 2)

    return solve_and_prove(*_scaling(problem, spec.decay, near), _MARGINS, solve, prove)


def largest_gamma(
    problem: LipschitzProblem, spec: Specification
) -> Iterator[tuple[float, Candidate]]:
    """Solutions for ever larger constants, until they stop growing.

    The LMI holds for gamma if it holds with outer = tau and inner = tau / gamma^2. With one
    multiplier, the least 1 / gamma^2 is one SDP. With more, each round is a step of Dinkelbach's.
    """
    slowest = max(spec.decay, spec.strip[1] if spec.strip else 0)
    near: Candidate | None = None
    reached = 0.0
    for _ in range(_LIMIT_ROUNDS):
        _, scaling = _scaling(problem, slowest, near)
        gamma = reached or float(np.linalg.norm(problem.scaled_by(scaling).H, 2)) ** -2
        program = _Program(problem, scaling, replace(spec, gamma=gamma), 1e-6)
        identity = picos.I(problem.linear.size)
        tau, excess = program.multipliers("tau"), picos.RealVariable("excess")
        last = np.ones(len(tau))
        if near:
            last = near.multipliers / program.units
            last = np.maximum(last / last.mean(), 1e-4)
        inner = tau + excess * constant(last[:, None])
        constraints = [
            program.dissipation(program.falling + 1e-8 * identity, tau, inner),
            picos.sum(tau) == len(tau),
            inner >= 1e-2 * tau,
            program.P >> identity / _RADIUS,
            program.P << _RADIUS * identity,
            abs(program.lmis.Y) <= _RADIUS,
        ]
        if minimise(excess, [*program.constraints, *constraints]) == "infeasible":
            return
        outer = _values(tau)
        if len(outer) != len(tau) or (step := value_of(excess)) is None:
            return
        growth = float(np.max(1 + step.item() * last / outer).clip(1e-2)) ** -0.5
        found = program.candidate(outer, excess, math.inf)
        if found is None or (near and np.abs(found.gain).max() > _ABSURD_GAIN):
            return
        yield gamma * growth, found
        if near and growth < 1 + 1e-4:
            return
        near, reached = found, gamma * growth
