"""A change of coordinates z = Phi(x), eta = Theta(y), with the proof that it keeps the plant.

On the domain it is shown, symbolically, that

    z' = g(z, u, t),    eta = k(z, u, t),    x = Psi(z),

and by enclosures that z stays in the box of the new model. So each motion of the plant is one of
that model, and whatever is proved about the one holds for the other.

Psi may use the radius and the angle of a pair. If the true pair has a radius of at least r and the
estimate lies b from it, the radius errs by at most b. The angle errs by at most asin(b / r) if
b < r, and by at most pi otherwise: in both cases by at most pi b / r. An argument of Phi, Theta or
Psi is clipped to its range unless the slopes are bounded without that. Clipping brings no estimate
further from the truth.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...errors import InputError, located
from ..declared_coordinates import Pair
from ..language.constants import Array, float_bounds
from ..language.declaration import WHOLE_LINE, Ends
from ..language.parser import symbol
from ..language.printing import to_text
from ..language.tables import Lookup
from ..lure.terms import clip
from ..lure_form import slope_ends
from ..model import Model, declared_coordinates, uncertainty, unused_names, varying_noise
from ..ranges.balls import product, total
from ..ranges.enclosures import Box, prove_defined, slope_range, value_range
from ..ranges.regions import exact_end
from .algebra import vanishes

_KINKS = sp.Abs, sp.Min, sp.Max, sp.Piecewise, sp.sign, Lookup


class Mapped(NamedTuple):
    """A function that first clips some of its arguments to their ranges."""

    rows: tuple[sp.Expr, ...]
    box: Box
    clipped: Collection[sp.Symbol]

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
        given = {name: values.get(name, name) for name in self.box}
        inside = given | {name: clip(given[name], *self.box[name]) for name in self.clipped}
        # What is passed on as it is keeps its noise as it is.
        return list(map(given.get, self.rows, substituted(self.rows, inside)))

    def slopes(self) -> Array:
        """Bounds on their sizes, wherever the arguments go. It raises where one has none."""
        box = {name: self.box[name] if name in self.clipped else WHOLE_LINE for name in self.box}
        found = np.zeros((len(self.rows), len(box)))
        for index, row in enumerate(self.rows):
            prove_defined(row, box)
            for column, name in enumerate(box):
                if row.has(name):
                    found[index, column] = slope_range(row, name, box).mag
            if not np.isfinite(found[index]).all():
                raise InputError(
                    f"the slope of {to_text(row)} has no bound. Narrow the [domain], or give its "
                    "states a range there."
                )
        return found


def substituted(rows: Any, values: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
    """Left unevaluated, as an observer's expressions must be."""
    values = {name: value for name, value in values.items() if value != name}
    with sp.evaluate(False):
        return [row.xreplace(values) for row in rows]


class Layout:
    """The states and outputs of the new model. Each is a coordinate, or stays as it is."""

    def __init__(self, model: Model, states: Sequence[str], outputs: Sequence[str]):
        self.own, declared = model, declared_coordinates(model)
        self.pairs, self.states = declared.pairs, tuple(map(symbol, states))
        self.output_names, self.sensors = tuple(outputs), tuple(map(symbol, model.output_names))
        self.Phi = {name: declared.states.get(name, name) for name in self.states}
        self.Theta = {name: declared.outputs.get(name, symbol(name)) for name in outputs}
        names = unused_names(model, [f"radius_{pair.state}" for pair in self.pairs])
        #: A symbol for each radius that is not constant.
        self.radii = {
            pair: symbol(name)
            for pair, name in zip(self.pairs, names, strict=True)
            if pair.radius.free_symbols
        }
        paired = [name for pair in self.pairs for name in (pair.cos, pair.sin)]
        self.plain = [name for name in self.states if name not in paired]
        #: The arguments of Psi, in terms of x.
        self.arguments = {name: self.Phi[name] for name in self.plain}
        self.arguments |= {name: pair.radius for pair, name in self.radii.items()}
        self.arguments |= {pair.state: pair.state for pair in self.pairs}

    @cached_property
    def rows(self) -> list[sp.Expr]:
        """z' (or the next z) and eta, in terms of x."""
        model, Phi = self.own, self.Phi.values()
        rates = dict(zip(model.states, model.f, strict=True))
        if model.discrete:
            moved = [row.xreplace(rates) for row in Phi]
        else:
            moved = [sp.Add(*(row.diff(x) * rate for x, rate in rates.items())) for row in Phi]
        outputs = dict(zip(self.sensors, model.h, strict=True))
        return [*moved, *(row.xreplace(outputs) for row in self.Theta.values())]

    @property
    def converted(self) -> list[sp.Symbol]:
        """The outputs that a conversion reads."""
        rows = [row for name, row in self.Theta.items() if name not in self.own.output_names]
        return [name for name in self.sensors if any(row.has(name) for row in rows)]


