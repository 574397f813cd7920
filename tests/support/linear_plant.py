"""A linear plant with feedthrough, and its exact discretisation."""

import numpy as np
import obsynth as ob
from scipy.linalg import expm

A, B = np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, -0.5]]), np.array([0, 1, 0.5])
C, D = np.array([[1, 0, 0], [0, 1, 2]]), np.array([0, 0.7])
P0 = np.array([[2, 0.3, 0], [0.3, 1, 0], [0, 0, 0.5]])


def linear(time, scale=1):
    rows = scale * A + (np.eye(3) if time == "discrete" else 0)
    return ob.Model(
        {
            f"x{i}": " + ".join([*(f"{a}*x{j}" for j, a in enumerate(row)), f"{b}*u"])
            for i, (row, b) in enumerate(zip(rows, B, strict=True))
        },
        {"y0": "x0", "y1": "x1 + 2*x2 + 0.7*u"},
        inputs=["u"],
        noise={"x1": 0.3, "y0": 0.1, "y1": 0.2},
        time=time,
    )


def awkward_samples(steps):
    random = np.random.default_rng(0)
    y = random.normal(size=(len(steps), 2))
    y[random.random(y.shape) < 0.25] = np.nan
    return np.cumsum(steps), random.normal(size=(len(steps), 1)), y


def van_loan(h):
    blocks = expm(h * np.block([[-A, np.diag([0, 0.09, 0])], [np.zeros((3, 3)), A.T]]))
    held = expm(h * np.block([[A, B[:, None]], [np.zeros((1, 4))]]))
    return held[:3, :3], held[:3, 3], blocks[3:, 3:].T @ blocks[:3, 3:]
