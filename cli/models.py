import argparse
import tomllib

from .._plain import table
from ..errors import refuse_unknown
from .output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="print this model's file, to copy and edit")


def run(arguments: argparse.Namespace) -> Result:
    from ..models import catalogue

    texts = {name: path.read_text(encoding="utf-8") for name, path in catalogue().items()}
    if arguments.name is not None:
        refuse_unknown([arguments.name], texts, "catalogue model")
        text = texts[arguments.name]
        return Result(text.rstrip(), {"name": arguments.name, "file": text})
    about = {name: tomllib.loads(text).get("description", "") for name, text in texts.items()}
    listing = [{"name": name, "description": text} for name, text in about.items()]
    return Result(table(list(about.items())), {"models": listing})
