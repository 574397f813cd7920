"""Scores as tables and sentences."""

import math
from collections.abc import Iterator, Mapping

from ..._plain import MOST_SHOWN, largest
from ...symbolic.model import Model
from ...symbolic.unwrapping import unwrapping
from ..certificates.assumptions import first_guesses
from ..certificates.certificate import Certificate
from ..design.designs import Design
from ..design.summary import qualifier, scope, status
from ..runtime import FILTERS
from ..runtime.runs import Run
from .scores import Score

_MOST_COLUMNS = 8


def figure_text(value: float, digits: int = 4) -> str:
    return "-" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"


def remark(entry: Score) -> str:
    """What went wrong with an estimator, if anything did."""
    parts = [entry.failure] if entry.failure else []
    parts += [f"{entry.failed_solves:,} solve(s) failed"] * bool(entry.failed_solves)
    parts += [f"{entry.fallbacks:,} solve(s) by IPOPT"] * bool(entry.fallbacks)
    parts += [f"EKF restarted {entry.restarts:,} time(s)"] * bool(entry.restarts)
    return "; ".join(parts)


def score_rows(
    scores: Mapping[str, Score], runs: Mapping[str, Run], has_truth: bool
) -> list[list[str]]:
    """A row for each estimator, under headings. The last column is for remarks."""
    rows = [["estimator", "certified", "RMSE", "second half", "settling time", "us/step", ""]]
    for name, entry in scores.items():
        figures = [figure_text(value) for value in (entry.rmse, entry.late_rmse)]
        figures += [figure_text(entry.settling_time), figure_text(entry.us_per_step, 3)]
        limit = qualifier(runs[name].certificate) if name in runs else ""
        rows.append([name, limit or "yes" if entry.certified else "no", *figures, remark(entry)])
    return rows if has_truth else [row[:4] + row[5:] for row in rows]


def rmse_rows(scores: Mapping[str, Score]) -> list[list[str]]:
    """By state, if there are few. Of very many, those in which the first estimator is worst."""
    names = list(dict.fromkeys(name for entry in scores.values() for name in entry.rmse_by_name))
    title = "RMSE of"
    if len(names) > MOST_SHOWN:
        title = f"RMSE, worst {_MOST_COLUMNS} of {len(names):,}"
        names = largest(next(iter(scores.values())).rmse_by_name, _MOST_COLUMNS)
    if not 1 < len(names) <= _MOST_COLUMNS:
        return []
    rows = (
        [name, *(figure_text(entry.rmse_by_name.get(column, math.nan)) for column in names)]
        for name, entry in scores.items()
    )
    return [[title, *names], *rows]


def findings(
    designs: Mapping[str, Design], scores: Mapping[str, Score], guard: Certificate | None
) -> Iterator[str]:
    """The sentences with which a report begins."""
    rivals = {
        name: score
        for name, score in scores.items()
        if name in FILTERS and not score.failure and score.late_rmse > 0
    }
    best = min(rivals, key=lambda name: rivals[name].late_rmse, default=None)
    if guard:
        scopes = (scope(made.model, guard, _guesses(made.model)) for made in designs.values())
        start = max(scopes, key=len)
        yield from _on_the_guard(guard, start, scores["guarded"], scores.get("ekf"))
    for name, made in designs.items():
        if made.decay:
            unit = "steps" if made.model.discrete else "units of time"
            yield (
                f"The {name} observer is {status(made.certificate)}: while the assumptions below "
                "hold, the bound on what remains of its first "
                f"error halves every {math.log(2) / made.decay:.3g} {unit}, "
                f"{scope(made.model, made.certificate, _guesses(made.model))}."
            )
        elif made.certified:
            yield (
                f"The {name} observer is {status(made.certificate)}: while the assumptions below "
                "hold, each state's error is within a bound that is computed along the run. That "
                "shrinks only while the signals excite the plant."
            )
        else:
            yield f"The {name} observer is UNCERTIFIED: no rate of convergence is proved."
        own = scores[name]
        if own.failure:
            yield f"In this run it failed: {own.failure}."
        elif best:
            yield (
                f"Over the second half of this run its RMS error is {own.late_rmse:.3g}, at "
                f"{_cost(own)} a step. The best baseline, the {best.upper()}, has "
                f"{rivals[best].late_rmse:.3g} at {_cost(rivals[best])}, "
                "and no guarantee."
            )


def _guesses(model: Model) -> str:
    return "any guess" if unwrapping(model).suits_any_guess else first_guesses(model)


def _on_the_guard(guard: Certificate, start: str, own: Score, ekf: Score | None) -> Iterator[str]:
    promise = f"bounded {start}" if guard.decay else "within twice the observer's bound"
    yield (
        f"The guarded EKF is {status(guard)}: it is an EKF that is restarted whenever it leaves a "
        "tube around the observer, so that, under the assumptions below, its error stays "
        f"{promise}."
    )
    if own.failure:
        yield f"In this run it failed: {own.failure}."
        return
    rival = ""
    if ekf:
        rival = (
            f" The plain EKF {ekf.failure}."
            if ekf.failure
            else f" The plain EKF has {ekf.late_rmse:.3g}."
        )
    acted = f"restarted the EKF {own.restarts:,} time(s)" if own.restarts else "never had to act"
    yield (
        f"In this run the guard {acted}. Over the second half its RMS error is "
        f"{own.late_rmse:.3g}, at {_cost(own)} a step.{rival}"
    )


def _cost(score: Score) -> str:
    """To two digits, with no exponent."""
    return f"{float(f'{score.us_per_step:.2g}'):g} µs"
