"""The MHE's standard deviations, its gate, and its windows whose optimum is on a kink."""

import dataclasses
import itertools
import math

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.filters.mhe import MovingHorizon
from obsynth.numeric.filters.problem import estimation_problem
from scipy.optimize import lsq_linear

OPTIMISED = True

A, Q = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.diag([0.01, 0.04])
C, R = np.array([[1, 0], [1, 2]]), np.diag([0.01, 0.09])
LINEAR = ob.Model(
    {"a": "0.9*a + 0.2*b", "b": "0.8*b - 0.1*a"},
    {"p": "a", "q": "a + 2*b"},
    noise={"a": 0.1, "b": 0.2, "p": 0.1, "q": 0.3},
    time="discrete",
)


@pytest.fixture(params=["compiled", "interpreted", "fallback"])
def loop(request, monkeypatch):
    if request.param != "compiled":
        monkeypatch.setenv("CC", "no-such-compiler")
    if request.param == "fallback":
        monkeypatch.setattr("obsynth.numeric.filters.mhe_interpreted._MAX_ITERATIONS", 0)


def rows(made, memory, y, first=0, step=1):
    block = made.run(memory, step * (first + np.arange(len(y))), np.empty((len(y), 0)), y)
    assert block.failure is None
    return block.estimates


def faulty_samples():
    """A spike, then a sensor that is off for longer than the gate may hold, with gaps."""
    y = np.random.default_rng(0).normal(0, 0.1, (50, 2))
    y[5, 0] = y[45, 1] = -9
    y[15:35, 1] += 30
    y[[2, 18, 19, 29], 1] = y[[2, 8], 0] = np.nan
    return y


def gated_kalman(y, gate):
    x, P, streaks, found = np.zeros(2), np.eye(2), [0, 0], []
    for sample in y:
        z = np.nan_to_num((sample - C @ x) / np.sqrt(np.diag(C @ P @ C.T + R)))
        used = np.isfinite(sample)
        for output in np.flatnonzero(used):
            streaks[output] = streaks[output] + 1 if abs(z[output]) > gate else 0
            used[output] = not 1 <= streaks[output] <= 10
        z[used] = np.clip(z[used], -gate, gate)
        H = C[used]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R[used][:, used])
        x, P = x + K @ (sample - C @ x)[used], P - K @ H @ P
        found.append([*x, *np.sqrt(np.diag(P)), *z])
        x, P = A @ x, A @ P @ A.T + Q
    return np.array(found)


@pytest.mark.parametrize("gate", [4, math.inf])
def test_deviations_and_innovations_are_the_kalman_filters(gate, loop):
    made = MovingHorizon(estimation_problem(LINEAR, P0=[1, 1]), 6, std=True, gate=gate)
    y = faulty_samples()
    found = rows(made, made.init(np.zeros(2)), y)
    assert made.names == ("a", "b", "std a", "std b", "innovation p", "innovation q")
    assert found == pytest.approx(gated_kalman(y, gate), abs=1e-7)
    assert np.array_equal(y, faulty_samples(), equal_nan=True)
    if gate == 4:
        assert list(np.flatnonzero(found[:30, 5] > 4)) == [15, 16, 17, *range(20, 27)]
        assert list(found[27:30, 5]) == [4, 4, 0]


@pytest.mark.parametrize(
    ("options", "columns"),
    [({}, [0, 1]), ({"std": True}, [0, 1, 2, 3]), ({"gate": math.inf}, [0, 1, 4, 5])],
)
def test_each_option_adds_only_its_own_columns(options, columns, loop):
    made = MovingHorizon(estimation_problem(LINEAR, P0=[1, 1]), 3, **options)
    y = faulty_samples()[:10]
    expected = gated_kalman(y, math.inf)[:, columns]
    assert rows(made, made.init(np.zeros(2)), y) == pytest.approx(expected, abs=1e-7)


def test_a_copy_of_the_memory_resumes_among_gated_samples(loop):
    problem, y = estimation_problem(LINEAR, P0=[1, 1]), faulty_samples()[:32]
    made, other = (MovingHorizon(problem, 3, std=True, gate=4) for _ in range(2))
    memory = made.init(np.zeros(2))
    rows(made, memory, y[:22])
    assert memory.ndim == 1 and memory.dtype == float
    resumed = rows(other, memory.copy(), y[22:], 22)
    assert np.array_equal(resumed, rows(made, made.init(np.zeros(2)), y)[22:])


