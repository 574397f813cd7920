"""From the text of a large model to its Lur'e form."""

import itertools
import math
import sys

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.numeric.plant.lure import lure_plant
from obsynth.numeric.plant.noise import design_noise
from obsynth.numeric.plant.scales import scales
from obsynth.symbolic.angles import added_turns
from obsynth.symbolic.language.constants import floats
from obsynth.symbolic.language.parser import parse, symbol
from obsynth.symbolic.ranges.enclosures import slope_range
from scipy.integrate import quad_vec
from scipy.linalg import expm


def ring(count, x="x"):
    """Angles with a term between neighbours, an uncertain parameter each, and one long output."""
    rates = {
        f"{x}{i}": f"k{x}{i}*cos({x}{i}) + sin({x}{(i + 1) % count} - {x}{i})"
        f" + 2*sin({x}{(i - 1) % count} - {x}{i})"
        for i in range(count)
    }
    outputs = {"first": f"sin({x}0)", "all": " + ".join(f"cos({name})" for name in rates)}
    parameters = {f"k{name}": (1, 2) for name in rates}
    return ob.Model(rates, outputs, parameters=parameters, angles=list(rates))


def rod(count, units=None):
    """x' = second difference - x^3, with x[i] counted in 1 / units[i]."""
    units = units or [1] * count
    x = ["0", *(f"(x{i}/{unit})" for i, unit in enumerate(units)), "0"]
    rates = {
        f"x{i}": f"{unit}*({x[i]} - 2*{x[i + 1]} + {x[i + 2]} - {x[i + 1]}^3)"
        for i, unit in enumerate(units)
    }
    domain = {f"x{i}": (-unit, unit) for i, unit in enumerate(units)}
    return ob.Model(rates, {"y": "x0"}, domain=domain)


def test_the_work_grows_as_the_model_does():
    def calls(count, name):
        counter, outer = itertools.count(), sys.getprofile()
        sys.setprofile(lambda *_: next(counter))
        try:
            model = ring(count, name)
            lure_plant(model, None, "auto")
            design_noise(model)
        finally:
            sys.setprofile(outer)
        return next(counter)

    calls(3, "warm")
    assert calls(48, "large") < 5.5 * calls(12, "small")


def test_a_network_keeps_its_jacobian():
    count = 30
    plant = lure_plant(ring(count), None, "none")
    assert len(plant.box) == 2 * count + 1
    x = np.random.default_rng(0).normal(size=count)
    after, before = np.roll(np.eye(count), 1, axis=1), np.roll(np.eye(count), -1, axis=1)
    coupling = np.cos(after @ x - x)[:, None] * after + 2 * np.cos(before @ x - x)[:, None] * before
    f = coupling - np.diag(coupling.sum(axis=1) + 1.5 * np.sin(x))
    slopes = [
        term.expression.diff(*term.arguments).subs(*term.arguments, (floats(term.H) @ x).item())
        for term in plant.structure.terms
    ]
    expected = np.vstack([f, np.cos(x[0]) * np.eye(1, count), -np.sin(x)])
    np.testing.assert_allclose(plant.structure.jacobian(slopes), expected, atol=1e-12)


def test_the_constants_of_a_long_rod_are_those_of_its_modes():
    count = 70
    found, edge = ob.bounds(rod(count)), 2 * math.cos(math.pi / (count + 1))
    for proved, true in (
        (found.lipschitz, 5 + edge),
        (found.nonlinear_lipschitz, 3),
        (found.one_sided_lipschitz, edge - 2),
    ):
        assert true - 1e-14 <= proved < true + 1e-5
    assert found.vertex_count == 2**count
    assert f"2^{count}" in repr(found)


def test_a_sampled_rod_drops_only_what_is_far_below_rounding_in_any_units():
    count, period = 64, 0.1
    units = [10 ** (30 * (i % 2)) for i in range(count)]
    hold = floats(lure_plant(rod(count, units), period, "none").hold)
    hold *= np.divide.outer(*[np.array(units, dtype=float)] * 2).T
    A = np.eye(count, k=1) + np.eye(count, k=-1) - 3.5 * np.eye(count)
    expected = quad_vec(lambda s: expm(A * s), 0, period)[0]
    assert np.count_nonzero(hold) < 30 * count
    np.testing.assert_allclose(hold, expected, rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize(
    ("count", "place", "width", "unit"),
    [(62, 4, 1e30, 1), (62, 61, 1e20, 1), (62, 61, 1, 1e-25), (8, 4, 1, 1e30)],
)
def test_a_sampled_model_stays_exact_beside_a_state_of_another_size(count, place, width, unit):
    """A rod, and the integral of its end. One state has the size `unit`, and a range `width`."""
    A = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    A[:, -1], units = 0, np.ones(count)
    units[place] = unit
    domain = {f"x{i + 1}": (-size, size) for i, size in enumerate(units)}
    domain[f"x{place + 1}"] = (-width * unit, width * unit)
    model = ob.Model.from_matrices(units[:, None] * A / units, 1 / units, domain=domain)
    hold = floats(lure_plant(model, 0.1, "none").hold) * units / units[:, None]
    terms = (np.linalg.matrix_power(A / 10, k) / math.factorial(k + 1) for k in range(20))
    np.testing.assert_allclose(hold, sum(terms) / 10, rtol=0, atol=1e-16)
    assert np.count_nonzero(hold) < 25 * count


def test_the_scales_of_a_dense_model_follow_its_units(monkeypatch):
    monkeypatch.setattr("obsynth.numeric.plant.scales._MOST_DENSE_ENTRIES", 0)
    random = np.random.default_rng(0)
    A, units = random.normal(size=(8, 8)), 10.0 ** random.integers(-3, 4, 8)
    for anchor in ({"noise": {"y1": 0.1}}, {"domain": {"x1": (-2, 2)}}):
        units[0] = 1
        plain = ob.Model.from_matrices(A, np.ones(8), **anchor)
        changed = ob.Model.from_matrices(units[:, None] * A / units, 1 / units, **anchor)
        np.testing.assert_allclose(scales(changed).states, units * scales(plain).states, rtol=1e-6)


def test_a_long_sum_has_no_slope_where_another_of_its_terms_has_a_pole():
    x = [symbol(f"x{i}") for i in range(20)]
    box, row = dict.fromkeys(x, (-1, 1)), sum(name**2 for name in x)
    found = slope_range(row + 1 / (2 + x[1]), x[0], box)
    assert (found.lo, found.hi) == pytest.approx((-2, 2))
    with pytest.raises(ob.InputError, match="pole"):
        slope_range(row + 1 / x[1], x[0], box)


WAVES = st.recursive(
    st.sampled_from(["a", "b", "2*a", "a/2", "a*b", "(a - b)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["sin({})", "cos({} + {})", "({})^2", "({} + {})", "{}*{}"]),
        inner,
        inner,
    ),
    max_leaves=4,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(WAVES)
def test_the_turns_that_are_proved_are_those_that_happen(text):
    a, b = symbol("a"), symbol("b")
    row = parse(text, {"a": a, "b": b})
    before, after = (
        row.xreplace({a: sp.Float(0.4 + k * math.tau), b: sp.Float(0.7)}) for k in (0, 1)
    )
    proved = added_turns(row, a).xreplace({a: 0.4, b: 0.7})
    assert float(proved) == pytest.approx(float(after - before) / math.tau, abs=1e-9)
