"""The commands on a saved design of 500 states, each in a fresh process with nothing compiled.

Designing is not timed: `python benchmarks/large_runs.py FOLDER` keeps the designs for next time.
At 100 states `compare` also runs the EKF and its guard, for which 500 are too many.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SMALL, LARGE = 100, 500
FAMILIES = ("chain", "rod", "swing")
_OBSYNTH = [sys.executable, "-m", "obsynth"]
#: A log holds t, the outputs and every true state, in 2,001 rows.
COMMANDS = {
    "`verify`": "verify design.json",
    "`simulate`, with a log and a plot": "simulate design.json --save-log log.csv --plot run.png",
    "`replay` of that log": "replay design.json log.csv -o estimates.csv",
    "`export` in single precision": "export design.json --dt 0.01 --precision single --name m -o .",
    "`compare`, with the report": "compare design.json -o report.html",
}
_SELFTEST = "cc -std=c99 -O2 m.c m_selftest.c -lm -o selftest && ./selftest"
_DESIGN = """import sys, obsynth, families
obsynth.design(families.FAMILIES[sys.argv[1]](int(sys.argv[2]))).save(sys.argv[3])"""


def cost(command: list[str], folder: Path) -> tuple[float, float]:
    """Processor seconds and megabytes, with those of the compiler."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {"OBSYNTH_CACHE": cache}
        child = subprocess.Popen(command, cwd=folder, env=environment, stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        if child.returncode or "exceeded the certified envelope" in output.read():
            sys.exit(f"{' '.join(command)} failed, or its run broke the certified bound.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def costs(family: str, states: int, designs: Path) -> dict[str, tuple[float, float]]:
    saved = designs.resolve() / f"{family}{states}.json"
    if not saved.exists():
        command = [sys.executable, "-c", _DESIGN, family, str(states), str(saved)]
        subprocess.run(command, check=True, cwd=Path(__file__).parent)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "design.json").symlink_to(saved)
        found = {work: cost(_OBSYNTH + words.split(), folder) for work, words in COMMANDS.items()}
        return found | {"`cc -O2` and the self-test": cost(["sh", "-c", _SELFTEST], folder)}


def measure(designs: Path | None = None) -> list[tuple[str, str, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = (
            {family: costs(family, states, designs or Path(scratch)) for family in FAMILIES}
            for states in (SMALL, LARGE)
        )
    rows = []
    for work in large[FAMILIES[0]]:
        times = ", ".join(f"{family} {large[family][work][0]:.2g} s" for family in FAMILIES)
        ratios = [large[family][work][0] / small[family][work][0] for family in FAMILIES]
        most = max(large[family][work][1] for family in FAMILIES)
        growth = f"{min(ratios):.1f} to {max(ratios):.1f} times that at {SMALL} states"
        measured = f"{times}: {growth}; at most {most:.0f} MB"
        rows.append((f"{work}, {LARGE} states", measured, ""))
    return rows


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print(*map(" | ".join, measure(*map(Path, sys.argv[1:2]))), sep="\n")
