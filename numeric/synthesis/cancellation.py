"""Making the equalities of unbounded slopes hold exactly, where a solver leaves them 1e-9 off."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from ...symbolic.language.constants import floats
from ...symbolic.language.implicit import jacobian, reduced_rows
from ...symbolic.lure.slopes import SlopeBox
from ..certificates.stage import Stage


def cancel_exactly(
    stage: Stage,
    matrices: tuple[sp.MatrixBase, sp.MatrixBase, sp.MatrixBase],
    box: SlopeBox,
    *,
    free_gain: bool = False,
    free_injection: bool = False,
) -> Stage:
    """A nearby P and tau with  +-P [I, -L] G_c + tau_c (H - K C)_c' = 0  for each unbounded c.

    `matrices` are G, H and C. The equalities are linear in P, tau, P L and tau K. L and K are
    changed only if they are free.
    """
    if not box.unbounded:
        return stage
    assert stage.multipliers is not None
    (G, H, C), order = matrices, stage.P.rows
    #: Each unknown's present value, and the size against which a change of it is measured.
    unknowns: dict[sp.Symbol, tuple[sp.Expr, float]] = {}

    def unknown(value: sp.Expr, size: float | None = None) -> sp.Symbol:
        name = sp.Dummy()
        unknowns[name] = value, float(value) if size is None else size
        return name

    def freed(matrix: sp.MatrixBase) -> sp.MatrixBase:
        return matrix.applyfunc(lambda value: unknown(value) if value != 0 else value)

    P, tau, K = sp.Matrix(stage.P), sp.Matrix(stage.multipliers), sp.Matrix(stage.injection)
    for row, column in itertools.combinations_with_replacement(range(order), 2):
        size = math.sqrt(stage.P[row, row] * stage.P[column, column])
        P[row, column] = P[column, row] = unknown(stage.P[row, column], size)
    Y = freed(stage.P * stage.gain) if free_gain else P * stage.gain
    S, equations = {}, []
    for c in box.unbounded:
        tau[c] = unknown(tau[c])
        S[c] = freed(stage.multipliers[c] * K[c, :]) if free_injection else tau[c] * K[c, :]
        PG = P * G[:order, c] - Y * G[order:, c]
        equations += list(int(box.sides[c]) * PG + (tau[c] * H[c, :] - S[c] * C).T)

    solved = _corrected(sp.Matrix(equations), unknowns)
    P, tau, gain = P.xreplace(solved), tau.xreplace(solved), stage.gain
    for c in box.unbounded if free_injection else ():
        K[c, :] = S[c].xreplace(solved) / tau[c] if tau[c] != 0 else K[c, :]
    if free_gain:
        reduced, pivots = reduced_rows(P.row_join(Y.xreplace(solved)), order)
        gain = reduced[:, order:].as_immutable() if len(pivots) == order else gain
    return replace(stage, gain=gain, injection=K, P=P.as_immutable(), multipliers=tau)


def _corrected(
    equations: sp.Matrix, unknowns: Mapping[sp.Symbol, tuple[sp.Expr, float]]
) -> dict[sp.Symbol, sp.Expr]:
    """Only as many unknowns move as there are equations: those that need to move least.

    A projection would move all, and with irrational constants each would grow to pages.
    """
    from scipy.linalg import qr

    names = list(unknowns)
    E = jacobian(equations, names)
    scaled = floats(E) * [size for _, size in unknowns.values()]
    scaled /= abs(scaled).max(axis=1, keepdims=True).clip(1e-300)
    order = qr(scaled, mode="r", pivoting=True)[1].tolist()
    solved = {name: value for name, (value, _) in unknowns.items()}
    reduced, pivots = reduced_rows(E[:, order])
    free = [column for column in range(len(order)) if column not in pivots]
    for row, pivot in enumerate(pivots):
        shares = (reduced[row, column] * solved[names[order[column]]] for column in free)
        solved[names[order[pivot]]] = -sp.Add(*shares)
    return solved
