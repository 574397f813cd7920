import json
import pickle
import shutil
from functools import cache

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from c_programs import STRICT, output_of
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.codegen import observers
from obsynth.codegen.backends import Interpreted
from obsynth.numeric.runtime import estimators
from saved_files import edited
from scipy.integrate import solve_ivp
from scipy.linalg import expm

SHORT = {"horizon": 2, "step": 0.05}
SPRING = ob.Model(
    {"x": "v", "v": "u - k*x - v/5", "k": 0},
    {"y": "x"},
    inputs=["u"],
    domain={"k": [1, 10]},
    noise={"y": 0.002, "v": 0.002},
    scenario={"x0": [1, 0, 4], "estimate0": [0, 0, 9], "inputs": {"u": "2*sin(1.5*t)"}} | SHORT,
)
SERVO = ob.Model(
    {"w": "5*u - b*w - c*sign(w)", "b": 0, "c": 0},
    {"rate": "w"},
    inputs=["u"],
    domain={"b": [0, 3], "c": [0, 2]},
    noise={"rate": 0.002, "w": 0.002},
    scenario={"x0": [1, 1, 0.5], "inputs": {"u": "sin(t) + sin(3.3*t)"}} | SHORT,
)
#: Between them: y in A, b and C, a combination that is read, feedthrough, and every uncertainty.
PLANTS = {
    "spring": SPRING,
    "mixed": ob.Model(
        {"p": "q - p + sin(p + q)*a + d", "q": "u*cos(2*t) - m*q - (p + q)^3/9", "a": "-a/9"},
        {"y": "p + q + u/2", "z": "a*tanh(p + q)"},
        inputs=["u"],
        disturbances=["d"],
        parameters={"m": [0.95, 1.05]},
        domain={"d": [-0.02, 0.02]},
        noise={"y": 0.01, "z": 0.01, "u": 0.005, "p": 0.005},
        scenario={"x0": [0.5, 0.2, 1]} | SHORT,
    ),
    "map": ob.Model(
        {"x": "a*x + (b*u if x > 0 else b*u/2)", "a": "a", "b": "b"},
        {"y": "x"},
        inputs=["u"],
        time="discrete",
        domain={"a": [-1, 1]},
        noise={"y": 0.005, "x": 0.005},
        scenario={"x0": [1, 0.6, 0.5], "horizon": 20},
    ),
}


@pytest.fixture(autouse=True)
def _without_compiling(monkeypatch):
    """These runs are short. The export's test covers the C."""
    monkeypatch.setattr(observers, "load", Interpreted)
    monkeypatch.setattr(estimators, "load", Interpreted)


@cache
def affine(model):
    return ob.design(model, "state-affine")


@cache
def equations(model):
    hidden = [name for name in model.domain if name not in (*model.states, *model.inputs, model.t)]
    arguments = [model.t, model.states, model.inputs, hidden]
    return *(sp.lambdify(arguments, list(rows)) for rows in (model.f, model.h)), hidden


def extreme_run(design, random, step, count, lost):
    """A log and its states, from SciPy. Each noise stays at one of its limits for a while."""
    model, limits = design.model, design.certificate.limits
    f, h, hidden = equations(model)
    t = np.cumsum(np.ones(count) if model.discrete else step * random.uniform(0.5, 1.5, count))
    t -= t[0]

    def signs(columns):
        flips = random.random((count, columns)) < random.choice([0.02, 0.5])
        return random.choice([-1, 1], columns) * (-1) ** np.cumsum(flips, axis=0)

    rates, offsets, v, du = (
        signs(len(limits[kind])) * list(limits[kind].values())
        for kind in ("rates", "offsets", "outputs", "inputs")
    )
    low, high = np.array([model.domain[name] for name in hidden], float).reshape(-1, 2).T
    others = (low + high + signs(len(hidden)) * (high - low)) / 2
    u = 2 * np.sin(1.5 * t + random.uniform(0, 6))[:, None] * np.ones(len(model.inputs))
    x = [np.array(model.to_dict()["scenario"]["x0"], float)]
    for k, span in enumerate(np.diff(t)):

        def rate(time, state, k=k, span=span):
            noise = rates[k] + (offsets[k + 1] - offsets[k]) / span
            return f(time, state, u[k] + du[k], others[k]) + noise

        if model.discrete:
            x.append(rate(t[k], x[k]))
        else:
            x.append(solve_ivp(rate, t[k : k + 2], x[k], rtol=1e-8, atol=1e-10).y[:, -1])
    y = np.array([h(*at) for at in zip(t, x, u + du, others, strict=True)], float) + v
    y[random.random(y.shape) < lost] = np.nan
    columns = zip((*model.input_names, *model.output_names), np.hstack([u, y]).T, strict=True)
    return {"t": t, **dict(columns)}, np.array(x)


