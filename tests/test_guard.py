"""The guarded EKF: as good as a healthy EKF, and inside its bound whatever the filter does."""

import dataclasses
import math
import runpy

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.codegen.backends import load
from obsynth.numeric.filters.square_root import KalmanFilter
from obsynth.numeric.runtime.estimators import _tube, select


@pytest.fixture(scope="module")
def example(root):
    made = {}

    def get(name):
        if name not in made:
            file = {"latch": "ekf_diverges.py", "cell": "mhe_wins.py"}[name]
            made[name] = ob.design(runpy.run_path(str(root / "examples" / file))[name])
        return made[name]

    return get


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("flexible-joint", "auto"),
        ("henon", "auto"),
        ("biased-oscillator", "internal-model"),
        ("two-masses", "reduced-order"),
        ("fused-sensors", "regression"),
    ],
)
def test_a_healthy_ekf_is_left_alone(designed, name, method):
    found = ob.compare(name, designed(name, method=method), baselines=["ekf"])
    guarded, ekf = found.runs["guarded"], found.runs["ekf"]
    assert guarded.certified and not ekf.certified and not len(guarded.restarts)
    np.testing.assert_allclose(guarded.estimate, ekf.estimate, rtol=1e-7, atol=1e-9)


def test_a_jump_of_an_unknown_input_costs_no_accuracy(designed):
    scores = ob.compare(designed("descriptor", method="unknown-input"), baselines=["ekf"]).scores
    assert scores["guarded"].rmse < 1.01 * scores["ekf"].rmse
    assert scores["guarded"].late_rmse < 1.01 * scores["ekf"].late_rmse


@pytest.mark.parametrize("name", ["latch", "cell"])
def test_an_ekf_that_fails_is_rescued(example, name):
    design = example(name)
    scores = ob.compare(design, baselines=["ekf"]).scores
    assert scores["guarded"].restarts > 0
    assert scores["guarded"].late_rmse < 1.5 * scores[design.method].late_rmse
    assert scores["guarded"].late_rmse < 0.05 * scores["ekf"].late_rmse


def test_a_campaign_counts_the_rescues(example):
    design = example("latch")
    found = ob.campaign(design, trials=100, baselines=["ekf"], workers=1)
    guarded, lost = found.summary["guarded"], found.results["ekf"]["diverged"] == 1
    assert lost.sum() > 5 and guarded.restart_rate >= lost.mean()
    assert guarded.divergence_rate == guarded.violations == 0
    late = [found.results[name]["late_rmse"][lost] for name in ("guarded", design.method)]
    assert (late[0] < 1.5 * late[1]).all()


GARBAGE = {
    "nan": lambda t: math.nan,
    "infinite": lambda t: math.inf,
    "huge": lambda t: 1e200,
    "wandering": lambda t: 10 ** (3 * ca.sin(37 * t)) * ca.sin(91 * t),
    "sometimes nan": lambda t: ca.sqrt(ca.sin(7 * t)),
}


@pytest.mark.parametrize("kind", GARBAGE)
def test_the_bound_holds_for_a_filter_that_returns_garbage(designed, monkeypatch, kind):
    honest = KalmanFilter.kernel

    def garbled(self):
        kernel = honest(self)
        state, row = kernel.finish(self.state, self.current.column)
        # It hides from the run test too.
        row[:2], row[2:] = row[:2] + GARBAGE[kind](self.current.t), 0
        finish = ca.Function(
            "finish",
            [self.state, self.current.column],
            [state + (math.nan if kind == "nan" else 0), row],
            kernel.finish.name_in(),
            kernel.finish.name_out(),
        )
        return dataclasses.replace(kernel, finish=finish)

    monkeypatch.setattr(KalmanFilter, "kernel", garbled)
    design = designed("henon")
    truth = ob.simulate(design, noise=False, horizon=300).truth
    guarded = select(design, "guarded")
    backend, certificate = load(guarded.kernel()), guarded.certificate
    y = ob.simulate(design, noise=False, horizon=300).log.y

    @settings(max_examples=15)
    @given(st.floats(0, 0.3), st.lists(st.floats(-50, 50), min_size=2, max_size=2), st.integers(0))
    def holds(peak, guess, seed):
        t = np.arange(len(y), dtype=float)
        noisy = y + peak * np.random.default_rng(seed).choice([-1, 1], y.shape)
        rows, done, _ = backend.run(backend.init(np.array(guess)), t, np.zeros((len(t), 0)), noisy)
        first = np.linalg.norm(truth[0] - guess)
        bound = certificate.envelope(t, first, {design.model.output_names[0]: peak})
        assert done == len(t) and rows[:, -1].any()
        assert (np.linalg.norm(rows[:, :2] - truth, axis=1) <= bound).all()

    holds()


