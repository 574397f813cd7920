import json
import math
import runpy

import numpy as np
import obsynth as ob
import pytest

LAG = {"dynamics": {"x": "u - x"}, "outputs": {"y": "x + 2*u"}, "inputs": ["u"]}
LAG |= {"noise": {"x": 0.01, "y": 0.01}, "name": "lag"}
LAG["scenario"] = {
    "x0": [1],
    "estimate0": [0],
    "horizon": 4,
    "step": 0.01,
    "inputs": {"u": "sin(t)"},
}


@pytest.fixture(scope="module")
def lag():
    return ob.Model(**LAG)


@pytest.fixture(scope="module")
def observer(lag):
    return ob.design(lag, "polytopic", decay=3)


@pytest.fixture(scope="module")
def joint(designed):
    return ob.compare(designed("flexible-joint"))


def test_scores_are_those_of_the_runs(joint):
    assert list(joint.scores) == ["polytopic", "guarded", "ekf", "ukf", "mhe"]
    for name, run in joint.runs.items():
        score, squares = joint.scores[name], (run.error**2).sum(axis=1)
        assert run.log is joint.log
        assert score.rmse == pytest.approx(math.sqrt(squares.mean()))
        assert score.late_rmse == pytest.approx(math.sqrt(squares[500:].mean()))
        assert score.rmse_by_name == pytest.approx(run.rmse)
        assert score.late_rmse < 0.05 and score.us_per_step > 0
        assert score.certified == (name in ("polytopic", "guarded"))


def test_the_observer_is_run_as_replay_runs_it(joint):
    replayed = ob.replay(joint.designs["polytopic"], joint.log, x0=joint.guess)
    assert np.array_equal(replayed.estimate, joint.runs["polytopic"].estimate)


def test_the_noise_free_run_keeps_to_its_envelope(joint):
    run = joint.noise_free["polytopic"]
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-7).all()
    assert run.envelope[-1] < 1e-3


def test_the_settling_time_of_an_exponential(lag, observer):
    rate = 1 + abs(observer.gain.item())
    score = ob.compare(lag, observer, noise=False, baselines=[]).scores["polytopic"]
    assert score.settling_time == pytest.approx(math.log(20) / rate, abs=0.011)


def test_a_window_limits_the_score(lag, observer):
    comparison = ob.compare(lag, observer, window=(1, 2))
    for name, run in comparison.runs.items():
        assert comparison.scores[name].rmse == pytest.approx(run.rmse_between(1, 2)["x"])


def test_several_designs_are_named_apart(lag, observer):
    other = ob.design(lag, "polytopic", decay=10)
    assert list(ob.compare(lag, [observer, other], baselines=[]).scores) == [
        "polytopic 1",
        "polytopic 2",
        "guarded",
    ]
    assert list(ob.compare(lag, {"$low$": observer}, baselines="ekf").scores) == [
        "$low$",
        "guarded",
        "ekf",
    ]


def test_a_saved_design_will_do_for_the_model(observer, tmp_path):
    observer.save(tmp_path / "d.json")
    assert ob.compare(tmp_path / "d.json", baselines=[]).scores[observer.method].certified


def test_the_baselines_expect_a_bias_only_where_the_design_does():
    model = ob.Model(
        {"p": "v", "v": "0"},
        {"gyro": "v", "angle": "p"},
        noise={"v": 1e-3, "gyro": 1e-3, "angle": 1e-3},
    )
    design = ob.design(model, "internal-model", reject_hz={"gyro": [0]})
    options = {"x0": [1, 0], "hum": {"gyro": 0.5}, "horizon": 20, "step": 0.02}
    found = ob.compare(model, design, baselines=["ekf"], **options)
    assert found.scores["ekf"].late_rmse < 0.01
    assert "a hum at 0 Hz on gyro." in " ".join(found.notes)


