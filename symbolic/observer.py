"""What every design method returns, and all that simulation, replay and export know of it."""

from dataclasses import dataclass

import sympy as sp

from .language.parser import symbol
from .model import Model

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


def own_state(count: int) -> sp.ImmutableMatrix:
    """Symbols for the state z of an observer."""
    return sp.ImmutableMatrix(count, 1, [symbol(f"z[{index}]") for index in range(count)])


@dataclass(frozen=True)
class Observer:
    """z' = dynamics, estimate = readout; in discrete time, dynamics is the next z.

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

    @property
    def state(self) -> sp.ImmutableMatrix:
        return own_state(self.dynamics.rows)

    @property
    def discrete(self) -> bool:
        return self.model.discrete or self.period is not None

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of the readout."""
        return (*self.model.state_names, *self.extras)
