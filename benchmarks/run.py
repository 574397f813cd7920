"""Print every benchmark as one Markdown table: python benchmarks/run.py [PART ...]

A part is a module beside this one whose `measure()` returns rows (work, measured ratio, target).
"""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

# Those that measure memory go first, because a child's peak starts from that of its parent.
PARTS = (
    "scaling",
    "large",
    "large_runs",
    "design_times",
    "simulation",
    "estimators",
    "mhe",
    "fitting",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def main():
    parser = argparse.ArgumentParser(description="Measure obsynth beside its peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}. Choose from {', '.join(PARTS)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.path.insert(0, str(Path(__file__).parent))

    rows = []
    for part in parts:
        print(f"measuring {part} ...", file=sys.stderr, flush=True)
        try:
            rows += importlib.import_module(part).measure()
        except ModuleNotFoundError as error:
            sys.exit(f"{error}. Install the peers with: pip install -e '.[bench]'")
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for row in [("work", "measured", "target"), ("---",) * 3, *rows]:
        print("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |")


if __name__ == "__main__":
    main()
