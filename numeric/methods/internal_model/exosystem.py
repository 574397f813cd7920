"""The generator of the hum, w' = Phi w and d = Gamma' w, and the plant that is extended by it."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from ....errors import InputError, located, refuse_unknown
from ....symbolic.language.constants import Array
from ....symbolic.language.declaration import constant, is_list
from ....symbolic.language.parser import symbol
from ....symbolic.language.printing import to_text
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model, unused_names
from ...certificates.records import Record, arrays, damaged, entry
from ...plant.scales import scales

MAX_FILTER_STATES = 60
_OPTIONS = {"Hz": "reject_hz", "rad/s": "reject_rad_s"}
#: Half a cycle a sample, less what rounding may take off it.
_HALF = 0.5 * (1 - 1e-9)


@dataclass(frozen=True, eq=False)
class Exosystem:
    """An output has one state for a bias, and two for each other frequency rejected on it."""

    model: Model
    #: The frequencies of each output, in the model's order.
    by_output: tuple[tuple[float, ...], ...]
    #: "Hz" or "rad/s". For a discrete-time model, the second is one step.
    unit: str

    def __post_init__(self) -> None:
        if any(min(own, default=0) < 0 or len(set(own)) < len(own) for own in self.by_output):
            raise InputError("give each frequency once, and none below 0, which is a bias.")
        if any(frequency and not 1e-15 < frequency < 1e15 for frequency in self.frequencies):
            raise InputError("a frequency must be 0, or from 1e-15 to 1e15. Check its unit.")
        if self.size > MAX_FILTER_STATES:
            raise InputError(
                f"the filter would have {self.size} states, and the limit is {MAX_FILTER_STATES}. "
                "Reject fewer frequencies."
            )
        if self.model.discrete and max(self.hertz, default=0) >= _HALF:
            raise InputError(
                f"a discrete-time model counts steps, so a frequency is in cycles a step and below "
                f"0.5, which {max(self.hertz):g} is not. Divide it by the sample rate."
            )

    @classmethod
    def asked(cls, model: Model, hz: Any, rad_s: Any) -> Exosystem:
        if hz is not None and rad_s is not None:
            raise InputError("give the frequencies as reject_hz or as reject_rad_s, not as both.")
        names = model.output_names
        if hz is None and rad_s is None:
            if not model.hum_hz:
                raise InputError(
                    "no frequency to reject. Give reject_hz (--reject-hz 0,50) or reject_rad_s, "
                    "or declare hum_hz in the model."
                )
            return cls(model, (model.hum_hz,) * len(names), "Hz")
        given, unit = (hz, "Hz") if rad_s is None else (rad_s, "rad/s")
        with located(_OPTIONS[unit]):
            if not isinstance(given, Mapping):
                return cls(model, (_numbers(given),) * len(names), unit)
            table = {str(name): _numbers(own) for name, own in given.items()}
            refuse_unknown(table, names, "output")
            return cls(model, tuple(table.get(name, ()) for name in names), unit)

    @classmethod
    def read(cls, model: Model, record: Record) -> Exosystem:
        if entry(record, "unit", str) not in _OPTIONS:
            raise damaged("unit", "Hz or rad/s")
        table = entry(record, "frequencies", dict)
        rows = (arrays(table, name) for name in model.output_names)
        return cls(model, tuple(tuple(row.tolist()) for row in rows), record["unit"])

    def record(self) -> dict[str, Any]:
        return {"frequencies": self.table(), "unit": self.unit}

    def table(self) -> dict[str, list[float]]:
        return dict(zip(self.model.output_names, map(list, self.by_output), strict=True))

    def as_option(self) -> str:
        """The command-line option that asks for these frequencies."""
        rows = {
            name: [int(f) if f % 1 == 0 else f for f in own] for name, own in self.table().items()
        }
        if self.unit == "Hz" and len(set(self.by_output)) == 1:
            return "--reject-hz " + ",".join(map(str, rows.popitem()[1]))
        return f"--option '{_OPTIONS[self.unit]}={json.dumps(rows, ensure_ascii=False)}'"

    def require_sampled(self, period: float) -> None:
        for frequency, hertz in zip(self.frequencies, self.hertz, strict=True):
            if hertz * period >= _HALF:
                shown = abs(hertz - round(hertz * period) / period)
                raise InputError(
                    f"{self.spell(frequency)} is not below half the sample rate, {0.5 / period:g} "
                    "Hz. Sample faster"
                    + (
                        f", or reject {shown:.9g} Hz, where it shows."
                        if shown * period < _HALF
                        else "."
                    )
                )

    @cached_property
    def frequencies(self) -> tuple[float, ...]:
        """Those of any output."""
        return tuple(dict.fromkeys(itertools.chain(*self.by_output)))

    def in_hertz(self, frequency: float) -> float:
        return frequency if self.unit == "Hz" else frequency / math.tau

    @property
    def hertz(self) -> list[float]:
        return list(map(self.in_hertz, self.frequencies))

    @property
    def radians(self) -> list[float]:
        return [f * math.tau if self.unit == "Hz" else f for f in self.frequencies]

    def spell(self, frequency: float) -> str:
        hertz = self.in_hertz(frequency)
        if not hertz:
            return "a bias (0 Hz)"
        if self.model.discrete:
            return f"{hertz:.6g} cycles a step"
        return f"{hertz:.6g} Hz ({hertz * math.tau:.6g} rad/s)"

    def spell_all(self) -> str:
        lists = {name: ", ".join(map(self.spell, own)) for name, own in self.table().items()}
        if len(lists) > 1 and len(set(lists.values())) == 1:
            lists = {"every output": lists.popitem()[1]}
        return "; ".join(f"{listed} on {name}" for name, listed in lists.items() if listed)

    @cached_property
    def owners(self) -> list[int]:
        """For each state, the index of its output."""
        rows = enumerate(self.by_output)
        return [output for output, own in rows for f in own for _ in range(2 if f else 1)]

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def sizes(self) -> Array:
        """The natural size of each state: that of its output."""
        return scales(self.model).outputs[self.owners]

    @cached_property
    def Phi(self) -> sp.MatrixBase:
        """In discrete time, the map of one step."""
        blocks = []
        for frequency in itertools.chain(*self.by_output):
            angle = sp.Rational(frequency) * (2 * sp.pi if self.unit == "Hz" else 1)
            same, across = (sp.cos(angle), sp.sin(angle)) if self.model.discrete else (0, angle)
            blocks.append(sp.Matrix([[same, across], [-across, same]] if frequency else [[same]]))
        return sp.diag(*blocks)

    @cached_property
    def Gamma(self) -> sp.MatrixBase:
        columns = ([v for f in own for v in ((0, 1) if f else (1,))] for own in self.by_output)
        return sp.diag(*(sp.Matrix(len(column), 1, column) for column in columns))

    def estimates(self, eta: sp.MatrixBase) -> sp.MatrixBase:
        """The values of `extras`, for this state of the filter."""
        return (self.Gamma.T * eta).extract(sorted(set(self.owners)), [0])

    @cached_property
    def extras(self) -> tuple[str, ...]:
        """The names of the estimated hum, one for each filtered output."""
        wanted = [f"{name}_hum" for name, own in self.table().items() if own]
        return unused_names(self.model, wanted)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return unused_names(self.model, [f"hum_{index + 1}" for index in range(self.size)])

    @cached_property
    def extended(self) -> Model:
        """The model with the states (x, w)."""
        declared = self.model.to_dict()
        w = sp.Matrix(self.size, 1, [symbol(name) for name in self.state_names])
        motion = dict(zip(self.state_names, map(to_text, self.Phi * w), strict=True))
        if "dynamics" in declared:
            declared["dynamics"] |= motion
        else:
            declared["states"] += motion
            declared["equations"] += [f"der({name}) = {text}" for name, text in motion.items()]
        for name, hum in zip(self.model.output_names, self.Gamma.T * w, strict=True):
            declared["outputs"][name] = f"({declared['outputs'][name]}) + {to_text(hum)}"
        declared |= {"scenario": None, "hum_hz": ()}
        return Model(**declared)

    def lifted(self, structure: Structure) -> Structure:
        """The structure of `extended`, from that of the model."""
        nothing = sp.zeros(len(self.model.states), self.size)
        columns = sp.Matrix.vstack(nothing, self.Phi, self.Gamma.T)
        return structure.augmented(self.extended.states, self.extended.domain, columns)


def _numbers(given: Any) -> tuple[float, ...]:
    given = given.split(",") if isinstance(given, str) else given
    texts = map(to_text, given if is_list(given) else [given])
    return tuple(float(constant(text, {})) for text in texts)
