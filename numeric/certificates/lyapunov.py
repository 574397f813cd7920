"""Proofs of Lyapunov inequalities for given matrices, in ball arithmetic. No solver is involved."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ...errors import CertificateError
from ...symbolic.language.constants import Array, above, ball, mutable, precision, sign_of
from ...symbolic.lure.slopes import MAX_VERTICES, SlopeBox
from ...symbolic.ranges.balls import (
    SMALL_ORDER,
    Balls,
    ball_matrix,
    inverse_form,
    is_positive_definite,
    largest_eigenvalue,
    magnitudes,
    midpoints,
    part,
    placed,
    product,
    products,
    total,
    totals,
)
from ...symbolic.ranges.float_balls import FloatBalls, Undecided

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: Up to this order, Arb takes over where doubles cannot decide.
_MOST_FOR_ARB = 250
#: Up to this order, it does so too where their rounding would widen a bound by more than this
#: share. Such a file may have been proved in Arb, and its claims have ten times that headroom.
_MOST_KEPT_TIGHT, _TIGHT = 90, 1e-4


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    """e' = A e + G p + B d, where p_c = slope_c(t) (H e + D d)_c. All entries are exact.

    In discrete time the left side is the next e. The slopes stay within `box`.
    """

    A: sp.MatrixBase
    G: sp.MatrixBase
    H: sp.MatrixBase
    B: sp.MatrixBase
    D: sp.MatrixBase
    box: SlopeBox
    discrete: bool = False


class _Forms:
    """P, and V' as quadratic forms in (e, p, d), in one kind of balls."""

    def __init__(self, system: ErrorSystem, P: sp.Matrix, sector: _Sector | None, in_arb: bool):
        self._system, self._sector, self._in_arb = system, sector, in_arb
        self.P = self.enclose(P)

    def enclose(self, matrix: Any) -> Balls:
        if not self._in_arb:
            return FloatBalls.around(matrix)
        return matrix if isinstance(matrix, arb_mat) else ball_matrix(matrix)

    def inverse_form(self, matrix: Balls, columns: Balls) -> Balls:
        return inverse_form(matrix, columns, _TIGHT if self.P.nrows() <= _MOST_KEPT_TIGHT else 1)

    def __iter__(self) -> Iterator[Balls]:
        """Large forms at many vertices would fill the memory, and are made anew."""
        is_kept = self._sector or self.P.nrows() <= SMALL_ORDER or not self._system.box.varying
        return iter(self._kept) if is_kept else self._at_vertices()

    @cached_property
    def _kept(self) -> list[Balls]:
        return [self._in_sector(self._sector)] if self._sector else list(self._at_vertices())

    def _change(self, motion: Balls) -> Balls:
        """V' (or the next V) as a quadratic form, where e' = motion * (e, p, d)."""
        if self._system.discrete:
            return motion.transpose() * self.P * motion
        half = placed(self.P * motion, motion.ncols(), motion.ncols())
        return half + half.transpose()

    def _at_vertices(self) -> Iterator[Balls]:
        system, enclose = self._system, self.enclose
        fixed, rows = enclose(_joined(system.A, system.B)), enclose(_joined(system.H, system.D))
        columns = enclose(system.G)
        for slopes in proof_vertices(system.box):
            yield self._change(
                fixed + columns * enclose(np.diag(slopes)) * rows if slopes else fixed
            )

    def _in_sector(self, sector: _Sector) -> Balls:
        system, enclose, box, order = self._system, self.enclose, self._system.box, self.P.nrows()
        arguments = enclose(_joined(system.H, sp.zeros(len(box), len(sector.channels)), system.D))
        shifted = mutable(system.G).extract(range(order), sector.channels)
        motion = enclose(_joined(system.A, shifted, system.B))
        size = motion.ncols()
        weights, corner = sp.zeros(size, len(box)), sp.zeros(size, size)
        for place, channel in enumerate(sector.channels, order):
            width = sp.Rational(box.highs[channel]) - sp.Rational(box.lows[channel])
            weights[place, channel] = tau = sector.multipliers[channel]
            corner[place, place] = -tau / width
        half = enclose(corner)
        if len(box):
            motion += enclose(system.G) * enclose(np.diag(box.anchors)) * arguments
            half += enclose(weights) * arguments
        return self._change(motion) + half + half.transpose()


@dataclass(frozen=True, eq=False)
class _Sector:
    #: Those whose slope varies within finite ends.
    channels: list[int]
    multipliers: Sequence[sp.Expr]


