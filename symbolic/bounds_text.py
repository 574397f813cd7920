"""A model's bounds for people to read, as text and as HTML."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple
from decimal import ROUND_CEILING, Context, Decimal
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from .._plain import table
from ..errors import shorten
from .language.printing import rounded, span
from .ranges.balls import Array

if TYPE_CHECKING:
    from .bounds import Bounds, Span

_MAX_COLUMNS = 6
_GAP_WORTH_SHOWING = 0.01


class _Section(NamedTuple):
    title: str
    rows: list[list[str]]
    has_header: bool = True


def _up(value: float) -> str:
    """Five digits, rounded up, but not for the last bits of a float."""
    if math.isinf(value):
        return str(value)
    digits = Context(prec=5, rounding=ROUND_CEILING).plus(Decimal(f"{value:.11e}"))
    return f"{float(digits) + 0.0:.5g}"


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
) -> _Section:
    cells = [
        [_range(*entry) for entry in zip(*row, strict=True)]
        for row in zip(ranges.lower, ranges.upper, ranges.gap, strict=True)
    ]
    if len(columns) <= _MAX_COLUMNS:
        return _Section(
            title, [["", *columns], *([n, *r] for n, r in zip(rows, cells, strict=True))]
        )
    entries = [
        [row, column, cell]
        for row, line in zip(rows, cells, strict=True)
        for column, cell in zip(columns, line, strict=True)
        if cell != "0"
    ]
    return _Section(f"{title}, where it is not 0", [["row", "column", "range"], *entries])


def _terms(bounds: Bounds, row_names: Sequence[str]) -> _Section:
    rows = [["term", "enters", "argument", "slope", "sector"]]
    for term in bounds.terms:
        weights = zip(row_names, term.G.ravel(), strict=True)
        enters = ", ".join(f"{name} ({weight:.5g})" for name, weight in weights if weight)
        lead = [shorten(rounded(term.expression), 60), shorten(enters, 40)]
        sector = f"{_range(*astuple(term.sector))} about {term.origin:.5g}" if term.sector else ""
        for argument, slope in zip(term.arguments, term.slopes, strict=True):
            rows.append([*lead, rounded(argument), _range(*astuple(slope)), sector])
            lead = ["", ""]
    return _Section("Nonlinear terms", rows if bounds.terms else [["none"]], bool(bounds.terms))


def _constants(bounds: Bounds) -> _Section:
    count = bounds.vertex_count
    vertices = str(count) if count < 10**6 else f"2^{count.bit_length() - 1}"
    if any(math.isinf(slope.upper - slope.lower) for term in bounds.terms for slope in term.slopes):
        vertices += ", some at infinity"
    rows = [
        ["Lipschitz, f", _up(bounds.lipschitz)],
        ["Lipschitz, nonlinear part of f", _up(bounds.nonlinear_lipschitz)],
        ["Lipschitz, h", _up(bounds.output_lipschitz)],
    ]
    if bounds.model.mass is None:
        rows.append(["one-sided Lipschitz, f", _up(bounds.one_sided_lipschitz)])
    return _Section("Constants", [*rows, ["vertices", vertices]], has_header=False)


def _sections(bounds: Bounds) -> list[_Section]:
    model = bounds.model
    states, outputs = model.state_names, model.output_names
    rates = [name + ("[k+1]" if model.discrete else "'") for name in states]
    title = "df/dx"
    if model.mass is not None:
        title += ", where f is the right-hand side of mass x' = f"
        rates = [f"f[{row}]" for row in range(len(states))]
    return [
        _matrix(title, bounds.jacobian, rates, states),
        _matrix("dh/dx", bounds.output_jacobian, outputs, states),
        _terms(bounds, [*rates, *outputs]),
        _constants(bounds),
    ]


def _heading(bounds: Bounds) -> str:
    limits = [
        f"{name} in {span(*ends)}"
        for name, ends in bounds.model.domain.items()
        if any(end.is_finite for end in ends)
        and (name != bounds.model.t or bounds.model.f.has(name) or bounds.model.h.has(name))
    ]
    where = f"for {shorten(', '.join(limits), 300)}" if limits else "everywhere"
    return f"Bounds of {bounds.model.name}, proved {where}"


def as_text(bounds: Bounds) -> str:
    sections = (f"{title}\n{table(rows, '  ')}" for title, rows, _ in _sections(bounds))
    return "\n\n".join([_heading(bounds), *sections])


def as_html(bounds: Bounds) -> str:
    parts = [f"<p>{escape(_heading(bounds))}</p>"]
    for title, rows, has_header in _sections(bounds):
        parts.append(f"<p><b>{escape(title)}</b></p><table>")
        for number, row in enumerate(rows):
            tag = "th" if has_header and number == 0 else "td"
            cells = (f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
            parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append("</table>")
    return f"<div>{''.join(parts)}</div>"
