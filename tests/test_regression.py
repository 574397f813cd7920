import copy
import json
import runpy

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp


def constants(output, time="continuous", **more):
    rows = {name: name if time == "discrete" else 0 for name in "ab"}
    return ob.Model(rows, {"y": output}, time=time, **more)


def regression(model, **options):
    return ob.design(model, "regression", **options)


def errors(run):
    return np.linalg.norm(run.error, axis=1)


@pytest.fixture(scope="module")
def fused():
    return regression("fused-sensors", gain=0.75)


def test_example_2(fused):
    still = ob.simulate(fused, inputs={"d1": 0, "d2": 0}, noise=False)
    expected = [0.749, 0.119, 4.8e-4, 4.5e-8]
    assert errors(still)[[1000, 2000, 5000, 10000]] == pytest.approx(expected, rel=0.01)
    drifting = ob.simulate(fused, noise=False)
    assert np.sqrt(np.mean(errors(drifting)[8000:] ** 2)) == pytest.approx(0.114, abs=1e-3)
    assert all((errors(run) <= run.envelope).all() for run in (still, drifting))


def test_theorem_3_fails_on_example_2_which_is_certified_all_the_same(fused):
    assert fused.details["theorem_3"]["value"] == pytest.approx(1.82, abs=0.005)
    assert not fused.details["theorem_3"]["holds"] and "Theorem 3 fails" in str(fused)
    excitation = fused.details["excitation"]
    assert excitation["mean"] * excitation["window"] == pytest.approx(np.diag([np.pi, np.pi / 2]))
    assert fused.certified and np.pi / 2 - 1e-9 < excitation["least"] <= np.pi / 2


def test_the_decay_of_example_2_is_near_that_of_the_worst_slopes(fused):
    # Pontryagin: the worst slope is cos(5 t)^2 or 1, by the sign of (J e) (J adjoint).
    t, step = np.linspace(0, 2 * np.pi, 2000, endpoint=False, retstep=True)
    J = np.column_stack([np.ones_like(t), np.sin(t)])
    squares, least = (J**2).sum(axis=1), np.cos(5 * t) ** 2
    slopes = least
    for _ in range(4):
        shares = np.expm1(-0.75 * slopes * squares * step) / squares
        flows = [np.eye(2)]
        for share, row in zip(shares, J, strict=True):
            flows.append(flows[-1] + share * np.outer(row, row @ flows[-1]))
        left, (largest, _), right = np.linalg.svd(flows[-1])
        adjoints = np.linalg.inv(flows[:-1]).transpose(0, 2, 1) @ flows[-1].T @ left[:, 0]
        signs = (J * (np.array(flows[:-1]) @ right[0])).sum(axis=1) * (J * adjoints).sum(axis=1)
        slopes = np.where(signs > 0, least, 1)
    worst = -np.log(largest) / (2 * np.pi)
    assert 0.6 * worst < fused.decay <= worst


def test_theorem_3_in_closed_form():
    # J = 1 gives P = 1 / (2 gamma), so the left side is D1 / 2 where the slope of f is 0.
    model = ob.Model({"a": 0}, {"y": "0.6*a + 0.4*atan(a)"})
    condition = regression(model, gain=2).details["theorem_3"]
    assert condition["holds"] and condition["value"] == pytest.approx(0.2, rel=1e-3)


