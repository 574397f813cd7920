"""Estimate a cell's series resistance from a drive cycle, by regression on the log's columns.

    python examples/battery_resistance.py cycle1.csv

The log is Phillip Kollmeyer's Panasonic 18650PF data (doi:10.17632/wykht8y7tg.1) at 1 Hz, with the
columns Time, Current and Voltage.
"""

import sys

import numpy as np
import obsynth as ob
from scipy.signal import lfilter

# The open-circuit voltage E drifts with the charge, and the estimator has to follow it. Without the
# lagging current, part of the slow polarisation Rp would be taken for series resistance.
CELL = ob.Model(
    name="cell",
    dynamics={"E": 0, "R": 0, "Rp": 0},
    outputs={"V": "E + R*I + Rp*lagging"},
    inputs=["I", "lagging"],
)


def estimate(path: str, lag: float = 30, decay: float = 0.01) -> tuple[ob.Design, ob.Run]:
    table = np.genfromtxt(path, delimiter=",", names=True)
    kept = np.exp(-np.median(np.diff(table["Time"])) / lag)
    log = {
        "t": table["Time"],
        "I": table["Current"],
        "lagging": lfilter([0, 1 - kept], [1, -kept], table["Current"]),
        "V": table["Voltage"],
    }
    design = ob.design(CELL, "regression", log=log, decay=decay)
    return design, ob.replay(design, log, x0=[table["Voltage"][0], 0, 0])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    estimator, run = estimate(sys.argv[1])
    low, middle, high = np.percentile(run["R"], [25, 50, 75])
    print(estimator)
    print(f"Series resistance: {middle:.4f} ohm (median; quartiles {low:.4f} and {high:.4f})")
