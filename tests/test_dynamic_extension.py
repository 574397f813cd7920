import itertools
import json
import math

import numpy as np
import obsynth as ob
import picos
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.papers import chnib

METHOD = "dynamic-extension"


def extended(model="disturbed-pendulum", **options):
    return ob.design(model, METHOD, **options)


@pytest.fixture(scope="module")
def reference():
    return extended(beta=1)


def test_the_reference_case_and_what_it_buys():
    found = [finding.ours for finding in chnib.reproduce().findings]
    assert [round(gain, 3) for gain in found[:3]] == [0.400, 0.374, 0.374]
    at_1, _, at_100, at_1000 = found[3:7]
    assert at_1 == pytest.approx(1, abs=0.05)
    assert at_100 > 2.4
    assert at_1000 > 22
    error, jitter, extended_error, extended_jitter = found[7:11]
    assert extended_error == pytest.approx(error, rel=0.05)
    assert extended_jitter < jitter / 3
    assert 0.2 < found[11] < 1


def test_scalar_multipliers_lose_nothing_against_the_papers_matrices():
    """(23) as printed, for the two entries that vary, each with a matrix S on f_ij epsilon."""
    P, X = picos.SymmetricVariable("P", 3), picos.RealVariable("X", (3, 1))
    level, unit = picos.RealVariable("lambda"), np.eye(3)
    fixed = np.array([[0, 0, 0], [0, 0, 1], [0, 0, -0.5]])
    entries = [((0, 1), 1 + 0.3 * math.cos(1), 1.3), ((2, 1), -9.81, -9.81 * math.cos(1))]
    half = P * fixed - X * unit[:1]
    top, crosses, corners = half + half.T + P, [], []
    for index, ((row, column), low, high) in enumerate(entries):
        S = picos.SymmetricVariable(f"S{index}", 3)
        top -= 2 * low * high * S
        crosses.append(P * np.outer(unit[row], unit[column]) + (low + high) * S)
        corners.append(-2 * S)
    crosses.append(P * np.array([[0, 0.1], [0, 0], [0.1, 0]]))
    corners.append(-level * picos.I(2))
    rows = [
        [cross.T, *(c if c is corner else np.zeros((corner.shape[0], c.shape[0])) for c in corners)]
        for cross, corner in zip(crosses, corners, strict=True)
    ]
    problem = picos.Problem()
    problem.minimize = level
    problem += [picos.block([[top, *crosses], *rows]) << 0, P >> unit, abs(X) <= 1e5]
    problem.solve(solver="cvxopt", primals=None, cvxopt_kktsolver="chol", max_iterations=60)
    for alpha in (1, 10):
        design = extended(beta=1, alpha=alpha, form="multipliers")
        assert design.details["alpha"] == alpha
        assert design.certificate.iss_gain == pytest.approx(math.sqrt(level.value), rel=2e-3)


def attacked(design, psi, phi, starts, choices, horizon, step=0.002):
    """|e| over time, for a column of starts each, with the observer (8) written out by hand.

    `choices(t)` lists values of (w, v). At each step a run takes the one that raises V most.
    """
    alpha, P = design.details["alpha"], design.certificate.P
    gain = np.vstack([design.gain, -design.details["L_eta"]])

    def motion(s, w, v):
        x, estimate, eta, eta_hat = s[:2], s[2:4], s[4], s[5]
        push = gain * (eta - eta_hat)
        own = psi(estimate, 0) + push[:2]
        return np.vstack([psi(x, w), own, alpha * phi(x, v), alpha * phi(estimate, 0) - push[2]])

    def error(s):
        return np.vstack([s[:2] - s[2:4], s[4] - s[5]])

    state, norms = np.vstack([starts, np.zeros((2, starts.shape[1]))]), []
    times = np.arange(0, horizon, step)
    for t in times:
        norms.append(np.linalg.norm(error(state)[:2], axis=0))
        options = np.array(choices(t))
        rises = [(P @ error(state) * error(motion(state, *o))).sum(axis=0) for o in options]
        w, v = options[np.argmax(rises, axis=0), :, np.arange(starts.shape[1])].T
        state = state + step * motion(state + step / 2 * motion(state, w, v), w, v)
    return times, np.array(norms)


