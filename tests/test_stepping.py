"""Observers written by hand, whose response is known in closed form, through the whole runtime."""

import shutil
import subprocess

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from obsynth.codegen.backends import Interpreted, load
from obsynth.codegen.observers import observer_kernel
from obsynth.symbolic.observer import ELAPSED, Observer, feedthrough, measured, own_state
from scipy.linalg import expm

OPTIMISED = True

INTEGRATOR = ob.Model({"x": "u"}, {"y": "x"}, inputs=["u"])


def as_design(model, dynamics, readout=None, initial=None, prediction=None, **fields):
    def column(rows):
        return None if rows is None else sp.ImmutableMatrix(len(rows), 1, list(rows))

    design = ob.Design.__new__(ob.Design)
    design.model, design.method, design.certificate, design._record = model, "by hand", None, {}
    design.details = {}
    design._observer = Observer(
        model,
        column(dynamics),
        column(own_state(len(dynamics)) if readout is None else readout),
        column(model.states if initial is None else initial),
        column(prediction),
        **fields,
    )
    return design


def luenberger(model, gain, **fields):
    z = dict(zip(model.states, own_state(len(model.states)), strict=True))
    expected = model.h.xreplace(z | feedthrough(model))
    dynamics = model.f.xreplace(z) + sp.Matrix(gain) * (measured(model) - expected)
    return as_design(model, dynamics, prediction=expected, **fields)


def replayed(design, t, u, y, **options):
    return ob.replay(design, {"t": t, "u": np.broadcast_to(u, len(t)), "y": y}, **options)


UNEVEN = 5 + np.cumsum(np.random.default_rng(0).uniform(0.001, 0.3, 60))


@pytest.mark.parametrize("fastest_rate", [None, 40.0])
def test_a_ramp_is_followed_exactly_whatever_the_steps(fastest_rate):
    design = luenberger(INTEGRATOR, [40], fastest_rate=fastest_rate)
    run = replayed(design, UNEVEN, 2.0, 2 * UNEVEN, x0=0)
    error = 2 * UNEVEN[0] * np.exp(-40 * (UNEVEN - UNEVEN[0]))
    np.testing.assert_allclose(2 * UNEVEN - run["x"], error, rtol=1e-2, atol=1e-9)


def test_the_input_is_held_unless_asked_otherwise():
    design, t = luenberger(INTEGRATOR, [0]), UNEVEN
    held = np.concatenate([[0], np.cumsum(t[:-1] * np.diff(t))])
    np.testing.assert_allclose(replayed(design, t, t, 0 * t)["x"], held)
    smooth = replayed(design, t, t, 0 * t, interpolate_inputs=True)
    np.testing.assert_allclose(smooth["x"], (t**2 - t[0] ** 2) / 2, atol=1e-12)


def test_a_feedthrough_is_not_taken_for_an_error():
    design = luenberger(ob.Model({"x": "0"}, {"y": "x + 3*u"}, inputs=["u"]), [10])
    u = np.random.default_rng(1).normal(size=len(UNEVEN))
    np.testing.assert_allclose(replayed(design, UNEVEN, u, 1 + 3 * u, x0=1)["x"], 1, atol=1e-12)


def test_a_missing_channel_is_predicted_while_the_other_corrects():
    model = ob.Model({"a": "1", "b": "0"}, {"ya": "a", "yb": "b"})
    t = np.linspace(0, 2, 201)
    ya = np.where(np.arange(201) % 7 == 0, t, np.nan)
    design = luenberger(model, [[30, 0], [0, 3]])
    run = ob.replay(design, {"t": t, "ya": ya, "yb": 1 + 0 * t}, x0=[0, 0])
    np.testing.assert_allclose(run["a"], t, atol=1e-12)
    np.testing.assert_allclose(run["b"], 1 - np.exp(-3 * t), atol=1e-7)


@pytest.mark.parametrize("every", [2, 5, 20])
def test_a_slower_sensor_keeps_its_gain(every):
    t = np.linspace(0, 2, 2001)
    y = np.where(np.arange(2001) % every == 0, 1.0, np.nan)
    run = replayed(luenberger(INTEGRATOR, [1]), t, 0, y, x0=0)
    np.testing.assert_allclose(1 - run["x"][::every], np.exp(-t[::every]), rtol=0.025)


