"""Solving, rescaling, retrying and proving."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import picos
import sympy as sp

from ...errors import CertificateError
from ...symbolic.language.constants import Array, exact
from .extended import Extended, Matrix, nearest
from .lmis import LureLmis
from .problem import FEW_VERTICES, Candidate, LureProblem
from .scaling import Scaling, high_gain_scaling, kalman_scaling, scaling_around
from .solver import Status, constant, infeasible, minimise, solver_failed, solvers, symmetric

Proof = TypeVar("Proof")
_Attempt = TypeVar("_Attempt")
#: Turns a candidate into what it proves, or raises `CertificateError`.
Prover = Callable[[Candidate], Proof]

_CENTRING_ROUNDS = 3
_LIMIT_ROUNDS = 40
_MOST_SCREENED = 40


@dataclass(frozen=True, eq=False)
class Solved(Generic[Proof]):
    proof: Proof
    candidate: Candidate
    #: Whether the solver finished.
    optimal: bool = True
    #: What the user should know about how it was found.
    notes: tuple[str, ...] = ()


def proved(prove: Prover[Proof], candidate: Candidate | None) -> Solved[Proof] | None:
    if candidate is None:
        return None
    try:
        return Solved(prove(candidate), candidate)
    except CertificateError:
        return None


def exactly(*arrays: Matrix) -> list[sp.ImmutableMatrix]:
    """A candidate's floats, for a prover."""
    if not all(np.isfinite(nearest(array)).all() for array in arrays):
        raise CertificateError("the solver left a value that is not finite.")
    return [array.exact() if isinstance(array, Extended) else exact(array) for array in arrays]


def solve_and_prove(
    problem: LureProblem,
    scaling: Scaling,
    attempts: Iterable[_Attempt],
    solve: Callable[[Scaling, _Attempt], tuple[Status, Candidate | None]],
    prove: Prover[Proof],
    restart: Callable[[Scaling, Status], Solved[Proof] | None] | None = None,
) -> Solved[Proof] | None:
    """The first optimal candidate that is proved, or else the best one that is.

    Each attempt is scaled around the candidate before it. One that gives no candidate ends the
    search, unless there is a `restart`, which is asked once for any solution to go on from.
    """
    best: Solved[Proof] | None = None
    has_restarted = False
    for attempt in attempts:
        status, candidate = solve(scaling, attempt)
        if found := proved(prove, candidate):
            cost, least = found.candidate.cost, best.candidate.cost if best else math.inf
            # Two runs that agree have converged, though neither finished.
            if status == "optimal" or abs(least - cost) < 0.01 * cost:
                return found
            best = replace(found, optimal=False) if best is None or cost < least else best
        elif restart is None and candidate is None:
            break
        elif restart and status != "optimal" and best is None and not has_restarted:
            best, has_restarted = restart(scaling, status), True
            candidate = best.candidate if best else None
        if candidate:
            scaling = scaling_around(problem, candidate.P, candidate.gain)
    return best


@dataclass(frozen=True, eq=False)
class GainLimit:
    """|diag(rows) L diag(columns)| <= 1, in the spectral norm."""

    rows: Array
    columns: Array

    def usage(self, gain: Array) -> float:
        return float(np.linalg.norm(self.rows[:, None] * gain * self.columns, 2))


def _optimise(
    problem: LureProblem,
    scaling: Scaling,
    margin: float,
    solver: str = "cvxopt",
    steady: bool = False,
    step: tuple[GainLimit, Array, float] | None = None,
) -> tuple[Status, Candidate | None]:
    scaled = scaling.forward(problem)
    lmis = LureLmis(scaled)
    noise_norm = float(np.linalg.norm(scaled.noise))
    cost, constraints = lmis.sensitivity(scaled.noise / noise_norm, margin, steady)
    objective = cost
    if step:
        # Near P = I, the gain is L0 + Y - P L0 to first order. The trust region keeps P near.
        limit, before, radius = step
        start = constant(scaling.gain_forward(before))
        left = constant(limit.rows[:, None] * scaling.states * scaling.rate)
        right = constant(np.diag(limit.columns / scaling.outputs))
        usage = left * (start + lmis.Y - lmis.P * start) * right
        excess = picos.RealVariable("excess", lower=0)
        allowed = [(0.995 + excess) * picos.I(count) for count in usage.shape]
        identity = picos.I(problem.size)
        constraints += [
            symmetric([allowed[1]], [usage, allowed[0]]) >> 0,
            lmis.P << (1 + radius) * identity,
            lmis.P >> identity / (1 + radius),
        ]
        objective = cost + 100 * excess / max(1, limit.usage(before))
    status = minimise(objective, constraints, solver)
    found = None if status == "infeasible" else lmis.candidate(cost)
    if found is None:
        return status, None
    true_cost = found.cost * noise_norm**2 * scaling.rate ** (2 if problem.objective == "h2" else 1)
    return status, scaling.back(problem, replace(found, cost=true_cost))


