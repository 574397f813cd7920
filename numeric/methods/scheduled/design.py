"""The search for a table of gains: the widest claim first, and the simplest table first."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, InputError, NoDesignError, refuse_unknown
from ....symbolic.language.constants import Array
from ....symbolic.lure.cells import Cells
from ....symbolic.model import Model
from ...certificates.stored_structure import structure_record
from ...options import whole_number
from ...plant.experiments import plan
from ...plant.guesses import ends, first_guess
from ...plant.lure import lure_plant
from ...plant.noise import noise_levels
from ...plant.scales import scales
from ...plant.trajectories import sample_plant
from ...synthesis.bisection import two_digits
from ...synthesis.budget import Budget, advice_seconds, known_failures
from ...synthesis.decay import chosen_note, decay_range, natural_decay
from ...synthesis.forecast import settling_decay
from ...synthesis.observability import UnobservablePoints
from .lmis import Lmis, Solution
from .proof import Dissipation, prove_dissipation, reach_of
from .system import Narrowed, System, Table, knot_count, narrowed_plant

#: Seconds to find any design, under `auto` and by name, and then to improve it.
_UNDER_AUTO, _BY_NAME, _TO_IMPROVE = 3.5, 25.0, 5.0
#: Seconds that failed searches may take under `auto`, for all forms of one model.
_IN_ALL = 4.5
#: The share of the time that is left which one domain leaves for the smaller ones.
_RESERVED = 0.6
#: The shares of the way from the scenario's trajectory to the domain's ends that are tried.
_SHARES = 0.5, 0.25, 0.1
#: By the number of variables in a table: its pieces along each, and the least cells.
_PIECES, _LEAST_CELLS = (0, 8, 2, 1, 1), (0, 32, 12, 8, 6)
_VERTICES, _COARSE, _MOST_KNOTS, _MOST_STEPS = 16_000, 100, 32, 20_000
#: The LMIs ask for so many times the decay. The remainders and the pull take the rest.
_ROOMY, _TIGHT = 1.6, 1.15
#: The most that the pull may take of the decay. The less it takes, the stiffer it is.
_PULL_SHARE = 0.3
#: A faster decay, or a wider region, may cost this factor in the bound on the RMS error.
_AFFORDABLE = 1.5
#: A region should bear peaks of so many standard deviations.
_DEVIATIONS = 5
#: A region holds at least this share of each state's size.
_LEAST_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class _Attempt:
    narrowed: Narrowed
    table: Table
    decay: float
    #: How far the table may be read from the truth, beyond the first errors, in ranges.
    extra_reach: float = 0.0
    room: float = _ROOMY


@dataclass(frozen=True, eq=False)
class _Found:
    attempt: _Attempt
    system: System
    counts: tuple[int, ...]
    solution: Solution
    proof: Dissipation


class Search:
    def __init__(
        self, model: Model, decay: float | None, schedule: Any, cells: int | None, first_error: Any
    ):
        self._model, self._decay, self._cells = model, decay, cells
        self._plant = lure_plant(model, None, "none")
        self._plant.structure.refuse(self._plant.box.unbounded)
        self._systems: dict[tuple[Any, ...], tuple[System, Lmis]] = {}
        # Stand-ins and coordinates make several models of one, and those share their time.
        self._lost = known_failures().setdefault(Search, [])
        left = min(_UNDER_AUTO, _IN_ALL - sum(self._lost))
        self._allowed = left if advice_seconds.get() < 0 else _BY_NAME
        self._budget = Budget(self._allowed)
        self._whole = self._system({})[0]
        self._given = None if schedule is None else self._read_table(schedule)
        self._first = self._first_errors(first_error)

    def record(self) -> dict[str, Any]:
        found = next(filter(None, map(self._solved, self._attempts())), None)
        if found is None:
            self._lost.append(self._allowed - self._budget.seconds)
            raise self._failure()
        self._budget = Budget(_TO_IMPROVE)
        found = self._widened(found if self._decay else self._with_faster_decay(found))
        table, proof, P = found.attempt.table, found.proof, found.solution.P
        decay = self._decay or two_digits(proof.rate * (1 - _PULL_SHARE * proof.pulls.any()) * 0.99)
        # These shares of the slack give inverse(P) diag(pull) its least trace.
        share = min(1 - decay / proof.rate, _PULL_SHARE) * 0.99
        reach = reach_of(P)
        return {
            "decay": decay,
            "domain": {x.name: ends for x, ends in found.attempt.narrowed.items()},
            "schedule": [{"variable": x.name, "pieces": pieces} for x, pieces in table.items()],
            "cells": dict(zip(map(str, found.system.cells.variables), found.counts, strict=True)),
            "gains": found.solution.gains,
            "P": P,
            "pull": proof.pulls / reach * (proof.pulls @ reach) / (2 * share),
            "centres": found.system.centres,
            **structure_record(self._plant.structure),
            "notes": list(self._notes(found, decay)),
        }

    def _attempts(self) -> Iterator[_Attempt]:
        """A global proof is worth having at any decay, and a regional one only if it is of use."""
        slow = self._decay or decay_range(self._plant, None)[0]
        useful = self._decay or max(self._target / 8, slow)
        for narrowed in self._domains():
            reserved = self._budget.seconds * _RESERVED * (self._model._scenario.x0 is not None)
            for table in self._tables:
                if self._budget.seconds < reserved:
                    self._budget.fell_short = True
                    break
                is_regional = narrowed or self._whole.estimated(table)
                room = _TIGHT if self._decay else _ROOMY
                yield _Attempt(narrowed, table, useful if is_regional else slow, room=room)

    @cached_property
    def _target(self) -> float:
        return min(settling_decay(self._model) or natural_decay(self._plant) / 2, self._limit)

    @cached_property
    def _limit(self) -> float:
        """No observer settles in less than a few samples."""
        return 0.2 / noise_levels(self._model).period

    def _with_faster_decay(self, found: _Found) -> _Found:
        halvings = range(max(0, math.ceil(math.log2(self._target / found.attempt.decay))))
        faster = (replace(found.attempt, decay=self._target / 2**k) for k in halvings)
        return self._first_affordable(faster, found) or found

    def _widened(self, found: _Found) -> _Found:
        """With more room in the decay, with ends of the domain given back, and for more errors."""
        first = found
        if found.attempt.room < _ROOMY:
            first = found = self._solved(replace(found.attempt, room=_ROOMY)) or found
        for state, side in itertools.product(found.attempt.narrowed, (0, 1)):
            whole, narrowed = ends(self._model, state), dict(found.attempt.narrowed)
            if state in narrowed:
                low, high = narrowed.pop(state)
                wider = (low, whole[1]) if side else (whole[0], high)
                narrowed |= {} if wider == whole else {state: wider}
                attempt = replace(found.attempt, narrowed=narrowed)
                found = self._first_affordable([attempt], first) or found
        return (
            self._with_larger_region(found)
            if found.system.estimated(found.attempt.table)
            else found
        )

    def _with_larger_region(self, found: _Found) -> _Found:
        """A larger set of first errors, or a faster decay, while the set then bears more noise."""

        def further(at: _Attempt) -> _Attempt:
            return replace(at, extra_reach=2 * at.extra_reach or 0.025)

        def faster(at: _Attempt) -> _Attempt:
            return replace(
                at, decay=min(3 * max(at.decay, found.proof.rate / at.room), self._limit)
            )

        for change in [further] if self._decay else [further, faster]:
            # Speed costs accuracy, so it is bought only until the noise fits.
            while change is further or self._noise_level(found) * _DEVIATIONS > 1:
                other = self._solved(change(found.attempt))
                if not (other and self._noise_level(other) < 0.95 * self._noise_level(found)):
                    break
                found = other
        return found

    def _noise_level(self, found: _Found) -> float:
        """About what one standard deviation of each noise adds to sqrt(V)."""
        noise = noise_levels(self._model)
        deviations = np.append(noise.states / math.sqrt(noise.period), noise.outputs)
        return 2 * float(found.proof.noises @ deviations / math.sqrt(found.proof.rate))

    def _first_affordable(self, attempts: Iterable[_Attempt], reference: _Found) -> _Found | None:
        most = _AFFORDABLE * reference.solution.error
        return next(filter(None, (self._solved(attempt, most) for attempt in attempts)), None)

    def _solved(self, attempt: _Attempt, most_error: float = math.inf) -> _Found | None:
        if not self._budget.spend(0):
            return None
        (system, lmis), table = self._system(attempt.narrowed), attempt.table
        estimated, reach = system.estimated(table), np.full(self._plant.size, np.inf)
        for state, index in estimated.items():
            least = 1.15 * math.sqrt(len(estimated)) * np.abs(self._first[:, index]).max()
            reach[index] = least + attempt.extra_reach * system.width(state)
        counts = self._counts(system.cells, table)
        self._budget.spend(system.cells.work(counts))
        try:
            at = system.vertices(counts, table, reach)
        except InputError:
            if self._given is not None or self._cells or not table:
                raise
            return None
        for margin in (2.0, 6.0):
            solution = lmis.solve(
                at,
                attempt.decay * attempt.room,
                (reach, self._first),
                margin,
                most_error,
                self._budget,
            )
            if solution is None:
                return None
            with contextlib.suppress(CertificateError):
                self._budget.spend(at.count * 1e-5)
                proof = prove_dissipation(system, solution.gains, solution.P, at)
                if proof.rate > attempt.decay * (1 + (attempt.room - 1) / 3):
                    return _Found(attempt, system, counts, solution, proof)
        return None

    def _system(self, narrowed: Narrowed) -> tuple[System, Lmis]:
        if (key := tuple(narrowed.items())) not in self._systems:
            plant = narrowed_plant(self._plant, narrowed)
            cells = Cells(plant.structure)
            self._budget.spend(0.03 + cells.work(counts := cells.counts(_COARSE)))
            slopes, _ = cells.hull(counts).flat()
            system = System(plant, cells, (slopes.min(axis=0) + slopes.max(axis=0)) / 2)
            self._systems[key] = system, Lmis(system)
        return self._systems[key]

    def _counts(self, cells: Cells, table: Table) -> tuple[int, ...]:
        least = {name: max(_LEAST_CELLS[len(table)], pieces) for name, pieces in table.items()}
        if self._cells:
            return cells.counts(self._cells, least)
        return cells.counts(_VERTICES, least, most_nodes=_VERTICES // 2 ** len(table))

    @cached_property
    def _tables(self) -> list[Table]:
        """None; then in what is known; and then in the estimate too."""
        if self._given is not None:
            return [self._given]
        (system, lmis), cells = self._system({}), self._whole.cells
        slopes = cells.hull(cells.counts(_COARSE)).slopes
        influence = {
            name: lmis.influence(np.ptp(slopes, axis=axis).reshape(-1, slopes.shape[-1])).max()
            for axis, name in enumerate(cells.variables)
            if name.name in system.choices
        }
        ranked = sorted(filter(influence.get, influence), key=lambda name: -influence[name])
        known = [name for name in ranked if not system.estimated({name: 1})]
        chosen = [known[:count] for count in range(4)] + [ranked[:count] for count in (1, 2, 3)]
        distinct = dict.fromkeys(map(tuple, chosen))
        return [dict.fromkeys(names, _PIECES[len(names)]) for names in distinct]

    def _read_table(self, schedule: Any) -> Table:
        if isinstance(schedule, str):
            schedule = [] if schedule == "none" else [name.strip() for name in schedule.split(",")]
        if not isinstance(schedule, Mapping | list | tuple):
            raise InputError("schedule is a list of names, or a table of name: pieces.")
        known = self._whole.choices
        refuse_unknown(map(str, schedule), [name.name for name in self._model.domain], "variable")
        if others := [str(name) for name in schedule if str(name) not in known]:
            raise InputError(
                f"the gain cannot depend on {others[0]}: it needs a range under [domain], and a "
                f"smooth slope that depends on it. Choose from: {', '.join(known) or 'none'}."
            )
        if len(schedule) >= len(_PIECES):
            raise InputError(f"schedule takes up to {len(_PIECES) - 1} variables. Leave some out.")
        if not isinstance(schedule, Mapping):
            schedule = dict.fromkeys(schedule, _PIECES[len(schedule)])
        table = {known[str(x)]: whole_number(n, f"schedule: {x}", 1) for x, n in schedule.items()}
        if knot_count(table) > _MOST_KNOTS:
            raise InputError(f"the table may hold up to {_MOST_KNOTS} gains. Take fewer pieces.")
        return table

    def _first_errors(self, sizes: Any) -> Array:
        """Those that a region must hold, as rows."""
        model, scenario = self._model, self._model._scenario
        rows = np.diag(_LEAST_ERROR * scales(model).states)
        if sizes is not None:
            if isinstance(sizes, Mapping) or (isinstance(sizes, str) and "=" in sizes):
                raise InputError(f"first_error lists a size for each of {model.state_names}.")
            signs = np.array(list(itertools.product((1, -1), repeat=len(rows))))
            box = signs[: len(signs) // 2] * first_guess(model, sizes, "first_error")
            return box if box.any(axis=0).all() else np.vstack([box, rows])
        if scenario.x0 is None:
            return rows
        return np.vstack([rows, scenario.x0 - first_guess(model, scenario.estimate0)])

    def _domains(self) -> Iterator[Narrowed]:
        """The whole, and then less and less around the scenario's trajectory."""
        yield {}
        model = self._model
        states = [x for x in model.states if x in self._whole.cells.variables]
        if model._scenario.x0 is None or not states or not self._budget.spend(0.2):
            return
        try:
            experiment = plan(model)
            run = sample_plant(replace(experiment, steps=min(experiment.steps, _MOST_STEPS)))
        except InputError:
            return
        seen = {x: run.x[:, model.states.index(x)] for x in states}
        inside = (
            ends(model, x)[0] <= v.min() <= v.max() <= ends(model, x)[1] for x, v in seen.items()
        )
        if run.diverged_at is None and all(inside):
            for share in _SHARES:
                ranges = {x: _around(values, ends(model, x), share) for x, values in seen.items()}
                if narrowed := {x: r for x, r in ranges.items() if r != ends(model, x)}:
                    yield narrowed

    def _notes(self, found: _Found, decay: float) -> Iterator[str]:
        if not self._decay:
            yield chosen_note(decay)
        if found.attempt.narrowed:
            yield (
                "No table of gains was found for the whole [domain], so the proof is for a part of "
                "it around the scenario's trajectory. Narrow [domain] yourself to choose that part."
            )
            if point := UnobservablePoints(self._plant.model, 0.0).find():
                yield f"The linearisation loses observability at {point}."

    def _failure(self) -> NoDesignError:
        advice = ["Narrow the [domain]."]
        if self._budget.fell_short:
            advice.append("The search was cut short. Name the variables with the option schedule.")
        if any(map(self._whole.estimated, self._tables)):
            advice.append("Ask for a smaller region, with the option first_error.")
        asked = f" for decay {self._decay:g}" if self._decay else ""
        advice += ["Lower the decay."] * bool(self._decay)
        return NoDesignError(
            f"no table of gains was found{asked}, even for a region.", advice=advice
        )


def _around(values: Array, whole: tuple[float, float], share: float) -> tuple[float, float]:
    """In round numbers."""
    low, high = values.min(), values.max()
    low, high = low + share * (whole[0] - low), high + share * (whole[1] - high)
    digits = 2 - math.floor(math.log10(2 * (high - low)))
    low, high = math.floor(low * 10**digits), math.ceil(high * 10**digits)
    unit = sp.Integer(10) ** -digits
    return max(float(low * unit), whole[0]), min(float(high * unit), whole[1])
