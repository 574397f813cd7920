import json
import pickle

import numpy as np
import obsynth
import pytest
import sympy as sp
from obsynth import InputError, Model, der
from sympy.physics import mechanics

x, v, u, t = sp.symbols("x v u t")
q = sp.Function("q")(t)


def rates(model, **point):
    values = {variable: point[variable.name] for variable in model.f.free_symbols}
    return np.array(model.f.xreplace(values), dtype=float).ravel()


def test_a_pendulum_from_plain_symbols():
    theta, omega, tau = sp.symbols("theta omega tau")
    model = Model(
        dynamics={theta: omega, omega: 5.7 * tau - 19.7 * sp.sin(theta) - 0.15 * omega},
        outputs={"angle": theta},
        inputs=[tau],
        domain={omega: (-14, 14)},
    )
    slopes, output_slopes = model.jacobians()
    angle, rate = model.states
    assert slopes == sp.Matrix([[0, 1], [-197 * sp.cos(angle) / 10, sp.Rational(-3, 20)]])
    assert output_slopes == sp.Matrix([[1, 0]])
    assert (model.domain[angle], model.domain[rate]) == ((-sp.oo, sp.oo), (-14, 14))
    assert "omega in [-14, 14]" in repr(model)
    assert r"\dot{\theta} &= \omega" in model._repr_latex_()


