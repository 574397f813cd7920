"""A kernel that was made for new coordinates, behind the model's own guess, outputs and states."""

import math
from dataclasses import replace

import casadi as ca

from ..symbolic.language.constants import Array
from ..symbolic.observer import Observer, measured
from .expressions import bind, evaluate, to_casadi
from .kernel import Kernel, Sample, function, inputs_of, is_present


class Conversions:
    """Of an observer with an `inner` one, on CasADi columns."""

    def __init__(self, observer: Observer):
        assert observer.inner is not None
        self._model, self._inner = observer.model, observer.inner

    def states(self, x: ca.SX) -> ca.SX:
        return to_casadi(self._inner.states, bind(self._model.states, x))

    def outputs(self, y: ca.SX) -> ca.SX:
        """A converted output is missing if any that it reads is."""
        sensors = list(measured(self._model))
        values = to_casadi(self._inner.outputs, bind(sensors, y))
        for row, output in enumerate(self._inner.outputs):
            for name in () if output.is_Symbol else sorted(output.free_symbols, key=str):
                values[row] = ca.if_else(is_present(y[sensors.index(name)]), values[row], math.nan)
        return values

    def readout(self, row: ca.SX) -> ca.SX:
        """What follows z in the row stays as it is."""
        states = self._inner.observer.model.states
        x = to_casadi(self._inner.readout, bind(states, row))
        # Clipping would hide an estimate that has no value.
        x = ca.if_else(is_present(ca.sum1(row[: len(states)])), x, math.nan)
        return ca.vertcat(x, row[len(states) :, 0])


def proved_states(observer: Observer, x: Array) -> Array:
    """Rows of the model's states, in the coordinates of the observer's proof."""
    return evaluate(observer.inner.states, observer.model.states, x) if observer.inner else x


def in_own_states(inner: Kernel, observer: Observer) -> Kernel:
    """`inner` is a kernel of `observer.proved`, and keeps its state."""
    model, convert = observer.model, Conversions(observer)
    previous, now = Sample.pair(model.input_names, model.output_names)
    before, seen = (replace(at, y=convert.outputs(at.y)).column for at in (previous, now))
    guess, s = ca.SX.sym("guess", len(model.states)), ca.SX.sym("s")
    state = ca.SX.sym("state", inner.state_size)
    following, row = inner.finish(state, seen)
    return Kernel.of(
        (*observer.names, *inner.names[len(observer.proved.names) :]),
        guess=guess,
        state=state,
        previous=previous,
        current=now,
        s=s,
        start=inner.start(convert.states(guess), seen),
        flow=inner.flow(state, before, seen, s),
        finish=(following, convert.readout(row)),
    )


def map_in_own_states(inner: ca.Function, observer: Observer) -> ca.Function:
    """The same for a function (z, t, u, y) -> (next, estimate)."""
    inputs, convert = inputs_of(inner), Conversions(observer)
    following, row = inner(*(inputs | {"y": convert.outputs(inputs["y"])}).values())
    return function(inner.name(), inputs, {"next": following, "estimate": convert.readout(row)})
