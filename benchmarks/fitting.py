"""`fit`: how often its standard errors cover the truth, and its speed beside SciPy and FilterPy.

The logs come from NumPy, with ten substeps to a sample. Times are processor time with the C
compiler's, from an empty compile cache. The peer stops as soon as it is within a standard error of
our values.
"""

import os
import tempfile
import time
from unittest import mock

import numpy as np
import obsynth as ob
from scipy.optimize import minimize

STEP, SEEDS = 0.01, 100
PENDULUM = {"gain": 6.0, "gravity": 20.0, "damping": 0.5, "drag": 0.15, "load": 2.0}
LORENZ = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
#: The peer is given up after so many times our time.
PATIENCE = 40
PROCESS, SENSOR = 0.3, 0.02


def pendulum(parameters, factor):
    return ob.Model(
        {"th": "w", "w": "gain*u - gravity*sin(th) - damping*w - drag*w*abs(w) + load"},
        {"y": "th"},
        inputs=["u"],
        parameters=parameters,
        domain={"w": (-20, 20)},
        noise={"w": factor * PROCESS, "y": factor * SENSOR},
    )


def pendulum_rate(x, u, gain, gravity, damping, drag, load):
    th, w = x
    return np.array([w, gain * u - gravity * np.sin(th) - damping * w - drag * w * abs(w) + load])


def lorenz(parameters, factor):
    noise = dict.fromkeys(("x1", "x2", "x3"), factor * PROCESS) | {"y": factor * SENSOR}
    return ob.load_model("lorenz").replace(parameters=parameters, noise=noise)


def lorenz_rate(x, _, sigma, rho, beta):
    return np.array([sigma * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - beta * x[2]])


def runge_kutta(rate, x, h):
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + rate(x + h * k3))


def simulated(rate, truth, first, driven, samples, count):
    """`count` logs of the first state. `driven` is 1 for each state that has process noise."""
    random, t, h = np.random.default_rng(0), STEP * np.arange(samples), STEP / 10
    u = np.sin(3.1 * t) + np.sin(5.3 * t) * np.sin(0.4 * t)
    x, y = np.array(first)[:, None] + 0.3 * random.normal(size=(len(first), count)), []
    for held in u:
        y.append(x[0] + SENSOR * random.normal(size=count))
        for _ in range(10):
            kicks = np.array(driven)[:, None] * random.normal(size=(2, *x.shape))
            before, after = PROCESS * np.sqrt(h / 2) * kicks
            x = runge_kutta(lambda x, u=held: rate(x, u, **truth), x + before, h) + after
    return [{"t": t, "u": u, "y": column} for column in np.transpose(y)]


def half_off(truth, seed):
    signs = np.random.default_rng(seed).choice([-0.5, 0.5], len(truth))
    return {
        name: value * (1 + sign) for (name, value), sign in zip(truth.items(), signs, strict=True)
    }


def coverage(name, model, truth, logs):
    misses, levels, converged = [], [], 0
    for seed, log in enumerate(logs):
        found = ob.fit(
            model(half_off(truth, seed), 0.5 + seed % 2), log, parameters=list(truth), noise=True,
            progress=False,
        )  # fmt: skip
        assert all(np.isfinite(std) for _, std in found.parameters.values())
        misses.append([abs(v - truth[key]) / std for key, (v, std) in found.parameters.items()])
        levels.append(abs(found.noise["y"] / SENSOR - 1))
        converged += found.converged
    misses, work = np.array(misses), f"fit, {name}, {len(logs)} seeds from 50% off"
    each = (misses < 1.96).mean(axis=0)
    return [
        (
            f"{work}: values within 1 and 1.96 standard errors",
            f"{(misses < 1).mean():.0%} and {each.mean():.0%} (by parameter {each.min():.0%} to "
            f"{each.max():.0%}); at worst {misses.max():.1f}; {converged} converged",
            "68% and 95%",
        ),
        (
            f"{work}: the sensor noise",
            f"{sum(level < 0.15 for level in levels)} within 15%; at worst {max(levels):.1%} off",
            "within 15%",
        ),
    ]


def timed(work):
    began, result = os.times(), work()
    return sum(os.times()[:4]) - sum(began[:4]), result


def filterpy_cost(logarithms, log):
    from filterpy.kalman import ExtendedKalmanFilter

    *values, process, sensor = np.exp(logarithms)
    _, gravity, damping, drag, _ = values
    slope, noise = np.array([[1.0, 0.0]]), np.diag([0, process**2])

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            th, w = self.x
            A = STEP * np.array([[0, 1], [-gravity * np.cos(th), -damping - 2 * drag * abs(w)]])
            half = np.eye(2) + A / 2
            self.F, self.Q = np.eye(2) + A @ half, STEP * half @ noise @ half.T
            self.x = runge_kutta(lambda x: pendulum_rate(x, u, *values), self.x, STEP)

    peer, cost = Filter(dim_x=2, dim_z=1), 0.0
    peer.x, peer.P, peer.R = np.array([log["y"][0], 0]), np.diag([1.0, 100]), np.eye(1) * sensor**2
    for y, u in zip(log["y"], log["u"], strict=True):
        peer.update(y, lambda x: slope, lambda x: x[:1])
        cost += np.log(peer.S[0, 0]) + peer.y[0] ** 2 / peer.S[0, 0]
        peer.predict(u)
    return cost / 2 / len(log["y"])


def speed():
    (long,) = simulated(pendulum_rate, PENDULUM, [0.5, 0], [0, 1], 100_000, 1)
    log, start = {name: column[:10_000] for name, column in long.items()}, half_off(PENDULUM, 0)

    def ours(log):
        return ob.fit(pendulum(start, 1.5), log, parameters=list(start), noise=True, progress=False)

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, OBSYNTH_CACHE=cache):
        (cold, found), (warm, _), (longer, _) = (
            timed(lambda x=x: ours(x)) for x in (log, log, long)
        )
    first = np.log([*start.values(), 1.5 * PROCESS, 1.5 * SENSOR])
    values, errors = np.transpose(list(found.parameters.values()))
    deadline = time.process_time() + PATIENCE * cold

    def has_arrived(point):
        return (abs(np.exp(point[:5]) - values) < errors).all()

    def watch(point):
        if has_arrived(point) or time.process_time() > deadline:
            raise StopIteration

    taken, peer = timed(lambda: minimize(filterpy_cost, first, (log,), "L-BFGS-B", callback=watch))
    best = np.log([*values, found.noise["w"], found.noise["y"]])
    assert has_arrived(peer.x) or filterpy_cost(best, log) < peer.fun
    bound = "" if has_arrived(peer.x) else "over "
    work = "fit, 5 parameters and 2 noise levels on 10,000 samples"
    return [
        (work, f"{cold:.1f} s, or {warm:.1f} s once compiled", "under 10 s"),
        (
            f"{work}, against SciPy's L-BFGS-B around FilterPy",
            f"{bound}{taken / cold:.0f} times faster ({taken:.0f} s)",
            "10 times faster",
        ),
        ("fit, 10 times the samples", f"{longer / warm:.1f} times the time", "linear"),
    ]


def measure():
    swings = simulated(pendulum_rate, PENDULUM, [0.5, 0], [0, 1], 2000, SEEDS)
    orbits = simulated(lorenz_rate, LORENZ, [-5, -7, 20], [1, 1, 1], 2000, SEEDS)
    return [
        *coverage("pendulum", pendulum, PENDULUM, swings),
        *coverage("Lorenz", lorenz, LORENZ, orbits),
        *speed(),
    ]
