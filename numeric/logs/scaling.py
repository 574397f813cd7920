"""Factors on columns, and notes where a unit suggests that one is lacking."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...errors import InputError, located, refuse_unknown
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import constant, name_of
from ...symbolic.language.printing import to_text
from .labels import plain_unit, split_unit
from .matching import Choice
from .table import Column

_OPTION = "--scale (scale=)"


class Factors:
    """The factors that the user gave, by a name of the model or by the label of a column."""

    def __init__(self, given: Any):
        with located(_OPTION):
            if not isinstance(given, Mapping | None):
                raise InputError("give a factor for each name, as in {'I': 0.001}.")
            self._given = {
                key if isinstance(key, str) else name_of(key): _factor(value)
                for key, value in (given or {}).items()
            }
            if self._given.get("t", 1) < 0:
                raise InputError("the factor on t must be above zero.")
        self._names: set[str] = set()
        self._signals: dict[str, list[Column]] = {}

    def check(self, choices: Sequence[Choice]) -> None:
        """Every factor must belong to a column in use."""
        for choice in choices:
            for name, column in choice.signals.items():
                self._signals.setdefault(name, []).append(column)
        uses = [use for choice in choices for use in choice.uses()]
        self._names = {name for name, _ in uses}
        labels = [column.label for _, column in uses if column.label]
        with located(_OPTION):
            known = dict.fromkeys([*sorted(self._names), *labels])
            refuse_unknown(self._given, known, "signal or column in use")
            for name, column in uses:
                if name in self._given and column.label in self._given.keys() - self._names:
                    raise InputError(
                        f"{name} and '{column.label}' are one column. Keep one factor."
                    )

    def of(self, name: str, column: Column) -> float | None:
        # An output may bear the name of a state, and then the name means the output's column.
        if name in self._given and column in self._signals.get(name, [column]):
            return self._given[name]
        return None if column.label in self._names else self._given.get(column.label)

    def notes(self, choice: Choice) -> Iterator[str]:
        for name, column in (*choice.signals.items(), *choice.truth.items()):
            suffix = "" if column.label == name else split_unit(column.label)[1]
            unit = suffix or column.bare_unit
            if self.of(name, column) is None and (plain := plain_unit(unit)):
                key = name if column in self._signals.get(name, [column]) else column.label
                yield f"{name} is logged in {unit}, and is not converted."
                yield f"If the model has {name} {plain[0]}, give --scale '{key}={plain[1]}'."


def scaled(values: Array, factor: float | None) -> Array:
    if factor is None:
        return values
    # 0.001 is not a float, but 1000 is: dividing rounds once.
    is_fraction = 1e-15 < abs(factor) < 1 and 1 / round(1 / factor) == factor
    return values / round(1 / factor) if is_fraction else values * factor


def _factor(value: Any) -> float:
    factor = float(constant(to_text(value), {}))
    if not (math.isfinite(factor) and factor):
        raise InputError(f"a factor is a finite number other than zero, not {value!r}.")
    return factor
