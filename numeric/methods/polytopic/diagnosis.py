"""Why there is no design, and which changes give one. Each was tried, and its design proved."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from ....errors import InputError, NoDesignError
from ....symbolic.model import Model
from ....symbolic.printing import span
from ...noise import noise_levels
from ...patience import PATIENCE, advice_seconds
from .modes import HiddenMode, slowest_hidden_mode
from .pacing import first_that, two_digits
from .plant import Plant, plant_of
from .search import Request, find_stage

_MOST_HOLDING_ERROR = 1.0


def period_holds(plant: Plant) -> bool:
    """Whether it makes sense to hold the nonlinear terms for the plant's period."""
    return plant.period is None or plant.holding_error() <= _MOST_HOLDING_ERROR


class _Trials:
    def __init__(self, plant: Plant, decay: float, request: Request, seconds: float):
        self.plant, self.decay, self.request = plant, decay, replace(request, hurried=True)
        self.seconds, self.deadline = seconds, math.inf

    def begin(self) -> None:
        self.deadline = time.monotonic() + self.seconds

    def works(
        self, *, model: Model | None = None, decay: float | None = None, period: float | None = None
    ) -> bool:
        if time.monotonic() > self.deadline:
            return False
        plant, request, decay = self.plant, self.request, decay or self.decay
        try:
            if model:
                plant = plant_of(model, plant.period, request.injection)
                request = replace(request, noise=noise_levels(model))
            plant = replace(plant, period=period) if period else plant
            hidden = slowest_hidden_mode(plant)
            if not period_holds(plant) or (hidden and hidden.decay <= decay):
                return False
            find_stage(plant, decay, request)
        except (NoDesignError, InputError):
            return False
        return True

    def best_decay(self) -> float | None:
        self.begin()
        rates = [two_digits(self.decay / 1.05**k) for k in range(1, 240)]
        last = next((k for k in (14, 70, 140, 238) if self.works(decay=rates[k])), None)
        return last and rates[first_that(lambda k: self.works(decay=rates[k]), last)]

    def longest_period(self) -> Iterator[str]:
        if self.plant.period is None:
            return
        self.begin()
        periods = [two_digits(self.plant.period / 1.05**k) for k in range(1, 300)]
        last = next((k for k in (14, 70, 140, 298) if self.works(period=periods[k])), None)
        if last:
            longest = periods[first_that(lambda k: self.works(period=periods[k]), last)]
            yield f"Sample faster: the longest period that works is about {longest:g}."

    def smaller_domain(self) -> Iterator[str]:
        model = self.plant.model
        inside = set().union(
            *(
                term.at(term.H * sp.Matrix(model.states)).free_symbols
                for term in self.plant.structure.terms
            )
        )
        names = [name for name in (*model.states, *model.inputs) if name in inside]

        def ranges(percent: int) -> dict[str, list[float]]:
            return {name.name: _shrunk(*model.domain[name], percent / 100) for name in names}

        def works(percent: int) -> bool:
            domain = model.to_dict().get("domain", {}) | ranges(percent)
            return self.works(model=model.replace(domain=domain))

        self.begin()
        shares = [*range(95, 0, -5), 2, 1]
        last = next((k for k in (15, len(shares) - 1) if names and works(shares[k])), None)
        if last:
            share = shares[first_that(lambda k: works(shares[k]), last)]
            listed = ", ".join(f"{name} in {span(*ends)}" for name, ends in ranges(share).items())
            is_finite = all(end.is_finite for name in names for end in model.domain[name])
            how_far = f" to {share}% of its width" if is_finite else ""
            yield f"Shrink the domain{how_far}, if the plant stays within {listed}."

    def extra_sensor(self, hidden: HiddenMode | None) -> Iterator[str]:
        model = self.plant.model
        self.begin()
        outputs = model.to_dict()["outputs"]
        spare = "extra_" + "_".join(outputs)
        enough = [
            name
            for name, state in zip(model.state_names, model.states, strict=True)
            if state not in list(model.h)
            and (hidden is None or name in hidden.states)
            and self.works(model=model.replace(outputs=outputs | {spare: name}))
        ]
        if enough:
            yield f"Add one sensor: measuring {' or '.join(enough)} is enough."


def _shrunk(low: sp.Expr, high: sp.Expr, share: float) -> list[float]:
    """A range that is not bounded starts as a turn of a circle, about 0 or from its finite end."""
    ends = [float(low), float(high)]
    if not math.isfinite(ends[1] - ends[0]):
        centre = min(max(0.0, ends[0] + math.pi), ends[1] - math.pi)
        ends = [centre - math.pi, centre + math.pi]
    middle, half = sum(ends) / 2, share * (ends[1] - ends[0]) / 2
    return [float(f"{end:.6g}") for end in (middle - half, middle + half)]


def slower_decay(plant: Plant, decay: float, request: Request) -> float | None:
    """Nearly the best decay below this one that has a design."""
    return _Trials(plant, decay, request, PATIENCE).best_decay()


def explain(
    plant: Plant,
    decay: float,
    request: Request,
    hidden: HiddenMode | None,
    failure: NoDesignError | None,
    *,
    was_asked: bool = True,
) -> NoDesignError:
    """`hidden` is given if it is the cause; `failure` if the solver was tried."""
    trials = _Trials(plant, decay, request, advice_seconds.get())
    wanted = f"decay {decay:g}" if was_asked else "any decay"
    reason = failure.reason if failure else "infeasible"
    if hidden:
        value = hidden.eigenvalue
        size = f"{value.real:.4g}" + (f" +- {abs(value.imag):.4g}j" if value.imag else "")
        mode = f"the mode with eigenvalue {size}, in {', '.join(hidden.states)}"
        where = "" if hidden.always else "for some slopes that the domain allows, "
        fate = f"decays only at {hidden.decay:.4g}" if hidden.decay > 0 else "does not decay"
        verdict = f"no gain can guarantee {wanted}"
        if hidden.always and hidden.decay <= 0:
            reason, verdict = "undetectable", "the model is undetectable"
        message = f"{verdict}: {where}the outputs do not see {mode}, and by itself it {fate}."
    elif failure is None:
        message = (
            f"the period {plant.period:g} is too long: the nonlinear terms change too much within "
            "it to be held."
        )
    elif reason == "solver-failed":
        message = (
            f"the solver failed for {wanted}, after rescaling too. This does not show that no "
            "design exists; 'pip install qics' adds a second solver."
        )
    else:
        message = f"no design for {wanted}: {str(failure).splitlines()[0]}"
    advice = [*(failure.advice if failure else ()), *trials.longest_period()]
    if (hidden or failure) and was_asked and (best := trials.best_decay()):
        advice.append(f"Ask for less: the best decay that can be had is about {best:g}.")
    if hidden or (failure and not failure.advice):
        advice += [*trials.smaller_domain(), *trials.extra_sensor(hidden)]
    if plant.model._texts["unknown_inputs"]:
        advice.append("Try the method 'unknown-input' or 'proportional-integral'.")
    fallback = "No single change was found that helps. Measure more states, or narrow the domain."
    return NoDesignError(message, reason, advice or [fallback])
