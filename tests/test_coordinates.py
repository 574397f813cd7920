import json
import math
from dataclasses import replace

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from c_programs import output_of
from hypothesis import given
from hypothesis import strategies as st
from obsynth.numeric.certificates.coordinates import change_record, own_certificate, read_change
from obsynth.numeric.certificates.region import Region
from obsynth.numeric.design.coordinates import with_coordinates
from obsynth.numeric.design.designs import make_design
from obsynth.symbolic.coordinates.algebra import factored, simplified
from obsynth.symbolic.coordinates.derivation import derive
from obsynth.symbolic.coordinates.search import candidates
from saved_files import edited
from scipy.integrate import solve_ivp

POLAR = {"px": "r*cos(b)", "py": "r*sin(b)"}


def wrapped(angle, period=math.tau):
    return (angle + period / 2) % period - period / 2


def change_of(model):
    return read_change(model, {"coordinates": change_record(derive(model))})


@pytest.fixture(scope="module")
def field(root):
    return lambda name: ob.load_model(root / "tests" / "field" / f"{name}.toml")


@pytest.fixture(scope="module")
def robot(field):
    return ob.design(field("unicycle"), "polytopic", decay=0.1)


@pytest.fixture(scope="module")
def radar(field):
    return ob.design(field("rangebearing").replace(coordinates=POLAR), "polytopic", decay=0.2)


@pytest.fixture(scope="module")
def rotor():
    """It has three pole pairs and turns backwards, and only its induced voltages are measured."""
    model = ob.Model(
        {"th": "w", "w": "-0.5*(w + 2) + u"},
        {"ea": "w*sin(3*th + 0.5)", "eb": "w*cos(3*th + 0.5)"},
        inputs=["u"],
        domain={"w": (-3, -1), "u": (-0.2, 0.2)},
        noise={"w": 0.01, "ea": 0.01, "eb": 0.01},
        coordinates={"c": "w*cos(3*th + 0.5)", "s": "-w*sin(3*th + 0.5)"},
        scenario={"x0": [0, -2], "estimate0": [2.3, -1], "horizon": 4, "step": 0.005},
    )
    return ob.design(model, "polytopic", decay=3)


def errors_by_scipy(design, plant, sensors, x0, guess, u, horizon):
    """The plant is written here, and only the observer is the design's."""
    observer, size = ob.to_casadi(design), len(x0)

    def rates(t, both):
        x, z = both[:size], both[size:]
        return [*plant(t, x), *observer(z, t, u(t), sensors(t, x))[0].full().ravel()]

    t = np.linspace(0, horizon, 60)
    start = [*x0, *ob.initial_state(design, guess)]
    run = solve_ivp(rates, (0, horizon), start, t_eval=t, rtol=1e-8, atol=1e-9).y.T
    estimates = [
        observer(row[size:], at, u(at), sensors(at, row[:size]))[1].full().ravel()
        for at, row in zip(t, run, strict=True)
    ]
    return t, run[:, :size] - estimates


def test_the_heading_is_found_and_the_summary_says_so(robot):
    assert robot.model.to_dict()["coordinates"] == {"cos_psi": "cos(psi)", "sin_psi": "sin(psi)"}
    assert list(robot.rms_bounds) == ["x", "y", "psi"]
    assert set(robot.certificate.gains) == {"x", "y", "psi", "gx", "gy", "v", "w"}
    text = " ".join(repr(robot).split())
    assert "from any first guess. The error e counts psi modulo 2 pi." in text
    assert "an angle occurs only in sin and cos" in text


