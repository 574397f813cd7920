"""The EKF, UKF and MHE against filters that are written out here, and IPOPT."""

import casadi as ca
import mpmath
import numpy as np
import obsynth as ob
import pytest
from linear_plant import P0, A, B, C, D, awkward_samples, linear, van_loan
from obsynth.codegen.backends import load
from obsynth.numeric.filters.ekf import extended_filter
from obsynth.numeric.filters.mhe import MovingHorizon
from obsynth.numeric.filters.problem import estimation_problem
from obsynth.numeric.filters.ukf import unscented_filter
from obsynth.numeric.filters.unrolled import _by_cholesky

BASELINES = ("ekf", "ukf", "mhe")


def kalman(t, u, y, discretised):
    x, P, estimates = np.zeros(3), P0, []
    for k in range(len(t)):
        if k:
            F, G, Q = discretised(t[k] - t[k - 1])
            x, P = F @ x + G * u[k - 1], F @ P @ F.T + Q
        seen = ~np.isnan(y[k])
        H, R = C[seen], np.diag(np.array([0.01, 0.04])[seen])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (y[k] - C @ x - D * u[k])[seen], P - K @ H @ P
        estimates.append(x)
    return np.array(estimates)


def estimator(name, model, horizon=20, **tuning):
    problem = estimation_problem(model, **tuning)
    if name == "mhe":
        return MovingHorizon(problem, horizon)
    return load((extended_filter if name == "ekf" else unscented_filter)(problem).kernel())


def estimates(made, guess, t, u, y):
    block = made.run(made.init(np.array(guess, dtype=float)), t, u, y)
    assert block.failure is None
    return block.estimates


@pytest.fixture(params=["compiled", "interpreted"])
def backend(request, monkeypatch):
    if request.param == "interpreted":
        monkeypatch.setenv("CC", "no-such-compiler")
    return request.param


@pytest.mark.parametrize("name", BASELINES)
def test_each_is_the_kalman_filter_in_continuous_time(name, backend):
    steps = np.random.default_rng(1).uniform(0.005, 0.03, 80)
    steps[[7, 40]], steps[25] = 0, 1.5  # repeated times, and a gap that needs substeps
    t, u, y = awkward_samples(steps)
    made = estimator(name, linear("continuous"), P0=P0)
    assert bool(made.notes) == (backend == "interpreted")
    expected = kalman(t, u, y, van_loan)
    found = estimates(made, [0, 0, 0], t, u, y)
    assert found[:25] == pytest.approx(expected[:25], abs=1e-5)
    assert found == pytest.approx(expected, abs=3e-4)  # RK4's error across the gap


@pytest.mark.parametrize("name", BASELINES)
def test_each_is_the_kalman_filter_in_discrete_time_with_singular_noise(name):
    t, u, y = awkward_samples(np.ones(80))
    expected = kalman(t, u, y, lambda _: (np.eye(3) + 0.1 * A, B, np.diag([0, 0.09, 0])))
    made = estimator(name, linear("discrete", 0.1), P0=P0)
    assert estimates(made, [0, 0, 0], t, u, y) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", BASELINES)
def test_blocks_may_be_cut_anywhere(name):
    t, u, y = awkward_samples(np.full(60, 0.05))
    made = estimator(name, linear("continuous"), P0=P0)
    memory = made.init(np.zeros(3))
    parts = [made.run(memory, t[p], u[p], y[p]) for p in np.split(np.arange(60), [1, 1, 33])]
    whole = estimates(made, [0, 0, 0], t, u, y)
    assert np.array_equal(np.vstack([part.estimates for part in parts]), whole)


def curved(**more):
    """x+ = move(x), y = sense(x). Only b is noisy."""
    dynamics = {"a": "a + 0.2*b", "b": "0.98*b - 0.3*sin(a)"}
    noise = {"b": 0.05, "y": 0.1}
    return ob.Model(dynamics, {"y": "a + 0.2*a^3"}, noise=noise, time="discrete", **more)


def move(x):
    return [x[0] + 0.2 * x[1], 0.98 * x[1] - 0.3 * ca.sin(x[0])]


def move_slope(x):
    return np.array([[1, 0.2], [-0.3 * np.cos(x[0]), 0.98]])


