import re

import obsynth as ob
import pytest
from obsynth.numeric.methods.polytopic import synthesis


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
    monkeypatch.setattr(synthesis, "minimise", lambda *_: "failed")
    assert refusal("pendulum", decay=1).reason == "solver-failed"


def test_qics_takes_over_from_a_failing_cvxopt(monkeypatch):
    pytest.importorskip("qics")
    expected, minimise = ob.design("van-der-pol", "polytopic", decay=1).gain, synthesis.minimise

    def without_cvxopt(objective, constraints, solver="cvxopt"):
        return "failed" if solver == "cvxopt" else minimise(objective, constraints, solver)

    monkeypatch.setattr(synthesis, "minimise", without_cvxopt)
    assert ob.design("van-der-pol", "polytopic", decay=1).gain == pytest.approx(expected, rel=0.02)
