"""Kernels of many states: loops in place of like assignments, and routines for dense algebra."""

import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from compiled import called
from obsynth.codegen.backends import Compiled, Interpreted
from obsynth.codegen.expressions import evaluate
from obsynth.codegen.kernel import function, only_if
from obsynth.codegen.observer_functions import ObserverFunctions
from obsynth.codegen.observers import observer_kernel
from obsynth.symbolic import products
from obsynth.symbolic.language.constants import exact
from obsynth.symbolic.observer import Observer, measured, own_state

STEPS = [
    lambda a, b, c: a + c * b,
    lambda a, b, c: ca.sin(a) * b - c,
    lambda a, b, c: ca.if_else(a < b, c, a) + (a < b),
    lambda a, b, c: ca.fmax(a, c * 1e-7) / (2 + b**2),
]


@pytest.mark.parametrize("seed", range(3))
def test_loops_compute_what_the_virtual_machine_does_to_the_last_bit(seed):
    random, x = np.random.default_rng(seed), ca.SX.sym("x", 120)
    column = x
    for layer in range(6):
        others = [np.roll(range(120), layer), random.permutation(120), range(119, -1, -1)]
        other = column[list(map(int, others[random.integers(3)]))]
        column = STEPS[random.integers(4)](column, other, ca.DM(random.normal(size=120)))
        column[int(random.integers(120))] = ca.cos(column[int(random.integers(120))])
        if layer == 3:
            column += only_if(x[0] > 0, mirrored, z=column)
    made, at = function("layers", {"x": x}, {"y": column}), random.normal(size=120)
    found, source = called(made, "double", at)
    assert np.array_equal(found, made(at).full().ravel())
    assert source.count(";") < made.n_instructions() / 5
    assert called(made, "float", at)[0] == pytest.approx(found, rel=1e-3, abs=1e-3)


def mirrored(z):
    return ca.tanh(z[::-1])


@pytest.fixture(scope="module")
def observers():
    """With a dense gain inside a term and another outside: as products, and written out."""
    random, size = np.random.default_rng(0), 7
    dynamics = {f"x{k}": f"x{(k + 1) % size} - 2*x{k} + sin(x{k})" for k in range(size)}
    model = ob.Model(dynamics, {f"y{k}": f"x{k} + sin(x{k + 1})/4" for k in range(5)})
    z, gains = own_state(size), exact(0.3 * random.normal(size=(2 * size, 5)))
    h = model.h.xreplace(dict(zip(model.states, z, strict=True)))

    def built(fewest):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(products, "_FEWEST_ENTRIES", fewest)
            inner = z + products.times(gains[:size, :], measured(model) - h)
            at = dict(zip(model.states, inner, strict=True))
            missed = measured(model) - model.h.xreplace(at)
            rows = model.f.xreplace(at) + products.times(gains[size:, :], missed)
        return Observer(model, sp.ImmutableMatrix(rows), z, sp.ImmutableMatrix(model.states), h)

    return built(1), built(1000)


def test_a_product_is_its_written_sum(observers):
    dense, written = (observer.dynamics for observer in observers)
    assert dense.has(products.ProductEntry) and not written.has(products.ProductEntry)
    assert pickle.loads(pickle.dumps(dense[0])).has(*dense[0].atoms(products.Weights))
    symbols = [*observers[0].state, *measured(observers[0].model)]
    points = np.random.default_rng(1).normal(size=(3, len(symbols)))
    found, expected = (
        evaluate([*rows, rows[0].diff(symbols[2])], symbols, points) for rows in (dense, written)
    )
    assert found == pytest.approx(expected, abs=1e-13)


def test_dense_gains_give_the_same_estimates_also_across_gaps(observers):
    t, y = np.arange(30) / 50, np.random.default_rng(2).normal(size=(30, 5))
    y[4:9, 1] = y[7:20:2, 3] = np.nan
    dense, written = (observer_kernel(replace(each, fastest_rate=60.0)) for each in observers)
    expected, *found = (
        backend.run(backend.init(np.ones(7)), t, np.zeros((30, 0)), y).estimates
        for backend in (Interpreted(written), Interpreted(dense), Compiled(dense))
    )
    assert np.array(found) == pytest.approx(np.array([expected] * 2), abs=1e-12)


def test_exported_products_stand_alone_in_single_precision(observers):
    dynamics, x = ObserverFunctions(observers[0]).dynamics, ca.SX.sym("x", 14)
    value = dynamics(x[:7], x[7:9], x[9:])
    rows = ca.vertcat(value, ca.jtimes(value, x, x), ca.jtimes(value, x, x[:7], True))
    made, at = function("rates", {"x": x}, {"y": rows}), np.linspace(-1, 1, 14)
    assert called(made, "float", at)[0] == pytest.approx(made(at).full().ravel(), abs=1e-5)


def test_the_stiffness_of_dense_products_bounds_the_eigenvalues(observers):
    dense, written = map(ObserverFunctions, observers)
    given = written.dynamics.sx_in()
    slopes = ca.Function("slopes", given, [ca.jacobian(written.dynamics(*given), given[0])])
    for point in np.random.default_rng(3).normal(size=(10, 14)):
        at = np.split(point, [7, 9])
        fastest = np.abs(np.linalg.eigvals(slopes(*at).full())).max()
        assert fastest <= float(dense.dense_stiffness(*at, 0.1)) / 0.1 < 10 * fastest
