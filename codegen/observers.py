"""A symbolic observer as a kernel."""

import functools
from typing import Any, NamedTuple

import casadi as ca

from ..symbolic.model import angle_positions
from ..symbolic.observer import Observer
from .backends import Backend, load
from .compensation import added
from .coordinates import in_own_states
from .corrector import corrector_kernel
from .expressions import named
from .integration import RATE_TIMES_STEP, increment, stiffness_bound, substep
from .kernel import Kernel, Sample, function, is_present
from .multirate import late_correction, moves_little
from .observer_functions import ObserverFunctions
from .output_prediction import OutputPredictor
from .state_affine import affine_kernel
from .unwrapping import Layout, with_angles


def observer_kernel(
    observer: Observer, *, interpolate_inputs: bool = False, compensated: bool = False
) -> Kernel:
    """A `compensated` kernel carries along what rounding drops from z at each step.

    In single precision a slow state would otherwise stand still. It also keeps its angles small.
    """
    if observer.corrector or observer.kalman:
        build = corrector_kernel if observer.corrector else affine_kernel
        kernel, layout = build(observer.proved, interpolate_inputs, compensated)
        kernel = in_own_states(kernel, observer) if observer.inner else kernel
    else:
        kernel, layout = _kernel(observer, interpolate_inputs, compensated)
    angles = angle_positions(observer.model)
    if angles.outputs or angles.periodic:
        return with_angles(kernel, observer, layout, sheds_turns=compensated)
    return kernel


def _kernel(
    observer: Observer, interpolate_inputs: bool, compensated: bool
) -> tuple[Kernel, Layout]:
    builder = _Builder(observer, compensated)
    kernel = Kernel.of(
        observer.names,
        guess=builder.guess,
        state=ca.vertcat(*builder.state),
        previous=builder.previous,
        current=builder.current,
        s=builder.s,
        start=ca.vertcat(*builder.start()),
        flow=builder.next_step() if observer.discrete else builder.substep(interpolate_inputs),
        finish=builder.finish(),
    )
    return kernel, lambda z, y: ca.vertcat(z, y, *(0 * part for part in builder.state[2:]))


def held_outputs(observer: Observer) -> list[str]:
    """The outputs for which the last sample stands in, since nothing can predict them."""
    if observer.prediction is not None:
        return []
    predictor = _predictor(observer, ObserverFunctions.of(observer))
    names = observer.model.output_names
    return [name for row, name in enumerate(names) if not (predictor and predictor.channels[row])]


def substep_rate(observer: Observer) -> tuple[float, bool]:
    """The least rate that sets the substeps where no sample is missing, and if it is constant."""
    terms = ObserverFunctions.of(observer).time_terms
    if observer.corrector:
        return max(RATE_TIMES_STEP / observer.corrector.substep, terms.least), terms.is_steady
    own = observer.fastest_rate
    return max(own or 0.0, terms.least), own is not None and terms.is_steady


def _predictor(observer: Observer, functions: ObserverFunctions) -> OutputPredictor | None:
    if observer.prediction is not None or observer.period is not None:
        return None
    predictor = OutputPredictor(observer.model, functions.dynamics, functions.readout)
    return predictor if predictor.channels.any() else None


class _State(NamedTuple):
    """The kernel's state. A part that an observer does not need has no rows."""

    z: ca.SX
    #: The last y, or what stood in for it.
    last_y: ca.SX
    #: For each output, the time from its last measurement to the last sample.
    age: ca.SX
    #: In discrete time, the gap after which an output has just returned, or 0.
    returned_after: ca.SX
    carry: ca.SX
    steps: ca.SX


