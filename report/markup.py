"""Pieces of HTML. Every function here takes plain text, and escapes it."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def bullets(sentences: Iterable[str]) -> str:
    items = "".join(element("li", sentence) for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def grid(rows: Sequence[Sequence[object]]) -> str:
    """A table whose first row and first column are headings. Floats get four digits."""

    def cell(row: int, column: int, value: object) -> str:
        text = f"{value + 0.0:.4g}" if isinstance(value, float) else value
        return element("td" if row and column else "th", text)

    lines = ("".join(cell(i, j, value) for j, value in enumerate(r)) for i, r in enumerate(rows))
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def picture(figure: Figure, description: str) -> str:
    from matplotlib import rc_context

    drawing = io.BytesIO()
    with rc_context({"svg.hashsalt": "obsynth", "svg.fonttype": "path"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    width = round(figure.get_figwidth() * 62)
    image = f'<img src="{source}" alt="{escape(description)}" style="min-width:{width}px">'
    return f'<div class="wide">{image}</div>'
