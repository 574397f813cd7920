"""Expressions as sums of constant * atom, with each linear form of the states as one symbol."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import sympy as sp

from ..language.parser import symbol
from ..language.sparse import Entries

Monomials = dict[sp.Expr, sp.Expr]

_MAX_PRODUCTS = 256


class Forms:
    """Names the linear forms, such as x1 - x3, that stand inside nonlinear expressions."""

    def __init__(self, states: Sequence[sp.Symbol]):
        self.states = tuple(states)
        self._order = {state: index for index, state in enumerate(states)}
        #: What each variable, a state or a form, is in terms of the states.
        self.meaning: dict[sp.Symbol, sp.Expr] = {state: state for state in states}
        self._names: dict[sp.Expr, sp.Symbol] = {}
        self._rewritten: dict[sp.Basic, sp.Basic] = {}

    def variables(self, expression: sp.Basic) -> tuple[sp.Symbol, ...]:
        return self._sorted(expression.free_symbols & self.meaning.keys())

    def states_in(self, variables: Iterable[sp.Symbol]) -> tuple[sp.Symbol, ...]:
        return self._sorted(set().union(*(self.meaning[v].free_symbols for v in variables)))

    def _sorted(self, variables: Iterable[sp.Symbol]) -> tuple[sp.Symbol, ...]:
        return tuple(sorted(variables, key=self._order.__getitem__))

    def row(self, variable: sp.Symbol) -> Entries:
        """The coefficients of the states in a variable."""
        return {self._order[state]: weight for state, weight in self._weights(variable).items()}

    def _weights(self, variable: sp.Symbol) -> Monomials:
        form = self.meaning[variable]
        if form == variable:
            return {variable: sp.S.One}
        return dict(form.as_coefficients_dict(*form.free_symbols))

    def monomials(self, row: sp.Expr) -> Monomials:
        total: Monomials = defaultdict(lambda: sp.S.Zero)
        for summand in sp.Add.make_args(row):
            for product in distributed(self._with_forms(summand), self.meaning):
                weight, atom = _constant_factor(product)
                total[atom] += weight
        return {atom: weight for atom, weight in total.items() if weight != 0}

    def _with_forms(self, node: sp.Basic) -> sp.Basic:
        if not node.args:
            return node
        if node not in self._rewritten:
            parts = [self._with_forms(part) for part in node.args]
            if node.is_Add:
                parts = self._gathered(parts)
            self._rewritten[node] = node if tuple(parts) == node.args else node.func(*parts)
        return self._rewritten[node]

    def _gathered(self, summands: list[sp.Expr]) -> list[sp.Expr]:
        weights: Monomials = defaultdict(lambda: sp.S.Zero)
        others = []
        for summand in summands:
            weight, atom = _constant_factor(summand)
            if atom in self.meaning:
                for state, share in self._weights(atom).items():
                    weights[state] += weight * share
            else:
                others.append(summand)
        present = self._sorted(state for state, weight in weights.items() if weight != 0)
        if len(present) < 2:
            return summands
        lead = weights[present[0]]
        form = sp.Add(*(weights[state] / lead * state for state in present))
        if form not in self._names:
            name = self._names[form] = symbol(f"[form {len(self._names)}]")
            self.meaning[name] = form
            self._order[name] = len(self._order)
        return [lead * self._names[form], *others]


def distributed(expression: sp.Expr, variables: Collection[sp.Symbol]) -> list[sp.Expr]:
    """Its summands, with those sums multiplied out that hold any of the variables."""
    if expression.is_Add and any(name in variables for name in expression.free_symbols):
        return [part for summand in expression.args for part in distributed(summand, variables)]
    if expression.is_Mul:
        choices = [distributed(factor, variables) for factor in expression.args]
        if 1 < math.prod(map(len, choices)) <= _MAX_PRODUCTS:
            return [sp.Mul(*factors) for factors in itertools.product(*choices)]
    return [expression]


def _constant_factor(product: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    factors = sp.Mul.make_args(product)
    return (
        sp.Mul(*(factor for factor in factors if not factor.free_symbols)),
        sp.Mul(*(factor for factor in factors if factor.free_symbols)),
    )
