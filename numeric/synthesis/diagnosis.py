"""Why there is no design, and which changes give one. Each was tried, and its design proved."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from ...errors import InputError, NoDesignError, Reason
from ...symbolic.language.constants import exact
from ...symbolic.model import uncertainty
from ..certificates.stage import Stage
from ..plant.lure import LurePlant, lure_plant
from ..plant.noise import noise_levels
from ..plant.scales import scales
from .budget import ADVICE_SECONDS, Budget, advice_seconds
from .decay import decay_range, first_that, lure_decay, natural_decay, two_digits
from .lure_design import Request, find_stage
from .modes import HiddenMode, is_aliased, slope_choices, slowest_hidden_mode, spell_pole
from .solver import solvers
from .solving import Solved


class _Trials:
    def __init__(self, plant: LurePlant, decay: float, request: Request, seconds: float):
        self.plant, self.decay, self.request = plant, decay, replace(request, quick=True)
        self.seconds, self.budget = seconds, Budget(seconds)

    def begin(self) -> None:
        self.budget = Budget(self.seconds)

    def works(
        self, *, decay: float | None = None, period: float | None = None, **changes: Any
    ) -> bool:
        """`changes` are to the model."""
        plant, decay = self.plant, decay or self.decay
        request = replace(self.request, budget=self.budget)
        if not self.budget.spend(_bounding_seconds(plant) if changes else 0):
            return False
        try:
            if changes:
                model = plant.model.replace(**changes)
                plant = lure_plant(model, plant.period, request.injection)
                request = replace(request, noise=noise_levels(model))
            plant = replace(plant, period=period) if period else plant
            hidden = slowest_hidden_mode(plant)
            if not plant.period_holds or (hidden and hidden.decay <= decay):
                return False
            find_stage(plant, decay, request)
        except (NoDesignError, InputError):
            return False
        return True

    def _largest(self, start: float, least: float, works: Callable[[float], bool]) -> float | None:
        """Within 5%, the largest value below `start` that works, looking as far as `least`."""
        self.begin()
        count = max(240, math.ceil(math.log(start / least, 1.05)))
        values = [two_digits(start / 1.05**k) for k in range(1, count + 2)]
        is_good = functools.cache(works)
        last = next((k for k in (14, 70, 140, count) if is_good(values[k])), None)
        return last and values[first_that(lambda k: is_good(values[k]), last)]

    def best_decay(self) -> float | None:
        hidden = slowest_hidden_mode(self.plant)
        start = min(self.decay, hidden.decay if hidden else math.inf)
        if start <= 0:
            return None
        return self._largest(start, natural_decay(self.plant) / 1e3, lambda a: self.works(decay=a))

    def less_decay(self, *, is_solver_limited: bool) -> Iterator[str]:
        if best := self.best_decay():
            if self.budget.fell_short:
                yield f"Ask for less: decay {best:g} works. The search was cut short, so more may."
            else:
                who = "the solver reaches" if is_solver_limited else "can be had"
                yield f"Ask for less: the best decay that {who} is about {best:g}."

    def longest_period(self) -> Iterator[str]:
        if self.plant.period is None:
            return
        least = 1e-3 / max(scales(self.plant.model).rate, self.decay)
        if longest := self._largest(self.plant.period, least, lambda h: self.works(period=h)):
            which = "that was found to work is" if self.budget.fell_short else "that works is about"
            yield f"Sample faster: the longest period {which} {longest:g}."

    def is_beyond_the_solver(self) -> bool:
        """Whether it also fails with the slopes frozen, where a gain is known to exist."""
        plant = self.plant
        linear = exact(plant.structure.jacobian(next(slope_choices(plant))))
        frozen = LurePlant(plant.model, replace(plant.structure, A=linear, terms=()), plant.period)
        self.begin()
        request = replace(self.request, form="auto", max_gain=None, budget=self.budget)
        try:
            if not is_aliased(frozen):
                find_stage(frozen, self.decay, request)
        except NoDesignError:
            return not self.budget.fell_short
        except InputError:
            pass
        return False

    def smaller_domain(self) -> Iterator[str]:
        model = self.plant.model
        inside = set().union(
            *(
                term.at(term.H * sp.Matrix(model.states)).free_symbols
                for term in self.plant.structure.terms
            )
        )
        names = [name for name in (*model.states, *model.inputs) if name in inside]

        def ranges(percent: int, which: list[sp.Symbol]) -> dict[str, list[float]]:
            return {name.name: _shrunk(*model.domain[name], percent / 100) for name in which}

        def works(percent: int, which: list[sp.Symbol]) -> bool:
            return self.works(domain=model.to_dict().get("domain", {}) | ranges(percent, which))

        self.begin()
        shares = [*range(95, 0, -5), 2, 1]
        last = next((k for k in (15, len(shares) - 1) if names and works(shares[k], names)), None)
        if not last:
            return
        share = shares[first_that(lambda k: works(shares[k], names), last)]
        for spared in names[::-1]:
            if (others := [name for name in names if name != spared]) and works(share, others):
                names = others
        shrunk = ranges(share, names).items()
        listed = ", ".join(f"{name} in [{low:.15g}, {high:.15g}]" for name, (low, high) in shrunk)
        is_finite = all(end.is_finite for name in names for end in model.domain[name])
        how_far = f" to {share}% of its width" if is_finite else ""
        yield f"Shrink the domain{how_far}, if the plant stays within {listed}."

    def extra_sensor(
        self, hidden: HiddenMode | None, measurable: Sequence[str] | None
    ) -> Iterator[str]:
        model = self.plant.model
        self.begin()
        outputs = model.to_dict()["outputs"]
        spare = "extra_" + "_".join(outputs)
        enough = [
            name
            for name, state in zip(model.state_names, model.states, strict=True)
            if state not in list(model.h)
            and (measurable is None or name in measurable)
            and (hidden is None or name in hidden.states)
            and self.works(outputs=outputs | {spare: name})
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
    places = 2 - math.floor(math.log10(half)) if half else 300
    return [round(end, places) + 0.0 for end in (middle - half, middle + half)]


def _bounding_seconds(plant: LurePlant) -> float:
    """Roughly what it takes to prove the slopes again."""
    terms = plant.structure.terms
    return 1e-3 * sum(int(sp.count_ops(t.expression)) * len(t.arguments) ** 2 for t in terms)


def design_stage(
    plant: LurePlant,
    request: Request,
    asked: float | None,
    *,
    chosen: float | None = None,
    ceiling: float = math.inf,
    measurable: Sequence[str] | None = None,
) -> Solved[Stage]:
    """`find_stage`, or the reason why not, with advice.

    Unless a decay is `asked` for, it is the one `chosen` or else the default up to `ceiling`, and
    is slowed if need be. `measurable` are the states for which a sensor may be advised.
    """
    hidden, failure = slowest_hidden_mode(plant), None
    cause = hidden if hidden and hidden.decay <= (asked or 0) else None
    decay = asked or chosen or natural_decay(plant) / 1000
    if plant.period_holds and not cause:
        search = replace(request, made={})
        try:
            if not (asked or chosen):
                slow, limit = decay_range(plant, hidden)
                decay = min(slow, ceiling)
                decay = lure_decay(plant, search, (slow, min(limit, ceiling)))
            return find_stage(plant, decay, search)
        except NoDesignError as error:
            failure = error
        if not asked and (best := _Trials(plant, decay, request, ADVICE_SECONDS).best_decay()):
            return find_stage(plant, two_digits(best / 2), request)
    raise explain(plant, decay, request, cause, failure, bool(asked), measurable)


def explain(
    plant: LurePlant,
    decay: float,
    request: Request,
    hidden: HiddenMode | None,
    failure: NoDesignError | None,
    was_asked: bool,
    measurable: Sequence[str] | None = None,
) -> NoDesignError:
    """`hidden` is given if it is the cause; `failure` if the solver was tried."""
    trials = _Trials(plant, decay, request, advice_seconds.get())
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
        advice += [*trials.smaller_domain(), *trials.extra_sensor(hidden, measurable)]
    if uncertainty(plant.model).unknown_inputs:
        advice.append("Try the method 'unknown-input' or 'proportional-integral'.")
    fallback = "No single change was found that helps. Measure more states, or narrow the domain."
    return NoDesignError(message, reason, advice or [fallback])
