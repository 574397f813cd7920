"""The generator of the hum, w' = Phi w and d = Gamma' w, and the plant that is extended by it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ....errors import InputError, located
from ....symbolic.balls import Array
from ....symbolic.declaration import constant, is_list
from ....symbolic.model import Model
from ....symbolic.parser import symbol
from ....symbolic.printing import to_text
from ....symbolic.structure import Structure
from ...records import array, damaged, entry
from ...scales import scales

MAX_FILTER_STATES = 60


@dataclass(frozen=True, eq=False)
class Exosystem:
    """Every output has its own copy: one state for a bias, and two for each other frequency."""

    model: Model
    frequencies: tuple[float, ...]
    #: "Hz" or "rad/s". For a discrete-time model, the second is one step.
    unit: str

    def __post_init__(self) -> None:
        given = self.frequencies
        if min(given, default=0) < 0 or len(set(given)) < len(given):
            raise InputError("give each frequency once, and none below 0, which is a bias.")
        if any(frequency and not 1e-15 < frequency < 1e15 for frequency in given):
            raise InputError("a frequency must be 0, or from 1e-15 to 1e15. Check its unit.")
        if self.size > MAX_FILTER_STATES:
            raise InputError(
                f"the filter would have {self.size} states, and the limit is {MAX_FILTER_STATES}. "
                "Reject fewer frequencies."
            )
        if self.model.discrete:
            self.require_sampled(1.0)

    @classmethod
    def asked(cls, model: Model, hz: Any, rad_s: Any) -> Exosystem:
        if hz is not None and rad_s is not None:
            raise InputError("give the frequencies as reject_hz or as reject_rad_s, not as both.")
        if hz is None and rad_s is None:
            if not model.hum_hz:
                raise InputError(
                    "no frequency to reject. Give reject_hz (--reject-hz 0,50) or reject_rad_s, "
                    "or declare hum_hz in the model."
                )
            return cls(model, model.hum_hz, "Hz")
        given, unit = (hz, "Hz") if rad_s is None else (rad_s, "rad/s")
        if isinstance(given, str):
            given = given.split(",")
        with located("reject_hz" if rad_s is None else "reject_rad_s"):
            texts = map(to_text, given if is_list(given) else [given])
            return cls(model, tuple(float(constant(text, {})) for text in texts), unit)

    @classmethod
    def read(cls, model: Model, record: Mapping[str, Any]) -> Exosystem:
        if entry(record, "unit") not in ("Hz", "rad/s"):
            raise damaged("unit", "Hz or rad/s")
        values = array(record, "frequencies", len(entry(record, "frequencies", list)))
        return cls(model, tuple(values.tolist()), record["unit"])

    def record(self) -> dict[str, Any]:
        return {"frequencies": self.frequencies, "unit": self.unit}

    def require_sampled(self, period: float) -> None:
        for index, hertz in enumerate(self.hertz):
            if hertz * period >= 0.5 * (1 - 1e-9):
                raise InputError(
                    f"{self.spell(index)} is not below half the sample rate, {0.5 / period:g} Hz. "
                    "Give the frequency at which it shows in the samples."
                )

    @property
    def hertz(self) -> list[float]:
        return [f if self.unit == "Hz" else f / math.tau for f in self.frequencies]

    @property
    def radians(self) -> list[float]:
        return [f * math.tau if self.unit == "Hz" else f for f in self.frequencies]

    def spell(self, index: int) -> str:
        hertz, radians = self.hertz[index], self.radians[index]
        if not hertz:
            return "a bias (0 Hz)"
        if self.model.discrete:
            return f"{hertz:.6g} cycles a step"
        return f"{hertz:.6g} Hz ({radians:.6g} rad/s)"

    @property
    def size(self) -> int:
        return len(self.model.output_names) * sum(2 if f else 1 for f in self.frequencies)

    @property
    def sizes(self) -> Array:
        """The natural size of each state: that of its output."""
        outputs = scales(self.model).outputs
        return np.repeat(outputs, self.size // len(outputs))

    @cached_property
    def Phi(self) -> sp.MatrixBase:
        """In discrete time, the map of one step."""
        blocks = []
        for frequency in self.frequencies:
            angle = sp.Rational(frequency) * (2 * sp.pi if self.unit == "Hz" else 1)
            same, across = (sp.cos(angle), sp.sin(angle)) if self.model.discrete else (0, angle)
            blocks.append(sp.Matrix([[same, across], [-across, same]] if frequency else [[same]]))
        return sp.diag(*blocks * len(self.model.output_names))

    @cached_property
    def Gamma(self) -> sp.MatrixBase:
        column = [value for f in self.frequencies for value in ((0, 1) if f else (1,))]
        return sp.diag(*[sp.Matrix(len(column), 1, column)] * len(self.model.output_names))

    @cached_property
    def extras(self) -> tuple[str, ...]:
        """The names of the estimated hum, one for each output."""
        wanted = [f"{name}_hum" for name in self.model.output_names if self.frequencies]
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
        return with_linear_states(structure, self.extended, columns)


def with_linear_states(structure: Structure, larger: Model, columns: sp.MatrixBase) -> Structure:
    """The structure of a model with further states, which enter its rows through `columns` only."""
    size, extra = structure.A.cols, columns.cols

    def spread(stacked: sp.MatrixBase) -> sp.ImmutableMatrix:
        gap = sp.zeros(extra, stacked.cols)
        return sp.ImmutableMatrix.vstack(stacked[:size, :], gap, stacked[size:, :])

    terms = tuple(
        replace(term, H=term.H.row_join(sp.zeros(term.H.rows, extra)), G=spread(term.G))
        for term in structure.terms
    )
    A, offset = spread(structure.A).row_join(columns), spread(structure.offset)
    return Structure(larger.states, larger.domain, A, offset, terms, structure.widened)


def unused_names(model: Model, wanted: list[str]) -> tuple[str, ...]:
    """`wanted`, with as many underscores behind as it takes to avoid the model's own names."""
    taken = {*model._declare(), *model.output_names}
    padded = (tuple(name + "_" * count for name in wanted) for count in itertools.count())
    return next(names for names in padded if taken.isdisjoint(names))
