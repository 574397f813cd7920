"""Designs that a release wrote. Never edit one: every later release must open and run it alike."""

import json
from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.methods import METHODS

SAVED = Path(__file__).parent / "saved"
DESIGNS = sorted(SAVED.glob("version-*/*.json"))


def last_estimate(design):
    model, count = design.model, 60
    t = np.arange(count) * (1 if model.discrete else design.details.get("dt") or 0.01)
    names = (*model.input_names, *model.output_names)
    waves = {
        name: 0.2 + 0.1 * np.sin(np.arange(count) / 9 + phase) for phase, name in enumerate(names)
    }
    return ob.replay(design, {"t": t} | waves, x0=[0.3] * len(model.states)).estimate[-1]


@pytest.mark.parametrize("path", DESIGNS, ids=lambda path: path.stem)
def test_a_released_design_is_proved_and_gives_the_same_estimates(path):
    written = json.loads(path.read_text(encoding="utf-8"))
    design = ob.load_design(path)
    assert design.method == written["method"]
    assert design.decay == (written["certificate"] or {}).get("decay")
    expected = json.loads((SAVED / "estimates.json").read_text())[f"{path.parent.name}/{path.stem}"]
    np.testing.assert_allclose(last_estimate(design), expected, rtol=1e-4, atol=1e-7)


def test_every_method_has_one():
    methods = {json.loads(path.read_text(encoding="utf-8"))["method"] for path in DESIGNS}
    assert methods == set(METHODS)


@pytest.mark.parametrize(
    "path",
    [p for p in DESIGNS if p.stem not in ("coordinates", "stand-ins")],
    ids=lambda path: path.stem,
)
def test_a_method_that_does_not_fit_its_model_fails_the_check(path, tmp_path):
    saved = json.loads(path.read_text(encoding="utf-8"))
    misfit = ob.Model({"x": "-x"}, {"y": "x"}, time="discrete")
    if saved["method"] not in ("unknown-input", "proportional-integral"):
        misfit = ob.Model(states=["x", "z"], equations=["der(x) = z", "0 = x + z"], outputs=["x"])
    (tmp_path / "d.json").write_text(json.dumps(saved | {"model": misfit.to_dict(), "order": {}}))
    with pytest.raises(ob.CertificateError, match="does not fit its model"):
        ob.load_design(tmp_path / "d.json")


@pytest.mark.parametrize("path", sorted(SAVED.glob("streams-1/*.json")), ids=lambda path: path.stem)
def test_a_released_stream_goes_on_as_it_did(path):
    live = ob.stream(SAVED / "version-1" / path.name).resume(path)
    model, step = live.model, live.design.details.get("dt") or 0.01
    for k in range(25, 40):
        y = 0.2 + 0.1 * np.sin(k / 9 + np.arange(len(model.output_names)))
        live.step(k * step, [0.2] * len(model.inputs) or None, None if k % 7 == 3 else y)
    expected = json.loads((SAVED / "estimates.json").read_text())[f"streams-1/{path.stem}"]
    np.testing.assert_allclose(live.estimate, expected, rtol=1e-6)
