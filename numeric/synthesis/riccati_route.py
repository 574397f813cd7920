"""A `LureProblem` without an SDP: for large models, and for those that floats cannot solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...errors import NoDesignError
from ...symbolic.language.constants import precision
from .descent import Descent
from .extended import nearest
from .problem import Candidate, LureProblem
from .riccati import RiccatiFilter
from .riccati_search import FINE, ROUGH, guaranteed_cost, with_least_cost
from .solver import solver_failed
from .solving import Proof, Prover, Solved, proved

#: For the multipliers.
_TRIALS = 200
#: What a default decay may add to the logarithm of the cost. `with_least_cost` wins most back.
_CHEAP = 0.3
_NOTES = (
    "It was found from Riccati equations, in place of the SDP.",
    "P needs more digits than a float has. The proof is about exact arithmetic: in a run, "
    "rounding errors count as noise, and this observer amplifies them greatly.",
)


@contextmanager
def _numerics() -> Iterator[None]:
    try:
        with precision(), np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise solver_failed() from None


def by_riccati(problem: LureProblem, prove: Prover[Proof], extended: bool = False) -> Solved[Proof]:
    """As `synthesise`, for the objectives h2 and iss and finite slopes. Raises `NoDesignError`."""
    with _numerics():
        for margin in (1e-2,) if extended else (1e-4, 1e-2):
            descent = Descent(_TRIALS)
            best = guaranteed_cost(_strict(problem, margin), descent, FINE, extended)
            choices: list[RiccatiFilter | None] = [best]
            if extended:  # the gain is kept in floats, so P must be that of the rounded one
                choices.insert(0, descent.trial(replace, best, given=nearest(best.gain)))
            elif problem.objective == "h2":
                trials = min(250, max(40, 15_000 // problem.size))  # fewer where each takes long
                choices.insert(0, descent.trial(with_least_cost, best, Descent(trials)))
            for choice in filter(None, choices):
                if found := proved(prove, _candidate(choice)):
                    return replace(
                        found, optimal=descent.trials_left > 0, notes=_NOTES[: 1 + extended]
                    )
    raise solver_failed()


def cheap_beta(problem: LureProblem, most: float) -> float:
    """A beta up to `most` that adds little to the H2 cost. Raises `NoDesignError` if 0 fails."""
    with _numerics():
        free = guaranteed_cost(replace(problem, beta=0.0), Descent(_TRIALS), ROUGH)
        beta = min(most, _CHEAP / free.by_beta)
        for _ in range(10):
            try:
                faster = guaranteed_cost(replace(problem, beta=beta), Descent(_TRIALS // 10), ROUGH)
                added = faster.merit - free.merit
            except NoDesignError:
                added = math.inf
            if added < 1.3 * _CHEAP:
                break
            beta *= max(_CHEAP / added, 0.3)
    return beta


def _strict(problem: LureProblem, margin: float) -> LureProblem:
    """With a little more decay, and a trace of noise on every row, so that X and R are definite."""
    size, noise = problem.size, problem.noise
    sensors = np.linalg.norm(noise[size:], axis=1)
    units = 1 / np.linalg.norm(problem.weight, axis=0)
    seen = np.linalg.norm(problem.middle()[size:] * units / sensors[:, None]) or 1.0
    trace = np.concatenate([math.sqrt(margin) * problem.beta / seen * units, margin * sensors])
    noise = np.hstack([noise, np.diag(trace)])
    return replace(problem, noise=noise, beta=problem.beta_with(margin))


def _candidate(found: RiccatiFilter) -> Candidate:
    gain = nearest(found.gain)
    injection = np.zeros((len(found.logs), gain.shape[1]))
    return Candidate(found.P, gain, injection, found.multipliers, math.exp(found.merit))
