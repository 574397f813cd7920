"""Coordinates that a model's structure suggests, as tables for [coordinates]. None is proved."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ...errors import InputError
from ..language.parser import symbol
from ..language.printing import to_text
from ..model import Model, nominal, unused_names
from ..ranges.enclosures import sign_on
from .algebra import expanded, limited, simplified, vanishes
from .derivation import may_be_invertible, rank, roots

Table = dict[str, sp.Expr]
#: Functions of the outputs, with their values in terms of the states.
Readings = dict[sp.Expr, sp.Expr]

_MOST_STATES, _MOST_IN_A_CHAIN, _MOST_OPERATIONS = 12, 6, 60
_BEARINGS = sp.atan2, sp.atan, sp.asin, sp.acos


class Candidate(NamedTuple):
    table: Mapping[str, str]
    #: What was recognised, for the user.
    reason: str


def candidates(model: Model, *, thorough: bool = True) -> Iterator[Candidate]:
    """The most promising first. Unless `thorough`, only those for angles and outputs."""
    if model.mass is not None or len(model.states) > _MOST_STATES:
        return
    converted = next(_guarded(_converted_outputs, model), {})
    solvable = ["outputs can be solved for states"] * bool(converted)
    if converted:
        yield _candidate(model, converted, solvable)
    for table in _guarded(_lifted_angles, model):
        reason = "an angle occurs only in sin and cos"
        yield _candidate(model, table | converted, [reason, *solvable])
    for table in _guarded(_logarithms, model) if thorough else ():
        yield _candidate(model, table, ["positive states grow in proportion to themselves"])
    for table in _guarded(_integrated_products, model) if thorough else ():
        yield _candidate(model, table, ["a constant multiplies the rate of a measured state"])
    for table in _guarded(_observability_form, model) if thorough else ():
        yield _candidate(model, table, ["the outputs and their derivatives determine the states"])


def _guarded(search: Callable[[Model], list[Table]], model: Model) -> Iterator[Table]:
    found: list[Table] = []
    with contextlib.suppress(InputError), limited():
        found = search(model)
    return filter(None, found)


def _candidate(model: Model, table: Table, reasons: list[str]) -> Candidate:
    names = unused_names(model, list(table))
    texts = dict(zip(names, map(to_text, table.values()), strict=True))
    return Candidate(texts, " and ".join(reasons))


def _is_affine(expression: sp.Expr, model: Model) -> bool:
    return not any(expression.diff(x).has(*model.states) for x in model.states)


def _is_measured(expression: sp.Expr, model: Model) -> bool:
    read = set().union(*(row.free_symbols for row in model.h if _is_affine(row, model)))
    return bool(expression.free_symbols <= read)


def _sensors(model: Model) -> dict[sp.Symbol, sp.Expr]:
    """The outputs that a coordinate can name."""
    named = zip(map(symbol, model.output_names), model.h, strict=True)
    return {y: row for y, row in named if y not in model.states}


def _converted_outputs(model: Model) -> list[Table]:
    """Functions of the outputs that are affine in the states."""
    nonlinear = {y: row for y, row in _sensors(model).items() if not _is_affine(row, model)}
    found = _from_polar(nonlinear, model)
    left = {y: row for y, row in nonlinear.items() if not any(new.has(y) for new in found)}
    found |= _from_distances(left, model)
    for y, row in left.items():
        if not any(new.has(y) for new in found):
            found |= _from_one_argument(y, row, model)
    table = {}
    for number, (new, value) in enumerate(found.items(), 1):
        name = f"{value}_measured" if value in model.states else f"measured{number}"
        table[name + "_" * (name in table)] = new
    return [table]


def _from_polar(outputs: Mapping[sp.Symbol, sp.Expr], model: Model) -> Readings:
    """Each bearing splits a distance in two. In space, one of the parts is split again."""
    bearings: Readings = {}
    lengths: Readings = {}
    for y, row in outputs.items():
        offset, moving = row.as_independent(*model.states, as_Add=True)
        factor, inner = moving.as_independent(*model.states, as_Add=False)
        if (offset + factor).is_number:
            (bearings if isinstance(inner, _BEARINGS) else lengths)[(y - offset) / factor] = inner
    found: Readings = {}
    for _ in range(len(bearings)):
        for (angle, turn), (length, size) in itertools.product(bearings.items(), lengths.items()):
            waves = sp.cos, sp.sin
            parts = {length * w(angle): simplified(size * w(turn), model.domain) for w in waves}
            if all(sp.expand(part**2).is_polynomial(*model.states) for part in parts.values()):
                del bearings[angle], lengths[length]
                found |= {new: part for new, part in parts.items() if _is_affine(part, model)}
                lengths |= {new: part for new, part in parts.items() if new not in found}
                break
    return found


def _from_distances(outputs: Mapping[sp.Symbol, sp.Expr], model: Model) -> Readings:
    """The squares of the distances from two beacons differ by an affine function."""
    squares = {y**2: row**2 for y, row in outputs.items() if row.has(sp.Pow)}
    squares = {y: row for y, row in squares.items() if row.is_polynomial(*model.states)}
    differences = {
        other - first: sp.expand(squares[other] - squares[first])
        for first in list(squares)[:1]
        for other in list(squares)[1:]
    }
    return {new: row for new, row in differences.items() if _is_affine(row, model)}


def _from_one_argument(y: sp.Symbol, row: sp.Expr, model: Model) -> Readings:
    """A sensor with a curve that can be inverted."""
    if len(row.free_symbols) == 1:
        (state,) = row.free_symbols
        # SymPy can spend half a minute on x + tanh(x), which has no inverse in closed form.
        is_mixed = row.has(sp.Function) and row.xreplace(
            dict.fromkeys(row.atoms(sp.Function), sp.Dummy())
        ).has(state)
        for root in () if is_mixed else roots(row - y, state):
            if vanishes(root.xreplace({y: row}) - state, model.domain):
                return {root: state}
    return {}


def _multiple(state: sp.Symbol, model: Model) -> sp.Expr | None:
    """k, if the state occurs only in sin and cos of whole multiples of k times itself."""
    rows = [*model.f, *model.h]
    rows[model.states.index(state)] -= state * int(model.discrete)
    waves = [w for row in rows for w in row.atoms(sp.sin, sp.cos) if w.has(state)]
    slopes = sorted({abs(wave.args[0].diff(state)) for wave in waves}, key=sp.default_sort_key)
    hidden = dict.fromkeys(waves, sp.Dummy())
    if not waves or any(row.xreplace(hidden).has(state) for row in rows):
        return None
    if not all(slope.is_number and (slope / slopes[0]).is_Rational for slope in slopes):
        return None
    return slopes[0] * sp.gcd_list([slope / slopes[0] for slope in slopes])


def _radii(state: sp.Symbol, angles: list[sp.Symbol], model: Model) -> list[sp.Expr]:
    """Factors of one sign that go with the angle's waves or turn it, and 1. Hidden ones first."""
    others = [x for x in model.states if x not in angles]
    factors = [
        term.as_independent(*angles, as_Add=False)[0].as_independent(*others, as_Add=False)[1]
        for row in (*model.h, *model.f)
        for term in sp.Add.make_args(sp.expand_mul(row))
        if term.has(state)
    ]
    turning = [x for x in others if model.f[model.states.index(state)].has(x)]
    signed = [
        factor
        for factor in dict.fromkeys([*factors, *turning])
        if factor.free_symbols
        and factor.free_symbols <= set(others)
        and not _is_measured(factor, model)
        and sign_on(factor, model.domain)
    ]
    return [*signed[:1], *(factor for factor in signed[1:] if factor in turning), sp.S.One]


