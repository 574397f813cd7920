"""Correlated and varying noise, against the exact Kalman filter and exact covariances."""

import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from hypothesis import given
from hypothesis import strategies as st
from linear_plant import P0, A, B, C, D, awkward_samples, linear
from obsynth.codegen.c import cache
from obsynth.symbolic.correlation import bounding_factor
from scipy.linalg import solve_discrete_lyapunov

F, RHO = np.eye(3) + 0.1 * A, 0.8
MODEL = linear("discrete", 0.1).replace(
    domain={"u": [-5, 5]},
    noise={
        "x1": "0.1 + 0.05*u**2",
        "y0": "0.2 + 0.1*sin(t)",
        "y1": "0.1 + abs(u)",
        "u": "0.2*abs(u)",
    },
    outputs={"y0": "x0", "y1": "x1 + 2*x2 + 0.7*u"},
    correlation={"y0": {"y1": RHO}},
)


def exact(t, u, y):
    """Filtered and smoothed estimates, and the filter's deviations."""
    x, P, steps = np.zeros(3), P0, []
    for time, (now,), sample in zip(t, u, y, strict=True):
        levels, has = np.array([0.2 + 0.1 * np.sin(time), 0.1 + abs(now)]), ~np.isnan(sample)
        R = np.outer(levels, levels) * [[1, RHO], [RHO, 1]] + np.diag((0.2 * now * D) ** 2)
        K = P @ C[has].T @ np.linalg.inv((C @ P @ C.T + R)[np.ix_(has, has)])
        m, S = x + K @ (sample - C @ x - D * now)[has], P - K @ C[has] @ P
        Q = np.diag([0, 0.1 + 0.05 * now**2, 0]) ** 2 + np.outer(B, B) * (0.2 * now) ** 2
        x, P = F @ m + B * now, F @ S @ F.T + Q
        steps.append((m, S, x, P))
    smoothed = [steps[-1][0]]
    for m, S, x, P in steps[-2::-1]:
        smoothed.insert(0, m + S @ F.T @ np.linalg.solve(P, smoothed[0] - x))
    return [s[0] for s in steps], smoothed, [np.sqrt(s[1].diagonal()) for s in steps]


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "mhe", "mhe without a compiler"])
def test_filters_and_smoothers_are_exact_with_missing_channels(estimator, monkeypatch):
    if " " in estimator:
        monkeypatch.setenv("CC", "no-such-compiler")
    t, u, y = awkward_samples(np.ones(40))
    log = {"t": t, "u": u[:, 0], "y0": y[:, 0], "y1": y[:, 1]}
    options = {"estimator": estimator[:3], "x0": [0, 0, 0], "P0": P0, "std": True, "gate": 1e3}
    filtered, smoothed, std = map(np.array, exact(t, u, y))
    run = ob.replay(MODEL, log, **options)
    assert run.estimate == pytest.approx(filtered, abs=1e-6)
    assert run.std == pytest.approx(std, abs=1e-6)
    assert ob.replay(MODEL, log, smooth=True, **options).estimate == pytest.approx(
        smoothed, abs=1e-6
    )


GPS = ob.Model(
    {"x": "-0.1*x"}, {"y": "x"}, inputs=["s"], domain={"s": [0, 10]}, noise={"x": 0.01, "y": "s"}
)


@pytest.mark.parametrize("estimator", ["ekf", "mhe", "guarded"])
def test_the_gate_goes_by_the_logged_level(estimator):
    t, y, s = np.arange(100.0), np.zeros(100), np.full(100, 0.01)
    y[[50, 70]], s[50] = 1, 2
    source = ob.design(GPS, "polytopic", decay=0.2) if estimator == "guarded" else GPS
    run = ob.replay(source, {"t": t, "y": y, "s": s}, estimator=estimator, gate=5)
    assert np.flatnonzero(run.gated).tolist() == [70]
    assert np.abs(run["x"]).max() < 1e-3


