"""The matrix equalities that make omega = Pi x + Upsilon y invariant: solving and checking them.

With Z = Pi + Upsilon D0, and Z+ for Z at the next step (Z itself in continuous time), they are

    Upsilon D1 = 0          J Z + Jy D0 = H           Jy D1 = 0
    S0 Z + B D0 = F         S1 + B D1 = Z+ A1         O = Z+ Q

where F is Z' + Z A0 in continuous time and Z+ A0 in discrete time. With Jy = 0 these are (8)-(9)
and (11)-(12) of the paper. The read-out x = R omega + M y needs R Z + M D0 = I and M D1 = 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import sympy as sp

from ....errors import CertificateError, InputError
from ....symbolic.persidskii.algebra import (
    Matrix,
    eliminate,
    left_kernel,
    mix_of,
    ranges_of,
    spelled,
    tidied,
    vanishes,
)
from ....symbolic.persidskii.form import Form
from ....symbolic.ranges.enclosures import slope_range
from ...certificates.records import Record, damaged, entry, exact_matrix, exact_texts


@dataclass(frozen=True, eq=False)
class Matrices:
    """omega' = S0 omega + S1 f(J omega + Jy y) + B y + O u, and estimate = R omega + M y."""

    Pi: Matrix
    Upsilon: Matrix
    S0: Matrix
    S1: Matrix
    B: Matrix
    O: Matrix  # noqa: E741
    J: Matrix
    Jy: Matrix
    R: Matrix
    M: Matrix

    def by_name(self) -> dict[str, Matrix]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def Z(self, form: Form) -> Matrix:
        return tidied(self.Pi + self.Upsilon * form.D0)

    def record(self) -> dict[str, Any]:
        return {name: exact_texts(matrix) for name, matrix in self.by_name().items()}

    @classmethod
    def read(cls, record: Record, form: Form) -> Matrices:
        order = len(entry(record, "Pi", list))
        if not order:
            raise damaged("Pi", "a matrix with at least one row")
        sizes, time = shapes(form, order), [form.model.t]
        return cls(**{name: exact_matrix(record, name, *sizes[name], time) for name in sizes})


def shapes(form: Form, order: int) -> dict[str, tuple[int, int]]:
    states, outputs, arguments = form.size, form.D0.rows, form.H.rows
    return {
        "Pi": (order, states),
        "Upsilon": (order, outputs),
        "S0": (order, order),
        "S1": (order, form.A1.cols),
        "B": (order, outputs),
        "O": (order, form.Q.cols),
        "J": (arguments, order),
        "Jy": (arguments, outputs),
        "R": (states, order),
        "M": (states, outputs),
    }


def following(form: Form, matrix: Matrix) -> Matrix:
    """The matrix that meets x' or the next x."""
    time = form.model.t
    return matrix.xreplace({time: time + 1}) if form.model.discrete else matrix


def rate_of(form: Form, matrix: Matrix, name: str) -> Matrix:
    """The derivative in time. That of a matrix with a jump would miss the jump."""
    time = form.model.t
    for value in matrix.todok().values():
        if value.has(time):
            try:
                slope_range(value, time, form.domain)
            except InputError as error:
                raise InputError(f"{name} must be differentiable in t, but {error}") from None
    # At a kink either slope will do. A step is written as it reads back from a saved design.
    rate = matrix.diff(time).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return Matrix(rate.replace(sp.Heaviside, lambda edge, *_: (1 + sp.sign(edge)) / 2))


def moved(form: Form, Z: Matrix) -> Matrix:
    """F: the linear part of the motion of Z x."""
    if form.model.discrete:
        return following(form, Z) * form.A0
    return rate_of(form, Z, "Pi + Upsilon D0") + Z * form.A0


def _least_noisy_first(form: Form) -> Matrix:
    """Reorders the outputs, so that of two sensors of the same thing the better one is used."""
    model = form.model
    sizes = [max(value.mag for value in row) for row in ranges_of(form.D0, form.domain)]
    levels = [model.sensor_noise.get(name, math.inf) for name in model.output_names]
    order = sorted(range(len(sizes)), key=lambda i: levels[i] / sizes[i] if sizes[i] else math.inf)
    return Matrix.eye(len(order))[order, :]


def linear_outputs(form: Form) -> Matrix:
    """N with N D1 = 0, such that the rows of N D0 are independent at all times."""
    order = _least_noisy_first(form)
    mixes = left_kernel(order * form.D1, form.domain) * order
    independent = sorted(eliminate(tidied(mixes * form.D0), form.domain)[2])
    return mixes.extract(independent, range(mixes.cols))


def unmeasured(form: Form, mixes: Matrix) -> Matrix:
    """The Pi that picks what the linear outputs leave open: states, where that can be."""
    sensed, identity = tidied(mixes * form.D0), Matrix.eye(form.size)
    pivots = list(eliminate(sensed, form.domain)[2].values())
    others = [state for state in range(form.size) if identity[:, state] not in pivots]
    if len(others) + sensed.rows == form.size and sensed.rows:
        return identity.extract(others, range(form.size))
    if sensed.rows and sensed.rows + 1 == form.size:
        return tidied(sensed.col_join(identity[0, :]).cofactor_matrix()[-1, :])
    if sensed.rows:
        raise InputError("which states the outputs leave open changes with t. Give Pi(t).")
    raise InputError(
        "no combination of the outputs is linear in the states with a weight that stays away from "
        "0 at all times, so the order cannot be reduced. Use the method polytopic, or regression "
        "for constant states."
    )


