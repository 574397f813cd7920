"""The estimators of a comparison or a campaign, and one timed run of each."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...codegen.kernel import Block, Estimator
from ...errors import InputError, refuse_unknown, shorten
from ...symbolic.elimination import eliminated, has_nonlinear_constraint
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions, uncertainty
from ...symbolic.model_file import as_model
from ..design.auto import design
from ..design.coordinates import in_coordinates_of
from ..design.designs import Design, as_design, is_design
from ..design.summary import status
from ..filters.mhe import MovingHorizon, checked_horizon
from ..filters.tuning import TuningError, walks_for
from ..logs import Log, time_text
from ..plant.experiments import plan
from ..plant.trajectories import Experiment, sample_plant
from ..runtime import FILTERS
from ..runtime.estimators import Selection
from ..runtime.replay import run_estimator
from ..runtime.runs import Run
from ..runtime.sampling import hum_by_output

BASELINES, GUARDED = FILTERS, "guarded"


@dataclass(frozen=True)
class Outcome:
    run: Run
    #: Processor time, without compiling.
    seconds: float
    #: Why the estimator stopped early or never began.
    failure: str | None = None
    #: The MHE's windows that went to IPOPT, and those that nothing solved.
    fallbacks: int = 0
    failed_solves: int = 0


@dataclass(frozen=True, eq=False)
class Lineup:
    """It can be pickled until an estimator is built. `dataclasses.replace` gives a fresh one."""

    model: Model
    designs: Mapping[str, Design]
    baselines: tuple[str, ...]
    mhe_horizon: int
    #: The options of `estimation_problem`.
    tuning: Mapping[str, Any]

    @cached_property
    def _asked_for(self) -> dict[str, Selection]:
        """The observers, the guard over the first that is certified here, and the baselines."""
        of = partial(Selection, self.model, mhe_horizon=self.mhe_horizon, tuning=self.tuning)
        found = {name: of("observer", made) for name, made in self.designs.items()}
        for name in filter(self.is_certified, self.designs):
            found.setdefault(GUARDED, of("guarded", self.designs[name]))
        return found | {name: of(name) for name in self.baselines}

    @cached_property
    def selections(self) -> dict[str, Selection]:
        """Without the filters that the model is too large for, unless nothing else is left."""
        kept = {name: each for name, each in self._asked_for.items() if not _is_too_large(each)}
        return kept or self._asked_for

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.selections)

    def is_certified(self, name: str) -> bool:
        if name == GUARDED and name not in self.designs:
            return not isinstance(self.estimators[name], str)
        made = self.designs.get(name)
        return made is not None and made.certified and _is_same_plant(made.model, self.model)

    @cached_property
    def estimators(self) -> dict[str, Estimator | str]:
        """Each estimator, or the reason why there is none."""
        built: dict[str, Estimator | str] = {}
        for name, selection in self.selections.items():
            try:
                built[name] = selection.backend
            except TuningError:
                raise
            except (InputError, RuntimeError) as error:
                built[name] = shorten(" ".join(str(error).split()), 400)
        if all(isinstance(entry, str) for entry in built.values()):
            raise InputError(built[self.names[0]])
        return built

    def run(self, name: str, log: Log, guess: Array) -> Outcome:
        estimator, model = self.estimators[name], self.model
        if isinstance(estimator, str):
            return Outcome(_no_run(model, log, name), 0.0, estimator)
        timed = _Timed(estimator)
        try:
            run = run_estimator(self.selections[name], log, guess, timed)
        except InputError as error:
            return Outcome(_no_run(model, log, name), 0.0, str(error))
        failure = (
            None if run.diverged_at is None else f"diverged at t = {time_text(run.diverged_at)}"
        )
        counts = estimator.counts(timed.memory) if isinstance(estimator, MovingHorizon) else (0, 0)
        if not self.is_certified(name):
            run = dataclasses.replace(run, certified=False, certificate=None, bounds=None)
        return Outcome(dataclasses.replace(run, method=name), timed.seconds, failure, *counts)

    def experiment(self, **scenario: Any) -> Experiment:
        """Inputs are held between samples, which is what every estimator takes them to be."""
        observers = [made._observer for made in self.designs.values()]
        periods = {observer.period: observer for observer in observers if observer.period}
        if len(periods) > 1:
            raise InputError("the designs are for different periods, so no samples suit them all.")
        decays = [made.decay for made in self.designs.values() if made.decay]
        sampled = next(iter(periods.values()), None)
        planned = plan(self.model, observer=sampled, decay=min(decays, default=None), **scenario)
        return dataclasses.replace(planned, hold_inputs=True)

    def expecting(self, experiment: Experiment) -> Lineup:
        """With filters that are tuned to how fast the experiment's unknown inputs move."""
        if len(self.names) == len(self.designs) or not uncertainty(self.model).unknown_inputs:
            return self
        truth = sample_plant(experiment, noise=False).log(self.model).truth
        walks = walks_for(self.model, truth, experiment.step)
        return dataclasses.replace(self, tuning={**self.tuning, "drifts": walks})

    def notes(self) -> list[str]:
        notes = [
            f"{name} was designed for other equations or another domain, so its certificate does "
            "not hold here."
            for name, made in self.designs.items()
            if made.certified and not self.is_certified(name)
        ]
        notes += [
            f"{name}, and any guard around it, is {status(made.certificate)}."
            for name, made in self.designs.items()
            if made.certificate and (made.certificate.region or not made.decay)
        ]
        notes += [
            f"{name} is left out: {selection.too_large}"
            for name, selection in self._asked_for.items()
            if name not in self.selections
        ]
        for name, estimator in self.estimators.items():
            if not isinstance(estimator, str):
                notes += [*estimator.notes, *self.selections[name].tuning_notes()]
        if len(self.designs) > 1 and GUARDED in self.names and GUARDED not in self.designs:
            first = next(filter(self.is_certified, self.designs))
            notes.append(f"The guarded EKF runs in a tube around {first}.")
        return notes


