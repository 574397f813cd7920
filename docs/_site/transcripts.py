"""Run the commands of the tutorial and the worked examples, and rewrite their output and pictures.

    python docs/_site/transcripts.py [--check] [PAGE ...]

A page is run from top to bottom, in a copy of its folder of examples.

- In a `console` block, a line that starts with `$ ` is run, and its output is put under it.
- `<!-- output: A; B -->` before a block keeps only the lines that start with A or B, each with
  what is indented under it. A `text` block so marked shows more of the last command's output.
- `<!-- file: NAME -->` before a block fills it with that file.
- A picture is the file of the same name that a command wrote.
- A number that stands alone as code in the prose is a quotation, and must occur in a block.
"""

import argparse
import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

import numpy as np
from obsynth.cli.main import main as obsynth
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
#: Each page, and the folder that its reader works in.
PAGES = {ROOT / "docs" / "tutorial.md": ROOT / "examples" / "tutorial"} | dict.fromkeys(
    sorted((ROOT / "docs" / "examples").glob("*.md")), ROOT / "examples" / "field"
)
BLOCK = re.compile(
    r"^(?:<!-- (?P<mark>file|output): (?P<what>[^\n]*) -->\n)?"
    r"```(?P<language>\w*)\n(?P<body>.*?)^```$",
    flags=re.M | re.S,
)
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_COLUMNS, _COLOURS = 100, 16


class PageError(Exception):
    pass


def commands(block: re.Match[str]) -> list[str]:
    is_console = block["language"] == "console"
    return re.findall(r"^\$ ((?:.*\\\n)*.*)", block["body"], flags=re.M) if is_console else []


def words_of(command: str) -> list[str]:
    return shlex.split(command.replace("\\\n", " "))


def pictures(text: str) -> list[Path]:
    return [Path(link) for link in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text)]


def misquoted(text: str) -> list[str]:
    shown = set(re.findall(_NUMBER, "".join(block["body"] for block in BLOCK.finditer(text))))
    quoted = re.findall(rf"`({_NUMBER})%?`", BLOCK.sub("", text))
    return [number for number in quoted if number not in shown]


def _run(command: str) -> str:
    program, *arguments = words_of(command)
    if program == "obsynth":  # in this process, which saves a second for each
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            status = obsynth(arguments)
        output = printed.getvalue()
    else:
        line = shlex.join([sys.executable, *arguments]) if program == "python" else command
        done = subprocess.run(line, shell=True, capture_output=True, text=True)
        status, output = done.returncode, done.stdout + done.stderr
    if status:
        raise PageError(f"`{command}` ended with status {status}:\n{output}")
    return "".join(f"{line}\n" for line in _folded(output))


def _folded(output: str) -> Iterator[str]:
    for line in output.splitlines():
        if line.startswith("  - "):
            yield from textwrap.wrap(line, _COLUMNS, subsequent_indent="    ")
        else:
            yield line.rstrip()


def _excerpt(output: str, starts: list[str]) -> str:
    kept, found, depth = [], set(), None
    for line in output.splitlines():
        indent = len(line) - len(line.lstrip())
        if depth is None or indent <= depth:
            matches = {start for start in starts if line.lstrip(" -").startswith(start)}
            found |= matches
            depth = indent if matches else None
        if depth is not None:
            kept.append(line)
        elif kept[-1:] != ["..."]:
            kept.append("...")
    if missing := set(starts) - found:
        raise PageError(f"no line starts with {sorted(missing)} in:\n{output}")
    return "".join(f"{line}\n" for line in kept)


def transcript(text: str, folder: Path) -> str:
    """The page with its blocks filled anew, by running its commands in the folder."""
    last = ""

    def filled(block: re.Match[str]) -> str:
        nonlocal last
        body = block["body"]
        if block["mark"] == "file":
            body = Path(block["what"]).read_text()
        elif lines := commands(block):
            *earlier, last = map(_run, lines)
            shown = _excerpt(last, block["what"].split("; ")) if block["mark"] else last
            body = "".join(f"$ {a}\n{b}" for a, b in zip(lines, [*earlier, shown], strict=True))
        elif block["mark"]:
            body = _excerpt(last, block["what"].split("; "))
            body = body.removeprefix("...\n").removesuffix("...\n")
        return f"{text[block.start() : block.start('body')]}{body}```"

    with contextlib.chdir(folder):
        fresh = BLOCK.sub(filled, text)
    for link in pictures(text):
        if not (folder / link.name).exists():
            raise PageError(f"no command draws {link.name}.")
    return fresh


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    """Words and numbers with their lines, less the times in a column `us/step`."""
    column = -1
    for row, line in enumerate(text.splitlines(), 1):
        if column >= 0 and line.startswith("  ") and not line.startswith("  - "):
            line = line[:column] + re.sub(r"^\S*", "", line[column:])
        else:
            column = line.find("us/step") if line.startswith("  ") else -1
        yield from ((row, token) for token in re.findall(rf"{_NUMBER}|\w+|\S", line))


def first_difference(old: str, new: str) -> str | None:
    """Times and last digits depend on the machine, so numbers need only agree to a tenth."""
    for (row, a), (_, b) in zip_longest(_tokens(old), _tokens(new), fillvalue=(0, "")):
        are_numbers = re.fullmatch(_NUMBER, a) and re.fullmatch(_NUMBER, b)
        if a != b and not (are_numbers and _close(float(a), float(b))):
            return f"line {row or 'last'} has '{a}' where a run gives '{b}'"
    return None


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=0.1, abs_tol=1e-5)


def _shrink(source: Path, target: Path) -> None:
    """Keep a few of the colours exactly. Pillow's quantisers merge the pale bands with the page."""
    with Image.open(source) as picture:
        pixels = np.asarray(picture.convert("RGB"), dtype=np.int64)
    _, first, places, counts = np.unique(
        pixels @ [65536, 256, 1], return_index=True, return_inverse=True, return_counts=True
    )
    colours = pixels.reshape(-1, 3)[first]
    palette = [colours[counts.argmax()]]
    while True:
        distances = np.array([((colours - kept) ** 2).sum(axis=1) for kept in palette])
        if len(palette) == _COLOURS:
            break
        palette.append(colours[(counts * distances.min(axis=0)).argmax()])
    few = Image.fromarray(
        distances.argmin(axis=0)[places].reshape(pixels.shape[:2]).astype("uint8")
    )
    few.putpalette(np.ravel(palette).tolist())
    few.save(target, optimize=True)


def refresh(page: Path, check: bool = False) -> list[str]:
    """Rewrite the page, or only compare it. Returns what is left for its author to mend."""
    old = page.read_text()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(PAGES[page], Path(scratch) / "work"))
        new = transcript(old, folder)
        if check:
            difference = first_difference(old, new)
            return [f"{difference}. Run `make figures`."] if difference else []
        for link in pictures(new):
            _shrink(folder / link.name, page.parent / link)
    page.write_text(new)
    return [f"the prose quotes {number}, which no block shows." for number in misquoted(new)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PAGE", help="such as tutorial or motor")
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    arguments = parser.parse_args()
    pages = {page.stem: page for page in PAGES}
    if unknown := set(arguments.names) - set(pages):
        parser.error(f"no page {', '.join(sorted(unknown))}. There are {', '.join(pages)}.")
    status = 0
    for name in arguments.names or pages:
        try:
            faults = refresh(pages[name], arguments.check)
        except PageError as error:
            faults = [str(error)]
        print(*(f"{name}: {fault}" for fault in faults or ["done"]), sep="\n", flush=True)
        status |= bool(faults)
    return status


if __name__ == "__main__":
    sys.exit(main())
