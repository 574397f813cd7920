"""How the design scales: a chain of m coupled pendulums, with every second angle measured.

The task is the least lambda with V' <= -0.4 V + lambda |v|^2 and P >= I, for measurement noise v.
The peer solves it at all 2^m vertices, with CVXPY and Clarabel.
"""

import itertools
import json
import resource
import subprocess
import sys
import time

import numpy as np
import obsynth as ob
from families import chain

OPTIONS = {"decay": 0.2, "objective": "iss", "injection": "none"}


def ours(count: int) -> dict[str, float]:
    """From the model's text to the checked certificate, in a process of its own."""
    ob.design(chain(4), "polytopic", **OPTIONS)  # imports are not counted on either side
    start = time.process_time()
    design = ob.design(chain(2 * count), "polytopic", **OPTIONS)
    return {
        "seconds": time.process_time() - start,
        "lambda": design.details["lambda"],
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def clarabel(count: int) -> dict[str, float]:
    import cvxpy as cp

    size = 2 * count
    linear = np.zeros((size, size))
    for i in range(count):
        linear[2 * i, 2 * i + 1], linear[2 * i + 1, 2 * i + 1] = 1, -0.5
        for j in {i - 1, i + 1} & set(range(count)):
            linear[2 * i + 1, [2 * j, 2 * i]] += 4, -4
    sensors = np.eye(size)[::4]
    start = time.process_time()
    P, Y = cp.Variable((size, size), symmetric=True), cp.Variable((size, len(sensors)))
    level = cp.Variable()
    constraints = [P >> np.eye(size)]
    for slopes in itertools.product((-1, 1), repeat=count):
        vertex = linear.copy()
        vertex[range(1, size, 2), range(0, size, 2)] += slopes
        motion = P @ vertex - Y @ sensors
        blocks = [[motion + motion.T + 0.4 * P, -Y], [-Y.T, -level * np.eye(len(sensors))]]
        constraints.append(cp.bmat(blocks) << 0)
    cp.Problem(cp.Minimize(level), constraints).solve(solver=cp.CLARABEL)
    return {"seconds": time.process_time() - start, "lambda": float(level.value)}


def apart(script: str, name: str, count: int) -> dict[str, float]:
    """What a script measures in a process of its own, whose peak memory is then its alone."""
    command = [sys.executable, script, name, str(count)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def measure() -> list[tuple[str, str, str]]:
    peer = apart(__file__, "clarabel", 8)
    small, large = apart(__file__, "ours", 8), apart(__file__, "ours", 20)
    return [
        (
            "design, 8 pendulums, model to checked certificate, against Clarabel on 256 vertices",
            f"{peer['seconds'] / small['seconds']:.0f} times faster ({small['seconds']:.2f} s); "
            f"lambda {small['lambda']:.4f} against {peer['lambda']:.4f}",
            "50 times faster",
        ),
        (
            "design, 20 pendulums (40 states, 2^20 vertices), against the same Clarabel run",
            f"{peer['seconds'] / large['seconds']:.0f} times faster ({large['seconds']:.2f} s), "
            f"{large['megabytes']:.0f} MB",
            "under 2 s",
        ),
    ]


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps({"ours": ours, "clarabel": clarabel}[sys.argv[1]](int(sys.argv[2]))))
    else:
        print(*map(" | ".join, measure()), sep="\n")
