"""Designs: making, saving and loading them. None exists that has not passed its check."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from ..._files import PathLike, write_text
from ..._html import element
from ..._plain import plain
from ..._progress import progress
from ...errors import CertificateError, InputError, NoDesignError, located, refuse_unknown
from ...report.data import DesignSummary
from ...report.sections import design_html
from ...symbolic.language.constants import precision
from ...symbolic.model import Model
from ...symbolic.observer import Observer
from ..certificates.certificate import Certificate
from ..certificates.claims import check_claims, check_state_claims, claims_of, state_claims_of
from ..certificates.coordinates import (
    OwnStates,
    change_note,
    own_certificate,
    own_observer,
    read_change,
    requoted,
)
from ..certificates.gains import with_input_gains
from ..certificates.records import Record, altered, entry, positive_number
from ..certificates.running import RunningCertificate
from ..certificates.saved import Recorded, Saved, as_text, read_saved
from ..certificates.singular import Covering
from ..certificates.state_bounds import StateBounds, from_certificate
from ..methods import method_named
from ..options import as_lists
from ..plant.departures import departures
from ..plant.experiments import planned_step
from ..plant.linearisation import frequency_response
from .state_sentences import state_sentences
from .summary import describe, gain_rows, guarantee, status, verdicts

#: How an attempt at a design may fail, so that a search goes on to its next.
FAILURES = NoDesignError, InputError, CertificateError


class Design(Recorded):
    """An observer with its certificate. Made by `design` and `load_design`.

    `rms_bounds` and `peak_gains` are computed when they are first asked for.

    Attributes:
        model: The `Model`, with any coordinates that were found and states that were eliminated.
        method: The name of the method that made it.
        certificate: The `Certificate`, or None if nothing is proved.
        gain: The matrix through which the measurements enter.
        details: The method's other matrices and figures, by name. Its page lists them.
        notes: What was chosen, as sentences.
        alternatives: After "auto", how each method fared, by its name.
    """

    @precision()
    def __init__(self, model: Model, method: str, record: Record):
        super().__init__(model, method, record)
        change = read_change(model, self._record)
        seen, needs_slopes = change.model if change else model, method_named(method).needs_slopes
        covering = Covering.of(seen, method, self._record) if needs_slopes else Covering(seen, seen)
        #: This one in its coordinates, or one with stand-ins that covers that.
        self._proved_model = covering.proved
        checked = method_named(method).check(covering.proved, self._record)
        self._observer = covering.observer(checked.observer)
        self.certificate: Certificate | None = checked.certificate and covering.certificate(
            _completed(checked.certificate, checked.observer)
        )
        self.gain = checked.gain
        self._gain_names = checked.gain_names
        self.details = checked.details
        remarks = entry(self._record, "notes", list) if "notes" in self._record else []
        remarks = [*remarks, *covering.notes(self.certificate)]
        self.notes: tuple[str, ...] = (*checked.notes, *map(str, remarks))
        self.alternatives: Mapping[str, str] = {}
        #: Those with which it was made, if they are known.
        self._options: Mapping[str, Any] | None = None
        self._states = checked.states if checked.certificate else None
        if change:
            self._observer = own_observer(change, self._observer)
            if inner := self.certificate:
                self.certificate = own_certificate(change, inner)
                self.notes = requoted(change, self.notes, inner, self.certificate)
            self._states = self._states and OwnStates(change, self._states, self._observer)
            self.notes = (change_note(change), *self.notes)
        #: By step. Only the records are pickled, and they are proved again.
        self._state_proofs: dict[float, Record] = {}
        self._proved_states: dict[float, StateBounds] = {}

    @property
    def certified(self) -> bool:
        """Whether it has a certificate."""
        return self.certificate is not None

    @property
    def decay(self) -> float | None:
        """The proved rate of decay. It is 0 for a running bound, and None without a certificate."""
        return self.certificate.decay if self.certificate else None

    @property
    def rms_bounds(self) -> dict[str, float | None]:
        """By state, a bound on the steady RMS error at samples `rms_step` apart, or None.

        It counts the declared noise, uncertain parameters, and disturbances that have a range.
        """
        return dict(plain(self._state_bounds().rms))

    @property
    def peak_gains(self) -> dict[str, dict[str, float | None]]:
        """By state and signal, what the steady error can reach per unit of its peak, or None."""
        return dict(plain(self._state_bounds().peak_gains))

    @cached_property
    def rms_step(self) -> float:
        """The time between the samples that `rms_bounds` is about: that of a simulation."""
        return self._fixed_step or planned_step(self.model, self.decay)

    @property
    def _fixed_step(self) -> float | None:
        return 1.0 if self.model.discrete else self._observer.period or self.model._scenario.step

    @precision()
    def _state_bounds(self, step: float | None = None) -> StateBounds:
        step = step or self.rms_step
        if self._states is None:
            return from_certificate(self.model, self.certificate, step)
        if step not in self._state_proofs:
            with progress("bounding each state's error"):
                self._state_proofs[step] = plain(self._states.find(step))
        if step not in self._proved_states:
            self._proved_states[step] = self._states.prove(step, self._state_proofs[step])
        return self._proved_states[step]

    def _state_claims(self) -> dict[str, Any] | None:
        if self.certificate is None:
            return None
        claims = state_claims_of(self._state_bounds())
        return claims | {"proof": plain(self._state_proofs.get(self.rms_step, {}))}

    def _check_state_claims(self, claims: dict[str, Any]) -> None:
        step = self.rms_step = positive_number(claims, "step")
        if step != (self._fixed_step or step):
            raise altered(
                f"the file's RMS bounds are for a step of {step:g}, and the design's is "
                f"{self._fixed_step:g}"
            )
        self._state_proofs[step] = entry(claims, "proof", dict)
        check_state_claims(claims, self._state_bounds())

    def frequency_response(
        self, omega: ArrayLike, source: str, *, to: str = "estimate", at: Any = None
    ) -> NDArray[np.complex128]:
        """Return how a sinusoid reaches the estimates, from the linearised loop.

        The result is complex, with a row for each frequency and a column for each estimate. It is a
        guide, and no proof.

        Args:
            omega: The frequencies, in radians per unit of time.
            source: The name of an output, for noise on it, or of a disturbance or an unknown input.
            to: "estimate" or "error".
            at: The state at which the loop is linearised, by default the centre of the domain.
        """
        if self._observer.kalman:
            raise InputError(
                "this design's gain changes along the run, so it has no frequency response. "
                "Simulate it with a hum instead."
            )
        return frequency_response(self._observer, omega, source, to, at)

    def to_dict(self) -> dict[str, Any]:
        """Return what `save` writes, as plain data."""
        claims = claims_of(self.certificate) if self.certificate else None
        options = self._plain_options()
        return Saved(self, claims, self.alternatives, options, self._state_claims()).to_dict()

    def _plain_options(self) -> Any:
        external = method_named(self.method).external_options
        if self._options is None or self._options.keys() & external:
            return None
        return _as_data(self._options)

    def save(self, path: PathLike) -> None:
        """Write the design and its proof as JSON, for `load_design` and the command line.

        Args:
            path: The file to write. End its name in .json, so that it is not taken for a model.
        """
        write_text(path, as_text(self.to_dict()) + "\n")

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"alternatives": self.alternatives, "_options": self._plain_options()}
        state["_state_proofs"] = self._state_proofs
        return Design, (self.model, self.method, self._record), state

    def _guarantee(self, step: float | None = None) -> list[str]:
        """With the bounds for each state, at samples that are `step` apart."""
        leading = state_sentences(self._observer, self._state_bounds(step)) if self.decay else []
        overall = guarantee(self.model, self.certificate)
        is_regional = self.certificate and self.certificate.region
        return [*overall, *leading] if is_regional else [*leading, *overall]

    def _summary(self) -> DesignSummary:
        return DesignSummary(
            f"{self.method} observer for {self.model.name}: {status(self.certificate)}",
            status(self.certificate),
            gain_rows(self._observer.proved, self.gain, self._gain_names),
            self._guarantee(),
            self.certificate.assumptions if self.certificate else (),
            self.notes,
            verdicts(self.method, self.alternatives),
        )

    def __repr__(self) -> str:
        return describe(self._summary())

    def _repr_html_(self) -> str:
        summary = self._summary()
        return element("h2", summary.title) + design_html(summary)


def _completed(certificate: Certificate, observer: Observer) -> Certificate:
    """With what follows in the same way for every method."""
    if isinstance(certificate, RunningCertificate):
        return certificate
    if observer.hold is not None:
        found = departures(observer.model, observer.period, sp.ImmutableMatrix(observer.hold))
        certificate = replace(certificate, departures=dict(found))
    return with_input_gains(observer.model, certificate)


def _as_data(value: Any) -> Any:
    """An option's value for JSON, with expressions as model text."""
    value = value if isinstance(value, str) else as_lists(value)
    if isinstance(value, list | set | frozenset):
        return list(map(_as_data, value))
    if isinstance(value, Mapping):
        return {str(key): _as_data(entry) for key, entry in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    is_number = isinstance(value, numbers.Real) or getattr(value, "is_comparable", False)
    return float(value) if is_number else str(value)


@precision()
def make_design(model: Model, method: str, options: Mapping[str, Any]) -> Design:
    refuse_unknown(options, method_named(method).options, f"option for the method {method}:")
    with progress(method):
        made = Design(model, method, method_named(method).record(model, options))
    made._options = options
    return made


def design_for(model: Model, inner: Design, entries: Record) -> Design:
    """From the design for a rewritten model, and the record's `entries` that prove that step."""
    made = Design(model, inner.method, {**inner._record, **entries})
    made.alternatives, made._options = inner.alternatives, inner._options
    return made


def load_design(path: PathLike) -> Design:
    """Read a saved design, prove it again, and return the `Design`.

    A claim that fails its proof raises `CertificateError`.

    Args:
        path: A file from `Design.save` or `obsynth design`.
    """
    saved = read_saved(path)
    with located(path):
        loaded = Design(saved.design.model, saved.design.method, saved.design._record)
        if saved.claims is not None:
            if loaded.certificate is None:
                raise CertificateError("the file claims a certificate, but holds no proof.")
            check_claims(saved.claims, loaded.certificate)
        if saved.state_bounds is not None:
            loaded._check_state_claims(saved.state_bounds)
    loaded.alternatives = saved.alternatives
    external = method_named(loaded.method).external_options
    loaded._options = None if (saved.options or {}).keys() & external else saved.options
    return loaded


def as_design(source: Any) -> Design:
    if isinstance(source, Design):
        return source
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        return load_design(source)
    raise InputError(
        f"expected a Design or the path of a saved one, not {type(source).__name__}. "
        "Make one with obsynth.design(model)."
    )


def is_design(source: Any) -> bool:
    """Where a model would do too, whether this is a design or the path of one."""
    is_path = isinstance(source, str) or hasattr(source, "__fspath__")
    return isinstance(source, Design) or (is_path and Path(source).suffix.lower() == ".json")
