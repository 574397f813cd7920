"""The LMIs of a `LureProblem`, in P, Y = P L, the multipliers T = diag(tau), and S = T K.

For a stacked matrix M, PM stands for P [I, -L] M = [P, -Y] M, and C for the output rows of A.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import picos

from ...symbolic.language.constants import Array
from .problem import Candidate, LureProblem
from .solver import constant, symmetric, value_of


class LureLmis:
    #: The vertices to cover, if not all of them.
    only: Array | None = None

    def __init__(self, problem: LureProblem, P: Any = None, Y: Any = None, label: str = ""):
        """P and Y are unknowns of their own, unless they are given as expressions. Several of
        these in one program need different labels.
        """
        self.problem, self._label = problem, label
        size, channels = problem.size, len(problem.widths)
        self.P = picos.SymmetricVariable("P", size) if P is None else P
        self.Y = picos.RealVariable("Y", (size, len(problem.A) - size)) if Y is None else Y
        self.tau = None
        if not problem.at_vertices:
            self.tau = picos.RealVariable(f"tau{label}", channels, lower=0)
        self.S = None
        if problem.injected:
            self.S = picos.RealVariable("S", (channels, len(problem.injected)))
        self._finite = np.flatnonzero(np.isfinite(problem.widths)).tolist()

    def closed(self, stacked: Array) -> Any:
        """P [I, -L] times a stacked matrix."""
        size = self.problem.size
        return self.P * constant(stacked[:size]) - self.Y * constant(stacked[size:])

    def _arguments(self, tau: Any) -> Any:
        """T (H - K C)."""
        problem = self.problem
        arguments = picos.diag(tau) * constant(problem.H)
        if self.S is None:
            return arguments
        return arguments - self.S * constant(problem.A[problem.size :][list(problem.injected)])

    def dissipation(
        self, Q: Any, B: Array | None = None, level: Any = None, tau: Any = None
    ) -> Iterator[Any]:
        """Matrices that, if negative, give V' + e' Q e <= d' level d for every slope:

            [ PA + PA' + Q          *               *        *  ]
            [ PG' + T (H - K C)     -2 T / width    *        *  ]
            [ PB'                   0               -level   *  ]
            [ r PA                  r PG            r PB     -P ]      r = sqrt(step)

        The second row is the circle criterion. Without it there is one matrix for each vertex,
        with A + G diag(slopes) H for A. The third is for an input B, the last for discrete time.
        """
        problem, finite, r = self.problem, self._finite, math.sqrt(self.problem.step)
        PG = PB = sector_row = input_row = None
        if problem.at_vertices:
            vertices = problem.box.vertices() if self.only is None else self.only
            motions = [problem.A + problem.G * slopes @ problem.H for slopes in vertices]
        else:
            motions, tau = [problem.A], self.tau if tau is None else tau
        if finite and not problem.at_vertices:
            PG, TH = self.closed(problem.G[:, finite]), self._arguments(tau)[finite, :]
            two_over_width = constant(2 / problem.widths[finite, None])
            sector_row = [PG.T + TH, -picos.diag(two_over_width ^ tau[finite])]
        if B is not None:
            PB = self.closed(B)
            input_row = [PB.T, 0, -level * picos.I(B.shape[1])]
        for PA in map(self.closed, motions):
            yield symmetric(
                [PA + PA.T + Q],
                sector_row,
                input_row,
                [*(0 if PM is None else r * PM for PM in (PA, PG, PB)), -self.P] if r else None,
            )

    def cancellations(self) -> list[Any]:
        """PG_c + (T (H - K C))_c' = 0, for each channel c of unbounded slope."""
        unbounded = self.problem.box.unbounded
        if not unbounded:
            return []
        residual = self.closed(self.problem.G[:, unbounded])
        residual = (residual + self._arguments(self.tau)[unbounded, :].T).vec
        # CVXOPT needs independent equalities, and the symmetry of P repeats some.
        generator, samples = np.random.default_rng(0), []
        unknowns = sorted(residual.variables, key=lambda unknown: str(unknown.name))
        for _ in range(len(residual) + 5):
            for unknown in unknowns:
                unknown.internal_value = generator.random(unknown.dim).tolist()
            samples.append(np.ravel(residual.value_as_matrix))
        for unknown in unknowns:
            unknown.internal_value = None
        _, sizes, axes = np.linalg.svd(samples, full_matrices=False)
        return [constant(axes[sizes > 1e-10 * sizes[0]]) * residual == 0]

    def variance(self, noise: Array) -> tuple[Any, list[Any]]:
        """trace(B' P B) for B = [I, -L] noise, as trace(Z) with the constraint

        [ Z     PB' ]
        [ PB    P   ]  >= 0.
        """
        size = self.problem.size
        outputs = len(noise) - size
        # Rotated so that only as many inputs as there are outputs pass through the gain.
        rotated = noise @ np.linalg.qr(noise[size:].T, mode="complete")[0]
        direct = rotated[:size, outputs:]
        Z = picos.SymmetricVariable(f"Z{self._label}", outputs)
        PB = self.closed(rotated[:, :outputs])
        cost = (self.P | constant(direct @ direct.T)) + picos.trace(Z)
        constraints = [symmetric([Z], [PB, self.P]) >> 0]
        if self.S is not None and self.tau is not None:
            # The noise that the injection lets in: (K v)^2 for each channel, weighed by its tau.
            seen = self.S * constant(rotated[size:][list(self.problem.injected), :outputs])
            bound = picos.SymmetricVariable("Z_K", outputs)
            constraints.append(symmetric([bound], [seen, picos.diag(self.tau)]) >> 0)
            cost += picos.trace(bound) / 2
        return cost, constraints

    def sensitivity(self, noise: Array, margin: float, steady: bool) -> tuple[Any, list[Any]]:
        """The objective, and all constraints. With W = weight' weight:

            h2:    min trace(B' P B)   with  V' + beta V <= 0,  V' + e' W e <= 0
            hinf:  min level           with  V' + beta V <= 0,  V' + e' W e <= level |d|^2
            iss:   min level           with  V' + beta V <= level |d|^2,  P >= W

        `steady` trades a little of the objective for a smaller gain.
        """
        problem, P = self.problem, self.P
        weight = constant(problem.weight.T @ problem.weight)
        falling = problem.beta_with(margin) * P
        variance, defining = self.variance(noise)
        constraints = self.cancellations()
        level = picos.RealVariable("level")
        if problem.objective == "iss":
            constraints += [P >> weight, *(m << 0 for m in self.dissipation(falling, noise, level))]
            if steady:
                return level + 1e-4 * variance, constraints + defining
            return level, constraints
        constraints += [matrix << 0 for matrix in self.dissipation(falling)] + defining
        tau = None
        if self.tau is not None and self.S is None and len(self._finite) == len(problem.widths):
            tau = picos.RealVariable("tau_cost", len(self._finite), lower=0)
        if problem.objective == "h2":
            return variance, constraints + [m << 0 for m in self.dissipation(weight, tau=tau)]
        constraints += [m << 0 for m in self.dissipation(weight, noise, level, tau)]
        # The worst-case gain alone often has its infimum at an infinite L.
        return level + (1e-1 if steady else 1e-2) * variance, constraints

    def centring(self) -> tuple[Any, list[Any]]:
        """min violation  with  dissipation(beta P) <= violation I,  I <= P <= 1000 I.

        Everything is bounded, so there always is a solution.
        """
        violation = picos.RealVariable("violation")
        identity = picos.I(self.problem.size)
        constraints = [self.P >> identity, self.P << 1e3 * identity, *self.cancellations()]
        constraints += [
            abs(bounded) <= 1e5 for bounded in (self.Y, self.tau, self.S) if bounded is not None
        ]
        for matrix in self.dissipation(self.problem.beta * self.P):
            constraints.append(matrix << violation * picos.I(matrix.shape[0]))
        return violation, constraints

    def candidate(self, cost: Any) -> Candidate | None:
        problem = self.problem
        P, Y, reached = value_of(self.P), value_of(self.Y), value_of(cost)
        if P is None or Y is None or reached is None or not np.linalg.eigvalsh(P)[0] > 0:
            return None
        multipliers = np.zeros(len(problem.widths))
        injection = np.zeros((len(problem.widths), Y.shape[1]))
        if self.tau is not None and (tau := value_of(self.tau)) is not None:
            multipliers = tau.ravel().clip(0)
        if self.S is not None and (S := value_of(self.S)) is not None:
            injection[:, problem.injected] = S / multipliers.clip(1e-100)[:, None]
        try:
            gain = np.asarray(np.linalg.solve(P, Y), dtype=float)
        except np.linalg.LinAlgError:  # definite only by rounding
            return None
        return Candidate(P, gain, injection, multipliers, reached.item())