@settings(max_examples=12)
@given(
    st.sampled_from(sorted(PLANTS)),
    st.integers(0, 10**6),
    st.sampled_from([0.02, 0.1, 0.3]),
    st.sampled_from([0, 0.3]),
)
def test_the_error_stays_within_the_bounds(name, seed, step, lost):
    design, random = affine(PLANTS[name]), np.random.default_rng(seed)
    log, x = extreme_run(design, random, step, 100, lost)
    first = design.certificate.limits["first_errors"]
    off = [min(first.get(state, 100), 100) for state in design.model.state_names]
    guess = x[0] + random.choice([-1, 1], len(off)) * off * random.choice([0.01, 1])
    run = ob.replay(design, log, x0=guess)
    assert (np.abs(x - run.estimate) <= run.bounds).all()
    assert not any("contradicts" in note or "does not cover the s" in note for note in run.notes)


def test_a_linear_plant_gets_kalmans_estimate_and_nearly_its_worst_case():
    A, h, count = np.array([[0, 1], [-4, -0.4]]), 0.02, 300
    model = ob.Model(
        {"a": "b", "b": "-4*a - 0.4*b"}, {"y": "a"}, noise={"y": 0.1, "b": 0.3}, scenario=SHORT
    )
    design = ob.design(model, "state-affine", peaks={"y": 0.2, "b": 0.5})
    y = np.random.default_rng(0).normal(0, 0.05, count)
    run = ob.replay(design, {"t": h * np.arange(count), "y": y}, x0=[0, 0])
    blocks = expm(h * np.block([[-A, np.diag([0, 0.09])], [np.zeros((2, 2)), A.T]]))
    F, x, P = blocks[2:, 2:].T, np.zeros(2), np.linalg.inv(design.certificate.P)
    effects = np.zeros((2, 0))
    for k in range(count):
        if k:
            x, P = F @ x, F @ P @ F.T + F @ blocks[:2, 2:]
            effects = np.column_stack([F @ effects, 0.5 * h * expm(A * h / 2)[:, 1]])
        K = P[:, 0] / (P[0, 0] + 0.01)
        x, P = x + K * (y[k] - x[0]), P - np.outer(K, P[0])
        effects = np.column_stack([effects - np.outer(K, effects[0]), 0.2 * K])
    assert run.estimate[-1] == pytest.approx(x, abs=1e-4)
    worst = np.abs(effects).sum(axis=1)
    assert worst[1] <= run.bounds[-1, 1] <= 1.4 * worst[1]


@pytest.mark.parametrize(
    ("model", "method", "name"), [(SPRING, "auto", "k"), (SERVO, "state-affine", "b")]
)
def test_a_parameter_that_multiplies_a_measured_state_is_certified(model, method, name):
    design = ob.design(model, method)
    assert (design.method, design.certified, design.decay) == ("state-affine", True, 0)
    run, index = ob.simulate(design, horizon=20, step=0.01), model.state_names.index(name)
    assert (np.abs(run.error) <= run.bounds).all()
    assert abs(run.error[-1, index]) < 0.02 and run.bounds[-1, index] < 0.25


def test_an_epidemic_is_certified_and_guarded(root):
    design = ob.design(root / "tests/field/seir.toml")
    assert "no fixed decay" in str(design).splitlines()[0] and "exp(" not in str(design)
    assert set(design.rms_bounds.values()) == {None}
    assert np.isinf(design.certificate.envelope([0, 1e9], 0)).all()
    ekf, guarded = (ob.simulate(design, estimator=kind) for kind in ("ekf", "guarded"))
    assert np.linalg.norm(guarded.error) <= 1.1 * np.linalg.norm(ekf.error)
    wild = ob.simulate(design, estimate0=[-300, 1e4, 50])
    assert (np.abs(wild.error) <= wild.bounds).all() and wild.bounds[-1].max() < 0.02
    own = ob.simulate(design)
    assert (np.abs(guarded.error) <= guarded.bounds).all()
    assert (guarded.bounds <= 2 * own.bounds).all()