@pytest.mark.parametrize("horizon", [1, 2, 7])
def test_what_is_kept_between_samples_changes_no_estimate(horizon, monkeypatch):
    """Within a block the compiled loop keeps slopes, and within a window covariances."""
    model = ob.Model(
        {"a": "b", "b": "-4*sin(a) - 0.1*b"},
        {"p": "a + 0.2*a^3", "q": "b*cos(a)"},
        noise={"b": 0.2, "p": 0.05, "q": 0.1},
        domain={"a": (-0.9, 2)},
    )
    problem, random = estimation_problem(model, P0=[1, 1]), np.random.default_rng(0)
    phase = 0.2 * np.arange(60)
    y = np.column_stack([1.2 * np.cos(phase), -1.6 * np.sin(phase)])
    y = np.where(random.random(y.shape) < 0.2, np.nan, random.normal(y, 0.05))
    one_by_one, windows = solved(problem, [0.5, 0], y, horizon, step=0.1)
    assert 3 < sum(window["mu"].any() for window in windows) < 50
    made = MovingHorizon(problem, horizon)
    assert np.array_equal(rows(made, made.init(np.array([0.5, 0])), y, step=0.1), one_by_one)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert solved(problem, [0.5, 0], y, horizon, 0.1)[0] == pytest.approx(one_by_one, abs=1e-8)


def test_an_algebraic_state_has_the_deviation_of_its_solution(loop):
    equations, noise = ["der(x) = -x", "a = 3*x"], {"x": 0.1, "y": 0.1}
    model = ob.Model(states=["x", "a"], equations=equations, outputs={"y": "x"}, noise=noise)
    made = MovingHorizon(estimation_problem(model, P0={"x": 1}), 3, std=True)
    found = rows(made, made.init(np.zeros(2)), np.ones((5, 1)), step=0.1)
    assert found[0, 2] == pytest.approx(101**-0.5)
    assert found[:, 3] == pytest.approx(3 * found[:, 2])


@pytest.mark.parametrize("gate", [0, -1, math.nan, "3", True])
def test_a_bad_gate_is_refused(gate):
    with pytest.raises(ob.InputError, match="the gate"):
        MovingHorizon(estimation_problem(LINEAR), gate=gate)


def solved(problem, guess, y, horizon=8, step=1):
    """The estimates and every window, none of which may need IPOPT."""
    made = MovingHorizon(problem, horizon)
    memory, found, windows = made.init(np.array(guess, dtype=float)), [], []
    for k in range(len(y)):
        found.append(rows(made, memory, y[k : k + 1], k, step)[0])
        windows.append(made.view(memory)["stage"][: k + 1].copy())
    assert made.counts(memory) == (0, 0)
    return np.array(found), windows


def walk(output, **more):
    noise = {"x": 0.1, "y": 0.1}
    model = ob.Model({"x": "x"}, {"y": output}, noise=noise, time="discrete", **more)
    return estimation_problem(model, P0=[1])


@pytest.mark.parametrize(
    ("output", "y", "kink"),
    [
        ("abs(x)", -1, 0),
        ("max(x - 1, 2 - 2*x)", -1, 1),
        ("min(x, -3*x)", 1, 0),
        ("sat(x, 0.2) - 0.5*max(x, 0)", 1, 0.2),
        ("x^2 if x < 1 else 3 - 2*x", 2, 1),
        ("abs(x - 1000.3)", -1000, 1000.3),
    ],
)
def test_a_sample_that_no_state_explains_leads_to_the_kink(output, y, kink, loop):
    found, _ = solved(walk(output), [kink + 0.3], np.full((12, 1), y))
    assert found == pytest.approx(kink, abs=1e-8)


def test_a_first_guess_on_a_peak_of_the_cost_leaves_it(loop):
    found, _ = solved(walk("abs(x)"), [0], np.ones((1, 1)))
    assert abs(found.item()) == pytest.approx(100 / 101)


