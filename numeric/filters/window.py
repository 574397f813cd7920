"""The window of a moving-horizon estimator: its layout, and the model's functions that fill it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ...codegen.ellipsoids import triangular
from ...codegen.integration import substep
from ...codegen.kernel import function, is_present
from ...symbolic.language.constants import Array
from ...symbolic.model import angle_positions
from .mhe_pieces import branched, one_sided
from .problem import Problem

#: A solve has converged when its step is below this, in standard deviations of the prediction.
TOLERANCE = 2e-8
#: The status of a sample that is in the window, but whose problem is still to be solved.
UNSOLVED = "unsolved"
#: The most undamped steps for a window.
FULL_STEPS = 40
#: Where the model switches, each must be below this share of the one before.
SHRINKING = 0.9
#: Longer intervals get no fallback, whose derivatives would take minutes.
MOST_SUBSTEPS = 256

#: A record array of the `Stage` of mhe_window.c.
Stages = Any


@dataclass(frozen=True)
class Settings:
    #: The most stages in a window.
    capacity: int
    std: bool
    gate: float | None


def memory_type(problem: Problem, capacity: int) -> np.dtype[Any]:
    """The `Memory` of mhe_window.c."""
    vector, matrix = (float, (problem.size,)), (float, (problem.size, problem.size))
    outputs = float, (len(problem.sensor),)
    stage = [
        *((name, float) for name in ("t", "h", "substeps")),
        ("u", float, (problem.inputs + 1,)),  # C has no empty arrays
        ("y", *outputs),
        *(("prior", *vector), ("P", *matrix), ("Q", *matrix), ("x", *vector), ("mu", *vector)),
    ]
    counts = [(name, float) for name in ("length", "iterations", "fallbacks", "failures")]
    gating = ("innovation", *outputs), ("gated", *outputs)
    return np.dtype([*counts, ("guess", *vector), *gating, ("stage", stage, (capacity,))])


def first_covariance(problem: Problem) -> Array:
    return np.asarray(problem.spread @ problem.spread.T + np.diag(problem.floor**2))


def units(problem: Problem, stages: Stages) -> Array:
    """What a step in each x is measured in."""
    spread = np.sqrt(np.diagonal(stages["P"], axis1=1, axis2=2))
    return np.asarray(spread + 1e-4 * np.abs(stages["x"]) + 1e-6 * problem.sizes)


def _whitened(problem: Problem) -> Problem:
    """The same problem with independent sensors of unit noise that read 0.

    The readings, and whether each is present, follow the inputs in u. So every solver gets wrapped
    residuals, correlations and varying levels without knowing of them.
    """
    x, own, t = problem.output.sx_in()
    count = len(problem.sensor)
    y, present = ca.SX.sym("y", count), ca.SX.sym("present", count)
    root = triangular(problem.sensor_factor(present, own, t), np.zeros(count))
    residual = ca.if_else(present, problem.residual(y, problem.output(x, own, t)), 0)
    for row in range(count):
        residual[row] = (residual[row] - ca.mtimes(root[row, :row], residual[:row, 0])) / root[
            row, row
        ]
    at = {"x": x, "u": ca.vertcat(own, y, present), "t": t}
    return replace(
        problem,
        rate=function("rate", at, {"slope": problem.rate(x, own, t)}),
        output=function("output", at, {"expected": -residual}),
        readout=function("readout", at, {"estimate": problem.readout(x, own, t)}),
        sensor=np.ones(count),
    )


class StageFunctions:
    """The model as mhe.c calls it."""

    def __init__(self, problem: Problem):
        x, u, t = problem.output.sx_in()
        y = ca.SX.sym("y", len(problem.sensor))
        expected, slope = problem.linearised_output()(x, u, t)
        residual = ca.if_else(is_present(y), problem.residual(y, expected), 0)
        #: For the gate, which judges each sensor in its own terms.
        self.gate_terms = function(
            "gate_terms",
            {"x": x, "u": u, "t": t, "y": y},
            {"residual": residual, "C": slope.T, "variance": problem.variances(u, t)},
        )
        self.whitens = bool(
            angle_positions(problem.model).outputs
            or problem.is_correlated
            or ca.depends_on(problem.variances(u, t), ca.vertcat(u, t))
        )
        problem = _whitened(problem) if self.whitens else problem
        #: Whether the model has kinks or jumps in x.
        self.switches = any(branched(part).numel_out(1) for part in (problem.rate, problem.output))
        if self.switches:
            problem = replace(
                problem, rate=one_sided(problem.rate), output=one_sided(problem.output)
            )
        self.problem = problem
        motion = self.motion = problem.motion(finest=MOST_SUBSTEPS)  # its substeps are even
        x, u, t, h = at = motion.step.sx_in()
        s = ca.SX.sym("s")
        point = {"x": x, "u": u, "t": t}
        interval = point | {"h": h}
        expected, slope = problem.linearised_output()(x, u, t)
        noise = motion.noise(*at)
        self.sense = function("sense", point, {"expected": expected, "C": slope.T})
        #: Which states each output depends on.
        self.senses = ca.DM(slope.sparsity(), 1).full() != 0
        readout = ca.jacobian(problem.readout(x, u, t), x)
        self.readout_slope = function("readout_slope", point, {"J": readout.T})
        self.step = function(
            "step", interval, {"next": motion.step(*at), "A": motion.transition(*at)}
        )
        self.added_noise = function("added_noise", interval, {"Q": ca.mtimes(noise, noise.T)})
        reached = substep(s, motion.stiffness(*at))
        self.reach = function("reach", interval | {"s": s}, {"reached": reached})

    def across(self, most: int) -> ca.Function:
        """(x, u, t, h, substeps) to x at the end of an interval of at most `most` substeps."""
        x, u, t, h = self.motion.step.sx_in()
        count, index = ca.SX.sym("count"), ca.SX.sym("index")
        length = h / ca.fmax(count, 1)
        moved = ca.if_else(index < count, self.motion.step(x, u, t + index * length, length), x)
        interval = ca.vertcat(u, t, h, count)
        one = ca.Function("substep", [x, interval, index], [moved])
        kind = ca.SX if most <= 8 else ca.MX  # a long gap in a log must not be unrolled
        start, given = kind.sym("x", x.numel()), kind.sym("interval", interval.numel())
        end = one.fold(most)(start, given, np.arange(most)[None])
        return ca.Function("across", [start, given], [end])


def intervals(stages: Stages) -> tuple[Array, int]:
    """For `across`: a row for the interval after each stage but the last, and the `most`."""
    before, after = stages[:-1], stages[1:]
    rows = np.column_stack([before["u"][:, :-1], before["t"], after["h"], after["substeps"]])
    return rows, 2 ** math.ceil(math.log2(after["substeps"].max(initial=1)))


def points(stages: Stages) -> Array:
    """A row (u, t) for each stage."""
    return np.column_stack([stages["u"][:, :-1], stages["t"]])


def padded(stages: Stages, capacity: int) -> Stages:
    """A full window with the same solution: the added stages take no time and measure nothing."""
    full = stages[np.minimum(np.arange(capacity), len(stages) - 1)]
    added = full[len(stages) :]
    added["h"] = added["substeps"] = added["Q"] = added["mu"] = 0
    added["y"] = np.nan
    return full
