"""Making the equalities of unbounded slopes hold exactly, where a solver leaves them 1e-9 off."""

import itertools
import math
from dataclasses import replace

import sympy as sp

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
    """The nearest P and tau with  +-P [I, -L] G_c + tau_c (H - K C)_c' = 0  for each unbounded c.

    `matrices` are G, H and C. The equalities are linear in P, tau, P L and tau K, so the least
    change is a projection. L and K take part in it only if they are free.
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

    E = sp.Matrix(equations).jacobian(list(unknowns))
    E = E.extract(E.T.rref()[1], range(E.cols))
    values = sp.Matrix([value for value, _ in unknowns.values()])
    metric = sp.diag(*(sp.Integer(4) ** math.frexp(size)[1] for _, size in unknowns.values()))
    values -= metric * E.T * (E * metric * E.T).LUsolve(E * values)
    solved = dict(zip(unknowns, values, strict=True))
    P, tau, gain = P.xreplace(solved), tau.xreplace(solved), stage.gain
    for c in box.unbounded if free_injection else ():
        K[c, :] = S[c].xreplace(solved) / tau[c] if tau[c] != 0 else K[c, :]
    if free_gain and P.det() != 0:
        gain = P.LUsolve(Y.xreplace(solved)).as_immutable()
    return replace(stage, gain=gain, injection=K, P=P.as_immutable(), multipliers=tau)
