import cProfile
import itertools
import json
import math
import re
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.numeric.certificates.stored_structure import restore_structure
from obsynth.numeric.plant.scales import scales
from obsynth.numeric.synthesis.budget import without_advice
from obsynth.papers import cecilia
from obsynth.symbolic.lure_form import find_structure
from saved_files import edited
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import fsolve

METHOD = "internal-model"
L = [[0.994, 0.093], [0, 0.704], [0.094, 1.534]]
HUM = {"angle": "0.5*sin(40*pi*t + 1)"}


def filtered(model, **options):
    return ob.design(model, METHOD, **options)


@pytest.fixture(scope="module")
def joint():
    return filtered("pendulum", reject_hz=20, decay=5)


@pytest.fixture(scope="module")
def plain():
    return ob.design("pendulum", "polytopic", decay=5)


def late_error(run):
    return np.abs(run.error[-len(run) // 10 :]).max()


def test_the_papers_examples():
    findings = cecilia.reproduce().findings
    found = {finding.quantity: finding for finding in findings}
    for section, unfiltered in (("5.1", 1.22), ("5.2", 0.124), ("5.3", 1.41)):
        assert found[f"{section}, RMS error, no filter"].ours == pytest.approx(unfiltered, rel=5e-3)
        assert found[f"{section}, RMS error, filter"].ours < 1e-4
    assert found["5.2, RMS error, filter"].remark.startswith("certified")
    assert found["5.3, RMS error, filter"].remark.startswith("certified")
    paper, tuned, together = (f.ours for f in findings if f.quantity == "5.1, slowest pole")
    assert paper == pytest.approx(-0.07465, abs=1e-5)
    assert max(tuned, together) < 3 * paper


def test_the_loop_is_that_of_corollary_1():
    design = filtered("biased-oscillator", gain=L, max_gain=5)
    A, C = np.array([[0, 1.5, 0], [-1.5, 0, 0], [1, 0, -1]]), np.array([[1, 0, 0], [0, 1, 1]])
    phi = block_diag(0, *([[0, w], [-w, 0]] for w in (1, math.tau)))
    Phi, Gamma = block_diag(phi, phi), np.kron(np.eye(2), [[1], [0], [1], [0], [1]])
    G = design.details["filter_gain"]
    loop = np.block([[A - L @ C, -(L @ Gamma.T)], [-G @ C, Phi - G @ Gamma.T]])
    assert np.array_equal(design.gain, L)
    assert np.linalg.norm(G, 2) <= 5
    assert design.details["A_cl"] == pytest.approx(loop)
    assert np.linalg.eigvals(loop).real.max() < -design.decay < 3 * -0.0747
    notches = design.frequency_response([1, math.tau, 3], "y2")[:, :3]
    assert np.abs(notches[:2]).max() < 1e-12 < 0.01 < np.abs(notches[2]).max()


def test_hum_on_the_recorded_pendulum(recordings, joint, plain):
    path = recordings / "driven-pendulum" / "swing-up.csv"
    t, angle, rate, torque = np.loadtxt(path, delimiter=",", skiprows=1).T

    def rmse(design, amplitude):
        log = {"t": t, "angle": angle + amplitude * np.sin(40 * np.pi * t), "tau": torque}
        error = ob.replay(design, log, x0=[1, -3])["omega"] - rate
        return np.sqrt(np.mean(error[(t >= 0.5) & (t <= 5)] ** 2))

    clean = rmse(plain, 0)
    assert rmse(plain, 0.5) > 2 * clean
    for design in (joint, filtered("pendulum", reject_hz=20, observer=plain)):
        assert rmse(design, 0.5) == pytest.approx(clean, rel=0.1)


def test_hum_on_the_recording_from_the_command_line(cli, recordings, tmp_path):
    """A model file with no [scenario] and no [noise], and no method named."""
    (tmp_path / "m.toml").write_text(
        'inputs = ["tau"]\n[dynamics]\nth = "w"\n'
        'w = "5.733*tau - 19.70*sin(th) - 0.1523*w - 0.9151*tanh(w/0.1)"\n'
        '[outputs]\ny = "th"\n[domain]\nw = [-14, 14]\ntau = [-1.5, 1.5]\n'
    )
    assert cli("design", "m.toml", "--decay", 5, "--reject-hz", 20, "-o", "d.json").returncode == 0
    path = recordings / "driven-pendulum" / "swing-up.csv"
    t, angle, rate, torque = np.loadtxt(path, delimiter=",", skiprows=1).T
    for amplitude in (0, 0.5):
        table = np.column_stack([t, angle + amplitude * np.sin(40 * np.pi * t), torque])
        np.savetxt("log.csv", table, delimiter=",", header="t,y,tau", comments="")
        assert cli("replay", "d.json", "log.csv", "--x0", "1,-3", "-o", "o.csv").returncode == 0
        error = np.genfromtxt("o.csv", delimiter=",", names=True)["w"] - rate
        assert np.sqrt(np.mean(error[(t >= 0.5) & (t <= 5)] ** 2)) == pytest.approx(0.346, 0.05)


def test_the_hum_is_estimated(joint):
    run = ob.simulate(joint, hum=HUM, noise=False)
    assert run.names == ("theta", "omega", "angle_hum")
    assert np.abs(run["angle_hum"] - 0.5 * np.sin(40 * np.pi * run.t + 1))[-200:].max() < 1e-3
    assert late_error(run) < 0.01


@pytest.mark.parametrize("options", [{"decay": 0.05}, {"kappa": "0.1*z_y + 1e-9*sign(z_y)"}])
def test_a_narrow_notch_stays_in_tune_between_samples(options):
    model = ob.Model({"x": "-0.02*x"}, {"y": "x"})
    design = filtered(model, reject_hz=10, **options)
    assert design.certified == ("decay" in options)
    t = np.arange(0, 300, 0.01)
    hum = np.sin(20 * np.pi * t)
    estimate = ob.replay(design, {"t": t, "y": hum}, x0=[0])["y_hum"]
    # Straight lines between the samples hold this share of the sinusoid.
    assert np.abs(estimate - np.sinc(0.1) ** 2 * hum)[-100:].max() < 2e-3


@pytest.mark.parametrize("method", ["polytopic", "dynamic-extension", "reduced-order"])
def test_wrapping_leaves_the_gain_alone(method, tmp_path):
    inner = ob.design("flexible-joint", method, decay=2)
    inner.save(tmp_path / "inner.json")
    filtered("flexible-joint", reject_hz=5, observer=tmp_path / "inner.json").save(tmp_path / "d")
    design = ob.load_design(tmp_path / "d")
    assert np.array_equal(design.gain, inner.gain)
    assert design.details["wrapped"] == method
    assert design.certified == (method != "reduced-order")
    assert ("UNCERTIFIED" in str(design)) != design.certified
    hum = dict.fromkeys(inner.model.output_names, "0.3*cos(10*pi*t)")
    assert late_error(ob.simulate(design, hum=hum, noise=False, step=0.002)) < 1e-4


def test_an_observer_that_needs_excitation_is_wrapped():
    model = ob.Model({"a": "0", "b": "0"}, {"y": "a*sin(t) + b*cos(2*t)"})
    inner = ob.design(model, "regression")
    design = filtered(model, reject_hz=5, observer=inner)
    assert not design.certified
    run = ob.simulate(design, hum={"y": "sin(10*pi*t)"}, horizon=150)
    assert late_error(run) < 1e-5
    with pytest.raises(ob.NoDesignError, match="at some instants") as refusal:
        filtered(model, reject_hz=0, observer=inner)
    assert "make the bias a state" in str(refusal.value)
    with pytest.raises(ob.NoDesignError, match="does not decay"):
        filtered(model, reject_hz=5, gain=[0, 1])


def test_the_gain_of_an_injection_is_its_slope():
    model = ob.Model({"a": "-a"}, {"y": "a"})
    design = filtered(model, reject_hz=5, kappa="z_y + 2*tanh(z_y)")
    assert design.certified
    assert design.gain.item() == pytest.approx(3)


def test_a_start_up_gain_is_wrapped_too():
    inner = ob.design("battery", "polytopic", decay=1e-3, startup_decay=0.02)
    design = filtered("battery", reject_hz=0.05, observer=inner)
    assert [phase[0] for phase in design.certificate.phases] == [0, inner.details["switch_time"]]
    assert np.array_equal(design.details["startup_gain"], inner.details["startup_gain"])
    run = ob.simulate(design, noise=False)
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope).all()


def test_discrete_time_and_sampled_designs():
    model = ob.Model({"a": "0.5*a + 0.2*sin(b)", "b": "0.3*a"}, {"y": "a"}, time="discrete")
    inner = ob.design(model, "polytopic", decay=0.5)
    for options in ({}, {"observer": inner}):
        design = filtered(model, reject_hz=[0, 0.25], **options)
        run = ob.simulate(design, x0=[1, 2], hum={"y": "3 + sin(pi*t/2)"}, horizon=600)
        assert design.certified
        assert late_error(run) < 1e-9
    sampled = filtered("pendulum", reject_hz=20, dt=0.005, decay=5)
    assert np.abs(sampled.frequency_response([40 * np.pi], "angle")[0, :2]).max() < 1e-9
    with pytest.raises(ob.InputError, match="half the sample rate"):
        filtered("pendulum", reject_hz=100, dt=0.005)
    with pytest.raises(ob.InputError, match="reject 20 Hz, where it shows"):
        filtered("pendulum", reject_hz=180, dt=0.005)
    with pytest.raises(ob.InputError, match="cycles a step"):
        filtered(model, reject_hz=50)


def test_the_envelope_of_a_sampled_design_counts_the_discretisation():
    model = ob.Model({"a": "b", "b": "-4*a - 2*sin(a) - 0.1*b"}, {"y": "a"})
    design = filtered(model, reject_hz=3, dt=0.02, decay=2)
    run = ob.simulate(design, x0=[2, 0], estimate0=[2, 0], horizon=10)
    assert late_error(run) > 1e-5
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope).all()


