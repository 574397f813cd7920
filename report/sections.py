"""Designs and scores as HTML, for the report and for notebooks."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..numeric.design.summary import gain_rows, guarantee, verdicts
from ..numeric.evaluation.comparison import figure_text, remark
from .markup import bullets, element, grid

if TYPE_CHECKING:
    from ..numeric.design.designs import Design
    from ..numeric.evaluation.comparison import Comparison


def design_html(design: Design) -> str:
    certificate = design.certificate
    parts = [element("h3", "What is guaranteed")]
    if certificate:
        parts.append(
            element("p", "e is the true state less the estimate, and |e| its Euclidean norm.")
        )
    parts.append(bullets(sentence.replace("<=", "≤") for sentence in guarantee(certificate)))
    if certificate:
        parts += [element("h3", "What that assumes"), bullets(certificate.assumptions)]
    parts += [element("h3", "Gain"), grid(gain_rows(design)), bullets(design.notes)]
    if design.alternatives:
        parts += [element("h3", "Why this method"), bullets(verdicts(design))]
    return "".join(parts)


def scores_html(comparison: Comparison) -> str:
    has_truth = comparison.scored_on == "truth"
    columns = {
        "estimator": list(comparison.scores),
        **{
            title: [read(score) for score in comparison.scores.values()]
            for title, read in (
                ("certified", lambda score: "yes" if score.certified else "no"),
                ("RMSE", lambda score: figure_text(score.rmse)),
                ("RMSE, second half", lambda score: figure_text(score.late_rmse)),
                ("settling time", lambda score: figure_text(score.settling_time) * has_truth),
                ("µs per step", lambda score: figure_text(score.us_per_step, 3)),
                ("remarks", remark),
            )
        },
    }
    kept = [[title, *cells] for title, cells in columns.items() if any(cells)]
    what = "the true state" if has_truth else "the next measurement, for want of a true state"
    start, end = comparison.window
    caption = (
        f"Every estimator had the same {len(comparison.log):,} "
        f"{'simulated' if comparison.simulated else 'logged'} samples and the same first guess. "
        f"Errors are against {what}, from t = {start:g} to {end:g}."
    )
    return element("p", caption) + grid(list(zip(*kept, strict=True))) + bullets(comparison.notes)
