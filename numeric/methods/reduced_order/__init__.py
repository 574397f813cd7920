"""The reduced-order observer of a Persidskii system (Khalin, Efimov and Ushirobira 2023)."""

from typing import Any

from ....errors import InputError
from ....symbolic.model import Model
from ...options import choice
from ...synthesis.sizes import Size
from ..base import Method
from .conditions import form_obstacle, order_obstacle
from .verify import verify


def _size(model: Model) -> Size:
    return Size(max(len(model.states) - len(model.h), 0), len(model.h), effort=12)


def _objection(model: Model) -> str | None:
    if objection := _size(model).objection():
        return objection
    reason = form_obstacle(model) or order_obstacle(model)
    return reason and f"does not apply: {reason}"


def solve(
    model: Model,
    *,
    decay: float | None = None,
    region: str = "auto",
    Pi: Any = None,
    Upsilon: Any = None,
    S0: Any = None,
    S1: Any = None,
    B: Any = None,
    O: Any = None,  # noqa: E741
    J: Any = None,
    Jy: Any = None,
    P: Any = None,
) -> dict[str, Any]:
    """An observer for the part of the state that the sensors do not give.

    Args:
        decay: As in `design`.
        region: Where the slopes are bounded: "global", "domain" or "auto".
        Pi: The matrix that picks the part of x to estimate. By default it picks the states that the
            linear outputs leave open.
        Upsilon: The matrix that mixes y into that part. By default it is found together with P.
        S0, S1, B, O, J, Jy: Any of the observer's matrices. They need `Upsilon`. The others are
            solved for, and all are checked.
        P: A Lyapunov matrix, constant or in t. It needs `Upsilon`, and no solver is used.
    """
    # Imported here, so that verifying a design never loads a solver.
    from .design import design_record

    if P is None:
        _size(model).require_bearable("reduced-order")
    if Pi is None and (reason := order_obstacle(model)):
        raise InputError(reason)
    options = {"Pi": Pi, "Upsilon": Upsilon, "S0": S0, "S1": S1, "B": B, "O": O}
    options |= {"J": J, "Jy": Jy, "P": P}
    given = {name: value for name, value in options.items() if value is not None}
    if Upsilon is None and (dependent := [name for name in given if name != "Pi"]):
        raise InputError(f"{dependent[0]} depends on Upsilon. Give that too, or leave both out.")
    return design_record(
        model, decay, choice(region, "region", ("auto", "global", "domain")), given
    )


METHOD = Method(solve, verify, form_obstacle, _objection)
