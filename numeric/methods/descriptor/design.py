"""From a model and the options to the record of a design."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ....errors import CertificateError, InputError, NoDesignError
from ....symbolic.language.constants import floats
from ....symbolic.lure.slopes import MAX_VERTICES
from ....symbolic.model import Model, uncertainty
from ....symbolic.observer import Observer
from ...certificates.stored_structure import structure_record
from ...plant.scales import scales
from ...plant.unknown_inputs import structure_with_inputs
from ...synthesis.bisection import first_that, two_digits
from ...synthesis.budget import advice_seconds
from ...synthesis.decay import OF_HIDDEN, default_decay, is_costly
from ...synthesis.problem import Candidate
from ...synthesis.sizes import Size
from ...synthesis.solver import UNFINISHED, gain_over_limit, infeasible
from ...synthesis.solving import Prover, Solved, exactly, proved
from .conditions import (
    METHOD_NAMES,
    FixedMode,
    alternatives,
    fixed_modes,
    redundancies,
    require_conditions,
)
from .decoupling import Family, family_given, family_of
from .lmis import Specification, largest_gamma, least_variance
from .observer import build_observer
from .options import Options
from .problem import problem_for
from .proof import Solution, lyapunov_of, prove_inequalities
from .system import System

_HALVINGS = 7
#: Under `max_gain`, the noise that keeps the gain down is doubled at most this often.
_DOUBLINGS = 16
#: How far below the solver's limit a Lipschitz constant is tried, in turn.
_RETREATS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


Found = Solved[Solution]


class _Search:
    """Designs from one family, for observers of about one speed."""

    def __init__(
        self,
        system: System,
        family: Family,
        options: Options,
        speed: float,
        regularisation: float = 0,
    ):
        self._system, self._family, self._options = system, family, options
        self._raw, self._units, self._mixing = problem_for(
            system, family, speed, options.is_norm_bounded, regularisation
        )
        self._problem = self._raw.scaled_by(self._units)
        self._made: dict[float, Found | None] = {}

    def _specification(self, decay: float) -> Specification:
        rate, strip = self._units.rate, self._options.strip
        gamma = self._options.gamma or self._system.gamma
        return Specification(decay / rate, gamma, strip and (strip[0] / rate, strip[1] / rate))

    def _prover(self, decay: float, gamma: float | None) -> Prover[Solution]:
        def prove_candidate(found: Candidate) -> Solution:
            states, options = self._units.states.diagonal(), self._options
            gain = np.where(np.abs(found.gain) > 1e-12, found.gain, 0)
            P, Z, multipliers = exactly(
                found.P / np.outer(states, states),
                -self._units.gain_back(gain) @ self._mixing,
                found.multipliers * self._raw.multiplier_units(self._units),
            )
            gains = self._family.member(Z, self._system)
            solution = Solution(gains, decay, P, options.lmi, multipliers, gamma, options.strip)
            prove_inequalities(self._system, solution)  # every member meets the equalities
            return solution

        return prove_candidate

    def h2_optimal(self, decay: float, near: Candidate | None = None) -> Found | None:
        if not self._made.get(decay) and (near or decay not in self._made):
            spec, prover = self._specification(decay), self._prover(decay, self._options.gamma)
            self._made[decay] = least_variance(self._problem, spec, prover, near)
        return self._made[decay]

    def limits(self, decay: float) -> list[tuple[float, Candidate]]:
        """Solutions near the largest Lipschitz constant, the best first. None of them is proved."""
        if not (self._options.is_norm_bounded or self._system.gamma):
            return []
        found = largest_gamma(self._problem, self._specification(decay))
        return sorted(found, key=lambda pair: -pair[0])

    def for_largest_gamma(self, decay: float) -> Found | None:
        found = []
        for limit, candidate in self.limits(decay):
            for gamma in (limit * (1 - retreat) for retreat in _RETREATS):
                if gamma >= self._system.gamma and (
                    one := proved(self._prover(decay, gamma), candidate)
                ):
                    found.append(one)
                    break
        return max(found, key=lambda one: one.proof.gamma or 0, default=None)

    def at(self, decay: float) -> Found | None:
        """Where the optimiser fails from a cold start, one near the limit may still succeed."""
        if found := self.h2_optimal(decay):
            return found
        for _, candidate in self.limits(decay):
            if found := proved(self._prover(decay, self._options.gamma), candidate):
                return self.h2_optimal(decay, candidate) or replace(found, optimal=False)
        return None

    def at_default_decay(self, limit: float) -> Found | None:
        system, strip = self._system, self._options.strip
        natural = min(limit, strip[1] if strip else scales(system.model).rate / 2)
        slowest = two_digits(natural / 2**_HALVINGS)
        if not (slow := self.at(slowest)):
            return None

        def trial(decay: float) -> Observer:
            if not (found := slow if decay == slowest else self.h2_optimal(decay)):
                raise infeasible()
            return build_observer(system, found.proof.gains)

        costly = is_costly(system.size, system.box.vertex_count)
        decay = default_decay(system.model, trial, (slowest, limit), costly=costly)
        return self.h2_optimal(decay) or slow

    def best(self, fastest: float) -> Found | None:
        decay = self._options.decay
        if self._options.maximises_gamma:
            return self.for_largest_gamma(decay or 0.0)
        return self.at(decay) if decay else self.at_default_decay(fastest)


def _gain_norm(system: System, found: Found) -> float:
    return float(np.linalg.norm(found.proof.gains.feedback(system), 2))


def _smaller(
    system: System, family: Family, options: Options, speed: float, fastest: float
) -> list[Found]:
    """Designs for ever more noise, bisected for the least noise that meets `max_gain`."""
    made: list[Found] = []

    def is_enough(doublings: int) -> bool:
        found = _Search(system, family, options, speed, 2.0**doublings).best(fastest)
        made.extend([found] if found else [])
        return not found or _gain_norm(system, found) <= (options.max_gain or math.inf)

    if (least := first_that(is_enough, _DOUBLINGS)) == _DOUBLINGS:
        is_enough(least)
    return made


def design_record(model: Model, options: Options, estimates_inputs: bool) -> dict[str, Any]:
    _require_bearable(model, estimates_inputs)
    system = System(model, structure_with_inputs(model), estimates_inputs)
    require_conditions(system)
    _check_options(system, options)
    modes = fixed_modes(system)
    _require_reachable(system, options, modes)
    slowest, rate = options.strip[1] if options.strip else 0.0, scales(model).rate
    fastest = min(slowest or math.inf, -OF_HIDDEN * modes[0].pole.real if modes else math.inf)
    speed = max(rate, options.decay or 0, slowest)
    most, least = options.max_gain or math.inf, math.inf
    for family, remark in _families(system, options):
        search = _Search(system, family, options, speed)
        found = search.best(fastest)
        if found and _gain_norm(system, found) > most:
            made = [found, *_smaller(system, family, options, speed, fastest)]
            least = min(least, *(_gain_norm(system, one) for one in made))
            found = next((one for one in made[::-1] if _gain_norm(system, one) <= most), None)
            remark = [*remark, f"More noise was assumed, to keep the gain under {most:g}."]
        if found:
            solution = found.proof
            if options.decay is None and solution.gamma:
                solution = _with_decay(system, solution)
            notes = [_objective(options, found), *remark, *redundancies(system)]
            if options.decay is None:
                notes.append(f"No decay was asked for. {solution.decay:g} was chosen.")
            return {**solution.record(), **structure_record(system.structure), "notes": notes}
    if least < math.inf:
        raise gain_over_limit(most, least)
    raise _infeasible(system, options, search, fastest)


def _require_bearable(model: Model, estimates_inputs: bool) -> None:
    order = len(model.states) + len(model.h) + estimates_inputs * len(uncertainty(model).nominal)
    first = "Use" if model.mass is None else "Use auto. It solves the algebraic equations for"
    Size(order, len(model.h), effort=10).require_bearable(
        METHOD_NAMES[estimates_inputs], f"{first} the method polytopic"
    )


def _check_options(system: System, options: Options) -> None:
    if options.is_norm_bounded and system.box.vertex_count > MAX_VERTICES:
        raise InputError("the model has too many terms for this LMI. Use the structured one.")
    if (options.gamma or options.maximises_gamma) and not (options.is_norm_bounded or system.gamma):
        raise InputError(
            "no nonlinear term reaches the error, so the structured LMI has none to scale. Leave "
            "out gamma, or use lmi 'norm-bounded'."
        )
    if options.gamma and options.gamma < system.gamma * (1 - 1e-12):
        raise InputError(
            f"gamma is {options.gamma:g}, below the model's own constant {system.gamma:.6g}. "
            "Raise it, or leave it out."
        )


def _require_reachable(system: System, options: Options, modes: list[FixedMode]) -> None:
    """No gain moves a fixed mode, so it must lie where the poles are asked to."""
    for mode in modes:
        rate, remedy = -mode.pole.real, ""
        if options.decay and rate <= options.decay:
            remedy = f"Ask for a decay below {rate:.4g}."
        elif options.strip and mode.is_central and not options.strip[1] < rate < options.strip[0]:
            remedy = f"Widen the strip to take in {rate:.4g}."
        if remedy:
            cause = mode.describe(system.estimates_inputs)
            others = alternatives(system) if mode.inputs else []
            raise NoDesignError(f"{cause}, and no gain moves it.", advice=[remedy, *others])


def _families(system: System, options: Options) -> Iterator[tuple[Family, list[str]]]:
    """What to try, in order. The direct family admits whatever constant the others do."""
    if options.Z2 is not None:
        yield family_given(system, options.Z2), []
        return
    remark = []
    if options.integrated or (options.integrated is None and not options.maximises_gamma):
        family = family_of(system, True, options.is_norm_bounded)
        yield family, []
        if options.integrated or family.start.rows == system.size:
            return
        remark = ["The integrated output alone was not enough, so the outputs act directly."]
    yield family_of(system, False, options.is_norm_bounded), remark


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


def _objective(options: Options, found: Found) -> str:
    if options.maximises_gamma:
        return "The gain admits the largest Lipschitz constant that was found, whatever the noise."
    if found.optimal:
        return "The gain minimises an estimate of the RMS error under the noise (H2)."
    return UNFINISHED


def _infeasible(system: System, options: Options, search: _Search, fastest: float) -> NoDesignError:
    gamma, advice = options.gamma or system.gamma, []
    message = f"the {options.lmi} LMI has no solution for the Lipschitz constant {gamma:.4g}"
    if advice_seconds.get() < 0:
        return NoDesignError(f"{message}.")
    if limits := search.limits(options.decay or 0.0):
        message += f": the largest that it admits is about {limits[0][0]:.4g}"
    if options.decay and (slower := search.at_default_decay(min(fastest, options.decay / 2))):
        advice.append(f"Ask for a slower decay: {slower.proof.decay:g} works.")
    hints = {
        "Use the structured LMI, which is less conservative.": options.is_norm_bounded,
        "Widen the strip, or leave it out.": options.strip,
        "Leave out integrated, so that the outputs may act directly.": options.integrated,
        "Leave out Z2, so that it is chosen.": options.Z2 is not None,
        "Ask for a smaller gamma.": options.gamma,
        "Narrow the [domain], which narrows the slopes, or add a sensor.": system.gamma,
    }
    advice += [hint for hint, applies in hints.items() if applies]
    if not (options.strip or options.gamma or options.decay):
        advice += alternatives(system)
    return NoDesignError(f"{message}.", advice=advice)
