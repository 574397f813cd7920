import argparse

from ..report import IMAGE_SUFFIXES
from .estimator_options import numbers
from .lineup_options import add_lineup_options, designs_for, lineup_options, open_model
from .output import Result, with_files
from .run_options import check_outputs, check_suffix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trials", type=int, default=100, metavar="N", help="default 100")
    parser.add_argument(
        "--initial-error",
        metavar="STD,..",
        help="draw first guesses around the true start with this deviation: one for all states, "
        "one for each, or NAME=STD,.. (default: anywhere in the domain)",
    )
    parser.add_argument(
        "--mismatch",
        metavar="SHARE",
        help="vary the plant's fixed parameters by up to this share: 0.1, or NAME=0.1,..",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="every trial (.csv) or a plot (.png, .svg, .pdf)"
    )
    add_lineup_options(parser)


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.evaluation.campaigns import campaign

    path = arguments.output
    suffix = check_suffix(path, (".csv", *IMAGE_SUFFIXES))
    check_outputs([arguments.model], path)
    options = lineup_options(arguments) | {"trials": arguments.trials, "workers": arguments.workers}
    for name in ("initial_error", "mismatch"):
        values = numbers(getattr(arguments, name), "--" + name.replace("_", "-"))
        options[name] = values[0] if isinstance(values, list) and len(values) == 1 else values
    model, saved = open_model(arguments)
    result = campaign(model, designs_for(arguments, model, saved), **options)
    if suffix == ".csv":
        result.to_csv(path)
    elif suffix:
        result.plot(path)
    return with_files(result, result.to_dict(), path)
