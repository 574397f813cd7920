"""`fit`: from a model and logs to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import PathLike
from ..._progress import progress_bar
from ...errors import InputError
from ...models import catalogue
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import name_of
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ..logs import read_log
from ..logs.reading import refuse_unknown_options
from ..options import positive, switch
from ..plant.guesses import first_guess
from . import notes
from .changes import add_ranges, noise_changes, parameter_changes
from .likelihood import GAUSSIAN, FilterFailedError, Samples, Slopes
from .result import Estimate, Fit, rounded
from .rewriting import Source, changed_model
from .samples import check_length, check_reach, leave_out, listed_logs, samples_of, truth_names
from .scores import held_out_score, signal_scores
from .search import Search
from .statistics import is_consistent, standard_errors
from .unknowns import Level, Unknowns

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
    """Estimate parameters and noise levels by maximum likelihood, and return the `Fit`.

    Each log's first state is estimated too. The results are statistics, and are not certified.

    Args:
        model: A `Model`, the path of a model file, or a catalogue name. Its values are the start.
        logs: A `Log` or any source of `read_log`. A list holds separate experiments.
        parameters: The names to fit: entries of `[parameters]`, and entries that hold a table. The
            default is all of `[parameters]` that are not made of others or, with `noise`, none.
        noise: Whether to fit the levels in `[noise]`.
        use_truth: The states whose truth columns count as measurements: a list, or True for all. By
            default they are those named in the option `truth`.
        held_out: Logs on which the result is scored, and which are not fitted.
        ranges: Make each fitted parameter uncertain, by this many standard errors either way.
        x0: Where the search for the first states begins. By default it is the centre of the domain,
            moved to match the first measurements.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **reading: The options of `read_log`, for every log.
    """
    refuse_unknown_options(fit, reading)
    given, model, noise = model, as_model(model), switch(noise, "noise")
    source = Source.of(model, None if isinstance(given, Model) else _file(given))
    ranges = None if ranges is None else positive(ranges, "--ranges (ranges=)")
    guess = first_guess(model, x0)
    fitted, scored = (
        [read_log(log, model, **reading) for log in listed_logs(group)]
        for group in (logs, held_out)
    )
    if use_truth is None:
        use_truth = [name_of(name) for name in reading.get("truth") or ()]
    truth = truth_names(use_truth, fitted)
    unknowns = Unknowns(model, () if parameters is None and noise else parameters, truth)
    levels, count = unknowns.levels, len(unknowns.parameters)
    if not (count or noise):
        raise InputError("there is nothing to fit. Name --parameters, or add --noise.")
    samples = [samples_of(log, truth) for log in fitted]
    left_out = [leave_out(log, model, truth) for log in samples]
    check_length(samples, unknowns)
    check_reach(fitted, unknowns)
    free = np.array([_is_free(level, noise, samples, unknowns) for level in levels])
    declared = np.array([1.0 if level.declared is None else level.declared for level in levels])

    with _reporter(progress) as report, np.errstate(all="ignore"):
        search = Search(unknowns, samples, guess, report)
        try:
            point, _, remaining = search.run(free, declared)
            slopes = search.slopes(point, search.moving)
        except FilterFailedError as error:
            raise InputError(
                f"the likelihood has no slope, because {error}. Check the log's columns, units and "
                "time step against the model, and start no value at a root of 0."
            ) from None
        point, is_raised = search.raised(point, free, slopes.information)
        growth = 1.0 if declared[~free].any() else search.shortfall(point)
        point[search.levels[free]] *= growth**2

    runs = [search.innovations(point, number) for number in range(len(samples))]
    names = [*model.output_names, *(f"true {name}" for name in truth)]
    scores, signals, likelihood = signal_scores(names, samples, runs, search)
    heavy = [
        name for name, freedom in zip(names, search.freedom, strict=True) if freedom < GAUSSIAN
    ]
    fits = not heavy and all(score.white and is_consistent(score) for score in scores.values())
    estimates, firsts, groups = _estimates(search, point, slopes, robust=not fits)

    factors = dict(zip(levels, np.sqrt(point[search.levels]).tolist(), strict=True))
    own = [level for level in levels if level.kind != "truth" and factors[level]]
    changes = dict(parameter_changes(unknowns, estimates))
    if noise:
        changes |= noise_changes(
            {level: factors[level] for level in own if free[levels.index(level)]}
        )
    found = {
        level.key: float(f"{factors[level] * level.size:.4g}")
        if factors[level] != 1
        else level.size
        for level in own
    }
    ranged = add_ranges(model, changes, estimates, ranges) if ranges else []

    held = None
    remarks = [
        *notes.on_identity(groups, estimates),
        *notes.on_search(unknowns, estimates, remaining if remaining >= _CONVERGED else 0),
        *notes.on_innovations(scores, heavy, growth, noise),
        *(() if fits else notes.on_departures(unknowns, estimates)),
        *notes.on_levels(levels, free, is_raised, noise),
        *(notes.on_ranges(estimates, ranged, ranges) if ranges else ()),
        *notes.on_logs(model, fitted, [run.estimates for run in runs], truth, left_out),
        *search.likelihood.notes,
    ]
    if scored:
        before = search.start.copy()
        before[search.levels] = declared
        try:
            held, more = held_out_score(search, scored, point, before)
            signals += more
        except FilterFailedError as error:
            remarks.insert(0, f"There is no score on the held-out log: {error}.")
    return Fit(
        changed_model(model, changes), estimates, found, firsts, groups, scores, likelihood, held,
        bool(remaining < _CONVERGED), tuple(remarks),
        {entry.name: entry.start for entry in unknowns.parameters}, source, changes, tuple(signals),
    )  # fmt: skip


@contextmanager
def _reporter(shown: bool | None) -> Iterator[Callable[[float, str], None]]:
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    with progress_bar(shown, total=1, desc="compiling", bar_format=layout) as bar:

        def report(share: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.update(share - bar.n)

        yield report


def _file(source: PathLike) -> Path:
    return Path(source) if Path(source).is_file() else catalogue()[str(source)]


def _is_free(level: Level, noise: bool, logs: Sequence[Samples], unknowns: Unknowns) -> bool:
    if level.kind == "sensor":
        column = unknowns.model.output_names.index(level.key)
        if all(np.isnan(log.y[:, column]).all() for log in logs):
            return False
    return level.declared is None or (noise and bool(level.declared) and not level.has_parameters)


def _estimates(
    search: Search, point: Array, slopes: Slopes, robust: bool
) -> tuple[dict[str, Estimate], tuple[dict[str, Estimate], ...], tuple[tuple[str, ...], ...]]:
    """The parameters, the first states, and the groups with a parameter that are undetermined."""
    unknowns, count = search.unknowns, len(search.logs)
    sizes = np.maximum(np.abs(point), np.abs(search.start))
    sizes[search.shared :] = np.tile(10 * search.wide, count)
    errors = standard_errors(slopes, sizes[search.moving], robust)
    std = np.zeros(len(point))
    std[search.moving] = errors.std
    estimates = {
        entry.name: Estimate(rounded(point[index], errors.alone[index], 3), float(std[index]))
        for index, entry in enumerate(unknowns.parameters)
    }
    firsts = tuple(search.first_estimates(point, std, number) for number in range(count))
    labels = [*estimates, *(f"the noise on {level.key}" for level in unknowns.levels)]
    labels += [f"the first {name}" for name in search.state_names] * count
    groups = tuple(
        tuple(dict.fromkeys(labels[search.moving[place]] for place in group))
        for group in errors.groups
        if group[0] < len(estimates)
    )
    return estimates, firsts, groups
