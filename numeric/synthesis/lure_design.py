"""One stage of an observer for a `LurePlant`: from the request to proved gains."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...errors import CertificateError, InputError, NoDesignError, Reason
from ...symbolic.language.constants import Array, floats
from ...symbolic.lure.slopes import SlopeBox
from ..certificates.stage import Stage, prove_stage
from ..plant.lure import LurePlant
from ..plant.noise import NoiseLevels, disturbance_levels
from ..plant.scales import scales
from .budget import Budget
from .cancellation import cancel_exactly
from .extended import Extended, Matrix, inverse, nearest
from .problem import CHEAP_WORK, Candidate, LureProblem, beta_for, formulations
from .riccati_route import by_riccati, cheap_beta
from .scaling import Scaling
from .solver import MAX_BYTES, Formulation, gain_over_limit
from .solving import GainLimit, Solved, exactly, synthesise, within_limit

#: Operations in one step of a solve that takes a second in all.
_WORK_PER_SECOND = 6e8
#: Floats are precise enough for shorter chains of integrators. Longer ones no float gain can hold.
_SHORTEST_CHAIN, _LONGEST_CHAIN = 7, 32


@dataclass(frozen=True, eq=False)
class Request:
    noise: NoiseLevels
    objective: str = "h2"
    form: str = "auto"
    injection: str = "auto"
    max_gain: float | None = None
    solver: str = "auto"
    #: Whether speed matters more than the last bit of conservatism.
    quick: bool = False
    #: Trial designs stop when this is spent.
    budget: Budget | None = None
    #: Solutions for one plant and one noise, so that the winner of a search is not solved again.
    made: dict[tuple[object, ...], Solved[Stage]] | None = None


def find_stage(plant: LurePlant, decay: float, request: Request) -> Solved[Stage]:
    """Raises `NoDesignError`, without advice that takes trials to find."""
    failures: list[NoDesignError] = []
    made, fixed = {} if request.made is None else request.made, _fixed_injection(plant, request)
    for form in _attempts(plant, plant.feedback_box(fixed), request, failures):
        seconds = 0.03 + form.work / _WORK_PER_SECOND
        if request.budget and not request.budget.spend(seconds):
            raise NoDesignError("the search ran out of time.", Reason.SOLVER_FAILED)
        key = decay, request.objective, form.at_vertices, form.injects, form.by_riccati
        try:
            made[key] = made.get(key) or _Posed(plant, fixed, form, decay, request).solve()
            return made[key]
        except NoDesignError as failure:
            if not (failures and form.by_riccati):  # as a last resort, it has nothing to add
                failures.append(failure)
            if request.budget:  # failing takes retries
                request.budget.seconds -= 2 * seconds
    raise next((f for f in failures if f.reason != Reason.INFEASIBLE or f.advice), failures[0])


def cheap_decay(plant: LurePlant, request: Request, most: float) -> float | None:
    """A decay that adds little error, from Riccati equations. None where they cannot tell."""
    fixed = _fixed_injection(plant, request)
    box = plant.feedback_box(fixed)
    if box.unbounded or request.solver == "sdp":
        return None
    form = Formulation(plant.size, plant.C.rows, box, plant.discrete, False, by_riccati=True)
    posed = _Posed(plant, fixed, form, 0.0, replace(request, objective="h2"))
    period = plant.period or 1
    most = min(most, 0.5 / period) if plant.discrete else most
    try:
        beta = cheap_beta(posed.problem, beta_for(most * period, plant.discrete) / posed.units.rate)
    except NoDesignError:
        if replace(form, by_riccati=False).memory > MAX_BYTES:
            raise
        return None
    beta *= posed.units.rate
    return -math.log1p(-beta) / (2 * period) if plant.discrete else beta / 2


def _fixed_injection(plant: LurePlant, request: Request) -> sp.MatrixBase:
    if request.injection == "none":
        return sp.ImmutableMatrix.zeros(plant.H.rows, plant.C.rows)
    return plant.measured_injection


def _attempts(
    plant: LurePlant, box: SlopeBox, request: Request, failures: list[NoDesignError]
) -> Iterator[Formulation]:
    """The SDP where it is quick, and else Riccati equations. Each is the other's last resort."""
    plant.structure.refuse(box.without_sector(plant.discrete or request.form == "vertices"))
    base = Formulation(plant.size, plant.C.rows, box, plant.discrete)
    riccati = replace(base, at_vertices=not box.varying, by_riccati=True)
    programs = _programs(plant, base, request)
    first, needs_sdp = next(programs), _needs_sdp(plant, box, request)
    if needs_sdp and request.solver == "riccati":
        raise InputError(needs_sdp)
    is_slow = request.solver == "auto" and first.work > CHEAP_WORK
    if not needs_sdp and (is_slow or request.solver == "riccati"):
        yield riccati
        for form in itertools.chain([first], programs) if is_slow else ():
            is_settled = form is first and failures[0].reason == Reason.INFEASIBLE
            if form.memory <= MAX_BYTES and not (is_settled or request.budget):
                yield form
        return
    is_large = replace(riccati, by_riccati=False).memory > MAX_BYTES
    remedy = needs_sdp or "Leave out solver 'sdp'."
    for form in itertools.chain([first], programs):
        form.require_room(remedy * is_large)
        yield form
    is_worth_it = plant.size >= _SHORTEST_CHAIN or not request.quick
    if not needs_sdp and request.solver == "auto" and is_worth_it:
        yield riccati


