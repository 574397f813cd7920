"""The method `sampled`, against SciPy's integrator and closed forms."""

import json
import math
import pickle
import shutil
import subprocess
import sys

import numpy as np
import obsynth as ob
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.numeric.synthesis.budget import without_advice
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are

INTEGRATION = "integration error"
SWING = ob.Model(
    {"a": "b", "b": "-19.7*sin(a)"}, {"y": "a"}, domain={"b": (-14, 14)}, noise={"y": 0.01}
)
OSCILLATOR = ob.Model({"a": "b", "b": "-a"}, {"y": "a"}, noise={"b'": 0.3, "y": 0.05})


def swing(t, x, u):
    return [x[1], -19.7 * math.sin(x[0])]


def pendulum(t, x, u):
    friction = 0.1523 * x[1] + 0.9151 * math.tanh(x[1] / 0.1)
    return [x[1], 5.733 * u - 19.70 * math.sin(x[0]) - friction]


def integrate(rate, x0, t, u=None):
    """The plant at the times t, with u held from each to the next."""
    rows = [np.array(x0, float)]
    for start, end, held in zip(t, t[1:], np.zeros(len(t)) if u is None else u, strict=False):
        solved = solve_ivp(
            rate, (start, end), rows[-1], "DOP853", args=(held,), rtol=1e-11, atol=1e-12
        )
        rows.append(solved.y[:, -1])
    return np.array(rows)


def errors(run, x):
    return np.linalg.norm(run.estimate - x, axis=1)


def lapses(notes):
    return [note for note in notes if "not cover" in note]


@pytest.fixture(scope="module")
def ranged():
    return ob.design(SWING, decay=3, dt=0.02, max_dt=0.06)


@pytest.fixture(scope="module")
def swung():
    t = 0.02 * np.arange(300)
    return t, integrate(swing, [2, 0], t)


@pytest.fixture(scope="module")
def two_rates():
    model = ob.Model(
        {"p": "v", "v": "-sin(p) - 0.1*v"},
        {"fix": "p", "speed": "v"},
        noise={"v'": 0.1, "fix": 0.05, "speed": 0.05},
    )
    t = 0.05 * np.arange(400)
    x = integrate(lambda t, x, u: [x[1], -math.sin(x[0]) - 0.1 * x[1]], [2, 0], t)
    return ob.design(model, decay=1, dt=0.05, periods={"fix": 0.2}), t, x


@pytest.mark.parametrize("shortest", [0.2, 0.05])
def test_the_pendulum_converges_on_slow_and_uneven_samples(shortest):
    design = ob.design("pendulum", "sampled", decay=1, dt=shortest, max_dt=0.2)
    t = np.cumsum(np.random.default_rng(0).uniform(shortest, 0.2, 100))
    u = 1.2 * np.sin(2 * t)
    x = integrate(pendulum, [2.5, 0], t, u)
    run = ob.replay(design, {"t": t, "tau": u, "angle": x[:, 0]}, x0=[-20, 40])
    assert errors(run, x)[-20:].max() < 1e-6
    assert not lapses(run.notes)


def test_the_flexible_joint_is_certified_at_a_long_period():
    design = ob.design("flexible-joint", "sampled", decay=1, dt=0.3)
    run = ob.simulate(design, noise=False, horizon=30)
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope).all()
    assert run.envelope[-1] < 1e-4


@pytest.mark.parametrize("dt", [0.01, 0.1])
def test_the_error_goes_to_zero_as_promised(dt):
    design = ob.design(SWING, decay=3, dt=dt)
    t = dt * np.arange(round(6 / dt))
    x = integrate(swing, [2, 0], t)
    assert design.method == "sampled"
    assert errors(ob.replay(design, {"t": t, "y": x[:, 0]}), x)[-10:].max() < 1e-6


def test_a_linear_plant_gets_the_kalman_filter():
    dt, A, C = 0.1, np.array([[0, 1], [-1, 0]]), np.array([[1, 0]])
    design = ob.design(OSCILLATOR, "sampled", decay=0.01, dt=dt, pieces=16)
    loan = expm(np.block([[-A, np.diag([0, 0.09])], [0 * A, A.T]]) * dt)
    step = loan[2:, 2:].T
    prior = solve_discrete_are(step.T, C.T, step @ loan[:2, 2:], 0.05**2)
    np.testing.assert_allclose(design.gain, prior @ C.T / (prior[0, 0] + 0.05**2), rtol=0.02)
    z, jump = np.exp(2j * dt), np.eye(2) - design.gain @ C
    expected = np.linalg.solve(np.eye(2) - jump @ step / z, design.gain)
    np.testing.assert_allclose(design.frequency_response(2, "y"), expected.T, rtol=1e-9)


