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
    r"|rpm|%|pct|percent|volts?|amps?|amperes?|celsius|kelvin|psi|radians?|-|1|dps|kph|mph"
    r"|(kilo|milli|micro)(volts?|amps?|amperes?)"
)
_PREFIXED = re.compile(
    r"(?P<prefix>[kmcuμnM]|(?i:kilo|milli|micro))"
    r"(?P<base>m|g|V|A|W|N[. ]?m|N|Pa|bar|Hz|[AW][. ]?h|J|[lL]|mol|rad|T|[oO]hms?|Ω"
    r"|(?i:volts?|amps?|amperes?|watts?|met(?:er|re)s?))"
)
_PREFIXES = {"k": "1000", "M": "1e6", "c": "0.01", "m": "0.001", "u": "1e-6", "μ": "1e-6"}
_PREFIXES |= {"n": "1e-9", "kilo": "1000", "milli": "0.001", "micro": "1e-6"}
#: Units that a model is unlikely to use, each with the likely one and the factor to it.
_OTHER_UNITS = {
    r"deg(rees?)?|°": ("in rad", "pi/180"),
    r"dps": ("in rad/s", "pi/180"),
    r"rpm|r(ev)?/min": ("in rad/s", "pi/30"),
    r"km/h|kph": ("in m/s", "1/3.6"),
    r"mph": ("in m/s", "0.44704"),
    r"%|pct|percent": ("as a fraction", "0.01"),
    r"psi": ("in Pa", "6894.757"),
    r"g": ("in m/s^2, and g is gravity", "9.80665"),
}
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
        r"[/*·\s]|_per_|(?<=\w)_(?=s\d?$)|(?<=[aw])\.(?=h$)",
        unicodedata.normalize("NFKC", text).lower(),
    )
    plain = [re.sub(r"(?<=\D)\^?[-−]?\d$", "", part) for part in parts]
    return all(_UNIT.fullmatch(part) or time_unit(part) for part in plain)


def plain_unit(unit: str) -> tuple[str, str] | None:
    """For a unit that a model is unlikely to use, as mA is: ("in A", "0.001")."""
    text = unicodedata.normalize("NFKC", unit)
    top, slash, rest = text.partition("/")
    for spelled, per in ((text, ""), (top, slash + rest)):
        for form, (plain, factor) in _OTHER_UNITS.items():
            if re.fullmatch(form, spelled.lower()) and not (per and form == "g"):
                return plain + per, factor
    if top != "kg" and (match := _PREFIXED.fullmatch(top)):
        prefix = match["prefix"]
        return f"in {match['base']}{slash}{rest}", _PREFIXES.get(prefix) or _PREFIXES[
            prefix.lower()
        ]
    return None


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
