"""Designing for a model with jumps or roots at 0."""

import contextlib
from collections.abc import Callable

from ...errors import CertificateError, InputError, NoDesignError
from ...symbolic.model import Model
from ...symbolic.stand_ins import Singularities
from ..plant.widths import SHARES, widths
from ..synthesis.budget import without_advice
from .designs import Design

_FAILURES = NoDesignError, InputError, CertificateError


def with_stand_ins(found: Singularities, designed: Callable[[Model], Design]) -> Design:
    """With the narrowest that can be proved."""

    def attempt(share: float) -> Design:
        sizes = widths(found, share)
        inner = designed(found.covering(sizes))
        record = {**inner._record, "stand_in_widths": list(map(float, sizes))}
        made = Design(found.model, inner.method, record)
        made.alternatives, made._options = inner.alternatives, inner._options
        return made

    for share in SHARES[:-1]:
        with contextlib.suppress(*_FAILURES), without_advice():
            if (made := attempt(share)).certified:
                return made
    return attempt(SHARES[-1])