@pytest.mark.parametrize("every", [2, 10, 100])
def test_a_sensor_too_slow_for_the_gain_still_converges(every):
    design = luenberger(ob.Model({"p": "v", "v": "0"}, {"y": "p"}), [20, 100])
    t = 0.001 * np.arange(400 * every + 5001)
    y = np.where(np.arange(len(t)) % every == 0, 3 * t, np.nan)
    assert ob.replay(design, {"t": t, "y": y})["v"][-1] == pytest.approx(3, abs=1e-6)


def chain(length):
    """x0 is measured, and each state is the integral of the next."""
    rates = {f"x{k}": f"x{k + 1}" for k in range(length - 1)} | {f"x{length - 1}": "0"}
    return ob.Model(rates, {"y": "x0"}, noise={"y": 1e-3})


@pytest.mark.parametrize("method", ["polytopic", "dynamic-extension", "reduced-order"])
def test_a_slow_sensor_does_not_unsettle_high_derivatives(method):
    design = ob.design(chain(4), method, decay=3)
    for every in (3, 10, 50):
        t = 0.005 * np.arange(1000 * every + 1)
        y = np.where(np.arange(len(t)) % every == 0, 1e-3 * t**3 / 6, np.nan)
        run = ob.replay(design, {"t": t, "y": y}, x0=[0, 1, 1, 1])
        end = 1e-3 * np.array([t[-1] ** 3 / 6, t[-1] ** 2 / 2, t[-1], 1])
        np.testing.assert_allclose(run.estimate[-1], end, rtol=0, atol=1e-6)
    assert "seldom for the gain" in " ".join(run.notes)


@pytest.mark.parametrize(
    ("model", "state", "output"),
    [
        (
            ob.Model({"p": "v", "v": "-p"}, {"y": "p + u"}, inputs=["u"]),
            lambda t: [np.cos(t), -np.sin(t)],
            lambda t: np.cos(t) + np.sin(7 * t),
        ),
        (
            ob.Model({"a": "0", "b": "0"}, {"y": "a*sin(t) + b*cos(t)"}),
            lambda t: [2 + 0 * t, 3 + 0 * t],
            lambda t: 2 * np.sin(t) + 3 * np.cos(t),
        ),
        (
            ob.Model({"p": "p + v", "v": "v"}, {"y": "p + u"}, inputs=["u"], time="discrete"),
            lambda t: [2 * t, 2 + 0 * t],
            lambda t: 2 * t + np.sin(7 * t),
        ),
    ],
)
def test_an_observer_that_reads_y_into_its_estimate_predicts_through_gaps(model, state, output):
    t = np.arange(400) * (1 if model.discrete else 0.01)
    y, x = np.where(np.arange(400) % 50 == 0, output(t), np.nan), np.transpose(state(t))
    log = {"t": t, "y": y} | ({"u": np.sin(7 * t)} if model.inputs else {})
    run = ob.replay(ob.design(model, "reduced-order"), log, x0=x[0])
    np.testing.assert_allclose(run.estimate, x, atol=1e-6)


@pytest.mark.parametrize("is_map", [False, True])
def test_a_slow_sensor_does_not_unsettle_a_sampled_observer(is_map):
    if is_map:
        model = ob.Model({"p": "p + v/100", "v": "v"}, {"y": "p"}, time="discrete")
        design = ob.design(model, "polytopic", decay=0.3)
    else:
        design = ob.design(chain(2), "polytopic", decay=30, dt=0.01)
    k = np.arange(3001.0)
    log = {"t": k if is_map else k / 100, "y": np.where(k % 30 == 0, k / 50, np.nan)}
    assert ob.replay(design, log).estimate[-1] == pytest.approx([60, 2])


def test_a_chaotic_map_keeps_its_whole_gain_across_a_gap(designed):
    design = designed("henon", method="polytopic")
    log = ob.simulate(design, noise=False).log
    log.y[1::2] = np.nan
    assert max(ob.replay(design, log).rmse_between(log.t[-20]).values()) < 1e-2


def test_two_sensors_may_report_the_same_time_on_rows_of_their_own():
    design = luenberger(ob.Model({"a": "0", "b": "0"}, {"ya": "a", "yb": "b"}), [[1, 0], [0, 1]])
    t, ya = np.repeat(np.linspace(0, 2, 201), 2), np.tile([1, np.nan], 201)
    run = ob.replay(design, {"t": t, "ya": ya, "yb": ya[::-1]})
    np.testing.assert_allclose(1 - run.estimate[-1], np.exp(-2), rtol=0.015)


