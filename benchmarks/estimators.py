"""The EKF, the MHE and campaigns beside FilterPy and do-mpc, on the flexible joint.

Times are processor time, the least of a few repeats. A peer's time counts only once its estimates
have been seen to agree with ours.
"""

import os
import tempfile
import time
import warnings
from unittest import mock

import casadi as ca
import numpy as np
import obsynth as ob

STEP, HORIZON = 0.01, 20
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


def do_mpc_estimator(arrival, noise):
    """The same steps, weights and horizon. Its arrival weight is fixed, at the steady state."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u")
    following = runge_kutta(
        lambda at: ca.DM(A) @ at + ca.DM(B) * u + ca.DM(GRAVITY) * ca.sin(at[2]), x
    )
    model.set_rhs("x", following, process_noise=True)
    model.set_meas("y", x[:2], meas_noise=True)
    model.set_meas("held", u, meas_noise=False)
    model.setup()
    peer = do_mpc.estimator.MHE(model)
    peer.settings.n_horizon, peer.settings.t_step = HORIZON, STEP
    peer.settings.meas_from_data = True
    peer.settings.supress_ipopt_output()
    peer.set_default_objective(np.linalg.inv(arrival), np.linalg.inv(R), P_w=np.linalg.inv(noise))
    peer.setup()
    return peer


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


def mhe_rows():
    own, _ = ours("mhe", 5000, mhe_horizon=HORIZON)
    longer, _ = ours("mhe", 5000, mhe_horizon=10 * HORIZON)
    _, run = ours("mhe", 400, mhe_horizon=HORIZON)
    log = run.log
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # do-mpc's calls
    peer = do_mpc_estimator(filterpy_run(log)[1], linearised_step(np.zeros(4), 0)[2])
    peer.x0 = run.truth[0]  # spares it the start-up
    peer.set_initial_guess()
    estimates, times = [np.zeros(4)], []
    for y, held in zip(log.y[1:], log.u, strict=False):
        began = time.process_time()
        estimates.append(peer.make_step(np.append(y, held)[:, None]).ravel())
        times.append(time.process_time() - began)
    check_agreement("do-mpc", np.array(estimates), run, 0.5)

    def first_use(horizon):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, OBSYNTH_CACHE=cache),
        ):
            ob.compare("flexible-joint", [], baselines=["mhe"], horizon=STEP, mhe_horizon=horizon)

    def with_compiler():
        return sum(os.times()[:4])

    short, long = (
        least(lambda h=h: first_use(h), 3, with_compiler) for h in (HORIZON, 10 * HORIZON)
    )
    return [
        (
            f"MHE step, horizon {HORIZON}, against do-mpc",
            faster(np.median(times) * 1e6, own),
            "50 times faster",
        ),
        ("MHE, 10 times the horizon", f"{longer / own:.1f} times the time", "linear"),
        ("MHE, 10 times the horizon, compiling", f"{long / short:.1f} times the time", "no growth"),
    ]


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
    return [*ekf_rows(), *mhe_rows(), *campaign_rows()]
