"""One formulation for a `LurePlant`: posing it in floats, solving it, and proving the result."""

import math
from dataclasses import replace

import numpy as np
import sympy as sp

from ...errors import CertificateError, NoDesignError, Reason
from ...symbolic.language.constants import Array, floats
from ..certificates.stage import Stage, prove_stage
from ..plant.lure import LurePlant
from ..plant.noise import disturbance_levels
from ..plant.scales import scales
from .cancellation import cancel_exactly
from .extended import Extended, Matrix, inverse, nearest
from .problem import Candidate, LureProblem
from .request import Request
from .riccati_route import by_riccati
from .scaling import Scaling
from .solver import Formulation, gain_over_limit
from .solving import GainLimit, Solved, exactly, synthesise, within_limit

#: No gain in floats can hold a longer chain of integrators.
_LONGEST_CHAIN = 32


class StageProblem:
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
