import argparse

from ..errors import InputError
from ..report import IMAGE_SUFFIXES
from .log_options import add_log_options, open_log
from .output import Result, with_files
from .run_options import STATES_HELP, assignments, check_outputs, check_suffix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file or a catalogue name")
    parser.add_argument("logs", nargs="+", metavar="LOG", help="each is a separate experiment")
    parser.add_argument(
        "--parameters",
        action="append",
        metavar="A,B",
        help="names from [parameters], and of tables (default: all of [parameters], or with "
        "--noise, none)",
    )
    parser.add_argument("--noise", action="store_true", help="fit the levels in [noise]")
    parser.add_argument(
        "--use-truth",
        action="store_true",
        help="count every truth column as a measurement (by default, those that --truth names)",
    )
    parser.add_argument(
        "--held-out",
        action="append",
        default=[],
        metavar="LOG",
        help="score the result on this log, without fitting it (repeatable)",
    )
    parser.add_argument(
        "--ranges",
        type=float,
        metavar="SIGMAS",
        help="write each parameter as uncertain, so many standard errors either way",
    )
    parser.add_argument(
        "--x0", metavar="A,B", help=f"where the search for a first state begins: {STATES_HELP}"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write the fitted model (.toml)")
    parser.add_argument("--overwrite", action="store_true", help="let -o name the model itself")
    parser.add_argument("--plot", metavar="IMAGE", help="draw the fit: a .png, .svg or .pdf file")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.fitting.fit import fit
    from ..numeric.plant.guesses import first_guess
    from ..symbolic.model_file import load_model

    output, plot, groups = arguments.output, arguments.plot, (arguments.logs, arguments.held_out)
    check_suffix(output, (".toml",))
    check_suffix(plot, IMAGE_SUFFIXES, "--plot")
    check_outputs([*arguments.logs, *arguments.held_out], output, plot)
    try:
        check_outputs([] if arguments.overwrite else [arguments.model], output)
    except InputError:
        raise InputError(
            f"{output} is the model to be fitted. Give another name, or add --overwrite."
        ) from None
    model = load_model(arguments.model)
    first_guess(model, arguments.x0, "--x0")
    logs, held_out = ([open_log(arguments, path, model) for path in group] for group in groups)
    result = fit(
        arguments.model,
        logs,
        parameters=arguments.parameters and ",".join(arguments.parameters),
        noise=arguments.noise,
        use_truth=arguments.use_truth or list(assignments(arguments.truth, "--truth", "COLUMN")),
        held_out=held_out,
        ranges=arguments.ranges,
        x0=arguments.x0,
    )
    if output:
        result.save(output, overwrite=arguments.overwrite)
    if plot:
        result.plot(plot)
    return with_files(result, result.to_dict(), output, plot)
