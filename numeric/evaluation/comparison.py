"""Observers and baselines on the same samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..._files import PathLike
from ..._html import bullets, element, grid
from ..._plain import condensed, data_frame, plain, short_list, table
from ..._warning_filters import filtered
from ...errors import InputError, ObsynthError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ..design import auto
from ..design.designs import Design, is_design
from ..design.summary import guarantee
from ..design.tradeoff import tradeoff
from ..filters.mhe import DEFAULT_HORIZON
from ..logs import Log, read_log, time_text
from ..logs.reading import refuse_unknown_options
from ..plant.excursions import breach
from ..plant.guesses import first_guess
from ..plant.trajectories import Experiment, sample_plant
from ..runtime.replay import log_notes
from ..runtime.runs import Run, trace_of, truth_errors, window_rows
from ..runtime.simulate import simulate
from .lineup import BASELINES, GUARDED, Lineup, Outcome, line_up
from .scores import Predictor, Score, first_error, score
from .tables import findings, rmse_rows, score_rows

#: A run shorter than this is repeated, since its first pass mostly measures cold caches.
_TOO_SHORT_TO_TIME = 0.005
_NOT_OPTIONS = ("model", "design", "reading")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Each dict is by the estimator's name, with the observers first.

    Attributes:
        model: The `Model`.
        designs: The `Design` of each observer.
        log: The `Log` that every estimator was given.
        guess: The first guess that every estimator was given.
        simulated: Whether the samples came from a simulation.
        runs: The `Run` of each estimator.
        scores: The `Score` of each estimator.
        scored_on: "truth", or "predictions" for a log with no true values.
        errors: Truth minus estimate by state or, for "predictions", y minus its prediction by
            output.
        window: The times (start, end) that were scored.
        noise_free: For each certified observer, a simulated `Run` without noise. Its `envelope` is
            the proved bound.
        notes: What was chosen or found, as sentences.
    """

    model: Model
    designs: Mapping[str, Design]
    log: Log
    guess: Array
    simulated: bool
    runs: Mapping[str, Run]
    scores: Mapping[str, Score]
    scored_on: str
    errors: Mapping[str, Mapping[str, Array]]
    window: tuple[float, float]
    noise_free: Mapping[str, Run]
    notes: tuple[str, ...]

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the estimates, errors and envelopes, and return the Matplotlib figure.

        Args:
            path: If given, the figure is also written to this .png, .svg or .pdf file.
        """
        from ...report.drawing import save

        return save(self._draw(), path)

    def _draw(self, figure: Any = None) -> Any:
        from ...report.plots import plot_comparison

        has_truth = self.scored_on == "truth"
        scored = self.model.state_names if has_truth else self.model.output_names
        traces = {name: trace_of(run, self.errors[name], scored) for name, run in self.runs.items()}
        noise_free = {name: trace_of(run) for name, run in self.noise_free.items()}
        return plot_comparison(self.model, traces, noise_free, has_truth, self.window, figure)

    def report(self, path: PathLike) -> None:
        """Write the model, the designs, the scores and the plots as one HTML page.

        Args:
            path: The file to write.
        """
        from matplotlib.figure import Figure

        from ...report.page import write_report

        observers = {name: (made._summary(), tradeoff(made)) for name, made in self.designs.items()}
        guard = self.runs[GUARDED].certificate if GUARDED in self.runs else None
        sentences = list(
            findings(self.designs, self.scores, guard) if self.designs else self.notes[:1]
        )
        left = breach(kind for run in self.runs.values() for kind in run.left_domain)
        if left and any(made.certified for made in self.designs.values()):
            warning = f"{left.capitalize()}, and nothing is guaranteed outside it: see the notes."
            sentences.insert(0, warning)
        promise = [*guarantee(self.model, guard), *guard.assumptions] if guard else []
        figure = self._draw(Figure())
        write_report(path, self.model, sentences, self._repr_html_(), figure, promise, observers)

    def _repr_html_(self) -> str:
        has_truth = self.scored_on == "truth"
        what = "the true state" if has_truth else "the next measurement, for want of a true state"
        caption = (
            f"Every estimator had the same {len(self.log):,} "
            f"{'simulated' if self.simulated else 'logged'} samples and the same first guess. "
            f"Errors are against {what}, from t = {self.window[0]:g} to {self.window[1]:g}."
        )
        rows = score_rows(self.scores, self.runs, has_truth)
        rows = rows if any(row[-1] for row in rows) else [row[:-1] for row in rows]
        return element("p", caption) + grid(rows) + bullets(self.notes)

    def to_dict(self) -> dict[str, Any]:
        """Return the scores as plain data. A figure that does not exist is None."""
        scores = {name: dataclasses.asdict(entry) for name, entry in self.scores.items()}
        facts = {"model": self.model.name, "samples": len(self.log), "window": self.window}
        more = {"scored_on": self.scored_on, "estimators": scores, "notes": self.notes}
        return dict(plain(facts | more))

    def to_pandas(self) -> Any:
        """Return a data frame of the scores, with a row for each estimator."""
        rows = {name: dataclasses.asdict(entry) for name, entry in self.scores.items()}
        for row in rows.values():
            row |= {f"rmse {name}": value for name, value in row.pop("rmse_by_name").items()}
        return data_frame(rows, "index")

    def __repr__(self) -> str:
        t, has_truth = self.log.t, self.scored_on == "truth"
        source = "simulated" if self.simulated else "logged"
        what = "the true state" if self.simulated else short_list(_counted(self.model, self.log))
        what = f"against {what}" if has_truth else "by one-step predictions of the outputs"
        if self.window != (t[0], t[-1]):
            what += f" from t = {time_text(self.window[0])} to {time_text(self.window[1])}"
        lines = [
            f"{self.model.name}: {len(t):,} {source} samples, {self.log._extent}, scored {what}",
            table(score_rows(self.scores, self.runs, has_truth), indent="  "),
        ]
        if parts := rmse_rows(self.scores):
            lines += ["", table(parts, indent="  ")]
        return "\n".join([*lines, *(f"  - {note}" for note in self.notes)])


def compare(
    model: Model | Design | PathLike,
    design: Design | PathLike | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    log: Any = None,
    x0: Any = None,
    estimate0: Any = None,
    horizon: float | None = None,
    step: float | None = None,
    inputs: Mapping[Any, Any] | None = None,
    hum: Mapping[Any, Any] | None = None,
    noise: bool = True,
    seed: int = 0,
    window: tuple[float | None, float | None] | None = None,
    baselines: Sequence[str] = BASELINES,
    mhe_horizon: int = DEFAULT_HORIZON,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    **reading: Any,
) -> Comparison:
    """Run observers, the guarded EKF and plain filters side by side, and return a `Comparison`.

    All get the same samples and first guess. If no design can be made, the error that says why
    holds the plain filters' results as `comparison`.

    Args:
        model: A `Model`, the path of a model file, or a catalogue name. A design will do too.
        design: A `Design` or the path of a saved one, a list of them, or a dict by name. By default
            one is made. `[]` runs the plain filters alone.
        log: Measured samples in place of a simulation: a `Log`, or any source of `read_log`.
        x0: The plant's first state, as in `simulate`. With a `log`, it is the first guess.
        estimate0, horizon, step, inputs, hum, noise, seed: As in `simulate`.
        window: The times (start, end) to score. An end that is None is left open.
        baselines: The plain filters to run: any of "ekf", "ukf" and "mhe".
        mhe_horizon, P0, assumed_noise: As in `replay`.
        **reading: The options of `read_log`.
    """
    options = {name: value for name, value in locals().items() if name not in _NOT_OPTIONS}
    refuse_unknown_options(compare, reading)
    scenario = {"horizon": horizon, "step": step, "inputs": inputs, "hum": hum}
    if log is None and reading:
        raise InputError(f"{next(iter(reading))} says how to read a log. Give the log too.")
    if log is not None:
        given = [name for name, value in scenario.items() if value is not None]
        for name in given + ["noise"] * (noise is not True) + ["seed"] * (seed != 0):
            raise InputError(f"{name} is for a simulation, and does not apply to a log.")
        if x0 is not None and estimate0 is not None:
            raise InputError("with a log, x0 and estimate0 both mean the first guess. Give one.")

    if design is None and not is_design(model):
        model = as_model(cast(Model, model))
        line_up(model, [], baselines or BASELINES, mhe_horizon, P0, assumed_noise)  # refuses early
        try:
            design = auto.design(model)
        except ObsynthError as error:
            raise with_baselines(error, model, options | reading) from None
    lineup = line_up(model, design, baselines, mhe_horizon, P0, assumed_noise)
    if log is None:
        experiment = lineup.experiment(x0=x0, estimate0=estimate0, **scenario)
        lineup, simulated = lineup.expecting(experiment), sample_plant(experiment, seed, noise)
        samples, guess = simulated.log(lineup.model), np.array(experiment.estimate0)
        notes = [*experiment.notes, *simulated.notes]
    else:
        experiment, samples = None, read_log(log, lineup.model, **reading)
        start = estimate0 if x0 is None else x0
        guess = first_guess(lineup.model, start)
        notes = log_notes(lineup.model, samples, lineup.designs.values(), start)

    rows = window_rows(window, samples.t)
    outcomes = {name: _timed_run(lineup, name, samples, guess) for name in lineup.names}
    runs = {name: outcome.run for name, outcome in outcomes.items()}
    counted = _counted(lineup.model, samples)
    scored_on = "truth" if counted else "predictions"
    errors_of = truth_errors if counted else Predictor(lineup.model).residuals
    errors = {name: errors_of(run) for name, run in runs.items()}
    first = first_error(runs[lineup.names[0]], guess)
    counted = counted or list(lineup.model.output_names)
    scores = {name: score(outcomes[name], errors[name], counted, rows, first) for name in runs}

    notes += [*lineup.notes(), *_domain_notes(lineup, runs, experiment is None)]
    if scored_on == "predictions":
        notes.append(
            "The log holds no true state, so each estimate is scored by how well the model "
            "predicts the next sample from it. That says little about states that hardly show in "
            "the outputs. Name true values with truth (--truth)."
        )
        if lineup.tuning["hum_hz"]:
            notes.append("The predictions hold no hum, which favours an estimator that follows it.")
    noise_free = _noise_free(lineup, experiment, notes)
    ends = float(samples.t[rows.start]), float(samples.t[rows.stop - 1])
    return Comparison(
        lineup.model, lineup.designs, samples, guess, experiment is not None, runs, scores,
        scored_on, errors, ends, noise_free, tuple(dict.fromkeys(notes)),
    )  # fmt: skip


def with_baselines(
    error: ObsynthError, model: Model, options: Mapping[str, Any], others: Sequence[Design] = ()
) -> ObsynthError:
    """The error of a design, with the comparison that can still be had."""
    try:
        found = compare(model, list(others), **options)
    except InputError as second:
        error.add_note(f"The baselines did not run either: {second}")
        return error
    reason = f"No observer could be designed: {getattr(error, '_headline', error)}"
    error.comparison = dataclasses.replace(found, notes=(reason, *found.notes))
    return error


def _counted(model: Model, log: Log) -> list[str]:
    """The states that have a true value."""
    known = (name for name in model.state_names if name in log.truth)
    return [name for name in known if not np.isnan(log.truth[name]).all()]


def _timed_run(lineup: Lineup, name: str, log: Log, guess: Array) -> Outcome:
    outcomes = [lineup.run(name, log, guess)]
    while len(outcomes) < 3 and outcomes[-1].seconds < _TOO_SHORT_TO_TIME:
        outcomes.append(lineup.run(name, log, guess))
    return min(outcomes, key=lambda outcome: outcome.seconds)


def _domain_notes(lineup: Lineup, runs: Mapping[str, Run], is_logged: bool) -> list[str]:
    exits: dict[str, dict[str, float]] = {}
    for run in runs.values():
        for kind, times in run.left_domain.items():
            exits.setdefault(kind, {}).update(times)
    kinds = {"time": "", "plant": "The true ", "input": "", "output": "The measured "}
    notes = []
    for kind, who in kinds.items() if is_logged else ():  # a simulation has said so itself
        times = exits.get(kind, {})
        sentences = {
            name: f"{who}{name} leaves its range at t = {time_text(time)}. The guarantee may not "
            "apply there."
            for name, time in times.items()
        }
        notes += condensed(sentences, "So do {names}, no earlier.", times)
    if len(runs) > len(lineup.designs) and exits.get("plant"):
        time = min(exits["plant"].values())
        notes.append(
            "The filters keep to the domain, and cannot follow the plant out of it. Widen the "
            f"domain, or end the window (--window) at t = {time_text(time)}."
        )
    return notes


def _noise_free(lineup: Lineup, experiment: Experiment | None, notes: list[str]) -> dict[str, Run]:
    """Each certified observer beside the plant, seeing y as its certificate assumes."""
    scenario: dict[str, Any] = {}
    if experiment is not None:
        keys = ("x0", "estimate0", "horizon", "step", "hum")
        scenario = {key: getattr(experiment, key) for key in keys} | {"inputs": experiment.signals}
    runs = {}
    for name in filter(lineup.is_certified, lineup.designs):
        try:
            with filtered("ignore", RuntimeWarning):
                runs[name] = simulate(lineup.designs[name], noise=False, **scenario)
        except InputError as error:
            notes.append(f"There is no noise-free run of {name}: {error}")
    return runs
