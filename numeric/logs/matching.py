"""Which column holds which signal."""

import copy
import difflib
import numbers
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..._plain import short_list
from ...errors import ColumnError, InputError, located, refuse_unknown, shorten
from ...symbolic.language.declaration import name_of
from ...symbolic.model import Model
from .labels import folded, split_unit, time_rank, time_unit
from .table import SKIP_HINT, Column, Table

#: The header of a file may stand behind a comment sign, which then is no part of its first label.
_COMMENT_SIGN = re.compile(r"^(?:[#%~]|//)+\s*")
_EXPLICIT = re.compile(r"(label|number):(.+)")
_MOST_LACKING = 12


class _NoSuchColumn(InputError):
    """A table lacks a column that the user named."""


class Request:
    """The signals that a model needs or can use, and the columns that the user named for them."""

    def __init__(self, model: Model, columns: Any, truth: Any, *, counted: bool):
        self.signals = (*model.input_names, *model.output_names)
        self.estimated = (*model.state_names, *model.to_dict().get("unknown_inputs", ()))
        self.names = tuple(dict.fromkeys(("t", *self.signals, *self.estimated)))
        self.counted = counted
        self.needs_time = not (counted or model.discrete)
        named = _named(columns, self.names, "--map (columns=)")
        self.columns = {key: named.pop(key) for key in ("t", *self.signals) if key in named}
        self.truth = named | _named(truth, self.estimated, "--truth (truth=)")
        if counted and "t" in self.columns:
            raise InputError("give either a column for t or --log-dt (dt=), not both.")

        self._known = {folded(name) for name in self.names} | {
            folded(form)
            for wanted in map(str, (*self.columns.values(), *self.truth.values()))
            for form in (wanted, _COMMENT_SIGN.sub("", wanted), wanted.partition(":")[2])
            if form
        }

    def score(self, labels: Sequence[str]) -> int:
        """How many of the labels are recognised. It tells a header from a title."""
        return sum(time_rank(label) is not None or self._knows(label) for label in set(labels))

    def coverage(self, columns: Sequence[Column]) -> tuple[int, bool]:
        """How many columns other than times are recognised, and whether one is a time."""
        others = [column.label for column in columns if time_rank(column.label) in (None, 3)]
        return sum(map(self._knows, others)), len(others) < len(columns)

    def _knows(self, label: str) -> bool:
        return bool({folded(label), folded(split_unit(label)[0])} & self._known)


@dataclass
class Choice:
    time: Column | None = None
    signals: dict[str, Column] = field(default_factory=dict)
    truth: dict[str, Column] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def uses(self) -> Iterator[tuple[str, Column]]:
        yield from [("t", self.time)] if self.time else []
        yield from (*self.signals.items(), *self.truth.items())


def _named(table: Any, known: Sequence[str], option: str) -> dict[str, Any]:
    if table is None:
        return {}
    with located(option):
        if not isinstance(table, Mapping):
            raise InputError("give a column for each name, as in {'V': 'Voltage'}.")
        named = {key if isinstance(key, str) else name_of(key): table[key] for key in table}
        for name, column in named.items():
            if name not in known and isinstance(column, str) and column in known:
                raise InputError(
                    f"unknown name '{name}'. The model's name comes first, and then the log's "
                    f"column: {column}={name}."
                )
        refuse_unknown(named, known, "name")
    return named


def choose_among(tables: Mapping[str, Table], request: Request) -> list[Choice]:
    """For logs that are merged, by their names. Each has a time column and some of the signals."""
    if request.counted:
        raise InputError("logs are merged by their time columns. Leave out --log-dt (dt=).")
    columns, truth = (_shared_out(given, tables) for given in (request.columns, request.truth))
    choices = []
    for source, table in tables.items():
        own = copy.copy(request)
        own.needs_time, own.columns, own.truth = True, columns[source], truth[source]
        own.signals = tuple(n for n in own.signals if n in own.columns or n not in request.columns)
        own.estimated = tuple(name for name in own.estimated if name not in request.truth)
        with located(source):
            choices.append(choose(table, own, is_part=True))
    found = {name for choice in choices for name in choice.signals}
    everything = [column for table in tables.values() for column in table.columns]
    if lacking := [name for name in request.signals if name not in found]:
        taken = {column for choice in choices for _, column in choice.uses()}
        raise _lacking(lacking, [c for c in everything if c not in taken], everything)
    for (source, table), choice in zip(tables.items(), choices, strict=True):
        if not (choice.signals or choice.truth):
            raise ColumnError(
                f"{source}: no column is used. {_listing(table.columns)} Name one with --map or "
                "--truth, or leave this log out."
            )
    return choices


