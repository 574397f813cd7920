"""The polytopic observer: one gain for every Jacobian that the domain allows.

Its LMIs are those of `synthesis.lmis`.
"""

from typing import Any

from ....errors import InputError
from ....symbolic.model import Model
from ...options import choice, positive
from ..base import FORMS, INJECTIONS, OBJECTIVES, Method, period_option
from .verify import verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    objective: str = "h2",
    max_gain: float | None = None,
    form: str = "auto",
    injection: str = "auto",
    dt: float | None = None,
    startup_decay: float | None = None,
    switch_time: float | None = None,
    solver: str = "auto",
) -> dict[str, Any]:
    """One constant gain for every Jacobian that the domain allows.

    Args:
        decay: As in `design`.
        objective: What the gain minimises: "h2" (a bound on the RMS error), "hinf" (on the energy
            gain from the noise) or "iss" (the ISS gain from the disturbances).
        max_gain: A limit on the spectral norm of the gain, in the model's units.
        form: How the LMI covers the slopes: "vertices", "multipliers" or "auto".
        injection: How y enters the nonlinear terms: "none", "measured", "full" or "auto".
        dt: Design and certify for the model discretised at this sample period.
        startup_decay: The rate of a second, faster gain that runs first.
        switch_time: When the start-up gain ends. By default it is when its envelope meets the noise
            that it lets in.
        solver: "sdp", "riccati", or "auto" for the SDP wherever it is quick.
    """
    # Imported here, so that verifying a design never loads a solver.
    from ...plant.noise import design_noise
    from ...synthesis.request import Request
    from .design import design_record

    period = period_option(model, dt)
    if switch_time is not None and startup_decay is None:
        raise InputError("switch_time ends the start-up gain. Give startup_decay too.")
    if startup_decay is not None and positive(startup_decay, "startup_decay") <= (decay or 0):
        raise InputError("startup_decay must be greater than decay, the rate of the quiet gain.")
    request = Request(
        noise=design_noise(model),
        objective=choice(objective, "objective", OBJECTIVES),
        form=choice(form, "form", FORMS),
        injection=choice(injection, "injection", INJECTIONS),
        max_gain=None if max_gain is None else positive(max_gain, "max_gain"),
        solver=choice(solver, "solver", ("auto", "sdp", "riccati")),
    )
    return design_record(
        model,
        request,
        decay,
        period,
        None if startup_decay is None else positive(startup_decay, "startup_decay"),
        None if switch_time is None else positive(switch_time, "switch_time"),
    )


METHOD = Method(solve, verify)