def test_frequencies_in_either_unit():
    by_hertz = filtered("flexible-joint", reject_hz="10, 20", decay=2)
    by_radians = filtered("flexible-joint", reject_rad_s=[20 * sp.pi, 40 * np.pi], decay=2)
    assert by_radians.details["reject_hz"] == pytest.approx([10, 20])
    assert by_radians.gain == pytest.approx(by_hertz.gain, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "name"),
    [
        ("biased-oscillator", {"reject_rad_s": [1, 1.5]}, r"\(1.5 rad/s\)"),
        ("biased-oscillator", {"reject_hz": 0.2387, "gain": L}, "0.2387 Hz"),
        ("battery", {"reject_hz": [50, 0]}, "a bias"),
        ("pendulum", {"reject_hz": [0, 50]}, "a bias"),
        (ob.Model({"a": "b", "b": "-4*a - sin(a)"}, {"y": "a"}), {"reject_rad_s": 2.1}, "2.1 rad"),
    ],
)
def test_resonance_is_refused_by_name(model, options, name):
    with pytest.raises(ob.NoDesignError, match=f"{name}.* resonates") as refusal:
        filtered(model, **options)
    is_always = model in ("biased-oscillator", "battery")
    assert refusal.value.reason == ("undetectable" if is_always else "infeasible")


