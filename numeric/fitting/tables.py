"""Tables in model text, whose values are to be fitted."""

import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...symbolic.language.parser import names_used
from ...symbolic.language.tables import TABLES

_CALL = re.compile(rf"\b({'|'.join(TABLES)})\s*\(")


class Span(NamedTuple):
    start: int
    end: int

    def of(self, text: str) -> str:
        return text[self.start : self.end]


class Call(NamedTuple):
    kind: str
    whole: Span
    arguments: list[Span]
    #: For each argument.
    knots: list[list[Span]]
    #: Row by row. Those of `hermite` go on with its slopes.
    values: list[Span]

    def labels(self, text: str, name: str) -> list[str]:
        """Of the values, as in ocv(0.1), and of the slopes, as in ocv'(0.1)."""
        knots = [[" ".join(knot.of(text).split()) for knot in axis] for axis in self.knots]
        points = knots[0] if len(knots) == 1 else [f"{a}, {b}" for a in knots[0] for b in knots[1]]
        marks = ("", "'")[: 1 + (self.kind == "hermite")]
        return [f"{name}{mark}({point})" for mark in marks for point in points]


def _entries(text: str, opening: int) -> tuple[list[Span], int]:
    """What stands between the commas of a bracket, and the place behind it."""
    entries, depth, start = [], 0, opening + 1
    for place in range(opening, len(text)):
        depth += (text[place] in "([") - (text[place] in ")]")
        if depth == 0 or (depth == 1 and text[place] == ","):
            if (entry := text[start:place]).strip():
                entries.append(Span(place - len(entry.lstrip()), start + len(entry.rstrip())))
            start = place + 1
        if depth == 0:
            break
    return entries, place + 1


def calls(text: str) -> Iterator[Call]:
    """The tables in text that the parser has accepted, the outer ones first."""
    for match in _CALL.finditer(text):
        parts, end = _entries(text, match.end() - 1)
        size = TABLES[match[1]][1]
        lists = [_entries(text, part.start)[0] for part in parts[size:]]
        values = [entry for part in lists[size:] for entry in part]
        if size == 2:
            values = [entry for row in values for entry in _entries(text, row.start)[0]]
        yield Call(match[1], Span(match.start(), end), parts[:size], lists[:size], values)


def with_entries(text: str, change: Callable[[int, str], str]) -> str:
    """The text with `change(number, entry)` for each value of its first table."""
    for number, span in reversed(list(enumerate(next(calls(text)).values))):
        text = text[: span.start] + change(number, span.of(text)) + text[span.end :]
    return text


def opened(text: str, moving: Collection[str]) -> str:
    """A table holds constants only. So one with `moving` values becomes a sum of unit tables."""

    def moves(entry: str) -> bool:
        return any(name in moving for name in names_used(entry))

    for call in calls(text):
        knots = [[knot.of(text) for knot in axis] for axis in call.knots]
        if any(moves(knot) for axis in knots for knot in axis):
            raise InputError("the knots of a table cannot be fitted. Fit its values.")
        values, kind = [value.of(text) for value in call.values], call.kind
        if not any(map(moves, values)):
            continue
        if kind == "pchip":
            kind, values = "hermite", values + _monotone_slopes(knots[0], values)
        head = [opened(part.of(text), moving) for part in call.arguments] + list(map(_list, knots))
        fixed = ["0" if moves(value) else value for value in values]
        terms = [_table(kind, head, fixed, len(knots[0]))] * any(v != "0" for v in fixed)
        for value, unit in zip(values, np.eye(len(values), dtype=int), strict=True):
            if moves(value):
                terms.append(f"({value})*{_table(kind, head, list(map(str, unit)), len(knots[0]))}")
        rest = opened(text[call.whole.end :], moving)
        return f"{text[: call.whole.start]}({' + '.join(terms)}){rest}"
    return text


def _list(entries: list[str]) -> str:
    return f"[{', '.join(entries)}]"


def _table(kind: str, head: list[str], values: list[str], knots: int) -> str:
    width = len(values) // knots if kind == "interp2" else knots
    rows = [_list(values[first : first + width]) for first in range(0, len(values), width)]
    return f"{kind}({', '.join([*head, *([_list(rows)] if kind == 'interp2' else rows)])})"


def _monotone_slopes(knots: list[str], values: list[str]) -> list[str]:
    """Those that `pchip` takes, as text."""
    steps = range(len(knots) - 1)
    h = [f"(({knots[k + 1]}) - ({knots[k]}))" for k in steps]
    d = [f"((({values[k + 1]}) - ({values[k]}))/{h[k]})" for k in steps]
    if len(d) == 1:
        return d * 2

    def end(a: int, b: int) -> str:
        slope = f"((2*{h[a]} + {h[b]})*{d[a]} - {h[a]}*{d[b]})/({h[a]} + {h[b]})"
        return f"min(max({slope}, min(0, 3*{d[a]})), max(0, 3*{d[a]}))"

    inner = [
        f"(3*({g} + {i})*{a}*{b}/(({g} + 2*{i})*{b} + (2*{g} + {i})*{a}) if {a}*{b} > 0 else 0)"
        for g, i, a, b in zip(h, h[1:], d, d[1:], strict=False)
    ]
    return [end(0, 1), *inner, end(-1, -2)]
