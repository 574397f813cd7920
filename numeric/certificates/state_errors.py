"""How each source reaches the error of each state: what a method states to get bounds for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ...errors import CertificateError
from ...symbolic.correlation import bounding_factor
from ...symbolic.language.constants import Array, above, precision
from ...symbolic.lure.slopes import radius, typical
from ...symbolic.model import Model, algebraic_rows, row_names, uncertainty
from ...symbolic.ranges.balls import ball_matrix
from ...symbolic.ranges.enclosures import Box
from .certificate import Certificate
from .gains import slope_table
from .lyapunov import ErrorSystem, Lyapunov, proof_vertices


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of the model's states are z = readout e + feedthrough d, where e obeys `system`.

    d has an entry for what is added to each row of f, and then of h.
    """

    system: ErrorSystem
    readout: sp.MatrixBase
    feedthrough: sp.MatrixBase
    #: The design's own Lyapunov matrix and its decay, per step in discrete time. They only guide
    #: the search.
    P: Array
    decay: float
    #: The design's own proof for `system` without d, where an input is added to each p instead.
    under_terms: Callable[[], Lyapunov] | None = None


class Effect(NamedTuple):
    """A signal adds (middle + at most radii) times itself to the rows of f and h."""

    middle: Array
    radii: Array


class Source(NamedTuple):
    """Declared noise, drawn once for each step."""

    effect: Effect
    #: Per sample.
    deviation: float
    is_on_a_rate: bool = False
    is_on_a_sensor: bool = False


@dataclass(frozen=True, eq=False)
class StateErrors:
    """An observer's error, state by state, once any start-up is over."""

    model: Model
    #: By state, and by row of f and h, gains that the design's own proof gives. Each must bound
    #: the peak of the error by the peak of the signal, and also sup E[z^2]^(1/2) by sup
    #: E[d^2]^(1/2). A proof by V' <= -a V + b d^2, or by a bound on the impulse response, does.
    row_gains: Array
    #: With it, a Lyapunov function is sought for each state and each signal.
    dynamics: ErrorModel | None = None
    #: Where the plant stays, if the certificate assumes less than the model's domain.
    domain: Box | None = None
    #: The signals that the observer cancels exactly.
    cancelled: tuple[str, ...] = ()

    @cached_property
    def row_effects(self) -> list[Effect]:
        unit = np.eye(len(self.model.states) + len(self.model.output_names))
        return [Effect(column, 0 * column) for column in unit]

    @cached_property
    def symbol_effects(self) -> Mapping[sp.Symbol, Effect]:
        """Of the disturbances, the uncertain parameters, and an error in each input."""
        model = self.model

        names = (*uncertainty(model).nominal, *model.inputs)
        slopes = slope_table((*model.f, *model.h), names, self.domain or model.domain)

        def effect(variable: sp.Symbol, column: Array) -> Effect:
            ranges = (np.zeros_like(column) if variable.name in self.cancelled else column).tolist()
            radii = [radius(low, high, typical(low, high)) for low, high in ranges]
            return Effect(np.array([typical(*ends) for ends in ranges]), np.array(radii))

        return {name: effect(name, slopes[:, index]) for index, name in enumerate(names)}

    def sources(self, step: float) -> list[Source]:
        """White noise of level q on a rate has the deviation q / sqrt(step) when it is held.

        Correlated sensors share sources, whose covariance is at most the identity. That is enough:
        a proof bounds a mean square by the trace of a fixed matrix times any covariance, so the
        matrix is positive semidefinite. For the same reason a level counts at its largest.
        """
        model, size = self.model, len(self.model.states)
        levels = np.array([model.sensor_noise.get(name, 0.0) for name in model.output_names])
        shared = np.pad(levels[:, None] * bounding_factor(model), ((size, 0), (0, 0)))

        def per_sample(level: float, over: float = 1.0) -> float:
            # The level is the nearest float to what was declared.
            return above(arb(math.nextafter(level, math.inf)) / arb(over).sqrt())

        return [
            *(
                Source(effect, per_sample(level, step), is_on_a_rate=True)
                for effect, name in zip(self.row_effects, model.state_names, strict=False)
                if (level := model.process_noise.get(name))
            ),
            *(
                Source(Effect(column / level, 0 * column), per_sample(level), is_on_a_sensor=True)
                for column, level in zip(shared.T, levels.tolist(), strict=True)
                if level
            ),
            *(
                Source(self.symbol_effects[variable], per_sample(level))
                for variable in model.inputs
                if (level := model.actuator_noise.get(variable.name))
            ),
        ]


def norm_gains(model: Model, certificate: Certificate) -> Array:
    """`row_gains` from a certificate: no state errs by more than the norm of the error."""
    names = enumerate(row_names(model))
    solved = algebraic_rows(model)
    gains = [math.inf if row in solved else certificate.gains[name] for row, name in names]
    return np.tile(gains, (len(model.states), 1))


