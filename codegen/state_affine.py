"""The Kalman filter for a state-affine model, and the bound on its error, as a kernel.

Whatever the gain K, the error obeys e' = A e + noise between samples, and becomes
(I - K C) e - K noise at one. Beside the filter runs a set that holds e: it is moved by the
same maps and widened by the largest noise. docs/methods/state-affine.md has the argument in full.

Here e is the error of the plant's state less its offset (see `Limits`).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from ..symbolic.language.constants import Array
from ..symbolic.observer import Observer
from .affine_matrices import UNBOUNDED, AffineMatrices
from .columns import highest, lowest, stacked
from .compensation import added
from .covariances import capped, kalman_gain
from .ellipsoids import extents, packed, triangular
from .error_set import ErrorSet
from .expressions import bind, to_casadi
from .integration import RATE_TIMES_STEP, increment, stiffness_bound, substep
from .kernel import Kernel, Sample, is_present
from .time_terms import TimeTerms

#: Room for what Runge-Kutta misses of the set, and for rounding.
_MARGIN = 1.01
#: A sample must miss its prediction by this share of their size to contradict it.
_ROUNDING = 1e-6
#: The set starts again from a box once it is so many times wider on every axis.
_RESTART_RATIO = 2.0
#: Each retry quarters the substeps. After the last, the set is lost.
_MOST_RETRIES = 3


class Contradictions(NamedTuple):
    """The end of the kernel's state, before the bounds."""

    #: How often samples contradicted the assumptions, and when they first did.
    number: Any
    first: Any

    @classmethod
    def of(cls, memory: Array, states: int) -> "Contradictions":
        return cls(*memory[-states - len(cls._fields) : -states].tolist())


class _State(NamedTuple):
    x: ca.SX
    #: What stands for each reading inside the matrices, and how far the true one can be from it.
    readings: ca.SX
    radii: ca.SX
    carry: ca.SX
    #: The lower triangle of the covariance's factor.
    covariance: ca.SX
    #: The `ErrorSet`, and a bound on each |e| that is at least as tight.
    held: ca.SX
    errors: ca.SX
    #: 1 while there is no such set, and 1 before the first sample.
    is_lost: ca.SX
    is_new: ca.SX
    #: How often, since the last sample, a substep was too long for the bound and was taken again.
    retries: ca.SX
    contradictions: ca.SX
    first: ca.SX
    #: For others to read, and to overwrite.
    bounds: ca.SX


def bound_names(observer: Observer) -> tuple[str, ...]:
    return tuple(f"bound {name}" for name in observer.kalman.bounded) if observer.kalman else ()


def affine_kernel(
    observer: Observer, interpolate_inputs: bool, compensated: bool
) -> tuple[Kernel, Callable[[ca.SX, ca.SX], ca.SX]]:
    """With what a change in the estimate adds to its state. A row ends with the bounds."""
    builder = _Builder(observer, compensated)
    state = ca.vertcat(*builder.state)
    kernel = Kernel.of(
        (*observer.names, *bound_names(observer)),
        guess=builder.guess,
        state=state,
        previous=builder.previous,
        current=builder.current,
        s=builder.s,
        start=builder.start(),
        flow=builder.next_step() if observer.discrete else builder.substep(interpolate_inputs),
        finish=builder.finish(),
    )
    rest = [0 * part for part in builder.state[2:]]
    return kernel, lambda x, _: ca.vertcat(x, ca.mtimes(builder.H, x), *rest)


def check_terms(observer: Observer) -> None:
    """Raises `InputError` if noise inside some term has an effect without a bound."""
    _Builder(observer, False).check()


