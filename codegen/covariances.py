"""Steps of the state-affine filter on the factor P of its covariance."""

import casadi as ca

from ..symbolic.language.constants import Array
from .ellipsoids import extents, packed, triangular, unpacked
from .kernel import only_if


def capped(P: ca.SX, ceiling: Array, floor: Array) -> ca.SX:
    """With no standard deviation above its ceiling. The other states keep their variances and
    their regression on one that is lowered, or its next sample would correct them too much.
    """

    def lowered(root: ca.SX) -> ca.SX:
        factor = ca.densify(unpacked(root, len(floor)))
        for axis, most in enumerate(ceiling):
            row = factor[axis, :]
            share, unit = ca.fmin(1, most / ca.norm_2(row)), row / ca.norm_2(row)
            tied = ca.mtimes(factor, unit.T)
            tied[axis] = 0
            factor -= (1 - share) * ca.mtimes(tied, unit)
            factor[axis, :] = share * row
            factor = ca.horzcat(factor, ca.sqrt(1 - share**2) * tied)
        return packed(triangular(factor, floor))

    is_above = ca.mmax(extents(P) > ceiling)
    result = ca.if_else(is_above, only_if(is_above, lowered, root=packed(P)), packed(P))
    return unpacked(result, len(floor))


def kalman_gain(P: ca.SX, C: ca.SX, levels: ca.SX, is_used: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Kalman's, and a wide factor of the covariance after it. The outputs are taken in turn."""
    K = ca.SX(P.size1(), 0)
    for row in range(C.size1()):
        seen = ca.mtimes(C[row, :], P)
        gain = ca.mtimes(P, seen.T) * (is_used[row] / (ca.sumsqr(seen) + levels[row] ** 2))
        P = ca.horzcat(P - ca.mtimes(gain, seen), gain * levels[row])
        K = ca.horzcat(K - ca.mtimes(gain, ca.mtimes(C[row, :], K)), gain)
    return K, P