def _needs_sdp(plant: LurePlant, box: SlopeBox, request: Request) -> str:
    """What the Riccati equations cannot give, with the remedy."""
    asked = {
        "objective 'hinf'": request.objective == "hinf",
        "max_gain": request.max_gain is not None,
        "form 'vertices'": request.form == "vertices" and box.varying,
        "injection 'full'": request.injection == "full" and box.varying and plant.linear_outputs,
    }
    if option := next((name for name, is_asked in asked.items() if is_asked), None):
        return f"Only the SDP offers {option}. Leave that out, and Riccati equations can be used."
    if not box.unbounded:
        return ""
    columns = [column for _, column in plant.H[box.unbounded[0], :].todok()]
    names = ", ".join(plant.model.state_names[column] for column in columns)
    return (
        f"Only the SDP takes a slope without a bound, as that in {names}. Give the states inside "
        "such terms ranges under [domain], and Riccati equations can be used."
    )


def _programs(plant: LurePlant, base: Formulation, request: Request) -> Iterator[Formulation]:
    at_vertices, is_full, box = request.form == "vertices", request.injection == "full", base.box
    if at_vertices and is_full:
        raise InputError("injection 'full' needs the multiplier form. Leave out one of the two.")
    may_inject = box.varying and plant.linear_outputs and not at_vertices
    if not (is_full and may_inject):
        most = CHEAP_WORK / (10 if request.quick else 1)
        yield from formulations(base, request.form, most_work=most, budget=request.budget)
    # A free injection is a gain too, which would get round a limit on L.
    is_fallback = request.injection == "auto" and (box.unbounded or request.max_gain is None)
    if may_inject and (is_full or is_fallback):
        yield replace(base, at_vertices=False, injects=True)


class _Posed:
    """`fixed` is the injection that is settled in advance."""

    def __init__(
        self,
        plant: LurePlant,
        fixed: sp.MatrixBase,
        form: Formulation,
        decay: float,
        request: Request,
    ):
        self._plant, self._fixed, self._form = plant, fixed, form
        self._decay, self._request = decay, request
        sizes, period = scales(plant.model), plant.period or 1
        raw = LureProblem.of(
            form,
            (floats(plant.A), floats(plant.G), floats(plant.H)),
            _noise(plant, fixed, request),
            np.diag(np.ones(plant.size) if request.objective == "iss" else 1 / sizes.states),
            decay * period,
            request.objective,
        )
        self._raw = replace(raw, injected=tuple(plant.linear_outputs) * form.injects)
        rate = max(sizes.rate, decay) * period
        rate = min(rate, 1) if plant.discrete else rate
        self.units = Scaling(np.diag(sizes.states), sizes.outputs, rate)
        self.problem = self.units.forward(self._raw)

    def _prove_scaled(self, candidate: Candidate) -> Stage:
        # So high a gain would see what only the rounding of Gamma makes observable.
        if self._plant.period and self._form.by_riccati and np.linalg.cond(candidate.P) > 1e15:
            raise CertificateError("the gain rests on rounding errors.")
        return self._prove(self.units.back(self._raw, candidate))

    def _prove(self, found: Candidate) -> Stage:
        plant, form, decay, box = self._plant, self._form, self._decay, self._form.box
        G, added = np.split(floats(plant.G), [plant.size]), box.scattered(found.injection)
        # The LMIs count the injection at the anchor of a slope as part of L.
        L, K = exactly(found.gain - (G[0] - found.gain @ G[1]) * box.anchors @ added, added)
        largest = _inverse_norm(found.P)
        P, tau = exactly(found.P * largest, box.scattered(found.multipliers) * largest)
        noise_decay = decay if self._request.objective == "iss" else decay / 2
        stage = Stage(L, self._fixed + K, decay, noise_decay, P, None if form.at_vertices else tau)
        stage = cancel_exactly(stage, (plant.G, plant.H, plant.C), box, free_injection=form.injects)
        prove_stage(plant, stage)
        return stage

    def solve(self) -> Solved[Stage]:
        problem, prove, most = self.problem, self._prove_scaled, self._request.max_gain
        if self._form.by_riccati:
            try:
                return by_riccati(problem, prove)
            except NoDesignError as failure:
                is_precise_enough = failure.reason == Reason.INFEASIBLE or self._plant.period
                if is_precise_enough or problem.size > _LONGEST_CHAIN:
                    raise
            return by_riccati(self._raw, self._prove, extended=True)
        solved = synthesise(problem, prove)
        if most is not None and _gain_norm(solved) > most:
            rows = self.units.states.diagonal() * self.units.rate / most
            solved = within_limit(problem, prove, solved, GainLimit(rows, 1 / self.units.outputs))
            if _gain_norm(solved) > most:
                raise gain_over_limit(most, _gain_norm(solved))
        return solved


def _inverse_norm(P: Matrix) -> float:
    if isinstance(P, Extended):
        return float(np.linalg.norm(nearest(inverse(P)), 2))
    if not np.isfinite(P).all():
        return math.nan
    unit = P.diagonal() ** -0.5
    return float(np.linalg.norm(unit[:, None] * np.linalg.pinv(unit[:, None] * P * unit) * unit, 2))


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
