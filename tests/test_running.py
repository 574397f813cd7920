"""Simulation, replay and streaming of designed observers, from Python and the command line."""

import copy
import json
import pickle
import tracemalloc

import numpy as np
import obsynth as ob
import pytest
from obsynth.codegen.simulator import simulator
from scipy.integrate import solve_ivp


@pytest.fixture(scope="module")
def pendulum(designed):
    return designed("pendulum", decay=5)


@pytest.fixture(scope="module")
def battery(designed):
    return designed("battery", decay=0.01)


@pytest.fixture(scope="module")
def swing(pendulum):
    """Samples with uneven steps, repeated times and missing angles."""
    log = ob.simulate(pendulum, horizon=3).log
    rows = np.sort(np.random.default_rng(0).integers(0, len(log), 400))
    angle = np.where(np.arange(400) % 9 == 4, np.nan, log.y[rows, 0])
    return {"t": 100 + log.t[rows], "tau": log.u[rows, 0], "angle": angle}


def test_battery_recording(battery, recordings):
    table = np.genfromtxt(recordings / "battery" / "us06.csv", delimiter=",", names=True)
    charge = 1 + table["Ah"] / 2.997
    log = {"t": table["Time"], "I": table["Current"], "V": table["Voltage"], "z": charge}
    run = ob.replay(battery, log, x0=[0.6, 0])
    leaves = table["Time"][np.argmax(charge < 0.2)]
    assert run.rmse_between(300, leaves)["z"] <= 0.02
    assert run.left_domain["plant"] == {"z": leaves}


def test_pendulum_recording(designed, recordings):
    run = ob.replay(
        designed("pendulum"),
        recordings / "driven-pendulum" / "swing-up.csv",
        x0=[1, -3],
        columns={"t": "time", "tau": "torque", "angle": "position"},
        truth={"omega": "velocity"},
    )
    assert run.rmse_between(0.5, 5)["omega"] <= 0.40


def test_double_pendulum_recording_with_slow_sensors(designed, recordings):
    rows = np.loadtxt(recordings / "double-pendulum" / "swing.csv", delimiter=",", skiprows=1)
    rows[np.arange(len(rows)) % 20 > 0, 1:3] = np.nan
    design = designed("double-pendulum")
    columns = dict(zip(("t", *design.model.output_names, "w1", "w2"), range(1, 6), strict=True))
    run = ob.replay(design, rows, columns=columns, x0=[np.pi + 0.5, np.pi - 0.5, 0, 0])
    errors = run.rmse_between(17, 20)
    assert errors["w1"] < 0.055 and errors["w2"] < 0.1


