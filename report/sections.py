"""A design as HTML, for the report and for notebooks."""

from .._html import bullets, element, grid
from .data import DesignSummary


def design_html(design: DesignSummary) -> str:
    parts = [element("h3", "What is guaranteed")]
    if design.assumptions:
        parts.append(
            element("p", "e is the true state less the estimate, and |e| its Euclidean norm.")
        )
    parts.append(bullets(sentence.replace("<=", "≤") for sentence in design.guarantee))
    if design.assumptions:
        parts += [element("h3", "What that assumes"), bullets(design.assumptions)]
    parts += [element("h3", "Gain"), grid(design.gain), bullets(design.notes)]
    if design.verdicts:
        parts += [element("h3", "Why this method"), bullets(design.verdicts)]
    return "".join(parts)
