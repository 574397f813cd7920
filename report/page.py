"""The report: one HTML file that needs nothing else, not even a script."""

from __future__ import annotations

import math
from collections.abc import Iterator
from html import escape
from importlib.resources import files

from latex2mathml.converter import convert
from matplotlib.figure import Figure

from .. import __version__
from .._files import PathLike, write_text
from ..errors import InputError
from ..numeric.design.designs import Design
from ..numeric.design.tradeoff import plot_tradeoff, tradeoff
from ..numeric.evaluation.comparison import Comparison
from ..symbolic.bounds import bounds
from ..symbolic.language.typesetting import model_latex
from ..symbolic.model import Model
from .markup import bullets, element, grid, picture
from .plots import plot_comparison
from .sections import design_html, scores_html

_MOST_VERTICES, _MOST_STATES = 16, 8


def write_report(comparison: Comparison, path: PathLike) -> None:
    model = comparison.model
    title = f"State estimation for {model.name}"
    figure = plot_comparison(comparison, Figure())
    body = [
        element("h1", title),
        element("p", model.description) if model.description else "",
        f'<div class="summary">{bullets(_summary(comparison))}</div>',
        element("h2", "Against the baselines"),
        scores_html(comparison),
        picture(figure, "Estimates and errors over time, and the certified envelope"),
        *(part for name, made in comparison.designs.items() for part in _observer(name, made)),
        element("h2", "The model"),
        _equations(model),
        element("h2", "Proved bounds"),
        _bounds(model),
        element("footer", f"Made by obsynth {__version__}."),
    ]
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    write_text(
        path,
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>\n{style}</style>\n</head>\n<body>\n"
        + "\n".join(body)
        + "\n</body>\n</html>\n",
    )


def _summary(comparison: Comparison) -> Iterator[str]:
    scores = comparison.scores
    rivals = {
        name: score
        for name, score in scores.items()
        if name not in comparison.designs and not score.failure and score.late_rmse > 0
    }
    best = min(rivals, key=lambda name: rivals[name].late_rmse, default=None)
    for name, made in comparison.designs.items():
        if made.decay:
            unit = "steps" if made.model.discrete else "units of time"
            yield (
                f"The {name} observer is certified: while the assumptions below hold, the bound on "
                f"its error halves every {math.log(2) / made.decay:.3g} {unit}, from any guess."
            )
        else:
            yield f"The {name} observer is UNCERTIFIED: no rate of convergence is proved."
        own = scores[name]
        if own.failure:
            yield f"In this run it failed: {own.failure}."
        elif best:
            yield (
                f"Over the second half of this run its RMS error is {own.late_rmse:.3g}, at "
                f"{own.us_per_step:.2g} µs a step. The best baseline, the {best.upper()}, has "
                f"{rivals[best].late_rmse:.3g} at {rivals[best].us_per_step:.2g} µs, "
                "and no guarantee."
            )


def _observer(name: str, made: Design) -> Iterator[str]:
    yield element("h2", f"The {name} observer ({'certified' if made.certified else 'UNCERTIFIED'})")
    yield design_html(made)
    errors = tradeoff(made)
    if made.decay and len(errors) > 1 and 0 < errors[made.decay] < math.inf:
        yield element("h3", "Speed against noise")
        yield element(
            "p",
            "The same method, asked for other decay rates. The error is that of the linearised "
            "loop under the model's noise, as a share of each state's size: a guide, not a proof.",
        )
        yield picture(plot_tradeoff(errors, made.decay), "Steady error against the decay rate")


def _equations(model: Model) -> str:
    # Without a font for mathematics, the dot of a derivative is too faint to see.
    rows = model_latex(model, rate=r"\frac{d %s}{d t}")
    rows = rows.removeprefix(r"\begin{aligned}").removesuffix(r"\end{aligned}")
    typeset = convert(rf"\begin{{array}}{{rl}}{rows}\end{{array}}", display="block")
    listing = f"<details><summary>As declared</summary>{element('pre', model)}</details>"
    return f'<div class="wide equations">{typeset}</div>{listing}'


def _bounds(model: Model) -> str:
    try:
        proved = bounds(model)
    except InputError as error:
        return element("p", f"The model as a whole has no bounds: {error}")
    parts = [f'<div class="wide">{proved._repr_html_()}</div>']
    is_finite = all(math.isfinite(s.upper - s.lower) for term in proved.terms for s in term.slopes)
    if is_finite and proved.vertex_count <= _MOST_VERTICES and len(model.states) <= _MOST_STATES:
        names = [*(f"{name}'" for name in model.state_names), *model.output_names]
        parts.append("<details><summary>The vertices: df/dx above dh/dx</summary>")
        for number, (A, C) in enumerate(proved.vertices(), 1):
            rows = zip(names, [*A.tolist(), *C.tolist()], strict=True)
            parts.append(
                grid([[f"vertex {number}", *model.state_names], *([n, *r] for n, r in rows)])
            )
        parts.append("</details>")
    return "".join(parts)
