"""Ellipsoids {S v : |v| <= 1}, kept as their factor S."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from ..symbolic.language.constants import Array


def triangular(rows: ca.SX, floor: Array | ca.SX) -> ca.SX:
    """A lower triangular S with S S' = rows rows', by modified Gram-Schmidt."""
    size = rows.size1()
    columns = []
    for index in range(size):
        head, rest = rows[0, :], rows[1:, :]
        square = ca.sumsqr(head) + floor[index] ** 2
        shares = ca.mtimes(rest, head.T) * (1 / square)
        rows = rest - ca.mtimes(shares, head)
        columns.append(ca.vertcat(ca.SX(index, 1), 1, shares) * ca.sqrt(square))
    return ca.horzcat(*columns)


def packed(factor: ca.SX) -> ca.SX:
    """The lower triangle, by columns."""
    return ca.vec(ca.project(factor, ca.Sparsity.lower(factor.size1())).nz[:])


def unpacked(column: ca.SX, size: int) -> ca.SX:
    return ca.SX(ca.Sparsity.lower(size), column)


def extents(factor: ca.SX) -> ca.SX:
    """How far it reaches along each axis."""
    return ca.sqrt(ca.sum2(factor**2))


def whitened(root: ca.SX, factor: ca.SX) -> ca.SX:
    """inverse(root) factor, for a lower triangular `root`."""
    return ca.solve(ca.project(root, ca.Sparsity.lower(root.size1())), factor)


def enclosing(parts: Sequence[ca.SX], weights: Sequence[Any]) -> ca.SX:
    """A wide factor for an ellipsoid that holds the sum of a point from each of `parts`.

    By Cauchy and Schwarz, (sum of w_j) (sum of S_j S_j' / w_j) does for any w > 0. The sizes of the
    parts are the weights that make it least.
    """
    weights = [weight + 1e-12 * sum(weights) + 1e-20 for weight in weights]
    total = sum(weights)
    return ca.horzcat(*(p * ca.sqrt(total / w) for p, w in zip(parts, weights, strict=True)))


def cut(factor: ca.SX, axis: int, reach: Any) -> ca.SX:
    """The least ellipsoid that holds the part within `reach` of the centre along an axis."""
    size, row = factor.size1(), factor[axis, :]
    square = ca.sumsqr(row) + 1e-36
    excess = ca.fmax(square / reach**2, size)
    along = ca.sqrt(size / excess)
    across = ca.sqrt(size * (1 - 1 / excess) / (size - 1)) if size > 1 else along
    result = across * factor + ca.mtimes(
        ca.mtimes(factor, row.T) * ((along - across) / square), row
    )
    result[axis, :] = along * row  # the same, without the cancellation
    return result
