import copy
import json
import subprocess
import sys

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

PRINTED = {"Pi": [[0, 0, 1, 0], [0, 0, 0, 1]], "Upsilon": [[-1, 0], [0, 0]]}
MASSES = ob.load_model("two-masses")
NEAR = MASSES.replace(domain={"x1": (-0.5, 0.5), "x3": (-0.5, 0.5)})
MOVING = {"Pi": ["sin(t)", 1], "Upsilon": ["cos(t)", "cos(t)*sin(t)"]}


def reduced(model, **options):
    return ob.design(model, "reduced-order", **options)


def errors(run):
    return np.linalg.norm(run.error, axis=1)


@pytest.fixture(scope="module")
def masses():
    return reduced(MASSES, decay=2)


def time_varying(time):
    rows = {"x1": "-x1 + x2 + u", "x2": "-4*x2 + f"}
    if time == "discrete":
        rows = {"x1": "0.5*x1 + 0.1*x2 + u", "x2": "0.2*x2 + f"}
    return ob.Model(
        rows,
        {"y1": "(2 + sin(t))*x1 - sin(t)*f", "y2": "f"},
        definitions={"z": "sin(t) + (2 + sin(t))*cos(t)", "f": "tanh(z*x1 + x2)"},
        inputs=["u"],
        time=time,
        # This guess starts omega at 0.
        scenario={"x0": [1, -1], "estimate0": [0, -2], "inputs": {"u": "sin(2*t)"}, "horizon": 6},
    )


def at(texts, t):
    rows = [[sp.sympify(str(cell)).subs("t", t) for cell in row] for row in texts]
    return np.array(rows, dtype=float)


def test_the_form_of_example_1_is_recognised(masses):
    found = masses.details
    A0 = [[0, 1, 0, 0], [-3, -0.6, 3, 0.6], [0, 0, 0, 1], [3, 0.6, -3.6, -2.6]]
    assert found["A0"].tolist() == A0
    assert found["A1"].T.tolist() == [[0, -3, 0, 3]]
    assert (found["H"].tolist(), found["f"]) == ([[1, 0, -1, 0]], ["s1^3"])
    assert found["Q"].T.tolist() == [[0, 0, 0, 1]]
    assert found["D0"].tolist() == np.eye(2, 4).tolist() and not found["D1"].any()


def test_example_1_is_global_at_decay_2_and_survives_a_violent_input(masses):
    assert (masses.details["order"], masses.details["global"], masses.decay) == (2, True, 2)
    run = ob.simulate(masses, inputs={"u": "300*sin(8*t)", "d": 0}, noise=False, horizon=10)
    assert np.abs(run.log.truth["x1"] - run.log.truth["x3"]).max() > 3
    assert errors(run)[-1] < 1e-6
    assert (errors(run) <= run.envelope + 1e-6).all()


def test_the_matrices_are_an_observer_under_an_independent_integrator(masses):
    m = masses.details

    def motion(t, both):
        x, omega, u = both[:4], both[4:], 300 * np.sin(8 * t)
        spring = 3 * (x[0] - x[2]) + 3 * (x[0] - x[2]) ** 3 + 0.6 * (x[1] - x[3])
        f = (m["J"] @ omega + m["Jy"] @ x[:2]) ** 3
        own = m["S0"] @ omega + m["S1"] @ f + m["B"] @ x[:2] + m["O"] @ [u]
        return [x[1], -spring, x[3], spring - 0.6 * x[2] - 2 * x[3] + u, *own]

    end = solve_ivp(motion, (0, 8), [1, 0, -2, 1, 40, -30], "LSODA", rtol=1e-10, atol=1e-10).y[
        :, -1
    ]
    assert m["R"] @ end[4:] + m["M"] @ end[:2] == pytest.approx(end[:4], abs=1e-5)


