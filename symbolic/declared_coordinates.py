"""A model's [coordinates], as they are declared."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import sympy as sp

from ..errors import InputError, located
from .language.declaration import Ends
from .language.parser import names_used, parse, symbol
from .ranges.enclosures import sign_on


@dataclass(frozen=True)
class Pair:
    """signs[0] cos = radius cos(a) and signs[1] sin = radius sin(a), with a radius above 0.

    a = multiple state + offset, so the pair tells the state modulo its `period`.
    """

    cos: sp.Symbol
    sin: sp.Symbol
    signs: tuple[int, int]
    radius: sp.Expr
    state: sp.Symbol
    multiple: sp.Expr
    offset: sp.Expr

    @property
    def period(self) -> sp.Expr:
        return 2 * sp.pi / abs(self.multiple)


@dataclass(frozen=True)
class Coordinates:
    #: The new states, in terms of the model's.
    states: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    #: The converted measurements, in terms of symbols that bear the names of the outputs.
    outputs: Mapping[str, sp.Expr] = field(default_factory=dict)
    pairs: tuple[Pair, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.states or self.outputs)


def read_coordinates(
    texts: Mapping[str, str],
    scope: Mapping[str, sp.Expr],
    states: Sequence[sp.Symbol],
    outputs: Sequence[str],
    domain: Mapping[sp.Symbol, Ends],
) -> Coordinates:
    """A name that a state and an output share means the state."""
    sensors = {name: symbol(name) for name in outputs if symbol(name) not in states}
    moving, converted = {}, {}
    for name, text in texts.items():
        with located(f"[coordinates] {name}"):
            used = {word: sensors.get(word, scope.get(word)) for word in names_used(text)}
            known = {word: value for word, value in used.items() if value is not None}
            value = parse(text, known if len(known) == len(used) else {**scope, **sensors})
            is_converted = not sensors.keys().isdisjoint(used)
            allowed = sensors.values() if is_converted else states
            if foreign := sorted(map(str, value.free_symbols - set(allowed))):
                raise InputError(
                    f"{foreign[0]} cannot stand here. Write a coordinate with the states alone, or "
                    "with the outputs alone, and fixed parameters."
                )
            if not value.free_symbols:
                raise InputError("it is a constant. Write it in the states, or in the outputs.")
            if (name in scope or name in outputs) and (is_converted or value != symbol(name)):
                raise InputError("the model uses this name already. Choose another.")
            if is_converted:
                converted[name] = value
            else:
                moving[symbol(name)] = value
    pairs: dict[sp.Symbol, Pair] = {}
    for pair in _pairs(moving, domain):
        pairs.setdefault(pair.state, pair)
    return Coordinates(moving, converted, tuple(pairs.values()))


def _pairs(values: Mapping[sp.Symbol, sp.Expr], domain: Mapping[sp.Symbol, Ends]) -> Iterator[Pair]:
    # Not in the order of the table, which a tool may change in a saved design.
    names = sorted(values, key=lambda name: (sp.count_ops(values[name]), name.name))
    for first, second in product(names, repeat=2):
        for wave in sp.Mul.make_args(values[first]):
            if not isinstance(wave, sp.cos) or len(wave.free_symbols) != 1:
                continue
            (state,), angle, radius = wave.free_symbols, wave.args[0], values[first] / wave
            multiple, ratio = angle.diff(state), values[second] / sp.sin(angle) / radius
            is_linear = multiple.is_number and (offset := angle.subs(state, 0)).is_number
            is_linear = is_linear and sp.expand(angle - multiple * state - offset) == 0
            is_polar = is_linear and ratio in (1, -1) and not radius.has(state)
            if is_polar and (sign := sign_on(radius, domain)):
                signs = sign, sign * int(ratio)
                yield Pair(first, second, signs, sign * radius, state, multiple, offset)


def period_text(pair: Pair) -> str:
    """For people."""
    count = abs(pair.multiple)
    if count == 1:
        return "2 pi"
    return f"2 pi/{count}" if count.is_Integer else f"{float(pair.period):.6g}"
