import runpy
import sys

import numpy as np
import obsynth
import pytest
import scipy.signal

control = pytest.importorskip("control")

A, B = np.array([[0.1, 1], [-2, -1 / 3]]), np.array([[0, 1], [-1, 21.0]])
C, D = np.array([[1.0, 0]]), np.array([[0.25, 1e-7]])


def matrices(model):
    signals = [variable for variable in model.domain if variable not in (*model.states, model.t)]
    return [
        np.array(rows.jacobian(variables), dtype=float).tolist()
        for rows in (model.f, model.h)
        for variables in (model.states, signals)
    ]


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_a_state_space_keeps_its_matrices(dt):
    model = obsynth.from_control(control.ss(A, B, C, D, dt))
    assert matrices(model) == [matrix.tolist() for matrix in (A, B, C, D)]
    assert model.discrete == bool(dt)
    assert (*model.state_names, *model.input_names, *model.output_names) == (
        "x0", "x1", "u0", "u1", "y0",
    )  # fmt: skip
    assert obsynth.from_control(scipy.signal.StateSpace(A, B, C, D)).f == model.f


def test_labels_and_options_carry_over():
    system = control.ss(
        A,
        B,
        C,
        D,
        states=["pos", "rate (m/s)"],
        inputs=["force", "wind"],
        outputs="pos",
        name="cart",
    )
    model = obsynth.from_control(
        system, disturbances=["wind"], domain={"wind": (-1, 1)}, noise={"pos": 0.1}
    )
    assert (model.name, model.state_names) == ("cart", ("pos", "rate_m_s"))
    assert (model.input_names, model.sensor_noise) == (("force",), {"pos": 0.1})
    with pytest.raises(obsynth.InputError, match="Did you mean 'wind'"):
        obsynth.from_control(system, unknown_inputs=["wnd"])
    with pytest.raises(obsynth.InputError, match=r"control\.ss"):
        obsynth.from_control(control.tf(1, [1, 1]))


def test_a_linear_observer_is_luenbergers():
    design = obsynth.design(obsynth.from_control(control.ss(A, B, C, D)), decay=2)
    z, u, y = np.array([0.3, -1]), np.array([2, 0.5]), np.array([0.7])
    expected = A @ z + B @ u + design.gain @ (y - C @ z - D @ u)
    result = obsynth.to_casadi(design)(z=z, t=0, u=u, y=y)
    assert result["rate"].full().ravel() == pytest.approx(expected)
    system = obsynth.to_control(design)
    assert system.dynamics(0, z, [*u, *y]) == pytest.approx(expected)
    assert (system.input_labels, system.output_labels) == (["u0", "u1", "y0"], ["x0_hat", "x1_hat"])
    with pytest.raises(obsynth.InputError, match="Design again"):
        obsynth.to_control(design, dt=0.1)
    with pytest.raises(obsynth.InputError, match=r"u: .*u0, u1"):
        obsynth.initial_state(design, u=[1])


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("henon", {}, 1),
        ("pendulum", {"decay": 3}, 0.01),
        ("pendulum", {"decay": 3, "dt": 0.01}, 0.01),
        ("pendulum", {"decay": 3, "startup_decay": 8, "switch_time": 0.3}, 0.01),
        ("pendulum", {"decay": 3, "startup_decay": 8, "switch_time": 0.3, "dt": 0.01}, 0.01),
        ("pendulum", {"decay": 3, "method": "reduced-order"}, 0.01),
    ],
)
def test_python_control_runs_it_to_the_numbers_of_replay(designed, name, options, step):
    design = designed(name, **options)
    count = len(design.model.inputs)
    t = step * np.arange(60)
    signals = np.array([0.5 + 0.3 * np.sin(5 * t + k) for k in range(count + 1)])
    run = obsynth.replay(design, np.c_[t, signals.T], x0=[0.2, -0.1], interpolate_inputs=True)
    start = obsynth.initial_state(design, [0.2, -0.1], u=signals[:count, 0], y=signals[count:, 0])
    response = control.input_output_response(
        obsynth.to_control(design), t, signals, start, solve_ivp_kwargs={"rtol": 1e-7, "atol": 1e-9}
    )
    expected = np.array([run[state] for state in design.model.state_names])
    assert response.outputs == pytest.approx(expected, abs=2e-3)


def test_a_discrete_models_t_counts_steps_whatever_the_period():
    design = obsynth.design(
        obsynth.Model({"x": "x/2 + t"}, {"y": "x"}, time="discrete"), "polytopic"
    )
    system = obsynth.to_control(design, dt=0.1)
    assert system.dynamics(0.7, [0], [0]) == pytest.approx([7])


def test_the_example_balances_the_pendulum(root, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["closed_loop.py"])
    result = runpy.run_path(str(root / "examples" / "closed_loop.py"))
    assert abs(result["theta"][-1]) < 1e-3
    assert abs(result["omega"][-1] - result["omega_hat"][-1]) < 1e-6
