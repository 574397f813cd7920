"""First guesses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ...errors import InputError, located
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import constant, name_of
from ...symbolic.language.elements import by_element
from ...symbolic.language.scenario import state_texts
from ...symbolic.model import Model, state_ranges
from .scales import scales


def ends(model: Model, variable: sp.Symbol) -> tuple[float, float]:
    low, high = model.domain[variable]
    return float(low), float(high)


def centre(low: float, high: float) -> float:
    """The middle of a range or, if it has none, its point nearest to 0."""
    return (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low), high)


def around_centre(model: Model, variable: sp.Symbol, reach: float) -> tuple[float, float]:
    """Its range or, if that lacks an end, the part of it within `reach` of its `centre`."""
    low, high = ends(model, variable)
    if math.isfinite(high - low):
        return low, high
    middle = centre(low, high)
    return max(low, middle - reach), min(high, middle + reach)


def first_guess(model: Model, values: Any = None, name: str = "x0") -> Array:
    """A value for each state, from a list, a table by name, or text such as "1, pi/2" or "z=0.6".

    States that are left out of a table are at the centre of the domain.
    """
    middle = {state.name: centre(*ends(model, state)) for state in model.states}
    if values is None:
        return np.array(list(middle.values()))
    if isinstance(values, str):
        values = _from_text(values, name)
    if isinstance(values, Mapping):
        entries = by_element(values, name)
        with located(name):
            values = middle | {name_of(key): value for key, value in entries}
    elif np.isscalar(values) or hasattr(values, "to_numpy"):
        values = np.ravel(values)
    elif isinstance(values, np.ndarray) and values.size in values.shape:
        values = values.ravel()
    texts = state_texts(values, model.state_names, name, model._listed_states)
    with located(name):
        numbers = np.array([_number(text) for text in texts])
        if not np.isfinite(numbers).all():
            raise InputError("every value must be finite.")
    return numbers


def _from_text(text: str, name: str) -> list[str] | dict[str, str]:
    entries = [entry.strip() for entry in text.strip().strip("[]").split(",")]
    pairs = [entry.partition("=") for entry in entries]
    if not any(equals for _, equals, _ in pairs):
        return entries
    table = {key.strip(): value for key, equals, value in pairs if equals}
    if len(table) < len(pairs):
        raise InputError(f"{name}: give plain values, or NAME=VALUE once for each state you set.")
    return table


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float(constant(text, {}))


def random_guess(model: Model, start: Array, random: np.random.Generator) -> Array:
    """Anywhere in the domain. Where that is open, within a natural size of the true start."""
    low, high = state_ranges(model)
    sizes = np.where(np.isfinite(high - low), np.inf, scales(model).states)
    middle = np.clip(start, low, high)
    low, high = np.maximum(low, middle - sizes), np.minimum(high, middle + sizes)
    return np.asarray(random.uniform(low, high))
