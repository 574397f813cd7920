"""The MHE beside fatrop and do-mpc.

Times are processor time, the least of a few repeats. A peer's time counts only once its estimates
have been seen to agree with ours.
"""

import dataclasses
import os
import tempfile
import time
import warnings
from unittest import mock

import casadi as ca
import numpy as np
import obsynth as ob
from estimators import (
    GRAVITY,
    STEP,
    A,
    B,
    R,
    check_agreement,
    faster,
    filterpy_run,
    least,
    linearised_step,
    ours,
    runge_kutta,
)
from fatrop import Fatrop
from obsynth.numeric.filters.mhe import MovingHorizon
from obsynth.numeric.filters.problem import estimation_problem

HORIZON = 20
#: The samples that are left out at the start, and those that are timed.
SKIPPED, WINDOWS = 50, 600
#: A model, the unmeasured state that gets bounds, and the target. With bounds on the double
#: pendulum, fatrop does not converge in every window.
CASES = (
    ("flexible-joint", None, "10 times faster"),
    ("flexible-joint", "omega_l", "10 times faster"),
    ("lorenz", None, ""),
    ("lorenz", "x3", ""),
    ("double-pendulum", None, ""),
)
#: The values to try for fatrop's options. The search starts from the first of each.
OPTIONS = {
    "exact": (False, True),
    "linsol_it_ref": (False, True),
    "linsol_increased_accuracy": (False, True),
    "max_iter": (40,),
}
FREE = {"tolerance": (1e-8, 1e-9, 1e-7, 1e-6), "mu_init": (1e-11,), **OPTIONS}
BOUNDED = {
    "tolerance": (1e-5, 1e-6, 1e-4, 1e-3),
    "bound_push": (1e-4, 1e-2, 1e-6),
    "mu_init": (1e-3, 1e-2, 1e-4),  # from 1e-5 down it diverges, or never returns
    **OPTIONS,
}
#: How far fatrop's estimates may be from ours, in standard deviations of the prediction. With
#: bounds, rounding stops it short of the first figure.
FREE_GAP, BOUNDED_GAP = 1e-6, 1e-3


def fatrop_at_its_best(peer, expected, choices, allowed):
    """The quickest solver that agrees. Its options are searched one at a time."""

    def tried(options):
        solve, found = peer.solver(**options), []
        seconds = least(lambda: found.append(solve(len(expected))), 2)
        gap = np.nan_to_num(np.abs((found[0] - expected) / peer.unit).max(), nan=np.inf)
        return max(gap, allowed), seconds, solve, options

    best = tried({name: values[0] for name, values in choices.items()})
    for name, values in choices.items():
        for value in values[1:]:
            best = min(best, tried(best[3] | {name: value}), key=lambda trial: trial[:2])
    if best[0] > allowed:
        raise RuntimeError(f"fatrop differs by {best[0]:.2g} deviations: it is not the same work")
    return best[2]


def against_fatrop(name, bounded):
    """Bounds cut off the top and the bottom tenth of what the state does."""
    model, run = ob.load_model(name), ob.simulate(name, estimator="ekf")
    problem, log = estimation_problem(model), run.log
    lower, upper = np.full(problem.size, -np.inf), np.full(problem.size, np.inf)
    if bounded:
        row = model.state_names.index(bounded)
        lower[row], upper[row] = np.quantile(run.truth[:, row], [0.1, 0.9])
    problem = dataclasses.replace(problem, lower=lower, upper=upper)
    own = MovingHorizon(problem, HORIZON)

    def advance(memory, first, count):
        part = slice(first, first + count)
        own.run(memory, log.t[part], log.u[part], log.y[part])
        return own.view(memory)["stage"].copy()

    start = own.init(run.truth[0])
    windows, memory = [advance(start, 0, SKIPPED)], start.copy()
    windows = np.array(windows + [advance(memory, SKIPPED + k, 1) for k in range(WINDOWS)])
    search = (BOUNDED, BOUNDED_GAP) if bounded else (FREE, FREE_GAP)
    solve = fatrop_at_its_best(Fatrop(problem, windows), windows["x"][1:, -1], *search)
    pairs = [
        (least(lambda: solve(WINDOWS), 1), least(lambda: advance(start.copy(), SKIPPED, WINDOWS)))
        for _ in range(3)
    ]
    theirs, mine = np.min(pairs, axis=0) / WINDOWS * 1e6
    measured = f"{theirs / mine:.1f} times faster ({mine:.3g} us against {theirs:.0f} us)"
    active = windows["mu"][1:].any(axis=(1, 2)).mean()
    work = f"bounds active in {active:.0%} of windows" if bounded else "no bounds"
    return f"MHE step, {name}, {work}, against fatrop", measured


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


def do_mpc_and_horizon_rows():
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


def measure():
    rows = [(*against_fatrop(name, bounded), target) for name, bounded, target in CASES]
    return [*rows, *do_mpc_and_horizon_rows()]
