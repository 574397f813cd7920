"""The symbolic observer of a polytopic design."""

from __future__ import annotations

import math

import numpy as np
import sympy as sp

from ...symbolic.lure.structure import floats
from ...symbolic.observer import ELAPSED, Observer, feedthrough, measured, own_state
from ..plant.lure import Plant
from ..plant.scales import magnitudes, spectral_radius
from .stage import Stage


def build_observer(plant: Plant, last: Stage, startup: tuple[Stage, float] | None) -> Observer:
    """x^' = A x^ + offset + sum G phi(H x^ + K (y - C x^)) + L (y - y^), each phi continued."""
    model, structure, size = plant.model, plant.structure, plant.size
    gain, injection = last.gain, last.injection
    if startup:
        # In discrete time the switch lies on a sample, which rounding must not move.
        switch = startup[1] - (plant.period or 1) / 2 if plant.discrete else startup[1]
        gain = _switched(startup[0].gain, gain, switch)
        injection = _switched(startup[0].injection, injection, switch)
    state, y = own_state(size), measured(model)
    linear = structure.A * state + structure.offset

    def as_measured(rows: sp.MatrixBase) -> sp.MatrixBase:
        if not rows.has(*model.inputs):
            return rows
        with sp.evaluate(False):
            return rows.xreplace(feedthrough(model))

    def rows(arguments: sp.MatrixBase) -> sp.MatrixBase:
        return linear + structure.continued(list(arguments))

    seen = y - linear[size:, :].xreplace(feedthrough(model))
    everything = rows(plant.H * state + injection * seen)
    innovation = y - as_measured(everything[size:, :])
    motion = everything[:size, :]
    if plant.period is not None:
        motion = state + times(plant.hold, motion)
    return Observer(
        model,
        dynamics=sp.ImmutableMatrix(motion + times(gain, innovation)),
        readout=state,
        initial=sp.ImmutableMatrix(model.states),
        prediction=sp.ImmutableMatrix(as_measured(rows(plant.H * state)[size:, :])),
        fastest_rate=None if plant.discrete else _fastest_rate(plant, last, startup),
        period=plant.period,
    )


def times(matrix: sp.MatrixBase, vector: sp.MatrixBase) -> sp.Matrix:
    """A product that is not multiplied out: a large gain must meet the small difference y - y^."""
    return sp.Matrix(
        [
            sp.Add(*(sp.Mul(a, b, evaluate=False) for a, b in zip(row, vector, strict=True) if a))
            for row in matrix.tolist()
        ]
    )


def _switched(early: sp.MatrixBase, late: sp.MatrixBase, switch: float) -> sp.Matrix:
    before = sp.Lt(ELAPSED, sp.Rational(switch))
    entries = [sp.Piecewise((a, before), (b, True)) for a, b in zip(early, late, strict=True)]
    return sp.Matrix(*late.shape, entries)


def _fastest_rate(plant: Plant, last: Stage, startup: tuple[Stage, float] | None) -> float | None:
    radii = np.array([(c.high - c.low) / 2 for c in plant.structure.channels])
    if not math.isfinite(radii.sum()):
        return None
    # Without samples, the observer moves as the plant does.
    rates = [spectral_radius(magnitudes(plant.structure)[: plant.size])]
    for stage in [last, startup[0]] if startup else [last]:
        columns = floats(stage.closed(plant.G))
        rows = floats(plant.H - stage.injection * plant.C)
        middle = floats(stage.closed(plant.A)) + columns * plant.centres @ rows
        rates.append(spectral_radius(np.abs(middle) + np.abs(columns) * radii @ np.abs(rows)))
    return max(rates)
