"""Which column holds which signal."""

import difflib
import numbers
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...errors import ColumnError, InputError, located, refuse_unknown, shorten
from ...symbolic.language.declaration import name_of
from ...symbolic.model import Model
from .labels import folded, is_scaled, split_unit, time_rank
from .table import Column, Table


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

    def score(self, labels: Sequence[str]) -> int:
        """How many of the labels are recognised. It tells a header from a title."""
        given = (*self.names, *self.columns.values(), *self.truth.values())
        known = {folded(str(name)) for name in given}
        return sum(
            time_rank(label) is not None
            or bool({folded(label), folded(split_unit(label)[0])} & known)
            for label in labels
        )


@dataclass
class Choice:
    time: Column | None = None
    signals: dict[str, Column] = field(default_factory=dict)
    truth: dict[str, Column] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _named(table: Any, known: Sequence[str], option: str) -> dict[str, Any]:
    if table is None:
        return {}
    with located(option):
        if not isinstance(table, Mapping):
            raise InputError("give a column for each name, as in {'V': 'Voltage'}.")
        named = {key if isinstance(key, str) else name_of(key): table[key] for key in table}
        refuse_unknown(named, known, "name")
    return named


def choose(table: Table, request: Request) -> Choice:
    choice = Choice()
    for name, wanted in request.columns.items():
        choice.signals[name] = _given(name, wanted, table.columns)
    for name, wanted in request.truth.items():
        choice.truth[name] = _given(name, wanted, table.columns)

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
        return found or [column for column in among if column == table.by_position.get(name)]

    for name in request.signals if request.counted else (*request.signals, "t"):
        if name not in choice.signals:
            # A column may serve as the truth and, under its own label, as a measurement too.
            exact = [column for column in table.columns if column.label == name]
            settle(name, exact or candidates(name, free()), choice.signals)
    needed = ("t", *request.signals) if request.needs_time else request.signals
    if lacking := [name for name in needed if name not in choice.signals]:
        raise _lacking(lacking, free(), table.columns)
    for name in request.estimated:
        if name not in choice.truth and len(found := candidates(name, free())) == 1:
            settle(name, found, choice.truth)
    choice.time = choice.signals.pop("t", None)
    for name, column in (*choice.signals.items(), *choice.truth.items()):
        suffix = "" if column.label == name else split_unit(column.label)[1]
        if is_scaled(unit := suffix or column.unit.strip("()[]{} ")):
            choice.notes.append(f"{name} is logged in {unit}, and is not converted.")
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
    return ranked[min(ranked)] if ranked else []


def _given(name: str, wanted: Any, columns: Sequence[Column]) -> Column:
    text = " ".join(str(wanted).split())
    found = _matches(text, columns) if text else []
    if len(found) > 1:
        raise _ambiguous(name, found)
    if found:
        return found[0]
    if isinstance(wanted, numbers.Integral) or (text.isdecimal() and len(text) < 9):
        if 1 <= int(wanted) <= len(columns):
            return columns[int(wanted) - 1]
        raise InputError(
            f"there is no column {text} for {name}. Columns count from 1 to {len(columns)}."
        )
    close = _closest(text, columns)
    hint = f" Did you mean '{close.label}'?" if close else ""
    raise InputError(f"there is no column '{text}' for {name}.{hint} {_listing(columns)}")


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


def _lacking(names: Sequence[str], free: list[Column], columns: Sequence[Column]) -> InputError:
    guesses = {}
    for name in sorted(names, key=lambda name: name == "t"):
        if name != "t" and (close := _closest(name, free)):
            free.remove(close)
            guesses[name] = close.label
    options = {name: guesses.get(name, "COLUMN") for name in names}
    flags = " ".join(f"--map {shlex.quote(f'{name}={label}')}" for name, label in options.items())
    hints = "".join(f" Did you mean '{label}' for {name}?" for name, label in guesses.items())
    clock = " Without a time column, give the period with --log-dt (dt=)." if "t" in names else ""
    return ColumnError(
        f"no column for {', '.join(map(repr, names))}. {_listing(columns)}{hints} "
        f"Give {flags} (in Python, columns={options}).{clock}"
    )
