"""The inequalities behind the bounds for each state, and their proofs in ball arithmetic.

From a sample to the next, with s in [0, 1] the part of the step that has passed and h its length,

    V = e' P(s, h) e + 2 e' X(s, h) w,        X(1, h) = 0,

where w is what enters the plant. P and X are piecewise quadratic in s and linear in h, but P(0) and
P(1) do not depend on h. Each phase has its own. For all slopes,

    between samples    dV/ds + rate h (V - |w|^2) < w' Lambda(s, h) w,
    at a sample        e' (P(0) + c' c) e, after it  <  (1 - share) V + share |w|^2.

A peak gain has X, Lambda and c at 0. An RMS bound has rate and share at 0. In discrete time s
counts steps, V(next) - V stands for dV/ds, and each step has a new w.

The forms are written once: the proof gives them balls, and the search gives them stacks of floats.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ....symbolic.language.constants import Array, above, precision
from ....symbolic.observer import Schedule
from ....symbolic.ranges.balls import ball_matrix
from ...certificates.lyapunov import ErrorSystem
from ...certificates.records import Record, array, damaged, entry, positive_number, stored_count
from ...certificates.state_errors import Loop, Motion, Source
from ...certificates.state_lmis import (
    bernstein_pairs,
    bernstein_slope,
    definite,
    read_multipliers,
    require_negative,
    symmetric,
    upper_root,
)
from .proof import SampledProof
from .system import MOST_PIECES


class Maps(NamedTuple):
    """A `Loop`, in balls or in floats: what picks e, w and p, and the motion at each vertex."""

    e: Any
    w: Any
    p: Any
    motions: list[Motion]

    @classmethod
    def of(cls, loop: Loop) -> Maps:
        return cls(loop.e, loop.w, loop.p, [motion for (motion,) in loop.vertices()])

    def sector(self, T: Any, motion: Motion) -> Any:
        return _form(self.p, T, motion.arguments - self.p) * 2

    @property
    def supply(self) -> Any:
        """|w|^2."""
        return self.w.transpose() * self.w if isinstance(self.w, arb_mat) else self.w.T @ self.w


def _form(left: Any, middle: Any, right: Any) -> Any:
    if isinstance(middle, arb_mat):
        return left.transpose() * middle * right
    return left.T @ middle @ right


class Weights(NamedTuple):
    """The matrices of one phase. `Grid` says how many there are."""

    #: P(0), the coefficients between, and P(1).
    P: Sequence[Any]
    X: Sequence[Any]
    Lambda: Sequence[Any]
    #: Diagonal, as is the next.
    T: Sequence[Any]
    jump_T: Any


@dataclass(frozen=True)
class Grid:
    """Bernstein coefficients: `nodes` along s, each with `width` along h. Pieces share their ends.

    In discrete time the nodes are the steps.
    """

    schedule: Schedule
    pieces: int

    @property
    def nodes(self) -> int:
        return self.pieces * (1 if self.schedule.discrete else 2) + 1

    @property
    def width(self) -> int:
        return 1 + (self.schedule.max_dt > self.schedule.dt and not self.schedule.discrete)

    @property
    def rows(self) -> int:
        """The coefficients of the flow's inequality along s."""
        return self.pieces * (1 if self.schedule.discrete else 3)

    @property
    def columns(self) -> int:
        """And along h."""
        return 1 if self.schedule.discrete else self.width + 1

    @property
    def counts(self) -> dict[str, int]:
        """Of the matrices in `Weights`."""
        return {
            "P": 2 + (self.nodes - 2) * self.width,
            "X": (self.nodes - 1) * self.width,
            "Lambda": self.rows * self.columns,
            "T": (self.nodes - self.schedule.discrete) * self.width,
        }

    def table(self, flat: Sequence[Any]) -> list[Sequence[Any]]:
        return [flat[start : start + self.width] for start in range(0, len(flat), self.width)]

    def P(self, weights: Weights) -> list[Sequence[Any]]:
        first, *between, last = weights.P
        return [[first] * self.width, *self.table(between), [last] * self.width]

    def arrivals(self, weights: Weights) -> Sequence[Any]:
        """P just before a sample."""
        return weights.P[1:] if self.schedule.discrete else weights.P[-1:]

    def estimates(self, weights: Weights) -> Sequence[Any]:
        """The P whose hull holds it whenever there is an estimate."""
        return weights.P[:-1] if self.schedule.discrete else weights.P


