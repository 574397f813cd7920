"""Simulation of the flexible joint and its observer beside other ways to do it, and a long replay.

Times are processor time, the least of a few repeats. A peer's time counts only once its result has
been seen to agree with ours.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import obsynth as ob
from scipy.integrate import solve_ivp

STEP, STEPS = 0.01, 1_000_000
START = np.array([0.5, 0, 1, 0, 0, 0, 0, 0])

#: Each row holds what a run does: the state, the estimate, t, u and y.
HAND_WRITTEN = """
#include <math.h>
static inline void plant(const double *x, double u, double *d)
{
    d[0] = x[1];
    d[1] = 48.6 * (x[2] - x[0]) - 1.25 * x[1] + 21.6 * u;
    d[2] = x[3];
    d[3] = 19.5 * (x[0] - x[2]) - 3.33 * sin(x[2]);
}
static inline void rate(const double *L, const double *x, double u, double *d)
{
    plant(x, u, d);
    plant(x + 4, u, d + 4);
    for (int i = 0; i < 4; ++i)
        d[4 + i] += L[2 * i] * (x[0] - x[4]) + L[2 * i + 1] * (x[1] - x[5]);
}
void loop(long steps, double h, const double *restrict L, double *restrict x)
{
    double k1[8], k2[8], k3[8], k4[8], w[8], first = 0;
    for (long k = 0; k < steps; ++k, x += 12) {
        const double middle = 0.3 * sin(2 * (k + 0.5) * h), last = 0.3 * sin(2 * (k + 1) * h);
        rate(L, x, first, k1);
        for (int i = 0; i < 8; ++i) w[i] = x[i] + h / 2 * k1[i];
        rate(L, w, middle, k2);
        for (int i = 0; i < 8; ++i) w[i] = x[i] + h / 2 * k2[i];
        rate(L, w, middle, k3);
        for (int i = 0; i < 8; ++i) w[i] = x[i] + h * k3[i];
        rate(L, w, last, k4);
        double *next = x + 12;
        for (int i = 0; i < 8; ++i) next[i] = x[i] + h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
        next[8] = (k + 1) * h;
        next[9] = first = last;
        next[10] = next[0];
        next[11] = next[1];
    }
}
"""


def per_step(work, steps, repeats=3):
    """Microseconds a step, and the result."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work(steps)
        times.append(time.process_time() - began)
    return 1e6 * min(times) / steps, result


def joint_rate(gain):
    plant = np.array([[0, 1, 0, 0], [-48.6, -1.25, 48.6, 0], [0, 0, 0, 1], [19.5, 0, -19.5, 0]])
    correction = gain @ np.eye(2, 4)
    joint = np.block([[plant, np.zeros((4, 4))], [correction, plant - correction]])

    def rate(t, x):
        slope = joint @ x
        slope[1::4] += 21.6 * 0.3 * np.sin(2 * t)
        slope[3::4] -= 3.33 * np.sin(x[2::4])
        return slope

    return rate


def numpy_loop(rate, steps):
    rows = np.tile(START, (steps + 1, 1))
    for k in range(steps):
        t, x = k * STEP, rows[k]
        k1 = rate(t, x)
        k2 = rate(t + STEP / 2, x + STEP / 2 * k1)
        k3 = rate(t + STEP / 2, x + STEP / 2 * k2)
        rows[k + 1] = x + STEP / 6 * (k1 + 2 * (k2 + k3) + rate(t + STEP, x + STEP * k3))
    return rows


def c_loop(gain, folder):
    source, library = Path(folder, "loop.c"), Path(folder, "loop.so")
    source.write_text(HAND_WRITTEN)
    subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    loop = ctypes.CDLL(str(library)).loop
    loop.argtypes = [ctypes.c_long, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p]
    gain = np.ascontiguousarray(gain)

    def run(steps):
        rows = np.empty((steps + 1, 12))
        rows[0] = [*START, 0, 0, *START[:2]]
        loop(steps, STEP, gain.ctypes.data, rows.ctypes.data)
        return rows

    return run


def dop853(rate, steps, tolerance):
    t = STEP * np.arange(steps + 1)
    return solve_ivp(rate, (0, t[-1]), START, "DOP853", t, rtol=tolerance, atol=tolerance).y.T


