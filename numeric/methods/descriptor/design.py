"""From a model and the options to the record of a design."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....errors import CertificateError, InputError, NoDesignError
from ....symbolic.lure.structure import floats
from ....symbolic.model import Model
from ...certificates.lyapunov import MAX_VERTICES
from ...certificates.records import exact
from ...certificates.stored_structure import structure_record
from ...plant.scales import scales
from ...plant.unknown_inputs import structure_with_inputs
from ...synthesis.budget import advice_seconds
from ...synthesis.decay import first_that, two_digits
from ...synthesis.solver import gain_over_limit, memory_needed, refuse_oversized
from .conditions import FixedMode, alternatives, fixed_modes, redundancies, require_conditions
from .decoupling import Family, family_given, family_of
from .lmis import Demands, Proposal, quietest, widest
from .options import Request
from .problem import pose
from .proof import Solution, lyapunov_of, prove
from .system import System

_HALVINGS = 7
#: A chosen decay may raise the variance by this factor over that of a very slow one.
_VARIANCE_ALLOWED = 4
#: Under `max_gain`, the noise that keeps the gain down is doubled at most this often.
_DOUBLINGS = 16
#: How far below the solver's limit a Lipschitz constant is tried, in turn.
_RETREATS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


@dataclass(frozen=True, eq=False)
class _Found:
    solution: Solution
    proposal: Proposal
    optimal: bool = True


class _Search:
    """Designs from one family, for observers of about one speed."""

    def __init__(
        self, system: System, family: Family, request: Request, speed: float, hiss: float = 0
    ):
        self._system, self._family, self._request = system, family, request
        self._raw, self._units, self._mixing = pose(system, family, speed, request.is_full, hiss)
        self._posed = self._raw.framed(self._units)
        self._made: dict[float, _Found | None] = {}

    def _demands(self, decay: float) -> Demands:
        rate, strip = self._units.rate, self._request.strip
        gamma = self._request.gamma or self._system.gamma
        return Demands(decay / rate, gamma, strip and (strip[0] / rate, strip[1] / rate))

    def _proved(self, proposal: Proposal, decay: float, gamma: float | None) -> Solution | None:
        states = self._units.states.diagonal()
        P = proposal.P / np.outer(states, states)
        gain = np.where(np.abs(proposal.gain) > 1e-12, proposal.gain, 0)
        Z = -self._units.gain_back(gain) @ self._mixing
        multipliers = proposal.multipliers * self._raw.multiplier_units(self._units)
        if not all(np.isfinite(part).all() for part in (P, Z, multipliers)):
            return None
        gains = self._family.member(exact(Z), self._system)
        request = self._request
        solution = Solution(
            gains, decay, exact(P), request.lmi, exact(multipliers), gamma, request.strip
        )
        try:
            prove(self._system, solution)
        except CertificateError:
            return None
        return solution

    def quietest(self, decay: float, near: Proposal | None = None) -> _Found | None:
        if self._made.get(decay) or (near is None and decay in self._made):
            return self._made[decay]
        found: list[_Found] = []
        for proposal, optimal in quietest(self._posed, self._demands(decay), near):
            if solution := self._proved(proposal, decay, self._request.gamma):
                found.append(_Found(solution, proposal, optimal))
                if optimal:
                    break
        best = min(found, key=lambda one: one.proposal.cost, default=None)
        self._made[decay] = best and replace(best, optimal=found[-1].optimal)
        return self._made[decay]

    def limits(self, decay: float) -> list[Proposal]:
        """Solutions near the largest Lipschitz constant, the best first. None of them is proved."""
        if not (self._request.is_full or self._system.gamma):
            return []
        return sorted(widest(self._posed, self._demands(decay)), key=lambda one: -one.gamma)

    def widest(self, decay: float) -> _Found | None:
        found = []
        for proposal in self.limits(decay):
            for gamma in (proposal.gamma * (1 - retreat) for retreat in _RETREATS):
                if gamma >= self._system.gamma and (
                    solution := self._proved(proposal, decay, gamma)
                ):
                    found.append(_Found(solution, proposal))
                    break
        return max(found, key=lambda one: one.solution.gamma or 0, default=None)

    def insist(self, decay: float) -> _Found | None:
        """Where the optimiser fails from a cold start, one near the limit may still succeed."""
        if found := self.quietest(decay):
            return found
        for proposal in self.limits(decay):
            if solution := self._proved(proposal, decay, self._request.gamma):
                return self.quietest(decay, proposal) or _Found(solution, proposal, optimal=False)
        return None

    def paced(self, fastest: float) -> _Found | None:
        """`fastest`, halved until it is feasible and at most doubles the RMS error."""

        def rate(halvings: int) -> float:
            return two_digits(fastest / 2**halvings)

        if not (slow := self.insist(rate(_HALVINGS))):
            return None

        def is_quiet(halvings: int) -> bool:
            found = self.quietest(rate(halvings))
            return bool(found and found.proposal.cost <= _VARIANCE_ALLOWED * slow.proposal.cost)

        return self.quietest(rate(first_that(is_quiet, _HALVINGS))) or slow

    def best(self, fastest: float) -> _Found | None:
        decay = self._request.decay
        if self._request.is_widest:
            return self.widest(decay or 0.0)
        return self.insist(decay) if decay else self.paced(fastest)


def _gain_norm(system: System, found: _Found) -> float:
    return float(np.linalg.norm(found.solution.gains.feedback(system), 2))


def _smaller(
    system: System, family: Family, request: Request, speed: float, fastest: float
) -> list[_Found]:
    """Designs for ever more noise, bisected for the least noise that meets `max_gain`."""
    made: list[_Found] = []

    def is_enough(doublings: int) -> bool:
        found = _Search(system, family, request, speed, 2.0**doublings).best(fastest)
        made.extend([found] if found else [])
        return not found or _gain_norm(system, found) <= (request.max_gain or math.inf)

    if (least := first_that(is_enough, _DOUBLINGS)) == _DOUBLINGS:
        is_enough(least)
    return made


def design_record(model: Model, request: Request, estimates_inputs: bool) -> dict[str, Any]:
    size = len(model.states) + len(model.output_names) + len(model._assumed)
    refuse_oversized(memory_needed(2 * size * size, [(5, 2 * size)]))
    system = System(model, structure_with_inputs(model), estimates_inputs)
    require_conditions(system)
    _check_request(system, request)
    modes = fixed_modes(system)
    _require_reachable(system, request, modes)
    slowest, rate = request.strip[1] if request.strip else 0.0, scales(model).rate
    fastest = min(slowest or rate / 2, -modes[0].pole.real / 2 if modes else math.inf)
    speed = max(rate, request.decay or 0, slowest)
    most, least = request.max_gain or math.inf, math.inf
    for family, remark in _families(system, request):
        search = _Search(system, family, request, speed)
        found = search.best(fastest)
        if found and _gain_norm(system, found) > most:
            made = [found, *_smaller(system, family, request, speed, fastest)]
            least = min(least, *(_gain_norm(system, one) for one in made))
            found = next((one for one in made[::-1] if _gain_norm(system, one) <= most), None)
            remark = [*remark, f"More noise was assumed, to keep the gain under {most:g}."]
        if found:
            solution = found.solution
            if request.decay is None and solution.gamma:
                solution = _with_decay(system, solution)
            notes = [_objective(request, found), *remark, *redundancies(system)]
            if request.decay is None:
                notes.append(f"No decay was asked for. {solution.decay:g} was chosen.")
            return {**solution.record(), **structure_record(system.structure), "notes": notes}
    if least < math.inf:
        raise gain_over_limit(most, least)
    raise _infeasible(system, request, search, fastest)


def _check_request(system: System, request: Request) -> None:
    if request.is_full and system.vertex_count > MAX_VERTICES:
        raise InputError("the model has too many terms for this LMI. Use the structured one.")
    if (request.gamma or request.is_widest) and not (request.is_full or system.gamma):
        raise InputError(
            "no nonlinear term reaches the error, so the structured LMI has none to scale. Leave "
            "out gamma, or use lmi 'norm-bounded'."
        )
    if request.gamma and request.gamma < system.gamma * (1 - 1e-12):
        raise InputError(
            f"gamma is {request.gamma:g}, below the model's own constant {system.gamma:.6g}. "
            "Raise it, or leave it out."
        )


def _require_reachable(system: System, request: Request, modes: list[FixedMode]) -> None:
    """No gain moves a fixed mode, so it must lie where the poles are asked to."""
    for mode in modes:
        rate, remedy = -mode.pole.real, ""
        if request.decay and rate <= request.decay:
            remedy = f"Ask for a decay below {rate:.4g}."
        elif request.strip and mode.is_central and not request.strip[1] < rate < request.strip[0]:
            remedy = f"Widen the strip to take in {rate:.4g}."
        if remedy:
            cause = mode.describe(system.estimates_inputs)
            others = alternatives(system) if mode.inputs else []
            raise NoDesignError(
                f"{cause}, and no gain moves it.", "undetectable", [remedy, *others]
            )


def _families(system: System, request: Request) -> Iterator[tuple[Family, list[str]]]:
    """What to try, in order. The direct family admits whatever constant the others do."""
    if request.Z2 is not None:
        yield family_given(system, request.Z2), []
        return
    remark = []
    if request.integrated or (request.integrated is None and not request.is_widest):
        family = family_of(system, True, request.is_full)
        yield family, []
        if request.integrated or family.start.rows == system.size:
            return
        remark = ["The integrated output alone was not enough, so the outputs act directly."]
    yield family_of(system, False, request.is_full), remark


def _with_decay(system: System, solution: Solution) -> Solution:
    """The fastest decay, to 10 %, that this P proves for the model's own terms."""
    lyapunov = lyapunov_of(system, solution)
    poles = np.linalg.eigvals(floats(solution.gains.closed(system.middle)))

    def rate(steps: int) -> float:
        return two_digits(-poles.real.max() * 0.9**steps)

    def holds(steps: int) -> bool:
        try:
            lyapunov.prove_decay(rate(steps))
        except CertificateError:
            return False
        return True

    return replace(solution, decay=rate(first_that(holds, 512)))


