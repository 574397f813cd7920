"""Solving one problem: retries in better coordinates, and the limit on the gain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import picos

from ...errors import NoDesignError
from ...symbolic.ranges.balls import Array
from ..certificates.stage import Stage
from .lmis import Inequalities
from .problem import Candidate, Frame, Problem, first_frame, frame_around, high_gain_frame
from .solver import Status, constant, minimise, solvers, symmetric

#: Turns a candidate into a proved stage, or into None.
Prover = Callable[[Candidate], Stage | None]

_CENTRING_ROUNDS = 3
_LIMIT_ROUNDS = 40
_MANY_VERTICES, _MOST_SCREENED = 64, 40


@dataclass(frozen=True, eq=False)
class Solution:
    stage: Stage
    candidate: Candidate
    optimal: bool = True


@dataclass(frozen=True, eq=False)
class GainLimit:
    """|diag(rows) L diag(columns)| <= 1, in the spectral norm."""

    rows: Array
    columns: Array

    def usage(self, gain: Array) -> float:
        return float(np.linalg.norm(self.rows[:, None] * gain * self.columns, 2))


def _optimise(
    problem: Problem,
    frame: Frame,
    margin: float,
    solver: str = "cvxopt",
    steady: bool = False,
    step: tuple[GainLimit, Array, float] | None = None,
) -> tuple[Status, Candidate | None]:
    scaled = frame.forward(problem)
    lmis = Inequalities(scaled)
    loudness = float(np.linalg.norm(scaled.noise))
    cost, constraints = lmis.sensitivity(scaled.noise / loudness, margin, steady)
    objective = cost
    if step:
        # Near P = I, the gain is L0 + Y - P L0 to first order. `reach` keeps P near.
        limit, before, reach = step
        start = constant(frame.gain_forward(before))
        left = constant(limit.rows[:, None] * frame.states * frame.rate)
        right = constant(np.diag(limit.columns / frame.outputs))
        usage = left * (start + lmis.Y - lmis.P * start) * right
        excess = picos.RealVariable("excess", lower=0)
        allowed = [(0.995 + excess) * picos.I(count) for count in usage.shape]
        identity = picos.I(problem.size)
        constraints += [
            symmetric([[allowed[1]], [usage, allowed[0]]]) >> 0,
            lmis.P << (1 + reach) * identity,
            lmis.P >> identity / (1 + reach),
        ]
        objective = cost + 100 * excess / max(1, limit.usage(before))
    status = minimise(objective, constraints, solver)
    found = None if status == "infeasible" else lmis.candidate(cost)
    if found is None:
        return status, None
    true_cost = found.cost * loudness**2 * frame.rate ** (2 if problem.objective == "h2" else 1)
    return status, frame.back(problem, replace(found, cost=true_cost))


def _centred(
    problem: Problem, frame: Frame, only: Array | None = None
) -> Iterator[tuple[Candidate, bool | None]]:
    """Ever better centred candidates, and whether each meets the decay. None is for not known."""
    for start in (frame, None):
        if (around := start or high_gain_frame(problem)) is None:
            return
        for _ in range(_CENTRING_ROUNDS):
            lmis = Inequalities(around.forward(problem))
            lmis.only = only
            violation, constraints = lmis.centring()
            status = minimise(violation, constraints)
            found = lmis.candidate(violation)
            if found is None:
                break
            candidate = around.back(problem, replace(found, cost=math.inf))
            yield candidate, found.cost < 0 or (False if status == "optimal" else None)
            around = frame_around(problem, candidate.P, candidate.gain)


def _centre(problem: Problem, frame: Frame, prove: Prover) -> tuple[Solution | None, bool]:
    """Any proved solution, and otherwise whether the solver found that it has none in reach."""
    verdicts = set()
    for candidate, meets in _centred(problem, frame):
        if meets and (stage := prove(candidate)):
            return Solution(stage, candidate, optimal=False), False
        verdicts.add(meets)
    return None, False in verdicts and True not in verdicts


def _fails_at_a_few_vertices(problem: Problem, frame: Frame) -> bool:
    """Failing is slow at many vertices, and the few worst ones mostly suffice to show it."""
    vertices = problem.vertices()
    chosen = [0, len(vertices) - 1]
    while len(chosen) <= min(len(vertices) // 4, _MOST_SCREENED):
        is_violated = False
        for candidate, meets in _centred(problem, frame, vertices[chosen]):  # noqa: B007
            if meets:
                break
            is_violated |= meets is False
        else:
            return is_violated
        frame = frame_around(problem, candidate.P, candidate.gain)
        growth = _growth(frame.forward(problem), frame.gain_forward(candidate.gain))
        worst = [int(k) for k in np.argsort(-growth)[:4] if growth[k] > 0 and k not in chosen]
        if not worst:
            break
        chosen += worst
    return False


def _growth(problem: Problem, gain: Array) -> Array:
    """By how much V = e'e misses the decay at each vertex."""
    stacked = problem.A + (problem.G * problem.vertices()[:, None, :]) @ problem.H
    motions = stacked[:, : problem.size] - gain @ stacked[:, problem.size :]
    turned = motions.transpose(0, 2, 1)
    change = motions + turned + problem.step * turned @ motions
    return np.asarray(np.linalg.eigvalsh(change)[:, -1] + problem.leak)