@dataclass(frozen=True, eq=False)
class Derivation:
    """What a search found out about the new model. None of it is believed."""

    layout: Layout
    #: g and then k. They may hold the symbols of the radii.
    rows: tuple[sp.Expr, ...]
    #: Psi, of the layout's `arguments`.
    inverse: tuple[sp.Expr, ...]
    #: Of each new state and each radius, and of each output that is converted.
    ranges: Mapping[sp.Symbol, Ends]
    output_ranges: Mapping[sp.Symbol, Ends]
    #: The arguments that Phi, Theta and Psi clip.
    clipped: tuple[Collection[sp.Symbol], ...]
    #: The levels that the design assumes on the new states and outputs. No bound rests on them.
    noise: Mapping[str, float]

    @property
    def box(self) -> dict[sp.Symbol, Ends]:
        return {**self.layout.own.domain, **self.ranges}

    @property
    def maps(self) -> tuple[Mapped, Mapped, Mapped]:
        """Phi, Theta and Psi."""
        layout, box = self.layout, self.box
        sensors = {name: self.output_ranges.get(name, WHOLE_LINE) for name in layout.sensors}
        own = {x: box[x] for x in layout.own.states}
        return (
            Mapped(tuple(layout.Phi.values()), own, self.clipped[0]),
            Mapped(tuple(layout.Theta.values()), sensors, self.clipped[1]),
            Mapped(self.inverse, {name: box[name] for name in layout.arguments}, self.clipped[2]),
        )


