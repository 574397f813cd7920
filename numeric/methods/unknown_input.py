"""The unknown-input observer (Koenig's UIPO): an error that the unknown inputs do not reach."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...symbolic.model import Model
from . import Checked
from .descriptor.options import read_request, time_obstacle
from .descriptor.verify import check_record


def obstacle(model: Model) -> str | None:
    return time_obstacle(model)


def solve(
    model: Model,
    *,
    decay: float | None = None,
    max_gain: float | None = None,
    lmi: str = "structured",
    gamma: float | str | None = None,
    strip: Sequence[float] | None = None,
    integrated: bool | None = None,
) -> dict[str, Any]:
    # Imported here, so that checking a design never loads a solver.
    from .descriptor.design import design_record

    if reason := obstacle(model):
        raise InputError(reason)
    request = read_request(decay, max_gain, lmi, gamma, strip, integrated)
    return design_record(model, request, estimates_inputs=False)


def check(model: Model, record: Mapping[str, Any]) -> Checked:
    return check_record(model, record, estimates_inputs=False)
