"""Whether a run kept to the region of a regional certificate, as far as can be told."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from ...codegen.turns import wrapped_columns
from ...symbolic.language.constants import Array
from ...symbolic.model import angle_positions
from ..certificates.region import Region
from ..logs import time_text
from .runs import Run

_NOT_COVERED = "The guarantee does not cover this run"


def against_region(run: Run, guess: Array, peaks: Mapping[str, float] | None = None) -> Run:
    """With a note for each limit that the run is known to pass, and no envelope from there on."""
    region = run.certificate.region if run.certificate else None
    if region is None or not len(run):
        return run
    notes, until = _first_error_notes(region, run, guess), math.inf
    if (level := region.noise_level(peaks or {})) > 1:
        notes.append(
            f"{_NOT_COVERED}: its noise reaches {level:.3g} times the limit under which the error "
            "is proved to stay in the certified region."
        )
    for name, (low, high) in region.domain.items():
        values = run.log.truth.get(name, run[name])
        if len(outside := np.flatnonzero((values < low) | (values > high))):
            time = float(run.t[outside[0]])
            left = f"left the certified region [{low:g}, {high:g}] at t = {time_text(time)}"
            if name in run.log.truth:
                notes.append(f"{_NOT_COVERED} to its end: the plant's {name} {left}.")
                until = min(until, time)
            else:
                notes.append(f"The estimate of {name} {left}. If the plant did, nothing is proved.")
    envelope = None if run.envelope is None else np.where(run.t < until, run.envelope, np.inf)
    return dataclasses.replace(run, envelope=envelope, notes=(*notes, *run.notes))


def _first_error_notes(region: Region, run: Run, guess: Array) -> list[str]:
    if region.P is None:
        return []
    truth = np.array([run.log.truth.get(name, [math.nan])[0] for name in region.states])
    error = wrapped_columns(truth - guess, angle_positions(run.model).periodic)
    # The states whose truth is not known get the error that suits the certificate best.
    known, spread = np.isfinite(error), np.linalg.inv(region.P)
    best = spread[:, known] @ np.linalg.solve(spread[np.ix_(known, known)], error[known])
    if (level := region.level(best)) > 1:
        return [
            f"{_NOT_COVERED}: its first error is outside the certified region, by a factor of "
            f"{'' if known.all() else 'at least '}{level:.3g}."
        ]
    unknown = "The guarantee is regional, and the log does not tell if the first error was inside."
    return [] if known.all() else [unknown]
