import math
import os
import re
import sys
import time
from pathlib import Path

import obsynth as ob
import pytest
from obsynth import _progress
from obsynth.numeric.synthesis import advice, solving
from obsynth.numeric.synthesis.budget import Budget, without_advice
from scipy.integrate import solve_ivp

FIELD = Path(__file__).parent / "field"


@pytest.fixture
def own_states(monkeypatch):
    """For models that other coordinates would rescue."""
    monkeypatch.setattr("obsynth.numeric.design.coordinates.candidates", lambda *_, **__: iter(()))


def refusal(model, **options):
    with pytest.raises(ob.NoDesignError) as caught:
        ob.design(model, "polytopic", **options)
    return caught.value


def numbers(error, start):
    sentence = next(line for line in error.advice if line.startswith(start))
    return [float(word) for word in re.findall(r"-?\d+(?:\.\d+)?(?:e-?\d+)?", sentence)]


def test_an_undetectable_mode_is_named_with_its_states_and_a_sensor():
    error = refusal(ob.Model({"a": "b + c", "b": "-4*a", "c": "-c"}, {"y": "c"}))
    assert error.reason == "undetectable"
    assert "eigenvalue 0 +- 2j, in a, b," in str(error)
    assert "measuring a or b is enough" in str(error)


def test_an_undetectable_map_is_recognised():
    error = refusal(ob.Model({"a": "-1.1*a", "b": "0.5*b"}, {"y": "b"}, time="discrete"))
    assert error.reason == "undetectable"


def test_a_mode_that_is_slow_only_at_one_point_is_not_called_undetectable():
    assert refusal(ob.Model({"a": "-a^3 + b", "b": "-b"}, {"y": "b"})).reason == "infeasible"


def test_a_hidden_direction_that_turns_is_not_called_undetectable():
    model = ob.Model({"a": "0", "b": "0"}, {"y": "a*cos(t) + b*sin(t)"})
    assert refusal(model).reason == "infeasible"
    assert ob.design(model).certified


def test_a_hidden_mode_that_grows_at_every_slope_is_undetectable():
    assert refusal(ob.Model({"a": "2*a + sin(a)", "b": "-b"}, {"y": "b"})).reason == "undetectable"


def test_the_best_decay_is_that_of_the_hidden_mode():
    model = ob.Model({"a": "-0.5*a", "b": "b"}, {"y": "b"})
    (best,) = numbers(refusal(model, decay=2), "Ask for less")
    assert 0.45 < best < 0.5
    assert ob.design(model, "polytopic").decay < 0.5


def test_the_best_decay_of_an_infeasible_lmi_is_attained_and_nearly_the_limit():
    error = refusal("battery", decay=1)
    assert error.reason == "infeasible"
    (best,) = numbers(error, "Ask for less")
    assert ob.design("battery", "polytopic", decay=best).certified
    refusal("battery", decay=1.15 * best)


def test_the_domain_shrinks_until_the_output_has_a_slope():
    error = refusal(ob.Model({"a": "0.1*(1 - a)*a"}, {"y": "a^2"}, domain={"a": (-1, 3)}))
    assert numbers(error, "Shrink") == pytest.approx([0.1, 1.9], abs=0.01)


def test_a_missing_domain_names_the_variable():
    with pytest.raises(ob.InputError, match=r"slope of b\^2 has no bound. Give b a range"):
        ob.design(ob.Model({"a": "b", "b": "b^2"}, {"y": "a"}), "polytopic")


def test_a_failing_solver_is_not_reported_as_infeasible(monkeypatch):
    monkeypatch.setattr(solving, "minimise", lambda *_: "failed")
    assert refusal("pendulum", decay=1, solver="sdp").reason == "solver-failed"
    assert "Riccati" in " ".join(ob.design("pendulum", "polytopic", decay=1).notes)


def test_qics_takes_over_from_a_failing_cvxopt(monkeypatch):
    pytest.importorskip("qics")
    expected, minimise = ob.design("van-der-pol", "polytopic", decay=1).gain, solving.minimise

    def without_cvxopt(objective, constraints, solver="cvxopt"):
        return "failed" if solver == "cvxopt" else minimise(objective, constraints, solver)

    monkeypatch.setattr(solving, "minimise", without_cvxopt)
    assert ob.design("van-der-pol", "polytopic", decay=1).gain == pytest.approx(expected, rel=0.02)


def test_a_linear_plant_that_is_observable_is_never_called_infeasible():
    rows = {"a": "a + 0.1*b", "b": "b + 0.1*c", "c": "c - 0.1*a"}
    error = refusal(ob.Model(rows, {"y": "a"}, time="discrete"), decay=12)
    assert error.reason == "solver-failed"
    assert numbers(error, "Ask for less")[0] > 2


