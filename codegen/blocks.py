"""An observer as one function for other tools, behind wrapped sensors."""

import math

import casadi as ca
import sympy as sp

from ..symbolic.model import Model, angle_positions
from ..symbolic.observer import Observer
from ..symbolic.ranges.enclosures import range_or_entire
from ..symbolic.unwrapping import unwrapping
from .kernel import function, is_present
from .turns import wrapped_rows
from .unwrapping import output_motion, unwrapped


def with_unwrapping(block: ca.Function, observer: Observer, least_rate: float) -> ca.Function:
    """`block` takes (z, t, u, y). Its z gains an entry r for each wrapped output.

    y is taken on the turn nearest to r. In discrete time r is the last such y. In continuous time
    r' = rate (y - r) + y', with the y' of the estimate, which keeps r within half a turn of y.
    """
    model, angles = observer.model, angle_positions(observer.model)
    if not (angles.outputs or angles.periodic):
        return block
    (z, t, u, y), rows = block.sx_in(), list(angles.outputs)
    r, references = ca.SX.sym("r", len(rows)), ca.SX.zeros(y.numel())
    references[rows, 0] = r
    taken = unwrapped(model, y, references)
    moved, estimate = block(z, t, u, taken)
    following = ca.if_else(is_present(y[rows, 0]), taken[rows, 0], r) if rows else r
    if not observer.discrete:
        slopes = output_motion(model)(estimate[: len(model.states)], u, t)[1]
        for place, row in enumerate(rows):
            most = _fastest(model, row) if row in unwrapping(model).followed else 0.0
            slope = ca.if_else(is_present(slopes[row]), slopes[row], 0)
            slope = ca.fmin(ca.fmax(slope, -most), most)
            rate = max(least_rate, most if math.isfinite(most) else 0)
            following[place] = rate * (following[place] - r[place]) + slope
    results = ca.vertcat(moved, following), wrapped_rows(estimate, angles.periodic)
    inputs = {"z": ca.vertcat(z, r), "t": t, "u": u, "y": y}
    return function(block.name(), inputs, dict(zip(block.name_out(), results, strict=True)))


def _fastest(model: Model, row: int) -> float:
    """A bound on the output's rate over the domain, which may be infinite."""
    if model.mass is not None or model.h[row].has(*model.inputs):
        return math.inf
    h = model.h[row]
    rate = sp.Add(
        h.diff(model.t), *(h.diff(x) * f for x, f in zip(model.states, model.f, strict=True))
    )
    return range_or_entire(rate, model.domain).mag