@pytest.mark.parametrize(("unknown", "expected"), [([], [7, 2, 3, 4, 9]), (["w"], [7, 2, 2, 2, 9])])
def test_the_last_sample_is_held_only_where_the_model_cannot_predict(unknown, expected):
    model = ob.Model(
        {"x": " + ".join(["u", *unknown])}, {"y": "x"}, inputs=["u"], unknown_inputs=unknown
    )
    design = as_design(model, [], readout=measured(model), initial=[])
    run = replayed(design, np.arange(5.0), 1, [np.nan, 2, np.nan, np.nan, 9], x0=7)
    assert run["x"].tolist() == expected
    assert ("cannot predict y" in " ".join(run.notes)) == bool(unknown)


@pytest.fixture(scope="module")
def reduced():
    """Estimates v = z + 4 y, with an error that decays at the rate 4. It also has two extras."""
    model = ob.Model({"p": "v", "v": "u"}, {"y": "p"}, inputs=["u"])
    (y,), (z,), (u,) = measured(model), own_state(1), model.inputs
    return as_design(
        model,
        [u - 4 * (z + 4 * y)],
        readout=[y, z + 4 * y, ELAPSED, model.t],
        initial=[model.states[1] - 4 * y],
        extras=("since", "clock"),
    )


def test_an_observer_with_its_own_state_and_extras(reduced, tmp_path):
    run = replayed(reduced, UNEVEN, 0, 3 * UNEVEN, x0=[0, 1])
    since = UNEVEN - UNEVEN[0]
    np.testing.assert_allclose(run["v"], 3 - 2 * np.exp(-4 * since), atol=1e-3)
    run.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("t,p,v,since,clock\n")
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table[:, 3:], np.column_stack([since, UNEVEN]))

    run = ob.simulate(
        reduced, x0=[1, 3], estimate0=[0, 1], horizon=2, step=0.01, inputs={"u": "cos(5*t)"}
    )
    np.testing.assert_allclose(run.error[:, 1], 2 * np.exp(-4 * run.t), atol=1e-6)


def test_a_discrete_observer_is_its_recursion():
    model = ob.Model({"x": "0.5*x + u + t"}, {"y": "x"}, inputs=["u"], time="discrete")
    (y,), (z,), (u,) = measured(model), own_state(1), model.inputs
    design = as_design(model, [0.2 * z + 0.3 * y + u + model.t + 2 * ELAPSED], readout=[z + y])
    us, ys = np.random.default_rng(2).normal(size=(2, 20))
    state, expected = 1.5, []
    for k in range(20):
        expected.append(state + ys[k])
        state = 0.2 * state + 0.3 * ys[k] + us[k] + (10 + k) + 2 * k
    np.testing.assert_allclose(
        replayed(design, 10 + np.arange(20.0), us, ys, x0=1.5)["x"], expected
    )


@pytest.fixture(scope="module")
def deadbeat():
    return as_design(INTEGRATOR, [measured(INTEGRATOR)[0] + 0.1 * INTEGRATOR.inputs[0]], period=0.1)


def test_a_sampled_observer_sees_held_inputs_in_simulation(deadbeat):
    run = ob.simulate(deadbeat, x0=1, horizon=3, inputs={"u": "sin(3*t)"})
    assert run.t[1] == 0.1
    np.testing.assert_allclose(run.error[:, 0], [1] + [0] * 30, atol=1e-13)


def test_a_sampled_observer_refuses_another_period(deadbeat, tmp_path):
    t = 0.1 * np.arange(100)
    jittery = t + np.random.default_rng(3).uniform(-0.005, 0.005, 100)
    assert "differ from the design's period" in " ".join(replayed(deadbeat, jittery, 0, t).notes)
    with pytest.raises(ob.InputError, match=r"every 0\.1 s, but the log's steps average 0\.11 s"):
        replayed(deadbeat, 1.1 * t, 0, t)
    with pytest.raises(ob.InputError, match=r"sample 51 comes 0\.2 s after"):
        replayed(deadbeat, np.delete(t, 50), 0, t[1:])
    with pytest.raises(ob.InputError, match=r"must be 0\.1"):
        ob.simulate(deadbeat, step=0.05)
    with pytest.raises(ob.InputError, match=r"dt is 0\.05"):
        ob.export(deadbeat, tmp_path, dt=0.05)
    live = ob.stream(deadbeat)
    with pytest.raises(ob.InputError, match=r"average 0\.12 s"):
        for time in 1.2 * t:
            live.step(time, 0, 0)


