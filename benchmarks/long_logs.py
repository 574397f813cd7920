"""Time and memory of `obsynth replay` on long CSV logs. Needs Unix and 1 GB of scratch space."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

OBSYNTH = (sys.executable, "-P", "-m", "obsynth")


def write_log(path, rows):
    with open(path, "w") as file:
        file.write("t,I,V,Ah,temperature\n")
        for first in range(0, rows, 100_000):
            k = np.arange(first, first + 100_000)
            samples = zip((k / 10).tolist(), np.sin(k / 100).tolist(), strict=True)
            file.writelines(f"{t},{i:.4f},{3.7 + i / 30:.4f},0.00052,21.79\n" for t, i in samples)


def cost(*words):
    """CPU seconds and peak megabytes of one command."""
    process = subprocess.Popen([*OBSYNTH, *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"obsynth {words[0]} failed")
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return usage.ru_utime + usage.ru_stime, peak


def measure():
    with tempfile.TemporaryDirectory() as folder:
        design, log, out = (Path(folder, name) for name in ("design.json", "log.csv", "out.csv"))
        cost("design", "battery", "-o", design)
        costs = []
        for rows in (1_000_000, 10_000_000):
            write_log(log, rows)
            costs.append(cost("replay", design, log, "-o", out))
    (short, _), (long, peak) = costs
    return [
        (
            "replay of 10^7 rows against 10^6",
            f"{long / short:.1f} times ({long:.0f} s)",
            "about 10",
        ),
        ("peak memory for 10^7 rows", f"{peak:.0f} MB", "under 1000 MB"),
    ]


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")
