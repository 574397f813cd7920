"""The filters as a user runs them, against a Kalman filter and smoother that are written here."""

import csv
import pickle

import numpy as np
import obsynth as ob
import pytest
from linear_plant import P0, C, D, awkward_samples, linear, van_loan

BASELINES, GUESS = ("ekf", "ukf", "mhe"), [0, 0, 0]


def exact(t, u, y):
    """Means and deviations of the Kalman filter, and then of the RTS smoother."""
    x, P, filtered, predicted = np.zeros(3), P0, [], []
    for k in range(len(t)):
        if k:
            F, G, Q = van_loan(t[k] - t[k - 1])
            x, P = F @ x + G * u[k - 1], F @ P @ F.T + Q
            predicted.append((F, x, P))
        seen = ~np.isnan(y[k])
        H, R = C[seen], np.diag(np.array([0.01, 0.04])[seen])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ (y[k] - C @ x - D * u[k])[seen], P - K @ H @ P
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (F, ahead, spread) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain, (later, narrower) = P @ F.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (x + gain @ (later - ahead), P + gain @ (narrower - spread) @ gain.T))
    return [
        (np.array([x for x, _ in rows]), np.sqrt([np.diag(P) for _, P in rows]))
        for rows in (filtered, smoothed)
    ]


def as_log(t, u, y):
    return {"t": t, "u": u[:, 0], "y0": y[:, 0], "y1": y[:, 1]}


@pytest.fixture(scope="module")
def model():
    return linear("continuous")


@pytest.fixture(scope="module")
def samples():
    return awkward_samples(np.random.default_rng(1).uniform(0.02, 0.1, 60))


@pytest.fixture(scope="module")
def faulty():
    """Samples of a plant at rest, with two outliers."""
    y = np.random.default_rng(2).normal(size=(80, 2)) * [0.1, 0.2]
    y[30, 0], y[55, 1] = 9, -20
    return 0.05 * np.arange(80), np.zeros((80, 1)), y


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", BASELINES)
def test_estimates_and_deviations_are_exact(model, samples, name, smooth):
    run = ob.replay(
        model, as_log(*samples), estimator=name, std=True, smooth=smooth, x0=GUESS, P0=P0
    )
    mean, std = exact(*samples)[smooth]
    np.testing.assert_allclose(run.estimate, mean, atol=2e-4)
    np.testing.assert_allclose(run.std, std, rtol=1e-4)
    assert not run.certified and run.certificate is None


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", BASELINES)
def test_a_gated_sample_is_a_missing_one(model, faulty, name, smooth):
    t, u, y = faulty
    run = ob.replay(model, as_log(*faulty), estimator=name, gate=5, smooth=smooth, x0=GUESS, P0=P0)
    assert np.argwhere(run.gated).tolist() == [[30, 0], [55, 1]]
    mean, _ = exact(t, u, np.where(run.gated, np.nan, y))[smooth]
    np.testing.assert_allclose(run.estimate, mean, atol=1e-4)
    assert "The gate held back y0 at t = 1.5." in run.notes


@pytest.mark.parametrize("name", BASELINES)
def test_a_gate_does_not_lock_out_a_lasting_change(name):
    walk = ob.Model({"x": "0"}, {"y": "x"}, noise={"x": 0.1, "y": 0.01})
    log = {"t": 0.1 * np.arange(100), "y": 5.0 * (np.arange(100) >= 50)}
    run = ob.replay(walk, log, estimator=name, gate=4)
    assert run.gated[50:60].all() and run.estimate[-1] == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize("name", BASELINES)
def test_a_stream_is_the_replay_across_a_save_and_a_pickle(model, faulty, name, tmp_path):
    options = {"estimator": name, "std": True, "gate": 5, "x0": GUESS, "P0": P0}
    run, live = ob.replay(model, as_log(*faulty), **options), ob.stream(model, **options)
    for row, sample in enumerate(zip(*faulty, strict=True)):
        np.testing.assert_allclose(live.step(*sample), run.estimate[row], atol=1e-12)
        np.testing.assert_allclose(live.std, run.std[row], atol=1e-12)
        assert live.gated == {30: ("y0",), 55: ("y1",)}.get(row, ())
        if row == 31:
            live.save(tmp_path / "saved.json")
            live = ob.stream(model, **options).resume(tmp_path / "saved.json")
        if row == 60:
            live = pickle.loads(pickle.dumps(live))
    assert set(live.notes) == set(run.notes)
    with pytest.raises(ob.InputError, match="other options"):
        ob.stream(model, **options | {"gate": 4}).resume(live.save())


