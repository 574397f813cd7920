"""What speed costs in noise: the same design, made again for other decay rates."""

import math
import time
from typing import Any

from ...errors import ObsynthError
from ...report.data import Tradeoff
from ..certificates.coordinates import own_observer, read_change
from ..plant.linearisation import typical_error
from ..plant.noise import noise_levels
from ..synthesis.budget import without_advice
from .designs import Design, make_design

_FACTORS = (2, 1 / 2, 4, 1 / 4, 8, 1 / 8, 1.4, 2.8)
_SECONDS = 12.0
#: Past this, the designs would take many times as long as the rest of a report.
_MOST_STATES = 60


def tradeoff(chosen: Design) -> Tradeoff | None:
    if not chosen.decay:
        return None
    if len(chosen.model.states) > _MOST_STATES:
        return Tradeoff({}, chosen.decay, True)
    options = _shaping_options(chosen) if chosen._options is None else chosen._options
    noise, change = noise_levels(chosen.model), read_change(chosen.model, chosen._record)
    errors = {chosen.decay: typical_error(chosen._observer, noise)}
    deadline = time.monotonic() + _SECONDS
    for decay in (chosen.decay * factor for factor in _FACTORS):
        if time.monotonic() > deadline:
            break
        try:
            with without_advice():
                other = make_design(
                    chosen._proved_model, chosen.method, {**options, "decay": decay}
                )
            observer = own_observer(change, other._observer) if change else other._observer
            errors[decay] = typical_error(observer, noise) if other.certified else math.nan
        except ObsynthError:
            errors[decay] = math.nan
    return Tradeoff(dict(sorted(errors.items())), chosen.decay, chosen._options is not None)


def _shaping_options(chosen: Design) -> dict[str, Any]:
    """For a file that does not hold its options: those that the observer itself shows."""
    observer = chosen._observer
    rejected = dict(zip(chosen.model.output_names, observer.rejected_hz, strict=False))
    return {
        k: value for k, value in {"dt": observer.period, "reject_hz": rejected}.items() if value
    }
