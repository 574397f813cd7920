"""The table of the field models: python benchmarks/field.py [NAME or FILE ...]

Each gets `obsynth design` with no options. A model that fails keeps its row.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import obsynth as ob
from design_times import ROOT, timed
from guard import accuracy, show
from obsynth.numeric.design.summary import qualifier
from state_bounds import measured

FIELD = {path.stem: path for path in sorted((ROOT / "tests" / "field").glob("*.toml"))}
#: Tests use these variants, which are not further plants.
VARIANTS = {"smooth_dcmotor"}
KINDS = {"": "global", "in a region": "regional"}
TITLES = (
    "model",
    "method",
    "certificate",
    "seconds",
    "guarded / EKF",
    "the same, from any guess",
    "RMS bound / error, median",
    "worst state",
)


def kind(design):
    limit = qualifier(design.certificate)
    return KINDS.get(limit, limit) if design.certified else "**none**"


def against_the_ekf(design):
    from_scenario, _, from_any_guess, *_ = accuracy(design)
    return from_scenario, from_any_guess


def tightness(design, runs):
    bounds = np.array(list(design.rms_bounds.values()), dtype=float) if design.decay else np.nan
    if np.isnan(bounds).all():
        return "no bound", "no bound"
    (simulated, _), _ = measured(design, runs)
    ratios = np.nan_to_num(bounds / simulated, nan=np.inf)
    return figure(np.median(ratios)), figure(ratios.max())


def figure(ratio):
    return f"{float(f'{ratio:.2g}'):,g}" if np.isfinite(ratio) else "no bound"


def row(path, runs):
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder) / "design.json"
        try:
            seconds = f"{timed(path, '', '-o', str(saved)).seconds:.1f}"
        except subprocess.CalledProcessError as failure:
            return [f"**refused**, status {failure.returncode}", "**none**"]
        if not saved.exists():
            return ["**no design**", "**none**", seconds]
        design = ob.load_design(saved)
    cells = [f"`{design.method}`", kind(design), seconds]
    for measure in (against_the_ekf, partial(tightness, runs=runs)) if design.certified else ():
        try:
            cells += measure(design)
        except ob.ObsynthError as error:
            cells += [f"**failed**: {str(error).splitlines()[0]}", ""]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="NAME or FILE")
    parser.add_argument("--runs", type=int, default=20, help="for the steady error (default 20)")
    arguments = parser.parse_args()
    names = arguments.models or [name for name in FIELD if name not in VARIANTS]
    paths = [FIELD.get(name, Path(name)) for name in names]
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no model {', '.join(missing)}. Give a file, or one of {', '.join(FIELD)}.")
    if arguments.runs < 2:
        parser.error("--runs must be at least 2.")
    show(*TITLES)
    show(*["---"] * len(TITLES))
    for path in paths:
        cells = [f"`{path.stem}`", *row(path, arguments.runs)]
        show(*cells, *[""] * (len(TITLES) - len(cells)))


if __name__ == "__main__":
    main()
