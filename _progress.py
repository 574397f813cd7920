"""A line on the terminal that says what a long computation is doing. It changes no result."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, TextIO

#: Seconds before the line appears, and between its updates.
_QUIET, _TICK = 1.0, 0.2
_steps: ContextVar[list[str] | None] = ContextVar("steps", default=None)
#: There is one line, whichever thread has it.
_LINE = threading.Lock()


@contextlib.contextmanager
def progress(step: str) -> Iterator[None]:
    """Name a step while it runs. Steps nest, and the outermost one erases the line when it ends.

    Nothing is written unless standard error is a terminal.
    """
    with contextlib.ExitStack() as stack:
        if (steps := _steps.get()) is None:
            steps = []
            stack.callback(_steps.reset, _steps.set(steps))
            if _is_terminal(sys.stderr) and _LINE.acquire(blocking=False):
                stack.callback(_LINE.release)
                done = threading.Event()
                writer = threading.Thread(target=_show, args=(steps, sys.stderr, done), daemon=True)
                writer.start()
                stack.callback(writer.join)
                stack.callback(done.set)
        steps.append(step)
        stack.callback(steps.pop)
        yield


def progress_bar(shown: bool | None, **options: Any) -> Any:
    """For work of a known length: a tqdm that leaves no trace. By default it needs a terminal."""
    from tqdm import tqdm

    return tqdm(disable=None if shown is None else not shown, leave=False, **options)


def _is_terminal(stream: TextIO) -> bool:
    try:
        return stream.isatty() and os.environ.get("TERM") != "dumb"
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def _show(steps: list[str], stream: TextIO, done: threading.Event) -> None:
    start, width = time.monotonic(), 0
    with contextlib.suppress(OSError, ValueError):
        while not done.wait(_TICK if width else _QUIET):
            room = (os.get_terminal_size(stream.fileno()).columns or 80) - 1
            text = f"{time.monotonic() - start:.0f} s  {': '.join(dict.fromkeys(steps.copy()))}"
            # Wide or control characters would break the line, which then could not be erased.
            text = "".join(letter if " " <= letter <= "~" else "?" for letter in text)[:room]
            width = min(max(width, len(text)), room)
            print("\r" + text.ljust(width), end="", file=stream, flush=True)
        if width:
            print("\r" + " " * width, end="\r", file=stream, flush=True)
