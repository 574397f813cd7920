"""The filter's gain G for a fixed observer, and the Lyapunov function of the whole loop.

With L fixed, Y = P [L; G] in the LMIs of `synthesis.lmis` is bilinear in P and G. This is the
path-following method: each round solves

    max rise   with   dissipation(beta_0 P + rise I) <= 0,   Y = P [L; G_0] + P_0 [0; G - G_0],

within a trust region about the last P_0 and G_0, and then goes as far along that step as the true
inequality allows.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import picos
from scipy import linalg

from ....symbolic.language.constants import Array, floats
from ...certificates.lure_observer import LureGains
from ...certificates.stage import Stage, prove_stage
from ...plant.lure import LurePlant
from ...plant.scales import scales
from ...synthesis.cancellation import cancel_exactly
from ...synthesis.lmis import LureLmis
from ...synthesis.problem import Candidate, LureProblem, beta_for, formulations
from ...synthesis.scaling import Scaling, scaling_around
from ...synthesis.solver import Formulation, constant, minimise, symmetric
from ...synthesis.solving import exactly, proved
from .exosystem import Exosystem
from .filter import pole_decay
from .initial_gains import best_of, discrete_lyapunov, refined_gain, trial_gains

_ROUNDS = 25
#: Rounds that gain less than this share of the decay count as no progress.
_PROGRESS = 0.02
_FEW_VERTICES = 16


class Loop:
    """An observer with the gains L and K, on the extended plant, with the filter's gain open.

    A `Candidate` holds [L; G] as its gain, and as its cost minus the beta that its P proves.
    """

    def __init__(self, exosystem: Exosystem, plant: LurePlant, given: LureGains, form: str):
        self._exosystem, self.plant = exosystem, plant
        self.L, self.K = floats(given.gain), given.injection
        self._box = box = plant.feedback_box(self.K)
        base = Formulation(plant.size, plant.C.rows, box, plant.discrete)
        chosen = next(formulations(base, form, most_vertices=_FEW_VERTICES, most_work=math.inf))
        self._sizes = np.concatenate([scales(exosystem.model).states, exosystem.sizes])
        self.step = (plant.period or 1.0) if plant.discrete else None
        matrices = floats(plant.A), floats(plant.G), floats(plant.H - self.K * plant.C)
        no_noise, weight = np.zeros((plant.A.rows, 0)), np.diag(1 / self._sizes)
        self.problem = problem = LureProblem.of(chosen, matrices, no_noise, weight, objective="iss")
        # The search leaves out the equalities of unbounded slopes. `stage` puts them in.
        finite = np.flatnonzero(np.isfinite(problem.widths)).tolist()
        self._searched = replace(
            problem,
            G=problem.G[:, finite],
            H=problem.H[finite],
            box=problem.box[finite],
            at_vertices=problem.at_vertices or not finite,
        )

    def beta(self, decay: float) -> float:
        return beta_for(decay * (self.step or 1), self.plant.discrete)

    def decay(self, candidate: Candidate) -> float:
        if self.step is None:
            return -candidate.cost / 2
        return -math.log1p(max(candidate.cost, -1 + 1e-12)) / (2 * self.step)

    def _opened(self, shares: Array | float = 0.5) -> tuple[Array, Array]:
        """The error's motion without the filter's gain, and z, at these shares of the slopes."""
        problem, size = self._searched, self.plant.size
        stacked = problem.A + problem.G * (problem.widths * shares) @ problem.H
        motion = stacked[:size] + problem.step * np.eye(size)
        motion[: len(self.L)] -= self.L @ stacked[size:]
        return motion, stacked[size:]

    @cached_property
    def _corners(self) -> list[tuple[Array, Array]]:
        """`_opened` at some of the vertices."""
        ties = list(self._searched.box.ties)
        shares = np.random.default_rng(0).integers(0, 2, (8, max(ties, default=0) + 1))
        shares[:2] = [[0], [1]]
        return [self._opened(share) for share in np.unique(shares[:, ties], axis=0)]

    def unfiltered_speed(self) -> float:
        size = len(self.L)
        return min(pole_decay(motion[:size, :size], self.step) for motion, _ in self._corners)

    def speed(self, filter_gain: Array) -> float:
        """The slowest pole's decay at some vertices. No proof can do better."""
        gain = np.vstack([0 * self.L, filter_gain])
        return min(pole_decay(motion - gain @ seen, self.step) for motion, seen in self._corners)

    def first_gain(self, enough: float, limit: float) -> Array:
        """A filter gain whose poles are fast enough, or else as fast as could be found."""
        trials = trial_gains(self._exosystem, *self._opened(), self.step, limit)
        gain = best_of(trials, self.speed, enough)
        if self.step:
            return gain
        states, outputs = self._sizes, scales(self._exosystem.model).outputs
        loops = [
            (motion * states / states[:, None], seen * states / outputs[:, None])
            for motion, seen in self._corners
        ]
        units = states[len(self.L) :, None] / outputs
        return np.asarray(
            refined_gain(loops, gain / units, enough, units / (0.998 * limit)) * units
        )

    def search(self, filter_gain: Array, wanted: float, *, limit: float | None) -> Candidate:
        """Raise the proved decay towards `wanted`. G moves within `limit`; None keeps it fixed."""
        best, radius, stalled = self._first(filter_gain), 0.5, 0
        wanted = min(wanted, 0.97 * self.speed(filter_gain)) if limit is None else wanted
        for _ in range(_ROUNDS):
            if self.decay(best) >= wanted or stalled >= 2:
                break
            rate = abs(self.beta(max(self.decay(best), wanted / 8)))
            trials = list(self._along_step(best, rate, radius if limit else 9.0, limit))
            share, found = min(trials, key=lambda trial: trial[1].cost, default=(0.0, best))
            progress = (best.cost - found.cost) / abs(best.cost or 1)
            stalled = 0 if progress > _PROGRESS or math.isinf(best.cost) else stalled + 1
            radius = min(max(radius * (2 if share >= 1 and progress > 0 else 0.6), 0.02), 2.0)
            best = found if found.cost < best.cost else best
        return best

    def _first(self, filter_gain: Array) -> Candidate:
        """P from the Lyapunov equation at the middle of the slopes."""
        problem, gain, sizes = self._searched, np.vstack([self.L, filter_gain]), self._sizes
        motion, seen = self._opened()
        motion[len(self.L) :] -= filter_gain @ seen
        motion = motion * sizes / sizes[:, None]
        slowest = pole_decay(motion, self.step)
        shift, identity = slowest - 0.2 * (abs(slowest) or 1), np.eye(len(motion))
        if self.step:
            P = discrete_lyapunov(motion.T * math.exp(shift * self.step), identity)
        else:
            P = linalg.solve_continuous_lyapunov(motion.T + shift * identity, -identity)
        P = (P + P.T) / 2 / np.outer(sizes, sizes)
        columns = np.hstack([np.eye(len(P)), -gain]) @ problem.G
        effects = np.einsum("ic,ij,jc->c", columns, P, columns).clip(1e-300)
        arguments = np.einsum("ci,ic->c", problem.H, np.linalg.solve(P, problem.H.T)).clip(1e-300)
        unused = np.zeros((len(effects), len(seen)))
        return self._rated(Candidate(P, gain, unused, np.sqrt(effects / arguments)))

    def _rated(self, candidate: Candidate) -> Candidate:
        """With its cost: the least c for which V' <= c V at every slope."""
        problem, tau = self._searched, candidate.multipliers
        try:
            root = np.linalg.cholesky(candidate.P).T
            closing = root @ np.hstack([np.eye(len(root)), -candidate.gain])
            A, H = (np.linalg.solve(root.T, M.T).T for M in (closing @ problem.A, problem.H))
            G, step = closing @ problem.G, problem.step
            if problem.at_vertices:
                growth = replace(problem, A=A, G=G, H=H).growth(np.zeros((len(A), 0)))
                return replace(candidate, cost=growth.max())
            slack = np.linalg.cholesky(np.diag(2 * tau / problem.widths) - step * G.T @ G)
            cross = np.linalg.solve(slack, G.T + tau[:, None] * H + step * G.T @ A)
            form = A + A.T + step * A.T @ A + cross.T @ cross
            return replace(candidate, cost=np.linalg.eigvalsh(form)[-1])
        except np.linalg.LinAlgError:
            return replace(candidate, cost=math.inf)

    def _along_step(
        self, at: Candidate, rate: float, radius: float, limit: float | None
    ) -> Iterator[tuple[float, Candidate]]:
        """Points on one linearised step, each with its share of the step."""
        problem, fixed = replace(self._searched, beta=rate), len(self.L)
        scaling = scaling_around(problem, at.P, at.gain, keep_size=True)
        lmis, identity = LureLmis(scaling.forward(problem)), picos.I(problem.size)
        lmis.Y = lmis.P * constant(scaling.gain_forward(at.gain))
        constraints = [lmis.P << (1 + radius) * identity, lmis.P >> identity / (1 + radius)]
        change: Any = None
        if limit is not None:
            # The change of G, in coordinates where it counts as it does in the LMI.
            axes, upper = np.linalg.qr(np.linalg.inv(scaling.states)[:, fixed:])
            moved = picos.RealVariable("moved", at.gain[fixed:].shape)
            lmis.Y += constant(axes) * moved
            back = constant(np.linalg.inv(upper) * scaling.rate)
            change = back * moved * constant(np.diag(1 / scaling.outputs))
            present = np.linalg.norm(upper @ at.gain[fixed:] * scaling.outputs) / scaling.rate
            constraints.append(abs(moved) <= radius * max(present, rate / scaling.rate) / 2)
            if math.isfinite(limit):
                usage = (constant(at.gain[fixed:]) + change) / (0.999 * limit)
                rows, columns = usage.shape
                constraints.append(symmetric([picos.I(columns)], [usage, picos.I(rows)]) >> 0)
        rise = picos.RealVariable("rise")
        beta = -at.cost if math.isfinite(at.cost) else 0.0
        demand = beta / scaling.rate * lmis.P + rate / scaling.rate * rise * identity
        minimise(-rise, constraints + [matrix << 0 for matrix in lmis.dissipation(demand)])
        if (solved := _solved(lmis, problem, scaling, at.gain)) is None:
            return
        if change is not None:
            solved.gain[fixed:] += change.np2d
        for share in (1.0, 0.7, 0.45, 0.25, 0.1, 0.03):
            names = ("P", "gain", "multipliers")
            mixed = {n: (1 - share) * getattr(at, n) + share * getattr(solved, n) for n in names}
            mixed["gain"][:fixed] = self.L
            if limit is None or np.linalg.norm(mixed["gain"][fixed:], 2) <= limit:
                yield share, self._rated(replace(at, **mixed))

    def stage(self, found: Candidate, decay: float) -> Stage | None:
        """A proved stage with these gains, and the best conditioned P that proves `decay`:

        min spread  with  dissipation(beta P) <= 0,  read' read <= P,  start' P start <= spread I.
        """
        problem = replace(self.problem, beta=self.beta(decay))
        scaling = scaling_around(problem, found.P, found.gain)
        scaled = scaling.forward(problem)
        lmis, spread = LureLmis(scaled), picos.RealVariable("spread")
        lmis.Y = lmis.P * constant(scaling.gain_forward(found.gain))
        # Of the error, only x is read, and the hum may start anywhere.
        read = scaled.weight[: len(self.L)] / np.linalg.norm(scaled.weight[: len(self.L)], 2)
        start = np.linalg.inv(scaled.weight)
        start = constant(start / np.linalg.norm(start, 2))
        constraints = [
            lmis.P >> constant(read.T @ read + 1e-3 * np.eye(problem.size)),
            start.T * lmis.P * start << spread * picos.I(problem.size),
            *lmis.cancellations(),
            *(matrix << 0 for matrix in lmis.dissipation(1.002 * scaled.beta * lmis.P)),
        ]
        status = minimise(spread + 1e-3 * picos.trace(lmis.P) / problem.size, constraints)
        candidates = [
            None if status == "infeasible" else _solved(lmis, problem, scaling, found.gain)
        ]
        candidates += [found] * (len(found.multipliers) == len(problem.box))
        stages = (proved(partial(self._prove, decay), candidate) for candidate in candidates)
        return next((solved.proof for solved in stages if solved), None)

    def _prove(self, decay: float, found: Candidate) -> Stage:
        plant, multipliers = self.plant, self._box.scattered(found.multipliers)
        gain, P, tau = exactly(found.gain, (found.P + found.P.T) / 2, multipliers)
        stage = Stage(gain, self.K, decay, decay / 2, P, None if self.problem.at_vertices else tau)
        stage = cancel_exactly(stage, (plant.G, plant.H, plant.C), self._box)
        prove_stage(plant, stage)
        return stage


def _solved(
    lmis: LureLmis, problem: LureProblem, scaling: Scaling, gain: Array
) -> Candidate | None:
    """The solver's P and multipliers in the model's units, with a copy of `gain`."""
    found = lmis.candidate(picos.trace(lmis.P))
    return found and replace(scaling.back(problem, found), gain=gain.copy())
