"""An SDP solver for many small LMIs in few unknowns, which works on all blocks of a size at once.

CVXOPT loops over blocks in Python, which takes seconds for a few hundred of them. This is the
primal-dual method of Helmberg, Kojima and Monteiro, with Mehrotra's corrector. As with any solver,
what comes back is a proposal.
"""

from collections.abc import Sequence

import numpy as np

from ...symbolic.language.constants import Array

_ITERATIONS, _GAP, _RESIDUAL, _TO_THE_EDGE = 45, 1e-4, 1e-8, 0.95


def minimise_blocks(cost: Array, groups: Sequence[Array]) -> Array | None:
    """The x of least cost' x with F[b, 0] + sum of x[i] F[b, 1 + i] >= 0, for each block b of each
    F in `groups`. It is None if no x was found that meets them."""
    groups = [F / np.abs(F).max(axis=(1, 2, 3), keepdims=True).clip(1e-300) for F in groups]
    cost = cost / np.abs(cost).max()
    x, best = np.zeros(len(cost)), None
    slacks = [10.0 * np.broadcast_to(np.eye(F.shape[-1]), F[:, 0].shape) for F in groups]
    duals = [S / 10 for S in slacks]
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            misses = [F[:, 0] + _sum(F, x) - S for F, S in zip(groups, slacks, strict=True)]
            gap = _inner(slacks, duals)
            if max(np.abs(miss).max() for miss in misses) < _RESIDUAL * (1 + np.abs(x).max()):
                best = x
                if gap < _GAP * abs(cost @ x) + 1e-9:
                    break
            try:
                x, slacks, duals = _step(cost, groups, x, slacks, duals, misses)
            except np.linalg.LinAlgError:
                break
            if not _inner(slacks, duals) < 1e14:
                break
    return best


def _step(
    cost: Array,
    groups: Sequence[Array],
    x: Array,
    slacks: list[Array],
    duals: list[Array],
    misses: list[Array],
) -> tuple[Array, list[Array], list[Array]]:
    roots = [np.linalg.cholesky(Z) for Z in duals]
    slack_units = [np.linalg.inv(np.linalg.cholesky(S)) for S in slacks]
    dual_units = [np.linalg.inv(root) for root in roots]
    inverses = [_transposed(unit) @ unit for unit in slack_units]
    normal = np.zeros((len(x), len(x)))
    for F, unit, root in zip(groups, slack_units, roots, strict=True):
        rows = (unit[:, None] @ F[:, 1:] @ root[:, None]).swapaxes(0, 1).reshape(len(x), -1)
        normal += rows @ rows.T
    normal += np.diag(1e-13 * normal.diagonal() + 1e-30)

    def direction(targets: list[Array]) -> tuple[Array, list[Array], list[Array], float, float]:
        """Newton's step towards S Z = target, and how far S and Z may take it."""
        right = -cost
        for F, inverse, T, miss, Z in zip(groups, inverses, targets, misses, duals, strict=True):
            right = right + np.einsum("bijk,bjk->i", F[:, 1:], inverse @ (T - miss @ Z))
        dx = np.asarray(np.linalg.solve(normal, right), dtype=float)
        dS = [_sum(F, dx) + miss for F, miss in zip(groups, misses, strict=True)]
        dZ = [V @ (T - D @ Z) - Z for V, T, D, Z in zip(inverses, targets, dS, duals, strict=True)]
        dZ = [(D + _transposed(D)) / 2 for D in dZ]
        return dx, dS, dZ, _room(slack_units, dS), _room(dual_units, dZ)

    _, dS, dZ, primal, dual = direction([0 * S for S in slacks])
    gap, order = _inner(slacks, duals), sum(S.shape[0] * S.shape[1] for S in slacks)
    left = _inner(_moved(slacks, dS, primal), _moved(duals, dZ, dual)) / gap
    centre = min(max(left**2, 1e-3), 1) * gap / order
    dx, dS, dZ, primal, dual = direction(
        [centre * np.eye(A.shape[-1]) - primal * dual * A @ B for A, B in zip(dS, dZ, strict=True)]
    )
    return x + primal * dx, _moved(slacks, dS, primal), _moved(duals, dZ, dual)


def _sum(F: Array, x: Array) -> Array:
    return np.asarray(np.einsum("bijk,i->bjk", F[:, 1:], x))


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(A, B) for A, B in zip(first, second, strict=True)))


def _moved(matrices: list[Array], changes: list[Array], length: float) -> list[Array]:
    return [A + length * D for A, D in zip(matrices, changes, strict=True)]


def _room(units: list[Array], changes: list[Array]) -> float:
    """The longest step, up to 1, that keeps well inside the cone."""
    least = min(
        np.linalg.eigvalsh(unit @ D @ _transposed(unit)).min()
        for unit, D in zip(units, changes, strict=True)
    )
    return float(_TO_THE_EDGE / max(-least, _TO_THE_EDGE))
