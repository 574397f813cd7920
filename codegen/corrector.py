"""An observer that predicts between samples and corrects at them, as a kernel.

The kernel also follows whether its samples are those that the proof assumes. It keeps the verdict
at the end of its state, so that every way of running it, under a guard too, can tell.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from ..symbolic.language.constants import Array, floats
from ..symbolic.observer import Observer, measured
from .columns import all_of, any_of
from .compensation import added
from .coordinates import map_in_own_states
from .integration import RATE_TIMES_STEP, increment, substep
from .kernel import Kernel, Sample, function, is_present
from .multirate import late_correction
from .observer_functions import ObserverFunctions
from .unwrapping import Layout

#: An output is late after so many of its longest steps.
_LATE = 1.5


class Coverage(NamedTuple):
    """How the samples so far have kept to the schedule."""

    #: How often they left it.
    lapses: Any
    #: When they first did, and the time that had then passed since the last correction.
    first: Any
    gap: Any
    #: The last sample from which the bound starts again.
    resumed: Any
    #: 1 from a lapse until a sample holds every output.
    has_lapsed: Any
    #: 1 once any row has lacked any output, whether or not the proof covers that.
    has_missed: Any

    @classmethod
    def of(cls, memory: Array) -> "Coverage":
        return cls(*memory[-len(cls._fields) :].tolist())


class _Core(NamedTuple):
    z: ca.SX
    carry: ca.SX
    #: The time since the last correction, and since each output was last used.
    clock: ca.SX
    ages: ca.SX
    #: That of the next correction.
    phase: ca.SX
    coverage: ca.SX


class Steps:
    """The prediction and the correction, on CasADi columns."""

    def __init__(self, observer: Observer):
        assert observer.corrector is not None
        self.observer, self.corrector = observer, observer.corrector
        self.schedule, self.size = observer.corrector.schedule, len(observer.model.states)
        self.functions = ObserverFunctions.of(observer)
        z, known, _ = self.functions.dynamics.sx_in()
        motion = self.functions.dynamics(z, known, 0)
        #: (z, known) -> z', or the next z in discrete time.
        self.motion = function("dynamics", {"z": z, "known": known}, {"slope": motion}, shared=True)

    def innovation(self, z: ca.SX, known: ca.SX, y: ca.SX) -> ca.SX:
        assert self.functions.prediction is not None
        return y - self.functions.prediction(z, known)

    def gain(self, phase: Any) -> ca.SX:
        return by_phase(phase, [floats(gain) for gain in self.corrector.gains])

    def without_offsets(self, z: ca.SX) -> ca.SX:
        return ca.vertcat(z[: self.size], ca.SX.zeros(self.functions.size - self.size))

    def predicted(self, z: ca.SX, t: Any, u: Any, span: float, count: int) -> ca.SX:
        """z after `span`, in `count` substeps under a held input."""

        def rate(z: ca.SX, s: Any) -> ca.SX:
            return self.motion(z, self.functions.signals(t + s * span, 0, u, u))

        if self.schedule.discrete:
            return rate(z, 0)
        for index in range(count):
            z = z + increment(rate, z, index / count, (index + 1) / count, span)
        return z


def by_phase(phase: Any, values: list[Array]) -> ca.SX:
    if len(values) == 1:
        return ca.SX(ca.DM(values[0]))
    return sum(((phase == index) * ca.DM(value) for index, value in enumerate(values)), ca.SX(0))


def period_map(observer: Observer) -> ca.Function:
    """(z, t, u, y) -> (next, estimate) over one dt. z is the prediction for this sample, followed
    by the phase if there are several.
    """
    if observer.inner:
        return map_in_own_states(period_map(observer.proved), observer)
    steps, model = Steps(observer), observer.model
    schedule, t = steps.schedule, ca.SX.sym("t")
    prior, phase = ca.SX.sym("z", steps.size), ca.SX.sym("phase", int(schedule.phases > 1))
    u, y = ca.SX.sym("u", len(model.inputs)), ca.SX.sym("y", len(model.output_names))
    z = steps.without_offsets(prior)
    innovation = steps.innovation(z, steps.functions.signals(t, 0, u, u), y)
    z += ca.mtimes(steps.gain(phase), ca.if_else(is_present(y), innovation, 0))
    following = steps.predicted(z, t, u, schedule.dt, steps.corrector.substeps)[: steps.size]
    results = {
        "next": ca.vertcat(following, ca.fmod(phase + 1, schedule.phases)),
        "estimate": z[: steps.size],
    }
    return function("observer", {"z": ca.vertcat(prior, phase), "t": t, "u": u, "y": y}, results)


def corrector_kernel(
    observer: Observer, interpolate_inputs: bool, compensated: bool
) -> tuple[Kernel, Layout]:
    """A `compensated` kernel carries along what rounding drops from z."""
    builder = _Builder(observer, compensated)
    kernel = Kernel.of(
        observer.names,
        guess=builder.guess,
        state=builder.state(builder.core),
        previous=builder.previous,
        current=builder.current,
        s=builder.s,
        start=builder.start(),
        flow=builder.flow(interpolate_inputs),
        finish=builder.finish(),
    )
    return kernel, builder.layout


class _Builder(Steps):
    """The state also keeps the core as it was before the last sample, and that sample's y. A row
    with the same time stamp then completes the sample, and does not correct twice.
    """

    def __init__(self, observer: Observer, compensated: bool):
        super().__init__(observer)
        model, order = observer.model, self.functions.size
        self.previous, self.current = Sample.pair(model.input_names, model.output_names)
        self.guess, self.s = ca.SX.sym("guess", self.size), ca.SX.sym("s")
        outputs = len(model.output_names)
        self._sizes = order, order * compensated, 1, outputs, 1, len(Coverage._fields)
        self.core = _Core(*map(ca.SX.sym, _Core._fields, self._sizes))
        self._before = _Core(*map(ca.SX.sym, (f"before.{f}" for f in _Core._fields), self._sizes))
        self._y, self._has = ca.SX.sym("last_y", outputs), ca.SX.sym("has_y", outputs)

    def state(self, core: _Core) -> ca.SX:
        return ca.vertcat(self._y, self._has, *self._before, *core)

    def layout(self, z: ca.SX, y: ca.SX) -> ca.SX:
        core = _Core(*map(ca.SX.zeros, self._sizes))._replace(z=z)
        return ca.vertcat(y, 0 * y, *core, *core)

    def start(self) -> ca.SX:
        # As the proof has it, the first guess is a prediction from dt earlier.
        core = _Core(*map(ca.SX.zeros, self._sizes))
        core = core._replace(z=self.without_offsets(self.guess), clock=self.schedule.dt)
        return ca.vertcat(ca.SX.zeros(2 * self._y.numel()), *core, *core)

    def flow(self, interpolate_inputs: bool) -> tuple[ca.SX, Any]:
        core, previous, current = self.core, self.previous, self.current

        def known(s: Any) -> ca.SX:
            u = previous.u + s * (current.u - previous.u) if interpolate_inputs else previous.u
            return self.functions.signals(previous.t + s * current.h, 0, u, u)

        if self.schedule.discrete:
            z, carry = self.functions.mapped(core.z, known(0), 0, core.carry)
            return self.state(core._replace(z=z, carry=carry)), 1
        stiffness = current.h * (RATE_TIMES_STEP / self.corrector.substep)
        stiffness = self.functions.time_terms.raised(stiffness, current.h, core.z, known(self.s), 0)
        reached = substep(self.s, stiffness)
        change = increment(
            lambda z, s: self.motion(z, known(s)), core.z, self.s, reached, current.h
        )
        return self.state(self._moved(core, change)), reached

    def _moved(self, core: _Core, change: ca.SX) -> _Core:
        z, carry = added(core.z, change, core.carry)
        return core._replace(z=z, carry=carry)

    def finish(self) -> tuple[ca.SX, ca.SX]:
        core, current = self.core, self.current
        is_new, step = current.h > 0, 1 if self.schedule.discrete else current.h
        core = core._replace(clock=core.clock + step, ages=core.ages + step)
        before = _either(is_new, core, self._before)
        y = ca.if_else(is_present(current.y), current.y, self._y)
        has = ca.logic_or(is_present(current.y), ca.if_else(is_new, 0, self._has))
        after = self._sampled(before, y, has)
        return ca.vertcat(y, has, *before, *after), after.z[: self.size]

    def _sampled(self, core: _Core, y: ca.SX, has: ca.SX) -> _Core:
        schedule, had_lapsed = self.schedule, Coverage(*ca.vertsplit(core.coverage)).has_lapsed
        is_overdue = core.clock > schedule.longest
        has_lapsed, is_complete = any_of(had_lapsed, is_overdue), all_of(has)
        # After a lapse the pattern starts again at a complete sample, and any output is used.
        phase = ca.if_else(all_of(has_lapsed, is_complete), 0, core.phase)
        due = by_phase(phase, [np.array(schedule.due(k), float) for k in range(schedule.phases)])
        used = has * ca.fmax(due, has_lapsed)
        lacks, is_early = any_of(due > has), core.clock < schedule.shortest
        # Part of a sample counts as none while the next can still come in time: that is proved.
        waits = all_of(lacks, 1 - has_lapsed, core.clock + schedule.dt <= schedule.longest)
        corrects = ca.if_else(any_of(due, used), all_of(any_of(used), 1 - waits), 1 - is_early)
        late = used * (core.ages > _LATE * schedule.longest * ca.DM(schedule.multiples))
        lapses = any_of(is_overdue, all_of(corrects, any_of(lacks, is_early)))
        resumes = all_of(corrects, is_complete, phase == 0, 1 - any_of(late))
        corrected = self._corrected(core, y, phase, due, used, late)
        # Past the longest step the offsets are stale, and would only bias the prediction.
        idle = core._replace(z=ca.if_else(is_overdue, self.without_offsets(core.z), core.z))
        coverage = self._coverage(core, lapses, resumes, is_complete)
        return _either(corrects, corrected, idle)._replace(coverage=coverage)

    def _coverage(self, core: _Core, lapses: ca.SX, resumes: ca.SX, is_complete: ca.SX) -> ca.SX:
        old, t = Coverage(*ca.vertsplit(core.coverage)), self.current.t
        is_first, has_lapsed = all_of(lapses, old.lapses == 0), any_of(old.has_lapsed, lapses)
        new = Coverage(
            lapses=old.lapses + all_of(lapses, 1 - old.has_lapsed),
            first=ca.if_else(is_first, t, old.first),
            gap=ca.if_else(is_first, core.clock, old.gap),
            resumed=ca.if_else(all_of(has_lapsed, resumes), t, old.resumed),
            has_lapsed=all_of(has_lapsed, 1 - resumes),
            has_missed=any_of(old.has_missed, 1 - is_complete),
        )
        return ca.vertcat(*new)

    def _corrected(
        self, core: _Core, y: ca.SX, phase: ca.SX, due: ca.SX, used: ca.SX, late: ca.SX
    ) -> _Core:
        current, phases = self.current, self.schedule.phases
        known = self.functions.signals(current.t, 0, current.u, current.u)
        z = self.without_offsets(core.z)
        innovation = ca.if_else(used, self.innovation(z, known, y), 0)
        change = ca.SX.zeros(z.numel())
        if not self.schedule.discrete:
            delayed, innovation = late * innovation, (1 - late) * innovation
            change += late_correction(self._as_continuous(), z, known, delayed, core.ages)
        change += ca.mtimes(self.gain(phase), due * innovation)
        if phases > 1:
            change += ca.mtimes(self.gain(0), (1 - due) * innovation)
        carry = self.without_offsets(core.carry) if core.carry.numel() else core.carry
        return self._moved(core._replace(z=z, carry=carry), change)._replace(
            clock=0,
            ages=ca.if_else(used, 0, core.ages),
            phase=ca.if_else(phase + 1 < phases, phase + 1, 0) if phases > 1 else 0,
        )

    def _as_continuous(self) -> ObserverFunctions:
        """With the mean gain spread over time. It tells what suits an output that comes late."""
        observer, gains = self.observer, self.corrector.gains
        mean = np.mean([floats(gain) for gain in gains], axis=0) / self.schedule.dt
        mean[self.size :] = 0
        correction = sp.ImmutableMatrix(mean) * (measured(observer.model) - observer.prediction)
        dynamics = observer.dynamics + correction
        return ObserverFunctions(replace(observer, dynamics=dynamics, period=None, corrector=None))


def _either(condition: ca.SX, first: _Core, second: _Core) -> _Core:
    return _Core(
        *(
            ca.if_else(condition, a, b) if b.numel() else b
            for a, b in zip(first, second, strict=True)
        )
    )
