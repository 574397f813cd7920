"""The method scheduled. The simulations rebuild its observer by hand, and run it in SciPy."""

import functools
import json
import subprocess
import sys

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator


def turned(angle):
    """Both states of a pendulum, seen in a frame that turns all the way round."""
    return {"c": f"cos({angle})*p - sin({angle})*q", "s": f"sin({angle})*p + cos({angle})*q"}


SWING, RANGES = {"p": "q", "q": "-sin(p)"}, {"p": (-2, 2), "q": (-2, 2)}
MODELS = {
    "input": ob.Model(SWING, turned("u"), inputs=["u"], domain=RANGES | {"u": (-3.5, 3.5)}),
    "output": ob.Model(
        {"a": "3.4*cos(t)"} | SWING, {"y": "a"} | turned("a"), domain=RANGES | {"a": (-3.5, 3.5)}
    ),
    # The outputs repeat within the domain, so no observer converges from every guess.
    "estimate": ob.Model(
        {"a": "0.2*cos(t)", "b": "1.5*cos(t/2)"},
        {"c": "exp(a)*cos(b)", "s": "exp(a)*sin(b)"},
        name="polar",
        domain={"a": (-0.5, 0.5), "b": (-4, 4)},
        noise={"a": 1e-3, "b": 1e-3, "c": 0.005, "s": 0.005},
        scenario={"x0": [0, 0], "estimate0": [0.1, 0.3], "horizon": 8, "step": 0.02},
    ),
    # The output is blind at p = 0, where the scenario does not go.
    "part": ob.Model(
        {"p": "q", "q": "1.5 - p"},
        {"y": "p^2"},
        domain={"p": (-1, 3), "q": (-2, 2)},
        scenario={"x0": [2, 0], "horizon": 10, "step": 0.02},
    ),
}
STARTS = {"input": [1, 0], "output": [0, 1, 0], "estimate": [0, 0], "part": [2, 0]}


@functools.cache
def made(kind):
    return ob.design(MODELS[kind], "scheduled", cells=200)


def errors(kind, first_error, noise, horizon=8):
    """`noise(t)` adds to the states' rates and to the outputs."""
    design, model = made(kind), MODELS[kind]
    record, size = design.to_dict()["solution"], len(model.states)
    rows = sp.lambdify([model.states, sp.Symbol("u", real=True), model.t], [*model.f, *model.h])
    names = {name.name: tuple(map(float, ends)) for name, ends in model.domain.items()}
    low, high = np.transpose([(names | record["domain"])[name] for name in model.state_names])
    G = [np.array(term["G"], float).T for term in record["terms"] for _ in term["H"]]
    H = np.vstack([np.array(term["H"], float) for term in record["terms"]])
    centred = ob.bounds(model)
    centred = np.vstack([centred.A, centred.C]) + np.hstack(G) * record["centres"] @ H
    pull = np.linalg.solve(record["P"], np.diag(record["pull"]))
    table = design.details["schedule"]
    gains = table and RegularGridInterpolator(list(table.values()), design.details["gains"])

    def rate(t, both):
        (x, z), u = np.split(both, 2), 3.4 * np.sin(2 * t)
        motion, y = np.split(np.add(rows(x, u, t), noise(t)), [size])
        point = np.clip([y[0], *z[1:]] if kind == "output" else z, low, high)
        expected = rows(point, u, t) + centred @ (z - point)
        at = dict(zip(model.state_names, point, strict=True), u=u)
        gain = gains([at[name] for name in table])[0] if table else design.gain
        own = expected[:size] + gain @ (y - expected[size:]) + pull @ (point - z)
        return np.append(motion, own)

    start, t = np.array(STARTS[kind], float), np.linspace(0, horizon, 200)
    both = np.append(start, start - first_error)
    x, z = np.split(solve_ivp(rate, t[[0, -1]], both, "LSODA", t, rtol=1e-6, atol=1e-8).y.T, 2, 1)
    assert (low <= x).all()
    assert (x <= high).all()
    return t, x - z