def _lifted_angles(model: Model) -> list[Table]:
    multiples = {x: k for x in model.states if (k := _multiple(x, model))}
    angles, tables = list(multiples), []
    for radii in itertools.islice(
        itertools.product(*(_radii(x, angles, model) for x in angles)), 3
    ):
        table, taken = {}, set(angles)
        for (state, multiple), radius in zip(multiples.items(), radii, strict=True):
            prefix = "" if radius == 1 else f"{radius if radius.is_Symbol else 'r'}_"
            for wave in (sp.cos, sp.sin):
                table[f"{prefix}{wave.__name__}_{state}"] = radius * wave(multiple * state)
            taken |= radius.free_symbols
        # States in a turning frame are replaced by what the sensors see of them.
        free = [x for x in model.states if x not in taken]
        turned: list[sp.Expr] = []
        for name, row in zip(model.output_names, model.h, strict=True):
            if any(row.diff(x).has(*angles) for x in free) and row.free_symbols <= {*model.states}:
                box = {x: model.domain[x] for x in model.states}
                if rank([*taken, *turned, row], box) > len(taken) + len(turned):
                    table[f"{name}_state"] = row
                    turned.append(row)
        tables += [table, _with_turning_rates(table, multiples, radii, model)]
    return tables


def _with_turning_rates(
    table: Table, multiples: Mapping[sp.Symbol, sp.Expr], radii: Sequence[sp.Expr], model: Model
) -> Table:
    """A hidden rate or bias that turns an angle shows only in its products with the pair."""
    more = {}
    taken = set(multiples).union(*(radius.free_symbols for radius in radii))
    for (state, multiple), radius in zip(multiples.items(), radii, strict=True):
        for x in model.states:
            turns = model.f[model.states.index(state)].has(x)
            if turns and x not in taken and not _is_measured(x, model):
                for wave in (sp.cos, sp.sin):
                    more[f"{x}_{wave.__name__}_{state}"] = x * radius * wave(multiple * state)
    return table | more if more else {}