@pytest.mark.parametrize("heading", [math.pi, 40.0])
def test_the_robot_keeps_to_its_certificate_from_any_heading(robot, heading):
    def u(t):
        return [1.25 + 0.75 * math.sin(t), 0.5 * math.cos(0.2 * t)]

    def plant(t, x):
        return [u(t)[0] * math.cos(x[2]), u(t)[0] * math.sin(x[2]), u(t)[1] + 1e-4]

    t, e = errors_by_scipy(robot, plant, lambda t, x: x[:2], [0, 0, 0], [0, 0, heading], u, 80)
    e[:, 2] = wrapped(e[:, 2])
    bound = robot.certificate.envelope(t, abs(wrapped(heading)), {"psi": 1e-4})
    assert (np.linalg.norm(e, axis=1) <= bound).all()
    assert bound[-1] < 0.1
    assert abs(e[-1, 2]) <= 1e-4 * robot.peak_gains["psi"]["psi"]


def test_the_radar_keeps_to_its_certificate_under_sensor_errors(radar):
    def sensors(t, x):
        return [math.hypot(*x[:2]) + 5, math.atan2(x[1], x[0]) + 0.01 * math.sin(0.2 * t)]

    x0, guess = np.array([9000, 4500, 5, -5]), np.array([-2e4, 0, 300, 0])
    t, e = errors_by_scipy(radar, lambda t, x: [*x[2:], 0, 0], sensors, x0, guess, lambda t: [], 90)
    bound = radar.certificate.envelope(t, np.linalg.norm(x0 - guess), {"r": 5, "b": 0.01})
    assert (np.linalg.norm(e, axis=1) <= bound).all()
    limits = [5 * gains["r"] + 0.01 * gains["b"] for gains in radar.peak_gains.values()]
    assert (np.abs(e[-20:]) <= limits).all()
    assert np.abs(e[-20:, 1]).max() > 0.4 * limits[1]


