"""The filter's gain G for a fixed observer, and the Lyapunov function of the whole loop.

With L fixed, P [L; G] is bilinear in P and G. Each round solves the LMI that is linearised about
the last P and G, and then goes as far along that step as the true inequality allows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import picos
import sympy as sp
from scipy import linalg

from ....errors import CertificateError
from ....symbolic.lure.structure import corners, floats
from ....symbolic.ranges.balls import Array
from ...certificates.lyapunov import MAX_VERTICES
from ...certificates.records import exact
from ...certificates.stage import Stage, prove
from ...plant.lure import Plant
from ...plant.scales import scales
from ...synthesis.cancellation import cancel_exactly
from ...synthesis.lmis import Inequalities
from ...synthesis.problem import Candidate, Frame, Problem, frame_around
from ...synthesis.solver import constant, memory_needed, minimise, refuse_oversized, symmetric
from .exosystem import Exosystem
from .filter import pole_decay
from .initial_gains import best_of, discrete_lyapunov, polished, trial_gains

_ROUNDS = 25
#: Rounds that gain less than this share of the decay count as no progress.
_PROGRESS = 0.02
_FEW_VERTICES = 16


class Loop:
    """An observer with the gains L and K, on the extended plant, with the filter's gain open.

    A `Candidate` holds [L; G] as its gain, and as its cost minus the leak that its P proves.
    """

    def __init__(self, exosystem: Exosystem, plant: Plant, L: Array, K: sp.MatrixBase, form: str):
        self._exosystem, self.plant, self.L, self.K = exosystem, plant, L, K
        driven, channels = plant.driven(K), plant.structure.channels
        self.active = [i for i, c in enumerate(channels) if i not in driven and c.low < c.high]
        lows, highs = np.array([(c.low, c.high) for c in channels]).reshape(-1, 2).T
        widths, ties = (highs - lows)[self.active], [channels[i].tie for i in self.active]
        if form == "auto":
            is_small = np.isfinite(widths).all() and 2 ** len(set(ties)) <= _FEW_VERTICES
            form = "vertices" if is_small else "multipliers"
        at_vertices = form == "vertices" or not self.active
        count = min(2 ** len(set(ties)), 2 * MAX_VERTICES) if at_vertices else 1
        blocks = [(count, plant.size * 2 + len(ties))]
        refuse_oversized(memory_needed(plant.size**2 // 2, blocks), "Use the form 'multipliers'.")
        G, H = floats(plant.G), floats(plant.H - K * plant.C)
        A = floats(plant.A) + G * np.where(np.isfinite(lows), lows, highs) @ H
        sizes = scales(exosystem.model)
        self._sizes = np.concatenate([sizes.states, exosystem.sizes])
        self.step = (plant.period or 1.0) if plant.discrete else None
        self.problem = Problem(
            A=A - np.eye(*A.shape) if plant.discrete else A,
            G=(G * np.where(np.isfinite(lows), 1, -1))[:, self.active],
            H=H[self.active],
            widths=widths,
            ties=tuple(ties),
            noise=np.zeros((len(A), 0)),
            weight=np.diag(1 / self._sizes),
            leak=0.0,
            step=float(plant.discrete),
            objective="iss",
            at_vertices=at_vertices,
            injected=(),
        )
        # The search leaves out the equalities of unbounded slopes. `stage` puts them in.
        finite = np.isfinite(widths)
        self._searched = replace(
            self.problem,
            G=self.problem.G[:, finite],
            H=self.problem.H[finite],
            widths=widths[finite],
            ties=tuple(np.array(ties, dtype=int)[finite].tolist()),
            at_vertices=at_vertices or not finite.any(),
        )

    def leak(self, decay: float) -> float:
        return -math.expm1(-2 * decay * self.step) if self.step else 2 * decay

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
        ties = list(self._searched.ties)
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
        return np.asarray(polished(loops, gain / units, enough, units / (0.998 * limit)) * units)

    def search(self, filter_gain: Array, wanted: float, *, limit: float | None) -> Candidate:
        """Raise the proved decay towards `wanted`. G moves within `limit`; None keeps it fixed."""
        best, reach, stalled = self._first(filter_gain), 0.5, 0
        wanted = min(wanted, 0.97 * self.speed(filter_gain)) if limit is None else wanted
        for _ in range(_ROUNDS):
            if self.decay(best) >= wanted or stalled >= 2:
                break
            pace = abs(self.leak(max(self.decay(best), wanted / 8)))
            trials = list(self._along_step(best, pace, reach if limit else 9.0, limit))
            share, found = min(trials, key=lambda trial: trial[1].cost, default=(0.0, best))
            progress = (best.cost - found.cost) / abs(best.cost or 1)
            stalled = 0 if progress > _PROGRESS or math.isinf(best.cost) else stalled + 1
            reach = min(max(reach * (2 if share >= 1 and progress > 0 else 0.6), 0.02), 2.0)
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
        pushes = np.hstack([np.eye(len(P)), -gain]) @ problem.G
        effects = np.einsum("ic,ij,jc->c", pushes, P, pushes).clip(1e-300)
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
                ends = corners([(0, width) for width in problem.widths], problem.ties)
                motions = [A + G * slopes @ H for slopes in ends]
                forms = [M + M.T + step * M.T @ M for M in motions]
            else:
                slack = np.linalg.cholesky(np.diag(2 * tau / problem.widths) - step * G.T @ G)
                cross = np.linalg.solve(slack, G.T + tau[:, None] * H + step * G.T @ A)
                forms = [A + A.T + step * A.T @ A + cross.T @ cross]
            return replace(candidate, cost=max(np.linalg.eigvalsh(form)[-1] for form in forms))
        except np.linalg.LinAlgError:
            return replace(candidate, cost=math.inf)

    def _along_step(
        self, at: Candidate, pace: float, reach: float, limit: float | None
    ) -> Iterator[tuple[float, Candidate]]:
        """Points on one linearised step, each with its share of the step."""
        problem, fixed = replace(self._searched, leak=pace), len(self.L)
        frame = frame_around(problem, at.P, at.gain, keep_size=True)
        lmis, identity = Inequalities(frame.forward(problem)), picos.I(problem.size)
        lmis.Y = lmis.P * constant(frame.gain_forward(at.gain))
        constraints = [lmis.P << (1 + reach) * identity, lmis.P >> identity / (1 + reach)]
        change: Any = None
        if limit is not None:
            # The change of G, in coordinates where it counts as it does in the LMI.
            axes, upper = np.linalg.qr(np.linalg.inv(frame.states)[:, fixed:])
            moved = picos.RealVariable("moved", at.gain[fixed:].shape)
            lmis.Y += constant(axes) * moved
            back = constant(np.linalg.inv(upper) * frame.rate)
            change = back * moved * constant(np.diag(1 / frame.outputs))
            present = np.linalg.norm(upper @ at.gain[fixed:] * frame.outputs) / frame.rate
            constraints.append(abs(moved) <= reach * max(present, pace / frame.rate) / 2)
            if math.isfinite(limit):
                usage = (constant(at.gain[fixed:]) + change) / (0.999 * limit)
                rows, columns = usage.shape
                constraints.append(symmetric([[picos.I(columns)], [usage, picos.I(rows)]]) >> 0)
        rise = picos.RealVariable("rise")
        leak = -at.cost if math.isfinite(at.cost) else 0.0
        demand = leak / frame.rate * lmis.P + pace / frame.rate * rise * identity
        minimise(-rise, constraints + [matrix << 0 for matrix in lmis.dissipation(demand)])
        if (solved := _solved(lmis, problem, frame, at.gain)) is None:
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
        """A proved stage with these gains. Its P is the roundest that proves `decay`."""
        problem = replace(self.problem, leak=self.leak(decay))
        frame = frame_around(problem, found.P, found.gain)
        scaled = frame.forward(problem)
        lmis, spread = Inequalities(scaled), picos.RealVariable("spread")
        lmis.Y = lmis.P * constant(frame.gain_forward(found.gain))
        # Of the error, only x is read, and the hum may start anywhere.
        read = scaled.weight[: len(self.L)] / np.linalg.norm(scaled.weight[: len(self.L)], 2)
        start = np.linalg.inv(scaled.weight)
        start = constant(start / np.linalg.norm(start, 2))
        constraints = [
            lmis.P >> constant(read.T @ read + 1e-3 * np.eye(problem.size)),
            start.T * lmis.P * start << spread * picos.I(problem.size),
            *lmis.cancellations(),
            *(matrix << 0 for matrix in lmis.dissipation(1.002 * scaled.leak * lmis.P)),
        ]
        status = minimise(spread + 1e-3 * picos.trace(lmis.P) / problem.size, constraints)
        candidates = [None if status == "infeasible" else _solved(lmis, problem, frame, found.gain)]
        candidates += [found] * (len(found.multipliers) == len(self.active))
        return next(filter(None, (self._proved(c, decay) for c in candidates if c)), None)

    def _proved(self, candidate: Candidate, decay: float) -> Stage | None:
        multipliers = np.zeros(self.K.rows)
        multipliers[self.active] = candidate.multipliers
        stage = Stage(
            decay,
            decay / 2,
            exact(candidate.gain),
            self.K,
            exact((candidate.P + candidate.P.T) / 2),
            None if self.problem.at_vertices else exact(multipliers),
        )
        unbounded = [self.active[index] for index in np.flatnonzero(np.isinf(self.problem.widths))]
        if unbounded:
            stage = cancel_exactly(self.plant, stage, unbounded, False)
        try:
            prove(self.plant, stage)
        except CertificateError:
            return None
        return stage


def _solved(lmis: Inequalities, problem: Problem, frame: Frame, gain: Array) -> Candidate | None:
    """The solver's P and multipliers in the model's units, with a copy of `gain`."""
    found = lmis.candidate(picos.trace(lmis.P))
    return found and replace(frame.back(problem, found), gain=gain.copy())
