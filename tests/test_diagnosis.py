import math
import re

import obsynth as ob
import pytest
from obsynth.numeric.synthesis import diagnosis, solving
from obsynth.numeric.synthesis.budget import Budget, without_advice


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
    error = refusal(ob.Model({"a": "0.1*a"}, {"y": "a^2"}, domain={"a": (-1, 3)}))
    assert numbers(error, "Shrink") == [45, 0.1, 1.9]


def test_a_missing_domain_names_the_variable():
    with pytest.raises(ob.InputError, match=r"slope of b\^2 has no bound. Give b a range"):
        ob.design(ob.Model({"a": "b", "b": "b^2"}, {"y": "a"}), "polytopic")


def test_a_failing_solver_is_not_reported_as_infeasible(monkeypatch):
    monkeypatch.setattr(solving, "minimise", lambda *_: "failed")
    assert refusal("pendulum", decay=1).reason == "solver-failed"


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
    monkeypatch.setattr(diagnosis, "Budget", lambda _: Budget(0.01))
    error = refusal(ob.Model({"a": "-0.5*a", "b": "b"}, {"y": "b"}), decay=2)
    assert "cut short" in error.advice[0]


def test_only_the_ranges_that_matter_are_shrunk():
    rows = {"x": "v*cos(p)", "y": "v*sin(p)", "p": "0"}
    model = ob.Model(rows, {"x": "x", "y": "y"}, inputs=["v"], domain={"v": (0.5, 2)})
    low, high = numbers(refusal(model), "Shrink")
    assert ob.design(model.replace(domain={"v": (0.5, 2), "p": (low, high)}), "polytopic").certified


def test_a_narrow_range_far_from_zero_is_shrunk_with_enough_digits():
    rows = {"p": "1e3*(p - 101325)^2*q", "q": "1e-3*q"}
    model = ob.Model(rows, {"m": "p"}, domain={"p": (101324.99, 101325.05), "q": (-1, 1)})
    _, low, high = numbers(refusal(model), "Shrink")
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
