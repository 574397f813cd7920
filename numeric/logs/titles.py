"""What the lines above a table say about the unit of its time column."""

import math
import re
import unicodedata
from collections.abc import Mapping

from ...errors import InputError, shorten
from .labels import TIME_UNITS, time_unit

_NUMBER = r"\d{1,12}(?:[.,]\d{1,12})?"
#: "time in ms", "t [ms]" or "Time unit: ms" as a clause of its own, unlike "rise time in ms: 3".
_STATEMENT = re.compile(
    r"(?:^|[,;:|#%(\"]|//|\s[-–]\s|\b[Aa]ll\b)\s?"
    r"(?:t|(?i:time(?:[ _]?stamp)?s?|zeit|temps|tiempo|tempo|tijd))"
    r"(?:[\s_,;:=/(\[\"]+(?i:units?|column|axis|values|is|are|given|in|en)\b)*"
    r"[\s_,;:=/(\[\"]+(?P<unit>[^\W\d_]+)\b(?![\W_]*\d)"
)
_WORD = re.compile(rf"(?:(?P<number>{_NUMBER})[ -]?)?(?P<word>[^\W\d_]+)")
#: These mean other things as often, unless a number, a bracket or "in" comes before them.
_HOMONYMS = frozenset({"us", "ns", "min", "h", "d", "std", "day", "hour", "minute"})
_HERTZ = {"hz": 1, "khz": 1e3}


def stated_unit(lines: Mapping[int, str], step: float, column: str) -> tuple[str, int] | None:
    """The unit that the lines state, and the number of the line. A mere hint is refused.

    `step` is the usual step of the column, in its own unit.
    """
    texts = {
        number: " ".join(unicodedata.normalize("NFKC", line[:2000]).replace("\t", ",").split())
        for number, line in lines.items()
    }
    stated = {
        unit: number
        for number, text in texts.items()
        for match in _STATEMENT.finditer(text)
        if (unit := time_unit(match["unit"])) and (len(match["unit"]) > 1 or match["unit"] == unit)
    }
    if len(stated) == 1:
        return stated.popitem()
    hints = stated or {
        unit: number for number, text in texts.items() if (unit := _hinted_unit(text, step))
    }
    for unit, number in hints.items():
        if unit != "s":
            raise InputError(
                f"{column} has no unit, and line {number} ({shorten(texts[number], 60)!r}) "
                f"suggests {unit}. Give --time-unit {unit} or --time-unit s (time_unit=)."
            )
    return None


def _hinted_unit(text: str, step: float) -> str | None:
    def is_step(value: float) -> bool:
        return math.isclose(value, step, rel_tol=0.2)

    numbers = [float(number.replace(",", ".")) for number in re.findall(_NUMBER, text)]
    for match in _WORD.finditer(text):
        word, before = match["word"], text[: match.start()]
        number = float(match["number"].replace(",", ".")) if match["number"] else None
        if number and word.lower() in _HERTZ:
            period = 1 / (number * _HERTZ[word.lower()])
            for small in ("ms", "us", "ns"):
                if is_step(period * TIME_UNITS[small][1]):
                    return small
        unit = time_unit(word)
        if unit in (None, "s") or before.endswith("/") or (len(word) < 3 and not word.islower()):
            continue
        if number is not None:
            if is_step(number):
                return unit
            continue
        times, over = TIME_UNITS[unit]
        gives_the_step_in_seconds = any(is_step(value * times / over) for value in numbers)
        is_marked = re.search(r"(?:[(\[]|\bin |\bunits?\W+)$", before[-20:], re.IGNORECASE)
        is_cell = word in ("us", "ns") and word in re.split(r"\s?[,;|]\s?", text)
        if (
            is_marked or is_cell or word.lower() not in _HOMONYMS
        ) and not gives_the_step_in_seconds:
            return unit
    return None
