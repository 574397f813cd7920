"""The bounds for each state, held against closed forms, long runs and worst-case signals."""

import copy
import functools
import json
import math
import operator
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.numeric.methods.sampled import state_search as sampled_search
from obsynth.numeric.synthesis import state_search
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

SAVED = Path(__file__).parent / "saved"


@functools.cache
def released(name):
    return ob.load_design(SAVED / "version-1" / f"{name}.json")


def rms(design):
    return np.array(list(design.rms_bounds.values()), dtype=float)


def steady_rmse(run, start):
    errors = run.rmse_between(start)
    return np.array([errors[name] for name in run.model.state_names])


def oscillator(spring=4.0, damping=0.5, step=0.01, **changes):
    return ob.Model(
        {"a": "b", "b": f"-{spring}*a - {damping}*b + 3*u"},
        {"y": "a"},
        **{"inputs": ["u"], "noise": {"b": 0.2, "y": 0.05, "u": 0.3}, "scenario": {"step": step}}
        | changes,
    )


def exact_rms(A, L, h):
    """Of `oscillator` at the samples: with all noise held, with y joined, and with white noise."""
    chain = np.block([[A, np.eye(2), np.zeros((2, 2))], [np.zeros((2, 4)), np.eye(2) / h]])
    F, hold, ramp = np.hsplit(expm(np.vstack([chain, np.zeros((2, 6))]) * h)[:2], 3)
    column, new, old = hold[:, [1]], 0.05 * ramp @ L, 0.05 * (hold - ramp) @ L
    rate, actuator = (column @ column.T * variance for variance in (0.2**2 / h, 0.9**2))
    sensor = (new + old) @ (new + old).T
    carried = F @ new + old
    joined = new @ new.T + solve_discrete_lyapunov(F, rate + actuator + carried @ carried.T)
    white = solve_continuous_lyapunov(A, -np.diag([0, 0.2**2]))
    white += solve_discrete_lyapunov(F, actuator + sensor)
    held = solve_discrete_lyapunov(F, rate + actuator + sensor)
    return np.sqrt([np.diag(covariance) for covariance in (held, joined, white)])


def linear_loop(design, spring=4.0, damping=0.5):
    return np.array([[0, 1], [-spring, -damping]]) - design.gain @ [[1, 0]]


@settings(max_examples=8)
@given(st.integers(1, 30), st.integers(0, 3), st.sampled_from([0.001, 0.02, 0.2]))
def test_the_rms_bound_of_a_linear_plant_is_just_above_the_closed_form(spring, damping, step):
    design = ob.design(oscillator(spring, damping, step), "polytopic", decay=1)
    exact = exact_rms(linear_loop(design, spring, damping), design.gain, step).max(axis=0)
    assert (exact <= rms(design)).all()
    assert (rms(design) <= (1.3 if step > 0.1 else 1.1) * exact).all()


def test_the_search_with_fewer_unknowns_is_sound_and_close(monkeypatch):
    monkeypatch.setattr(state_search, "_EASY_WORK", 0)
    design = ob.design(oscillator(step=0.001), "polytopic", decay=1)
    ratios = rms(design) / exact_rms(linear_loop(design), design.gain, 0.001).max(axis=0)
    assert (ratios >= 1).all()
    assert (ratios < 1.3).all()


@pytest.mark.parametrize("easy_work", [0, 1e9])
def test_a_discrete_linear_plant_meets_its_closed_form(easy_work, monkeypatch):
    monkeypatch.setattr(state_search, "_EASY_WORK", easy_work)
    model = ob.Model({"x": "1.1*x"}, {"y": "x"}, time="discrete", noise={"x": 0.1, "y": 0.3})
    design = ob.design(model, "polytopic", decay=0.2)
    gain = design.gain[0, 0]
    exact = math.sqrt((0.1**2 + (0.3 * gain) ** 2) / (1 - (1.1 - gain) ** 2))
    assert exact <= design.rms_bounds["x"] <= 1.01 * exact
    assert 1 <= design.peak_gains["x"]["y"] * (1 - abs(1.1 - gain)) / gain <= 1.1


