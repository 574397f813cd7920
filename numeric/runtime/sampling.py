"""What replay, streaming and export share: a design's observer, run on samples."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...codegen.backends import Machine, load
from ...codegen.kernel import MAX_SUBSTEPS, TOO_STIFF
from ...codegen.observers import observer_kernel
from ...errors import InputError
from ...symbolic.model import Model, depends_on_time
from ...symbolic.observer import Observer
from ..certificates.assumptions import SAMPLES_A_PERIOD
from ..design.designs import Design, load_design
from ..logs import time_text

#: For a design with a period: how far one step, and the mean step, may differ from it.
JITTER, DRIFT = 0.5, 0.02


def as_design(source: Any) -> Design:
    if isinstance(source, Design):
        return source
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        return load_design(source)
    raise InputError(
        f"expected a Design or the path of a saved one, not {type(source).__name__}. "
        "Make one with obsynth.design(model)."
    )


def is_design(source: Any) -> bool:
    """Where a model would do too, whether this is a design or the path of one."""
    is_path = isinstance(source, str) or hasattr(source, "__fspath__")
    return isinstance(source, Design) or (is_path and Path(source).suffix.lower() == ".json")


def hum_by_output(model: Model, designs: Iterable[Design]) -> dict[str, list[float]]:
    """The frequencies that the model declares or a design rejects, for the outputs with any."""
    tables = [made.details.get("reject_hz_by_output", {}) for made in designs]
    found = {
        name: {*model.hum_hz, *(hertz for table in tables for hertz in table.get(name, ()))}
        for name in model.output_names
    }
    return {name: sorted(map(float, own)) for name, own in found.items() if own}


def hum_notes(design: Design, step: float) -> list[str]:
    """A filter in continuous time sees a hum through straight lines between the samples."""
    highest = max(design.details.get("reject_hz", ()), default=0)
    if design._observer.discrete or highest * step * SAMPLES_A_PERIOD <= 1:
        return []
    return [
        f"Samples {step:.3g} s apart are too few for the filter at {highest:g} Hz, so some or all "
        f"of that hum gets through. Design with dt={step:.3g} (--dt), which cancels it exactly "
        "below half the sample rate."
    ]


def switch(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} is True or False, not {value!r}.")
    return bool(value)


@functools.lru_cache(maxsize=16)
def observer_machine(observer: Observer, interpolate_inputs: bool = False) -> Machine:
    return load(observer_kernel(observer, interpolate_inputs=interpolate_inputs))


def wrong_period(period: float, found: str) -> InputError:
    return InputError(
        f"the design is for samples every {period:g} s, but {found}. Design again for that period, "
        "or without one (--dt), which allows any steps."
    )


def counts_steps(model: Model, designs: Iterable[Design]) -> bool:
    """Whether t must be the number of the step. A design may hold t where its model does not."""
    parts = (part for made in designs for part in (made._observer.dynamics, made._observer.readout))
    return model.discrete and (depends_on_time(model) or any(part.has(model.t) for part in parts))


def wrong_count(before: float | None, time: float) -> InputError:
    found = "starts at" if before is None else f"goes from {time_text(before)} to"
    return InputError(
        f"the equations are in discrete time and hold t, which must count steps, but t {found} "
        f"{time_text(time)}. Number the samples (for a log, --log-dt 1), and give a lost one with "
        "its outputs empty."
    )


def failure_text(failure: str, time: float, step: float, limit: int = MAX_SUBSTEPS) -> str:
    if failure == TOO_STIFF:
        return (
            f"the step of {step:g} s to t = {time:.12g} needs more than {limit:,} substeps. "
            "Check that time is in seconds, split the samples at long gaps, or design with a lower "
            "decay."
        )
    return (
        f"the estimate diverged at t = {time:.12g}: it grew without bound or was not defined. "
        "Check the first guess and the units of the samples."
    )
