"""Changes of coordinates in which the LMIs are well conditioned."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._warning_filters import filtered
from ...symbolic.language.constants import Array
from .problem import Candidate, LureProblem


@dataclass(frozen=True, eq=False)
class Scaling:
    """New coordinates: e = states e_new, y = outputs y_new, and time counted in 1 / rate."""

    states: Array
    outputs: Array
    rate: float

    def _channel_scales(self, problem: LureProblem) -> tuple[Array, Array]:
        """The sizes of each argument, and of each slope."""
        arguments = _nonzero(np.linalg.norm(problem.H @ self.states, axis=1))
        effects = _nonzero(np.linalg.norm(self._rows(problem.G), axis=0)) * arguments
        return arguments, np.where(np.isfinite(problem.widths), problem.widths, 1 / effects)

    def _rows(self, stacked: Array) -> Array:
        size = len(self.states)
        motion = np.linalg.solve(self.states, stacked[:size]) / self.rate
        return np.vstack([motion, stacked[size:] / self.outputs[:, None]])

    def forward(self, problem: LureProblem) -> LureProblem:
        arguments, slopes = self._channel_scales(problem)
        time = 1 if problem.objective == "iss" else math.sqrt(self.rate)
        return replace(
            problem,
            A=self._rows(problem.A) @ self.states,
            G=self._rows(problem.G) * arguments * slopes,
            H=problem.H @ self.states / arguments[:, None],
            box=replace(problem.box, highs=problem.widths / slopes),
            noise=self._rows(problem.noise),
            weight=problem.weight @ self.states / time,
            beta=problem.beta / self.rate,
            step=problem.step * self.rate,
        )

    def then(self, inner: "Scaling") -> "Scaling":
        """Both at once, where `inner` was found in these new coordinates."""
        return Scaling(
            self.states @ inner.states, self.outputs * inner.outputs, self.rate * inner.rate
        )

    def gain_back(self, gain: Array) -> Array:
        return np.asarray(self.rate * self.states @ gain / self.outputs)

    def gain_forward(self, gain: Array) -> Array:
        return np.asarray(np.linalg.solve(self.states, gain) * self.outputs / self.rate)

    def back(self, problem: LureProblem, found: Candidate) -> Candidate:
        """A solution of `forward(problem)`, as one of `problem`."""
        arguments, slopes = self._channel_scales(problem)
        inverse = np.linalg.inv(self.states)
        P = inverse.T @ found.P @ inverse
        return Candidate(
            (P + P.T) / 2,
            self.gain_back(found.gain),
            arguments[:, None] * found.injection / self.outputs,
            found.multipliers * self.rate / (slopes * arguments**2),
            found.cost,
        )


def scaling_around(
    problem: LureProblem, P: Array, gain: Array, *, keep_size: bool = False
) -> Scaling:
    """Coordinates in which this P is the identity and the observer's poles are near 1."""
    size, middle = problem.size, problem.middle()
    poles = np.abs(np.linalg.eigvals(middle[:size] - gain @ middle[size:]))
    rate = math.sqrt(max(poles.max(), problem.beta) * max(poles.min(), problem.beta / 2))
    unit = np.abs(P.diagonal()).clip(1e-300) ** -0.5
    levels, axes = np.linalg.eigh(unit[:, None] * P * unit)
    states = unit[:, None] * axes / np.sqrt(levels.clip(1e-12 * levels.max())) @ axes.T
    if not keep_size:
        time = 1 if problem.objective == "iss" else math.sqrt(rate)
        states *= time / np.linalg.norm(problem.weight @ states, 2)
    arguments = np.linalg.norm(problem.H @ states, axis=1)
    varying = np.abs(problem.G[size:]) @ (
        np.where(np.isfinite(problem.widths), problem.box.radii, 0.5) * arguments
    )
    outputs = np.linalg.norm(middle[size:] @ states, axis=1) + varying
    return Scaling(states, _nonzero(outputs), rate)


def kalman_scaling(problem: LureProblem) -> Scaling:
    """Coordinates from the Kalman filter of the middle of the polytope, where that exists."""
    from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

    size, middle = problem.size, problem.middle()
    A, C = middle[:size], middle[size:]
    covariance = problem.noise @ problem.noise.T
    levels = np.sqrt(covariance.diagonal()[size:])
    drift = covariance[:size, :size]
    drift = drift + (1e-4 * drift.diagonal().max() or levels.min() ** 2) * np.eye(size)
    try:
        with filtered("error"):
            shifted = A + problem.beta / 2 * np.eye(size)
            relative = np.diag((levels / levels.min()) ** 2)
            gain = solve_continuous_are(shifted.T, C.T, drift / levels.min() ** 2, relative)
            gain = gain @ C.T / relative.diagonal()
            if problem.step:
                gain = gain / max(1, problem.step * np.abs(np.linalg.eigvals(gain @ C)).max())
            P = solve_continuous_lyapunov((A - gain @ C).T, -problem.weight.T @ problem.weight)
            np.linalg.cholesky(P)
            return scaling_around(problem, P, gain)
    except (ValueError, Warning):
        return scaling_around(problem, np.eye(size), np.zeros(C.T.shape))


def high_gain_scaling(problem: LureProblem) -> Scaling | None:
    """Coordinates for an observer that outruns the terms and the decay.

    Its P can be too far from the Kalman filter's for a solver to get there. It is the
    observability Gramian, forgetting at that speed.
    """
    size, middle = problem.size, problem.middle()
    A, C = middle[:size], middle[size:]
    spread = np.abs(problem.G[:size]) * problem.box.radii @ np.abs(problem.H)
    speed = problem.beta / 2 + 2 * np.abs(np.linalg.eigvals(np.abs(A) + spread)).max()
    with np.errstate(all="ignore"):
        try:
            if problem.step * speed > 1:
                return scaling_around(problem, *_discrete_filter(problem))
            # Summed as a series, its small entries keep their digits.
            series = [C]
            for order in range(1, size):
                series.append(-series[-1] @ A / (2 * speed * order))
            nodes, weights = np.polynomial.laguerre.laggauss(size)
            rows = np.tensordot(np.sqrt(weights)[:, None] * np.vander(nodes), series[::-1], 1)
            P = np.einsum("kpi,kpj->ij", rows, rows) / (2 * speed)
            seen = P.diagonal()
            P = P + np.diag(np.where(seen > 0, 1e-12 * seen, seen[seen > 0].min()))
            return scaling_around(problem, P, np.linalg.solve(P, C.T))
        except (ValueError, ArithmeticError):
            return None


def _discrete_filter(problem: LureProblem) -> tuple[Array, Array]:
    """P and the gain of a Kalman predictor that meets the decay at the middle of the polytope."""
    from scipy.linalg import solve_discrete_are

    size, middle = problem.size, problem.middle()
    step, C = np.eye(size) + problem.step * middle[:size], middle[size:]
    kept = math.sqrt(1 - problem.beta * problem.step)
    with filtered("ignore"):
        X = solve_discrete_are(step.T / kept, C.T, np.eye(size), np.eye(len(C)))
    gain = step @ X @ C.T @ np.linalg.inv(C @ X @ C.T + np.eye(len(C)))
    return np.linalg.inv(X), gain / problem.step


def _nonzero(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)
