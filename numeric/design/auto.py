"""The method `auto`: try the methods that apply, and keep the best certified design."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from ..._files import PathLike
from ...errors import (
    CertificateError,
    InputError,
    NoDesignError,
    ObsynthError,
    Reason,
    refuse_unknown,
)
from ...symbolic.lure_form import find_structure
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ..methods import METHODS, method_named
from ..methods.base import Method
from ..options import positive
from ..plant.linearisation import typical_error
from ..plant.noise import noise_levels
from ..synthesis.budget import without_advice
from .designs import Design, make_design

#: A method displaces an earlier one only if its error is below this share of that one's.
_CLEARLY_BETTER = 0.9
#: Beyond these sizes each trial takes long, and the first certified design is kept.
_MOST_STATES, _MOST_VERTICES = 8, 64


def design(
    model: Model | PathLike, method: str = "auto", *, decay: float | None = None, **options: Any
) -> Design:
    """Design an observer whose error obeys |e(t)| <= c exp(-decay t) |e(0)|.

    Without `decay` a rate is chosen. `options` are the method's own: see docs/methods.md.
    """
    model = as_model(model)
    refuse_unknown([method], ("auto", *METHODS), "method")
    options = {name: value for name, value in options.items() if value is not None}
    if decay is not None:
        options["decay"] = positive(decay, "decay")
    if method == "auto":
        return _best_design(model, options)
    return make_design(model, method, options)


def _best_design(model: Model, options: Mapping[str, Any]) -> Design:
    methods = {name: method_named(name) for name in METHODS}
    known = dict.fromkeys(option for method in methods.values() for option in method.options)
    refuse_unknown(options, known, "option")
    takers = [name for name, method in methods.items() if set(options) <= set(method.options)]
    takers = [name for name in takers if _is_called(methods[name], options)]
    if not takers:
        raise InputError(f"no method takes all of {', '.join(options)}. See docs/methods.md.")
    verdicts = {
        name: verdict
        for name, method in methods.items()
        if (verdict := _ruled_out(method, model, options))
    }
    if len(verdicts) == len(methods) or len(takers) == 1:  # the method itself may refuse
        chosen = make_design(model, takers[0], options)
        return _annotated(chosen, verdicts | {takers[0]: "chosen: the options call for it."})

    contest = _Contest(model, options, verdicts)
    order = {name: (method.rank, not method.called_by) for name, method in methods.items()}
    for name in sorted((n for n in methods if n not in verdicts), key=order.__getitem__):
        best = contest.best
        if best and best.certified and methods[best.method].rank < methods[name].rank:
            verdicts[name] = "not tried: it would cancel less of what the model declares."
        elif best and best.certified and methods[best.method].called_by:
            verdicts[name] = f"not tried: the options call for {best.method}."
        else:
            contest.enter(name)
    return _annotated(contest.winner(), verdicts)


def _is_called(method: Method, options: Mapping[str, Any]) -> bool:
    return not method.called_by or any(name in options for name in method.called_by)


def _ruled_out(method: Method, model: Model, options: Mapping[str, Any]) -> str | None:
    if foreign := [name for name in options if name not in method.options]:
        return f"does not take the option {foreign[0]}."
    if not _is_called(method, options):
        return f"not asked for: it needs the option {method.called_by[0]}."
    if objection := method.objection(model):
        return _first_sentence(objection)
    obstacle = method.obstacle(model)
    return obstacle and f"does not apply: {_first_sentence(obstacle)}"


def _first_sentence(text: str) -> str:
    """What follows it is a remedy, which a user who has a design does not need."""
    return re.split(r"(?<=\.)\s", text, maxsplit=1)[0]


def _annotated(design: Design, verdicts: Mapping[str, str]) -> Design:
    design.alternatives = {method: verdicts[method] for method in METHODS}
    return design


class _Contest:
    def __init__(self, model: Model, options: Mapping[str, Any], verdicts: dict[str, str]):
        self.model, self.options, self.verdicts = model, options, verdicts
        self.best: Design | None = None
        self.failures: dict[str, ObsynthError] = {}
        self.errors: dict[str, float] = {}

    def enter(self, method: str) -> None:
        options, holder = (
            dict(self.options),
            self.best if self.best and self.best.certified else None,
        )
        if holder:
            vertices = find_structure(self.model, as_estimated=True).box.vertex_count
            if len(self.model.states) > _MOST_STATES or vertices > _MOST_VERTICES:
                self.verdicts[method] = "not tried: the model is large. Ask for it by name."
                return
            options["decay"] = holder.decay
        try:
            with without_advice():
                design = make_design(self.model, method, options)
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
        if design.method not in self.errors:
            self.errors[design.method] = typical_error(design._observer, noise_levels(self.model))
        return self.errors[design.method]

    def winner(self) -> Design:
        best = self.best
        is_hopeless = any(
            getattr(f, "reason", "") == Reason.UNDETECTABLE for f in self.failures.values()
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
        # A method that the options prefer but cannot serve has nothing to explain.
        first, *others = sorted(self.failures, key=self._only_declined)
        try:
            design = make_design(self.model, first, self.options)
        except NoDesignError as failure:
            news = [method for method in others if self.verdicts[method] != self.verdicts[first]]
            also = [f"The method {method} {self.verdicts[method]}" for method in news]
            advice = [*failure.advice, *also]
            raise NoDesignError(failure._headline, failure.reason, advice) from None
        self.verdicts[first] = "chosen: the only one to give a design."
        return design

    def _only_declined(self, method: str) -> bool:
        is_preferred = bool(method_named(method).called_by)
        return is_preferred and not isinstance(self.failures[method], NoDesignError)
