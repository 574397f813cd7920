"""What the commands that produce a run have in common."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..report import IMAGE_SUFFIXES
from .output import Result, certificate_data, with_files

if TYPE_CHECKING:
    from ..numeric.runtime.runs import Run

STATES_HELP = "values in the order of the states, such as 1,-3, or by name, such as z=0.6"
_NOT_CSV = (
    *IMAGE_SUFFIXES,
    ".html",
    ".json",
    ".toml",
    ".tsv",
    ".xls",
    ".xlsx",
    ".mat",
    ".npy",
    ".npz",
)


def add_run_outputs(parser: argparse.ArgumentParser, columns: str) -> None:
    parser.add_argument("-o", "--output", metavar="CSV", help=f"write {columns}")
    parser.add_argument("--plot", metavar="IMAGE", help="draw the run: a .png, .svg or .pdf file")


def add_interpolation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--interpolate-inputs",
        action="store_true",
        help="the inputs vary smoothly between samples (by default they are held)",
    )


def check_run_outputs(arguments: argparse.Namespace, sources: list[str], *more: str | None) -> None:
    check_suffix(arguments.plot or None, IMAGE_SUFFIXES, "--plot")
    check_outputs(sources, arguments.output, arguments.plot, *more)
    for path in filter(None, (arguments.output, *more)):
        if Path(path).suffix.lower() in _NOT_CSV:
            raise InputError(f"{path} would hold CSV text. Give a name that ends in .csv.")


def check_suffix(path: str | None, suffixes: Sequence[str], option: str = "-o") -> str:
    suffix = Path(path or "").suffix.lower()
    if path is not None and suffix not in suffixes:
        raise InputError(f"{option} {path}: the name must end in one of {', '.join(suffixes)}.")
    return suffix


def check_outputs(sources: Iterable[str | None], *paths: str | None) -> None:
    """Refuse now what would fail after the run, or would destroy what it reads."""
    taken = [Path(source).resolve() for source in filter(None, sources)]
    for path in filter(None, paths):
        target = Path(path).resolve()
        if target in taken and (target.is_file() or not target.exists()):
            raise InputError(f"{path} is named twice, and would be overwritten. Give another name.")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist.")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Give a file name.")
        taken.append(target)


def report_run(run: Run, arguments: argparse.Namespace, *more: str | None) -> Result:
    """The output and `more` have been written already."""
    if arguments.plot:
        run.plot(arguments.plot)
    data: dict[str, Any] = {
        "model": run.model.name,
        "method": run.method,
        "certified": run.certified,
        "samples": len(run),
        "t": [run.t[0], run.t[-1]],
        "estimate": dict(zip(run.names, run.estimate[-1], strict=True)),
        "std": None if run.std is None else dict(zip(run.names, run.std[-1], strict=True)),
        "bounds": None
        if run.bounds is None
        else dict(zip(run.model.state_names, run.bounds[-1], strict=True)),
        "rmse": run.rmse,
        "restarts": run.restarts,
        "gated": {
            name: [] if run.gated is None else run.t[run.gated[:, index]]
            for index, name in enumerate(run.model.output_names)
        },
        "certificate": certificate_data(run.certificate),
        "missing": run.log.missing,
        "repeated": run.log.repeated,
        "left_domain": run.left_domain,
        "diverged_at": run.diverged_at,
        "notes": run.notes,
    }
    return with_files(run, data, arguments.output, *more, arguments.plot)


def assignments(words: list[str], option: str, value: str = "VALUE") -> dict[str, Any]:
    table: dict[str, str] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        if not name or not text:
            raise InputError(f"{option} takes NAME={value}, not '{word}'.")
        if table.setdefault(name, text) != text:
            raise InputError(f"{option} gives '{name}' two {value.lower()}s. Keep one.")
    return table
