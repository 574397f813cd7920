"""Sphinx's settings for `make docs`. The pages are plain Markdown: `_site/` adds the rest."""

import sys
from pathlib import Path

import obsynth

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "obsynth"
release = obsynth.__version__
extensions = ["myst_parser", "mathml", "navigation", "python_reference", "cli_reference"]
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # it would turn --flag into a dash, and x' into a quotation mark
highlight_language = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "obsynth"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