def flow_forms(grid: Grid, maps: Maps, weights: Weights, rate: Any, number: Any) -> Iterator[Any]:
    """Those that must be negative between samples, in the arithmetic of `number`."""
    e, w, P, T = maps.e, maps.w, grid.P(weights), grid.table(weights.T)
    X = [*grid.table(weights.X), [weights.X[0] * 0] * grid.width]
    V = [
        [_form(e, p, e) + _form(e, x, w) * 2 for p, x in zip(*node, strict=True)]
        for node in zip(P, X, strict=True)
    ]
    supplies = [_form(w, Lambda, w) for Lambda in weights.Lambda]
    if grid.schedule.discrete:
        for motion, k in itertools.product(maps.motions, range(grid.pieces)):
            change = _form(motion.rate, P[k + 1][0], motion.rate) - V[k][0] - supplies[k]
            yield change + (V[k][0] - maps.supply) * rate + maps.sector(T[k][0], motion)
        return
    lengths = [number(h) / grid.pieces for h in (grid.schedule.shortest, grid.schedule.longest)]
    across = range(grid.width)
    for piece in range(grid.pieces):
        by_clock = [bernstein_slope([V[2 * piece + k][a] for k in range(3)]) for a in across]
        for motion, k in itertools.product(maps.motions, range(3)):
            node = 2 * piece + k
            fixed = [by_clock[a][k] + maps.sector(T[node][a], motion) for a in across]
            moving = [
                (_form(e, P[node][a], motion.rate) + _form(motion.rate, X[node][a], w)) * 2
                + (V[node][a] - maps.supply) * rate
                for a in across
            ]
            for column in range(grid.columns):
                form = -supplies[(3 * piece + k) * grid.columns + column]
                for a, end, share, whole in bernstein_pairs(grid.width - 1, 1, column):
                    form = form + (fixed[a] + moving[a] * lengths[end]) * (number(share) / whole)
                yield form


def jump_forms(
    grid: Grid, maps: Maps, before: Weights, after: Weights, square: Any, share: Any
) -> Iterator[Any]:
    """Those that must be negative at a sample. `square` is c' c."""
    for motion, P in itertools.product(maps.motions, grid.arrivals(before)):
        kept = _form(maps.e, P, maps.e) * (1 - share) + maps.supply * share
        following = _form(motion.rate, after.P[0] + square, motion.rate)
        yield following - kept + maps.sector(after.jump_T, motion)


class Hybrid:
    """The error system, with an input on each row of f and h."""

    def __init__(self, proof: SampledProof):
        self.proof, self.schedule = proof, proof.clock.schedule
        self.size, self.order = proof.system.plant.size, proof.system.order
        self._rows = sp.ImmutableMatrix.eye(proof.system.plant.A.rows)

    @cached_property
    def flow(self) -> ErrorSystem:
        return self.proof.system.flow(self._rows)

    @cached_property
    def jumps(self) -> list[ErrorSystem]:
        return [self.proof.system.jump(phase.gain, self._rows) for phase in self.proof.phases]

    def loops(self, between: Array, at_samples: Array, at_vertices: bool) -> list[Loop]:
        """That of the flow and then those of the jumps, under these columns of inputs."""
        jumps = (Loop(jump, [at_samples], at_vertices) for jump in self.jumps)
        return [Loop(self.flow, [between], at_vertices), *jumps]

    def noise(self, sources: Sequence[Source]) -> tuple[Array, list[int]]:
        """A column for each source, and those that enter between the samples."""
        columns = np.column_stack([source.effect.middle for source in sources])
        return columns, np.flatnonzero(columns[: self.size].any(axis=0)).tolist()


def prove_peak(hybrid: Hybrid, columns: Array, record: Record) -> list[float]:
    """For each state, a bound on the lasting |z| / sup|w| under d = columns w, at all times.

    V falls to sup|w|^2. The inverse is convex, so the coefficients of P are the worst.
    """
    loops = hybrid.loops(columns, columns, entry(record, "at_vertices", bool))
    rate, shares = positive_number(record, "rate"), array(record, "shares", len(hybrid.jumps))
    if not ((shares > 0) & (shares <= 1)).all() or (hybrid.schedule.discrete and rate > 1):
        raise damaged("shares", "above 0 and at most 1, as is the rate in discrete time")
    with precision():
        grid, phases = _read(hybrid, loops, record, is_peak=True)
        _prove(grid, loops, phases, arb_mat(hybrid.order, hybrid.order), rate, shares)
        rows = ball_matrix(np.eye(hybrid.size, hybrid.order))
        reaches = [
            rows * definite(P).solve(rows.transpose(), nonstop=True)
            for weights in phases
            for P in grid.estimates(weights)
        ]
        return [max(above(upper_root(R[i, i])) for R in reaches) for i in range(hybrid.size)]


