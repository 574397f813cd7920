"""A limit on SymPy's work: it needs exponential time for some short expressions."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfWork(BaseException):
    """Not an Exception, or SymPy might catch it and carry on."""


@contextmanager
def work_limit(calls: int) -> Iterator[None]:
    """Stop the block after so many function calls.

    Counting works in every thread and on every system, unlike an alarm signal.
    """
    if sys.getprofile() is not None:
        yield
        return
    remaining = iter(range(2 * calls))  # a call and its return are one event each

    def count(*_: object) -> None:
        if next(remaining, None) is None:
            raise OutOfWork

    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(None)
