"""Finding the structure of a model, with as few channels as its expressions allow."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from ...errors import InputError, located
from ..language.constants import sign_of
from ..language.parser import parse
from ..language.printing import plain_name, to_text
from ..language.sparse import Entries, from_columns, from_rows, times
from ..ranges.enclosures import Box, prove_defined, slope_range
from .monomials import Forms, Monomials
from .structure import Structure, with_terms, with_terms_in
from .terms import SlopesOf, Term, argument_symbols, prove_term

# Beyond this, the bounds of a merged term would be too loose to repay the saved channels.
_MAX_MERGED_ARGUMENTS = 6
_MAX_READINGS = 4

#: A column of G, and what it multiplies.
_Part = tuple[Entries, sp.Expr]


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
        terms = [_term(part, len(rows), forms, domain, slopes_of) for part in parts]
        structure = with_terms_in(forms, rows, domain, terms)
    return structure or _row_by_row(rows, forms, domain, places, slopes_of)


def _arguments(variables: Sequence[sp.Symbol], forms: Forms) -> tuple[sp.Symbol, ...]:
    """Forms are used only where they are fewer than the states in them."""
    states = forms.states_in(variables)
    return tuple(variables) if len(variables) < len(states) else states


def _count(expression: sp.Expr, forms: Forms) -> int:
    return len(_arguments(forms.variables(expression), forms))


def _independent(monomials: Sequence[Monomials], forms: Forms) -> list[_Part]:
    """For each set of arguments, as many terms as the rank of the atoms' coefficients."""
    columns: dict[sp.Expr, Entries] = defaultdict(dict)
    for index, row in enumerate(monomials):
        for atom, weight in row.items():
            columns[atom][index] = weight
    groups: dict[tuple[sp.Symbol, ...], list[sp.Expr]] = defaultdict(list)
    for atom in columns:
        if atom not in forms.meaning and (variables := forms.variables(atom)):
            groups[_arguments(variables, forms)].append(atom)
    parts = []
    for atoms in groups.values():
        if len(atoms) == 1 and any(map(sign_of, columns[atoms[0]].values())):
            parts.append((columns[atoms[0]], atoms[0]))
            continue
        rows = sorted({row for atom in atoms for row in columns[atom]})
        weights = [[columns[atom].get(row, 0) for atom in atoms] for row in rows]
        mixes, pivots = sp.ImmutableMatrix(weights).rref()
        parts += zip((columns[atoms[pivot]] for pivot in pivots), times(mixes, atoms), strict=False)
    return parts


def _merged(parts: Sequence[_Part], forms: Forms) -> list[_Part]:
    """Terms that enter alike are added up wherever that saves a channel."""
    alike: dict[tuple[tuple[int, sp.Expr], ...], list[sp.Expr]] = defaultdict(list)
    for column, value in parts:
        lead = column[min(column)]
        alike[tuple((row, weight / lead) for row, weight in column.items())].append(lead * value)
    return [
        (dict(column), value)
        for column, values in alike.items()
        for value in _added_up(values, forms)
        if value != 0
    ]


def _added_up(values: Sequence[sp.Expr], forms: Forms) -> list[sp.Expr]:
    """The first pair that saves a channel is added, until none is left. No two share an atom."""
    sums = dict(enumerate(values))
    variables = [set(forms.variables(value)) for value in values]
    states = [set(forms.states_in(found)) for found in variables]

    def saves(i: int, j: int) -> bool:
        if i == j or states[i].isdisjoint(states[j]):
            return False
        apart = sum(min(len(variables[k]), len(states[k])) for k in (i, j))
        together = min(len(variables[i] | variables[j]), len(states[i] | states[j]))
        return together < min(apart, _MAX_MERGED_ARGUMENTS + 1)

    for start in range(len(values)):
        kept = start
        while kept in sums and (others := [other for other in sums if saves(kept, other)]):
            kept, gone = sorted((kept, others[0]))
            sums[kept] += sums.pop(gone)
            variables[kept] |= variables[gone]
            states[kept] |= states[gone]
    return list(sums.values())


def _absorbed(parts: Sequence[_Part], forms: Forms) -> list[_Part]:
    """A term of several rows dissolves where each row has a term of its own that can take it in."""
    values = {index: value for index, (_, value) in enumerate(parts)}
    own: dict[int, list[int]] = defaultdict(list)
    for index, (column, _) in enumerate(parts):
        if len(column) == 1:
            own[min(column)].append(index)
    for index, (column, value) in enumerate(parts):
        if len(column) == 1 or not all(row in own for row in column):
            continue
        hosts = {
            row: host
            for row in column
            for host in own[row]
            if _count(values[host] + value, forms) == _count(values[host], forms)
        }
        if len(hosts) == len(column):
            for row, host in hosts.items():
                values[host] += column[row] * value
            del values[index]
    return [(parts[index][0], value) for index, value in values.items()]


def _term(part: _Part, height: int, forms: Forms, domain: Box, slopes_of: SlopesOf) -> Term:
    column, value = part
    variables = _arguments(forms.variables(value), forms)
    if variables != forms.variables(value):
        value = value.xreplace(forms.meaning)
    factor, value = value.as_independent(*value.free_symbols, as_Add=False)
    arguments = argument_symbols(len(variables), domain)
    expression = value.xreplace(dict(zip(variables, arguments, strict=True)))
    H = from_rows([forms.row(variable) for variable in variables], len(forms.states))
    G = from_columns([{row: factor * weight for row, weight in column.items()}], height)
    return prove_term(_as_saved(expression), arguments, H, G, forms.states, domain, slopes_of)


@lru_cache(maxsize=4096)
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
                terms.append(_term(({index: sp.S.One}, value), len(rows), forms, domain, slopes_of))
    structure = with_terms(rows, forms.states, domain, terms)
    if structure is None:
        raise InputError("cannot separate the model's nonlinear terms. Simplify its expressions.")
    return structure


def _is_linear(summand: sp.Expr, forms: Forms) -> bool:
    if not forms.variables(summand):
        return True
    return summand.as_independent(*summand.free_symbols, as_Add=False)[1] in forms.meaning
