import argparse
from importlib import import_module
from pathlib import Path

from .._files import make_folder
from .._plain import table
from ..errors import refuse_unknown
from ..papers import PAPERS
from .output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "papers", nargs="*", metavar="PAPER", help=f"{', '.join(PAPERS)} (default: all)"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        default="obsynth-figures",
        help="the folder for the figures (default: obsynth-figures)",
    )


def run(arguments: argparse.Namespace) -> Result:
    from ..report.drawing import save

    refuse_unknown(arguments.papers, PAPERS, "paper")
    folder = Path(arguments.output)
    make_folder(folder)
    texts, papers, files = [], {}, []
    for name in dict.fromkeys(arguments.papers or PAPERS):
        paper = import_module(f"..papers.{name}", __package__)
        result = paper.reproduce()
        rows = [["-" if cell is None else cell for cell in row] for row in result.findings]
        texts.append(f"{paper.CITATION}\n{table([['', 'paper', 'ours', ''], *rows], '  ')}\n")
        findings = [finding._asdict() for finding in result.findings]
        papers[name] = {"citation": paper.CITATION, "findings": findings}
        for title, draw in result.figures.items():
            files.append(folder / f"{title}.png")
            save(draw(), files[-1])
    text = "\n".join([*texts, *(f"Wrote {path}" for path in files)])
    return Result(text, {"papers": papers, "files": files})