def synthesise(problem: Problem, prove: Prover) -> Solution:
    frame = first_frame(problem)
    is_slow = problem.at_vertices and 2 ** len(set(problem.ties)) >= _MANY_VERTICES
    if is_slow and _fails_at_a_few_vertices(problem, frame):
        raise NoDesignError("the LMIs are infeasible.", "infeasible")
    best: Solution | None = None
    margins = (1e-6 if problem.objective == "iss" else 1e-4, 1e-4, 1e-3, 1e-2)
    attempts = [("cvxopt", margin) for margin in margins]
    attempts += [(solver, 1e-3) for solver in solvers()[1:]]
    centred = False
    for number, (solver, margin) in enumerate(attempts):
        status, candidate = _optimise(problem, frame, margin, solver, steady=number > 1)
        stage = prove(candidate) if candidate else None
        if candidate and stage:
            if status == "optimal":
                return Solution(stage, candidate)
            if best and abs(best.candidate.cost / candidate.cost - 1) < 0.01:
                return Solution(stage, candidate)  # two runs agree, though neither finished
            if best is None or candidate.cost < best.candidate.cost:
                best = Solution(stage, candidate, optimal=False)
        elif status != "optimal" and best is None and not centred:
            centred = True
            best, violated = _centre(problem, frame, prove)
            if best is None and (violated or status == "infeasible"):
                raise NoDesignError("the LMIs are infeasible.", "infeasible")
            candidate = best.candidate if best else None
        if candidate:
            frame = frame_around(problem, candidate.P, candidate.gain)
    if best is None:
        raise NoDesignError("the solver failed.", "solver-failed")
    return best


def within_limit(problem: Problem, prove: Prover, start: Solution, limit: GainLimit) -> Solution:
    """Move a solution under a limit on the gain, which is not convex, by small convex steps.

    The result is the nearest that was reached, which may still be over the limit.
    """

    def merit(candidate: Candidate) -> tuple[float, float]:
        return max(limit.usage(candidate.gain), 1.0), candidate.cost

    best, reach = start, 1.0
    for _ in range(_LIMIT_ROUNDS):
        at = best.candidate
        frame = frame_around(problem, at.P, at.gain, keep_size=math.isfinite(at.cost))
        _, candidate = _optimise(problem, frame, 1e-3, step=(limit, at.gain, reach))
        if candidate and merit(candidate) < merit(at) and (stage := prove(candidate)):
            best = Solution(stage, candidate, start.optimal)
            if np.allclose(merit(candidate), merit(at), rtol=1e-3, atol=0) and (
                merit(at)[0] == 1 or merit(candidate)[0] > 1.02
            ):
                break
        elif (reach := reach / 3) < 0.005:
            break
    return best
