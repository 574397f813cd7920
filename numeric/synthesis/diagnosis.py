"""Why there is no design, and which changes give one. Each was tried, and its design proved."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ..._progress import progress
from ...errors import InputError, NoDesignError, Reason
from ...symbolic.language.constants import exact
from ...symbolic.model import Model, uncertainty
from ..certificates.stage import Stage
from ..plant.guesses import ends
from ..plant.lure import LurePlant, lure_plant
from ..plant.noise import noise_levels
from ..plant.scales import scales
from .budget import ADVICE_SECONDS, Budget, advice_seconds, known_failures, model_as_written
from .decay import LARGE, OF_HIDDEN, decay_range, first_that, lure_decay, natural_decay, two_digits
from .domains import Domains, Ranges, with_sampled_slopes
from .lure_design import Request, cheap_decay, find_stage
from .modes import HiddenMode, is_aliased, slope_choices, slowest_hidden_mode, spell_pole
from .observability import MOST_STATES, BlindPoints
from .solver import solvers
from .solving import Solved

#: Seconds that a failing trial spends on posing its LMIs again, however small they are.
_RETRIES = 0.2
#: With more states, one trial would take all the time that there is for advice.
_MOST_TRIED = 150
#: With more, nobody would read a new range for each.
_MOST_LISTED = 30


class _Trials:
    """Searches that share `seconds`. Each may take a part of what those before it have left."""

    def __init__(self, plant: LurePlant, decay: float, request: Request, seconds: float):
        self.plant, self.decay, self.request = plant, decay, replace(request, quick=True)
        self.reserve, self.budget = seconds if plant.size <= _MOST_TRIED else 0.0, Budget(0.0)

    def begin(self, part: float = 0.6) -> bool:
        """Start a search, and say whether it has any time."""
        left = self.reserve + max(self.budget.seconds, 0)
        self.reserve, self.budget = (1 - part) * left, Budget(part * left)
        return left > 0

    def works(
        self,
        *,
        decay: float | None = None,
        period: float | None = None,
        ranges: Ranges | None = None,
        **changes: Any,
    ) -> bool:
        """`changes` are to the model. With `ranges` slopes are sampled, which proves nothing."""
        plant, decay = self.plant, decay or self.decay
        request = replace(self.request, budget=self.budget)
        if not self.budget.spend(_bounding_seconds(plant) if changes else 0):
            return False
        try:
            if changes:
                model = plant.model.replace(**changes)
                plant = lure_plant(model, plant.period, request.injection)
                request = replace(request, noise=noise_levels(model))
            plant = with_sampled_slopes(plant, ranges) if ranges else plant
            plant = replace(plant, period=period) if period else plant
            hidden = slowest_hidden_mode(plant)
            if not plant.period_holds or (hidden and hidden.decay <= decay):
                return False
            find_stage(plant, decay, request)
        except (NoDesignError, InputError):
            self.budget.seconds -= _RETRIES
            return False
        return True

    def _largest(
        self, start: float, least: float, works: Callable[[float], bool], is_slow: bool = False
    ) -> float | None:
        """Within 5%, the largest value below `start` that works, looking as far as `least`."""
        count = max(240, math.ceil(math.log(start / least, 1.05)))
        values = [two_digits(start / 1.05**k) for k in range(1, count + 2)]
        is_good = functools.cache(works)
        probes = (70, count) if is_slow else (14, 70, 140, count)
        last = next((k for k in probes if is_good(values[k])), None)
        return last and values[first_that(lambda k: is_good(values[k]), last)]

    def best_decay(self, *, is_slow: bool = False) -> float | None:
        """A decay that `is_slow` already seldom fails for being a little too fast."""
        hidden = slowest_hidden_mode(self.plant)
        start = min(self.decay, hidden.decay if hidden else math.inf)
        if start <= 0:
            return None
        least = natural_decay(self.plant) / 1e3
        with progress("trying slower decays"):
            return self._largest(start, least, lambda a: self.works(decay=a), is_slow)

    def less_decay(self, *, is_solver_limited: bool) -> Iterator[str]:
        self.begin()
        if best := self.best_decay():
            if self.budget.fell_short:
                yield f"Ask for less: decay {best:g} works. The search was cut short, so more may."
            else:
                who = "the solver reaches" if is_solver_limited else "can be had"
                yield f"Ask for less: the best decay that {who} is about {best:g}."

    def longest_period(self) -> Iterator[str]:
        if self.plant.period is None:
            return
        self.begin()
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

    def smaller_domain(self, own: Model, blind: BlindPoints | None) -> Iterator[str]:
        """`own` is the user's model, whose scenario the plant's model may have lost."""
        if self.plant.size > _MOST_LISTED:
            return
        x = sp.Matrix(self.plant.model.states)
        terms = (term.at(term.H * x) for term in self.plant.structure.terms)
        if not (inside := set().union(*(term.free_symbols for term in terms))) or not self.begin():
            return
        written = model_as_written()  # stand-ins would change the scenario
        domains = Domains(written if written and written.states == own.states else own, inside)
        point = blind.find(domains.visited) if blind and domains.visited else None
        ranges = None if point else self._shrunk(domains)
        if point:
            yield (
                "No smaller domain that holds the scenario helps this method: within the ranges "
                f"that it covers, the linearisation loses observability at {point}."
            )
        elif ranges:
            yield _shrinking(domains, ranges)
        elif domains.needed or domains.growing:
            held = " that holds the scenario" * bool(domains.needed)
            why = [f" {n} keeps moving one way, so it gets no range." for n in domains.growing]
            why += [f" The scenario leaves the range of {name}." for name in domains.escaping]
            yield f"No smaller domain{held} was found to help.{''.join(why)}"

    def _shrunk(self, domains: Domains) -> Ranges | None:
        """Sampled slopes choose the ranges, and proved ones confirm them."""
        names = domains.names

        def is_tenable(ranges: Ranges) -> bool:
            """Only a scenario's horizon excuses a range that the others drive a state out of."""
            bounded = (name for name in ranges if not (domains.needed and domains.is_finite(name)))
            return not any(domains.must_grow(name, ranges) for name in bounded)

        def seems_to_work(share: float, which: list[sp.Symbol]) -> bool:
            return self.budget.spend(0) and self.works(ranges=domains.at(share, which))

        shares = [0.9, 0.75, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05, 0.0 if domains.needed else 0.01]
        if not names or not seems_to_work(shares[-1], names):
            return None
        index = first_that(lambda k: seems_to_work(shares[k], names), len(shares) - 1)
        if _is_hard_to_bound(self.plant):  # the effort grows with the ranges
            index = max(index, len(shares) - 3)
        else:
            # Ranges that the plant must leave, or is about to, are the first to be spared.
            wide = domains.at(shares[index], names)
            moving = [n for n in names if n in domains.drifting or domains.must_grow(n, wide)]
            for spared in dict.fromkeys([*moving, *names[::-1]]):
                others = [name for name in names if name != spared]
                names = others if others and seems_to_work(shares[index], others) else names
        declared = self.plant.model.to_dict().get("domain", {})
        # What was found is worth its proof, though the time has run out.
        for share in dict.fromkeys([*shares[index : index + 2], shares[-1]]):
            ranges = domains.at(share, names)
            ranges = {n: pair for n, pair in ranges.items() if pair != ends(domains.model, n)}
            changed = {name.name: list(pair) for name, pair in ranges.items()}
            self.budget.seconds = max(self.budget.seconds, _bounding_seconds(self.plant) + 0.1)
            if ranges and is_tenable(ranges) and self.works(domain=declared | changed):
                return ranges
        return None

    def extra_sensor(self, hidden: HiddenMode | None, own: Model) -> Iterator[str]:
        model = self.plant.model
        self.begin(1.0)
        outputs = model.to_dict()["outputs"]
        spare = "extra_" + "_".join(outputs)
        enough = [
            name
            for name, state in zip(model.state_names, model.states, strict=True)
            if state not in list(model.h)
            and name in own.state_names
            and (hidden is None or name in hidden.states)
            and self.works(outputs=outputs | {spare: name})
        ]
        if enough:
            yield f"Add one sensor: measuring {' or '.join(enough)} is enough."