class _Builder:
    def __init__(self, observer: Observer, compensated: bool):
        model, is_continuous = observer.model, not observer.discrete
        self._observer = observer
        self._functions = ObserverFunctions.of(observer)
        self.previous, self.current = Sample.pair(model.input_names, model.output_names)
        self.guess, self.s = ca.SX.sym("guess", len(model.states)), ca.SX.sym("s")
        size = self._functions.size
        self._predictor = _predictor(observer, self._functions)
        corrects_late = observer.prediction is not None
        if corrects_late and model.discrete:
            corrects_late = moves_little(self._functions)
        outputs = model.output_names
        self.state = _State(
            ca.SX.sym("z", size),
            named(f"last_y.{name}" for name in outputs),
            named(f"age.{name}" for name in outputs if corrects_late or self._predictor),
            named(
                f"returned_after.{name}" for name in outputs if corrects_late and not is_continuous
            ),
            ca.SX.sym("carry", size * compensated),
            named([] if is_continuous else ["step.count"]),
        )

    def start(self) -> _State:
        known = self._known_at(self.current, 0)
        y = self._measured_or(self._functions.guessed_output(self.guess, known))
        zeros = _State(*(ca.SX.zeros(part.numel()) for part in self.state))
        return zeros._replace(z=self._functions.initial(self.guess, known, y), last_y=y)

    def next_step(self) -> tuple[ca.SX, ca.SX]:
        state = self.state
        known = self._known_at(self.previous, state.steps)
        y, late = state.last_y, 0
        if state.returned_after.numel():
            y = ca.if_else(state.returned_after, self._stand_in(known), state.last_y)
            late = late_correction(
                self._functions, state.z, known, state.last_y - y, state.returned_after
            )
        z, carry = self._functions.mapped(state.z, known, y, state.carry, late)
        if self._predictor:
            at = self._is_predicted(), state.z, known, state.last_y
            state = state._replace(last_y=self._predictor.following(*at, self.current.u))
        return ca.vertcat(*state._replace(z=z, carry=carry, steps=state.steps + 1)), ca.SX(1)

    def substep(self, interpolate_inputs: bool) -> tuple[ca.SX, ca.SX]:
        state, previous, current, s = self.state, self.previous, self.current, self.s

        def between(first: Any, last: Any) -> Any:
            return first + s * (last - first)

        seen = between(previous.u, current.u)
        known = self._functions.signals(
            between(previous.t, current.t),
            between(previous.elapsed, current.elapsed),
            seen if interpolate_inputs else previous.u,
            seen,
        )
        is_joined = ca.logic_and(is_present(current.y), ca.logic_not(self._is_predicted()))
        y = ca.if_else(is_joined, between(state.last_y, current.y), self._stand_in(known))
        slope = self._functions.dynamics(state.z, known, y)
        if self._observer.fastest_rate is not None:
            stiffness = self._observer.fastest_rate * current.h
        elif self._functions.dense_stiffness is not None:
            stiffness = self._functions.dense_stiffness(state.z, known, y, current.h)
        else:
            stiffness = stiffness_bound(ca.jacobian(slope, state.z), current.h)
        stiffness = self._functions.time_terms.raised(stiffness, current.h, state.z, known, y)
        moving = state.z
        fixed = {"last_y": state.last_y, "age": state.age}
        fixed |= {"previous": previous.column, "current": current.column}
        if self._predictor:
            at = self._is_predicted(), state.z, known, y
            moving = ca.vertcat(state.z, fixed.pop("last_y"))
            u_rate = (current.u - previous.u) / current.h
            slope = ca.vertcat(slope, self._predictor.rate(*at, u_rate))
            stiffness += self._predictor.plant_rate(*at) * current.h
            stiffness = self._predictor.raised(stiffness, current.h, *at)
        rate = function("dynamics", {"z": moving, "s": s} | fixed, {"slope": slope}, shared=True)
        reached = substep(s, stiffness)
        change = increment(lambda *at: rate(*at, *fixed.values()), moving, s, reached, current.h)
        if self._predictor:
            change, drift = ca.vertsplit(change, [0, state.z.numel(), moving.numel()])
            state = state._replace(last_y=state.last_y + drift)
        z, carry = added(state.z, change, state.carry)
        return ca.vertcat(*state._replace(z=z, carry=carry)), reached

    def finish(self) -> tuple[ca.SX, ca.SX]:
        state, current = self.state, self.current
        known = self._known_at(current, state.steps)
        # Where a time stamp repeats, an empty cell takes nothing away from the row before.
        y = self._measured_or(ca.if_else(current.h > 0, self._stand_in(known), state.last_y))
        if state.age.numel():
            gaps = state.age + (current.h > 0 if self._observer.discrete else current.h)
            if state.returned_after.numel():  # the next step pays
                is_late = ca.logic_and(is_present(current.y), gaps > 1)
                before = ca.if_else(current.h > 0, 0, state.returned_after)
                state = state._replace(returned_after=ca.if_else(is_late, gaps, before))
            else:
                state = state._replace(z=state.z + self._on_return(known, gaps))
            state = state._replace(age=ca.if_else(is_present(current.y), 0, gaps))
        return ca.vertcat(*state._replace(last_y=y)), self._functions.readout(state.z, known, y)

    def _is_predicted(self) -> ca.SX:
        """Whether each output is predicted over this interval. It can return only at the end."""
        is_missing = ca.logic_not(is_present(self.current.y))
        if not self.state.age.numel():
            return is_missing
        is_stale = ca.logic_or(is_missing, self.state.age > 0)
        if self._predictor:
            return ca.densify(is_stale * ca.DM(self._predictor.channels.astype(float)))
        return is_stale

    def _on_return(self, known: ca.SX, gaps: ca.SX) -> ca.SX:
        """The change in z as channels return, after these gaps."""
        state, y = self.state, self.current.y
        has_returned = ca.logic_and(self._is_predicted(), is_present(y))
        innovation = ca.if_else(has_returned, y - self._stand_in(known), 0)
        if self._predictor:
            return self._predictor.undone(state.z, known, state.last_y, innovation, gaps)
        return late_correction(self._functions, state.z, known, innovation, gaps)

    def _known_at(self, sample: Sample, steps: Any) -> ca.SX:
        observer = self._observer
        elapsed = steps * (observer.period or 1) if observer.discrete else sample.elapsed
        return self._functions.signals(sample.t, elapsed, sample.u, sample.u)

    def _stand_in(self, known: ca.SX) -> ca.SX:
        prediction = self._functions.prediction
        return self.state.last_y if prediction is None else prediction(self.state.z, known)

    def _measured_or(self, stand_in: Any) -> ca.SX:
        return ca.if_else(is_present(self.current.y), self.current.y, stand_in)


@functools.lru_cache(maxsize=16)
def observer_backend(observer: Observer, interpolate_inputs: bool = False) -> Backend:
    return load(observer_kernel(observer, interpolate_inputs=interpolate_inputs))