def test_an_angle_with_pole_pairs_counts_modulo_its_own_period(rotor):
    def plant(t, x):
        return [x[1], -0.5 * (x[1] + 2) + 0.2]

    def sensors(t, x):
        return [x[1] * math.sin(3 * x[0] + 0.5), x[1] * math.cos(3 * x[0] + 0.5)]

    t, e = errors_by_scipy(rotor, plant, sensors, [0, -2], [1, 7], lambda t: [0.2], 4)
    e[:, 0] = wrapped(e[:, 0], math.tau / 3)
    assert (np.linalg.norm(e, axis=1) <= rotor.certificate.envelope(t, math.hypot(1, 9))).all()
    assert np.abs(e[-1]).max() < 1e-4
    text = " ".join(repr(rotor).split())
    assert text.count("modulo 2 pi/3") == 3
    for estimator in ("observer", "guarded"):
        run = ob.simulate(rotor, estimator=estimator)
        late = np.sqrt(np.mean(run.error[len(run) // 2 :] ** 2, axis=0))
        assert (late < list(rotor.rms_bounds.values())).all()
        assert not len(run.restarts)


@pytest.fixture(scope="module")
def carried(rotor):
    change, z, b = change_of(rotor.model), sp.symbols("z:2"), sp.symbols("b:2")
    return change, sp.lambdify([z, b], [change.readout(z), change.error_bounds(b)], "math")


@given(st.floats(-9, 9), st.floats(-3, -1), st.floats(-4, 4), st.floats(-4, 4), st.floats(0, 1))
def test_a_bound_in_z_is_carried_over_wherever_the_estimate_is(carried, th, w, c, s, share):
    z = np.array([w * math.cos(3 * th + 0.5), -w * math.sin(3 * th + 0.5)])
    miss = share * (np.array([c, s]) - z)
    estimate, bounds = carried[1](z + miss, np.abs(miss))
    errors = np.abs([wrapped(th - estimate[0], math.tau / 3), w - estimate[1]]) - 1e-12
    assert (errors <= bounds).all()
    assert (errors <= carried[0].group_gains[:, 0] * np.linalg.norm(miss)).all()


def test_the_guard_costs_nothing_and_the_given_model_is_scored_modulo_2_pi(field, robot):
    runs = ob.compare(field("unicycle"), robot, baselines=["ekf"]).runs
    assert runs["guarded"].rmse == pytest.approx(runs["ekf"].rmse, rel=0.1)
    assert runs["polytopic"].certified
    assert runs["polytopic"].rmse["psi"] < 0.3 < math.pi < runs["ekf"].truth[-1, 2]


def test_sampled_runs_in_coordinates_everywhere(radar, build, tmp_path):
    design = ob.design(radar.model, "sampled", dt=0.5, decay=0.2, pieces=1)
    run = ob.simulate(design, noise=False)
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-6).all()
    assert np.abs(run.error[-1]).max() < 1e-4

    guess, step = [3100, -1900, 0, 0], ob.to_casadi(design)
    z = ob.initial_state(design, guess)
    for k in range(5):
        z, estimate = step(z, run.t[k], ca.DM(0, 1), run.log.y[k])
        assert estimate.full().ravel() == pytest.approx(run.estimate[k])

    # A range without its bearing is no position.
    y = run.log.y.copy()
    y[100] = [2000, math.nan]
    gapped = ob.replay(design, {"t": run.t, "r": y[:, 0], "b": y[:, 1]}, x0=guess)
    assert gapped.estimate == pytest.approx(run.estimate, abs=0.1)

    ob.export(design, tmp_path, dt=0.5)
    output_of(build(*tmp_path.glob("*.c")))


def test_departures_from_a_discretised_model_are_counted(field):
    design = ob.design(field("unicycle"), "polytopic", dt=0.1, decay=0.1)
    run = ob.simulate(design, noise=False, estimate0=[0, 0, 0])
    assert "cos_psi" in design.certificate.departures
    assert 0 < np.linalg.norm(run.error, axis=1).max() <= run.envelope.min() < 1


def test_a_saved_design_is_the_same_with_its_keys_sorted(rotor, tmp_path):
    (path := tmp_path / "rotor.json").write_text(json.dumps(rotor.to_dict(), sort_keys=True))
    loaded = ob.load_design(path)
    assert loaded.rms_bounds == rotor.rms_bounds
    assert np.array_equal(ob.simulate(loaded).estimate, ob.simulate(rotor).estimate)


@pytest.mark.parametrize(
    ("place", "value", "fault"),
    [
        (("model", "dynamics", "th"), "1.001*w", "not proved to be the plant's"),
        (("model", "outputs", "ea"), "w*sin(3*th + 0.501)", "not proved to be the plant's"),
        (("model", "domain", "w"), ["-3", "-0.9"], "keep to its range"),
        (("model", "coordinates", "s"), "w*sin(3*th + 0.5)", "not proved to be the plant's"),
        (("model", "coordinates"), {}, "not proved"),
        (("solution", "coordinates", "readout"), ["th", "radius_th"], "to give w"),
        (("solution", "coordinates", "ranges", "c"), ["-2", "3"], "keep to its range"),
        (("solution", "coordinates", "ranges", "radius_th"), ["0", "3"], "above 0"),
        (("solution", "coordinates", "clipped", "guess"), [], "has no bound"),
        (("solution", "coordinates", "noise"), {"ea": 0}, "damaged"),
        (("solution", "coordinates", "outputs"), ["eb", "ea"], "damaged"),
        (("solution", "coordinates"), None, "damaged"),
        (("certificate", "overshoot"), 1.5, "claims"),
        (("state_bounds", "rms_bounds", "th"), 1e-4, "claims"),
    ],
)
def test_an_edited_file_is_refused(rotor, tmp_path, place, value, fault):
    path = edited(rotor, tmp_path, place, value)
    with pytest.raises(ob.ObsynthError, match=fault):
        ob.load_design(path)


STRUCTURES = {
    "a motor in its rotor's frame": (
        {"d": "-d + 2*w*q + u*cos(2*a)", "q": "-q - 2*w*d - w - u*sin(2*a)", "w": "q", "a": "w"},
        {"ia": "d*cos(2*a) - q*sin(2*a)", "ib": "d*sin(2*a) + q*cos(2*a)"},
        {"d": (-1, 1), "q": (-1, 1), "w": (1, 2)},
        "w*cos(2*a)",
    ),
    "a vehicle with a gyro bias": (
        {"x": "sin(a + u)", "y": "cos(a + u)", "a": "u - b", "b": "0"},
        {"gx": "x", "gy": "y"},
        {"b": (-0.05, 0.05)},
        "b*cos(a)",
    ),
    "a sonar in degrees": (
        {"n": "u", "e": "1", "d": "0"},
        {
            "delay": "sqrt((n - 1)^2 + e^2 + d^2)/750",
            "az": "180/pi*atan(e/(n - 1))",
            "el": "atan2(d, sqrt((n - 1)^2 + e^2))",
        },
        {"n": (3, 9), "e": (-5, 5), "d": (1, 2)},
        "750*delay*sin(el)",
    ),
    "two beacons": (
        {"x": "y", "y": "-x"},
        {"r1": "sqrt((x + 2)^2 + y^2)", "r2": "sqrt((x - 2)^2 + y^2)"},
        {"x": (-1, 1), "y": (-1, 1)},
        "-r1^2 + r2^2",
    ),
    "a thermistor": ({"T": "-T + u"}, {"R": "2*exp(3/T)"}, {"T": (1, 2)}, "log("),
    "two species": (
        {"p": "p*(1 - q)", "q": "q*(p - 1)"},
        {"count": "2*p"},
        {"p": (0.1, 5), "q": (0.1, 5)},
        "log(q)",
    ),
    "a chain": ({"p": "q*(2 + p^2) + u", "q": "-p"}, ["p"], {"p": (-1, 1), "q": (-1, 1)}, "p^2*q"),
}


@pytest.mark.parametrize("kind", STRUCTURES)
def test_structure_is_recognised_and_the_new_model_moves_with_the_plant(kind):
    dynamics, outputs, domain, expected = STRUCTURES[kind]
    model = ob.Model(dynamics, outputs, inputs=["u"], domain=domain)
    table = next(t for t, _ in candidates(model) if any(expected in text for text in t.values()))
    change = change_of(model.replace(coordinates=table))
    new, u = change.model, {model.inputs[0]: 0.3}

    def at(rows, symbols, values):
        point = u | dict(zip(symbols, map(float, values), strict=True))
        return np.array([float(row.xreplace(point)) for row in rows])

    x = np.array([np.dot(domain.get(name, (0, 2)), [0.4, 0.6]) for name in dynamics])
    z, step = at(change.Phi.rows, model.states, x), 1e-6 * at(model.f, model.states, x)
    ahead, behind = (at(change.Phi.rows, model.states, x + side * step) for side in (1, -1))
    assert at(new.f, new.states, z) == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)
    seen = at(change.Theta.rows, change.layout.sensors, at(model.h, model.states, x))
    assert at(new.h, new.states, z) == pytest.approx(seen)
    assert at(change.readout(new.states), new.states, z) == pytest.approx(x)


def test_derivatives_that_mix_inputs_with_hidden_states_are_no_coordinates():
    model = ob.Model({"a": "exp(b) + u*b", "b": "0"}, ["a"], inputs=["u"])
    assert not list(candidates(model))


def test_a_discrete_model_with_an_uncertain_parameter():
    model = ob.Model(
        {"x": "x + 0.1*cos(a)", "y": "y + 0.1*sin(a)", "a": "a + turn"},
        ["x", "y"],
        parameters={"turn": (0.09, 0.11)},
        time="discrete",
    )
    design = ob.design(model, "polytopic", decay=0.1)
    run = ob.simulate(design, x0=[0, 0, 3], horizon=200, inputs={"turn": 0.11}, noise=False)
    assert 0.01 < np.linalg.norm(run.error[-1]) <= design.certificate.floor < 5


def test_a_radar_that_sees_all_round(field):
    model = field("rangebearing").replace(
        angles=["b"], domain={"x": (-5000, 5000), "y": (-5000, 5000)}
    )
    design = ob.design(model, "polytopic", decay=0.2)
    run = ob.simulate(design, x0=[-2000, -1000, 0, 30], estimate0=[-1000, -900, 0, 0], noise=False)
    assert np.ptp(run.log.y[:, 1]) > 6
    assert np.abs(run.error[-1]).max() < 0.1


def test_a_region_in_the_new_coordinates_is_not_taken_for_one_in_the_states(radar):
    regional = replace(radar.certificate, region=Region(radar.model.state_names, {}, np.eye(4)))
    with pytest.raises(ob.CertificateError, match="regional"):
        own_certificate(change_of(radar.model), regional)


def test_a_poor_design_gives_way(field):
    model = field("unicycle")
    declared = model.to_dict()

    def attempt(seen):
        return make_design(seen, "polytopic", {"decay": 1e-4 if "psi" in seen.state_names else 0.2})

    model = model.replace(
        domain=declared["domain"] | {"psi": (-1.4, 1.4)},
        scenario=declared["scenario"] | {"inputs": {"v": 1, "w": "0.1*cos(t)"}, "horizon": 30},
    )
    made = with_coordinates(model, "auto", {}, attempt, attempt)
    assert any("the design is slow, with decay 0.0001" in note for note in made.notes)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"c": "cos(psi)"}, "needs its cos and its sin"),
        ({"c": "x*cos(psi)", "s": "x*sin(psi)"}, "one factor that keeps its sign"),
        ({"c": "cos(2*psi)", "s": "sin(2*psi)"}, "depends on psi itself"),
        ({"c": "v*cos(psi)"}, "v cannot stand here"),
        ({"c": "gx + x"}, "x cannot stand here"),
        ({"c": "cos(phi)"}, "phi"),
        ({"c": 1}, "constant"),
        ({"x": "2*x"}, "uses this name already"),
        ({"c": "log(x)"}, r"\[coordinates\].*log"),
        ({"c": "y + abs(x)"}, "a kink"),
        ({"c": "cos(gx)", "s": "sin(gx)"}, "depend on each other"),
    ],
)
def test_bad_coordinates_are_refused_with_the_cause(field, table, message):
    with pytest.raises(ob.InputError, match=message):
        ob.design(field("unicycle").replace(coordinates=table))


