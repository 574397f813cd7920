"""Models from python-control, and observers for python-control and CasADi."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..._files import PathLike
from ..._plain import short_list
from ...codegen.blocks import with_unwrapping
from ...codegen.corrector import period_map
from ...codegen.kernel import function
from ...codegen.observer_functions import ObserverFunctions
from ...codegen.unwrapping import unwrapped
from ...errors import InputError, located, refuse_unknown, shorten
from ...symbolic.language.constants import Array
from ...symbolic.language.declaration import names_in
from ...symbolic.language.parser import is_name
from ...symbolic.model import Model, angle_positions
from ...symbolic.observer import ELAPSED, STEP_TOLERANCE, Observer
from ..design.designs import Design, as_design
from ..options import positive
from ..plant.guesses import first_guess
from ..plant.scales import scales

#: In continuous time, unwrapping follows a sensor so many times faster than the observer does.
_UNWRAPPING_SPEED = 10


def from_control(
    system: Any,
    *,
    domain: Mapping[Any, Any] | None = None,
    noise: Mapping[Any, Any] | None = None,
    unknown_inputs: Sequence[Any] = (),
    disturbances: Sequence[Any] = (),
    scenario: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Model:
    """Return the `Model` of a linear state-space system.

    Signals keep their labels, with `x[0]` written `x0`.

    Args:
        system: A `StateSpace` of python-control or SciPy, in continuous or discrete time.
        unknown_inputs: The inputs of `system` that are not measured, and that a method may decouple
            or estimate.
        disturbances: The inputs of `system` that are not measured, and whose effect is to be
            bounded.
        name: The model's name, by default that of `system`.
        domain, noise, scenario: As in `Model`.
    """
    if not all(hasattr(system, matrix) for matrix in "ABCD"):
        raise InputError(
            f"expected a StateSpace, not {type(system).__name__}. Convert a transfer function with "
            "control.ss(...), and write a nonlinear system as a Model."
        )
    a, b, c, d = (np.atleast_2d(getattr(system, matrix)) for matrix in "ABCD")
    if not a.size or not all(np.isrealobj(m) and np.isfinite(m).all() for m in (a, b, c, d)):
        raise InputError("the system needs at least one state, and finite real matrices.")
    states = _names(getattr(system, "state_labels", None), "x", len(a))
    inputs = _names(getattr(system, "input_labels", None), "u", b.shape[1])
    outputs = _names(getattr(system, "output_labels", None), "y", len(c))
    unmeasured = [
        *names_in(unknown_inputs, "unknown_inputs"),
        *names_in(disturbances, "disturbances"),
    ]
    refuse_unknown(unmeasured, inputs, "input")

    def rows(names: list[str], left: Array, right: Array) -> dict[str, str]:
        sums = (_weighted_sum(row, [*states, *inputs]) for row in np.hstack([left, right]))
        return dict(zip(names, sums, strict=True))

    return Model(
        rows(states, a, b),
        rows(outputs, c, d),
        inputs=[signal for signal in inputs if signal not in unmeasured],
        unknown_inputs=unknown_inputs,
        disturbances=disturbances,
        domain=domain,
        noise=noise,
        scenario=scenario,
        time="discrete" if system.dt else "continuous",
        name=name or _plain(getattr(system, "name", "model")),
    )


def _plain(label: str) -> str:
    return re.sub(r"\W+", "_", re.sub(r"\[(\d+)\]", r"\1", label)).strip("_")


def _names(labels: Sequence[str] | None, letter: str, count: int) -> list[str]:
    plain = [_plain(label) for label in labels or [str(index) for index in range(count)]]
    names = [name if is_name(name) else f"{letter}{name}" for name in plain]
    if len(set(names)) != count:
        raise InputError(f"the labels {shorten(labels)} do not give distinct names. Rename them.")
    return names


def _weighted_sum(weights: Array, names: list[str]) -> str:
    terms = (f"{float(w)!r}*{name}" for w, name in zip(weights, names, strict=True) if w)
    return re.sub(r"(?<![\d.])1\.0\*", "", " + ".join(terms)).replace("+ -", "- ") or "0"


def _has_clock(observer: Observer) -> bool:
    """An observer whose gain changes with its age carries that age as a last state."""
    return bool(observer.dynamics.has(ELAPSED) or observer.readout.has(ELAPSED))


def _with_fixed_gain(design: Design | PathLike) -> Observer:
    observer = as_design(design)._observer
    if observer.kalman:
        raise InputError(
            "the method state-affine runs on samples only, and is no block of equations. Call "
            "obsynth.stream(design) from your loop, or export it as C."
        )
    return observer


def to_casadi(design: Design | PathLike) -> ca.Function:
    """Return the observer as a CasADi function (z, t, u, y) -> (rate, estimate).

    z is the observer's own state, and `initial_state` gives its first value. In discrete time the
    first result is `next`, the next z.

    Args:
        design: A `Design` or the path of a saved one, of any method but `state-affine`.
    """
    observer = _with_fixed_gain(design)
    block = period_map(observer) if observer.corrector else _block(observer)
    rate = observer.fastest_rate or scales(observer.model).rate
    return with_unwrapping(block, observer, _UNWRAPPING_SPEED * rate)


def _block(observer: Observer) -> ca.Function:
    parts = ObserverFunctions.of(observer)
    own, clock = ca.SX.sym("z", parts.size), ca.SX.sym("elapsed", int(_has_clock(observer)))
    t = ca.SX.sym("t")
    u = ca.SX.sym("u", len(observer.model.input_names))
    y = ca.SX.sym("y", len(observer.model.output_names))
    known = parts.signals(t, clock if clock.numel() else 0, u, u)
    tick = clock + (observer.period or 1) if observer.discrete else ca.SX.ones(clock.numel())
    results = {
        "next" if observer.discrete else "rate": ca.vertcat(parts.dynamics(own, known, y), tick),
        "estimate": parts.readout(own, known, y),
    }
    return function("observer", {"z": ca.vertcat(own, clock), "t": t, "u": u, "y": y}, results)


def initial_state(
    design: Design | PathLike, x0: Any = None, *, t: float = 0.0, u: Any = None, y: Any = None
) -> Array:
    """Return the first state of the observer that `to_control` or `to_casadi` gives.

    Some observers build the first sample into their state, so give it where you have it.

    Args:
        design: As in `to_casadi`.
        x0: As in `replay`.
        t: The time at the start.
        u: The inputs at the start, in the model's order. By default they are 0.
        y: The outputs at the start. By default they are those that go with `x0`.
    """
    observer = _with_fixed_gain(design)
    model = observer.model
    parts = ObserverFunctions.of(observer)
    guess = first_guess(model, x0)
    inputs = np.zeros(len(model.inputs)) if u is None else _vector(u, model.input_names, "u")
    known = parts.signals(_vector(t, ("t",), "t"), 0, inputs, inputs)
    seen = parts.guessed_output(guess, known)
    if y is not None:
        given = ca.SX(ca.DM(_vector(y, model.output_names, "y")))
        seen = ca.evalf(unwrapped(model, given, ca.SX(seen)))
    readings = ca.evalf(seen).full().ravel()[list(angle_positions(model).outputs)]
    own = np.ravel(parts.initial(guess, known, seen).full())
    if observer.corrector:
        prior = own[: len(observer.proved.model.states)]
        return np.concatenate(
            [prior, np.zeros(int(observer.corrector.schedule.phases > 1)), readings]
        )
    return np.concatenate([own, np.zeros(int(_has_clock(observer))), readings])


def _vector(values: Any, names: Sequence[str], place: str) -> Array:
    with located(place):
        try:
            vector = np.asarray(values, dtype=float).ravel()
        except (TypeError, ValueError):
            vector = np.array([np.nan])
        if len(vector) != len(names) or not np.isfinite(vector).all():
            raise InputError(f"give a finite number for each of [{short_list(names)}].")
    return vector


def to_control(
    design: Design | PathLike, *, dt: float | None = None, name: str = "observer"
) -> Any:
    """Return the observer as a `NonlinearIOSystem` of python-control.

    Its inputs are the model's inputs and then its outputs, by name. The estimate of x is the output
    `x_hat`. `initial_state` gives its first state.

    Args:
        design: As in `to_casadi`.
        dt: The sample period of a discrete-time model, which the model itself does not know.
        name: The system's name.
    """
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Run 'pip install control'.") from None

    design = as_design(design)
    observer, model = design._observer, design.model
    timebase = observer.period or (True if model.discrete else 0)
    if dt is not None:
        if not model.discrete and dt != timebase:
            raise InputError(f"the design is not for a period of {dt}. Design again with dt={dt}.")
        timebase = positive(dt, "dt") if model.discrete else timebase
    step = to_casadi(design)
    count = len(model.inputs)

    def own_time(t: float) -> float:
        """A discrete-time model's t counts steps. 4.3 / 0.1 is just short of 43."""
        if not model.discrete:
            return t
        steps = t / (dt or 1)
        return round(steps) if abs(steps - round(steps)) < STEP_TOLERANCE else steps

    def result(index: int) -> Any:
        def evaluate(t: float, z: Array, signals: Array, params: object) -> Array:
            return np.ravel(step(z, own_time(t), signals[:count], signals[count:])[index].full())

        return evaluate

    return control.NonlinearIOSystem(
        result(0),
        result(1),
        inputs=[*model.input_names, *model.output_names],
        outputs=[f"{estimated}_hat" for estimated in observer.names],
        states=[f"z[{index}]" for index in range(step.size1_in(0))],
        dt=timebase,
        name=name,
    )