def _in_balls(
    statement: Callable[Concatenate[Lyapunov, _Forms, _Arguments], _Result],
) -> Callable[Concatenate[Lyapunov, _Arguments], _Result]:
    """Gives a method its forms: in doubles for a large P, and in Arb where those cannot decide."""

    @wraps(statement)
    def proved(self: Lyapunov, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        with precision():
            if self._size > SMALL_ORDER:
                with suppress(Undecided):
                    return statement(self, self._in_doubles, *given, **named)
            if self._size > _MOST_FOR_ARB:
                raise CertificateError(
                    "the Lyapunov inequality is too near to failing, or P too badly conditioned, "
                    f"to be proved at {self._size} states. Design for a lower decay."
                )
            return statement(self, self._in_arb, *given, **named)

    return proved


class Lyapunov:
    """V = e' P e, proved at the vertices or, given `multipliers`, by the circle criterion.

    At each vertex of the slopes, with A_v = A + G diag(slopes) H:

        A_v' P + P A_v + 2 decay P < 0,   or in discrete time   A_v' P A_v - exp(-2 decay) P < 0.

    With each slope shifted to [0, width], A_0 at the lower ends, and T = diag(multipliers):

        [ A_0' P + P A_0 + 2 decay P     P G + H' T   ]
        [ G' P + T H                    -2 T / width  ]  < 0.

    An infinite width needs P G_c = -T_c H_c' exactly (+ for a slope that is bounded above).
    """

    def __init__(
        self, system: ErrorSystem, P: sp.MatrixBase, multipliers: Sequence[sp.Expr] | None = None
    ):
        self._system, self._P, self._size = system, mutable(P), P.rows
        #: The inputs that reach a channel of infinite slope, and so have no finite gain.
        self._unbounded: set[int] = set()
        self._sector = None
        if multipliers is None:
            proof_vertices(system.box)
        else:
            self._sector = self._checked_sector(multipliers)
        if self._P.T != self._P or not self._is_definite():
            raise CertificateError("P is not symmetric and positive definite.")

    @cached_property
    def _in_doubles(self) -> _Forms:
        return _Forms(self._system, self._P, self._sector, in_arb=False)

    @cached_property
    def _in_arb(self) -> _Forms:
        return _Forms(self._system, self._P, self._sector, in_arb=True)

    @_in_balls
    def _is_definite(self, forms: _Forms) -> bool:
        return is_positive_definite(forms.P)

    def _checked_sector(self, multipliers: Sequence[sp.Expr]) -> _Sector:
        system, box = self._system, self._system.box
        if any(sign_of(tau) not in (0, 1) for tau in multipliers):
            raise CertificateError("a multiplier is negative.")
        if box.without_sector(system.discrete):
            raise CertificateError("a slope has no bound.")
        if unbounded := box.unbounded:
            sides, weights = (sp.zeros(len(box), len(unbounded)) for _ in range(2))
            for place, channel in enumerate(unbounded):
                sides[channel, place] = int(box.sides[channel])
                weights[channel, place] = multipliers[channel]
            residual = self._P * (mutable(system.G) * sides) + mutable(system.H).T * weights
            if any(sign_of(entry) != 0 for entry in residual.values()):
                raise CertificateError("a term of unbounded slope does not cancel exactly in V'.")
            self._unbounded = {column for row, column in system.D.todok() if row in unbounded}
        return _Sector(sorted({*box.varying} - {*unbounded}), multipliers)

    def _demand(self, decay: float | sp.Expr) -> arb:
        """The factor on V in V' + 2 decay V, or in V(next) - exp(-2 decay) V."""
        rate = ball(sp.Rational(decay))
        return -(-2 * rate).exp() if self._system.discrete else 2 * rate

    def _slack(self, form: Balls, added: Balls, decay: float | sp.Expr | None) -> Balls:
        """The part in (e, p) of V' + e' added e, which must be negative, with its sign turned."""
        count = form.nrows() - self._system.B.cols
        slack = -(part(form, range(count), range(count)) + placed(added, count, count))
        if not is_positive_definite(slack):
            which = "" if decay is None else f" for decay {float(decay):.6g}"
            raise CertificateError(
                f"the Lyapunov inequality{which} does not hold for this gain, model and domain."
            )
        return slack

    def _needs(
        self, forms: _Forms, added: Balls, decay: float | sp.Expr | None = None
    ) -> Iterator[Balls]:
        """For each form, an N >= 0 with V' + e' added e <= d' N d, by a Schur complement."""
        for form in forms:
            slack = self._slack(form, added, decay)
            free, inputs = range(slack.nrows()), range(slack.nrows(), form.nrows())
            yield part(form, inputs, inputs) + forms.inverse_form(slack, part(form, free, inputs))

    @_in_balls
    def prove_decay(self, forms: _Forms, decay: float | sp.Expr) -> None:
        """Raise unless V falls at least as exp(-2 decay t) when d = 0."""
        added = forms.P * self._demand(decay)
        for form in forms:
            self._slack(form, added, decay)

    @_in_balls
    def input_gains(
        self, forms: _Forms, decay: float | sp.Expr, groups: Sequence[Sequence[int]]
    ) -> list[float]:
        """For each group of inputs, a bound on sqrt(V) / sup|d|, from e = 0 with the others at 0.

        It follows from V' <= -2 decay V + lambda |d|^2, with the least lambda that this P allows.
        """
        supplies = self._supplies(self._needs(forms, forms.P * self._demand(decay), decay), groups)
        return [self._lasting(supply, decay) for supply in supplies]

    @_in_balls
    def rms_gain(self, forms: _Forms, decay: float | sp.Expr, sizes: Array) -> float:
        """A bound on the lasting sqrt(E[V]), where E[d_i^2] <= sizes_i^2 at every instant.

        The inputs may depend in any way on each other, on e and on the slopes.
        """
        if self._unbounded:
            return math.inf
        needs = self._needs(forms, forms.P * self._demand(decay), decay)
        largest = reduce(np.maximum, map(magnitudes, needs))
        supply = total(*products(totals(products(largest, sizes[:, None])), sizes).tolist())
        return self._lasting(supply, decay)

    def _lasting(self, supply: float, decay: float | sp.Expr) -> float:
        """The root of the V at which its decay balances this supply."""
        beta = self._demand(decay) + (1 if self._system.discrete else 0)
        return above((arb(supply) / beta).sqrt()) if supply else 0.0

    @_in_balls
    def supplies(
        self, forms: _Forms, added: arb_mat, groups: Sequence[Sequence[int]] = ()
    ) -> list[float]:
        """Prove V' + e' added e <= lambda |d|^2, and give lambda for each group of inputs.

        In discrete time the next V stands for V'. This serves a P that changes with time: `added`
        then holds its rate, or the P of the step before.
        """
        enclosed = forms.enclose(added)
        if groups:
            return self._supplies(self._needs(forms, enclosed), groups)
        for form in forms:
            self._slack(form, enclosed, None)
        return []

    def _supplies(self, needs: Iterable[Balls], groups: Sequence[Sequence[int]]) -> list[float]:
        supplies = [0.0] * len(groups)
        for needed in needs:
            supplies = list(map(max, supplies, (self._supply(needed, group) for group in groups)))
        return supplies

    def _supply(self, needed: Balls, group: Sequence[int]) -> float:
        if self._unbounded.intersection(group):
            return math.inf
        if len(group) < 2:
            return above(needed[group[0], group[0]]) if group else 0.0
        return largest_eigenvalue(part(needed, group, group))

    @_in_balls
    def readout_norm(self, forms: _Forms, readout: sp.MatrixBase | None = None) -> float:
        """A bound on |readout e| / sqrt(V). The default readout is the identity."""
        rows = forms.enclose(np.eye(self._size) if readout is None else readout)
        return _root(largest_eigenvalue(forms.inverse_form(forms.P, rows.transpose())))

    @_in_balls
    def readout_norms(self, forms: _Forms, readout: sp.MatrixBase) -> list[float]:
        """`readout_norm` for each row on its own."""
        squares = forms.inverse_form(forms.P, forms.enclose(readout).transpose())
        return [_root(above(squares[row, row])) for row in range(readout.rows)]

    @_in_balls
    def initial_norm(self, forms: _Forms, embedding: sp.MatrixBase | None = None) -> float:
        """A bound on sqrt(V) / |z| where e = embedding z. The default embedding is the identity."""
        columns = forms.enclose(np.eye(self._size) if embedding is None else embedding)
        return _root(largest_eigenvalue(columns.transpose() * forms.P * columns))

    @_in_balls
    def ratio(self, forms: _Forms, other: Lyapunov) -> float:
        """A bound on sqrt(the other's V / this V), at the same error."""
        # The bound holds in any coordinates; these make the estimate accurate.
        change = forms.enclose(np.diag(midpoints(forms.P).diagonal() ** -0.5))
        others = forms.enclose(other._P)
        mine, theirs = (midpoints(change * P * change) for P in (forms.P, others))
        estimate = float(np.linalg.eigvals(np.linalg.solve(mine, theirs)).real.max())
        for slack in (1e-9, 1e-5, 1.0) if self._size <= SMALL_ORDER else (1e-4, 1.0):
            bound = estimate * (1 + slack)
            if is_positive_definite(forms.P * arb(bound) - others):
                return _root(bound)
        return product(self.readout_norm(), other.initial_norm())


def proof_vertices(box: SlopeBox) -> Iterator[list[float]]:
    if box.unbounded:
        raise CertificateError("a slope has no bound, so the vertices do not exist.")
    if box.vertex_count > MAX_VERTICES:
        raise CertificateError(f"the proof would need more than {MAX_VERTICES} vertices.")
    return box.vertices()


def _root(bound: float) -> float:
    return above(arb(max(bound, 0.0)).sqrt())


def _joined(*matrices: sp.MatrixBase) -> sp.Matrix:
    return sp.Matrix.hstack(*map(mutable, matrices))