def test_peak_gains_of_a_linear_plant_are_just_above_the_area_of_the_impulse_response():
    design = ob.design(oscillator(), "polytopic", decay=1)
    F = expm(linear_loop(design) * 1e-3)
    responses = [np.column_stack([np.eye(2), design.gain, [0, 3]])]
    for _ in range(15_000):
        responses.append(F @ responses[-1])
    areas = np.trapezoid(np.abs(responses), dx=1e-3, axis=0)
    assert list(design.peak_gains["a"]) == ["a", "b", "y", "u"]
    gains = np.array([list(row.values()) for row in design.peak_gains.values()])
    assert (areas <= gains).all()
    assert (gains <= 1.6 * areas).all()


@pytest.mark.parametrize(
    ("name", "horizon", "at_most"),
    [
        ("polytopic", 200, 1.4),
        ("polytopic-multipliers", 200, 6),
        ("polytopic-discrete", 60, 20),
        ("unknown-input", 400, 1.5),
        ("internal-model-wrapped", 100, 1.5),
    ],
)
def test_long_runs_stay_within_the_bound(name, horizon, at_most):
    design = released(name)
    run = ob.simulate(design, horizon=horizon)
    measured = steady_rmse(run, horizon / 4)
    assert (measured <= 1.05 * rms(design)).all()
    assert (rms(design) <= at_most * measured).all()


def friction(lever="2 + cos(a)", **changes):
    declared = {
        "inputs": ["u"],
        "domain": {"u": [-2, 2]},
        "noise": {"b": 0.1, "y": 0.02},
        "scenario": {"step": 0.01, "x0": [0.5, 0], "inputs": {"u": 0.5}},
    }
    dynamics = {"a": "b", "b": f"-4*a - b - tanh(b) + ({lever})*u"}
    return ob.Model(dynamics, {"y": "a"}, **declared | changes)


METHODS = {
    "polytopic": {"method": "polytopic"},
    "start-up": {"method": "polytopic", "startup_decay": 5},
    "dt": {"method": "polytopic", "dt": 0.01},
    "internal-model": {"method": "internal-model", "reject_hz": 5},
    "dynamic-extension": {"method": "dynamic-extension"},
    "reduced-order": {"method": "reduced-order"},
}


@functools.cache
def made(name):
    model = friction(3) if name == "reduced-order" else friction()
    return ob.design(model, decay=1, **METHODS[name])


@pytest.mark.parametrize("name", METHODS)
def test_each_method_bounds_a_simulation_and_a_replay(name):
    design = made(name)
    simulated = ob.simulate(design, horizon=600)
    for run in (simulated, ob.replay(design, simulated.log)):
        measured = steady_rmse(run, 20)
        assert (measured <= 1.04 * rms(design)).all()
        assert (rms(design) <= 4 * measured).all()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("signal", ["y", "u"])
def test_square_waves_stay_within_the_peak_gains(name, signal):
    design, t = made(name), np.arange(6000) * 0.01
    rest = ob.simulate(design, horizon=59.99, noise=False, x0=[0.366, 0]).log
    gains = np.array([row[signal] for row in design.peak_gains.values()])
    samples, worst = {"t": t, "u": rest.u[:, 0], "y": rest.y[:, 0]}, 0
    truth = np.column_stack([rest.truth["a"], rest.truth["b"]])
    for frequency in (0.2, 1, 2, 4, 8, 30):
        wave = 0.1 * np.sign(np.sin(frequency * t))
        run = ob.replay(design, samples | {signal: samples[signal] + wave})
        worst = np.maximum(worst, np.abs(truth - run.estimate[:, :2])[2000:].max(axis=0))
    assert (worst <= 0.1 * gains + 1e-4).all()
    assert (worst >= 0.1 * gains / 8).all()


