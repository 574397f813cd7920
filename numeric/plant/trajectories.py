"""Running an experiment: the plant's trajectory, with seeded noise."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...codegen.kernel import TOO_STIFF
from ...codegen.plant import driven
from ...codegen.simulator import Setup, declared_noise, simulator
from ...codegen.turns import wrapped_columns
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, angle_positions, starting_time, uncertainty
from ...symbolic.observer import Observer
from ...symbolic.unwrapping import unwrapping
from ..logs import Log
from ..options import whole_number
from .excursions import DomainWatch

#: Rows at a time: enough to hide Python's share, and few enough to stay in the processor's cache.
BLOCK_ROWS = 8192
MAX_KEPT_NUMBERS = 500_000_000

Seed = int | np.random.SeedSequence


@dataclass(frozen=True)
class Experiment:
    """A scenario with nothing left open. Other starts and constant signals compile nothing new."""

    model: Model
    x0: tuple[float, ...]
    estimate0: tuple[float, ...]
    step: float
    steps: int
    #: Functions of t and x, by name. What is left out has the value that estimators assume, or 0.
    signals: Mapping[str, sp.Expr] = field(default_factory=dict)
    hum: Mapping[str, sp.Expr] = field(default_factory=dict)
    #: Whether inputs stay as they are from one sample to the next, as under a digital controller.
    hold_inputs: bool = False
    notes: tuple[str, ...] = ()
    #: The longest step that the plant's integrator may take.
    substep: float = math.inf

    @property
    def horizon(self) -> float:
        return self.step * self.steps


class Piece(NamedTuple):
    """Consecutive rows of a trajectory. They are overwritten by the next piece."""

    t: Array
    x: Array
    estimate: Array
    #: The values of `driven(model)`, the inputs first.
    signals: Array
    y: Array


class Trajectory:
    """Yields pieces once. After that, `notes`, `peaks`, `watch` and `diverged_at` are complete."""

    def __init__(
        self, experiment: Experiment, seed: Seed, noise: bool, observer: Observer | None = None
    ):
        if not isinstance(noise, bool | np.bool_):
            raise InputError(f"noise is True or False, not {noise!r}. Levels go under [noise].")
        if not isinstance(seed, np.random.SeedSequence):
            seed = whole_number(seed, "seed", 0)
        self._random = np.random.default_rng(seed) if noise else None
        self._experiment = experiment
        model = self._model = experiment.model
        parts = [_split(_signal(experiment, variable)) for variable in driven(model)]
        hum = tuple(sp.S(experiment.hum.get(name, 0)) for name in model.output_names)
        shapes = tuple(part[2] for part in parts)
        timing = experiment.step, experiment.hold_inputs, observer, experiment.substep
        self._simulator = simulator(Setup(model, shapes, hum, *timing))
        levels = [part[index] for index in (0, 1) for part in parts]
        self._guess = np.array([*experiment.x0, *experiment.estimate0, *levels], dtype=float)
        self._noise_peaks = np.zeros(len(declared_noise(model)))
        self._signal_peaks: dict[str, float] = {}
        self.notes: list[str] = []
        self.watch = DomainWatch(model, experiment.hum)
        self.diverged_at: float | None = None
        #: When a wrapped sensor first moved by half a turn or more from one sample to the next.
        self.aliased_at: float | None = None
        self._last_y = np.empty((0, len(model.output_names)))

    @property
    def peaks(self) -> dict[str, float]:
        """The largest noise, hum, disturbance and unknown input at a sample, by name."""
        peaks = dict(self._signal_peaks)
        for key, peak in zip(declared_noise(self._model), self._noise_peaks.tolist(), strict=True):
            name = key.rstrip("'")  # a state and an output of one name share a gain
            peaks[name] = peaks.get(name, 0.0) + peak
        return {name: peak for name, peak in peaks.items() if peak}

    def __iter__(self) -> Iterator[Piece]:
        return self.pieces(BLOCK_ROWS)

    def pieces(self, most_rows: int) -> Iterator[Piece]:
        experiment, columns = self._experiment, self._simulator.columns
        backend = self._simulator.fixed_steps
        self.notes += backend.notes
        memory = backend.init(self._guess)
        buffer = np.empty((min(most_rows, experiment.steps + 1), len(backend.names)))
        start = first_time(self._model)
        for first in range(0, experiment.steps + 1, most_rows):
            rows = min(most_rows, experiment.steps + 1 - first)
            t = start + np.arange(first, first + rows, dtype=float) * experiment.step
            samples = t, self._noise(rows), np.empty((rows, 0)), buffer[:rows]
            before = memory.copy()
            block = backend.run(memory, *samples)
            if block.failure == TOO_STIFF:
                backend, memory = self._simulator.stiff, before
                block = backend.run(memory, *samples)
                self.notes.append(
                    f"From t = {t[0]:g} the integrator is CVODES: fixed steps would be too small."
                )
            table = buffer[: block.done]
            piece = Piece(t[: block.done], *(table[:, columns[key]] for key in Piece._fields[1:]))
            if block.done:
                self._inspect(piece, table[:, columns["hum"]])
                yield piece._replace(y=self._wrapped(piece))
            if block.failure:
                self.stop(float(t[block.done]))
                return

    def _noise(self, rows: int) -> Array:
        declared = declared_noise(self._model)
        if self._random is None or not declared:
            return np.zeros((rows, len(declared)))
        # Held for a step h, white noise of level q per root second has the deviation q / sqrt(h).
        root = math.sqrt(self._experiment.step)
        levels = [level / (root if key.endswith("'") else 1) for key, level in declared.items()]
        noise, outputs = self._random.standard_normal((rows, len(levels))), self._model.output_names
        sensors = [row for row, name in enumerate(outputs) if name in declared]
        correlation = self._model.sensor_correlation[np.ix_(sensors, sensors)]
        if np.count_nonzero(correlation) > len(sensors):
            places = [list(declared).index(outputs[row]) for row in sensors]
            noise[:, places] = noise[:, places] @ np.linalg.cholesky(correlation).T
        noise *= levels
        self._noise_peaks = np.maximum(self._noise_peaks, [abs(row).max() for row in noise.T])
        return np.asarray(noise)

    def _wrapped(self, piece: Piece) -> Array:
        """y as the sensors report it."""
        model, angles = self._model, angle_positions(self._model).outputs
        if not angles:
            return piece.y
        y, self._last_y = np.vstack([self._last_y, piece.y]), piece.y[-1:].copy()
        for row in unwrapping(model).followed:
            far = np.flatnonzero(np.abs(np.diff(y[:, row])) >= math.pi)
            has_cut = model.h[row].has(sp.atan2) or (model.discrete and model.f.has(sp.atan2))
            if len(far) and self.aliased_at is None and not has_cut:
                self.aliased_at = float(piece.t[far[0] + 1 - len(y)])
                self.notes.append(
                    f"{model.output_names[row]} moves by more than pi between two samples at "
                    f"t = {self.aliased_at:g}, so unwrapping fails and no bound holds. Shorten "
                    "the step."
                )
        return wrapped_columns(piece.y, angles)

    def _inspect(self, piece: Piece, hum: Array) -> None:
        model = self._model
        self.watch.see(piece.t, plant=piece.x, input=piece.signals, output=piece.y)
        self.watch.see(piece.t, time=piece.t[:, None], estimate=piece.estimate)
        deviations = dict(zip(model.output_names, hum.T, strict=False))
        for variable, values in zip(driven(model), piece.signals.T, strict=True):
            if variable in uncertainty(model).signals:
                deviations[variable.name] = values - float(uncertainty(model).nominal[variable])
        for name, values in deviations.items():
            peak = float(abs(values).max())
            self._signal_peaks[name] = max(self._signal_peaks.get(name, 0.0), peak)

    def stop(self, time: float) -> None:
        """Record that the row at `time` could not be computed."""
        if time == first_time(self._model):
            raise InputError(
                "the simulation cannot start: the model, a signal or the observer has no finite "
                f"value at t = {time:g}. Check x0, estimate0 and the inputs."
            )
        self.diverged_at = time
        self.notes.append(
            f"The simulation diverged at t = {time:g} and ends there: a value grew without bound "
            "or was not defined."
        )


class Samples(NamedTuple):
    t: Array
    u: Array
    y: Array
    x: Array
    #: The values of `driven(model)`, the inputs first.
    signals: Array
    notes: tuple[str, ...]
    diverged_at: float | None

    def log(self, model: Model) -> Log:
        return as_log(model, self.t, self.x, self.signals, self.y)


def sample_plant(experiment: Experiment, seed: Seed = 0, noise: bool = True) -> Samples:
    """The plant alone. The noise is that of `simulate` with the same seed."""
    trajectory = Trajectory(experiment, seed, noise)
    t, x, _, signals, y = gather(trajectory, experiment.steps + 1)
    u, y, x = map(np.ascontiguousarray, (signals[:, : len(experiment.model.inputs)], y, x))
    notes = (*trajectory.notes, *trajectory.watch.notes())
    return Samples(t, u, y, x, signals, notes, trajectory.diverged_at)


def gather(pieces: Iterable[Piece], rows: int, keep: int = 1) -> Piece:
    """Every `keep`-th of at most `rows` rows, in arrays of their own."""
    kept: list[Array] = []
    seen = filled = 0
    for piece in pieces:
        if not kept:
            size = -(-rows // keep)
            if size * sum(part[0].size for part in piece) > MAX_KEPT_NUMBERS:
                raise InputError(
                    f"{size:,} rows are too many to hold. Keep every k-th with keep (--keep), or "
                    "shorten the horizon."
                )
            # By columns: NumPy copies and reduces short rows slowly.
            kept = [np.empty((size, *part.shape[1:]), order="F") for part in piece]
        chosen = [part[-seen % keep :: keep] for part in piece]
        for whole, part in zip(kept, chosen, strict=True):
            whole[filled : filled + len(part)] = part
        seen, filled = seen + len(piece.t), filled + len(chosen[0])
    return Piece(*(whole[:filled] for whole in kept))


def as_log(model: Model, t: Array, x: Array, signals: Array, y: Array) -> Log:
    """Simulated samples, with the states and all that is hidden from an estimator as the truth."""
    count = len(model.inputs)
    truth = dict(zip(model.state_names, x.T, strict=True))
    truth |= dict(zip(map(str, uncertainty(model).nominal), signals.T[count:], strict=True))
    return Log(t, signals[:, :count], y, model.input_names, model.output_names, truth)


def first_time(model: Model) -> float:
    time = float(starting_time(model))
    return float(math.ceil(time)) if model.discrete else time


def _signal(experiment: Experiment, variable: sp.Symbol) -> sp.Expr:
    return sp.S(
        experiment.signals.get(
            variable.name, uncertainty(experiment.model).nominal.get(variable, 0)
        )
    )


def _split(signal: sp.Expr) -> tuple[float, float, sp.Expr]:
    """(offset, scale, shape) with signal = offset + scale shape(t, x)."""
    if signal.is_number:
        return float(signal), 0.0, sp.S.Zero
    offset, varying = signal.as_coeff_Add()
    scale, shape = varying.as_coeff_Mul()
    return float(offset), float(scale), shape
