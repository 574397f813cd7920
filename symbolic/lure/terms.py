"""One nonlinear term G phi(H x, u, t), with its proved slopes."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ..language.constants import sign_of
from ..language.declaration import WHOLE_LINE, Ends
from ..language.parser import symbol
from ..language.sparse import entries_of, rows_of
from ..ranges.enclosures import Box, Range, slope_range
from .slopes import typical

#: `slope_range`, or one that takes jumps and roots too.
SlopesOf = Callable[[sp.Expr, sp.Symbol, Box], Range]


@dataclass(frozen=True)
class Term:
    """phi is `expression`: a function of `arguments`, which stand for the rows of H x."""

    expression: sp.Expr
    arguments: tuple[sp.Symbol, ...]
    H: sp.ImmutableMatrix
    G: sp.ImmutableMatrix
    #: What the domain allows each argument. One in which phi is linear is not confined.
    box: tuple[Ends, ...]
    slopes: tuple[Range, ...]
    #: The slope of the continued function beyond each argument's range.
    continuation: tuple[float, ...]

    def at(self, values: Iterable[sp.Expr]) -> sp.Expr:
        return self.expression.xreplace(dict(zip(self.arguments, values, strict=True)))

    def ranges(self, domain: Box) -> Box:
        """Of its arguments and of the signals in it."""
        return _ranges(self.expression, self.arguments, self.box, domain)

    def continued(self, values: Iterable[sp.Expr]) -> sp.Expr:
        """phi(clip s) + m (s - clip s): phi on the box, and with the same slope bounds anywhere."""
        given = list(values)
        clipped = [clip(value, *ends) for value, ends in zip(given, self.box, strict=True)]
        if clipped == given:
            return self.at(given)
        beyond = zip(self.continuation, given, clipped, strict=True)
        # Left unevaluated, SymPy's functions do not search the nested Min and Max for minutes.
        with sp.evaluate(False):
            inside = self.at(clipped)
        return sp.Add(inside, *(sp.Rational(m) * (s - edge) for m, s, edge in beyond if s != edge))


def _ranges(
    expression: sp.Expr, arguments: Sequence[sp.Symbol], box: Sequence[Ends], domain: Box
) -> Box:
    own = dict(zip(arguments, box, strict=True))
    return own if expression.free_symbols <= own.keys() else {**domain, **own}


def clip(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if low != -sp.oo:
        value = sp.Max(value, low, evaluate=False)
    return value if high == sp.oo else sp.Min(value, high, evaluate=False)


def argument_symbols(count: int, domain: Box) -> tuple[sp.Symbol, ...]:
    """s1, s2, ..., with as many underscores as it takes to avoid the model's own names."""
    for padding in itertools.count():
        names = tuple(symbol(f"s{'_' * padding}{index + 1}") for index in range(count))
        if not any(name in domain for name in names):
            break
    return names


@lru_cache(maxsize=4096)
def linear_slope(
    expression: sp.Expr, argument: sp.Symbol, arguments: tuple[sp.Symbol, ...]
) -> sp.Expr | None:
    """c(u, t), where the expression is c(u, t) * argument plus something free of the argument."""
    slope = sp.S.Zero
    for summand in sp.Add.make_args(expression):
        factor, rest = summand.as_independent(*arguments, as_Add=False)
        if rest == argument:
            slope += factor
        elif rest.has(argument):
            return None
    return slope


def form_range(weights: Iterable[sp.Expr], states: Sequence[sp.Symbol], domain: Box) -> Ends:
    """The exact range of a linear form of the states."""
    if isinstance(weights, sp.MatrixBase):
        return _form_range(entries_of(weights).items(), states, domain)
    return _form_range(enumerate(weights), states, domain)


def _form_range(
    weights: Iterable[tuple[int, sp.Expr]], states: Sequence[sp.Symbol], domain: Box
) -> Ends:
    low = high = sp.S.Zero
    for index, weight in weights:
        direction = sign_of(weight)
        if direction is None:
            return WHOLE_LINE
        if direction:
            first, second = domain[states[index]][::direction]
            low += direction * first if first.is_infinite else weight * first
            high += direction * second if second.is_infinite else weight * second
    return low, high


def prove_term(
    expression: sp.Expr,
    arguments: tuple[sp.Symbol, ...],
    H: sp.ImmutableMatrix,
    G: sp.ImmutableMatrix,
    states: Sequence[sp.Symbol],
    domain: Box,
    slopes_of: SlopesOf = slope_range,
) -> Term:
    box = tuple(
        _form_range(row.items(), states, domain)
        if linear_slope(expression, argument, arguments) is None
        else WHOLE_LINE
        for row, argument in zip(rows_of(H), arguments, strict=True)
    )
    ranges = _ranges(expression, arguments, box, domain)
    slopes = tuple(slopes_of(expression, argument, ranges) for argument in arguments)
    continuation = tuple(typical(slope.lo, slope.hi) for slope in slopes)
    return Term(expression, arguments, H, G, box, slopes, continuation)
