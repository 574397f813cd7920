"""Models with algebraic equations: their declaration, their simulation, and who refuses them."""

import json

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from obsynth.numeric.methods import METHODS, method_named
from obsynth.numeric.plant.experiments import plan
from obsynth.numeric.plant.scales import scales
from obsynth.numeric.plant.trajectories import sample_plant
from obsynth.symbolic.language.implicit import rate_map
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

OTHER_METHODS = [name for name in METHODS if name not in ("unknown-input", "proportional-integral")]


def implicit(*equations, outputs=("a",), **more):
    return ob.Model(states=["a", "b"], equations=equations, outputs=outputs, **more)


def test_rows_are_put_in_the_order_of_the_states():
    model = implicit("0 = a - 2*b", "3*der(b) = -a")
    a, b = model.states
    assert model.mass == sp.diag(0, 1)
    assert model.f == sp.Matrix([a - 2 * b, -a / 3])
    assert "0 = a - 2*b" in repr(model) and "0 &= a - 2 b" in model._repr_latex_()
    assert ob.Model(**model.to_dict()).mass == model.mass
    assert implicit("der(a) + der(b) = a", "der(b) = b").mass is None


def test_a_constraint_hidden_between_two_equations_is_found():
    model = implicit("der(a) + pi*der(b) = -a", "2*der(a) + 2*pi*der(b) = b")
    a, b = model.states
    assert model.mass == sp.Matrix([[1, sp.pi], [0, 0]])
    assert sp.solve(model.f[1], b) == [-2 * a]
    assert model.f[0].subs(b, -2 * a) == -a


def test_sympy_equations_may_be_algebraic():
    a, b, w = sp.symbols("a b w")
    model = ob.Model(
        states=[a, b],
        equations=[sp.Eq(ob.der(a), b), a + b - w],
        unknown_inputs=[w],
        outputs=[a],
    )
    assert model.mass == sp.diag(1, 0)


def test_matrices_give_the_same_model_as_equations():
    given = ob.Model.from_matrices(
        E=np.diag([1, 1, 1, 0]),
        A=[[-1, 1, 0, 0], [-1, 0, 0, 1], [0, -1, -1, 0], [0, 0, 0, 1]],
        B=[[1, 0], [0, 1], [0, 0], [1, 0]],
        F=sp.Matrix([[0, 0], [0, 1], [0, 0], [0, 1]]),
        H=[0, 0, 0, -0.15],
        phi="sin(x3)",
        C=[[1, 0, 0, 0], [0, 0, 1, 1]],
        G=np.diag([1.0, 0]),
    )
    written = ob.load_model("descriptor")
    assert (given.mass, given.f, given.h) == (written.mass, written.f, written.h)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: implicit("a*der(a) + der(b) = 0", "a*der(a) + der(b) = b"), "not constant"),
        (lambda: implicit("a = 1", "b = 2"), "no equation holds a derivative"),
        (lambda: implicit("der(a) = b", "a = b", noise={"b": 1}), "b follows from an algebraic"),
        (lambda: ob.Model.from_matrices(np.eye(2), [1, 0], B=[1, 2, 3]), "B is 3 x 1"),
        (lambda: ob.Model.from_matrices([[1, 2], [3]], [1, 0]), "rows of equal length"),
        (lambda: ob.Model.from_matrices(np.eye(2), [1, 0], phi="x1^2"), "Give H"),
        (lambda: ob.Model.from_matrices(np.eye(2), [1, 0], nose={}), "unknown argument"),
    ],
)
def test_bad_declarations_are_refused(make, message):
    with pytest.raises(ob.InputError, match=message):
        make()


def test_a_coupled_mass_starts_consistently_and_follows_the_closed_form():
    model = implicit("der(a) + der(b) = -a", "0 = b - 2*a")
    run = sample_plant(plan(model, x0=[3, 0], horizon=2, step=0.01))
    np.testing.assert_allclose(run.x, np.exp(-run.t / 3)[:, None] * [1, 2], rtol=1e-9)


def test_a_kink_in_the_algebraic_state_is_solved():
    model = implicit("der(a) = -1", "0 = 2*b + abs(b) - a")
    a, b = sample_plant(plan(model, x0=[1, -5], horizon=2, step=0.1)).x.T
    np.testing.assert_allclose(b, np.where(a > 0, a / 3, a), atol=1e-12)


