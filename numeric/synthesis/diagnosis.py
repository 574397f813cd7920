"""A design at the decay that is asked for or chosen, or else the reason why there is none."""

import math
from dataclasses import replace

import numpy as np

from ..._progress import progress
from ...errors import NoDesignError, Reason
from ...symbolic.model import Model, uncertainty
from ..certificates.stage import Stage
from ..plant.lure import LurePlant
from .advice import Trials
from .bisection import two_digits
from .budget import ADVICE_SECONDS, advice_seconds, known_failures
from .decay import LARGE, OF_HIDDEN, decay_range, lure_decay, natural_decay
from .lure_design import cheap_decay, find_stage
from .modes import HiddenMode, slowest_hidden_mode, spell_pole
from .observability import MOST_STATES, UnobservablePoints
from .request import Request
from .solver import solvers
from .solving import Solved


def design_stage(
    plant: LurePlant,
    request: Request,
    asked: float | None,
    *,
    chosen: float | None = None,
    ceiling: float = math.inf,
    own: Model | None = None,
) -> Solved[Stage]:
    """`find_stage`, or the reason why not, with advice.

    Unless a decay is `asked` for, it is the one `chosen` or else the default up to `ceiling`, and
    is slowed if need be. `own` is the user's model, if the plant's has further states.
    """
    hidden, failure = slowest_hidden_mode(plant), None
    cause = hidden if hidden and hidden.decay <= (asked or 0) else None
    decay = asked or chosen or natural_decay(plant) / 1000
    key, known = (_problem(plant, request), asked, chosen, ceiling), known_failures()
    if key in known:
        decay, failure = known[key]
    elif plant.period_holds and not cause:
        search = replace(request, made={})
        try:
            if not (asked or chosen):
                slow, limit = decay_range(plant, hidden)
                decay = min(slow, ceiling)
                with progress("choosing the decay"):
                    most = min(ceiling, OF_HIDDEN * hidden.decay if hidden else math.inf)
                    cheap = plant.size > LARGE and cheap_decay(plant, search, most)
                    span = (cheap, cheap) if cheap else (slow, min(limit, ceiling))
                    decay = lure_decay(plant, search, span)
            with progress(f"solving for decay {decay:g}"):
                return find_stage(plant, decay, search)
        except NoDesignError as error:
            failure = error
        trials = Trials(plant, decay, request, ADVICE_SECONDS)
        trials.begin(1.0)
        if not asked and (best := trials.best_decay(is_slow=not chosen)):
            return find_stage(plant, two_digits(best / 2), request)
        known[key] = decay, failure
    with progress("diagnosing"):
        raise explain(plant, decay, request, cause, failure, bool(asked), own)


def _problem(plant: LurePlant, request: Request) -> tuple[object, ...]:
    """All that a search for a gain depends on, as a key."""
    arrays = plant.box.lows, plant.box.highs, request.noise.states, request.noise.outputs
    options = request.objective, request.form, request.injection, request.max_gain, request.solver
    exact_parts = (
        plant.model,
        plant.period,
        plant.box.ties,
        plant.structure.A,
        plant.structure.terms,
    )
    return (
        *exact_parts,
        *options,
        request.quick,
        request.budget is None,
        np.concatenate(arrays).tobytes(),
    )


def _where(points: UnobservablePoints, decay: float) -> str:
    point = points.find()
    if point is None:
        return " No single point of the domain was found at which observability is lost."
    if not point.values:  # the plant is linear
        return ""
    fate = f"decays no faster than {decay:g}" if decay else "does not decay"
    return (
        f" The linearisation loses observability at {point}, where it hides a mode in "
        f"{', '.join(point.states)} that {fate}."
        + " The plant can rest there."
        * point.is_equilibrium
    )


def explain(
    plant: LurePlant,
    decay: float,
    request: Request,
    hidden: HiddenMode | None,
    failure: NoDesignError | None,
    was_asked: bool,
    own: Model | None = None,
) -> NoDesignError:
    """`hidden` is given if it is the cause; `failure` if the solver was tried."""
    trials, own = Trials(plant, decay, request, advice_seconds.get()), own or plant.model
    wanted = f"decay {decay:g}" if was_asked else "any decay"
    reason = failure.reason if failure else Reason.INFEASIBLE
    if (
        failure
        and reason == Reason.INFEASIBLE
        and not failure.advice
        and trials.is_beyond_the_solver()
    ):
        reason = Reason.SOLVER_FAILED
    if hidden:
        states = ", ".join(hidden.states)
        mode = f"the mode with eigenvalue {spell_pole(hidden.eigenvalue)}, in {states}"
        where = "" if hidden.always else "for some slopes that the domain allows, "
        fate = f"decays only at {hidden.decay:.4g}" if hidden.decay > 0 else "does not decay"
        reason, verdict = hidden.reason, f"no gain can guarantee {wanted}"
        if reason == Reason.UNDETECTABLE:
            verdict = "the model is undetectable"
        message = f"{verdict}: {where}the outputs do not see {mode}, and by itself it {fate}."
    elif failure is None:
        message = (
            f"the period {plant.period:g} is too long: the nonlinear terms change too much within "
            "it to be held."
        )
    elif reason == Reason.SOLVER_FAILED:
        second = "" if "qics" in solvers() else "; 'pip install qics' adds a second solver"
        message = (
            f"the solver failed for {wanted}, after rescaling too. This does not show that no "
            f"design exists{second}."
        )
    else:
        message = f"no design for {wanted}: {failure._headline}"
    advice = [*(failure.advice if failure else ()), *trials.longest_period()]
    if (hidden or failure) and was_asked:
        advice += trials.less_decay(is_solver_limited=reason == Reason.SOLVER_FAILED)
    if hidden or (failure and not failure.advice):
        points, slowest = None, decay if was_asked else 0.0
        may_search = advice_seconds.get() > 0 and plant.size <= MOST_STATES and own.mass is None
        if may_search and plant.structure.terms and reason != Reason.SOLVER_FAILED:
            points = UnobservablePoints(own, slowest)
            message += _where(points, slowest)
        with progress("trying smaller domains"):
            advice += trials.smaller_domain(own, points)
        with progress("trying further sensors"):
            advice += trials.extra_sensor(hidden, own)
    if uncertainty(plant.model).unknown_inputs:
        advice.append("Try the method 'unknown-input' or 'proportional-integral'.")
    if not advice:
        advice = [
            "No single change was found that helps. Measure more states, or narrow the domain."
        ]
    elif all(line.startswith("No ") for line in advice):
        advice.append("Measure more states, or use a filter, which has no certificate.")
    return NoDesignError(message, reason, advice)