class _Builder(AffineMatrices):
    def __init__(self, observer: Observer, compensated: bool):
        assert observer.kalman is not None
        super().__init__(observer.kalman)
        model, size = self.model, self.size
        count, bounded = len(self.form.readings), len(self.filter.bounded)
        self.previous, self.current = Sample.pair(model.input_names, model.output_names)
        self.guess, self.s = ca.SX.sym("guess", size), ca.SX.sym("s")
        lower = ca.Sparsity.lower(size)
        factors = lower.nnz(), ErrorSet.length(size)
        self._sizes = size, count, count, size * compensated, *factors, size, *[1] * 5, bounded
        self.state = _State(*map(ca.SX.sym, _State._fields, self._sizes))
        self.P, self.eye = ca.SX(lower, self.state.covariance), ca.DM.eye(size)
        self.floor = 1e-14 * self.filter.first

    def check(self) -> None:
        state, now = self.state, self.current
        values = self.values(now.t, now.u, state.readings)
        self.mismatch(self.form.matrix, [values], [state.x])[1](state.errors, state.radii)

    def _read(self, sample: Sample) -> tuple[ca.SX, ca.SX]:
        """By output, y - d and how far that can be from C (x - offset), where C is constant."""
        values = self.values(sample.t, sample.u, self.state.readings)
        rows = sp.Matrix(self.outputs)
        for row in set(range(rows.rows)) - self.form.constant_rows.keys():
            rows[row, :] = sp.zeros(1, rows.cols)
        C, d = self.matrix(rows, values)
        return sample.y - d, self._output_noise(rows, C, values, 0, self.state.radii)

    def _output_noise(
        self, rows: sp.MatrixBase, C: ca.SX, values: dict[sp.Symbol, Any], errors: Any, radii: ca.SX
    ) -> ca.SX:
        G, sizes = self.mismatch(rows, [values], [self.state.x])
        inner = ca.mtimes(ca.fabs(G), sizes(errors, radii)) + ca.mtimes(ca.fabs(C), self.offsets)
        return ca.DM(self.limits.outputs) + inner

    def _of_readings(self, by_output: ca.SX) -> ca.SX:
        return stacked(by_output[row] for row in self.form.readings)

    # From one sample to the next

    def start(self) -> ca.SX:
        state = _State(*map(ca.SX.zeros, self._sizes))
        first = packed(ca.SX(ca.DM(np.diag(self.filter.first))))
        state = state._replace(x=self.guess, readings=ca.mtimes(self.H, self.guess))
        return ca.vertcat(*state._replace(covariance=first, is_lost=1, is_new=1))

    def next_step(self) -> tuple[ca.SX, Any]:
        state, eye = self.state, self.eye
        values = self.values(self.previous.t, self.previous.u, state.readings)
        A, _ = self.matrix(self.motion, values)
        # A state that mostly stays is taken out exactly, or a small change would round away.
        own = (float(self.motion[k, k].as_coeff_Add()[0]) for k in range(self.size))
        kept = [int(abs(share - 1) <= 0.5) for share in own]
        change, b = self.matrix(self.motion - sp.diag(*kept, sp.zeros(0, 1)), values)
        carry = ca.DM(kept) * state.carry if state.carry.numel() else state.carry
        x, carry = added(ca.DM(kept) * state.x, ca.mtimes(change, state.x) + b, carry)
        G, sizes = self.mismatch(self.motion, [values], [state.x])
        noise = ca.vertcat(self.limits.rates, sizes(state.errors, state.radii))
        generators = ca.mtimes(ca.horzcat(eye, G), ca.diag(noise))
        spread = ca.horzcat(eye * self.filter.process, self.spread(self.motion, state.x, values))
        radii = UNBOUNDED + 0 * state.radii
        moved = state._replace(x=x, carry=carry, readings=ca.mtimes(self.H, x), radii=radii)
        return self._moved(moved, A, spread, generators), 1

    def _moved(self, state: _State, transition: ca.SX, spread: ca.SX, generators: ca.SX) -> ca.SX:
        """`spread` adds to the covariance's factor, and each of the `generators` to the error."""
        P = triangular(ca.horzcat(ca.mtimes(transition, self.P), spread), self.floor)
        P = capped(P, self.filter.ceiling, self.floor)
        held = self._held(state).moved(transition, generators, P, by_sensor=False)
        # A box that was tighter than the set may still be.
        box = ca.mtimes(ca.fabs(transition), state.errors) + ca.sum2(ca.fabs(generators))
        return ca.vertcat(*self._holding(state._replace(covariance=packed(P)), held, box))

    def _held(self, state: _State) -> ErrorSet:
        return ErrorSet.unpacked(state.held, self.size)

    def _holding(self, state: _State, held: ErrorSet, box: ca.SX) -> _State:
        """e lies in both. A set that has outgrown the numbers is lost."""
        errors = held.extents()
        is_lost = ca.logic_or(state.is_lost, ca.logic_not(ca.sum1(errors) < UNBOUNDED))
        errors = ca.if_else(is_lost, UNBOUNDED, ca.fmin(errors, box))
        return state._replace(
            held=ca.if_else(is_lost, 0, held.column),
            errors=ca.fmin(errors, self.farthest(self.model.states, state.x) + self.offsets),
            radii=_where(is_lost + 0 * state.radii, UNBOUNDED, ca.fmin(state.radii, UNBOUNDED)),
            is_lost=is_lost,
        )

    def substep(self, interpolate_inputs: bool) -> tuple[ca.SX, ca.SX]:
        state, previous, current, s = self.state, self.previous, self.current, self.s
        eye, H, h = self.eye, self.H, current.h
        # A reading goes straight to its next sample. Without one, it moves as the estimate does.
        is_joined = is_present(self._of_readings(current.y))
        heading = (self._of_readings(self._read(current)[0]) - state.readings) / (1 - s)

        def readings(x: ca.SX, at: Any) -> ca.SX:
            return state.readings + _where(is_joined, heading * (at - s), ca.mtimes(H, x - state.x))

        def values(x: ca.SX, at: Any) -> dict[sp.Symbol, Any]:
            u = previous.u + at * (current.u - previous.u) if interpolate_inputs else previous.u
            return self.values(previous.t + at * h, u, readings(x, at))

        def rate(columns: ca.SX, at: Any) -> ca.SX:
            """Of the estimate, and of the transition matrix behind it."""
            A, b = self.matrix(self.motion, values(columns[:, 0], at))
            return ca.mtimes(A, columns) + ca.horzcat(b, ca.SX(self.size, columns.size2() - 1))

        ahead = values(state.x, 1)
        stiffness = ca.fmax(self._stiffness(values(state.x, s), ahead), RATE_TIMES_STEP)
        reached = substep(s, stiffness * 4**state.retries)
        half, span = (s + reached) / 2, (reached - s) * h
        begun = ca.horzcat(state.x, eye)
        first = increment(rate, begun, s, half, h)
        change = first + increment(rate, begun + first, half, reached, h)
        # One whole step errs about 15 times as much as the two halves that are used.
        missed = ca.fabs(increment(rate, state.x, s, reached, h) - change[:, 0])
        path = [begun, begun + first, begun + change]
        estimates, transitions = [at[:, 0] for at in path], [at[:, 1:] for at in path]
        times = list(zip(estimates, (s, half, reached), strict=True))
        nodes = [values(*at) for at in times]

        largest = highest(ca.fabs(self.matrix(self.motion, at)[0]) for at in nodes)
        rates = ca.DM(self.limits.rates) + ca.mtimes(largest, self.offsets) + missed / span
        G, sizes = self.mismatch(self.motion, nodes, estimates)
        directions = [ca.mtimes(at, ca.horzcat(eye, G)) for at in transitions]
        on_errors = span * highest(map(ca.fabs, directions))
        on_radii = span * highest(ca.fabs(ca.mtimes(H, at)) for at in directions)
        errors = highest(ca.mtimes(ca.fabs(at), state.errors) for at in transitions)
        radii = state.radii + highest(
            ca.fabs(ca.mtimes(H, x - state.x) - (readings(x, at) - state.readings))
            + ca.mtimes(ca.fabs(ca.mtimes(H, moved - eye)), state.errors)
            for (x, at), moved in zip(times[1:], transitions[1:], strict=True)
        )
        # The mismatch widens what it is computed from. It is bounded once it fits the room given.
        found = ca.SX.zeros(G.size2())
        for _ in range(3):
            room = ca.vertcat(rates, 2 * found)
            found = sizes(errors + ca.mtimes(on_errors, room), radii + ca.mtimes(on_radii, room))
        noise = ca.vertcat(rates, found)
        fits = lowest(ca.vertsplit(ca.vertcat(1, found <= room[self.size :, 0])))

        # |c' transition G| is convex where that is linear in time, so the trapezoid lies above it.
        generators = [ca.mtimes(directions[end], ca.diag(noise * (span / 2))) for end in (0, -1)]
        process = ca.horzcat(
            eye * self.filter.process, self.spread(self.motion, state.x, nodes[1]) * ca.sqrt(h)
        )
        spread = ca.horzcat(process, ca.mtimes(transitions[-1], process)) * ca.sqrt(span / 2)
        x, carry = added(state.x, change[:, 0], state.carry)
        moved = state._replace(
            x=x,
            carry=carry,
            readings=readings(*times[-1]),
            radii=radii + ca.mtimes(on_radii, noise),
            is_lost=ca.logic_or(state.is_lost, ca.logic_not(fits)),
        )
        after = self._moved(moved, transitions[-1], spread, ca.horzcat(*generators))
        is_done = highest([fits, state.is_lost, state.retries >= _MOST_RETRIES])
        again = ca.vertcat(*state._replace(retries=state.retries + 1))
        return ca.if_else(is_done, after, again), ca.if_else(is_done, reached, s)

    def _stiffness(self, *nodes: dict[sp.Symbol, Any]) -> ca.SX:
        """Through the readings too, for a plant anywhere in its domain."""
        h, states = self.current.h, self.model.states
        far = self.farthest(states, ca.SX.zeros(self.size))
        x = _where(far < UNBOUNDED, far, self.state.x)
        inner = (self.slopes(self.motion, x, at)[:, : self.H.size1()] for at in nodes)
        jacobian = highest(ca.fabs(self.matrix(self.motion, at)[0]) for at in nodes)
        jacobian += ca.mtimes(highest(map(ca.fabs, inner)), ca.fabs(self.H))
        t, u = ca.SX.sym("t"), ca.SX.sym("u", len(self.model.inputs))
        entries = to_casadi(self.motion, self.values(t, u, self.state.readings))
        terms = TimeTerms(entries, t, [t, u, self.state.readings])
        now = nodes[0][self.model.t], self.previous.u, self.state.readings
        return terms.raised(2 * stiffness_bound(jacobian, h), h, *now)

    # At a sample

    def _measured(self, x: ca.SX) -> ca.SX:
        """Bounds on |e| from the outputs that measure one state each."""
        read, noise = self._read(self.current)
        reaches = UNBOUNDED + ca.SX.zeros(self.size)
        for row, index in self.form.direct.items():
            weight = float(self.form.constant_rows[row][index])
            reach = (ca.fabs(read[row] - weight * x[index]) + noise[row]) / abs(weight)
            reaches[index] = ca.fmin(
                reaches[index], ca.if_else(is_present(reach), reach, UNBOUNDED)
            )
        return reaches

    def _confined(self) -> _State:
        """With the set trimmed to the domain, or made anew from a box if that is the smaller."""
        state, states = self.state, self.model.states
        within = self.farthest(states, state.x) + self.offsets
        ranged = [k for k, name in enumerate(states) if math.isfinite(np.ptp(self.ends(name)))]
        held = self._held(state).trimmed({axis: within[axis] for axis in ranged})
        measured = self._measured(state.x)
        assumed = ca.DM(np.minimum(self.limits.first_errors + self.limits.offsets, UNBOUNDED))
        box = _where(state.is_new * (measured >= UNBOUNDED), assumed, measured)
        box = lowest([box, within, ca.if_else(state.is_lost, UNBOUNDED, state.errors)])
        is_too_wide = ca.mmax(_RESTART_RATIO * math.sqrt(self.size) * box - held.extents()) < 0
        is_fresh = ca.logic_or(state.is_lost, is_too_wide)
        return state._replace(
            held=ca.if_else(is_fresh, ErrorSet.around(box).column, held.column),
            errors=box,
            is_lost=ca.logic_and(state.is_lost, ca.mmax(box) >= UNBOUNDED),
        )

    def _narrowed(self, state: _State) -> _State:
        """With smaller radii, if the errors or the domain say so."""
        own = ca.fabs(state.readings - ca.mtimes(self.H, state.x))
        own += ca.mtimes(ca.fabs(self.H), state.errors)
        own = _where(state.is_lost + 0 * own, UNBOUNDED, own)
        within = self.farthest(list(self.form.readings.values()), state.readings)
        return state._replace(radii=lowest([state.radii, own, within + self.reading_offsets]))

    def finish(self) -> tuple[ca.SX, ca.SX]:
        now, state = self.current, self._confined()
        read, noise = map(self._of_readings, self._read(now))
        is_used, is_read = is_present(now.y), is_present(self._of_readings(now.y))
        radii = _where(state.is_new + 0 * read, UNBOUNDED, state.radii)
        state = state._replace(
            readings=_where(is_read, read, state.readings), radii=_where(is_read, noise, radii)
        )
        state = self._narrowed(state)
        values = self.values(now.t, now.u, state.readings)
        C, d = self.matrix(self.outputs, values)
        noise = self._output_noise(self.outputs, C, values, state.errors, state.radii)
        expected = ca.mtimes(C, state.x) + d
        allowed = _MARGIN * ca.mtimes(ca.fabs(C), state.errors) + noise
        is_beyond = ca.fabs(now.y - expected) > allowed + _ROUNDING * ca.fabs(expected)
        is_contradicted = ca.mmax(is_beyond) * (1 - state.is_lost)

        spread = self.spread(self.outputs, state.x, values)
        levels = extents(ca.horzcat(ca.DM(self.filter.sensor), spread))
        K, P = kalman_gain(self.P, C, levels, is_used)
        P, change = triangular(P, self.floor), ca.mtimes(K, _where(is_used, now.y - expected, 0))
        x, carry = added(state.x, change, state.carry)
        shift = ca.mtimes(self.H, change) * (1 - is_read)
        generators = ca.mtimes(K, ca.diag(_where(is_used, noise, 0)))
        held = self._held(state).moved(self.eye - ca.mtimes(K, C), generators, P, by_sensor=True)
        state = state._replace(
            x=x,
            carry=carry,
            covariance=packed(P),
            readings=state.readings + shift,
            radii=state.radii + ca.fabs(shift),
            is_lost=ca.logic_or(state.is_lost, is_contradicted),
            is_new=0,
            retries=0,
            contradictions=state.contradictions + is_contradicted,
            first=ca.if_else(is_contradicted * (state.contradictions == 0), now.t, state.first),
        )
        state = self._holding(state, held.aged(P), state.errors + ca.fabs(change))
        measured = ca.if_else(is_contradicted, UNBOUNDED, self._measured(x))
        errors = ca.fmin(state.errors, measured)
        bounds = _MARGIN * ca.fmin(errors + self.offsets, self.farthest(self.model.states, x))
        state = state._replace(errors=errors, bounds=ca.fmin(self._own(state, bounds), UNBOUNDED))
        return ca.vertcat(*self._narrowed(state)), ca.vertcat(x, state.bounds)

    def _own(self, state: _State, bounds: ca.SX) -> ca.SX:
        """In the states that the user wrote."""
        if (own := self.filter.own) is None:
            return bounds
        bounds = ca.if_else(bounds < UNBOUNDED, bounds, math.inf)
        values = bind(self.model.states, state.x) | bind(own.errors, bounds)
        for pair, name in own.pairs.items():
            radius = self._held(state).radius(*pair) + math.hypot(*self.limits.offsets[list(pair)])
            radius = ca.if_else(state.is_lost, math.inf, _MARGIN * radius)
            values[name] = ca.fmin(radius, ca.norm_2(bounds[list(pair)]))
        return to_casadi(own.rows, values)


def _where(condition: ca.SX, first: Any, second: Any) -> ca.SX:
    """Row by row, also of none."""
    return ca.if_else(condition, first, second) if condition.numel() else ca.SX(0, 1)