def test_the_plant_is_scipys(pendulum):
    def rate(t, x):
        friction = 0.1523 * x[1] + 0.9151 * np.tanh(x[1] / 0.1)
        return [x[1], 5.733 * 0.8 * np.sin(2 * t) - 19.70 * np.sin(x[0]) - friction]

    run = ob.simulate(pendulum, noise=False, horizon=2, step=0.001)
    peer = solve_ivp(rate, (0, 2), [1, 0], "DOP853", run.t, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(run.truth, peer.y.T, atol=1e-6)


@pytest.mark.parametrize("name", ["pendulum", "lorenz", "henon"])
@pytest.mark.parametrize("reach", [1, 1e4])
def test_errors_stay_under_the_envelope(designed, name, reach):
    design = designed(name, method="polytopic")
    guess = reach * np.random.default_rng(1).normal(size=len(design.model.states))
    run = ob.simulate(design, estimate0=guess, noise=False)
    size = np.linalg.norm(run.error, axis=1)
    assert run.envelope[0] == pytest.approx(design.certificate.overshoot * size[0])
    assert (size <= run.envelope + 1e-11).all()
    noisy = ob.simulate(design, estimate0=guess)
    assert (np.linalg.norm(noisy.error, axis=1) <= noisy.envelope).all()
    assert noisy.envelope[-1] < np.inf


def test_the_envelope_of_a_sampled_design_covers_what_discretising_misses(designed):
    run = ob.simulate(
        designed("pendulum", method="polytopic", decay=3, dt=0.01), noise=False, keep=2
    )
    errors = np.linalg.norm(run.error, axis=1)
    assert errors[-100:].max() > 1e-5
    assert (errors <= run.envelope).all()
    assert run.envelope[-1] < 0.05 * run.envelope[0]
    linear = ob.design(ob.Model({"p": "v", "v": "u - 5*v"}, ["p"], inputs=["u"]), decay=3, dt=0.01)
    assert ob.simulate(linear).envelope[-1] < 1e-3


def test_a_noisy_state_with_the_name_of_an_output_has_an_envelope():
    model = ob.Model({"x": "-x"}, ["x"], noise={"x'": 0.1, "x": 0.01})
    run = ob.simulate(ob.design(model, "polytopic"))
    assert np.isfinite(run.envelope).all()
    assert (abs(run.error[:, 0]) <= run.envelope).all()


def test_a_run_that_breaks_the_assumptions_says_so():
    model = ob.Model({"x": "0"}, {"y": "x^2"}, domain={"x": (1, 2)})
    run = ob.simulate(ob.design(model, decay=1), x0=-1.5, horizon=10)
    assert run.left_domain["plant"] == {"x": 0}
    assert "exceeded the certified envelope" in run.notes[-1]


def test_the_seed_decides_the_noise_and_keep_only_thins(pendulum):
    whole = ob.simulate(pendulum, horizon=100, seed=3)
    thin = ob.simulate(pendulum, horizon=100, seed=3, keep=7)
    assert np.array_equal(thin.estimate, whole.estimate[::7])
    assert np.array_equal(thin.t, whole.t[::7])
    assert not np.array_equal(ob.simulate(pendulum, horizon=100, seed=4).truth, whole.truth)


def test_memory_grows_only_with_what_is_kept(pendulum):
    ob.simulate(pendulum)
    tracemalloc.start()
    run = ob.simulate(pendulum, horizon=5000, keep=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(run) == 1001
    assert peak < 4e6  # one column of the million steps would be 8e6


def test_other_starts_and_amplitudes_compile_nothing(pendulum):
    ob.simulate(pendulum)
    built = simulator.cache_info().misses
    ob.simulate(pendulum, x0=[0.1, 2], horizon=1, inputs={"tau": "0.2 + 0.1*sin(2*t)"}, noise=False)
    assert simulator.cache_info().misses == built


@pytest.mark.parametrize("name", ["battery", "van-der-pol"])
def test_without_a_scenario_the_plant_stays_inside_and_the_choice_is_told(name):
    design = ob.design(ob.load_model(name).replace(scenario=None))
    run = ob.simulate(design, noise=False)
    assert not {"plant", "input"} & set(run.left_domain)
    assert all(key in run.notes[0] for key in ("x0", "horizon", "step", *design.model.input_names))
    assert np.linalg.norm(run.error[-1]) < 0.01 * np.linalg.norm(run.error[0])


def test_an_unstable_plant_gets_a_horizon_that_ends_inside():
    model = ob.Model({"x": "x"}, {"y": "x"}, domain={"x": (-1, 1)})
    run = ob.simulate(ob.design(model, decay=2))
    assert 0.5 < abs(run.truth[-1, 0]) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1]}, "1 value.s. for 2 state"),
        ({"x0": [1, np.inf]}, "finite"),
        ({"estimate0": {"omga": 1}}, "Did you mean 'omega'"),
        ({"step": 0}, "greater than zero"),
        ({"step": 20}, "holds 0.5 steps"),
        ({"horizon": 1e7}, "too many to hold"),
        ({"inputs": {"tua": 1}}, "unknown input 'tua'"),
        ({"inputs": {"tau": "tau"}}, "t, the states and fixed parameters only"),
        ({"inputs": {"tau": "1/t"}}, "cannot start"),
        ({"hum": {"theta": 1}}, "unknown output"),
        ({"seed": -1}, "seed"),
        ({"keep": 0.5}, "keep"),
        ({"noise": 0.1}, "True or False"),
    ],
)
def test_bad_simulation_options(pendulum, options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.simulate(pendulum, **options)


def test_a_row_knows_nothing_of_later_ones(pendulum, swing):
    whole = ob.replay(pendulum, swing).estimate
    for rows in (2, 5, 200):
        early = ob.replay(pendulum, {name: column[:rows] for name, column in swing.items()})
        assert np.array_equal(early.estimate, whole[:rows])


def test_leaving_the_domain_is_reported_by_replay_and_by_a_stream(battery):
    t = np.arange(600.0)
    current, volts = np.where(t == 7, -25, 0), np.where(t < 100, 3.7, 5.5)
    run = ob.replay(battery, {"t": t, "I": current, "V": volts})
    assert run.left_domain["input"] == {"I": 7}
    assert run.left_domain["output"] == {"V": 100}
    assert run.left_domain["estimate"]["z"] == t[np.argmax(run["z"] > 1)]
    live = ob.stream(battery)
    for sample in zip(t, current, volts, strict=True):
        live.step(*sample)
    assert live.left_domain == run.left_domain
    assert set(live.notes) <= set(run.notes)
    assert "I left its domain [-20, 10] at t = 7 (1 sample, as far as -25)" in " ".join(live.notes)


def test_a_time_outside_its_domain_is_reported_if_the_model_depends_on_it():
    model = ob.Model({"x": "-x + t*sin(x)/10"}, {"y": "x"}, domain={"t": (0, 5)})
    design, t = ob.design(model, "polytopic"), np.arange(-1.0, 9)
    assert ob.replay(design, {"t": t, "y": 0 * t}).left_domain == {"time": {"t": -1}}
    run = ob.simulate(design, horizon=8, step=1)
    assert run.left_domain == {"time": {"t": 6}}
    assert "does not apply at t = 6" in " ".join(run.notes)
    timeless = ob.design(model.replace(dynamics={"x": "-x"}), "polytopic")
    assert ob.replay(timeless, {"t": t, "y": 0 * t}).left_domain == {}


def test_a_discrete_model_that_depends_on_t_needs_it_to_count_steps():
    model = ob.Model({"x": "x/2 + sin(t)"}, {"y": "x"}, time="discrete")
    design, seconds = ob.design(model, "polytopic"), {"t": [0, 0.1, 0.2], "y": [1, 2, 3]}
    live = ob.stream(design)
    live.step(0, None, 1)
    for misread in (
        lambda: ob.replay(design, seconds),
        lambda: ob.compare(model, [], log=seconds),
        lambda: live.step(0.1, None, 2),
    ):
        with pytest.raises(ob.InputError, match=r"must count steps, but t goes from 0 to 0\.1"):
            misread()
    with pytest.raises(ob.InputError, match=r"starts at 0\.5"):
        ob.replay(design, {"t": [0.5, 1.5], "y": [1, 2]})
    assert ob.replay(design, seconds, dt=1).estimate[1] == live.step(1, None, 2)


def test_a_design_that_holds_t_needs_step_numbers_too():
    model = ob.Model({"a": "a/2 + b", "b": "b/4"}, {"y": "a"}, time="discrete")
    design = ob.design(model, "reduced-order", Upsilon="cos(t)/10")
    with pytest.raises(ob.InputError, match="must count steps"):
        ob.replay(design, {"t": [0, 0.1, 0.2], "y": [1, 2, 3]})


def test_a_rejected_hum_is_no_excursion_but_needs_enough_samples(tmp_path):
    model = ob.Model({"x": "-x"}, {"a": "x", "b": "x"}, domain={"x": (-1, 1)})
    design = ob.design(model, "internal-model", reject_hz={"a": [10]})
    for step, is_too_long in ((0.01, False), (0.04, True)):
        t = step * np.arange(50)
        run = ob.replay(design, {"t": t, "a": 3 * np.sin(20 * np.pi * t), "b": 0 * t + 2})
        assert list(run.left_domain["output"]) == ["b"]
        for notes in (run.notes, ob.export(design, tmp_path, dt=step).notes):
            assert ("too few for the filter at 10 Hz" in " ".join(notes)) == is_too_long


def test_unix_times_are_no_jitter(designed):
    t = 1.7e9 + 0.01 * np.arange(50)
    run = ob.replay(designed("pendulum", decay=3, dt=0.01), np.c_[t, 0 * t, 0 * t], x0=[0, 0])
    assert "differ" not in " ".join(run.notes)


def test_a_stream_gives_replays_numbers_across_saves_and_resets(pendulum, swing, tmp_path):
    expected = ob.replay(pendulum, swing, x0=[1, -3]).estimate
    samples = list(zip(*swing.values(), strict=True))
    live, found = ob.stream(pendulum, x0=[1, -3]), []
    for row, sample in enumerate(samples):
        if row == 5:  # just after a missing angle
            live.save(tmp_path / "saved.json")
            live = ob.stream(pendulum).resume(tmp_path / "saved.json")
        elif row in (0, 100):
            live = ob.stream(pendulum).resume(json.loads(json.dumps(live.save(), allow_nan=False)))
        elif row == 200:
            live = pickle.loads(pickle.dumps(live))
            copy.copy(live).step(1e3, 0, 0)
        found.append(live.step(*sample))
    assert np.array_equal(found, expected)
    live.reset()
    by_name = [live.step(t, {"tau": u}, {} if np.isnan(y) else {"angle": y}) for t, u, y in samples]
    assert np.array_equal(by_name, expected)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ((0.5, 0, 0), "backwards"),
        ((2, np.nan, 0), "finite"),
        ((2, None, 0), "finite"),
        ((2, 0, np.inf), "finite"),
        ((2, [0, 1], 0), "a number for each of tau"),
        ((2, 0, "high"), "a number for each of angle"),
        ((2, 0, {"angel": 1}), "Did you mean 'angle'"),
        ((1e9, 0, 0), "substeps"),
    ],
)
def test_a_refused_sample_leaves_a_stream_as_it_was(pendulum, sample, message):
    live = ob.stream(pendulum)
    live.step(1, 0.1, 0.2)
    before = live.save()
    with pytest.raises(ob.InputError, match=message):
        live.step(*sample)
    assert live.save() == before


