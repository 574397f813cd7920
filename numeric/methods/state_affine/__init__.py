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
    """A Kalman filter that computes a bound on its error along the run.

    Args:
        decay: It is refused, since this method proves no fixed decay.
        peaks: The limits on the noise that the bound assumes, by the names of `[noise]`. They leave
            the gain as it is. By default they follow from the declared levels.
        first_error: The limits on the first error that it assumes, by state. They also set the
            first covariance.
    """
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
