"""Cut an expression at its switches (abs, min, max, sign, conditions) into smooth pieces.

A piece is a smooth expression and a closed region. Every point of the box lies in the region of
a piece that equals the expression there.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from ..language.constants import sign_of
from ..language.declaration import WHOLE_LINE, Ends
from ..language.functions import UNDEFINED
from .branch_and_bound import Region
from .reductions import smooth_range
from .regions import affine, compare, exact, exact_ends, meet

MAX_PIECES = 256
_MAX_KINKS = 7

_INVERSES = {sp.exp: sp.log, sp.log: sp.exp, sp.tanh: sp.atanh, sp.sinh: sp.asinh}
_SWITCHES = (sp.Abs, sp.Min, sp.Max, sp.sign, sp.Heaviside, Relational)

Piece = tuple[sp.Expr, Region]


class TooManyPiecesError(Exception):
    pass


@dataclass
class JumpError(Exception):
    """The expression is not proved continuous where `core` equals `level`."""

    core: sp.Expr
    level: sp.Expr
    size: sp.Expr


def _argument(switch: sp.Basic) -> sp.Expr:
    if isinstance(switch, sp.Min | sp.Max | Relational):
        return switch.args[0] - switch.args[1]
    return switch.args[0]


@lru_cache(maxsize=65536)
def first_switch(expression: sp.Basic) -> sp.Basic | None:
    """A switch with a smooth argument. Not one within a branch, where it may be undefined."""
    parts = [expression.args[0].cond] if isinstance(expression, sp.Piecewise) else expression.args
    for part in parts:
        if (switch := first_switch(part)) is not None:
            return switch
    return expression if isinstance(expression, _SWITCHES) else None


@lru_cache(maxsize=65536)
def _surface(switch: sp.Basic) -> tuple[sp.Expr, sp.Expr, int]:
    """(core, level, orientation): the switch acts on the sign of orientation * (core - level)."""
    scale, core, offset = affine(_argument(switch))
    return core, -offset / scale, sign_of(scale) or 1


def _chosen(switch: sp.Basic, sign: int) -> sp.Basic:
    if isinstance(switch, sp.Abs):
        return switch.args[0] * (sign or 1)
    if isinstance(switch, sp.sign):
        return sp.Integer(sign)
    if isinstance(switch, sp.Heaviside):
        return sp.Integer(sign > 0) if sign else switch.args[1]
    if isinstance(switch, Relational):
        return switch.func(sign, 0)
    keeps_first = (sign >= 0) == isinstance(switch, sp.Max)
    return switch.func(switch.args[0 if keeps_first else 1], *switch.args[2:], evaluate=False)


def _resolved(expression: sp.Expr, core: sp.Expr, level: sp.Expr, side: int) -> sp.Expr:
    """The expression where core - level has the sign `side`."""

    @lru_cache(maxsize=None)  # noqa: UP033
    def visit(node: sp.Basic) -> sp.Basic:
        if not node.args or first_switch(node) is None:
            return node
        if isinstance(node, sp.Piecewise):
            # Branches wait for their turn: rebuilding one that is never taken could fail.
            branches = list(node.args)
            while branches and (condition := visit(branches[0].cond)) == sp.false:
                branches.pop(0)
            if not branches:
                return sp.nan
            if condition == sp.true:
                return visit(branches[0].expr)
            return sp.Piecewise((branches[0].expr, condition), *branches[1:], evaluate=False)
        if first_switch(node) == node and _surface(node)[:2] == (core, level):
            return _chosen(node, side * _surface(node)[2])
        parts = tuple(map(visit, node.args))
        if parts == node.args:
            return node
        if isinstance(node, _SWITCHES):
            return node.func(*parts, evaluate=False)
        return node.func(*parts)

    try:
        return visit(expression)
    except (TypeError, ValueError):  # SymPy met a complex number
        return sp.nan


def _sides(core: sp.Expr, level: sp.Expr, region: Region) -> list[int]:
    """The signs that core - level may take."""
    low, high = exact_ends(core, region)
    if not core.is_Symbol and not core.is_number:
        found = smooth_range(core, region, shares=50)
        if found.lo > found.hi:
            return []
        low, high = meet((low, high), exact(found))
    start, end = compare(low, level), compare(high, level)
    possible = {1: end not in (0, -1), -1: start not in (0, 1), 0: start != 1 and end != -1}
    return [side for side, is_possible in possible.items() if is_possible]


def _narrowed(region: Region, core: sp.Expr, level: sp.Expr, side: int) -> Region:
    ends: Ends = (level if side >= 0 else -sp.oo, level if side <= 0 else sp.oo)
    return {**region, core: meet(region.get(core, WHOLE_LINE), ends)}


def pieces(expression: sp.Expr, region: Region, variable: sp.Symbol | None = None) -> list[Piece]:
    """With a `variable`, JumpError is raised unless the pieces are proved to join along it."""
    kinks = expression.atoms(sp.Abs, sp.sign, sp.Min, sp.Max)
    cores = {_surface(kink)[0] for kink in kinks if first_switch(kink) == kink}
    if len(cores) > _MAX_KINKS and not expression.has(sp.Piecewise):
        raise TooManyPiecesError
    found: list[Piece] = []
    pending = [(expression, region)]
    while pending:
        expression, region = pending.pop()
        switch = first_switch(expression)
        if switch is None:
            found.append((expression, region))
        else:
            pending += _split(expression, region, switch, variable)
        if len(found) + len(pending) > MAX_PIECES:
            raise TooManyPiecesError
    return found


def _split(
    expression: sp.Expr, region: Region, switch: sp.Basic, variable: sp.Symbol | None
) -> Iterator[Piece]:
    core, level, _ = _surface(switch)
    sides = _sides(core, level, region)
    branches = {side: _resolved(expression, core, level, side) for side in sides}
    if 0 in sides and len(sides) > 1:
        on_surface = branches[0]
        jumps = _has_jumping_switch(expression, core, level)
        others = [branches[side] for side in sides if side]
        must_join = jumps and variable in core.free_symbols
        if must_join:
            surface = _narrowed(region, core, level, 0)
            for branch, neighbour in itertools.pairwise([*others, on_surface]):
                if branch != neighbour:
                    _require_equal(branch, neighbour, core, level, surface)
        if must_join or not jumps or on_surface in others:
            del branches[0]
    for side, branch in branches.items():
        is_cut = len(branches) > 1 or (len(sides) == 1 and core.is_Symbol)
        yield branch, _narrowed(region, core, level, side) if is_cut else region


def _has_jumping_switch(expression: sp.Expr, core: sp.Expr, level: sp.Expr) -> bool:
    return any(
        first_switch(switch) == switch and _surface(switch)[:2] == (core, level)
        for switch in expression.atoms(sp.sign, sp.Heaviside, Relational)
    )


def _require_equal(
    first: sp.Expr, second: sp.Expr, core: sp.Expr, level: sp.Expr, surface: Region
) -> None:
    for difference, region in pieces(first - second, surface):
        if difference == 0:
            continue
        for size in _on_surface(difference, core, level, region):
            if size.has(*UNDEFINED) or not _is_zero(size):
                raise JumpError(core, level, size)


def _is_zero(expression: sp.Expr) -> bool:
    if expression.is_number:
        return sign_of(expression) == 0
    if sp.count_ops(expression) > 200:
        return False
    return bool(sp.expand(expression) == 0 or sp.cancel(expression) == 0)


def _simpler_surfaces(core: sp.Expr, level: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """Equations (part, value), one of which holds wherever core = level."""
    if core.is_Mul and level == 0:
        return [(factor, level) for factor in core.args]
    if core.is_Pow and core.exp.is_Rational:
        if level == 0:
            return [(core.base, level)] if core.exp > 0 else []
        root = abs(level) ** (1 / core.exp)
        signs = [1, -1] if core.exp.is_even else [sign_of(level)]
        return None if None in signs else [(core.base, sign * root) for sign in signs]
    if core.func in _INVERSES and (value := _INVERSES[core.func](level)).is_real:
        return [(core.args[0], value)]
    return None


def _on_surface(
    expression: sp.Expr, core: sp.Expr, level: sp.Expr, region: Region
) -> list[sp.Expr]:
    """The forms that the expression takes on the parts of the surface core = level."""
    thin = {name: low for name, (low, high) in region.items() if name.is_Symbol and low == high}
    expression, equation = expression.xreplace(thin), (core - level).xreplace(thin)
    if equation.is_number:
        return [] if sign_of(equation) else [expression]
    if (parts := _simpler_surfaces(core, level)) is not None:
        forms = []
        for part, value in parts:
            scale, inner, offset = affine(part)
            if 0 in _sides(inner, (value - offset) / scale, region):
                forms += _on_surface(expression, inner, (value - offset) / scale, region)
        return forms
    name, *more = names = [name for name in region if name in equation.free_symbols]
    if not more and equation.is_polynomial(name) and sp.degree(equation, name) == 2:
        low, high = region[name]
        roots = sp.roots(equation, name, multiple=True)
        if len(roots) == 2:
            return [
                expression.xreplace({name: root})
                for root in roots
                if root.is_real is not False and compare(root, low) != -1 != compare(high, root)
            ]
    numerator = sp.expand_mul(sp.fraction(sp.together(equation))[0])
    for name in names:
        rest, holder = numerator.as_independent(name, as_Add=True)
        weight = sp.expand_mul(holder / name)
        if not weight.has(name) and any(p.is_number and sign_of(p) for p in (weight, rest)):
            return [expression.xreplace({name: -rest / weight})]
    terms = [affine(term) for term in sp.Add.make_args(equation) if not term.is_number]
    scale, term, _ = terms[0]
    return [expression.subs(term, term - equation / scale)]