def test_a_bias_is_rejected_where_it_can_be_told_apart(cli):
    """A gyro's bias shows against the angle that it should integrate to. The angle's does not."""
    refused = cli("design", "flexible-joint", "--reject-hz", "0,50")
    assert refused.returncode == 3
    advised = shlex.split(re.search(r"on motor_rate only.*: (--option .*)", refused.stderr)[1])
    assert cli("design", "flexible-joint", *advised, "-o", "d.json").returncode == 0
    design = ob.load_design("d.json")
    assert design.details["reject_hz_by_output"] == {"motor_angle": [50], "motor_rate": [0, 50]}
    hum = {"motor_angle": "sin(100*pi*t)", "motor_rate": "2 + sin(100*pi*t)"}
    run = ob.simulate(design, hum=hum, noise=False, step=0.001)
    assert late_error(run) < 1e-4
    assert run["motor_rate_hum"][-1] == pytest.approx(2, abs=1e-3)


def test_a_mode_resonates_only_if_no_unfiltered_output_shows_it():
    model = ob.Model({"a": "2*b", "b": "-2*a", "c": "-c"}, {"p": "a", "q": "b", "r": "c"})
    with pytest.raises(ob.NoDesignError, match="resonates"):
        filtered(model, reject_rad_s={"p": 2, "q": 2})
    design = filtered(model, reject_rad_s={"q": 2, "r": [0, 2]}, decay=0.3)
    run = ob.simulate(design, hum={"q": "sin(2*t)", "r": "1"}, horizon=80)
    assert run.names[3:] == ("q_hum", "r_hum")
    assert late_error(run) < 1e-4
    assert run.estimate[-1, 3:] == pytest.approx([math.sin(160), 1], abs=1e-3)


