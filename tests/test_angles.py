"""Wrapped sensors, against the same estimators on readings that never wrap."""

import functools
import json

import numpy as np
import obsynth as ob
import pytest
from c_programs import STRICT, output_of
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.codegen.c import cache
from obsynth.numeric.runtime.runs import trace_of
from obsynth.symbolic.unwrapping import unwrapping
from scipy.integrate import solve_ivp

TURN = 2 * np.pi
ROTOR = ob.Model(
    {"th": "w", "w": "u - 2*sin(th) - 0.2*w"},
    {"a": "th"},
    inputs=["u"],
    angles=["th", "a"],
    domain={"w": [-30, 30]},
    noise={"a": 0.01, "w": 0.05},
    scenario={"x0": [1, 10], "horizon": 6, "step": 0.01, "inputs": {"u": 2}},
)
WHEEL = ob.Model({"th": "w", "w": "0"}, {"a": "th"}, noise={"a": 0.01, "w": 0.01})
METHODS = [
    ("polytopic", None),
    ("polytopic", 0.01),
    ("sampled", 0.01),
    ("reduced-order", None),
    ("dynamic-extension", None),
]


def wrap(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


@functools.cache
def made(method="polytopic", dt=None, angles=("th", "a"), base=ROTOR):
    options = {"dt": dt} if dt else {}
    return ob.design(base.replace(angles=angles), method, decay=3, **options)


@functools.cache
def spun():
    t = np.arange(600) * 0.01
    rate = lambda _, x: [x[1], 2 - 2 * np.sin(x[0]) - 0.2 * x[1]]  # noqa: E731
    th, w = solve_ivp(rate, (0, 6), [1, 10], t_eval=t, rtol=1e-10, atol=1e-10).y
    a = th + 0.01 * np.random.default_rng(0).normal(size=len(t))
    return {"t": t, "u": 2 + 0 * t, "a": a, "th": th, "w": w}


def as_logged(log):
    return log | {name: log[name] % TURN for name in ("a", "th")}


def assert_same(run, plain, tolerance=1e-8):
    assert np.abs(wrap(run["th"] - plain["th"])).max() < tolerance
    assert np.abs(run["w"] - plain["w"]).max() < tolerance
    assert np.abs(run["th"]).max() <= np.pi
    assert run.rmse == pytest.approx(plain.rmse, rel=1e-4)


@pytest.mark.parametrize(("method", "dt"), METHODS)
def test_an_observer_runs_as_on_readings_that_never_wrap(method, dt):
    design = made(method, dt)
    unaware = type(design)(ROTOR.replace(angles=[]), method, design._record)
    run = ob.replay(design, as_logged(spun()), x0=[-5 * TURN, 0])
    assert_same(run, ob.replay(unaware, spun(), x0=[0, 0]))
    assert not any("jumps" in note or "outlier" in note for note in run.notes)


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "mhe"])
def test_a_filter_and_its_smoother_do_too(estimator):
    options = {"estimator": estimator, "gate": 5, "P0": [0.4, 100], "smooth": estimator != "ukf"}
    log = {name: values[:200] for name, values in spun().items()}
    run = ob.replay(ROTOR, as_logged(log), x0=[3 * TURN, 5], **options)
    assert_same(run, ob.replay(ROTOR.replace(angles=[]), log, x0=[0, 5], **options), 1e-6)
    assert not run.gated.any()


def test_the_mhe_is_smoothed_beside_an_algebraic_state():
    equations = ["der(th) = w", "der(w) = i - sin(th)", "0 = 3 - i - 0.1*w"]
    model = ob.Model(
        states=["th", "w", "i"], equations=equations, outputs={"a": "th"}, angles=["th", "a"],
        noise={"a": 0.01, "w": 0.01},
    )  # fmt: skip
    run = ob.simulate(model, x0=[1, 5, 0], horizon=4, step=0.02, estimator="mhe", smooth=True)
    assert max(run.rmse.values()) < 0.02


