"""The circle criterion of a `LureProblem` as a Riccati equation: the guaranteed-cost filter.

With the slopes centred, their half-widths Gamma, and Lambda = Gamma / T for the multipliers T,

    [Q S; S' R] = noise noise' + G Lambda G',      M = C' inv(R) C - H' Gamma^2 inv(Lambda) H,

    (A_c + beta/2 I) X + X (A_c + beta/2 I)' - X M X + Q - S inv(R) S' = 0,    A_c = A - S inv(R) C,

gives L = (X C' + S) inv(R) and P = inv(X), for which V' + beta V <= |d|^2. In discrete time, with
rho^2 = 1 - beta step and D = I + step A_c, the equation and the gain are

    X = D inv(rho^2 inv(X) + step M) D' + step (Q - S inv(R) S'),
    L = (D inv(rho^2 inv(X) + step M) C' + S) inv(R),

and they need rho^2 inv(X) > step H' Gamma^2 inv(Lambda) H. X bounds the error's covariance. The
cost is trace(W X) for h2, and the largest eigenvalue of W X for iss, with W = weight' weight.
For `volume`, which serves the search, it is the n-th root of det(X).

For a given L the same equations hold with A - L C for A_c, [I, -L] [Q S; S' R] [I, -L]' for the
last term, and no C' inv(R) C in M.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...symbolic.language.constants import Array
from .doubling import solve_riccati
from .extended import (
    Extended,
    Matrix,
    diagonal_of,
    inverse,
    is_definite,
    log_determinant,
    nearest,
    symmetric_part,
)
from .problem import LureProblem

#: The Schatten norm that stands in for the largest eigenvalue, which is not smooth.
_ORDER = 64


@dataclass(frozen=True, eq=False)
class RiccatiFilter:
    """The solution for Lambda = exp(logs), with the slopes narrowed to `share` of their range.

    Making one raises `LinAlgError` where there is none.
    """

    problem: LureProblem
    logs: Array
    share: float
    #: For the Cayley transform.
    shift: float
    extended: bool = False
    #: L, if it is not to be the best one.
    given: Array | None = None

    def __post_init__(self) -> None:
        if not (is_definite(self.X) and (not self._is_limited or is_definite(self._room))):
            raise np.linalg.LinAlgError("the solution is not positive")
        if not math.isfinite(self.merit):
            raise np.linalg.LinAlgError("the cost is not finite")

    def _lifted(self, matrix: Array) -> Matrix:
        return Extended.of(matrix) if self.extended else matrix

    @cached_property
    def _sectors(self) -> Array:
        """Gamma^2 inv(Lambda)."""
        return np.asarray((self.share * self.problem.box.radii) ** 2 * np.exp(-self.logs))

    @property
    def _kept(self) -> float:
        """rho^2."""
        return 1 - self.problem.beta * self.problem.step

    @cached_property
    def _inputs(self) -> list[Matrix]:
        """B and D, with [B; D] [B; D]' = [Q S; S' R]."""
        inputs = np.hstack([self.problem.noise, self.problem.G * np.exp(self.logs / 2)])
        return list(map(self._lifted, np.split(inputs, [self.problem.size])))

    @cached_property
    def _middle(self) -> list[Matrix]:
        """A and C."""
        return list(map(self._lifted, np.split(self.problem.middle(), [self.problem.size])))

    @cached_property
    def _equation(self) -> tuple[Matrix, Matrix, Matrix]:
        """A, M and Q for `solve_riccati`."""
        problem, step, (A, C), (B, D) = self.problem, self.problem.step, self._middle, self._inputs
        H, identity, L = self._lifted(problem.H.T), np.eye(problem.size), self.given
        M = H * -self._sectors @ H.T
        if L is None:
            precision = inverse(D @ D.T)
            L, M = B @ D.T @ precision, M + C.T @ precision @ C
        A, B = A - L @ C, B - L @ D
        if not step:
            return A + problem.beta / 2 * identity, M, B @ B.T
        A = (A * step + identity) * self._kept**-0.5
        return A, M * (step / self._kept), B @ B.T * step

    def _solved(self, A: Matrix, M: Matrix | None, Q: Matrix) -> Matrix:
        return solve_riccati(A, M, Q, None if self.problem.step else self.shift)

    @cached_property
    def X(self) -> Matrix:
        return self._solved(*self._equation)

    @property
    def _is_limited(self) -> bool:
        return bool(self.problem.step and self._sectors.any())

    @property
    def _barrier(self) -> float:
        """The weight of the side condition in the merit."""
        return 1.0 if self.problem.objective == "volume" else 0.01 / len(self.logs)

    @cached_property
    def _arguments(self) -> Matrix:
        """H' with its columns scaled, so that the side condition is `_room` > 0."""
        factors = np.sqrt(self._sectors * self.problem.step / self._kept)
        return self._lifted(self.problem.H.T) * factors

    @cached_property
    def _room(self) -> Matrix:
        return self._arguments.T @ self.X @ self._arguments * -1 + np.eye(len(self.logs))

    @cached_property
    def _worst_motion(self) -> Matrix:
        """The closed loop under the worst slopes, which carries a change of Q into X."""
        A, M, _ = self._equation
        return A @ inverse(self.X @ M + np.eye(len(A))) if self.problem.step else A - self.X @ M

    @cached_property
    def _carried(self) -> Matrix:
        """What stands before C' in L."""
        return self._worst_motion @ self.X * self._kept**-0.5 if self.problem.step else self.X

    @cached_property
    def gain(self) -> Matrix:
        return self._best_gain if self.given is None else self._lifted(self.given)

    @cached_property
    def _best_gain(self) -> Matrix:
        (B, D), C = self._inputs, self._middle[1]
        return (self._carried @ C.T + B @ D.T) @ inverse(D @ D.T)

    @cached_property
    def P(self) -> Matrix:
        return symmetric_part(inverse(self.X))

    @property
    def multipliers(self) -> Array:
        return np.asarray(self.problem.box.radii * np.exp(-self.logs))

    @cached_property
    def _objective(self) -> tuple[float, Matrix]:
        """The logarithm of the cost, and its derivative by X."""
        weight, size = self.problem.weight, self.problem.size
        if self.problem.objective == "volume":
            return log_determinant(self.X) / size, self.P * (1 / size)
        covariance = nearest(weight @ self.X @ weight.T)
        if self.problem.objective == "h2":
            return float(np.log(np.trace(covariance))), weight.T @ weight / np.trace(covariance)
        levels, axes = np.linalg.eigh(covariance)
        shares, axes = (levels / levels[-1]).clip(1e-3), weight.T @ axes
        total = float(np.sum(shares**_ORDER))
        slope = axes * shares ** (_ORDER - 1) @ axes.T / (levels[-1] * total)
        return math.log(levels[-1]) + math.log(total) / _ORDER, slope

    @cached_property
    def merit(self) -> float:
        """The logarithm of the cost, with the barrier."""
        if not self._is_limited:
            return self._objective[0]
        room = log_determinant(self._room)
        return float(self._objective[0] - self._barrier * room)

    @cached_property
    def _adjoint(self) -> tuple[Matrix, Array]:
        """The derivative of the merit by Q, and its own by the logarithm of each sector."""
        slope, own = self._lifted(self._objective[1]), np.zeros(len(self.logs))
        if self._is_limited:
            pressure, weight = inverse(self._room), self._barrier
            slope = slope + self._arguments @ pressure @ self._arguments.T * weight
            own = weight * (nearest(pressure).diagonal() - 1)
        return self._solved(self._worst_motion.T, None, slope) * (self.problem.step or 1), own

    @cached_property
    def _sensitivities(self) -> tuple[Array, Array]:
        """The derivatives of the merit by each Lambda through Q, and by each sector through M."""
        problem, (Z, own) = self.problem, self._adjoint
        G = self.gain @ problem.G[problem.size :] - problem.G[: problem.size]
        H = self._carried @ problem.H.T
        by_sector = diagonal_of(H, Z @ H) + own / self._sectors.clip(1e-300)
        return diagonal_of(G, Z @ G).clip(1e-300), by_sector.clip(1e-300)

    @property
    def slopes(self) -> tuple[Array, Array]:
        """The merit's gradient by `logs` is the first less the second. Both are positive."""
        by_lambda, by_sector = self._sensitivities
        return by_lambda * np.exp(self.logs), by_sector * self._sectors

    def first_order_lambda(self) -> Array:
        """At no share: the best Lambda to first order, plus what the side condition needs."""
        (by_lambda, by_sector), problem = self._sensitivities, self.problem
        radii, variances = problem.box.radii, diagonal_of(problem.H.T, self.X @ problem.H.T)
        least = radii**2 * variances * problem.step / self._kept
        return np.asarray(radii * np.sqrt(by_sector / by_lambda) + least)

    @property
    def gradient(self) -> Array:
        return np.asarray(np.subtract(*self.slopes))

    def preconditioned(self, vector: Array) -> Array:
        return np.asarray(vector / np.add(*self.slopes).clip(1e-300))

    def moved(self, step: Array) -> RiccatiFilter:
        return replace(self, logs=self.logs + step)

    def by_gain(self) -> tuple[Array, Array, Array]:
        """The merit's gradient by a given L, and the Hessian's factors: dL to left dL right."""
        Z, D, C = 2 * self._adjoint[0], self._inputs[1], self._middle[1]
        R = D @ D.T
        return Z @ (self.gain - self._best_gain) @ R, Z, R + self.problem.step * C @ self.X @ C.T

    @cached_property
    def by_beta(self) -> float:
        """The merit's derivative by beta. It has no bound where the solution is about to vanish."""
        (Z, own), carried = self._adjoint, self._carried
        through_X = diagonal_of(Z @ carried, carried @ self.P).sum()
        return float(through_X + own.sum() * self.problem.step / self._kept)

    def next_shift(self) -> float:
        A, C = self._middle
        sizes = np.abs(np.linalg.eigvals(nearest(A - self.gain @ C)))
        # Off the mean, where an unstable pole that the filter mirrors would make A singular.
        return 1.7 * math.sqrt(sizes.max() * max(sizes.min(), 1e-6 * sizes.max()))
