"""Nonlinear algebraic equations, solved in closed form."""

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.codegen.expressions import evaluate
from obsynth.numeric.design.elimination import with_elimination
from obsynth.numeric.plant.experiments import plan
from obsynth.numeric.plant.trajectories import sample_plant
from obsynth.symbolic.elimination import eliminated
from obsynth.symbolic.model import eliminated_states


def implicit(side, ends, **more):
    return ob.Model(
        states=["b", "a"],
        equations=["der(a) = u - a - b", f"a = {side}"],
        outputs={"y": "a + 0.1*b"},
        inputs=["u"],
        parameters={"c": 2},
        domain={"b": ends},
        **more,
    )


def assert_every_solution_is_found(model):
    """Each b in its range solves the equation for one a, so the solution must give it back."""
    (b, a), row = model.states, model.f[0]
    points = np.linspace(*map(float, model.domain[b]), 23)[1:-1, None]
    levels = evaluate([a - row / row.diff(a)], [b], points)
    found = evaluate([eliminated_states(eliminated(model))["b"]], [a], levels)
    assert found == pytest.approx(points, abs=1e-6)


@pytest.mark.parametrize(
    ("side", "ends"),
    [
        ("b^c", (-3, -1)),
        ("b^3", (-1, 2)),
        ("c*b^1.7", (0, 2)),
        ("1e-6*(exp(b/0.5) - 1)", (1, 9)),
        ("c^b", (-1, 1)),
        ("sin(b)", (2, 4)),
        ("cos(c*b)", (-1.5, -0.1)),
        ("cos(b)", (0, "pi")),
        ("tan(b)", (2, 4)),
        ("cosh(b)", (-2, 0)),
        ("b/(c + b)", (0, 5)),
        ("b + 1/b", (1, 5)),
        ("b^2 - c*b", (-3, 0.5)),
        ("b^4 + b^2", (-2, -1)),
        ("b + c*sqrt(b)", (0, 4)),
        ("exp(b) - c*exp(-b)", (-1, 2)),
        ("c*b^3 + b^2 + b", (-2, 2)),
        ("-c*b + abs(b)", (-2, 2)),
        ("c*b*abs(b)", (-2, 2)),
        ("-(b - 1)*abs(b - 1) - c*b", (-2, 3)),
        ("sign(b)*b^2 + b", (-2, 2)),
        ("sign(b)*sqrt(abs(b))", (-2, 2)),
    ],
)
def test_the_branch_is_that_of_the_domain(side, ends):
    assert_every_solution_is_found(implicit(side, ends))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(["b", "b^2", "b^3", "abs(b)", "b*abs(b)"]), min_size=1, max_size=3),
    st.lists(st.sampled_from([-3, -1, 0.5, 2]), min_size=3, max_size=3),
    st.integers(-3, 2),
    st.integers(1, 4),
)
def test_no_solution_in_the_domain_is_ever_lost(terms, weights, low, width):
    side = " + ".join(f"{weight}*{term}" for weight, term in zip(weights, terms, strict=False))
    model = implicit(side, (low, low + width))
    try:
        eliminated(model)
    except ob.InputError as error:
        assert "cannot be eliminated" in str(error)
    else:
        assert_every_solution_is_found(model)


LOAD = ob.Model(
    states=["q", "v", "i"],
    equations=["der(q) = -i/50", "v = 3 + q - R*i", "v*i = P"],
    outputs=["v"],
    inputs=["P"],
    parameters={"R": 0.1},
    domain={"q": (0, 1), "v": (2.2, 4.5), "P": (1, 5)},
    noise={"v": 0.01, "q": 0.001},
    scenario={"x0": [0.9, 3.8, 1], "horizon": 20, "step": 0.1, "inputs": {"P": "3 + sin(t)"}},
)


def test_coupled_equations_follow_newtons_method_and_keep_their_parameters():
    for changes in ({}, {"parameters": {"R": 0.2}}):
        whole = sample_plant(plan(LOAD.replace(**changes)), noise=False)
        reduced = sample_plant(
            plan(eliminated(LOAD).replace(**changes), x0=[0.9, 0, 0]), noise=False
        )
        assert reduced.x[:, 0] == pytest.approx(whole.x[:, 0], abs=1e-9)
        assert reduced.y == pytest.approx(whole.y, abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "polytopic"])
def test_a_design_is_made_and_saved_without_the_equations(method, tmp_path):
    made = with_elimination(LOAD, method, lambda model: ob.design(model, method, decay=0.5))
    made.save(tmp_path / "design.json")
    loaded = ob.load_design(tmp_path / "design.json")
    assert loaded.certified and loaded.model.state_names == ("q",)
    assert abs(ob.simulate(loaded, noise=False).error[-1, 0]) < 1e-4


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (implicit("b^2", (-1, 2)), "only one solution for b: b may have either sign"),
        (implicit("b^2 + b", (-2, 2)), "both roots"),
        (implicit("sin(b)", (0, 2)), "not proved monotone"),
        (implicit("b*u", (0, 2)), "factor -?u may be 0"),
        (implicit("b + exp(b)", (0, 2)), "no closed form"),
        (implicit("b^3 - b", (-2, 2)), "no closed form"),
        (implicit("b^2 + u", (1, 2)), "does not exist all over the domain"),
        (implicit("sin(a)*t", (1, 2)), "index is above 1"),
        (LOAD.replace(domain={"q": (0, 1), "P": (1, 5)}), "Narrow"),
    ],
)
def test_what_cannot_be_eliminated_is_refused(model, message):
    with pytest.raises(ob.InputError, match=message):
        eliminated(model)


def test_the_range_of_an_eliminated_state_confines_the_others():
    reduced = eliminated(implicit("b^2", (1, 2)))
    assert reduced.domain[reduced.states[0]] == (1, 4)
    assert reduced.h[0] == reduced.states[0] + sp.sqrt(reduced.states[0]) / 10


def test_design_and_compare_eliminate_by_themselves_and_report_the_solution():
    made = ob.design(LOAD, "polytopic", decay=0.5)
    comparison = ob.compare(LOAD, made, baselines=["ekf"], x0=[0.8, 0, 0], noise=False)
    run = comparison.runs["polytopic"]
    assert run.certified and any("no other branch" in line for line in made.certificate.assumptions)
    assert run["v"] * run["i"] == pytest.approx(run.log.u[:, 0])
    assert run["v"][-1] == pytest.approx(run.log.y[-1, 0], abs=1e-3)
