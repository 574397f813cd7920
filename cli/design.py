import argparse

from .design_options import add_design_options, make_design, summary
from .output import Result
from .run_options import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file or a catalogue name")
    parser.add_argument("-o", "--output", metavar="FILE", help="save the design as JSON")
    add_design_options(parser)


def run(arguments: argparse.Namespace) -> Result:
    from ..symbolic.model_file import load_model

    check_outputs([arguments.model], arguments.output)
    design = make_design(arguments, load_model(arguments.model))
    text = str(design)
    if arguments.output:
        design.save(arguments.output)
        text += f"\nSaved as {arguments.output}"
    return Result(text, summary(design) | {"file": arguments.output})
