"""The error to expect of an observer. This ranks designs; it proves nothing."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...codegen.backends import Interpreted, load
from ...codegen.integration import RATE_TIMES_STEP
from ...codegen.observers import observer_kernel
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from ...symbolic.observer import Observer
from ..plant.experiments import plan
from ..plant.linearisation import typical_error
from ..plant.noise import noise_levels
from ..plant.scales import scales
from ..plant.trajectories import Experiment, Samples, sample_plant

#: A short scenario is repeated with other noise, until it has this many samples or runs.
_ENOUGH_SAMPLES, _MOST_RUNS = 6000, 8
#: Integration steps: from the first on compiling pays, and the second is the most for the plant.
_WORTH_COMPILING, _MOST_STEPS = 30_000, 1_000_000
_MOST_SAMPLES = 200_000
#: Not the noise of any `seed` that a user gives, so that a comparison is a test and no replay.
_STREAM = (1, 0)


@dataclass(frozen=True, eq=False)
class Forecast:
    """With `runs`, the RMSE over the scenario's second half. Without, the `typical_error`."""

    model: Model
    runs: tuple[Samples, ...] = ()
    guess: Array | None = None

    @property
    def settling_decay(self) -> float | None:
        """That of four time constants in the scenario's first half."""
        horizon = self.model._scenario.horizon
        return 8 / horizon if horizon else None

    def error(self, observer: Observer) -> float:
        """Infinite if the observer diverges, or is too stiff to run."""
        with np.errstate(all="ignore"):
            if self.runs:
                error = self._late_rmse(observer)
            else:
                error = typical_error(observer, noise_levels(self.model))
        return error if error < math.inf else math.inf

    def _late_rmse(self, observer: Observer) -> float:
        assert self.guess is not None
        t = self.runs[0].t
        rows = len(t) * len(self.runs)
        kernel = replace(observer_kernel(observer), max_substeps=4 * _MOST_STEPS // rows)
        substeps = 1.0 if observer.discrete else _substeps(observer.fastest_rate, t[1] - t[0])
        backend = load(kernel) if rows * substeps > _WORTH_COMPILING else Interpreted(kernel)
        squares = []
        for run in self.runs:
            estimate = backend.run(backend.init(self.guess), run.t, run.u, run.y).estimates
            late = (estimate[:, : len(self.guess)] - run.x)[len(t) // 2 :]
            squares.append(np.mean(np.sum(late**2, axis=1)))
        return math.sqrt(np.mean(squares))


@lru_cache(maxsize=4)
def forecast_for(model: Model, period: float | None) -> Forecast:
    """By simulation, if the scenario has a horizon and the plant can be followed that far."""
    if not model._scenario.horizon:
        return Forecast(model)
    try:
        experiment = replace(plan(model, step=period), hold_inputs=period is not None)
        substeps = 1.0 if model.discrete else _substeps(scales(model).rate, experiment.step)
        if experiment.steps > min(_MOST_SAMPLES, _MOST_STEPS / substeps):
            return Forecast(model)
        runs = []
        for index in range(min(math.ceil(_ENOUGH_SAMPLES / experiment.steps), _MOST_RUNS)):
            runs.append(_run(experiment, index))
            if runs[-1].diverged_at is not None:
                return Forecast(model)
    except InputError:
        return Forecast(model)
    # From the true state, an observer that never settles would look best.
    offset = (experiment.estimate0 == experiment.x0) * scales(model).states / 10
    return Forecast(model, tuple(runs), experiment.estimate0 + offset)


def _substeps(rate: float | None, step: float) -> float:
    """A rate that has no bound is taken to need a few."""
    return 4.0 if rate is None else max(1.0, rate * step / RATE_TIMES_STEP)


def _run(experiment: Experiment, index: int) -> Samples:
    """An output that declares no noise gets the level that the design assumes."""
    model = experiment.model
    declared, assumed = np.random.SeedSequence(index, spawn_key=_STREAM).spawn(2)
    run = sample_plant(experiment, declared)
    is_assumed = [name not in model.sensor_noise for name in model.output_names]
    noise = np.random.default_rng(assumed).standard_normal(run.y.shape)
    return run._replace(y=run.y + noise * noise_levels(model).outputs * is_assumed)
