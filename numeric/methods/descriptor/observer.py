"""The symbolic observer."""

from dataclasses import replace

import numpy as np
import sympy as sp

from ....symbolic.language.constants import exact, floats
from ....symbolic.model import uncertainty
from ....symbolic.observer import Observer, feedthrough, measured, own_state
from ....symbolic.products import times
from ...plant.scales import spectral_radius
from .decoupling import Gains
from .system import System

#: Where the estimate keeps less than this share of z, a prediction would magnify z's error.
_LEAST_KEPT = 0.05


def build_observer(system: System, gains: Gains) -> Observer:
    model, structure, size = system.model, system.structure, system.size
    known = sp.zeros(system.count, 1).col_join(measured(model))
    differential = system.differential

    def as_measured(rows: sp.MatrixBase) -> sp.Matrix:
        """An algebraic equation, like an output, holds with the input that the measurement saw."""
        with sp.evaluate(False):
            entries = [
                row if index in differential else row.xreplace(feedthrough(model))
                for index, row in enumerate(rows)
            ]
        return sp.Matrix(entries)

    offset = as_measured(structure.offset)
    read = gains.N * (known - offset)
    estimate = own_state(gains.M.rows) + read
    own, integrals = estimate[:size, :], estimate[size:, :]
    # Stand-ins keep the rows free of y until the inputs in them have been told apart.
    stand_ins = sp.Matrix([sp.Dummy(real=True) for _ in own])
    remaining = replace(
        structure, terms=tuple(structure.terms[index] for index in system.remaining)
    )
    rows = system.A * stand_ins + structure.offset + remaining.continued(list(system.H * stand_ins))
    residuals = as_measured(rows) - known
    with sp.evaluate(False):
        values = dict(zip(stand_ins, own, strict=True))
        residuals = [row.xreplace(values) for row in residuals]
    unknown = structure.states[system.count : size]
    guess = sp.Matrix([*model.states, *(uncertainty(model).nominal[name] for name in unknown)])
    # Only the states' estimates jump at the first sample. Were w^ or q to jump too, an error could
    # start in them that neither the guess's error nor the first estimate's would account for.
    count = system.count
    first = (gains.kept(system) * guess)[:count, :]
    others = (sp.eye(gains.M.rows, size) * guess - read)[count:, :]
    return Observer(
        model,
        dynamics=sp.ImmutableMatrix(
            times(gains.M.row_join(gains.K), sp.Matrix([*residuals, *integrals]))
        ),
        readout=sp.ImmutableMatrix(own),
        initial=sp.ImmutableMatrix(first.col_join(others)),
        prediction=_prediction(system, gains, offset),
        extras=tuple(name.name for name in unknown),
        fastest_rate=_fastest_rate(system, gains),
    )


def _prediction(system: System, gains: Gains, offset: sp.Matrix) -> sp.ImmutableMatrix | None:
    """The y that would leave no residual, unless the estimate echoes y or a free input moves it."""
    count, size = system.count, system.size
    on_equations, on_outputs = gains.N[:size, :count], gains.N[:size, count:]
    kept = np.eye(size) - floats(on_outputs * system.A[count:, :])
    if any(system.decoupled) or np.abs(np.linalg.eigvals(kept)).min() < _LEAST_KEPT:
        return None
    known = own_state(gains.M.rows)[:size, :] - on_equations * offset[:count, :]
    alone = times(exact(np.linalg.inv(kept)), known)
    terms = system.structure.continued(list(system.H * alone))
    return sp.ImmutableMatrix(times(system.A[count:, :], alone) + (offset + terms)[count:, :])


def _fastest_rate(system: System, gains: Gains) -> float:
    spread = np.abs(floats(gains.M * system.G)) * system.radii @ np.abs(floats(system.H))
    spread = np.pad(spread, ((0, 0), (0, gains.K.cols)))
    return spectral_radius(np.abs(floats(gains.closed(system.middle))) + spread)