@pytest.mark.parametrize("name", ["unknown-input", "proportional-integral"])
def test_unknown_inputs_and_algebraic_equations_keep_their_bounds(name):
    design = released(name)
    run = ob.simulate(design, horizon=400, inputs={"w1": 0, "w2": 0})
    assert (steady_rmse(run, 100) <= 1.05 * rms(design)).all()
    assert (design.peak_gains["x1"]["w2"] == 0) == (name == "unknown-input")
    shifted = {"t": run.t} | dict(
        zip(("u1", "u2"), run.log.u.T + np.array([[0.5], [0]]), strict=True)
    )
    replayed = ob.replay(design, shifted | dict(zip(("y1", "y2"), run.log.y.T, strict=True)))
    for state, gains in design.peak_gains.items():
        offset = np.mean((run[state] - replayed[state])[10_000:])
        assert abs(offset) <= 0.5 * gains["u1"] + 1e-3


def test_noise_that_a_term_rectifies_is_covered():
    """It leaves a bias of E|v|, where white noise through a fixed B would leave next to nothing."""
    scenario = {"step": 0.001, "x0": [0, 0]}
    model = ob.Model({"a": "-a", "b": "abs(a) - b"}, {"y": "a"}, noise={"y": 1}, scenario=scenario)
    design = ob.design(model, "polytopic", decay=0.5, injection="measured")
    measured = ob.simulate(design, horizon=30).rmse_between(10)["b"]
    assert 0.75 < measured <= design.rms_bounds["b"] < 1.3


def test_uncertain_parameters_and_ranged_disturbances_are_counted():
    model = ob.Model(
        {"x": "-x + p + d"}, {"y": "x"}, parameters={"p": [0, 2]}, disturbances=["d"],
        domain={"d": [-0.5, 0.5]}, noise={"y": 0.01}, scenario={"step": 0.01},
    )  # fmt: skip
    design = ob.design(model, "polytopic", decay=2)
    worst = 1.5 / (1 + design.gain[0, 0])
    assert worst <= design.rms_bounds["x"] <= 1.1 * worst + 0.01
    assert "from the noise alone" in str(design)


def test_the_bound_is_for_the_step_that_a_simulation_chooses():
    design = ob.design(oscillator(scenario=None), "polytopic", decay=1)
    assert np.diff(ob.simulate(design).t[:2]) == pytest.approx(design.rms_step)
    assert f"steps of {design.rms_step:g}" in " ".join(str(design).split())


def test_what_is_not_proved_is_none():
    unproved = released("internal-model-uncertified")
    assert set(unproved.rms_bounds.values()) == {None}
    assert {gain for row in unproved.peak_gains.values() for gain in row.values()} == {None}
    assert unproved.to_dict()["version"] == 1
    silent = ob.design(oscillator(noise=None), "polytopic", decay=1)
    assert silent.rms_bounds == {"a": None, "b": None}
    assert "declares no [noise]" in str(silent)
    steep = ob.design(ob.Model({"x": "-x + u^3"}, {"y": "x"}, inputs=["u"]), "polytopic")
    assert steep.peak_gains["x"]["u"] is None


def test_a_large_model_rests_on_the_designs_own_proof(monkeypatch):
    monkeypatch.setattr(state_search, "MOST_ORDER", 1)
    design = ob.design(friction(), "polytopic", decay=1)
    assert design.to_dict()["state_bounds"]["proof"] == {"peak": {}, "rms": {}}
    assert (rms(made("polytopic")) < rms(design)).all()
    assert "noise on a rate is held" in " ".join(str(design).split())


def test_a_summary_leads_with_the_bounds_and_does_not_pass_off_a_wide_one():
    design = made("polytopic")
    name, figure = design._summary().guarantee[1].rstrip(".").split(": RMS error at most ")
    assert design.rms_bounds[name] <= float(figure) <= 1.1 * design.rms_bounds[name]
    assert "on the discretised model" in made("dt")._summary().guarantee[0]
    narrow = ob.design(oscillator(domain={"b": [-0.01, 0.01]}), "polytopic", decay=1)
    assert "b: no useful RMS bound" in str(narrow)
    assert "b: RMS error" not in str(narrow)


