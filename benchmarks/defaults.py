"""The default design against the best over decays and methods: python benchmarks/defaults.py [NAME]

The error is the RMSE over the scenario's second half, as `compare` reports it. The ladder of decays
starts at a quarter of a time constant in the horizon, and rises by a factor 2.5.
"""

import math
import runpy
import sys
import time
from pathlib import Path

import obsynth as ob
from obsynth.numeric.synthesis.budget import without_advice

HERE = Path(__file__).resolve().parent


def models():
    found = {name: ob.load_model(name) for name in ob.catalogue()}
    for path in sorted((HERE.parent / "tests" / "field").glob("*.toml")):
        found[path.stem] = ob.load_model(path)
    for script, name in (("ekf_diverges", "latch"), ("mhe_wins", "cell")):
        found[name] = runpy.run_path(str(HERE.parent / "examples" / f"{script}.py"))[name]
    return found


def late_rmse(design):
    score = ob.compare(design.model, design, baselines=[]).scores[design.method]
    return score.late_rmse if score.late_rmse < math.inf else math.inf


def ladder(model, method):
    """(error, method, decay), until there is no design or the error has clearly risen."""
    scenario, found = model._scenario, []
    for rung in range(14):
        decay = float(f"{0.25 / scenario.horizon * 2.5**rung:.2g}")
        try:
            with without_advice():
                design = ob.design(model, method, decay=decay)
        except ob.ObsynthError:
            break
        if not design.certified or decay * (scenario.step or 1) > 3:
            break
        found.append((late_rmse(design), method, decay))
        if found[-1][0] > 2.5 * min(found)[0]:
            break
    return found


def main():
    print("| model | default | seconds | RMSE | best | ratio |\n|---|---|---|---|---|---|")
    for name, model in models().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        start = time.perf_counter()
        try:
            design = ob.design(model)
        except ob.NoDesignError:
            print(f"| {name} | no design | | | | |")
            continue
        seconds, error = time.perf_counter() - start, late_rmse(design)
        methods = [design.method] if model.hum_hz else design.alternatives
        rungs = [rung for method in methods for rung in ladder(model, method)]
        least, method, decay = min([(error, design.method, design.decay), *rungs])
        cells = f"{design.method} at {design.decay:g} | {seconds:.1f} | {error:.3g}"
        print(f"| {name} | {cells} | {method} at {decay:g} | {error / least:.2f} |", flush=True)


if __name__ == "__main__":
    main()
