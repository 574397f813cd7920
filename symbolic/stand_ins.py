"""A model with bounded slopes, of which a model with jumps or roots at 0 is one case.

Each such term becomes its stand-in plus an uncertain parameter that covers the distance between the
two. Every proof lets a parameter vary in time, so it holds for the model as written, and for its
Filippov solutions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from .._plain import rounded_up
from ..errors import located
from .language.constants import float_bounds
from .language.functions import der
from .language.parser import symbol
from .language.printing import rounded, to_text
from .lure.singularities import Separation, Singularity, is_regular, singular_slope_range
from .lure.terms import SlopesOf
from .model import Model, row_places, unused_names
from .ranges.enclosures import prove_defined, slope_range


@dataclass(frozen=True)
class Singularities:
    model: Model
    #: Of f and h, with a symbol in place of each term.
    rows: tuple[sp.Expr, ...]
    terms: tuple[Singularity, ...]
    symbols: tuple[sp.Symbol, ...]

    def _filled(self, values: Sequence[sp.Expr]) -> list[sp.Expr]:
        filled = dict(zip(self.symbols, values, strict=True))
        return [row.xreplace(filled) for row in self.rows]

    def covering(self, widths: Sequence[sp.Expr]) -> Model:
        """The model for a proof."""
        names = unused_names(self.model, [f"distance{k + 1}" for k in range(len(self.terms))])
        values, ranges = [], {}
        for term, width, name in zip(self.terms, widths, names, strict=True):
            values.append(term.stand_in(width) + symbol(name))
            distance = _distance(term, width)
            ranges[name] = [f"-{distance}", distance]
        return with_rows(self.model, self._filled(values), ranges)

    def without_roots(self, widths: Sequence[sp.Expr]) -> Model:
        """The model for a filter, whose Jacobian may ignore a jump but must be finite."""
        values = [
            term.stand_in(width) if term.exponent else term.expression
            for term, width in zip(self.terms, widths, strict=True)
        ]
        return with_rows(self.model, self._filled(values), {})

    def sentence(self, widths: Sequence[sp.Expr]) -> str:
        alike: dict[tuple[sp.Expr, str], list[str]] = {}
        for term, width in zip(self.terms, widths, strict=True):
            alike.setdefault((width, _distance(term, width)), []).append(spelt(term))
        each = "; ".join(
            f"for {', '.join(names)} within {float(width):g} of 0, at most {distance} off"
            for (width, distance), names in alike.items()
        )
        return (
            f"Where a slope has no bound, the observer runs a straight line as a stand-in: {each}. "
            "The floor covers that distance, so the bound is about the plant as written."
        )


def with_rows(model: Model, rows: Sequence[sp.Expr], parameters: Mapping[str, Any]) -> Model:
    """The model with these for f and h, and further parameters."""
    declared, size = model.to_dict(), len(model.states)
    declared["outputs"] = dict(zip(model.output_names, rows[size:], strict=True))
    declared["parameters"] = {**declared.get("parameters", {}), **parameters}
    if "dynamics" in declared:
        declared["dynamics"] = dict(zip(model.state_names, rows, strict=False))
    else:
        mass = sp.eye(size) if model.mass is None else model.mass
        moving = mass * sp.Matrix([der(state) for state in model.states])
        declared["equations"] = [
            f"{to_text(a)} = {to_text(b)}" for a, b in zip(moving, rows, strict=False)
        ]
    return Model(**declared)


def _distance(term: Singularity, width: sp.Expr) -> str:
    return rounded_up(float_bounds(term.distance(width))[1], 3)


def spelt(term: Singularity) -> str:
    argument = rounded(term.argument)
    if term.exponent in (0, sp.S.Half):
        return f"{'sqrt' if term.exponent else 'sign'}({argument})"
    return f"({argument})^{float(term.exponent):g}"


@lru_cache(maxsize=64)
def singularities(model: Model) -> Singularities | None:
    separated, rows = Separation(model.states, model.domain), []
    for row, place in zip((*model.f, *model.h), row_places(model), strict=True):
        if not is_regular(row, model.states, model.domain):
            with located(place):
                prove_defined(row, model.domain)
        rows.append(separated(row))
        if not separated.is_regular(rows[-1]):
            return None  # whatever refuses it then speaks of the model as written
    present = set().union(*(row.free_symbols for row in rows))
    used = {term: name for term, name in separated.symbols.items() if name in present}
    return Singularities(model, tuple(rows), tuple(used), tuple(used.values())) if used else None


def slopes_for(model: Model) -> SlopesOf:
    """A jump is a slope without a bound only where a whole row has it, not just a piece."""
    return singular_slope_range if singularities(model) else slope_range
