"""What replay, streaming and export share: a design's observer, run on samples."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping

from ..._plain import condensed
from ...codegen.kernel import MAX_SUBSTEPS, TOO_STIFF
from ...codegen.observers import held_outputs
from ...errors import InputError
from ...symbolic.model import Model, depends_on_time
from ..certificates.assumptions import SAMPLES_A_PERIOD
from ..design.designs import Design
from ..logs import time_text

#: For a design with a period: how far one step, and the mean step, may differ from it.
JITTER, DRIFT = 0.5, 0.02
#: A sensor is slow for a gain beyond this (fastest rate) x (time between its samples).
_SELDOM = 4
ROWS_ARE_STEPS = (
    "The model is in discrete time, so each row is one step, though t does not count in ones. Give "
    "a step that was not measured a row with empty outputs."
)


def hum_by_output(model: Model, designs: Iterable[Design]) -> dict[str, list[float]]:
    """The frequencies that the model declares or a design rejects, for the outputs with any."""
    found = {name: set(model.hum_hz) for name in model.output_names}
    for made in designs:
        for own, rejected in zip(found.values(), made._observer.rejected_hz, strict=False):
            own.update(rejected)
    return {name: sorted(map(float, own)) for name, own in found.items() if own}


def hum_notes(design: Design, step: float) -> list[str]:
    """A filter in continuous time sees a hum through straight lines between the samples."""
    highest = max(itertools.chain(*design._observer.rejected_hz), default=0)
    if design._observer.discrete or highest * step * SAMPLES_A_PERIOD <= 1:
        return []
    return [
        f"Samples {step:.3g} s apart are too few for the filter at {highest:g} Hz, so some or all "
        f"of that hum gets through. Design with dt={step:.3g} (--dt), which cancels it exactly "
        "below half the sample rate."
    ]


def sample_notes(
    designs: Collection[Design], missing: Mapping[str, int], rows: int, steps: int, span: float
) -> Iterator[str]:
    """For `rows` samples that take `steps` steps over `span`, of which some lack an output."""
    lacking = {name: count for name, count in missing.items() if count}
    # A corrector's own run tells which gaps it covers, and running bounds cover all.
    if lacking and any(made.decay and not made._observer.corrector for made in designs):
        yield "The guarantee does not cover the stretches where a measurement is missing."
    for made in designs:
        yield from hum_notes(made, span / max(steps, 1))
        held = held_outputs(made._observer) if lacking else []
        rate = made._observer.fastest_rate or 0
        stale, seldom = {}, {}
        for name, count in lacking.items():
            spacing = span / max(rows - count, 1)
            if name in held:
                stale[name] = (
                    f"The {made.method} observer cannot predict {name}, so the last sample stands "
                    "in for a missing one."
                )
            elif rows / 2 <= count < rows and spacing * rate > _SELDOM:
                seldom[name] = (
                    f"{name} comes about every {spacing:.3g} s, which is seldom for the gain of "
                    f"the {made.method} observer. If the estimate does not settle, lower the "
                    "decay, or design for that period (--dt) and keep those rows only."
                )
        yield from condensed(stale, "Nor can it predict {names}.")
        yield from condensed(seldom, "The samples of {names} are too far apart as well.")


def jitter_note(period: float, share: float) -> str:
    return (
        f"The log's steps differ from the design's period of {period:g} s by up to "
        f"{100 * share:.2g}%. The observer and its guarantee take each step to be one period."
    )


def time_rounding(largest: float, period: float) -> float:
    """The share of a period that time stamps up to `largest` may be off without being jitter."""
    return min(1e-6 + 2 * math.ulp(largest) / period, DRIFT)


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
