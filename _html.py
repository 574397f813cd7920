"""Pieces of HTML. Every function here takes plain text, and escapes it."""

from collections.abc import Iterable, Sequence
from html import escape


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def bullets(sentences: Iterable[str]) -> str:
    items = "".join(element("li", sentence) for sentence in sentences)
    return f"<ul>{items}</ul>" if items else ""


def grid(rows: Sequence[Sequence[object]], has_header: bool = True) -> str:
    """A table whose first row and first column are headings. Floats get four digits."""

    def cell(row: int, column: int, value: object) -> str:
        text = f"{value + 0.0:.4g}" if isinstance(value, float) else value
        return element("td" if (row or not has_header) and column else "th", text)

    lines = ("".join(cell(i, j, value) for j, value in enumerate(r)) for i, r in enumerate(rows))
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
