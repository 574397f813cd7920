"""Checks on the parts of a declaration, which may come from Python, TOML or JSON."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ..errors import InputError, located, shorten
from .balls import float_bounds, sign_of
from .parser import is_name, parse
from .printing import is_signal, plain_name, span, to_text

Interval = tuple[sp.Expr, sp.Expr]

_INFINITIES = {"inf": sp.oo, "+inf": sp.oo, "oo": sp.oo, "-inf": -sp.oo, "-oo": -sp.oo}


def name_of(key: object) -> str:
    name = plain_name(key) if isinstance(key, sp.Symbol) or is_signal(key) else key
    if not isinstance(name, str) or not is_name(name):
        raise InputError(
            f"{shorten(repr(key), 40)} cannot be a name. Use letters, digits and _, start with a "
            "letter, and avoid if, else, and, or, not, True."
        )
    return name


def is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence | sp.MatrixBase) and not isinstance(value, str)


def listed(value: Any, place: str) -> list[Any]:
    if not is_list(value):
        raise InputError(f"{place} must be a list, such as [...], not {shorten(repr(value), 40)}.")
    return list(value)


def names_in(value: Any, place: str) -> list[str]:
    entries = listed(value, place)
    with located(place):
        return [name_of(entry) for entry in entries]


def text_table(table: Any, place: str, *, pairs: bool = False) -> dict[str, Any]:
    """A table with plain names as keys and model text (or lists of it) as values."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table of name = value entries.")
    texts: dict[str, Any] = {}
    for key, value in table.items():
        with located(f"{place} {key}"):
            name = name_of(key)
            if name in texts:
                raise InputError("the name is given twice. Remove or rename one.")
            texts[name] = list(map(to_text, value)) if pairs and is_list(value) else to_text(value)
    return texts


def constant(text: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    value = parse(text, names)
    if value.free_symbols:
        raise InputError(f"'{shorten(text)}' must be a constant. Use numbers and fixed parameters.")
    float_bounds(value)
    return value


def interval(ends: Any, names: Mapping[str, sp.Expr]) -> Interval:
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError("a range is a pair [low, high].")
    words = [end.strip().replace("−", "-") for end in ends]
    low, high = (_INFINITIES.get(word) or constant(word, names) for word in words)
    if low == high and low.is_infinite:
        raise InputError("a range needs a finite point between its ends.")
    if sign_of(high - low) not in (0, 1):
        raise InputError(f"the range {span(low, high)} is reversed. Write [low, high].")
    return low, high


class Scope(Mapping[str, sp.Expr]):
    """Declared names. Parameters and definitions are filled in on first use, in any order."""

    def __init__(self, known: Mapping[str, sp.Expr], pending: Mapping[str, tuple[str, str]]):
        self._known = dict(known)
        self._pending = dict(pending)
        self._open: list[str] = []

    def __getitem__(self, name: str) -> sp.Expr:
        if name not in self._known:
            table, text = self._pending[name]
            if name in self._open:
                loop = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"'{name}' is defined through itself ({loop}). Break the circle.")
            self._open.append(name)
            with located(f"{table} {name}"):
                read = constant if table == "[parameters]" else parse
                self._known[name] = read(text, self)
            self._open.pop()
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._pending

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._pending})

    def __len__(self) -> int:
        return len({**self._known, **self._pending})
