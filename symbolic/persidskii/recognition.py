"""Reading x' = A0 x + A1 f(H x) + Q u and y = D0 x + D1 f(H x) off a model's equations."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from ..lure.monomials import distributed
from ..lure.structure import is_plainly_nonlinear
from ..lure.terms import argument_symbols
from ..model import Model, nominal_rows
from .algebra import Matrix
from .quotients import is_zero, tidy


class Part(NamedTuple):
    """G f(H x). The rows of G are those of the motion, and then those of the outputs."""

    f: sp.Expr
    arguments: tuple[sp.Symbol, ...]
    H: Matrix
    G: Matrix


def atoms_of(row: sp.Expr, states: Sequence[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """A row as a sum of weight * atom. Weights are free of the states, and one atom may be 1."""
    weights: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    names = set(states)
    for factors in map(sp.Mul.make_args, distributed(row, names)):
        atom = sp.Mul(*(factor for factor in factors if factor.free_symbols & names))
        weights[atom] += sp.Mul(*(factor for factor in factors if not factor.free_symbols & names))
    return {atom: weight for atom, weight in weights.items() if weight != 0}


def constant_ratio(vector: sp.MatrixBase, other: sp.MatrixBase) -> sp.Expr | None:
    """The constant c with vector = c other, if there is one."""
    places = other.todok().keys()
    if vector.todok().keys() != places:
        return None
    ratio = next(tidy(vector[place] / other[place]) for place in places)
    if ratio.free_symbols or not all(is_zero(vector[at] - ratio * other[at]) for at in places):
        return None
    return ratio


class _Arguments:
    """Names the linear forms of the states inside nonlinear atoms, scaled as first written."""

    def __init__(self, states: Sequence[sp.Symbol]):
        self._states = states
        self.rows: dict[sp.Symbol, Matrix] = {}

    def rewritten(self, node: sp.Basic) -> sp.Basic:
        if node.free_symbols.isdisjoint(self._states):
            return node
        weights = atoms_of(node, self._states) if isinstance(node, sp.Expr) else {node: 1}
        if weights == {node: 1} and not node.is_Symbol:
            return node.func(*map(self.rewritten, node.args))
        row = Matrix([[weights.pop(state, 0) for state in self._states]])
        rest = (weight * self.rewritten(atom) for atom, weight in weights.items())
        return sp.Add(self._named(row) if row.todok() else 0, *rest)

    def _named(self, row: Matrix) -> sp.Expr:
        for name, known in self.rows.items():
            if (ratio := constant_ratio(row, known)) is not None:
                return ratio * name
        name = sp.Dummy(real=True)
        self.rows[name] = row
        return name


@lru_cache(maxsize=64)
def nonlinear_parts(model: Model) -> tuple[Part, ...]:
    """Time and inputs may appear in G and H. Nothing is proved here, so this is quick."""
    rows = [atoms_of(row, model.states) for row in nominal_rows(model)]
    forms = _Arguments(model.states)
    merged: list[list[sp.Basic]] = []
    for atom in dict.fromkeys(atom for row in rows for atom in row):
        if atom == 1 or atom.is_Symbol:
            continue
        value = forms.rewritten(atom)
        factor, value = value.as_independent(*forms.rows, as_Add=False)
        column = factor * Matrix([row.get(atom, 0) for row in rows])
        for entry in merged:
            alike = all(value.has(name) == entry[0].has(name) for name in forms.rows)
            if alike and (ratio := constant_ratio(column, entry[1])) is not None:
                entry[0] += ratio * value
                break
        else:
            merged.append([value, column])
    parts = []
    for value, column in merged:
        if names := [name for name in forms.rows if value.has(name)]:
            arguments = argument_symbols(len(names), model.domain)
            f = value.xreplace(dict(zip(names, arguments, strict=True)))
            H = Matrix.vstack(*(forms.rows[name] for name in names))
            parts.append(Part(f, arguments, H, column))
    return tuple(parts)


def _rests(model: Model, parts: Sequence[Part]) -> Iterator[sp.Expr]:
    states = Matrix(model.states)
    values = [
        part.f.xreplace(dict(zip(part.arguments, part.H * states, strict=True))) for part in parts
    ]
    for index, row in enumerate(nominal_rows(model)):
        yield row - sp.Add(*(p.G[index] * value for p, value in zip(parts, values, strict=True)))


def leaves_a_curve(model: Model, parts: Sequence[Part]) -> bool:
    """A quick test that shows parts not to be the model's."""
    rests = _rests(model, parts)
    return any(
        is_plainly_nonlinear(r, model.states, model.domain, weights_may_vary=True) for r in rests
    )


def affine_rest(model: Model, parts: Sequence[Part]) -> tuple[Matrix, Matrix] | None:
    """A and the offset that the parts leave of the model's rows, or None if more is left."""
    linear, offset = [], []
    for left in _rests(model, parts):
        for attempt in (sp.S, sp.expand, sp.simplify):
            weights = atoms_of(attempt(left), model.states)
            if all(atom == 1 or atom.is_Symbol or is_zero(w) for atom, w in weights.items()):
                break
        else:
            return None
        linear.append([weights.get(state, 0) for state in model.states])
        offset.append(weights.get(sp.S.One, 0))
    return Matrix(linear), Matrix(offset)
