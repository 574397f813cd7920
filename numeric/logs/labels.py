"""What the label of a column says: a name, perhaps a unit, perhaps that it is the time."""

import re
import unicodedata

#: Seconds in each unit of time, as a numerator and a denominator, so that scaling rounds once.
TIME_UNITS = {
    "ns": (1, 1e9),
    "us": (1, 1e6),
    "ms": (1, 1e3),
    "s": (1, 1),
    "min": (60, 1),
    "h": (3600, 1),
    "d": (86400, 1),
}
_TIME_UNIT_WORDS = {
    "ns": r"ns|nsecs?|nanos|nano_?sec(ond)?s?",
    "us": r"[uμ]s|[uμ]secs?|micros|micro_?sec(ond)?s?",
    "ms": r"ms|msecs?|millis?|milli_?se[ck](ond|unde)?[sn]?",
    "s": r"s|se[ckg]s?|seconde?s?|sekunden?",
    "min": r"mins?|minute[sn]?",
    "h": r"h|hrs?|hours?|std|stunden?",
    "d": r"d|days?",
}
_UNIT = re.compile(
    r"[kmcuμn]?(m|g|v|a|w|n|nm|pa|bar|hz|ah|wh|j|l|mol|ohms?|ω|rad)|(deg_?|°)?[cfk]|deg(rees?)?|°"
    r"|rpm|%|pct|percent|volts?|amps?|amperes?|celsius|kelvin|psi|radians?|-|1"
)
_SCALED_UNIT = re.compile(
    r"([kmcuμnM](m|g|V|A|W|N|Nm|Pa|bar|Hz|Ah|Wh|J|[lL]|mol|rad)|deg(rees?)?|°|rpm|RPM|%|psi)(/.*)?"
)
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")
_TIME_NAMES = re.compile(
    r"((elapsed|rel|relative|test|total|sim|sample|run|log|system|unix|epoch|date)_?)?"
    r"(time|time_?stamp)(_?(elapsed|utc))?|elapsed|tout|zeit(stempel)?|temps|tiempo|tempo|tijd"
)
_DATE_NAMES = ("date", "datum", "fecha", "datetime", "date_time")


def folded(text: str) -> str:
    """Without letter case, and with _ between words."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", text).strip().casefold())


def time_unit(word: str) -> str | None:
    """The key in TIME_UNITS that `word` spells."""
    plain = folded(word).removeprefix("in_").rstrip(".")
    return next((key for key, form in _TIME_UNIT_WORDS.items() if re.fullmatch(form, plain)), None)


def is_unit(text: str) -> bool:
    if (bracketed := _BRACKETED.fullmatch(text)) and not bracketed[1]:
        return True
    parts = re.split(
        r"[/*·\s]|_per_|(?<=\w)_(?=s\d?$)", unicodedata.normalize("NFKC", text).lower()
    )
    plain = [re.sub(r"(?<=\D)\^?[-−]?\d$", "", part) for part in parts]
    return all(_UNIT.fullmatch(part) or time_unit(part) for part in plain)


def is_scaled(unit: str) -> bool:
    """Whether a unit is, like mA or deg, one that a model is unlikely to use."""
    return _SCALED_UNIT.fullmatch(unicodedata.normalize("NFKC", unit)) is not None


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit of "I (A)", "I [A]", "I/A", "I in A" or "I_A"."""
    if len(label) > 200:
        return label, ""
    if bracketed := _BRACKETED.fullmatch(label):
        return bracketed[1], bracketed[2].strip()
    for gap in re.finditer(r"(?<=\S)(\s+in\s+|\s*[/,]\s*|[\s_.]+)", label):
        if is_unit(label[gap.end() :]):
            return label[: gap.start()], label[gap.end() :]
    return label, ""


def words(label: str) -> list[str]:
    """The words of "elapsed_ms" or "TimeMs"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^t)(?=[A-Z])", " ", label))


def time_rank(label: str) -> int | None:
    """How surely the label means time, with 0 the surest; None if it does not."""
    name, unit = split_unit(label)
    parts = words(name)
    if not unit and len(parts) > 1 and time_unit(parts[-1]):
        name, unit = "_".join(parts[:-1]), parts[-1]
    if label == "t":
        return 0
    if name == "t" or folded(name) == "time":
        return 1
    if _TIME_NAMES.fullmatch(folded(name)) or (len(name) > 3 and time_unit(name)):
        return 2
    # T is as often a temperature.
    return 3 if is_date(name) or (name == "T" and (not unit or time_unit(unit))) else None


def is_date(label: str) -> bool:
    return folded(split_unit(label)[0]) in _DATE_NAMES
