"""Implicit equations M(x, u, t) x' = F(x, u, t), solved for x'."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.utilities.iterables import connected_components

from ..errors import InputError
from .functions import der
from .parser import symbol
from .printing import is_signal, plain_name, to_text

MAX_COUPLED = 6


def equation_texts(equations: Sequence[Any], states: Sequence[Any]) -> list[str]:
    """Model text for equations given as text, as `Eq`, or as expressions that equal zero.

    Where q(t) and its derivative are both states, the equation that links them is added.
    """
    signals = [state for state in states if is_signal(state)]
    rates = {state.diff(*state.free_symbols): state for state in signals}
    renamed = {rate: der(symbol(plain_name(state))) for rate, state in rates.items()}
    renamed |= {state: symbol(plain_name(state)) for state in signals}

    def spell(equation: Any) -> str:
        if isinstance(equation, sp.Equality):
            return f"{spell(equation.lhs)} = {spell(equation.rhs)}"
        return to_text(equation.xreplace(renamed) if isinstance(equation, sp.Expr) else equation)

    texts = [text if "=" in text else f"{text} = 0" for text in map(spell, equations)]
    texts = [text for text in texts if text != "0 = 0"]
    if len(texts) < len(states):
        links = [(state, rate) for rate, state in rates.items() if rate in signals]
        texts = [f"der({plain_name(q)}) = {plain_name(rate)}" for q, rate in links] + texts
    return texts


def solve_for_rates(residuals: Sequence[sp.Expr], states: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """x' by Cramer's rule, so that the only divisor is det M, which the bounds prove nonzero."""
    count = len(states)
    if len(residuals) != count:
        raise InputError(f"there are {len(residuals)} equations for {count} states. Give one each.")
    rates = {der(state): sp.Dummy(real=True) for state in states}
    rows = sp.Matrix(residuals).xreplace(rates)
    mass = rows.jacobian(list(rates.values()))
    for index in range(count):
        if rows[index].has(der):
            raise InputError(f"equation {index + 1} has der(...) of something that is not a state.")
        if mass[index, :].has(*rates.values()):
            raise InputError(f"equation {index + 1} must be linear in the derivatives der(...).")
    force = -rows.xreplace(dict.fromkeys(rates.values(), sp.S.Zero))

    solved = [sp.S.Zero] * count
    links = [(row, count + column) for row, column in mass.todok()]
    for group in connected_components((list(range(2 * count)), links)):
        block_rows = sorted(node for node in group if node < count)
        columns = sorted(node - count for node in group if node >= count)
        block = mass.extract(block_rows, columns)
        answer = _inverse(block, block_rows) * force.extract(block_rows, [0])
        for column, rate in zip(columns, answer, strict=True):
            solved[column] = rate
    return solved


def _inverse(mass: sp.Matrix, rows: list[int]) -> sp.Matrix:
    numbers = ", ".join(str(row + 1) for row in rows)
    singular = InputError(
        f"the mass matrix is singular{f' in equation(s) {numbers}' if rows else ''}, so the model "
        "has an algebraic constraint. Eliminate it, so that every state has its own der(...)."
    )
    if not mass.is_square:
        raise singular
    if not mass.free_symbols:
        if mass.rank() < mass.rows:
            raise singular
        return mass.inv()
    if mass.rows > MAX_COUPLED:
        raise InputError(
            f"a varying mass matrix couples {mass.rows} derivatives; the limit is {MAX_COUPLED}. "
            "Give [dynamics] instead."
        )
    # Stand-ins keep SymPy from expanding the entries while it forms the minors.
    stand_ins = {entry: sp.Dummy() for entry in mass if entry.free_symbols}
    plain = mass.applyfunc(lambda entry: stand_ins.get(entry, entry))
    entries = {stand_in: entry for entry, stand_in in stand_ins.items()}
    determinant = sp.expand(plain.det(method="laplace")).xreplace(entries)
    if sp.expand(determinant) == 0:
        raise singular
    return plain.adjugate(method="laplace").xreplace(entries) / determinant