def test_the_gradient_estimator_is_equation_34():
    gain = np.array([[2, 0.5], [0.5, 1]])

    def motion(t, omega):
        row = np.array([1, np.sin(t)])
        return gain @ row * (row @ [3, 5] - row @ omega)

    design = regression(constants("a + b*sin(t)"), gain=gain)
    run = ob.simulate(design, x0=[3, 5], estimate0=[0, 0], horizon=5, step=0.01)
    expected = solve_ivp(motion, (0, 5), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert run.estimate[-1] == pytest.approx(expected, rel=1e-6)


def test_the_discrete_counterpart_is_the_normalised_gradient():
    u = np.random.default_rng(0).normal(size=50)
    design = regression(constants("a + b*u", "discrete", inputs=["u"]), gain=0.7)
    run = ob.replay(design, {"t": np.arange(50), "u": u, "y": 3 + 5 * u}, x0=[0, 0])
    omega = np.zeros(2)
    for row in np.column_stack([np.ones(49), u[:-1]]):
        omega += 0.7 * row * (row @ [3, 5] - row @ omega) / (1 + 0.7 * row @ row)
    assert run.estimate[-1] == pytest.approx(omega)


def test_the_decay_of_periodic_linear_regressors_is_nearly_the_true_one():
    model = constants("a*sin(t) + b*cos(t)")
    # In the frame that turns with J, the poles are the roots of s^2 + gamma s + 1.
    assert regression(model, gain=0.5, decay=0.22).certified
    with pytest.raises(ob.NoDesignError, match="Ask for decay"):
        regression(model, gain=0.5, decay=0.251)


@pytest.mark.parametrize("gain", [0.1, 1, 10, 1e4])
@pytest.mark.parametrize("second", ["cos(pi*t)", "sin(t)", "2*cos(2*pi*t/3)"])
def test_the_discrete_bound_covers_every_transition(second, gain):
    certificate = regression(constants(f"a + b*{second}", "discrete"), gain=gain).certificate
    regressor = sp.lambdify("t", second)
    for start in range(7):
        transition = np.eye(2)
        for step in range(60):
            row = np.array([1, regressor(start + step)])
            transition -= gain * np.outer(row, row @ transition) / (1 + gain * row @ row)
            assert np.linalg.norm(transition, 2) <= certificate.envelope(step + 1, 1)


def test_a_step_that_all_but_solves_for_the_state_is_proved_fast():
    # The error is divided by 1 + 4 gain at each step.
    model = ob.Model({"a": "a"}, {"y": "2*a"}, time="discrete")
    assert regression(model, gain=100, decay=0.999 * np.log(401)).certified
    with pytest.raises(ob.NoDesignError):
        regression(model, gain=100, decay=1.001 * np.log(401))


def test_a_factor_that_changes_sign_belongs_to_the_regressor():
    design = regression(ob.Model({"a": 0}, {"y": "sin(t)*(a + tanh(a))"}))
    assert design.certified and design.details["J"] == [["sin(t)"]]
    model = ob.Model({"a": 0}, {"y": "-u*exp(a)"}, inputs=["u"], domain={"a": (-1, 1)})
    t = np.arange(0, 100, 0.1)
    log = {"t": t, "u": np.sin(t) - 0.3, "y": (0.3 - np.sin(t)) * np.exp(0.5)}
    assert ob.replay(regression(model, log=log), log).estimate[-1] == pytest.approx([0.5])


def test_a_slow_sensor_gets_the_gain_of_a_quick_one():
    model, t = constants("a + b*u", inputs=["u"]), np.arange(0, 200, 0.05)
    log = {"t": t, "u": np.sin(t), "y": 3 + 5 * np.sin(t)}
    slow = log | {"y": np.where(np.arange(len(t)) % 5, np.nan, log["y"])}
    quick = regression(model, log=log).gain
    assert regression(model, log=slow).gain == pytest.approx(quick, abs=0.01 * quick.max())


REGRESSORS = ["sin(t)", "cos(2*t + 1)^2", "sin(t) + cos(sqrt(2)*t)", "exp(sin(pi*t/3))"]
SENSORS = [
    "s",
    "-2*s",
    "0.3*s + tanh(s)",
    "cos(t)^2*s + sin(t)^2*atan(s)",
    "s + 0.5*cos(t)^2*sin(s)",
]


@settings(max_examples=8)
@given(
    st.sampled_from(REGRESSORS),
    st.sampled_from(SENSORS),
    st.sampled_from(["continuous", "discrete"]),
    st.sampled_from([None, 0.05, [3, 0.5]]),
    st.integers(0, 1000),
)
def test_proved_estimators_stay_within_their_envelopes(regressor, sensor, time, gain, seed):
    if "pi" in regressor and "(t)" in sensor:  # no common period
        sensor = "s"
    model = constants(sensor, time, definitions={"s": f"a + b*({regressor})"}, noise={"y": 0.1})
    design = regression(model, gain=gain)
    x0, guess = np.random.default_rng(seed).normal(size=(2, 2)) * [[3], [100]]
    for noisy in (False, True):
        step = 1 if time == "discrete" else 0.05
        run = ob.simulate(design, x0=x0, estimate0=guess, horizon=300, step=step, noise=noisy)
        assert (errors(run) <= run.envelope + 1e-9).all()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (constants("(a + 2*b)*sin(t)"), r"\(a, b\) = \(1, -0.5\) is not excited at any time"),
        (constants("a + b*exp(-t)"), "b is not excited as time goes on"),
        (constants("a + b*sin(pi*t)", "discrete"), "b is not excited"),
        (constants("a + b*sin(pi*t)", "discrete", scenario={"horizon": 1e5}), "b is not excited"),
        (constants("a*u - b*u", inputs=["u"]), r"\(a, b\) = \(1, 1\)"),
    ],
)
def test_the_direction_that_is_not_excited_is_named(model, words):
    with pytest.raises(ob.NoDesignError, match=words) as caught:
        regression(model)
    assert caught.value.reason == "undetectable"


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("sin(a + b*sin(t))", "may fall as well as rise"),
        ("(a + b*sin(t))^3", "no bound on its slope"),
        ("atan(a + b*sin(t))", "was not proved"),
        ("a + b*sin(t^2)", "was not proved"),
    ],
)
def test_what_is_not_proved_is_uncertified(output, words):
    design = regression(constants(output))
    assert not design.certified and any(words in note for note in design.notes)


