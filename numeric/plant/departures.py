"""How far a plant departs from its discretised model. It is an estimate, and proves nothing."""

from functools import lru_cache

import casadi as ca
import numpy as np
import sympy as sp

from ...codegen.integration import runge_kutta
from ...codegen.plant import Plant, driven
from ...symbolic.language.constants import floats
from ...symbolic.language.implicit import jacobian
from ...symbolic.model import Model
from .correctors import domain_points, fewest_substeps, mostly_inside

#: Runge-Kutta substeps for all points together. A stiff plant gets fewer points.
_WORK, _MOST_SUBSTEPS = 50_000, 5000


@lru_cache(maxsize=16)
def departures(model: Model, period: float, hold: sp.ImmutableMatrix) -> dict[str, float]:
    """By state, the largest |d| in x[k+1] = x[k] + hold (f + d) at points across the domain.

    It is empty where the discretised model is exact.
    """
    slopes = jacobian(model.f, model.states).values()
    if not (model.f.has(model.t) or any(slope.free_symbols for slope in slopes)):
        return {}
    plant, signals = Plant(model), driven(model)
    count = min(4 * fewest_substeps(model, period), _MOST_SUBSTEPS)
    points = domain_points(model, period, signals)[: max(_WORK // count, 50)]
    given, x = ca.SX.sym("given", 1 + len(signals)), ca.SX.sym("x", plant.size)
    s = ca.SX.sym("s")

    def rate(state: ca.SX, fraction: ca.SX) -> ca.SX:
        return plant.rate(state, given[0] + fraction * period, given[1:, 0], 0)

    results = [runge_kutta(rate, x, s, s + 1 / count, period), rate(x, s)]
    substep = ca.Function("substep", [given, x, s], results).map(len(points))
    held, start = (ca.DM(part.T) for part in np.split(points, [given.numel()], axis=1))
    end, f = substep(held, start, 0)
    for index in range(1, count):
        end, _ = substep(held, end, index / count)
    d = np.abs(np.linalg.pinv(floats(hold)) @ (end - start).full() - f.full()).T
    d = mostly_inside(model, d, end.full().T)
    worst = np.where(np.isfinite(d), d, 0).max(axis=0)
    return dict(zip(model.state_names, worst.tolist(), strict=True))
