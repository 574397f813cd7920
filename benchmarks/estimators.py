"""The EKF beside FilterPy and hand-written C, the EKF and its guard at 200 states, and campaigns.

Times are processor time, the least of a few repeats. A peer's time counts only once its estimates
have been seen to agree with ours.
"""

import ctypes
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import obsynth as ob
from families import FAMILIES
from obsynth.codegen.backends import load
from obsynth.codegen.c.cache import load_library
from obsynth.numeric.runtime.estimators import select

STEP = 0.01
A = np.array([[0, 1, 0, 0], [-48.6, -1.25, 48.6, 0], [0, 0, 0, 1], [19.5, 0, -19.5, 0]])
B, C = np.array([0, 21.6, 0, 0]), np.eye(2, 4)
GRAVITY = np.array([0, 0, 0, -3.33])
W, R = np.diag([0, 0.05, 0, 0.05]) ** 2, np.diag([0.01, 0.05]) ** 2
P0 = np.eye(4)


def least(work, repeats=3, clock=time.process_time):
    times = []
    for _ in range(repeats):
        began = clock()
        work()
        times.append(clock() - began)
    return min(times)


def ours(name, steps, **options):
    """Microseconds a step, and the run."""
    found = [
        ob.compare("flexible-joint", [], baselines=[name], horizon=steps * STEP, P0=P0, **options)
        for _ in range(3)
    ]
    return min(each.scores[name].us_per_step for each in found), found[0].runs[name]


def runge_kutta(rate, x):
    k1 = rate(x)
    k2 = rate(x + STEP / 2 * k1)
    k3 = rate(x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * (k2 + k3) + rate(x + STEP * k3))


def linearised_step(x, u):
    """The next state, the transition matrix and the process noise, by hand in NumPy."""

    def rate(both):
        slope = A @ both
        slope[:, 0] += B * u + GRAVITY * np.sin(both[2, 0])
        slope[3, 1:] += GRAVITY[3] * np.cos(both[2, 0]) * both[2, 1:]
        return slope

    both = runge_kutta(rate, np.column_stack([x, np.eye(4)]))
    transition = both[:, 1:]
    half = (np.eye(4) + transition) / 2
    noise = STEP / 6 * (W + 4 * half @ W @ half.T + transition @ W @ transition.T)
    return both[:, 0], transition, noise


def filterpy_run(log, with_model=True):
    from filterpy.kalman import ExtendedKalmanFilter

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            if with_model:
                self.x, self.F, self.Q = linearised_step(self.x, u)

    peer = Filter(dim_x=4, dim_z=2)
    peer.x, peer.P, peer.R = np.zeros(4), P0.copy(), R
    estimates = np.empty((len(log), 4))
    for row, y in enumerate(log.y):
        if row:
            peer.predict(log.u[row - 1, 0])
        peer.update(y, lambda x: C, lambda x: x[:2])
        estimates[row] = peer.x
    return estimates, peer.P


def check_agreement(peer, theirs, run, share):
    """Over the second half, they must differ by less than this share of our own error."""
    late = slice(len(theirs) // 2, len(theirs))
    gap = np.linalg.norm(theirs[late] - run.estimate[late]) / np.linalg.norm(run.error[late])
    if not gap < share:
        raise RuntimeError(f"{peer} differs by {gap:.2g} of the error: it is not the same work")


def faster(theirs, own):
    return f"{theirs / own:,.0f} times faster ({own:.3g} us against {theirs:,.0f} us)"


def ekf_rows():
    own, _ = ours("ekf", 100_000)
    longer, _ = ours("ekf", 1_000_000)
    _, run = ours("ekf", 3000)
    check_agreement("FilterPy", filterpy_run(run.log)[0], run, 1e-3)
    whole = least(lambda: filterpy_run(run.log)) / len(run) * 1e6
    bare = least(lambda: filterpy_run(run.log, with_model=False)) / len(run) * 1e6
    return [
        ("EKF step, against FilterPy", faster(whole, own), "20 times faster"),
        ("EKF step, against FilterPy's algebra alone", faster(bare, own), ""),
        ("EKF, 10 times the steps", f"{10 * longer / own:.1f} times the time", "linear"),
    ]


def hand_written_rows():
    log = ob.simulate("flexible-joint", estimator="ekf", horizon=20_000 * STEP).log
    samples = [np.ascontiguousarray(part) for part in (log.t, log.u, log.y)]
    backend, found = select("flexible-joint", "ekf", P0=P0).backend, np.empty((3, len(log), 4))
    source = Path(__file__).with_name("flexible_joint_ekf.c").read_text()

    def by_hand(native, estimates):
        run = load_library(source, native=native).run  # at -O3, as any short source
        arrays = [ctypes.c_void_p(array.ctypes.data) for array in (*samples, estimates)]
        return lambda: run(ctypes.c_longlong(len(log)), *arrays)

    works = [lambda: backend.run(backend.init(np.zeros(4)), *samples, found[0])]
    works += [by_hand(False, found[1]), by_hand(True, found[2])]
    rounds = [[least(work, 1) for work in works] for _ in range(100)]
    own, same, native = np.min(rounds, axis=0) / len(log) * 1e6
    if not np.abs(found - found[0]).max() < 1e-11:
        raise RuntimeError("the hand-written EKF gives other estimates: it is not the same work")
    return [
        (f"EKF step, against hand-written C {how}", f"{own / us:.2f} times its {us:.3f} us", target)
        for how, us, target in (
            ("with the same flags", same, "at most 1.2"),
            ("built with -O3 -march=native", native, "at most 2"),
        )
    ]


def with_compiler():
    return sum(os.times()[:4])


def first_use(selection, log):
    """Seconds to build and to compile into an empty cache, and milliseconds a step."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, OBSYNTH_CACHE=cache):
        began, kernel = with_compiler(), selection.kernel()
        built, backend = with_compiler(), load(kernel)
        compiled, guess = with_compiler(), np.zeros(kernel.guess_size)
    step = least(lambda: backend.run(backend.init(guess), log.t, log.u, log.y)) / len(log)
    return built - began, compiled - built, step * 1e3


def large_rows(families=("chain", "rod")):
    rows = []
    for family in families:
        design = ob.design(FAMILIES[family](200))
        log = ob.simulate(design, horizon=50 * STEP).log
        ekf, guard, observer = (
            first_use(select(design, kind), log) for kind in ("ekf", "guarded", "observer")
        )
        text = "{:.1f} s to build, {:.1f} s to compile, {:.2g} ms a step"
        ratio = f", {guard[2] / (ekf[2] + observer[2]):.2f} times the observer's and the EKF's"
        rows += [
            (f"EKF, {family} of 200 states", text.format(*ekf), ""),
            (f"guarded EKF, {family} of 200 states", text.format(*guard) + ratio, ""),
        ]
    return rows


def campaign_rows():
    design = ob.design("flexible-joint", "polytopic")

    def seconds(trials, workers=1, clock=time.process_time):
        return least(lambda: ob.campaign(design, trials=trials, workers=workers), 1, clock)

    seconds(2)
    few, many, cores = seconds(30), seconds(300), os.cpu_count()
    alone, together = (seconds(1000, count, time.perf_counter) for count in (1, cores))
    return [
        ("campaign, 10 times the trials", f"{many / few:.1f} times the time", "linear"),
        (
            f"campaign of 1,000 trials, {cores} workers against 1",
            f"{alone / together:.1f} times faster ({together:.0f} s by the clock)",
            "",
        ),
    ]


def measure():
    return [*ekf_rows(), *hand_written_rows(), *large_rows(), *campaign_rows()]
