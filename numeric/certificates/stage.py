"""One set of gains with its Lyapunov function, and the proof that they belong together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from ...errors import CertificateError
from ...symbolic.language.constants import exact, mutable
from ...symbolic.model import Model
from ..plant.lure import LurePlant
from .lure_observer import LureGains
from .lyapunov import ErrorSystem, Lyapunov
from .records import Record, array, damaged, entry, exact_matrix, exact_texts, positive_number


@dataclass(frozen=True, eq=False)
class Stage(LureGains):
    """An observer has one, or two if it starts with other gains."""

    decay: float
    #: The slower rate at which the noise gains are proved, with the slack that this leaves.
    noise_decay: float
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
    def read(cls, record: Record, plant: LurePlant) -> Stage:
        size, outputs, channels = plant.size, plant.C.rows, plant.H.rows
        at_vertices = entry(record, "multipliers") is None
        return cls(
            exact(array(record, "gain", size, outputs)),
            exact_matrix(record, "injection", channels, outputs),
            positive_number(record, "decay"),
            positive_number(record, "noise_decay"),
            exact_matrix(record, "P", size, size),
            None if at_vertices else exact_matrix(record, "multipliers", 1, channels).T,
        )


def read_stages(record: Record, plant: LurePlant) -> list[Stage]:
    """The lasting stage, and then any for the start-up."""
    parts = [record] if entry(record, "startup") is None else [record, record["startup"]]
    return [Stage.read(part, plant) for part in parts]


def read_period(record: Record, model: Model) -> float | None:
    if entry(record, "dt") is not None and model.discrete:
        raise damaged("dt", "null for a discrete-time model")
    return None if record["dt"] is None else positive_number(record, "dt")


def per_step(plant: LurePlant, decay: float) -> sp.Expr:
    return sp.Rational(decay) * sp.Rational(plant.period or 1)


def prove_stage(
    plant: LurePlant, stage: Stage, directions: sp.MatrixBase | None = None
) -> Lyapunov:
    """Prove the stage's decay.

    The error system's inputs are `directions`, stacked columns that add to f and h, and then the
    driven channels: each by how far its slope, times the noise it sees, is from the middle.
    """
    if any(column not in plant.linear_outputs for _, column in stage.injection.todok()):
        raise CertificateError("a nonlinear output is injected inside a term.")
    driven, (A, columns, H) = plant.driven(stage.injection), stage.loop(plant)
    inputs, seen = sp.zeros(plant.size, 0), sp.zeros(plant.H.rows, 0)
    if directions is not None:
        seen = -mutable(stage.injection) * mutable(directions)[plant.size :, :]
        middles = sp.zeros(plant.H.rows)
        for channel in driven:
            middles[channel, channel] = sp.Rational(plant.box.centres[channel])
        inputs = stage.closed(mutable(plant.held(directions))) + columns * (middles * seen)
        inputs = inputs.row_join(columns.extract(range(plant.size), driven))
        seen = seen.row_join(sp.zeros(seen.rows, len(driven)))
    system = ErrorSystem(A, columns, H, inputs, seen, plant.box, plant.discrete)
    lyapunov = lyapunov_of(system, stage, driven)
    lyapunov.prove_decay(per_step(plant, stage.decay))
    return lyapunov


def lyapunov_of(system: ErrorSystem, stage: Stage, driven: Sequence[int]) -> Lyapunov:
    """The stage's V, for the system without the channels that do not feed back."""
    everything, active = range(system.A.rows), sorted({*range(len(system.box))} - {*driven})
    looped = replace(
        system,
        G=system.G.extract(everything, active),
        H=system.H.extract(active, everything),
        D=system.D.extract(active, range(system.D.cols)),
        box=system.box[active],
    )
    multipliers = None if stage.multipliers is None else [stage.multipliers[c] for c in active]
    return Lyapunov(looped, stage.P, multipliers)
