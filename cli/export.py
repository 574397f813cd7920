from __future__ import annotations

import argparse

from ..errors import InputError
from .output import Result
from .run_options import STATES_HELP, add_interpolation, assignments


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "design", metavar="DESIGN", help="a file from 'obsynth design'; for the EKF, also a model"
    )
    parser.add_argument("--dt", type=float, metavar="H", help="seconds between samples")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to fill")
    parser.add_argument("--estimator", choices=("observer", "ekf"), default="observer")
    parser.add_argument("--precision", choices=("double", "single"), default="double")
    parser.add_argument(
        "--name", help="of the files, and the prefix of the C names (default: MODEL_ESTIMATOR)"
    )
    parser.add_argument("--x0", metavar="A,B", help=f"the default first guess: {STATES_HELP}")
    add_interpolation(parser)
    group = parser.add_argument_group("tuning the EKF (repeatable)")
    for option, what in (
        ("--p0", "the variance of a state's first guess"),
        ("--noise", "the standard deviation assumed on a state or an output"),
    ):
        group.add_argument(option, action="append", default=[], metavar="NAME=VALUE", help=what)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.exporting import export

    tables = {"P0": _numbers(arguments.p0, "--p0"), "noise": _numbers(arguments.noise, "--noise")}
    exported = export(
        arguments.design,
        arguments.output,
        dt=arguments.dt,
        estimator=arguments.estimator,
        precision=arguments.precision,
        name=arguments.name,
        x0=arguments.x0,
        interpolate_inputs=arguments.interpolate_inputs,
        ekf={key: table for key, table in tables.items() if table},
    )
    return Result(repr(exported), vars(exported))


def _numbers(words: list[str], option: str) -> dict[str, float]:
    texts = assignments(words, option)
    try:
        return {name: float(text) for name, text in texts.items()}
    except ValueError:
        raise InputError(f"{option} takes NAME=NUMBER, not '{' '.join(words)}'.") from None
