"""What the user should know about a fit."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import Model
from ..logs import Log
from ..logs.wraps import first_wrap, wrap_note
from ..runtime.replay import log_notes
from .result import Estimate
from .samples import is_outside
from .statistics import InnovationScore, is_consistent
from .unknowns import Level, Unknowns


def _joined(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def on_identity(groups: Sequence[Sequence[str]], found: Mapping[str, Estimate]) -> Iterator[str]:
    for group in groups:
        if len(group) > 1:
            yield (
                f"The log cannot tell {_joined(group)} apart: other values of them fit it as well. "
                "Fix one of them, measure another signal, or add a log with other inputs."
            )
    if idle := [group[0] for group in groups if len(group) == 1]:
        yield (
            f"The log does not determine {_joined(idle)}. Add a log that does, or take the value "
            "from elsewhere."
        )
    if rough := [name for name, (value, std) in found.items() if abs(value) / 2 < std < math.inf]:
        yield f"The log cannot tell {_joined(rough)} from 0."


def on_search(unknowns: Unknowns, found: Mapping[str, Estimate], remaining: float) -> Iterator[str]:
    if remaining:
        yield (
            f"The search stopped about {math.sqrt(2 * remaining):.2g} standard errors short of a "
            "maximum. Fit the result again, fit fewer values, or smooth the model's jumps."
        )
    for entry in unknowns.parameters:
        value = found[entry.name].value
        if min(value - entry.low, entry.high - value) < 1e-6 * (entry.high - entry.low) < math.inf:
            yield (
                f"{entry.name} is at an end of its range, and the log would take it further. Widen "
                "the range, or give a plain number to start from."
            )


def on_departures(unknowns: Unknowns, found: Mapping[str, Estimate]) -> Iterator[str]:
    """For a model that does not explain its logs."""
    ratios = {p.name: found[p.name].value / p.start for p in unknowns.parameters if p.start}
    if far := [name for name, ratio in ratios.items() if not 0.1 < ratio < 10]:
        yield (
            f"Distrust {_joined(far)}: a value that changes sign or moves tenfold may stand in for "
            "what the model lacks. Fit a part of the log that the model describes, or give the "
            "value a range in [parameters]."
        )


def on_innovations(
    scores: Mapping[str, InnovationScore], heavy: Sequence[str], growth: float, noise: bool
) -> Iterator[str]:
    if heavy:
        yield (
            f"The innovations of {_joined(heavy)} have outliers or bursts. These were given less "
            "weight, by Student's t in place of the normal distribution."
            + f" To cover them, all noise levels were multiplied by {growth:.2g}."
            * (growth != 1)
        )
    if coloured := [name for name, score in scores.items() if not score.white]:
        yield (
            f"The innovations of {_joined(coloured)} are not white: the model misses something, or "
            "this is a local maximum. The standard errors allow for that, but not for the bias of "
            "a wrong model."
        )
    if not noise and (sized := [name for name, s in scores.items() if not is_consistent(s)]):
        yield f"The noise levels do not fit the innovations of {_joined(sized)}. Add --noise."


def on_levels(levels: Sequence[Level], free: Mask, is_raised: Mask, noise: bool) -> Iterator[str]:
    own = [index for index, level in enumerate(levels) if free[index] and level.kind != "truth"]
    if small := [levels[index].key for index in own if is_raised[index]]:
        yield f"The noise on {_joined(small)} cannot be told from 0. Its level is a guess."
    if own and not noise:
        yield (
            f"The model declares no noise on {_joined(levels[index].key for index in own)}, so it "
            "was estimated. Add --noise to have it written."
        )


def on_ranges(names: Iterable[str], ranged: Collection[str], reach: float) -> Iterator[str]:
    if ranged:
        yield (
            f"The ranges reach {reach:g} standard errors either way. A design covers them, but "
            "nothing proves that they hold the true values."
        )
    if others := [name for name in names if name not in ranged]:
        yield (
            f"No range was written for {_joined(others)}, so a design takes the value as exact. "
            "What is not determined has none, nor what must be constant, as in a table."
        )


def on_logs(
    model: Model,
    logs: Sequence[Log],
    estimates: Sequence[Array],
    truth: Collection[str],
    left_out: Sequence[Mask],
) -> Iterator[str]:
    for number, (log, states, dropped) in enumerate(zip(logs, estimates, left_out, strict=True), 1):
        found = log_notes(model, log, [], states[0])
        for name, column in zip(model.output_names, log.y.T, strict=True):
            if jump := first_wrap(log.t, column, name in model.angles):
                found.append(wrap_note(model, name, *jump))
        if dropped.any():
            found.append(
                f"The outputs of {dropped.sum():,} rows were left out, because the truth is "
                "outside [domain] there."
            )
        for state, column in zip(model.state_names, states[~dropped].T, strict=False):
            if is_outside(model, state, column).mean() > 0.01:
                found.append(
                    f"The estimate of {state} runs from {column.min():.3g} to {column.max():.3g}, "
                    "and so leaves the domain. Widen [domain] before you design."
                )
        if unused := [name for name in log.truth if name not in truth]:
            found.append(f"The truth of {_joined(unused)} is not used. --use-truth fits to it too.")
        yield from (
            f"Log {number}: {note}" if len(logs) > 1 else note for note in dict.fromkeys(found)
        )
