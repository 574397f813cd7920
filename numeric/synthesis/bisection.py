"""Finding the fastest decay or the longest period for which a trial design works."""

import functools
import math
from collections.abc import Callable, Iterable

#: Between the values that `largest_that` tries.
RATIO = 1.05


def two_digits(value: float) -> float:
    """Rounded down, so that a rate or a period that worked still works."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit * (1 + 1e-12)) * unit:.2g}")


def first_that(works: Callable[[int], bool], last: int) -> int:
    """The least k with works(k), given that `last` works and that what works goes on working."""
    failing = -1
    while last - failing > 1:
        middle = 0 if failing < 0 else (failing + last) // 2
        failing, last = (failing, middle) if works(middle) else (middle, last)
    return last


def largest_that(
    works: Callable[[float], bool], start: float, probes: Iterable[int]
) -> float | None:
    """The largest value below `start` that works. It is None unless one of the `probes` does,
    which count how often to divide by `RATIO`.
    """
    is_good = functools.cache(works)

    def value(k: int) -> float:
        return two_digits(start / RATIO ** (k + 1))

    last = next((k for k in probes if is_good(value(k))), None)
    return last and value(first_that(lambda k: is_good(value(k)), last))


def decay_advice(best: float, *, was_cut: bool, is_solver_limited: bool = False) -> str:
    if was_cut:
        return f"Ask for less: decay {best:g} works. The search was cut short, so more may."
    who = "the solver reaches" if is_solver_limited else "can be had"
    return f"Ask for less: the best decay that {who} is about {best:g}."


def period_advice(longest: float, *, was_cut: bool, what: str = "period", rest: str = "") -> str:
    which = "that was found to work is" if was_cut else "that works is about"
    return f"Sample faster: the longest {what} {which} {longest:g}{rest}."