def _shrinking(domains: Domains, ranges: Ranges) -> str:
    listed = ", ".join(f"{n} in [{low:.15g}, {high:.15g}]" for n, (low, high) in ranges.items())
    if not domains.needed:
        return f"Shrink the domain, if the plant stays within {listed}."
    noisy = f", in {domains.noisy_runs} noisy runs too" if domains.noisy_runs > 1 else ""
    text = f"Shrink the domain to {listed}. The scenario kept to the new limits{noisy}."
    if moving := [name.name for name in ranges if name in domains.drifting]:
        text += f" Past its horizon {', '.join(moving)} may not."
    if beyond := [name.name for name in (*domains.escaping, *domains.straying)]:
        text += f" It can pass a limit of {', '.join(beyond)} that was declared already."
    return text


def _is_hard_to_bound(plant: LurePlant) -> bool:
    """Branch and bound leaves so wide a gap only after much work."""
    slopes = (slope for term in plant.structure.terms for slope in term.slopes)
    return any(slope.gap > 2e-3 * (slope.hi - slope.lo) for slope in slopes)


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
        trials = _Trials(plant, decay, request, ADVICE_SECONDS)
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


def _where(blind: BlindPoints, decay: float) -> str:
    point = blind.find()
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
    trials, own = _Trials(plant, decay, request, advice_seconds.get()), own or plant.model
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
        blind, slowest = None, decay if was_asked else 0.0
        may_search = advice_seconds.get() > 0 and plant.size <= MOST_STATES and own.mass is None
        if may_search and plant.structure.terms and reason != Reason.SOLVER_FAILED:
            blind = BlindPoints(own, slowest)
            message += _where(blind, slowest)
        with progress("trying smaller domains"):
            advice += trials.smaller_domain(own, blind)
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
