"""A Kalman filter with a running bound, for models that are linear in x once u and y are known."""

from collections.abc import Mapping
from typing import Any

from ....errors import InputError
from ....symbolic.model import Model
from ...certificates.records import Record
from ..base import Method
from .verify import obstacle, verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    peaks: Mapping[Any, float] | None = None,
    first_error: Mapping[Any, float] | None = None,
) -> Record:
    from .design import design_record

    if decay is not None:
        raise InputError("it proves no fixed decay, so leave decay out to get a running bound.")
    return design_record(model, peaks, first_error)


METHOD = Method(
    solve,
    verify,
    obstacle,
    rank=5,
    outranked="not tried: it proves no fixed decay.",
    needs_slopes=False,
    lacks="not tried: it has no frequency response and no to_casadi. Ask for it by name to get a "
    "certified running bound.",
)