@pytest.mark.parametrize(("kind", "names"), [("input", ["u"]), ("output", ["a"]), ("part", [])])
def test_v_falls_at_the_certified_rate_from_guesses_far_outside_the_domain(kind, names):
    design = made(kind)
    certificate, size = design.certificate, len(STARTS[kind])
    assert list(design.details["schedule"]) == names
    assert (certificate.region is None) == (kind != "part")
    for first in np.random.default_rng(0).normal(0, 15, (1, size)):
        t, e = errors(kind, first, lambda _: 0)
        level = np.sqrt(np.einsum("ti,ij,tj->t", e, certificate.P, e))
        assert (level[1:] <= level[:-1] * np.exp(-design.decay * t[1]) + 1e-5 * level[0]).all()
        assert (np.linalg.norm(e, axis=1) <= certificate.envelope(t, first) + 1e-6).all()


def test_noise_on_the_output_that_the_gain_depends_on_stays_within_its_bound():
    t, e = errors("output", np.zeros(3), lambda t: np.eye(6)[3] * 0.3 * np.tanh(9 * np.sin(t)), 4)
    bound = made("output").certificate.envelope(t, 0, {"y": 0.3})
    assert bound[0] / 100 < np.linalg.norm(e, axis=1).max() <= bound[0]


@pytest.mark.parametrize("signal", range(4))
def test_the_set_of_first_errors_is_invariant_under_all_the_noise_that_it_allows(signal):
    certificate, name = made("estimate").certificate, "abcs"[signal]
    region, angle = certificate.region, 1.7 * signal
    first = 0.999 * np.linalg.solve(np.linalg.cholesky(region.P).T, [np.cos(angle), np.sin(angle)])
    peak = 0.999 / region.gains[name]
    t, e = errors("estimate", first, lambda t: np.eye(4)[signal] * peak * np.cos(6 * t), 3)
    assert np.einsum("ti,ij,tj->t", e, region.P, e).max() <= 1
    bound = certificate.envelope(t, first, {name: peak})
    assert (np.linalg.norm(e, axis=1) <= bound).all()
    assert np.isfinite(bound).all()
    assert np.isinf(certificate.envelope(t, 1.01 * first)).all()
    assert np.isinf(certificate.envelope(t, first, {name: 1.01 * peak})).all()
    assert np.isinf(certificate.envelope(t, 1.01 * np.linalg.norm(first))).all()


@pytest.mark.parametrize("kind", ["output", "estimate"])
def test_what_runs_is_that_observer(kind):
    first = np.array([0.3, 5, -4] if kind == "output" else [0.9, 0.3])
    t, e = errors(kind, first, lambda _: 0, horizon=1.99)
    starts = {"x0": STARTS[kind], "estimate0": STARTS[kind] - first}
    run = ob.simulate(made(kind), **starts, horizon=t[-1], step=t[1], noise=False)
    np.testing.assert_allclose(run.truth - run.estimate, e, atol=5e-3)


def test_a_regional_certificate_says_so_first_and_everywhere(cli, tmp_path):
    made("estimate").save("d.json")
    summary = cli("verify", "d.json").stdout
    assert "certified in a region only" in summary.splitlines()[0]
    data = cli("verify", "d.json", "--json").data
    assert "e' P e <= 1" in data["status"]
    assert "sup|d(c)|" in data["status"]
    assert data["certificate"]["region"]["P"] == data["certificate"]["P"]
    assert (
        cli("export", "d.json", "-o", "c", "--dt", 0.02, "--estimator", "guarded").returncode == 0
    )
    header = " ".join(file.read_text() for file in (tmp_path / "c").glob("*.h"))
    assert "GUARANTEE: certified in a region only" in header
    for text in (summary, header):
        assert "any first guess" not in " ".join(text.replace("*", " ").split())


@pytest.mark.parametrize("estimator", ["observer", "guarded"])
def test_a_run_from_outside_the_region_says_so_and_has_no_bound(estimator):
    design = made("estimate")
    inside = ob.simulate(design, estimator=estimator)
    assert np.isfinite(inside.envelope).all()
    assert not any("does not cover" in note for note in inside.notes)
    outside = ob.simulate(design, estimator=estimator, estimate0=[0, 3.5])
    assert np.isinf(outside.envelope).all()
    assert "first error is outside" in outside.notes[0]
    assert "certified: in a region" in repr(outside).splitlines()[0]
    assert "any first guess" not in repr(outside)
    replayed = ob.replay(design, outside.log, x0=[0, 3.5], estimator=estimator)
    assert any("first error is outside" in note for note in replayed.notes)


