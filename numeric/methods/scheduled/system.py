"""The scheduled observer, and the vertices of its error's motion.

With p the estimate clipped to the domain, or the clipped measurement for a measured state,

    [f^; y^] = A x^ + offset + G (phi(H p) + centres H (x^ - p)),
    x^' = f^ + L(p, u) (y - y^) + inverse(P) diag(pull) q,

where q is p - x^ for the states that are not measured, and 0 for those that are. L is interpolated
multilinearly in a table. The terms are evaluated inside the domain only, so their slopes between
p and x lie in the hull of the cells.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ....errors import CertificateError, InputError
from ....symbolic.language.constants import Array, exact, floats
from ....symbolic.lure.cells import Cells
from ....symbolic.lure.terms import clip
from ....symbolic.observer import Observer, as_measured, measured, own_state
from ....symbolic.products import times
from ....symbolic.ranges.enclosures import Box
from ...plant.lure import LurePlant
from ...plant.scales import magnitudes, spectral_radius

MAX_VERTICES, MAX_KNOTS = 1_000_000, 64
_MOST_CHANNELS, _RATE_SAMPLES = 200, 2000

#: For each variable that the gain depends on, the number of equal pieces of its range.
Table = Mapping[sp.Symbol, int]
#: The states that keep to less than the model's domain.
Narrowed = Mapping[sp.Symbol, tuple[float, float]]


def narrowed_plant(plant: LurePlant, narrowed: Narrowed) -> LurePlant:
    """Its slopes keep their ranges, and only its cells are fewer."""
    if len(plant.box) > _MOST_CHANNELS:
        raise InputError(f"cells are for up to {_MOST_CHANNELS} slopes. Use the method polytopic.")
    domain = dict(plant.structure.domain)
    for state, ends in narrowed.items():
        low, high = (sp.Rational(repr(float(end))) for end in ends)
        domain[state] = sp.Max(low, domain[state][0]), sp.Min(high, domain[state][1])
        if not domain[state][0] < domain[state][1]:
            raise CertificateError(f"the region leaves nothing of the range of {state}.")
    return replace(plant, structure=replace(plant.structure, domain=domain)) if narrowed else plant


def knot_count(table: Table) -> int:
    return math.prod(pieces + 1 for pieces in table.values())


@dataclass(frozen=True, eq=False)
class Vertices:
    """A row of `weights` mixes the table's gains, and meets all of that row of `slopes`."""

    weights: Array
    #: Counted from the centres.
    slopes: Array
    remainders: Array

    @property
    def count(self) -> int:
        return math.prod(self.slopes.shape[:2])

    def chosen(self, indices: NDArray[np.intp]) -> tuple[Array, Array, Array]:
        """The weights, slopes and remainders of these vertices."""
        row, column = np.divmod(indices, self.slopes.shape[1])
        return self.weights[row], self.slopes[row, column], self.remainders[row, column]

    def some(self, most: int) -> NDArray[np.intp]:
        """Indices at random, in order."""
        return np.sort(np.random.default_rng(0).permutation(self.count)[:most])


