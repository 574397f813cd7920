"""The layout that docs/architecture.md describes."""

import ast
import graphlib
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric import methods

ROOT = Path(__file__).resolve().parent.parent
PAGE = (ROOT / "docs" / "architecture.md").read_text()
LAYERS = [(), *(tuple(row.split("/")) for row in re.findall(r"^\| `([\w/]+)/` \|", PAGE, re.M))]
FOLDERS = sorted({layer[0] for layer in LAYERS[1:]})
FILES = [*ROOT.glob("[!_]*.py"), *ROOT.glob("_[!_]*.py")]
FILES += [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]


def name_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


MODULES = {name_of(path): path for path in FILES}


def imports(text, package):
    """Every module of ours that is named: inside functions, and for annotations too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("obsynth") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            assert not node.module.startswith("obsynth")
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1]
            base += tuple(node.module.split(".")) if node.module else ()
            for alias in node.names:
                yield (*base, alias.name) if (*base, alias.name) in MODULES else base


GRAPH = {
    name: set(imports(path.read_text(), path.relative_to(ROOT).parts[:-1])) - {()}
    for name, path in MODULES.items()
}


def layer_of(name):
    folder = MODULES[name].relative_to(ROOT).parts[:-1]
    return LAYERS.index(folder[:2] if folder[:2] == ("numeric", "methods") else folder)


def test_an_import_inside_a_function_is_seen():
    text = "def f():\n    if True:\n        from ..design import auto"
    assert list(imports(text, ("numeric", "plant"))) == [("numeric", "design", "auto")]


def test_a_folder_imports_only_from_those_above_it():
    edges = [(name, other) for name, others in GRAPH.items() for other in others]
    assert len(edges) > len(MODULES)
    assert not [(name, other) for name, other in edges if layer_of(other) > layer_of(name)]


def test_there_is_no_import_cycle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_no_method_is_imported_from_outside_its_folder():
    for name, others in GRAPH.items():
        for other in others:
            if other[:2] == ("numeric", "methods") and other[2:] not in ((), ("base",)):
                assert name[:3] == other[:3]


def test_the_wheel_takes_every_file():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = settings["tool"]["setuptools"]["package-data"]["obsynth"]
    taken = {path for pattern in patterns for path in ROOT.glob(pattern)}
    files = {path for folder in FOLDERS for path in (ROOT / folder).rglob("*.*")}
    assert not {path for path in files - taken if path.suffix != ".pyc"}
    assert settings["project"]["version"] == ob.__version__


@pytest.fixture
def riccati(tmp_path, monkeypatch):
    source, line = re.findall(r"^```py\n(.*?)^```", PAGE, flags=re.S | re.M)
    assert len(source.splitlines()) < 100
    ((name, home),) = ast.literal_eval(f"{{{line}}}").items()
    (tmp_path / "added" / name).mkdir(parents=True)
    (tmp_path / "added" / name / "__init__.py").write_text(source)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path / "added")])
    monkeypatch.setitem(methods.METHODS, name, home)
    yield name
    del sys.modules[f"{methods.__name__}.{name}"]


def test_the_example_of_a_new_method_works(riccati, cli):
    made = cli("design", "pendulum", "--method", riccati, "--decay", 2, "-o", "d.json")
    assert made.returncode == 0
    design = ob.load_design("d.json")
    run = ob.simulate(design, noise=False, horizon=8)
    error = np.linalg.norm(run.error, axis=1)
    assert (error <= run.envelope + 1e-9).all()
    assert error[-1] < 1e-2 * error[0]
    assert riccati in ob.design("pendulum").alternatives
    assert ob.design("pendulum", "internal-model", observer=design, reject_hz=50).certified
    assert ob.export(design, "c", dt=0.01).certified
    with pytest.raises(ob.NoDesignError, match="Raise q"):
        ob.design("pendulum", riccati, q=1e-3)
