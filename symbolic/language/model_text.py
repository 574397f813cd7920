"""A model's equations as text: taken from the arguments, split at '=', and shown."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from ..._plain import short_list
from ...errors import InputError, located
from .declaration import Ends, dynamics_texts, is_list, listed, names_in
from .mechanics import equation_texts
from .parser import parse, symbol
from .printing import span

_EQUALS = re.compile(r"(?<![<>])==?")


def motion_texts(dynamics: Any, states: Any, equations: Any, discrete: bool) -> dict[str, Any]:
    if dynamics is not None and equations is None and (texts := dynamics_texts(dynamics, states)):
        return {"dynamics": texts}
    if dynamics is not None or states is None or equations is None:
        raise InputError("give either [dynamics], or both 'states' and 'equations'.")
    if discrete:
        raise InputError("'equations' are for continuous time. Give the next state in [dynamics].")
    names = names_in(states, "states")
    if not names:
        raise InputError("'states' is empty. Name at least one.")
    with located("equations"):
        rows = equation_texts(equations, listed(states if is_list(states) else [states], "states"))
    return {"states": names, "equations": rows}


def moving_states(texts: Mapping[str, Any]) -> tuple[str, ...]:
    """Without the states that have a definition in place of an equation."""
    if "dynamics" in texts:
        return tuple(texts["dynamics"])
    kept = [name for name in texts["states"] if name not in texts["definitions"]]
    return tuple(kept if 0 < len(kept) == len(texts["equations"]) else texts["states"])


def equation_sides(text: str, names: Mapping[str, sp.Expr]) -> list[sp.Expr]:
    sides = _EQUALS.split(text)
    if len(sides) > 2:
        raise InputError("an equation has one '='.")
    return [parse(side, names, derivatives=True) for side in (*sides, "0")[:2]]


def texts_with_cases(texts: Mapping[str, Any]) -> list[str]:
    """The expressions of f and h, and their definitions, that distinguish cases."""
    tables = (texts.get(key, {}) for key in ("definitions", "dynamics", "outputs"))
    found = [text for table in tables for text in table.values()]
    found += [side for text in texts.get("equations", ()) for side in _EQUALS.split(text)]
    return [text for text in found if re.search(r"\bif\b|[pP]iecewise", text)]


def model_text(
    texts: Mapping[str, Any], domain: Mapping[sp.Symbol, Ends], most: int | None = None
) -> str:
    """With `most`, no part shows more entries than that."""

    def one_line(items: Sequence[str]) -> list[str]:
        return [short_list(items, most or len(items))] if items else []

    mark = "[k+1]" if texts["time"] == "discrete" else "'"
    sections = {
        "dynamics": texts.get("equations")
        or [f"{name}{mark} = {text}" for name, text in texts["dynamics"].items()],
        "outputs": _assignments(texts["outputs"]),
        "where": _assignments(texts["definitions"]),
        "coordinates": _assignments(texts["coordinates"]),
        "inputs": one_line(texts["inputs"]),
        "unknown inputs": one_line(texts["unknown_inputs"]),
        "disturbances": one_line(texts["disturbances"]),
        "angles": one_line(texts["angles"]),
        "parameters": one_line(_assignments(texts["parameters"])),
        "domain": one_line(
            [f"{name} in {span(*domain[symbol(name)])}" for name in texts["domain"]]
        ),
        "noise": one_line([f"{name} {text}" for name, text in texts["noise"].items()]),
        "correlation": one_line(
            [
                f"{first} with {second} {text}"
                for first, row in texts["correlation"].items()
                for second, text in row.items()
                if first != second
            ]
        ),
        "hum (Hz)": one_line(texts["hum_hz"]),
    }
    lines = [f"Model {texts['name']} ({texts['time']} time)"]
    for title, rows in sections.items():
        if most and len(rows) > most:
            rows = [*rows[:most], f"and {len(rows) - most} more, which to_dict() holds"]
        lines += [f"  {'' if index else title:<15}{row}" for index, row in enumerate(rows)]
    return "\n".join(lines)


def _assignments(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{name} = {text}" if isinstance(text, str) else f"{name} in [{', '.join(text)}]"
        for name, text in table.items()
    ]