def test_no_noise_is_asked_for_on_an_algebraic_state():
    circuit = ob.Model(states=["v", "i"], equations=["der(v) = i", "0 = v + i"], outputs={"y": "v"})
    assert "declared on v, y, so" in " ".join(ob.compare(circuit, [], baselines=["ekf"]).notes)


def test_a_design_for_another_plant_is_not_called_certified(lag, observer):
    comparison = ob.compare(lag.replace(dynamics={"x": "u - 2*x"}), observer, baselines=[])
    assert not comparison.scores["polytopic"].certified
    assert not comparison.noise_free
    assert "does not hold here" in repr(comparison)


def test_without_a_truth_the_next_sample_is_predicted(lag, observer):
    source = ob.compare(lag, observer, baselines=[]).log
    t, u, y = source.t, source.u[:, 0], source.y[:, 0].copy()
    y[50:60] = np.nan
    comparison = ob.compare(lag, observer, log={"t": t, "u": u, "y": y}, x0=[0])
    assert comparison.scored_on == "predictions"
    assert "no true state" in repr(comparison)
    for name, run in comparison.runs.items():
        following = u[:-1] + (run["x"][:-1] - u[:-1]) * math.exp(-0.01)
        expected = math.sqrt(np.nanmean((y[1:] - following - 2 * u[1:]) ** 2))
        assert comparison.scores[name].rmse == pytest.approx(expected, rel=1e-6)


def test_one_failure_stays_in_its_row(tmp_path):
    # The UKF's sigma points reach where the output overflows.
    model = ob.Model({"x": "1 - x"}, {"y": "exp(x)"}, noise={"x": 0.01, "y": 0.01})
    options = {"x0": [1.2], "estimate0": [1], "horizon": 2, "step": 0.1, "P0": [1e6]}
    comparison = ob.compare(model, [], **options)
    rows = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["estimators"]
    assert rows["ukf"]["rmse"] is None and "diverged" in rows["ukf"]["failure"]
    assert rows["ekf"]["rmse"] < 0.05 and rows["mhe"]["rmse"] < 0.05
    assert "diverged at t = 0" in repr(comparison)
    comparison.plot(tmp_path / "plot.png")


def test_a_model_too_large_for_the_baselines_still_runs_its_observer(lag, observer, monkeypatch):
    monkeypatch.setattr("obsynth.numeric.filters.limits.MAX_STATES", 0)
    assert list(ob.compare(lag, observer).scores) == ["polytopic", "guarded", "ekf"]
    with pytest.raises(ob.InputError, match=r"UKF takes at most 0 .* estimator ekf or observer"):
        ob.simulate(lag, estimator="ukf")
    monkeypatch.setattr("obsynth.numeric.filters.limits.MAX_EKF_STATES", 0)
    found = ob.compare(lag, observer)
    assert list(found.scores) == ["polytopic"] and found.scores["polytopic"].late_rmse < 0.05
    assert sum("is left out: the" in note for note in found.notes) == 4
    with pytest.raises(ob.InputError, match=r"EKF takes at most 0 .* estimator observer"):
        ob.compare(lag, [])


def test_plots_label_what_is_certified(joint):
    figure = joint.plot()
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels[:4] == [
        "truth",
        "polytopic (certified)",
        "guarded (certified)",
        "ekf (uncertified)",
    ]
    bound = figure.axes[-1].lines[-1]
    assert bound.get_label() == "certified bound"
    assert np.array_equal(bound.get_ydata(), joint.noise_free["polytopic"].envelope)


