"""An estimator that takes one sample at a time."""

from __future__ import annotations

import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._files import PathLike, read_text, write_text
from ..._plain import MOST_SHOWN, plain, short_list
from ...errors import InputError, located, refuse_unknown, shorten
from ...symbolic.language.constants import Array
from ...symbolic.model import Model
from ..design.designs import Design
from ..logs import time_text
from ..logs.log import missing_notes
from ..plant.excursions import DomainWatch
from ..plant.guesses import first_guess
from .coverage import coverage_notes
from .estimators import select
from .events import Events
from .sampling import (
    DRIFT,
    JITTER,
    ROWS_ARE_STEPS,
    counts_steps,
    failure_text,
    jitter_note,
    sample_notes,
    time_rounding,
    wrong_count,
    wrong_period,
)

FORMAT = "obsynth-stream"
VERSION = 1


#: Samples are looked through for events so many at a time.
_BATCH = 512


class _ReadOnlyError(InputError, AttributeError):
    """Bad input, and also what Python raises for an attribute that cannot be set."""


@dataclass(slots=True)
class _Position:
    """What changes at each sample. It is apart from the stream, whose `__setattr__` is slow."""

    memory: Array
    #: How many samples lack each output.
    missing: list[int]
    t: float | None = None
    row: Array | None = None
    first_time: float = 0.0
    steps: int = 0
    rows: int = 0
    #: The worst share by which a step missed the period.
    jitter: float = 0.0


def stream(
    design: Design | Model | PathLike,
    *,
    x0: Any = None,
    interpolate_inputs: bool = False,
    estimator: str = "observer",
    std: bool = False,
    gate: float | None = None,
    P0: Any = None,
    assumed_noise: Mapping[str, float] | None = None,
    mhe_horizon: int | None = None,
) -> Stream:
    """Start an estimator that takes one sample at a time, and return it as a `Stream`.

    Its numbers equal those of `replay`.

    Args:
        design, x0, interpolate_inputs, estimator, std, gate, P0, assumed_noise, mhe_horizon: As in
            `replay`.
    """
    return Stream(
        design, x0=x0, interpolate_inputs=interpolate_inputs, estimator=estimator, std=std,
        gate=gate, P0=P0, assumed_noise=assumed_noise, mhe_horizon=mhe_horizon,
    )  # fmt: skip


