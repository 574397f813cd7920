"""The sampled observer: predict with the model's flow, and correct at each sample.

Its proof is about the continuous plant itself. `proof` states it, and `lmis` the search for it.
"""

from collections.abc import Mapping
from typing import Any

from ....errors import InputError, refuse_unknown
from ....symbolic.model import Model
from ....symbolic.observer import Schedule
from ...options import choice, positive, whole_number
from ...synthesis.sizes import Size
from ..base import FORMS, INJECTIONS, OBJECTIVES, Method, period_option
from .system import MOST_PHASES, MOST_PIECES, MOST_SUBSTEPS
from .verify import verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    dt: float | None = None,
    max_dt: float | None = None,
    periods: Mapping[str, float] | None = None,
    objective: str = "h2",
    form: str = "auto",
    injection: str = "auto",
    pieces: int | None = None,
    substeps: int | None = None,
) -> dict[str, Any]:
    """Predict with the model and correct at each sample, with a proof about the true plant.

    Args:
        decay: As in `design`.
        dt: The time between samples, or the shortest. A discrete-time model takes none.
        max_dt: The longest time between samples: `2 * dt` allows one lost sample at a time. In
            discrete time it counts steps.
        periods: The periods of slower sensors, by output, such as `{"fix": 0.1}`.
        objective: Only "h2".
        form: How the LMI covers the slopes: "vertices", "multipliers" or "auto".
        injection: Which arguments of the nonlinear terms are corrected by y: "none", "measured",
            "full" or "auto".
        pieces: The number of pieces of the Lyapunov matrix between two samples, up to 64. More
            reach longer periods. By default it is chosen, at most 16.
        substeps: The number of Runge-Kutta steps in each `dt`. By default it is chosen.
    """
    # Imported here, so that verifying a design never loads a solver.
    from ...plant.noise import design_noise
    from ...synthesis.request import Request
    from .design import Search, design_record

    schedule = _schedule(model, dt, max_dt, periods)
    _size(model).require_bearable("sampled")
    if choice(objective, "objective", OBJECTIVES) != "h2":
        raise InputError(f"this method minimises h2 only. For {objective}, use polytopic.")
    if model.discrete and (pieces is not None or substeps is not None):
        raise InputError("a discrete-time model has no flow. Leave out pieces and substeps.")
    request = Request(
        noise=design_noise(model),
        form=choice(form, "form", FORMS),
        injection=choice(injection, "injection", INJECTIONS),
    )
    search = Search(model, schedule, request, _count(pieces, "pieces", MOST_PIECES))
    return design_record(search, decay, _count(substeps, "substeps", MOST_SUBSTEPS))


def _size(model: Model) -> Size:
    return Size(len(model.states), len(model.h), effort=30)


def _objection(model: Model) -> str | None:
    return _size(model).objection()


def _count(value: object, name: str, most: int) -> int | None:
    count = None if value is None else whole_number(value, name, 1)
    if count and count > most:
        raise InputError(f"{name} may be at most {most}, not {count}.")
    return count


def _schedule(model: Model, dt: Any, max_dt: Any, periods: Any) -> Schedule:
    if not model.discrete and dt is None:
        raise InputError("the method sampled needs the time between samples. Give dt (--dt).")
    step = period_option(model, dt) or 1.0
    longest = step if max_dt is None else positive(max_dt, "max_dt")
    if longest < step:
        raise InputError(f"max_dt is the longest step, so it must be at least {step:g}.")
    if model.discrete and not (longest.is_integer() and longest <= MOST_PIECES):
        raise InputError(f"in discrete time max_dt counts steps: give 1 to {MOST_PIECES}.")
    schedule = Schedule(step, longest, _multiples(model, step, periods), model.discrete)
    if schedule.phases > MOST_PHASES:
        raise InputError(
            f"these periods repeat only after {schedule.phases} steps, and the limit is "
            f"{MOST_PHASES}. Lengthen dt, or choose periods that divide each other."
        )
    return schedule


def _multiples(model: Model, step: float, periods: Any) -> tuple[int, ...]:
    if not isinstance(periods, Mapping | None):
        raise InputError('periods is a table by output, such as {"position": 0.1}.')
    table = {str(name): period for name, period in (periods or {}).items()}
    refuse_unknown(table, model.output_names, "output in periods:")
    multiples = []
    for name in model.output_names:
        ratio = min(positive(table.get(name, step), f"the period of {name}") / step, 1e9)
        if abs(ratio - round(ratio)) > 1e-6 * ratio or ratio < 0.5:
            raise InputError(
                f"the period of {name} is {ratio:.6g} steps of {step:g}, and must be a whole "
                "number of them. Choose a dt that divides every period."
            )
        multiples.append(round(ratio))
    return tuple(multiples)


METHOD = Method(
    solve, verify, objection=_objection, called_by=("dt", "max_dt", "periods", "pieces", "substeps")
)