@pytest.mark.parametrize(
    ("model", "Upsilon", "P", "S0", "S1", "B", "decay"),
    [
        (NEAR, [[-1, 0], [0, 0]], [[9, 1.3], [1.3, 1]], [0, 1, -3.6, -2.6], [0, 3],
         [0, -1, -0.6, 0.6], 0.30),
        (MASSES, [[-1, 0], [0, 1]], [[1.4, 1], [1, 1]], [0, 1, -0.6, -2], [0, 0],
         [0, -2, -0.6, 2], 0.368),
        (MASSES, [[0, -1], [0, 0]], [[4, -1], [-1, 1]], [-3, 0.4, -3.6, -2.6], [3, 3],
         [3, -2.4, 3, -3], 2.08),
    ],
)  # fmt: skip
def test_given_matrices_are_completed_and_proved(model, Upsilon, P, S0, S1, B, decay):
    design = reduced(model, Pi=PRINTED["Pi"], Upsilon=Upsilon, P=P)
    found = [design.details[name].ravel().tolist() for name in ("S0", "S1", "B", "J", "O")]
    assert found == [S0, S1, B, [-1, 0], [0, 1]]
    assert design.decay == pytest.approx(decay, rel=0.01)
    assert design.details["global"] == (model is MASSES)
    with pytest.raises(ob.NoDesignError):
        reduced(model, Upsilon=Upsilon, P=P, decay=1.02 * decay)


def test_the_printed_s1_is_rejected_as_an_option_and_in_a_file(tmp_path):
    with pytest.raises(ob.CertificateError, match=r"S1 \+ B D1 = Z A1 does not hold.*-3"):
        reduced(NEAR, **PRINTED, S1=[0, 0])
    saved = reduced(NEAR, **PRINTED, S1=[0, 3], J=[-1, 0], O=[0, 1], decay=0.3).to_dict()
    saved["solution"]["S1"] = [[0], [0]]
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="equality S1"):
        ob.load_design(tmp_path / "d.json")


def test_the_printed_upsilon_has_no_global_certificate():
    with pytest.raises(ob.NoDesignError):
        reduced(MASSES, **PRINTED, decay=0.01)
    with pytest.raises(ob.CertificateError, match="multiple of J'"):
        reduced(MASSES, **PRINTED, P=[[9, 1.3], [1.3, 1]])


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_time_varying_cases(time, tmp_path):
    discrete = time == "discrete"
    design = reduced(time_varying(time), **MOVING, S1=-0.3 if discrete else -1, decay=0.7)
    t = 1.7
    s, c = np.sin(t), np.cos(t)
    z, ahead = (np.sin(k) + (2 + np.sin(k)) * np.cos(k) for k in (t, t + 1))
    S0 = 0.1 * ahead + 0.2 if discrete else z - 4
    rate = c + c * c - (2 + s) * s
    B1 = (0.5 * ahead - S0 * z if discrete else rate + 3 * z - z * z) / (2 + s)
    B2 = (1.3 if discrete else 2) + s * B1
    found = [at(design.details[name], t).ravel() for name in ("S0", "B", "O", "J", "Jy")]
    assert np.hstack(found) == pytest.approx([S0, B1, B2, ahead if discrete else z, 1, 0, 0])

    design.save(tmp_path / "d.json")
    run = ob.simulate(ob.load_design(tmp_path / "d.json"), step=1 if discrete else 0.01)
    # The second estimate errs by omega - Pi x - Upsilon y.
    off = run["x2"] - run.log.truth["x2"]
    expected = {5: -2.14308e-5} if discrete else {100: -0.180491, 200: -0.00678893}
    assert off[list(expected)] == pytest.approx(list(expected.values()), rel=1e-5)
    assert (errors(run) <= run.envelope + 1e-9).all()


def test_time_varying_matrices_need_no_help():
    design = reduced(time_varying("continuous"), decay=3)
    run = ob.simulate(design, estimate0=[50, -80], step=0.01)
    assert (errors(run) <= run.envelope + 1e-6).all() and errors(run)[-1] < 1e-5


