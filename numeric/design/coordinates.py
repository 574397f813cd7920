"""Designing in a model's [coordinates], and looking for some where its own states will not do."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import sympy as sp

from ...errors import CertificateError, InputError, NoDesignError, located
from ...symbolic.coordinates.change import Change
from ...symbolic.coordinates.derivation import derive
from ...symbolic.coordinates.search import Candidate, candidates
from ...symbolic.model import Model, declared_coordinates
from ..certificates.coordinates import change_record, read_change
from ..methods import method_named
from ..plant.scales import scales
from ..synthesis.budget import one_design, without_advice
from ..synthesis.forecast import forecast_for
from .designs import FAILURES, Design, design_for

_MOST_CANDIDATES, _MOST_OPERATIONS = 4, 150
#: Without a scenario, a decay below this share of the plant's slowest rate is poor.
_SLOW = 1e-3
#: Coordinates displace a design whose error is this many times theirs, or whose decay is poor and
#: this many times slower.
_CLEARLY_WORSE, _CLEARLY_SLOWER = 1.25, 2.0

Attempt = Callable[[Model], Design]


def with_coordinates(
    model: Model, method: str, options: Mapping[str, Any], attempt: Attempt, early: Attempt
) -> Design:
    """`attempt` makes a design in the states of the model that it is given, by any method.

    `early` does so without the methods of last resort, which come after the search.
    """
    if declared_coordinates(model):
        return _as_declared(model, attempt)
    if not _suit_any_states(options):
        return attempt(model)
    found = candidates(model, thorough=method == "auto")
    try:
        with without_advice():
            plain = early(model)
    except FAILURES:
        tried = list(itertools.islice(found, _MOST_CANDIDATES))
        why = "In the model's own states there is no design"
        if best := _best(_designs(model, iter(tried), early, why), options):
            return best
        return _explained(model, attempt, tried)
    if method != "auto" or not _is_poor(plain, options):
        return plain
    why = "In the model's own states the design is " + (
        f"slow, with decay {plain.decay:g}" if plain.certified else "uncertified"
    )
    best = _best(_designs(model, found, early, why), options)
    if best and _is_better(best, plain):
        return best
    return plain if plain.certified else attempt(model)


def in_coordinates_of(model: Model, designs: Iterable[Design]) -> Model:
    """With the coordinates that were found for it, so that its angles count as the bounds say."""
    for made in designs:
        if declared_coordinates(made.model) and not declared_coordinates(model):
            with contextlib.suppress(InputError):  # it is another model
                return model.replace(coordinates=made.model.to_dict()["coordinates"])
    return model


def _suit_any_states(options: Mapping[str, Any]) -> bool:
    """A matrix, or a limit on the gain, is meant for the model's own states."""
    by_name = "periods", "peaks", "first_error"
    others = [v for k, v in options.items() if not (k in by_name and isinstance(v, Mapping))]
    plain = all(isinstance(value, str | int | float) for value in others)
    return plain and "max_gain" not in options


def _in_coordinates(model: Model, attempt: Attempt, notes: tuple[str, ...] = ()) -> Design:
    with located("[coordinates]"):
        derivation = derive(model)
        if notes and max(map(sp.count_ops, derivation.rows)) > _MOST_OPERATIONS:
            raise InputError("the equations grow too long for a search to go on with.")
        stored = {"coordinates": change_record(derivation)}
        try:
            change = read_change(model, stored)
        except CertificateError as error:
            raise InputError(str(error)) from None
    assert isinstance(change, Change)
    with one_design(change.model):
        inner = attempt(change.model)
    if inner.certificate and inner.certificate.region:
        raise NoDesignError("the only design is regional, and a region does not carry over.")
    return design_for(model, inner, {**stored, "notes": [*notes, *inner._record.get("notes", ())]})


def _as_declared(model: Model, attempt: Attempt) -> Design:
    try:
        return _in_coordinates(model, attempt)
    except NoDesignError as failure:
        advice = [*failure.advice, "Change the [coordinates], or leave them out to have a search."]
        raise NoDesignError(
            f"in the [coordinates], {failure._headline}", failure.reason, advice
        ) from None


def _designs(
    model: Model, found: Iterator[Candidate], attempt: Attempt, why: str
) -> Iterator[Design]:
    for table, reason in itertools.islice(found, _MOST_CANDIDATES):
        note = f"{why}. The coordinates were found since {reason}."
        made = None
        with contextlib.suppress(*FAILURES), without_advice():
            made = _in_coordinates(model.replace(coordinates=table), attempt, (note,))
        if made and made.certified:
            yield made


def _best(designs: Iterator[Design], options: Mapping[str, Any]) -> Design | None:
    """The first that is not poor, or else the fastest."""
    poor = []
    for made in designs:
        if not _is_poor(made, options):
            return made
        poor.append(made)
    return max(poor, key=lambda made: made.decay or 0, default=None)


def _is_poor(made: Design, options: Mapping[str, Any]) -> bool:
    """Whether its bound does not even fall by e within the scenario."""
    if not made.decay or "decay" in options:
        return not made.decay
    horizon = made.model._scenario.horizon
    least = 1 / horizon if horizon else _SLOW * scales(made.model).state_rates.min()
    return bool(made.decay < least)


def _is_better(new: Design, old: Design) -> bool:
    if not old.certified:
        return not method_named(new.method).lacks
    if not (new.decay and old.decay):  # a running bound gives way to a fixed decay only
        return bool(new.decay)
    forecast = forecast_for(new.model, new._observer.period)
    new_error, old_error = (forecast.error(made._observer) for made in (new, old))
    is_faster = (new.decay or 0) > _CLEARLY_SLOWER * (old.decay or 0)
    return _CLEARLY_WORSE * new_error < old_error or (
        is_faster and new_error <= _CLEARLY_WORSE * old_error
    )


def _explained(model: Model, attempt: Attempt, tried: list[Candidate]) -> Design:
    """Try again, now with the last resorts and the time to look for advice."""
    try:
        return attempt(model)
    except NoDesignError as failure:
        if not tried:
            raise
        reasons = "; ".join(dict.fromkeys(candidate.reason for candidate in tried))
        also = f"Other coordinates were tried, without a design ({reasons})."
        raise NoDesignError(failure._headline, failure.reason, [*failure.advice, also]) from None
