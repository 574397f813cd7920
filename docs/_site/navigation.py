"""The sidebar is read from index.md: a group for each section, with the pages that it links to."""

import re
from posixpath import dirname

from sphinx.application import Sphinx

# Where a page goes that the index does not list, by its folder.
_SECTIONS = {"": "Guides", "examples": "Worked examples", "methods": "Methods"}


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "index":
        return
    _, *parts = re.split(r"^## (.*)\n", source[0], flags=re.M)
    groups = {
        title: re.findall(r"^(?:\||-) \[[^]]*\]\((\w[\w/-]*)\.md\)", text, flags=re.M)
        for title, text in zip(parts[::2], parts[1::2], strict=True)
    }
    for other in sorted(app.env.found_docs.difference([page], *groups.values())):
        groups[_SECTIONS[dirname(other)]].append(other)
    for title, pages in groups.items():
        if pages:
            lines = ["```{toctree}", ":hidden:", f":caption: {title}", "", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_sidebar)
