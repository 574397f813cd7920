import math
import runpy

import numpy as np
import obsynth as ob
import pytest
import scipy.linalg

OSCILLATOR = {"a": "b", "b": "-2*a - 0.3*b"}
A, C = np.array([[0, 1], [-2, -0.3]]), np.array([[1.0, 0]])


def polytopic(model, **options):
    return ob.design(model, "polytopic", **options)


def pendulum_chain(count):
    dynamics = {}
    for i in range(count):
        springs = "".join(f" + 4*(th{j} - th{i})" for j in (i - 1, i + 1) if 0 <= j < count)
        dynamics |= {f"th{i}": f"w{i}", f"w{i}": f"-sin(th{i}) - 0.5*w{i}{springs}"}
    return ob.Model(dynamics, {f"y{i}": f"th{i}" for i in range(0, count, 2)})


def test_with_a_slow_decay_the_h2_gain_is_the_kalman_gain():
    noise = {"a": 0.1, "b": 0.5, "y": 0.2}
    model = ob.Model(OSCILLATOR, {"y": "a"}, noise=noise, scenario={"step": 0.01})
    intensity = 0.2**2 * 0.01
    covariance = scipy.linalg.solve_continuous_are(A.T, C.T, np.diag([0.01, 0.25]), intensity)
    assert polytopic(model, decay=0.01).gain == pytest.approx(
        covariance @ C.T / intensity, rel=2e-3
    )


def test_in_discrete_time_it_is_the_kalman_predictor():
    model = ob.Model(
        {"a": "a + 0.1*b", "b": "0.9*b - 0.2*a"},
        {"y": "a"},
        noise={"a": 0.1, "b": 0.3, "y": 0.2},
        time="discrete",
    )
    step = np.array([[1, 0.1], [-0.2, 0.9]])
    covariance = scipy.linalg.solve_discrete_are(step.T, C.T, np.diag([0.01, 0.09]), 0.04)
    expected = step @ covariance @ C.T / (covariance[0, 0] + 0.04)
    assert polytopic(model, decay=0.001).gain == pytest.approx(expected, rel=2e-3)


def test_with_sensor_noise_alone_the_gain_is_the_least_that_meets_the_decay():
    model = ob.Model({"x": "-x"}, {"y": "x"}, noise={"y": 0.1})
    assert polytopic(model, decay=3).gain[0, 0] == pytest.approx(2, rel=1e-3)


def test_hinf_has_the_lower_worst_case_and_h2_the_lower_variance():
    model = ob.Model(
        OSCILLATOR, {"y": "a"}, domain={"a": (-1, 1), "b": (-1, 1)},
        noise={"b": 0.5, "y": 1}, scenario={"step": 1},
    )  # fmt: skip
    peaks, variances = {}, {}
    for objective in ("h2", "hinf"):
        gain = polytopic(model, decay=0.05, objective=objective).gain
        loop, inputs = A - gain @ C, np.hstack([[[0], [0.5]], -gain])
        responses = [
            np.linalg.solve(1j * w * np.eye(2) - loop, inputs) for w in np.linspace(0, 9, 400)
        ]
        peaks[objective] = max(np.linalg.norm(response, 2) for response in responses)
        variances[objective] = scipy.linalg.solve_continuous_lyapunov(
            loop, -inputs @ inputs.T
        ).trace()
    assert peaks["hinf"] < 0.95 * peaks["h2"]
    assert variances["h2"] < variances["hinf"]


def test_the_multiplier_form_reaches_the_optimum_of_all_256_vertices():
    design = polytopic(pendulum_chain(8), decay=0.2, objective="iss", injection="none")
    assert design.details["form"] == "multipliers"
    assert design.details["lambda"] == pytest.approx(15.1587, abs=1e-4)


@pytest.mark.parametrize("limit", [5, 10])
def test_a_limit_on_the_gain_is_kept_and_used(limit):
    assert np.linalg.norm(polytopic("flexible-joint", decay=2).gain, 2) > 10
    norm = np.linalg.norm(polytopic("flexible-joint", decay=2, max_gain=limit).gain, 2)
    assert 0.95 * limit < norm <= limit


