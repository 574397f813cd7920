"""A plant, alone or together with a continuous-time observer, as a kernel.

The two are integrated as one system, so that the observer sees y at every instant, as its
certificate assumes. The kernel's `u` is the noise, which is held from one sample to the next.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import sympy as sp

from ..symbolic.model import Model, state_widths, varying_noise
from ..symbolic.observer import Observer
from .backends import Backend, Interpreted, load
from .columns import stacked
from .expressions import bind, to_casadi
from .integration import RATE_TIMES_STEP, global_rate, runge_kutta, stiffness_bound, substep
from .kernel import Kernel, Sample, function
from .noise_levels import level_shares
from .observer_functions import ObserverFunctions
from .plant import Plant, driven
from .step_control import TOLERANCE, StepControl, controlled_substep
from .switching import filippov, inside_walls, switches
from .time_terms import TimeTerms

#: Past this many substeps in a step, the stiff integrator is the cheaper one.
MAX_FIXED_SUBSTEPS = 2000
#: Fast switching is no stiffness, and CVODES does no better with it.
_MAX_CONTROLLED_SUBSTEPS = 50_000
#: Up to this (rate x step), a bound that holds everywhere costs less than a local one.
_CHEAP_STIFFNESS = 2.0
_MOST_NODES_INLINED = 400
#: What CVODES gets in place of a jump and a root: the share of a step in which the plant is drawn
#: onto the jump, and an offset that keeps the root's slope finite.
_STIFF_HORIZON, _STIFF_OFFSET = 1e-6, 1e-24
_STIFF_OPTIONS = {
    "reltol": 1e-10,
    "abstol": 1e-12,
    # A stiff plant needs few. One that runs away and turns ever faster must be given up on.
    "max_num_steps": 10_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


def declared_noise(model: Model) -> dict[str, float]:
    """The levels, in the order of the kernel's `u`. The key of a state x is x'."""
    levels = {f"{name}'": model.process_noise.get(name, 0.0) for name in model.state_names}
    levels |= {name: model.sensor_noise.get(name, 0.0) for name in model.output_names}
    levels |= model.actuator_noise
    return {name: level for name, level in levels.items() if level}


@dataclass(frozen=True)
class Setup:
    """All that is compiled in. Each of `driven(model)` is offset + scale x shape(t, x).

    The kernel's guess is (x0, the first guess, offsets, scales), so those can change for free.
    """

    model: Model
    shapes: tuple[sp.Expr, ...]
    #: What is added to each output.
    hum: tuple[sp.Expr, ...]
    step: float
    hold_inputs: bool = False
    observer: Observer | None = None
    substep: float = ca.inf


class _Moment(NamedTuple):
    """What acts on the plant and the observer at one time."""

    t: ca.SX
    signals: ca.SX
    #: The signals as the plant gets them, with the actuators' noise, and then any switches.
    applied: ca.SX
    #: What the observer is told, apart from y.
    known: ca.SX
    hum: ca.SX
    #: On the outputs, and on the rates.
    noise: ca.SX
    process: ca.SX


@functools.lru_cache(maxsize=16)
def simulator(setup: Setup) -> Simulator:
    return Simulator(setup)


class Simulator:
    """A row of its estimates is x, the readout, the signals, y and the hum: see `columns`."""

    def __init__(self, setup: Setup):
        self._setup = setup
        model = setup.model
        fed = {index: law for index, law in enumerate(setup.shapes) if law.has(*model.states)}
        #: The feedback that is computed at each sample and then held, by its place in the signals.
        self._sampled = {
            k: fed.pop(k) for k in range(len(model.inputs)) if k in fed and setup.hold_inputs
        }
        self._switches = switches(model, tuple((driven(model)[k], law) for k, law in fed.items()))
        self._plant = Plant(model, self._switches)
        #: The sides of the switching surfaces, and the offset under the roots.
        self._open = ca.SX.sym("open", len(self._switches.symbols) if self._switches else 0)
        self._control = StepControl.symbols(self._plant.size) if self._switches else None
        self._held = ca.SX.sym("held", len(self._sampled))
        self._observer = ObserverFunctions.of(setup.observer) if setup.observer else None
        self._levels = ca.SX.sym("levels", 2 * len(setup.shapes))
        self._previous, self._current = Sample.pair(list(declared_noise(model)), ())
        self._w = ca.SX.sym("w", self._plant.size)
        self._z = ca.SX.sym("z", self._observer.size if self._observer else 0)
        self._s = ca.SX.sym("s")
        self._moving = ca.vertcat(self._w, self._z)
        self._fixed = {
            "levels": ca.vertcat(self._levels, self._held),
            "previous": self._previous.column,
            "current": self._current.column,
        }
        #: The functions of t in the signals and the hum. The state keeps their last values.
        self._varying = list(
            dict.fromkeys(
                term for term in (*setup.shapes, *setup.hum) if term.free_symbols == {model.t}
            )
        )
        self._waves = ca.SX.sym("waves", len(self._varying))
        self._state = ca.vertcat(
            self._moving, self._levels, self._held, self._waves, *(self._control or ())
        )
        self._slope = self._build_slope()

        groups = {
            "x": model.state_names,
            "estimate": setup.observer.names if setup.observer else (),
            "signals": tuple(variable.name for variable in driven(model)),
            "y": model.output_names,
            "hum": model.output_names if any(term != 0 for term in setup.hum) else (),
        }
        self.columns: dict[str, slice] = {}
        names: list[str] = []
        for group, members in groups.items():
            self.columns[group] = slice(len(names), len(names) + len(members))
            names += members
        self._kernel = self._assemble(names)

    @functools.cached_property
    def fixed_steps(self) -> Backend:
        return load(self._kernel)

    @functools.cached_property
    def stiff(self) -> Backend:
        """CVODES in place of RK4. It takes over the memory of `fixed_steps`."""
        constants = ca.vertcat(*self._fixed.values())
        ode = self._current.h * self._rate(_STIFF_HORIZON * self._current.h, _STIFF_OFFSET)
        problem = {"x": self._moving, "t": self._s, "p": constants, "ode": ode}
        integrator = ca.integrator("stiff", "cvodes", problem, 0.0, 1.0, _STIFF_OPTIONS)
        kept = stacked(self._control or ())
        settled = ca.vertcat(self._settled(self._moving, 1), kept)
        settle = ca.Function("settle", [self._moving, constants, kept], [settled])

        state, previous, current, s = self._kernel.flow.mx_in()
        size, levels = self._moving.numel(), self._fixed["levels"].numel()
        given = ca.vertcat(state[size : size + levels, 0], previous, current)
        moved = integrator(x0=state[:size], p=given)["xf"]
        following = settle(moved, given, state[state.numel() - kept.numel() :, 0])
        flow = ca.Function("flow", [state, previous, current, s], [following, ca.MX(1)])
        return Interpreted(dataclasses.replace(self._kernel, flow=flow))

    def _assemble(self, names: list[str]) -> Kernel:
        model, now = self._setup.model, self._current
        x0, estimate0 = (ca.SX.sym(name, len(model.states)) for name in ("x0", "estimate0"))
        first_waves = to_casadi(self._varying, {model.t: now.t})
        at_start = self._moment(now.t, now.elapsed, first_waves, now, x0)
        moment = self._moment(now.t, now.elapsed, self._waves, now, self._w)
        held = self._feedback(self._sampled.values(), now.t, self._w)
        first_control: Sequence[Any] = ()
        control: Sequence[Any] = ()
        if self._control:
            widths = state_widths(model)
            # A state that has not moved yet needs some size, or rounding would count as error.
            first_control = StepControl(1, TOLERANCE, 1e-3 * ca.fmin(ca.DM(widths), 1))
            control = self._control.at_sample()

        first_w = self._plant.start(x0, now.t, at_start.applied)
        if self._switches.walls:
            walls = ca.substitute(self._values(self._switches.walls, at_start), self._w, x0)
            first_w = ca.if_else(ca.mmin(walls) < 0, ca.SX.nan(), first_w)
        first_z, readout = ca.SX(0, 1), ca.SX(0, 1)
        x, y = self._measure(self._w, moment)
        if self._observer:
            first_y = self._measure(first_w, at_start)[1]
            first_z = self._observer.initial(estimate0, at_start.known, first_y)
            readout = self._observer.readout(self._z, moment.known, y)
        row = ca.vertcat(x, readout, moment.signals, y, moment.hum)[: len(names)]
        kernel = Kernel.of(
            names,
            guess=ca.vertcat(x0, estimate0, self._levels),
            state=self._state,
            previous=self._previous,
            current=now,
            s=self._s,
            start=ca.vertcat(first_w, first_z, self._levels, 0 * held, first_waves, *first_control),
            flow=self._flow(),
            finish=(ca.vertcat(self._moving, self._levels, held, self._waves, *control), row),
        )
        most = _MAX_CONTROLLED_SUBSTEPS if self._control else MAX_FIXED_SUBSTEPS
        return dataclasses.replace(kernel, max_substeps=most)

    def _flow(self) -> tuple[Any, Any]:
        if self._control:
            return self._controlled_flow(self._control)
        inputs = {"moving": self._moving, "s": self._s, "waves": self._waves} | self._fixed
        is_large = ca.n_nodes(self._slope) > _MOST_NODES_INLINED
        stage = function("rate", inputs, {"slope": self._slope}, shared=is_large)

        def rate(moving: Any, s: Any) -> Any:
            waves = self._waves if moving is self._moving else self._waves_at(s)
            return stage(moving, s, waves, *self._fixed.values())

        if self._setup.model.discrete:
            return self._settled(rate(self._moving, 0), 1), 1
        s, stiffness = self._s, self._raised(self._stiffness())
        if stiffness.is_constant() and float(stiffness) <= RATE_TIMES_STEP:
            s, reached = 0, 1
        else:
            reached = substep(s, stiffness)
        moved = runge_kutta(rate, self._moving, s, reached, self._current.h)
        return self._settled(moved, reached), reached

    def _controlled_flow(self, control: StepControl) -> tuple[Any, Any]:
        horizon = ca.SX.sym("horizon")
        inputs = {"moving": self._moving, "s": self._s, "horizon": horizon} | self._fixed
        stage = function("rate", inputs, {"slope": self._rate(horizon)}, shared=True)
        # Near 0 the slope of a root says nothing about the step that it needs.
        moment = self._between(self._s, self._waves, self._w)
        sides = ca.sign(self._values(self._switches.sides, moment))
        stiffness = ca.substitute(self._stiffness(), self._open, ca.vertcat(sides, 1))
        moved, reached, following = controlled_substep(
            lambda *at: stage(*at, *self._fixed.values()),
            self._moving,
            control,
            (self._s, substep(self._s, stiffness)),
            self._current.h,
            self._switches.resting,
        )
        # Standing still uses up the substeps, which hands the plant to CVODES.
        is_stiff = stiffness > RATE_TIMES_STEP * MAX_FIXED_SUBSTEPS
        state = ca.vertcat(self._settled(moved, reached), *following)
        return ca.if_else(is_stiff, self._state, state), ca.if_else(is_stiff, self._s, reached)

    def _rate(self, horizon: Any, offset: float = 0) -> ca.SX:
        """The slope at the fraction s, sliding along its jumps."""
        waves = self._waves_at(self._s)
        slope = ca.substitute(self._slope, self._waves, waves)
        if not self._switches:
            return slope
        moment = self._between(self._s, waves, self._w)
        surfaces = self._values(self._switches.sides, moment)
        drift = ca.jacobian(surfaces, self._s) / self._current.h
        slope = ca.substitute(slope, self._open[-1], ca.SX(offset))
        slope = filippov(slope, self._open[:-1, 0], surfaces, self._moving, drift, horizon)
        walls = ca.vertsplit(self._values(self._switches.walls, moment))
        return ca.substitute(slope, self._w, inside_walls(self._w, walls))

    def _confined(self, w: Any, s: Any) -> Any:
        """Noise and rounding do not take a tank below empty. A plant that goes there by itself has
        no solution, and gets NaN."""
        moment = self._between(self._s, self._waves_at(self._s), self._w)
        walls = self._values(self._switches.walls, moment)
        assert self._control
        given = ca.vertcat(moment.signals, ca.sign(self._values(self._switches.sides, moment)), 0)
        quiet = self._plant.rate(self._w, moment.t, given, 0)
        normals = ca.jacobian(walls, self._w)
        gain = ca.mtimes(normals, quiet) * self._current.h + ca.jacobian(walls, self._s)
        inside = inside_walls(self._w, ca.vertsplit(walls))
        leaves = ca.substitute(gain, self._w, inside) < -1e-6 * ca.mtimes(
            ca.fabs(normals), self._control.sizes
        )
        confined = ca.if_else(ca.sum1(ca.logic_and(walls < 0, leaves)), ca.SX.nan(), inside)
        return ca.substitute(confined, ca.vertcat(self._w, self._s), ca.vertcat(w, s))

    def _values(self, expressions: Iterable[sp.Expr], moment: _Moment) -> ca.SX:
        """Expressions of the model, as they are written, at the plant's state."""
        model = self._setup.model
        x = self._plant.observe(self._w, moment.t, moment.applied)[0]
        values = bind(model.states, x) | bind(driven(model), moment.applied)
        return to_casadi(expressions, values | {model.t: moment.t})

    def _stiffness(self) -> Any:
        """The joint Jacobian is block triangular, so plant and observer are bounded apart."""
        setup, size, slope = self._setup, self._plant.size, self._slope
        rates = [fastest_frequency(setup.model, (*setup.shapes, *setup.hum))]
        rates.append(RATE_TIMES_STEP / setup.substep)
        blocks, local = [ca.jacobian(slope[:size], self._w)], []
        if setup.observer and setup.observer.fastest_rate is not None:
            rates.append(setup.observer.fastest_rate)
        elif self._observer and self._observer.dense_stiffness is not None:
            moment = self._between(self._s, self._waves, self._w, is_open=True)
            at = self._z, moment.known, self._measure(self._w, moment)[1], self._current.h
            local.append(self._observer.dense_stiffness(*at))
        elif setup.observer and self._z.numel():
            blocks.append(ca.jacobian(slope[size:], self._z))
        for jacobian in blocks:
            everywhere = global_rate(jacobian)
            if everywhere * setup.step <= max(_CHEAP_STIFFNESS, max(rates) * setup.step):
                rates.append(everywhere)
            else:
                local.append(stiffness_bound(jacobian, self._current.h))
        return ca.mmax(ca.vertcat(ca.SX(max(rates) * setup.step), *local))

    def _raised(self, stiffness: Any) -> Any:
        """For the model's own terms in t."""
        model, t = self._setup.model, ca.SX.sym("t")
        signals = ca.SX.sym("signals", len(driven(model)))
        values = bind(model.states, self._w) | bind(driven(model), signals) | {model.t: t}
        terms = TimeTerms(to_casadi([*model.f, *model.h], values), t, [self._w, signals, t])
        now = self._between(self._s, self._waves, self._w)
        at = self._w, now.applied, now.t
        return terms.raised(stiffness, self._setup.step, *at, finest=MAX_FIXED_SUBSTEPS // 2)

    def _build_slope(self) -> ca.SX:
        moment = self._between(self._s, self._waves, self._w, is_open=True)
        slope = self._plant.rate(self._w, moment.t, moment.applied, moment.process)
        if self._observer:
            y = self._measure(self._w, moment)[1]
            slope = ca.vertcat(slope, self._observer.dynamics(self._z, moment.known, y))
        return slope

    def _settled(self, moving: Any, s: Any) -> Any:
        """The kernel's state at the fraction s, up to the step control."""
        waves = self._waves_at(s)
        w, z = ca.vertsplit(moving, [0, self._plant.size, moving.numel()])
        w = self._confined(w, s) if self._switches.walls else w
        moment = self._between(s, waves, w)
        w = self._plant.settle(w, moment.t, moment.applied)
        return ca.vertcat(w, z, self._fixed["levels"], waves)

    def _waves_at(self, s: Any) -> ca.SX:
        t = self._previous.t + s * self._current.h
        return to_casadi(self._varying, {self._setup.model.t: t})

    def _between(self, s: Any, waves: ca.SX, w: Any, is_open: bool = False) -> _Moment:
        previous, passed = self._previous, s * self._current.h
        t, elapsed = previous.t + passed, previous.elapsed + passed
        return self._moment(t, elapsed, waves, previous, w, is_open)

    def _feedback(self, laws: Iterable[sp.Expr], t: Any, w: Any, is_open: bool = False) -> ca.SX:
        model = self._setup.model
        values = bind(model.states, w) | {model.t: t}
        if is_open and self._switches:
            laws = map(self._switches.opened, laws)
            values |= bind(self._switches.symbols, self._open)
        return to_casadi(laws, values)

    def _moment(
        self, t: Any, elapsed: Any, waves: ca.SX, last: Sample, w: Any, is_open: bool = False
    ) -> _Moment:
        """`last` is the sample whose noise, and perhaps whose inputs, are being held.

        If `is_open`, the switches are left as symbols.
        """
        setup, inputs = self._setup, self._setup.model.input_names
        values = bind(self._varying, waves)
        held = len(inputs) if setup.hold_inputs else 0
        shapes = ca.SX.zeros(len(setup.shapes))
        for index, shape in enumerate(setup.shapes):
            if index in self._sampled and last is self._previous:
                shapes[index] = self._held[list(self._sampled).index(index)]
            elif shape.has(*setup.model.states):
                shapes[index] = self._feedback([shape], t, w, is_open)
            else:
                at = {setup.model.t: last.t} if index < held else values
                shapes[index] = to_casadi([shape], at)
        offsets, scales = ca.vertsplit(self._levels, [0, len(setup.shapes), 2 * len(setup.shapes)])
        signals = offsets + scales * shapes
        u, hidden = ca.vertsplit(signals, [0, len(inputs), signals.numel()])
        process, sensor, actuator = self._noise(last, u)
        return _Moment(
            t,
            signals,
            applied=ca.vertcat(u + actuator, hidden, self._open * is_open),
            known=ObserverFunctions.signals(t, elapsed, u, u),
            hum=to_casadi(setup.hum, values),
            noise=sensor,
            process=process,
        )

    def _measure(self, w: Any, moment: _Moment) -> tuple[Any, Any]:
        x, y = self._plant.observe(w, moment.t, moment.applied)
        return x, y + (moment.hum + moment.noise)

    def _noise(self, sample: Sample, u: ca.SX) -> Iterator[ca.SX]:
        """On the rates, the outputs and the inputs. It was drawn at the largest levels, and is
        brought down to those at the sample."""
        model, shapes = self._setup.model, self._setup.shapes
        drawn, varying = bind(declared_noise(model), sample.u), varying_noise(model)
        u = ca.SX(u)
        for index, shape in enumerate(shapes[: u.numel()] if varying else ()):
            if not shape.has(*model.states):
                at_sample = to_casadi([shape], {model.t: sample.t})
                u[index] = self._levels[index] + self._levels[len(shapes) + index] * at_sample
        for names, mark, levels, largest in (
            (model.state_names, "'", varying.process, model.process_noise),
            (model.output_names, "", varying.sensor, model.sensor_noise),
            (model.input_names, "", varying.actuator, model.actuator_noise),
        ):
            shares = level_shares(model, levels, largest, u, sample.t)
            entries = (drawn.get(name + mark, 0) * shares.get(name, 1) for name in names)
            yield stacked(entries)


def fastest_frequency(model: Model, signals: tuple[sp.Expr, ...]) -> float:
    """The largest constant w of a sin(w t) or cos(w t) in the model or the signals, in rad/s."""
    waves = set().union(*(part.atoms(sp.sin, sp.cos) for part in (model.f, model.h, *signals)))
    slopes = (wave.args[0].diff(model.t) for wave in waves if wave.has(model.t))
    return max((abs(float(slope)) for slope in slopes if slope.is_number), default=0.0)