def test_the_deviations_are_the_size_of_the_errors():
    plant = ob.Model(
        {"a": "b", "b": "-sin(a) - 0.3*b"},
        {"y": "a"},
        noise={"b": 0.2, "y": 0.05},
        scenario={"x0": [1, 0], "horizon": 600, "step": 0.05},
    )
    runs = [ob.simulate(plant, estimator="ekf", std=True, smooth=both) for both in (False, True)]
    for run in runs:
        np.testing.assert_allclose(np.std(run.error[100:] / run.std[100:], axis=0), 1, atol=0.06)
    assert runs[1].rmse["b"] < 0.7 * runs[0].rmse["b"]


@pytest.mark.parametrize("estimator", ["observer", "guarded", "ekf"])
def test_an_outlier_is_named_or_gated(designed, estimator):
    design = designed("pendulum", decay=5)
    clean = ob.simulate(design, step=0.005, horizon=4, estimator=estimator)
    y = clean.log.y.copy()
    y[400] += 3
    log = {"t": clean.t, "tau": clean.log.u[:, 0], "angle": y[:, 0], "omega": clean.truth[:, 1]}
    plain, gated = (
        ob.replay(design, log, estimator=estimator, x0=clean.estimate[0], gate=gate)
        for gate in (None, 5)
    )
    assert not any("outlier" in note for note in clean.notes)
    assert any("outlier at t = 2." in note for note in plain.notes)
    usual = clean.rmse_between(1.5, 4)["omega"]
    assert plain.rmse_between(1.5, 4)["omega"] > 5 * usual
    assert gated.rmse_between(1.5, 4)["omega"] < 1.1 * usual
    if estimator != "ekf":
        assert "counts as missing" in gated.certificate.assumptions[-1]
        assert any("does not cover a gated sample" in note for note in gated.notes)


def test_a_pulse_that_the_model_explains_is_no_outlier(model):
    t, u = 0.05 * np.arange(60), np.zeros((60, 1))
    u[30] = 50
    y = np.column_stack([0 * t, 0.7 * u])
    assert not any("outlier" in n for n in ob.replay(model, as_log(t, u, y), estimator="ekf").notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"std": True}, "no standard deviations"),
        ({"estimator": "guarded", "smooth": True}, "no later samples"),
        ({"estimator": "ekf", "gate": 0}, "gate"),
        ({"estimator": "ekf", "mhe_horizon": 5}, "for the estimator mhe"),
        ({"estimator": "kalman"}, "ekf"),
        ({"P0": 1}, "tune the EKF"),
    ],
)
def test_options_that_do_not_fit_are_refused(designed, options, words):
    with pytest.raises(ob.InputError, match=words):
        ob.simulate(designed("pendulum"), **options)


def test_the_command_line_filters_from_a_model(cli):
    assert (
        cli("simulate", "pendulum", "--estimator", "ukf", "--save-log", "log.csv").returncode == 0
    )
    words = "--estimator", "ekf", "--std", "--smooth", "--gate", 5
    done = cli("replay", "pendulum", "log.csv", *words, "-o", "out.csv", "--json")
    assert done.returncode == 0 and not done.data["certified"]
    with open("out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    run = ob.replay("pendulum", "log.csv", estimator="ekf", std=True, smooth=True, gate=5)
    np.testing.assert_allclose([float(row["std omega"]) for row in rows], run.std[:, 1])


def test_with_no_design_the_baselines_still_run(cli, tmp_path):
    blind = tmp_path / "blind.toml"
    blind.write_text(
        '[dynamics]\na = "-a"\nb = "0.1*b"\n[outputs]\ny = "a"\n'
        "[scenario]\nx0 = [1, 1]\nhorizon = 5\n"
    )
    with pytest.raises(ob.NoDesignError) as caught:
        ob.compare(blind)
    assert list(caught.value.comparison.scores) == list(BASELINES)
    done = cli("compare", "blind.toml", "-o", "report.html")
    assert done.returncode == 3 and all(name in done.stdout for name in BASELINES)
    assert "detect" in done.stderr
    assert "detect" in (tmp_path / "report.html").read_text()


def test_the_baselines_need_no_slopes(cli, tmp_path):
    (tmp_path / "pole.toml").write_text(
        '[dynamics]\na = "1/a - a"\n[outputs]\ny = "a"\n[domain]\na = [0, 3]\n'
        "[scenario]\nx0 = [2]\nhorizon = 2\n"
    )
    words = "compare", "pole.toml", "--baselines", "ekf", "--json"
    alone, refused = cli(*words, "--no-observer"), cli(*words)
    assert (alone.returncode, refused.returncode) == (0, 2)
    assert refused.data["error"] and "ekf" in str(refused.data)