def test_a_domain_gives_a_saturating_sensor_its_proof():
    design = regression(constants("atan(a + b*sin(t))", domain={"a": (-1, 1), "b": (-1, 1)}))
    assert "a in [-1, 1]" in design.certificate.assumptions[0]
    run = ob.simulate(design, x0=[1, -1], estimate0=[500, 300], horizon=500, step=0.1)
    assert (errors(run) <= run.envelope).all() and errors(run)[-1] < 1e-3


def test_excitation_in_a_log_is_measured_and_never_a_proof(tmp_path):
    model, t = constants("a + b*u", inputs=["u"]), np.linspace(0, 20 * np.pi, 4001)
    log = {"t": t, "u": np.sin(t), "y": 3 + 5 * np.sin(t)}
    design = regression(model, log=log, window=2 * np.pi, decay=0.3)
    design.save(tmp_path / "d.json")
    for made in (design, ob.load_design(tmp_path / "d.json")):
        assert not made.certified and made.decay is None and "not a proof" in " ".join(made.notes)
        assert made.details["measured"]["least"] == pytest.approx(np.pi, rel=0.01)
    run = ob.replay(design, log, x0=[0, 0])
    assert run.estimate[-1] == pytest.approx([3, 5], abs=1e-4)

    resting = regression(model, log=log | {"u": np.where(t < 40, np.sin(t), 2)})
    assert "(a, b) = (1, -0.5) is not excited" in " ".join(resting.notes)
    assert resting.details["measured"]["worst_start"] >= 40
    with pytest.raises(ob.NoDesignError, match=r"\(1, -0.5\) is not excited in this log"):
        regression(model, log=log | {"u": np.full(len(t), 2.0)})


