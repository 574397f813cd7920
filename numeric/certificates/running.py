"""The certificate of an estimator that computes the bound on its error as it runs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..._plain import plain, rounded_up
from ...symbolic.coordinates.change import Change
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, row_names, uncertainty
from ...symbolic.observer import Observer
from ...symbolic.state_affine import AffineFilter, OwnBounds
from .assumptions import model_assumptions
from .certificate import Certificate
from .records import altered

STATUS = "certified for a running bound only, with no fixed decay"


@dataclass(frozen=True, eq=False)
class RunningCertificate(Certificate):
    """The `Certificate` of the method `state-affine`, whose bound is computed along the run.

    At each sample, each state's error is within the run's `bounds`. Nothing is proved in advance of
    the samples: `decay` is 0, and the other figures are infinite.

    Attributes:
        limits: What the bound assumes: limits by name, under "rates", "offsets", "outputs",
            "inputs" and "first_errors".
        is_guarded: Whether it is about the guarded EKF, and not the observer alone.
    """

    limits: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    is_guarded: bool = False

    def envelope(
        self, elapsed: ArrayLike, initial_error: ArrayLike, peaks: Mapping[str, float] | None = None
    ) -> Array:
        return np.full(np.shape(elapsed), np.inf)

    def promises(self) -> Iterator[str]:
        """Yield the guarantee, as sentences."""
        yield (
            "At each sample, |x - estimate| of each state is at most the bound that the run "
            "computes beside the estimate. That holds for every input and across missing samples, "
            "from any first guess that the assumptions allow."
        )
        yield (
            "No decay, steady error or RMS error is proved. The bounds shrink only while the "
            "signals excite the plant. Otherwise they can grow to the whole domain, or without "
            "limit where a state has no range."
        )
        if self.is_guarded:
            yield (
                "The EKF is kept within the observer's bound of the observer's estimate. Its own "
                "bound is that bound plus their distance, so at most twice the observer's."
            )

    def guarded(self) -> "RunningCertificate":
        """Return the certificate of the guarded EKF over this observer."""
        return replace(self, is_guarded=True)


def running_certificate(model: Model, kalman: AffineFilter) -> RunningCertificate:
    names = {"outputs": model.output_names, "inputs": model.input_names}
    limits = {
        kind: {
            name: value
            for name, value in zip(names.get(kind, model.state_names), values.tolist(), strict=True)
            if math.isfinite(value)
        }
        for kind, values in vars(kalman.limits).items()
    }
    sensors = {model.state_names[x]: model.output_names[y] for y, x in kalman.form.direct.items()}
    sentences = (
        *_on_the_plant(model),
        *_on_the_first_error(limits["first_errors"], sensors),
        *_on_the_noise(model, limits),
        *_on_the_samples(model, bool(kalman.form.readings)),
    )
    P = np.diag(kalman.first**-2.0)
    return RunningCertificate(0.0, math.inf, P, math.inf, {}, math.inf, sentences, limits=limits)


def with_own_bounds(change: Change, observer: Observer) -> Observer:
    """The observer of z, with its running bounds carried over to the model's own states."""
    if observer.kalman is None:
        return observer
    layout = change.layout
    errors = tuple(sp.Dummy(nonnegative=True) for _ in layout.states)
    norms = {pair: sp.Dummy(nonnegative=True) for pair in layout.pairs}
    place = layout.states.index
    own = OwnBounds(
        change.own.state_names,
        tuple(change.error_bounds(errors, norms)),
        errors,
        {(place(pair.cos), place(pair.sin)): name for pair, name in norms.items()},
    )
    return replace(observer, kalman=replace(observer.kalman, own=own))


def in_own_states(change: Change, inner: RunningCertificate) -> RunningCertificate:
    """The limits stay those on the coordinates. A sentence relates them to the model's noise."""
    new, own = row_names(change.model), row_names(change.own)
    shares = [
        f"on {name}, "
        + " + ".join(
            f"{rounded_up(k)} times that on {x}" for k, x in zip(row, own, strict=True) if k
        )
        for name, row in zip(new, change.noise_slopes.tolist(), strict=True)
        if name not in own
    ]
    shared = list(_on_the_plant(change.model))
    sentences = (
        *_on_the_plant(change.own),
        *(sentence for sentence in inner.assumptions if sentence not in shared),
        "The noise on a coordinate is what the model's own noise adds to it, or to its rate. At "
        f"any instant that is at most: {'; '.join(shares)}.",
    )
    return replace(inner, assumptions=sentences)


def check_limits(claims: Mapping[str, Any], proved: RunningCertificate) -> None:
    if claims.get("limits") != plain(proved.limits):
        raise altered(
            "the limits on the noise and the first error that the file claims are not those of its "
            "bound"
        )


def _listed(limits: Mapping[str, float]) -> str:
    """In full: a limit that was rounded up would promise too much."""
    return ", ".join(f"{name} {value:.15g}" for name, value in limits.items())


def _on_the_plant(model: Model) -> Iterator[str]:
    for sentence in model_assumptions(model):
        yield sentence.replace("it falls to the floor", "the bounds count that")
    if signals := ", ".join(map(str, uncertainty(model).signals)):
        yield f"The bounds cover any course of {signals} within the declared range."


def _on_the_first_error(limits: Mapping[str, float], sensors: Mapping[str, str]) -> Iterator[str]:
    always = {name: limit for name, limit in limits.items() if name not in sensors}
    if always:
        yield (
            f"The first guess is off by at most: {_listed(always)}. Set these with the option "
            "first_error, or give the state a range under [domain]."
        )
    for name in (name for name in limits if name in sensors):
        yield (
            f"If the first sample lacks {sensors[name]}, the first guess of {name} is off by at "
            f"most {limits[name]:.15g}."
        )


def _on_the_noise(model: Model, limits: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    yield (
        f"At every sample, the noise on each output is at most: {_listed(limits['outputs'])}. That "
        "counts any bias and hum. The option peaks sets this and the other limits on noise."
    )
    rates, offsets = _listed(limits["rates"]), {k: v for k, v in limits["offsets"].items() if v}
    if model.discrete:
        yield f"At every step, the noise on each state is at most: {rates}."
    else:
        rest = (
            " To that may be added a part whose integral over any stretch of time is at most: "
            f"{_listed({name: 2 * value for name, value in offsets.items()})}. That leaves room "
            "for white noise."
        )
        yield f"The noise on each state's rate is at most: {rates}." + rest * bool(offsets)
    if model.inputs:
        held = " That includes what holding or interpolating misses of it between samples."
        inputs = _listed(limits["inputs"])
        yield f"Each input is off by at most: {inputs}." + held * (not model.discrete)


def _on_the_samples(model: Model, has_readings: bool) -> Iterator[str]:
    if has_readings:
        between = "" if model.discrete else " what a straight line misses of it between samples,"
        yield (
            f"Where y stands inside the equations, the bounds count its noise,{between} and the "
            "error of what stands in for a missing sample."
        )
    if not model.discrete:
        yield (
            "Samples may come at any times. The estimate and the bounds are integrated "
            "numerically, which is not proved: the bounds count an estimate of that error, by step "
            "doubling, and 1% more."
        )