class Motion(NamedTuple):
    """As maps of xi = (e, w, p): e' (or the next e), and the q of each channel in a sector."""

    rate: arb_mat
    arguments: arb_mat


class Loop:
    """The error system under d = mix w, in balls, with a mix for each end of a step.

    A varying slope is taken at the vertices, or else lies in a sector: the channel then adds
    G (low q + width p) to e', where q is its argument and p (q - p) >= 0. One that sees only noise
    always lies in a sector, since it would double the vertices for little gain.
    """

    def __init__(self, system: ErrorSystem, mixes: Sequence[Array], at_vertices: bool):
        self.size, self.inputs = system.A.rows, mixes[0].shape[1]
        self.discrete, self.at_vertices = system.discrete, at_vertices
        with precision():
            A, B, G, H, D = map(ball_matrix, (system.A, system.B, system.G, system.H, system.D))
            ends = [(B * ball_matrix(mix), D * ball_matrix(mix)) for mix in mixes]
            feeding, acting = nonzero_rows(H), nonzero_rows(G.transpose())
            live = sorted(acting & feeding.union(*(nonzero_rows(seen) for _, seen in ends)))
            box = self._box = system.box[live]
            if box.unbounded:
                raise CertificateError("a slope has no bound.")
            self._sector = [c for c in box.varying if not (at_vertices and live[c] in feeding)]
            self._corners = [c for c in box.varying if c not in self._sector]
            self.sectors = len(self._sector)
            self._assemble(A, G, H, ends, ball_matrix(np.eye(len(system.box))[live]))

    def _assemble(
        self, A: arb_mat, G: arb_mat, H: arb_mat, ends: list[tuple[arb_mat, arb_mat]], live: arb_mat
    ) -> None:
        edges = [self.size, self.size + self.inputs]
        parts = np.split(np.eye(edges[1] + self.sectors), edges)
        #: These pick e, w and p from xi.
        self.e, self.w, self.p = map(ball_matrix, parts)
        box = self._box
        self._in_sector = ball_matrix(np.eye(len(box))[self._sector])
        widths = ball_matrix(np.diag(box.highs)) - ball_matrix(np.diag(box.lows))
        self._G = G * live.transpose()
        free = A * self.e + self._G * widths * self._in_sector.transpose() * self.p
        self._ends = [(free + B * self.w, live * (H * self.e + D * self.w)) for B, D in ends]

    @property
    def vertex_count(self) -> int:
        return self._box[self._corners].vertex_count

    @property
    def ends(self) -> int:
        return len(self._ends)

    def vertices(self) -> Iterator[list[Motion]]:
        """At each vertex, the motion at each end of a step."""
        for corner in proof_vertices(self._box[self._corners]):
            slopes = self._box.lows.copy()
            slopes[self._corners] = corner
            yield self._at(slopes)

    def centre(self) -> list[Motion]:
        """With every slope at its middle. For heuristics."""
        return self._at(self._box.centres)

    def _at(self, slopes: Array) -> list[Motion]:
        with precision():
            columns = self._G * ball_matrix(np.diag(slopes))
            return [Motion(free + columns * q, self._in_sector * q) for free, q in self._ends]


def nonzero_rows(matrix: arb_mat) -> set[int]:
    """Those that are not proved to be zero."""
    return {index for index, row in enumerate(matrix.tolist()) if not all(v == 0 for v in row)}


class Sampling(NamedTuple):
    """How the samples w of the sources act over one step.

    Noise is held, unless a sensor's is `joined`: then it runs in a straight line from the last
    sample to a new one, and w holds the last ones after all that are new.
    """

    sources: Sequence[Source]
    joined: bool

    @property
    def carried(self) -> list[int]:
        """The sources whose new sample is the last one of the next step."""
        return [j for j, source in enumerate(self.sources) if self.joined and source.is_on_a_sensor]

    @property
    def owners(self) -> list[int]:
        """The source of each entry of w."""
        return [*range(len(self.sources)), *self.carried]

    @property
    def columns(self) -> Array:
        return np.column_stack([source.effect.middle for source in self.sources])

    @property
    def mixes(self) -> list[Array]:
        if not self.carried:
            return [self.columns]
        first, last = self.columns[:, self.owners], self.columns[:, self.owners]
        first[:, self.carried] = last[:, len(self.sources) :] = 0
        return [first, last]

    @property
    def shift(self) -> Array:
        """The last samples within the next step's w are shift w."""
        shift = np.zeros((len(self.owners),) * 2)
        shift[range(len(self.sources), len(shift)), self.carried] = 1
        return shift

    @property
    def carried_mix(self) -> Array:
        """The part of d at the end of the step that is made of this step's w."""
        return np.asarray(self.columns[:, self.owners] @ self.shift)


def samplings(sources: Sequence[Source], discrete: bool) -> dict[str, Sampling]:
    """A simulation holds a sensor's noise. Replay, streams and C join its samples."""
    ways = {"held": Sampling(sources, False), "joined": Sampling(sources, not discrete)}
    return {name: way for name, way in ways.items() if name == "held" or way.carried}
