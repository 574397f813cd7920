"""One stage of an observer for a `LurePlant`: from the request to proved gains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...errors import InputError, NoDesignError, Reason
from ...symbolic.language.constants import Array, floats
from ...symbolic.lure.slopes import SlopeBox
from ..certificates.stage import Stage, prove_stage
from ..plant.lure import LurePlant
from ..plant.noise import NoiseLevels, disturbance_levels
from ..plant.scales import scales
from .budget import Budget
from .cancellation import cancel_exactly
from .problem import CHEAP_WORK, Candidate, LureProblem, formulations
from .scaling import Scaling
from .solver import Formulation, gain_over_limit
from .solving import GainLimit, Solved, exactly, synthesise, within_limit

#: Operations in one step of a solve that takes a second in all.
_WORK_PER_SECOND = 6e8


@dataclass(frozen=True, eq=False)
class Request:
    noise: NoiseLevels
    objective: str = "h2"
    form: str = "auto"
    injection: str = "auto"
    max_gain: float | None = None
    #: Whether speed matters more than the last bit of conservatism.
    quick: bool = False
    #: Trial designs stop when this is spent.
    budget: Budget | None = None
    #: Solutions for one plant and one noise, so that the winner of a search is not solved again.
    made: dict[tuple[object, ...], Solved[Stage]] | None = None


def find_stage(plant: LurePlant, decay: float, request: Request) -> Solved[Stage]:
    """Raises `NoDesignError`, without advice that takes trials to find."""
    failures, made = [], {} if request.made is None else request.made
    fixed = plant.measured_injection * int(request.injection != "none")
    for form in _attempts(plant, plant.feedback_box(fixed), request):
        form.require_room()
        seconds = 0.03 + form.work / _WORK_PER_SECOND
        if request.budget and not request.budget.spend(seconds):
            raise NoDesignError("the search ran out of time.", Reason.SOLVER_FAILED)
        key = decay, request.objective, form.at_vertices, form.injects
        try:
            made[key] = made.get(key) or _solve(plant, fixed, form, decay, request)
            return made[key]
        except NoDesignError as failure:
            failures.append(failure)
            if request.budget:  # failing takes retries
                request.budget.seconds -= 2 * seconds
    raise next((f for f in failures if f.reason != Reason.INFEASIBLE or f.advice), failures[0])


def _attempts(plant: LurePlant, box: SlopeBox, request: Request) -> Iterator[Formulation]:
    at_vertices, is_full = request.form == "vertices", request.injection == "full"
    plant.structure.refuse(box.without_sector(plant.discrete or at_vertices))
    if at_vertices and is_full:
        raise InputError("injection 'full' needs the multiplier form. Leave out one of the two.")
    base = Formulation(plant.size, plant.C.rows, box, plant.discrete)
    may_inject = box.varying and plant.linear_outputs and not at_vertices
    if not (is_full and may_inject):
        most = CHEAP_WORK / (10 if request.quick else 1)
        yield from formulations(base, request.form, most_work=most, budget=request.budget)
    # A free injection is a gain too, which would get round a limit on L.
    is_fallback = request.injection == "auto" and (box.unbounded or request.max_gain is None)
    if may_inject and (is_full or is_fallback):
        yield replace(base, at_vertices=False, injects=True)


def _solve(
    plant: LurePlant, fixed: sp.MatrixBase, form: Formulation, decay: float, request: Request
) -> Solved[Stage]:
    """`fixed` is the injection that is settled in advance."""
    sizes, period, box, size = scales(plant.model), plant.period or 1, form.box, plant.size
    G, is_iss = floats(plant.G), request.objective == "iss"
    raw = LureProblem.of(
        form,
        (floats(plant.A), G, floats(plant.H)),
        _noise(plant, fixed, request),
        np.diag(np.ones(size) if is_iss else 1 / sizes.states),
        decay * period,
        request.objective,
    )
    raw = replace(raw, injected=tuple(plant.linear_outputs) * form.injects)
    rate = max(sizes.rate, decay) * period
    units = Scaling(np.diag(sizes.states), sizes.outputs, min(rate, 1) if plant.discrete else rate)

    def prove(candidate: Candidate) -> Stage:
        found = units.back(raw, candidate)
        added = box.scattered(found.injection)
        # The LMIs count the injection at the anchor of a slope as part of L.
        gain = found.gain - (G[:size] - found.gain @ G[size:]) * box.anchors @ added
        L, K, _ = exactly(gain, added, found.P)
        unit = found.P.diagonal() ** -0.5
        inverse = unit[:, None] * np.linalg.pinv(unit[:, None] * found.P * unit) * unit
        largest = np.linalg.norm(inverse, 2)
        P, tau = exactly(found.P * largest, box.scattered(found.multipliers) * largest)
        noise_decay = decay if is_iss else decay / 2
        stage = Stage(L, fixed + K, decay, noise_decay, P, None if form.at_vertices else tau)
        stage = cancel_exactly(stage, (plant.G, plant.H, plant.C), box, free_injection=form.injects)
        prove_stage(plant, stage)
        return stage

    problem, most = units.forward(raw), request.max_gain
    solved = synthesise(problem, prove)
    if most is not None and _gain_norm(solved) > most:
        limit = GainLimit(sizes.states * units.rate / most, 1 / units.outputs)
        solved = within_limit(problem, prove, solved, limit)
        if _gain_norm(solved) > most:
            raise gain_over_limit(most, _gain_norm(solved))
    return solved


def _noise(plant: LurePlant, fixed: sp.MatrixBase, request: Request) -> Array:
    levels, directions = request.noise, floats(plant.held(plant.directions))
    if request.objective == "iss":
        noise = directions[:, plant.iss_inputs]
    else:
        # A sample's deviation is that of white noise averaged over the period.
        root = math.sqrt(plant.period or levels.period)
        uniform = disturbance_levels(plant.model)
        noise = directions * np.concatenate([levels.states / root, levels.outputs, uniform])
        noise = levels.mixed(noise, plant.size) * (1 if plant.discrete else root)
    driven = plant.driven(fixed)
    seen, columns = -floats(fixed)[driven] @ noise[plant.size :], floats(plant.G)[:, driven]
    # A driven term passes noise at the middle of its slopes, and at random around that.
    scatter = columns * (plant.box.radii[driven] / math.sqrt(3)) * np.linalg.norm(seen, axis=1)
    noise = np.hstack([noise + columns * plant.box.centres[driven] @ seen, scatter])
    return np.asarray(noise[:, noise.any(axis=0)])


def _gain_norm(solved: Solved[Stage]) -> float:
    return float(np.linalg.norm(floats(solved.proof.gain), 2))
