"""Writing a model in its [coordinates]. Any heuristic will do here: `Change` proves the result."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from ..._plain import rounded_up
from ...errors import InputError, located
from ..language.constants import Array
from ..language.declaration import WHOLE_LINE, Ends
from ..language.parser import symbol
from ..model import Model, algebraic_obstacle, declared_coordinates
from ..ranges.enclosures import Box, value_range
from .algebra import (
    expanded,
    factored,
    limited,
    on_circle,
    simplified,
    tidied,
    vanishes,
    without_squares,
)
from .change import Derivation, Layout, Mapped, inner_point

#: An argument is not clipped if that raises no slope by more than this factor.
_WORTH_CLIPPING = 1.5
_POINTS = 12


def derive(model: Model) -> Derivation:
    if algebraic_obstacle(model):
        raise InputError("the model has algebraic equations. Eliminate them first.")
    sensors = dict(zip(map(symbol, model.output_names), model.h, strict=True))
    declared = declared_coordinates(model)
    ranges = {}
    for name, row in declared.states.items():
        with located(name):
            ranges[name] = _range(row, model.domain)
    read = set().union(*(row.free_symbols for row in declared.outputs.values()))
    output_ranges = {y: WHOLE_LINE for y in sensors if y in read}
    for y in output_ranges:
        with contextlib.suppress(InputError):  # a bearing has no value at the sensor itself
            output_ranges[y] = _range(sensors[y], model.domain)
    readings = {y: output_ranges.get(y, WHOLE_LINE) for y in sensors}
    layout = Layout(model, _state_names(model), _output_names(model, readings))
    ranges = {name: ends for name, ends in ranges.items() if name not in model.states}
    ranges |= {name: _range(pair.radius, model.domain) for pair, name in layout.radii.items()}
    inverse = _inverse(layout, {**model.domain, **ranges})
    names = (*layout.states, *layout.output_names)
    rows = []
    for name, row in zip(names, layout.rows, strict=True):
        with located(name), limited():
            is_converted = name in declared.outputs
            row = simplified(row, model.domain) if is_converted else row
            rows.append(_rewritten(row, layout, inverse, {**model.domain, **ranges}))
    found = Derivation(
        layout,
        tuple(rows),
        tuple(inverse[x] for x in model.states),
        ranges,
        output_ranges,
        ((), (), ()),
        _noise(layout, readings),
    )
    return replace(found, clipped=tuple(map(_to_clip, found.maps)))


def _range(expression: sp.Expr, domain: Box) -> Ends:
    found = value_range(expression, domain)
    return -_above(-found.lo), _above(found.hi)


def _above(value: float) -> sp.Expr:
    """A short decimal. That which a float prints as may lie just below it."""
    if math.isinf(value):
        return sp.oo
    near = sp.Rational(rounded_up(value))
    is_above = near >= sp.Rational(value)
    return near if is_above else sp.Rational(rounded_up(math.nextafter(value, math.inf)))


def _jacobians(rows: Iterable[sp.Expr], box: Box, count: int) -> Array:
    """At so many points of the box."""
    slopes = [[row.diff(name) for name in box] for row in rows]
    found = np.zeros((count, len(slopes), len(box)))
    for index, shares in enumerate(np.random.default_rng(0).uniform(0.01, 0.99, (count, len(box)))):
        at = {x: sp.Float(inner_point(*box[x], s)) for x, s in zip(box, shares, strict=True)}
        values = [[sp.N(slope.xreplace(at)) for slope in row] for row in slopes]
        found[index].flat = [
            float(v) if v.is_real and v.is_number else 0 for r in values for v in r
        ]
    return found


def rank(rows: Sequence[sp.Expr], box: Box) -> int:
    """That of the Jacobian at a point of no special kind."""
    matrix = _jacobians(rows, box, 1)[0]
    for axis in (1, 0):
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, 1e-9)) if rows else 0


def may_be_invertible(rows: Sequence[sp.Expr], box: Box) -> bool:
    """Whether the Jacobian's determinant has one sign at some points. A proof takes far longer."""
    return bool(abs(np.sign(np.linalg.det(_jacobians(rows, box, 4 * _POINTS))).mean()) == 1)


