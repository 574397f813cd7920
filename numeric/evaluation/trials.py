"""One trial of a campaign. It depends on its number alone, so it can run anywhere."""

import dataclasses
import math
import pickle
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..._plain import short_list
from ...codegen.turns import state_errors
from ...errors import InputError, located, refuse_unknown
from ...symbolic.language.constants import Array, Mask
from ...symbolic.language.declaration import constant
from ...symbolic.model import Model, angle_positions
from ..options import positive
from ..plant.guesses import random_guess
from ..plant.scales import scales
from ..plant.trajectories import Experiment, sample_plant
from ..runtime.runs import Run, truth_errors, window_rows
from ..runtime.simulate import first_breach, simulate_experiment
from .lineup import Lineup
from .scores import first_error, score

#: What is kept of each estimator in each trial.
MEASURES = (
    "rmse", "late_rmse", "settling_time", "us_per_step", "diverged", "violated", "failed_solves",
    "restarts",
)  # fmt: skip
#: An estimate has diverged if, over the last quarter, it misses a state by this share of its size.
_LOST_SHARE = 0.25


class Draw(NamedTuple):
    seed: int
    guess: Array
    parameters: dict[str, float]


class Batch(NamedTuple):
    #: Shape (trials, estimators, MEASURES).
    measures: Array
    #: For each trial, whether the plant and its inputs kept to the domain.
    inside: Mask


@dataclass(frozen=True, eq=False)
class Trials:
    lineup: Lineup
    #: Its model is the plant, in which the mismatched parameters are uncertain.
    experiment: Experiment
    seed: int
    noise: bool
    window: Any
    #: Of the first guess around the true start. Without it, the guess is anywhere in the domain.
    deviations: Array | None
    is_guess_fixed: bool
    #: The parameters that are drawn, and their ranges.
    ranges: Mapping[str, tuple[float, float]]

    def draw(self, number: int) -> Draw:
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))
        model, start = self.lineup.model, np.array(self.experiment.x0)
        seed = int(random.integers(2**53))  # JSON and CSV readers keep that many bits
        if self.is_guess_fixed:
            guess = np.array(self.experiment.estimate0)
        elif self.deviations is not None:
            guess = random.normal(start, self.deviations)
        else:
            guess = random_guess(model, start, random)
            for index in angle_positions(model).periodic:
                guess[index] = random.uniform(-math.pi, math.pi)
        drawn = {name: float(random.uniform(*span)) for name, span in self.ranges.items()}
        return Draw(seed, guess, drawn)

    def run(self, numbers: range) -> Batch:
        measures, inside = zip(*map(self._one, numbers), strict=True)
        return Batch(np.array(measures, dtype=float), np.array(inside))

    def _one(self, number: int) -> tuple[list[list[float]], bool]:
        lineup, (seed, guess, parameters) = self.lineup, self.draw(number)
        signals = {name: sp.Float(value) for name, value in parameters.items()}
        experiment = dataclasses.replace(
            self.experiment,
            estimate0=tuple(guess.tolist()),
            signals={**self.experiment.signals, **signals},
        )
        samples = sample_plant(experiment, seed, self.noise)
        if samples.diverged_at is not None:  # the plant's fault, and no estimator's
            return [[math.nan] * len(MEASURES)] * len(lineup.names), False
        log, rows = samples.log(experiment.model), window_rows(self.window, samples.t)
        sizes = np.maximum(scales(lineup.model).states, np.ptp(samples.x, axis=0) / 2)
        angles = angle_positions(lineup.model)
        for index, period in angles.moduli(angles.periodic).items():
            sizes[index] = period / 2
        counted, table, is_inside = list(lineup.model.state_names), [], True
        for name in lineup.names:
            outcome = lineup.run(name, log, guess)
            run = outcome.run
            found = score(outcome, truth_errors(run), counted, rows, first_error(run, guess))
            own = {
                "diverged": _is_lost(run, samples.x, sizes, rows.stop),
                "violated": self._violation(name, experiment, seed),
            }
            table.append([own[key] if key in own else getattr(found, key) for key in MEASURES])
            is_inside &= not {"time", "plant", "input"} & set(run.left_domain)
        return table, is_inside

    def _violation(self, name: str, experiment: Experiment, seed: int) -> float:
        """1 or 0, with the trial's own noise, and y seen as the certificate assumes; or NaN."""
        if not self.lineup.is_certified(name):
            return math.nan
        run = simulate_experiment(self.lineup.selections[name], experiment, seed, self.noise)
        if run.envelope is None or not np.isfinite(run.envelope).any():
            return math.nan
        return float(run.diverged_at is not None or first_breach(run) is not None)


def _is_lost(run: Run, truth: Array, sizes: Array, stop: int) -> bool:
    last = slice(3 * stop // 4, stop)
    with np.errstate(over="ignore"):
        errors = state_errors(run.model, truth[last], run.estimate[last, : len(sizes)])
        squares = np.square(errors / sizes)
        return not (squares.mean(axis=0) <= _LOST_SHARE**2).all()


_worker = threading.local()
_preparing = threading.Lock()


def run_batch(pickled: bytes, numbers: range) -> Batch:
    """The task of an executor. A worker builds the estimators once for all its batches."""
    if getattr(_worker, "pickled", None) != pickled:
        with _preparing:
            trials = pickle.loads(pickled)
            _ = trials.lineup.estimators
        _worker.pickled, _worker.trials = pickled, trials
    batch: Batch = _worker.trials.run(numbers)
    return batch


def deviations_of(model: Model, given: Any) -> Array | None:
    """One standard deviation for each state, from one for all, a list, or a table by name."""
    if given is None:
        return None
    names = model.state_names
    with located("initial_error"):
        if isinstance(given, Mapping):
            given = {str(name): value for name, value in given.items()}
            refuse_unknown(given, names, "state")
            given = [given.get(name, 0) for name in names]
        values = list(given) if np.ndim(given) == 1 else [given] * len(names)
        if len(values) != len(names):
            raise InputError(f"give one deviation, or one for each of {short_list(names)}.")
        return np.array([positive(value, "a deviation", or_zero=True) for value in values])


def mismatch_ranges(model: Model, mismatch: Any) -> dict[str, tuple[float, float]]:
    """The range of each fixed parameter that varies. One that is made of others follows them."""
    if mismatch is None:
        return {}
    values: dict[str, float] = {}
    for name, text in model.to_dict().get("parameters", {}).items():
        try:
            values |= {name: float(constant(text, {}))} if isinstance(text, str) else {}
        except InputError:
            continue
    with located("mismatch"):
        if not values:
            raise InputError("the model has no fixed [parameters]. Name the numbers that vary.")
        if isinstance(mismatch, Mapping):
            shares = {str(name): share for name, share in mismatch.items()}
            refuse_unknown(shares, values, "fixed parameter")
        else:
            shares = dict.fromkeys(values, mismatch)
        shares = {name: positive(share, "a share", or_zero=True) for name, share in shares.items()}
        if max(shares.values(), default=0) >= 1:
            raise InputError("give a share from 0 to below 1.")
    reaches = {name: share * abs(values[name]) for name, share in shares.items()}
    return {
        name: (values[name] - reach, values[name] + reach)
        for name, reach in reaches.items()
        if reach
    }