def test_a_limit_below_the_least_gain_is_refused_with_that_gain():
    with pytest.raises(ob.NoDesignError, match=r"Allow a gain of 2\.0"):
        polytopic(ob.Model({"x": "-x"}, {"y": "x"}), decay=3, max_gain=1)


@pytest.mark.parametrize("units", [(1e6, 1e-6, 1e5, 1), (1e-7, 1e5, 1e-3, 1e3)])
def test_units_do_not_change_the_observer(units):
    def gain(a, b, y, time):
        model = ob.Model(
            {
                "a": f"{a}*{time}*b/{b}",
                "b": f"{b}*{time}*(-9*sin(a/{a}) - 0.3*b/{b} - (b/{b})^3)",
            },
            {"y": f"{y}*(a/{a} + 0.2*tanh(a/{a}))"},
            domain={"b": (-2 * b, 2 * b)},
            noise={"b": 0.1 * b * math.sqrt(time), "y": 0.01 * y},
        )
        return polytopic(model).gain.ravel() * y / np.array([a, b]) / time

    assert gain(*units) == pytest.approx(gain(1, 1, 1, 1), rel=1e-4)


def test_a_term_of_measured_signals_leaves_the_polytope():
    model = ob.Model({"a": "b", "b": "-9*sin(a)"}, {"y": "2*a"})
    driven, plain = (polytopic(model, decay=1, injection=kind) for kind in ("auto", "none"))
    assert (driven.details["vertices"], plain.details["vertices"]) == (1, 2)
    assert driven.details["injection"].tolist() == [[0.5]]


def test_measured_factors_tie_the_slopes_of_products(designed):
    # Lorenz's x1 x2 and x1 x3 cancel in V', so that no high gain is needed.
    design = designed("lorenz", method="polytopic")
    assert design.details["vertices"] == 2
    assert np.abs(design.gain).max() < 100


def test_a_monotone_term_gets_a_global_certificate_by_injection():
    model = ob.Model({"x1": "x2", "x2": "x2 - x2^3/3 - x2^5/5 - x1"}, {"y": "x1"})
    design = polytopic(model, decay=1)
    assert design.details["injection"].any()
    assert math.isinf(design.certificate.gains["y"])  # an unbounded slope meets the noise
    run = ob.simulate(design, x0=[1, 1], estimate0=[-3, 4], horizon=8, step=0.01, noise=False)
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-8).all()


def test_a_sampled_design_of_a_linear_plant_is_about_its_exact_discretisation():
    design = polytopic(ob.Model(OSCILLATOR, {"y": "a"}), decay=2, dt=0.3)
    step = scipy.linalg.expm(A * 0.3)
    assert np.eye(2) + design.details["Gamma"] @ A == pytest.approx(step)
    assert np.abs(np.linalg.eigvals(step - design.gain @ C)).max() <= math.exp(-2 * 0.3)
    assert "exact while u is held" in " ".join(design.certificate.assumptions)


def test_too_long_a_period_is_refused_with_one_that_works():
    with pytest.raises(ob.NoDesignError, match="longest period") as refusal:
        polytopic("pendulum", decay=5, dt=1)
    longest = float(refusal.value.advice[0].split()[-1].rstrip("."))
    assert polytopic("pendulum", decay=5, dt=longest).certified
    with pytest.raises(ob.NoDesignError):
        polytopic("pendulum", decay=5, dt=1.2 * longest)


@pytest.mark.parametrize("dt", [None, 1])
def test_one_certificate_covers_the_switch_to_the_quiet_gain(dt):
    design = polytopic("battery", decay=1e-4, startup_decay=0.02, dt=dt)
    switch = design.details["switch_time"]
    quiet = polytopic("battery", decay=1e-4, dt=dt)
    assert design.certificate.envelope(switch, 1) < quiet.certificate.envelope(switch, 1) / 10
    for guess in ([0.2, 0.05], [-30, 20]):
        run = ob.simulate(design, estimate0=guess, horizon=3 * switch, noise=False)
        assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-9).all()


