"""The method `auto`: try the methods that apply, and keep the best certified design."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

from ..._files import PathLike
from ..._progress import progress
from ...codegen.observers import held_outputs
from ...errors import (
    InputError,
    NoDesignError,
    ObsynthError,
    Reason,
    refuse_unknown,
)
from ...symbolic.lure_form import find_structure
from ...symbolic.model import Model
from ...symbolic.model_file import as_model
from ...symbolic.stand_ins import singularities
from ..methods import METHODS, method_named
from ..methods.base import Method
from ..options import positive
from ..synthesis.bisection import two_digits
from ..synthesis.budget import advice_seconds, one_design, without_advice
from ..synthesis.decay import is_costly
from ..synthesis.forecast import Forecast, forecast_for, settling_decay
from ..synthesis.sizes import SLOW
from .coordinates import with_coordinates
from .designs import FAILURES, Design, make_design
from .elimination import with_elimination
from .singular import singular_design

#: A method displaces an earlier one only if its error is below this share of that one's.
_CLEARLY_BETTER = 0.9
#: A design counts as up to this much worse for being too slow to settle within the scenario.
_TOO_SLOW = 0.15
#: Next to the leader's error: below the first a method is tried at a slower decay too, and below
#: the second it searches for its own.
_WORTH_A_PROBE, _WORTH_A_SEARCH = 3.0, 0.95
#: A method that has this many times the leader's error when samples are missing cannot win.
_WORSE_IN_GAPS = 3.0
#: Methods from this rank on wait until other coordinates have been tried.
_LAST_RESORT = 9

#: By model and method. A contest that is held again, for the sake of advice or with other
#: stand-ins, does not repeat these.
_Outcomes = dict[tuple[Model, str], Design | ObsynthError]


def design(
    model: Model | PathLike, method: str = "auto", *, decay: float | None = None, **options: Any
) -> Design:
    """Design an observer, prove its certificate, and return the `Design`.

    Some methods can return an observer without a proof, so look at `certified`. If there is no
    observer at all, `NoDesignError` says why.

    Args:
        model: A `Model`, the path of a model file, or a catalogue name.
        method: The name of a method, or "auto" to have one chosen.
        decay: The rate to guarantee, as in `|e(t)| <= c exp(-decay t) |e(0)|`. It is per unit of
            the model's time, and per step in discrete time. By default one is chosen.
        **options: The options of the method. Under "auto", only methods that take them all are
            tried.
    """
    model = as_model(model)
    refuse_unknown([method], ("auto", *METHODS), "method")
    options = {name: value for name, value in options.items() if value is not None}
    if decay is not None:
        options["decay"] = positive(decay, "decay")

    outcomes: _Outcomes = {}

    def designed(regular: Model, written: Model, is_early: bool) -> Design:
        if method == "auto":
            return _best_design(_Contest(regular, written, options, outcomes), is_early)
        return make_design(regular, method, options)

    def attempt(plant: Model, is_early: bool = False) -> Design:
        needs_slopes = method == "auto" or method_named(method).needs_slopes
        found = singularities(plant) if needs_slopes else None
        made = partial(designed, written=plant, is_early=is_early)
        return singular_design(found, method, options, made) if found else made(plant)

    def searched(plant: Model) -> Design:
        return with_coordinates(plant, method, options, attempt, partial(attempt, is_early=True))

    with progress("designing"), one_design(model):
        try:
            return with_elimination(model, method, searched)
        except NoDesignError as failure:
            if method != "auto" or "dt" not in options or not _has_running_bound(model):
                raise
            also = "The method state-affine takes no dt, and gives a running bound at any samples."
            raise NoDesignError(
                failure._headline, failure.reason, [*failure.advice, also]
            ) from None


def _has_running_bound(model: Model) -> bool:
    with contextlib.suppress(*FAILURES), without_advice():
        return design(model, "state-affine").certified
    return False


def _best_design(contest: _Contest, is_early: bool) -> Design:
    options, verdicts = contest.options, contest.verdicts
    methods = {name: method_named(name) for name in METHODS}
    known = dict.fromkeys(option for method in methods.values() for option in method.options)
    refuse_unknown(options, known, "option")
    takers = [name for name, method in methods.items() if set(options) <= set(method.options)]
    takers = [name for name in takers if _is_called(methods[name], options)]
    if not takers:
        raise InputError(f"no method takes all of {', '.join(options)}. See docs/methods.md.")
    verdicts |= {
        name: verdict
        for name, method in methods.items()
        if (verdict := _ruled_out(method, contest.model_for(name), options))
    }
    if len(verdicts) == len(methods) or len(takers) == 1:  # the method itself may refuse
        chosen = make_design(contest.model_for(takers[0]), takers[0], options)
        return _annotated(chosen, verdicts | {takers[0]: "chosen: the options call for it."})

    order = {name: (method.rank, not method.called_by) for name, method in methods.items()}
    for name in sorted((n for n in methods if n not in verdicts), key=order.__getitem__):
        best = contest.best
        if best and best.certified and methods[best.method].rank < methods[name].rank:
            verdicts[name] = methods[name].outranked
        elif best and best.certified and methods[best.method].called_by:
            verdicts[name] = f"not tried: the options call for {best.method}."
        elif best and methods[name].lacks:
            verdicts[name] = methods[name].lacks
        elif is_early and methods[name].rank >= _LAST_RESORT and (best or contest.failures):
            verdicts[name] = methods[name].outranked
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
    """`model` has stand-ins for any jumps and roots of the one that is `written`."""

    def __init__(
        self, model: Model, written: Model, options: Mapping[str, Any], outcomes: _Outcomes
    ):
        self.model, self._written, self.options, self._outcomes = model, written, options, outcomes
        self.verdicts: dict[str, str] = {}
        self.best: Design | None = None
        self.failures: dict[str, ObsynthError] = {}
        #: The certified designs that were compared, by method.
        self.rivals: dict[str, Design] = {}
        self._errors: dict[Design, float] = {}
        self._forecast = Forecast(model)

    def model_for(self, method: str) -> Model:
        return self.model if method_named(method).needs_slopes else self._written

    def enter(self, method: str) -> None:
        holder = self.best if self.best and self.best.certified else None
        if holder:
            vertices = find_structure(self.model, as_estimated=True).box.vertex_count
            if is_costly(len(self.model.states), vertices):
                self.verdicts[method] = "not tried: the model is large. Ask for it by name."
                return
        try:
            design = self._challenger(method, holder) if holder else self._unopposed(method)
        except FAILURES as failure:
            self.failures[method] = failure
            self.verdicts[method] = f"failed: {_first_sentence(str(failure))}"
            return
        if not design.certified:
            self.verdicts[method] = "lost: it found no certificate."
            self.best = self.best or design
        elif holder is None:
            self.best = design
        elif self._merit(design) >= _CLEARLY_BETTER * self._merit(holder):
            self.rivals |= {holder.method: holder, method: design}
        elif "decay" not in self.options and self._fails_in_gaps(design, holder):
            self.verdicts[method] = "lost: it copes less well with missing samples."
        else:
            self.rivals |= {holder.method: holder, method: design}
            self.best = design

    def _fails_in_gaps(self, design: Design, holder: Design) -> bool:
        new, old, forecast = design._observer, holder._observer, self._forecast
        if not set(held_outputs(new)) <= set(held_outputs(old)):
            return True
        error = forecast.error_with_gaps
        return bool(forecast.runs) and error(new) > _WORSE_IN_GAPS * error(old)

    def _made(self, method: str, **options: Any) -> Design:
        with without_advice():
            return make_design(self.model_for(method), method, {**self.options, **options})

    def _unopposed(self, method: str) -> Design:
        key = self.model_for(method), method
        if key not in self._outcomes:
            try:
                self._outcomes[key] = self._made(method)
            except FAILURES as failure:
                self._outcomes[key] = failure
        if isinstance(outcome := self._outcomes[key], ObsynthError):
            raise outcome
        return outcome

    def _challenger(self, method: str, holder: Design) -> Design:
        """A search for its own decay takes long, so a method must first show promise."""
        if "decay" in self.options:
            return self._made(method)
        assert holder.decay
        if not self._errors:
            simulated = forecast_for(self.model, holder._observer.period)
            if (error := simulated.error(holder._observer)) < math.inf:
                self._forecast, self._errors[holder] = simulated, error
        try:
            found = [self._made(method, decay=holder.decay)]
        except NoDesignError:
            found = []
        if not found or self._error(found[0]) < _WORTH_A_PROBE * self._error(holder):
            try:
                found.append(self._made(method, decay=two_digits(holder.decay / 4)))
            except NoDesignError:
                if not found:
                    raise
        if min(map(self._error, found)) < _WORTH_A_SEARCH * self._error(holder):
            with contextlib.suppress(*FAILURES):
                own = self._made(method)
                # Its search has weighed error against speed, which a small gain must not undo.
                if min(map(self._merit, found)) > _CLEARLY_BETTER**2 * self._merit(own):
                    return own
        return min(found, key=self._merit)

    def _error(self, design: Design) -> float:
        if design not in self._errors:
            error = self._forecast.error(design._observer) if design.certified else math.inf
            self._errors[design] = error
        return self._errors[design]

    def _merit(self, design: Design) -> float:
        """The error, with a handicap that is full at a sixteenth of the decay that settles."""
        settling = settling_decay(self.model)
        shortfall = math.log(settling / design.decay, 16) if settling and design.decay else 0
        return self._error(design) * (1 + _TOO_SLOW * min(max(shortfall, 0), 1))

    def _figure(self, design: Design) -> str:
        error, where = self._error(design), f"at decay {design.decay:g}"
        if self._forecast.runs:
            figure = f"RMS error {error:.3g} in the scenario's second half, {where}"
            return figure if error < math.inf else "it could not follow the scenario"
        figure = f"RMS error {100 * error:.3g}% of the states' sizes {where}"
        return figure if error < math.inf else "its linearisation has no steady error"

    def winner(self) -> Design:
        best = self.best
        is_hopeless = any(
            getattr(f, "reason", "") == Reason.UNDETECTABLE for f in self.failures.values()
        )
        if best is None or (is_hopeless and not best.certified):
            return self._explained()
        for method, design in self.rivals.items():
            figure, is_near = self._figure(design), self._error(design) < 1.001 * self._error(best)
            margin = ", not clearly better" if is_near else ""
            self.verdicts[method] = (
                f"chosen: {figure}." if design is best else f"lost: {figure}{margin}."
            )
        if not self.rivals:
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
            if advice_seconds.get() < 0:
                raise self.failures[first]
            design = make_design(self.model_for(first), first, self.options)
        except NoDesignError as failure:
            news = [method for method in others if self.verdicts[method] != self.verdicts[first]]
            also = [f"The method {method} {self.verdicts[method]}" for method in news]
            slow = [method for method, verdict in self.verdicts.items() if verdict == SLOW]
            if slow and failure.reason != Reason.UNDETECTABLE:
                also.append(f"Ask by name for what is too slow to try unasked: {', '.join(slow)}.")
            advice = [*failure.advice, *also]
            raise NoDesignError(failure._headline, failure.reason, advice) from None
        self.verdicts[first] = "chosen: the only one to give a design."
        return design

    def _only_declined(self, method: str) -> bool:
        is_preferred = bool(method_named(method).called_by)
        return is_preferred and not isinstance(self.failures[method], NoDesignError)
