"""Models written with SymPy's matrices."""

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from scipy.linalg import expm

x, u, A = sp.MatrixSymbol("x", 2, 1), sp.MatrixSymbol("u", 1, 1), sp.MatrixSymbol("A", 2, 2)
B, VALUES = sp.Matrix([0, 1]), np.array([[0, 1], [-2, -3]])
v = sp.ImmutableMatrix(sp.symbols("x_0 x_1"))
RATE = A * x + B * u
SHARED = {"inputs": u, "parameters": {A: VALUES}, "outputs": {"y": x[0]}}


@pytest.mark.parametrize(
    "form",
    [
        {"dynamics": {x: RATE}},
        {"dynamics": {ob.der(x): RATE}, "inputs": [u[0]]},
        {"dynamics": {x[0]: x[1], x[1, 0]: RATE[1]}},
        {"dynamics": RATE, "states": x, "outputs": {"y": sp.Matrix([[1, 0]]) * x}},
        {"dynamics": [RATE], "states": [x], "parameters": {A: sp.Matrix(VALUES)}},
        {"dynamics": VALUES @ sp.Matrix(x) + B * u[0], "states": list(x)},
        {"dynamics": {v: A * v + B * u}, "inputs": [u]},
        {"dynamics": {x: A.T.T * A.inv() * A * x + B * u}},
        {"states": x, "equations": sp.Eq(2 * x.applyfunc(ob.der), 2 * RATE)},
        {"states": x, "equations": [sp.Eq(ob.der(x[k]), RATE[k]) for k in range(2)]},
    ],
)
def test_every_form_is_the_scalar_model(form):
    model = ob.Model(**(SHARED | form))
    plain = ob.Model({"x_0": "x_1", "x_1": "u_0 - 2*x_0 - 3*x_1"}, {"y": "x_0"}, inputs=["u_0"])
    assert (model.states, model.f, model.h) == (plain.states, plain.f, plain.h)
    assert ob.Model(**model.to_dict()) == model


def test_tables_take_a_value_for_each_element_or_one_for_all():
    k = sp.MatrixSymbol("k", 2, 1)
    model = ob.Model(
        {x: -x.applyfunc(sp.tanh) + k},
        {"y": 2 * x, "r": (x.T * x)[0, 0] + sp.Trace(A)},
        parameters={k: (3, 4), A: [[1, 0], [0, (1, 2)]]},
        domain={x: (-1, 2)},
        noise={x: [0.1, 0.2], sp.MatrixSymbol("y", 2, 1): 0.3},
    )
    a, b = model.states
    assert model.f == sp.Matrix([3 - sp.tanh(a), 4 - sp.tanh(b)])
    assert str(model.h[2]) == "A_1_1 + x_0**2 + x_1**2 + 1"
    assert model.noise == {"x_0": 0.1, "x_1": 0.2, "y_0": 0.3, "y_1": 0.3}
    assert model.domain[a] == model.domain[b] == (-1, 2)
    assert model.replace(domain={x: [(0, 1), (2, 3)]}).domain[b] == (2, 3)


def test_a_run_takes_matrices_too():
    model = ob.Model({x: RATE}, **SHARED)
    run = ob.simulate(model, estimator="ekf", x0={x: [1, 2]}, inputs={u: 0}, horizon=1, step=0.01)
    assert run.truth[-1] == pytest.approx(expm(VALUES) @ [1, 2], abs=1e-7)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"dynamics": {x: u}}, "2 x 1, and its value is not"),
        ({"dynamics": {x: RATE, x[0]: 1}}, "given twice"),
        ({"dynamics": {x: RATE}, "parameters": None}, "'A_0_.' is not declared"),
        ({"dynamics": {sp.MatrixSymbol("x", sp.Symbol("n"), 1): 0}}, "size of x is a symbol"),
        ({"states": x, "equations": [ob.der(x), x[0]]}, "applyfunc"),
    ],
)
def test_mistakes_are_named(form, message):
    with pytest.raises(ob.InputError, match=message):
        ob.Model(**(SHARED | form))
