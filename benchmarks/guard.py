"""The guarded EKF beside the plain one: python benchmarks/guard.py [NAME ...]

Every design is the default one. The first table holds the guarded RMSE over the EKF's, and the time
of a step over that of the observer and the EKF together. The second holds the rescues.
"""

import sys

import numpy as np
import obsynth as ob
from defaults import models

GUESSES, TRIALS = 40, 1000
RESCUES = ("latch", "cell", "batch_hr")


def accuracy(design):
    runs = [ob.compare(design, baselines=["ekf"]).scores for _ in range(3)]
    guarded, ekf = runs[0]["guarded"], runs[0]["ekf"]
    trials = ob.campaign(design, trials=GUESSES, baselines=["ekf"], workers=1).summary
    cost = {name: min(scores[name].us_per_step for scores in runs) for name in runs[0]}
    ratios = (
        guarded.rmse / ekf.rmse,
        guarded.late_rmse / ekf.late_rmse,
        trials["guarded"].median_rmse / trials["ekf"].median_rmse,
        trials["guarded"].median_late_rmse / trials["ekf"].median_late_rmse,
        cost["guarded"] / (cost["ekf"] + cost[design.method]),
    )
    return [*(f"{ratio:.2f}" for ratio in ratios), guarded.restarts]


def rescues(design):
    found = ob.campaign(design, trials=TRIALS, baselines=["ekf"], workers=1)
    lost = {name: found.results[name]["diverged"] == 1 for name in ("ekf", "guarded")}
    own, observer = (found.results[name]["late_rmse"] for name in ("guarded", design.method))
    worst = f"{np.max((own / observer)[lost['ekf']]):.2g}" if lost["ekf"].any() else ""
    return [lost["ekf"].sum(), lost["guarded"].sum(), worst, found.summary["guarded"].violations]


def show(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(names):
    designs = {}
    show("model", "RMSE", "second half", "median RMSE", "second half", "step", "restarts")
    for name, model in models().items():
        if name in names or not names:
            try:
                designs[name] = ob.design(model)
                show(name, *accuracy(designs[name]))
            except ob.ObsynthError as error:
                show(name, str(error).splitlines()[0])
    print()
    show("model", "EKF diverged", "guarded diverged", "worst over the observer", "past the bound")
    for name in filter(designs.__contains__, RESCUES):
        show(name, *rescues(designs[name]))


if __name__ == "__main__":
    main(sys.argv[1:])
