"""The MHE's standard deviations, its gate, and its windows whose optimum is on a kink."""

import math

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.filters.mhe import MovingHorizon
from obsynth.numeric.filters.problem import estimation_problem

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
