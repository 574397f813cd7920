"""The LMI V' + beta V <= lambda |omega|^2, for the classical observer and for the extended one:

    [ P A + A' P + beta P     P B       ]
    [ B' P                    -lambda I ]  <= 0,     P >= weight' weight,

at each vertex of the slopes in A and B, or with multipliers for them, as in the paper's (28).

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

from ....symbolic.language.constants import Array
from ...synthesis.lmis import LureLmis
from ...synthesis.problem import Candidate, LureProblem
from ...synthesis.scaling import Scaling
from ...synthesis.solver import Status, constant, minimise, symmetric

_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class IssProblem:
    """`problem.noise` is how omega enters at the middle of its slopes, and then one column for each
    slope that varies: how far it can move that way, per unit of the input `sources` names."""

    problem: LureProblem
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


def _dissipation(
    iss: IssProblem, lmis: LureLmis, noise: Array, level: Any, sigma: Any
) -> Iterator[Any]:
    sources = iss.sources
    count = noise.shape[1] - len(sources)
    falling = lmis.problem.beta * (1 + _MARGIN) * lmis.P
    choice = np.eye(count)[list(sources)]
    if iss.at_vertices or not sources:
        for signs in itertools.product((-1, 1), repeat=len(sources)):
            entering = noise[:, :count] + noise[:, count:] * signs @ choice
            yield from lmis.dissipation(falling, entering, level)
    else:
        # (28): each varying part is an input no larger than its source, weighed by sigma.
        left = level * picos.I(count) - picos.diag(constant(choice.T) * sigma)
        yield from lmis.dissipation(falling, noise, symmetric([left], [0, picos.diag(sigma)]))


def solve_lmi(
    iss: IssProblem, scaling: Scaling, allowed: float | None = None
) -> tuple[Status, Candidate | None]:
    """The least lambda or, given the `allowed` lambda, the least gain. The cost is lambda.

    The last multipliers are those of the slopes in omega, taken to run from -1 to 1.
    """
    scaled = scaling.forward(iss.problem)
    lmis, size = LureLmis(scaled), scaled.size
    noise_norm = float(np.linalg.norm(scaled.noise)) or 1.0
    unit = noise_norm**2 * scaling.rate
    if allowed is not None:
        noise_norm, unit = (allowed / scaling.rate) ** 0.5, allowed
    level = picos.RealVariable("lambda", lower=0) if allowed is None else picos.Constant(1.0)
    sigma = picos.RealVariable("sigma", max(len(iss.sources), 1), lower=0)
    matrices = _dissipation(iss, lmis, scaled.noise / noise_norm, level, sigma)
    constraints = [matrix << 0 for matrix in matrices]
    constraints.append(lmis.P >> constant(scaled.weight.T @ scaled.weight + 1e-7 * np.eye(size)))
    # trace(L' P L), as if white noise were on what the gain sees.
    effort, defining = lmis.variance(np.eye(len(scaled.A))[:, size:])
    cost = level + 1e-7 * (effort + picos.trace(lmis.P)) if allowed is None else effort
    status = minimise(cost, constraints + defining)
    found = None if status == "infeasible" else lmis.candidate(level)
    if found is None:
        return status, None
    weights = np.ravel(sigma.np) * unit if sigma.valued else np.zeros(len(iss.sources))
    found = scaling.back(iss.problem, replace(found, cost=found.cost * unit))
    return status, replace(found, multipliers=np.concatenate([found.multipliers, weights]))
