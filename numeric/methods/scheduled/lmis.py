"""The LMIs, in P and in Y_k = P L_k for each knot of the table.

At a vertex, with [A; C] its Jacobian and Y its mix of the knots, maximise mu with

    P A + A' P - Y C - C' Y' + 2 decay P + mu W <= 0,
    [[z_j, (Y_k v_j)'], [Y_k v_j, P]] >= 0          for each knot, and the noise v_j on each output,
    trace(P Q) + sum of z_j <= 1.

Then 1 / mu bounds the mean of e' W e. There always is a solution, with mu = 0 if no gain exists.
A region e' P e <= level holds the first errors, and keeps within the reach r of the table:

    first' P first <= level,        r_i^2 P >= level e_i e_i'.

Only the vertices that have been found to matter go to the solver.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....symbolic.language.constants import Array, floats
from ...plant.noise import design_noise
from ...plant.scales import scales
from ...synthesis.affine import Shapes, unknown_count, unpacked
from ...synthesis.blocks import minimise_blocks
from ...synthesis.budget import Budget
from ...synthesis.problem import LureProblem, white_noise
from ...synthesis.scaling import Scaling, kalman_scaling, scaling_around
from .system import System, Vertices

_ROUNDS, _ADDED, _SCREENED = 25, 24, 1500
#: The share of the decay by which a vertex that the solver has not seen may miss it.
_TOLERANCE = 0.04
#: With so many times the error that the first few vertices gave, P is as good as singular.
_DEGENERATE = 1e3


@dataclass(frozen=True, eq=False)
class Solution:
    gains: Array
    P: Array
    #: 1 / sqrt(mu).
    error: float


class Lmis:
    """In units of the states' and the outputs' sizes."""

    def __init__(self, system: System):
        plant, model = system.plant, system.plant.model
        sizes, levels = scales(model), design_noise(model)
        self._units, self._size = Scaling(np.diag(sizes.states), sizes.outputs, 1.0), plant.size
        rows = np.concatenate([sizes.states, sizes.outputs])[:, None]
        noise = white_noise(plant, levels, levels.period) / rows
        self._A, self._G = floats(system.A) * sizes.states / rows, floats(plant.G) / rows
        self._H, box = floats(system.H) * sizes.states, plant.box
        self._problem = LureProblem(
            self._A - self._G * box.radii @ self._H, self._G, self._H,
            replace(box, lows=0 * box.lows, highs=box.widths),
            noise, np.eye(plant.size), 0.0, 0.0, "h2", True,
        )  # fmt: skip

    def influence(self, changes: Array) -> Array:
        """How far each row of changes in the slopes moves the Jacobian."""
        return np.asarray(np.linalg.norm(self._G * changes[:, None, :] @ self._H, axis=(1, 2)))

    def solve(
        self,
        at: Vertices,
        decay: float,
        region: tuple[Array, Array],
        margin: float,
        most_error: float,
        budget: Budget,
    ) -> Solution | None:
        """`region` is the reach, infinite where the table needs none, and the first errors as rows.

        The remainders count `margin` times, since the proof bounds them by norms.
        """
        weights, slopes, _ = at.chosen(at.some(_ADDED))
        # The scales are those of a central vertex. At the very centre, C may well be 0.
        central, problem = self.influence(slopes).argmin(), self._problem
        A = problem.A + self._G * slopes[central] @ self._H
        problem, sizes = replace(problem, A=A, beta=2 * decay), self._units.states.diagonal()
        scaling, size = kalman_scaling(problem), self._size
        reach, first = (part / sizes for part in region)
        columns = weights.shape[1] * (len(self._A) - size)
        unknowns = size * (size / 2 + columns)
        for _ in range(_ROUNDS):
            if not budget.spend(
                0.04 + (len(slopes) + columns) * size**2 * unknowns * (unknowns + 400) / 3e8
            ):
                return None
            found = _optimise(problem, scaling, weights, self._jacobians(slopes), reach, first)
            if found is None or found.error > most_error:
                return None
            most_error = min(most_error, _DEGENERATE * found.error)
            for indices in (at.some(_SCREENED), np.arange(at.count)):
                budget.spend(len(indices) * size**2 / 2e6)
                mixes, worst = self._violated(at.chosen(indices), found, decay, margin)
                if len(mixes):
                    break
            else:
                # As large as the reach allows, and where there is none, of unit size.
                spans = np.linalg.inv(found.P).diagonal()
                scale = max(spans / reach**2) * 1.002 or spans.max()
                P = _rounded(found.P * scale / np.outer(sizes, sizes))
                return Solution(self._units.gain_back(found.gains), P, found.error)
            weights, slopes = np.vstack([weights, mixes]), np.vstack([slopes, worst])
            scaling = scaling_around(
                problem, found.P, np.tensordot(weights[central], found.gains, 1)
            )
        return None

    def _jacobians(self, slopes: Array) -> Array:
        return np.asarray(self._A + self._G * slopes[:, None, :] @ self._H)

    def _violated(
        self, vertices: tuple[Array, Array, Array], found: Solution, decay: float, margin: float
    ) -> tuple[Array, Array]:
        """The worst vertex of each stretch, with its slopes at the worst end of the remainders."""
        (weights, slopes, remainders), size = vertices, self._size
        root = np.linalg.inv(np.linalg.cholesky(found.P)).T
        L, H = np.tensordot(weights, found.gains, 1), self._H @ root
        G, A = (np.linalg.inv(root) @ (M[:size] - L @ M[size:]) for M in (self._G, self._A @ root))
        motion = A + G * slopes[:, None, :] @ H
        rates, axes = np.linalg.eigh((motion + motion.swapaxes(1, 2)) / 2)
        effects = (axes.swapaxes(1, 2) @ G) * (H @ axes).swapaxes(1, 2)
        rates += margin * np.sum(np.abs(effects) * remainders[:, None, :], axis=2)
        excess = rates.max(axis=1) + decay * (1 - _TOLERANCE)
        stretches = np.array_split(np.arange(len(excess)), min(_ADDED, len(excess)))
        worst = np.array([part[excess[part].argmax()] for part in stretches])
        worst = worst[excess[worst] > 0]
        signs = np.sign(effects[worst, rates[worst].argmax(axis=1)])
        return weights[worst], slopes[worst] + margin * signs * remainders[worst]


def _optimise(
    problem: LureProblem, scaling: Scaling, weights: Array, J: Array, reach: Array, first: Array
) -> Solution | None:
    scaled, size, R = scaling.forward(problem), problem.size, scaling.states
    A, C = np.linalg.inv(R) @ J[:, :size] @ R / scaling.rate, J[:, size:] @ R
    C, knots, outputs = C / scaling.outputs[:, None], weights.shape[1], C.shape[1]

    # Each quantity is its coefficients: of the constant 1, and then of each unknown.
    others = {"Y": (knots, size, outputs), "z": (outputs,), "mu": (1,), "level": (1,)}
    shapes: Shapes = {"P": (1, size)}, others
    count = unknown_count(shapes) + 1
    one, basis = np.eye(count, 1), unpacked(shapes, np.eye(count)[:, 1:])
    P, (Y, z, mu, level) = basis["P"][:, 0], (basis[name] for name in others)

    half = P @ A[:, None] - np.einsum("bk,ikno->bino", weights, Y) @ C[:, None]
    W = scaled.weight.T @ scaled.weight
    W_size, noise_size = np.linalg.norm(W, 2), np.linalg.norm(scaled.noise)
    falling = -(half + half.swapaxes(2, 3) + scaled.beta * P + mu[..., None] * W / W_size)
    direct, sensed = np.split(scaled.noise / noise_size, [size])
    passed = np.zeros((knots, outputs, count, size + 1, size + 1))
    passed[..., 0, 0], passed[..., 1:, 1:] = z.T, P
    column = (Y * np.linalg.norm(sensed, axis=1)).transpose(1, 3, 0, 2)
    passed[..., 0, 1:] = passed[..., 1:, 0] = column
    # A trace of noise on every axis keeps P bounded where the real noise leaves it free.
    drift = direct @ direct.T + 1e-4 * np.eye(size)
    scalars = [one[:, 0] - z.sum(axis=1) - np.tensordot(P, drift), level[:, 0]]
    near = [
        P - level[..., None] * np.outer(R[i], R[i]) / reach[i] ** 2
        for i in np.flatnonzero(np.isfinite(reach))
    ]
    errors = first @ np.linalg.inv(R).T
    scalars += [level[:, 0] - P @ e @ e for e in errors] if near else [(one - level)[:, 0]]
    groups = [
        np.concatenate([falling, np.reshape(near, (-1, *P.shape))]),
        passed.reshape(-1, *passed.shape[2:]),
        np.array(scalars)[..., None, None],
    ]
    x = minimise_blocks(-mu[1:, 0], groups)
    if x is None or not x[-2] > 1e-8:
        return None
    P, Y = (np.tensordot(np.append(1.0, x), unknown, 1) for unknown in (P, Y))
    try:
        gains, P = np.linalg.solve(P, Y), np.linalg.inv(R).T @ P @ np.linalg.inv(R)
        np.linalg.cholesky(P := (P + P.T) / 2)
    except np.linalg.LinAlgError:
        return None
    cost = W_size * noise_size**2 * scaling.rate**2
    return Solution(
        scaling.gain_back(np.asarray(gains, dtype=float)), P, float(np.sqrt(cost / x[-2]))
    )


def _rounded(P: Array) -> Array:
    """To as few digits as change no e' P e noticeably, since a region prints it."""
    unit = P.diagonal() ** -0.5
    digits = 5 + int(np.log10(np.linalg.cond(unit[:, None] * P * unit)))
    return np.array([[float(f"{value:.{digits}e}") for value in row] for row in P])
