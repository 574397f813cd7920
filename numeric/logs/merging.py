"""Logs of one experiment on one time axis, with the inputs held between their own samples."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import ColumnError, InputError
from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import Model
from .log import Log, time_text

_ROWS = 200_000


def merged(parts: Mapping[str, Log], model: Model, named_truth: Collection[str]) -> Log:
    """A row for each time in any part. Parts are named for messages, and hold some signals each."""
    doubtful = _check_spans(parts, named_truth)
    parts = {
        name: dataclasses.replace(
            part, truth={n: v for n, v in part.truth.items() if n not in doubtful}
        )
        for name, part in parts.items()
    }
    t = np.empty(0)
    for part in parts.values():
        _snap(part.t, t)
        new = [
            part.t[block][rows >= np.searchsorted(t, part.t[block], side="right")]
            for block, rows in _rows(part.t, t)
        ]
        t = np.concatenate([t, *new])
        t.sort(kind="stable")
    truth = {name: np.full(len(t), np.nan) for part in parts.values() for name in part.truth}
    u, y = (np.full((len(t), len(n)), np.nan) for n in (model.input_names, model.output_names))
    log = Log(t, u, y, model.input_names, model.output_names, truth)
    columns = _columns(log)
    for part in sorted(parts.values(), key=lambda part: part.t[0]):
        for block, rows in _rows(part.t, t):
            for key, values in _columns(part).items():
                known = ~np.isnan(values[block])
                columns[key][rows[known]] = values[block][known]
    notes = [f"{name}: {note}" for name, part in parts.items() for note in part.notes]
    notes += [
        f"Several logs have a column {name}. To score it, choose one with --truth."
        for name in sorted(doubtful)
    ]
    return dataclasses.replace(log, notes=(f"{len(parts)} logs are merged by time.", *notes))


def _columns(log: Log) -> dict[tuple[str, str], Array]:
    """Views, by the option that chooses the column and the name."""
    signals = zip((*log.input_names, *log.output_names), (*log.u.T, *log.y.T), strict=True)
    return {("--map", name): values for name, values in signals} | {
        ("--truth", name): values for name, values in log.truth.items()
    }


def _check_spans(parts: Mapping[str, Log], named_truth: Collection[str]) -> set[str]:
    """A signal may go on in another log. Different signals must be of the same time.

    Returns the states whose name alone leads to columns of several logs at once.
    """
    doubtful = set()
    holders: dict[tuple[str, str], list[str]] = {}
    for name in sorted(parts, key=lambda name: tuple(parts[name].t[[0, -1]])):
        for key in _columns(parts[name]):
            holders.setdefault(key, []).append(name)
    for (option, signal), names in holders.items():
        for one, other in itertools.pairwise(names):
            if parts[other].t[0] >= parts[one].t[-1]:
                continue
            if option == "--truth" and signal not in named_truth:
                doubtful.add(signal)
            else:
                raise ColumnError(
                    f"{one} and {other} both have a column for {signal}, over the same times. "
                    f"Choose one, as in {option} {signal}={one}:COLUMN."
                )
    ends_first = min((names[-1] for names in holders.values()), key=lambda n: parts[n].t[-1])
    starts_last = max((names[0] for names in holders.values()), key=lambda n: parts[n].t[0])
    if parts[starts_last].t[0] > parts[ends_first].t[-1]:
        raise InputError(
            f"the logs do not overlap: {ends_first} has {parts[ends_first]._extent}, and "
            f"{starts_last} has {parts[starts_last]._extent}. Give them one clock and one unit."
        )
    return doubtful


def _blocks(count: int) -> Iterator[slice]:
    return (slice(first, min(first + _ROWS, count)) for first in range(0, count, _ROWS))


def _snap(own: Array, t: Array) -> None:
    """Make the times in `own` that differ from one in `t` by rounding alone equal to it."""
    if not len(t):
        return
    steps = np.diff(own)
    slack = min(4 * np.spacing(max(-own[0], own[-1])), steps.min(initial=1, where=steps > 0) / 100)
    for block in _blocks(len(own)):
        near = t[np.minimum(np.searchsorted(t, own[block] - slack), len(t) - 1)]
        np.copyto(own[block], near, where=np.abs(near - own[block]) <= slack)


def _rows(own: Array, t: Array) -> Iterator[tuple[slice, NDArray[np.intp]]]:
    """Blocks of `own`, and the rows of their times in `t`. A repeated time takes the next row."""
    for block in _blocks(len(own)):
        repeats = np.arange(block.start, block.stop) - np.searchsorted(own, own[block])
        yield block, np.searchsorted(t, own[block]) + repeats


def held(log: Log) -> Log:
    """Fills the gaps of the inputs in place. Rows before an input's first sample are left out."""
    first, late, notes = 0, "", list(log.notes)
    for name, values in zip(log.input_names, log.u.T, strict=True):
        known = ~np.isnan(values)
        if not known.any():
            raise InputError(f"the input {name} is empty or NaN in every row. Check its column.")
        if (start := int(known.argmax())) > first:
            first, late = start, name
        notes += _hold(name, log.t[start:], values[start:], known[start:])
    if first:
        notes.append(
            f"The first {first:,} row(s) are left out, as the input {late} has no sample before "
            f"t = {time_text(log.t[first])}."
        )
    truth = {name: values[first:] for name, values in log.truth.items()}
    return dataclasses.replace(
        log, t=log.t[first:], u=log.u[first:], y=log.y[first:], truth=truth, notes=tuple(notes)
    )


def _hold(name: str, t: Array, values: Array, known: Mask) -> Iterator[str]:
    if known.all():
        return
    rows = np.flatnonzero(known)
    lengths = np.diff(rows, append=len(t))
    values[:] = np.repeat(values[rows], lengths)
    rows = rows[lengths > 1]
    spans = t[np.minimum(rows + lengths[lengths > 1], len(t) - 1)] - t[rows]
    yield (
        f"The input {name} is held through {len(t) - len(lengths):,} row(s) without a sample of "
        f"it, for at most {spans.max():.4g} s (from t = {time_text(t[rows[spans.argmax()]])})."
    )
