import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from obsynth.symbolic.lure_form import find_structure


def structure_of(dynamics, **more):
    return find_structure(ob.Model(dynamics, {"y": next(iter(dynamics))}, **more))


def test_a_term_in_several_rows_and_columns_counts_once():
    found = structure_of(
        {"x1": "x2", "x2": "-sin(x1 - x3)", "x3": "x4", "x4": "2*sin(x1 - x3) + sin(x3 - x1)/2"}
    )
    assert found.box.vertex_count == 2
    (term,) = found.terms
    assert list(term.H) == [1, 0, -1, 0]
    assert list(term.G / term.G[1]) == [0, 1, 0, sp.Rational(-3, 2), 0]


def test_multiples_of_a_form_are_one_argument():
    found = structure_of({"a": "tanh(2*a - 2*b) + (b - a)^3", "b": "-b"})
    assert found.box.vertex_count == 2


def test_slopes_that_are_the_same_input_are_tied():
    found = structure_of({"a": "-u*a", "b": "3*u*b"}, inputs=["u"], domain={"u": (1, 2)})
    assert found.box.vertex_count == 2
    assert [(channel.low, channel.high) for channel in found.channels] == [(1, 2), (1, 2)]


def test_a_linear_part_is_taken_out_of_a_product():
    found = structure_of({"a": "a*(2 - b)", "b": "-b"}, domain={"a": (0, 1), "b": (0, 1)})
    assert found.A[0, 0] == 2


def test_a_pole_that_only_the_box_of_the_forms_holds_is_no_obstacle():
    # a - b and a + b each reach 1, but never together.
    box = dict.fromkeys("abc", (-0.5, 0.5))
    found = structure_of(
        {"a": "1/(1.5 - (a - b)^2 - (a + b + c/9)^2)", "b": "-b", "c": "-c"}, domain=box
    )
    assert len(found.terms) == 1


def test_a_pole_is_refused_even_where_it_would_cancel():
    with pytest.raises(ob.InputError, match=r"\[dynamics\] a: .*pole"):
        structure_of({"a": "(a^2 - a*max(a, 0))/a"}, domain={"a": (-1, 1)})


@pytest.mark.parametrize("name", list(ob.catalogue()))
def test_the_structure_adds_up_to_the_model(name):
    model = ob.load_model(name)
    found = find_structure(model)
    states = sp.ImmutableMatrix(model.states)
    rebuilt = found.A * states + found.offset
    for term in found.terms:
        rebuilt += term.G * term.at(term.H * states)
    generator = np.random.default_rng(0)
    for _ in range(3):
        point = {}
        for variable, (low, high) in model.domain.items():
            low = float(low) if low.is_finite else float(min(high - 3, -2))
            point[variable] = generator.uniform(low, float(high) if high.is_finite else low + 3)
        expected = np.array(model.f.col_join(model.h).subs(point), dtype=float)
        assert np.array(rebuilt.subs(point), dtype=float) == pytest.approx(expected, abs=1e-8)