def test_a_period_that_hides_an_oscillation_is_infeasible():
    error = refusal(ob.Model({"a": "b", "b": "-a"}, {"y": "a"}), decay=0.1, dt=math.pi)
    assert error.reason == "infeasible"
    assert 2.5 < numbers(error, "Sample faster")[0] < math.pi


def test_the_best_decay_is_found_however_much_was_asked():
    error = refusal(ob.Model({"a": "-0.5*a", "b": "b"}, {"y": "b"}), decay=1e9)
    assert 0.45 < numbers(error, "Ask for less")[0] < 0.5


def test_a_search_that_was_cut_short_does_not_claim_the_best(monkeypatch):
    monkeypatch.setattr(advice, "Budget", lambda _: Budget(0.01))
    error = refusal(ob.Model({"a": "-0.5*a", "b": "b"}, {"y": "b"}), decay=2)
    assert "cut short" in error.advice[0]


@pytest.mark.usefixtures("own_states")
def test_only_the_ranges_that_matter_are_shrunk():
    rows = {"x": "v*cos(p)", "y": "v*sin(p)", "p": "0"}
    model = ob.Model(rows, {"x": "x", "y": "y"}, inputs=["v"], domain={"v": (0.5, 2)})
    low, high = numbers(refusal(model), "Shrink")
    assert ob.design(model.replace(domain={"v": (0.5, 2), "p": (low, high)}), "polytopic").certified


def test_a_narrow_range_far_from_zero_is_shrunk_with_enough_digits():
    rows = {"p": "1e3*(p - 101325)^2*q", "q": "1e-3*q"}
    model = ob.Model(rows, {"m": "p"}, domain={"p": (101324.99, 101325.05), "q": (-1, 1)})
    low, high = numbers(refusal(model), "Shrink")
    assert 101325 < low < high < 101325.05


def test_a_start_up_gain_that_fails_is_named():
    model = ob.Model({"a": "-0.5*a", "b": "b"}, {"y": "b"})
    assert str(refusal(model, decay=0.1, startup_decay=2)).startswith("for the start-up gain")


def test_many_vertices_are_ruled_out_by_a_few(monkeypatch):
    rows = {
        "a": "b + 0.2*sin(c)", "b": "2*(c - a) - sin(a) - 0.3*tanh(b)", "c": "d + 0.1*tanh(f)",
        "d": "2*(a + e - 2*c) - sin(c - e) - 0.2*tanh(d)", "e": "f", "f": "2*(c - e) - 3*sin(e)",
    }  # fmt: skip
    model = ob.Model(rows, {"y": "a + 0.1*sin(c)"})
    monkeypatch.setattr(solving, "_optimise", None)
    with without_advice():
        assert refusal(model, decay=2, form="vertices").reason == "infeasible"


@pytest.mark.parametrize("method", ["polytopic", "unknown-input", "proportional-integral"])
@pytest.mark.parametrize(("pole", "reason"), [(-0.5, "infeasible"), (0.5, "undetectable")])
def test_every_method_gives_the_same_reason_for_a_hidden_mode(method, pole, reason):
    model = ob.Model({"a": f"{pole}*a", "b": "w - b"}, {"y": "b"}, unknown_inputs=["w"])
    with pytest.raises(ob.NoDesignError) as caught:
        ob.design(model, method, decay=2)
    assert caught.value.reason == reason


def point_after(words, error):
    listed = re.search(rf"{words} at ((?:\w+ = [-+.\de]*\d(?:, )?)+)", str(error))[1]
    return {name: float(value) for name, value in re.findall(r"(\w+) = ([^,]+)", listed)}


def advised(error):
    sentence = next((line for line in error.advice if line.startswith("Shrink")), "")
    found = re.findall(r"(\w+) in \[(\S+), (\S+)\]", sentence)
    return {name: (float(low), float(high)) for name, low, high in found}


def test_a_falling_body_is_blind_at_rest_and_level_with_the_radar():
    error = refusal(FIELD / "falling.toml")
    assert point_after("The linearisation loses observability", error)["v"] == 0
    assert "a mode in beta that does not decay. The plant can rest there." in str(error)
    assert point_after("the linearisation loses observability", error)["h"] == 1e5
    assert not advised(error)


def test_a_stall_is_found_at_the_peak_of_the_torque():
    rows = {"w": "v*exp(-v/(7*w)) - T", "v": "0"}
    domain = {"w": (1, 2), "v": (2, 12), "T": (0, 6)}
    error = refusal(ob.Model(rows, {"y": "w"}, inputs=["T"], domain=domain))
    at = point_after("observability", error)
    assert at["v"] == pytest.approx(7 * at["w"], rel=1e-4)
    assert at["T"] == pytest.approx(at["v"] / math.e, rel=1e-4)


