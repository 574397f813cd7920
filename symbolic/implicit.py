"""Implicit equations M(x, u, t) x' = F(x, u, t), solved for x'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.utilities.iterables import connected_components

from ..errors import InputError, shorten
from .balls import ball, precision, sign_of
from .declaration import Interval
from .functions import der
from .printing import to_text

MAX_COUPLED = 6
MAX_COUPLED_CONSTANT = 100


def jacobian(rows: sp.Matrix, variables: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """`Matrix.jacobian`, without its cost for the entries that are plainly zero."""
    entries = {}
    for index, row in enumerate(rows):
        present = row.free_symbols
        for column, variable in enumerate(variables):
            if variable in present:
                entries[index, column] = row.diff(variable)
    return sp.ImmutableMatrix(sp.SparseMatrix(len(rows), len(variables), entries))


def solve_for_rates(
    residuals: Sequence[sp.Expr], states: Sequence[sp.Symbol], domain: Mapping[sp.Symbol, Interval]
) -> list[sp.Expr]:
    """x' by Cramer's rule, so that the only divisor is det M, which the bounds prove nonzero."""
    count = len(states)
    if len(residuals) != count:
        raise InputError(
            f"there are {len(residuals)} equations for {count} states. Give one each, "
            "such as der(q) = u for a position q."
        )
    rates = {der(state): sp.Dummy(real=True) for state in states}
    rows = sp.Matrix(residuals).xreplace(rates)
    mass = jacobian(rows, list(rates.values()))
    for index in range(count):
        if rows[index].has(der):
            raise InputError(f"equation {index + 1} has der(...) of something that is not a state.")
        # A step has no slope, so the mass matrix would not show a derivative inside one.
        steps = rows[index].atoms(sp.core.relational.Relational)
        if any(part.has(*rates.values()) for part in (mass[index, :], *steps)):
            raise InputError(f"equation {index + 1} must be linear in the derivatives der(...).")
    force = -rows.xreplace(dict.fromkeys(rates.values(), sp.S.Zero))

    solved = [sp.S.Zero] * count
    links = [(row, count + column) for row, column in mass.todok()]
    for group in connected_components((list(range(2 * count)), links)):
        block_rows = sorted(node for node in group if node < count)
        columns = sorted(node - count for node in group if node >= count)
        block = mass.extract(block_rows, columns)
        inverse, determinant = _inverse(block, block_rows)
        answer = inverse * force.extract(block_rows, [0])
        _check_cancelled(determinant, answer, domain)
        for column, rate in zip(columns, answer, strict=True):
            solved[column] = rate
    return solved


def _check_cancelled(
    determinant: sp.Expr, rates: sp.Matrix, domain: Mapping[sp.Symbol, Interval]
) -> None:
    """x der(x) = x is not der(x) = 1 at x = 0, and no divisor is left for the bounds to check."""
    divisors = {power.base for power in rates.atoms(sp.Pow) if power.exp.is_negative}
    for factor in sp.Mul.make_args(determinant):
        if factor.is_number or factor.as_base_exp()[0] in divisors:
            continue
        signed = {}
        for variable in factor.free_symbols:
            low, high = domain[variable]
            if sign_of(low) in (0, 1):
                signed[variable] = low + sp.Dummy(nonnegative=True)
            elif sign_of(high) in (0, -1):
                signed[variable] = high - sp.Dummy(nonnegative=True)
        value = factor.xreplace(signed)
        if not (value.is_positive or value.is_negative):
            raise InputError(
                f"the factor {shorten(to_text(factor))} of the mass matrix cancels, but may be 0 "
                "in the domain. Narrow the domain, or divide the factor out if it is never 0."
            )


def _inverse(mass: sp.Matrix, rows: list[int]) -> tuple[sp.Matrix, sp.Expr]:
    """The inverse, and the part of the determinant that may vanish."""
    numbers = shorten(", ".join(str(row + 1) for row in rows), 40)
    singular = InputError(
        f"the mass matrix is singular{f' in equation(s) {numbers}' if rows else ''}, so the model "
        "has an algebraic constraint. Eliminate it, so that every state has its own der(...)."
    )
    if not mass.is_square:
        raise singular
    is_rational = all(entry.is_Rational for entry in mass)
    limit = MAX_COUPLED_CONSTANT if is_rational else MAX_COUPLED
    if mass.rows > limit:
        raise InputError(
            f"the mass matrix couples {mass.rows} derivatives; the limit is {MAX_COUPLED}, or "
            f"{MAX_COUPLED_CONSTANT} where it holds plain numbers. Give [dynamics] instead."
        )
    if is_rational:
        exact = DomainMatrix.from_Matrix(mass).to_field().to_dense()
        if not exact.det():
            raise singular
        return exact.inv().to_Matrix(), sp.S.One
    # Stand-ins keep SymPy from expanding the entries while it forms the minors.
    stand_ins = {entry: sp.Dummy() for entry in mass if not entry.is_Rational}
    plain = mass.applyfunc(lambda entry: stand_ins.get(entry, entry))
    entries = {stand_in: entry for entry, stand_in in stand_ins.items()}
    determinant = sp.expand(plain.det(method="laplace")).xreplace(entries)
    if _vanishes(determinant):
        raise singular
    return plain.adjugate(method="laplace").xreplace(entries) / determinant, determinant


def _vanishes(determinant: sp.Expr) -> bool:
    """Whether it cannot be told from zero at an arbitrary point, where zero is no coincidence."""
    variables = sorted(determinant.free_symbols, key=str)
    point = {name: sp.Rational(1009 + 97 * k**2, 2003) for k, name in enumerate(variables)}
    if determinant.has(sp.Piecewise, sp.Max, sp.Min, sp.Abs, sp.sign):
        return False  # zero on one side only; the bounds decide
    with precision():
        value = ball(determinant.xreplace(point))
    return bool(value.is_finite() and value.contains(0))
