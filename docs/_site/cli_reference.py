"""Every command's flags, as Markdown from its parser. The site adds them to cli.md."""

import argparse
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from obsynth.cli.main import COMMANDS


def parser_of(command: str) -> argparse.ArgumentParser:
    """Without --help and --json, which every command has."""
    parser = argparse.ArgumentParser(f"obsynth {command}", add_help=False)
    import_module(f"obsynth.cli.{command}").configure(parser)
    return parser


def _row(action: argparse.Action) -> str:
    value = action.metavar or r"\|".join(action.choices or [action.dest.upper()])
    words = [", ".join(action.option_strings), f"{value}" * (action.nargs != 0)]
    spelling = " ".join(filter(None, words)) + " ..." * (action.nargs in ("+", "*"))
    text = re.sub(r"([|*_<$\[])", r"\\\1", (action.help or "") % vars(action))
    return f"| `{spelling}` | {text} |"


def _lines() -> Iterator[str]:
    yield from ("", "## Every flag", "")
    for command, summary in COMMANDS.items():
        yield from (f"### obsynth {command}", "", f"{summary[0].upper()}{summary[1:]}.", "")
        yield from ("| argument | meaning |", "|---|---|")
        positional, plain, *titled = parser_of(command)._action_groups
        yield from map(_row, (*positional._group_actions, *plain._group_actions))
        for group in titled:
            yield from (f"| **{group.title}** | |", *map(_row, group._group_actions))
        yield ""


def setup(app: Any) -> None:
    def extend(app: Any, page: str, source: list[str]) -> None:
        if page == "cli":
            source[0] += "\n".join(_lines())

    app.connect("source-read", extend)