def test_a_diode_under_a_square_wave_agrees_with_scipy():
    def current(voltage):
        return 1e-6 * np.expm1(voltage / 0.026)

    def junction(a, u):
        return brentq(lambda b: u - a - b - current(b), -20, 1, xtol=1e-14)

    model = implicit(
        "der(a) = i - a",
        "0 = u - a - b - i",
        definitions={"i": "1e-6*(exp(b/0.026) - 1)"},
        inputs=["u"],
    )
    wave = {"u": "5 if t < 1.005 or t > 2.005 else -5"}
    run = sample_plant(plan(model, x0=[0, 0], horizon=3, step=0.01, inputs=wave))
    a, b = run.x.T
    assert run.diverged_at is None
    np.testing.assert_allclose(a + b + current(b), run.u[:, 0], atol=1e-10)
    peer = solve_ivp(
        lambda _, x: current(junction(x[0], 5)) - x, (0, 1), [0], rtol=1e-10, atol=1e-12
    )
    assert a[100] == pytest.approx(peer.y[0, -1], rel=1e-7)


def test_an_equation_that_loses_its_solution_ends_the_run():
    run = sample_plant(
        plan(implicit("der(a) = -1", "0 = b^2 - a"), x0=[1, 1], horizon=2, step=0.03)
    )
    assert run.diverged_at == pytest.approx(1, abs=0.04)


def test_actuator_noise_moves_the_plant_and_is_hidden_from_the_log():
    model = implicit(
        "der(a) = -a", "0 = b - u", outputs=["b"], inputs=["u"], noise={"u": 0.1, "b": 0.2}
    )
    run = sample_plant(plan(model, x0=[0, 0], horizon=100, step=0.01, inputs={"u": 1}))
    assert (run.u == 1).all()
    assert run.x[:, 1].std() == pytest.approx(0.1, rel=0.05)
    assert (run.y[:, 0] - run.x[:, 1]).std() == pytest.approx(0.2, rel=0.05)


def test_a_higher_index_has_an_observer_but_no_simulation():
    model = implicit("der(a) = b", "0 = a - sin(t)", outputs=["b"])
    design = ob.design(model, "unknown-input")
    assert design.certified
    for attempt in (lambda: ob.simulate(design), lambda: ob.compare(model, design)):
        with pytest.raises(ob.InputError, match=r"index is above 1.*0 = a - sin\(t\)"):
            attempt()


@pytest.mark.parametrize("method", OTHER_METHODS)
def test_methods_that_take_f_for_the_rate_refuse(method):
    model = implicit("der(a) = b - a", "0 = -a - b", hum_hz=[1])
    with pytest.raises(ob.ObsynthError, match="algebraic equation"):
        ob.design(model, method)
    with pytest.raises(ob.ObsynthError, match="algebraic equation"):
        method_named(method).check(model, {})


def test_a_saved_design_does_not_pass_for_a_model_with_the_same_f_and_a_mass(tmp_path):
    saved = ob.design(implicit("der(a) = b - a", "der(b) = -a - b"), "polytopic").to_dict()
    saved["model"]["equations"][1] = "0 = -a - b"
    (tmp_path / "design.json").write_text(json.dumps(saved))
    with pytest.raises((ob.InputError, ob.CertificateError), match="algebraic equation"):
        ob.load_design(tmp_path / "design.json")


def test_the_scales_do_not_depend_on_how_an_algebraic_equation_is_written():
    plain, enlarged = (
        scales(implicit("der(a) = b - 3*a", f"0 = {factor}*(a - 2*b)")) for factor in (1, 1e6)
    )
    assert enlarged.rate == pytest.approx(plain.rate)
    np.testing.assert_allclose(enlarged.states, plain.states)


def test_the_rate_map_differentiates_the_constraint():
    # a' = f0 and 0 = a - 2 b give b' = f0 / 2.
    assert rate_map(sp.diag(1, 0), sp.Matrix([[-3, 1], [1, -2]])) == sp.Matrix([[2, 0], [1, 0]]) / 2