def test_the_certificate_is_its_formula(designed):
    """For y = theta the Lipschitz constant of the residual is 1 / sigma."""
    design = designed("pendulum")
    own, tube, found = design.certificate, _tube(design), select(design, "guarded").certificate
    kappa, sigma = np.linalg.norm(tube.kappa), design.model.sensor_noise["angle"]
    factor = 1 + kappa / sigma
    assert found.decay == own.decay
    assert found.overshoot == pytest.approx(factor * own.overshoot)
    assert found.gains["angle"] == pytest.approx(factor * own.gains["angle"] + kappa / sigma)
    assert found.gains["omega"] == pytest.approx(factor * own.gains["omega"])
    assert found.settled_floor == pytest.approx(factor * own.floor + 3 * kappa)
    assert found.floor == pytest.approx(found.settled_floor + np.linalg.norm(tube.start))
    assert "assumes nothing of the EKF" in found.assumptions[-1]


#: Reads rows of u and y, and writes the estimates and the flag. All are raw doubles.
FLAGGING = """
#include <stdio.h>
#include "it.h"
int main(void)
{
    double y, row[IT_ESTIMATES + 1];
    REAL guess[] = {-3, 0}, sample, estimate[IT_ESTIMATES];
    it_state state;
    it_init(&state, guess);
    while (fread(&y, sizeof y, 1, stdin)) {
        sample = (REAL)y;
        if (it_step(&state, NULL, &sample, estimate)) return 1;
        for (int i = 0; i < IT_ESTIMATES; i++) row[i] = (double)estimate[i];
        row[IT_ESTIMATES] = it_restarted(&state);
        fwrite(row, sizeof row, 1, stdout);
    }
    return 0;
}
"""


def test_simulate_replay_stream_and_compare_agree(example):
    design = example("latch")
    run = ob.simulate(design, estimator="guarded")
    again = ob.replay(design, run.log, estimator="guarded", x0=[-3, 0])
    compared = ob.compare(design, baselines=[]).runs["guarded"]
    live, flagged = ob.stream(design, estimator="guarded", x0=[-3, 0]), []
    for t, y, expected in zip(run.t, run.log.y, run.estimate, strict=True):
        np.testing.assert_allclose(live.step(t, None, y), expected, atol=1e-12)
        flagged += [t] * live.restarted
    for other in (again, compared):
        np.testing.assert_allclose(other.estimate, run.estimate, atol=1e-12)
        assert other.restarts.tolist() == run.restarts.tolist() == flagged
    said = f"The guard restarted the EKF at t = {flagged[0]:g}"
    assert all(any(said in note for note in each.notes) for each in (run, again, live))


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("single", 1e-4)])
def test_the_c_agrees_and_raises_its_flag(example, build, tmp_path, precision, tolerance):
    design = example("latch")
    run = ob.simulate(design, estimator="guarded")
    made = ob.export(design, tmp_path, dt=0.5, estimator="guarded", name="it", precision=precision)
    header, code, selftest = made.files
    assert made.certified and "assumes nothing of the EKF" in " ".join(
        header.read_text().replace("*", "").split()
    )
    assert b"passed" in output_of(build(code, selftest))
    (tmp_path / "main.c").write_text(FLAGGING.replace("REAL", precision.replace("single", "float")))
    raw = output_of(build(code, tmp_path / "main.c"), input=run.log.y.tobytes())
    rows = np.frombuffer(raw).reshape(-1, 3)
    np.testing.assert_allclose(rows[:, :2], run.estimate, atol=tolerance)
    assert run.t[rows[:, 2] == 1].tolist() == run.restarts.tolist() != []


def test_it_runs_over_released_designs(root):
    paths = sorted((root / "tests" / "saved" / "version-1").glob("*.json"))
    paths = [path for path in paths if '"obsynth-design"' in path.read_text()]
    assert len(paths) >= 7
    for path in paths:
        design = ob.load_design(path)
        if design.certified:
            own = select(design, "guarded").certificate
            assert own.decay == design.decay and math.isfinite(own.floor)
    run = ob.simulate(paths[0], estimator="guarded")
    assert run.certified and np.isfinite(run.estimate).all()


def test_a_plant_of_higher_index_is_said_to_be_beyond_the_ekf():
    model = ob.Model(states=["a", "b"], equations=["der(a) = b", "0 = a - sin(t)"], outputs=["b"])
    design, log = ob.design(model), {"t": [0, 0.1], model.output_names[0]: [1, 1]}
    with pytest.raises(ob.InputError, match=r"needs an EKF, which cannot model.*index"):
        ob.replay(design, log, estimator="guarded")


def test_the_battery_recording(designed, recordings):
    table = np.genfromtxt(recordings / "battery" / "us06.csv", delimiter=",", names=True)
    charge = 1 + table["Ah"] / 2.997
    log = {"t": table["Time"], "I": table["Current"], "V": table["Voltage"], "z": charge}
    run = ob.replay(designed("battery"), log, x0=[0.6, 0], estimator="guarded")
    assert run.rmse_between(300, table["Time"][np.argmax(charge < 0.2)])["z"] <= 0.0070


def test_the_imu_recording(recordings):
    design = ob.design(recordings / "imu" / "imu.toml")
    run = ob.replay(
        design, recordings / "imu" / "slow-rotation.csv", x0=[0, 0, -1], estimator="guarded"
    )
    sines = np.linalg.norm(np.cross(run.estimate, run.truth), axis=1)
    angles = np.degrees(np.arctan2(sines, (run.estimate * run.truth).sum(axis=1)))
    assert np.sqrt(np.nanmean(angles[run.t >= 5] ** 2)) <= 0.70
