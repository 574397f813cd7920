"""Plants with jumps and roots, and plants under feedback, against closed forms."""

from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.plant.experiments import plan
from obsynth.numeric.plant.trajectories import sample_plant
from scipy.linalg import expm

FIELD = Path(__file__).parent / "field"


def run(dynamics, x0, horizon, step=0.07, signals=None, **more):
    model = ob.Model(dynamics, [next(iter(dynamics))], inputs=list(signals or ()), **more)
    samples = sample_plant(plan(model, x0=x0, horizon=horizon, step=step, inputs=signals))
    assert samples.diverged_at is None
    return samples.t, samples.x.T


@pytest.mark.parametrize(
    "friction",
    [
        "sign(v)",
        "(2*heaviside(3*v) - 1)",
        "(-1 if -v >= 0 else 1)",
        "(sign(v) if abs(v) > 0 else sat(-x))",
    ],
)
def test_a_spring_with_dry_friction_swings_down_and_sticks(friction):
    t, (x, v) = run({"x": "v", "v": f"-x - {friction}"}, [6.5, 0], 12)
    swing = np.floor(t / np.pi)
    exact = np.where(swing < 3, (-1) ** swing + (5.5 - 2 * swing) * np.cos(t), -0.5)
    assert x == pytest.approx(exact, abs=1e-6)
    assert np.abs(v[t > 9.5]).max() < 1e-12


def test_a_block_breaks_away_when_the_force_passes_the_friction():
    t, (v,) = run({"v": "u - sign(v)"}, [0], 3, signals={"u": "t"})
    assert v == pytest.approx(np.maximum(t - 1, 0) ** 2 / 2, abs=1e-7)


def test_a_block_sticks_to_a_belt_that_moves():
    t, (v,) = run({"v": "-2*sign(v - sin(t))"}, [2 + np.sin(1)], 6)
    assert v == pytest.approx(np.where(t < 1, 2 + np.sin(1) - 2 * t, np.sin(t)), abs=1e-7)


def test_two_blocks_stick_to_each_other_and_then_to_the_ground():
    dynamics = {"a": "-3*sign(a - b)", "b": "3*sign(a - b) - sign(b)"}
    t, (a, b) = run(dynamics, [5, 0], 7)
    together = np.maximum(2.5 - t / 2, 0)
    assert a == pytest.approx(np.where(t < 1, 5 - 3 * t, together), abs=1e-7)
    assert b == pytest.approx(np.where(t < 1, 2 * t, together), abs=1e-7)


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        ("-sqrt(x)", 1),
        ("-sqrt(x) if x > 0 else 0", 1),
        ("-sqrt(max(x, 0))", 1),
        ("-sign(x)*sqrt(abs(x))", -1),
    ],
)
def test_a_root_reaches_zero_in_finite_time_and_stays(rate, start):
    t, (x,) = run({"x": rate}, [start], 4)
    assert x == pytest.approx(start * np.maximum(1 - t / 2, 0) ** 2, abs=1e-8)
    assert (start * x >= 0).all()


def test_an_empty_tank_fills_again_and_noise_does_not_take_it_below_empty():
    t, (h,) = run({"h": "u - sqrt(h)"}, [0], 3, signals={"u": "2*t + t"})
    assert h == pytest.approx(t**2, abs=1e-7)
    _, (h,) = run({"h": "-sqrt(h)"}, [0.1], 20, noise={"h'": 0.05})
    assert h.min() == 0 < h[-50:].max()


def test_a_plant_that_drives_itself_under_a_root_still_ends():
    model = ob.Model({"h": "-1 - sqrt(h)"}, ["h"])
    samples = sample_plant(plan(model, x0=[1], horizon=2, step=0.01))
    assert samples.diverged_at == pytest.approx(2 - 2 * np.log(2), abs=0.011)
    with pytest.raises(ob.InputError, match="cannot start"):
        sample_plant(plan(model, x0=[-1], horizon=2, step=0.01))


def test_switching_that_grows_ever_faster_does_not_stall():
    twisting = {"a": "b - 1.5*sign(a)*sqrt(abs(a))", "b": "0.5*sin(t) - 1.1*sign(a)"}
    t, x = run(twisting, [1, 0], 10, step=0.02)
    assert np.abs(x[:, t > 6]).max() < 1e-4