class Stream:
    """An estimator that takes one sample at a time. Made by `stream`.

    Args:
        design, x0, interpolate_inputs: As in `stream`.
        **options: The other options of `stream`.

    Attributes:
        design: The `Design` that runs, or None for a plain filter.
        model: The `Model`.
        certificate: The `Certificate` of the estimator that runs, or None.
        names: The names of the entries of an estimate: the states, then anything else that is
            estimated.
    """

    def __init__(
        self,
        design: Design | Model | PathLike,
        *,
        x0: Any = None,
        interpolate_inputs: bool = False,
        **options: Any,
    ):
        selection = select(design, interpolate_inputs=interpolate_inputs, **options)
        self._selection, self._backend = selection, selection.backend
        self._options = options | {"interpolate_inputs": interpolate_inputs}
        #: None for a filter.
        self.design = selection.design
        self.model, self.certificate = selection.model, selection.certificate
        #: What the entries of an estimate are.
        self.names = selection.names
        self._guess = first_guess(self.model, x0)
        self._counts_steps = counts_steps(self.model, selection.designs)
        observer = self.design._observer if self.design else None
        self._period = observer.period if observer and observer.has_fixed_step else None
        self.reset()

    def reset(self, x0: Any = None) -> None:
        """Forget every sample, and start again.

        Args:
            x0: A new first guess. By default it is the same as before.
        """
        if x0 is not None:
            self._guess = first_guess(self.model, x0)
        memory, outputs = self._backend.init(self._guess), len(self.model.output_names)
        self._now = _Position(memory, [0] * outputs)
        self._watch, self._events = self._new_watch(), Events(self._selection)
        #: The samples, each with its row, that `_events` has not seen.
        self._unseen: list[list[float]] = []

    @property
    def t(self) -> float | None:
        """The time of the last sample, or None before the first."""
        return self._now.t

    @property
    def estimate(self) -> Array | None:
        """The estimate at the last sample, in the order of `names`, or None before the first."""
        return None if self._now.row is None else self._now.row[: len(self.names)].copy()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("x0", "estimate", "t"):
            raise _ReadOnlyError(
                f"a stream's {name} cannot be set. To start again from a guess, call reset(x0)."
            )
        super().__setattr__(name, value)

    def step(self, t: float, u: Any, y: Any) -> Array:
        """Take in one sample, and return the estimate for its time.

        A sample that is refused raises `InputError`, and leaves the stream as it was.

        Args:
            t: The sample's time. It may not be earlier than the last.
            u: The inputs from t on: a list in the model's order, a dict by name, or a single
                number. None for a model without inputs.
            y: The measured outputs, in the same forms. None or NaN marks a missing one.
        """
        model, now = self.model, self._now
        (t,) = _values(t, ("t",), "t")
        inputs, outputs = _values(u, model.input_names, "u"), _values(y, model.output_names, "y")
        if not all(map(math.isfinite, (t, *inputs))) or any(map(math.isinf, outputs)):
            raise InputError(
                f"{_not_finite(t, model, inputs, outputs)}: every value must be finite. Only an "
                "output may be missing."
            )
        step = 0.0 if now.t is None else t - now.t
        self._check_step(t, step)
        memory = now.memory.copy()
        row, failure = self._backend.step(memory, t, inputs, outputs)
        if failure:
            raise InputError(failure_text(failure, t, step))
        if now.t is None:
            now.first_time = t
        now.memory, now.t, now.row = memory, t, row
        now.steps += step > 0
        if step and (period := 1.0 if model.discrete else self._period):
            misfit = abs(step / period - 1)
            if misfit > now.jitter and misfit > time_rounding(abs(t), period):
                now.jitter = misfit
        values = row.tolist()
        self._watch.see_sample(t, time=[t], input=inputs, output=outputs, estimate=values)
        self._unseen.append([t, *inputs, *outputs, *values])
        if len(self._unseen) == _BATCH:
            self._events_so_far()
        return row[: len(self.names)].copy()

    def _events_so_far(self) -> Events:
        if self._unseen:
            edges = np.cumsum([1, len(self.model.inputs), len(self.model.output_names)])
            t, u, y, rows = np.split(np.array(self._unseen), edges, axis=1)
            self._events.see(t[:, 0], u, y, rows)
            self._unseen, self._now.rows = [], self._now.rows + len(t)
            self._now.missing = (self._now.missing + np.isnan(y).sum(axis=0)).tolist()
        return self._events

    def _new_watch(self) -> DomainWatch:
        return DomainWatch(self.model, self._selection.unranged)

    @property
    def std(self) -> Array | None:
        """The filter's standard deviations of the last estimate, if they were asked for."""
        rows = None if self._now.row is None else self._selection.split(self._now.row[None])[1]
        return None if rows is None else rows[0].copy()

    @property
    def bounds(self) -> Array | None:
        """For the method state-affine, the certified bound on each state's last error."""
        rows = None if self._now.row is None else self._selection.bounds(self._now.row[None])
        return None if rows is None else rows[0]

    @property
    def restarted(self) -> bool:
        """Whether the guard restarted the EKF at the last sample."""
        return self._now.row is not None and bool(self._selection.restarted(self._now.row[None])[0])

    @property
    def gated(self) -> tuple[str, ...]:
        """The outputs that the gate held back at the last sample."""
        held = () if self._now.row is None else self._selection.gated(self._now.row[None])[0]
        return tuple(itertools.compress(self.model.output_names, held))

    def _check_step(self, t: float, step: float) -> None:
        if step < 0:
            raise InputError(
                f"time runs backwards, from {self.t:.12g} to {t:.12g}. To start again, reset()."
            )
        if self._counts_steps and (abs(t - round(t)) > 1e-6 or step > 1.5):
            raise wrong_count(self.t, t)
        period = self._period
        if period is None or step == 0:
            return
        if abs(step / period - 1) > JITTER:
            raise wrong_period(period, f"this one comes {step:g} s after the last")
        count, span = self._now.steps + 1, t - self._now.first_time
        if abs(span / period - count) > DRIFT * count + 2 * JITTER:
            raise wrong_period(period, f"the steps average {span / count:.4g} s")

    @property
    def left_domain(self) -> dict[str, dict[str, float]]:
        """When each signal first left the domain: kind -> name -> time."""
        return self._watch.first_times()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was chosen or found so far, as sentences."""
        now = self._now
        span = 0.0 if now.t is None else now.t - now.first_time
        found = *self._watch.notes(), *self._events_so_far().notes()
        found += (*coverage_notes(self.design, now.memory, self._selection.kind),)
        missing = dict(zip(self.model.output_names, now.missing, strict=True))
        notes = missing_notes(missing, now.rows)
        if now.jitter:
            notes.append(jitter_note(self._period, now.jitter) if self._period else ROWS_ARE_STEPS)
        notes += sample_notes(self._selection.designs, missing, now.rows, now.steps, span)
        return (*notes, *self._backend.notes, *self._selection.tuning_notes(), *found)

    def save(self, path: PathLike | None = None) -> dict[str, Any]:
        """Return all that `resume` needs, as plain data.

        Args:
            path: If given, the data is also written to this file, as JSON.
        """
        saved: dict[str, Any] = plain(
            {
                "format": FORMAT,
                "version": VERSION,
                "design": self._fingerprint,
                "guess": self._guess,
                "memory": self._now.memory,
                "steps": self._now.steps,
                "t": self.t,
                "estimate": self.estimate,
                "outside": self._watch.found,
                "first_time": self._now.first_time,
                "row": self._now.row,
                "events": self._events_so_far().found,
                "rows": self._now.rows,
                "missing": self._now.missing,
                "jitter": self._now.jitter,
            }
        )
        if path is not None:
            write_text(path, json.dumps(saved) + "\n")
        return saved

    def resume(self, saved: Mapping[str, Any] | PathLike) -> Stream:
        """Go on from a saved stream of the same design and options, and return this stream.

        Args:
            saved: What `save` returned, or the path of the file that it wrote.
        """
        if isinstance(saved, str) or hasattr(saved, "__fspath__"):
            text = read_text(saved, max_bytes=10_000_000)
            with located(saved):
                try:
                    data = json.loads(text)
                except (ValueError, RecursionError):
                    data = None
                return self._restore(data)
        return self._restore(saved)

    def _restore(self, saved: Any) -> Stream:
        if not isinstance(saved, Mapping) or saved.get("format") != FORMAT:
            raise InputError("not a saved stream. Make one with Stream.save.")
        if saved.get("version") != VERSION:
            raise InputError(f"this obsynth reads saved streams of version {VERSION}. Upgrade it.")
        if saved.get("design") != self._fingerprint:
            raise InputError("this was saved by a stream of another design, or with other options.")
        try:
            memory = np.array(saved["memory"], dtype=float).reshape(self._now.memory.shape)
            guess = np.array(saved["guess"], dtype=float).reshape(self._guess.shape)
            steps, t, row = int(saved["steps"]), saved["t"], None
            # Without these entries it is an observer's, whose memory holds the first time.
            first_time = float(saved.get("first_time", memory[1]))
            if t is not None:
                row = np.array(saved.get("row", saved["estimate"]), float)
                t, row = float(t), row.reshape(len(self._backend.names))
            rows, jitter = (
                int(saved.get("rows", steps + (t is not None))),
                float(saved.get("jitter", 0)),
            )
            nothing = np.zeros(len(self.model.output_names))
            missing = np.array(saved.get("missing", nothing), int).reshape(nothing.shape).tolist()
            watch, events = self._new_watch(), Events(self._selection)
            watch.found, events.found = _table(saved["outside"], 3), _table(saved.get("events", {}))
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError("the saved stream is damaged. Start again with reset().") from None
        self._now = _Position(memory, missing, t, row, first_time, steps, rows, jitter)
        self._guess, self._watch, self._events, self._unseen = guess, watch, events, []
        return self

    @cached_property
    def _fingerprint(self) -> str:
        chosen, design = self._selection, self.design
        identity = [design and design.method, self.model.to_dict(), design and design._record]
        identity.append(chosen.interpolate_inputs)
        if chosen.has_filter:
            problem = chosen.problem
            tuning = [f"{value:.6g}" for value in (*problem.process.flat, *problem.sensor)]
            identity += [chosen.kind, chosen.std, chosen.gate, chosen.mhe_horizon, tuning]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return _resumed, (self._selection.source, self._options, self.save())

    def __repr__(self) -> str:
        title = f"Stream of {self._selection.title} for {self.model.name}"
        title += "" if self.certificate else " (uncertified)"
        if self.t is None or self.estimate is None:
            return f"{title}, before its first sample"
        values = (
            f"{name} = {value:.6g}" for name, value in zip(self.names, self.estimate, strict=True)
        )
        return f"{title}, at t = {time_text(self.t)}: {short_list(values, MOST_SHOWN)}"


def _resumed(
    source: Design | Model, options: Mapping[str, Any], saved: Mapping[str, Any]
) -> Stream:
    return Stream(source, **options).resume(saved)


def _table(saved: Any, length: int | None = None) -> dict[str, dict[str, list[float]]]:
    return {
        kind: {
            name: np.array(entry, float).reshape(length or max(len(entry), 1)).tolist()
            for name, entry in names.items()
        }
        for kind, names in saved.items()
    }


def _not_finite(t: float, model: Model, u: list[float], y: list[float]) -> str:
    """The sample or, of a long one, what is wrong in it."""
    if len(u) + len(y) <= MOST_SHOWN:
        return f"t = {time_text(t)}, u = {u}, y = {y}"
    wrong = [
        f"{n} = {v}" for n, v in zip(model.input_names, u, strict=True) if not math.isfinite(v)
    ]
    wrong += [f"{n} = {v}" for n, v in zip(model.output_names, y, strict=True) if math.isinf(v)]
    return short_list([f"t = {time_text(t)}", *wrong])


def _values(given: Any, names: tuple[str, ...], label: str) -> list[float]:
    """A float for each name. What is None or left out becomes NaN."""
    if given is None:
        return [math.nan] * len(names)
    entries: Sequence[Any]
    if isinstance(given, float):
        entries = [given]
    elif isinstance(given, Mapping):
        table = {str(name): value for name, value in given.items()}
        refuse_unknown(table, names, f"name in {label}:")
        entries = [table.get(name) for name in names]
    else:
        entries = given if isinstance(given, list | tuple) else np.ravel(given).tolist()
    try:
        if len(entries) == len(names):
            return [math.nan if entry is None else float(entry) for entry in entries]
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = (
        f"a number for each of {short_list(names)}" if names else "None: the model has no inputs"
    )
    raise InputError(f"{label} = {shorten(repr(given), 60)} cannot be used. Give {wanted}.")
