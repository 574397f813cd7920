"""A model with nonlinear algebraic equations, as one that has their solutions as definitions."""

import functools
import math
from collections.abc import Mapping
from contextlib import suppress

import sympy as sp

from ..errors import InputError, located, shorten
from .closed_forms import BranchError, Isolation, NoFormError
from .language.declaration import Ends, Scope
from .language.functions import der
from .language.model_text import equation_sides
from .language.parser import symbol
from .language.printing import to_text
from .language.sparse import symbols_in
from .language.work_limit import OutOfWork, work_limit
from .model import Model, algebraic_rows
from .ranges.enclosures import prove_defined, value_range
from .ranges.tapes import is_power

#: The order of elimination matters, and there are too many orders to try them all.
_MOST_DEAD_ENDS = 50
_MOST_CALLS = 20_000_000


def has_nonlinear_constraint(model: Model, *, in_algebraic_states: bool = False) -> bool:
    solved = algebraic_rows(model)
    states = {model.states[row] for row in solved} if in_algebraic_states else {*model.states}
    rows = [model.f[row] for row in solved]
    slopes = (row.diff(state) for row in rows for state in row.free_symbols & states)
    return any(slope.free_symbols for slope in slopes)


@functools.lru_cache(maxsize=8)
def eliminated(model: Model) -> Model:
    """The model without algebraic states. It follows every motion of the given one in its domain.

    The parameters keep their names, so that a campaign can still vary them.
    """
    declared = model.to_dict()
    scope, values = _with_named_parameters(model)
    unknowns = [model.states[row] for row in algebraic_rows(model)]
    sides = {text: equation_sides(text, scope) for text in declared["equations"]}
    rows = {
        text: row for text, (left, right) in sides.items() if not (row := left - right).has(der)
    }
    mass = sp.Matrix(model.mass)
    with located("the algebraic equations cannot be eliminated"):
        if len(rows) != len(unknowns) or not mass.is_diagonal():
            raise InputError(
                "some derivatives appear only in sums. Make each such sum a state of its own, and "
                "write each constraint without der(...)."
            )
        domain = _implied_domain(model)
        search = _Search(domain, values)
        solutions = search.solved(
            {k: _whole_powers(row, values) for k, row in rows.items()}, unknowns
        )
        if solutions is None:
            raise InputError(search.reason())
        filled: dict[sp.Symbol, sp.Expr] = dict(values)
        for name, solution in reversed(solutions.items()):
            filled[name] = solution.xreplace(filled)
            with located(f"the solution for {name} does not exist all over the domain"):
                prove_defined(filled[name], domain)

    names = {name.name for name in unknowns}
    ranges = declared.get("domain", {}) | {
        name.name: list(ends) for name, ends in domain.items() if ends != model.domain[name]
    }
    return model.replace(
        equations=[text for text in declared["equations"] if text not in rows],
        definitions=declared.get("definitions", {})
        | {name.name: to_text(solution) for name, solution in solutions.items()},
        domain={name: ends for name, ends in ranges.items() if name not in names},
        angles=[name for name in model.angles if name not in names or name in model.output_names],
    )


def _with_named_parameters(model: Model) -> tuple[Scope, dict[sp.Symbol, sp.Expr]]:
    """The model's names with its fixed parameters left as symbols, and the values of these."""
    declared, scope = model.to_dict(), model._declare()
    pending = {
        name: ("[definitions]", text) for name, text in declared.get("definitions", {}).items()
    }
    fixed = [name for name, text in declared.get("parameters", {}).items() if isinstance(text, str)]
    known = {name: symbol(name) for name in scope if name not in pending}
    return Scope(known, pending), {symbol(name): scope[name] for name in fixed}


def _whole_powers(row: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """b^n is a polynomial only once n is a number."""
    return row.replace(
        lambda part: is_power(part) and part.args[1].xreplace(values).is_Integer,
        lambda part: part.args[0] ** part.args[1].xreplace(values),
    )


def _implied_domain(model: Model) -> dict[sp.Symbol, Ends]:
    """With a = g(b), the range of b confines a, and the range of b is about to go."""
    domain, rows = dict(model.domain), algebraic_rows(model)
    moving = [state for index, state in enumerate(model.states) if index not in rows]
    for row in (model.f[index] for index in rows):
        for state in filter(symbols_in(row).__contains__, moving):
            rest, term = row.as_independent(state, as_Add=True)
            if term != 0 and (slope := term / state).is_number:
                with suppress(InputError):
                    found, (low, high) = value_range(-rest / slope, model.domain), domain[state]
                    low, high = max(low, _tidy(found.lo, -1)), min(high, _tidy(found.hi, 1))
                    domain[state] = (low, high) if low < high else domain[state]
    return domain


def _tidy(end: float, outwards: int) -> sp.Expr:
    """To nine digits, which sheds the rounding that the bounds add."""
    return sp.Rational(f"{end:.9g}") if math.isfinite(end) else outwards * sp.oo


class _Search:
    def __init__(self, domain: Mapping[sp.Symbol, Ends], values: Mapping[sp.Symbol, sp.Expr]):
        self._domain, self._values = domain, values
        #: The depth, whether a range could help, and the reason.
        self._dead_ends: list[tuple[int, bool, str]] = []

    def solved(
        self, rows: Mapping[str, sp.Expr], unknowns: list[sp.Symbol], depth: int = 0
    ) -> dict[sp.Symbol, sp.Expr] | None:
        """Each solution may hold the unknowns that come after it."""
        if not rows:
            return {}
        order = {name: index for index, name in enumerate(unknowns)}
        held = {text: symbols_in(row) & order.keys() for text, row in rows.items()}
        pairs = [
            (text, name) for text in rows for name in sorted(held[text], key=order.__getitem__)
        ]
        if idle := [text for text in rows if not held[text]]:
            why = f"does not determine {', '.join(map(str, unknowns))}, so the index is above 1"
            remedy = "Differentiate it by hand, or use it to eliminate a state"
            self._dead_ends.append((depth, False, f"'{shorten(idle[0], 60)}' {why}. {remedy}."))
            return None
        for text, name in sorted(pairs, key=lambda pair: len(held[pair[0]])):
            if len(self._dead_ends) > _MOST_DEAD_ENDS:
                break
            if (solution := self._isolated(text, rows[text], name, depth)) is not None:
                rest = {
                    key: row.xreplace({name: solution}) if name in held[key] else row
                    for key, row in rows.items()
                    if key != text
                }
                others = self.solved(
                    rest, [other for other in unknowns if other != name], depth + 1
                )
                if others is not None:
                    return {name: solution} | others
        return None

    def _isolated(self, text: str, row: sp.Expr, name: sp.Symbol, depth: int) -> sp.Expr | None:
        equation = f"'{shorten(text, 60)}'"
        try:
            with work_limit(_MOST_CALLS):
                return Isolation(name, self._domain, self._values).solve(row)
        except BranchError as error:
            why = f"{equation} is not proved to have only one solution for {name}: {error}"
            self._dead_ends.append((depth, True, f"{why}. Narrow [domain] to leave one."))
        except (NoFormError, OutOfWork, RecursionError):
            why = f"no closed form was found for {name} in {equation}"
            remedy = "Give its solution, or a table of it, under [definitions]"
            self._dead_ends.append((depth, False, f"{why}. {remedy}."))
        return None

    def reason(self) -> str:
        return max(self._dead_ends, key=lambda end: end[:2])[2]
