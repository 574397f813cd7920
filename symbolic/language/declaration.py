"""Checks on the parts of a declaration, which may come from Python, TOML or JSON."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ...errors import InputError, located, shorten
from .constants import float_bounds, sign_of
from .elements import by_element, explicit, flattened, is_matrix, named_elements
from .functions import der
from .parser import is_name, names_used, parse
from .printing import is_signal, plain_name, span, to_text

Ends = tuple[sp.Expr, sp.Expr]
WHOLE_LINE: Ends = (-sp.oo, sp.oo)

_INFINITIES = {
    sign + word: -sp.oo if sign == "-" else sp.oo
    for sign in ("", "+", "-")
    for word in ("inf", "Inf", "oo", "∞")
}
_RATE = re.compile(r"(.+)['′’]|der\((.+)\)")


def name_of(key: object) -> str:
    key = explicit(key)
    name = plain_name(key) if isinstance(key, sp.Symbol) or is_signal(key) else key
    if isinstance(name, str) and "\ufffd" in name:
        raise InputError("the name is not UTF-8 text. Save the file as UTF-8.")
    if not isinstance(name, str) or not is_name(name):
        raise InputError(
            f"{shorten(repr(key), 40)} cannot be a name. Use letters, digits and _, start with a "
            "letter, and avoid if, else, and, or, not, True."
        )
    return name


def is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return is_matrix(value) or (isinstance(value, Sequence) and not isinstance(value, str))


def listed(value: Any, place: str) -> list[Any]:
    if not is_list(value):
        raise InputError(f"{place} must be a list, such as [...], not {shorten(repr(value), 40)}.")
    return flattened(list(explicit(value)))


def names_in(value: Any, place: str) -> list[str]:
    with located(place):
        value = explicit(value)
    is_single = isinstance(value, str | sp.Symbol) or is_signal(value)
    entries = [value] if is_single else listed(value, place)
    with located(place):
        return [name_of(entry) for entry in entries]


def rate_of(key: object) -> str | None:
    """The name x, if `key` is "x'" or der(x)."""
    if isinstance(key, sp.Expr) and key.func == der:
        return name_of(key.args[0])
    match = _RATE.fullmatch(key) if isinstance(key, str) else None
    return name_of(match[1] or match[2]) if match else None


def dynamics_texts(dynamics: Any, states: Any) -> dict[str, Any]:
    """From a table by state or by derivative, or from a list in the order of `states`."""
    names = None if states is None else names_in(states, "states")
    if names is not None and len(set(names)) < len(names):
        raise InputError("states: a name is given twice. Remove or rename one.")
    if is_list(dynamics):
        if names is None or len(names) != len(dynamics := listed(dynamics, "[dynamics]")):
            raise InputError(
                "[dynamics] must be a table of state = rate entries, or a list with one entry for "
                "each of 'states'."
            )
        dynamics = dict(zip(names, dynamics, strict=True))
    if isinstance(dynamics, Mapping):
        entries = by_element(dynamics, "[dynamics]")
        if all(isinstance(key, sp.Derivative) and is_signal(key) for key, _ in entries):
            keys = [plain_name(key).removesuffix("_dot") for key, _ in entries]
        else:
            with located("[dynamics]"):
                keys = [rate_of(key) or key for key, _ in entries]
        if len(set(keys)) < len(keys):
            raise InputError("[dynamics]: a state is given twice. Remove one.")
        dynamics = dict(zip(keys, (rate for _, rate in entries), strict=True))
    texts = text_table(dynamics, "[dynamics]")
    if names is not None and set(names) != set(texts):
        odd = ", ".join(sorted(set(names) ^ set(texts)))
        raise InputError(f"'states' and [dynamics] disagree about {odd}. Name the same states.")
    return {name: texts[name] for name in names or texts}


def output_texts(outputs: Any) -> dict[str, Any]:
    """From a table, or from a list in which a bare name keeps it and the rest are y1, y2, ..."""
    if outputs is None or isinstance(outputs, Mapping):
        return text_table(named_elements(outputs, "[outputs]"), "[outputs]")
    with located("[outputs]"):
        rows = listed(outputs if is_list(outputs) else [outputs], "it")
        texts = [to_text(row).strip() for row in rows]
    taken = {name for text in texts for name in names_used(text)}
    table = {}
    for number, text in enumerate(texts, 1):
        name = text if is_name(text) and text not in table else f"y{number}"
        while name != text and name in taken:
            name += "_"
        table[name] = text
    return table


def noise_texts(noise: Any) -> dict[str, Any]:
    """The table, in which the noise on the rate of x may have the key x'."""
    if not isinstance(noise, Mapping):
        return text_table(noise, "[noise]")
    noise = named_elements(noise, "[noise]")
    with located("[noise]"):
        rates = {key: state for key in noise if (state := rate_of(key))}
    texts = text_table({key: noise[key] for key in noise if key not in rates}, "[noise]")
    on_rates = text_table({state: noise[key] for key, state in rates.items()}, "[noise]")
    return texts | {f"{state}'": text for state, text in on_rates.items()}