def _shared_out(given: Mapping[str, Any], tables: Mapping[str, Table]) -> dict[str, dict[str, Any]]:
    """For each log, the named columns that it has. "imu.csv:x" is looked for in that log only."""
    shares: dict[str, dict[str, Any]] = {source: {} for source in tables}
    for name, wanted in given.items():
        asked = {
            source: str(wanted).removeprefix(f"{prefix}:")
            for source in tables
            for prefix in (source, f"./{source}", Path(source).name, Path(source).stem)
            if str(wanted).startswith(f"{prefix}:")
        }
        faults = []
        for source, column in (asked or dict.fromkeys(tables, wanted)).items():
            try:
                with located(source):
                    _given(name, column, tables[source].columns)
                shares[source][name] = column
            except _NoSuchColumn as error:
                faults.append(str(error))
        if len(faults) == len(asked or tables):
            raise ColumnError("\n".join(faults))
    return shares


def choose(table: Table, request: Request, is_part: bool = False) -> Choice:
    choice = Choice()
    # Numbers of columns start at 1, so whoever names a column 0 means labels, as pandas gives them.
    by_label = "0" in map(str, (*request.columns.values(), *request.truth.values()))
    for name, wanted in request.columns.items():
        choice.signals[name] = _given(name, wanted, table.columns, by_label)
    for name, wanted in request.truth.items():
        choice.truth[name] = _given(name, wanted, table.columns, by_label)

    def free() -> list[Column]:
        taken = {*choice.signals.values(), *choice.truth.values()}
        return [column for column in table.columns if column not in taken]

    def settle(name: str, found: list[Column], into: dict[str, Column]) -> None:
        if len(found) > 1:
            raise _ambiguous(name, found)
        if found:
            column = into[name] = found[0]
            if column.label != name and (name != "t" or time_rank(column.label) not in (1, 2)):
                choice.notes.append(f"{name} is {column}.")

    def candidates(name: str, among: Sequence[Column]) -> list[Column]:
        found = _times(among, request) if name == "t" else _matches(name, among, request.names)
        found = found or [column for column in among if column == table.by_position.get(name)]
        if name == "t" and not found and request.needs_time:  # as under an oscilloscope's "x-axis"
            return [c for c in among if c.index == 0 and time_unit(c.bare_unit)]
        return found

    for name in request.signals if request.counted else (*request.signals, "t"):
        if name not in choice.signals:
            # A column may serve as the truth and, under its own label, as a measurement too.
            exact = [column for column in table.columns if column.label == name]
            settle(name, exact or candidates(name, free()), choice.signals)
    needed = ("t", *request.signals) if request.needs_time else request.signals
    if lacking := [name for name in (["t"] if is_part else needed) if name not in choice.signals]:
        is_unknown = table.kind in ("text", "workbook") and not choice.signals and table.titles
        raise _lacking(lacking, free(), table.columns, f" {SKIP_HINT}" if is_unknown else "")
    for name in request.estimated:
        if name not in choice.truth and len(found := candidates(name, free())) == 1:
            settle(name, found, choice.truth)
    choice.time = choice.signals.pop("t", None)
    return choice


def _matches(name: str, columns: Sequence[Column], names: Sequence[str] = ()) -> list[Column]:
    """The columns that fit best. One that fits another of `names` as well is not taken."""
    others = {other for other in names if other != name}
    exact = [column for column in columns if column.label == name]
    if exact:
        return exact
    forms = {column: {column.label, split_unit(column.label)[0]} for column in columns}
    rivals = {folded(other) for other in others}
    with_unit = [c for c in columns if name in forms[c] and folded(c.label) not in rivals]
    loose = {column: set(map(folded, forms[column])) for column in columns}
    return with_unit or [c for c in columns if folded(name) in loose[c] and not loose[c] & rivals]


