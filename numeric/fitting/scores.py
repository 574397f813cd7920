"""How well the filter predicts logs."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...codegen.turns import wrapped
from ...report.fit_plot import Signal
from ...symbolic.language.constants import Array
from ..logs import Log
from .likelihood import FilterFailedError, Innovations, Samples
from .result import HeldOut
from .samples import samples_of
from .search import Search
from .statistics import InnovationScore, autocorrelations, innovation_score


def signal_scores(
    names: Sequence[str], logs: Sequence[Samples], runs: Sequence[Innovations], search: Search
) -> tuple[dict[str, InnovationScore], list[Signal], float]:
    """By signal, and the log-likelihood per measurement. A log's first few are left out."""
    counted = np.concatenate([search.settled(log) for log in logs])
    run = Innovations(*map(np.concatenate, zip(*runs, strict=True)))
    y = np.concatenate([log.y for log in logs])
    starts = np.cumsum([logs[0].t[0], *(np.ptp(log.t) for log in logs)])
    t = np.concatenate([log.t - log.t[0] + start for log, start in zip(logs, starts, strict=False)])
    scores, signals = {}, []
    for column, name in enumerate(names):
        if (rows := counted[:, column] > 0).any():
            values, errors = run.normalised[rows, column], run.errors[rows, column]
            scores[name] = innovation_score(values, errors)
            measured = y[rows, column]
            signals.append(
                Signal(name, t[rows], measured, measured - errors, values,
                       autocorrelations(values), starts[1:-1])
            )  # fmt: skip
    return scores, signals, float(-run.cost(counted) / counted.sum() - math.log(2 * math.pi) / 2)


def held_out_score(
    search: Search, logs: Sequence[Log], point: Array, before: Array
) -> tuple[HeldOut, list[Signal]]:
    model = search.unknowns.model
    samples = [samples_of(log, search.unknowns.truth, shown=False) for log in logs]
    if all(np.isnan(log.y).all() for log in samples):
        raise FilterFailedError("it holds no measurement")
    runs, earlier = [search.unseen(point, log) for log in samples], None
    scores, signals, likelihood = signal_scores(model.output_names, samples, runs, search)
    with suppress(FilterFailedError):
        earlier = signal_scores(
            (), samples, [search.unseen(before, log) for log in samples], search
        )[2]
    misses: dict[str, list[float]] = {}
    for log, own, run in zip(logs, samples, runs, strict=True):
        first = search.settled(own).any(axis=1).argmax()
        for name, truth in log.truth.items():
            miss = (truth - run.estimates[:, search.state_names.index(name)])[first:]
            miss = wrapped(miss) if name in model.angles else miss
            misses.setdefault(name, []).extend(miss[~np.isnan(miss)])
    rmse = {name: float(np.sqrt(np.mean(np.square(v)))) for name, v in misses.items() if v}
    renamed = [signal._replace(name=f"{signal.name}, held out") for signal in signals]
    return HeldOut(likelihood, earlier, scores, rmse), renamed
