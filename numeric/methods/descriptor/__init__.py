"""Koenig's (2006) observers of a descriptor system with unknown inputs.

The unknown-input observer (UIPO) has an error that the unknown inputs do not reach. The
proportional-integral observer (PIO) estimates slow ones too.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ....symbolic.model import Model, uncertainty
from ...certificates.records import Record
from ..base import Method, discrete_obstacle
from .options import read_options
from .verify import verify


def _solve(
    estimates_inputs: bool,
    model: Model,
    *,
    decay: float | None = None,
    max_gain: float | None = None,
    lmi: str = "structured",
    gamma: float | str | None = None,
    strip: Sequence[float] | None = None,
    integrated: bool | None = None,
    Z2: Any = None,
) -> Record:
    """An observer for a plant with unknown inputs or algebraic equations.

    Args:
        decay: As in `design`.
        max_gain: A limit on the spectral norm of `Design.gain`, in the model's units.
        lmi: "structured", or "norm-bounded" for the paper's LMI, which knows only a Lipschitz
            constant.
        gamma: A Lipschitz constant to design for, above the model's own, or "max" for the largest
            that can be proved. "max" ignores the noise, and its gain may be huge.
        strip: A pair (h1, h2): the poles of the linear part get real parts between -h1 and -h2.
        integrated: Whether the outputs correct through their integrals, or directly. By default
            True is tried first, except with `gamma="max"`.
        Z2: The matrix that fixes T and N by the paper's formula (26). By default the LMI chooses T
            and N.
    """
    # Imported here, so that verifying a design never loads a solver.
    from .design import design_record

    options = read_options(model, decay, max_gain, lmi, gamma, strip, integrated, Z2)
    return design_record(model, options, estimates_inputs)


def _integral_obstacle(model: Model) -> str | None:
    if uncertainty(model).unknown_inputs:
        return discrete_obstacle(model)
    other = "polytopic" if model.mass is None else "unknown-input"
    return f"the model has no unknown_inputs to estimate. Declare some, or use the method {other}."


def _objection(model: Model) -> str | None:
    if uncertainty(model).unknown_inputs or model.mass is not None:
        return None
    return "not needed: the model has no unknown input and no algebraic equation."


UNKNOWN_INPUT = Method(
    partial(_solve, False),
    partial(verify, estimates_inputs=False),
    discrete_obstacle,
    _objection,
    rank=0,
    withheld_options=("Z2",),
)
PROPORTIONAL_INTEGRAL = Method(
    partial(_solve, True),
    partial(verify, estimates_inputs=True),
    _integral_obstacle,
    _objection,
    rank=1,
)
