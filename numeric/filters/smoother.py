"""The Rauch-Tung-Striebel smoother. From the last sample backwards, with G = P Phi' inverse(P-),

    x[k] += G (x[k + 1] - x-[k + 1]),        P[k] += G (P[k + 1] - P-[k + 1]) G',

where - marks the filter's prediction. Over the substeps of an interval, the gains G multiply.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ...codegen.backends import load
from ...codegen.kernel import Kernel
from ...codegen.turns import nearest
from ...errors import InputError
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model, angle_positions
from .square_root import KalmanFilter, packed

_MOST_NUMBERS = 250_000_000


def smoothed(
    kalman: KalmanFilter, guess: Array, t: Array, u: Array, y: Array, along: Array | None = None
) -> tuple[Array, Array]:
    """The estimates and their standard deviations.

    Given estimates to go `along`, they take the place of the filter's own on the way forward.
    """
    problem, size = kalman.problem, kalman.problem.size
    if len(t) * (3 * size + 2) * size > _MOST_NUMBERS:
        raise InputError(f"{len(t):,} samples are too many to smooth at once. Split the log.")
    backend = load(_forward(kalman, along is not None))
    block = backend.run(backend.init(guess), t, u, y if along is None else np.hstack([y, along]))
    if block.failure:
        raise InputError(f"the smoother diverged at t = {t[block.done]:g}. Check the first guess.")
    x, predicted, matrices = np.split(block.estimates, [size, 2 * size], axis=1)
    P, before, gains = matrices.reshape(len(t), 3, size, size).swapaxes(0, 1)
    for k in reversed(range(len(t) - 1)):
        G = gains[k + 1]
        x[k] += G @ (x[k + 1] - predicted[k + 1])
        P[k] += G @ (P[k + 1] - before[k + 1]) @ G.T
    x = np.clip(x, problem.lower, problem.upper)
    values, slopes = problem.linearised(problem.readout).map(len(t))(x.T, u.T, t[None])
    J = slopes.full().reshape(-1, len(t), size)
    variances = np.einsum("ikm,kmn,ikn->ki", J, P, J)
    return values.full().T, np.sqrt(np.maximum(variances, 0))


def _moved_to(model: Model, x: ca.SX, given: ca.SX) -> ca.SX:
    """x with these estimates. What algebraic equations determine is no part of x, and stays."""
    moved, size = ca.vertcat(given, x[given.numel() :, 0]), len(model.states)
    for index in angle_positions(model).periodic:
        moved[index] = nearest(moved[index], x[index])
    if model.mass is not None:
        mass = floats(model.mass)
        moved[:size] = x[:size] + ca.mtimes(np.linalg.pinv(mass) @ mass, (moved - x)[:size])
    return moved


def _forward(kalman: KalmanFilter, follows: bool) -> Kernel:
    """Its rows are x, x-, P, P- and the G of the interval that ends there."""
    problem, now, size = kalman.problem, kalman.current, kalman.problem.size
    G, identity = ca.SX.sym("G", size, size), ca.vec(ca.densify(ca.SX.eye(size)))
    moved, moved_root, reached = kalman.predicted()
    cross = ca.mtimes(moved.of_result, moved.of_x.T)
    step = ca.solve(moved_root.T, ca.solve(moved_root, cross)).T
    x, root, _ = kalman.corrected(now.y)
    given, ignored = (ca.SX.sym(name, len(problem.names) * follows) for name in ("along", "before"))
    if follows:
        x = _moved_to(problem.model, x, given)
    squares = (ca.mtimes(factor, factor.T) for factor in (root, kalman.root))
    row = ca.vertcat(x, kalman.x, *(ca.vec(ca.densify(matrix)) for matrix in (*squares, G.T)))
    return Kernel.of(
        [""] * row.numel(),
        guess=kalman.guess,
        state=ca.vertcat(kalman.state, ca.vec(G)),
        previous=replace(kalman.previous, y=ca.vertcat(kalman.previous.y, ignored)),
        current=replace(now, y=ca.vertcat(now.y, given)),
        s=kalman.s,
        start=ca.vertcat(packed(*kalman.first()), identity),
        flow=(ca.vertcat(packed(moved.mean, moved_root), ca.vec(ca.mtimes(G, step))), reached),
        finish=(ca.vertcat(packed(x, root), identity), row),
    )
