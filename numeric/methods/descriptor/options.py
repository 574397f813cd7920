"""The options of both methods, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ....errors import InputError
from ....symbolic.language.constants import exact
from ....symbolic.language.declaration import is_list
from ....symbolic.model import Model
from ...options import choice, matrix_option, positive
from .proof import LMIS


@dataclass(frozen=True, eq=False)
class Options:
    decay: float | None
    max_gain: float | None
    lmi: str
    #: The Lipschitz constant to design for, if not the model's own or the largest.
    gamma: float | None
    maximises_gamma: bool
    #: The paper's h1 > h2.
    strip: tuple[float, float] | None
    integrated: bool | None
    Z2: sp.MatrixBase | None

    @property
    def is_norm_bounded(self) -> bool:
        return self.lmi == "norm-bounded"


def _strip(strip: Any) -> tuple[float, float]:
    if not is_list(strip) or len(strip) != 2:
        raise InputError("strip is a pair [h1, h2], for poles with real parts between -h1 and -h2.")
    slowest, fastest = sorted(positive(edge, "an edge of the strip") for edge in strip)
    if slowest == fastest:
        raise InputError("the edges of the strip must differ.")
    return fastest, slowest


def read_options(
    model: Model,
    decay: float | None,
    max_gain: Any,
    lmi: Any,
    gamma: Any,
    strip: Any,
    integrated: Any,
    Z2: Any,
) -> Options:
    maximises_gamma = isinstance(gamma, str)
    if maximises_gamma and gamma != "max":
        raise InputError(f"gamma is a number or 'max', not {gamma!r}.")
    if maximises_gamma and max_gain is not None:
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
    size, outputs = len(model.states) + model.h.rows, model.h.rows
    return Options(
        decay,
        None if max_gain is None else positive(max_gain, "max_gain"),
        choice(lmi, "lmi", LMIS),
        None if gamma is None or maximises_gamma else positive(gamma, "gamma"),
        maximises_gamma,
        edges,
        None if integrated is None else bool(integrated),
        None if Z2 is None else exact(matrix_option(Z2, "Z2", size, size + 2 * outputs)),
    )