def _centred(
    problem: LureProblem, scaling: Scaling, only: Array | None = None
) -> Iterator[tuple[Candidate, bool | None]]:
    """Ever better centred candidates, and whether each meets the decay. None is for not known."""
    for start in (scaling, None):
        if (around := start or high_gain_scaling(problem)) is None:
            return
        for _ in range(_CENTRING_ROUNDS):
            lmis = LureLmis(around.forward(problem))
            lmis.only = only
            violation, constraints = lmis.centring()
            status = minimise(violation, constraints)
            found = lmis.candidate(violation)
            if found is None:
                break
            candidate = around.back(problem, replace(found, cost=math.inf))
            yield candidate, found.cost < 0 or (False if status == "optimal" else None)
            around = scaling_around(problem, candidate.P, candidate.gain)


def _fails_at_a_few_vertices(problem: LureProblem, scaling: Scaling) -> bool | None:
    """Failing is slow at many vertices, and the few worst ones mostly suffice to show it.

    None means that no centring met them, but none finished either.
    """
    vertices = np.array(list(problem.box.vertices()))
    chosen = [0, len(vertices) - 1]
    while len(chosen) <= min(len(vertices) // 4, _MOST_SCREENED):
        is_violated = False
        for candidate, meets in _centred(problem, scaling, vertices[chosen]):  # noqa: B007
            if meets:
                break
            is_violated |= meets is False
        else:
            return is_violated or None
        scaling = scaling_around(problem, candidate.P, candidate.gain)
        scaled = scaling.forward(problem)
        growth = scaled.growth(scaling.gain_forward(candidate.gain)) + scaled.beta
        worst = [int(k) for k in np.argsort(-growth)[:4] if growth[k] > 0 and k not in chosen]
        if not worst:
            break
        chosen += worst
    return False


def synthesise(problem: LureProblem, prove: Prover[Proof]) -> Solved[Proof]:
    """The gain that minimises the problem's objective. Raises `NoDesignError`."""
    first = kalman_scaling(problem)
    is_slow = problem.at_vertices and problem.box.vertex_count >= FEW_VERTICES
    screened = is_slow and _fails_at_a_few_vertices(problem, first)
    if screened:
        raise infeasible()

    def solve(
        scaling: Scaling, attempt: tuple[float, str, bool]
    ) -> tuple[Status, Candidate | None]:
        return _optimise(problem, scaling, *attempt)

    def centre(scaling: Scaling, status: Status) -> Solved[Proof] | None:
        if status == "infeasible" and screened is None:  # centring failed at a few already
            raise infeasible()
        verdicts = set()
        for candidate, meets in _centred(problem, scaling):
            if meets and (found := proved(prove, candidate)):
                return replace(found, optimal=False)
            verdicts.add(meets)
        if status == "infeasible" or (False in verdicts and True not in verdicts):
            raise infeasible()
        return None

    margins = (1e-6 if problem.objective == "iss" else 1e-4, 1e-4, 1e-3, 1e-2)
    attempts = [(margin, "cvxopt", margin > 1e-4) for margin in margins]
    attempts += [(1e-3, solver, True) for solver in solvers()[1:]]
    if best := solve_and_prove(problem, first, attempts, solve, prove, centre):
        return best
    raise solver_failed()


def within_limit(
    problem: LureProblem, prove: Prover[Proof], start: Solved[Proof], limit: GainLimit
) -> Solved[Proof]:
    """Move a solution under a limit on the gain, which is not convex, by small convex steps.

    The result is the nearest that was reached, which may still be over the limit.
    """

    def merit(candidate: Candidate) -> tuple[float, float]:
        return max(limit.usage(candidate.gain), 1.0), candidate.cost

    best, radius = start, 1.0
    for _ in range(_LIMIT_ROUNDS):
        at = best.candidate
        scaling = scaling_around(problem, at.P, at.gain, keep_size=math.isfinite(at.cost))
        _, candidate = _optimise(problem, scaling, 1e-3, step=(limit, at.gain, radius))
        if candidate and merit(candidate) < merit(at) and (found := proved(prove, candidate)):
            best = replace(found, optimal=start.optimal)
            if np.allclose(merit(candidate), merit(at), rtol=1e-3, atol=0) and (
                merit(at)[0] == 1 or merit(candidate)[0] > 1.02
            ):
                break
        elif (radius := radius / 3) < 0.005:
            break
    return best
