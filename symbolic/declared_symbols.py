"""The names that a model declares, their ranges, and those that an estimator does not get."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..errors import InputError, located, suggest
from .language.constants import sign_of
from .language.declaration import WHOLE_LINE, Ends, Scope, interval, is_finite
from .language.parser import symbol

_SIGNAL_KINDS = ("inputs", "unknown_inputs", "disturbances")


@dataclass(frozen=True)
class Uncertainty:
    """The symbols of a model whose true value an estimator does not get."""

    #: What it takes in their place: for unknown inputs, disturbances and uncertain parameters.
    nominal: Mapping[sp.Symbol, sp.Expr]
    parameters: tuple[sp.Symbol, ...]
    unknown_inputs: tuple[sp.Symbol, ...]
    noisy_inputs: tuple[sp.Symbol, ...]

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return (*self.nominal, *self.noisy_inputs)

    @property
    def signals(self) -> tuple[sp.Symbol, ...]:
        """The unknown inputs and the disturbances."""
        return tuple(name for name in self.nominal if name not in self.parameters)


def read_scope(texts: Mapping[str, Any], states: Sequence[str]) -> Scope:
    kinds = {"t": "time"}
    groups = {"states": states} | {
        key: texts[key] for key in (*_SIGNAL_KINDS, "parameters", "definitions")
    }
    for kind, names in groups.items():
        for name in names:
            if name == "t":
                raise InputError(f"'t' is time, and cannot be one of the {kind}. Rename it.")
            if name in kinds:
                raise InputError(
                    f"'{name}' is declared twice: as {kinds[name]} and in {kind}. Rename one."
                )
            kinds[name] = f"one of the {kind}"
    for name in {"t", *texts["inputs"]} & {*texts["outputs"]}:
        raise InputError(
            f"[outputs] {name}: this name is taken by {kinds[name]}, and a log could not tell "
            "them apart. Rename the output."
        )
    pending = {
        name: (f"[{table}]", text)
        for table in ("parameters", "definitions")
        for name, text in texts[table].items()
        if isinstance(text, str)
    }
    scope = Scope({name: symbol(name) for name in kinds if name not in pending}, pending)
    for name in pending:
        scope[name]  # a fault is reported at its own entry, even if nothing uses it
    return scope


def read_domain(
    texts: Mapping[str, Any], states: Sequence[str], scope: Scope
) -> dict[sp.Symbol, Ends]:
    names = [*states, *(name for key in _SIGNAL_KINDS for name in texts[key])]
    ranges = dict.fromkeys(names, WHOLE_LINE) | {"t": (sp.S.Zero, sp.oo)}
    for name, ends in texts["domain"].items():
        with located(f"[domain] {name}"):
            if name in texts["parameters"]:
                raise InputError("give an uncertain parameter its range under [parameters].")
            if name not in ranges:
                raise InputError(f"this is not a state or an input. {suggest(name, ranges)}")
            low, high = ranges[name] = interval(ends, scope)
            if name in states and sign_of(high - low) == 0:
                raise InputError("the range of a state needs low < high.")
    for name, ends in texts["parameters"].items():
        if isinstance(ends, list):
            with located(f"[parameters] {name}"):
                ranges[name] = interval(ends, scope)
                if not is_finite(ranges[name]):
                    raise InputError("an uncertain parameter needs two finite ends.")
    return {symbol(name): ends for name, ends in ranges.items()}


def read_uncertainty(
    texts: Mapping[str, Any],
    states: Sequence[str],
    domain: Mapping[sp.Symbol, Ends],
    noisy: Collection[str],
) -> Uncertainty:
    """`noisy` names the inputs that have noise."""
    known = {*states, *texts["inputs"], "t"}
    hidden = [name for name in domain if name.name not in known]
    parameters = tuple(name for name in hidden if name.name in texts["parameters"])
    return Uncertainty(
        {name: _nominal_value(*domain[name], name in parameters) for name in hidden},
        parameters,
        tuple(map(symbol, texts["unknown_inputs"])),
        tuple(symbol(name) for name in texts["inputs"] if name in noisy),
    )


def _nominal_value(low: sp.Expr, high: sp.Expr, is_parameter: bool) -> sp.Expr:
    if not is_parameter and low <= 0 <= high:
        return sp.S.Zero
    finite = [end for end in (low, high) if not end.is_infinite]
    return sum(finite) / len(finite)