def readout(form: Form, Pi: Matrix) -> tuple[Matrix, Matrix]:
    """R and M with x = R Pi x + M y."""
    seen, wanted = _seen(form, Pi), Matrix.eye(form.size, form.size + form.D1.cols)
    ranked = Matrix(sp.diag(sp.eye(Pi.rows), _least_noisy_first(form)))
    both = mix_of(ranked * seen, wanted, form.domain) * ranked
    if not vanishes(both * seen - wanted):
        raise InputError(
            "Pi x and the linear outputs do not determine the state at every t, so there is no "
            "read-out. Give a Pi whose rows complete those of D0 to a basis at all times."
        )
    return both[:, : Pi.rows], both[:, Pi.rows :]


def particular(form: Form, Pi: Matrix, Upsilon: Matrix, R: Matrix, M: Matrix) -> Matrices:
    """The solution that moves omega as Z x would move at the estimate, with no correction.

    R and M are the read-out of Pi x, which is omega - Upsilon y.
    """
    _require(Upsilon * form.D1, "Upsilon D1 = 0", "Upsilon may only use outputs that are linear.")
    Z, M = tidied(Pi + Upsilon * form.D0), tidied(M - R * Upsilon)
    F, ahead = moved(form, Z), following(form, Z)
    S0, S1, B, driven = map(tidied, (F * R, ahead * form.A1, F * M, ahead * form.Q))
    return Matrices(Pi, Upsilon, S0, S1, B, driven, tidied(form.H * R), tidied(form.H * M), R, M)


def _seen(form: Form, Z: Matrix) -> Matrix:
    """(omega, y) in terms of (x, f)."""
    return Z.row_join(Matrix.zeros(Z.rows, form.D1.cols)).col_join(form.D0.row_join(form.D1))


def innovation(form: Form, matrices: Matrices) -> dict[str, Matrix]:
    """What K (y - the y expected) adds to each matrix, to the right of K. Any K solves them."""
    return {
        "S0": tidied(-form.D0 * matrices.R),
        "S1": -form.D1,
        "B": tidied(Matrix.eye(form.D0.rows) - form.D0 * matrices.M),
    }


def corrected(form: Form, matrices: Matrices, gain: Matrix) -> Matrices:
    changes = innovation(form, matrices).items()
    return replace(matrices, **{n: tidied(getattr(matrices, n) + gain * m) for n, m in changes})


def completed(form: Form, matrices: Matrices, given: Mapping[str, Matrix]) -> Matrices:
    """The solution that has the given matrices. If none has, `require_equalities` will say so."""
    if names := [name for name in ("S0", "S1", "B") if name in given]:
        directions = innovation(form, matrices)
        rows = Matrix.hstack(*(directions[name] for name in names))
        target = Matrix.hstack(*(given[name] - getattr(matrices, name) for name in names))
        matrices = corrected(form, matrices, mix_of(rows, target, form.domain))
    if ("J" in given) != ("Jy" in given):
        seen, order = _seen(form, matrices.Z(form)), matrices.Pi.rows
        parts = {"J": seen[:order, :], "Jy": seen[order:, :]}
        known, wanted = ("J", "Jy") if "J" in given else ("Jy", "J")
        target = form.H.row_join(Matrix.zeros(form.H.rows, form.D1.cols))
        solved = mix_of(parts[wanted], target - given[known] * parts[known], form.domain)
        matrices = replace(matrices, **{wanted: solved})
    return replace(matrices, **given)


def require_equalities(form: Form, m: Matrices) -> None:
    """Raise `CertificateError` unless each equality holds exactly, at all times."""
    for matrix in m.by_name().values():
        ranges_of(matrix, form.domain)
    Z = m.Z(form)
    ahead = following(form, Z)
    plus, motion = ("Z+", "Z+ A0") if form.model.discrete else ("Z", "Z' + Z A0")
    differences = {
        "Upsilon D1 = 0": m.Upsilon * form.D1,
        "J Z + Jy D0 = H": m.J * Z + m.Jy * form.D0 - form.H,
        "Jy D1 = 0": m.Jy * form.D1,
        f"S0 Z + B D0 = {motion}": m.S0 * Z + m.B * form.D0 - moved(form, Z),
        f"S1 + B D1 = {plus} A1": m.S1 + m.B * form.D1 - ahead * form.A1,
        f"O = {plus} Q": m.O - ahead * form.Q,
        "R Z + M D0 = I": m.R * Z + m.M * form.D0 - sp.eye(form.size),
        "M D1 = 0": m.M * form.D1,
    }
    for equality, difference in differences.items():
        _require(
            difference,
            equality,
            "Here Z = Pi + Upsilon D0. Given Pi and Upsilon alone, obsynth solves for the rest.",
        )


def _require(difference: sp.MatrixBase, equality: str, remedy: str) -> None:
    if not vanishes(difference):
        raise CertificateError(
            f"the equality {equality} does not hold: the left side less the right is "
            f"{spelled(tidied(difference))}. {remedy}"
        )
