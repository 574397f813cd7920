import argparse

from .lineup_options import add_lineup_options, designs_for, lineup_options, open_model
from .log_options import add_log_options, open_log, refuse_log_options
from .output import Result, with_files
from .run_options import IMAGES, check_outputs, check_suffix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--log",
        metavar="FILE",
        help="measured samples, in place of a simulation; --x0 is the guess",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a report (.html) or the plots (.png, .svg, .pdf)"
    )
    add_lineup_options(parser)
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.evaluation.comparison import compare

    path = arguments.output
    suffix = check_suffix(path, (".html", *IMAGES))
    check_outputs([arguments.model, arguments.log], path)
    options = lineup_options(arguments)
    model, saved = open_model(arguments)
    if arguments.log is not None:
        options["log"] = open_log(arguments, arguments.log, model)
    else:
        refuse_log_options(arguments)
    comparison = compare(model, designs_for(arguments, model, saved), **options)
    if suffix == ".html":
        comparison.report(path)
    elif suffix:
        comparison.plot(path)
    return with_files(comparison, comparison.to_dict(), path)
