"""What programs may rely on. `surface.json` may gain entries, and never loses one.

`python tests/test_surface.py` adds today's surface to it.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import obsynth as ob
import pytest
from obsynth.cli.main import main

HERE = Path(__file__).resolve().parent
RECORD = HERE / "surface.json"


def parameters(function):
    """Each with its position, if it can be given by position, and whether it is required."""
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        is_placed = given.kind in (given.POSITIONAL_ONLY, given.POSITIONAL_OR_KEYWORD)
        yield given.name
        yield from [f"{given.name} at {place}"] * is_placed
        yield from [f"{given.name} is optional"] * (given.default is not given.empty)


def members(value):
    for name in (name for name in dir(value) if not name.startswith("_")):
        yield name
        member = getattr(type(value), name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from (f"{name}: {entry}" for entry in parameters(member))


def keys(data, prefix=""):
    for key, value in data.items() if isinstance(data, dict) else ():
        yield prefix + key
        inner = value[0] if isinstance(value, list) and value else value
        yield from () if key == "left_domain" else keys(inner, f"{prefix}{key}.")


def printed(*words):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([str(word) for word in words])
    return text.getvalue()


def python_surface(folder):
    design = ob.design("pendulum", "polytopic", decay=1)
    run, bounds = ob.simulate(design, horizon=1), ob.bounds("pendulum")
    comparison = ob.compare(design, horizon=1, baselines=["ekf"])
    campaign = ob.campaign(design, trials=2, horizon=1, baselines=["ekf"])
    results = [
        design, design.model, run, run.log, ob.stream(design), bounds, bounds.jacobian,
        bounds.terms[0], comparison, comparison.scores["ekf"], campaign, campaign.summary["ekf"],
        ob.export(design, folder, dt=0.01), ob.NoDesignError("none"),
    ]  # fmt: skip
    yield "obsynth", ob.__all__
    for name in ob.__all__:
        if not (inspect.isclass(value := getattr(ob, name)) and name not in ("Model", "Stream")):
            yield f"{name}()", parameters(value)
    yield from ((type(result).__name__, members(result)) for result in results)
    yield "saved design", design.to_dict()
    yield "saved stream", ob.stream(design).save()
    header = (folder / "pendulum_observer.h").read_text()
    yield "C", re.findall(r"\bpendulum_observer_\w+", header, flags=re.I)


def method_surface():
    for path in sorted(HERE.glob("saved/version-*/*.json")):
        design = ob.load_design(path)
        yield f"details of {path.stem}", keys(dict(design.details))
        if design.certificate:
            yield type(design.certificate).__name__, members(design.certificate)
        with pytest.raises(ob.InputError) as refusal:
            ob.design(design.model, design.method, **{"?": 1})
        yield f"options of {design.method}", re.findall(r"\w+", str(refusal.value).split(":")[-1])


def command_surface(folder):
    saved, log = folder / "design.json", folder / "log.csv"
    brief = ["--horizon", 1, "--baselines", "ekf"]
    calls = {
        "models": [],
        "bounds": ["pendulum", "--vertices"],
        "design": ["pendulum", "-o", saved],
        "verify": [saved],
        "simulate": [saved, "--horizon", 1, "--save-log", log],
        "replay": [saved, log],
        "compare": [saved, *brief],
        "campaign": [saved, "--trials", 2, *brief],
        "export": [saved, "--dt", 0.01, "-o", folder],
        "fit": ["pendulum", log, "--noise"],
        "reproduce": ["khalin", "-o", folder],
    }
    for command, words in calls.items():
        flags = re.findall(r"^  (-\w)?.*?(--[\w-]+)", printed(command, "--help"), flags=re.M)
        yield f"flags of {command}", (flag for pair in flags for flag in pair if flag)
        yield f"JSON of {command}", keys(json.loads(printed(command, *words, "--json")))
    refused = printed("design", "pendulum", "--reject-hz", 0, "--json")
    yield "JSON of a refusal", keys(json.loads(refused))


def surface(folder):
    parts = (python_surface(folder), method_surface(), command_surface(folder))
    return {title: set(entries) for part in parts for title, entries in part}


def test_nothing_that_was_released_is_gone(tmp_path):
    today = surface(tmp_path)
    released = json.loads(RECORD.read_text())
    gone = {title: set(old) - today.get(title, set()) for title, old in released.items()}
    assert not {title: names for title, names in gone.items() if names}


if __name__ == "__main__":
    before = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    with tempfile.TemporaryDirectory() as scratch:
        now = surface(Path(scratch))
    both = {key: sorted({*before.get(key, ()), *now.get(key, ())}) for key in before | now}
    rows = (f" {json.dumps(title)}: {json.dumps(entries)}" for title, entries in both.items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
