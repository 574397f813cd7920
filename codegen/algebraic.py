"""The algebraic equations of a model, solved for the states that they determine (index 1)."""

from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError
from ..symbolic.language.constants import Array, floats
from ..symbolic.model import (
    Model,
    algebraic_rows,
    eliminated_states,
    row_places,
    state_ranges,
    uncertainty,
)
from .expressions import evaluate
from .kernel import function

#: Damped Newton steps from a first guess, and from the solution of a moment ago.
_COLD_STEPS, _WARM_STEPS = 40, 10
#: The best of these multiples of a Newton step is taken. Long ones come down an exponential.
_STRIDES = tuple(2.0**-power for power in (0, -3, 1, 2, 4, 6, 9, 13, 18, 26))
_TOLERANCE = 1e-7
_TRIAL_POINTS = 12


class Constraints:
    """Built from f as an expression in the columns `x` and `rest`; methods take values for both.

    A state is made consistent by moving it along the kernel of the mass matrix, which leaves
    mass x, the part that is integrated, as it is.
    """

    def __init__(self, model: Model, f: ca.SX, x: ca.SX, rest: ca.SX):
        assert model.mass is not None
        self.rows = algebraic_rows(model)
        self._moving = ca.sparsify(ca.DM(floats(model.mass).diagonal()))
        self._mass = ca.sparsify(ca.DM(floats(model.mass)))
        self._free = ca.sparsify(ca.DM((np.eye(x.numel()) - floats(model.mass))[:, self.rows]))
        residual = f[self.rows, 0]
        slope = ca.mtimes(ca.jacobian(residual, x), self._free)
        _require_index_one(model, ca.Function("slope", [x, rest], [slope]))
        # Free of the states that move, the slope makes one Newton step exact from anywhere.
        moved = sorted(set(self._free.sparsity().row()))
        self.is_linear = not ca.depends_on(slope, x[moved, 0])

        at = {"x": x, "rest": rest}
        self._f = ca.Function("f", [x, rest], [f])
        step = -ca.mtimes(self._free, ca.solve(slope, residual))
        self._step = function("newton_step", at, {"step": step}, shared=not self.is_linear)
        if not self.is_linear:
            best, least = x + step, ca.inf
            for stride in _STRIDES:
                trial = x + stride * step
                # Measured as a step, the residual does not depend on how an equation is scaled.
                miss = ca.sumsqr(ca.solve(slope, self._f(trial, rest)[self.rows, 0]))
                is_better = miss < least
                best = ca.if_else(is_better, trial, best)
                least = ca.if_else(is_better, miss, least)
            self._damped = function("damped_newton", at, {"next": best}, shared=True)

    def consistent(self, x: Any, rest: Any, *, cold: bool = False, checked: bool = False) -> Any:
        """The state with this mass x that obeys the equations, sought near x.

        If `checked`, it is NaN where Newton's method does not converge.
        """
        if self.is_linear:
            x = ca.densify(ca.mtimes(self._mass, x))  # no trace of the start is left in the result
            return x + self._step(x, rest)
        for _ in range(_COLD_STEPS if cold else _WARM_STEPS):
            x = self._damped(x, rest)
        # Plain steps come last: they make the result's derivative that of the true solution.
        x = x + self._step(x, rest)
        last = self._step(x, rest)
        x = x + last
        if not checked:
            return x
        has_converged = ca.norm_inf(last) <= _TOLERANCE * ca.norm_inf(x) + 1e-12
        return x + ca.if_else(has_converged, 0, np.nan)

    def moving(self, rates: Any) -> Any:
        """The column with 0 in the algebraic rows. Of f, that is an x' with mass x' = f."""
        return ca.densify(self._moving * rates)


def as_explicit(model: Model, f: ca.SX, x: ca.SX, rest: ca.SX, rate: float) -> tuple[ca.SX, ca.SX]:
    """x' for an estimator that integrates all of x, and the model's state at that x.

    Only mass x has a meaning. The remainder follows the solution of the algebraic equations at the
    given `rate`, so that their solver starts near it.
    """
    if model.mass is None:
        return f, x
    constraints = Constraints(model, f, x, rest)
    state = constraints.consistent(x, rest)
    return constraints.moving(ca.substitute(f, x, state)) + rate * (state - x), state


def eliminated_columns(model: Model, t: Array, u: Array, x: Array) -> dict[str, Array]:
    """The eliminated states as an estimator knows them, unless they need an unknown input."""
    hidden = uncertainty(model)
    values = {
        name: value.xreplace(hidden.nominal)
        for name, value in eliminated_states(model).items()
        if not value.has(*hidden.unknown_inputs)
    }
    if not values or not len(t):
        return dict.fromkeys(values, t)
    symbols, points = (model.t, *model.inputs, *model.states), np.column_stack([t, u, x])
    return dict(zip(values, evaluate(list(values.values()), symbols, points).T, strict=True))


def _require_index_one(model: Model, slope: ca.Function) -> None:
    """Refuse a model in which the equations are singular in their states at every point tried."""
    generator = np.random.default_rng(0)
    low, high = state_ranges(model)
    start = np.where(np.isfinite(low), low, np.minimum(high - 1, 0))
    width = np.where(np.isfinite(high - low), high - low, 1)
    stuck = None
    for _ in range(_TRIAL_POINTS):
        x = start + width * generator.random(len(start))
        matrix = slope(x, generator.random(slope.numel_in(1))).full()
        if not np.isfinite(matrix).all():
            continue
        for axis in (1, 0):
            sizes = np.abs(matrix).max(axis=axis, keepdims=True)
            matrix /= np.where(sizes > 0, sizes, 1)
        left, values, _ = np.linalg.svd(matrix)
        if values[-1] > 1e-13:
            return
        stuck = int(np.abs(left[:, -1]).argmax())
    if stuck is not None:
        rows = algebraic_rows(model)
        names = ", ".join(model.state_names[row] for row in rows)
        raise InputError(
            f"the model's index is above 1: {row_places(model)[rows[stuck]]} does not help to "
            f"determine {names}. Simulation and the baselines need index 1. Differentiate that "
            "equation by hand, or use it to eliminate a state."
        )
