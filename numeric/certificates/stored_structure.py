"""A structure inside a saved design.

The terms are stored because they define the observer, which must not change when a later release
splits models differently. Their bounds are proved anew on loading.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from ...errors import CertificateError, InputError
from ...symbolic.language.parser import parse
from ...symbolic.language.printing import to_text
from ...symbolic.lure.structure import Structure, with_terms
from ...symbolic.lure.terms import SlopesOf, argument_symbols, prove_term
from ...symbolic.model import Model, nominal_rows
from ...symbolic.ranges.enclosures import Box, prove_defined, slope_range
from ...symbolic.stand_ins import slopes_for
from .records import Record, array, damaged, entry, exact_matrix, exact_texts, stored_range


def structure_record(structure: Structure) -> dict[str, Any]:
    return {
        "terms": [
            {
                "phi": to_text(term.expression),
                "H": exact_texts(term.H),
                "G": exact_texts(term.G.T),
                "continuation": term.continuation,
            }
            for term in structure.terms
        ],
        "slopes": [{"low": channel.low, "high": channel.high} for channel in structure.channels],
    }


def restore_structure(
    record: Record,
    rows: Sequence[sp.Expr],
    states: Sequence[sp.Symbol],
    domain: Box,
    slopes_of: SlopesOf = slope_range,
) -> Structure:
    """Raises `CertificateError` unless the stored terms make up these rows, with proved slopes."""
    stored = entry(record, "terms", list)
    heights = [len(entry(term, "H", list)) for term in stored]
    widened = tuple(map(stored_range, entry(record, "slopes", list)))
    if len(widened) != sum(heights) or 0 in heights:
        raise damaged("slopes", "one range for each argument of each term")
    own = set(states)
    signals = [variable for variable in domain if variable not in own]
    parts = [
        (
            entry(term, "phi", str),
            exact_matrix(term, "H", height, len(states)),
            exact_matrix(term, "G", 1, len(rows)).T,
            tuple(array(term, "continuation", height).tolist()),
        )
        for term, height in zip(stored, heights, strict=True)
    ]
    try:
        for row in rows:
            prove_defined(row, domain)
        terms = []
        for text, H, G, continuation in parts:
            arguments = argument_symbols(H.rows, domain)
            names = {name.name: name for name in (*signals, *arguments)}
            expression = parse(text, names, saved=True)
            term = prove_term(expression, arguments, H, G, states, domain, slopes_of)
            terms.append(replace(term, continuation=continuation))
        structure = with_terms(rows, states, domain, terms)
    except InputError as error:
        raise CertificateError(f"the bounds cannot be proved for this model: {error}") from None
    if structure is None:
        raise CertificateError("the observer's nonlinear terms are not those of the model.")
    return replace(structure, widened=widened)


def restore_nominal(record: Record, model: Model) -> Structure:
    return restore_structure(
        record, nominal_rows(model), model.states, model.domain, slopes_for(model)
    )
