"""Whether a run's samples were those that a corrector's certificate assumes."""

import numpy as np

from ...codegen.corrector import Coverage
from ...errors import InputError
from ...symbolic.language.constants import Array
from ...symbolic.observer import Schedule
from ...symbolic.unwrapping import unwrapping
from ..design.designs import Design
from ..logs import Log, time_text
from .running import bound_notes
from .sampling import JITTER

#: The tube opens across a gap, also one that the observer's own proof covers.
_GUARD_NEEDS_ALL = "The guard's bound does not cover the run from its first missing measurement on."
EXPORT_LIMITS = (
    "The proof does not cover rounding, nor samples that come otherwise than it assumes. This code "
    "takes those too, and does not report them."
)


def schedule_of(design: Design | None) -> Schedule | None:
    corrector = design._observer.corrector if design else None
    return corrector.schedule if corrector else None


def coverage_notes(design: Design | None, memory: Array, estimator: str) -> list[str]:
    """`memory` is that of the design's kernel, alone or under a guard."""
    if (schedule := schedule_of(design)) is None:
        return bound_notes(design, memory)
    found = Coverage.of(memory)
    notes = [_lapse(schedule, found)] if found.lapses else []
    if notes and design and not unwrapping(design.model).suits_any_guess:
        notes[0] += " The bound holds again only if each wrapped sensor is then on its true turn."
    return [*notes, _GUARD_NEEDS_ALL] if estimator == "guarded" and found.has_missed else notes


def _lapse(schedule: Schedule, found: Coverage) -> str:
    cause, remedy = "an output that was due was missing", "Name slower sensors in periods"
    if not schedule.covers(found.gap):
        passed = f"{found.gap:.4g} {'steps' if schedule.discrete else 's'}"
        cause = f"{passed} had passed since the last sample, and the proof is for {schedule}"
        remedy = "Design with a lower dt"
    if found.gap > schedule.longest:
        remedy = "Design with a higher max_dt (--max-dt)"
    more = f" There were {found.lapses:,.0f} such lapses in all." * (found.lapses > 1)
    again = time_text(found.resumed)
    then = f"It holds again from t = {again}, with the error just before that sample as e(0)."
    if found.has_lapsed:
        then = "It holds again only from a sample with every output."
    return (
        f"The guarantee does not cover the run from t = {time_text(found.first)}: {cause}.{more} "
        f"{then} {remedy}."
    )


def refuse_other_rate(schedule: Schedule, log: Log) -> None:
    """Odd steps only earn a note. A log in which they are the rule is for another design."""
    times = log.t, log.t[~np.isnan(log.y).all(axis=1)]
    steps = [float(np.median(gaps)) for t in times if len(gaps := np.diff(np.unique(t)))]
    least, most = (1 - JITTER) * schedule.dt, (1 + JITTER) * schedule.max_dt
    if steps and not any(least < step <= most for step in steps):
        raise InputError(
            f"the design is for samples every {schedule}, but the log's steps are mostly "
            f"{steps[0]:.4g} s. Design again for that period, or without one (--dt), which allows "
            "any steps."
        )
