"""A model's bounds for people to read, as text and as HTML."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from .._html import element, grid
from .._plain import FIRST_SHOWN, MOST_SHOWN, rounded_up, short_list, table
from ..errors import shorten
from .language.constants import Array
from .language.printing import rounded, span
from .lure.slopes import SlopeBox
from .model import Model, depends_on_time
from .spans import Span, TermBounds

_MAX_COLUMNS = 6
_GAP_WORTH_SHOWING = 0.01


class Section(NamedTuple):
    title: str
    rows: list[list[str]]
    has_header: bool = True


def _up(value: float) -> str:
    """Five digits, rounded up, but not for the last bits of a float."""
    return rounded_up(float(f"{value:.11e}"), 5)


def _range(lower: float, upper: float, gap: float) -> str:
    width = upper - lower
    if width < math.inf and width <= 1e-14 * abs(upper):
        return f"{upper:.5g}"
    if width < math.inf:
        lower = 0.0 if 0 < lower < 1e-12 * width else lower
        upper = 0.0 if 0 < -upper < 1e-12 * width else upper
    text = f"[{-float(_up(-lower)) + 0.0:.5g}, {_up(upper)}]"
    return f"{text} (gap {gap:.2g})" if gap > _GAP_WORTH_SHOWING * width else text


def _matrix(
    title: str, ranges: Span[Array], rows: Sequence[str], columns: Sequence[str]
) -> Section:
    def cell(i: int, j: int) -> str:
        return _range(ranges.lower[i, j], ranges.upper[i, j], ranges.gap[i, j])

    if len(columns) <= _MAX_COLUMNS:
        lines = ([name, *(cell(i, j) for j in range(len(columns)))] for i, name in enumerate(rows))
        return Section(title, [["", *columns], *lines])
    places = np.argwhere((ranges.lower != 0) | (ranges.upper != 0)).tolist()
    entries = [[rows[i], columns[j], cell(i, j)] for i, j in places]
    return Section(f"{title}, where it is not 0", [["row", "column", "range"], *entries])


def _terms(terms: Sequence[TermBounds], row_names: Sequence[str]) -> Section:
    rows = [["term", "enters", "argument", "slope", "sector"]]
    for term in terms:
        weights = zip(row_names, term.G.ravel(), strict=True)
        enters = ", ".join(f"{name} ({weight:.5g})" for name, weight in weights if weight)
        lead = [shorten(rounded(term.expression), 60), shorten(enters, 40)]
        sector = f"{_range(*astuple(term.sector))} about {term.origin:.5g}" if term.sector else ""
        for argument, slope in zip(term.arguments, term.slopes, strict=True):
            rows.append([*lead, rounded(argument), _range(*astuple(slope)), sector])
            lead = ["", ""]
    return Section("Nonlinear terms", rows if terms else [["none"]], bool(terms))


def _constants(constants: Mapping[str, float], box: SlopeBox) -> Section:
    count = box.vertex_count
    vertices = str(count) if count < 10**6 else f"2^{count.bit_length() - 1}"
    vertices += ", some at infinity" if box.unbounded else ""
    rows = [[name, _up(value)] for name, value in constants.items()]
    return Section("Constants", [*rows, ["vertices", vertices]], has_header=False)


def sections(
    model: Model,
    df: Span[Array],
    dh: Span[Array],
    terms: Sequence[TermBounds],
    constants: Mapping[str, float],
    box: SlopeBox,
) -> list[Section]:
    states, outputs = model.state_names, model.output_names
    rates = [name + ("[k+1]" if model.discrete else "'") for name in states]
    title = "df/dx"
    if model.mass is not None:
        title += ", where f is the right-hand side of mass x' = f"
        rates = [f"f[{row}]" for row in range(len(states))]
    return [
        _matrix(title, df, rates, states),
        _matrix("dh/dx", dh, outputs, states),
        _terms(terms, [*rates, *outputs]),
        _constants(constants, box),
    ]


def abridged(model: Model, parts: Sequence[Section]) -> list[Section]:
    """A large model's long tables keep their first rows."""

    def cut(title: str, rows: list[list[str]]) -> Section:
        which = f"the first {FIRST_SHOWN} of {len(rows) - 1:,} rows"
        return Section(f"{title}: {which} (--json and to_dict() hold all)", rows[: FIRST_SHOWN + 1])

    is_large = len(model.states) > MOST_SHOWN
    return [
        cut(part.title, part.rows) if is_large and len(part.rows) - 1 > MOST_SHOWN else part
        for part in parts
    ]


def _heading(model: Model) -> str:
    limits = [
        f"{name} in {span(*ends)}"
        for name, ends in model.domain.items()
        if any(end.is_finite for end in ends) and (name != model.t or depends_on_time(model))
    ]
    most = MOST_SHOWN if len(limits) <= MOST_SHOWN else FIRST_SHOWN
    where = f"for {short_list(limits, most)}" if limits else "everywhere"
    return f"Bounds of {model.name}, proved {where}"


def as_text(model: Model, parts: Sequence[Section]) -> str:
    texts = (f"{title}\n{table(rows, '  ')}" for title, rows, _ in parts)
    return "\n\n".join([_heading(model), *texts])


def as_html(model: Model, parts: Sequence[Section]) -> str:
    tables = (element("h4", title) + grid(rows, has_header) for title, rows, has_header in parts)
    return f"<div>{element('p', _heading(model))}{''.join(tables)}</div>"
