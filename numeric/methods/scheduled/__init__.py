"""The scheduled observer: a table of gains, proved on a hull of the Jacobians from cells.

`system.py` states the observer, `lmis.py` its LMIs and `proof.py` their proof.
"""

from typing import Any

from ....symbolic.model import Model, algebraic_obstacle
from ...options import whole_number
from ..base import Method, discrete_obstacle
from .verify import verify

_MOST_STATES, _MOST_OUTPUTS = 10, 20


def obstacle(model: Model) -> str | None:
    if reason := discrete_obstacle(model):
        return reason
    if len(model.states) > _MOST_STATES or len(model.h) > _MOST_OUTPUTS:
        return (
            f"cells are for up to {_MOST_STATES} states and {_MOST_OUTPUTS} outputs. Use the "
            "method polytopic."
        )
    return algebraic_obstacle(model)


def solve(
    model: Model,
    *,
    decay: float | None = None,
    schedule: Any = None,
    cells: int | None = None,
    first_error: Any = None,
) -> dict[str, Any]:
    """A table of gains over the domain, whose certificate may be regional.

    Args:
        decay: As in `design`.
        schedule: The table's variables: up to four names, a dict of name and number of pieces, or
            "none". By default they are chosen.
        cells: The most cells into which the domain is cut. The default gives about 16,000 vertices.
        first_error: A size for each state. A regional certificate holds that whole box of first
            errors. The default is the scenario's first error, and 1% of each state's size.
    """
    from .design import Search  # so that verifying a design loads no solver

    most = None if cells is None else whole_number(cells, "cells", 1)
    return Search(model, decay, schedule, most, first_error).record()


METHOD = Method(
    solve, verify, obstacle, rank=9, outranked="not tried: it comes last, as it may be regional."
)
