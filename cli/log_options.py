"""The options that say how a log is read."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .run_options import assignments

if TYPE_CHECKING:
    from .._files import PathLike
    from ..numeric.logs import Log
    from ..symbolic.model import Model


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the log")
    group.add_argument(
        "--map",
        action="append",
        default=[],
        metavar="NAME=COLUMN",
        help="the column, by name or by number from 1, of t, an input or an output (repeatable)",
    )
    group.add_argument(
        "--truth",
        action="append",
        default=[],
        metavar="NAME=COLUMN",
        help="the column with the true value of a state or an unknown input (repeatable)",
    )
    group.add_argument(
        "--log-dt", type=float, metavar="H", help="seconds between rows, in place of a time column"
    )
    group.add_argument(
        "--time-unit", metavar="UNIT", help="unit of the time column: ns, us, ms, s, min, h or d"
    )
    group.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="layout of timestamps, such as '%%d/%%m/%%Y %%H:%%M'",
    )
    group.add_argument("--decimal", metavar="MARK", help="decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="code page of the file, such as cp1251")
    group.add_argument("--skip-rows", type=int, metavar="N", help="pass over the first N lines")
    group.add_argument(
        "--scale",
        action="append",
        default=[],
        metavar="NAME=FACTOR",
        help="multiply a column, as in I=0.001 or angle=pi/180 (repeatable)",
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def open_log(
    arguments: argparse.Namespace, path: PathLike | Sequence[PathLike], model: Model
) -> Log:
    """Several paths are merged by time."""
    from ..numeric.logs import read_log

    return read_log(
        path if isinstance(path, str | os.PathLike) else [*map(Path, path)],
        model,
        columns=assignments(arguments.map, "--map", "COLUMN"),
        truth=assignments(arguments.truth, "--truth", "COLUMN"),
        dt=arguments.log_dt,
        time_unit=arguments.time_unit,
        time_format=arguments.time_format,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        skip_rows=arguments.skip_rows or 0,
        scale=assignments(arguments.scale, "--scale", "FACTOR"),
        sheet=arguments.sheet,
    )


def refuse_log_options(arguments: argparse.Namespace) -> None:
    """For a command that was given no log."""
    add_log_options(own := argparse.ArgumentParser())
    for name in vars(own.parse_args([])):
        if getattr(arguments, name) not in (None, []):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} says how to read a log. Give the log with --log.")
