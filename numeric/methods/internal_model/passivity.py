"""The paper's Assumptions 4 and 5, proved at the vertices for stored matrices."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from flint import arb_mat

from ....errors import CertificateError, InputError
from ....symbolic.balls import (
    Array,
    ball_matrix,
    is_positive_definite,
    largest_eigenvalue,
    precision,
)
from ....symbolic.splitting import find_structure
from ....symbolic.structure import Structure, corners, floats
from ...records import array, number
from .exosystem import Exosystem

MAX_VERTICES = 256
#: (19) has no interior when the plant has poles on the axis, so no solver meets it exactly.
TOLERANCE = 1e-6


def passive_structure(exosystem: Exosystem) -> Structure:
    """The extended plant's structure, if the assumptions can be posed for it."""
    model = exosystem.model
    structure = find_structure(model, as_estimated=True)
    if model.discrete or any(any(term.G[len(model.states) :, :]) for term in structure.terms):
        raise InputError(
            "the passive observer needs continuous time and outputs that are linear in the states. "
            "Leave out observer='passive'."
        )
    for channel in structure.channels:
        if not np.isfinite(channel.high - channel.low):
            raise structure.unbounded(channel)
    if structure.vertex_count > MAX_VERTICES:
        raise InputError(
            f"the passive observer is designed at up to {MAX_VERTICES} vertices, and the model has "
            "more. Leave out observer='passive'."
        )
    return exosystem.lifted(structure)


def vertex_jacobians(structure: Structure) -> Iterator[sp.MatrixBase]:
    """dF/dxi of (22) at each vertex, exactly. Its top left block is df/dx."""
    channels = structure.channels
    for slopes in corners([(c.low, c.high) for c in channels], [c.tie for c in channels]):
        parts = (sp.Rational(slope) * c.G * c.H for slope, c in zip(slopes, channels, strict=True))
        yield sum(parts, structure.A)[: structure.A.cols, :]


def violation_allowed(P: Array, jacobians: list[Array]) -> float:
    return TOLERANCE * max(float(np.linalg.norm(P @ A, 2)) for A in jacobians)


def prove_assumptions(
    exosystem: Exosystem, record: Mapping[str, Any], gain: Array
) -> tuple[dict[str, Any], str]:
    """The figures, and a sentence. The certificate does not rest on them: it has its own LMI.

    (23) is taken with mu = 1, which only scales Q. Its top left block is (20).
    """
    structure, size = passive_structure(exosystem), len(exosystem.model.states)
    whole = structure.A.cols
    P, Q = array(record, "P", size, size), array(record, "Q", whole, whole)
    ell, H = number(record, "ell"), structure.A[whole:, :]
    jacobians = list(vertex_jacobians(structure))

    def change(metric: Array, jacobian: sp.MatrixBase) -> arb_mat:
        half = ball_matrix(metric) * ball_matrix(jacobian)
        return half + half.transpose()

    with precision():
        if any((M != M.T).any() or not is_positive_definite(ball_matrix(M)) for M in (P, Q)):
            raise CertificateError("P or Q of the assumptions is not positive definite.")
        growth = max(largest_eigenvalue(change(P, F[:size, :size])) for F in jacobians)
        seen = ball_matrix(2 * H.T * H)
        detectable = all(is_positive_definite(seen - change(Q, F)) for F in jacobians)
    allowed = violation_allowed(P, [floats(F[:size, :size]) for F in jacobians])
    if growth > allowed or not detectable:
        raise CertificateError(f"Assumption {4 if growth > allowed else 5} does not hold.")
    wanted = ell * np.linalg.solve(P, floats(H)[:, :size].T)
    if ell <= 0 or not np.abs(wanted - gain).max() <= 1e-6 * np.abs(wanted).max():
        raise CertificateError("the gain is not ell P^-1 C'.")
    how = "" if growth <= 0 else f", (19) to within {growth:.2g}"
    sentence = (
        f"The gain is ell P^-1 C' with ell = {ell:.4g}. Assumptions 4 and 5 of Theorem 2 hold at "
        f"{len(jacobians)} vertex(es){how}."
    )
    return {"P": P, "Q": Q, "ell": ell, "violation": growth, "vertices": len(jacobians)}, sentence