def test_a_given_p_of_t_proves_what_no_constant_p_can():
    # The hidden state's rate, -1 + 2 cos t, is positive for a third of the time.
    model = ob.Model({"a": "-a", "b": "(-1 + 2*cos(t))*b + a"}, {"y": "a"})
    with pytest.raises(ob.NoDesignError):
        reduced(model, Upsilon=0, decay=0.1)
    design = reduced(model, Upsilon=0, P="exp(-4*sin(t))", decay=0.99)
    assert design.certificate.overshoot == pytest.approx(np.exp(4), rel=1e-3)
    run = ob.simulate(design, x0=[1, 1], estimate0=[0, 0], horizon=8, step=0.01)
    assert errors(run) == pytest.approx(np.exp(2 * np.sin(run.t) - run.t), rel=1e-4)
    for wrong in ({"P": "exp(4*sin(t))", "decay": 0.5}, {"P": "exp(-4*sin(t))", "decay": 1.01}):
        with pytest.raises(ob.NoDesignError):
            reduced(model, Upsilon=0, **wrong)
    with pytest.raises(ob.InputError, match="differentiable"):
        reduced(model, Upsilon=0, P="2 + sign(sin(t))")


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_linear_case_is_luenbergers_observer(time):
    A = np.array([[0.1, 1, 0.5], [-0.4, 0.2, 1], [0.3, -0.6, 0.9]])
    x = sp.Matrix(sp.symbols("x1:4"))
    model = ob.Model(dict(zip(x, sp.Matrix(A) * x, strict=True)), {"y": x[0]}, time=time)
    found = reduced(model, decay=0.4).details
    L = -found["Upsilon"]
    S0 = A[1:, 1:] - L @ A[:1, 1:]
    assert found["S0"] == pytest.approx(S0)
    assert found["B"] == pytest.approx(S0 @ L + A[1:, :1] - L @ A[:1, :1])
    poles = np.linalg.eigvals(S0)
    assert (np.log(np.abs(poles)) if time == "discrete" else poles.real).max() <= -0.4


def test_the_iss_gain_is_the_corrected_one():
    # e' = -0.1 e + delta settles at 10 delta. The printed gamma^(-1/2) would allow 2.24.
    model = ob.Model({"a": "-a", "b": "a - 0.1*b + d"}, {"y": "a"}, disturbances=["d"])
    design = reduced(model, Upsilon=0, P=1, decay=0.0999)
    assert 10 <= design.details["iss_gain"] < 10.02
    run = ob.simulate(design, x0=[0, 0], estimate0=[0, 0], inputs={"d": 1}, horizon=100, step=0.1)
    assert 9.99 < errors(run)[-1] <= design.certificate.gains["d"] < 10.02


def test_the_gains_cover_noise_that_passes_straight_through():
    design = reduced(ob.Model({"p": "v", "v": "0"}, {"y": "p"}), decay=3)
    t = np.arange(3000) * 1e-3
    for y in (np.where(t < 2, 1.0, -1.0), np.where(t > 0, 1.0, -1.0)):
        worst = np.linalg.norm(ob.replay(design, {"t": t, "y": y}, x0=[0, 0]).estimate, axis=1)
        assert 0.8 * design.certificate.gains["y"] < worst.max() <= design.certificate.gains["y"]


