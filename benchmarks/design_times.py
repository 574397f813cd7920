"""What `obsynth design MODEL` takes: python benchmarks/design_times.py [NAME ...]

Each model gets a fresh process and an empty compile cache. The processor time includes the
imports, the C compiler and the bounds for each state.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = {
    "the catalogue": ["models"],
    "the field and textbook models": ["tests/field", "examples/textbook"],
    "those with irrational constants": ["benchmarks/irrational"],
}
SEARCHED = "those that need coordinates or a schedule"


class Timed(NamedTuple):
    seconds: float
    name: str
    outcome: str
    group: str


def timed(path: Path, group: str, *flags: str) -> Timed:
    command = [sys.executable, "-m", "obsynth", "design", str(path), "--json", *flags]
    with tempfile.TemporaryDirectory() as cache:
        start = sum(os.times()[2:4])
        done = subprocess.run(
            command, env=os.environ | {"OBSYNTH_CACHE": cache}, capture_output=True, check=False
        )
        seconds = sum(os.times()[2:4]) - start
    if done.returncode == 3:
        return Timed(seconds, path.stem, "no design", group)
    done.check_returncode()
    design = json.loads(done.stdout)
    was_searched = design["method"] == "scheduled" or any(
        "coordinates were found" in note for note in design["notes"]
    )
    outcome = f"{design['method']} at {design['decay']:g}"
    return Timed(seconds, path.stem, outcome, SEARCHED if was_searched else group)


def models() -> dict[Path, str]:
    return {
        path: group
        for group, folders in FOLDERS.items()
        for folder in folders
        for path in sorted((ROOT / folder).glob("*.toml"))
    }


def measure() -> list[tuple[str, str, str]]:
    runs = [timed(path, group) for path, group in models().items()]
    least, rows = min(runs).seconds, []
    for group in (*FOLDERS, SEARCHED):
        slowest = max(members := [run for run in runs if run.group == group])
        rows.append(
            (
                f"`obsynth design`, the slowest of {group} ({len(members)})",
                f"{slowest.seconds:.1f} s (`{slowest.name}`), "
                f"{slowest.seconds / least:.1f} times the quickest model",
                "none" if group == SEARCHED else "under 10 s",
            )
        )
    return rows


if __name__ == "__main__":
    print("| model | seconds | design |\n|---|---|---|")
    for path, group in models().items():
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            run = timed(path, group)
            print(f"| {run.name} | {run.seconds:.1f} | {run.outcome} |", flush=True)
