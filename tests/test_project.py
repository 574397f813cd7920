import re
from pathlib import Path

import obsynth as ob
import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in ob.__all__:
        assert callable(getattr(ob, name)), name
        assert f"`{name}" in reference, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    assert not re.search(r"!\[[^]]*\]\((https?:)?//", prose), "the site must need no network"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__docs__"}
    for block in python_blocks(page):
        if "import control" in block:
            pytest.importorskip("control")
        exec(compile(block, str(page), "exec"), namespace)
