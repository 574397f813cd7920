"""What a run tells of its running bounds."""

import numpy as np

from ...codegen.affine_matrices import UNBOUNDED
from ...codegen.state_affine import Contradictions
from ...symbolic.language.constants import Array
from ..design.designs import Design
from ..logs import time_text


def running_bounds(columns: Array) -> Array:
    """From a kernel's columns, which stay finite."""
    return np.where(columns < UNBOUNDED, columns, np.inf)


def bound_notes(design: Design | None, memory: Array) -> list[str]:
    """`memory` is that of the design's kernel, alone or under a guard."""
    if design is None or design._observer.kalman is None:
        return []
    size = len(design.model.states)
    found, notes = Contradictions.of(memory, size), []
    if found.number:
        more = f", and {found.number - 1:,.0f} more did" * (found.number > 1)
        notes.append(
            f"The sample at t = {time_text(found.first)} contradicts the assumptions of the "
            f"running bounds{more}. So the bounds of this run are not guaranteed: the noise or the "
            "first error is beyond its limit, or the plant is not the model. Design with higher "
            "peaks or first_error."
        )
    bounds = running_bounds(memory[-size:])
    if lost := ", ".join(np.array(design.model.state_names)[np.isinf(bounds)]):
        notes.append(
            f"At the last sample there is no bound on {lost}. Once lost, the bounds start again "
            "only when every state is measured or has a range under [domain]."
        )
    return notes