def test_a_stiff_plant_with_friction_goes_on_with_cvodes():
    t, (v, _) = run({"v": "i - sign(v)", "i": "1e7*(0.5 - i)"}, [1, 0.5], 3)
    assert v == pytest.approx(np.maximum(1 - t / 2, 0), abs=1e-6)


def test_friction_works_beside_an_algebraic_equation():
    model = ob.Model(states=["v", "i"], equations=["der(v) = i - sign(v)", "2*i = 1"], outputs="v")
    samples = sample_plant(plan(model, x0=[1, 0], horizon=3, step=0.07))
    assert samples.x[:, 0] == pytest.approx(np.maximum(1 - samples.t / 2, 0), abs=1e-7)


def test_the_motor_stays_stuck_under_noise_below_its_breakaway_voltage():
    found = ob.simulate(FIELD / "dcmotor.toml", estimator="ekf", inputs={"u": 0}, horizon=0.5)
    assert found.diverged_at is None
    assert np.median(np.abs(found.log.truth["w"][found.t > 0.3])) < 0.1


UPRIGHT = ob.Model(
    {"a": "b", "b": "4*a + u"},
    {"y": "a"},
    inputs=["u"],
    domain={"a": (-1, 1), "b": (-5, 5)},
    noise={"y": 0.001, "b": 0.01},
)
HELD = UPRIGHT.replace(
    scenario={"x0": [0.5, 0], "horizon": 4, "step": 0.05, "inputs": {"u": "-8*a - 3*b"}}
)


def test_feedback_is_continuous_beside_an_observer_and_held_for_a_filter():
    continuous = ob.simulate(ob.design(HELD, "polytopic", decay=3), noise=False)
    assert continuous.truth[-1] == pytest.approx(
        expm(4 * np.array([[0, 1], [-4, -3]])) @ [0.5, 0], abs=1e-7
    )
    held = ob.simulate(HELD, estimator="ekf", noise=False)
    step = expm(0.05 * np.array([[0, 1, 0], [4, 0, 1], [0, 0, 0]]))[:2] @ [[1, 0], [0, 1], [-8, -3]]
    assert held.truth[-1] == pytest.approx(np.linalg.matrix_power(step, 80) @ [0.5, 0], abs=1e-7)
    for found in (continuous, held):
        assert found.log.u[:, 0] == pytest.approx(found.truth @ [-8, -3])


def test_a_relay_in_the_feedback_slides_and_the_observer_follows():
    design = ob.design(HELD, "polytopic", decay=3)
    found = ob.simulate(design, x0=[0.5, -0.5], inputs={"u": "-5*sign(a + b)"}, noise=False)
    assert found.truth[:, 0] == pytest.approx(0.5 * np.exp(-found.t), abs=1e-7)
    assert (np.linalg.norm(found.error, axis=1) <= found.envelope + 1e-7).all()


def test_feedback_holds_the_plant_in_comparisons_campaigns_and_the_self_test(tmp_path):
    design = ob.design(HELD, "polytopic", decay=3)
    assert np.abs(ob.compare(design, baselines=["ekf"]).log.truth["a"][-1]) < 0.05
    summary = ob.campaign(design, trials=2, baselines=[], workers=1).summary["polytopic"]
    assert summary.divergence_rate == summary.violations == 0
    assert not any("made up" in note for note in ob.export(design, tmp_path, dt=0.05).notes)


@pytest.mark.parametrize(
    ("model", "is_said"),
    [
        (UPRIGHT, True),
        (UPRIGHT.replace(domain=None), True),
        (ob.Model({"a": "1.1*a"}, ["a"], time="discrete"), True),
        (UPRIGHT.replace(scenario={"inputs": {"u": "-8*a - 3*b"}}), False),
        (ob.Model({"a": "b", "b": "(1 - a^2)*b - a"}, ["a"]), False),
    ],
)
def test_an_unstable_plant_asks_for_a_scenario(model, is_said):
    assert any("needs a [scenario]" in note for note in plan(model).notes) == is_said


def test_what_cannot_be_fed_back_is_refused():
    for scenario in ({"hum": {"y": "a"}}, {"inputs": {"u": "u + a"}}):
        with pytest.raises(ob.InputError, match="fixed parameters only"):
            UPRIGHT.replace(scenario=scenario)
    loop = {"dynamics": None, "states": ["a", "b"], "equations": ["der(a) = b", "b = u"]}
    with pytest.raises(ob.InputError, match="b is found from an algebraic equation"):
        HELD.replace(noise=None, **loop)