class Change:
    """Raises `InputError` unless the derivation is proved. `model` is the plant in z."""

    def __init__(self, derivation: Derivation):
        self.derivation, self.layout = derivation, derivation.layout
        self.own = self.layout.own
        self.Phi, self.Theta, self._Psi = derivation.maps
        self._prove_ranges()
        #: Bounds on |dz/dx| and |d eta/dy|.
        self.state_slopes, self.output_slopes = self.Phi.slopes(), self.Theta.slopes()
        self._inverse_slopes = self._Psi.slopes()
        self.model = self._new_model()
        self._prove_identities()

    def _least(self, pair: Pair) -> sp.Expr:
        name = self.layout.radii.get(pair)
        return pair.radius if name is None else self.derivation.ranges[name][0]

    def _prove_ranges(self) -> None:
        own, layout, found = self.own, self.layout, self.derivation
        values, outputs = layout.Phi | layout.arguments, zip(layout.sensors, own.h, strict=True)
        claims = [(name, values[name], ends) for name, ends in found.ranges.items()]
        claims += [(y, row, found.output_ranges[y]) for y, row in outputs if y in layout.converted]
        for name, value, (low, high) in claims:
            if (low, high) == WHOLE_LINE:
                continue
            proved = value_range(value, own.domain)
            if not (low <= exact_end(proved.lo) and exact_end(proved.hi) <= high):
                raise InputError(f"{name} is not proved to keep to its range.")
        if not all(self._least(pair) > 0 for pair in layout.pairs):
            raise InputError("a radius is not proved to stay above 0.")
        if not own.discrete and any(row.has(*_KINKS) for row in layout.Phi.values()):
            raise InputError("a coordinate has a kink or a jump. Use smooth functions.")

    def _prove_identities(self) -> None:
        own, layout, new = self.own, self.layout, self.model
        values = layout.Phi | layout.arguments

        def require(found: sp.Expr, true: sp.Expr, fault: str) -> None:
            if not vanishes(found - true, own.domain, layout.pairs):
                raise InputError(fault)

        names = (*new.state_names, *new.output_names)
        for name, row, true in zip(names, self.derivation.rows, layout.rows, strict=True):
            with located(name):
                if name not in layout.Theta:  # where an output has no value, there is no reading
                    prove_defined(true, own.domain)
                prove_defined(row, self.derivation.box)
                require(row.xreplace(values), true, "its equation is not proved to be the plant's.")
        for row in (*new.f, *new.h):
            prove_defined(row, new.domain)
        for state, row in zip(own.states, self.derivation.inverse, strict=True):
            require(row.xreplace(values), state, f"the read-out is not proved to give {state}.")
        for pair in layout.pairs:
            for row in (*layout.Phi.values(), *own.h):
                turned = row.xreplace({pair.state: pair.state + pair.period})
                require(turned, row, f"{to_text(row)} tells the turns of {pair.state} apart.")

    def _new_model(self) -> Model:
        own, layout, found = self.own, self.layout, self.derivation
        # On the image, the maximum is its first argument. Elsewhere it keeps 1 / radius bounded.
        radii = {
            name: sp.sqrt(sp.Max(pair.cos**2 + pair.sin**2, self._least(pair) ** 2))
            for pair, name in layout.radii.items()
        }
        rows, box, texts = [row.xreplace(radii) for row in found.rows], found.box, own.to_dict()
        signals = (*own.inputs, *uncertainty(own).signals, own.t)
        is_kept = np.isin(own.output_names, layout.output_names)
        correlation = np.where(np.outer(is_kept, is_kept), own.sensor_correlation, 0)
        return Model(
            dict(zip(layout.states, rows, strict=False)),
            dict(zip(layout.output_names, rows[len(layout.states) :], strict=True)),
            **{key: texts.get(key, ()) for key in ("inputs", "unknown_inputs", "disturbances")},
            **{key: texts.get(key, "") for key in ("name", "description", "time")},
            parameters={name: list(box[name]) for name in uncertainty(own).parameters},
            domain={name: list(box[name]) for name in (*layout.states, *signals)},
            noise=self._noise(),
            correlation=(correlation + np.diag(~is_kept)).tolist(),
            hum_hz=() if layout.converted else own.hum_hz,
            scenario=self._scenario(),
        )

    def _noise(self) -> dict[str, Any]:
        own, layout, varying = self.own, self.layout, varying_noise(self.own)
        process = {**own.process_noise, **varying.process}
        sensors = {**own.sensor_noise, **varying.sensor}
        gone = set(own.state_names) - {name.name for name in layout.states}
        return {
            **self.derivation.noise,
            **{f"{name}'": level for name, level in process.items() if name not in gone},
            **{name: level for name, level in sensors.items() if name in layout.Theta},
            **own.actuator_noise,
            **varying.actuator,
        }

    def _scenario(self) -> dict[str, Any]:
        """It guides the design only."""
        own, given = self.own, self.own._scenario

        def mapped(x: Sequence[Any]) -> list[float]:
            point = {
                state: sp.Float(min(max(value, own.domain[state][0]), own.domain[state][1]))
                for state, value in zip(own.states, x, strict=True)
            }
            return [float(row.xreplace(point)) for row in self.Phi.rows]

        states = dict(zip(own.states, self.readout(self.layout.states), strict=True))
        fed_back = dict(
            zip(given.feedback, substituted(given.feedback.values(), states), strict=True)
        )
        scenario = {
            # A start that is drawn from the new domain need not be any state of the plant.
            "x0": mapped(given.x0 or [inner_point(*own.domain[x], 0.6) for x in own.states]),
            "estimate0": given.estimate0 and mapped(given.estimate0),
            "inputs": {**given.inputs, **fed_back},
            "hum": {name: hum for name, hum in given.hum.items() if name in self.layout.Theta},
            "horizon": given.horizon,
            "step": given.step,
        }
        return {key: value for key, value in scenario.items() if value}

    def readout(self, estimate: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The estimate of x from that of z."""
        values = dict(zip(self.layout.states, estimate, strict=True))
        for pair in self.layout.pairs:
            c, s = pair.signs[0] * values[pair.cos], pair.signs[1] * values[pair.sin]
            along, across = sp.cos(pair.offset), sp.sin(pair.offset)
            angle = sp.atan2(s * along - c * across, c * along + s * across, evaluate=False)
            values[pair.state] = angle / pair.multiple
            if pair in self.layout.radii:
                values[self.layout.radii[pair]] = sp.sqrt(c**2 + s**2)
        return self._Psi.at(values)

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The positions in z of each plain state, and then of each pair."""
        place = self.layout.states.index
        pairs = [(place(pair.cos), place(pair.sin)) for pair in self.layout.pairs]
        return [*((place(name),) for name in self.layout.plain), *pairs]

    @cached_property
    def group_gains(self) -> Array:
        """|error of x_i| <= the sum over `groups` of this times the norm of the group's error."""
        layout = self.layout
        slopes = dict(zip(layout.arguments, self._inverse_slopes.T.tolist(), strict=True))
        columns = [slopes[name] for name in layout.plain]
        for pair in layout.pairs:
            reach = float_bounds(pair.period / 2 / self._least(pair))[1]
            radial = slopes.get(layout.radii.get(pair), [0.0] * len(self.own.states))
            turning = (product(reach, slope) for slope in slopes[pair.state])
            columns.append(list(map(total, radial, turning)))
        return np.array(columns).T

    def error_bounds(
        self, bounds: Sequence[sp.Expr], norms: Mapping[Pair, sp.Expr] | None = None
    ) -> list[sp.Expr]:
        """From a bound on the error of each entry of z, one on that of each state of the plant.

        These are expressions, for a bound that is computed along the run. An angle counts modulo
        its period. It holds for the estimate of `readout`, wherever that of z is.

        `norms` bounds the norm of each pair's error. With it the estimate of z enters too: points
        at radii r and m and an angle a apart lie at least 2 sqrt(r m) sin(a / 2) from each other.
        """
        layout, given = self.layout, dict(zip(self.layout.states, bounds, strict=True))
        for pair in layout.pairs:
            apart = norms[pair] if norms else sp.sqrt(given[pair.cos] ** 2 + given[pair.sin] ** 2)
            share = apart / self._least(pair)
            angle = sp.Piecewise((sp.asin(sp.Min(share, 1)), share < 1), (sp.pi, True))
            if norms:
                chord = 2 * sp.sqrt(self._least(pair) * sp.sqrt(pair.cos**2 + pair.sin**2))
                arc = sp.Piecewise((2 * sp.asin(apart / chord), apart < chord), (sp.pi, True))
                angle = sp.Min(angle, arc, evaluate=False)
            given[pair.state] = angle / abs(pair.multiple)
            if pair in layout.radii:
                given[layout.radii[pair]] = apart
        errors = [given[name] for name in layout.arguments]
        return [
            sp.Add(*(exact_end(slope) * error for slope, error in zip(row, errors, strict=True)))
            for row in self._inverse_slopes.tolist()
        ]

    @cached_property
    def noise_slopes(self) -> Array:
        """What is added to a row of f or h adds at most this times itself to each new row."""
        own, states = self.own, self.state_slopes
        if own.discrete:  # the noise moves the next state from f, which need not be in the domain
            box = {}
            for state, row in zip(own.states, own.f, strict=True):
                (low, high), reached = own.domain[state], value_range(row, own.domain)
                box[state] = sp.Min(low, exact_end(reached.lo)), sp.Max(high, exact_end(reached.hi))
            ends = [[slope_ends(row, x, box) for x in own.states] for row in self.Phi.rows]
            states = np.abs(ends).max(axis=2)
        slopes = np.zeros(np.add(states.shape, self.output_slopes.shape))
        slopes[: len(states), : len(own.states)] = states
        slopes[len(states) :, len(own.states) :] = self.output_slopes
        return slopes


def inner_point(low: sp.Expr, high: sp.Expr, share: float) -> float:
    """`share` of the way across a range, of which 2 pi will do if it has no end."""
    start = float(low if low.is_finite else min(high - 2 * np.pi, -np.pi))
    return start + share * (float(high) - start if high.is_finite else 2 * np.pi)