def test_a_refused_bias_names_its_cause_and_a_domain_that_works():
    with pytest.raises(
        ob.NoDesignError, match=r"slope of sin\(theta\).* theta can rest"
    ) as refusal:
        filtered("pendulum", reject_hz=[0, 50])
    assert "with --reject-hz 50." in refusal.value.advice[0]
    assert "No narrower [domain]" in str(refusal.value)  # noise swings it past the horizontal
    quiet = ob.load_model("pendulum").replace(noise={"angle": 0.001})
    with pytest.raises(ob.NoDesignError) as refusal:
        filtered(quiet, reject_hz=[0, 50])
    ranges = tomllib.loads(re.search("put (.*) under", str(refusal.value))[1])
    assert 1 < ranges["theta"][1] < math.pi / 2
    model = quiet.replace(domain=ranges)
    run = ob.simulate(filtered(model, reject_hz=[0, 50]), hum={"angle": "0.4"}, noise=False)
    assert run["angle_hum"][-1] == pytest.approx(0.4, abs=1e-4)


def test_every_resonant_frequency_is_named_at_once():
    model = ob.Model({"a": "b", "b": "2*c", "c": "-2*b"}, {"y": "a"})
    with pytest.raises(ob.NoDesignError, match=r"bias.*\(2 rad/s\) resonates too") as refusal:
        filtered(model, reject_rad_s=[0, 2, 9])
    assert 'reject_rad_s={"y": [9]}' in refusal.value.advice[0]
    assert "[domain]" not in str(refusal.value)


def lorenz_loop(design, hertz):
    """The plant and the filtered observer, written out for SciPy. y is the true x1 and a hum."""
    gain, G, omega = design.gain.ravel(), design.details["filter_gain"].ravel(), math.tau * hertz

    def rates(t, s):
        (a, b, c), (p, q, r), eta = s[:3], s[3:6], s[6:]
        cleaned = a + 2 * math.sin(omega * t) - eta[1]
        z, seen = cleaned - p, np.clip(cleaned, -22, 22)
        own = np.array([10 * (q - p), 28 * p - q - seen * r, seen * q - 8 / 3 * r]) + gain * z
        own[1] -= 26 * (cleaned - seen)
        plant = [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]
        return [*plant, *own, *(omega * np.array([eta[1], -eta[0]]) + G * z)]

    return rates


