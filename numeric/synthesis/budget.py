"""How long a search by trial designs may take.

Its seconds are estimated from the size of each trial and never read from a clock, so that neither
a design nor the advice depends on the machine or its load.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from ...symbolic.model import Model

#: Seconds for a search for advice.
ADVICE_SECONDS = 8.0
advice_seconds: ContextVar[float] = ContextVar("advice_seconds", default=ADVICE_SECONDS)

_design: ContextVar[tuple[Model, dict[Any, Any]] | None] = ContextVar("design", default=None)


@dataclass
class Budget:
    seconds: float
    #: Whether anything went untried.
    fell_short: bool = False

    def spend(self, seconds: float) -> bool:
        """Pay for a trial, unless nothing is left."""
        if self.seconds <= 0:
            self.fell_short = True
            return False
        self.seconds -= seconds
        return True


@contextmanager
def without_advice() -> Iterator[None]:
    """For trial designs, whose failure nobody reads."""
    token = advice_seconds.set(-1.0)
    try:
        yield
    finally:
        advice_seconds.reset(token)


@contextmanager
def one_design(model: Model) -> Iterator[None]:
    """Around all attempts at one model. A failed search is repeated there only for its advice."""
    token = _design.set((model, {}))
    try:
        yield
    finally:
        _design.reset(token)


def model_as_written() -> Model | None:
    """The user's own, where a method may have been given a rewritten one."""
    return design[0] if (design := _design.get()) else None


def known_failures() -> dict[Any, Any]:
    return design[1] if (design := _design.get()) else {}
