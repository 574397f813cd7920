"""The sentences that say what a certificate takes for granted."""

import sympy as sp

from ...symbolic.language.printing import span
from ...symbolic.model import Model, depends_on_time, eliminated_states, uncertainty

#: With fewer, what straight lines between the samples miss of a hum is no longer small.
SAMPLES_A_PERIOD = 4


def model_assumptions(model: Model) -> list[str]:
    """What every proof about this model assumes."""
    uncertain = uncertainty(model).parameters
    confined = [
        f"{variable} in {span(*ends)}"
        for variable, ends in model.domain.items()
        if variable not in uncertain
        and ends != (-sp.oo, sp.oo)
        and (variable != model.t or depends_on_time(model))
    ]
    sentences = [
        f"The plant obeys the model and keeps {', '.join(confined)}. The estimate may go anywhere."
        if confined
        else "The plant obeys the model. It and the estimate may go anywhere."
    ]
    if solved := ", ".join(eliminated_states(model)):
        sentences.append(
            f"The algebraic equations keep to the solution for {solved} that [definitions] gives, "
            "and to no other branch. The bounds are on the remaining states only."
        )
    noisy = [
        variable.name
        for variable in uncertainty(model).noisy_inputs
        if model.domain[variable] != (-sp.oo, sp.oo)
    ]
    if noisy:
        sentences.append(f"The range of {', '.join(noisy)} holds with its noise and without it.")
    if any(
        model.domain[name] != (-sp.oo, sp.oo) and name.name not in noisy for name in model.inputs
    ):
        sentences[0] += " The inputs that the estimator is given keep to their ranges too."
    if uncertain:
        ranges = ", ".join(
            f"{variable} in {span(*model.domain[variable])}" for variable in uncertain
        )
        sentences.append(
            f"The observer uses the middle of {ranges}. Away from the middle the error does not "
            "vanish: it falls to the floor."
        )
    others = [
        (name, value) for name, value in uncertainty(model).nominal.items() if name not in uncertain
    ]
    if others:
        values = ", ".join(f"{name} = {float(value):.6g}" for name, value in others)
        sentences.append(f"Disturbances count by their distance from {values}.")
    return sentences


def time_assumption(model: Model) -> str:
    if model.discrete:
        return "Time is discrete: t counts steps, and the decay is per step."
    held = (
        " Each input is held from one sample to the next, unless it is interpolated, and its "
        "distance from the true input is the error of that input."
    )
    return (
        "Time is continuous: u and y are known at every instant. On samples, y is joined by "
        "straight lines, whose distance from the true y is noise on it." + held * bool(model.inputs)
    )
