"""The method `auto`: try the methods that apply, and keep the best certified design."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ...errors import CertificateError, InputError, NoDesignError, ObsynthError, refuse_unknown
from ...symbolic.lure.splitting import find_structure
from ...symbolic.model import Model
from ..methods import METHODS, method_module
from ..plant.noise import noise_levels
from ..synthesis.budget import without_advice

if TYPE_CHECKING:
    from .designs import Design

#: A method displaces an earlier one only if its error is below this share of that one's.
_CLEARLY_BETTER = 0.9
#: Beyond these sizes each trial takes long, and the first certified design is kept.
_MOST_STATES, _MOST_VERTICES = 8, 64

Maker = Callable[[Model, str, Mapping[str, Any]], "Design"]


def option_names(method: str) -> list[str]:
    return list(inspect.signature(method_module(method).solve).parameters)[1:]


def _tiers(model: Model, verdicts: dict[str, str]) -> list[list[str]]:
    """Methods that cancel what the model declares come before those that only bound it."""
    tiers = []
    if model._texts["unknown_inputs"] or model.mass is not None:
        tiers += [["unknown-input"], ["proportional-integral"]]
    else:
        reason = "not needed: the model has no unknown input and no algebraic equation."
        verdicts |= dict.fromkeys(("unknown-input", "proportional-integral"), reason)
    if model.hum_hz:
        tiers.append(["internal-model"])
    else:
        verdicts["internal-model"] = "not needed: the model declares no hum_hz."
    return [*tiers, ["polytopic", "reduced-order", "dynamic-extension", "regression"]]


def _takers(options: Mapping[str, Any], verdicts: dict[str, str]) -> list[str]:
    names = {method: option_names(method) for method in METHODS}
    refuse_unknown(options, dict.fromkeys(name for own in names.values() for name in own), "option")
    for method, own in names.items():
        if foreign := [name for name in options if name not in own]:
            verdicts[method] = f"does not take the option {foreign[0]}."
    takers = [method for method, own in names.items() if set(options) <= set(own)]
    if not takers:
        raise InputError(f"no method takes all of {', '.join(options)}. See docs/methods.md.")
    return takers


def best_design(model: Model, options: Mapping[str, Any], make: Maker) -> Design:
    verdicts: dict[str, str] = {}
    tiers = _tiers(model, verdicts)
    takers = _takers(options, verdicts)
    for method in takers:
        if method not in verdicts and (reason := method_module(method).obstacle(model)):
            verdicts[method] = f"does not apply: {_first_sentence(reason)}"
    tiers = [[method for method in tier if method not in verdicts] for tier in tiers]
    if not any(tiers) or len(takers) == 1:  # the options have chosen, and the method may refuse
        chosen = make(model, takers[0], options)
        return _annotated(chosen, verdicts | {takers[0]: "chosen: the options call for it."})

    contest = _Contest(model, options, make, verdicts)
    for tier in tiers:
        settled = contest.best is not None and contest.best.certified
        for method in tier:
            if settled:
                verdicts[method] = "not tried: it would cancel less of what the model declares."
            else:
                contest.enter(method)
    return _annotated(contest.winner(), verdicts)


def _first_sentence(text: str) -> str:
    """What follows it is a remedy, which a user who has a design does not need."""
    return re.split(r"(?<=\.)\s", text, maxsplit=1)[0]


def _annotated(design: Design, verdicts: Mapping[str, str]) -> Design:
    design.alternatives = {method: verdicts[method] for method in METHODS}
    return design


class _Contest:
    def __init__(
        self, model: Model, options: Mapping[str, Any], make: Maker, verdicts: dict[str, str]
    ):
        self.model, self.options, self.make, self.verdicts = model, options, make, verdicts
        self.best: Design | None = None
        self.failures: dict[str, ObsynthError] = {}
        self.errors: dict[str, float] = {}

    def enter(self, method: str) -> None:
        options, holder = (
            dict(self.options),
            self.best if self.best and self.best.certified else None,
        )
        if holder:
            vertices = find_structure(self.model, as_estimated=True).vertex_count
            if len(self.model.states) > _MOST_STATES or vertices > _MOST_VERTICES:
                self.verdicts[method] = "not tried: the model is large. Ask for it by name."
                return
            options["decay"] = holder.decay
        try:
            with without_advice():
                design = self.make(self.model, method, options)
        except (NoDesignError, InputError, CertificateError) as failure:
            self.failures[method] = failure
            self.verdicts[method] = f"failed: {_first_sentence(str(failure))}"
            return
        if not design.certified:
            self.verdicts[method] = "lost: it found no certificate."
            self.best = self.best or design
        elif holder is None or self._error(design) < _CLEARLY_BETTER * self._error(holder):
            self.best = design

    def _error(self, design: Design) -> float:
        from ..plant.linearisation import typical_error

        if design.method not in self.errors:
            self.errors[design.method] = typical_error(design._observer, noise_levels(self.model))
        return self.errors[design.method]

    def winner(self) -> Design:
        best = self.best
        is_hopeless = any(
            getattr(f, "reason", "") == "undetectable" for f in self.failures.values()
        )
        if best is None or (is_hopeless and not best.certified):
            return self._explained()
        for method, error in self.errors.items():
            figure = f"RMS error {100 * error:.3g}% of the states' sizes at this decay"
            figure = figure if math.isfinite(error) else "its linearisation has no steady error"
            margin = ", not 10% better" if error < self.errors[best.method] * 1.001 else ""
            self.verdicts[method] = (
                f"chosen: {figure}." if method == best.method else f"lost: {figure}{margin}."
            )
        if not self.errors:
            self.verdicts[best.method] = (
                "chosen: the first certified design."
                if best.certified
                else "chosen: no method found a certificate."
            )
        return best

    def _explained(self) -> Design:
        """Fail as the first method does when it has the time to look for advice."""
        first, *others = self.failures
        try:
            design = self.make(self.model, first, self.options)
        except NoDesignError as failure:
            news = [method for method in others if self.verdicts[method] != self.verdicts[first]]
            also = [f"The method {method} {self.verdicts[method]}" for method in news]
            advice = [*failure.advice, *also]
            raise NoDesignError(failure._headline, failure.reason, advice) from None
        self.verdicts[first] = "chosen: the only one to give a design."
        return design