def test_the_virtual_machine_gives_the_compiled_numbers_in_any_blocks():
    kernel = observer_kernel(luenberger(ob.load_model("pendulum"), [30, 200])._observer)
    t = np.insert(UNEVEN, 10, UNEVEN[10])
    u, y = np.sin(t)[:, None], np.cos(t)[:, None]
    y[::5] = np.nan
    compiled, interpreted = load(kernel), Interpreted(kernel)
    whole = compiled.run(compiled.init([1, 2]), t, u, y).estimates
    for machine in (compiled, interpreted):
        memory = machine.init([1, 2])
        parts = np.split(np.arange(len(t)), [0, 1, 11, 30])
        pieces = [machine.run(memory, t[rows], u[rows], y[rows]).estimates for rows in parts]
        np.testing.assert_allclose(np.vstack(pieces), whole, rtol=1e-13)


def test_without_a_compiler_a_run_says_so(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    run = ob.simulate(luenberger(INTEGRATOR, [1.25]), x0=1, horizon=1, step=0.01, inputs={"u": 1})
    np.testing.assert_allclose(run.error[:, 0], np.exp(-1.25 * run.t), rtol=1e-8)
    assert any("virtual machine" in note and "no-such-compiler" in note for note in run.notes)


def test_a_step_that_needs_too_many_substeps_is_refused(tmp_path):
    design = luenberger(INTEGRATOR, [40], fastest_rate=40.0)
    with pytest.raises(ob.InputError, match=r"sample 3: the step of 1e\+09 s .* in seconds"):
        replayed(design, [0, 1, 1e9 + 1], 0, [0, 0, 0])
    with pytest.raises(ob.InputError, match=r"longest that works is 124 s"):
        ob.export(design, tmp_path, dt=1e6)


def test_a_diverging_estimate_is_reported_with_its_time():
    design, t = luenberger(INTEGRATOR, [-100], fastest_rate=100.0), np.arange(0, 10, 0.1)
    with pytest.warns(RuntimeWarning, match=r"diverged at t = 7\.1"):
        run = replayed(design, t, 0, 0 * t, x0=1)
    assert run.diverged_at == pytest.approx(np.log(np.finfo(float).max) / 100, abs=0.1)
    assert np.isnan(run["x"]).tolist() == (t >= run.diverged_at).tolist()


def test_simulation_is_of_fourth_order():
    model = ob.Model({"p": "v", "v": "-4*p - v"}, {"y": "p"})
    design = luenberger(model, [2, 1])
    joint = np.array([[0, 1, 0, 0], [-4, -1, 0, 0], [2, 0, -2, 1], [1, 0, -5, -1]])
    exact = expm(2 * joint) @ [1, 0, 0, 1]
    runs = [
        ob.simulate(design, x0=[1, 0], estimate0=[0, 1], horizon=2, step=h) for h in (0.04, 0.02)
    ]
    coarse, fine = (np.linalg.norm(np.r_[run.truth[-1], run.estimate[-1]] - exact) for run in runs)
    assert coarse / fine == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize(("rate", "is_stiff"), [(1e4, False), (1e9, True)])
def test_a_fast_plant_gets_substeps_or_the_stiff_integrator(rate, is_stiff):
    model = ob.Model({"fast": f"{rate}*(sin(t) - fast)", "slow": "-slow"}, {"y": "slow"})
    run = ob.simulate(luenberger(model, [0, 2]), x0=[1, 1], estimate0=[0, 0], horizon=1, step=0.02)
    t = run.t[1:]
    exact = (rate * np.sin(t) - np.cos(t)) * rate / (rate**2 + 1)
    np.testing.assert_allclose(run.truth[1:, 0], exact, atol=1e-7)
    np.testing.assert_allclose(run.error[1:, 1], np.exp(-3 * t), atol=1e-7)
    assert any("CVODES" in note for note in run.notes) == is_stiff


def test_a_signal_faster_than_the_step_is_resolved():
    run = ob.simulate(
        luenberger(INTEGRATOR, [1]), x0=0, horizon=1, step=0.1, inputs={"u": "cos(125*t)"}
    )
    np.testing.assert_allclose(run.truth[:, 0], np.sin(125 * run.t) / 125, atol=1e-6)


def test_a_plant_that_escapes_ends_the_run_at_that_time(capfd):
    design = luenberger(ob.Model({"x": "x^2"}, {"y": "x"}), [1])
    with pytest.warns(RuntimeWarning, match="diverged at t = 2"):
        run = ob.simulate(design, x0=0.5, horizon=5, step=0.01)
    assert run.diverged_at == pytest.approx(2, abs=0.011)
    assert np.isfinite(run.truth).all()
    assert capfd.readouterr() == ("", "")


def test_an_observer_exports_though_its_plant_cannot_be_simulated(tmp_path):
    escaping = luenberger(ob.Model({"x": "x^2"}, {"y": "x"}, scenario={"x0": [0.5]}), [50])
    index_two = ob.Model(
        states=["a", "b"], equations=["der(a) = b", "0 = a - u"], inputs=["u"], outputs=["b"]
    )
    for design in (escaping, ob.design(index_two)):
        assert "made up" in " ".join(ob.export(design, tmp_path, dt=0.15).notes)
        run_c(design, tmp_path, "return 0;", dt=0.15)


def test_noise_has_the_declared_levels():
    model = ob.Model({"x": "0"}, {"x": "x"}, noise={"x'": 0.3, "x": 0.02})
    for step in (0.01, 0.04):
        run = ob.simulate(luenberger(model, [1]), x0=0, horizon=30_000 * step, step=step)
        assert np.diff(run.truth[:, 0]).std() == pytest.approx(0.3 * step**0.5, rel=0.02)
        assert (run.log.y - run.truth).std() == pytest.approx(0.02, rel=0.02)


def test_actuator_noise_moves_the_plant_and_is_not_logged():
    model = INTEGRATOR.replace(noise={"u": 0.5})
    run = ob.simulate(luenberger(model, [0]), x0=0, horizon=300, step=0.01, inputs={"u": 1})
    assert (run.log.u == 1).all()
    np.testing.assert_allclose(run["x"], run.t, atol=1e-8)
    assert np.diff(run.truth[:, 0]).std() == pytest.approx(0.5 * 0.01, rel=0.02)


def test_hidden_signals_and_hum_reach_the_plant_but_not_the_observer():
    model = ob.Model(
        {"x": "w + d + k"}, {"y": "x"}, unknown_inputs=["w"], disturbances=["d"],
        parameters={"k": [1, 3], "two": 2},
    )  # fmt: skip
    design = as_design(model, [0], readout=[*measured(model), 0], initial=[0], extras=("w",))
    signals = {"w": "cos(t)", "d": "two*t"}
    run = ob.simulate(design, x0=0, horizon=1, step=0.01, inputs=signals, hum={"y": "sin(9*t)"})
    np.testing.assert_allclose(run.truth[:, 0], np.sin(run.t) + run.t**2 + 2 * run.t, atol=1e-9)
    np.testing.assert_allclose(run.error, np.c_[-np.sin(9 * run.t), np.cos(run.t)], atol=1e-12)
    assert "k = 2" in " ".join(run.notes)


def test_forty_states_match_the_matrix_exponential():
    random = np.random.default_rng(4)
    A = (random.normal(size=(40, 40)) - 8 * np.eye(40)).round(2)
    names = [f"x{index}" for index in range(40)]
    rows = [" + ".join(f"{a}*{x}" for a, x in zip(row, names, strict=True)) for row in A]
    model = ob.Model(dict(zip(names, rows, strict=True)), {"y": "x0"})
    design = luenberger(model, np.eye(40)[0], fastest_rate=20.0)
    run = ob.simulate(design, x0=np.ones(40), horizon=0.5, step=0.002)
    closed = A - np.diag(np.eye(40)[0])
    np.testing.assert_allclose(run.error[-1], expm(0.5 * closed) @ np.ones(40), atol=1e-7)


def run_c(design, folder, main, **options):
    """The numbers that `main` prints, with the design exported under the name `it`."""
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    ob.export(design, folder, name="it", **options)
    (folder / "main.c").write_text(
        f'#include <stdio.h>\n#include "it.h"\nint main(void) {{{main}}}'
    )
    flags = ["cc", "-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "it.c", "-lm", "-o", "it"]
    for program in ("it_selftest.c", "main.c"):
        subprocess.run([flags[0], program, *flags[1:]], cwd=folder, check=True)
        printed = subprocess.run([folder / "it"], capture_output=True, text=True, check=True).stdout
    return [float(word) for word in printed.split()]


def test_single_precision_loses_neither_time_nor_a_slow_state(tmp_path):
    # After 20,000 s a float resolves t to 2 ms, and each step adds a hundredth of the last digit.
    model = ob.Model({"x": "1e-6"}, {"y": "x"})
    readout = [*own_state(1), ELAPSED, sp.sin(50 * model.t) + sp.cos(20 * model.t)]
    design = as_design(model, [1e-6], readout=readout, extras=("since", "wave"), fastest_rate=0.0)
    main = """it_state state; float y = 0, guess = 1, e[3]; long k; it_init(&state, &guess);
        for (k = 0; k <= 20000007; ++k) it_step(&state, 0, &y, e);
        printf("%.9g %.9g %.9g", e[0], e[1], e[2]);"""
    x, since, wave = run_c(design, tmp_path, main, dt=0.001, precision="single")
    t = 20000.007
    assert (x, since) == pytest.approx((1 + 1e-6 * t, t), rel=2e-7)
    assert wave == pytest.approx(np.sin(50 * t) + np.cos(20 * t), abs=1e-4)


def test_exported_c_with_its_own_state_and_a_later_start(reduced, tmp_path):
    main = """it_state state; double u = 0, y = 15, e[IT_ESTIMATES], guess[] = {0, 1};
        it_init(&state, guess); state.t[0] = 5; it_step(&state, &u, &y, e);
        y = 15.75; it_step_after(&state, 0.25, &u, &y, e);
        printf("%.17g %.17g %.17g", e[IT_X_v], e[IT_X_since], e[IT_X_clock]);"""
    found = run_c(reduced, tmp_path, main, dt=0.1)
    assert found == pytest.approx([3 - 2 / np.e, 0.25, 5.25], abs=1e-3)
    assert "UNCERTIFIED" in (tmp_path / "it.h").read_text()


@pytest.mark.parametrize("precision", ["double", "single"])
def test_exported_c_tells_what_left_the_domain_as_a_stream_does(tmp_path, precision):
    domain = {"x": (-1, 1), "u": (0.2, "inf"), "t": (0, 0.45)}
    model = ob.Model({"x": "u*cos(t)"}, {"y": "x"}, inputs=["u"], domain=domain, noise={"y": 0.1})
    design = luenberger(model, [40])
    rows = [(0.2, 0), (0.1, 0), (1, 1.4), (1, -1.6), (1, "NAN"), (1, 0), (1, 0)]
    real = "float" if precision == "single" else "double"
    main = f"it_state state; {real} u, y, e = 9; it_init(&state, 0);"
    main += 'printf("%d", it_outside(&state, &e));'
    for u, y in rows:
        main += f"u = {u}; y = {y}; it_step(&state, &u, &y, &e);"
        main += 'printf(" %d", it_outside(&state, &e));'
    found = run_c(
        design, tmp_path, "{" + main.replace("NAN", "0.0 / 0.0") + "}", dt=0.1, precision=precision
    )
    assert found[:5] == [0, 0, 2, 8, 4]
    live, flags = ob.stream(design), {"time": 1, "input": 2, "output": 4, "estimate": 8}
    for row, (u, y) in enumerate(rows):
        live._watch.found.clear()
        live.step(0.1 * row, u, float(y))
        assert found[row + 1] == sum(flags[kind] for kind in live.left_domain)
    assert int(found[-1]) & 1


def test_exported_c_of_a_sampled_observer_takes_its_period(deadbeat, tmp_path):
    main = """it_state state; double u = 3, y = 2, e; it_init(&state, 0);
        it_step(&state, &u, &y, &e); it_step(&state, &u, &y, &e); printf("%g %g", IT_DT, e);"""
    assert run_c(deadbeat, tmp_path, main) == [0.1, 2.3]
    assert "step_after" not in (tmp_path / "it.h").read_text()
