"""Designs: making, saving and loading them. None exists that has not passed its check."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._files import PathLike, write_text
from ..._html import element
from ...errors import CertificateError, InputError, located, refuse_unknown
from ...report.data import DesignSummary
from ...report.sections import design_html
from ...symbolic.model import Model
from ..certificates.certificate import Certificate
from ..certificates.claims import check_claims, claims_of
from ..certificates.records import Record, entry
from ..certificates.saved import Recorded, Saved, read_saved
from ..methods import method_named
from ..options import as_lists
from ..plant.linearisation import frequency_response
from .summary import describe, gain_rows, guarantee, verdicts


class Design(Recorded):
    """An observer for `model`, with its `certificate`. Made by `design` and `load_design`.

    `gain` is the matrix through which the measurements enter, `details` holds the method's other
    matrices and figures, and `notes` says what was chosen. After the method `auto`, `alternatives`
    says how each method fared.
    """

    def __init__(self, model: Model, method: str, record: Record):
        super().__init__(model, method, record)
        checked = method_named(method).check(model, self._record)
        self._observer = checked.observer
        self.certificate: Certificate | None = checked.certificate
        self.gain = checked.gain
        self._gain_names = checked.gain_names
        self.details = checked.details
        remarks = entry(self._record, "notes", list) if "notes" in self._record else []
        self.notes: tuple[str, ...] = (*checked.notes, *map(str, remarks))
        self.alternatives: Mapping[str, str] = {}
        #: Those with which it was made, if they are known.
        self._options: Mapping[str, Any] | None = None

    @property
    def certified(self) -> bool:
        return self.certificate is not None

    @property
    def decay(self) -> float | None:
        return self.certificate.decay if self.certificate else None

    def frequency_response(
        self, omega: ArrayLike, source: str, *, to: str = "estimate", at: Any = None
    ) -> NDArray[np.complex128]:
        """How a sinusoid reaches the "estimate" or the "error": a row for each frequency.

        `source` is an output, for noise on it, or a disturbance or unknown input. `omega` is in
        radians per unit of time. The loop is linearised `at` a state, or the domain's centre.
        """
        return frequency_response(self._observer, omega, source, to, at)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        claims = claims_of(self.certificate) if self.certificate else None
        return Saved(self, claims, self.alternatives, self._plain_options()).to_dict()

    def _plain_options(self) -> Any:
        external = method_named(self.method).external_options
        if self._options is None or self._options.keys() & external:
            return None
        return _as_data(self._options)

    def save(self, path: PathLike) -> None:
        write_text(path, json.dumps(self.to_dict(), indent=1, ensure_ascii=False) + "\n")

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"alternatives": self.alternatives, "_options": self._plain_options()}
        return Design, (self.model, self.method, self._record), state

    def _summary(self) -> DesignSummary:
        status = "certified" if self.certified else "UNCERTIFIED"
        return DesignSummary(
            f"{self.method} observer for {self.model.name}: {status}",
            gain_rows(self._observer, self.gain, self._gain_names),
            guarantee(self.certificate),
            self.certificate.assumptions if self.certificate else (),
            self.notes,
            verdicts(self.method, self.alternatives),
        )

    def __repr__(self) -> str:
        return describe(self._summary())

    def _repr_html_(self) -> str:
        summary = self._summary()
        return element("h2", summary.title) + design_html(summary)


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


def make_design(model: Model, method: str, options: Mapping[str, Any]) -> Design:
    refuse_unknown(options, method_named(method).options, f"option for the method {method}:")
    made = Design(model, method, method_named(method).record(model, options))
    made._options = options
    return made


def load_design(path: PathLike) -> Design:
    """Read a saved design and prove it again. A false claim raises `CertificateError`."""
    saved = read_saved(path)
    with located(path):
        loaded = Design(saved.design.model, saved.design.method, saved.design._record)
        if saved.claims is not None:
            if loaded.certificate is None:
                raise CertificateError("the file claims a certificate, but holds no proof.")
            check_claims(saved.claims, loaded.certificate)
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
