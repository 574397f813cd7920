"""The options that take the place of a model's [scenario]."""

import argparse
from typing import Any

from .run_options import STATES_HELP, assignments


def add_scenario_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("in place of the model's [scenario]")
    group.add_argument("--x0", metavar="A,B", help=f"the plant's start: {STATES_HELP}")
    group.add_argument("--estimate0", metavar="A,B", help="the first guess, likewise")
    group.add_argument("--horizon", type=float, metavar="T", help="how long to simulate")
    group.add_argument("--step", type=float, metavar="H", help="the time between samples")
    for option, what in (
        ("--input", "an input, disturbance or uncertain parameter, such as 'u=sin(2*t)'"),
        ("--hum", "a signal added to an output"),
    ):
        group.add_argument(
            option, action="append", default=[], metavar="NAME=EXPR", help=f"{what} (repeatable)"
        )
    group.add_argument("--no-noise", action="store_true", help="leave out the model's [noise]")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="of the noise (default 0)")


def scenario_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `simulate`, `compare` and `campaign` share."""
    keys = ("x0", "estimate0", "horizon", "step", "seed")
    return {key: getattr(arguments, key) for key in keys} | {
        "inputs": assignments(arguments.input, "--input") or None,
        "hum": assignments(arguments.hum, "--hum") or None,
        "noise": not arguments.no_noise,
    }
