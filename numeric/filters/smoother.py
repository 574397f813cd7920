"""The Rauch-Tung-Striebel smoother. From the last sample backwards, with G = P Phi' inverse(P-),

    x[k] += G (x[k + 1] - x-[k + 1]),        P[k] += G (P[k + 1] - P-[k + 1]) G',

where - marks the filter's prediction. Over the substeps of an interval, the gains G multiply.
A log whose matrices would fill the memory is filtered twice: the second time in blocks, last first.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import solve_triangular

from ...codegen.backends import load
from ...codegen.ellipsoids import packed
from ...codegen.kernel import Kernel
from ...codegen.matrices import times_transposed
from ...codegen.turns import nearest
from ...errors import InputError
from ...symbolic.language.constants import Array, floats
from ...symbolic.model import Model, angle_positions
from .looped import LoopedFilter
from .square_root import KalmanFilter, joined
from .unrolled import UnrolledFilter

#: The most numbers in the matrices of one block.
_MOST_NUMBERS = 10_000_000


def smoothed(
    kalman: KalmanFilter, guess: Array, t: Array, u: Array, y: Array, along: Array | None = None
) -> tuple[Array, Array]:
    """The estimates and their standard deviations.

    Given estimates to go `along`, they take the place of the filter's own on the way forward.
    """
    problem, size = kalman.problem, kalman.problem.size
    backend = load(_forward(kalman, along is not None))
    y, readout = y if along is None else np.hstack([y, along]), problem.linearised(problem.readout)
    length = max(_MOST_NUMBERS // (3 * size**2), 1)
    blocks = [slice(first, first + length) for first in range(0, len(t), length)]
    memories = [backend.init(guess)]

    def filtered(block: slice, memory: Array) -> Array:
        rows, done, failure = backend.run(memory, t[block], u[block], y[block])
        if failure:
            time = t[block][done]
            raise InputError(f"the smoother diverged at t = {time:g}. Check the first guess.")
        return rows

    for block in blocks[:-1]:
        memories.append(memories[-1].copy())
        filtered(block, memories[-1])
    estimates, variances = np.empty((2, len(t), len(problem.names)))
    later = None
    for block in reversed(blocks):
        earlier = backend.state(memories[-1])[size : size * (size + 3) // 2].copy()
        x, predicted, rest = np.split(filtered(block, memories.pop()), [size, 2 * size], axis=1)
        P, before, gains = _matrices(kalman, rest, earlier)
        for k in reversed(range(len(x))):
            if later:
                G, moved, narrowed = later
                x[k] += G @ moved
                P[k] += G @ narrowed @ G.T
            later = gains[k], x[k] - predicted[k], P[k] - before[k]
        inside = np.clip(x, problem.lower, problem.upper)
        values, slopes = readout.map(len(x))(inside.T, u[block].T, t[None, block])
        J = slopes.sparse().toarray().reshape(-1, len(x), size).swapaxes(0, 1)
        estimates[block], variances[block] = values.full().T, (J @ P * J).sum(axis=2)
    return estimates, np.sqrt(np.maximum(variances, 0))


def _matrices(kalman: KalmanFilter, rows: Array, earlier: Array) -> tuple[Array, Array, Array]:
    """P, P- and G, from the rest of the rows of `_forward`. `earlier` is the S before the first."""
    size = kalman.problem.size
    triangles, carried = np.split(rows, [size * (size + 1)], axis=1)
    factors = _unpacked(triangles.reshape(len(rows), 2, -1), size).swapaxes(0, 1)
    P, before = factors @ factors.swapaxes(2, 3)
    gains = carried.reshape(-1, size, size)
    if isinstance(kalman, LoopedFilter):
        starts = [_unpacked(earlier, size), *factors[0, :-1]]
        for Phi, S, moved in zip(gains, starts, factors[1], strict=True):
            shares = solve_triangular(moved, Phi @ S, lower=True)
            Phi[:] = solve_triangular(moved, shares @ S.T, lower=True, trans="T").T
    return P, before, gains


def _unpacked(triangles: Array, size: int) -> Array:
    factors, (columns, rows) = np.zeros((*triangles.shape[:-1], size, size)), np.triu_indices(size)
    factors[..., rows, columns] = triangles
    return factors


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
    """Its rows are x, x-, S, S- and, by rows, the G of the interval that ends there.

    A `LoopedFilter` gives the interval's Phi instead, which takes no solve at each substep.
    """
    problem, now, size = kalman.problem, kalman.current, kalman.problem.size
    transposed, identity = ca.SX.sym("G", size, size), ca.vec(ca.densify(ca.SX.eye(size)))
    moved, moved_root, reached, _ = kalman.predicted()
    if isinstance(kalman, LoopedFilter):
        carried = times_transposed(transposed, kalman.substep.transition)
    else:
        assert isinstance(kalman, UnrolledFilter)
        motion = kalman.substep[0]
        cross = ca.mtimes(motion.of_result, motion.of_x.T)
        carried = ca.mtimes(ca.solve(moved_root.T, ca.solve(moved_root, cross)), transposed)
    x, root, _ = kalman.corrected(now.y)
    given, ignored = (ca.SX.sym(name, len(problem.names) * follows) for name in ("along", "before"))
    if follows:
        x = _moved_to(problem.model, x, given)
    row = ca.vertcat(x, kalman.x, packed(root), packed(kalman.root), ca.vec(transposed))
    return Kernel.of(
        [""] * row.numel(),
        guess=kalman.guess,
        state=ca.vertcat(kalman.state, ca.vec(transposed)),
        previous=replace(kalman.previous, y=ca.vertcat(kalman.previous.y, ignored)),
        current=replace(now, y=ca.vertcat(now.y, given)),
        s=kalman.s,
        start=ca.vertcat(joined(*kalman.first()), identity),
        flow=(ca.vertcat(joined(moved, moved_root), ca.vec(carried)), reached),
        finish=(ca.vertcat(joined(x, root), identity), row),
    )
