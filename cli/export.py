import argparse

from .estimator_options import SOURCE_HELP, add_estimator_options, estimator_options
from .output import Result
from .run_options import STATES_HELP, add_interpolation


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help=SOURCE_HELP)
    parser.add_argument("--dt", type=float, metavar="H", help="seconds between samples")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="the folder to fill")
    parser.add_argument(
        "--precision",
        choices=("double", "single"),
        default="double",
        help="of every number in the C (default: double)",
    )
    parser.add_argument(
        "--name", help="of the files, and the prefix of the C names (default: MODEL_ESTIMATOR)"
    )
    parser.add_argument("--x0", metavar="A,B", help=f"the default first guess: {STATES_HELP}")
    add_interpolation(parser)
    add_estimator_options(parser, for_export=True)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.runtime.export import export

    exported = export(
        arguments.design,
        arguments.output,
        dt=arguments.dt,
        precision=arguments.precision,
        name=arguments.name,
        x0=arguments.x0,
        interpolate_inputs=arguments.interpolate_inputs,
        **estimator_options(arguments),
    )
    return Result(repr(exported), vars(exported))
