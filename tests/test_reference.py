"""The reference is made from docstrings and parsers, so these must describe all that is public."""

import dataclasses
import inspect
import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import obsynth as ob
import pytest
from obsynth.cli.main import COMMANDS
from obsynth.numeric.methods import METHODS, method_named

HERE = Path(__file__).resolve().parent
SITE = HERE.parent / "docs" / "_site"
reference = SimpleNamespace(**runpy.run_path(SITE / "python_reference.py"))
PUBLIC = reference.PUBLIC
CLASSES = {name: kind for name, kind in PUBLIC.items() if name[0].isupper()}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
FUNCTIONS |= {name: PUBLIC[name] for name in reference.CONSTRUCTED}
FUNCTIONS |= {
    f"{name}.{key}": member
    for name, kind in CLASSES.items()
    for key, member in reference.members(kind).items()
    if callable(member)
}


def described(value, section="param"):
    return [name for names, text in reference.entries(value, section) if text for name in names]


def faults(function, hidden=()):
    given, said = set(reference.arguments(function)) - set(hidden), described(function)
    if not reference.parsed(function).short_description:
        yield "no summary"
    yield from (f"{name} has no description" for name in sorted(given - set(said)))
    yield from (f"{name} does not exist" for name in sorted(set(said) - given))
    for names, text in reference.entries(function):
        if home := re.fullmatch(r"As in `(\w+)`\.", text):
            lacking = sorted(set(names) - set(described(PUBLIC[home[1]])))
            yield from (f"{home[1]} does not describe {name}" for name in lacking)
        passes_on = names[0].startswith("**") and function is not ob.design  # see METHODS below
        if passes_on and not FUNCTIONS.keys() & re.findall(r"`(\w+)`", text):
            yield f"{names[0]} does not say whose options they are"


def test_each_kind_of_fault_is_found():
    def function(log, new, colour, **rest):
        """Summary.

        Args:
            log, colour: As in `replay`.
            old: Gone.
            **rest: Others.
        """

    assert list(faults(function)) == [
        "new has no description",
        "old does not exist",
        "replay does not describe colour",
        "**rest does not say whose options they are",
    ]


def test_every_public_name_is_in_the_reference():
    assert {name for name in PUBLIC if hasattr(ob, name)} == set(ob.__all__)
    released = json.loads((HERE / "surface.json").read_text())
    assert {title for title in released if re.fullmatch(r"[A-Z]\w+", title)} <= CLASSES.keys()
    assert {kind.__name__ for kind in ob.Certificate.__subclasses__()} <= CLASSES.keys()


def test_every_argument_is_described():
    found = {name: list(faults(function)) for name, function in FUNCTIONS.items()}
    found |= {name: list(faults(method_named(name).solve, ["model"])) for name in METHODS}
    assert not {name: lines for name, lines in found.items() if lines}


@pytest.fixture(scope="module")
def instances():
    """Of the classes whose attributes are not declared."""
    design = ob.load_design(HERE / "saved" / "version-1" / "polytopic.json")
    made = design, design.model, ob.stream(design), ob.NoDesignError("none")
    return {type(value): value for value in made}


@pytest.mark.parametrize("name", CLASSES)
def test_every_attribute_is_described(name, instances):
    kind = CLASSES[name]
    if dataclasses.is_dataclass(kind) or kind not in instances:
        fields = inspect.get_annotations(kind)
    else:
        fields = vars(instances[kind])
    members = reference.members(kind)
    public = {field for field in fields if not field.startswith("_")} - members.keys()
    assert sorted(described(kind, "attribute")) == sorted(public)
    assert not (kind.__doc__ or "").startswith(f"{name}(")  # what a dataclass makes up
    assert all(reference.parsed(value).short_description for value in (kind, *members.values()))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_described(command):
    parser = runpy.run_path(SITE / "cli_reference.py")["parser_of"](command)
    assert not [action.dest for action in parser._actions if not action.help]
    assert f"| `{command}" in (SITE.parent / "cli.md").read_text()
