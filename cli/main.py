"""The `obsynth` command.

Each command is a module with `configure(parser)` and `run(arguments) -> Result`. It imports the
library inside `run`, so that `--help` stays quick.
"""

import argparse
import contextlib
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from .. import __version__
from ..errors import CertificateError, InputError, NoDesignError, ObsynthError
from .output import Result, as_json

COMMANDS = {
    "models": "list the catalogue, or print one of its model files",
    "fit": "estimate a model's parameters and noise levels from logs",
    "bounds": "proved bounds on a model's Jacobians and nonlinear terms",
    "design": "design a certified observer",
    "verify": "prove a saved design's certificate again",
    "simulate": "simulate the plant and an estimator",
    "compare": "compare an observer and the guarded EKF with an EKF, a UKF and an MHE",
    "campaign": "run Monte Carlo trials of an observer and the baselines",
    "replay": "run an estimator on a measured log",
    "export": "write an estimator as C99",
    "reproduce": "run the examples of the four papers again",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="obsynth",
        allow_abbrev=False,
        description="Nonlinear state observers with checkable certificates.",
        epilog="Exit status: 0 done, 1 a certificate failed its check, 2 bad input, "
        "3 no design found.",
    )
    parser.add_argument("--version", action="version", version=f"obsynth {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        if name in words[:1]:
            module = import_module(f".{name}", __package__)
            module.configure(command)
            command.set_defaults(run=module.run)
    arguments, extra = parser.parse_known_args(_join_negative_values(words))
    if extra:  # parse_args would point to the help that lists the commands, and not their flags
        commands.choices[arguments.command].error(f"unrecognized arguments: {' '.join(extra)}")
    return arguments


def _join_negative_values(words: list[str]) -> list[str]:
    """argparse would take the value in `--x0 -1,2` for an option."""
    joined: list[str] = []
    for word in words:
        is_negative = word[:1] == "-" and (word[1:2].isdigit() or word[1:].startswith((".", "pi")))
        if is_negative and joined and joined[-1].startswith("--") and "=" not in joined[-1]:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _failure(error: ObsynthError) -> tuple[dict[str, object], int]:
    data: dict[str, object] = {"error": str(error)}
    if isinstance(error, NoDesignError):
        data |= {"certified": False, "reason": error.reason, "advice": error.advice}
        return data, 3
    if isinstance(error, CertificateError):
        return data | {"certified": False}, 1
    return data, 2


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: BLAS threads would only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:  # the process is ours, and most of SymPy's many objects live as long as it
        gc.set_threshold(50_000)
    try:
        arguments = _parse(words)
        with contextlib.redirect_stdout(sys.stderr):
            result: Result = arguments.run(arguments)
    except ObsynthError as error:
        result = Result("", {}, failure=error)
    except KeyboardInterrupt:
        return 130
    if result.failure:
        remarks = getattr(result.failure, "__notes__", ())
        print(f"obsynth: {result.failure}", *remarks, sep="\n", file=sys.stderr)
        data, status = _failure(result.failure)
        result = Result(result.text, {**result.data, **data}, status)
    text = as_json(result.data) if "--json" in words else result.text
    try:
        if text:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return result.status
