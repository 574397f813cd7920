"""Finding the structure of a model, with as few channels as its expressions allow."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Sequence

import sympy as sp

from ...errors import InputError, located
from ..language.parser import parse
from ..language.printing import plain_name, to_text
from ..ranges.enclosures import Box, prove_defined, slope_range
from .monomials import Forms, Monomials
from .structure import Structure, with_terms
from .terms import SlopesOf, Term, argument_symbols, prove_term

# Beyond this, the bounds of a merged term would be too loose to repay the saved channels.
_MAX_MERGED_ARGUMENTS = 6
_MAX_READINGS = 4

_Part = tuple[sp.ImmutableMatrix, sp.Expr]


def split(
    rows: Sequence[sp.Expr],
    states: Sequence[sp.Symbol],
    domain: Box,
    places: Sequence[str],
    slopes_of: SlopesOf = slope_range,
) -> Structure:
    """The structure of any rows. `places` names each row for error messages."""
    for row, place in zip(rows, places, strict=True):
        with located(place):
            prove_defined(row, domain)
    forms = Forms(states)
    monomials = [forms.monomials(row) for row in rows]
    structure = None
    # Taken apart, a row may show a pole or a jump that it does not have as a whole.
    with contextlib.suppress(InputError):
        parts = _absorbed(_merged(_independent(monomials, forms), forms), forms)
        terms = [_term(column, value, forms, domain, slopes_of) for column, value in parts]
        structure = with_terms(rows, states, domain, terms)
    return structure or _row_by_row(rows, forms, domain, places, slopes_of)


def _arguments(variables: Sequence[sp.Symbol], forms: Forms) -> tuple[sp.Symbol, ...]:
    """Forms are used only where they are fewer than the states in them."""
    states = forms.states_in(variables)
    return tuple(variables) if len(variables) < len(states) else states


def _count(expression: sp.Expr, forms: Forms) -> int:
    return len(_arguments(forms.variables(expression), forms))


def _independent(monomials: Sequence[Monomials], forms: Forms) -> list[_Part]:
    """For each set of arguments, as many terms as the rank of the atoms' coefficients."""
    groups: dict[tuple[sp.Symbol, ...], dict[sp.Expr, None]] = defaultdict(dict)
    for row in monomials:
        for atom in row:
            if forms.variables(atom) and atom not in forms.meaning:
                groups[_arguments(forms.variables(atom), forms)][atom] = None
    parts = []
    for atoms in groups.values():
        weights = sp.ImmutableMatrix([[row.get(atom, 0) for atom in atoms] for row in monomials])
        mixes, pivots = weights.rref()
        for index, pivot in enumerate(pivots):
            parts.append((weights[:, pivot], mixes[index, :].dot(list(atoms))))
    return parts


def _merged(parts: Sequence[_Part], forms: Forms) -> list[_Part]:
    """Terms that enter alike are added up wherever that saves a channel."""

    alike: dict[sp.ImmutableMatrix, list[sp.Expr]] = defaultdict(list)
    for column, value in parts:
        lead = next(weight for weight in column if weight != 0)
        alike[column / lead].append(lead * value)
    for values in alike.values():
        while pair := next(
            (
                (first, second)
                for first, second in itertools.combinations(values, 2)
                if _count(first + second, forms)
                < min(_count(first, forms) + _count(second, forms), _MAX_MERGED_ARGUMENTS + 1)
            ),
            None,
        ):
            values[values.index(pair[0])] = pair[0] + pair[1]
            values.remove(pair[1])
    return [(column, value) for column, values in alike.items() for value in values if value != 0]


def _absorbed(parts: Sequence[_Part], forms: Forms) -> list[_Part]:
    """A term of several rows dissolves where each row has a term of its own that can take it in."""
    kept = list(parts)
    for column, value in parts:
        shares = column.todok()
        hosts = {
            place: index
            for index, (other, host) in enumerate(kept)
            for place in shares
            if other.todok().keys() == {place}
            and _count(host + value, forms) == _count(host, forms)
        }
        if len(hosts) == len(shares) > 1:
            for place, index in hosts.items():
                kept[index] = kept[index][0], kept[index][1] + shares[place] * value
            kept.remove((column, value))
    return kept


def _term(
    column: sp.ImmutableMatrix, value: sp.Expr, forms: Forms, domain: Box, slopes_of: SlopesOf
) -> Term:
    variables = _arguments(forms.variables(value), forms)
    if variables != forms.variables(value):
        value = value.xreplace(forms.meaning)
    factor, value = value.as_independent(*value.free_symbols, as_Add=False)
    arguments = argument_symbols(len(variables), domain)
    expression = value.xreplace(dict(zip(variables, arguments, strict=True)))
    rows = sp.ImmutableMatrix([forms.row(variable) for variable in variables])
    expression = _as_saved(expression)
    return prove_term(expression, arguments, rows, factor * column, forms.states, domain, slopes_of)


def _as_saved(expression: sp.Expr) -> sp.Expr:
    """The form that comes back from a saved design. Another form could get other bounds."""
    names = {plain_name(variable): variable for variable in expression.free_symbols}
    for _ in range(_MAX_READINGS):
        before, expression = expression, parse(to_text(expression), names, saved=True)
        if expression == before:
            break
    return expression


def _row_by_row(
    rows: Sequence[sp.Expr], forms: Forms, domain: Box, places: Sequence[str], slopes_of: SlopesOf
) -> Structure:
    terms = []
    for index, (row, place) in enumerate(zip(rows, places, strict=True)):
        summands = sp.Add.make_args(row)
        value = sp.Add(*(part for part in summands if not _is_linear(part, forms)))
        if value != 0:
            with located(place):
                for state in forms.variables(value):
                    slopes_of(value, state, domain)  # any refusal is in the user's own names
                unit = sp.eye(len(rows))[:, index].as_immutable()
                terms.append(_term(unit, value, forms, domain, slopes_of))
    structure = with_terms(rows, forms.states, domain, terms)
    if structure is None:
        raise InputError("cannot separate the model's nonlinear terms. Simplify its expressions.")
    return structure


def _is_linear(summand: sp.Expr, forms: Forms) -> bool:
    if not forms.variables(summand):
        return True
    return summand.as_independent(*summand.free_symbols, as_Add=False)[1] in forms.meaning
