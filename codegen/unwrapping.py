"""An observer behind wrapped sensors. `symbolic.unwrapping` has the rules and their reason."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from ..symbolic.model import Model, angle_positions
from ..symbolic.observer import Observer
from ..symbolic.unwrapping import LONG_STEP, unwrapping
from .kernel import Kernel, Sample, is_present, only_if
from .observer_functions import ObserverFunctions
from .plant import nominal_columns
from .turns import TURN, nearest, whole_turns, wrapped_columns, wrapped_rows

#: From changes in an observer's z and in y to that in its kernel's state.
Layout = Callable[[ca.SX, ca.SX], ca.SX]


def unwrapped(model: Model, y: ca.SX, references: ca.SX) -> ca.SX:
    """Each wrapped reading on the turn that its anchor settles, or else nearest its reference."""
    plan, result = unwrapping(model), ca.SX(y)
    for row in plan.followed:
        result[row] = nearest(y[row], references[row])
    for row, (centre, _, leader, ratio) in plan.anchors.items():
        if leader is not None:
            led = centre + ratio * result[leader]
            centre = ca.if_else(is_present(y[leader]), led, references[row])
        result[row] = nearest(y[row], centre)
    return result


def output_motion(model: Model) -> ca.Function:
    """(x, u, t) to y, and its rate under a held input or its change in a step."""
    (x, u, t), f, h = nominal_columns(model)
    if model.mass is not None:
        f = ca.mtimes(ca.sparsify(ca.DM(np.linalg.pinv(np.array(model.mass, dtype=float)))), f)
    if model.discrete:
        rate = ca.substitute(h, ca.vertcat(x, t), ca.vertcat(f, t + 1)) - h
    else:
        rate = ca.jtimes(h, ca.vertcat(x, t), ca.vertcat(f, 1))
    return ca.Function("output_motion", [x, u, t], [h, rate])


def own_turns(observer: Observer) -> dict[int, Array]:
    """By periodic state, what its turn adds to z, where that leaves the observer as it was.

    This is tried at points. It serves to keep rounding small, which no proof covers.
    """
    model, parts = observer.model, ObserverFunctions.of(observer)
    plan, random, found = unwrapping(model), np.random.default_rng(0), {}

    def drawn(function: ca.Function) -> list[Array]:
        scale = 10 ** random.uniform(-1, 2)
        return [scale * random.normal(size=function.numel_in(k)) for k in range(3)]

    for index, on_y in zip(plan.states, TURN * plan.turns.T, strict=True):
        guess, known, y = map(np.abs, drawn(parts.initial))
        turned = parts.initial(guess + TURN * np.eye(len(guess))[index], known, y + on_y)
        on_z = (turned - parts.initial(guess, known, y)).full().ravel()
        agreed, moved = [], on_z * observer.has_fixed_step
        for function, shift, angles in 12 * [
            (parts.dynamics, moved, []),
            (parts.readout, 0, [index]),
        ]:
            z, known, y = drawn(function)
            known = np.abs(known)
            before = function(z, known, y).full().ravel()
            after = function(z + on_z, known, y + on_y).full().ravel()
            room = 1e-7 * (1 + np.abs(np.nan_to_num(before)).max(initial=0))
            missed = wrapped_columns(after - before - shift, angles)
            agreed.append(((np.abs(missed) <= room) | (np.isnan(before) & np.isnan(after))).all())
        if all(agreed) and np.isfinite(on_z).all():
            found[index] = np.where(np.abs(on_z) > 1e-12, on_z, 0)
    return found


class _Memory(NamedTuple):
    #: The last reading of each output as it was unwrapped, and the time since.
    readings: ca.SX
    ages: ca.SX
    #: The last estimate, not wrapped, and the last step.
    x: ca.SX
    step: ca.SX
    #: The readings of the interval that is being crossed.
    coming: ca.SX


def with_angles(inner: Kernel, observer: Observer, layout: Layout, sheds_turns: bool) -> Kernel:
    """`inner` with its readings unwrapped and its estimates wrapped. Its state stays at the end.

    If it `sheds_turns`, they are taken off that state too, or single precision would run out.
    """
    model, plan = observer.model, unwrapping(observer.model)
    size, outputs, motion = len(model.states), inner.outputs, output_motion(model)
    previous, now = Sample.pair(model.input_names, model.output_names)
    guess, s, own = ca.SX.sym("guess", size), ca.SX.sym("s"), ca.SX.sym("own", inner.state_size)
    memory = _Memory(*map(ca.SX.sym, _Memory._fields, (outputs, outputs, size, 1, outputs)))
    step = observer.step_for(now.h)

    def seen(y: ca.SX) -> ca.SX:
        return replace(now, y=y).column

    def references(at: Sample) -> ca.SX:
        """The last readings or, after a gap, what the estimate predicts from the sample `at`."""

        def across_gap(x: ca.SX, u: ca.SX, t: ca.SX, step: ca.SX) -> ca.SX:
            y, rate = motion(x, u, t)
            return y + ca.if_else(step > 0, rate * step, 0)

        is_gap = _is_gap(observer, memory, step)
        expected = only_if(ca.sum1(is_gap), across_gap, x=memory.x, u=at.u, t=at.t, step=step)
        return ca.if_else(ca.logic_and(is_gap, is_present(expected)), expected, memory.readings)

    expected = motion(guess, now.u, now.t)[0]
    expected = ca.if_else(is_present(expected), expected, 0)
    first = _Memory(expected, ca.SX.zeros(outputs), guess, 0, ca.SX.zeros(outputs))
    started = inner.start(guess, seen(unwrapped(model, now.y, expected)))

    coming = unwrapped(model, now.y, references(previous))
    moved, reached = inner.flow(own, previous.column, seen(coming), s)

    y = ca.if_else(now.h > 0, memory.coming, unwrapped(model, now.y, references(now)))
    finished, row = inner.finish(own, seen(y))
    after = memory._replace(
        readings=ca.if_else(is_present(y), y, memory.readings),
        ages=ca.if_else(is_present(y), 0, memory.ages + step),
        x=row[:size],
        step=ca.if_else(step > 0, step, memory.step),
    )
    for index, on_z in own_turns(observer).items() if sheds_turns else ():
        count, on_x = whole_turns(row[index]), TURN * np.eye(size)[index]
        on_y = ca.SX(TURN * plan.turns[:, plan.states.index(index)])
        after = after._replace(readings=after.readings - count * on_y, x=after.x - count * on_x)
        finished -= count * layout(ca.SX(ca.DM(on_z)), on_y)
    # A saved stream is JSON, which has no NaN.
    after = after._replace(coming=ca.SX.zeros(outputs))
    return Kernel.of(
        inner.names,
        guess=guess,
        state=ca.vertcat(*memory, own),
        previous=previous,
        current=now,
        s=s,
        start=ca.vertcat(*first, started),
        flow=(ca.vertcat(*memory._replace(coming=coming), moved), reached),
        finish=(ca.vertcat(*after, finished), wrapped_rows(row, angle_positions(model).periodic)),
    )


def _is_gap(observer: Observer, memory: _Memory, step: Any) -> ca.SX:
    """By output. `certificates.assumptions` says the same in words."""
    if observer.corrector:
        schedule = observer.corrector.schedule
        return memory.ages + step > schedule.longest * ca.DM(schedule.multiples) * (1 + 1e-6)
    is_long = ca.logic_and(memory.step > 0, step > LONG_STEP * memory.step)
    return ca.logic_or(memory.ages > 0, is_long)