def test_a_stream_resumes_only_its_own_kind(pendulum, designed):
    saved = ob.stream(pendulum).save()
    with pytest.raises(ob.InputError, match="another design"):
        ob.stream(designed("pendulum")).resume(saved)
    with pytest.raises(ob.InputError, match="damaged"):
        ob.stream(pendulum).resume(saved | {"memory": [1, 2]})
    with pytest.raises(ob.InputError, match="not a saved stream"):
        ob.stream(pendulum).resume({})


def test_a_run_as_a_frame_and_its_scores(pendulum):
    pytest.importorskip("pandas")
    run = ob.simulate(pendulum)
    frame = run.to_pandas(truth=True)
    assert list(frame) == ["t", "theta", "omega", "true theta", "true omega"]
    squares = (frame["omega"] - frame["true omega"]) ** 2
    assert run.rmse["omega"] == pytest.approx(squares.mean() ** 0.5)
    late = squares[frame["t"].between(2, 4)]
    assert run.rmse_between(2, 4)["omega"] == pytest.approx(late.mean() ** 0.5)


def test_simulate_then_replay_on_the_command_line(cli, pendulum, tmp_path):
    pendulum.save("d.json")
    made = cli(
        "simulate", "d.json", "--x0", "-0.5,0", "--horizon", 2, "--input", "tau=sin(t)/2",
        "--save-log", "log.csv", "-o", "run.csv", "--plot", "run.png", "--json",
    )  # fmt: skip
    assert made.returncode == 0
    assert all((tmp_path / name).stat().st_size > 1000 for name in made.data["files"])
    again = cli("replay", "d.json", "log.csv", "--x0", "omega=3", "-o", "out.csv", "--json")
    assert again.data["rmse"] == pytest.approx(made.data["rmse"], rel=0.05)
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[:2] == ["t,theta,omega", "0.0,0.0,3.0"]
    assert len(lines) == 1 + made.data["samples"] == 402


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["replay", "d.json", "log.csv", "--x0", "1,2,3", "-o", "out.csv"], "3 value(s)"),
        (["replay", "d.json", "log.csv", "-o", "log.csv"], "log.csv"),
        (["replay", "d.json", "log.csv", "-o", "nowhere/out.csv"], "folder"),
        (["replay", "d.json", "log.csv", "-o", "out.mat"], "would hold CSV"),
        (["simulate", "d.json", "-o", "out.csv", "--save-log", "."], "is a folder"),
        (["simulate", "d.json", "-o", "d.json"], "d.json"),
        (["simulate", "d.json", "--input", "tau", "-o", "out.csv"], "takes NAME="),
        (["simulate", "d.json", "--plot", "run.doc", "-o", "out.csv"], ".png"),
    ],
)
def test_bad_commands_write_nothing(cli, pendulum, tmp_path, words, message):
    pendulum.save("d.json")
    (tmp_path / "log.csv").write_text("t,tau,angle\n0,0,1\n0.01,0,1\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = cli(*words)
    assert (result.returncode, message in result.stderr) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_plant_that_runs_away_ever_faster_is_given_up_on():
    spiral = ob.Model(
        {"r": "r", "a": "r*b", "b": "-r*a"}, {"y": "r", "z": "a", "w": "b"},
        domain=dict.fromkeys("rab", (-2, 2)),
    )  # fmt: skip
    design = ob.design(spiral, "polytopic", decay=1)
    assert ob.simulate(design).diverged_at is None  # the scenario that is chosen ends in time
    with pytest.warns(RuntimeWarning, match="diverged"):
        run = ob.simulate(design, x0=[1, 1, 0], horizon=40, step=0.1)
    assert 5 < run.diverged_at < 15
