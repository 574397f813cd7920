"""The options of both methods, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ....errors import InputError
from ....symbolic.language.declaration import is_list
from ....symbolic.model import Model
from ...certificates.records import exact
from ...options import choice, positive
from .proof import LMIS


@dataclass(frozen=True, eq=False)
class Request:
    decay: float | None
    max_gain: float | None
    lmi: str
    #: The Lipschitz constant to design for, if not the model's own or the largest.
    gamma: float | None
    is_widest: bool
    #: The paper's h1 > h2.
    strip: tuple[float, float] | None
    integrated: bool | None
    Z2: sp.MatrixBase | None

    @property
    def is_full(self) -> bool:
        return self.lmi == "norm-bounded"


def time_obstacle(model: Model) -> str | None:
    if model.discrete:
        return "this method is for continuous time. Use the method polytopic."
    return None


def read_request(
    decay: float | None,
    max_gain: Any,
    lmi: Any,
    gamma: Any,
    strip: Any,
    integrated: Any,
    Z2: Any = None,
) -> Request:
    is_widest = isinstance(gamma, str)
    if is_widest and gamma != "max":
        raise InputError(f"gamma is a number or 'max', not {gamma!r}.")
    if is_widest and max_gain is not None:
        raise InputError("gamma='max' takes whatever gain it needs. Give gamma as a number.")
    if not isinstance(integrated, bool | np.bool_ | None):
        raise InputError(f"integrated is true or false, not {integrated!r}.")
    if Z2 is not None and integrated is not None and not integrated:
        raise InputError(
            "Z2 is for the observer with the integrated output. Leave out one of them."
        )
    edges = None if strip is None else _strip(strip)
    if edges and decay and decay >= edges[0]:
        raise InputError(f"no pole in the strip decays as fast as {decay:g}. Lower the decay.")
    return Request(
        decay,
        None if max_gain is None else positive(max_gain, "max_gain"),
        choice(lmi, "lmi", LMIS),
        None if gamma is None or is_widest else positive(gamma, "gamma"),
        is_widest,
        edges,
        None if integrated is None else bool(integrated),
        None if Z2 is None else _matrix(Z2),
    )


def _strip(strip: Any) -> tuple[float, float]:
    if not is_list(strip) or len(strip) != 2:
        raise InputError("strip is a pair [h1, h2], for poles with real parts between -h1 and -h2.")
    slowest, fastest = sorted(positive(edge, "an edge of the strip") for edge in strip)
    if slowest == fastest:
        raise InputError("the edges of the strip must differ.")
    return fastest, slowest


def _matrix(Z2: Any) -> sp.MatrixBase:
    try:
        values = np.array(Z2, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputError("Z2 must be a matrix of finite numbers, as a list of rows.")
    return exact(values)
