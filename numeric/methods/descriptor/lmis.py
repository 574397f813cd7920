"""The LMIs: the quietest gain for a Lipschitz constant, and the largest constant."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import picos

from ....symbolic.ranges.balls import Array
from ...synthesis.lmis import Inequalities
from ...synthesis.problem import Frame, first_frame, frame_around
from ...synthesis.solver import constant, minimise, symmetric, value_of
from .problem import Posed

_MARGINS = (1e-4, 1e-3, 1e-2)
_LIMIT_ROUNDS = 8
#: In one round of the search for the largest constant, P and P Z stay within this factor of 1.
_REACH = 1e3
#: Some models admit any constant, at a gain that grows with it. The search ends at this one.
_ABSURD_GAIN = 1e8


@dataclass(frozen=True)
class Demands:
    decay: float
    gamma: float
    #: The poles of the linear part have real parts between -strip[0] and -strip[1].
    strip: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """In the coordinates of the problem that was posed. The multipliers weigh (H e)^2."""

    P: Array
    gain: Array
    multipliers: Array
    gamma: float
    cost: float = math.inf


class _Program:
    """The unknowns in one frame, in which time is counted in 1 / rate."""

    def __init__(self, posed: Posed, frame: Frame, demands: Demands, margin: float):
        posed = replace(posed, G=demands.gamma * (1 + margin / 100) * posed.G)
        self._posed, self._frame = posed, posed.fitted(frame)
        self.scaled = posed.framed(self._frame)
        self.units = posed.multiplier_units(self._frame)
        self.lmis = Inequalities(self.scaled.linear)
        self.P = self.lmis.P
        motion = self.lmis.closed(self.scaled.linear.A)
        self.change = motion + motion.T
        self.falling = 2 * demands.decay * (1 + margin) / frame.rate * self.P
        self.constraints = []
        if demands.strip:
            fastest, slowest = (2 * edge / frame.rate for edge in demands.strip)
            self.constraints += [
                self.change + slowest * (1 + margin / 10) * self.P << 0,
                self.change + fastest * (1 - margin / 10) * self.P >> 0,
            ]

    def multipliers(self, name: str) -> Any:
        count = 1 if self.scaled.is_full else len(self.scaled.H)
        return picos.RealVariable(name, count, lower=0) if count else None

    def dissipation(self, demand: Any, outer: Any, inner: Any = None) -> Any:
        """V' + e' demand e + outer (H e)^2 - inner delta^2 <= 0: the paper's (11) and (20)."""
        if outer is None:
            return self.change + demand << 0
        G, H = self.scaled.G, constant(self.scaled.H)

        def weights(values: Any, count: int) -> Any:
            return values * picos.I(count) if self.scaled.is_full else picos.diag(values)

        corner = self.change + demand + H.T * weights(outer, H.shape[0]) * H
        inner = weights(outer if inner is None else inner, G.shape[1])
        return symmetric([[corner], [self.lmis.closed(G).T, -inner]]) << 0

    def proposal(self, tau: Array, gamma: float, cost: Any, unit: float) -> Proposal | None:
        found = self.lmis.candidate(cost)
        if found is None:
            return None
        back = self._frame.back(self._posed.linear, found)
        return Proposal(back.P, back.gain, tau * self.units, gamma, found.cost * unit)


def _values(variable: Any) -> Array:
    values = None if variable is None else value_of(variable)
    return np.zeros(0) if values is None else values.ravel().clip(1e-100)


def _frame(posed: Posed, decay: float, near: Proposal | None) -> Frame:
    problem = replace(posed.linear, leak=max(2 * decay, 1e-2))
    return first_frame(problem) if near is None else frame_around(problem, near.P, near.gain)


def quietest(
    posed: Posed, demands: Demands, near: Proposal | None = None
) -> Iterator[tuple[Proposal, bool]]:
    """Attempts at the least variance, each from the one before, and whether the solver finished."""
    for margin in _MARGINS:
        frame = _frame(posed, demands.decay, near)
        program = _Program(posed, frame, demands, margin)
        noise, weight = program.scaled.linear.noise, program.scaled.linear.weight
        loudness = float(np.linalg.norm(noise))
        cost, defining = program.lmis.variance(noise / loudness)
        tau = program.multipliers("tau")
        robust = [
            program.dissipation(program.falling, tau),
            program.dissipation(constant(weight.T @ weight), program.multipliers("sigma")),
        ]
        status = minimise(cost, [*program.constraints, *defining, *robust])
        if status == "infeasible":
            return
        near = program.proposal(_values(tau), demands.gamma, cost, (loudness * frame.rate) ** 2)
        if near is None:
            return
        yield near, status == "optimal"


def widest(posed: Posed, demands: Demands) -> Iterator[Proposal]:
    """Solutions for ever larger constants, until they stop growing.

    The LMI holds for gamma if it holds with outer = tau and inner = tau / gamma^2. With one
    multiplier, the least 1 / gamma^2 is one SDP. With more, each round is a step of Dinkelbach's.
    """
    slowest = max(demands.decay, demands.strip[1] if demands.strip else 0)
    near: Proposal | None = None
    for _ in range(_LIMIT_ROUNDS):
        frame = _frame(posed, slowest, near)
        gamma = near.gamma if near else np.linalg.norm(posed.framed(frame).H, 2) ** -2
        program = _Program(posed, frame, replace(demands, gamma=gamma), 1e-6)
        identity = picos.I(posed.linear.size)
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
            program.P >> identity / _REACH,
            program.P << _REACH * identity,
            abs(program.lmis.Y) <= _REACH,
        ]
        if minimise(excess, [*program.constraints, *constraints]) == "infeasible":
            return
        outer = _values(tau)
        if len(outer) != len(tau) or (step := value_of(excess)) is None:
            return
        growth = float(np.max(1 + step.item() * last / outer).clip(1e-2)) ** -0.5
        found = program.proposal(outer, gamma * growth, excess, math.inf)
        if found is None or (near and np.abs(found.gain).max() > _ABSURD_GAIN):
            return
        yield found
        if near and found.gamma < near.gamma * (1 + 1e-4):
            return
        near = found
