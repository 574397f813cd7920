"""The [scenario] of a model: an experiment to simulate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from ..._plain import short_list
from ...errors import InputError, located, refuse_unknown
from .declaration import constant, listed, text_table
from .parser import parse
from .printing import to_text

_STARTS = ("x0", "estimate0")
_SIGNALS = ("inputs", "hum")
_TIMES = ("horizon", "step")


@dataclass(frozen=True)
class Scenario:
    """What was declared. Whatever is None or left out is chosen when the model is simulated."""

    x0: tuple[float, ...] | None = None
    estimate0: tuple[float, ...] | None = None
    inputs: Mapping[str, sp.Expr] = field(default_factory=dict)
    #: The inputs that use the true states. `inputs` holds the others.
    feedback: Mapping[str, sp.Expr] = field(default_factory=dict)
    #: Signals added to the outputs, such as a bias or mains hum.
    hum: Mapping[str, sp.Expr] = field(default_factory=dict)
    horizon: float | None = None
    step: float | None = None

    @property
    def signals(self) -> dict[str, sp.Expr]:
        return {**self.inputs, **self.feedback}


def scenario_texts(table: Any, states: Sequence[str], whole: Sequence[str] = ()) -> dict[str, Any]:
    """The table with model text for values, and its starts in the order of the states."""
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError("it must be a table of name = value entries.")
    refuse_unknown(table, (*_STARTS, *_SIGNALS, *_TIMES), "key")
    texts: dict[str, Any] = {}
    for key, value in table.items():
        if key in _SIGNALS:
            texts[key] = text_table(value, key)
        elif key in _STARTS:
            texts[key] = state_texts(value, states, key, whole)
        else:
            with located(key):
                texts[key] = to_text(value)
    return texts


def state_texts(
    values: Any, states: Sequence[str], place: str, whole: Sequence[str] = ()
) -> list[str]:
    """`whole` also lists the eliminated states, whose values may be given and are passed over."""
    if isinstance(values, Mapping):
        by_name = text_table(values, place)
        with located(place):
            refuse_unknown(by_name, whole or states, "state")
        values = [by_name[name] for name in states if name in by_name]
    entries = listed(values, place)
    if len(entries) == len(whole) > len(states):
        entries = [entry for entry, name in zip(entries, whole, strict=True) if name in states]
    with located(place):
        if len(entries) != len(states):
            raise InputError(
                f"{len(entries)} value(s) for {len(states)} state(s). "
                f"Give one for each of {short_list(states)}."
            )
        return [to_text(entry) for entry in entries]


def read_scenario(
    texts: Mapping[str, Any],
    names: Mapping[str, sp.Expr],
    signals: Mapping[str, Sequence[str]],
    states: Mapping[sp.Symbol, bool],
) -> Scenario:
    """`signals` are the names that each table may drive. `states` tells which may be fed back."""
    fields: dict[str, Any] = {}
    for key, text in texts.items():
        with located(key):
            if key in _SIGNALS:
                refuse_unknown(text, signals[key], "output" if key == "hum" else "input")
                for name, entry in text.items():
                    with located(name):
                        signal = _signal(entry, names, states if key == "inputs" else {})
                    kind = "feedback" if signal.free_symbols & states.keys() else key
                    fields.setdefault(kind, {})[name] = signal
            elif key in _STARTS:
                fields[key] = tuple(float(constant(entry, names)) for entry in text)
            else:
                fields[key] = float(constant(text, names))
                if fields[key] <= 0:
                    raise InputError("it must be greater than zero.")
    return Scenario(**fields)


def _signal(text: str, names: Mapping[str, sp.Expr], states: Mapping[sp.Symbol, bool]) -> sp.Expr:
    signal = parse(text, names)
    for name in sorted(signal.free_symbols - {names["t"]}, key=str):
        if name not in states:
            allowed = "t, the states" if states else "t"
            raise InputError(
                f"a signal may depend on {allowed} and fixed parameters only, and not on {name}."
            )
        if not states[name]:
            raise InputError(
                f"{name} is found from an algebraic equation, which needs the inputs first. Feed "
                "back the states that have a rate of their own."
            )
    return signal