ROBOT = ob.Model(
    {"x": "v*cos(a)", "y": "v*sin(a)", "a": "w"},
    {"px": "x", "py": "y"},
    inputs=["v", "w"],
    noise={"px": 0.01, "py": 0.01, "a": 0.01},
    scenario={"x0": [0, 0, 1]} | SHORT,
)


def test_a_robot_that_stops_and_reverses_has_a_bound_on_its_heading():
    design = ob.design(ROBOT, "state-affine", peaks={"cos_a": 0.02, "sin_a": 0.02})
    t = 0.1 * np.arange(400)
    v, turn = np.select([t < 15, t < 25], [1.0, 0.0], -1.0), 0.3 + 0.02
    a = 1 + turn * t
    moves = v[:-1, None] * np.diff(np.column_stack([np.sin(a), -np.cos(a)]), axis=0) / turn
    x, y = np.vstack([[0, 0], np.cumsum(moves, axis=0)]).T
    log = {"t": t, "v": v, "w": 0.3 + 0 * t, "px": x + 0.04 * np.sign(np.sin(t)), "py": y - 0.04}
    run = ob.replay(design, log, x0=[500, -30, 1 + np.pi])
    errors = np.abs(np.column_stack([x, y, a]) - run.estimate)
    errors[:, 2] = np.abs(np.angle(np.exp(1j * errors[:, 2])))
    assert (errors <= run.bounds).all()
    assert run.bounds[-1, 2] < 0.3 < run.bounds[249, 2]


def test_a_servo_with_an_encoder_alone_has_its_friction_certified():
    model = ob.Model(
        {"a": "w", "w": "5*u - b*w", "b": 0},
        {"y": "a"},
        inputs=["u"],
        domain={"a": [-12, 12], "w": [-10, 10], "b": [0.1, 3]},
        noise={"y": 0.002, "w": 0.002},
        scenario={"x0": [0, 0, 1], "inputs": {"u": "cos(t) + sin(3.3*t)"}} | SHORT,
    )
    run = ob.simulate(ob.design(model), horizon=10, step=0.02)
    assert (np.abs(run.error) <= run.bounds).all() and run.bounds[-1, 2] < 0.1


def test_the_recorded_robot_finds_its_heading(recordings):
    design = ob.design(recordings / "robot/robot.toml", "state-affine")
    table = np.genfromtxt(recordings / "robot/wifibot3.txt", names=True)
    log = {name: table[name] for name in ("t", "vx", "gyro", "theta")}
    log |= {y: np.where(np.arange(len(table)) % 25, np.nan, table[y]) for y in ("px", "py")}
    run = ob.replay(design, log, x0=[0, 0, np.pi], truth={"theta": "theta"})
    assert run.rmse_between(15)["theta"] <= 0.08
    assert (np.abs(run.error[:, 0]) <= run.bounds[:, 2]).all()


def test_the_guard_keeps_a_deaf_filter_within_its_bounds():
    deaf = {"P0": [0, 0, 0], "assumed_noise": {"y": 1e3}}
    run = ob.simulate(affine(SPRING), estimator="guarded", horizon=10, step=0.02, **deaf)
    assert len(run.restarts) and (np.abs(run.error) <= run.bounds).all()
    assert abs(run.error[-1, 2]) < 1 and run.certificate.decay == 0


def test_a_long_quiet_stretch_does_no_harm():
    # With u = 0 nothing shows x, whose covariance would grow by exp(2000).
    model = ob.Model(
        {"x": "x/2 + w"}, {"y": "u*x"}, inputs=["u", "w"], domain={"x": [-1, 1]},
        noise={"y": 0.01, "x": 0.01}, scenario={"x0": [0], "inputs": {"w": 0}} | SHORT,
    )  # fmt: skip
    t = 0.5 * np.arange(4020)
    run = ob.replay(affine(model), {"t": t, "u": 1.0 * (t > 2000), "w": 0 * t, "y": 0 * t})
    assert run.bounds[3999, 0] == 1.01 and run.bounds[-1, 0] < 0.1


def test_samples_beyond_the_limits_are_reported():
    log = ob.simulate(affine(SPRING), horizon=5).log
    y = log.y[:, 0] + 3.0 * (np.arange(len(log)) == 60)
    samples = {"t": log.t, "u": log.u[:, 0], "y": y}
    run, gated = (ob.replay(affine(SPRING), samples, gate=gate) for gate in (None, 6))
    assert "t = 3 contradicts" in str(run) and "no bound on v" in str(run)
    assert np.isinf(run.bounds[60:, 1]).all() and np.isfinite(gated.bounds).all()
    assert gated.gated[60, 0] and "does not cover" not in str(gated)


