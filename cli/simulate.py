from __future__ import annotations

import argparse
import warnings

from .output import Result
from .run_options import STATES_HELP, add_run_outputs, assignments, check_outputs, report_run


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="a file from 'obsynth design'")
    group = parser.add_argument_group("in place of the model's [scenario]")
    group.add_argument("--x0", metavar="A,B", help=f"the plant's start: {STATES_HELP}")
    group.add_argument("--estimate0", metavar="A,B", help="the observer's first guess, likewise")
    group.add_argument("--horizon", type=float, metavar="T", help="how long to simulate")
    group.add_argument("--step", type=float, metavar="H", help="the time between samples")
    for option, what in (
        ("--input", "an input, disturbance or uncertain parameter, such as 'u=sin(2*t)'"),
        ("--hum", "a signal added to an output"),
    ):
        group.add_argument(
            option, action="append", default=[], metavar="NAME=EXPR", help=f"{what} (repeatable)"
        )
    parser.add_argument("--no-noise", action="store_true", help="leave out the model's [noise]")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the noise (default 0)")
    parser.add_argument("--keep", type=int, default=1, metavar="K", help="keep every K-th sample")
    add_run_outputs(parser, "t, the estimates and the true states")
    parser.add_argument(
        "--save-log", metavar="CSV", help="write the samples and true states, as a log for replay"
    )


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.runs import write_csv
    from ..numeric.simulation import simulate

    check_outputs(arguments, [arguments.design], arguments.save_log)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it is in the notes
        result = simulate(
            arguments.design,
            x0=arguments.x0,
            estimate0=arguments.estimate0,
            horizon=arguments.horizon,
            step=arguments.step,
            inputs=assignments(arguments.input, "--input"),
            hum=assignments(arguments.hum, "--hum"),
            noise=not arguments.no_noise,
            seed=arguments.seed,
            keep=arguments.keep,
        )
    if arguments.output:
        result.to_csv(arguments.output, truth=True)
    if arguments.save_log:
        log = result.log
        names = (*log.input_names, *log.output_names)
        columns = {"t": log.t} | dict(zip(names, (*log.u.T, *log.y.T), strict=True))
        truth = {name: values for name, values in log.truth.items() if name not in columns}
        write_csv(arguments.save_log, columns | truth)
    return report_run(result, arguments, list(filter(None, (arguments.output, arguments.save_log))))