def prove_mean_square(hybrid: Hybrid, sources: Sequence[Source], record: Record) -> list[float]:
    """For each state, a bound on its lasting RMS error just after the samples.

    It follows from one on z = c e, where the diagonal c' c weighs one state or several.
    The noise B w that a sample brings is independent of the error before it, and of the slopes of
    h. So it stays out of the jump's inequality, and adds the mean of V + z^2 at e = B w.
    """
    columns, moving = hybrid.noise(sources)
    if ((diagonal := array(record, "weights", hybrid.size)) < 0).any():
        raise damaged("weights", "at least 0")
    loops = hybrid.loops(columns[:, moving], columns[:, :0], entry(record, "at_vertices", bool))
    with precision():
        grid, phases = _read(hybrid, loops, record, is_peak=False)
        square = ball_matrix(np.diag(np.pad(diagonal, (0, hybrid.order - hybrid.size))))
        _prove(grid, loops, phases, square, 0.0, np.zeros(len(phases)))
        mean = arb(0)
        for weights, jump in zip(phases, hybrid.jumps, strict=True):
            B = ball_matrix(jump.B) * ball_matrix(columns)
            brought = _form(B, definite(weights.P[0]) + square, B)
            crossed = [B.transpose() * X for X in weights.X[: grid.width]]
            for j, source in enumerate(sources):
                cost = brought[j, j]
                if j in moving:
                    place = moving.index(j)
                    cost += 2 * arb(max(above(X[j, place]) for X in crossed))
                    b = ball_matrix(hybrid.flow.B) * ball_matrix(columns[:, [j]])
                    cost += _flow_cost(grid, weights, place, b if source.is_on_a_rate else None)
                mean += cost * arb(source.deviation) ** 2 / len(phases)
        return [above(upper_root(mean / arb(c))) if c else math.inf for c in diagonal.tolist()]


def _flow_cost(grid: Grid, weights: Weights, place: int, b: arb_mat | None) -> arb:
    """The most that a step adds to the mean of V, per unit of a source's variance.

    Noise on a rate enters by `b`. Held, its variance goes with 1 / h, and the unit is that of the
    shortest step. Were it white, Ito's rule would give it the mean of b' P b. The larger counts.
    """
    entries = [Lambda[place, place] for Lambda in weights.Lambda]
    if grid.schedule.discrete:  # a sample may come after any of the steps
        return sum((arb(max(above(entry), 0.0)) for entry in entries), arb(0))
    held = [sum(entries[i :: grid.columns], arb(0)) / 3 for i in range(grid.columns)]
    if b is None:
        return arb(max(map(above, held)))
    low, high = arb(grid.schedule.shortest), arb(grid.schedule.longest)
    steps = [low + (high - low) * i / grid.width for i in range(grid.columns)]
    costs = [cost * low / h for cost, h in zip(held, steps, strict=True)]
    P = grid.P(weights)
    for a in range(grid.width):
        squares = (_form(b, P[2 * i + k][a], b)[0, 0] for i in range(grid.pieces) for k in range(3))
        costs.append(arb(max(above(sum(squares, arb(0))), 0.0)) * low * high / grid.rows)
    return arb(max(map(above, costs)))


def _prove(
    grid: Grid, loops: list[Loop], phases: list[Weights], square: Any, rate: float, shares: Array
) -> None:
    flow, *jumps = map(Maps.of, loops)
    for k, (weights, jump) in enumerate(zip(phases, jumps, strict=True)):
        between = flow_forms(grid, flow, weights, arb(rate), arb)
        at_sample = jump_forms(grid, jump, phases[k - 1], weights, square, arb(float(shares[k])))
        for form in itertools.chain(at_sample, between):
            require_negative(form)


def _read(
    hybrid: Hybrid, loops: list[Loop], record: Record, *, is_peak: bool
) -> tuple[Grid, list[Weights]]:
    schedule, pieces = hybrid.schedule, stored_count(record, "pieces", MOST_PIECES)
    if schedule.discrete and pieces != schedule.max_dt:
        raise damaged("pieces", "max_dt in discrete time")
    grid, stored = Grid(schedule, pieces), entry(record, "phases", list)
    if len(stored) != schedule.phases:
        raise damaged("phases", "one for each sample until the periods repeat")
    flow, order, counts = loops[0], hybrid.order, grid.counts

    def matrices(part: Record, key: str, *shape: int) -> list[arb_mat]:
        if is_peak and key != "P":
            return [arb_mat(*shape)] * counts[key]
        return list(map(ball_matrix, array(part, key, counts[key], *shape)))

    return grid, [
        Weights(
            list(map(symmetric, matrices(part, "P", order, order))),
            matrices(part, "X", order, flow.inputs),
            matrices(part, "Lambda", flow.inputs, flow.inputs),
            read_multipliers(part, "T", counts["T"], flow.sectors),
            read_multipliers(part, "jump_T", 1, jump.sectors)[0],
        )
        for part, jump in zip(stored, loops[1:], strict=True)
    ]
