"""The measurements that a fit takes from its logs."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...symbolic.language.constants import Array, Mask
from ...symbolic.language.declaration import names_in
from ...symbolic.language.parser import symbol
from ...symbolic.model import Model
from ...symbolic.ranges.enclosures import range_or_entire
from ..logs import Log
from ..plant.guesses import ends
from .likelihood import Samples
from .unknowns import Unknowns

#: How many widths of its range a measured signal may lie outside it, most of the time.
_WIDTHS_OUTSIDE = 3


def listed_logs(logs: Any) -> list[Any]:
    """A list of rows is one log."""
    if isinstance(logs, list | tuple) and all(
        isinstance(log, str | os.PathLike | Log | Mapping) or np.ndim(log) == 2 for log in logs
    ):
        return list(logs)
    return [] if logs is None else [logs]


def truth_names(wanted: Any, logs: Sequence[Log]) -> list[str]:
    present = [name for log in logs for name, v in log.truth.items() if not np.isnan(v).all()]
    names = present * wanted if isinstance(wanted, bool) else names_in(wanted, "use_truth")
    if (wanted is True and not names) or not set(names) <= set(present):
        lacking = " of " + ", ".join(sorted(set(names) - set(present))) if names else ""
        raise InputError(f"no log has a truth column{lacking}. Name it with --truth STATE=COLUMN.")
    return list(dict.fromkeys(names))


def samples_of(log: Log, truth: Sequence[str], shown: bool = True) -> Samples:
    absent = np.full(len(log), np.nan)
    columns = [log.truth.get(name, absent) if shown else absent for name in truth]
    return Samples(log.t, log.u, np.column_stack([log.y, *columns]))


def is_outside(model: Model, name: str, values: Array) -> Mask:
    """Of the domain, by more than a hundredth of its width. An angle never is."""
    low, high = ends(model, symbol(name))
    slack = (high - low) / 100 if math.isfinite(high - low) else np.ptp(np.nan_to_num(values)) / 100
    return np.asarray(
        (np.abs(values - np.clip(values, low, high)) > slack) & (name not in model.angles)
    )


def leave_out(log: Samples, model: Model, truth: Sequence[str]) -> Mask:
    """Drop the rows in which a truth is outside the domain, where the model claims nothing."""
    dropped = np.zeros(len(log.t), dtype=bool)
    for name, column in zip(truth, log.y.T[len(model.output_names) :], strict=True):
        dropped |= is_outside(model, name, column)
    if dropped.all():
        raise InputError("the truth lies outside [domain] throughout a log. Check its units.")
    log.y[dropped, : len(model.output_names)] = np.nan
    return dropped


def check_reach(logs: Sequence[Log], unknowns: Unknowns) -> None:
    """Refuse a signal that no values explain. The search would spend minutes on absurd ones."""
    model, fitted = unknowns.model, {symbol(entry.symbol) for entry in unknowns.parameters}
    for column, name in enumerate(() if model.hum_hz else model.output_names):
        if name in model.angles or fitted & unknowns.opened.h[column].free_symbols:
            continue
        reach = range_or_entire(model.h[column], model.domain)
        room = _WIDTHS_OUTSIDE * (reach.hi - reach.lo)
        for log in logs if room else ():
            values = log.y[~np.isnan(log.y[:, column]), column]
            if len(values) and not reach.lo - room <= np.median(values) <= reach.hi + room:
                raise InputError(
                    f"the measured {name} is about {np.median(values):.4g}, and over [domain] the "
                    f"model gives it only from {reach.lo:.4g} to {reach.hi:.4g}. Convert its unit "
                    f"with --scale {name}=FACTOR, check its column, or widen the domain."
                )


def check_length(logs: Sequence[Samples], unknowns: Unknowns) -> None:
    counts = [int(np.sum(~np.isnan(log.y))) for log in logs]
    if not counts or not all(counts):
        fault = f"log {counts.index(0) + 1} holds no measurement" if counts else "no log is given"
        raise InputError(f"{fault}. Give logs with samples of the outputs.")
    needed = len(unknowns.parameters) + len(unknowns.levels)
    needed += len(logs) * len(unknowns.model.states)
    if sum(counts) < 2 * needed:
        raise InputError(
            f"{sum(counts)} measurements are too few for {needed} unknowns, counting the noise "
            f"levels and first states. Give at least {2 * needed}."
        )
