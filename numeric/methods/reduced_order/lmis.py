"""Finding the free gain L together with P: the polytopic method's LMIs, in P and P L."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, InputError, NoDesignError
from ....symbolic.lure.structure import floats
from ....symbolic.persidskii.algebra import Matrix
from ....symbolic.ranges.balls import Array
from ...certificates.lyapunov import Lyapunov
from ...certificates.records import exact, exact_texts
from ...certificates.stage import Stage
from ...plant.noise import NoiseLevels
from ...plant.scales import scales
from ...synthesis.lure_design import FEW_VERTICES
from ...synthesis.problem import Candidate, Frame, Problem
from ...synthesis.solver import memory_needed, refuse_oversized
from ...synthesis.solving import synthesise
from .equalities import Matrices
from .parametrisation import Freedom, is_wild, typical_size
from .polytope import covering, pieces_of

# Vertices times the order cubed, up to which the vertex LMIs take a fraction of a second.
_CHEAP_VERTICES = 4000


@dataclass(frozen=True, eq=False)
class Found:
    matrices: Matrices
    #: The record's entries for the proof.
    proof: Mapping[str, Any]


class Synthesis:
    def __init__(self, freedom: Freedom):
        self.freedom, self.form = freedom, freedom.form
        form, loop = freedom.form, freedom.loop
        self._pieces = list(pieces_of(loop))
        self._system = covering(loop, self._pieces, form.model.discrete)
        for piece, (low, high) in zip(self._pieces, self._system.slopes, strict=True):
            if is_wild(low, high, form.model.discrete):
                if piece.channel is None or piece.signal != 1:
                    raise InputError(
                        f"{piece.signal} enters the error's motion, and it or the slope beside it "
                        "has no bound. Give t and the states ranges under [domain], or give P."
                    )
                raise form.structure.unbounded(form.structure.channels[piece.channel])
        lows, highs = np.array(self._system.slopes).reshape(-1, 2).T
        self._widths = highs - lows
        self._bases = np.where(np.isfinite(lows), lows, highs)
        self._sides = np.where(np.isfinite(lows), 1, -1)
        self._active = np.flatnonzero(self._widths).tolist()
        self._is_bounded = bool(np.isfinite(self._widths).all())
        self.varies = any(piece.signal != 1 for piece in self._pieces)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The weights that turn e into the state's error, by each state's size, and e's sizes."""
        weight = typical_size(self.form, self.freedom.base.R)
        weight /= scales(self.form.model).states[:, None]
        lengths = np.linalg.norm(weight, axis=0)
        sizes = 1 / np.where(lengths > 0, lengths, lengths.max())
        return np.vstack([weight, np.diag((lengths == 0) / sizes)]), sizes

    def find(self, decay: float, levels: NoiseLevels, sharpness: float) -> Found:
        """Raises `NoDesignError` if the LMIs have no solution."""
        noise, order = self.freedom.noise(levels, sharpness), self.freedom.base.Pi.rows
        count = 2 ** len({self._system.ties[index] for index in self._active})
        has_vertices = self._is_bounded and count <= FEW_VERTICES
        if not self._active or (has_vertices and count * order**3 <= _CHEAP_VERTICES):
            return self._solve(decay, noise, count)
        try:
            return self._solve(decay, noise, 0)
        except NoDesignError:
            if not has_vertices or count * order**3 > 30 * _CHEAP_VERTICES:
                raise
        return self._solve(decay, noise, count)

    def _solve(self, decay: float, noise: Array, vertices: int) -> Found:
        """With no vertices, multipliers stand in for them."""
        system, active, model = self._system, self._active, self.form.model
        G, H = floats(system.G), floats(system.H)
        A = floats(system.A) + G * self._bases @ H
        at_vertices = bool(vertices)
        weight, sizes = self._sizes
        order, count = len(sizes), vertices or 1
        block = order * (1 + model.discrete) + len(active) * (not at_vertices)
        needed = memory_needed(order * len(A) + len(active), [(2 * count, block)])
        refuse_oversized(needed, "Split the model into smaller parts.")
        raw = Problem(
            A=A - np.eye(*A.shape) if model.discrete else A,
            G=(G * self._sides)[:, active],
            H=H[active],
            widths=self._widths[active],
            ties=tuple(system.ties[index] for index in active),
            noise=noise,
            weight=weight,
            leak=-math.expm1(-2 * decay) if model.discrete else 2 * decay,
            step=float(model.discrete),
            objective="h2",
            at_vertices=at_vertices,
            injected=(),
        )
        rows = np.linalg.norm(raw.middle()[order:] * sizes, axis=1)
        rate = 1.0 if model.discrete else max(scales(model).rate, decay)
        units = Frame(np.diag(sizes), np.where(rows > 0, rows, 1.0), rate)

        def prove(found: Candidate) -> Stage | None:
            # Where a gain should be 0, the solver leaves a trace that would cost arithmetic.
            gain = np.where(np.abs(found.gain) > 1e-11 * np.abs(found.gain).max(), found.gain, 0)
            found = units.back(raw, replace(found, gain=gain))
            if not all(np.isfinite(v).all() for v in (found.gain, found.P, found.multipliers)):
                return None
            gain = exact(found.gain * (not self.freedom.is_fixed))
            # A short gain keeps the exact matrices short, and lets a term cancel outright.
            short = gain.applyfunc(lambda value: sp.Rational(f"{float(value):.6g}"))
            stages = (self._prove(found, each, decay, at_vertices) for each in (short, gain))
            return next(filter(None, stages), None)

        return self._closed(synthesise(units.forward(raw), prove).stage)

    def _prove(
        self, found: Candidate, gain: Matrix, decay: float, at_vertices: bool
    ) -> Stage | None:
        multipliers = np.zeros(len(self._pieces))
        multipliers[self._active] = found.multipliers
        size = 1 / found.P.diagonal().min()
        weights = None if at_vertices else exact(multipliers * size)
        stage = Stage(decay, decay, gain, Matrix(), exact(found.P * size), weights)
        if not self._is_bounded:
            stage = self._cancelling(stage)
        system = self._system
        closed = replace(
            system, A=stage.closed(system.A), G=stage.closed(system.G), B=system.B[: gain.rows, :]
        )
        try:
            listed = None if stage.multipliers is None else list(stage.multipliers)
            Lyapunov(closed, stage.P, listed).prove_decay(decay)
        except CertificateError:
            return None
        return stage

    def _cancelling(self, stage: Stage) -> Stage:
        """The nearest P, P L and tau for which each monotone term cancels exactly in V'."""
        assert stage.multipliers is not None
        order, system = stage.P.rows, self._system
        roots = [math.sqrt(stage.P[row, row]) for row in range(order)]
        steps: list[sp.Symbol] = []

        def nudged(value: sp.Expr, size: float) -> sp.Expr:
            steps.append(sp.Dummy())
            return value + sp.Integer(2) ** math.frexp(size)[1] * steps[-1]

        lower = {
            (i, j): nudged(stage.P[i, j], roots[i] * roots[j])
            for i in range(order)
            for j in range(i + 1)
        }
        P = Matrix(order, order, lambda i, j: lower[max(i, j), min(i, j)])
        PL = (stage.P * stage.gain).applyfunc(lambda v: nudged(v, float(v)) if v else v)
        taus = stage.multipliers.applyfunc(lambda v: nudged(v, float(v)) if v else v)
        pushes = P * system.G[:order, :] - PL * system.G[order:, :]
        residual = Matrix.vstack(
            *(
                int(self._sides[c]) * pushes[:, c] + taus[c] * system.H[c, :].T
                for c in np.flatnonzero(np.isinf(self._widths)).tolist()
            )
        )
        slopes = residual.jacobian(steps)
        kept = list(slopes.T.rref()[1])
        slopes, misses = slopes[kept, :], residual[kept, :].xreplace(dict.fromkeys(steps, 0))
        solved = dict(zip(steps, -slopes.T * (slopes * slopes.T).LUsolve(misses), strict=True))
        P, PL, taus = (matrix.xreplace(solved) for matrix in (P, PL, taus))
        if P.det() == 0:
            return stage
        return replace(stage, P=P, gain=Matrix(P.LUsolve(PL)), multipliers=taus)

    def _closed(self, stage: Stage) -> Found:
        pieces = [
            replace(piece, G=stage.closed(piece.G)).record(*slopes)
            for piece, slopes in zip(self._pieces, self._system.slopes, strict=True)
        ]
        multipliers = None if stage.multipliers is None else exact_texts(stage.multipliers.T)
        proof = {"pieces": pieces, "P": exact_texts(stage.P), "multipliers": multipliers}
        return Found(self.freedom.matrices(stage.gain), proof)
