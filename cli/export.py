import argparse

from .lineup_options import numbers
from .output import Result
from .run_options import STATES_HELP, add_interpolation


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
    group = parser.add_argument_group("tuning the EKF, as in compare")
    group.add_argument("--p0", metavar="A,B", help="the variances of the first guess")
    group.add_argument("--assumed-noise", metavar="NAME=STD,..", help="in place of [noise]")


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.runtime.export import export

    exported = export(
        arguments.design,
        arguments.output,
        dt=arguments.dt,
        estimator=arguments.estimator,
        precision=arguments.precision,
        name=arguments.name,
        x0=arguments.x0,
        interpolate_inputs=arguments.interpolate_inputs,
        P0=numbers(arguments.p0, "--p0"),
        assumed_noise=numbers(arguments.assumed_noise, "--assumed-noise"),
    )
    return Result(repr(exported), vars(exported))