def test_square_waves_stay_under_the_iss_bound(reference):
    def psi(x, w):
        return np.array([x[1], -9.81 * np.sin(x[0]) - 0.5 * x[1] + 0.1 * w])

    def phi(x, v):
        return x[0] + 0.3 * np.sin(x[0]) + 0.1 * v

    rates, angles = np.array(list(itertools.product([0, 1, 2, 3, 4, 8], [0, 0.3, 1.2, -0.3]))).T
    unit = np.array([np.sin(angles), np.cos(angles)])
    starts = np.repeat([[0.3], [0], [0.3], [0]], len(rates), axis=1)

    def open_loop(t):
        return [unit * np.sign(np.cos(rates * t))]

    def worst(_):
        return [unit * [[a], [b]] for a in (-1, 1) for b in (-1, 1)]

    for choices in (open_loop, worst):
        t, norms = attacked(reference, psi, phi, starts, choices, 6, 0.004)
        assert 0.5 * reference.certificate.iss_gain < norms.max() <= reference.certificate.iss_gain
        assert (norms.max(axis=1) <= reference.certificate.iss_bound(t, 0, 1)).all()


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(["vertices", "multipliers"]))
def test_disturbances_that_enter_nonlinearly(seed, form):
    random = np.random.default_rng(seed)
    k, c, mix = random.uniform([1, 0.3, 0.05], [5, 1, 0.3]).round(2).tolist()
    model = ob.Model(
        {"a": "b", "b": f"-{k}*sin(a + {mix}*w) - {c}*b"},
        {"y": f"a + 0.2*sin(a) + {mix}*cos(a)*tanh(v) + 0.1*v"},
        disturbances=["w", "v"],
    )
    design = extended(model, decay=0.7, form=form, slack=0.05)
    assert design.details["disturbance_slopes"]["w"][1] == pytest.approx((-k * mix, k * mix), 1e-2)

    def psi(x, w):
        return np.array([x[1], -k * np.sin(x[0] + mix * w) - c * x[1]])

    def phi(x, v):
        return x[0] + 0.2 * np.sin(x[0]) + mix * np.cos(x[0]) * np.tanh(v) + 0.1 * v

    starts = random.normal(0, 1, (2, 12))
    starts = np.vstack([starts, starts + random.normal(0, 1, (2, 12)) * np.geomspace(1e-3, 99, 12)])
    corners = [np.outer([a, b], np.ones(12)) for a in (-0.6, 0.6) for b in (-0.8, 0.8)]
    t, norms = attacked(design, psi, phi, starts, lambda _: corners, 4, 0.004)
    for norm in norms.T:
        assert (norm <= design.certificate.envelope(t, norm[0], {"w": 0.6, "v": 0.8})).all()
        assert (norm <= design.certificate.iss_bound(t, norm[0], 1)).all()


@pytest.mark.parametrize("projection", ["continued", "plain"])
def test_a_guess_far_outside_the_domain(projection):
    design = extended(decay=0.5, projection=projection)
    run = ob.simulate(design, estimate0=[300, -500], inputs={"w": 0, "v": 0})
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-9).all()
    assert np.abs(run.error[-1]).max() < 0.05


def test_the_floor_covers_an_uncertain_parameter(tmp_path):
    model = ob.Model(
        {"x": "-k*x + 1"}, {"y": "x"}, parameters={"k": [1, 3]}, domain={"x": [0, 1.5]}
    )
    design = extended(model, decay=3)
    run = ob.simulate(design, x0=[1], estimate0=[1], inputs={"k": 1}, horizon=10)
    assert design.certificate.floor / 20 < abs(run.error[-1, 0]) <= design.certificate.floor
    saved = design.to_dict()
    saved["model"]["domain"], saved["certificate"]["floor"] = {}, None
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="uncertain parameters"):
        ob.load_design(tmp_path / "d.json")


@pytest.mark.parametrize("form", ["vertices", "multipliers"])
def test_a_noisy_input(form):
    """The error is driven by n cos(x), at x = 0 through 1 / (s + 1 + L alpha / (s + L_eta))."""
    model = ob.Model(
        {"x": "-x + u*cos(x)"}, {"y": "x"}, inputs=["u"], domain={"u": [-1, 1]}, noise={"u": 0.05}
    )
    design = extended(model, decay=2, form=form)
    pull = design.gain.item() * design.details["alpha"] / design.details["L_eta"].item()
    assert 1 / (1 + pull) <= design.certificate.gains["u"] < 5 / (1 + pull)
    assert "within 5%" in design.notes[-1]
    assert not ob.design(model).alternatives[METHOD].startswith("failed")