def _objective(request: Request, found: _Found) -> str:
    if request.is_widest:
        return "The gain admits the largest Lipschitz constant that was found, whatever the noise."
    if found.optimal:
        return "The gain minimises an estimate of the RMS error under the noise (H2)."
    return "The solver did not finish: the gain is certified, but may not be the quietest."


def _infeasible(system: System, request: Request, search: _Search, fastest: float) -> NoDesignError:
    gamma, advice = request.gamma or system.gamma, []
    message = f"the {request.lmi} LMI has no solution for the Lipschitz constant {gamma:.4g}"
    if advice_seconds.get() < 0:
        return NoDesignError(f"{message}.", "infeasible")
    if limits := search.limits(request.decay or 0.0):
        message += f": the largest that it admits is about {limits[0].gamma:.4g}"
    if request.decay and (slower := search.paced(min(fastest, request.decay / 2))):
        advice.append(f"Ask for a slower decay: {slower.solution.decay:g} works.")
    hints = {
        "Use the structured LMI, which is less conservative.": request.is_full,
        "Widen the strip, or leave it out.": request.strip,
        "Leave out integrated, so that the outputs may act directly.": request.integrated,
        "Leave out Z2, so that it is chosen.": request.Z2 is not None,
        "Ask for a smaller gamma.": request.gamma,
        "Narrow the [domain], which narrows the slopes, or add a sensor.": system.gamma,
    }
    advice += [hint for hint, applies in hints.items() if applies]
    if not (request.strip or request.gamma or request.decay):
        advice += alternatives(system)
    return NoDesignError(f"{message}.", "infeasible", advice)