def test_a_long_run_is_thinned_without_losing_a_spike(observer):
    t = np.arange(200_000) * 0.01
    run = ob.replay(observer, {"t": t, "u": 0 * t, "y": 1.0 * (np.arange(len(t)) == 123_456)})
    [line] = run.plot().axes[0].lines
    assert len(line.get_ydata()) < 5000
    assert line.get_ydata().max() == run["x"].max()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baselines": ["ekff"]}, "Did you mean 'ekf'"),
        ({"mhe_horizon": 0}, "horizon"),
        ({"window": (10, 20)}, "no sample"),
        ({"window": 3}, "two times"),
        ({"windw": 3}, "Did you mean 'window'"),
        ({"columns": {}}, "Give the log"),
        ({"log": {"t": [0, 1], "u": [0, 0], "y": [0, 0]}, "horizon": 1}, "for a simulation"),
        ({"P0": [1, 2]}, "P0"),
    ],
)
def test_bad_options_are_refused(lag, observer, options, words):
    with pytest.raises(ob.InputError, match=words):
        ob.compare(lag, observer, **options)


def test_a_design_for_other_signals_is_refused(observer):
    with pytest.raises(ob.InputError, match="other states"):
        ob.compare("pendulum", observer)


def test_the_command(cli, tmp_path):
    result = cli("compare", "flexible-joint", "--json", "-o", "plot.svg")
    assert result.returncode == 0
    for name in ("polytopic", "ekf", "ukf", "mhe"):
        assert result.data["estimators"][name]["rmse"] < 1
        assert result.data["estimators"][name]["us_per_step"] > 0
    assert "<svg" in (tmp_path / "plot.svg").read_text()


def test_the_command_scores_a_log_against_named_columns(cli, observer, tmp_path):
    simulated = ob.compare(observer, window=(1, None))
    log = simulated.log
    table = np.column_stack([log.t, log.u, log.y, log.truth["x"]])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="t,u,volts,ref", comments="")
    observer.save("design.json")
    words = "design.json --log log.csv --map y=volts --truth x=ref --x0 0 --window 1, --json"
    rows = cli("compare", *words.split()).data["estimators"]
    for name, score in simulated.scores.items():
        assert rows[name]["rmse"] == pytest.approx(score.rmse)


@pytest.mark.parametrize(
    "words",
    [
        "-o plot.txt",
        "-o no/plot.png",
        "--window 1",
        "--p0 a",
        "--map y=1",
        "--no-observer --decay 1",
    ],
)
def test_the_command_refuses_bad_input(cli, words):
    result = cli("compare", "pendulum", *words.split())
    assert result.returncode == 2 and "Traceback" not in result.stderr


def test_the_example_where_the_ekf_diverges(root):
    latch = runpy.run_path(str(root / "examples" / "ekf_diverges.py"))["latch"]
    design = ob.design(latch, "polytopic")
    for seed in range(3):
        scores = ob.compare(design, baselines=["ekf"], seed=seed).scores
        assert scores["ekf"].late_rmse > 2
        assert scores["polytopic"].certified and scores["polytopic"].late_rmse < 0.1


def test_the_example_where_the_mhe_wins(root):
    cell = runpy.run_path(str(root / "examples" / "mhe_wins.py"))["cell"]
    errors = {name: score.rmse for name, score in ob.compare(cell).scores.items()}
    assert 10 * errors.pop("mhe") < min(errors.values())


@pytest.mark.parametrize("size", [1, 1e-3])
def test_the_baselines_expect_the_unknown_input_that_is_simulated(size):
    """Whatever its unit, they follow a load that moves, and are quiet under one that does not."""
    model = ob.Model(
        {"x": f"-x + w/{size}"}, {"y": "x"}, unknown_inputs=["w"], noise={"x": 0, "y": 0.01},
        scenario={"x0": [0], "horizon": 40, "step": 0.01},
    )  # fmt: skip

    def error(signal):
        run = ob.compare(model, [], baselines=["ekf"], inputs={"w": signal}).runs["ekf"]
        return np.std((run["w"] - run.log.truth["w"])[2000:]) / size

    assert error(f"{size}*sin(t)") < 0.15
    assert error(f"{size}/2") < 0.01


def test_an_option_of_a_log_needs_the_log(cli):
    result = cli("compare", "pendulum", "--time-unit", "ms")
    assert result.returncode == 2 and "--time-unit says how to read a log" in result.stderr
