"""Large models: from the model's text to the checked certificate, with no options, on one core."""

import json
import resource
import sys
import time

import numpy as np
import obsynth as ob
from families import FAMILIES
from scaling import apart

#: States, and the target.
SIZES = {40: "under 2 s", 100: "under 10 s", 500: "under 300 s and 2 GB"}
#: The SDP still takes seconds at this size.
BOTH_ROUTES, DECAYS = 24, (0.1, 0.3, 0.5, 0.7, 1.0)


def designed(family: str, states: int) -> dict[str, float]:
    ob.design(FAMILIES[family](10), "polytopic", decay=0.1, solver="riccati")  # the imports
    start = time.process_time()
    design = ob.design(FAMILIES[family](states))
    assert design.certified
    return {
        "seconds": time.process_time() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def against_the_sdp(family: str, decay: float) -> tuple[float, float]:
    """The Riccati route's RMS error and time, over the SDP's. Both runs have the same noise."""
    model, found = FAMILIES[family](BOTH_ROUTES), []
    for solver in ("riccati", "sdp"):
        start = time.process_time()
        design = ob.design(model, "polytopic", decay=decay, solver=solver)
        seconds = time.process_time() - start
        found.append([np.linalg.norm(ob.simulate(design, horizon=300).error[10_000:]), seconds])
    return tuple(np.divide(*found))


def measure() -> list[tuple[str, str, str]]:
    rows = []
    for states, target in SIZES.items():
        runs = {family: apart(__file__, family, states) for family in FAMILIES}
        times = ", ".join(f"{family} {run['seconds']:.3g} s" for family, run in runs.items())
        most = max(run["megabytes"] for run in runs.values())
        rows.append((f"design, {states} states", f"{times}; at most {most:.0f} MB", target))
    errors, times = zip(*(against_the_sdp(f, d) for f in FAMILIES for d in DECAYS), strict=True)
    work = f"Riccati route against the SDP, {BOTH_ROUTES} states, at {len(DECAYS)} decays each"
    measured = f"{min(errors):.2f} to {max(errors):.2f} times its RMS error"
    return [*rows, (work, f"{measured}, in {np.median(times):.2f} of its time", "at most 1.1")]


if __name__ == "__main__":
    print(json.dumps(designed(sys.argv[1], int(sys.argv[2]))))
