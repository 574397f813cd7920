"""Finding the free gain L together with P, from the LMIs of `synthesis.lmis` for

    e' = [I, -L] (S0 + S1 slopes J) e,

where S0 and S1 are stacked as in `parametrisation`. These are the paper's Theorems 1 and 2.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ....errors import CertificateError, InputError, NoDesignError
from ....symbolic.language.constants import Array, floats
from ....symbolic.persidskii.algebra import Matrix
from ...certificates.lyapunov import Lyapunov
from ...certificates.records import exact_texts
from ...certificates.stage import Stage
from ...plant.noise import NoiseLevels
from ...plant.scales import scales
from ...synthesis.cancellation import cancel_exactly
from ...synthesis.problem import CHEAP_WORK, FEW_VERTICES, Candidate, LureProblem, formulations
from ...synthesis.scaling import Scaling
from ...synthesis.solver import Formulation
from ...synthesis.solving import exactly, synthesise
from .equalities import Matrices
from .parametrisation import Parametrisation, typical_size
from .polytope import covering, pieces_of


@dataclass(frozen=True, eq=False)
class Found:
    matrices: Matrices
    #: The record's entries for the proof.
    proof: Mapping[str, Any]


class Synthesis:
    def __init__(self, family: Parametrisation):
        self.family, self.form = family, family.form
        form, loop, discrete = family.form, family.loop, family.form.model.discrete
        self._pieces = list(pieces_of(loop))
        self._system = covering(loop, self._pieces, discrete)
        for piece in map(self._pieces.__getitem__, self._system.box.without_sector(discrete)):
            if piece.channel is None or piece.signal != 1:
                raise InputError(
                    f"{piece.signal} enters the error's motion, and it or the slope beside it "
                    "has no bound. Give t and the states ranges under [domain], or give P."
                )
            form.structure.refuse([piece.channel])
        self.varies = any(piece.signal != 1 for piece in self._pieces)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The weights that turn e into the state's error, by each state's size, and e's sizes."""
        weight = typical_size(self.form, self.family.base.R)
        weight /= scales(self.form.model).states[:, None]
        lengths = np.linalg.norm(weight, axis=0)
        sizes = 1 / np.where(lengths > 0, lengths, lengths.max())
        return np.vstack([weight, np.diag((lengths == 0) / sizes)]), sizes

    def find(self, decay: float, levels: NoiseLevels, rate_noise: float) -> Found:
        """Raises `NoDesignError` if the LMIs have no solution."""
        noise, (rows, order) = self.family.noise(levels, rate_noise), self._system.A.shape
        base = Formulation(order, rows - order, self._system.box, self._system.discrete)
        first, *others = formulations(base, most_work=CHEAP_WORK / 4)
        try:
            return self._solve(first, decay, noise)
        except NoDesignError:
            if not others or base.box.vertex_count > FEW_VERTICES:  # a search makes many trials
                raise
        return self._solve(others[0], decay, noise)

    def _solve(self, form: Formulation, decay: float, noise: Array) -> Found:
        system, model, (weight, sizes) = self._system, self.form.model, self._sizes
        matrices = floats(system.A), floats(system.G), floats(system.H)
        raw = LureProblem.of(form, matrices, noise, weight, decay)
        rows = np.linalg.norm(raw.middle()[form.order :] * sizes, axis=1)
        rate = 1.0 if model.discrete else max(scales(model).rate, decay)
        units = Scaling(np.diag(sizes), np.where(rows > 0, rows, 1.0), rate)

        def prove(found: Candidate) -> Stage:
            # Where a gain should be 0, the solver leaves a trace that would cost arithmetic.
            gain = np.where(np.abs(found.gain) > 1e-11 * np.abs(found.gain).max(), found.gain, 0)
            found = units.back(raw, replace(found, gain=gain * (not self.family.is_fixed)))
            size, multipliers = 1 / found.P.diagonal().min(), form.box.scattered(found.multipliers)
            L, P, tau = exactly(found.gain, found.P * size, multipliers * size)
            K = Matrix.zeros(len(form.box), 0)
            stage = Stage(L, K, decay, decay, P, None if form.at_vertices else tau)
            # A short gain keeps the exact matrices short, and lets a term cancel outright.
            short = L.applyfunc(lambda value: sp.Rational(f"{float(value):.6g}"))
            with contextlib.suppress(CertificateError):
                return self._prove(replace(stage, gain=short))
            return self._prove(stage)

        return self._closed(synthesise(units.forward(raw), prove).proof)

    def _prove(self, stage: Stage) -> Stage:
        system, order = self._system, stage.P.rows
        matrices = system.G, system.H, Matrix.zeros(0, order)
        stage = cancel_exactly(stage, matrices, system.box, free_gain=True)
        A, G = stage.closed(system.A), stage.closed(system.G)
        closed = replace(system, A=A, G=G, B=system.B[:order, :])
        listed = None if stage.multipliers is None else list(stage.multipliers)
        Lyapunov(closed, stage.P, listed).prove_decay(stage.decay)
        return stage

    def _closed(self, stage: Stage) -> Found:
        box = self._system.box
        pieces = [
            replace(piece, G=stage.closed(piece.G)).record(low, high)
            for piece, low, high in zip(self._pieces, box.lows, box.highs, strict=True)
        ]
        multipliers = None if stage.multipliers is None else exact_texts(stage.multipliers.T)
        proof = {"pieces": pieces, "P": exact_texts(stage.P), "multipliers": multipliers}
        return Found(self.family.matrices(stage.gain), proof)
