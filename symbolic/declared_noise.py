"""The tables [noise] and [correlation] of a model."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..errors import InputError, located, refuse_unknown, shorten, suggest
from .language.constants import Array, floats, precision
from .language.declaration import (
    Ends,
    Scope,
    constant,
    is_finite,
    is_list,
    listed,
    name_of,
    text_table,
)
from .language.parser import parse, symbol
from .ranges.balls import ball_matrix, is_positive_definite
from .ranges.enclosures import value_range


@dataclass(frozen=True)
class VaryingNoise:
    """By name, the standard deviations that depend on the inputs or on t. The rest are constant.

    On the domain each is defined, and no larger in size than the float that the model holds.
    """

    process: Mapping[str, sp.Expr]
    sensor: Mapping[str, sp.Expr]
    actuator: Mapping[str, sp.Expr]

    def __bool__(self) -> bool:
        return bool(self.process or self.sensor or self.actuator)


def read_noise(
    texts: Mapping[str, Any],
    states: Sequence[str],
    algebraic: Collection[str],
    scope: Scope,
    domain: Mapping[sp.Symbol, Ends],
) -> tuple[list[dict[str, float]], VaryingNoise]:
    """The largest levels on the process, the sensors and the actuators, and those that vary."""
    levels: dict[str, dict[str, float]] = {"process": {}, "sensor": {}, "actuator": {}}
    varying: dict[str, dict[str, sp.Expr]] = {kind: {} for kind in levels}
    inputs, outputs = texts["inputs"], texts["outputs"]
    known = {name: domain[name] for name in map(symbol, (*inputs, "t"))}
    driven = (*states, *texts["unknown_inputs"])
    for key, text in texts["noise"].items():
        with located(f"[noise] {key}"):
            name = key.removesuffix("'")
            if key in outputs or key in inputs:
                kind = "sensor" if key in outputs else "actuator"
            elif name not in driven:
                hint = suggest(name, (*driven, *outputs, *inputs))
                raise InputError(f"this is not a state or an output, nor an input. {hint}")
            elif name in algebraic:
                raise InputError(
                    f"{name} follows from an algebraic equation, and has no rate for noise to "
                    "act on. Put the noise on an input, or on another state."
                )
            else:
                kind = "process"
            if name in levels[kind]:
                raise InputError(f"the noise on {name} is given twice. Remove one.")
            level = parse(text, scope)
            levels[kind][name] = _largest_level(level, known)
            if level.free_symbols:
                varying[kind][name] = level
    return list(levels.values()), VaryingNoise(**varying)


def _largest_level(level: sp.Expr, known: Mapping[sp.Symbol, Ends]) -> float:
    """A proved bound on a standard deviation. `known` has the ranges of the inputs and of t."""
    if others := sorted(map(str, level.free_symbols - known.keys())):
        raise InputError(
            f"a level may depend on inputs, t and fixed parameters, and not on {others[0]}, which "
            "an estimator is not told. Give the largest level, or log it as an input."
        )
    if not level.free_symbols:
        if float(level) < 0:
            raise InputError("a standard deviation cannot be negative.")
        return float(level)
    found = value_range(level, known)
    if not math.isfinite(found.mag):
        used = [name for name in known if level.has(name)]
        endless = [name for name in used if not is_finite(known[name])]
        raise InputError(
            "designs need the largest level, and none is proved. Give "
            f"{' and '.join(map(str, endless or used))} a finite range in [domain], or cap the "
            "level with min(...)."
        )
    if found.lo + found.gap < -1e-12 * found.mag:
        raise InputError(
            f"a standard deviation cannot be negative, and this one reaches {found.lo:.3g} in the "
            "domain. Write abs(...), or narrow [domain]."
        )
    return found.mag


def correlation_texts(table: Any, outputs: Sequence[str]) -> dict[str, dict[str, str]]:
    """From a table of tables, or from the whole matrix in the order of the outputs."""
    if table is None:
        return {}
    if is_list(table):
        rows = table.tolist() if hasattr(table, "tolist") else table
        if [len(listed(row, "a row")) for row in rows] != [len(outputs)] * len(outputs):
            raise InputError(f"a matrix needs a row and a column for each of {', '.join(outputs)}.")
        # A computed matrix, such as that of numpy.corrcoef, is symmetric only up to rounding.
        tidy = [[round(v, 12) if isinstance(v, float) else v for v in row] for row in rows]
        table = {
            name: dict(zip(outputs, row, strict=True))
            for name, row in zip(outputs, tidy, strict=True)
        }
    if not isinstance(table, Mapping) or not all(isinstance(v, Mapping) for v in table.values()):
        raise InputError("write each entry as y1 = { y2 = 0.8 }, for two outputs y1 and y2.")
    return {name_of(key): text_table(row, name_of(key)) for key, row in table.items()}


def read_correlation(
    texts: Mapping[str, Mapping[str, str]], outputs: Sequence[str], names: Mapping[str, sp.Expr]
) -> Array:
    given: dict[tuple[int, int], sp.Expr] = {}
    for first, row in texts.items():
        refuse_unknown([first, *row], outputs, "output")
        for second, text in row.items():
            with located(f"{first} with {second}"):
                value, place = constant(text, names), (outputs.index(first), outputs.index(second))
                if first == second and value != 1:
                    raise InputError("this is always 1. The levels belong in [noise].")
                if first != second and abs(value) >= 1:
                    raise InputError(
                        f"a correlation lies strictly between -1 and 1, and {shorten(text)} does "
                        "not. Divide a covariance by both standard deviations."
                    )
                if given.get(place, value) != value:
                    raise InputError("it is given twice, with different values. Remove one.")
                given[place] = given[place[::-1]] = value
    matrix = np.eye(len(outputs))
    if given:
        ones = {(index, index): 1 for index in range(len(outputs))}
        exact = sp.SparseMatrix(*matrix.shape, ones | given)
        matrix = floats(exact)
        with precision():
            if not is_positive_definite(ball_matrix(exact)):
                raise InputError(
                    "the matrix is not positive definite: its least eigenvalue is "
                    f"{np.linalg.eigvalsh(matrix)[0]:.3g}. A pair that is left out counts as 0. "
                    "Give the missing pairs, or make the correlations smaller."
                )
    matrix.flags.writeable = False
    return matrix
