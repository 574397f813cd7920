"""The error to expect of an observer. This ranks designs; it proves nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ...codegen.backends import load
from ...codegen.integration import RATE_TIMES_STEP, runge_kutta
from ...codegen.observer_functions import ObserverFunctions
from ...codegen.observers import observer_kernel
from ...codegen.turns import nearest, state_errors
from ...codegen.unwrapping import output_motion
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions
from ...symbolic.observer import Observer
from ..plant.experiments import plan
from ..plant.linearisation import typical_error
from ..plant.noise import noise_levels
from ..plant.scales import scales
from ..plant.trajectories import Experiment, Samples, sample_plant

#: A short scenario is repeated with other noise, until it has this many samples or runs.
_ENOUGH_SAMPLES, _MOST_RUNS = 16_000, 8
#: The most that a scenario may take.
_MOST_SAMPLES, _MOST_STEPS = 200_000, 1_000_000
#: Operations in all, or substeps in a sample, from which on it pays to compile.
_WORTH_COMPILING, _MOST_UNROLLED = 5e7, 50
#: Samples in one call. Building a function for a whole run takes longer than the run.
_BLOCK = 100
#: Not the noise of any `seed` that a user gives, so that a comparison is a test and no replay.
_STREAM = (1, 0)


def settling_decay(model: Model) -> float | None:
    """That of four time constants in the scenario's first half."""
    horizon = model._scenario.horizon
    return 8 / horizon if horizon else None


@dataclass(frozen=True, eq=False)
class Forecast:
    """With `runs`, the RMSE over the scenario's second half. Without, the `typical_error`."""

    model: Model
    runs: tuple[Samples, ...] = ()
    guess: Array | None = None

    def error(self, observer: Observer) -> float:
        """Infinite if the observer diverges, or is too stiff to run."""
        try:
            with np.errstate(all="ignore"):
                noise = noise_levels(self.model)
                error = self._late_rmse(observer) if self.runs else typical_error(observer, noise)
        except ValueError:  # a Jacobian has no finite value
            return math.inf
        return error if error < math.inf else math.inf

    def error_with_gaps(self, observer: Observer) -> float:
        """With every second sample missing. It takes `runs`."""
        is_missing = np.arange(len(self.runs[0].t))[:, None] % 2
        runs = tuple(run._replace(y=np.where(is_missing, np.nan, run.y)) for run in self.runs)
        return replace(self, runs=runs).error(observer)

    def _late_rmse(self, observer: Observer) -> float:
        assert self.guess is not None
        replay, squares = _replayer(observer, self.runs, self.guess), []
        for run in self.runs:
            errors = state_errors(self.model, run.x, replay(run)[:, : len(self.guess)])
            late = errors[len(run.t) // 2 :]
            squares.append(np.mean(np.sum(late**2, axis=1)))
        return math.sqrt(np.mean(squares))


def _replayer(
    observer: Observer, runs: tuple[Samples, ...], guess: Array
) -> Callable[[Samples], Array]:
    """Compiling the kernel takes longer than a small replay without it."""
    functions, t = ObserverFunctions(observer), runs[0].t
    rows = len(t) * len(runs)
    substeps = 1 if observer.discrete else _substeps(observer.fastest_rate, t[1] - t[0])
    work = 4 * rows * substeps * functions.dynamics.n_instructions()
    needs_kernel = observer.corrector or np.isnan(runs[0].y).any()
    if needs_kernel or substeps > _MOST_UNROLLED or work > _WORTH_COMPILING:
        backend = load(replace(observer_kernel(observer), max_substeps=4 * _MOST_STEPS // rows))
        return lambda run: backend.run(backend.init(guess), run.t, run.u, run.y).estimates
    steps = _step(functions, len(observer.model.inputs), int(substeps)).mapaccum(_BLOCK)

    def replay(run: Samples) -> Array:
        samples = np.column_stack([t, t - t[0], run.u, run.u, run.y])
        first = functions.initial(guess, *np.split(samples[0], [-run.y.shape[1]]))
        blocks = math.ceil(len(t) / _BLOCK)
        now, then = (
            np.resize(part, (blocks, _BLOCK * part.shape[1]))
            for part in (samples, np.roll(samples, -1, axis=0))
        )
        state, states = first.full().ravel(), np.empty(_BLOCK * functions.size)
        estimates = np.empty((blocks, _BLOCK * len(observer.names)))
        buffer, evaluate = steps.buffer()  # a plain call spends most of its time on conversions
        buffer.set_res(0, states.data)
        for block in range(blocks):
            for index, part in enumerate((state, now[block], then[block])):
                buffer.set_arg(index, part.data)
            buffer.set_res(1, estimates[block].data)
            evaluate()
            state[:] = states[-len(state) :]
        return estimates.reshape(-1, len(observer.names))[: len(t)]

    return replay


def _step(functions: ObserverFunctions, inputs: int, substeps: int) -> ca.Function:
    """The next z and the present estimate. As in the kernel, u is held and y is interpolated."""
    known = functions.dynamics.numel_in(1)
    z = ca.SX.sym("z", functions.size)
    now, then = (ca.SX.sym(name, known + functions.dynamics.numel_in(2)) for name in "ab")

    def rate(state: Any, s: float) -> Any:
        at = now + s * (then - now)
        at[2 : 2 + inputs] = now[2 : 2 + inputs]
        return functions.dynamics(state, at[:known], at[known:])

    following = rate(z, 0) if functions.discrete else z
    for k in range(0 if functions.discrete else substeps):
        following = runge_kutta(rate, following, k / substeps, (k + 1) / substeps, then[0] - now[0])
    estimate = functions.readout(z, now[:known], now[known:])
    return ca.Function("step", [z, now, then], [following, estimate], {"cse": True})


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
    guess = experiment.estimate0 + offset
    for index in angle_positions(model).periodic:
        guess[index] = nearest(guess[index], experiment.x0[index])
    return Forecast(model, tuple(runs), guess)


def _substeps(rate: float | None, step: float) -> float:
    return math.inf if rate is None else max(1, math.ceil(rate * step / RATE_TIMES_STEP))


def _run(experiment: Experiment, index: int) -> Samples:
    """An output that declares no noise gets the level that the design assumes."""
    model = experiment.model
    declared, assumed = np.random.SeedSequence(index, spawn_key=_STREAM).spawn(2)
    run = sample_plant(experiment, declared)
    if rows := list(angle_positions(model).outputs):  # the quick replay does not unwrap
        true = output_motion(model).map(len(run.t))(run.x.T, run.u.T, run.t[None])[0].full().T
        run.y[:, rows] = nearest(run.y[:, rows], true[:, rows])
    is_assumed = [name not in model.sensor_noise for name in model.output_names]
    noise = np.random.default_rng(assumed).standard_normal(run.y.shape)
    return run._replace(y=run.y + noise * noise_levels(model).outputs * is_assumed)