def test_the_domain_is_used_only_where_it_helps():
    bounded = ob.Model({"a": "b", "b": "-sin(b) - a"}, {"y": "a"}, domain={"b": (-4, 4)})
    assert reduced(bounded, decay=1).certificate.assumptions[0].endswith("may go anywhere.")
    assert reduced(bounded, decay=1).details["global"]
    assert not reduced(bounded, decay=1, region="domain").details["global"]
    local = reduced(NEAR, decay=2)
    assert not local.details["global"] and np.isfinite(local.certificate.gains["y1"])
    assert reduced(NEAR, decay=2, region="global").certificate.gains["y1"] == np.inf
    with pytest.raises(ob.InputError, match="has no bound"):
        reduced(bounded.replace(dynamics={"a": "b", "b": "b^2"}), decay=1, region="global")


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_term_without_any_bound_is_cancelled_by_upsilon(time):
    model = ob.Model({"a": "b + b^2", "b": "b^2 + 0.5*b" if time == "discrete" else "b^2 - b"},
                     {"y": "a"}, time=time)  # fmt: skip
    design = reduced(model)
    assert design.details["Upsilon"].tolist() == [[-1]] and not design.details["S1"].any()
    assert design.details["S0"].tolist() == [[-0.5 if time == "discrete" else -2]]


def test_a_sensor_that_turns():
    model = ob.Model({"a": "-a + b", "b": "-2*a - b"}, {"y": "a*cos(t) + b*sin(t)"})
    design = reduced(model, decay=0.4)
    assert at(design.details["Pi"], 1).ravel() == pytest.approx([-np.sin(1), np.cos(1)])
    run = ob.simulate(design, x0=[1, 2], estimate0=[30, -40], horizon=30, step=0.02)
    assert (errors(run) <= run.envelope + 1e-6).all() and errors(run)[-1] < 1e-4


@pytest.mark.parametrize(
    ("output", "domain"),
    [
        ("max(1, 2*sin(t))*a", {}),
        ("(2 + sin(t)*sign(sin(t)))*a", {}),
        ("(1 if t > 3 else 4 - t)*a", {}),
        ("(1 + exp(-t))*a", {}),
        ("(1 + 1/(1 + exp(t - 3)))*a", {}),
        ("(1 + exp(-(t - 5)^2))*a", {}),
        ("(2 + cos(t))*a", {"t": (None, None)}),
    ],
)
def test_a_sensor_gain_of_any_shape(output, domain):
    design = reduced(ob.Model({"a": "b", "b": "-a"}, {"y": output}, domain=domain), decay=1)
    run = ob.simulate(design, x0=[1, 2], estimate0=[30, -40], horizon=8, step=0.01)
    assert (errors(run) <= run.envelope + 0.05).all() and errors(run)[-1] < 0.05
    # exp(t) would have overflowed by now.
    late = ob.replay(design, {"t": [1000, 1000.1], "y": [1, 1]}, x0=[0, 0])
    assert np.isfinite(late.estimate).all()


def test_varying_matrices_have_coefficients_that_single_precision_holds():
    model = ob.Model({"a": "b", "b": "-a"}, {"y": "(2 + sin(t))*a"})
    (entry,) = reduced(model, Upsilon=f"-{3**40}/{3**40 + 1}", decay=0.5).details["B"][0]
    top, bottom = sp.fraction(sp.sympify(entry))
    assert max(abs(part.subs("t", 1.0)) for part in (top, bottom)) < 100


def test_irrational_constants_stay_exact():
    rows = {"a": "b*exp(-0.1) + c", "b": "-pi*a - b + 0.1*sin(c)", "c": "e - sqrt(2)*c", "e": "-e"}
    outputs = {"y": "a*cos(1) + b*pi + c", "w": "a*sqrt(3) + b*sin(2) + e"}
    m = reduced(ob.Model(rows, outputs), decay=0.5).details
    Z = m["Pi"] + m["Upsilon"] @ m["D0"]
    assert m["S0"] @ Z + m["B"] @ m["D0"] == pytest.approx(Z @ m["A0"])
    assert m["R"] @ Z + m["M"] @ m["D0"] == pytest.approx(np.eye(4))


@pytest.mark.parametrize("options", [{"Upsilon": "0.1*sin(t) - 0.5"}, {"P": "3 + cos(pi*t)"}])
def test_t_in_the_design_alone_is_among_the_assumptions(options):
    model = ob.Model({"a": "a + b", "b": "0.5*b"}, {"y": "a"}, time="discrete")
    sentences = " ".join(reduced(model, **{"Upsilon": 0} | options).certificate.assumptions)
    assert "grows by 1" in sentences and "which is in [0," in sentences


