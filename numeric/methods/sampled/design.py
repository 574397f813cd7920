"""From a model and a request to the record of a design."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....errors import InputError, NoDesignError, Reason
from ....symbolic.model import Model
from ....symbolic.observer import INTEGRATION, Corrector, Observer, Schedule
from ...plant.correctors import enough_substeps, fewest_substeps
from ...plant.lure import LurePlant, lure_plant
from ...plant.noise import with_default_floor
from ...plant.scales import scales
from ...synthesis.bisection import decay_advice, first_that, largest_that, period_advice, two_digits
from ...synthesis.budget import Budget, advice_seconds, known_failures
from ...synthesis.decay import decay_range, lure_decay, natural_decay
from ...synthesis.diagnosis import design_stage
from ...synthesis.forecast import forecast_for
from ...synthesis.modes import slowest_hidden_mode
from ...synthesis.problem import CHEAP_WORK, formulations
from ...synthesis.request import Request
from ...synthesis.solver import UNFINISHED, Formulation
from ...synthesis.solving import Solved
from .proof import Clock, SampledProof
from .solving import solve_clocked
from .system import MOST_SUBSTEPS, SampledSystem, entering, with_ties
from .verify import record_of

#: Pieces of P(s) for each time constant of the plant, and the most that are tried unasked.
_PIECES_PER_TIME, _PIECES = 24, 16
#: Samples are fast up to this share of the plant's time constant.
_FAST = 0.25
#: Operations in one step of the solver: for a solve of a second, and the most that the vertices or
#: the pieces may bring it to unasked.
_WORK_PER_SECOND, _MOST_WORK, _PIECES_WORK = 1e9, 6e9, 2e9
#: What a default decay may cost between slow samples, next to the slowest that is tried.
_VARIANCE_ALLOWED = 4


@dataclass(frozen=True, eq=False)
class _Clocked(Formulation):
    """The LMIs of a continuous design, once for each end of each piece of each phase."""

    pieces: int = 1
    phases: int = 1

    def _sizes(self) -> tuple[int, int, int]:
        unknowns, count, size = super()._sizes()
        return (
            unknowns * (self.pieces + 1) * self.phases,
            2 * count * self.pieces * self.phases,
            size,
        )


@dataclass(frozen=True, eq=False)
class Search:
    model: Model
    schedule: Schedule
    request: Request
    pieces: int | None = None

    @cached_property
    def plant(self) -> LurePlant:
        plant = with_ties(lure_plant(self.model, None, "none"))
        plant.structure.refuse(plant.box.unbounded)
        return plant

    def find(self, decay: float, schedule: Schedule, request: Request) -> Solved[SampledProof]:
        """Raises `NoDesignError`, without advice."""
        failures: list[NoDesignError] = []
        for system, form in self._attempts(decay, schedule, request):
            knots = np.linspace(0, schedule.longest, form.pieces + 1)
            clock = Clock(schedule, tuple(knots.tolist()))
            form.require_room()
            seconds, budget = 0.1 + form.work / _WORK_PER_SECOND, request.budget
            if budget and not budget.spend(seconds):
                break
            persists = not request.quick or form.work <= CHEAP_WORK / 2
            try:
                return solve_clocked(system, clock, form, decay, request.noise, persists=persists)
            except NoDesignError as failure:
                failures.append(failure)
                if budget and persists:  # failing takes retries
                    budget.seconds -= 2 * seconds
        raise failures[0] if failures else NoDesignError("the search ran out of time.")

    def _attempts(
        self, decay: float, schedule: Schedule, request: Request
    ) -> Iterator[tuple[SampledSystem, _Clocked]]:
        """The first choice, and then whatever else is affordable."""
        system, is_free = self._system(request.injection), request.injection == "auto"
        base = self._formulation(system, decay, schedule)
        at_vertices = next(formulations(base, request.form, most_work=_MOST_WORK)).at_vertices
        yield system, replace(base, at_vertices=at_vertices)
        if not at_vertices and request.form == "auto":
            # Only the vertices see tied slopes, which may be worth some of the pieces.
            fewest = base.pieces if self.pieces or schedule.discrete else math.ceil(base.pieces / 4)
            fewer = (replace(base, pieces=count) for count in range(base.pieces, fewest - 1, -1))
            yield from [(system, form) for form in fewer if form.work <= _MOST_WORK][:1]
        if is_free and not request.quick and (full := self._system("full")).order > system.order:
            form = replace(self._formulation(full, decay, schedule), at_vertices=at_vertices)
            if form.work <= CHEAP_WORK:
                yield full, form

    def _formulation(self, system: SampledSystem, decay: float, schedule: Schedule) -> _Clocked:
        plant = self.plant
        base = _Clocked(
            system.order, plant.C.rows, plant.box, plant.discrete, phases=schedule.phases
        )
        if fixed := int(schedule.max_dt) if schedule.discrete else self.pieces:
            return replace(base, pieces=fixed)
        wanted = math.ceil(min(_PIECES_PER_TIME * self.span(decay, schedule.max_dt), _PIECES))
        # The weight of an offset falls along a curve, however fast the samples are.
        for pieces in range(max(wanted, 2 * bool(system.injected)), 1, -1):
            if replace(base, pieces=pieces, at_vertices=not plant.box.varying).work <= _PIECES_WORK:
                return replace(base, pieces=pieces)
        return base

    def _system(self, injection: str) -> SampledSystem:
        plant = self.plant
        varying = [c for c in entering(plant, slice(plant.size)) if c in plant.box.varying]
        measured = [c for c in plant.driven(plant.measured_injection) if c in varying]
        channels = {"none": [], "full": varying}.get(injection, measured)
        return SampledSystem(plant, tuple(dict.fromkeys(plant.H[c, :] for c in channels)))

    def span(self, decay: float, step: float) -> float:
        """A step in time constants."""
        return max(scales(self.model).rate, decay) * step


def design_record(search: Search, decay: float | None, substeps: int | None) -> dict[str, Any]:
    if substeps and substeps < (fewest := fewest_substeps(search.model, search.schedule.dt)):
        raise InputError(f"the plant is too fast for {substeps} substep(s). Give {fewest} or more.")
    solved = _solved(search, decay)
    proof, tuned = solved.proof, "The gain is tuned for the RMS error under the noise (H2)."
    notes = [tuned if solved.optimal else UNFINISHED]
    if decay is None:
        notes.append(
            f"No decay was asked for. {proof.decay:g} was chosen from the plant's own speed, and "
            "slowed as far as feasibility and noise called for."
        )
    notes += search.request.noise.notes()
    return {**record_of(proof, _substeps(proof, substeps)), "notes": notes}


def _substeps(proof: SampledProof, asked: int | None) -> int:
    schedule = proof.clock.schedule
    if asked or schedule.discrete:
        return asked or 1
    return enough_substeps(_observer(proof), proof.certificate().gains[INTEGRATION], MOST_SUBSTEPS)


def _observer(proof: SampledProof) -> Observer:
    gains = tuple(phase.gain for phase in proof.phases)
    return proof.system.observer(Corrector(proof.clock.schedule, gains))


def _solved(search: Search, asked: float | None) -> Solved[SampledProof]:
    plant, hidden = search.plant, slowest_hidden_mode(search.plant)
    if hidden and hidden.decay <= (asked or 0):
        design_stage(plant, search.request, asked)  # it names the mode, whatever the samples are
    request, known = search.request, known_failures()
    key = search.model, search.schedule, search.pieces, request.form, request.injection, asked
    if key not in known:
        decays = [asked] if asked else _candidate_decays(search)
        try:
            if asked:
                return search.find(asked, search.schedule, request)
            return _at_default_decay(search, decays)
        except NoDesignError as error:
            known[key] = decays[-1], error
    decay, failure = known[key]
    raise _refusal(search, decay, bool(asked), failure)


def _candidate_decays(search: Search) -> list[float]:
    """From the default of the continuous design down."""
    plant, schedule = search.plant, search.schedule
    slowest, limit = decay_range(plant, slowest_hidden_mode(plant))
    fastest = min(natural_decay(plant), limit)
    with contextlib.suppress(NoDesignError):
        fastest = lure_decay(plant, replace(search.request, form="auto"), (slowest, limit))
    # A decay near the sample rate costs far more noise here than in a continuous design.
    most = 0.5 if schedule.discrete else _FAST
    fastest = min(fastest, most / (schedule.max_dt * max(schedule.multiples)))
    halvings = max(math.ceil(math.log2(fastest / slowest)), 4)
    return [two_digits(fastest / 2**k) for k in range(halvings + 1)]


def _at_default_decay(search: Search, decays: list[float]) -> Solved[SampledProof]:
    schedule, request = search.schedule, search.request
    if search.span(decays[0], schedule.max_dt * max(schedule.multiples)) <= _FAST:
        with contextlib.suppress(NoDesignError):  # samples so fast hardly change the choice
            return _with_best_injection(search, decays[0])
    trial = replace(request, noise=with_default_floor(search.model, request.noise))

    def variance(decay: float) -> float:
        quick = replace(trial, quick=decay != decays[-1])
        return search.find(decay, schedule, quick).candidate.cost

    most = _VARIANCE_ALLOWED * variance(decays[-1])

    def is_quiet(index: int) -> bool:
        with contextlib.suppress(NoDesignError):
            return variance(decays[index]) <= most
        return False

    chosen = first_that(is_quiet, len(decays) - 1) if most < math.inf else -1
    return search.find(decays[chosen], schedule, request)


def _with_best_injection(search: Search, decay: float) -> Solved[SampledProof]:
    """Offsets carry a hum into the terms, which the LMIs do not see and the scenario does."""
    model, schedule, request = search.model, search.schedule, search.request
    found = search.find(decay, schedule, request)
    if not (model._scenario.hum and request.injection == "auto" and found.proof.system.injected):
        return found
    with contextlib.suppress(NoDesignError):
        plain = search.find(decay, schedule, replace(request, injection="none"))
        forecast = forecast_for(model, schedule.dt)
        if forecast.runs and schedule.phases == 1:
            return min(found, plain, key=lambda each: forecast.error(_observer(each.proof)))
    return found


def _refusal(
    search: Search, decay: float, was_asked: bool, failure: NoDesignError
) -> NoDesignError:
    schedule, wanted = search.schedule, f"decay {decay:g}" if was_asked else "any decay"
    message = f"no design for {wanted} with samples {schedule} apart: {failure._headline}"
    if failure.reason == Reason.SOLVER_FAILED:
        message += " This does not show that no design exists."
    advice = [*_longest_period(search, decay)]
    if was_asked:
        advice += _less_decay(search, decay)
    if not advice and advice_seconds.get() > 0:
        try:  # the samples may not be the cause
            design_stage(search.plant, search.request, decay if was_asked else None)
        except NoDesignError as cause:
            return cause
    if advice and not (schedule.discrete or search.pieces):
        advice.append(f"More pieces (--option pieces={2 * _PIECES}) may reach a little further.")
    fallback = "Sample faster, measure more states, or narrow the domain."
    return NoDesignError(message, failure.reason, advice or [fallback])


def _largest(
    search: Search, start: float, trial: Callable[[float], tuple[float, Schedule]]
) -> tuple[float | None, bool]:
    """Within 5%, the largest value below `start` that works, and whether the search was cut."""
    budget = Budget(4 * advice_seconds.get())
    request = replace(search.request, quick=True, budget=budget)

    def works(value: float) -> bool:
        with contextlib.suppress(NoDesignError, InputError):
            return bool(search.find(*trial(value), request))
        return False

    return largest_that(works, start, (14, 28, 56, 98, 140)), budget.fell_short


def _longest_period(search: Search, decay: float) -> Iterator[str]:
    schedule = search.schedule

    def shortened(longest: float) -> tuple[float, Schedule]:
        if schedule.discrete:
            longest = max(math.floor(longest), 1)
        return decay, replace(schedule, dt=min(schedule.dt, longest), max_dt=longest)

    if schedule.discrete and schedule.max_dt == 1:
        return
    longest, was_cut = _largest(search, schedule.max_dt, shortened)
    if longest:
        found = shortened(longest)[1]
        what = "max_dt" if found.max_dt > found.dt else "period"
        others = ", with the other periods in proportion" * (what == "period" and found.phases > 1)
        yield period_advice(found.max_dt, was_cut=was_cut, what=what, rest=others)


def _less_decay(search: Search, decay: float) -> Iterator[str]:
    best, was_cut = _largest(search, decay, lambda less: (less, search.schedule))
    if best:
        yield decay_advice(best, was_cut=was_cut)
