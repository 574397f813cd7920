import argparse

from ..errors import InputError, NoDesignError, ObsynthError, SlopeError
from ..report import IMAGE_SUFFIXES
from .design_options import has_design_options
from .lineup_options import add_lineup_options, designs_for, lineup_options, open_model
from .log_options import add_log_options, open_log, refuse_log_options
from .output import Result, with_files
from .run_options import check_outputs, check_suffix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--log",
        metavar="FILE",
        nargs="+",
        action="extend",
        help="measured samples, in place of a simulation, merged by time; --x0 is the guess",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a report (.html) or the plots (.png, .svg, .pdf)"
    )
    add_lineup_options(parser)
    add_log_options(parser)
    # In `--log FILE MODEL`, argparse gives both words to --log. `run` takes the model back.
    next(action for action in parser._actions if action.dest == "model").required = False


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.evaluation.comparison import compare, with_baselines

    if arguments.model is None:
        if len(arguments.log or ()) < 2:
            raise InputError(
                "the following arguments are required: MODEL. See 'obsynth compare --help'."
            )
        arguments.model = arguments.log.pop()
    path = arguments.output
    suffix = check_suffix(path, (".html", *IMAGE_SUFFIXES))
    check_outputs([arguments.model, *(arguments.log or ())], path)
    options = lineup_options(arguments)
    model, saved = open_model(arguments)
    if arguments.log is not None:
        options["log"] = open_log(arguments, arguments.log, model)
    else:
        refuse_log_options(arguments)
    failure = None
    try:
        designs = designs_for(arguments, model, saved)
    except ObsynthError as error:
        # Otherwise the fault lies in the options, and is quickly put right.
        is_the_models = isinstance(error, NoDesignError | SlopeError) or not (
            has_design_options(arguments) or saved
        )
        if not is_the_models or with_baselines(error, model, options, saved).comparison is None:
            raise
        comparison, failure = error.comparison, error
    else:
        comparison = compare(model, designs, **options)
    if suffix == ".html":
        comparison.report(path)
    elif suffix:
        comparison.plot(path)
    return with_files(comparison, comparison.to_dict(), path)._replace(failure=failure)
