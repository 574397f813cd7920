"""Running an estimator on recorded samples."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._files import PathLike
from ..codegen.kernel import TOO_STIFF, Estimator
from ..errors import InputError, refuse_unknown
from ..symbolic.balls import Array
from ..symbolic.model import Model
from ..symbolic.observer import Observer
from .designs import Design
from .excursions import DomainWatch
from .logs import Log, read_log
from .runs import Run
from .sampling import DRIFT, JITTER, as_design, failure_text, observer_machine, switch, wrong_period
from .starts import first_guess
from .trajectories import BLOCK_ROWS

__all__ = ["check_steps", "first_guess", "replay", "run_estimator"]


def replay(
    design: Design | PathLike,
    log: Any,
    *,
    x0: Any = None,
    interpolate_inputs: bool = False,
    **reading: Any,
) -> Run:
    """Run the observer on a log. Row k of the estimate uses the samples up to row k.

    `log` is a `Log` or whatever `read_log` takes, and `reading` are that function's options, such
    as `columns` and `truth`. `x0` is the first guess, by default the centre of the domain. Between
    two samples y is interpolated and u is held, unless `interpolate_inputs` is set.
    """
    design = as_design(design)
    options = list(inspect.signature(read_log).parameters)[2:]
    refuse_unknown(reading, ["x0", "interpolate_inputs", *options], "option")
    observer = design._observer
    guess = first_guess(design.model, x0)
    samples = read_log(log, design.model, **reading)
    notes = [*samples.notes, *check_steps(observer, samples.t)]
    if x0 is None:
        values = ", ".join(f"{value:g}" for value in guess)
        notes.insert(0, f"The first guess is [{values}], from the domain. Set it with x0.")
    if design.certified and np.isnan(samples.y).any():
        notes.append("The guarantee does not cover the stretches where a measurement is missing.")
    machine = observer_machine(observer, switch(interpolate_inputs, "interpolate_inputs"))
    run = run_estimator(
        machine, design.model, samples.t, samples.u, samples.y, guess, samples.truth
    )
    if run.diverged_at is not None:
        warnings.warn(run.notes[-1], RuntimeWarning, stacklevel=2)
    return dataclasses.replace(
        run,
        log=samples,
        method=design.method,
        certified=design.certified,
        notes=(*notes, *run.notes),
    )


def run_estimator(
    estimator: Estimator,
    model: Model,
    t: Array,
    u: Array,
    y: Array,
    guess: Array,
    truth: Mapping[str, Array] | None = None,
) -> Run:
    """Estimates are NaN from `diverged_at` on. A step that cannot be integrated is an error."""
    log = Log(t, u, y, model.input_names, model.output_names, truth or {})
    estimates = np.empty((len(t), len(estimator.names)))
    memory = estimator.init(guess)
    watch = DomainWatch(model)
    diverged_at, last_words = None, []
    for first in range(0, len(t), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        block = estimator.run(memory, t[rows], u[rows], y[rows])
        estimates[rows] = block.estimates
        watch.see(t[rows], input=u[rows], output=y[rows], estimate=block.estimates)
        watch.see(t[rows], plant=_true_states(model, log, rows))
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
    notes = (*estimator.notes, *watch.notes(), *last_words)
    return Run(
        model, log, estimator.names, estimates,
        diverged_at=diverged_at, left_domain=watch.first_times(), notes=notes,
    )  # fmt: skip


def _true_states(model: Model, log: Log, rows: slice) -> Array:
    states = np.full((len(model.states), len(log.t[rows])), np.nan)
    for index, name in enumerate(model.state_names):
        if name in log.truth:
            states[index] = log.truth[name][rows]
    return states.T


def check_steps(observer: Observer, t: Array) -> list[str]:
    """Notes on how the times suit a discrete-time observer. Another period is refused."""
    if not observer.discrete or t[-1] == t[0]:
        return []
    period = observer.period or 1.0
    count, worst, worst_row = 0, 0.0, 0
    for first in range(0, len(t) - 1, BLOCK_ROWS):
        steps = np.diff(t[first : first + BLOCK_ROWS + 1])
        misfit = np.where(steps > 0, np.abs(steps / period - 1), 0)
        count += int(np.count_nonzero(steps))
        if misfit.max() > worst:
            worst, worst_row = float(misfit.max()), first + int(misfit.argmax()) + 1
    span = float(t[-1] - t[0])
    if worst < 1e-6:
        return []
    if observer.period is None:
        return [
            "The model is in discrete time, so each row is one step, though t does not count in "
            "ones. Give a step that was not measured a row with empty outputs."
        ]
    longest = f"{t[worst_row] - t[worst_row - 1]:g} s"
    if abs(span / period - count) > DRIFT * count + JITTER:
        raise wrong_period(period, f"the log's steps average {span / count:.4g} s")
    if worst > JITTER:
        raise InputError(
            f"the design is for samples every {period:g} s, but sample {worst_row + 1} comes "
            f"{longest} after the one before. Give a lost sample a row with empty outputs, or "
            "design without a period (--dt), which allows any steps."
        )
    return [
        f"The log's steps differ from the design's period of {period:g} s by up to {worst:.1%}. "
        "The observer and its guarantee take each step to be one period."
    ]