@settings(max_examples=25)
@given(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3), st.sampled_from(METHODS[:4:2]))
def test_the_bound_holds_from_any_guess(angle, rate, method):
    """Also from a rate that the samples alias, where a wrapped innovation would lock."""
    design, log = made(*method), spun() | {"a": spun()["th"]}
    run = ob.replay(design, as_logged(log), x0=[angle, rate + TURN / 0.01])
    first = np.hypot(wrap(angle - 1), rate + TURN / 0.01 - 10)
    bound = design.certificate.envelope(run.t, first, {"a": 3e-5})
    assert (np.linalg.norm(run.error, axis=1) <= bound).all()
    assert np.abs(run.error[-1]).max() < 0.01


@pytest.mark.parametrize("method", METHODS[:4:2])
@pytest.mark.parametrize("has_rows", [True, False])
def test_the_turns_in_a_gap_are_predicted(method, has_rows):
    design, t = made(*method, base=WHEEL), np.arange(900) * 0.01
    is_lost = (t > 5) & (t < 7)
    log = {"t": t, "a": np.where(is_lost, np.nan, wrap(5 * t)), "th": 5 * t, "w": 5 + 0 * t}
    log = log if has_rows else {name: values[~is_lost] for name, values in log.items()}
    assert max(ob.replay(design, log).rmse_between(5).values()) < 1e-4


def test_the_guard_leaves_a_healthy_filter_alone_and_a_stream_resumes():
    log, options = as_logged(spun()), {"estimator": "guarded", "gate": 5, "x0": [50, 0]}
    run = ob.replay(made(), log, **options)
    assert not len(run.restarts)
    assert_same(run, ob.replay(ROTOR, log, **options | {"estimator": "ekf"}))
    stream, rows = ob.stream(made(), **options), []
    for k, sample in enumerate(zip(log["t"], log["u"], log["a"], strict=True)):
        if k == 300:
            stream = ob.stream(made(), **options).resume(json.loads(json.dumps(stream.save())))
        rows.append(stream.step(*sample))
    assert np.array_equal(rows, run.estimate)


def test_the_ukf_takes_the_mean_of_a_bearing_across_its_cut():
    def seen(side):
        """The scene is mirrored, so that the bearing lies at pi or at 0."""
        outputs = {"b": "atan2(y, x)", "r": "sqrt(x**2 + y**2)"}
        noise = {"b": 0.02, "r": 0.1, "y": 0.1}
        model = ob.Model({"x": "0", "y": "0"}, outputs, angles=["b"], noise=noise)
        b = 0.02 * np.random.default_rng(1).normal(size=50)
        log = {"t": np.arange(50.0), "b": wrap(b if side > 0 else np.pi - b), "r": 5 + 0 * b}
        return ob.replay(model, log, estimator="ukf", x0=[4 * side, 0.1], P0=[1, 1]).estimate

    assert seen(-1) == pytest.approx(seen(1) * [-1, 1], abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "suits_any_guess", "anchored"),
    [
        ({"angles": ["a", "th"]}, True, []),
        ({"angles": ["a"]}, False, []),
        ({"angles": ["a", "th"], "outputs": {"a": "4*th"}}, False, []),
        ({"angles": ["a", "th"], "domain": {"th": [2, 4]}}, True, [0]),
        ({"angles": ["a", "b", "th"], "outputs": {"a": "3*th + 1", "b": "th"}}, True, [0]),
        ({"angles": ["a", "th"], "outputs": {"a": "th", "b": "th"}}, True, [0]),
    ],
)
def test_what_a_first_guess_must_know(changes, suits_any_guess, anchored):
    model = WHEEL.replace(**changes)
    assert (unwrapping(model).suits_any_guess, [*unwrapping(model).anchors]) == (
        suits_any_guess,
        anchored,
    )
    design = ob.design(model, "polytopic", decay=3)
    is_warned = any("Not every first guess" in text for text in design.certificate.assumptions)
    assert is_warned != suits_any_guess
    run = ob.simulate(design, x0=[3, 0.1], estimate0=[-20, 0], horizon=6, step=0.01, noise=False)
    assert (abs(run.error[-1, 0]) < 1e-3) == suits_any_guess == (run.envelope is not None)
    assert any("holds only from" in note for note in run.notes) != suits_any_guess
    assert not any("exceeded the certified" in note or "measured" in note for note in run.notes)


