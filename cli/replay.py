import argparse

from .._warning_filters import filtered
from .estimator_options import SOURCE_HELP, add_estimator_options, estimator_options
from .log_options import add_log_options, open_log
from .output import Result
from .run_options import (
    STATES_HELP,
    add_interpolation,
    add_run_outputs,
    check_run_outputs,
    report_run,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help=SOURCE_HELP)
    parser.add_argument(
        "log",
        metavar="LOG",
        nargs="+",
        help="the samples: text, .xlsx, Parquet, .mat or .npz; several are merged by time",
    )
    parser.add_argument("--x0", metavar="A,B", help=f"the first guess: {STATES_HELP}")
    add_interpolation(parser)
    add_estimator_options(parser)
    add_run_outputs(parser, "t and the estimates, a row for each sample")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.plant.guesses import first_guess
    from ..numeric.runtime.estimators import select
    from ..numeric.runtime.replay import replay

    check_run_outputs(arguments, [arguments.design, *arguments.log])
    options = estimator_options(arguments) | {"interpolate_inputs": arguments.interpolate_inputs}
    # Bad options are refused before a long log is read.
    selection = select(arguments.design, **options)
    first_guess(selection.model, arguments.x0, "--x0")
    log = open_log(arguments, arguments.log, selection.model)
    with filtered("ignore", RuntimeWarning):  # it is in the notes
        result = replay(selection.source, log, x0=arguments.x0, **options)
    if arguments.output:
        result.to_csv(arguments.output)
    return report_run(result, arguments)
