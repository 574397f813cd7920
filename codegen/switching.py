"""Jumps and roots in a plant's equations: finding them, and Filippov's motion along a jump."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import sympy as sp

from ..errors import InputError
from ..symbolic.language.declaration import WHOLE_LINE
from ..symbolic.model import Model, algebraic_rows
from ..symbolic.ranges.enclosures import range_or_entire, slope_range, value_range
from ..symbolic.ranges.tapes import is_power
from .kernel import is_present

_Relation = sp.core.relational.Relational
#: Up to this many couplings of surfaces, the motion along their intersection is solved for exactly.
_MOST_COUPLINGS = 400


class Switches:
    """Where the rates of a continuous-time plant, under this feedback, are not Lipschitz.

    `opened` gives an expression in `symbols`: the side of each surface as -1, 0 or 1, and then an
    offset on the base of every root, which is 0 in the model as written.
    """

    def __init__(self, model: Model, feedback: Mapping[sp.Symbol, sp.Expr]):
        solved = algebraic_rows(model)
        rows = [row for index, row in enumerate(model.f) if index not in solved]
        rows = [] if model.discrete else rows
        laws = [] if model.discrete else list(feedback.values())
        moving = {*model.states, *feedback}
        self._offset = sp.Dummy("offset", real=True)
        self._opened: dict[sp.Basic, sp.Basic] = {}
        #: For each g whose sign switches a rate, the symbol of that sign.
        self.sides: dict[sp.Expr, sp.Symbol] = {}
        for jump in _in_order(part for row in (*rows, *laws) for part in _jumps(row, model)):
            surface = jump.args[0] if isinstance(jump, sp.sign) else jump.lhs - jump.rhs
            if surface.free_symbols & moving:
                surface = surface.as_content_primitive()[1]
                sign = -1 if surface.could_extract_minus_sign() else 1
                side = sign * self.sides.setdefault(sign * surface, sp.Dummy("side", real=True))
                self._opened[jump] = side if isinstance(jump, sp.sign) else jump.func(side, 0)

        self._roots = {
            part
            for row in (*rows, *laws)
            for part in sp.preorder_traversal(row)
            if _is_root(part) and part.args[0].has(*moving) and not part.args[0].is_positive
        }
        unconditional = (part for row in rows for part in _outside_cases(row))
        bases = _in_order(part.args[0] for part in unconditional if part in self._roots)
        #: The plant has no rate where one of these is negative.
        self.walls = [
            base
            for base in bases
            if model.mass is None and base.has(*model.states) and _may_be_negative(base)
        ]
        edges = {*self.sides, *(root.args[0] for root in self._roots)}
        #: The states that may come to rest at exactly 0.
        self.resting = [
            index
            for index, state in enumerate(model.states)
            if edges & {state, -state, abs(state), sp.Max(state, 0)}
        ]
        self.symbols = (*self.sides.values(), self._offset)

    def __bool__(self) -> bool:
        return bool(self.sides or self._roots)

    def opened(self, node: sp.Basic, *, jumps: bool = True) -> sp.Basic:
        if jumps and node in self._opened:
            return self._opened[node]
        if not self or not node.args:
            return node
        parts = [self.opened(part, jumps=jumps) for part in node.args]
        if _is_root(node) and node.args[0] in self.walls:
            # Rounding may leave a base just below 0.
            parts[0] = sp.Max(parts[0], 0, evaluate=False)
        if node in self._roots:
            parts[0] += self._offset
        return node if tuple(parts) == node.args else node.func(*parts)


@functools.lru_cache(maxsize=16)
def switches(model: Model, feedback: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> Switches:
    return Switches(model, dict(feedback))


def _in_order(parts: Iterable[sp.Basic]) -> list[Any]:
    return list(dict.fromkeys(parts))


def _is_root(part: sp.Basic) -> bool:
    power = part.args[1] if is_power(part) else sp.S.One
    return bool(power.is_positive and power.is_number and not power.is_Integer)


def _outside_cases(node: sp.Basic) -> Iterator[sp.Basic]:
    yield node
    for part in () if isinstance(node, sp.Piecewise) else node.args:
        yield from _outside_cases(part)


def _may_be_negative(base: sp.Expr) -> bool:
    return range_or_entire(base, dict.fromkeys(_sorted(base), WHOLE_LINE)).lo < 0


def _sorted(expression: sp.Expr) -> list[sp.Symbol]:
    return sorted(expression.free_symbols, key=str)


def _jumps(node: sp.Basic, model: Model) -> Iterator[sp.Basic]:
    """Signs and comparisons, but for those between branches that are proved to meet."""
    if isinstance(node, sp.sign | _Relation):
        yield node
    elif not (isinstance(node, sp.Piecewise) and _is_lipschitz(node, model)):
        for part in node.args:
            yield from _jumps(part, model)


def _is_lipschitz(cases: sp.Piecewise, model: Model) -> bool:
    # A plant may leave its domain, so each comparison must change within it.
    try:
        slopes = [slope_range(cases, name, model.domain) for name in _sorted(cases)]
        levels = [value_range(test.lhs - test.rhs, model.domain) for test in cases.atoms(_Relation)]
    except InputError:
        return False
    return all(math.isfinite(slope.hi - slope.lo) for slope in slopes) and all(
        level.lo < 0 < level.hi for level in levels
    )


def filippov(
    slope: ca.SX, sides: ca.SX, surfaces: ca.SX, state: ca.SX, drift: ca.SX, horizon: ca.SX
) -> ca.SX:
    """The rate of `state`, from the `slope` for given `sides` of the `surfaces` g = 0.

    Where a surface attracts and would be reached within `horizon`, the rates on its two sides are
    mixed so that g + horizon g' = 0, as far as a mixture can do that. On the surface this is
    Filippov's sliding motion, whatever the horizon. `drift` is g' for a state that stands still.
    """
    count = sides.numel()
    if not count:
        return slope
    actual = ca.sign(surfaces)
    at = ca.Function("slope", [sides], [slope], {"allow_free": True})
    as_written = at(actual)

    # A side has no slope inside a comparison, so the Jacobian would not show where it acts.
    acts_on = [
        [row for row in range(slope.numel()) if ca.depends_on(slope[row], side)]
        for side in ca.vertsplit(sides)
    ]

    def changes(side: int) -> ca.SX:
        """A column for each surface: what being on this side of it changes."""
        columns = ca.SX(slope.numel(), count)
        for index in range(count):
            moved = ca.SX(actual)
            moved[index] = side
            change = at(moved) - as_written
            for row in acts_on[index]:
                columns[row, index] = ca.if_else(is_present(change[row]), change[row], 0)
        return columns

    gradients = ca.jacobian(surfaces, state)
    below = changes(-1)
    across = changes(1) - below
    coupling = -ca.mtimes(gradients, across)
    attracts = ca.densify(ca.diag(coupling)) > 0
    start = as_written + ca.mtimes(below, attracts)
    wanted = surfaces / horizon + drift + ca.mtimes(gradients, start)
    shares = _shares(coupling, wanted, attracts, surfaces > 0)
    # A surface that is crossed all the same must not switch early.
    is_crossed = ca.if_else(surfaces > 0, shares <= 0, ca.logic_and(surfaces < 0, shares >= 1))
    shares = ca.if_else(ca.logic_and(attracts, is_crossed), 1 - shares, shares)
    return start + ca.mtimes(across, shares)


def _shares(coupling: ca.SX, wanted: ca.SX, attracts: ca.SX, first: ca.SX) -> ca.SX:
    """The share in [0, 1] of each upper side with coupling shares = wanted, or at the nearer end.

    Projected Gauss-Seidel sweeps find which shares are inside, and a linear solve their values.
    """
    count = wanted.numel()
    shares = ca.densify(attracts * first)

    def within(values: Any, allowed: Any) -> Any:
        return ca.if_else(allowed, ca.fmin(ca.fmax(values, 0), 1), 0)

    def sweep() -> None:
        for row in range(count):
            step = (wanted[row] - ca.mtimes(coupling[row, :], shares)) / coupling[row, row]
            shares[row] = within(shares[row] + step, attracts[row])

    sweep()
    is_coupled = coupling.nnz() > ca.diag(coupling).nnz()
    for _ in range(3 * is_coupled):
        sweep()
        if coupling.nnz() <= _MOST_COUPLINGS:
            inside = ca.logic_and(shares > 0, shares < 1)
            # The trace on the diagonal serves surfaces that coincide.
            matrix = ca.mtimes(ca.diag(inside), coupling) + ca.diag(
                ca.if_else(inside, 1e-12 * ca.densify(ca.diag(coupling)), 1)
            )
            step = ca.solve(matrix, ca.if_else(inside, wanted - ca.mtimes(coupling, shares), 0))
            shares[:] = within(shares + ca.if_else(is_present(step), step, 0), attracts)
            sweep()
    return shares


def inside_walls(state: ca.SX, walls: Sequence[ca.SX]) -> ca.SX:
    """The state, moved along the normal onto each wall g = 0 that it is behind."""
    moved = state
    for wall in walls:
        normal = ca.gradient(wall, state)
        shift = ca.if_else(wall < 0, -wall / ca.sumsqr(normal), 0) * normal
        moved = moved + ca.substitute(ca.densify(shift), state, moved)
    return moved
