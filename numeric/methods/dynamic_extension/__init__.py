"""The output-based dynamic extension of Chnib et al.: the gain sees y only through an integral."""

import math
from typing import Any

from ....errors import InputError
from ....symbolic.model import Model, algebraic_obstacle
from ...options import choice, positive
from ...synthesis.sizes import Size
from ..base import FORMS, Method
from .verify import verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    beta: float | None = None,
    alpha: float | None = None,
    form: str = "auto",
    slack: float | None = None,
    projection: str = "continued",
) -> dict[str, Any]:
    """An observer whose gain sees the outputs only through an integral.

    Args:
        decay: As in `design`.
        beta: Twice the decay, in its place.
        alpha: The integrator's factor. It scales the gain, and leaves the estimate as it is. By
            default it is the bandwidth.
        form: How the LMI covers the slopes: "vertices", "multipliers" or "auto".
        slack: The share of the best ISS gain that is given up for a lower bandwidth. The default is
            0.0005, or 0.05 without declared disturbances.
        projection: What a term does outside the domain: "continued" goes on linearly, and "plain"
            holds its value.
    """
    # Imported here, so that verifying a design never loads a solver.
    from .design import design_record

    if beta is not None:
        half = positive(beta, "beta") / 2
        if decay is not None and not math.isclose(decay, half):
            raise InputError(f"beta is twice the decay, and {beta} is not 2 x {decay}. Give one.")
        decay = half
    if slack is not None and positive(slack, "slack") > 100:
        raise InputError("slack is a share of the ISS gain, such as 0.01. Keep it under 100.")
    _size(model).require_bearable("dynamic-extension")
    return design_record(
        model,
        decay,
        None if alpha is None else positive(alpha, "alpha"),
        choice(form, "form", FORMS),
        None if slack is None else positive(slack, "slack"),
        choice(projection, "projection", ("continued", "plain")),
    )


def obstacle(model: Model) -> str | None:
    if model.discrete:
        return (
            "the extension integrates y, so it needs continuous time. Use the method 'polytopic'."
        )
    return algebraic_obstacle(model)


def _size(model: Model) -> Size:
    return Size(len(model.states) + len(model.h), len(model.h), effort=7)


def _objection(model: Model) -> str | None:
    return None if obstacle(model) else _size(model).objection()


METHOD = Method(solve, verify, obstacle, _objection)
