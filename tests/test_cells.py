"""Hulls from cells, against direct evaluation, closed forms and linear programs."""

import functools
import math

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.codegen.expressions import evaluate
from obsynth.numeric.synthesis.blocks import minimise_blocks
from obsynth.symbolic.lure.cells import Cells
from obsynth.symbolic.lure_form import find_structure
from obsynth.symbolic.ranges.grids import GridTape, Intervals, spectral_norms
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import linprog

DOMAIN = {"a": (0, 2), "b": (-1, 1.5), "u": (-1, 1)}
TERMS = [
    "sin(3*a*b)",
    "u*a*b^2",
    "a^1.5*b",
    "sin(a - b)/(1.2 - cos(a - b)^2)",
    "atan2(b, a + 0.3)",
    "tanh(8*b)*exp(-a*u)",
]


@functools.cache
def prepared(term):
    model = ob.Model({"a": term, "b": "a"}, {"y": "a"}, inputs=["u"], domain=DOMAIN)
    row = sp.lambdify([*model.states, *model.inputs], model.f.jacobian(model.states)[0, :])
    return Cells(find_structure(model)), row


@given(
    st.sampled_from(TERMS),
    st.lists(st.sampled_from([1, 2, 5, 9]), min_size=3, max_size=3),
    st.integers(0, 99),
)
@settings(max_examples=25)
def test_the_jacobian_lies_within_the_remainder_of_its_interpolation(term, counts, seed):
    cells, row = prepared(term)
    names = [name.name for name in cells.variables]
    hull = cells.hull(tuple(counts[: len(names)]))
    grid = [np.linspace(*DOMAIN[name], n + 1) for name, n in zip(names, counts, strict=False)]
    G, H = cells.structure.directions
    for point in np.random.default_rng(seed).uniform(*np.transpose([*DOMAIN.values()]), (20, 3)):
        slopes, remainders = (
            RegularGridInterpolator(grid, values[..., 0, :])(point[: len(names)])[0]
            for values in (hull.slopes, hull.remainders)
        )
        miss = np.abs(cells.structure.jacobian(slopes)[0] - row(*point)[0])
        assert (miss <= abs(G[0]) * remainders @ abs(H) + 1e-12).all()


@pytest.mark.parametrize(
    "other", ["abs(b)*a", "interp(b, [-1, 0, 2], [0, 1, -1])", "sin(a)/a", "sin(c)*a"]
)
def test_the_vertices_hold_the_jacobians_beside_kinks_tables_and_open_ranges(other):
    rates = {"a": "sin(2*a)", "b": other, "c": "cos(2*a)"}
    model = ob.Model(rates, {"y": "a"}, domain={"a": (-1, 2), "b": (-1, 2)})
    vertices = np.array([A.ravel() for A, _ in ob.bounds(model, cells=6).vertices()])
    for x in np.random.default_rng(0).uniform(-1, 2, (8, 3)):
        ahead, behind = (evaluate(model.f, model.states, x + h * np.eye(3)) for h in (1e-6, -1e-6))
        slopes = ((ahead - behind).T / 2e-6).ravel()
        mix = linprog(
            np.zeros(len(vertices)),
            np.vstack([vertices.T, -vertices.T]),
            np.append(slopes, -slopes) + 1e-6,
            np.ones((1, len(vertices))),
            [1],
        )
        assert mix.success


def test_slopes_on_a_circle_give_a_round_hull_and_its_constants():
    model = ob.Model({"a": "sin(a)", "b": "cos(a)"}, {"y": "a"}, domain={"a": (-4, 4)})
    box, found = ob.bounds(model), ob.bounds(model, cells=100)
    assert box.lipschitz == pytest.approx(math.sqrt(2))
    assert 1 <= found.lipschitz < 1.003
    assert 1 <= found.one_sided_lipschitz < 1.003 < box.one_sided_lipschitz
    assert len(found.vertices()) == found.vertex_count
    assert all(abs(np.linalg.norm(A) - 1) < 0.002 for A, _ in found.vertices())


def test_the_command_takes_cells_and_refuses_what_has_none(cli, root):
    file = root / "tests/field/rangebearing.toml"
    data = cli("bounds", file, "--cells", 4000, "--json").data
    assert math.prod(data["cells"].values()) <= 4000
    assert (
        1 <= data["output_lipschitz"] < 1.1
    )  # the gradient of r has length 1, and the box says 1.4
    assert "whole number" in cli("bounds", file, "--cells", 0).stderr
    with pytest.raises(ob.InputError, match="Give x a range"):
        ob.bounds(ob.Model({"x": "-x^3"}, {"y": "x"}), cells=9)


@given(st.floats(-3, 3), st.floats(0, 2), st.sampled_from([-3, -2, -1, 2, 3, 4]))
def test_enclosures_on_cells_hold_the_exact_values_and_refuse_a_pole(low, width, exponent):
    x, high = sp.Symbol("x", real=True), low + width
    expressions = [x**exponent, (x**2 - x + sp.Rational(1, 3)) ** exponent]
    found = GridTape(expressions, [x]).enclose([Intervals(np.array(low), np.array(high))])
    if exponent < 0 and low <= 0 <= high:
        assert np.isnan(found[0]).all()
    for expression, (lo, hi) in zip(expressions, found, strict=True):
        for point in np.linspace(low, high, 3) if np.isfinite(lo) else ():
            value = expression.xreplace({x: sp.Rational(point)})
            assert sp.Rational(float(lo)) <= value <= sp.Rational(float(hi))


@given(st.integers(0, 99), st.sampled_from([0, 1e-200, 1, 1e200]))
def test_spectral_norms_are_close_upper_bounds(seed, size):
    matrices = np.random.default_rng(seed).standard_normal((5, 3, 4))
    true, found = (
        size * np.linalg.norm(matrices, 2, axis=(1, 2)),
        spectral_norms(size * matrices, 9),
    )
    assert (true <= found).all()
    assert (found <= 1.01 * true).all()


@given(st.integers(0, 9))
def test_the_block_solver_finds_the_largest_eigenvalue(seed):
    halves = np.random.default_rng(seed).standard_normal((30, 4, 4))
    matrices = halves + halves.swapaxes(1, 2)
    blocks = np.stack([-matrices, np.broadcast_to(np.eye(4), matrices.shape)], axis=1)
    (least,) = minimise_blocks(np.ones(1), [blocks])
    assert least == pytest.approx(np.linalg.eigvalsh(matrices).max(), rel=1e-3)
    assert minimise_blocks(np.ones(1), [blocks, -np.ones((1, 2, 1, 1))]) is None
