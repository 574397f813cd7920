"""Running an estimator on recorded samples."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..._files import PathLike
from ..._plain import condensed, vector_text
from ...codegen.kernel import TOO_STIFF, Estimator
from ...codegen.turns import nearest
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions
from ..design.designs import Design
from ..logs import Log, read_log
from ..logs.reading import refuse_unknown_options
from ..logs.wraps import first_wrap, wrap_note
from ..plant.excursions import DomainWatch
from ..plant.guesses import centre, ends, first_guess
from ..plant.trajectories import BLOCK_ROWS
from .coverage import coverage_notes, refuse_other_rate, schedule_of
from .estimators import Selection, select
from .events import Events
from .regions import against_region
from .runs import Run
from .sampling import (
    DRIFT,
    JITTER,
    ROWS_ARE_STEPS,
    counts_steps,
    failure_text,
    jitter_note,
    sample_notes,
    time_rounding,
    wrong_count,
    wrong_period,
)


def replay(
    design: Design | Model | PathLike,
    log: Any,
    *,
    x0: Any = None,
    interpolate_inputs: bool = False,
    estimator: str = "observer",
    std: bool = False,
    smooth: bool = False,
    gate: float | None = None,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    mhe_horizon: int | None = None,
    **reading: Any,
) -> Run:
    """Run an estimator on a log, and return the `Run`.

    Unless `smooth` is set, row k of the estimate uses the samples up to and including row k.

    Args:
        design: A `Design` or the path of a saved one. For a plain filter, a model will do.
        log: A `Log`, or any source that `read_log` takes. A list of them is merged by time.
        x0: The first guess: a list in the order of the states, or a dict by name. A state that is
            left out starts at the centre of its range or, if that is unbounded, nearest to 0.
        interpolate_inputs: Join the inputs' samples by straight lines, where by default each is
            held until the next. Only for the estimator "observer".
        estimator: "observer", "guarded" for the guarded EKF, or one of the plain filters "ekf",
            "ukf" and "mhe", which have no certificate.
        std: Also give the filter's own standard deviations, which prove nothing. Not for
            "observer".
        smooth: Estimate each row from the whole log. Only for a plain filter.
        gate: A sample that is more than this many standard deviations from its prediction counts as
            missing. By default none does.
        P0: The filter's first covariance: a matrix, or variances as a list or a dict by name. By
            default each state is taken as uniform over its range.
        assumed_noise: Standard deviations by name, for the filter to assume in place of `[noise]`.
        mhe_horizon: The number of sample intervals in the MHE's window, by default 20.
        **reading: The options of `read_log`.
    """
    refuse_unknown_options(replay, reading)
    selection = select(
        design, estimator, std=std, smooth=smooth, gate=gate, interpolate_inputs=interpolate_inputs,
        P0=P0, assumed_noise=assumed_noise, mhe_horizon=mhe_horizon,
    )  # fmt: skip
    model = selection.model
    guess, samples = first_guess(model, x0), read_log(log, model, **reading)
    notes = log_notes(model, samples, selection.designs, x0)
    run = run_estimator(selection, samples, guess)
    if run.diverged_at is not None:
        warnings.warn(run.notes[-1], RuntimeWarning, stacklevel=2)
    run = dataclasses.replace(run, notes=(*notes, *selection.tuning_notes(), *run.notes))
    return selection.smoothed(run, guess) if smooth else run


def log_notes(model: Model, log: Log, designs: Collection[Design], x0: Any) -> list[str]:
    """What to know of a run on this log. Times that do not suit the designs are refused."""
    notes = list(log.notes)
    if x0 is None:
        values = vector_text(first_guess(model))
        notes.insert(0, f"The first guess is {values}, from the domain. Set it with x0.")
    wraps = {}
    for name, column in log.truth.items():
        found = first_wrap(log.t, column, name in model.angles)
        if found and name in model.state_names:
            wraps[name] = wrap_note(model, name, *found, is_truth=True)
    notes += condensed(wraps, "The true values of {names} jump likewise.")
    if model.discrete:
        notes += _check_count(counts_steps(model, designs), log.t)
    for made in designs:
        if period := made._observer.period:
            if schedule := schedule_of(made):
                refuse_other_rate(schedule, log)
            else:
                notes += _check_period(period, log.t)
    span = float(log.t[-1] - log.t[0])
    return [
        *notes,
        *sample_notes(designs, log.missing, len(log), len(log) - log.repeated - 1, span),
    ]


def run_estimator(
    selection: Selection, log: Log, guess: Array, backend: Estimator | None = None
) -> Run:
    """Estimates are NaN from `diverged_at` on. A step that cannot be integrated is an error."""
    model, estimator = selection.model, backend or selection.backend
    t, u, y = log.t, log.u, log.y
    estimates = np.empty((len(t), len(estimator.names)))
    memory = estimator.init(guess)
    watch, events = DomainWatch(model, selection.unranged), Events(selection)
    diverged_at, last_words = None, []
    for first in range(0, len(t), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        block = estimator.run(memory, t[rows], u[rows], y[rows])
        estimates[rows] = block.estimates
        watch.see(t[rows], input=u[rows], output=y[rows], estimate=block.estimates)
        watch.see(t[rows], time=t[rows, None], plant=_true_states(model, log, rows))
        events.see(t[rows], u[rows], y[rows], block.estimates)
        if block.failure:
            row = first + block.done
            text = failure_text(block.failure, t[row], t[row] - t[max(row - 1, 0)])
            if block.failure == TOO_STIFF:
                raise InputError(f"sample {row + 1}: {text}")
            estimates[row:] = np.nan
            diverged_at, last_words = (
                float(t[row]),
                [f"From sample {row + 1} on there is no estimate, since {text}"],
            )
            break
    lapses = coverage_notes(selection.design, memory, selection.kind)
    notes = (*estimator.notes, *watch.notes(), *events.notes(), *lapses, *last_words)
    run = selection.run_of(log, estimates)
    run = dataclasses.replace(
        run, diverged_at=diverged_at, left_domain=watch.first_times(), notes=notes
    )
    return against_region(run, guess)


def _true_states(model: Model, log: Log, rows: slice) -> Array:
    states = np.full((len(model.states), len(log.t[rows])), np.nan)
    for index, name in enumerate(model.state_names):
        if name in log.truth:
            states[index] = log.truth[name][rows]
    for index in angle_positions(model).states:  # the truth may be wrapped
        states[index] = nearest(states[index], centre(*ends(model, model.states[index])))
    return states.T


def _worst_step(t: Array, period: float) -> tuple[float, int]:
    """The largest share by which a step misses the period, beyond rounding, and the row it ends."""
    worst, worst_row = 0.0, 0
    for first in range(0, len(t) - 1, BLOCK_ROWS):
        steps = np.diff(t[first : first + BLOCK_ROWS + 1])
        misfit = np.where(steps > 0, np.abs(steps / period - 1), 0)
        if misfit.max() > worst:
            worst, worst_row = float(misfit.max()), first + int(misfit.argmax()) + 1
    return worst if worst > time_rounding(max(-t[0], t[-1]), period) else 0.0, worst_row


def _check_count(must_count: bool, t: Array) -> list[str]:
    if must_count and abs(t[0] - round(t[0])) > 1e-6:
        raise wrong_count(None, t[0])
    worst, row = _worst_step(t, 1.0)
    if not worst:
        return []
    if must_count:
        raise wrong_count(t[row - 1], t[row])
    return [ROWS_ARE_STEPS]


def _check_period(period: float, t: Array) -> list[str]:
    worst, row = _worst_step(t, period)
    if not worst:
        return []
    count, span = np.count_nonzero(t[1:] > t[:-1]), float(t[-1] - t[0])
    if abs(span / period - count) > DRIFT * count + JITTER:
        raise wrong_period(period, f"the log's steps average {span / count:.4g} s")
    if worst > JITTER:
        raise InputError(
            f"the design is for samples every {period:g} s, but sample {row + 1} comes "
            f"{t[row] - t[row - 1]:g} s after the one before. Give a lost sample a row with empty "
            "outputs, or design without a period (--dt), which allows any steps."
        )
    return [jitter_note(period, worst)]
