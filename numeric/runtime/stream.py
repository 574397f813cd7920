"""An observer that takes one sample at a time."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._files import PathLike, read_text, write_text
from ..._plain import plain
from ...codegen.observers import observer_backend
from ...errors import InputError, located, refuse_unknown, shorten
from ...symbolic.language.constants import Array
from ..design.designs import Design, as_design
from ..logs import time_text
from ..options import switch
from ..plant.excursions import DomainWatch
from ..plant.guesses import first_guess
from .sampling import (
    DRIFT,
    JITTER,
    counts_steps,
    failure_text,
    hum_by_output,
    hum_notes,
    wrong_count,
    wrong_period,
)

FORMAT = "obsynth-stream"
VERSION = 1


def stream(
    design: Design | PathLike, *, x0: Any = None, interpolate_inputs: bool = False
) -> Stream:
    """The observer as a `Stream`. The options are those of `replay`, and so are the numbers."""
    return Stream(design, x0=x0, interpolate_inputs=interpolate_inputs)


class Stream:
    """Made by `stream`. A sample that is refused leaves it as it was."""

    def __init__(
        self, design: Design | PathLike, *, x0: Any = None, interpolate_inputs: bool = False
    ):
        self.design = as_design(design)
        self._interpolates = switch(interpolate_inputs, "interpolate_inputs")
        self._backend = observer_backend(self.design._observer, self._interpolates)
        #: What the entries of an estimate are.
        self.names = self._backend.names
        self._guess = first_guess(self.design.model, x0)
        self._counts_steps = counts_steps(self.design.model, [self.design])
        self.reset()

    def reset(self, x0: Any = None) -> None:
        """Forget every sample. The first guess is `x0`, or the same as before."""
        if x0 is not None:
            self._guess = first_guess(self.design.model, x0)
        self._memory = self._backend.init(self._guess)
        self._watch = self._new_watch()
        self._steps = 0
        #: The time and the estimate of the last sample; None before the first.
        self.t: float | None = None
        self.estimate: Array | None = None

    def step(self, t: float, u: Any, y: Any) -> Array:
        """Take in the sample at time t, and return the estimate for that time.

        `u` and `y` are lists in the model's order, tables by name, or single numbers. `u` is the
        input from t on, and is None for a model without inputs. A missing y is None or NaN.
        """
        model = self.design.model
        (t,) = _values(t, ("t",), "t")
        inputs, outputs = _values(u, model.input_names, "u"), _values(y, model.output_names, "y")
        if not all(map(math.isfinite, (t, *inputs))) or any(map(math.isinf, outputs)):
            raise InputError(
                f"t = {time_text(t)}, u = {inputs}, y = {outputs}: every value must be finite. "
                "Only an output may be missing."
            )
        step = 0.0 if self.t is None else t - self.t
        self._check_step(t, step)
        memory = self._memory.copy()
        estimate, failure = self._backend.step(memory, [t, *inputs, *outputs])
        if failure:
            raise InputError(failure_text(failure, t, step))
        self._memory, self.t, self.estimate = memory, t, estimate
        self._steps += step > 0
        self._watch.see_sample(
            t, time=[t], input=inputs, output=outputs, estimate=estimate.tolist()
        )
        return estimate.copy()

    def _new_watch(self) -> DomainWatch:
        return DomainWatch(self.design.model, hum_by_output(self.design.model, [self.design]))

    def _check_step(self, t: float, step: float) -> None:
        if step < 0:
            raise InputError(
                f"time runs backwards, from {self.t:.12g} to {t:.12g}. To start again, reset()."
            )
        if self._counts_steps and (abs(t - round(t)) > 1e-6 or step > 1.5):
            raise wrong_count(self.t, t)
        period = self.design._observer.period
        if period is None or step == 0:
            return
        if abs(step / period - 1) > JITTER:
            raise wrong_period(period, f"this one comes {step:g} s after the last")
        count, span = self._steps + 1, t - self._backend.first_time(self._memory)
        if abs(span / period - count) > DRIFT * count + 2 * JITTER:
            raise wrong_period(period, f"the steps average {span / count:.4g} s")

    @property
    def left_domain(self) -> dict[str, dict[str, float]]:
        """When each signal first left the domain: kind -> name -> time."""
        return self._watch.first_times()

    @property
    def notes(self) -> tuple[str, ...]:
        span = 0.0 if self.t is None else self.t - self._backend.first_time(self._memory)
        on_hum = hum_notes(self.design, span / max(self._steps, 1))
        return (*self._backend.notes, *on_hum, *self._watch.notes())

    def save(self, path: PathLike | None = None) -> dict[str, Any]:
        """All that `resume` needs, as plain data. It is also written to `path`, as JSON."""
        saved: dict[str, Any] = plain(
            {
                "format": FORMAT,
                "version": VERSION,
                "design": self._fingerprint(),
                "guess": self._guess,
                "memory": self._memory,
                "steps": self._steps,
                "t": self.t,
                "estimate": self.estimate,
                "outside": self._watch.found,
            }
        )
        if path is not None:
            write_text(path, json.dumps(saved) + "\n")
        return saved

    def resume(self, saved: Mapping[str, Any] | PathLike) -> Stream:
        """Go on from what `save` returned or wrote, in a stream of the same design."""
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
        if saved.get("design") != self._fingerprint():
            raise InputError("this was saved by a stream of another design, or with other options.")
        try:
            memory = np.array(saved["memory"], dtype=float).reshape(self._memory.shape)
            guess = np.array(saved["guess"], dtype=float).reshape(self._guess.shape)
            steps, t, estimate = int(saved["steps"]), saved["t"], None
            if t is not None:
                t, estimate = float(t), np.array(saved["estimate"], float).reshape(len(self.names))
            watch = self._new_watch()
            watch.found = {
                kind: {
                    name: np.array(entry, float).reshape(3).tolist()
                    for name, entry in names.items()
                }
                for kind, names in saved["outside"].items()
            }
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError("the saved stream is damaged. Start again with reset().") from None
        self._memory, self._guess, self._steps, self._watch = memory, guess, steps, watch
        self.t, self.estimate = t, estimate
        return self

    def _fingerprint(self) -> str:
        saved = self.design.to_dict()
        identity = [saved["method"], saved["model"], saved["solution"], self._interpolates]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return _resumed, (self.design, self._interpolates, self.save())

    def __repr__(self) -> str:
        title = f"Stream of the {self.design.method} observer for {self.design.model.name}"
        title += "" if self.design.certified else " (uncertified)"
        if self.t is None or self.estimate is None:
            return f"{title}, before its first sample"
        values = (
            f"{name} = {value:.6g}" for name, value in zip(self.names, self.estimate, strict=True)
        )
        return f"{title}, at t = {time_text(self.t)}: {', '.join(values)}"


def _resumed(design: Design, interpolate_inputs: bool, saved: Mapping[str, Any]) -> Stream:
    return Stream(design, interpolate_inputs=interpolate_inputs).resume(saved)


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
        f"a number for each of {', '.join(names)}" if names else "None: the model has no inputs"
    )
    raise InputError(f"{label} = {shorten(repr(given), 60)} cannot be used. Give {wanted}.")
