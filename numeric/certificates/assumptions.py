"""The sentences that say what a certificate takes for granted."""

from collections.abc import Iterable, Iterator

from ..._plain import MOST_SHOWN, rounded_down, short_list
from ...symbolic.declared_coordinates import period_text
from ...symbolic.language.declaration import WHOLE_LINE
from ...symbolic.language.printing import span
from ...symbolic.model import (
    Model,
    angle_positions,
    declared_coordinates,
    depends_on_time,
    drops_a_branch,
    eliminated_states,
    uncertainty,
)
from ...symbolic.unwrapping import LONG_STEP, unwrapping

#: With fewer, what straight lines between the samples miss of a hum is no longer small.
SAMPLES_A_PERIOD = 4


def model_assumptions(model: Model) -> list[str]:
    """What every proof about this model assumes."""
    uncertain = uncertainty(model).parameters
    confined = [
        f"{variable} in {span(*ends)}"
        for variable, ends in model.domain.items()
        if variable not in uncertain
        and ends != WHOLE_LINE
        and (variable != model.t or depends_on_time(model))
    ]
    sentences = [
        f"The plant obeys the model and keeps {_ranges(confined)}. The estimate may go anywhere."
        if confined
        else "The plant obeys the model. It and the estimate may go anywhere."
    ]
    if solved := ", ".join(eliminated_states(model)):
        sentences.append(
            f"The algebraic equations keep to the solution for {solved} that [definitions] gives, "
            "and to no other branch. The bounds are on the remaining states only."
        )
    if drops_a_branch(model):
        sentences.append(
            "A branch that only avoids 0/0 is left out: the proof is about the quotient itself, "
            "continued across that point. What the branch differs by acts as noise."
        )
    noisy = [
        variable.name
        for variable in uncertainty(model).noisy_inputs
        if model.domain[variable] != WHOLE_LINE
    ]
    if noisy:
        sentences.append(
            f"The range of {short_list(noisy, MOST_SHOWN)} holds with its noise and without it."
        )
    if any(model.domain[name] != WHOLE_LINE and name.name not in noisy for name in model.inputs):
        sentences[0] += " The inputs that the estimator is given keep to their ranges too."
    if uncertain:
        ranges = _ranges([f"{name} in {span(*model.domain[name])}" for name in uncertain])
        sentences.append(
            f"The observer uses the middle of {ranges}. Away from the middle the error does not "
            "vanish: it falls to the floor."
        )
    others = [
        (name, value) for name, value in uncertainty(model).nominal.items() if name not in uncertain
    ]
    if others:
        values = short_list((f"{name} = {float(value):.6g}" for name, value in others), MOST_SHOWN)
        sentences.append(f"Disturbances count by their distance from {values}.")
    return [*sentences, *_angle_assumptions(model)]


def _ranges(texts: list[str]) -> str:
    if len(texts) <= MOST_SHOWN:
        return ", ".join(texts)
    return f"{short_list(texts, 4)} in the ranges that the model declares"


def modulo(model: Model) -> dict[str, str]:
    """For each state that [coordinates] replace by a cos and a sin, the period that they leave."""
    return {pair.state.name: period_text(pair) for pair in declared_coordinates(model).pairs}


def first_guesses(model: Model) -> str:
    """Those from which a bound holds."""
    plan = unwrapping(model)
    if plan.suits_any_guess:
        return "any first guess"
    names = ", ".join(model.output_names[row] for row in plan.followed)
    return f"a first guess that puts {names} on the true turn"


def _angle_assumptions(model: Model) -> Iterator[str]:
    angles, plan, outputs = angle_positions(model), unwrapping(model), model.output_names

    def states(rows: Iterable[int]) -> str:
        return short_list((model.state_names[row] for row in rows), MOST_SHOWN)

    if followed := short_list((outputs[row] for row in plan.followed), MOST_SHOWN):
        yield (
            f"Each reading of {followed} is unwrapped to the turn nearest to the reading before. "
            "So it must move by less than pi between readings, noise and hum included. After a gap "
            "it must lie within pi of the estimate's prediction instead, which is not proved. A "
            f"gap is a missing sample or a step over {LONG_STEP} times the one before; for the "
            "method sampled, a wait longer than its schedule allows. Where a wrong turn is taken, "
            "the bound does not hold across it."
        )
        if not plan.suits_any_guess:
            yield (
                f"Not every first guess will do: the first reading of {followed} is taken on the "
                "turn nearest to what the guess predicts, and that must be the true turn"
                + f", up to whole turns of {states(plan.states)}" * bool(plan.states)
                + ". Otherwise the estimate may stay wrong for good."
            )
    for row, (centre, room, leader, ratio) in plan.anchors.items():
        near, noise = f"{centre:.6g}", f"Its noise and hum must stay below {rounded_down(room)}."
        if leader is not None:
            led = f"{ratio:g} " * (ratio != 1) + outputs[leader]
            near = led + f" + {near}" * (abs(centre) > 1e-9)
            noise = f"{noise[:-1]}, with those of {led} added."
        yield f"Each reading of {outputs[row]} is taken on the turn nearest to {near}. {noise}"
    if whole := [row for row in angles.periodic if row not in angles.periods]:
        first = (
            f" e(0) takes the plant's {states(plan.states)} on the turn at which the first reading "
            f"of {followed} lies within pi of what the guess predicts, so whole turns in the guess "
            "cost nothing."
        )
        yield (
            f"The estimate of {states(whole)} is given in [-pi, pi), and e(t) counts it "
            "modulo 2 pi: the number of turns is not estimated."
            + first
            * bool(plan.states and followed)
        )
    for name, period in modulo(model).items():
        if model.state_names.index(name) in angles.periods:
            yield (
                f"e(t) counts {name} modulo {period}. The estimate may be off by any multiple of "
                "that, which the outputs do not show."
            )
    if counted := [row for row in angles.states if row not in plan.states]:
        yield f"Whole turns of {states(counted)} in the first guess count in e(0)."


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