def test_many_states_take_few_sentences():
    names = [f"x{index}" for index in range(12)]
    model = ob.Model({x: f"-{x}" for x in names}, {"y": "x0"}, noise=dict.fromkeys(names, 0.1))
    sentences = ob.design(model, "polytopic", decay=0.5)._summary().guarantee
    assert sum("RMS error at most" in sentence for sentence in sentences) == 8
    assert "x8, x9, x10, x11" in sentences[8]


def scaled(value, factor):
    return (np.array(value) * factor).tolist()


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("rms_bounds", "b"), lambda value: 0.99 * value),
        (("peak_gains", "a", "u"), lambda value: 0.99 * value),
        (("peak_gains", "a"), lambda table: table | {"other": 1.0}),
        (("floors", "a"), lambda value: -1),
        (("step",), lambda value: value / 2),
        (("proof", "rms"), lambda table: {}),
        (("proof", "rms", "b", "held", "Lambda"), lambda value: scaled(value, 0.9)),
        (("proof", "rms", "b", "joined", "P"), lambda value: scaled(value, 0.9)),
        (("proof", "rms", "b", "joined", "X"), lambda value: scaled(value, 0)),
        (("proof", "rms", "b"), lambda table: {"held": table["held"]}),
        (("proof", "peak", "row 2", "P"), lambda value: scaled(value, 1.2)),
        (("proof", "peak", "row 2", "T"), lambda value: scaled(value, -1)),
        (("proof", "peak", "row 2", "rate"), lambda value: "fast"),
        (("proof", "peak"), lambda table: table | {"row 9": table["row 2"]}),
    ],
)
def test_a_changed_claim_or_proof_is_refused(path, change, tmp_path):
    saved = copy.deepcopy(made("polytopic").to_dict())
    table = functools.reduce(dict.get, path[:-1], saved["state_bounds"])
    table[path[-1]] = change(table[path[-1]])
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises((ob.CertificateError, ob.InputError)):
        ob.load_design(tmp_path / "d.json")


def test_more_noise_than_the_claims_allow_is_refused(tmp_path):
    saved = made("polytopic").to_dict()
    saved["model"] = friction(noise={"b": 0.1, "y": 0.03}).to_dict()
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="RMS bound"):
        ob.load_design(tmp_path / "d.json")


def test_loading_and_reading_stored_bounds_needs_no_solver():
    code = (
        "import obsynth as ob, sys; ob.load_design(sys.argv[1]); "
        "assert all(ob.load_design(sys.argv[2]).rms_bounds.values()); "
        "assert not {'picos', 'cvxopt'} & set(sys.modules)"
    )
    files = [SAVED / f"version-{number}" / "polytopic.json" for number in (1, 2)]
    subprocess.run([sys.executable, "-c", code, *files], check=True)


def test_bounds_change_nothing_by_which_a_stream_knows_its_design(tmp_path):
    path = SAVED / "version-1" / "polytopic-multipliers.json"
    design = ob.load_design(path)
    before = copy.deepcopy((design.method, design.model.to_dict(), design._record))
    design.save(tmp_path / "d.json")
    written = json.loads((tmp_path / "d.json").read_text())
    assert (written["version"], written["solution"]) == (
        2,
        json.loads(path.read_text())["solution"],
    )
    for again in (ob.load_design(tmp_path / "d.json"), pickle.loads(pickle.dumps(design))):
        assert (again.method, again.model.to_dict(), again._record) == before
        assert (again.rms_bounds, again.peak_gains) == (design.rms_bounds, design.peak_gains)