def test_beta_is_chosen_for_a_small_bound(reference):
    chosen = extended()
    assert chosen.details["beta"] == 2 * chosen.decay
    assert chosen.certificate.iss_gain < 1.1 * reference.certificate.iss_gain
    assert "chosen" in str(chosen)


@pytest.mark.parametrize("decay", [0.125, 0.5])
@pytest.mark.parametrize(
    ("dynamics", "output"),
    [
        ({"a": "-a - tanh(a)"}, "a"),
        ({"a": "-a - tanh(a)"}, "a + 0.1*w"),
        ({"a": "-a - tanh(a) + 1e-6*w"}, "a"),
        ({"a": "-a", "b": "-b + w"}, "a"),
        ({"a": "-a + w"}, "a + w"),
    ],
)
def test_the_bandwidth_is_sane_where_the_best_gain_is_0_or_cancels(dynamics, output, decay):
    design = extended(ob.Model(dynamics, {"y": output}, disturbances=["w"]), decay=decay)
    assert 0.01 < design.details["bandwidth"] < 2000
    run = ob.simulate(design, inputs={"w": "sin(t)"}, horizon=5)
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-6).all()


def test_more_slack_rolls_off_more(reference):
    loose = extended(beta=1, slack=0.01)
    assert loose.certificate.iss_gain == pytest.approx(1.01 * 0.37402, rel=1e-3)
    assert loose.details["bandwidth"] < reference.details["bandwidth"] / 2


def test_a_model_without_disturbances(recordings):
    columns = {"angle": "position", "tau": "torque"}
    path = recordings / "driven-pendulum" / "swing-up.csv"
    design = extended("pendulum", decay=5)
    run = ob.replay(design, path, x0=[1, -3], columns=columns, truth={"omega": "velocity"})
    assert run.rmse_between(0.5, 5)["omega"] < 0.45


def test_saving_verifying_and_tampering(cli, reference, tmp_path):
    reference.save("d.json")
    verified = cli("verify", "d.json", "--json").data
    assert verified["certificate"]["iss_gain"] == reference.certificate.iss_gain

    assert "ISS bound is" in " ".join(verified["notes"])
    assert "ISS bound is" not in json.dumps(reference.to_dict())

    def status(part, key, value):
        saved = reference.to_dict()
        saved[part][key] = value
        (tmp_path / "d.json").write_text(json.dumps(saved))
        return cli("verify", "d.json").returncode

    assert status("solution", "decay", 0.9) == 1
    assert status("solution", "alpha", 500.0) == 1
    assert status("solution", "multipliers", [-1, -1]) == 1
    assert status("model", "domain", {"x1": [-3, 3]}) == 1
    for key in ("alpha", "decay", "gain", "P", "multipliers", "terms", "slopes"):
        assert {status("solution", key, value) for value in ("x", [[None]], -1)} == {2}


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("henon", {}, "continuous time"),
        (
            ob.Model(states=["a", "b"], equations=["der(a) = b", "0 = a + b"], outputs=["a"]),
            {},
            "algebraic",
        ),
        ("pendulum", {"beta": 1, "decay": 1}, "twice the decay"),
        ("pendulum", {"alpha": 0}, "alpha"),
        ("pendulum", {"projection": "none"}, "projection"),
        (ob.Model({"x": "-x^3"}, {"y": "x"}), {}, "Give x a range"),
        (ob.Model({"x": "-x + w^2"}, {"y": "x"}, disturbances=["w"]), {}, "Give w"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(ob.InputError, match=words):
        extended(model, **options)


def test_an_undetectable_model():
    with pytest.raises(ob.NoDesignError) as refusal:
        extended(ob.Model({"a": "-a", "b": "b"}, {"y": "a"}))
    assert refusal.value.reason == "undetectable"


def test_no_iss_bound_is_given_where_a_parameter_multiplies_a_state_without_a_range():
    model = ob.Model({"a": "b", "b": "-k*a - b"}, {"y": "a"}, parameters={"k": (0.5, 1.5)})
    unranged = ob.design(model, "dynamic-extension", decay=0.3).certificate
    assert unranged.iss_bound(100, 0, 0) == math.inf
    ranged = ob.design(model.replace(domain={"a": (-1, 1)}), "dynamic-extension", decay=0.3)
    assert 0 < ranged.certificate.iss_bound(100, 0, 0) < math.inf
