"""Monte Carlo campaigns: many comparisons, over noise, first guesses and parameters."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._files import PathLike
from ..._plain import MOST_SHOWN, data_frame, plain, short_list, table
from ..._progress import progress_bar
from ...errors import InputError, located
from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import Model, uncertainty
from ..design.designs import Design
from ..filters.mhe import DEFAULT_HORIZON
from ..options import whole_number
from ..plant.guesses import ends
from ..runtime.runs import write_csv
from .lineup import BASELINES, line_up
from .tables import figure_text
from .trials import MEASURES, Batch, Trials, deviations_of, mismatch_ranges, run_batch

MAX_TRIALS = 10_000_000
#: Less work than this is done here, since starting processes would take longer.
_WORTH_A_POOL = 8.0
_BATCH_SECONDS = 0.25
#: Each worker has one core. NumPy's algebra is OpenBLAS, Intel's MKL or Apple's Accelerate.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"}
#: Each worker proves the designs again, which takes about so many bytes for each pair of states.
_PROOF_BYTES, _POOL_BYTES = 2500, 2e9


@dataclass(frozen=True)
class Summary:
    """How one estimator did over all trials. One that it did not finish has an infinite error.

    Attributes:
        certified: Whether the estimator has a certificate.
        median_rmse, p95_rmse: The median and the 95th percentile of the trials' RMSE.
        median_late_rmse, p95_late_rmse: The same over the second half of the window.
        divergence_rate: The share of the trials in which it stopped, or ended far from the plant.
        settling_time: The median. It is infinite unless half of the trials settle.
        us_per_step: The median processor time for each sample, in microseconds.
        violations: In how many trials the error exceeded the certified bound. None where there is
            no finite bound.
        failed_solves: How many of the MHE's windows nothing solved, in all trials together.
        restart_rate: The share of the trials in which the guard restarted the EKF.
    """

    certified: bool
    median_rmse: float
    p95_rmse: float
    median_late_rmse: float
    p95_late_rmse: float
    divergence_rate: float
    settling_time: float
    us_per_step: float
    violations: int | None
    failed_solves: int
    restart_rate: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """What `campaign` found.

    Attributes:
        model: The `Model`.
        trials: The number of trials.
        summary: The `Summary` of each estimator, by its name.
        results: An array with a value for each trial, as estimator -> measure -> array.
        draws: What each trial drew, as arrays under "seed", "guess NAME" and "parameter NAME".
        notes: What was chosen or found, as sentences.
    """

    model: Model
    trials: int
    summary: Mapping[str, Summary]
    results: Mapping[str, Mapping[str, Array]]
    draws: Mapping[str, Array]
    notes: tuple[str, ...]

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw how the errors are distributed, and return the Matplotlib figure.

        Args:
            path: If given, the figure is also written to this .png, .svg or .pdf file.
        """
        from ...report.drawing import save
        from ...report.plots import plot_campaign

        certified = {name: entry.certified for name, entry in self.summary.items()}
        return save(plot_campaign(self.model, self.results, certified), path)

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as plain data. A figure that is not finite is None."""
        summary = {name: dataclasses.asdict(entry) for name, entry in self.summary.items()}
        facts = {"model": self.model.name, "trials": self.trials}
        return dict(plain(facts | {"estimators": summary, "notes": self.notes}))

    def to_pandas(self) -> Any:
        """Return a data frame with a row for each trial: its draws, and its results.

        The results are in columns named "ESTIMATOR MEASURE".
        """
        return data_frame(self._columns())

    def to_csv(self, path: PathLike) -> None:
        """Write the table of `to_pandas`.

        Args:
            path: The file to write.
        """
        write_csv(path, self._columns())

    def _columns(self) -> dict[str, Array]:
        return dict(self.draws) | {
            f"{name} {measure}": values
            for name, measures in self.results.items()
            for measure, values in measures.items()
        }

    def __repr__(self) -> str:
        rows: list[list[object]] = [
            ["", "", "RMSE", "", "second half", "", "", "settling", "", "bound"],
            [
                "estimator",
                "certified",
                *["median", "95%"] * 2,
                "diverged",
                "time",
                "us/step",
                "broken",
            ],
        ]
        for name, entry in self.summary.items():
            errors = entry.median_rmse, entry.p95_rmse, entry.median_late_rmse, entry.p95_late_rmse
            rows.append(
                [
                    name,
                    "yes" if entry.certified else "no",
                    *(figure_text(error, 3) for error in errors),
                    f"{figure_text(100 * entry.divergence_rate, 3)}%",
                    figure_text(entry.settling_time, 3).replace("inf", "-"),
                    figure_text(entry.us_per_step, 3),
                    "-" if entry.violations is None else entry.violations,
                ]
            )
        lines = [f"{self.model.name}: {self.trials:,} trials", table(rows, indent="  ")]
        return "\n".join([*lines, *(f"  - {note}" for note in self.notes)])


def campaign(
    model: Model | Design | PathLike,
    design: Design | PathLike | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    trials: int = 100,
    seed: int = 0,
    initial_error: Any = None,
    mismatch: float | Mapping[str, float] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    x0: Any = None,
    estimate0: Any = None,
    horizon: float | None = None,
    step: float | None = None,
    inputs: Mapping[Any, Any] | None = None,
    hum: Mapping[Any, Any] | None = None,
    noise: bool = True,
    window: tuple[float | None, float | None] | None = None,
    baselines: Sequence[str] = BASELINES,
    mhe_horizon: int = DEFAULT_HORIZON,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
) -> Campaign:
    """Repeat a simulated `compare` in Monte Carlo trials, and return the `Campaign`.

    Each trial draws its noise, its first guess, and the uncertain parameters from their ranges.
    Apart from timings, the results do not depend on where the trials run, but another kind of
    processor may round them differently.

    Args:
        model, design, window, baselines: As in `compare`.
        trials: The number of trials.
        seed: The seed of the draws. Trial k depends on it and on k alone.
        initial_error: Draw the guess from a normal distribution around the true start, with these
            standard deviations: one for all states, a list, or a dict by name. By default the guess
            is uniform over the domain.
        estimate0: One first guess for all trials, in place of a drawn one.
        mismatch: Vary the plant's fixed parameters uniformly by up to this share, such as 0.1. A
            dict gives shares by name. No certificate covers this.
        executor: Where to run the trials: a `concurrent.futures.Executor`, or a Dask client.
        workers: The number of processes, if there is no `executor`. By default all cores are used,
            unless the campaign is too short to gain by them, or the model too large for so many.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        x0, horizon, step, inputs, hum, noise: As in `simulate`.
        mhe_horizon, P0, assumed_noise: As in `replay`.
    """
    count, seed = whole_number(trials, "trials", 1), whole_number(seed, "seed", 0)
    if count > MAX_TRIALS:
        raise InputError(f"{count:,} trials pass the limit of {MAX_TRIALS:,}.")
    executor = _checked_executor(executor, workers)
    if initial_error is not None and estimate0 is not None:
        raise InputError("estimate0 fixes the first guess, and initial_error draws it. Give one.")
    lineup = line_up(model, design, baselines, mhe_horizon, P0, assumed_noise)
    model = lineup.model
    experiment = lineup.experiment(
        x0=x0, estimate0=estimate0, horizon=horizon, step=step, inputs=inputs, hum=hum
    )
    lineup, varied = lineup.expecting(experiment), mismatch_ranges(model, mismatch)
    if varied:
        with located("mismatch: with these parameters varied"):
            plant = model.replace(parameters=model.to_dict()["parameters"] | varied)
        experiment = dataclasses.replace(experiment, model=plant)
    uncertain = {
        variable.name: ends(model, variable)
        for variable in uncertainty(model).parameters
        if variable.name not in map(str, inputs or ())
    }
    deviations, is_fixed = deviations_of(model, initial_error), estimate0 is not None
    work = Trials(lineup, experiment, seed, noise, window, deviations, is_fixed, uncertain | varied)

    measures, inside = np.empty((count, len(lineup.names), len(MEASURES))), np.empty(count, bool)
    with progress_bar(progress, total=count, unit="trial") as bar:
        for numbers, batch in _batches(work, count, executor, workers):
            measures[numbers], inside[numbers] = batch
            bar.update(len(numbers))
    results = {
        name: dict(zip(MEASURES, measures[:, index].T, strict=True))
        for index, name in enumerate(lineup.names)
    }
    finished = ~np.isnan(results[lineup.names[0]]["diverged"])
    if not finished.any():
        raise InputError("the plant itself diverged in every trial. Check the scenario.")
    summary = {
        name: _summary(
            {key: row[finished] for key, row in found.items()}, lineup.is_certified(name)
        )
        for name, found in results.items()
    }
    notes = _notes(work, results, finished, inside, list(varied))
    return Campaign(
        model, count, summary, results, _draws(work, count), tuple(dict.fromkeys(notes))
    )


def _checked_executor(executor: Any, workers: Any) -> Executor | None:
    if workers is not None:
        whole_number(workers, "workers", 1)
        if executor is not None:
            raise InputError("an executor has its own workers. Give either executor or workers.")
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor | None):
        raise InputError(f"expected a concurrent.futures.Executor, not {type(executor).__name__}.")
    return executor


def _batches(
    work: Trials, count: int, executor: Executor | None, workers: int | None
) -> Iterator[tuple[range, Batch]]:
    import loky

    # The first trial fills the compile cache for every worker, and the second is timed.
    seconds = 0.0
    for number in range(min(count, 2)):
        began = time.perf_counter()
        yield range(number, number + 1), work.run(range(number, number + 1))
        seconds = time.perf_counter() - began
    if executor is None and workers is None:
        workers = loky.cpu_count() if seconds * count > _WORTH_A_POOL else 1
        room = _POOL_BYTES / (_PROOF_BYTES * len(work.lineup.model.states) ** 2)
        workers = max(min(workers, int(room)), 1)
    size = math.ceil(min(_BATCH_SECONDS / seconds, count / 16))
    parts = [range(first, min(first + size, count)) for first in range(2, count, size)]
    if workers == 1 or not parts:
        yield from ((part, work.run(part)) for part in parts)
        return
    pickled = pickle.dumps(dataclasses.replace(work, lineup=dataclasses.replace(work.lineup)))
    with contextlib.ExitStack() as stack:
        if executor is None:
            # The standard pool would run the user's script again in each worker.
            pool = loky.ProcessPoolExecutor(min(workers or 1, len(parts)), env=_ONE_THREAD)
            executor = stack.enter_context(pool)
        futures = {executor.submit(run_batch, pickled, part): part for part in parts}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            for future in futures:
                future.cancel()


def _summary(found: Mapping[str, Array], certified: bool) -> Summary:
    def quantile(measure: str, share: float) -> float:
        values = np.where(np.isnan(found[measure]), np.inf, found[measure])
        return float(np.quantile(values, share, method="inverted_cdf"))

    violated = found["violated"]
    return Summary(
        certified,
        median_rmse=quantile("rmse", 0.5),
        p95_rmse=quantile("rmse", 0.95),
        median_late_rmse=quantile("late_rmse", 0.5),
        p95_late_rmse=quantile("late_rmse", 0.95),
        divergence_rate=float(found["diverged"].mean()),
        settling_time=quantile("settling_time", 0.5),
        us_per_step=quantile("us_per_step", 0.5),
        violations=None if np.isnan(violated).all() else int(np.nansum(violated)),
        failed_solves=int(found["failed_solves"].sum()),
        restart_rate=float(np.mean(found["restarts"] > 0)),
    )


def _draws(work: Trials, count: int) -> dict[str, Array]:
    names = ["seed", *(f"guess {name}" for name in work.lineup.model.state_names)]
    names += [f"parameter {name}" for name in work.ranges]
    columns = np.empty((len(names), count))
    for number in range(count):
        seed, guess, parameters = work.draw(number)
        columns[:, number] = [seed, *guess, *parameters.values()]
    return dict(zip(names, columns, strict=True)) | {"seed": columns[0].astype(np.int64)}


def _notes(
    work: Trials,
    results: Mapping[str, Mapping[str, Array]],
    finished: Mask,
    inside: Mask,
    varied: list[str],
) -> list[str]:
    lineup, model = work.lineup, work.lineup.model
    guesses = "anywhere in the domain" if work.deviations is None else "around the true start"
    is_noisy = work.noise and any(model.noise.values())
    drawn = ["noise"] * is_noisy + [f"a first guess {guesses}"] * (not work.is_guess_fixed)
    drawn += [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in work.ranges.items()]
    listed = short_list(drawn, MOST_SHOWN, "; ")
    notes = [f"Each trial draws {listed or 'nothing, so all are alike'}."]
    notes += [*work.experiment.notes, *lineup.notes()]
    notes += [f"{name}: {why}" for name, why in lineup.estimators.items() if isinstance(why, str)]
    if lost := np.count_nonzero(~finished):
        notes.append(f"The plant itself diverged in {lost:,} trial(s), which are left out.")
    if left := np.count_nonzero(finished & ~inside):
        notes.append(
            f"The plant, an input or t left the domain in {left:,} trial(s). No guarantee applies "
            "there, and the baselines keep to the domain."
        )
    for name, found in results.items():
        if failed := np.nansum(found["failed_solves"]):
            notes.append(f"{name}: {failed:,.0f} solve(s) failed.")
        if acted := np.count_nonzero(found["restarts"] > 0):
            notes.append(f"The guard restarted the EKF in {acted:,} trial(s).")
        if varied and lineup.is_certified(name):
            notes.append(
                f"No certificate covers a mismatch in {short_list(varied)}. To cover it, give each "
                "a range under [parameters]."
            )
        elif covered := np.count_nonzero(found["violated"][inside] == 1):
            notes.append(
                f"{name} broke its bound in {covered:,} trial(s) inside the domain. Check the "
                "certificate's other assumptions, and try a smaller step."
            )
    return notes
