import argparse

from .._warning_filters import filtered
from .estimator_options import SOURCE_HELP, add_estimator_options, estimator_options
from .output import Result
from .run_options import add_run_outputs, check_run_outputs, report_run
from .scenario_options import add_scenario_options, scenario_of


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help=SOURCE_HELP)
    add_scenario_options(parser)
    add_estimator_options(parser)
    parser.add_argument("--keep", type=int, default=1, metavar="K", help="keep every K-th sample")
    add_run_outputs(parser, "t, the estimates and the true states")
    parser.add_argument(
        "--save-log", metavar="CSV", help="write the samples and true states, as a log for replay"
    )


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.runtime.runs import write_csv
    from ..numeric.runtime.simulate import simulate

    check_run_outputs(arguments, [arguments.design], arguments.save_log)
    with filtered("ignore", RuntimeWarning):  # it is in the notes
        result = simulate(
            arguments.design,
            keep=arguments.keep,
            **scenario_of(arguments),
            **estimator_options(arguments),
        )
    if arguments.output:
        result.to_csv(arguments.output, truth=True)
    if arguments.save_log:
        log = result.log
        names = (*log.input_names, *log.output_names)
        columns = {"t": log.t} | dict(zip(names, (*log.u.T, *log.y.T), strict=True))
        truth = {name: values for name, values in log.truth.items() if name not in columns}
        write_csv(arguments.save_log, columns | truth)
    return report_run(result, arguments, arguments.save_log)