def test_a_filter_around_an_observer_that_injects_y_is_proved(tmp_path):
    filtered("lorenz", reject_hz=15, decay=0.8).save(tmp_path / "d.json")
    design = ob.load_design(tmp_path / "d.json")
    assert design.details["wrapped"] == "polytopic"
    t, start = np.linspace(0, 8, 200), np.array([-5, -7, 20, 30, -60, 90, 0, 0])
    path = solve_ivp(lorenz_loop(design, 15), (0, 8), start, t_eval=t, rtol=1e-8, atol=1e-8).y
    error, proof = np.linalg.norm(path[:3] - path[3:6], axis=0), design.certificate
    assert (error <= proof.envelope(t, error[0]) + proof.hum_bound(t, amplitudes=[2])).all()
    assert error[-1] < 0.05
    saved = json.loads((tmp_path / "d.json").read_text())
    text = json.dumps(saved).replace('"filtered_arguments": true', '"filtered_arguments": false')
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(ob.CertificateError):
        ob.load_design(tmp_path / "d.json")


def test_coupled_cubics_are_proved_as_two_monotone_ones(tmp_path):
    filtered("fan-arcak", kappa=cecilia._KAPPA, filter_gain="gamma").save(tmp_path / "d.json")
    design = ob.load_design(tmp_path / "d.json")
    assert "straight line" in " ".join(design.notes)
    # The paper's loop with its slopes (x2 + x3)^2 and (x2 - x3)^2 frozen, against P.
    A = block_diag([[0, 1, 0], [0, 1, 0], [0, 1, -1]], *([[0, w], [-w, 0]] for w in (10, 20)))
    A, C = A * np.repeat([1, np.pi], [3, 4])[:, None], np.array([1, 0, 0, 0, 1, 0, 1])
    up, down = np.array([[0, 1, 1, 0, 0, 0, 0], [0, 1, -1, 0, 0, 0, 0]])
    for a, b in itertools.product((0.25, 10.24), (0, 4)):
        loop = A - np.outer([3.2, 11.72, 3.16, 0, 1, 0, 1], C)
        loop -= (a * np.outer(up, up - 2.53 * C) + b * np.outer(down, down - 1.31 * C)) / 2
        half = design.certificate.P @ (loop + design.decay * np.eye(7))
        assert np.linalg.eigvalsh(half + half.T).max() < 0
    text = (tmp_path / "d.json").read_text().replace('"continued": true', '"continued": false')
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(ob.CertificateError):
        ob.load_design(tmp_path / "d.json")


def test_a_tone_at_which_the_plant_fails_the_circle_criterion_is_named():
    def reason(reach):
        model = ob.load_model("henon").replace(domain={"x1": (-reach, reach)}, scenario=None)
        with without_advice():
            try:
                return str(filtered(model, reject_hz=0.25, decay=1e-3).certified)
            except ob.NoDesignError as refusal:
                return str(refusal)

    # At z = j, the slope 2.8 |x1| must stay under |z - 0.3 / z| = 1.3.
    assert reason(0.45) == "True"
    assert "circle criterion for the slopes of x1^2" in reason(0.48)


def test_two_orbits_of_the_henon_map_differ_by_a_pure_tone():
    def step(x):
        return np.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])

    orbit = [fsolve(lambda x: step(step(step(step(x)))) - x, [1.12, 0.07])]
    for _ in range(7):
        orbit.append(step(orbit[-1]))
    y = np.array(orbit)[:, 0]
    difference = y[2:] - y[:-2]
    assert np.abs(y).max() < 1.5
    assert np.abs(difference).max() > 0.1
    assert difference[2:] == pytest.approx(-difference[:-2], abs=1e-6)


def test_a_hardening_spring_needs_a_range_for_its_filter():
    model = ob.load_model("two-masses")
    with without_advice(), pytest.raises(ob.NoDesignError, match="Give x1 and x3 a range"):
        filtered(model, reject_hz=5, decay=0.1, observer=ob.design(model, "polytopic", decay=0.3))
    model = model.replace(domain={"d": (-0.2, 0.2), "x1": (-1.5, 1.5), "x3": (-1.5, 1.5)})
    assert filtered(model, reject_hz=5, observer=ob.design(model, "polytopic", decay=0.3)).certified