def test_design_and_verify_print_them(cli):
    designed = cli("design", "battery", "--method", "polytopic", "-o", "d.json", "--json").data
    verified = cli("verify", "d.json", "--json").data
    for key in ("rms_bounds", "peak_gains"):
        assert designed[key] == verified[key]
    assert list(verified["peak_gains"]["z"]) == ["z", "v", "V", "I"]


def test_a_plot_has_bands_only_where_the_bound_is_about_the_run():
    def bands(run):
        return [text.get_text() for axes in run.plot().axes for text in axes.texts]

    design = made("polytopic")
    run = ob.simulate(design, horizon=5)
    assert len(bands(run)) == 2
    assert bands(ob.simulate(design, horizon=5, keep=4)) == bands(run)
    assert not bands(ob.simulate(design, horizon=5, estimator="guarded"))
    samples = {"t": run.t, "u": run.log.u[:, 0], "y": run.log.y[:, 0]}
    assert all(axes.collections for axes in ob.replay(design, samples).plot().axes)
    uneven = ob.replay(design, samples | {"t": run.t**1.1})
    assert not any(axes.collections for axes in uneven.plot().axes)


def corrected(design):
    """For `oscillator` with u in y: the loop at a sample, and what noise on y and on u brings."""
    gain = design.gain
    return np.eye(2) - gain @ [[1, 0]], -0.05 * gain, -0.3 * 0.2 * gain


def exact_sampled_rms(design, steps, spring=4.0, damping=0.5):
    """Just after the samples of a repeating pattern of steps: with held noise, and with white."""
    A, (J, sensor, direct) = np.array([[0, 1], [-spring, -damping]]), corrected(design)
    found = []
    for is_white in (False, True):
        maps, added = [], []
        for h in steps:  # from just before one sample to just before the next
            F, hold = np.hsplit(expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]) * h)[:2], 2)
            loan = expm(np.block([[-A, np.diag([0, 0.2**2])], [0 * A, A.T]]) * h)
            rate = F @ loan[:2, 2:] if is_white else hold[:, [1]] @ hold[:, [1]].T * 0.2**2 / h
            others = np.hstack([F @ sensor, F @ direct + 0.9 * hold[:, [1]]])
            maps.append(F @ J)
            added.append(rate + others @ others.T)
        whole, total = np.eye(2), np.zeros((2, 2))
        for M, Q in zip(maps, added, strict=True):
            whole, total = M @ whole, M @ total @ M.T + Q
        before, squares = solve_discrete_lyapunov(whole, total), []
        for M, Q in zip(maps, added, strict=True):
            squares.append(np.diag(J @ before @ J.T + sensor @ sensor.T + direct @ direct.T))
            before = M @ before @ M.T + Q
        found.append(np.sqrt(np.mean(squares, axis=0)))
    return np.max(found, axis=0)


def fed_through(spring=4.0, damping=0.5):
    noise = {"b": 0.2, "y": 0.05, "u": 0.3}
    dynamics = {"a": "b", "b": f"-{spring}*a - {damping}*b + 3*u"}
    return ob.Model(dynamics, {"y": "a + u/5"}, inputs=["u"], noise=noise)


@settings(max_examples=6)
@given(st.integers(1, 30), st.integers(0, 3), st.sampled_from([0.001, 0.02, 0.2]))
def test_a_sampled_linear_plant_is_just_above_the_lyapunov_equation(spring, damping, dt):
    design = ob.design(fed_through(spring, damping), "sampled", decay=1, dt=dt)
    ratios = rms(design) / exact_sampled_rms(design, [dt], spring, damping)
    assert (ratios >= 1).all()
    assert (ratios < 1.05).all()


def test_a_range_of_steps_is_covered_in_any_order():
    design = ob.design(fed_through(), "sampled", decay=1, dt=0.05, max_dt=0.15)
    patterns = [0.05], [0.1], [0.15], [0.05, 0.15], [0.05] * 8 + [0.15] * 5
    ratios = rms(design) / np.max([exact_sampled_rms(design, h) for h in patterns], axis=0)
    assert (ratios >= 1).all()
    assert (ratios < 2).all()
    assert "0.05 to 0.15 s apart, at any times" in " ".join(str(design).split())