def test_an_input_that_hides_an_oscillation_is_found():
    rows = {"a": "b", "b": "-a", "c": "(u - 0.37)^2*a - c"}
    error = refusal(ob.Model(rows, {"y": "c"}, inputs=["u"], domain={"u": (0, 1)}))
    assert point_after("observability", error)["u"] == 0.37


def test_a_map_that_cannot_rest_at_its_blind_point_is_not_said_to():
    rows = {"a": "a + 0.1*sin(b)", "b": "b"}
    error = refusal(ob.Model(rows, {"y": "a"}, time="discrete", domain={"b": (-1, 2)}))
    assert point_after("observability", error) == {"b": pytest.approx(math.pi / 2, abs=1e-4)}
    assert "rest" not in str(error)


@pytest.mark.parametrize(
    "sensor", ["interp(z, [0, 0.3, 0.4, 1], [3, 3.3, 3.3, 4])", "z - clip(z, 0.3, 0.4)"]
)
def test_a_flat_stretch_of_a_sensor_is_found(sensor):
    error = refusal(ob.Model({"z": "u"}, {"y": sensor}, inputs=["u"], domain={"z": (0, 1)}))
    assert 0.3 <= point_after("observability", error)["z"] <= 0.4


def test_a_coupling_that_only_fades_is_no_loss_of_observability():
    rows = {"a": "exp(-c)*b", "b": "0", "c": "0"}
    error = refusal(ob.Model(rows, {"y": "a", "z": "c"}, domain={"c": (0, 60), "b": (-1, 1)}))
    assert "No single point" in str(error)


@pytest.mark.parametrize(("name", "angle"), [("unicycle", "psi"), ("pmsm", "th")])
@pytest.mark.usefixtures("own_states")
def test_an_angle_that_keeps_turning_gets_no_range(name, angle):
    error = refusal(FIELD / f"{name}.toml")
    assert not advised(error)
    assert f"{angle} keeps moving one way" in str(error)
    assert "No single point" in str(error)


@pytest.mark.parametrize("angle", [{}, {"p": (-50, 50)}])
@pytest.mark.usefixtures("own_states")
def test_a_state_whose_rate_has_one_sign_gets_no_range_without_a_scenario(angle):
    rows = {"x": "cos(p)", "y": "sin(p)", "p": "w"}
    model = ob.Model(rows, {"x": "x", "y": "y"}, inputs=["w"], domain={"w": (0.1, 1), **angle})
    assert not advised(refusal(model))


def test_the_advised_domain_holds_an_epidemic_and_has_a_design():
    model = ob.load_model(FIELD / "seir.toml")
    error = refusal(model)
    assert point_after("observability", error)["I"] == 0
    ((name, (low, high)),) = advised(error).items()

    def rates(_, x):
        return [-x[0] * x[2] / 2, x[0] * x[2] / 2 - x[1] / 5, x[1] / 5 - x[2] / 10]

    path = solve_ivp(rates, (0, 60), [0.97, 0.02, 0.01], max_step=0.5).y[2]
    assert name == "I"
    assert low < path.min() < path.max() < high
    narrower = model.replace(domain=model.to_dict()["domain"] | {name: (low, high)})
    assert ob.design(narrower, "polytopic", decay=1e-4).certified


def test_the_domain_shrinks_around_a_noisy_scenario_far_from_its_centre():
    scenario = {"x0": [0, 0, 2.5], "horizon": 20, "step": 0.1, "inputs": {"w": "0.3*cos(t)"}}
    rows = {"x": "cos(p)", "y": "sin(p)", "p": "w"}
    model = ob.Model(rows, {"a": "x", "b": "y"}, inputs=["w"], noise={"p": 0.03}, scenario=scenario)
    ranges = advised(refusal(model))
    design = ob.design(model.replace(domain=ranges), "polytopic")
    for seed in range(100, 110):
        angle = ob.simulate(design, seed=seed).truth[:, 2]
        assert ranges["p"][0] < angle.min() < angle.max() < ranges["p"][1]


def test_a_terminal_shows_nested_steps_and_is_left_clean(monkeypatch):
    reader, writer = pytest.importorskip("pty").openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "_QUIET", 0.0)
    with open(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with _progress.progress("outer"), _progress.progress("in\x1bner"):
            shown = b""
            while b"outer: in?ner" not in shown:
                shown += os.read(reader, 1000)
        print("end", end="", file=terminal, flush=True)
        while not shown.endswith(b"end"):
            shown += os.read(reader, 1000)
    os.close(reader)
    *_, last, erased, after = shown.split(b"\r")
    assert (erased, after) == (b" " * len(last), b"end")


def test_a_pipe_gets_no_progress(monkeypatch, capfd):
    monkeypatch.setattr(_progress, "_QUIET", 0.0)
    with _progress.progress("step"):
        time.sleep(0.05)
    assert capfd.readouterr() == ("", "")
