"""Changes that give a design where there is none. Each was tried, and its design proved."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from ..._progress import progress
from ...errors import InputError, NoDesignError
from ...symbolic.language.constants import exact
from ...symbolic.model import Model
from ..plant.guesses import ends
from ..plant.lure import LurePlant, lure_plant
from ..plant.noise import noise_levels
from ..plant.scales import scales
from .bisection import RATIO, decay_advice, first_that, largest_that, period_advice
from .budget import Budget, model_as_written
from .decay import natural_decay
from .domains import Domains, Ranges, with_sampled_slopes
from .lure_design import find_stage
from .modes import HiddenMode, is_aliased, slope_choices, slowest_hidden_mode
from .observability import UnobservablePoints
from .request import Request

#: Seconds that a failing trial spends on posing its LMIs again, however small they are.
_RETRIES = 0.2
#: With more states, one trial would take all the time that there is for advice.
_MOST_TRIED = 150
#: With more, nobody would read a new range for each.
_MOST_LISTED = 30


class Trials:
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
        count = max(240, math.ceil(math.log(start / least, RATIO)))
        return largest_that(works, start, (70, count) if is_slow else (14, 70, 140, count))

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
            was_cut = self.budget.fell_short
            yield decay_advice(best, was_cut=was_cut, is_solver_limited=is_solver_limited)

    def longest_period(self) -> Iterator[str]:
        if self.plant.period is None:
            return
        self.begin()
        least = 1e-3 / max(scales(self.plant.model).rate, self.decay)
        if longest := self._largest(self.plant.period, least, lambda h: self.works(period=h)):
            yield period_advice(longest, was_cut=self.budget.fell_short)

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

    def smaller_domain(self, own: Model, points: UnobservablePoints | None) -> Iterator[str]:
        """`own` is the user's model, whose scenario the plant's model may have lost."""
        if self.plant.size > _MOST_LISTED:
            return
        x = sp.Matrix(self.plant.model.states)
        terms = (term.at(term.H * x) for term in self.plant.structure.terms)
        if not (inside := set().union(*(term.free_symbols for term in terms))) or not self.begin():
            return
        written = model_as_written()  # stand-ins would change the scenario
        domains = Domains(written if written and written.states == own.states else own, inside)
        point = points.find(domains.visited) if points and domains.visited else None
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