@pytest.mark.parametrize("longest", [1, 3])
def test_a_discrete_corrector_meets_its_closed_form(longest):
    model = ob.Model({"x": "1.1*x"}, {"y": "x"}, time="discrete", noise={"x": 0.1, "y": 0.3})
    design = ob.design(model, "sampled", decay=0.1, max_dt=longest)
    gain, growth = design.gain[0, 0], 1.1**longest
    added = (1 - gain) ** 2 * 0.1**2 * (growth**2 - 1) / 0.21 + (0.3 * gain) ** 2
    exact = math.sqrt(added / (1 - ((1 - gain) * growth) ** 2))
    assert exact <= design.rms_bounds["x"] <= 1.01 * exact
    # The worst estimate is the last prediction before a sample.
    worst = gain / (1 - (1 - gain) * growth) * growth / 1.1
    assert worst <= design.peak_gains["x"]["y"] <= 1.2 * worst
    assert list(design.peak_gains["x"]) == ["x", "y"]


def test_sampled_peak_gains_are_just_above_the_worst_signals_of_a_linear_plant():
    design, dt, parts = ob.design(oscillator(), "sampled", decay=1, dt=0.05), 0.05, 20
    F, J = expm(np.array([[0, 1], [-4, -0.5]]) * dt / parts), corrected(design)[0]
    back, areas = np.eye(2), 0  # from a time in the past to just before a sample
    for _ in range(400):
        for _ in range(parts):
            columns = [*np.abs(back.T), 0 * back[0], 3 * abs(back[:, 1]), np.hypot(*back.T)]
            areas, back = areas + np.column_stack(columns) * dt / parts, back @ F
        areas[:, 2] += np.abs(back @ design.gain)[:, 0]
        back = back @ J
    assert list(design.peak_gains["a"]) == ["a", "b", "y", "u", "integration error"]
    gains = np.array([list(row.values()) for row in design.peak_gains.values()])
    assert (areas <= gains).all()
    assert (gains <= 1.7 * areas).all()


def two_sensors():
    noise = {"v'": 0.1, "fix": 0.05, "speed": 0.05}
    outputs = {"fix": "p", "speed": "v + tanh(v)/2"}
    return ob.Model({"p": "v", "v": "-sin(p) - v"}, outputs, noise=noise)


SAMPLED = {
    "even": (friction, {"dt": 0.01}),
    "range": (friction, {"dt": 0.02, "max_dt": 0.06}),
    "slow": (friction, {"dt": 0.25, "substeps": 8}),
    "noisy input": (lambda: friction(3, noise={"u": 0.5, "y": 0.02}), {"dt": 0.02}),
    "two rates": (two_sensors, {"dt": 0.05, "periods": {"fix": 0.15}}),
    "discrete": (lambda: "henon", {"decay": 0.3}),
}


@functools.cache
def sampled(name):
    model, options = SAMPLED[name]
    return ob.design(model(), "sampled", **{"decay": 1} | options)


@pytest.mark.parametrize("name", SAMPLED)
def test_long_sampled_runs_stay_within_the_bound(name):
    design = sampled(name)
    step = design.details["max_dt"]
    run = ob.simulate(design, step=step, horizon=30_000 * step, x0=[0.1, 0])
    measured = steady_rmse(run, 1000 * step)
    assert (measured <= 1.04 * rms(design)).all()
    assert (rms(design) <= 2.5 * measured).all()
    assert not design._state_bounds().coarse


def test_states_share_a_proof_where_time_is_short(monkeypatch):
    monkeypatch.setattr(sampled_search, "_RMS_SECONDS", 0.04)
    design = ob.design(fed_through(), "sampled", decay=1, dt=0.05)
    assert len(design.to_dict()["state_bounds"]["proof"]["rms"]) == 1
    ratios = rms(design) / exact_sampled_rms(design, [0.05])
    assert ratios == pytest.approx([math.sqrt(2)] * 2, rel=0.1)


