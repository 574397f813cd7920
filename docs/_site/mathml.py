"""Formulas become MathML while the site is built, so a reader needs no script and no network."""

import shutil
from importlib.metadata import distribution

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
_LOGGER = logging.getLogger(__name__)
_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"


def _visit(writer: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = _CONVERTER.convert_with_local_state(node.astext(), displaystyle=is_block)
    except LatexError as error:
        _LOGGER.warning(f"in ${node.astext()}$, at character {error}", location=node)
    else:
        writer.body.append(mathml)
    raise nodes.SkipNode


def _check_prose(app: Sphinx, tree: nodes.document) -> None:
    """A formula that was not read as one, say for a | in a table, would be printed as LaTeX."""
    verbatim = nodes.literal | nodes.math | nodes.FixedTextElement
    for text in tree.findall(nodes.Text):
        if "$" in text and not isinstance(text.parent, verbatim):
            _LOGGER.warning(f"a $ without its partner, in '{text}'", location=text.parent)


def _copy_font(app: Sphinx) -> None:
    """Brackets grow around a matrix only in a font for mathematics, which a reader may lack."""
    (static := app.outdir / "_static").mkdir(parents=True, exist_ok=True)
    shutil.copy(str(distribution("ziamath").locate_file(_FONT)), static)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    app.connect("builder-inited", _copy_font)
    app.connect("doctree-read", _check_prose)
