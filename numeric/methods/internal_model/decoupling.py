"""Polynomial terms in several arguments, as sums of terms in one argument each.

x^3/3 + x y^2 and y^3/3 + y x^2 are made of (x + y)^3 and (x - y)^3. Those are monotone, which a box
of the first two's four slopes forgets.
"""

from collections import defaultdict

import sympy as sp

from ....symbolic.lure.splitting import split
from ....symbolic.lure.structure import Structure, with_terms
from ....symbolic.lure.terms import Term

_MOST_ARGUMENTS = 4


def decoupled(structure: Structure) -> Structure | None:
    """The same rows with fewer slopes, if rational combinations of the arguments allow that."""
    x, groups = sp.ImmutableMatrix(structure.states), defaultdict(list)
    for term in structure.terms:
        groups[term.H].append(term)
    given = rewritten = structure.A * x + structure.offset
    for H, terms in groups.items():
        part = sum((term.G * term.at(H * x) for term in terms), 0 * given)
        given, rewritten = given + part, rewritten + (_in_one_argument_each(terms, H * x) or part)
    if rewritten == given:
        return None
    found = split(list(rewritten), structure.states, structure.domain, ["kappa"] * given.rows)
    if len(found.channels) >= len(structure.channels):
        return None
    return with_terms(list(given), structure.states, structure.domain, found.terms)


def _in_one_argument_each(terms: list[Term], meaning: sp.MatrixBase) -> sp.MatrixBase | None:
    """A sum of functions of v_i' s has Hessians V' D V, so any two of them give V."""
    s = terms[0].arguments
    if not 1 < len(s) <= _MOST_ARGUMENTS or not all(
        term.expression.free_symbols <= set(s) and term.expression.is_polynomial(*s)
        for term in terms
    ):
        return None
    first, second = (
        sp.hessian(sum(term.expression * (k + 2) ** turn for k, term in enumerate(terms)), s).subs(
            {argument: sp.prime(k + 1) ** turn for k, argument in enumerate(s)}
        )
        for turn in (1, 3)
    )
    if not all(entry.is_Rational for entry in (*first, *second)) or first.det() == 0:
        return None
    ratio = first.LUsolve(second)
    roots = sorted(ratio.charpoly().ground_roots())
    if len(roots) < len(s):
        return None
    axes = sp.Matrix.hstack(*((ratio - root * sp.eye(len(s))).nullspace()[0] for root in roots))
    rows = sum((term.G * term.at(axes * sp.Matrix(s)) for term in terms), 0 * terms[0].G).expand()
    if any(len(part.free_symbols) > 1 for row in rows for part in sp.Add.make_args(row)):
        return None
    return rows.xreplace(dict(zip(s, axes.LUsolve(meaning), strict=True)))
