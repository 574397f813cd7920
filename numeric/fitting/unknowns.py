"""What is fitted, and a model that has it as further inputs.

The EKF of that model obeys all that the first one declares, and can be differentiated in them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, located, suggest
from ...symbolic.language.declaration import Scope, names_in
from ...symbolic.language.parser import names_used, symbol
from ...symbolic.language.printing import to_text
from ...symbolic.model import Model, algebraic_rows, unused_names
from ..plant.guesses import ends
from ..plant.noise import default_state_noise, noise_levels
from ..plant.scales import NOISE_SHARE, scales
from ..plant.unknown_inputs import drift_levels, input_sizes
from . import tables

#: The work grows with the square of a table's length.
MAX_PARAMETERS = 200
_EXPRESSIONS = ("definitions", "dynamics", "outputs")


@dataclass(frozen=True)
class Parameter:
    #: As the user sees it, and in the text of the opened model.
    name: str
    symbol: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    #: For a table's value: the section and the key of the entry, and its number in the table.
    place: tuple[str, str, int] | None = None


@dataclass(frozen=True)
class Level:
    """A noise level. What is fitted is the square of a factor on `text`."""

    #: In [noise]. For a truth column it is the name of the opened model's output.
    key: str
    text: str
    #: The value of `text`, or its largest.
    size: float
    #: "process", "sensor" or "truth".
    kind: str
    #: The factor that the model declares: 1, 0, or None if it leaves the level to a default.
    declared: float | None
    #: Whether `text` depends on the inputs, on t or on fitted parameters.
    varies: bool = False
    has_parameters: bool = False


class Unknowns:
    def __init__(self, model: Model, names: Any, truth: Sequence[str]):
        """`names` is as `parameters` of `fit`, with None for all."""
        self.model, self.truth = model, tuple(truth)
        self._texts = texts = model.to_dict()
        self._declared: dict[str, Any] = texts.get("parameters", {})
        fixed = {
            name: (f"[{section}]", text)
            for section in ("parameters", "definitions")
            for name, text in texts.get(section, {}).items()
            if isinstance(text, str)
        }
        self._scope = Scope({}, fixed)
        found = (entry for name in self._names(names) for entry in self._read(name))
        self.parameters = list({entry.symbol: entry for entry in found}.values())
        if len(self.parameters) > MAX_PARAMETERS:
            raise InputError(
                f"{len(self.parameters)} values pass the limit of {MAX_PARAMETERS}. Fit fewer, or "
                "thin out the tables."
            )
        self._moving = _dependents([entry.symbol for entry in self.parameters], texts)
        self._truth_outputs = unused_names(model, [f"true_{name}" for name in truth])
        self.levels = list(self._levels())
        with located("with the fitted values left open"):
            self.opened = self._opened()

    def _names(self, names: Any) -> list[str]:
        if isinstance(names, str):
            return [name.strip() for name in names.split(",") if name.strip()]
        if names is not None:
            return names_in(names, "parameters")
        plain = [
            name
            for name, text in self._declared.items()
            if isinstance(text, list) or self._declared.keys().isdisjoint(names_used(text))
        ]
        if not plain:
            raise InputError(
                "the model has no [parameters] to fit. Give the numbers names there, name a table "
                "with --parameters, or fit the noise alone with --noise."
            )
        return plain

    def _read(self, name: str) -> Iterator[Parameter]:
        if isinstance(self._declared.get(name), list):
            low, high = ends(self.model, symbol(name))
            yield Parameter(name, name, (low + high) / 2, *((low, high) if low < high else ()))
            return
        if name in self._declared:
            yield Parameter(name, name, float(self._scope[name]))
            return
        holders = {
            key: (section, text)
            for section in _EXPRESSIONS[::-1]
            for key, text in self._texts.get(section, {}).items()
            if any(tables.calls(text))
        }
        if name not in holders:
            hint = suggest(name, [*self._declared, *holders])
            raise InputError(f"'{name}' is neither in [parameters] nor a table. {hint}")
        section, text = holders[name]
        call, *others = tables.calls(text)
        if others:
            raise InputError(
                f"[{section}] {name} holds several tables. Give each a name in [definitions]."
            )
        symbols = unused_names(self.model, [f"{name}_at_{k}" for k in range(len(call.values))])
        for number, label in enumerate(call.labels(text, name)):
            entry = call.values[number].of(text)
            if inner := [word for word in names_used(entry) if word in self._declared]:
                yield from (found for word in inner for found in self._read(word))
            else:
                start = float(Scope({}, {"": ("[parameters]", entry)})[""])
                yield Parameter(label, symbols[number], start, place=(section, name, number))

    def _levels(self) -> Iterator[Level]:
        model, given = self.model, self._texts.get("noise", {})
        varying = _dependents([*self._moving, *model.input_names, "t"], self._texts)
        is_assumed = model.process_noise.keys().isdisjoint(model.state_names)

        def level(key: str, kind: str, size: float | None, default: float, absent: Any) -> Level:
            if not size:
                exact = 0.0 if kind == "process" else None  # no sensor is free of noise
                return Level(key, f"{default:.2g}", float(f"{default:.2g}"), kind,
                             absent if size is None else exact)  # fmt: skip
            used = set(names_used(given[key]))
            return Level(
                key, given[key], size, kind, 1.0, bool(used & varying), bool(used & self._moving)
            )

        drifts = drift_levels(model)
        defaults = dict(zip(model.state_names, default_state_noise(model), strict=True)) | drifts
        for row, (name, default) in enumerate(defaults.items()):
            if row not in algebraic_rows(model):
                key = f"{name}'" if f"{name}'" in given or name in model.output_names else name
                absent = None if is_assumed or name in drifts else 0.0
                yield level(key, "process", model.process_noise.get(name), default or 1.0, absent)
        for name, default in zip(model.output_names, noise_levels(model).outputs, strict=True):
            yield level(name, "sensor", model.sensor_noise.get(name), default, None)
        sizes = dict(zip(model.state_names, scales(model).states, strict=True)) | input_sizes(model)
        for name, key in zip(self.truth, self._truth_outputs, strict=True):
            yield level(key, "truth", None, NOISE_SHARE * sizes[name], None)

    def _opened(self) -> Model:
        model, texts, moving = self.model, self.model.to_dict(), self._moving
        for (section, key), entries in by_table(self.parameters).items():
            symbols = {number: entry.symbol for number, entry in entries.items()}
            texts[section][key] = tables.with_entries(texts[section][key], symbols.get)
        parameters, definitions = texts.get("parameters", {}), texts.setdefault("definitions", {})
        for entry in self.parameters:
            parameters.pop(entry.symbol, None)
        for name, text in list(parameters.items()):
            if isinstance(text, list):
                parameters[name] = list(model.domain[symbol(name)])
            elif name in moving:
                definitions[name] = parameters.pop(name)
        for section in (*_EXPRESSIONS, "noise"):
            for key, text in texts.get(section, {}).items():
                with located(f"[{section}] {key}"):
                    texts[section][key] = tables.opened(text, moving)
        if "equations" in texts:
            texts["equations"] = [tables.opened(text, moving) for text in texts["equations"]]

        factors = unused_names(model, [f"noise_factor_{k}" for k in range(len(self.levels))])
        noise = texts.setdefault("noise", {})
        for level, factor in zip(self.levels, factors, strict=True):
            noise[level.key] = f"({tables.opened(level.text, moving)})*{factor}"
        # What must be constant keeps the value that it has at the start.
        held = {entry.symbol: entry.start for entry in self.parameters} | dict.fromkeys(factors, 1)
        domain = {name: list(model.domain[symbol(name)]) for name in texts.get("domain", {})}
        measured = dict(zip(self._truth_outputs, self.truth, strict=True))
        correlation = np.eye(len(model.output_names) + len(measured))
        correlation[: len(model.h), : len(model.h)] = model.sensor_correlation
        texts |= {
            "inputs": [*model.input_names, *held],
            "domain": domain | {name: [to_text(value)] * 2 for name, value in held.items()},
            "outputs": texts["outputs"] | measured,
            "angles": [*model.angles, *(key for key in measured if measured[key] in model.angles)],
            "correlation": correlation,
            "hum_hz": model.hum_hz,
            "scenario": {"step": step} if (step := model._scenario.step) else None,
        }
        texts.pop("coordinates", None)
        return Model(**texts)


def by_table(parameters: Iterable[Parameter]) -> dict[tuple[str, str], dict[int, Parameter]]:
    """The values of tables: by section and key, and then by number."""
    found: dict[tuple[str, str], dict[int, Parameter]] = {}
    for entry in parameters:
        if entry.place:
            found.setdefault(entry.place[:2], {})[entry.place[2]] = entry
    return found


def _dependents(names: Iterable[str], texts: Mapping[str, Any]) -> set[str]:
    """The names, and the parameters and definitions that are made of them."""
    entries = texts.get("parameters", {}) | texts.get("definitions", {})
    uses = {name: names_used(text) for name, text in entries.items() if isinstance(text, str)}
    found = set(names)
    while more := {name for name in uses.keys() - found if not found.isdisjoint(uses[name])}:
        found |= more
    return found