@pytest.mark.parametrize("name", obsynth.catalogue())
def test_a_model_survives_json_and_pickle(name):
    model = obsynth.load_model(name)
    for copy in (
        Model(**json.loads(json.dumps(model.to_dict()))),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (copy, copy.f, copy.h, copy.domain) == (model, model.f, model.h, model.domain)
    latex = model._repr_latex_()
    assert latex.count("{") == latex.count("}")


@pytest.mark.parametrize(
    "motion",
    [
        {"dynamics": {"x": "v", "v": "u - x"}},
        {"dynamics": {"x'": v, "der(v)": u - x}},
        {"dynamics": {der(x): v, der(v): u - x}},
        {"dynamics": [v, u - x], "states": [x, v]},
        {"dynamics": {v: u - x, x: v}, "states": [x, v]},
        {"dynamics": sp.Matrix([v, u - x]), "states": sp.Matrix([x, v])},
        {"dynamics": np.array([[0, 1], [-1, 0]]) @ [x, v] + [0, u], "states": [x, v]},
        {"equations": ["der(x) == v", "2*der(v) + der(x) = v + 2*(u - x)"], "states": [x, v]},
        {"equations": [sp.Eq(der(x), v), der(v) + x - u], "states": [x, v]},
        {"equations": sp.Eq(sp.Matrix([der(x), der(v)]), sp.Matrix([v, u - x])), "states": [x, v]},
    ],
)
def test_ways_to_write_the_same_motion(motion):
    model = Model(**motion, outputs={"y": x}, inputs=u)
    assert model.state_names == ("x", "v")
    assert rates(model, x=2, v=3, u=7).tolist() == [3, 5]


def test_functions_of_time_as_states():
    assert Model({q.diff(t): -q}, [q]).to_dict()["dynamics"] == {"q": "-q"}
    swing = Model(states=[q, q.diff(t)], equations=sp.Eq(q.diff(t, 2), -4 * q), outputs=[q])
    assert rates(swing, q=2, q_dot=3).tolist() == [3, -8]


def test_outputs_in_a_list_are_named():
    assert Model({x: v, v: -x}, [x, x + v, x]).output_names == ("x", "y2", "y3")
    assert Model({"y1": "-y1"}, "2*y1").output_names == ("y1_",)


def test_noise_on_a_shared_name_is_the_sensors():
    model = Model({x: v, v: -x}, [x], noise={x: 0.1, v: 0.2})
    assert (model.sensor_noise, model.process_noise) == ({"x": 0.1}, {"v": 0.2})
    both = Model(**model.replace(noise={x: 0.1, der(x): 0.3}).to_dict())
    assert (both.sensor_noise, both.process_noise) == ({"x": 0.1}, {"x": 0.3})


def test_ranges_may_be_intervals_or_open():
    model = Model({x: v, v: -x}, [x], domain={x: sp.Interval(0, sp.pi), v: (None, 3)})
    assert [model.domain[state] for state in model.states] == [(0, sp.pi), (-sp.oo, 3)]


def test_names_that_sympy_or_python_would_take():
    model = Model(
        {"E": "I*S - lambda*E", "S": "N*gamma + θ", "θ": "x₁"},
        {"y": "E"},
        inputs=["I", "N", "x₁"],
        parameters={"lambda": 2, "gamma": "lambda + 1"},
    )
    assert rates(model, E=1, S=2, θ=3, I=4, N=5, **{"x₁": 6}).tolist() == [6, 18, 6]
    dressed = sp.Symbol(r"\dot{\theta}_{1}")
    assert Model({dressed: -dressed}, [dressed]).state_names == ("theta_dot_1",)


def test_discrete_time_gives_the_next_state():
    model = Model({x: x / 2 + t}, [x], time="discrete")
    assert model.discrete
    assert rates(model, x=4, t=1).tolist() == [3]
    assert "x[k+1]" in repr(model)


def test_a_long_chain_of_definitions_in_any_order():
    chain = {f"d{i}": f"d{i + 1} + 1" for i in range(400)} | {"d400": "x"}
    assert rates(Model({x: "d0"}, [x], definitions=chain), x=1).tolist() == [401]


def double_pendulum(method):
    angles, speeds = mechanics.dynamicsymbols("q1:3"), mechanics.dynamicsymbols("w1:3")
    if method == "lagrange":
        speeds = [angle.diff() for angle in angles]
    mass, length, gravity = sp.symbols("m l g", positive=True)
    ground, point = mechanics.ReferenceFrame("N"), mechanics.Point("O")
    point.set_vel(ground, 0)
    bobs, loads = [], []
    for number, (angle, speed) in enumerate(zip(angles, speeds, strict=True)):
        arm = ground.orientnew(f"A{number}", "Axis", [angle, ground.z])
        arm.set_ang_vel(ground, speed * ground.z)
        pivot, point = point, point.locatenew(f"P{number}", length * arm.x)
        point.v2pt_theory(pivot, ground, arm)
        bobs.append(mechanics.Particle(f"B{number}", point, mass))
        loads.append((point, mass * gravity * ground.x))
    if method == "lagrange":
        system = mechanics.LagrangesMethod(
            mechanics.Lagrangian(ground, *bobs), angles, forcelist=loads, frame=ground
        )
        equations = system.form_lagranges_equations()
    else:
        links = [angle.diff() - speed for angle, speed in zip(angles, speeds, strict=True)]
        system = mechanics.KanesMethod(ground, angles, speeds, links)
        system.kanes_equations(bobs, loads)
        state = sp.Matrix([*angles, *speeds])
        equations = sp.Eq(system.mass_matrix_full * state.diff(t), system.forcing_full)
    return Model(
        states=[*angles, *speeds],
        equations=equations,
        outputs=angles,
        parameters={mass: 1.3, length: 0.5, gravity: 9.81},
    )


@pytest.mark.parametrize("method", ["kane", "lagrange"])
def test_mechanics_gives_the_textbook_double_pendulum(method):
    model = double_pendulum(method)
    a, b, wa, wb = 0.7, -0.4, 1.1, 2.3
    mass = [[2, np.cos(a - b)], [np.cos(a - b), 1]]
    force = [
        -(wb**2) * np.sin(a - b) - 2 * 9.81 / 0.5 * np.sin(a),
        wa**2 * np.sin(a - b) - 9.81 / 0.5 * np.sin(b),
    ]
    found = rates(model, **dict(zip(model.state_names, (a, b, wa, wb), strict=True)))
    assert found == pytest.approx([wa, wb, *np.linalg.solve(mass, force)])
    assert model.f.atoms(sp.cos) == {sp.cos(model.states[0] - model.states[1])}


def test_a_mass_that_cancels_must_be_nonzero_on_the_domain():
    tank = {"states": [x, v], "equations": ["der(x) = -x", "x*der(v) = x*v"], "outputs": [v]}
    assert rates(Model(**tank, domain={x: (1, 2)}), x=1.5, v=3).tolist() == [-1.5, 3]
    with pytest.raises(InputError, match="factor x of the mass matrix"):
        Model(**tank, domain={x: (0, 2)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": {x: "-xx", v: 0}}, r"\[dynamics\] x: 'xx' is not declared. Did you mean 'x'"),
        ({"dynamics": [x, v]}, "one entry for each"),
        ({"dynamics": {x: 0, "x'": 0}}, "given twice"),
        ({"dynamics": {x: sp.Symbol("a_{1}") + sp.Symbol("a_1")}}, "both read 'a_1'"),
        ({"dynamics": {x: sp.Function("g")(x).diff(x)}}, "cannot work out"),
        ({"states": [x, u]}, "disagree about u, v"),
        ({"domain": {x: (2, 1)}}, r"\[domain\] x: the range \[2, 1\] is reversed"),
        ({"domain": {x: 3}}, "a pair"),
        ({"domain": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"outputs": {}}, r"no \[outputs\]"),
        ({"outputs": {"t": x}}, "taken by time"),
        ({"inputs": [x]}, "declared twice"),
        ({"inputs": [t]}, "'t' is time"),
        ({"noise": {"y": -1}}, "negative"),
        ({"noise": {x: 1, "x'": 2}}, "given twice"),
        ({"parameters": {"a": "x"}}, "must be a constant"),
        ({"parameters": {"a": 10**5000}}, "too long"),
        ({"definitions": {"a": "b", "b": "a"}}, "a -> b -> a"),
        ({"time": "Discrete"}, "Did you mean 'discrete'"),
        ({"scenario": {"x0": [1]}}, "1 value"),
        ({"domian": {}}, "Did you mean 'domain'"),
        ({"dynamics": {f"x{i}": 0 for i in range(501)}}, "limit of 500"),
    ],
)
def test_a_faulty_declaration_names_its_place(changes, message):
    with pytest.raises(InputError, match=message):
        Model({x: v, v: -x}, {"y": x}).replace(**changes)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("der(q)^2 = q", "linear in the derivatives"),
        ("der(q) + heaviside(der(q)) = q", "linear in the derivatives"),
        ("der(2*q) = q", "not a state"),
        (q.diff(t, 2) + q, r"Add q.diff\(t\)"),
    ],
)
def test_faulty_equations(equation, message):
    with pytest.raises(InputError, match=message):
        Model(states=[q], equations=[equation], outputs=[q])