def _kept(rows: Sequence[sp.Expr], box: Box) -> list[sp.Symbol]:
    """Those of the box's variables, in its order, that it takes to determine the others."""
    used = {name: ends for name, ends in box.items() if any(row.has(name) for row in rows)}
    kept: list[sp.Symbol] = []
    for name in used:
        if rank([*rows, *kept, name], used) > rank([*rows, *kept], used):
            kept.append(name)
    return [name for name in box if name in kept or name not in used]


def _state_names(model: Model) -> list[str]:
    """A measured state is the first to stay, and then a constant."""
    declared = declared_coordinates(model)
    moves = {x: rate != 0 for x, rate in zip(model.states, model.f, strict=True)}
    order = sorted(model.states, key=lambda x: (x not in model.h, not model.h.has(x), moves[x]))
    kept = _kept(list(declared.states.values()), {x: model.domain[x] for x in order})
    return [x.name for x in (*(x for x in model.states if x in kept), *declared.states)]


def _output_names(model: Model, readings: Box) -> list[str]:
    """Each converted output takes the place of one that it replaces."""
    declared = declared_coordinates(model).outputs
    kept, new = _kept(list(declared.values()), readings), iter(declared)
    if len(kept) + len(declared) > len(readings):
        raise InputError(
            f"{', '.join(declared)} depend on each other. Give one converted output for each "
            "output that they replace."
        )
    return [name.name if name in kept else next(new) for name in readings]


def _inverse(layout: Layout, box: Box) -> dict[sp.Symbol, sp.Expr]:
    model = layout.own
    solved = {x: x for x in model.states if x in layout.arguments}
    while unknown := [x for x in model.states if x not in solved]:
        equations = {
            name: value.xreplace(solved)
            for name, value in layout.arguments.items()
            if value.has(*unknown)
        }
        for solution in _solutions(equations, unknown, layout):
            if _is_inverse(solution, layout, box):
                solved |= solution
                break
        else:
            raise InputError(
                f"no formula gives {', '.join(map(str, unknown))} back with bounded slopes over "
                "the ranges of the coordinates. Narrow the [domain], or choose others."
                + " An angle needs its cos and its sin, times one factor that keeps its sign."
                * any(row.has(sp.sin, sp.cos) for row in equations.values())
            )
    return solved


def _solutions(
    equations: Mapping[sp.Symbol, sp.Expr], unknown: Sequence[sp.Symbol], layout: Layout
) -> Iterator[dict[sp.Symbol, sp.Expr]]:
    """For one state from one equation, or for several from those that are linear in them."""
    for name, value in equations.items():
        if len(held := [x for x in unknown if value.has(x)]) == 1:
            yield from ({held[0]: root} for root in roots(value - name, held[0]))
    linear = {
        name: value
        for name, value in equations.items()
        if not any(value.diff(x).has(*unknown) for x in unknown)
    }
    if held := [x for x in unknown if any(value.has(x) for value in linear.values())]:
        with limited():
            A = sp.Matrix([[value.diff(x) for x in held] for value in linear.values()])
            b = sp.Matrix([z - value.subs(dict.fromkeys(held, 0)) for z, value in linear.items()])
            if not A.is_square:  # least squares
                A, b = (A.T * A).applyfunc(lambda entry: tidied(entry, layout.pairs)), A.T * b
            determinant = tidied(A.det(method="berkowitz"), layout.pairs)
            values = [tidied(value, layout.pairs) / determinant for value in A.adjugate() * b]
        if determinant != 0:
            yield dict(zip(held, values, strict=True))


def roots(equation: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr]:
    """Candidates in closed form, which have yet to be checked."""
    with contextlib.suppress(InputError, NotImplementedError, TypeError, ValueError), limited():
        found = sp.solve(
            equation, unknown, check=False, simplify=False, cubics=False, quartics=False
        )
        found = [root for root in found if not root.has(sp.I, sp.LambertW, sp.RootOf)]
        return [min(root, factored(root), key=sp.count_ops) for root in found]
    return []


