"""The internal-model filter of Cecilia et al.: it cancels bias and hum of known frequencies."""

from typing import Any

from ....errors import InputError
from ....symbolic.model import Model
from ...options import choice, positive
from ..base import FORMS, OBJECTIVES, Method, period_option
from .exosystem import Exosystem
from .verify import verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    reject_hz: Any = None,
    reject_rad_s: Any = None,
    observer: Any = None,
    gain: Any = None,
    kappa: Any = None,
    filter_gain: Any = None,
    metric: Any = None,
    ell: float | None = None,
    objective: str | None = None,
    max_gain: float | None = None,
    form: str = "auto",
    dt: float | None = None,
) -> dict[str, Any]:
    """An observer with a filter that cancels a bias and hum of known frequencies.

    Args:
        decay: The rate to guarantee for the whole loop. By default one is chosen.
        reject_hz: The frequencies, with 0 for a bias: a list for all outputs, or a dict of lists by
            output. The default is the model's `hum_hz`. In discrete time, cycles per step.
        reject_rad_s: The same in radians per second or per step, in place of `reject_hz`.
        observer: A `Design` or its file, to wrap with its gain unchanged, or "passive" for the
            paper's observer. By default the observer and the filter are designed together.
        gain: Wrap the observer `x' = f(x, u) + L z` with this matrix L. z is the filtered output
            error.
        kappa: Wrap the observer `x' = f(x, u) + kappa(x, z)` with these expressions.
        filter_gain: When wrapping: "tuned", "gamma" for the paper's, or a matrix G. The default is
            "tuned", and "gamma" for the passive observer.
        metric: The matrix P of the passive observer. By default it comes from the paper's (19).
        ell: The factor in its gain `L = ell inverse(P) C'`. By default it is the least that is
            nearly the fastest, or 1 with a `metric`.
        objective, dt: For the joint design, as in the method `polytopic`.
        max_gain: A limit on the spectral norm of what is designed: G when wrapping, else [L; G].
        form: How the LMI covers the slopes: "vertices", "multipliers" or "auto".
    """
    # Imported here, so that verifying a design never loads a solver.
    from . import design

    sources = {"observer": observer, "gain": gain, "kappa": kappa}
    named = [name for name, value in sources.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"{' and '.join(named)} each say which observer to wrap. Give one.")
    is_passive = isinstance(observer, str) and observer == "passive"
    if not is_passive and (metric is not None or ell is not None):
        raise InputError(
            "metric and ell belong to observer='passive'. Add that, or leave them out."
        )
    if named and (objective is not None or dt is not None):
        raise InputError(
            f"objective and dt shape an observer's gain, and {named[0]} fixes it. Leave them out."
        )
    if not named and filter_gain is not None:
        raise InputError(
            "filter_gain is for wrapping: give observer, gain or kappa too. Without them, the "
            "filter's gain is designed together with the observer's."
        )
    exosystem = Exosystem.asked(model, reject_hz, reject_rad_s)
    spec = design.Specification(
        decay=decay,
        max_gain=None if max_gain is None else positive(max_gain, "max_gain"),
        form=choice(form, "form", FORMS),
    )
    if not named:
        goal = choice("h2" if objective is None else objective, "objective", OBJECTIVES)
        return design.jointly(exosystem, spec, goal, period_option(model, dt))
    if is_passive:
        ell = None if ell is None else positive(ell, "ell")
        return design.passively(exosystem, spec, filter_gain, metric, ell)
    if observer is not None:
        return design.around_design(exosystem, spec, filter_gain, observer)
    return design.around_injection(exosystem, spec, filter_gain, gain, kappa)


def _objection(model: Model) -> str | None:
    return None if model.hum_hz else "not needed: the model declares no hum_hz."


METHOD = Method(solve, verify, objection=_objection, rank=2, external_options=("observer",))