def _times(columns: Sequence[Column], request: Request) -> list[Column]:
    ranked: dict[int, list[Column]] = {}
    for column in columns:
        rank = time_rank(column.label)
        if {column.label, split_unit(column.label)[0]} & {*request.names[1:]}:
            continue
        if rank is not None and (rank < 3 or request.needs_time):
            ranked.setdefault(rank, []).append(column)
        elif column.holds_timestamps:
            ranked.setdefault(3, []).append(column)
    found = ranked[min(ranked)] if ranked else []
    # Cyclers log the test's time beside the date, which is coarser and may be put back an hour.
    counts = [column for column in found if not column.holds_timestamps]
    return counts if len(counts) == 1 and time_unit(split_unit(counts[0].label)[1]) else found


def _given(name: str, wanted: Any, columns: Sequence[Column], by_label: bool = False) -> Column:
    text, way = " ".join(str(wanted).split()), "label" if by_label else ""
    if (explicit := _EXPLICIT.fullmatch(text)) and not _matches(text, columns):
        way, text = explicit.groups()
    found = []
    if text and way != "number":
        first = [column for column in columns[:1] if column.label]
        found = _matches(text, columns) or _matches(_COMMENT_SIGN.sub("", text), first)
    if len(found) > 1:
        raise _ambiguous(name, found)
    is_number = isinstance(wanted, numbers.Integral) or (text.isdecimal() and len(text) < 9)
    number = int(text if text.isdecimal() else wanted) if is_number else 0
    numbered = columns[number - 1] if 1 <= number <= len(columns) else None
    if found and numbered not in (None, found[0]) and not way:
        raise ColumnError(
            f"'{text}' for {name} is ambiguous: it is the label of column {found[0].index + 1}, "
            f"and the number of {numbered}. Give {name}=label:{text} or {name}=number:{text}."
        )
    if found:
        return found[0]
    if numbered and not (explicit and way == "label"):
        return numbered
    if is_number and not numbered:
        raise _NoSuchColumn(
            f"there is no column {text} for {name}. Columns count from 1 to {len(columns)}."
        )
    close = _closest(text, columns)
    hint = f" Did you mean '{close.label}'?" if close else ""
    raise _NoSuchColumn(f"there is no column '{text}' for {name}.{hint} {_listing(columns)}")


def _closest(name: str, columns: Sequence[Column]) -> Column | None:
    by_name = {folded(split_unit(column.label)[0]): column for column in reversed(columns)}
    starting = [key for key in reversed(by_name) if key.startswith(folded(name))]
    close = difflib.get_close_matches(folded(name), by_name, n=1) or starting
    return by_name[close[0]] if close and close[0] else None


def _listing(columns: Sequence[Column]) -> str:
    if not any(column.label for column in columns):
        return f"There is no header, so name the columns by number, from 1 to {len(columns)}."
    labels = [f"'{shorten(column.label, 40)}'" for column in columns[:40]]
    return f"The columns are {', '.join(labels)}{', ...' if len(columns) > 40 else ''}."


def _ambiguous(name: str, found: Sequence[Column]) -> InputError:
    both = " and ".join(f"{column.index + 1} ('{column.label}')" for column in found[:5])
    return ColumnError(
        f"columns {both} all fit '{name}'. Choose one by its number, as in "
        f"--map {name}={found[0].index + 1}."
    )


def _lacking(
    names: Sequence[str], free: list[Column], columns: Sequence[Column], more: str = ""
) -> InputError:
    guesses = {}
    listed, names = short_list(map(repr, names), _MOST_LACKING), names[:_MOST_LACKING]
    for name in sorted(names, key=lambda name: name == "t"):
        if name != "t" and (close := _closest(name, free)):
            free.remove(close)
            guesses[name] = close.label
    options = {name: guesses.get(name, "COLUMN") for name in names}
    flags = " ".join(f"--map {shlex.quote(f'{name}={label}')}" for name, label in options.items())
    hints = "".join(f" Did you mean '{label}' for {name}?" for name, label in guesses.items())
    clock = " Without a time column, give the period with --log-dt (dt=)." if "t" in names else ""
    return ColumnError(
        f"no column for {listed}. {_listing(columns)}{hints} "
        f"Give {flags} (in Python, columns={options}).{clock}{more}"
    )