def _logarithms(model: Model) -> list[Table]:
    growing = [
        x
        for x, rate in zip(model.states, model.f, strict=True)
        if model.domain[x][0] > 0 and rate.xreplace({x: sp.S.Zero}) == 0 and rate != 0
    ]
    table = {f"log_{x}": sp.log(x) for x in growing}
    for y, row in _sensors(model).items():
        factor, rest = row.as_coeff_Mul()
        if rest in growing:
            table[f"log_{y}"] = sp.log(y / factor)
    return [table]


def _integrated_products(model: Model) -> list[Table]:
    """With y' = w and w' = p w + ..., the rate of w - p y is free of the product p w."""
    rates = dict(zip(model.states, model.f, strict=True))
    table: Table = {}
    constants = {x for x, rate in rates.items() if rate == 0}
    for y, w in () if model.discrete else rates.items():
        if w in rates and _is_measured(y, model) and not _is_measured(w, model):
            terms = sp.Add.make_args(sp.expand(rates[w].diff(w)))
            factor = sp.Add(*(p for p in terms if p.free_symbols and p.free_symbols <= constants))
            table |= {f"{w}_undamped": w - factor * y} if factor != 0 else {}
    return [table]


def _observability_form(model: Model) -> list[Table]:
    """The outputs and their Lie derivatives, less what the inputs and known states give."""
    if len(model.states) > _MOST_IN_A_CHAIN:
        return []
    (f, h), box = nominal(model), {x: model.domain[x] for x in model.states}
    rates = dict(zip(model.states, f, strict=True))
    found: list[sp.Expr] = []

    def new_part(row: sp.Expr) -> sp.Expr:
        unknown = [x for x in model.states if rank([*found, x], box) > len(found)]
        row = sp.Add(*(term for term in sp.Add.make_args(expanded(row)) if term.has(*unknown)))
        if not row.free_symbols <= box.keys():  # what it tells depends on the inputs
            return sp.S.Zero
        return row if row.is_Add else row.as_independent(*model.states, as_Add=False)[1]

    waiting = list(h)
    while waiting and len(found) < len(box):
        row = new_part(waiting.pop(0))
        if sp.count_ops(row) <= _MOST_OPERATIONS and rank([*found, row], box) > len(found):
            found.append(row)
            lie = sp.Add(*(row.diff(x) * rate for x, rate in rates.items()))
            waiting.append(row.xreplace(rates) if model.discrete else lie)
    if len(found) < len(box) or all(_is_affine(row, model) for row in found):
        return []
    if not may_be_invertible(found, box):
        return []
    return [{f"z{number}": row for number, row in enumerate(found, 1) if row not in box}]
