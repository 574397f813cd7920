"""One set of gains with its Lyapunov function, and the proof that they belong together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ...errors import CertificateError
from ..plant.lure import Plant
from .lyapunov import ErrorSystem, Lyapunov
from .records import array, damaged, entry, exact, exact_matrix, exact_texts, number


@dataclass(frozen=True, eq=False)
class Stage:
    """The observer adds gain (y - its own y) to its motion, and injection (y - its own y) to the
    arguments of the terms."""

    decay: float
    #: The slower rate at which the noise gains are proved, with the slack that this leaves.
    noise_decay: float
    gain: sp.MatrixBase
    injection: sp.MatrixBase
    P: sp.MatrixBase
    #: One for each channel, or None for a proof at the vertices.
    multipliers: sp.MatrixBase | None

    def record(self) -> dict[str, Any]:
        return {
            "decay": self.decay,
            "noise_decay": self.noise_decay,
            "gain": exact_texts(self.gain),
            "injection": exact_texts(self.injection),
            "P": exact_texts(self.P),
            "multipliers": None if self.multipliers is None else exact_texts(self.multipliers.T),
        }

    @classmethod
    def read(cls, record: Mapping[str, Any], plant: Plant) -> Stage:
        size, outputs, channels = plant.size, plant.C.rows, plant.H.rows
        rates = [number(record, key) for key in ("decay", "noise_decay")]
        if min(rates) <= 0:
            raise damaged("decay", "greater than zero")
        at_vertices = entry(record, "multipliers") is None
        return cls(
            rates[0],
            rates[1],
            exact(array(record, "gain", size, outputs)),
            exact_matrix(record, "injection", channels, outputs),
            exact_matrix(record, "P", size, size),
            None if at_vertices else exact_matrix(record, "multipliers", 1, channels).T,
        )

    def closed(self, stacked: sp.MatrixBase) -> sp.MatrixBase:
        """[I, -L] times a stacked matrix: how it shows in the motion of the error."""
        size = self.gain.rows
        return stacked[:size, :] - self.gain * stacked[size:, :]


def per_step(plant: Plant, decay: float) -> sp.Expr:
    return sp.Rational(decay) * sp.Rational(plant.period or 1)


def prove(plant: Plant, stage: Stage, directions: sp.MatrixBase | None = None) -> Lyapunov:
    """Prove the stage's decay.

    The error system's inputs are `directions`, stacked columns that add to f and h, and then the
    driven channels: each by how far its slope, times the noise it sees, is from the middle.
    """
    everything = range(plant.size)
    if any(column not in plant.linear_outputs for _, column in stage.injection.todok()):
        raise CertificateError("a nonlinear output is injected inside a term.")
    driven = plant.driven(stage.injection)
    active = [channel for channel in range(plant.H.rows) if channel not in driven]
    columns = stage.closed(plant.G)
    inputs, seen = sp.zeros(plant.size, 0), sp.zeros(plant.H.rows, 0)
    if directions is not None:
        seen = -stage.injection * directions[plant.size :, :]
        inputs = stage.closed(plant.held(directions))
        for channel in driven:
            inputs += sp.Rational(plant.centres[channel]) * columns[:, channel] * seen[channel, :]
        inputs = inputs.row_join(columns.extract(everything, driven))
        seen = seen.row_join(sp.zeros(seen.rows, len(driven)))
    channels = [plant.structure.channels[index] for index in active]
    system = ErrorSystem(
        A=stage.closed(plant.A),
        G=columns.extract(everything, active),
        H=(plant.H - stage.injection * plant.C).extract(active, everything),
        B=inputs,
        D=seen.extract(active, range(seen.cols)),
        slopes=[(channel.low, channel.high) for channel in channels],
        ties=[channel.tie for channel in channels],
        discrete=plant.discrete,
    )
    multipliers = None if stage.multipliers is None else [stage.multipliers[c] for c in active]
    lyapunov = Lyapunov(system, stage.P, multipliers)
    lyapunov.prove_decay(per_step(plant, stage.decay))
    return lyapunov