def simulation_rows(folder):
    design = ob.design("flexible-joint", "polytopic")
    rate = joint_rate(design.gain)

    def ours(steps, **options):
        return ob.simulate(design, horizon=steps * STEP, step=STEP, **{"noise": False} | options)

    ours(1)
    loop, cost, by_hand = c_loop(design.gain, folder), np.inf, np.inf
    for _ in range(10):  # in turns, so that both meet the same load on the machine
        (first, run), (second, rows) = per_step(ours, STEPS, 1), per_step(loop, STEPS, 1)
        cost, by_hand = min(cost, first), min(by_hand, second)
    mine = np.hstack([run.truth, run.estimate])
    whole = np.column_stack([mine, run.t, run.log.u, run.log.y])
    np.testing.assert_allclose(whole[:10_000], rows[:10_000], atol=1e-9)
    by_numpy, rows = per_step(lambda steps: numpy_loop(rate, steps), 10_000)
    np.testing.assert_allclose(mine[:10_001], rows, atol=1e-9)

    exact = dop853(rate, 10_000, 1e-13)
    error = np.abs(mine[:10_001] - exact).max()
    # The loosest tolerance, in half decades, at which DOP853 is as accurate.
    tolerances = 10 ** np.arange(-3, -13, -0.5)
    equal = next(x for x in tolerances if np.abs(dop853(rate, 10_000, x) - exact).max() <= error)
    by_scipy, _ = per_step(lambda steps: dop853(rate, steps, equal), 10_000)

    noisy, _ = per_step(lambda steps: ours(steps, noise=True), STEPS)
    short, _ = per_step(lambda steps: ours(steps, keep=100), STEPS)
    long, _ = per_step(lambda steps: ours(steps, keep=100), 10 * STEPS, 2)
    with mock.patch.dict(os.environ, CC="no-compiler"):
        # A slightly different step keeps the compiled simulation from being reused.
        slow, _ = per_step(
            lambda steps: ob.simulate(design, horizon=steps * STEP, step=0.99999 * STEP), 50_000
        )
    work = "simulation, 1e6 steps"
    return [
        (
            f"{work}, against a C loop",
            f"{cost / by_hand:.2f} times its {by_hand:.2f} us",
            "at most 2",
        ),
        (f"{work}, against a NumPy loop", f"{by_numpy / cost:.0f} times faster", ""),
        (
            f"{work}, against DOP853 at equal error ({error:.0e})",
            f"{by_scipy / cost:.0f} times faster",
            "",
        ),
        (f"{work}, with noise", f"{noisy / cost:.2f} times the time", ""),
        ("simulation with no compiler", f"{slow / noisy:.0f} times the time", ""),
        ("simulation, ten times the steps", f"{10 * long / short:.1f} times the time", "about 10"),
    ]


def replay_cost(design, rows, folder):
    """Processor seconds and peak megabytes of `obsynth replay`, from a CSV file to a CSV file."""
    log = Path(folder, "log.csv")
    with log.open("w") as file:
        file.write("t,I,V\n")
        for first in range(0, rows, 100_000):
            t = 0.1 * np.arange(first, min(first + 100_000, rows))
            table = np.column_stack([t, 3 * np.sin(0.05 * t), 3.7 + 0.1 * np.sin(0.05 * t)])
            file.write("%.1f,%.4f,%.4f\n" * len(t) % tuple(table.ravel().tolist()))
    command = [sys.executable, "-m", "obsynth", "replay", design, log, "-o", "out.csv"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("obsynth replay failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6


def replay_rows(folder):
    design = Path(folder, "design.json")
    ob.design("battery", decay=0.01).save(design)
    replay_cost(design, 100, folder)
    (start, _), (short, _), (long, megabytes) = (
        replay_cost(design, rows, folder) for rows in (100, 10**6, 10**7)
    )
    growth = f"{(long - start) / (short - start):.1f} times the time ({long:.0f} s)"
    return [
        ("replay, CSV to CSV, 1e7 rows against 1e6", growth, "about 10"),
        ("replay of 1e7 rows, peak memory", f"{megabytes:.0f} MB", "under 1000 MB"),
    ]


def measure():
    with tempfile.TemporaryDirectory() as folder:
        # First, because a child's peak memory starts from that of its parent.
        replayed = replay_rows(folder)
        return simulation_rows(folder) + replayed
