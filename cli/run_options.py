"""What the commands that produce a run have in common."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import replacing
from ..errors import InputError
from .output import Result

if TYPE_CHECKING:
    from ..numeric.runtime.runs import Run

STATES_HELP = "values in the order of the states, such as 1,-3, or by name, such as z=0.6"
IMAGES = (".png", ".svg", ".pdf")
_NOT_CSV = (*IMAGES, ".html", ".json", ".toml", ".tsv", ".xls", ".xlsx", ".mat", ".npy", ".npz")


def add_run_outputs(parser: argparse.ArgumentParser, columns: str) -> None:
    parser.add_argument("-o", "--output", metavar="CSV", help=f"write {columns}")
    parser.add_argument("--plot", metavar="IMAGE", help="draw the run: a .png, .svg or .pdf file")


def add_interpolation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--interpolate-inputs",
        action="store_true",
        help="the inputs vary smoothly between samples (by default they are held)",
    )


def check_csv_names(*paths: str | None) -> None:
    for path in filter(None, paths):
        if Path(path).suffix.lower() in _NOT_CSV:
            raise InputError(f"{path} would hold CSV text. Give a name that ends in .csv.")


def check_outputs(arguments: argparse.Namespace, sources: list[str], *more: str | None) -> None:
    """Refuse now what would fail after the run, or would destroy what it reads."""
    if arguments.plot and Path(arguments.plot).suffix.lower() not in IMAGES:
        raise InputError(f"--plot {arguments.plot}: the name must end in .png, .svg or .pdf.")
    taken = [Path(source).resolve() for source in sources]
    for path in filter(None, (arguments.output, arguments.plot, *more)):
        target = Path(path).resolve()
        if target in taken and (target.is_file() or not target.exists()):
            raise InputError(f"{path} is named twice, and would be overwritten. Give another name.")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist.")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Give a file name.")
        taken.append(target)


def report_run(run: Run, arguments: argparse.Namespace, files: list[str]) -> Result:
    """`files` have been written already."""
    if arguments.plot:
        with replacing(arguments.plot) as scratch:
            run.plot().savefig(scratch)
        files = [*files, arguments.plot]
    data: dict[str, Any] = {
        "model": run.model.name,
        "method": run.method,
        "certified": run.certified,
        "samples": len(run),
        "t": [run.t[0], run.t[-1]],
        "estimate": dict(zip(run.names, run.estimate[-1], strict=True)),
        "rmse": run.rmse,
        "missing": run.log.missing,
        "repeated": run.log.repeated,
        "left_domain": run.left_domain,
        "diverged_at": run.diverged_at,
        "notes": run.notes,
        "files": files,
    }
    return Result("\n".join([repr(run), *(f"Wrote {path}" for path in files)]), data)


def assignments(words: list[str], option: str) -> dict[str, str]:
    table: dict[str, str] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not name or not text or name in table:
            raise InputError(f"{option} takes NAME=VALUE, once for each name, not '{word}'.")
        table[name] = text
    return table