def test_simulated_noise_has_the_declared_covariance():
    model = MODEL.replace(outputs={"y0": "x0", "y1": "x1"})
    run = ob.simulate(model, estimator="ekf", x0=[0, 0, 0], inputs={"u": "2*sin(t/7)"}, horizon=2e4)
    (u,), x, t = run.log.u.T, run.truth, run.t
    sensors = (run.log.y - x[:, :2]).T / [0.2 + 0.1 * np.sin(t), 0.1 + abs(u)]
    assert np.cov(sensors) == pytest.approx(np.array([[1, RHO], [RHO, 1]]), abs=0.03)
    missed = x[1:, 1] - (x @ F.T)[:-1, 1] - u[:-1]
    assert np.std(missed / np.hypot(0.1 + 0.05 * u**2, 0.2 * u)[:-1]) == pytest.approx(1, abs=0.02)


def test_exported_c_follows_the_levels(tmp_path):
    try:
        cc = list(cache.compiler())
    except cache.NoCompilerError:
        pytest.skip("no C compiler")
    _, u, y = awkward_samples(np.ones(20))
    ob.export(MODEL, tmp_path, estimator="ekf", name="o", P0=P0, x0=[0, 0, 0])
    (tmp_path / "main.c").write_text(
        '#include "o.c"\n#include <stdio.h>\nint main(void) { o_state s; double v[3], x[3];'
        'o_init(&s, 0); while (scanf("%lf %lf %lf", v, v + 1, v + 2) == 3) {'
        'o_step(&s, v, v + 1, x); printf("%.15g %.15g %.15g ", x[0], x[1], x[2]); } return 0; }'
    )
    output_of(*cc, "main.c", "-lm", "-o", "run", cwd=tmp_path)
    given = " ".join(map(str, np.hstack([u, y]).ravel().tolist())).encode()
    found = np.array(output_of(tmp_path / "run", input=given).split(), float).reshape(-1, 3)
    assert found == pytest.approx(np.array(exact(np.arange(20), u, y)[0]), abs=1e-8)


def pair(rho, second="0.2"):
    return ob.Model(
        {"x": "0.95*x"},
        {"a": "x", "b": "x"},
        inputs=["s"],
        time="discrete",
        domain={"s": [0, 0.2]},
        noise={"x": 0.05, "a": 0.1, "b": second},
        correlation={"a": {"b": rho}},
    )


def steady_rms(design, rho, second):
    L, levels = design.gain, np.array([0.1, second])
    R = np.outer(levels, levels) * [[1, rho], [rho, 1]]
    return solve_discrete_lyapunov(0.95 - L @ np.ones((2, 1)), L @ R @ L.T + 0.05**2).item() ** 0.5


@pytest.mark.parametrize("rho", [-0.9, 0.95])
def test_the_gain_and_the_rms_bound_use_the_correlation(rho):
    design, unaware = (ob.design(pair(r), "polytopic", decay=0.06) for r in (rho, 0))
    true = steady_rms(design, rho, 0.2)
    assert true <= design.rms_bounds["x"] < 1.02 * true
    assert true < 0.97 * steady_rms(unaware, rho, 0.2)


def test_the_rms_bound_holds_when_one_of_two_cancelling_sensors_grows_quiet():
    """The gain for constant levels relies on the cancellation, so its worst level is the least."""
    fixed = ob.design(pair(0.99), "polytopic", decay=0.06)
    design = type(fixed)(pair(0.99, "s"), "polytopic", fixed._record)
    assert fixed.rms_bounds["x"] < steady_rms(design, 0.99, 0) <= design.rms_bounds["x"]


THREE = ob.Model(
    {"x": "-x"},
    dict.fromkeys("abc", "x"),
    inputs=["p", "q"],
    domain={"p": [0, 1], "q": [0, 1]},
    noise={"a": "p", "b": "p", "c": "q"},
    correlation={"a": {"b": 0.9, "c": -0.7}, "b": {"c": -0.5}},
)


@given(st.floats(0, 1), st.floats(0, 1))
def test_the_bounding_covariance_covers_every_level(p, q):
    factor, levels = bounding_factor(THREE), np.array([p, p, q])
    true = np.outer(levels, levels) * THREE.sensor_correlation
    assert np.linalg.eigvalsh(factor @ factor.T - true).min() >= 0
