"""What replay, streaming and export share: a design's observer, run on samples."""

import itertools
from collections.abc import Iterable

from ...codegen.kernel import MAX_SUBSTEPS, TOO_STIFF
from ...errors import InputError
from ...symbolic.model import Model, depends_on_time
from ..certificates.assumptions import SAMPLES_A_PERIOD
from ..design.designs import Design
from ..logs import time_text

#: For a design with a period: how far one step, and the mean step, may differ from it.
JITTER, DRIFT = 0.5, 0.02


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