def test_the_battery_has_about_31_milliohm(root, recordings):
    estimate = runpy.run_path(root / "examples" / "battery_resistance.py")["estimate"]
    for lag, decay, tolerance in ((30, 0.01, 5e-4), (20, 0.005, 3e-3), (60, 0.02, 3e-3)):
        _, run = estimate(recordings / "battery" / "cycle1.csv", lag, decay)
        assert np.median(run["R"]) == pytest.approx(0.031, abs=tolerance)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("pendulum", {}, "omega makes theta change"),
        ("descriptor", {}, "x2 makes x1 change"),
        (constants("a + a*b"), {}, r"the term a\*b"),
        (constants("a + b*sin(t)"), {"gain": -1}, "greater than zero"),
        (constants("a + b*sin(t)"), {"gain": [[1, 2], [2, 1]]}, "positive definite"),
        (constants("a + b*sin(t)"), {"gain": [1, 2, 3]}, "2 x 2"),
        (constants("a + b*sin(t)"), {"window": 3}, "Give log"),
        (constants("a + b*sin(t)"), {"log": {"t": [0, 1], "v": [0, 1]}}, "option 'columns="),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(ob.InputError, match=words):
        regression(model, **options)


def test_a_changed_file_never_passes_or_crashes(fused, tmp_path):
    def load(part, **changes):
        saved = copy.deepcopy(fused.to_dict())
        saved[part].update(changes)
        (tmp_path / "d.json").write_text(json.dumps(saved))
        return ob.load_design(tmp_path / "d.json")

    proof = fused.to_dict()["solution"]["proof"]
    assert load("solution").decay == fused.decay
    for changes in (
        {"proof": proof | {"decay": 0.11}},
        {"proof": proof | {"kind": "cycle"}},
        {"proof": proof | {"kind": "harmonics", "window": 0.5}},
        {"gain": [[75, 0], [0, 75]]},
        {"gain": [[1, 0], [0, -1]]},
        {"J": [[-1, "-sin(t)"]]},
        {"J": [[1, "cos(t)"]]},
    ):
        with pytest.raises(ob.CertificateError):
            load("solution", **changes)
    with pytest.raises(ob.CertificateError, match="constant states"):
        load("model", dynamics={"x1": "x1 + d1", "x2": "d2"})
    for key in fused.to_dict()["solution"].keys() - {"notes"}:
        for junk in ("x", [[]], [{}], -1, {}):
            with pytest.raises((ob.InputError, ob.CertificateError)):
                load("solution", **{key: junk})


def test_command_line(cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        'inputs = ["I"]\n[dynamics]\nE = "0"\nR = "0"\n[outputs]\nV = "E + R*I"\n'
    )
    rows = (f"{k},{np.sin(k / 3)},{4 + 0.03 * np.sin(k / 3)}" for k in range(500))
    (tmp_path / "log.csv").write_text("\n".join(["t,amps,V", *rows]))
    options = ("--option", "log=log.csv", "--option", 'columns={"I": "amps"}')
    made = cli("design", "m.toml", "--method", "regression", *options, "-o", "d.json", "--json")
    assert not made.data["certified"] and made.data["details"]["measured"]["samples"] == 500
    assert cli("verify", "d.json").returncode == 1
    assert cli("replay", "d.json", "log.csv", "--map", "I=amps", "-o", "out.csv").returncode == 0
    last = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)[-1]
    assert (last["E"], last["R"]) == pytest.approx((4, 0.03), abs=1e-5)


def test_compare(fused):
    scores = ob.compare(fused.model, fused, baselines=["ekf"]).to_dict()["estimators"]
    assert {"regression", "ekf"} <= set(scores)


def test_the_paper_is_reproduced():
    from obsynth.papers import khalin

    found = {finding.quantity: finding for finding in khalin.reproduce().findings}
    for name in ("S0", "B", "J", "O"):
        assert found[f"Example 1, {name}"].ours == found[f"Example 1, {name}"].paper
    assert found["Example 1, S1"].ours == "0; 3"
    assert found["Example 1, the printed S1"].ours == "rejected"
    assert found["Example 1, error at 10 s under u = 300 sin 8t"].ours < 1e-6