def _is_inverse(solution: Mapping[sp.Symbol, sp.Expr], layout: Layout, box: Box) -> bool:
    arguments = {name: box[name] for name in layout.arguments}
    try:
        Mapped(tuple(solution.values()), arguments, arguments).slopes()
        return all(
            vanishes(row.xreplace(layout.arguments) - x, layout.own.domain, layout.pairs)
            for x, row in solution.items()
        )
    except InputError:
        return False


def _rewritten(
    row: sp.Expr, layout: Layout, inverse: Mapping[sp.Symbol, sp.Expr], box: Box
) -> sp.Expr:
    """In terms of z and the radii."""
    if not row.has(*(x for x in layout.own.states if x not in layout.states)):
        return row
    row = _with_products(row, layout).xreplace(inverse)
    for pair in layout.pairs:
        cos, sin, radius = sp.Dummy(), sp.Dummy(), layout.radii.get(pair, pair.radius)
        circle = {cos: pair.signs[0] * pair.cos / radius, sin: pair.signs[1] * pair.sin / radius}
        row = on_circle(row, pair, cos, sin).xreplace(circle)
        if row.has(pair.state):
            raise InputError(
                f"it depends on {pair.state} itself, which {pair.cos} and {pair.sin} do not tell. "
                f"Use {pair.state} only through sin and cos of whole multiples of their angle."
            )
        if pair in layout.radii:
            row = without_squares(row, radius, pair.cos**2 + pair.sin**2)
    if layout.pairs:
        return expanded(row)
    plain = simplified(row, box)
    return min(expanded(row), expanded(plain), factored(plain), row, key=sp.count_ops)


def _with_products(row: sp.Expr, layout: Layout) -> sp.Expr:
    """A further coordinate such as b cos(a) stays linear where it occurs as it stands."""
    angles = [pair.state for pair in layout.pairs]
    values = {z: layout.Phi[z] for z in layout.plain if layout.Phi[z].has(*angles)}
    values = {z: value for z, value in values.items() if value.is_Mul}
    gone = [x for x in layout.own.states if x not in layout.states]

    def matched(term: sp.Expr) -> sp.Expr:
        shares = {z: term / value for z, value in values.items()}
        return next((z * share for z, share in shares.items() if not share.has(*gone)), term)

    return sp.Add(*map(matched, sp.Add.make_args(tidied(row, layout.pairs)))) if values else row


def _to_clip(function: Mapped) -> list[sp.Symbol]:
    used = set().union(*(row.free_symbols for row in function.rows))
    clipped = [x for x, ends in function.box.items() if x in used and ends != WHOLE_LINE]
    least = function._replace(clipped=clipped).slopes()
    for name in list(clipped):
        others = [other for other in clipped if other != name]
        with contextlib.suppress(InputError):
            if (function._replace(clipped=others).slopes() <= _WORTH_CLIPPING * least).all():
                clipped = others
    return clipped


def _noise(layout: Layout, readings: Box) -> dict[str, float]:
    """The typical levels to which the declared noise comes in the new rows."""
    model, declared, found = layout.own, declared_coordinates(layout.own), {}
    states = {x.name: row for x, row in declared.states.items() if x not in model.states}
    for rows, box, levels in (
        (states, {x: model.domain[x] for x in model.states}, model.process_noise),
        (declared.outputs, readings, model.sensor_noise),
    ):
        for name, row in rows.items():
            used = {x: ends for x, ends in box.items() if row.has(x)}
            if any(x.name in levels for x in used):
                parts = _jacobians([row], used, _POINTS) * [levels.get(x.name, 0) for x in used]
                found[name] = float(f"{math.sqrt(np.sum(parts**2) / _POINTS):.2g}")
    for pair in layout.pairs:  # no direction is special
        if names := [name.name for name in (pair.cos, pair.sin) if name.name in found]:
            found |= dict.fromkeys(names, max(found[name] for name in names))
    return found
