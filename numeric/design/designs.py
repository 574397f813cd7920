"""Designs: making, saving and loading them. None exists that has not passed its check."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import __version__
from ..._files import PathLike, read_text, write_text
from ..._plain import plain
from ...errors import CertificateError, InputError, located, refuse_unknown
from ...models import load_model
from ...symbolic.model import Model
from ...symbolic.model_file import model_from_table
from ..certificates.certificate import Certificate
from ..certificates.claims import check_claims, claims_of
from ..certificates.records import entry
from ..methods import METHODS, method_module
from ..options import positive
from .auto import best_design, option_names

FORMAT = "obsynth-design"
VERSION = 1
MAX_FILE_BYTES = 50_000_000
_ORDERED_TABLES = ("dynamics", "outputs", "parameters")


class Design:
    """An observer for `model`, with its `certificate`. Made by `design` and `load_design`.

    `gain` is the matrix through which the measurements enter, `details` holds the method's other
    matrices and figures, and `notes` says what was chosen. After the method `auto`, `alternatives`
    says how each method fared.
    """

    def __init__(self, model: Model, method: str, record: Mapping[str, Any]):
        self._record = plain(record)
        checked = method_module(method).check(model, self._record)
        self.model = model
        self.method = method
        self._observer = checked.observer
        self.certificate: Certificate | None = checked.certificate
        self.gain = checked.gain
        self._gain_names = checked.gain_names
        self.details = checked.details
        remarks = entry(self._record, "notes", list) if "notes" in self._record else []
        self.notes: tuple[str, ...] = (*checked.notes, *map(str, remarks))
        self.alternatives: Mapping[str, str] = {}
        self._options: Mapping[str, Any] = {}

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
        from ..plant.linearisation import frequency_response

        return frequency_response(self._observer, omega, source, to, at)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        declaration = self.model.to_dict()
        return {
            "format": FORMAT,
            "version": VERSION,
            "written_by": f"obsynth {__version__}",
            "method": self.method,
            "model": declaration,
            # Tools sort the keys of JSON objects, and these give rows and columns their meaning.
            "order": {table: list(declaration.get(table, ())) for table in _ORDERED_TABLES},
            "solution": copy.deepcopy(self._record),
            "certificate": claims_of(self.certificate) if self.certificate else None,
            "alternatives": dict(self.alternatives),
        }

    def save(self, path: PathLike) -> None:
        write_text(path, json.dumps(self.to_dict(), indent=1, ensure_ascii=False) + "\n")

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.model, self.method, self._record), {"alternatives": self.alternatives}

    def __repr__(self) -> str:
        from .summary import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from ...report.markup import element
        from ...report.sections import design_html

        return element("h2", repr(self).splitlines()[0]) + design_html(self)


def as_model(source: Model | PathLike) -> Model:
    if isinstance(source, Model):
        return source
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        return load_model(source)
    raise InputError(f"expected a Model, a file or a catalogue name, not {type(source).__name__}.")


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
        return best_design(model, options, _made)
    refuse_unknown(options, option_names(method), f"option for the method {method}:")
    return _made(model, method, options)


def _made(model: Model, method: str, options: Mapping[str, Any]) -> Design:
    made = Design(model, method, method_module(method).solve(model, **options))
    made._options = options
    return made


def load_design(path: PathLike) -> Design:
    """Read a saved design and prove it again. A false claim raises `CertificateError`."""
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with located(path):
        try:
            saved = json.loads(text, parse_constant=lambda _: math.nan)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not a design: {error}. Make one with 'obsynth design'.") from None
        return _from_dict(saved)


def _from_dict(saved: Any) -> Design:
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InputError("not a design. Make one with 'obsynth design MODEL -o FILE'.")
    if entry(saved, "version", (int, float)) != VERSION:
        raise InputError(
            f"its format version is {saved['version']}, and this obsynth reads version {VERSION}. "
            "Upgrade obsynth."
        )
    declaration = entry(saved, "model", dict)
    for table, names in entry(saved, "order", dict).items():
        if isinstance(declaration.get(table), dict) and isinstance(names, list):
            known = [name for name in names if isinstance(name, str) and name in declaration[table]]
            declaration[table] = dict.fromkeys(known) | declaration[table]
    with located("model"):
        model = model_from_table(declaration)
    loaded = Design(model, entry(saved, "method", str), entry(saved, "solution", dict))
    loaded.alternatives = {m: str(why) for m, why in entry(saved, "alternatives", dict).items()}
    claims = entry(saved, "certificate", (dict, type(None)))
    if claims is not None:
        if loaded.certificate is None:
            raise CertificateError("the file claims a certificate, but holds no proof.")
        check_claims(claims, loaded.certificate)
    return loaded
