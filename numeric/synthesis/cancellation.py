"""Making the equalities of unbounded slopes hold exactly, where a solver leaves them 1e-9 off."""

from __future__ import annotations

import math
from dataclasses import replace

import sympy as sp

from ..certificates.stage import Stage
from ..plant.lure import Plant


def cancel_exactly(plant: Plant, stage: Stage, unbounded: list[int], free: bool) -> Stage:
    """The nearest P and tau (and K, if `free`) with +-P G_c + tau_c (H - K C)_c' = 0."""
    assert stage.multipliers is not None
    #: Each unknown's present value, and the size against which a change of it is measured.
    unknowns: dict[sp.Symbol, tuple[sp.Expr, float]] = {}

    def unknown(value: sp.Expr, size: float) -> sp.Symbol:
        name = sp.Dummy()
        unknowns[name] = value, size
        return name

    P, multipliers = sp.Matrix(stage.P), sp.Matrix(stage.multipliers)
    for row in range(P.rows):
        for column in range(row + 1):
            size = math.sqrt(stage.P[row, row] * stage.P[column, column])
            P[row, column] = P[column, row] = unknown(stage.P[row, column], size)
    columns, weighted, equations = stage.closed(plant.G), {}, []
    for channel in unbounded:
        tau = multipliers[channel]
        multipliers[channel] = unknown(tau, float(tau))
        weighted[channel] = (tau * stage.injection[channel, :]).applyfunc(
            lambda value: unknown(value, abs(float(value))) if free and value != 0 else value
        )
        side = 1 if math.isfinite(plant.structure.channels[channel].low) else -1
        argument = multipliers[channel] * plant.H[channel, :] - weighted[channel] * plant.C
        equations += list(side * P * columns[:, channel] + argument.T)

    matrix = sp.Matrix(equations).jacobian(list(unknowns))
    matrix = matrix.extract(matrix.T.rref()[1], range(matrix.cols))
    values = sp.Matrix([value for value, _ in unknowns.values()])
    metric = sp.diag(*(sp.Integer(4) ** math.frexp(size)[1] for _, size in unknowns.values()))
    values -= metric * matrix.T * (matrix * metric * matrix.T).solve(matrix * values)
    solved = dict(zip(unknowns, values, strict=True))
    multipliers, injection = multipliers.xreplace(solved), sp.Matrix(stage.injection)
    for channel, row in weighted.items():
        if multipliers[channel] != 0:
            injection[channel, :] = row.xreplace(solved) / multipliers[channel]
    return replace(stage, P=P.xreplace(solved), multipliers=multipliers, injection=injection)
