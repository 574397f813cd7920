"""Choosing the form of the LMIs and the injection, and posing the problem free of units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...errors import CertificateError, InputError, NoDesignError
from ...symbolic.lure.structure import floats
from ...symbolic.ranges.balls import Array
from ..certificates.lyapunov import MAX_VERTICES
from ..certificates.records import exact
from ..certificates.stage import Stage, prove
from ..plant.lure import Plant
from ..plant.noise import NoiseLevels, disturbance_levels
from ..plant.scales import scales
from .budget import Budget
from .cancellation import cancel_exactly
from .problem import Candidate, Frame, Problem
from .solver import MAX_BYTES, gain_over_limit, memory_needed, refuse_oversized
from .solving import GainLimit, Solution, synthesise, within_limit

FEW_VERTICES = 64
# Floating-point operations in one step of the solver: a few seconds in all, and about a minute.
_CHEAP, _BEARABLE = 1e9, 2e10
# Those in one step of a solve that takes a second in all.
_WORK_PER_SECOND = 6e8


@dataclass(frozen=True, eq=False)
class Request:
    noise: NoiseLevels
    objective: str = "h2"
    form: str = "auto"
    injection: str = "auto"
    max_gain: float | None = None
    #: Whether speed matters more than the last bit of conservatism.
    hurried: bool = False
    #: Trial designs stop when this is spent.
    budget: Budget | None = None


@dataclass(frozen=True, eq=False)
class Attempt:
    plant: Plant
    #: The injection that is fixed in advance, and whether the solver may add to it.
    fixed: sp.MatrixBase
    free: bool
    at_vertices: bool

    @property
    def active(self) -> list[int]:
        """The channels that the LMIs must cover."""
        driven, channels = self.plant.driven(self.fixed), self.plant.structure.channels
        return [i for i, c in enumerate(channels) if i not in driven and c.low < c.high]

    @property
    def vertex_count(self) -> int:
        return int(2 ** len({self.plant.structure.channels[c].tie for c in self.active}))

    def demands(self) -> tuple[float, float]:
        """The solver's memory, and its work for one step."""
        size, outputs = self.plant.size, self.plant.C.rows
        count = min(self.vertex_count, 2**200) if self.at_vertices else 1
        channels = 0 if self.at_vertices else len(self.active)
        unknowns = size * (size + 1) // 2 + (size + outputs) * outputs
        unknowns += channels * (outputs if self.free else 2)
        block = size * (2 if self.plant.discrete else 1) + channels
        memory = memory_needed(unknowns, [(2 * count, block), (1, size + outputs)])
        return memory, float(count * (block * unknowns) ** 2 + count * 1e7)


def attempts(plant: Plant, request: Request) -> Iterator[Attempt]:
    """What to try, in order."""
    fixed = plant.measured_injection * int(request.injection != "none")
    vertices = Attempt(plant, fixed, False, True)
    active = [plant.structure.channels[index] for index in vertices.active]
    unbounded = [channel for channel in active if math.isinf(channel.high - channel.low)]
    for channel in unbounded:
        is_open = math.isinf(channel.low) and math.isinf(channel.high)
        if is_open or plant.discrete or request.form == "vertices":
            raise plant.structure.unbounded(channel)
    if request.form == "vertices" and request.injection == "full":
        raise InputError("injection 'full' needs the multiplier form. Leave out one of the two.")
    if not active or request.form == "vertices":
        if vertices.vertex_count > MAX_VERTICES:
            raise InputError(
                f"the model has 2^{vertices.vertex_count.bit_length() - 1} vertices, and the limit "
                f"is {MAX_VERTICES}. Use the form 'multipliers'."
            )
        yield vertices
        return
    multipliers = replace(vertices, at_vertices=False)
    memory, work = vertices.demands()
    if request.injection != "full" or not plant.linear_outputs:
        if request.form == "multipliers" or unbounded:
            yield multipliers
        elif vertices.vertex_count <= FEW_VERTICES and work <= _CHEAP / (
            10 if request.hurried else 1
        ):
            yield vertices
        else:
            yield multipliers
            if request.budget and work > _CHEAP:
                request.budget.fell_short = True
            elif work <= _BEARABLE and memory <= MAX_BYTES:
                yield vertices
    # A free injection is a gain too, which would get round a limit on L.
    is_fallback = request.injection == "auto" and (unbounded or request.max_gain is None)
    if (is_fallback or request.injection == "full") and plant.linear_outputs:
        yield replace(multipliers, free=True)


def find_stage(plant: Plant, decay: float, request: Request) -> Solution:
    failures = []
    for attempt in attempts(plant, request):
        remedy = "Use the form 'multipliers'." if attempt.at_vertices and attempt.active else ""
        memory, work = attempt.demands()
        refuse_oversized(memory, remedy)
        seconds = 0.03 + work / _WORK_PER_SECOND
        if request.budget and not request.budget.spend(seconds):
            raise NoDesignError("the search ran out of time.", "solver-failed")
        try:
            return _Posed(attempt, decay, request).solve()
        except NoDesignError as failure:
            failures.append(failure)
            if request.budget:  # failing takes retries
                request.budget.seconds -= 2 * seconds
    raise next((f for f in failures if f.reason != "infeasible" or f.advice), failures[0])


