"""From a bound for each source of error to a certificate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from flint import arb

from ...symbolic.balls import Array, above, float_bounds
from ..assumptions import is_parameter
from ..certificate import Certificate
from ..noise import untold
from ..proofs import product, total
from .algebra import Matrix, Ranges, ranges_of
from .form import Form


def memory(decay: float, discrete: bool) -> float:
    """A bound on the integral, or the sum, of exp(-decay t)."""
    return above(-1 / (-arb(decay)).expm1() if discrete else 1 / arb(decay))


def certificate_of(
    form: Form,
    decay: float,
    overshoot: float,
    P: Array,
    gains_of: Callable[[Ranges], Sequence[float]],
    assumptions: Sequence[str] = (),
) -> Certificate:
    """`gains_of` bounds the error for each column of what a source adds to x' and y."""
    model = form.model
    names = (*model.state_names, *model.output_names)
    units = ranges_of(Matrix.eye(len(names)), {})
    bounds = gains_of(np.hstack([units, form.effects]))
    gains: dict[str, float] = {}
    floor = 0.0
    for source, bound in zip((*names, *untold(model)), bounds, strict=True):
        if not isinstance(source, str) and is_parameter(model, source):
            low, high = model.domain[source]
            floor = total(floor, product(bound, float_bounds((high - low) / 2)[1]))
        else:
            gains[str(source)] = total(gains.get(str(source), 0.0), bound)
    sentences = [*form.assumptions(), *assumptions]
    if math.isinf(floor):
        sentences.append("No floor is proved: the decay holds with the parameters at their middle.")
    return Certificate(decay, overshoot, P, total(*gains.values()), gains, floor, tuple(sentences))