def _pair_texts(ends: Any) -> list[str]:
    """None leaves that end of a pair open."""
    given = [ends.start, ends.end] if isinstance(ends, sp.Interval) else list(ends)
    return [
        ("inf" if index else "-inf") if end is None else to_text(explicit(end))
        for index, end in enumerate(given)
    ]


def text_table(table: Any, place: str, *, pairs: bool = False) -> dict[str, Any]:
    """A table with plain names as keys and model text (or lists of it) as values."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table of name = value entries.")
    texts: dict[str, Any] = {}
    for key, value in by_element(table, place, ranges=place == "[domain]"):
        with located(f"{place} {key}"):
            name = name_of(key)
            if name in texts:
                raise InputError("the name is given twice. Remove or rename one.")
            is_pair = pairs and (is_list(value) or isinstance(value, sp.Interval))
            texts[name] = _pair_texts(value) if is_pair else to_text(value)
    return texts


def constant(text: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    value = parse(text, names)
    if value.free_symbols:
        raise InputError(f"'{shorten(text)}' must be a constant. Use numbers and fixed parameters.")
    float_bounds(value)
    return value


def interval(ends: Any, names: Mapping[str, sp.Expr]) -> Ends:
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError("a range is a pair [low, high], and a number has a decimal point.")
    words = [end.strip().replace("−", "-") for end in ends]
    low, high = (_INFINITIES.get(word) or constant(word, names) for word in words)
    if low == high and low.is_infinite:
        raise InputError("a range needs a finite point between its ends.")
    if sign_of(high - low) not in (0, 1):
        raise InputError(f"the range {span(low, high)} is reversed. Write [low, high].")
    return low, high


def is_finite(ends: Ends) -> bool:
    return not any(end.is_infinite for end in ends)


def open_ended(expression: sp.Expr, domain: Mapping[sp.Symbol, Ends]) -> list[str]:
    """The names in it whose range lacks an end."""
    return sorted(name.name for name in expression.free_symbols if not is_finite(domain[name]))


class Scope(Mapping[str, sp.Expr]):
    """Declared names. Parameters and definitions are filled in on first use, in any order."""

    def __init__(self, known: Mapping[str, sp.Expr], pending: Mapping[str, tuple[str, str]]):
        self._known = dict(known)
        self._pending = dict(pending)

    def __getitem__(self, name: str) -> sp.Expr:
        if name not in self._known:
            self._fill_in(name)
        return self._known[name]

    def _fill_in(self, wanted: str) -> None:
        """Innermost first and without recursion, so that a chain may have any length."""
        path = {wanted: iter(names_used(self._pending[wanted][1]))}
        while path:
            name = next(reversed(path))
            table, text = self._pending[name]
            unread = (word for word in path[name] if word in self and word not in self._known)
            inner = next(unread, None)
            with located(f"{table} {name}"):
                if inner is None:
                    self._known[name] = (constant if table == "[parameters]" else parse)(text, self)
                    del path[name]
                elif inner in path:
                    loop = shorten(" -> ".join([*list(path)[list(path).index(inner) :], inner]))
                    raise InputError(
                        f"'{inner}' is defined through itself ({loop}). Break the circle."
                    )
                else:
                    path[inner] = iter(names_used(self._pending[inner][1]))

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._pending

    def __iter__(self) -> Iterator[str]:
        return iter({**self._known, **self._pending})

    def __len__(self) -> int:
        return len({**self._known, **self._pending})
