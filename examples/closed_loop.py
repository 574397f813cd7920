"""Balance a pendulum upright from its angle alone, with python-control closing the loop.

The controller needs the rate, which a certified observer supplies. The certificate bounds the
estimation error; it says nothing about the stability of the loop.

    pip install control
    python examples/closed_loop.py [figure.png]
"""

import sys

import control
import numpy as np
import obsynth

GRAVITY, FRICTION, MOTOR, MAX_TORQUE = 19.7, 0.15, 5.7, 3.0

# The angle is measured from upright.
model = obsynth.Model(
    dynamics={"theta": "omega", "omega": "motor*tau + gravity*sin(theta) - friction*omega"},
    outputs={"angle": "theta"},
    inputs=["tau"],
    parameters={"gravity": GRAVITY, "friction": FRICTION, "motor": MOTOR},
    noise={"omega": 0.5, "angle": 0.005},
)
design = obsynth.design(model, decay=15)


def swing(t, x, u, params):
    return [x[1], MOTOR * u[0] + GRAVITY * np.sin(x[0]) - FRICTION * x[1]]


plant = control.nlsys(
    swing,
    lambda t, x, u, params: x,
    states=2,
    inputs="tau",
    outputs=["angle", "omega"],
    name="plant",
)
gain, _, _ = control.lqr(plant.linearize([0, 0], [0]), np.diag([10, 1]), 1)
controller = control.nlsys(
    None,
    lambda t, x, estimate, params: np.clip(-gain @ estimate, -MAX_TORQUE, MAX_TORQUE),
    inputs=["theta_hat", "omega_hat"],
    outputs="tau",
    name="controller",
)
# Signals with the same name are connected.
loop = control.interconnect(
    [plant, obsynth.to_control(design), controller],
    inputs=[],
    outputs=["angle", "omega", "theta_hat", "omega_hat", "tau"],
)

start, guess = [0.4, 0.5], [0.0, 0.0]
t = np.linspace(0, 3, 601)
response = control.input_output_response(
    loop,
    t,
    0,
    [start, obsynth.initial_state(design, guess)],
    solve_ivp_kwargs={"rtol": 1e-8, "atol": 1e-10},
)
theta, omega, theta_hat, omega_hat, tau = response.outputs

print(design)
print(f"\nAfter {t[-1]:g} s the angle is {theta[-1]:.1e} rad, from {start[0]} rad.")
print(f"The estimate of the rate is off by {abs(omega[-1] - omega_hat[-1]):.1e} rad/s.")

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (angles, rates, torques) = plt.subplots(3, sharex=True, layout="constrained")
    for axes, true, estimated in ((angles, theta, theta_hat), (rates, omega, omega_hat)):
        axes.plot(t, true, label="plant")
        axes.plot(t, estimated, "--", label="estimate")
    torques.plot(t, tau)
    angles.set(ylabel="angle (rad)")
    rates.set(ylabel="rate (rad/s)")
    torques.set(ylabel="torque (N m)", xlabel="time (s)")
    angles.legend()
    figure.savefig(sys.argv[1])
