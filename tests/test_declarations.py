"""Angles, correlated sensors and noise levels that vary, as a model declares them."""

import pickle

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from obsynth.symbolic.angles import Angles
from obsynth.symbolic.model import angle_positions, varying_noise

ROTOR = ob.Model(
    {"th": "w", "w": "u - sin(th)"},
    {"a": "th", "b": "w", "c": "cos(th)"},
    inputs=["u", "s"],
    domain={"s": (0, 0.5), "u": (-2, 1)},
)


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"angles": ["a"]}, Angles((), (0,))),
        ({"angles": ["th", "a"]}, Angles((0,), (0,), (), (0,))),
        ({"angles": ["th"]}, Angles((0,), (), (0,))),
        ({"angles": ["th"], "outputs": {"th": "th"}}, Angles((0,), (0,), (), (0,))),
        ({"angles": ["th", "a"], "domain": {"th": (-1, 1)}}, Angles((0,), (0,))),
        (
            {"angles": ["th", "a"], "outputs": {"a": "w - 4*(th + 1)", "b": "w*sin(th/2)^2"}},
            Angles((0,), (0,), (), (0,)),
        ),
        (
            {"angles": ["th", "a"], "time": "discrete", "dynamics": {"th": "th + w", "w": "w"}},
            Angles((0,), (0,), (), (0,)),
        ),
    ],
)
def test_angles_are_sorted_by_what_an_estimator_may_do(changes, found):
    assert angle_positions(ROTOR.replace(**changes)) == found


def test_a_range_of_a_full_turn_confines_only_an_angle_whose_turns_are_counted():
    ranged, th = ROTOR.replace(domain={"th": ("-pi", "pi")}), ROTOR.states[0]
    assert ranged.replace(angles=["th", "a"]).domain[th] == (-sp.oo, sp.oo)
    assert ranged.replace(angles=["th"]).domain[th] == (-sp.pi, sp.pi)


def test_a_varying_level_keeps_its_expression_and_a_bound():
    model = ROTOR.replace(noise={"a": "s", "w": "0.1 + 0.2*u^2", "b": 0.3, "u": "exp(-t)"})
    assert dict(model.noise) == pytest.approx({"a": 0.5, "w": 0.9, "b": 0.3, "u": 1})
    assert model.noise["w"] >= 0.9
    assert varying_noise(model).sensor == {"a": model.inputs[1]}
    assert varying_noise(model).actuator == {"u": sp.exp(-model.t)}
    assert not varying_noise(ROTOR.replace(noise={"b": 0.3}))


def test_correlations_fill_a_symmetric_matrix():
    wanted = np.array([[1, 0, -0.8], [0, 1, 0], [-0.8, 0, 1]])
    for given in ({"c": {"a": -0.8}}, wanted, sp.Matrix(wanted)):
        assert np.array_equal(ROTOR.replace(correlation=given).sensor_correlation, wanted)
    assert np.array_equal(ROTOR.sensor_correlation, np.eye(3))


def test_the_declarations_are_shown_and_saved(tmp_path):
    model = ROTOR.replace(angles=["th", "a"], correlation={"a": {"b": 0.8}}, noise={"a": "s"})
    assert pickle.loads(pickle.dumps(model)) == model != model.replace(correlation=None)
    assert "th, a" in repr(model)
    assert "a with b 0.8" in repr(model)
    ob.design(model, "polytopic", decay=1).save(tmp_path / "design.json")
    assert ob.load_design(tmp_path / "design.json").model == model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": ["u"]}, "state or output"),
        ({"angles": ["a", "a"]}, "twice"),
        ({"angles": ["w"]}, r"\[dynamics\] th must stay the same when w"),
        ({"angles": ["th"], "dynamics": {"th": "w", "w": "sin(th/2)"}}, "w must stay the same"),
        ({"angles": ["th", "a"], "outputs": {"a": "th/2"}}, "whole turns.*0.5 turn"),
        ({"angles": ["th"], "outputs": {"a": "th*180/pi"}}, "in radians"),
        ({"angles": ["th", "a"], "outputs": {"a": "th*w"}}, "whole turns"),
        ({"noise": {"a": "abs(w)"}}, "not on w"),
        ({"noise": {"a": "t"}}, "Give t a finite range"),
        ({"noise": {"a": "u"}}, "negative"),
        ({"noise": {"a": "1/s"}}, "Narrow"),
        ({"correlation": {"a": 0.8}}, "y1 = { y2 = 0.8 }"),
        ({"correlation": {"a": {"w": 0.8}}}, "output"),
        ({"correlation": {"a": {"b": 1}}}, "strictly between"),
        ({"correlation": {"a": {"a": 0.5}}}, "always 1"),
        ({"correlation": {"a": {"b": 0.5}, "b": {"a": 0.4}}}, "twice"),
        ({"correlation": {"a": {"b": 0.8, "c": 0.8}}}, "not positive definite"),
        ({"correlation": np.eye(2)}, "a row and a column"),
    ],
)
def test_unsound_declarations_are_refused(changes, message):
    with pytest.raises(ob.InputError, match=message):
        ROTOR.replace(**changes)