def test_a_costly_sampled_design_rests_on_its_own_proof(monkeypatch):
    monkeypatch.setattr(sampled_search, "_RMS_SECONDS", 0)
    monkeypatch.setattr(sampled_search, "_PEAK_SECONDS", 0)
    design = ob.design(fed_through(), "sampled", decay=1, dt=0.05)
    assert design.to_dict()["state_bounds"]["proof"] == {"peak": {}, "rms": []}
    assert (exact_sampled_rms(design, [0.05]) < rms(design)).all()
    assert "the design's own" in " ".join(str(design).split())
    assert "white" not in str(design)
    model = ob.Model({"x": "x"}, {"y": "x"}, noise={"y": 0.3})
    design = ob.design(model, "sampled", decay=1, dt=0.05)
    gain = design.gain[0, 0]
    exact = 0.3 * gain / math.sqrt(1 - ((1 - gain) * math.exp(0.05)) ** 2)
    assert exact <= design.rms_bounds["x"] <= 1.1 * exact


def test_a_correctors_summary_says_what_it_leaves_out():
    text = " ".join(str(sampled("even")).split())
    assert "Not counted: the integration error and what holding misses of u" in text
    assert "Samples come 0.01 s apart" in text
    assert "straight lines" not in text
    assert "integration error" not in str(sampled("discrete"))


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("rms_bounds", "b"), lambda value: 0.99 * value),
        (("peak_gains", "a", "integration error"), lambda value: 0.99 * value),
        (("proof", "rms"), lambda proofs: proofs[:1]),
        (("proof", "rms", 1, "weights"), lambda value: [1, 1]),
        (("proof", "rms", 1, "weights"), lambda value: [-1, 1]),
        (("proof", "rms", 1, "pieces"), lambda value: 0),
        (("proof", "rms", 1, "phases"), lambda value: []),
        (("proof", "rms", 1, "phases", 0, "Lambda"), lambda value: scaled(value, 0.9)),
        (("proof", "rms", 1, "phases", 0, "P"), lambda value: scaled(value, 0.9)),
        (("proof", "rms", 1, "phases", 0, "X"), lambda value: scaled(value, 0)),
        (("proof", "peak", "row 2", "phases", 0, "P"), lambda value: scaled(value, 1.2)),
        (("proof", "peak", "row 2", "shares"), lambda value: [2]),
        (("proof", "peak", "row 1", "rate"), lambda value: 0),
        (("proof", "peak"), lambda table: table | {"row 9": table["row 2"]}),
    ],
)
def test_a_changed_sampled_claim_or_proof_is_refused(path, change, tmp_path):
    saved = copy.deepcopy(sampled("even").to_dict())
    table = functools.reduce(operator.getitem, path[:-1], saved["state_bounds"])
    table[path[-1]] = change(table[path[-1]])
    (tmp_path / "d.json").write_text(json.dumps(saved))
    with pytest.raises((ob.CertificateError, ob.InputError)):
        ob.load_design(tmp_path / "d.json")


def test_saved_sampled_bounds_are_proved_again_without_a_solver(tmp_path):
    code = (
        "import obsynth as ob, sys, json; designs = map(ob.load_design, sys.argv[1:]); "
        "print(json.dumps([[d.rms_bounds, d.peak_gains] for d in designs])); "
        "assert not {'picos', 'cvxopt'} & set(sys.modules)"
    )
    names = "range", "two rates", "discrete"
    for name in names:
        sampled(name).save(tmp_path / name)
    files = [tmp_path / name for name in names]
    printed = subprocess.run([sys.executable, "-c", code, *files], check=True, capture_output=True)
    assert json.loads(printed.stdout) == [
        [sampled(name).rms_bounds, sampled(name).peak_gains] for name in names
    ]