def line_up(
    source: Any, designs: Any, baselines: Any, mhe_horizon: int, P0: Any, noise: Any
) -> Lineup:
    """From the arguments of `compare`. Bad names are refused before a design is made."""
    if is_design(source):
        given = as_design(source)
        source, designs = given.model, given if designs is None else designs
    model = as_model(source)
    if isinstance(baselines, str):
        baselines = [word.strip() for word in baselines.split(",") if word.strip()]
    if not isinstance(baselines, Iterable):
        raise InputError(f"baselines is a list of names from {', '.join(BASELINES)}.")
    baselines = list(baselines)
    refuse_unknown(baselines, BASELINES, "baseline")
    checked_horizon(mhe_horizon)
    named = _by_name(design(model) if designs is None else designs)
    if not named and not baselines:
        raise InputError("there is nothing to compare. Give a design or a baseline.")
    if has_nonlinear_constraint(model) and any(made.model.mass is None for made in named.values()):
        model = eliminated(model)
    model = in_coordinates_of(model, named.values())
    for name, made in named.items():
        if _signature(made.model) != _signature(model):
            raise InputError(
                f"the design {name} is for a model with other states, inputs or outputs "
                f"({made.model.name}). Design one for {model.name}."
            )
    tuning = {"P0": P0, "noise": noise, "hum_hz": hum_by_output(model, named.values())}
    return Lineup(model, named, tuple(dict.fromkeys(baselines)), mhe_horizon, tuning)


def _is_too_large(selection: Selection) -> bool:
    return selection.kind != "observer" and selection.too_large is not None


def _by_name(designs: Any) -> dict[str, Design]:
    if isinstance(designs, Mapping):
        for name in set(designs) & set(BASELINES):
            raise InputError(f"'{name}' is the name of a baseline. Give the design another.")
        return {str(name): as_design(entry) for name, entry in designs.items()}
    made = list(map(as_design, designs if isinstance(designs, list | tuple) else [designs]))
    methods = [entry.method for entry in made]
    return {
        f"{method} {methods[: index + 1].count(method)}"
        if methods.count(method) > 1
        else method: entry
        for index, (method, entry) in enumerate(zip(methods, made, strict=True))
    }


def _signature(model: Model) -> tuple[object, ...]:
    return model.state_names, model.input_names, model.output_names, model.discrete


def _is_same_plant(one: Model, other: Model) -> bool:
    first, second = (
        (model.f, model.h, model.mass, dict(model.domain), set(model.angles))
        for model in (one, other)
    )
    return first == second and angle_positions(one).periods == angle_positions(other).periods


def _no_run(model: Model, log: Log, name: str) -> Run:
    nothing = np.full((len(log), len(model.states)), np.nan)
    return Run(model, log, model.state_names, nothing, name, diverged_at=float(log.t[0]))


class _Timed(Estimator):
    """An estimator with a clock on it."""

    def __init__(self, estimator: Estimator):
        self._estimator = estimator
        self.names, self.notes = estimator.names, estimator.notes
        self.memory, self.seconds = np.zeros(0), 0.0

    def init(self, guess: Array) -> Array:
        self.memory = self._estimator.init(guess)
        return self.memory

    def run(self, memory: Array, t: Array, u: Array, y: Array) -> Block:
        wall, processor = time.perf_counter(), time.thread_time()
        block = self._estimator.run(memory, t, u, y)
        processor, wall = time.thread_time() - processor, time.perf_counter() - wall
        self.seconds += min(processor or wall, wall)  # some systems count in whole ticks
        return block
