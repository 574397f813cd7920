"""Runge-Kutta substeps with error control, which find the jumps that fixed ones would blur."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from .integration import runge_kutta
from .kernel import is_present

#: The error of a substep, as a share of the size of each state.
TOLERANCE = 1e-9
#: Each substep loosens the tolerance for the rest of its interval, so that switching that grows
#: ever faster comes to an end. One jump takes some fifty substeps.
_LOOSENING, _LOOSEST = 1.02, 1e-4
_SHORTEST = 1e-13


class StepControl(NamedTuple):
    """What is remembered from one substep to the next."""

    #: The next one's length, as a fraction of the interval.
    span: Any
    tolerance: Any
    #: The largest size that each controlled entry has had.
    sizes: Any

    @classmethod
    def symbols(cls, count: int) -> "StepControl":
        return cls(ca.SX.sym("span"), ca.SX.sym("tolerance"), ca.SX.sym("sizes", count))

    def at_sample(self) -> "StepControl":
        return self._replace(tolerance=TOLERANCE)


def controlled_substep(
    rate: Callable[[Any, Any, Any], Any],
    state: ca.SX,
    control: StepControl,
    fractions: tuple[Any, Any],
    h: Any,
    resting: Sequence[int],
) -> tuple[ca.SX, Any, StepControl]:
    """The state, the fraction reached and the control after one try, which may go nowhere.

    state' = rate(state, fraction, length of the substep). `fractions` are where the substep starts
    and how far it may go. Two halves are held against the whole: with a jump anywhere inside they
    differ, as an embedded pair need not. A `resting` entry that falls to the tolerance becomes 0.
    """
    s, limit = fractions
    end = ca.fmin(s + control.span, limit)
    span, count = end - s, control.sizes.numel()

    def step(start: Any, low: Any, high: Any) -> Any:
        length = ca.fmax(high - low, _SHORTEST / 4) * h
        return runge_kutta(lambda at, fraction: rate(at, fraction, length), start, low, high, h)

    middle = s + span / 2
    whole, halves = step(state, s, end), step(step(state, s, middle), middle, end)
    sizes = ca.fmax(control.sizes, ca.fabs(state[:count]))
    scales = ca.fmax(sizes, ca.fabs(halves - state)[:count] / span)
    # A sum, since a maximum would drop NaN.
    error = ca.norm_2((halves - whole)[:count] / scales) / control.tolerance
    error = ca.if_else(is_present(error), error, 1e9)
    is_taken = ca.logic_or(error <= 1, control.span <= _SHORTEST)

    for index in resting:
        size = ca.fabs(halves[index])
        is_falling = ca.logic_or(size < ca.fabs(state[index]), halves[index] * state[index] < 0)
        is_at_rest = ca.logic_and(is_falling, size < TOLERANCE * sizes[index])
        halves[index] = ca.if_else(is_at_rest, 0, halves[index])
    wanted = span * ca.fmin(ca.fmax(0.8 * (error + 1e-9) ** -0.2, 0.25), 4)
    # The end of the interval may cut a good substep short, which says nothing about the next.
    wanted = ca.if_else(
        ca.logic_and(error < 0.1, end == limit), ca.fmax(wanted, control.span), wanted
    )
    following = StepControl(
        ca.fmin(ca.fmax(wanted, _SHORTEST), 1),
        ca.fmin(control.tolerance * _LOOSENING, _LOOSEST),
        sizes,
    )
    reached = ca.if_else(is_taken, ca.if_else(is_present(ca.sum1(halves)), end, float("nan")), s)
    return ca.if_else(is_taken, halves, state), reached, following
