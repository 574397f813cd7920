"""`fit`: from a model and logs to a `Fit`."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..._files import PathLike
from ...codegen.turns import wrapped
from ...errors import InputError, refuse_unknown
from ...models import catalogue
from ...report.fit_plot import Signal
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import name_of, names_in
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ..logs import Log, read_log
from ..options import positive, switch
from ..plant.guesses import first_guess
from . import notes
from .likelihood import GAUSSIAN, FilterFailedError, Innovations, Samples
from .result import Estimate, Fit, HeldOut, rounded
from .rewriting import Change, Source, changed_model
from .search import Search
from .statistics import (
    InnovationScore,
    autocorrelations,
    has_its_size,
    innovation_score,
    standard_errors,
)
from .unknowns import Level, Unknowns, by_table

#: A cost within this of its least puts every value within a standard error of its best.
_CONVERGED = 0.5


def fit(
    model: Model | PathLike,
    logs: Any,
    *,
    parameters: Any = None,
    noise: bool = False,
    use_truth: Any = None,
    held_out: Any = None,
    ranges: float | None = None,
    x0: Any = None,
    progress: bool | None = None,
    **reading: Any,
) -> Fit:
    """Estimate parameters, noise levels and each log's first state by maximum likelihood.

    `logs` is what `read_log` takes, or a list of them: separate experiments. `reading` are that
    function's options. `parameters` names entries of [parameters], and entries that hold a table.
    Without it all of [parameters] are fitted, or with `noise`, none.

    `use_truth` is True or a list of states, whose truth columns then count as measurements. By
    default those named in `truth` do. `held_out` logs are scored and not fitted. With `ranges`, a
    parameter becomes uncertain, so many standard errors either way. `x0` is where the search for
    the first states begins. The `progress` bar shows on a terminal by default.
    """
    known = [*inspect.signature(fit).parameters][2:-1]
    refuse_unknown(reading, [*known, *[*inspect.signature(read_log).parameters][2:]], "option")
    given, model, noise = model, as_model(model), switch(noise, "noise")
    source = Source.of(model, None if isinstance(given, Model) else _file(given))
    ranges = None if ranges is None else positive(ranges, "--ranges (ranges=)")
    guess = first_guess(model, x0)
    fitted, scored = (
        [read_log(log, model, **reading) for log in _listed(group)] for group in (logs, held_out)
    )
    if use_truth is None:
        use_truth = [name_of(name) for name in reading.get("truth") or ()]
    truth = _truth_names(use_truth, fitted)
    unknowns = Unknowns(model, () if parameters is None and noise else parameters, truth)
    levels, count = unknowns.levels, len(unknowns.parameters)
    if not (count or noise):
        raise InputError("there is nothing to fit. Name --parameters, or add --noise.")
    samples = [_samples(log, truth) for log in fitted]
    left_out = [_leave_out(log, model, truth) for log in samples]
    _check_length(samples, unknowns)
    free = np.array([_is_free(level, noise, samples, unknowns) for level in levels])
    declared = np.array([1.0 if level.declared is None else level.declared for level in levels])

    hidden = None if progress is None else not progress  # None asks whether there is a terminal
    with (
        tqdm(total=1, disable=hidden, leave=False, bar_format=_BAR) as bar,
        np.errstate(all="ignore"),
    ):

        def report(share: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.update(share - bar.n)

        report(0, "compiling")
        bar.refresh()
        search = Search(unknowns, samples, guess, report)
        point, _, remaining = search.run(free, declared)
        slopes = search.slopes(point, search.moving)
        point, is_raised = search.raised(point, free, slopes.information)
        growth = 1.0 if declared[~free].any() else search.shortfall(point)
        point[search.levels[free]] *= growth**2

    runs = [search.innovations(point, number) for number in range(len(samples))]
    names = [*model.output_names, *(f"true {name}" for name in truth)]
    scores, signals, likelihood = _scored(names, samples, runs, search)
    heavy = [
        name for name, freedom in zip(names, search.freedom, strict=True) if freedom < GAUSSIAN
    ]
    fits = not heavy and all(score.white and has_its_size(score) for score in scores.values())
    sizes = np.maximum(np.abs(point), np.abs(search.start))
    sizes[search.shared :] = np.tile(10 * search.wide, len(samples))
    errors = standard_errors(slopes, sizes[search.moving], robust=not fits)
    std = np.zeros(len(point))
    std[search.moving] = errors.std
    estimates = {
        entry.name: Estimate(rounded(point[index], errors.alone[index], 3), float(std[index]))
        for index, entry in enumerate(unknowns.parameters)
    }
    firsts = tuple(search.first_estimates(point, std, number) for number in range(len(samples)))
    labels = [*estimates, *(f"the noise on {level.key}" for level in levels)]
    labels += [f"the first {name}" for name in search.state_names] * len(samples)
    groups = tuple(
        tuple(dict.fromkeys(labels[search.moving[place]] for place in group))
        for group in errors.groups
        if group[0] < count
    )

    factors = dict(zip(levels, np.sqrt(point[search.levels]), strict=True))
    found = {
        level: float(f"{factors[level] * level.size:.4g}") if is_free else level.size
        for level, is_free in zip(levels, free, strict=True)
        if level.kind != "truth" and factors[level]
    }
    changes = dict(_parameter_changes(unknowns, estimates))
    for level, is_free in zip(levels, free, strict=True):
        if noise and is_free and level in found:
            value = f"{factors[level]:.4g}*({level.text})" if level.varies else found[level]
            changes["noise", level.key] = Change(value)
    ranged = _add_ranges(model, changes, estimates, ranges) if ranges else []

    held = None
    remarks = [
        *notes.on_identity(groups, estimates),
        *notes.on_search(unknowns, estimates, remaining if remaining >= _CONVERGED else 0),
        *notes.on_innovations(scores, heavy, growth, noise),
        *notes.on_levels(levels, free, is_raised, noise),
        *(notes.on_ranges(estimates, ranged, ranges) if ranges else ()),
        *notes.on_logs(model, fitted, [run.estimates for run in runs], truth, left_out),
        *search.likelihood.notes,
    ]
    if scored:
        before = search.start.copy()
        before[search.levels] = declared
        try:
            held, more = _held_out(search, scored, point, before)
            signals += more
        except FilterFailedError as error:
            remarks.insert(0, f"There is no score on the held-out log: {error}.")
    return Fit(
        changed_model(model, changes), estimates, {level.key: v for level, v in found.items()},
        tuple({name: Estimate(*pair) for name, pair in state.items()} for state in firsts), groups,
        scores, likelihood, held, bool(remaining < _CONVERGED), tuple(remarks),
        {entry.name: entry.start for entry in unknowns.parameters}, source, changes, tuple(signals),
    )  # fmt: skip


_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"


def _file(source: PathLike) -> Path:
    return Path(source) if Path(source).is_file() else catalogue()[str(source)]


def _listed(logs: Any) -> list[Any]:
    """A list of rows is one log."""
    if isinstance(logs, list | tuple) and all(
        isinstance(log, str | os.PathLike | Log | Mapping) or np.ndim(log) == 2 for log in logs
    ):
        return list(logs)
    return [] if logs is None else [logs]


def _truth_names(wanted: Any, logs: Sequence[Log]) -> list[str]:
    present = [name for log in logs for name, v in log.truth.items() if not np.isnan(v).all()]
    names = present * wanted if isinstance(wanted, bool) else names_in(wanted, "use_truth")
    if (wanted is True and not names) or not set(names) <= set(present):
        lacking = " of " + ", ".join(sorted(set(names) - set(present))) if names else ""
        raise InputError(f"no log has a truth column{lacking}. Name it with --truth STATE=COLUMN.")
    return list(dict.fromkeys(names))


def _samples(log: Log, truth: Sequence[str], shown: bool = True) -> Samples:
    absent = np.full(len(log), np.nan)
    columns = [log.truth.get(name, absent) if shown else absent for name in truth]
    return Samples(log.t, log.u, np.column_stack([log.y, *columns]))


def _leave_out(log: Samples, model: Model, truth: Sequence[str]) -> Array:
    """Drop the rows in which a truth is outside the domain, where the model claims nothing."""
    is_outside = np.zeros(len(log.t), dtype=bool)
    for name, column in zip(truth, log.y.T[len(model.output_names) :], strict=True):
        is_outside |= notes.is_outside(model, name, column)
    if is_outside.all():
        raise InputError("the truth lies outside [domain] throughout a log. Check its units.")
    log.y[is_outside, : len(model.output_names)] = np.nan
    return is_outside


def _check_length(logs: Sequence[Samples], unknowns: Unknowns) -> None:
    counts = [np.count_nonzero(~np.isnan(log.y)) for log in logs]
    if not counts or not all(counts):
        fault = f"log {counts.index(0) + 1} holds no measurement" if counts else "no log is given"
        raise InputError(f"{fault}. Give logs with samples of the outputs.")
    needed = len(unknowns.parameters) + len(unknowns.levels)
    needed += len(logs) * len(unknowns.model.states)
    if sum(counts) < 2 * needed:
        raise InputError(
            f"{sum(counts)} measurements are too few for {needed} unknowns, counting the noise "
            f"levels and first states. Give at least {2 * needed}."
        )


def _is_free(level: Level, noise: bool, logs: Sequence[Samples], unknowns: Unknowns) -> bool:
    if level.kind == "sensor":
        column = unknowns.model.output_names.index(level.key)
        if all(np.isnan(log.y[:, column]).all() for log in logs):
            return False
    return level.declared is None or (noise and bool(level.declared) and not level.has_parameters)


def _scored(
    names: Sequence[str], logs: Sequence[Samples], runs: Sequence[Innovations], search: Search
) -> tuple[dict[str, InnovationScore], list[Signal], float]:
    """By signal, and the log-likelihood per measurement. A log's first few are left out."""
    counted = np.concatenate([search.settled(log) for log in logs])
    run = Innovations(*map(np.concatenate, zip(*runs, strict=True)))
    y = np.concatenate([log.y for log in logs])
    starts = np.cumsum([logs[0].t[0], *(np.ptp(log.t) for log in logs)])
    t = np.concatenate([log.t - log.t[0] + start for log, start in zip(logs, starts, strict=False)])
    scores, signals = {}, []
    for column, name in enumerate(names):
        if (rows := counted[:, column] > 0).any():
            values, errors = run.normalised[rows, column], run.errors[rows, column]
            scores[name] = innovation_score(values, errors)
            measured = y[rows, column]
            signals.append(
                Signal(name, t[rows], measured, measured - errors, values,
                       autocorrelations(values), starts[1:-1])
            )  # fmt: skip
    return scores, signals, float(-run.cost(counted) / counted.sum() - math.log(2 * math.pi) / 2)


