"""How long a failed design may search for advice."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Seconds for each kind of advice.
PATIENCE = 8.0
advice_seconds: ContextVar[float] = ContextVar("advice_seconds", default=PATIENCE)


@contextmanager
def without_advice() -> Iterator[None]:
    """For trial designs, whose failure nobody reads."""
    token = advice_seconds.set(-1.0)
    try:
        yield
    finally:
        advice_seconds.reset(token)