def test_simulated_sensors_wrap_and_scores_and_plots_do_not_mind():
    run = ob.simulate(made(), estimate0=[1 + 40 * TURN, 10], noise=False)
    assert run.log.y[:, 0] == pytest.approx(wrap(run.truth[:, 0]))
    assert run.envelope.max() < 0.01
    trace = trace_of(run)
    assert np.abs(trace.estimates["th"] - trace.truth["th"]).max() < 1e-3
    assert np.abs(np.diff(trace.truth["th"])).max() < 0.2
    fast = ob.simulate(made(), step=0.5)
    assert np.isinf(fast.envelope[1:]).all()
    assert any("more than pi" in note for note in fast.notes)
    blind = {name: as_logged(spun())[name] for name in ("t", "u", "a")}
    for score in ob.compare(made(), log=blind, baselines="ekf").scores.values():
        assert score.late_rmse < 0.012


@pytest.mark.parametrize(("turn", "remedy"), [(TURN, 'add "a" to angles'), (360, "to radians")])
def test_an_undeclared_wrap_gets_a_note(turn, remedy):
    t, design = np.arange(700) * 0.01, made(angles=(), base=WHEEL)
    a = wrap(3 * t) * turn / TURN
    stream = ob.stream(design)
    for sample in zip(t, a, strict=True):
        stream.step(sample[0], None, sample[1])
    for notes in (stream.notes, ob.replay(design, {"t": t, "a": a}).notes):
        assert any("at t = 1.05. " in note and remedy in note for note in notes)
    wild = {"t": np.arange(1e4), "a": np.random.default_rng(0).normal(0, turn / 3, 10_000)}
    assert not any("jumps" in note for note in ob.replay(design, wild).notes)


@pytest.mark.parametrize("method", METHODS[:3])
def test_other_tools_get_an_observer_that_unwraps(method):
    design = made(*method, base=WHEEL)
    block, z = ob.to_casadi(design), ob.initial_state(design, [40, 0], y=[0])
    if method[1]:
        for k in range(500):
            z = block(z, 0, [], wrap(0.2 * k))[0]
    else:
        rate = lambda t, z: block(z, t, [], wrap(20 * t))[0].full().ravel()  # noqa: E731
        z = solve_ivp(rate, (0, 5), z, "LSODA", rtol=1e-8, max_step=0.05).y[:, -1]
    assert block(z, 5, [], wrap(100))[1].full().ravel() == pytest.approx([wrap(100), 20], abs=1e-3)


HOURS = r"""
#include "o.c"
#include <stdio.h>
int main(void) {
    o_state state; float x[2], y; double worst[2] = {0, 0}; long k;
    o_init(&state, 0);
    for (k = 0; k < 1080000; ++k) {
        y = (float)fmod(0.5 * k, 2 * M_PI);
        if (o_step(&state, 0, &y, x)) return 1;
        if (k < 2000) continue;
        worst[0] = fmax(worst[0], fabs(remainder(x[0] - 0.5 * k, 2 * M_PI)));
        worst[1] = fmax(worst[1], fabs(x[1] - 50.0));
    }
    return printf("%g %g", worst[0], worst[1]) < 0;
}
"""


@pytest.mark.parametrize(
    ("estimator", "method"),
    [("observer", method) for method in METHODS[:4]]
    + [(name, METHODS[0]) for name in ("guarded", "ekf", "ukf")],
)
def test_single_precision_turns_for_three_hours(tmp_path, estimator, method):
    try:
        cc = list(cache.compiler())
    except cache.NoCompilerError:
        pytest.skip("no C compiler")
    design, program = made(*method, base=WHEEL), tmp_path / "run"
    ob.export(design, tmp_path, dt=0.01, estimator=estimator, precision="single", name="o")
    output_of(*cc, *STRICT, "o.c", "o_selftest.c", "-lm", "-o", program, cwd=tmp_path)
    output_of(program)
    (tmp_path / "main.c").write_text(HOURS)
    output_of(*cc, "-O1", "main.c", "-lm", "-o", program, cwd=tmp_path)
    angle, rate = map(float, output_of(program).split())
    assert angle < 5e-6
    assert rate < 5e-5


def test_the_default_decay_is_that_of_a_sensor_that_never_wraps():
    model = ROTOR.replace(scenario={**ROTOR.to_dict()["scenario"], "estimate0": [0, 0]})
    aware, unaware = (ob.design(m, "polytopic") for m in (model, model.replace(angles=[])))
    assert aware.decay == unaware.decay
