"""Tune a start-up gain and a quiet gain on one drive cycle, then score them on another.

    python examples/battery_schedule.py cycle1.csv us06.csv

The logs are Phillip Kollmeyer's Panasonic 18650PF data (doi:10.17632/wykht8y7tg.1) at 1 Hz, with
the columns Time, Current, Voltage and Ah.
"""

import itertools
import sys

import numpy as np
import obsynth as ob


def charge_error(design: ob.Design, path: str) -> float:
    """The RMSE of the state of charge from 300 s until the cell leaves the model's domain."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    charge = 1 + table["Ah"] / 2.997
    log = {"t": table["Time"], "I": table["Current"], "V": table["Voltage"], "z": charge}
    end = table["Time"][np.argmax(charge < 0.2) - 1]
    return ob.replay(design, log, x0=[0.6, 0]).rmse_between(300, end)["z"]


def tuned(path: str) -> ob.Design:
    rates = itertools.product((0.01, 0.02, 0.03), (1e-4, 3e-4, 1e-3, 3e-3))
    designs = (
        ob.design("battery", "polytopic", startup_decay=fast, decay=slow) for fast, slow in rates
    )
    return min(designs, key=lambda design: charge_error(design, path))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    best = tuned(sys.argv[1])
    print(best)
    for log_file in sys.argv[1:]:
        print(f"RMSE on {log_file}: {charge_error(best, log_file):.4f}")