@dataclass(frozen=True, eq=False)
class System:
    plant: LurePlant
    cells: Cells
    centres: Array

    @property
    def domain(self) -> Box:
        return self.plant.structure.domain

    @cached_property
    def sensors(self) -> dict[int, int]:
        """For each state inside a term that an output gives on its own, that output."""
        plant, found = self.plant, {}
        for output in reversed(plant.linear_outputs):
            states = [state for _, state in plant.C[output, :].todok()]
            is_angle = plant.model.output_names[output] in plant.model.angles
            if len(states) == 1 and any(plant.H[:, states[0]]) and not is_angle:
                found[states[0]] = output
        return found

    @cached_property
    def A(self) -> sp.MatrixBase:
        """At the centres."""
        return self.plant.A + self.plant.G * (exact(np.diag(self.centres)) * self.plant.H)

    @cached_property
    def H(self) -> sp.MatrixBase:
        """How the error feeds back: a measured state's does not."""
        kept = (int(state not in self.sensors) for state in range(self.plant.size))
        return self.plant.H * sp.ImmutableMatrix(sp.diag(*kept))

    @cached_property
    def pulled(self) -> list[int]:
        """The states whose q can differ from 0."""
        return [
            index
            for index, state in enumerate(self.plant.model.states)
            if any(self.H[:, index]) and any(end.is_finite for end in self.domain[state])
        ]

    @property
    def choices(self) -> dict[str, sp.Symbol]:
        """By name, the variables on which a gain may depend."""
        return {name.name: name for name in self.cells.variables if self.width(name) > 0}

    def estimated(self, table: Table) -> dict[sp.Symbol, int]:
        """The table's variables that only the estimate gives, with their places in the state."""
        states = enumerate(self.plant.model.states)
        return {x: index for index, x in states if x in table and index not in self.sensors}

    def width(self, name: sp.Symbol) -> float:
        low, high = self.domain[name]
        return float(high - low)

    def knots(self, name: sp.Symbol, pieces: int) -> Array:
        low, high = self.domain[name]
        return np.linspace(float(low), float(high), pieces + 1)

    def fastest_rate(self, at: Vertices, gains: Array, pull: sp.MatrixBase) -> float:
        """It counts the pull, which sets in within a substep. No proof rests on it."""
        size, (weights, slopes, _) = self.plant.size, at.chosen(at.some(_RATE_SAMPLES))
        stacked = floats(self.A) + floats(self.plant.G) * slopes[:, None, :] @ floats(self.H)
        motions = stacked[:, :size] - np.tensordot(weights, gains, 1) @ stacked[:, size:]
        # Without samples, the observer moves as the plant does.
        open_loop = spectral_radius(magnitudes(self.plant.structure)[:size])
        return max(1.5 * spectral_radius(motions), open_loop) + spectral_radius(floats(pull))

    def vertices(self, counts: tuple[int, ...], table: Table, reach: Array) -> Vertices:
        """For errors that are at most `reach` in each state.

        A node counts on the cells around it, and the gain may be read as far again from there as
        the error reaches. In each piece of the table the motion is affine in each variable.
        """
        variables, estimated = self.cells.variables, self.estimated(table)
        hull = self.cells.hull(counts)
        axes, pairs = [variables.index(name) for name in table], []
        for axis, (name, pieces) in zip(axes, table.items(), strict=True):
            away = reach[estimated[name]] / self.width(name) if name in estimated else 0.0
            pairs.append(_pairs(counts[axis], pieces, away))
        others = self.cells.node_count(counts) // math.prod(counts[axis] + 1 for axis in axes)
        if others * math.prod(len(nodes) for nodes, _ in pairs) > MAX_VERTICES:
            raise InputError(
                f"the proof would need more than {MAX_VERTICES:,} vertices. Schedule on fewer "
                "variables, or take fewer cells."
            )
        weights: Array = np.ones((1, 1))
        for _, shares in pairs:
            weights = np.asarray(np.kron(weights, shares), dtype=float)

        def paired(values: Array) -> Array:
            first = np.moveaxis(values, axes, range(len(axes)))
            chosen = first[np.ix_(*(nodes for nodes, _ in pairs))]
            return chosen.reshape(len(weights), others, len(self.centres))

        return Vertices(weights, paired(hull.slopes) - self.centres, paired(hull.remainders))

    def observer(self, table: Table, gains: Array, pull: sp.MatrixBase) -> Observer:
        """`pull` is inverse(P) diag(pull)."""
        plant, model, size = self.plant, self.plant.model, self.plant.size
        structure, state, y = plant.structure, own_state(size), measured(model)
        centred = plant.G * (exact(np.diag(self.centres)) * plant.H)

        def rows(point: sp.MatrixBase) -> sp.MatrixBase:
            total = sp.Matrix(structure.A * state + structure.offset)
            for term in structure.terms:
                arguments = list(term.H * point)
                with sp.evaluate(False):  # or SymPy searches the nested Min and Max
                    value = term.at(arguments)
                total += term.G * value
            return total + times(centred, state - point)

        own = sp.Matrix(
            [clip(z, *self.domain[x]) for z, x in zip(state, model.states, strict=True)]
        )
        point, seen = own.copy(), y - as_measured(model, structure.offset[size:, :])
        for index, output in self.sensors.items():
            value = seen[output] / plant.C[output, index]
            point[index] = clip(value, *self.domain[model.states[index]])
        everything, values = rows(point), dict(zip(model.states, point, strict=True))
        hats = [
            _hats(values.get(x, clip(x, *self.domain[x])), *self.domain[x], pieces)
            for x, pieces in table.items()
        ]
        weights = sp.Matrix([sp.Mul(*hat, evaluate=False) for hat in itertools.product(*hats)])
        gain = times(exact(gains.reshape(len(gains), -1).T), weights).reshape(*gains.shape[1:])
        correction = times(gain, y - as_measured(model, everything[size:, :]))
        return Observer(
            model,
            sp.ImmutableMatrix(everything[:size, :] + correction + times(pull, own - state)),
            readout=state,
            initial=sp.ImmutableMatrix(model.states),
            prediction=sp.ImmutableMatrix(as_measured(model, rows(own)[size:, :])),
        )


def _pairs(count: int, pieces: int, away: float) -> tuple[list[int], Array]:
    """Along a variable whose range is [0, 1]: nodes, and the knots' weights that they meet."""
    knots, nodes, places = np.linspace(0, 1, pieces + 1), [], []
    away += 1 / count + 1e-9  # the last for rounding
    for node in range(count + 1):
        low, high = max(node / count - away, 0), min(node / count + away, 1)
        met = [low, *knots[(low < knots) & (knots < high)], high]
        nodes += [node] * len(met)
        places += met
    return nodes, (1 - pieces * np.abs(np.array(places)[:, None] - knots)).clip(0)


def _hats(value: sp.Expr, low: sp.Expr, high: sp.Expr, pieces: int) -> list[sp.Expr]:
    place = sp.Mul(pieces / (high - low), value - low, evaluate=False)
    return [
        sp.Max(1 - sp.Abs(place - knot, evaluate=False), 0, evaluate=False)
        for knot in range(pieces + 1)
    ]