def _held_out(
    search: Search, logs: Sequence[Log], point: Array, before: Array
) -> tuple[HeldOut, list[Signal]]:
    model = search.unknowns.model
    samples = [_samples(log, search.unknowns.truth, shown=False) for log in logs]
    if all(np.isnan(log.y).all() for log in samples):
        raise FilterFailedError("it holds no measurement")
    runs, earlier = [search.unseen(point, log) for log in samples], None
    scores, signals, likelihood = _scored(model.output_names, samples, runs, search)
    with suppress(FilterFailedError):
        earlier = _scored((), samples, [search.unseen(before, log) for log in samples], search)[2]
    misses: dict[str, list[float]] = {}
    for log, own, run in zip(logs, samples, runs, strict=True):
        first = search.settled(own).any(axis=1).argmax()
        for name, truth in log.truth.items():
            miss = (truth - run.estimates[:, search.state_names.index(name)])[first:]
            miss = wrapped(miss) if name in model.angles else miss
            misses.setdefault(name, []).extend(miss[~np.isnan(miss)])
    rmse = {name: float(np.sqrt(np.mean(np.square(v)))) for name, v in misses.items() if v}
    renamed = [signal._replace(name=f"{signal.name}, held out") for signal in signals]
    return HeldOut(likelihood, earlier, scores, rmse), renamed