def test_an_arrhenius_term_is_not_taken_for_a_polynomial_of_its_own_degree():
    T, c = sp.symbols("T c", real=True)
    rate = sp.exp(-8750 / T)
    assert factored(c * rate + c * T) == c * (rate + T)
    assert simplified((c**2 + c * rate) / (c + rate), {T: (300, 400)}) == c


def in_small_units(**declared):
    """b is a hundred times the coordinate that replaces it."""
    rates = {"a": "b/100", "b": "-100*a - b + 100*w"}
    return ob.Model(rates, {"y": "a"}, coordinates={"c": "b/100"}, **declared)


def test_the_iss_bound_is_carried_over_to_the_models_own_states():
    model = in_small_units(disturbances=["w"], domain={"w": (-1, 1)})
    design = ob.design(model, "dynamic-extension", decay=0.3)
    lasting = np.linalg.norm(design.frequency_response([1e-4], "w", to="error"))
    assert 10 < lasting <= design.certificate.iss_gain
    note = next(note for note in design.notes if "ISS bound is" in note)
    quoted = float(note.split(" sup|omega|")[0].split()[-1])
    assert quoted == pytest.approx(design.certificate.iss_bound(1e3, 0, 1), rel=1e-3)


def test_the_bound_for_a_steady_unknown_input_is_carried_over_too():
    design = ob.design(in_small_units(unknown_inputs=["w"]), "proportional-integral", decay=0.3)
    certificate, slow = design.certificate, 0.01
    lasting = np.linalg.norm(design.frequency_response([slow], "w", to="error")[0, :2])
    assert 10 * slow < lasting <= certificate.envelope(1e3, 0, {"w": 1, "w'": slow})
    assert certificate.joint_overshoot >= certificate.overshoot
    sentence = next(text for text in certificate.assumptions if "A steady w" in text)
    assert float(sentence.split()[-2]) == pytest.approx(certificate.drift_gain, rel=1e-3)