def test_a_plant_that_leaves_the_certified_part_of_the_domain_loses_its_bound():
    low, _ = made("part").certificate.region.domain["p"]
    assert 0 < low < 1
    run = ob.simulate(made("part"), x0=[3, 0], noise=False)
    assert "the plant's p left the certified region" in run.notes[0]
    left = np.maximum.accumulate(run.log.truth["p"] < low)
    assert (np.isinf(run.envelope) == left).all()


def scaled(key, factor):
    return lambda table: table.update({key: (np.array(table[key]) * factor).tolist()})


@pytest.mark.parametrize(
    ("kind", "part", "edit"),
    [
        ("estimate", "solution", scaled("P", 0.02)),
        ("estimate", "solution", scaled("gains", -1)),
        ("estimate", "solution", scaled("decay", 3)),
        ("estimate", "solution", scaled("pull", 0.01)),
        ("estimate", "solution", lambda record: record["cells"].update(b=3)),
        ("estimate", "certificate", lambda claims: claims.pop("region")),
        ("estimate", "certificate", lambda claims: scaled("P", 0.9)(claims["region"])),
        ("estimate", "certificate", lambda claims: claims["region"].update(P=None)),
        ("estimate", "certificate", lambda claims: claims["region"]["gains"].update(c=0.1)),
        ("part", "solution", lambda record: record.update(domain={})),
        ("part", "certificate", lambda claims: claims["region"].update(domain={"p": [-1, 3]})),
        ("input", "solution", lambda record: record["gains"].reverse()),
    ],
)
def test_an_edited_file_is_refused(kind, part, edit, tmp_path):
    saved = made(kind).to_dict()
    edit(saved[part])
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError):
        ob.load_design(tmp_path / "d.json")


def test_a_saved_design_is_checked_with_no_solver(tmp_path):
    made("part").save(tmp_path / "d.json")
    code = (
        "import sys, obsynth; assert obsynth.load_design(sys.argv[1]).certificate.region; "
        "assert not [m for m in sys.modules if m.endswith(('picos', 'cvxopt', 'blocks', 'lmis'))"
        " and 'certificates' not in m]"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "d.json"], check=True)


def test_auto_takes_it_last():
    plain = ob.design(ob.Model(SWING, {"y": "p"}), decay=1)
    assert "comes last" in plain.alternatives["scheduled"]
    assert ob.design(MODELS["input"], decay=0.5).method == "scheduled"


def test_a_box_of_first_errors_is_held_or_refused():
    design = ob.design(
        MODELS["estimate"], "scheduled", decay=0.5, first_error=[0.2, 0.4], cells=200
    )
    assert all(design.certificate.region.level([0.2, b]) < 1 for b in (0.4, -0.4))
    with pytest.raises(ob.NoDesignError, match="first_error"):
        ob.design(MODELS["estimate"].replace(scenario={}), "scheduled", first_error=[0.2, 7])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "w"}, "variable"),
        ({"schedule": "t"}, "Choose from: a, b"),
        ({"schedule": {"b": 99}}, "fewer pieces"),
        ({"schedule": 3}, "list of names"),
        ({"first_error": [1]}, "first_error"),
        ({"cells": 0}, "cells"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.design(MODELS["estimate"], "scheduled", **options)


def test_the_generator_is_certified_for_its_scenario(root):
    file = root / "tests/field/syncgen.toml"
    design = ob.design(file, "scheduled", decay=0.1, schedule="none", cells=150)
    guarded, ekf = (ob.simulate(design, estimator=kind) for kind in ("guarded", "ekf"))
    assert np.isfinite(guarded.envelope).all()
    assert all(guarded.rmse[state] <= 1.1 * ekf.rmse[state] for state in ekf.rmse)


def test_a_run_gives_its_region_in_json(cli):
    made("estimate").save("d.json")
    region = cli("simulate", "d.json", "--horizon", 1, "--json").data["certificate"]["region"]
    assert np.allclose(region["P"], made("estimate").certificate.region.P)
