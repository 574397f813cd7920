"""Implicit equations M(x, u, t) x' = F(x, u, t), solved for x' as far as they can be."""

from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.utilities.iterables import connected_components

from ...errors import InputError, shorten
from .constants import ball, mutable, precision, sign_of
from .declaration import Ends
from .fields import echelon_form
from .functions import der
from .printing import to_text
from .sparse import from_rows, rows_of, terms_with

MAX_COUPLED = 6
MAX_COUPLED_CONSTANT = 100


def jacobian(rows: sp.Matrix, variables: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """`Matrix.jacobian`, without its cost for the entries that are plainly zero."""
    columns = {variable: column for column, variable in enumerate(variables)}
    slopes = [
        {columns[x]: terms_with(row, x).diff(x) for x in row.free_symbols & columns.keys()}
        for row in rows
    ]
    return from_rows(slopes, len(variables))


def reduced_rows(matrix: sp.MatrixBase, leading: int | None = None) -> tuple[sp.Matrix, list[int]]:
    """The exact reduced row echelon form of a constant matrix, and its pivots.

    With `leading`, only the pivots among that many columns are returned.
    """
    if all(entry.is_Rational for entry in matrix.values()):
        exact, pivots = DomainMatrix.from_Matrix(matrix).to_field().rref()
        reduced = exact.to_Matrix()
    else:
        reduced, pivots = echelon_form(matrix, lambda entry: sign_of(entry) == 0)
    return mutable(reduced), [p for p in pivots if leading is None or p < leading]


def rate_map(mass: sp.MatrixBase, slopes: sp.MatrixBase) -> sp.Matrix:
    """R with x' = R f, where mass x' = f and the algebraic rows of f have these slopes in x.

    It is exact, so that a coupling that is absent is not left as rounding. Above index 1, the
    states that the equations do not determine get no rate.
    """
    count = mass.rows
    linked = mass - (sp.eye(count) - mass) * slopes
    reduced, pivots = reduced_rows(linked.row_join(mass), count)
    rates = sp.zeros(count, count)
    for row, pivot in enumerate(pivots):
        rates[pivot, :] = reduced[row, count:]
    return rates


def solve_for_rates(
    residuals: Sequence[sp.Expr], states: Sequence[sp.Symbol], domain: Mapping[sp.Symbol, Ends]
) -> tuple[sp.ImmutableMatrix | None, list[sp.Expr]]:
    """E and f with E x' = f. E is None for the identity, and otherwise as `Model.mass` says.

    x' comes from Cramer's rule, so that the only divisor is det M, which the bounds prove nonzero.
    """
    count = len(states)
    if len(residuals) != count:
        raise InputError(
            f"there are {len(residuals)} equations for {count} states. Give one each, "
            "such as der(q) = u for a position q, or list what has none under unknown_inputs."
        )
    rates = {der(state): sp.Dummy(real=True) for state in states}
    rows = sp.Matrix(residuals).xreplace(rates)
    mass = jacobian(rows, list(rates.values()))
    dummies = set(rates.values())
    for index, slopes in enumerate(rows_of(mass)):
        if rows[index].has(der):
            raise InputError(f"equation {index + 1} has der(...) of something that is not a state.")
        # A step has no slope, so the mass matrix would not show a derivative inside one.
        steps = rows[index].atoms(sp.core.relational.Relational)
        if any(part.free_symbols & dummies for part in (*slopes.values(), *steps)):
            raise InputError(f"equation {index + 1} must be linear in the derivatives der(...).")
    force = -rows.xreplace(dict.fromkeys(rates.values(), sp.S.Zero))

    solved: dict[int, sp.Expr] = {}
    reduced = sp.zeros(count, count)
    constraints: list[sp.Expr] = []
    links = [(row, count + column) for row, column in mass.todok()]
    for group in sorted(connected_components((list(range(2 * count)), links)), key=min):
        block_rows = sorted(node for node in group if node < count)
        columns = sorted(node - count for node in group if node >= count)
        block, forces = mass.extract(block_rows, columns), force.extract(block_rows, [0])
        if inverted := _inverse(block):
            answer = inverted[0] * forces
            _check_cancelled(inverted[1], answer, domain)
            echelon, pivots = sp.eye(block.rows), list(range(block.rows))
        else:
            echelon, pivots = _separated(block, block_rows)
            answer = echelon[:, block.cols :] * forces
        for row, pivot in enumerate(pivots):
            solved[columns[pivot]] = answer[row]
            for index, column in enumerate(columns):
                reduced[columns[pivot], column] = echelon[row, index]
        constraints += answer[len(pivots) :]
    remaining = iter(constraints)
    f = [solved[index] if index in solved else next(remaining) for index in range(count)]
    if not solved:
        raise InputError("no equation holds a derivative. Write at least one with der(...).")
    return (reduced.as_immutable() if constraints else None), f


def _separated(mass: sp.Matrix, rows: list[int]) -> tuple[sp.Matrix, list[int]]:
    """[M, I] reduced, so that the last rows combine the equations into algebraic ones."""
    if mass.free_symbols:
        numbers = shorten(", ".join(str(row + 1) for row in rows), 40)
        raise InputError(
            f"the mass matrix is singular in equation(s) {numbers}, and is not constant there. "
            "Write the algebraic constraint as an equation of its own, without der(...)."
        )
    return reduced_rows(mass.row_join(sp.eye(mass.rows)), mass.cols)


def _check_cancelled(
    determinant: sp.Expr, rates: sp.Matrix, domain: Mapping[sp.Symbol, Ends]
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


def _inverse(mass: sp.Matrix) -> tuple[sp.Matrix, sp.Expr] | None:
    """The inverse, if there is one, and the part of the determinant that may vanish."""
    is_rational = all(entry.is_Rational for entry in mass)
    limit = MAX_COUPLED_CONSTANT if is_rational else MAX_COUPLED
    if min(mass.shape) > limit:
        raise InputError(
            f"the mass matrix couples {mass.rows} derivatives; the limit is {MAX_COUPLED}, or "
            f"{MAX_COUPLED_CONSTANT} where it holds plain numbers. Give [dynamics] instead."
        )
    if not mass.is_square:
        return None
    if is_rational:
        exact = DomainMatrix.from_Matrix(mass).to_field().to_dense()
        return (exact.inv().to_Matrix(), sp.S.One) if exact.det() else None
    # Stand-ins keep SymPy from expanding the entries while it forms the minors.
    stand_ins = {entry: sp.Dummy() for entry in mass if not entry.is_Rational}
    plain = mass.applyfunc(lambda entry: stand_ins.get(entry, entry))
    entries = {stand_in: entry for entry, stand_in in stand_ins.items()}
    determinant = sp.expand(plain.det(method="laplace")).xreplace(entries)
    if _seems_zero(determinant):
        return None
    return plain.adjugate(method="laplace").xreplace(entries) / determinant, determinant


def _seems_zero(determinant: sp.Expr) -> bool:
    """Whether it cannot be told from zero at an arbitrary point, where zero is no coincidence."""
    variables = sorted(determinant.free_symbols, key=str)
    point = {name: sp.Rational(1009 + 97 * k**2, 2003) for k, name in enumerate(variables)}
    if determinant.has(sp.Piecewise, sp.Max, sp.Min, sp.Abs, sp.sign):
        return False  # zero on one side only; the bounds decide
    with precision():
        value = ball(determinant.xreplace(point))
    return bool(value.is_finite() and value.contains(0))