def test_the_sample_rate_that_a_filter_needs_is_stated(joint):
    assert any("needs 80 or more a second" in note for note in joint.notes)
    assert "too long" not in str(joint)
    assert "too long" in " ".join(filtered("pendulum", reject_hz=95, decay=5).notes)
    sampled = filtered("pendulum", reject_hz=95, decay=5, dt=0.005)
    t = np.arange(1600) * 0.005
    log = {"t": t, "angle": 0.5 * np.sin(190 * np.pi * t + 1), "tau": 0 * t}
    assert np.abs(ob.replay(sampled, log, x0=[0, 0])["theta"][-200:]).max() < 1e-8


def test_an_unstable_loop_is_never_returned():
    # The observer is stable, and the paper's filter makes it unstable. A tuned one does not.
    chain = ob.Model({"a": "b", "b": "c", "c": "0"}, {"y": "a"})
    options = {"gain": [3, 3, 1], "reject_rad_s": 0.5}
    with pytest.raises(ob.NoDesignError, match="not stable"):
        filtered(chain, filter_gain="gamma", **options)
    assert filtered(chain, **options).certified
    # Every frozen pole is at -0.25 +- 0.66j, yet the error grows (Markus and Yamabe).
    pumped = ob.Model(
        {
            "a": "(-1 + 1.5*cos(t)^2)*a + (1 - 1.5*sin(t)*cos(t))*b",
            "b": "(-1 - 1.5*sin(t)*cos(t))*a + (-1 + 1.5*sin(t)^2)*b",
        },
        {"y": "a"},
        scenario={"x0": [0, 0], "estimate0": [1, 1], "horizon": 40, "step": 0.01},
    )
    with pytest.raises(ob.NoDesignError, match="does not fall"):
        filtered(pumped, gain=[0.01, 0], reject_hz=5)


def test_a_decay_that_is_not_proved_is_refused_with_one_that_is():
    options = {"gain": L, "filter_gain": "gamma"}
    with pytest.raises(ob.NoDesignError, match=r"about 0\.07 can be had"):
        filtered("biased-oscillator", decay=0.3, **options)
    assert filtered("biased-oscillator", decay=0.07, **options).decay == 0.07


def test_the_passive_observer():
    design = filtered("biased-oscillator", observer="passive")
    found = design.details["passivity"]
    A, C = np.array([[0, 1.5, 0], [-1.5, 0, 0], [1, 0, -1]]), np.array([[1, 0, 0], [0, 1, 1]])
    assert design.certified
    assert design.gain == pytest.approx(found["ell"] * np.linalg.inv(found["P"]) @ C.T)
    assert np.linalg.eigvalsh(found["P"] @ A + A.T @ found["P"]).max() < 1e-4
    top = found["Q"][:3, :3]
    assert np.linalg.eigvalsh(top @ A + A.T @ top - 2 * C.T @ C).max() < 0
    with pytest.raises(ob.NoDesignError, match="Assumption 4"):
        filtered("pendulum", observer="passive", reject_hz=20)
    with pytest.raises(ob.NoDesignError, match="Assumption 4"):
        filtered("biased-oscillator", observer="passive", metric=np.diag([1, 2, 1]))
    hidden = ob.Model({"a": "-a", "b": "0"}, {"y": "a"})
    with pytest.raises(ob.NoDesignError, match="Assumption 5"):
        filtered(hidden, observer="passive", reject_hz=1)