def test_a_parameter_with_no_floor_gets_no_certificate():
    model = ob.Model({"a": "b", "b": "-(a + b)^3 - b"}, {"y": "a + k"}, parameters={"k": (0, 0.1)})
    with pytest.raises(ob.CertificateError, match="uncertain parameters"):
        reduced(model, decay=0.5)
    confined = reduced(model.replace(domain={"a": (-1, 1), "b": (-1, 1)}), decay=0.5)
    assert 0.05 <= confined.certificate.floor < np.inf


@pytest.mark.parametrize("start", [0, 7, 1001])
def test_the_worst_noise_from_any_start_stays_within_the_gains(start):
    # Without f the estimate is linear in y, so its impulse responses give the worst case.
    rows = {"a": "0.5*a + (1 + 0.3*sin(t))*b", "b": "0.9*b"}
    design = reduced(ob.Model(rows, {"y": "(2 + sin(t))*a"}, time="discrete"), decay=0.2)
    t = start + np.arange(12)
    responses = [ob.replay(design, {"t": t, "y": y}, x0=[0, 0]).estimate for y in np.eye(len(t))]
    worst = np.abs(responses).sum(axis=0).max()
    assert 0.2 * design.certificate.gains["y"] < worst <= design.certificate.gains["y"]


def test_a_matrix_may_be_text_as_a_shell_passes_it():
    design = reduced(MASSES, Upsilon="[[-1, 0], [0, max(1, k3)]]", decay=0.3)
    assert design.details["Upsilon"].tolist() == [[-1, 0], [0, 1]]


def test_of_two_sensors_of_one_state_the_quieter_is_used():
    model = ob.Model({"a": "b", "b": "-a"}, {"y": "a", "w": "2*a"}, noise={"y": 1, "w": 0.01})
    assert reduced(model, decay=1).certificate.gains["y"] == 0


TERMS = ["sin(x2)", "tanh(x2 - x3)", "atan(x1 + x3)", "sin(t)*x3", "cos(t)*sin(x1 - x2)"]


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(TERMS), st.sampled_from(TERMS))
def test_random_plants_stay_within_their_envelopes(seed, discrete, first, second):
    random = np.random.default_rng(seed)
    A = (
        random.uniform(-0.4, 0.4, (3, 3)).round(2)
        + np.eye(3, k=1) * 0.5
        - np.eye(3) * (not discrete)
    )
    rows = [" + ".join(f"({a})*x{j + 1}" for j, a in enumerate(row)) for row in A]
    model = ob.Model(
        {
            "x1": f"{rows[0]} + 0.1*{first}",
            "x2": f"{rows[1]} + d",
            "x3": f"{rows[2]} - 0.2*{second}",
        },
        {"y1": "x1 + 0.2*x2 + 0.1*d", "y2": f"x3 + 0.3*{first}"},
        disturbances=["d"],
        noise={"y1": 0.01, "y2": 0.01},
        time="discrete" if discrete else "continuous",
    )
    design = reduced(model, decay=0.3)
    start = {"x0": random.normal(size=3), "estimate0": 100 * random.normal(size=3), "horizon": 40}
    for noisy in (False, True):
        d = "0.3*sign(sin(t))" if noisy else 0
        run = ob.simulate(
            design, **start, step=1 if discrete else 0.02, inputs={"d": d}, noise=noisy
        )
        assert (errors(run) <= run.envelope + 1e-6).all()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("bioreactor", r"-D\*X mixes an input"),
        ("battery", r"\[outputs\] V: the term .*z\^5.* is nonlinear"),
        ("fused-sensors", "atan.*regression"),
        (
            ob.Model(states=["a", "b"], equations=["der(a) = b", "0 = a + b"], outputs=["a"]),
            "algebraic equation",
        ),
        (ob.Model({"x": "-x"}, {"y": "x"}), "nothing to estimate"),
        (ob.Model({"a": "b", "b": "0"}, {"y": "sin(t)*a"}), "stays away from 0"),
    ],
)
def test_what_prevents_the_method_is_named(model, words):
    with pytest.raises(ob.InputError, match=words):
        reduced(model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"Pi": [[1, 0, 0, 0], [0, 0, 1, 0]]}, "no read-out"),
        ({"Pi": [[0, 1]]}, "4 columns"),
        ({"Upsilon": [[1, 2]]}, "2 x 2"),
        ({"Upsilon": [["x1", 0], [0, 0]]}, "t alone"),
        ({"Upsilon": [["sign(sin(t))", 0], [0, 0]]}, "differentiable"),
        ({"S1": [0, 3]}, "depends on Upsilon"),
        ({"region": "local"}, "unknown region"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ob.InputError, match=words):
        reduced(MASSES, **options)


