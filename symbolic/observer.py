"""What every design method returns, and all that simulation, replay and export know of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from .language.parser import symbol
from .model import Model
from .state_affine import AffineFilter

# The brackets keep these names apart from any that a user can declare.

#: Time since the observer started; for a discrete-time model, the number of steps.
ELAPSED = symbol("[elapsed]")


def measured(model: Model) -> sp.ImmutableMatrix:
    """Symbols for the measured outputs y."""
    return sp.ImmutableMatrix([symbol(f"y[{name}]") for name in model.output_names])


def feedthrough(model: Model) -> dict[sp.Symbol, sp.Symbol]:
    """For each input, a symbol for its value as the measurement saw it.

    Between two samples an input is held, while y is interpolated. Whatever is compared with y must
    use these symbols, which are interpolated with it, or a feedthrough would look like an error.
    """
    return {variable: symbol(f"u[{variable.name}]") for variable in model.inputs}


def as_measured(model: Model, rows: sp.MatrixBase) -> sp.MatrixBase:
    """With the `feedthrough` symbols for the inputs, and nothing evaluated again."""
    if not rows.has(*model.inputs):
        return rows
    with sp.evaluate(False):
        return rows.xreplace(feedthrough(model))


def own_state(count: int) -> sp.ImmutableMatrix:
    """Symbols for the state z of an observer."""
    return sp.ImmutableMatrix(count, 1, [symbol(f"z[{index}]") for index in range(count)])


#: The name under which a certificate holds the gain from a corrector's numerical integration.
INTEGRATION = "integration error"
#: The share by which a step may miss the range that was asked for. Time stamps are rounded.
STEP_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Schedule:
    """When samples come. For a discrete-time model, times count steps."""

    dt: float
    max_dt: float
    #: For each output: it is due at every so many samples, the first included.
    multiples: tuple[int, ...]
    discrete: bool = False

    @property
    def shortest(self) -> float:
        return self.dt if self.discrete else self.dt * (1 - STEP_TOLERANCE)

    @property
    def longest(self) -> float:
        return self.max_dt if self.discrete else self.max_dt * (1 + STEP_TOLERANCE)

    @property
    def phases(self) -> int:
        """The samples after which the pattern of outputs repeats."""
        return math.lcm(*self.multiples)

    def due(self, phase: int) -> list[bool]:
        return [phase % multiple == 0 for multiple in self.multiples]

    def covers(self, step: float) -> bool:
        return self.shortest <= step <= self.longest

    def __str__(self) -> str:
        upto = f" to {self.max_dt:g}" if self.max_dt > self.dt else ""
        unit = "step" + "s" * (self.max_dt > 1) if self.discrete else "s"
        return f"{self.dt:g}{upto} {unit}"


@dataclass(frozen=True)
class Corrector:
    """At a sample, z = (estimate, offsets) becomes (estimate, 0) + gain (y - prediction)."""

    schedule: Schedule
    #: One for each phase. The column of an output that is not due is zero.
    gains: tuple[sp.ImmutableMatrix, ...]
    #: Runge-Kutta steps in each dt.
    substeps: int = 1

    @property
    def substep(self) -> float:
        return self.schedule.dt / self.substeps


class Inner(NamedTuple):
    """The same observer as it was designed: for a model in other coordinates."""

    observer: Observer
    #: That model's states from this one's, and its outputs from this one's `measured`.
    states: sp.ImmutableMatrix
    outputs: sp.ImmutableMatrix
    #: This model's states from that one's.
    readout: sp.ImmutableMatrix


@dataclass(frozen=True)
class Observer:
    """z' = dynamics, estimate = readout; in discrete time, dynamics is the next z.

    With a `corrector`, y enters through that alone, and dynamics is the motion between samples in
    the model's own time: a rate for a continuous-time model, although there is a `period`.

    Expressions may hold `state`, the model's inputs and t, `measured`, `feedthrough` and `ELAPSED`.
    """

    model: Model
    dynamics: sp.ImmutableMatrix
    #: The estimates of the model's states, followed by those named in `extras`.
    readout: sp.ImmutableMatrix
    #: z at the first sample. Here the model's state symbols stand for the user's first guess.
    initial: sp.ImmutableMatrix
    #: The y that the observer expects, free of y. It stands in for a missing sample. Without it,
    #: the last sample is held.
    prediction: sp.ImmutableMatrix | None = None
    extras: tuple[str, ...] = ()
    #: A bound on the eigenvalues of d(dynamics)/dz, which sets the integration step. Without it,
    #: the bound is computed at each step from the Jacobian.
    fastest_rate: float | None = None
    #: The sample period of a discrete-time observer for a continuous-time model.
    period: float | None = None
    #: Gamma, if its proof is about the plant x[k+1] = x[k] + Gamma f(x[k], u[k], t[k]).
    hold: sp.ImmutableMatrix | None = None
    #: For each output, the frequencies of the hum that it cancels, in hertz.
    rejected_hz: tuple[tuple[float, ...], ...] = ()
    corrector: Corrector | None = None
    #: A Kalman filter with a running bound. y then enters through that alone, at the samples.
    kalman: AffineFilter | None = None
    #: With it, `hold`, `corrector` and `kalman` are in its coordinates.
    inner: Inner | None = None

    @property
    def proved(self) -> Observer:
        """In the coordinates of its proof."""
        return self.inner.observer if self.inner else self

    @property
    def state(self) -> sp.ImmutableMatrix:
        return own_state(self.dynamics.rows)

    @property
    def discrete(self) -> bool:
        return self.model.discrete or self.period is not None

    @property
    def has_fixed_step(self) -> bool:
        """Whether it takes each row for one step, whatever the time stamps say."""
        return self.model.discrete or (self.period is not None and self.corrector is None)

    def step_for(self, h: Any) -> Any:
        """The time that passes for it where the time stamps advance by h, which may be a symbol."""
        return (h > 0) * (self.period or 1) if self.has_fixed_step else h

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of the readout."""
        return (*self.model.state_names, *self.extras)
