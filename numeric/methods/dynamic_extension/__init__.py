"""The output-based dynamic extension of Chnib et al.: the gain sees y only through an integral."""

import math
from typing import Any

from ....errors import InputError
from ....symbolic.model import Model, algebraic_obstacle
from ...options import choice, positive
from ..base import Method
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
    # Imported here, so that verifying a design never loads a solver.
    from .design import design_record

    if beta is not None:
        half = positive(beta, "beta") / 2
        if decay is not None and not math.isclose(decay, half):
            raise InputError(f"beta is twice the decay, and {beta} is not 2 x {decay}. Give one.")
        decay = half
    if slack is not None and positive(slack, "slack") > 100:
        raise InputError("slack is a share of the ISS gain, such as 0.01. Keep it under 100.")
    return design_record(
        model,
        decay,
        None if alpha is None else positive(alpha, "alpha"),
        choice(form, "form", ("auto", "vertices", "multipliers")),
        None if slack is None else positive(slack, "slack"),
        choice(projection, "projection", ("continued", "plain")),
    )


def obstacle(model: Model) -> str | None:
    if model.discrete:
        return (
            "the extension integrates y, so it needs continuous time. Use the method 'polytopic'."
        )
    return algebraic_obstacle(model)


METHOD = Method(solve, verify, obstacle)
