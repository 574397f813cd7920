import ast
import re
import tomllib
from pathlib import Path

import obsynth as ob
import pytest

ROOT = Path(__file__).resolve().parent.parent
LAYERS = {"symbolic": 0, "codegen": 1, "models": 1, "numeric": 2, "report": 3, "cli": 4}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_every_package_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    folders = {path.parent for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}
    found = {".".join(("obsynth", *folder.relative_to(ROOT).parts)) for folder in folders}
    assert set(settings["tool"]["setuptools"]["packages"]) == found | {"obsynth"}
    assert settings["project"]["version"] == ob.__version__


def test_a_folder_loads_only_those_below_it():
    for layer, height in LAYERS.items():
        for path in (ROOT / layer).rglob("*.py"):
            depth = len(path.relative_to(ROOT).parts)
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                    assert LAYERS.get(node.module.split(".")[0], 0) <= height, path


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
