"""The report: one HTML file that needs nothing else, not even a script."""

import base64
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from latex2mathml.converter import convert
from matplotlib import rc_context
from matplotlib.figure import Figure

from .. import __version__
from .._files import PathLike, write_text
from .._html import bullets, element, grid
from .._plain import MOST_SHOWN
from ..errors import InputError
from ..symbolic.bounds import bounds
from ..symbolic.bounds_text import as_html
from ..symbolic.language.parser import symbol
from ..symbolic.language.typesetting import model_latex
from ..symbolic.model import Model, listing
from .data import DesignSummary, Tradeoff
from .plots import plot_tradeoff
from .sections import design_html

_MOST_VERTICES, _MOST_STATES = 16, 8
#: Of a large model, so many equations of each kind are typeset.
_FIRST_EQUATIONS = 4


def write_report(
    path: PathLike,
    model: Model,
    findings: Iterable[str],
    scores_html: str,
    figure: Figure,
    guard: Sequence[str],
    observers: Mapping[str, tuple[DesignSummary, Tradeoff | None]],
) -> None:
    """`guard` is the guarantee of the guarded EKF, if there is one, with its assumptions."""
    title = f"State estimation for {model.name}"
    body = [
        element("h1", title),
        element("p", model.description) if model.description else "",
        f'<div class="summary">{bullets(findings)}</div>',
        element("h2", "Against the baselines"),
        scores_html,
        _picture(figure, "Estimates and errors over time, and the certified envelope"),
        element("h2", "The guarded EKF") + bullets(guard).replace("&lt;=", "≤") if guard else "",
        *(part for name, made in observers.items() for part in _observer(name, *made)),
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


def _observer(name: str, design: DesignSummary, tradeoff: Tradeoff | None) -> Iterator[str]:
    yield element("h2", f"The {name} observer ({design.status})")
    yield design_html(design)
    if tradeoff and not tradeoff.errors:
        yield element("h3", "Speed against noise")
        yield element(
            "p",
            "At this size the report makes no further designs. To see what speed costs, design "
            "with other decays and compare them.",
        )
    elif tradeoff and len(tradeoff.errors) > 1 and 0 < tradeoff.errors[tradeoff.chosen] < math.inf:
        yield element("h3", "Speed against noise")
        unknown = " The design's file does not hold its options, so the others have the defaults."
        yield element(
            "p",
            "The same method, asked for other decay rates. The error is that of the linearised "
            "loop under the model's noise, as a share of each state's size: a guide, not a proof."
            + ("" if tradeoff.has_same_options else unknown),
        )
        yield _picture(plot_tradeoff(tradeoff), "Steady error against the decay rate")


def _picture(figure: Figure, description: str) -> str:
    drawing = io.BytesIO()
    with rc_context({"svg.hashsalt": "obsynth", "svg.fonttype": "path"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    width = round(figure.get_figwidth() * 62)
    image = f'<img src="{source}" alt="{escape(description)}" style="min-width:{width}px">'
    return f'<div class="wide">{image}</div>'


def _equations(model: Model) -> str:
    texts, domain, lead = model.to_dict(), dict(model.domain), ""
    if len(model.states) > MOST_SHOWN:
        named = [*texts.get("definitions", ()), *texts.get("parameters", ())]
        texts, domain = _first_equations(texts), dict.fromkeys(map(symbol, named), (0, 0)) | domain
        lead = element(
            "p",
            f"It has {len(model.states):,} states and {len(model.output_names):,} output(s). These "
            "are its first equations, and the declaration below holds all.",
        )
    # Without a font for mathematics, the dot of a derivative is too faint to see.
    rows = model_latex(texts, domain, rate=r"\frac{d %s}{d t}")
    rows = rows.removeprefix(r"\begin{aligned}").removesuffix(r"\end{aligned}")
    typeset = convert(rf"\begin{{array}}{{rl}}{rows}\end{{array}}", display="block")
    whole = f"<details><summary>As declared</summary>{element('pre', listing(model))}</details>"
    return f'{lead}<div class="wide equations">{typeset}</div>{whole}'


def _first_equations(texts: Mapping[str, Any]) -> dict[str, Any]:
    tables = {
        key: dict(itertools.islice(texts.get(key, {}).items(), _FIRST_EQUATIONS))
        for key in ("dynamics", "outputs")
    }
    return tables | {
        "time": texts["time"],
        "equations": texts.get("equations", [])[:_FIRST_EQUATIONS],
    }


def _bounds(model: Model) -> str:
    try:
        proved = bounds(model)
    except InputError as error:
        return element("p", f"The model as a whole has no bounds: {error}")
    if len(model.states) > MOST_SHOWN:
        *ranges, constants = proved._sections()
        return (
            f"{as_html(model, [constants])}<details><summary>The Jacobians and the nonlinear terms"
            f"</summary>{as_html(model, ranges)}</details>"
        )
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
