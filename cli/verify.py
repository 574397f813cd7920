import argparse

from .design_options import summary
from .output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("design", metavar="DESIGN", help="a saved design")


def run(arguments: argparse.Namespace) -> Result:
    from ..numeric.design.designs import load_design

    design = load_design(arguments.design)
    if not design.certified:
        return Result(f"{design}\nThere is no certificate to verify.", summary(design), status=1)
    return Result(f"{design}\nThe bounds and inequalities were proved again.", summary(design))
