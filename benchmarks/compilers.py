"""The ziglang package against cc, on the flexible joint: python benchmarks/compilers.py

Each compiler gets a process and an empty cache of its own. Times are processor times.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import obsynth as ob

SAMPLES = {"observer": 200_000, "guarded": 100_000, "mhe": 3_000}
STEP = 0.01


def measure(path):
    design, found = ob.load_design(path), {}
    log = ob.simulate(design, horizon=max(SAMPLES.values()) * STEP, step=STEP).log
    for estimator, count in SAMPLES.items():
        (name,) = design.model.input_names
        rows = {"t": log.t[:count], name: log.u[:count, 0]}
        rows |= dict(zip(design.model.output_names, log.y[:count].T, strict=True))
        times = []
        for _ in range(5):
            began = time.process_time()
            run = ob.replay(design, rows, estimator=estimator)
            times.append(time.process_time() - began)
        if any("virtual machine" in note for note in run.notes):
            sys.exit("\n".join(run.notes))
        found[f"a sample of `{estimator}` in `replay`, in us"] = 1e6 * min(times) / count
    spent = os.times()
    return found | {"compiling all of it, in s": spent.children_user + spent.children_system}


def in_a_process(path, **variables):
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | variables | {"OBSYNTH_CACHE": cache}
        command = [sys.executable, __file__, path]
        return json.loads(subprocess.check_output(command, env=variables))


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "design.json")
        ob.design("flexible-joint").save(path)
        cc, zig = in_a_process(path, CC="cc"), in_a_process(path, CC="", PATH=folder)
    print("| work | cc | ziglang | ratio |\n|---|--:|--:|--:|")
    for work in cc:
        print(f"| {work} | {cc[work]:.3g} | {zig[work]:.3g} | {zig[work] / cc[work]:.2f} |")


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
