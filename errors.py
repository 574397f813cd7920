"""The exceptions that obsynth raises, and help for wording them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import Any


class ObsynthError(Exception):
    """The base of every error that obsynth raises on purpose.

    Attributes:
        comparison: If `compare` raised it for want of an observer, the `Comparison` of the plain
            filters alone. Otherwise None.
    """

    comparison: Any = None


class InputError(ObsynthError, ValueError):
    """A model, option, log or file cannot be used as given. It is also a `ValueError`."""


class SlopeError(InputError):
    """A slope of the model has no proved bound, and a design needs one."""


class ColumnError(InputError):
    """It is not clear which column of a log holds a signal."""


class CertificateError(ObsynthError, RuntimeError):
    """A certificate failed its check. It is also a `RuntimeError`."""


class Reason(StrEnum):
    """Why there is no design."""

    #: A motion that does not die out never shows in the outputs.
    UNDETECTABLE = "undetectable"
    #: The conditions of the method cannot be met as they were asked for.
    INFEASIBLE = "infeasible"
    SOLVER_FAILED = "solver-failed"

    def __repr__(self) -> str:
        return repr(self.value)


class NoDesignError(ObsynthError, RuntimeError):
    """No certified observer was found. It is also a `RuntimeError`.

    Attributes:
        reason: "undetectable" if a motion that does not die out never shows in the outputs,
            "infeasible" if the method's conditions cannot be met, or "solver-failed".
        advice: Changes that may help, as sentences.
    """

    def __init__(self, message: str, reason: str = Reason.INFEASIBLE, advice: Iterable[str] = ()):
        self.reason = reason
        self.advice = tuple(advice)
        self._headline = message
        super().__init__("\n  - ".join([message, *self.advice]))


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = list(known)
    by_lowercase = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name), names, n=1) or [
        by_lowercase[match] for match in difflib.get_close_matches(str(name).lower(), by_lowercase)
    ]
    if close:
        return f"Did you mean '{close[0]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{' and more' * (len(names) > 20)}."


def refuse_unknown(given: Iterable[object], known: Iterable[str], kind: str) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise InputError(f"unknown {kind} '{name}'. {suggest(name, names)}")


def shorten(text: object, width: int = 120) -> str:
    whole = str(text)
    return whole if len(whole) <= width else whole[: width - 3] + "..."


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise
