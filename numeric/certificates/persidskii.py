"""From a bound for each source of error to a certificate."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from flint import arb

from ...symbolic.persidskii.algebra import Matrix, Ranges, ranges_of
from ...symbolic.persidskii.form import Form
from ...symbolic.ranges.balls import Array, above
from .certificate import Certificate
from .gains import named_gains
from .lyapunov import total


def memory(decay: float, discrete: bool) -> float:
    """A bound on the integral, or the sum, of exp(-decay t)."""
    return above(-1 / (-arb(decay)).expm1() if discrete else 1 / arb(decay))


def certificate_of(
    form: Form,
    decay: float,
    overshoot: float,
    P: Array,
    gains_of: Callable[[Ranges], Sequence[float]],
    assumptions: Sequence[str],
) -> Certificate:
    """`gains_of` bounds the error for each column of what a source adds to x' and y."""
    units = ranges_of(Matrix.eye(form.structure.A.rows), {})
    gains, floor = named_gains(form.model, gains_of(np.hstack([units, form.effects])))
    joint = total(*gains.values())
    return Certificate(decay, overshoot, P, joint, gains, floor, tuple(assumptions))