class _Posed:
    def __init__(self, attempt: Attempt, decay: float, request: Request):
        self.attempt, self.decay, self.request = attempt, decay, request
        plant = self.plant = attempt.plant
        self.active = attempt.active
        channels = plant.structure.channels
        lows, highs = (np.array([getattr(c, end) for c in channels]) for end in ("low", "high"))
        driven = plant.driven(attempt.fixed)
        self.bases = np.where(np.isfinite(lows), lows, highs)
        self.bases[driven] = 0
        self.G, H = floats(plant.G), floats(plant.H)
        A = floats(plant.A) + self.G * self.bases @ H
        sizes = scales(plant.model)
        per_step = decay * (plant.period or 1)
        in_own_units = request.objective == "iss"
        self.raw = Problem(
            A=A - np.eye(*A.shape) if plant.discrete else A,
            G=(self.G * np.where(np.isfinite(lows), 1, -1))[:, self.active],
            H=H[self.active],
            widths=(highs - lows)[self.active],
            ties=tuple(channels[index].tie for index in self.active),
            noise=self._noise(driven, (highs - lows) / 2),
            weight=np.diag(np.ones(plant.size) if in_own_units else 1 / sizes.states),
            leak=-math.expm1(-2 * per_step) if plant.discrete else 2 * decay,
            step=float(plant.discrete),
            objective=request.objective,
            at_vertices=attempt.at_vertices,
            injected=tuple(plant.linear_outputs) if attempt.free else (),
        )
        rate = max(sizes.rate, decay) * (plant.period or 1)
        rate = min(rate, 1) if plant.discrete else rate
        self.units = Frame(np.diag(sizes.states), sizes.outputs, rate)

    def _noise(self, driven: list[int], radii: Array) -> Array:
        plant, levels = self.plant, self.request.noise
        size, directions = plant.size, floats(plant.held(plant.directions))
        if self.request.objective == "iss":
            noise = directions[:, plant.iss_inputs]
        else:
            # A sample's deviation is that of white noise averaged over the period.
            root = math.sqrt(plant.period or levels.period)
            uniform = disturbance_levels(plant.model)
            noise = directions * np.concatenate([levels.states / root, levels.outputs, uniform])
            noise *= 1 if plant.discrete else root
        seen = -floats(self.attempt.fixed)[driven] @ noise[size:]
        columns = self.G[:, driven]
        # A driven term passes noise at the middle of its slopes, and at random around that.
        spread = np.where(np.isfinite(radii), radii, 0)[driven] / math.sqrt(3)
        scatter = columns * spread * np.linalg.norm(seen, axis=1)
        noise = np.hstack([noise + columns * plant.centres[driven] @ seen, scatter])
        return np.asarray(noise[:, noise.any(axis=0)])

    def solve(self) -> Solution:
        problem, most = self.units.forward(self.raw), self.request.max_gain
        solution = synthesise(problem, self._prove)
        if most is None or _norm(solution) <= most:
            return solution
        rows = self.units.states.diagonal() * self.units.rate / most
        limit = GainLimit(rows, 1 / self.units.outputs)
        solution = within_limit(problem, self._prove, solution, limit)
        if _norm(solution) > most:
            raise gain_over_limit(most, _norm(solution))
        return solution

    def _prove(self, candidate: Candidate) -> Stage | None:
        plant, size = self.plant, self.plant.size
        found = self.units.back(self.raw, candidate)
        added = np.zeros(self.attempt.fixed.shape)
        added[self.active] = found.injection
        # The LMIs count the injection at the lowest slope as part of L.
        gain = found.gain - (self.G[:size] - found.gain @ self.G[size:]) * self.bases @ added
        multipliers = np.zeros(len(added))
        multipliers[self.active] = found.multipliers
        if not all(np.isfinite(part).all() for part in (gain, added, found.P, multipliers)):
            return None
        unit = found.P.diagonal() ** -0.5
        inverse = unit[:, None] * np.linalg.pinv(unit[:, None] * found.P * unit) * unit
        largest = np.linalg.norm(inverse, 2)
        stage = Stage(
            self.decay,
            self.decay if self.request.objective == "iss" else self.decay / 2,
            exact(gain),
            self.attempt.fixed + exact(added),
            exact(found.P * largest),
            None if self.attempt.at_vertices else exact(multipliers * largest),
        )
        unbounded = [self.active[index] for index in np.flatnonzero(np.isinf(self.raw.widths))]
        if unbounded:
            stage = cancel_exactly(plant, stage, unbounded, self.attempt.free)
        try:
            prove(plant, stage)
        except CertificateError:
            return None
        return stage


def _norm(solution: Solution) -> float:
    return float(np.linalg.norm(floats(solution.stage.gain), 2))
