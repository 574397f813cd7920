"""A dynamic extension, read as a plain observer of a larger plant, so that its loop can be proved.

The plant x' = f + L zeta, zeta' = -L_eta zeta, y = h(x) is the model itself while zeta = 0, and its
observer with the gain [0; alpha I] is the extended observer.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ....symbolic.language.parser import symbol
from ....symbolic.language.printing import to_text
from ....symbolic.lure.structure import Structure
from ....symbolic.model import Model
from ....symbolic.ranges.balls import Array
from ...certificates.records import exact
from .exosystem import unused_names, with_linear_states


def extension_host(model: Model, gain: Array, details: Mapping[str, Any]) -> tuple[Model, Array]:
    """The larger plant and its gain, from the `gain` and `details` of the extension."""
    outputs = len(model.output_names)
    names = unused_names(model, [f"zeta_{index + 1}" for index in range(outputs)])
    zeta = sp.Matrix([symbol(name) for name in names])
    rows = (model.f + exact(gain) * zeta).col_join(-exact(details["L_eta"]) * zeta)
    dynamics = dict(zip((*model.state_names, *names), map(to_text, rows), strict=True))
    host = model.replace(dynamics=dynamics, states=None, equations=None, scenario=None)
    return host, np.vstack([0 * gain, details["alpha"] * np.eye(outputs)])


def hosted(structure: Structure, host: Model, gain: Array, L_eta: Array) -> Structure:
    """The host's structure, with the terms that the extension runs."""
    return with_linear_states(structure, host, exact(np.vstack([gain, -L_eta, 0 * L_eta])))
