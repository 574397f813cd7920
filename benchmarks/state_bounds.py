"""The RMS bound of each state over its measured steady RMSE, in simulation and in replay.

    python benchmarks/state_bounds.py [--sampled] [FILE ...]

It takes the catalogue, and any further model files. A saved design stands in for the model of its
name. With --sampled, each is designed by that method at its scenario's step, and runs without its
hum. The exit status is 1 if a simulation passes a bound by more than its sampling error.
"""

import argparse
import dataclasses
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import obsynth as ob
from obsynth.numeric.plant.experiments import plan
from obsynth.numeric.plant.trajectories import sample_plant
from obsynth.numeric.synthesis.budget import without_advice

TIME_CONSTANTS, MOST_STEPS = 30, 100_000
#: Beyond this, rounding in an unstable plant would show in the error.
LARGEST_STATE = 1e6
#: And beyond this, so would a sampled design's integration error, which the bound leaves out.
LARGEST_SAMPLED = 1e3


def steady_squares(design, run):
    """The mean square errors over the second half of the plant's time within its domain."""
    model = design.model
    x = np.column_stack([run.log.truth[name] for name in model.state_names])
    ends = np.array([model.domain[state] for state in model.states], dtype=float)
    largest = LARGEST_SAMPLED if design.method == "sampled" else LARGEST_STATE
    low, high = np.nan_to_num(ends, neginf=-largest, posinf=largest).T
    outside = np.flatnonzero(((x < low) | (x > high)).any(axis=1))
    last = outside[0] if len(outside) else len(x)
    return np.mean(run.error[last // 2 : last, : x.shape[1]] ** 2, axis=0)


def measured(design, runs):
    """For simulation and for replay: the RMSE of each state, and its standard error.

    A sampled design is simulated on samples, so its replay would be the same run.
    """
    model, step = design.model, design.rms_step
    scenario = plan(model, step=None if model.discrete else step, decay=design.decay)
    horizon = max(scenario.horizon, min(TIME_CONSTANTS / design.decay, MOST_STEPS * step))
    start = {"x0": scenario.x0, "estimate0": scenario.x0, "horizon": horizon}
    if design.method == "sampled":  # it cancels no hum, and the bound counts none
        start["hum"] = dict.fromkeys(model.output_names, 0)
    # Replay takes the inputs for held, as under a digital controller.
    held = dataclasses.replace(plan(model, step=scenario.step, **start), hold_inputs=True)
    squares = []
    for seed in range(runs):
        simulated = replayed = ob.simulate(design, step=scenario.step, seed=seed, **start)
        if design.method != "sampled":
            replayed = ob.replay(design, sample_plant(held, seed).log(model), x0=scenario.x0)
        squares.append([steady_squares(design, run) for run in (simulated, replayed)])
    rmse = np.sqrt(np.mean(squares, axis=0))
    return rmse, np.std(squares, axis=0, ddof=1) / np.sqrt(runs) / (2 * rmse)


def designed(source, is_sampled):
    if str(source).endswith(".json"):
        return ob.load_design(source)
    model = ob.load_model(source)
    if not is_sampled:
        return ob.design(model)
    with without_advice():
        return ob.design(model, "sampled", **({} if model.discrete else {"dt": plan(model).step}))


def spelt(ratios):
    return ", ".join("none" if np.isnan(ratio) else f"{ratio:.3g}" for ratio in ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--runs", type=int, default=20, help="for each model (default 20)")
    parser.add_argument("--sampled", action="store_true", help="use the method sampled")
    arguments = parser.parse_args()
    sources = {name: name for name in ob.catalogue()} | {f.stem: f for f in arguments.files}

    kinds = ("Simulated",) if arguments.sampled else ("Simulated", "Replayed")
    titles = ("bound / RMSE, simulated", "the same, replayed")[: len(kinds)]
    print(f"| model | method | {' | '.join(titles)} | seconds |")
    print("|---" * (3 + len(kinds)) + "|")
    ratios, passed = [], ([], [])
    for name, source in sources.items():
        try:
            design = designed(source, arguments.sampled)
        except (ob.NoDesignError, ob.InputError) as refusal:
            print(f"{name} has no design: {str(refusal).splitlines()[0]}", file=sys.stderr)
            continue
        if not design.decay:
            print(f"{name} has no fixed decay, and so no RMS bound.", file=sys.stderr)
            continue
        began = time.process_time()
        bounds = np.array(list(design.rms_bounds.values()), dtype=float)
        seconds = time.process_time() - began
        rmse, error = measured(design, arguments.runs)
        ratios.append(bounds / rmse)
        for names, row in zip(passed, rmse - 3 * error > bounds, strict=True):
            names += [f"{name} {state}" for state in np.array(design.model.state_names)[row]]
        cells = [
            f"`{name}`",
            design.method,
            *map(spelt, ratios[-1][: len(kinds)]),
            f"{seconds:.1f}",
        ]
        print("| " + " | ".join(cells) + " |", flush=True)

    for kind, title in enumerate(kinds):
        # A state without a bound counts as one whose bound is infinite.
        by_model = [np.nan_to_num(table[kind], nan=np.inf) for table in ratios]
        print(
            f"\n{title}: the median is {np.median(np.concatenate(by_model)):.3g} over "
            f"{sum(map(len, by_model))} states, and "
            f"{statistics.median(map(np.median, by_model)):.3g} over the models' own medians. "
            f"Above its bound by three standard errors: {', '.join(passed[kind]) or 'none'}."
        )
    return int(bool(passed[0]))


if __name__ == "__main__":
    sys.exit(main())
