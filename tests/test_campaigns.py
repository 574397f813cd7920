import dataclasses
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import obsynth as ob
import pytest

#: As in the worker processes, whose results must match to the last bit.
OPTIMISED = True

SPRING = {
    "dynamics": {"x": "v", "v": "-k*sin(x) - c*v"},
    "outputs": {"y": "x"},
    "parameters": {"k": 4, "c": [0.4, 0.6]},
    "domain": {"x": (-2, 2), "v": (-4, 4)},
    "noise": {"v": 0.02, "y": 0.01},
    "scenario": {"x0": [1, 0], "horizon": 4, "step": 0.02},
}


@pytest.fixture(scope="module")
def design():
    return ob.design(ob.Model(**SPRING), "polytopic", decay=3)


@pytest.fixture(scope="module")
def serial(design):
    return ob.campaign(design, trials=20, seed=5, workers=1)


def assert_same(one, other):
    for name, measures in one.results.items():
        for measure in measures.keys() - {"us_per_step"}:
            np.testing.assert_array_equal(measures[measure], other.results[name][measure])


def test_a_trial_is_a_comparison_that_can_be_repeated(design, serial):
    draws = {name: values[7] for name, values in serial.draws.items()}
    comparison = ob.compare(
        design,
        seed=draws["seed"],
        estimate0=[draws["guess x"], draws["guess v"]],
        inputs={"c": draws["parameter c"]},
    )
    for name, score in comparison.scores.items():
        assert serial.results[name]["rmse"][7] == pytest.approx(score.rmse, rel=1e-9)


def test_the_summary(serial):
    for name, summary in serial.summary.items():
        ordered = np.sort(serial.results[name]["rmse"])
        assert (summary.median_rmse, summary.p95_rmse) == (ordered[9], ordered[18])
        assert summary.divergence_rate == 0 and summary.settling_time < 2
        assert summary.violations == (0 if name in ("polytopic", "guarded") else None)
    assert np.ptp(serial.draws["guess v"]) > 4 and np.abs(serial.draws["guess v"]).max() <= 4
    assert 0.4 <= serial.draws["parameter c"].min() < serial.draws["parameter c"].max() <= 0.6
    assert len(serial.plot().axes[0].lines) == 5


def test_the_trials_as_a_frame(serial):
    pytest.importorskip("pandas")
    assert serial.to_pandas().shape[0] == 20


def test_more_trials_extend_the_same_sequence(design, serial):
    fewer = ob.campaign(design, trials=3, seed=5).results["ekf"]["rmse"]
    assert np.array_equal(fewer, serial.results["ekf"]["rmse"][:3])
    assert ob.campaign(design, trials=1, seed=6).results["ekf"]["rmse"][0] != fewer[0]


def test_processes_give_the_same_results_from_an_unguarded_script(design, serial, tmp_path):
    design.save(tmp_path / "design.json")
    (tmp_path / "script.py").write_text(
        "import obsynth as ob\n"
        "ob.campaign(ob.load_design('design.json'), trials=20, seed=5, workers=2).to_csv('out.csv')"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=200)
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    for name, measures in serial.results.items():
        assert np.array_equal(table[f"{name}_rmse"], measures["rmse"])


def test_threads_give_the_same_results(design, serial):
    with ThreadPoolExecutor(3) as executor:
        assert_same(serial, ob.campaign(design, trials=20, seed=5, executor=executor))


def test_a_dask_cluster_gives_the_same_results(design, serial):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(serial, ob.campaign(design, trials=20, seed=5, executor=client.get_executor()))


def test_a_false_bound_is_caught(design):
    boastful = ob.design(design.model, "polytopic", decay=3)
    quiet = {"noise": False, "inputs": {"c": 0.5}, "trials": 4, "baselines": []}
    assert ob.campaign(boastful, **quiet).summary["polytopic"].violations == 0
    boastful.certificate = dataclasses.replace(boastful.certificate, decay=300, floor=0, phases=())
    caught = ob.campaign(boastful, **quiet)
    assert caught.summary["polytopic"].violations == 4
    assert "broke its bound" in repr(caught)


def test_mismatch_changes_the_plant_and_not_the_estimators(design):
    options = {"noise": False, "inputs": {"c": 0.5}, "trials": 6, "baselines": ["ekf"]}
    exact = ob.campaign(design, initial_error=0, **options)
    varied = ob.campaign(design, initial_error=0, mismatch=0.2, **options)
    off = np.abs(varied.draws["parameter k"] / 4 - 1)
    errors = varied.results["ekf"]["rmse"]
    assert exact.summary["ekf"].p95_rmse < 1e-5
    assert off.max() <= 0.2 and np.corrcoef(off, errors)[0, 1] > 0.95
    assert "No certificate covers a mismatch in k" in repr(varied)


def test_an_estimator_on_the_wrong_equilibrium_has_diverged():
    latch = ob.Model(
        {"x": "x - x^3"}, {"y": "x"}, domain={"x": (-2, 2)}, noise={"x": 1e-3, "y": 0.1}
    )
    scenario = {"x0": [1], "horizon": 10, "step": 0.1}
    found = ob.campaign(latch, [], baselines=["ekf"], P0=[1e-8], trials=12, **scenario)
    wrong_side = found.draws["guess x"] < 0
    assert np.array_equal(found.results["ekf"]["diverged"], wrong_side)
    assert 0 < found.summary["ekf"].divergence_rate == wrong_side.mean() < 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": 0}, "trials"),
        ({"workers": 0}, "workers"),
        ({"executor": 3}, "Executor"),
        ({"mismatch": 10}, "share"),
        ({"mismatch": {"c": 0.1}}, "unknown fixed parameter"),
        ({"initial_error": [1]}, "each of x, v"),
        ({"initial_error": 1, "estimate0": [0, 0]}, "Give one"),
    ],
)
def test_bad_options_are_refused(design, options, words):
    with pytest.raises(ob.InputError, match=words):
        ob.campaign(design, **options)


def test_the_command(cli, design, serial, tmp_path):
    design.save("design.json")
    result = cli("campaign", "design.json", "--trials", 20, "--seed", 5, "-o", "all.csv", "--json")
    assert result.data["estimators"]["mhe"]["p95_rmse"] == serial.summary["mhe"].p95_rmse
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 21
