"""A model's unknown inputs: where they enter, their natural size, and how fast they may drift.

Designs and baselines take the same defaults from here, so that they compare fairly.
"""

import math
from functools import lru_cache

import numpy as np
import sympy as sp

from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.lure.splitting import split
from ...symbolic.lure.structure import Structure
from ...symbolic.model import Model, algebraic_rows, row_places, uncertainty
from .scales import jacobian_sizes, magnitudes, scales

#: An unknown input without a declared [noise] drifts by this share of its size in the plant's time.
_DRIFT = 0.02


def known_rows(model: Model) -> list[sp.Expr]:
    """f and h as an estimator knows them, but with the unknown inputs left in."""
    unknown = uncertainty(model).unknown_inputs
    fixed = {
        name: value for name, value in uncertainty(model).nominal.items() if name not in unknown
    }
    return [row.xreplace(fixed) for row in (*model.f, *model.h)]


@lru_cache(maxsize=8)
def structure_with_inputs(model: Model) -> Structure:
    """The structure that counts the unknown inputs among the states."""
    variables = (*model.states, *uncertainty(model).unknown_inputs)
    return split(known_rows(model), variables, model.domain, row_places(model))


def row_sizes(model: Model) -> Array:
    """The natural size of each row of f and h."""
    natural, slopes = scales(model), jacobian_sizes(model)[1]
    sizes = np.concatenate([natural.states * natural.rate, natural.outputs])
    for row in algebraic_rows(model):
        sizes[row] = np.linalg.norm(slopes[row] * natural.states) or 1.0
    return sizes


def input_sizes(model: Model) -> dict[str, float]:
    """Half the range of each unknown input, or else what moves the rows by their own size."""
    sizes = {}
    for column, variable in enumerate(uncertainty(model).unknown_inputs, len(model.states)):
        low, high = model.domain[variable]
        width = float(high - low) / 2
        sizes[variable.name] = width if 0 < width < math.inf else 1 / _effect(model, column)
    return sizes


def _effect(model: Model, column: int) -> float:
    try:
        slopes = magnitudes(structure_with_inputs(model))[:, column]
    except InputError:  # a baseline can run where no slope is proved
        return 1.0
    return float(np.linalg.norm(slopes / row_sizes(model))) or 1.0


def drift_levels(model: Model) -> dict[str, float]:
    """Each unknown input as a random walk: its standard deviation per root unit of time."""
    share = _DRIFT * math.sqrt(scales(model).rate)
    sizes = input_sizes(model).items()
    return {name: model.process_noise.get(name, share * size) for name, size in sizes}
