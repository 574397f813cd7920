"""Gradient estimators of constant states (Khalin, Efimov and Ushirobira 2023, (34) and (37))."""

from typing import Any

from ....errors import ColumnError, InputError
from ....symbolic.model import Model
from ...logs import read_log
from ...options import positive
from ..base import Method
from .regressors import obstacle
from .verify import verify


def solve(
    model: Model,
    *,
    decay: float | None = None,
    gain: Any = None,
    log: Any = None,
    columns: Any = None,
    window: float | None = None,
) -> dict[str, Any]:
    """A gradient estimator of constant parameters.

    Args:
        decay: Where excitation is proved, the rate to guarantee. Elsewhere it is only the average
            rate at which the gain aims.
        gain: A number, a diagonal, or a symmetric positive definite matrix. By default it is shaped
            so that no direction is slow.
        log: A `Log` or any source of `read_log`, on which to measure the excitation and shape the
            gain.
        columns: As in `read_log`.
        window: The length of time over which the excitation is measured, by default a tenth of the
            log.
    """
    from .design import design_record

    if log is None and (columns is not None or window is not None):
        raise InputError("columns and window say how to measure the excitation in a log. Give log.")
    try:
        samples = None if log is None else read_log(log, model, columns=columns)
    except ColumnError as error:
        example = """--option 'columns={"NAME": "COLUMN"}'"""
        raise InputError(f"{error} For the option log, {example} stands for --map.") from None
    window = None if window is None else positive(window, "window")
    return design_record(model, decay, gain, samples, window)


METHOD = Method(solve, verify, obstacle, external_options=("log",))