DRIVER = """
#include <stdio.h>
#include "f.h"
int main(void)
{
    f_state state;
    double u, y, estimate[F_ESTIMATES], bounds[F_STATES];
    f_init(&state, NULL);
    while (scanf("%lf %lf", &u, &y) == 2) {
        if (f_step(&state, &u, &y, estimate)) return 1;
        printf("%d ", f_bounds(&state, bounds));
        printf("%.17g %.17g %.17g\\n", bounds[0], bounds[1], bounds[2]);
    }
    return 0;
}
"""


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_replay_streams_and_c_give_the_same_bounds(tmp_path):
    design, kind = affine(SPRING), {"estimator": "guarded"}
    log = ob.simulate(design, horizon=5).log
    y = np.where(np.arange(len(log)) % 7 == 3, np.nan, log.y[:, 0]) + 9.0 * (log.t > 4.97)
    run = ob.replay(design, {"t": log.t, "u": log.u[:, 0], "y": y}, **kind)
    stream = ob.stream(design, **kind)
    for k in range(50):
        stream.step(log.t[k], log.u[k], y[k])
    stream = ob.stream(design, **kind).resume(json.loads(json.dumps(stream.save())))
    stream.step(log.t[50], log.u[50], y[50])
    assert stream.bounds == pytest.approx(run.bounds[50], rel=1e-12)
    assert list(run._columns(False))[-3:] == ["bound x", "bound v", "bound k"]

    ob.export(design, tmp_path, dt=0.05, name="f", **kind)
    assert "no fixed decay" in (tmp_path / "f.h").read_text()
    (tmp_path / "main.c").write_text(DRIVER)
    text = "".join(f"{u!r} {y!r}\n" for u, y in np.column_stack([log.u, y]).tolist())
    output_of("cc", *STRICT, "main.c", "f.c", "-lm", cwd=tmp_path)
    printed = output_of(tmp_path / "a.out", input=text.encode())
    rows = np.array(printed.split(), float).reshape(-1, 4)
    assert rows[:, 1:] == pytest.approx(run.bounds, rel=1e-6)
    assert rows[:, 0].tolist() == [0] * 100 + [1]


def test_an_edited_file_is_refused(tmp_path):
    def load(*path, value):
        return ob.load_design(edited(affine(SPRING), tmp_path, path, value))

    assert str(load("options", value={})) == str(pickle.loads(pickle.dumps(affine(SPRING))))
    for *path, value in [
        ("certificate", "decay", 1e-9),
        ("certificate", "overshoot", 1e9),
        ("certificate", "disturbance_gain", 1e9),
        ("certificate", "limits", "outputs", "y", 1.0),
        ("solution", "limits", "outputs", [0.0]),
        ("solution", "limits", "first_errors", [1, 1, 1]),
        ("state_bounds", "rms_bounds", "k", 1e9),
        ("model", "dynamics", "v", "u - k*v"),
    ]:
        with pytest.raises(ob.CertificateError):
            load(*path, value=value)
    for part, table in affine(SPRING).to_dict()["solution"].items():
        for key in () if part == "notes" else table:
            for junk in ("x", [[]], [-1] * len(table[key])):
                with pytest.raises(ob.InputError, match="damaged"):
                    load("solution", part, key, value=junk)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"dynamics": {"x": "v", "v": "u - k*v", "k": 0}}, {}, r"v is not linear.*k\*v"),
        ({"dynamics": {"x": "v", "v": "u - (x + 1)", "k": 0}}, {}, "motion of k does not die"),
        ({"disturbances": ["d"], "outputs": {"y": "x + d"}}, {}, "range for d"),
        ({"hum_hz": [50]}, {}, "no hum"),
        ({}, {"decay": 1}, "leave decay out"),
        ({}, {"peaks": {"yy": 1}}, "Did you mean 'y'"),
        ({}, {"peaks": 3}, "a number for each name"),
        ({}, {"first_error": {"v": -1}}, "first_error: v"),
    ],
)
def test_what_does_not_fit_is_refused(changes, options, message):
    with pytest.raises((ob.InputError, ob.NoDesignError), match=message):
        ob.design(SPRING.replace(**changes), "state-affine", **options)


def test_what_needs_a_fixed_gain_says_so():
    with pytest.raises(ob.InputError, match="no frequency response"):
        affine(SPRING).frequency_response([1], "y")
    with pytest.raises(ob.InputError, match="stream"):
        ob.to_casadi(affine(SPRING))
