"""The proportional-integral observer (Koenig's PIO): it estimates slow unknown inputs too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...symbolic.model import Model
from ..plant.unknown_inputs import unknown_inputs
from . import Checked
from .descriptor.options import read_request, time_obstacle
from .descriptor.verify import check_record


def obstacle(model: Model) -> str | None:
    if unknown_inputs(model):
        return time_obstacle(model)
    other = "polytopic" if model.mass is None else "unknown-input"
    return f"the model has no unknown_inputs to estimate. Declare some, or use the method {other}."


def solve(
    model: Model,
    *,
    decay: float | None = None,
    max_gain: float | None = None,
    lmi: str = "structured",
    gamma: float | str | None = None,
    strip: Sequence[float] | None = None,
    integrated: bool | None = None,
    Z2: Any = None,
) -> dict[str, Any]:
    # Imported here, so that checking a design never loads a solver.
    from .descriptor.design import design_record

    if reason := obstacle(model):
        raise InputError(reason)
    request = read_request(decay, max_gain, lmi, gamma, strip, integrated, Z2)
    return design_record(model, request, estimates_inputs=True)


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    return check_record(model, record, estimates_inputs=True)