@pytest.mark.parametrize("name", ["bioreactor", "van-der-pol", "battery"])
def test_it_is_as_accurate_as_the_continuous_design(name, designed):
    continuous = designed(name, method="polytopic")
    design = ob.design(name, "sampled", dt=continuous.model._scenario.step)
    run = ob.simulate(design)
    other = ob.replay(continuous, run.log, x0=design.model._scenario.estimate0)
    mine, theirs = (np.linalg.norm(r.error[len(r) // 2 :]) for r in (run, other))
    assert mine <= 1.1 * theirs
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope).all()


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    form=st.sampled_from(["vertices", "multipliers"]),
    injection=st.sampled_from(["none", "measured", "full"]),
)
def test_each_signal_stays_within_its_gain(seed, form, injection):
    """Rows come between the samples too, and the noise follows the error's sign."""
    random = np.random.default_rng(seed)
    k, c, bend = random.uniform([0.5, -0.3, 0], [4, 1, 0.4]).round(2).tolist()
    model = ob.Model(
        {"a": "b + u", "b": f"-{k}*sin(a) - {c}*tanh(b) + m*cos(3*t) + d"},
        {"p": "a", "q": f"b + {bend}*sin(b) + d/2"},
        inputs=["u"],
        disturbances=["d"],
        parameters={"m": (0.999, 1.001)},
        domain={"d": (-1, 1)},
    )
    options = {"form": form, "injection": injection, "pieces": 2, "substeps": 4}
    design = ob.design(model, "sampled", decay=1, dt=0.05, max_dt=0.15, **options)
    for name in ("p", "q", "b", "d"):
        live, x, t = ob.stream(design, x0=[1, 0]), np.array([1.0, 0.0]), 0.0
        peaks = {name: 0.5, INTEGRATION: design.details["integration_error"]}
        error, bound = np.zeros(2), design.certificate.envelope(0, 0, peaks)
        for row in range(40):
            push = dict.fromkeys("pqbd", 0) | {name: math.copysign(0.5, error.sum())}
            y = [x[0] + push["p"], x[1] + bend * math.sin(x[1]) + push["d"] / 2 + push["q"]]
            u, step = random.normal(), random.choice([0.025, 0.075])
            error = x - live.step(t, u, [None, None] if row % 2 else y)
            assert np.linalg.norm(error) <= bound

            def rate(t, x, u, push=push):
                force = 1.001 * math.cos(3 * t) + push["b"] + push["d"]
                return [x[1] + u, force - k * math.sin(x[0]) - c * math.tanh(x[1])]

            x, t = integrate(rate, x, [t, t + step], [u])[-1], t + step
        assert not lapses(live.notes)


def test_the_gains_bound_the_worst_signals_of_a_linear_plant():
    """For one state the worst noise is known."""
    model = ob.Model({"x": "x/2"}, {"y": "x"}, noise={"x'": 0.1, "y": 0.1})
    design = ob.design(model, "sampled", decay=0.5, dt=0.2, max_dt=0.5)
    gain, grown, proved = design.gain.item(), math.exp(0.25), design.certificate
    lasting = 1 / (1 - abs(1 - gain) * grown)
    for name, worst in {"y": gain * grown * lasting, "x": 2 * (grown - 1) * lasting}.items():
        assert worst <= proved.gains[name] <= 10 * worst
    assert proved.gains[INTEGRATION] == pytest.approx(proved.gains["x"])
    t = np.arange(40) / 10
    y = np.where(np.arange(40) % 5 == 3, 0.0, np.nan)  # the first samples are lost too
    run = ob.replay(design, {"t": t, "y": y}, x0=[1])
    assert (np.abs(run.estimate[:, 0]) <= proved.envelope(t, 1)).all()
    assert not lapses(run.notes)


def test_the_integration_error_is_reported_and_covers_a_coarse_integrator():
    design = ob.design(SWING, "sampled", decay=3, dt=0.1, substeps=1)
    t = 0.1 * np.arange(80)
    x = integrate(swing, [2, 0], t)
    worst = errors(ob.replay(design, {"t": t, "y": x[:, 0]}, x0=x[0]), x).max()
    assert (
        1e-4 < worst < design.certificate.gains[INTEGRATION] * design.details["integration_error"]
    )
    assert "Its size is not: it is estimated" in " ".join(design.certificate.assumptions)


def test_the_envelope_counts_a_disturbance_that_the_samples_miss():
    model = ob.Model(
        {"a": "b", "b": "d - a"}, {"y": "a"}, disturbances=["d"], domain={"d": (-1, 1)}
    )
    design = ob.design(model, "sampled", decay=1, dt=0.5, pieces=4)
    run = ob.simulate(design, x0=[0, 0], horizon=20, inputs={"d": "sin(2*pi*t)"})
    found = np.linalg.norm(run.error, axis=1)
    assert found[-1] > 0.01 and (found <= run.envelope).all() and run.envelope[-1] < 100


def test_terms_in_time_set_the_substeps():
    model = ob.Model({"a": "-a + b", "b": "-b + 10*cos(2*pi*50*t)"}, {"y": "a"})
    t = 0.02 * np.arange(30)
    x = integrate(lambda t, x, u: [x[1] - x[0], 10 * math.cos(100 * math.pi * t) - x[1]], [0, 0], t)
    run = ob.replay(ob.design(model, decay=1, dt=0.02), {"t": t, "y": x[:, 0]}, x0=[0, 0])
    assert errors(run, x).max() < 1e-6


def test_a_run_tells_just_the_gaps_that_are_not_covered(ranged, swung):
    t, x = swung
    y = x[:, 0].copy()
    y[[0, 10, 20, 21]] = np.nan
    run = ob.replay(ranged, {"t": t, "y": y}, x0=[-9, 30])
    peaks = {INTEGRATION: ranged.details["integration_error"]}
    assert (errors(run, x) <= ranged.certificate.envelope(t, math.hypot(11, 30), peaks)).all()
    assert not lapses(run.notes)
    y[50:53] = np.nan
    (note,) = lapses(ob.replay(ranged, {"t": t, "y": y}).notes)
    assert "from t = 1.06: 0.08 s had passed" in note and "again from t = 1.06" in note
    early = np.r_[t[:100], t[100:] - 0.005]
    (note,) = lapses(ob.replay(ranged, {"t": early, "y": x[:, 0]}).notes)
    assert "0.015 s had passed" in note
    with pytest.raises(ob.InputError, match="steps are mostly 20 s"):
        ob.replay(ranged, {"t": 1000 * t, "y": y})


def test_a_sensor_far_slower_than_the_design_still_converges(swung):
    t, x = swung
    design = ob.design(SWING, decay=3, dt=0.02)
    run = ob.replay(design, {"t": t, "y": np.where(np.arange(len(t)) % 10, np.nan, x[:, 0])})
    assert errors(run, x)[-20:].max() < 1e-2
    assert lapses(run.notes)


def test_part_of_a_sample_counts_as_lost_while_that_is_covered(two_rates):
    made, t, x = two_rates
    design = ob.design(made.model, decay=1, dt=0.05, max_dt=0.1)
    part, none = x.copy(), x.copy()
    part[7, 0] = none[7] = np.nan
    runs = [ob.replay(design, np.c_[t, y], x0=[0, 0]) for y in (part, none)]
    assert np.array_equal(runs[0].estimate, runs[1].estimate)
    assert not lapses(runs[0].notes)
    part[8, 1] = np.nan
    (note,) = lapses(ob.replay(design, np.c_[t, part]).notes)
    assert "t = 0.4: an output that was due was missing" in note


def test_a_repeated_time_stamp_completes_a_sample(two_rates):
    design, t, x = two_rates
    split = np.repeat(np.c_[t, x], 2, axis=0)
    split[::2, 1] = split[1::2, 2] = np.nan
    whole, run = (ob.replay(design, log, x0=[0, 0]) for log in (np.c_[t, x], split))
    assert np.array_equal(run.estimate[1::2], whole.estimate)
    assert not lapses(run.notes)


@pytest.mark.parametrize("first", [0, 3])
def test_sensors_at_different_rates(two_rates, first):
    design, t, x = two_rates
    y = x.copy()
    y[np.arange(len(t)) % 4 != first, 0] = np.nan
    run = ob.replay(design, np.c_[t, y], x0=[-5, 5])
    assert [f"again from t = {t[first]:g}," in n for n in lapses(run.notes)] == [True] * bool(first)
    if not first:
        peaks = {INTEGRATION: design.details["integration_error"]}
        assert (errors(run, x) <= design.certificate.envelope(t, math.hypot(7, 5), peaks)).all()
    assert errors(run, x)[-1] < 1e-6


def test_a_discrete_model_uses_the_sample_of_its_row():
    design = ob.design("henon", "sampled", decay=0.5, max_dt=2)
    x = [np.array([0.1, 0.1])]
    for _ in range(60):
        x.append(np.array([1 - 1.4 * x[-1][0] ** 2 + x[-1][1], 0.3 * x[-1][0]]))
    x, t = np.array(x), np.arange(61)
    y = np.where(t % 7 == 3, np.nan, x[:, 0])
    run = ob.replay(design, {"t": t, "y": y}, x0=[9, -9])
    np.testing.assert_allclose(run.estimate[0], [9, -9] + design.gain[:, 0] * (0.1 - 9))
    bound = design.certificate.envelope(t, np.linalg.norm(x[0] - [9, -9]))
    assert (errors(run, x) <= bound + 1e-12).all()
    assert not lapses(run.notes)


def test_a_stream_resumes_with_its_gaps(ranged, swung):
    t, x = swung
    y = x[:, 0].copy()
    y[30:40] = np.nan
    run, live, rows = ob.replay(ranged, {"t": t, "y": y}), ob.stream(ranged), []
    for row, sample in enumerate(zip(t, y, strict=True)):
        if row == 35:
            live = ob.stream(ranged).resume(json.loads(json.dumps(live.save(), allow_nan=False)))
        rows.append(live.step(sample[0], None, sample[1]))
    assert np.array_equal(rows, run.estimate)
    assert lapses(pickle.loads(pickle.dumps(live)).notes) == lapses(run.notes) != []


def test_the_guard_and_the_gate_run_over_it(ranged, swung):
    run = ob.simulate(ranged, estimator="guarded", x0=[2, 0], horizon=6, step=0.05)
    assert run.certified and (np.linalg.norm(run.error, axis=1) <= run.envelope).all()
    t, x = swung
    y = x[:, 0] + 3 * (np.arange(len(t)) == 200)
    gated = ob.replay(ranged, {"t": t, "y": y}, gate=5, x0=x[0])
    assert gated.gated.sum() == 1 and errors(gated, x).max() < 1e-5
    assert not lapses(gated.notes)
    assert lapses(ob.replay(ranged, {"t": t, "y": y}, gate=5, estimator="guarded", x0=x[0]).notes)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-6), ("single", 1e-4)])