def least_over_pieces(window, slopes, high):
    """For the walk with y = slopes[x > 0] x. Each piece is a bounded least-squares problem."""
    count, spread = len(window), math.sqrt(window["P"][0].item())
    links = np.vstack([np.eye(count)[:1] / spread, np.diff(np.eye(count), axis=0) / 0.1])
    target = np.concatenate(
        [window["prior"][0] / spread, np.zeros(count - 1), window["y"][:, 0] / 0.1]
    )
    fits = []
    for above in map(np.array, itertools.product([0, 1], repeat=count)):
        matrix = np.vstack([links, np.diag(np.take(slopes, above)) / 0.1])
        ends = np.where(above, 0, -np.inf), above * high
        fits.append(lsq_linear(matrix, target, ends, method="bvls", tol=1e-14))
    return min(fits, key=lambda fit: fit.cost).x


@pytest.mark.parametrize("seed", range(2))
def test_a_kink_in_the_output_gives_the_best_of_all_pieces(seed, loop):
    # With y < 0 the cost is convex, so the local optimum is the global one.
    y = -np.random.default_rng(seed).exponential(0.02, (10, 1))
    _, windows = solved(walk("max(0.1*x, -0.3*x)", domain={"x": (-9, 0.02)}), [-2], y, 4)
    for window in windows:
        expected = least_over_pieces(window, [-0.3, 0.1], 0.02)
        assert window["x"][:, 0] == pytest.approx(expected, abs=1e-8)
    assert any(np.abs(w["x"]).min() < 1e-8 < 1e-3 < np.abs(w["x"]).max() for w in windows)


def rattle(x):
    return np.array([x[1], -30 * (x[0] - np.clip(x[0], -0.2, 0.2)) - 0.5 * x[1]])


def rattled(x, h):
    a = rattle(x)
    b = rattle(x + h / 2 * a)
    c = rattle(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rattle(x + h * c))


def rattle_cost(window, x):
    """x has a column for each trial."""
    total = 0
    for j, stage in enumerate(window):
        mean = x[j - 1] if j else stage["prior"][:, None]
        for _ in range(int(stage["substeps"]) if j else 0):
            mean = rattled(mean, stage["h"] / stage["substeps"])
        gap = x[j] - mean
        total += np.sum(gap * np.linalg.solve(stage["Q" if j else "P"], gap), axis=0)
        total += ((stage["y"] - x[j, 0]) / 0.05) ** 2
    return total


def test_kinks_inside_runge_kutta_steps_give_one_minimum_in_both_loops(monkeypatch):
    dynamics = {"x": "v", "v": "-30*(x - sat(x, 0.2)) - 0.5*v"}
    model = ob.Model(dynamics, {"y": "x"}, noise={"x": 0.05, "v": 0.3, "y": 0.05})
    problem, random = estimation_problem(model, P0=[1, 1]), np.random.default_rng(0)
    y = random.normal(0.22, 0.05, (60, 1))
    found, windows = solved(problem, [0.1, 0], y, step=0.1)
    on_a_kink = 0
    for window in windows:
        x = window["x"][:, :, None]
        nudges = 1e-6 * np.eye(x.size).reshape(len(x), 2, -1)
        rises = [rattle_cost(window, x + d) - rattle_cost(window, x) for d in (nudges, -nudges)]
        assert np.min(rises) > -1e-9
        on_a_kink += np.max(rises) > 1e-7
    assert on_a_kink > 5
    monkeypatch.setenv("CC", "no-such-compiler")
    assert solved(problem, [0.1, 0], y, step=0.1)[0] == pytest.approx(found, abs=1e-9)


def test_a_kink_in_an_algebraic_equation_gives_what_its_solution_gives(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    shared = {"noise": {"x": 0.1, "y": 0.1}, "outputs": {"y": "a - 0.5*x"}}
    implicit = ob.Model(states=["x", "a"], equations=["der(x) = 0", "2*a + abs(a) = x"], **shared)
    found, _ = solved(estimation_problem(implicit, P0={"x": 1}), [0.5, 0], np.ones((4, 1)))
    assert found == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("y", "expected"), [(0.3, 0), (-0.3, 0), (1.505, 0.5), (-1.505, -0.5)])
def test_a_sample_within_a_jump_leads_to_its_edge(y, expected, loop):
    x, u, t = walk("x").output.sx_in()
    output = ca.Function("output", [x, u, t], [x + ca.sign(x)])
    found, _ = solved(dataclasses.replace(walk("x"), output=output), [0], np.array([[y]]))
    assert found.item() == pytest.approx(expected, abs=1e-8)
    assert found.item() * y > 0
