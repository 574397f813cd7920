"""How well an estimator did: against the truth, or else at predicting the next measurement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...codegen.backends import load
from ...codegen.integration import substep
from ...codegen.kernel import Kernel, Sample
from ...codegen.turns import state_errors, wrapped_columns
from ...symbolic.language.constants import Array
from ...symbolic.language.parser import symbol
from ...symbolic.model import Model, angle_positions, uncertainty
from ..filters.problem import estimation_problem
from ..runtime.runs import Run, error_norm, root_mean_square
from .lineup import Outcome

#: An error has settled within this share of the first guess's error, or within this many times
#: its own RMS over the last quarter. A band wider than half the first error does not count.
_SETTLED_SHARE, _NOISE_BAND, _WIDEST_BAND = 0.05, 5, 0.5


@dataclass(frozen=True)
class Score:
    """How one estimator did in a comparison. A figure that does not exist is NaN.

    Attributes:
        rmse: The RMS of the Euclidean norm of the error over the window, in the model's units.
        late_rmse: The same over the second half of the window.
        rmse_by_name: The RMS error of each state and unknown input or, without a truth, of each
            output.
        settling_time: The time from the first sample until the error has settled for good.
        us_per_step: The processor time for each sample, in microseconds, without compiling.
        certified: Whether the estimator has a proof for these equations and this domain.
        failure: Why it stopped or never began, or None.
        fallbacks: How many of the MHE's windows went to IPOPT.
        failed_solves: How many of the MHE's windows nothing solved.
        restarts: How often the guard restarted the EKF.
    """

    rmse: float
    late_rmse: float
    rmse_by_name: Mapping[str, float]
    settling_time: float
    us_per_step: float
    certified: bool
    failure: str | None = None
    fallbacks: int = 0
    failed_solves: int = 0
    restarts: int = 0


def score(
    outcome: Outcome, errors: Mapping[str, Array], counted: list[str], rows: slice, first: float
) -> Score:
    """`counted` are the `errors` that make up the norm, and `first` is that of the first guess.

    An error is NaN where there is nothing to compare with, and after the estimator has stopped.
    """
    run = outcome.run
    steps = int(np.count_nonzero(~np.isnan(run.estimate[:, 0])))
    late = slice((rows.start + rows.stop) // 2, rows.stop)

    def rms(name: str, part: slice) -> float:
        return root_mean_square(errors[name][part]) if steps >= rows.stop else math.nan

    def total(part: slice) -> float:
        known = [value for name in counted if not math.isnan(value := rms(name, part))]
        return math.hypot(*known) if known else math.nan

    settling_time = math.nan
    if steps >= rows.stop and first > 0:
        settling_time = _settling_time(run.t, error_norm(errors, counted)[: rows.stop], first)
    return Score(
        total(rows),
        total(late),
        {name: rms(name, rows) for name in errors},
        settling_time,
        outcome.seconds / steps * 1e6 if steps else math.nan,
        run.certified,
        outcome.failure,
        outcome.fallbacks,
        outcome.failed_solves,
        len(run.restarts),
    )


def first_error(run: Run, guess: Array) -> float:
    """How far the first guess is from the first true value of each state that has one."""
    first = np.array(guess, dtype=float)
    for index, name in enumerate(run.model.state_names):
        truth = run.log.truth.get(name, np.zeros(0))
        first[index] = next(iter(truth[~np.isnan(truth)]), first[index])
    return math.hypot(*state_errors(run.model, first, guess))


def _settling_time(t: Array, norm: Array, first: float) -> float:
    noise = _NOISE_BAND * root_mean_square(norm[3 * len(norm) // 4 :])
    if not noise <= _WIDEST_BAND * first:
        return math.nan
    outside = np.flatnonzero(norm > max(noise, _SETTLED_SHARE * first))
    row = outside[-1] + 1 if len(outside) else 0
    return float(t[row] - t[0]) if row < len(norm) else math.nan


class Predictor:
    """Carries each estimate to the next sample by the model alone, the same for every estimator."""

    def __init__(self, model: Model):
        self._problem = problem = estimation_problem(model, hum_hz={})
        motion, inputs = problem.motion(), len(model.inputs)
        given = [f"{index}" for index in range(inputs + len(problem.names))]
        previous, current = Sample.pair(given, ())
        x, s = ca.SX.sym("x", problem.size), ca.SX.sym("s")
        held, u, estimate = previous.u[:inputs, 0], current.u[:inputs, 0], current.u[inputs:, 0]
        t = previous.t + s * current.h
        reached = substep(s, motion.stiffness(x, held, t, current.h))
        restarted = problem.from_estimate(estimate, u, current.t)
        kernel = Kernel.of(
            model.output_names,
            guess=ca.SX(0, 1),
            state=x,
            previous=previous,
            current=current,
            s=s,
            start=restarted,
            flow=(motion.step(x, held, t, (reached - s) * current.h), reached),
            finish=(restarted, problem.output(x, u, current.t)),
        )
        self._backend = load(kernel)

    def residuals(self, run: Run) -> dict[str, Array]:
        """y less its prediction. It is infinite from where the model cannot follow the estimate."""
        model, log = run.model, run.log
        columns = [
            run[name]
            if name in run.names
            else np.full(len(run), float(uncertainty(model).nominal[symbol(name)]))
            for name in self._problem.names
        ]
        given = np.column_stack([log.u, *columns])
        block = self._backend.run(self._backend.init(np.zeros(0)), log.t, given, given[:, :0])
        residuals = wrapped_columns(log.y - block.estimates, angle_positions(model).outputs)
        residuals[block.done :] = np.where(np.isnan(run.estimate[block.done :, :1]), np.nan, np.inf)
        residuals[0] = np.nan
        return dict(zip(model.output_names, residuals.T, strict=True))