def test_the_c_code_takes_uneven_steps(ranged, precision, tolerance, tmp_path):
    t = np.cumsum(np.random.default_rng(1).uniform(0.02, 0.06, 200))
    x = integrate(swing, [2, 0], t)
    header, source, _ = ob.export(ranged, tmp_path, name="it", precision=precision, dt=0.04).files
    assert "0.02 to 0.06 s apart" in header.read_text()
    real = {"double": "double", "single": "float"}[precision]
    (tmp_path / "main.c").write_text(
        f"""#include <stdio.h>
        #include "it.h"
        int main(void) {{
            it_state state; double dt, given; {real} y, x[2] = {{0, 0}};
            it_init(&state, NULL);
            while (scanf("%lf %lf", &dt, &given) == 2) {{
                y = given;
                if (it_step_after(&state, dt, NULL, &y, x)) return 1;
            }}
            printf("%.17g %.17g", x[0], x[1]);
            return 0;
        }}"""
    )
    subprocess.run(["cc", "main.c", source, "-lm", "-o", "main"], cwd=tmp_path, check=True)
    rows = "\n".join(f"{h} {y}" for h, y in zip(np.diff(t, prepend=0), x[:, 0], strict=True))
    printed = subprocess.check_output([tmp_path / "main"], input=rows, text=True)
    np.testing.assert_allclose(np.array(printed.split(), float), x[-1], atol=tolerance)


