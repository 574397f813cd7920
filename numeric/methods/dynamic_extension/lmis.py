"""The LMI V' + beta V <= lambda |omega|^2, for the classical observer and for the extended one.

Where zeta = 0, the extended LMI is the classical one, and a large enough L_eta settles the rest. So
both have the same least lambda, which the extension reaches only as L_eta grows without bound. The
design finds that lambda first, and then the least gain that comes within a given share of it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import picos

from ....symbolic.ranges.balls import Array
from ...synthesis.lmis import Inequalities
from ...synthesis.problem import Candidate, Frame, Problem
from ...synthesis.solver import Status, constant, minimise, symmetric

_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class IssProblem:
    """`problem.noise` is how omega enters at the middle of its slopes, and then one column for each
    slope that varies: how far it can move that way, per unit of the input `sources` names."""

    problem: Problem
    sources: tuple[int, ...]
    at_vertices: bool

    def extended(self, alpha: float) -> IssProblem:
        """The error (e, zeta), where zeta' = alpha (y - y^) is all that the gain sees."""
        problem = self.problem
        size, outputs = problem.size, len(problem.A) - problem.size

        def stacked(rows: Array) -> Array:
            return np.vstack([rows[:size], alpha * rows[size:], 0 * rows[size:]])

        def widened(columns: Array) -> Array:
            return np.hstack([columns, np.zeros((len(columns), outputs))])

        A = widened(stacked(problem.A))
        A[size + outputs :, size:] = np.eye(outputs)
        problem = replace(problem, A=A, G=stacked(problem.G), noise=stacked(problem.noise))
        problem = replace(problem, H=widened(problem.H), weight=widened(problem.weight))
        return replace(self, problem=problem)


@dataclass(frozen=True, eq=False)
class Found:
    """The candidate's cost is lambda."""

    candidate: Candidate
    #: The multipliers of the slopes in omega, for slopes that run from -1 to 1.
    input_multipliers: Array
    status: Status


def _dissipation(
    iss: IssProblem, lmis: Inequalities, noise: Array, level: Any, sigma: Any
) -> Iterator[Any]:
    sources = iss.sources
    count = noise.shape[1] - len(sources)
    falling = lmis.problem.leak * (1 + _MARGIN) * lmis.P
    choice = np.eye(count)[list(sources)]
    if iss.at_vertices or not sources:
        for signs in itertools.product((-1, 1), repeat=len(sources)):
            entering = noise[:, :count] + noise[:, count:] * signs @ choice
            yield from lmis.dissipation(falling, entering, level)
    else:
        # (28): each varying part is an input no larger than its source, weighed by sigma.
        left = level * picos.I(count) - picos.diag(constant(choice.T) * sigma)
        yield from lmis.dissipation(falling, noise, symmetric([[left], [None, picos.diag(sigma)]]))


def solve_lmi(iss: IssProblem, frame: Frame, allowed: float | None = None) -> Found | None:
    """The least lambda or, given the `allowed` lambda, the least gain."""
    scaled = frame.forward(iss.problem)
    lmis, size = Inequalities(scaled), scaled.size
    loudness = float(np.linalg.norm(scaled.noise)) or 1.0
    unit = loudness**2 * frame.rate
    if allowed is not None:
        loudness, unit = (allowed / frame.rate) ** 0.5, allowed
    level = picos.RealVariable("lambda", lower=0) if allowed is None else picos.Constant(1.0)
    sigma = picos.RealVariable("sigma", max(len(iss.sources), 1), lower=0)
    matrices = _dissipation(iss, lmis, scaled.noise / loudness, level, sigma)
    constraints = [matrix << 0 for matrix in matrices]
    constraints.append(lmis.P >> constant(scaled.weight.T @ scaled.weight + 1e-7 * np.eye(size)))
    # trace(L' P L), as if white noise were on what the gain sees.
    effort, defining = lmis.variance(np.eye(len(scaled.A))[:, size:])
    cost = level + 1e-7 * (effort + picos.trace(lmis.P)) if allowed is None else effort
    status = minimise(cost, constraints + defining)
    found = None if status == "infeasible" else lmis.candidate(level)
    if found is None:
        return None
    weights = np.ravel(sigma.np) * unit if sigma.valued else np.zeros(len(iss.sources))
    return Found(frame.back(iss.problem, replace(found, cost=found.cost * unit)), weights, status)