def sense(x):
    return x[0] + 0.2 * x[0] ** 3


def corrected(P, x):
    """The gain and the covariance after a sample."""
    H = np.array([1 + 0.6 * x[0] ** 2, 0])
    K = P @ H / (H @ P @ H + 0.01)
    return K, P - np.outer(K, H @ P)


Q = np.diag([0, 0.05**2])


def curved_samples(count=40):
    random, x, y = np.random.default_rng(2), [1.2, 0], []
    for _ in range(count):
        y.append(sense(x) + random.normal(0, 0.1))
        x = np.add(move(x), [0, random.normal(0, 0.05)])
    return np.arange(count, dtype=float), np.empty((count, 0)), np.array(y)[:, None]


def test_the_ekf_is_the_textbook_one():
    t, u, y = curved_samples()
    x, P, expected = np.array([0.3, 0.1]), np.eye(2), []
    for [measured] in y:
        K, P = corrected(P, x)
        expected.append(x := x + K * (measured - sense(x)))
        x, P = np.array(move(x)), move_slope(x) @ P @ move_slope(x).T + Q
    found = estimates(estimator("ekf", curved(), P0=[1, 1]), [0.3, 0.1], t, u, y)
    assert found == pytest.approx(np.array(expected), abs=1e-10)


def test_the_ukf_is_the_textbook_one():
    def transformed(function, x, P):
        reach = np.sqrt(2) * np.linalg.cholesky(P).T
        points = np.vstack([x, x + reach, x - reach])
        images = np.array([np.atleast_1d(function(point)) for point in points])
        mean = images[1:].mean(axis=0)
        weighted = np.array([2, *[0.25] * 4]) * (images - mean).T
        return mean, weighted @ (images - mean), (weighted @ (points - x)).T

    t, u, y = curved_samples()
    x, P, expected = np.array([0.3, 0.1]), np.eye(2), []
    for measured in y:
        mean, variance, cross = transformed(sense, x, P)
        K = cross / (variance + 0.01)
        expected.append(x := x + K @ (measured - mean))
        x, P, _ = transformed(move, x, P - K @ cross.T)
        P = P + Q
    found = estimates(estimator("ukf", curved(), P0=[1, 1]), [0.3, 0.1], t, u, y)
    assert found == pytest.approx(np.array(expected), abs=1e-10)


def mhe_by_ipopt(y, guess, horizon, low, high):
    """The whole estimator, arrival cost included. Also says how many windows touch a bound."""
    priors, found, touching = [(np.array(guess), np.eye(2))], [], 0
    for k in range(len(y)):
        first = max(k - horizon, 0)
        x, w = ca.SX.sym("x", 2, k - first + 1), ca.SX.sym("w", k - first)
        gap = x[:, 0] - priors[first][0]
        cost = ca.bilin(np.linalg.inv(priors[first][1]), gap, gap) + ca.sumsqr(w / 0.05)
        cost += sum(((y[j, 0] - sense(x[:, j - first])) / 0.1) ** 2 for j in range(first, k + 1))
        links = [
            x[:, j + 1] - ca.vertcat(*move(x[:, j])) - ca.vertcat(0, w[j]) for j in range(k - first)
        ]
        quiet = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
        nlp = {"x": ca.veccat(x, w), "f": cost, "g": ca.vertcat(*links)}
        solver = ca.nlpsol("mhe", "ipopt", nlp, {"print_time": False, "ipopt": quiet})
        free = np.full(k - first, np.inf)
        ends = [np.tile(end, k - first + 1) for end in (low, high)]
        result = solver(lbx=np.append(ends[0], -free), ubx=np.append(ends[1], free), lbg=0, ubg=0)
        assert solver.stats()["success"]
        states = result["x"].full()[: x.numel()].reshape(-1, 2)
        touching += min(np.abs(states - low).min(), np.abs(states - high).min()) < 1e-8
        found.append(last := states[-1])
        P = corrected(priors[k][1], last)[1]
        priors.append((np.array(move(last)), move_slope(last) @ P @ move_slope(last).T + Q))
    return np.array(found), touching