def test_failures_say_what_would_help():
    with pytest.raises(ob.NoDesignError, match="Measure b") as caught:
        reduced(ob.Model({"a": "-a", "b": "b"}, {"y": "a"}))
    assert caught.value.reason == "undetectable"
    with pytest.raises(ob.NoDesignError, match=r"Ask for decay 0\.49"):
        reduced(ob.Model({"a": "-a", "b": "-0.5*b"}, {"y": "a"}), decay=1)


def test_a_changed_file_never_passes_or_crashes(masses, tmp_path):
    def load(change):
        saved = copy.deepcopy(masses.to_dict())
        change(saved)
        (tmp_path / "d.json").write_text(json.dumps(saved))
        return ob.load_design(tmp_path / "d.json")

    assert load(lambda saved: None).certificate.overshoot == masses.certificate.overshoot
    for name in ("Pi", "Upsilon", "S0", "S1", "B", "O", "J", "Jy", "R", "M", "P", "multipliers"):
        with pytest.raises(ob.CertificateError):
            load(lambda saved, name=name: saved["solution"][name][0].__setitem__(0, 0.123))
    for change in (
        lambda saved: saved["solution"].update(decay=2.5),
        lambda saved: saved["solution"].update(pieces=[], multipliers=None),
        lambda saved: saved["solution"]["terms"][0].update(f="tanh(s1)"),
        lambda saved: saved["model"]["parameters"].update(k2="-3"),
    ):
        with pytest.raises(ob.CertificateError):
            load(change)
    for key in masses.to_dict()["solution"].keys() - {"notes"}:
        for junk in ("x", [[]], [{}], -1):
            with pytest.raises((ob.InputError, ob.CertificateError)):
                load(lambda saved, key=key, junk=junk: saved["solution"].update({key: junk}))


def test_verify_needs_no_solver(masses, tmp_path):
    masses.save(tmp_path / "d.json")
    code = "import sys, obsynth; assert obsynth.load_design('d.json').certified; "
    code += "assert 'picos' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_command_line_replay_and_compare(cli, masses):
    words = ("design", "two-masses", "--method", "reduced-order", "--decay", 0.3, "-o", "d.json")
    assert cli(*words, "--option", "Upsilon=[[-1,0],[0,1]]").returncode == 0
    assert cli("verify", "d.json", "--json").data["details"]["S1"] == [[0], [0]]
    assert cli(*words, "--option", "Upsilon=[[-1,0],[0,0]]", "--option", "S1=[0,0]").returncode == 1
    simulated = ob.simulate(masses, noise=False, inputs={"d": 0})
    assert errors(ob.replay(masses, simulated.log, x0=[0] * 4, interpolate_inputs=True))[-1] < 1e-3
    scores = ob.compare(MASSES, masses, baselines=["ekf"], noise=False).to_dict()["estimators"]
    assert {"reduced-order", "ekf"} <= set(scores)
