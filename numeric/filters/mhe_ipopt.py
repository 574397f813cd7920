"""The moving-horizon problem as a CasADi NLP, for the windows that Gauss-Newton cannot solve."""

import casadi as ca
import numpy as np

from ...symbolic.language.constants import Array
from .tuning import square_root
from .window import MOST_SUBSTEPS, StageFunctions, Stages, intervals, padded, points, units

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0, "sb": "yes", "max_iter": 150, "tol": 1e-10, "acceptable_tol": 1e-7,
        "bound_relax_factor": 0, "mu_strategy": "adaptive",
    },
}  # fmt: skip


class Ipopt:
    def __init__(self, functions: StageFunctions, capacity: int):
        self._functions = functions
        self._capacity = capacity
        self._solvers: dict[int, ca.Function] = {}

    def solve(self, stages: Stages) -> Array | None:
        """The optimal x of each stage, starting from theirs, or None."""
        problem, length = self._functions.problem, len(stages)
        full = padded(stages, self._capacity)
        between, most = intervals(full)
        if most > MOST_SUBSTEPS or not ca.has_nlpsol("ipopt"):
            return None
        if most not in self._solvers:
            self._solvers[most] = self._build(most)
        solver, unit, start = self._solvers[most], units(problem, full), full["x"]
        roots = [square_root(matrix).T for matrix in (full["P"][0], *full["Q"][1:])]
        weights = np.isfinite(full["y"]) / problem.sensor
        y = np.where(weights > 0, full["y"], 0)
        given = start, unit, full["prior"][0], roots, between, points(full), y, weights
        lower, upper = np.full((2, 2, *start.shape), np.inf)
        lower *= -1
        lower[0, :length] = ((problem.lower - start) / unit)[:length]
        upper[0, :length] = ((problem.upper - start) / unit)[:length]
        result = solver(
            p=np.concatenate([np.ravel(part) for part in given]),
            lbx=lower.ravel(), ubx=upper.ravel(), lbg=0, ubg=0,
        )  # fmt: skip
        if not solver.stats()["success"]:
            return None
        x = start + unit * result["x"].full().reshape(lower.shape)[0]
        return np.asarray(np.clip(x[:length], problem.lower, problem.upper))

    def _build(self, most: int) -> ca.Function:
        """The unknowns are the change in x, in its units, and v, where the noise is root v."""
        problem, count = self._functions.problem, self._capacity
        size, inputs = problem.size, problem.inputs
        change, v, start, unit = (ca.MX.sym(name, size, count) for name in ("d", "v", "x", "unit"))
        prior, roots = ca.MX.sym("prior", size), ca.MX.sym("roots", size, size * count)
        between, at = (
            ca.MX.sym("between", inputs + 3, count - 1),
            ca.MX.sym("at", inputs + 1, count),
        )
        y, weights = (ca.MX.sym(name, len(problem.sensor), count) for name in ("y", "weights"))

        x = start + unit * change
        means = ca.horzcat(prior, self._functions.across(most).map(count - 1)(x[:, :-1], between))
        noise = ca.horzcat(*map(ca.mtimes, ca.horzsplit(roots, size), ca.horzsplit(v)))
        residuals = weights * (y - problem.output.map(count)(x, at[:inputs, :], at[inputs, :]))
        nlp = {
            "x": ca.veccat(change, v),
            "p": ca.veccat(start, unit, prior, roots, between, at, y, weights),
            "f": (ca.sumsqr(v) + ca.sumsqr(residuals)) / 2,
            "g": ca.vec((x - means - noise) / unit),
        }
        return ca.nlpsol("window", "ipopt", nlp, _OPTIONS | {"expand": most * count <= 200})