def test_a_lopsided_metric_does_not_make_an_unstable_plant_passive():
    model = ob.Model({"a": "-a", "b": "b"}, {"p": "a", "q": "b"})
    with pytest.raises(ob.NoDesignError, match=r"Assumption 4.* rate 1,"):
        filtered(model, observer="passive", metric=np.diag([1e9, 1]), ell=5, reject_hz=3)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_certificate_bounds_an_independent_simulation(seed):
    """The user's injection, inside the nonlinearity too, with the loop written out by hand."""
    random = np.random.default_rng(seed)
    k, c, inside, omega = random.uniform([1, 0.2, 0, 15], [6, 1, 1, 40]).round(2).tolist()
    model = ob.Model({"a": "b", "b": f"-{k}*sin(a) - {c}*b"}, {"y": "a"})
    kappa = {"a": "8*z_y + tanh(z_y)", "b": f"25*z_y + {k}*(sin(a) - sin(a + {inside}*z_y))"}
    design = filtered(model, kappa=kappa, reject_rad_s=omega)
    G, certificate = design.details["filter_gain"].ravel(), design.certificate
    amplitude, peak = random.uniform(0, [3, 0.05])

    def motion(t, s):
        a, b, a_hat, b_hat, eta1, eta2 = s
        z = a + amplitude * math.sin(omega * t + seed) + peak * math.cos(3 * t) - a_hat - eta2
        pull = -k * math.sin(a_hat + inside * z) - c * b_hat + 25 * z
        own = [b_hat + 8 * z + math.tanh(z), pull, omega * eta2 + G[0] * z, G[1] * z - omega * eta1]
        return [b, -k * math.sin(a) - c * b, *own]

    start = [*random.normal(0, 2, 2), *random.normal(0, 10 ** random.uniform(-1, 2), 2), 0, 0]
    run = solve_ivp(motion, (0, 12 / design.decay), start, rtol=1e-7, atol=1e-9)
    error = np.linalg.norm(run.y[:2] - run.y[2:4], axis=0)
    hum = certificate.hum_bound(run.t, [amplitude])
    assert (error <= certificate.envelope(run.t, error[0], {"y": peak}) + hum + 1e-5).all()


def test_the_command_line(cli):
    made = cli("design", "battery", "--method", METHOD, "--reject-hz", "0.1,0.2", "-o", "d.json")
    assert made.returncode == 0
    verified = cli("verify", "d.json", "--json").data
    assert verified["certified"]
    assert verified["details"]["reject_hz"] == [0.1, 0.2]
    refused = cli("design", "battery", "--reject-hz", "0,50", "--method", METHOD)
    assert refused.returncode == 3
    assert "bias" in refused.stderr


def test_the_baselines_are_given_the_exosystem(joint):
    comparison = ob.compare(joint.model, joint, hum=HUM, baselines=["ekf"], horizon=4)
    assert "hum at 20 Hz" in str(comparison)
    for run in comparison.runs.values():
        assert np.abs(run["theta"] - run.log.truth["theta"])[-200:].max() < 0.05


def tampered(design, tmp_path, keys, value):
    return ob.load_design(edited(design, tmp_path, keys, value))


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (("solution", "frequencies", "angle"), [0.3]),
        (("solution", "loop", "decay"), 50),
        (("solution", "loop", "gain", 3), [-5.0]),
        (("certificate", "overshoot"), 1),
        (("model", "dynamics", "omega"), "-90*sin(theta)"),
    ],
)
def test_a_false_design_fails_its_check(joint, tmp_path, keys, value):
    with pytest.raises(ob.CertificateError):
        tampered(joint, tmp_path, keys, value)


def test_the_file_holds_no_figure_that_is_not_checked(joint):
    assert "adds at most" in str(joint)
    assert "at most" not in json.dumps(joint.to_dict())


def test_a_loop_must_hold_the_design_that_it_names(tmp_path, plain):
    design = filtered("pendulum", reject_hz=20, observer=plain)
    record, place = plain.to_dict()["solution"], ("solution", "wrapped", "solution")
    starting = ob.design("pendulum", "polytopic", decay=5, startup_decay=20).to_dict()["solution"]
    with pytest.raises(ob.InputError, match="startup"):
        tampered(design, tmp_path, place, record | {"startup": starting["startup"]})
    with pytest.raises(ob.CertificateError, match="which it wraps"):
        tampered(design, tmp_path, ("solution", "loop", "injection", 0), [1 - 1e-9])
    with pytest.raises(ob.InputError, match="kappa"):
        tampered(design, tmp_path, ("solution", "kappa"), ["z_angle", "z_angle"])


