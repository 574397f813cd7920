"""Exact arithmetic on quotients of polynomials in whatever is not arithmetic.

Such an unknown is t, pi, sqrt(2), sin(2 t) or a case distinction. FLINT does the work, since SymPy
needs minutes for a few irrational constants. Every step is an identity, but only some identities
among the unknowns are known here. So what comes out as 0 is 0, and what does not may still be.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, reduce

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ...errors import InputError
from .sparse import Entries, from_rows, rows_of

_MAX_TERMS, _MAX_TERMS_IN_AN_ENTRY = 20_000, 2_000
_MAX_POWER = 64

_Row = dict[int, fmpq_mpoly]


def _is_arithmetic(node: sp.Expr) -> bool:
    is_power = node.is_Pow and node.exp.is_Integer and abs(node.exp) <= _MAX_POWER
    return bool(node.is_Add or node.is_Mul or is_power)


@lru_cache(maxsize=65536)
def unknowns_of(node: sp.Expr) -> frozenset[sp.Expr]:
    if _is_arithmetic(node):
        return frozenset().union(*map(unknowns_of, node.args))
    return frozenset(() if node.is_Rational else (node,))


def too_long() -> InputError:
    return InputError(
        "the exact matrices grow too long. Write constants such as cos(0.3) as decimals."
    )


@lru_cache(maxsize=4096)
def _powers(unknown: sp.Expr) -> dict[sp.Expr, sp.Rational]:
    """By base. SymPy writes sqrt(2) sqrt(3) as sqrt(6), and e e as exp(2), which this undoes."""
    base, exponent = unknown.as_base_exp()
    if exponent.is_Rational and abs(exponent) <= 8 and 12 % exponent.q == 0:
        if base in (sp.E, sp.pi):
            return {base: exponent}
        if base.is_Integer and base > 1:
            factors = sp.factorint(int(base), limit=1000, use_rho=False, use_pm1=False)
            return {sp.Integer(factor): count * exponent for factor, count in factors.items()}
    return {unknown: sp.S.One}


class Field:
    """That of these values."""

    def __init__(self, values: Iterable[sp.Expr]):
        #: Each base has one letter, which stands for its root of this degree.
        self._degrees: dict[sp.Expr, int] = {}
        for unknown in set().union(*map(unknowns_of, values)):
            for base, exponent in _powers(unknown).items():
                self._degrees[base] = math.lcm(self._degrees.get(base, 1), int(exponent.q))
        # Cosines come first, so that a remainder replaces their squares.
        bases = sorted(
            self._degrees, key=lambda u: (not isinstance(u, sp.cos), sp.default_sort_key(u))
        )
        self._roots = [base ** sp.Rational(1, self._degrees[base]) for base in bases]
        ring = fmpq_mpoly_ctx.get(("x", len(bases)), "lex")
        self._letters = dict(zip(bases, ring.gens(), strict=True))
        self._one = ring.constant(1)
        self._known: dict[sp.Expr, tuple[fmpq_mpoly, fmpq_mpoly]] = {}

    def quotient(self, node: sp.Expr) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        if node not in self._known:
            self._known[node] = self._quotient(node)
        return self._known[node]

    def _quotient(self, node: sp.Expr) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        one = self._one
        if node.is_Rational:
            return one * fmpq(int(node.p), int(node.q)), one
        if not _is_arithmetic(node):
            factors = [
                (self._letters[base] ** int(abs(k) * self._degrees[base]), one)[:: int(sp.sign(k))]
                for base, k in _powers(node).items()
            ]
        elif node.is_Pow:
            factors = [self.quotient(node.base)[:: 1 if node.exp > 0 else -1]] * abs(int(node.exp))
        else:
            factors = [self.quotient(part) for part in node.args]
        top, bottom = factors[0]
        for over, under in factors[1:]:
            if not node.is_Add:
                top, bottom = top * over, bottom * under
            elif bottom == under:
                top = top + over
            else:
                shared = bottom.gcd(under)
                top = top * (under / shared) + over * (bottom / shared)
                bottom = bottom * (under / shared)
            if len(top) + len(bottom) > _MAX_TERMS:
                raise too_long()
        return self.lowest(top, bottom)

    def lowest(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        if bottom.is_zero():
            raise InputError("a matrix divides by something that is always 0.")
        shared = top.gcd(bottom)
        return top / shared, bottom / shared

    def reduced(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """With sqrt(2)^2 = 2 and sin^2 + cos^2 = 1. Interval bounds would not see the second."""
        for base, letter in self._letters.items():
            sine = self._letters.get(sp.sin(*base.args)) if base.func is sp.cos else None
            if sine is not None and polynomial % sine != polynomial:
                polynomial %= letter**2 + sine**2 - 1
            elif base.is_Integer:
                polynomial %= letter ** self._degrees[base] - int(base)
        return polynomial

    def expression(self, polynomial: fmpq_mpoly) -> sp.Expr:
        def term(powers: tuple[int, ...], weight: fmpq) -> sp.Expr:
            factors = (u ** int(k) for u, k in zip(self._roots, powers, strict=True) if k)
            return sp.Mul(sp.Rational(int(weight.p), int(weight.q)), *factors)

        return sp.Add(*(term(*pair) for pair in polynomial.terms()))


def cancels(value: sp.Expr) -> bool:
    """True only if the value is 0 wherever it is defined."""
    with suppress(InputError, RecursionError):
        field = Field([value])
        return bool(field.reduced(field.quotient(value)[0]).is_zero())
    return False


def echelon_form(
    matrix: sp.MatrixBase, is_zero: Callable[[sp.Expr], bool]
) -> tuple[sp.ImmutableMatrix, list[int]]:
    """The reduced row echelon form of a constant matrix, and its pivots.

    Rows are kept as polynomials with no common factor, which are no longer than the minors.
    """
    field = Field(matrix.values())

    def vanishes(polynomial: fmpq_mpoly) -> bool:
        left = field.reduced(polynomial)
        return bool(left.is_zero() or (not left.is_constant() and is_zero(field.expression(left))))

    def primitive(row: _Row) -> _Row:
        row = {column: entry for column, entry in row.items() if not entry.is_zero()}
        if not row or vanishes(shared := reduce(fmpq_mpoly.gcd, row.values())):
            return {}
        row = {column: entry / shared for column, entry in row.items()}
        if max(map(len, row.values())) > _MAX_TERMS_IN_AN_ENTRY:
            raise too_long()
        return row

    def cleared(row: Entries) -> _Row:
        pairs = {column: field.quotient(entry) for column, entry in row.items()}
        common = reduce(lambda a, b: a * (b / a.gcd(b)), (bottom for _, bottom in pairs.values()))
        return primitive({c: top * (common / bottom) for c, (top, bottom) in pairs.items()})

    def entry(top: fmpq_mpoly, bottom: fmpq_mpoly) -> sp.Expr:
        top, bottom = field.lowest(*map(field.reduced, field.lowest(top, bottom)))
        unit = bottom.leading_coefficient()
        return field.expression(top / unit) / field.expression(bottom / unit)

    rows = [cleared(row) for row in rows_of(matrix) if row]
    #: By the row that holds it.
    pivots: dict[int, int] = {}
    for column in range(matrix.cols):
        holders = [k for k, row in enumerate(rows) if column in row]
        free = sorted((k for k in holders if k not in pivots), key=lambda k: len(rows[k][column]))
        if (chosen := next((k for k in free if not vanishes(rows[k][column])), None)) is None:
            continue
        lead, pivots[chosen] = rows[chosen], column
        for k in (k for k in holders if k != chosen):
            row, share = rows[k], rows[k][column]
            rows[k] = primitive(
                {c: lead[column] * row.get(c, 0) - share * lead.get(c, 0) for c in row | lead}
            )

    result = [
        {c: entry(top, rows[k][pivot]) for c, top in rows[k].items() if not vanishes(top)}
        for k, pivot in pivots.items()
    ]
    return from_rows(result + [{}] * (matrix.rows - len(result)), matrix.cols), [*pivots.values()]