@pytest.fixture(scope="module")
def bounded():
    model = curved(domain={"a": (-0.8, 1.1), "b": (-0.9, 0.7)})
    samples = curved_samples(30)
    expected, touching = mhe_by_ipopt(samples[2], [0.3, 0.1], 8, [-0.8, -0.9], [1.1, 0.7])
    assert touching > 15
    return model, samples, expected


def test_the_mhe_is_ipopts_optimum():
    t, u, y = curved_samples(30)
    expected, _ = mhe_by_ipopt(y, [0.3, 0.1], 8, [-np.inf] * 2, [np.inf] * 2)
    found = estimates(estimator("mhe", curved(), 8, P0=[1, 1]), [0.3, 0.1], t, u, y)
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_mhe_is_ipopts_optimum_with_active_bounds(bounded, backend):
    model, samples, expected = bounded
    made = estimator("mhe", model, 8, P0=[1, 1])
    memory = made.init(np.array([0.3, 0.1]))
    assert made.run(memory, *samples).estimates == pytest.approx(expected, abs=1e-7)
    fallbacks, failures = made.counts(memory)
    assert failures == 0
    assert backend == "interpreted" or fallbacks == 0


def test_the_fallback_solves_the_same_problem(bounded, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr("obsynth.numeric.filters.mhe_interpreted._MAX_ITERATIONS", 0)
    model, samples, expected = bounded
    made = estimator("mhe", model, 8, P0=[1, 1])
    memory = made.init(np.array([0.3, 0.1]))
    assert made.run(memory, *samples).estimates == pytest.approx(expected, abs=1e-6)
    assert made.counts(memory) == (30, 0)


def test_a_failed_solve_is_counted_and_shown(monkeypatch):
    # No x explains y = -1. The best one lies on a kink, where IPOPT fails too.
    monkeypatch.setattr("obsynth.numeric.filters.mhe_kinks._MAX_ITERATIONS", 1)
    model = ob.Model({"x": "x"}, {"y": "abs(x)"}, noise={"x": 0.1, "y": 0.1}, time="discrete")
    log = {"t": np.arange(4.0), "y": np.full(4, -1.0)}
    comparison = ob.compare(model, [], log=log, x0=[0.5], baselines=["mhe"], P0=[1])
    assert comparison.scores["mhe"].failed_solves > 0
    assert "solve(s) failed" in repr(comparison)
    assert comparison.runs["mhe"]["x"] == pytest.approx(0, abs=0.05)


def test_another_horizon_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("OBSYNTH_CACHE", str(tmp_path))
    for horizon in (5, 500):
        estimator("mhe", curved(), horizon)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("name", BASELINES)
def test_covariances_stay_definite_for_a_million_steps(name):
    # Without noise on x2, which is stable, its exact variance falls to nothing.
    made = estimator(name, linear("continuous"), 1, P0=1e6 * P0, noise={"y0": 1e-5})
    memory = made.init(np.zeros(3))
    for part in np.split(np.arange(1e6), 10):
        t = 0.01 * part
        assert not made.run(memory, t, np.sin(t)[:, None], np.column_stack([np.cos(t)] * 2)).failure
        if name == "mhe":
            P = made.view(memory)["stage"]["P"][-1]
        else:
            root = np.zeros((3, 3))
            root.T[np.triu_indices(3)] = made.state(memory)[3:]
            P = root @ root.T
        assert np.array_equal(P, P.T)
        spread = np.sqrt(np.diag(P))
        assert np.linalg.eigvalsh(P / np.outer(spread, spread)).min() > 1e-6


def test_the_baselines_estimate_unknown_inputs_and_hum():
    model = ob.Model(
        {"x": "v", "v": "-4*x - 0.5*v + w"},
        {"position": "x", "speed": "v"},
        unknown_inputs=["w"],
        hum_hz=[7],
        noise={"w": 0.01, "position": 0.01, "speed": 0.01},
        scenario={"x0": [1, 0], "horizon": 10, "step": 0.01, "inputs": {"w": 0.8}},
    )
    hum = {"position": "0.5*sin(14*pi*t + 1)", "speed": "0.3*cos(14*pi*t)"}
    options = {"hum": hum, "noise": False, "window": (8, None), "baselines": ["ekf"]}
    both = ob.compare(model, [], mhe_horizon=5, **(options | {"baselines": ["ekf", "mhe"]}))
    assert both.runs["mhe"].estimate == pytest.approx(both.runs["ekf"].estimate, abs=1e-7)
    told = both.scores["ekf"]
    untold = ob.compare(model.replace(hum_hz=[]), [], **options).scores["ekf"]
    assert told.rmse < 1e-5 and told.rmse_by_name["w"] < 1e-5
    assert untold.rmse > 1e-3


@pytest.mark.parametrize("name", BASELINES)
def test_an_algebraic_equation_gives_what_its_solution_gives(name):
    shared = {"inputs": ["u"], "outputs": {"y": "sinh(a)"}, "noise": {"x": 0.1, "y": 0.1, "u": 0.2}}
    implicit = ob.Model(states=["x", "a"], equations=["der(x) = -a", "sinh(a) = x + u"], **shared)
    explicit = ob.Model({"x": "-asinh(x + u)"}, **(shared | {"outputs": {"y": "x + u"}}))
    t, u, y = awkward_samples(np.full(30, 0.02))
    found = estimates(estimator(name, implicit, P0={"x": 0.01}), [0.5, 0], t, u, y[:, :1])
    x = estimates(estimator(name, explicit, P0={"x": 0.01}), [0.5], t, u, y[:, :1])
    assert found == pytest.approx(np.hstack([x, np.arcsinh(x + u)]), abs=1e-5)


def test_disturbances_and_actuator_noise_count_as_noise():
    model = ob.Model(
        {"x": "-x + 2*d + 3*u"},
        {"y": "x + 0.5*e"},
        inputs=["u"],
        disturbances=["d", "e"],
        domain={"d": (-1, 1), "e": (-3, 3)},
        noise={"x": 0.1, "y": 0.2, "u": 0.4},
        scenario={"step": 0.01},
    )
    problem = estimation_problem(model)
    assert np.sum(problem.process**2) == pytest.approx(0.01 + 0.01 * (4 / 3 + 1.2**2))
    assert problem.sensor**2 == pytest.approx([0.04 + 0.25 * 3])


def test_the_battery_recording(recordings):
    t, current, voltage, charge, _ = np.loadtxt(
        recordings / "battery" / "us06.csv", delimiter=",", skiprows=1, unpack=True
    )
    z = 1 + charge / 2.997
    log = {"t": t, "I": current, "V": voltage, "z": z}
    window = 300, t[np.argmax(z < 0.2) - 1]
    comparison = ob.compare("battery", [], log=log, x0=[0.6, 0], window=window)
    for name in BASELINES:
        assert comparison.scores[name].rmse == pytest.approx(0.0064, abs=0.0005)


@pytest.mark.parametrize(
    ("tuning", "words"),
    [
        ({"P0": [1]}, "each of a, b"),
        ({"P0": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"P0": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"P0": {"a": -1}}, "zero or more"),
        ({"P0": {"c": 1}}, "unknown state 'c'"),
        ({"noise": {"y": 0}}, "greater than zero"),
        ({"noise": {"yy": 1}}, "Did you mean 'y'"),
        ({"noise": [1]}, "for each name"),
    ],
)
def test_bad_tuning_is_refused(tuning, words):
    with pytest.raises(ob.InputError, match=words):
        estimation_problem(curved(), **tuning)


@pytest.mark.parametrize("closeness", 10.0 ** -np.arange(0, 11, 2))
def test_the_quick_factor_stays_accurate_as_its_rows_become_dependent(closeness):
    random, rows = np.random.default_rng(0), ca.SX.sym("rows", 4, 7)
    values = (random.normal(size=7) + closeness * random.normal(size=(4, 7))) * [
        [1e-6],
        [1],
        [1e5],
        [3],
    ]
    found = ca.Function("factor", [rows], [_by_cholesky(rows, np.zeros(4))])(values).full()
    with mpmath.workdps(60):
        exact = mpmath.cholesky(mpmath.matrix(values) * mpmath.matrix(values).T, tol=0)
    expected = np.array(exact.tolist(), float).diagonal()
    assert found.diagonal() == pytest.approx(expected, rel=1e-14 / closeness, abs=0)