def test_saved_designs_do_not_depend_on_heuristics(tmp_path):
    filtered("biased-oscillator", observer="passive").save(tmp_path / "passive.json")
    lag = ob.Model({"x": "-x"}, {"y": "x"})
    filtered(lag, reject_hz=1, kappa="z_y + 1e-9*sign(z_y)").save(tmp_path / "unproved.json")
    scales.cache_clear()
    with cProfile.Profile() as profile:
        assert ob.load_design(tmp_path / "passive.json").details["passivity"]["vertices"] == 1
        assert not ob.load_design(tmp_path / "unproved.json").certified
    called = {entry.code for entry in profile.getstats()}
    assert restore_structure.__code__ in called
    assert not called & {scales.__wrapped__.__code__, find_structure.__code__}


def test_a_damaged_record_is_refused(tmp_path, plain):
    designs = (
        filtered("pendulum", reject_hz=20, observer=plain),
        filtered("pendulum", reject_hz=20, gain=[20, 200]),
    )
    for design in designs:
        record = design.to_dict()["solution"]
        places = [(key,) for key in ("frequencies", "unit", "wrapped", "kappa", "passivity")]
        for keys in [*places, *(("loop", key) for key in record["loop"])]:
            for value in ("x", [[None]], -1):
                with pytest.raises((ob.InputError, ob.CertificateError)):
                    tampered(design, tmp_path, ("solution", *keys), value)
    with pytest.raises(ob.CertificateError, match="kappa"):
        tampered(designs[1], tmp_path, ("solution", "kappa", 0), "21*z_angle")
    with pytest.raises(ob.InputError):
        tampered(designs[1], tmp_path, ("solution", "loop"), None)


def test_checking_loads_no_solver(joint, tmp_path):
    joint.save(tmp_path / "d.json")
    code = "import obsynth, sys; obsynth.load_design('d.json'); sys.exit('picos' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reject_hz": None}, "no frequency"),
        ({"reject_rad_s": 3}, "not as both"),
        ({"reject_hz": [5, 5]}, "once"),
        ({"reject_hz": -1}, "below 0"),
        ({"reject_hz": "mains"}, "reject_hz"),
        ({"reject_hz": {"theta": 5}}, "unknown output"),
        ({"reject_hz": math.nan}, "reject_hz"),
        ({"reject_hz": range(1, 99)}, "limit"),
        ({"gain": [1, 2, 3]}, "2 x 1"),
        ({"gain": [1, 2], "kappa": ["0", "0"]}, "Give one"),
        ({"kappa": ["z_angle"]}, "a row for each"),
        ({"kappa": ["z_angle", "1 + z_angle"]}, "must vanish"),
        ({"kappa": {"theta": "z"}}, "kappa for theta"),
        ({"kappa": {"phi": "z_angle"}}, "unknown state"),
        ({"gain": [20, 200], "filter_gain": "big"}, "'tuned', 'gamma' or a matrix"),
        ({"filter_gain": "gamma"}, "for wrapping"),
        ({"gain": [20, 200], "dt": 0.01}, "fixes it"),
        ({"ell": 2}, "passive"),
        ({"observer": 3}, "must be a Design"),
        ({"observer": "polytopic"}, "not a method"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ob.InputError, match=words):
        filtered("pendulum", **{"reject_hz": 20} | options)


def test_what_cannot_be_wrapped(joint, plain):
    with pytest.raises(ob.InputError, match="another model"):
        filtered("battery", reject_hz=20, observer=plain)
    with pytest.raises(ob.InputError, match="has a filter already"):
        filtered("pendulum", reject_hz=50, observer=joint)
