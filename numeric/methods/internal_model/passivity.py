"""The paper's Assumptions 4 and 5, proved at the vertices for stored matrices:

(19)  P A + A' P <= 0,             with A = df/dx,
(23)  Q F + F' Q - 2 H' H < 0,     with F and H those of plant and exosystem together.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ....errors import CertificateError, InputError
from ....symbolic.language.constants import Array, floats, precision
from ....symbolic.lure.structure import Structure
from ....symbolic.ranges.balls import ball_matrix, is_positive_definite
from ...certificates.records import Record, array, number
from ...certificates.stored_structure import restore_nominal
from ...plant.scales import spectral_radius
from .exosystem import Exosystem

_MOST_VERTICES = 256
#: (19) has no interior when the plant has poles on the axis, so no solver meets it exactly. The
#: tolerance is a share of the plant's fastest pole, or an absolute rate if all its poles are 0.
TOLERANCE, _NO_GROWTH = 1e-6, 1e-12


def passive_structure(exosystem: Exosystem, structure: Structure) -> Structure:
    """The extended plant's structure from the model's, if the assumptions can be posed for it."""
    model = exosystem.model
    if model.discrete or any(any(term.G[len(model.states) :, :]) for term in structure.terms):
        raise InputError(
            "the passive observer needs continuous time and outputs that are linear in the states. "
            "Leave out observer='passive'."
        )
    structure.refuse(structure.box.unbounded)
    if structure.box.vertex_count > _MOST_VERTICES:
        raise InputError(
            f"the passive observer is designed at up to {_MOST_VERTICES} vertices, and the model "
            "has more. Leave out observer='passive'."
        )
    return exosystem.lifted(structure)


def vertex_jacobians(structure: Structure) -> Iterator[sp.MatrixBase]:
    """dF/dxi of (22) at each vertex, exactly. Its top left block is df/dx."""
    channels = structure.channels
    for slopes in structure.box.vertices():
        parts = (sp.Rational(slope) * c.G * c.H for slope, c in zip(slopes, channels, strict=True))
        yield sum(parts, structure.A)[: structure.A.cols, :]


def growth_allowed(jacobians: list[Array]) -> float:
    """The rate at which sqrt(e' P e) may grow. It depends neither on P nor on the states' units."""
    return TOLERANCE * max(map(spectral_radius, jacobians)) or _NO_GROWTH


def prove_assumptions(
    exosystem: Exosystem, record: Record, gain: Array
) -> tuple[dict[str, Any], str]:
    """The figures, and a sentence. The certificate does not rest on them: it has its own LMI.

    (23) is taken with mu = 1, which only scales Q. Its top left block is (20).
    """
    model, size = exosystem.model, len(exosystem.model.states)
    structure = passive_structure(exosystem, restore_nominal(record, model))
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
        rises = [change(P, F[:size, :size]) for F in jacobians]
        allowed = growth_allowed([floats(F[:size, :size]) for F in jacobians])
        holding = (
            rate
            for rate in (0.0, allowed)
            if all(is_positive_definite(2 * arb(rate) * ball_matrix(P) - rise) for rise in rises)
        )
        if (growth := next(holding, None)) is None:
            raise CertificateError("Assumption 4 does not hold.")
        seen = ball_matrix(2 * H.T * H)
        if not all(is_positive_definite(seen - change(Q, F)) for F in jacobians):
            raise CertificateError("Assumption 5 does not hold.")
    wanted = ell * np.linalg.solve(P, floats(H)[:, :size].T)
    if ell <= 0 or not np.abs(wanted - gain).max() <= 1e-6 * np.abs(wanted).max():
        raise CertificateError("the gain is not ell P^-1 C'.")
    how = (
        f", except that (19) may allow growth at a rate below {1.1 * growth:.2g}" if growth else ""
    )
    sentence = (
        f"The gain is ell P^-1 C' with ell = {ell:.4g}. Assumptions 4 and 5 of Theorem 2 hold at "
        f"{len(jacobians)} vertex(es){how}."
    )
    return {"P": P, "Q": Q, "ell": ell, "violation": growth, "vertices": len(jacobians)}, sentence
