"""Which formulations to try for one stage of an observer, and in what order."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from ...errors import InputError, NoDesignError, Reason
from ...symbolic.lure.slopes import SlopeBox
from ..certificates.stage import Stage
from ..plant.lure import LurePlant
from .problem import CHEAP_WORK, beta_for, formulations
from .request import Request
from .riccati_route import cheap_beta
from .solver import MAX_BYTES, Formulation
from .solving import Solved
from .stage_problem import StageProblem

#: Operations in one step of a solve that takes a second in all.
_WORK_PER_SECOND = 6e8
#: The SDP's floats are precise enough for shorter chains of integrators.
_SHORTEST_CHAIN = 7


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
            made[key] = made.get(key) or StageProblem(plant, fixed, form, decay, request).solve()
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
    posed = StageProblem(plant, fixed, form, 0.0, replace(request, objective="h2"))
    period = plant.period or 1
    most = min(most, 0.5 / period) if plant.discrete else most
    try:
        beta = cheap_beta(posed.problem, beta_for(most * period, plant.discrete) / posed.units.rate)
    except NoDesignError:
        if form.memory > MAX_BYTES:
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
    is_large = riccati.memory > MAX_BYTES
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