def test_casadi_gives_the_numbers_of_replay(two_rates):
    design, t, x = two_rates
    step, z, rows = ob.to_casadi(design), ob.initial_state(design, [1, 1]), []
    for time, y in zip(t[:30], x, strict=False):
        z, estimate = step(z, time, [], y)
        rows.append(estimate.full().ravel())
    np.testing.assert_allclose(rows, ob.replay(design, np.c_[t, x][:30], x0=[1, 1]).estimate)


def test_what_a_design_with_a_period_offered_is_still_there(swung):
    design, before = (
        ob.design(SWING, method, decay=3, dt=0.02) for method in ("auto", "polytopic")
    )
    assert design.method == "sampled"
    for key, value in before.details.items():
        assert np.shape(design.details[key]) == np.shape(value)
    assert design.certificate.P.shape == (2, 2)
    t, x = swung
    jittered = t + np.random.default_rng(0).uniform(-0.004, 0.004, len(t))
    assert lapses(ob.replay(design, {"t": jittered, "y": x[:, 0]}).notes)
    wrapped = ob.design(SWING, observer=design, reject_hz=10)
    assert wrapped.certified and "polytopic observer for the same period" in " ".join(wrapped.notes)
    control = pytest.importorskip("control")
    response = control.input_output_response(
        ob.to_control(design), t, x[:, 0], ob.initial_state(design, [0, 0])
    )
    expected = ob.replay(design, {"t": t, "y": x[:, 0]}, x0=[0, 0]).estimate
    np.testing.assert_allclose(response.outputs.T, expected, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.1, "max_gain": 50}, {"dt": 0.1, "objective": "hinf"}, {"injection": "none"}],
)
def test_auto_leaves_the_rest_to_other_methods(options):
    assert ob.design(OSCILLATOR, decay=1, **options).method != "sampled"


