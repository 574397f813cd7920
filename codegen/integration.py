"""Runge-Kutta substeps, and how many of them an interval needs."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array

#: The most that (fastest rate) x (substep) may be. RK4 is stable up to 2.78, and at this value it
#: follows the fastest mode to 0.04 % a step.
RATE_TIMES_STEP = 0.5
_BALANCING_SWEEPS = 5
#: Added to the diagonal, it keeps M v positive.
SHIFT = 0.05

_WITHIN_ONE = (
    ca.OP_SIN, ca.OP_COS, ca.OP_TANH, ca.OP_ERF, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE,
    ca.OP_NOT, ca.OP_AND, ca.OP_OR,
)  # fmt: skip
#: The largest magnitude of a result, from those of its operands.
_MAGNITUDES: dict[int, Callable[..., float]] = {
    **dict.fromkeys((ca.OP_ADD, ca.OP_SUB), operator.add),
    **dict.fromkeys((ca.OP_NEG, ca.OP_FABS), abs),
    ca.OP_MUL: operator.mul,
    ca.OP_TWICE: lambda value: 2 * value,
    ca.OP_SQ: lambda value: value * value,
    ca.OP_IF_ELSE_ZERO: lambda _, value: value,
}


def substep_count(stiffness: Any) -> Any:
    """The substeps that an interval needs, where stiffness = fastest rate x interval."""
    # The slack keeps rounding from adding a substep where the count is a whole number.
    return ca.ceil(stiffness / RATE_TIMES_STEP - 1e-3)


def substep(s: Any, stiffness: Any) -> Any:
    """The fraction of an interval that the next substep reaches from `s`."""
    count = substep_count((1 - s) * stiffness)
    return ca.if_else(count <= 1, 1, s + (1 - s) / count)


def runge_kutta(rate: Callable[[Any, Any], Any], state: Any, s: Any, reached: Any, h: Any) -> Any:
    """One classical RK4 step of state' = rate(state, fraction), in an interval of length h."""
    return state + increment(rate, state, s, reached, h)


def increment(rate: Callable[[Any, Any], Any], state: Any, s: Any, reached: Any, h: Any) -> Any:
    """What `runge_kutta` adds to the state."""
    step, middle = (reached - s) * h, (s + reached) * 0.5
    k1 = rate(state, s)
    k2 = rate(state + step * 0.5 * k1, middle)
    k3 = rate(state + step * 0.5 * k2, middle)
    k4 = rate(state + step * k3, reached)
    return step * (1 / 6) * (k1 + 2 * (k2 + k3) + k4)


def stiffness_bound(jacobian: ca.SX, h: Any) -> ca.SX:
    """An upper bound on h |eigenvalue| for the Jacobian, almost whatever the units of the states.

    For M >= 0 and any v > 0 the spectral radius is at most max (M v)_i / v_i (Collatz and
    Wielandt). A norm is the case v = 1, and is a million times too large when a state is in
    micrometres. Each sweep halves the logarithm of such an imbalance.
    """
    magnitudes = ca.fabs(jacobian) * h + SHIFT * ca.SX.eye(jacobian.size1())
    return spectral_bound(lambda weights: ca.mtimes(magnitudes, weights), jacobian.size1())


def spectral_bound(shifted: Callable[[ca.SX], ca.SX], size: int) -> ca.SX:
    """The same, from the function that takes v to (M + SHIFT I) v."""
    weights = ca.SX.ones(size)
    for _ in range(_BALANCING_SWEEPS if size > 1 else 0):
        weights = ca.sqrt(weights * shifted(weights))
    return ca.mmax(ca.vertcat(SHIFT, shifted(weights) / weights)) - SHIFT


def balancing_weights(magnitudes: Array, sizes: Array, least_rate: float) -> Array:
    """A v > 0 for which max (M v)_i / v_i is near the spectral radius of M, or at `least_rate`."""
    balanced = magnitudes * sizes / sizes[:, None]
    rate = max(1.1 * np.abs(np.linalg.eigvals(balanced)).max(), least_rate)
    weights = np.linalg.solve(np.eye(len(sizes)) - balanced / rate, np.ones(len(sizes)))
    return np.asarray(sizes * np.clip(np.nan_to_num(weights), 1, 1e12))


def global_rate(jacobian: ca.SX) -> float:
    """A bound on |eigenvalue| everywhere. It is infinite unless each entry is plainly bounded."""
    known: dict[int, float] = {}

    def largest(node: ca.SX) -> float:
        key = node.element_hash()
        if key not in known:
            operation = node.op()
            if node.is_constant():
                known[key] = abs(float(node))
            elif operation in _WITHIN_ONE:
                known[key] = 1.0
            elif operation in _MAGNITUDES:
                operands = (largest(node.dep(index)) for index in range(node.n_dep()))
                known[key] = _MAGNITUDES[operation](*operands)
            else:
                known[key] = math.inf
        return known[key]

    try:
        magnitudes = [largest(entry) for entry in jacobian.nonzeros()]
    except RecursionError:
        return math.inf
    if not all(map(math.isfinite, magnitudes)):
        return math.inf
    matrix = ca.DM(jacobian.sparsity(), ca.DM(magnitudes)).full()
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))
