"""A limit on SymPy's work: it needs exponential time for some short expressions."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class OutOfWork(BaseException):
    """Not an Exception, or SymPy might catch it and carry on."""


def _may_be_closing(frame: FrameType) -> bool:
    return bool(frame.f_code.co_flags & inspect.CO_GENERATOR)


@contextmanager
def work_limit(calls: int = 3_000_000) -> Iterator[None]:
    """Stop the block after so many function calls.

    Counting works in every thread and on every system, unlike an alarm signal.
    """
    outer: Any = sys.getprofile()
    install: Callable[[Any], None] = sys.setprofile
    events = 2 * calls  # a call and its return are one each
    if outer is not None and getattr(outer, "__module__", None) != __name__:
        # A profiler holds that hook. The tracer's sees calls of Python functions only, about half.
        outer, install, events = sys.gettrace(), sys.settrace, calls // 2
    remaining = iter(range(events))

    def count(frame: FrameType, event: str, _: object) -> None:
        # Raised in a generator that is being closed, the error would be lost, and the limit too.
        if next(remaining, None) is None and event == "call" and not _may_be_closing(frame):
            raise OutOfWork

    install(count)
    try:
        yield
    finally:
        install(outer)