def _parameter_changes(
    unknowns: Unknowns, estimates: Mapping[str, Estimate]
) -> Iterator[tuple[tuple[str, str], Change]]:
    for entry in unknowns.parameters:
        value, std = estimates[entry.name]
        if not entry.place:
            remark = "fitted, but not determined" if math.isinf(std) else f"fitted: +- {std:.2g}"
            yield ("parameters", entry.name), Change(value, remark)
    for place, entries in by_table(unknowns.parameters).items():
        found = {number: estimates[entry.name] for number, entry in entries.items()}
        errors = ", ".join("?" if math.isinf(std) else f"{std:.2g}" for _, std in found.values())
        values = {number: repr(value) for number, (value, _) in found.items()}
        yield place, Change(values, f"fitted: +- {errors}")


def _add_ranges(
    model: Model,
    changes: dict[tuple[str, str], Change],
    estimates: Mapping[str, Estimate],
    reach: float,
) -> list[str]:
    """The names of those that got one. It fails where the model needs a constant."""
    ranged = []
    for name, (value, std) in estimates.items():
        if ("parameters", name) in changes and math.isfinite(std):
            ends = [
                float(f"{value + side * rounded(reach * std, std, 3):.15g}") for side in (-1, 1)
            ]
            change = {("parameters", name): Change(ends, f"fitted: {value!r} +- {std:.2g}")}
            with suppress(InputError):
                changed_model(model, changes | change)
                changes |= change
                ranged.append(name)
    return ranged
