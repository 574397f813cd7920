"""Design methods. Each is a module, named like the method, with three functions:

`obstacle(model) -> str | None` says, at once and in the user's terms, why it does not apply.

`solve(model, *, decay=None, ...) -> record` searches, and is not believed. Its keyword arguments
are the method's options. The record is plain data, and is what a saved design holds.

`check(model, record) -> Checked` builds the observer from the record alone and proves its
certificate, with no SDP solver. It raises `CertificateError` where the proof fails.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

from ...errors import refuse_unknown
from ...symbolic.observer import Observer
from ...symbolic.ranges.balls import Array
from ..certificates.certificate import Certificate

METHODS = (
    "polytopic",
    "unknown-input",
    "proportional-integral",
    "internal-model",
    "dynamic-extension",
    "reduced-order",
    "regression",
)


@dataclass(frozen=True, eq=False)
class Checked:
    observer: Observer
    #: None for an observer that is not proved to converge.
    certificate: Certificate | None
    #: The matrix through which the measurements enter.
    gain: Array
    #: The method's own matrices and figures, by name.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: Sentences for the user: what was chosen, and how the proof goes.
    notes: tuple[str, ...] = ()
    #: Names for the gain's rows and columns, if these are not the states and the outputs.
    gain_names: tuple[Sequence[str], Sequence[str]] | None = None


def method_module(name: object) -> ModuleType:
    refuse_unknown([name], METHODS, "method")
    return import_module(f".{str(name).replace('-', '_')}", __name__)