def test_what_would_exhaust_memory_is_refused_with_the_limit():
    with pytest.raises(ob.InputError, match="limit is 2 GB"):
        polytopic(pendulum_chain(50), decay=0.2, solver="sdp")
    with pytest.raises(ob.InputError, match=r"2\^14 vertices, and the limit is 4096"):
        polytopic(pendulum_chain(14), decay=0.2, form="vertices", injection="none")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": -1}, "greater than zero"),
        ({"decay": math.nan}, "finite"),
        ({"decy": 1}, "Did you mean 'decay'"),
        ({"objective": "h3"}, "unknown objective"),
        ({"switch_time": 3}, "startup_decay"),
        ({"startup_decay": 5, "dt": 0.01, "switch_time": 1e307}, "samples ahead"),
        ({"decay": 2, "startup_decay": 1}, "greater than decay"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ob.InputError, match=message):
        polytopic("pendulum", **options)


def test_the_double_pendulum_beats_the_backward_difference(designed, recordings):
    run = ob.replay(
        designed("double-pendulum", method="polytopic"),
        recordings / "double-pendulum" / "swing.csv",
        x0=[math.pi + 0.5, math.pi - 0.5, 0, 0],
        truth={"w1": "dtheta1", "w2": "dtheta2"},
    )
    errors = run.rmse_between(17, 20)
    assert errors["w1"] < 0.067
    assert errors["w2"] < 0.132


def test_a_schedule_tuned_on_one_drive_cycle_tracks_the_charge_on_another(root, recordings):
    example = runpy.run_path(root / "examples" / "battery_schedule.py")
    design = example["tuned"](recordings / "battery" / "cycle1.csv")
    assert design.certified
    assert example["charge_error"](design, recordings / "battery" / "us06.csv") <= 0.008


def integrators(count, last, step=None):
    rows = {f"x{i}": f"x{i + 1}" for i in range(1, count)} | {f"x{count}": last}
    if step:
        rows = {name: f"{name} + {step}*({row})" for name, row in rows.items()}
    return ob.Model(rows, {"y": "x1"}, time="discrete" if step else "continuous")


@pytest.mark.parametrize(
    ("model", "decay"),
    [
        (integrators(4, "sin(x2) - x1"), 300),
        (integrators(8, "5*sin(x8) + sin(x2)"), 1),
        (integrators(6, "0.01*sin(x2)", 0.1), 0.5),
        (integrators(6, "-x1", 0.1), 1),
        (integrators(10, "-x1", 0.1), 2),
    ],
)
def test_long_chains_and_fast_decays_get_their_high_gain(model, decay):
    assert polytopic(model, decay=decay).decay == decay


def test_a_map_may_be_asked_for_nearly_deadbeat_decay():
    model = ob.Model({"x": "2*x"}, {"y": "x"}, time="discrete")
    assert abs(2 - polytopic(model, decay=5.5).gain[0, 0]) <= math.exp(-5.5)


def test_a_quick_sensor_does_not_make_a_slow_plant_look_quick():
    rows = {"s": "(T - s)/1e-4", "T": "(W - T)/100", "W": "(u - W)/1000"}
    design = polytopic(ob.Model(rows, {"y": "s"}, inputs=["u"], noise={"y": 0.1}))
    assert 1e-3 < design.decay < 3


@pytest.mark.parametrize(
    ("rate", "is_exact"), [("-a + k + d", True), ("-k*a", False), ("-a + d*a", False)]
)
def test_a_sampled_model_is_called_exact_only_if_its_matrix_is_known(rate, is_exact):
    model = ob.Model(
        {"a": rate}, {"y": "a"}, parameters={"k": (1, 2)}, disturbances=["d"], domain={"a": (0, 1)}
    )
    assumptions = " ".join(polytopic(model, decay=1, dt=0.1).certificate.assumptions)
    assert ("exact while" in assumptions) == is_exact
