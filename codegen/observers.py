"""A symbolic observer as a kernel."""

from __future__ import annotations

from typing import Any

import casadi as ca
import sympy as sp

from ..symbolic.model import nominal
from ..symbolic.observer import ELAPSED, Observer, feedthrough, measured
from .expressions import bind, named, to_casadi
from .integration import increment, stiffness_bound, substep
from .kernel import Kernel, Sample, function, is_present


class ObserverFunctions:
    """The observer's expressions as CasADi functions of z and `signals`."""

    def __init__(self, observer: Observer):
        model = observer.model
        self.size = observer.dynamics.rows
        z = ca.SX.sym("z", self.size)
        guess = named(f"guess.{name}" for name in model.state_names)
        t, elapsed = ca.SX.sym("time.now"), ca.SX.sym("time.elapsed")
        u = named(f"u.{name}" for name in model.input_names)
        seen = named(f"u_at_y.{name}" for name in model.input_names)
        y = named(f"y.{name}" for name in model.output_names)
        values = (
            bind(observer.state, z)
            | bind(model.states, guess)
            | bind(model.inputs, u)
            | bind(feedthrough(model).values(), seen)
            | bind(measured(model), y)
            | {model.t: t, ELAPSED: elapsed}
        )
        known = {"known": self.signals(t, elapsed, u, seen)}

        def made(name: str, first: dict[str, ca.SX], rows: sp.Matrix, **more: ca.SX) -> ca.Function:
            return function(name, first | known | more, {"value": to_casadi(rows, values)})

        self.initial = made("initial", {"guess": guess}, observer.initial, y=y)
        self.guessed_output = made("guessed_output", {"guess": guess}, nominal(model)[1])
        self.readout = made("readout", {"z": z}, observer.readout, y=y)
        self.dynamics = made("dynamics", {"z": z}, observer.dynamics, y=y)
        self.prediction = None
        if observer.prediction is not None:
            self.prediction = made("prediction", {"z": z}, observer.prediction)

    @staticmethod
    def signals(t: Any, elapsed: Any, u: Any, seen: Any) -> ca.SX:
        """`seen` is the input as the measurement saw it."""
        return ca.vertcat(t, elapsed, u, seen)


def observer_kernel(
    observer: Observer, *, interpolate_inputs: bool = False, compensated: bool = False
) -> Kernel:
    """The state is z, the last y or what stood in for it, and a tail.

    The tail counts the steps of a discrete observer. For a `compensated` continuous one it carries
    what rounding dropped from z: in single precision a slow state would otherwise stand still.
    """
    model = observer.model
    functions = ObserverFunctions(observer)
    previous = Sample.symbols("previous", model.input_names, model.output_names)
    current = Sample.symbols("current", model.input_names, model.output_names)
    guess, s = ca.SX.sym("guess", len(model.states)), ca.SX.sym("s")
    z = ca.SX.sym("z", functions.size)
    last_y = named(f"last_y.{name}" for name in model.output_names)
    tail = (
        named(["step.count"]) if observer.discrete else ca.SX.sym("carry", compensated * z.numel())
    )

    def known_at(sample: Sample, count: Any) -> ca.SX:
        elapsed = count * (observer.period or 1) if observer.discrete else sample.elapsed
        return functions.signals(sample.t, elapsed, sample.u, sample.u)

    def filled(stand_in: Any) -> ca.SX:
        return ca.if_else(is_present(current.y), current.y, stand_in)

    first_y = filled(functions.guessed_output(guess, known_at(current, 0)))
    first_z = functions.initial(guess, known_at(current, 0), first_y)
    now = known_at(current, tail)
    y = filled(last_y if functions.prediction is None else functions.prediction(z, now))
    if observer.discrete:
        following = functions.dynamics(z, known_at(previous, tail), last_y)
        next_tail, reached = tail + 1, ca.SX(1)
    else:
        change, reached = _between_samples(
            observer, functions, z, last_y, previous, current, s, interpolate_inputs
        )
        following, next_tail = _add(z, change + tail) if tail.numel() else (z + change, tail)
    return Kernel.of(
        observer.names,
        guess=guess,
        state=ca.vertcat(z, last_y, tail),
        previous=previous,
        current=current,
        s=s,
        start=ca.vertcat(first_z, first_y, ca.SX.zeros(tail.numel())),
        flow=(ca.vertcat(following, last_y, next_tail), reached),
        finish=(ca.vertcat(z, y, tail), functions.readout(z, now, y)),
    )


def _add(z: ca.SX, change: ca.SX) -> tuple[ca.SX, ca.SX]:
    """z + change, and what rounding drops from it. Seen whole, CasADi would call that zero."""
    symbols = {name: ca.SX.sym(name, z.numel()) for name in ("before", "change", "after")}
    lost = symbols["change"] - (symbols["after"] - symbols["before"])
    dropped = function("rounded_away", symbols, {"carry": lost}, shared=True)
    following = z + change
    return following, dropped(z, change, following)


def _between_samples(
    observer: Observer,
    functions: ObserverFunctions,
    z: ca.SX,
    last_y: ca.SX,
    previous: Sample,
    current: Sample,
    s: ca.SX,
    interpolate_inputs: bool,
) -> tuple[ca.SX, ca.SX]:
    """One substep: the change in z, and the fraction of the interval that it reaches."""

    def between(first: Any, last: Any) -> Any:
        return first + s * (last - first)

    seen = between(previous.u, current.u)
    known = functions.signals(
        between(previous.t, current.t),
        between(previous.elapsed, current.elapsed),
        seen if interpolate_inputs else previous.u,
        seen,
    )
    stand_in = last_y if functions.prediction is None else functions.prediction(z, known)
    y = ca.if_else(is_present(current.y), between(last_y, current.y), stand_in)
    slope = functions.dynamics(z, known, y)
    fixed = {"last_y": last_y, "previous": previous.column, "current": current.column}
    rate = function("dynamics", {"z": z, "s": s} | fixed, {"slope": slope}, shared=True)
    if observer.fastest_rate is None:
        stiffness = stiffness_bound(ca.jacobian(slope, z), current.h)
    else:
        stiffness = observer.fastest_rate * current.h
    reached = substep(s, stiffness)
    return increment(lambda *at: rate(*at, *fixed.values()), z, s, reached, current.h), reached