def test_auto_falls_back_where_it_has_no_design():
    assert ob.design(OSCILLATOR, decay=0.5, dt=9).method != "sampled"
    with pytest.raises(ob.NoDesignError):
        ob.design(OSCILLATOR, decay=0.1, dt=math.pi, objective="hinf")


def test_a_refusal_names_the_longest_period():
    """Half a turn between samples hides the oscillator."""
    model, options = ob.Model({"a": "b", "b": "-a"}, {"y": "a"}), {"dt": 0.5, "pieces": 4}
    with pytest.raises(ob.NoDesignError) as refusal:
        ob.design(model, "sampled", decay=0.05, max_dt=4, **options)
    advice = refusal.value.advice[0]
    longest = float(advice.rstrip(".").split()[-1])
    assert "the longest max_dt that works" in advice and 1 < longest < math.pi
    assert ob.design(model, "sampled", decay=0.05, max_dt=longest, **options).certified


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SWING, {}, "Give dt"),
        (SWING, {"dt": 0.1, "max_dt": 0.05}, "at least 0.1"),
        (SWING, {"dt": 0.1, "periods": {"y": 0.25}}, "whole number"),
        (SWING, {"dt": 0.1, "periods": {"z": 0.2}}, "output in periods"),
        (SWING, {"dt": 0.1, "periods": 0.2}, "a table"),
        (SWING, {"dt": 0.001, "periods": {"y": 1}}, "limit is 100"),
        (SWING, {"dt": 0.2, "substeps": 1}, "Give 2 or more"),
        ("henon", {"dt": 1}, "Leave out dt"),
        ("henon", {"max_dt": 1.5}, "counts steps"),
        ("two-masses", {"dt": 0.01}, "Give x1 and x3 a range"),
    ],
)
def test_bad_requests_are_refused(model, options, message):
    with pytest.raises(ob.InputError, match=message), without_advice():
        ob.design(model, "sampled", **options)


def stretched(record):
    record.update(max_dt=10 * record["max_dt"], knots=[10 * s for s in record["knots"]])


@pytest.mark.parametrize(
    "edit",
    [
        stretched,
        lambda record: record.update(max_dt=0.07),
        lambda record: record.update(dt=0.002),
        lambda record: record.update(decay=30),
        lambda record: record.update(multiples=[2]),
        lambda record: record.update(multiples=[2], phases=2 * record["phases"]),
        lambda record: record.update(substeps=0),
        lambda record: record.update(injected=[[0, 1]]),
        lambda record: record["knots"].reverse(),
        lambda record: record["phases"][0].update(gain=[[0], [0], [0]]),
        lambda record: record["phases"][0]["P"].reverse(),
        lambda record: record["terms"][0].update(phi="sin(2*s1)"),
    ],
)
def test_a_changed_record_is_refused(ranged, edit, tmp_path):
    saved = ranged.to_dict() | {"certificate": None}
    edit(saved["solution"])
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises((ob.CertificateError, ob.InputError)):
        ob.load_design(tmp_path / "d.json")


def test_the_command_line_designs_compares_and_verifies_without_a_solver(cli):
    made = cli("design", "van-der-pol", "--dt", 0.01, "--max-dt", 0.02, "-o", "d.json", "--json")
    assert (made.data["method"], made.data["details"]["max_dt"]) == ("sampled", 0.02)
    options = "--design", "d.json", "--baselines", "ekf", "--horizon", 2
    assert cli("compare", "van-der-pol", *options).returncode == 0
    code = "import sys, obsynth; obsynth.load_design('d.json'); sys.exit('picos' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
