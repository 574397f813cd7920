"""Proved bounds on the excitation by regressors that are functions of time.

The error obeys e' = -Gamma M e, where M is the sum of slope J' J over the outputs. With
Gamma = W W' and the error measured as |inverse(W) e|, what counts is the Gramian: W' M W, summed
over a window.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import acb, arb, arb_mat

from ....errors import InputError
from ....symbolic.language.constants import above, ball, precision
from ....symbolic.persidskii.algebra import Ranges, ignoring_float_flags, middle_and_radius
from ....symbolic.ranges.balls import ball_matrix, largest_eigenvalue, midpoints, spectral_norm
from ....symbolic.ranges.enclosures import value_range
from ....symbolic.ranges.intervals import ZERO, Interval, enclose
from ....symbolic.ranges.tapes import Tape
from .regressors import Regressors

_MAX_HARMONICS = 400
_CELLS_A_TURN, _MAX_CELLS = 1000, 8000
# Bounding an expression that switches takes a hundred times longer.
_SWITCHING_CELLS = 200

#: The coefficient of exp(i w t) for each frequency w.
_Series = dict[sp.Expr, acb]


class Gramian(NamedTuple):
    """For every window of this length and all slopes."""

    window: float
    least_eigenvalue: float
    frobenius_norm: float


class _NoSeriesError(Exception):
    pass


def _frequency(angle: sp.Expr, time: sp.Symbol) -> sp.Expr | None:
    phase, rest = sp.expand_mul(angle).as_independent(time, as_Add=True)
    frequency = sp.expand(rest / time)
    return None if frequency.free_symbols or phase.free_symbols else frequency


def _times(first: _Series, second: _Series) -> _Series:
    found: _Series = defaultdict(acb)
    for one, a in first.items():
        for other, b in second.items():
            found[one + other] += a * b
    if len(found) > _MAX_HARMONICS:
        raise _NoSeriesError
    return found


def _series(value: sp.Expr, time: sp.Symbol) -> _Series:
    if not value.free_symbols:
        return {sp.S.Zero: acb(ball(value))}
    if value.is_Add:
        found: _Series = defaultdict(acb)
        for summand in value.args:
            for frequency, weight in _series(summand, time).items():
                found[frequency] += weight
        return found
    if value.is_Mul:
        return reduce(_times, (_series(factor, time) for factor in value.args))
    if value.is_Pow and value.exp.is_Integer and 0 < value.exp < _MAX_HARMONICS:
        return reduce(_times, [_series(value.base, time)] * int(value.exp))
    if isinstance(value, sp.sin | sp.cos) and (frequency := _frequency(value.args[0], time)):
        half = acb(0, ball(value.args[0].xreplace({time: sp.S.Zero}))).exp() / 2
        half *= acb(0, -1) if isinstance(value, sp.sin) else 1
        return {frequency: half, -frequency: half.conjugate()}
    raise _NoSeriesError


def _frobenius(*matrices: arb_mat) -> arb:
    return arb(above(sum(((m.transpose() * m).trace() for m in matrices), arb(0)))).sqrt()


def _least_eigenvalue(matrix: arb_mat) -> float:
    return -largest_eigenvalue(-matrix)


class Harmonics:
    """Regressors and slopes that are sums of sinusoids. Their frequencies need no common period."""

    kind = "harmonics"

    def __init__(self, regressors: Regressors):
        self._regressors = regressors
        with precision():
            self._least, self._most = (
                self._spectrum(regressors.least),
                self._spectrum(regressors.most),
            )
        self.mean = midpoints(self._least[sp.S.Zero][0])
        self.frequencies = sorted({abs(float(w)) for w in (*self._least, *self._most)} - {0})

    def _spectrum(self, slopes: Iterable[sp.Expr]) -> dict[sp.Expr, tuple[arb_mat, arb_mat]]:
        """The real and imaginary parts of M's coefficient at each frequency."""
        J, model = self._regressors.J, self._regressors.form.model
        size = J.cols
        found: dict[sp.Expr, tuple[arb_mat, arb_mat]] = defaultdict(
            lambda: (arb_mat(size, size), arb_mat(size, size))
        )
        for output, slope in enumerate(slopes):
            row, weight = [_series(v, model.t) for v in J[output, :]], _series(slope, model.t)
            for i, j in np.ndindex(size, size):
                for frequency, value in _times(_times(row[i], row[j]), weight).items():
                    if model.discrete and (frequency / (2 * sp.pi)).is_Integer:
                        frequency = sp.S.Zero
                    found[frequency][0][i, j] += value.real
                    found[frequency][1][i, j] += value.imag
        return found

    def gramians(self, W: arb_mat, windows: Iterable[float]) -> list[Gramian]:
        """The mean times the window, give or take what each sinusoid can add up to."""
        discrete = self._regressors.form.model.discrete

        def turned(matrix: arb_mat) -> arb_mat:
            return W.transpose() * matrix * W

        def ripple(sizes: list[tuple[arb, arb]], length: arb) -> arb:
            found = arb(0)
            for half, size in sizes:
                left = abs((half * length).sin() / (half.sin() if discrete else half))
                found += size * min(above(left), above(length))
            return found

        with precision():
            below, over = (
                [(ball(w) / 2, _frobenius(*map(turned, parts))) for w, parts in s.items() if w != 0]
                for s in (self._least, self._most)
            )
            least = _least_eigenvalue(turned(self._least[sp.S.Zero][0]))
            most = _frobenius(turned(self._most[sp.S.Zero][0]))
            return [
                Gramian(
                    window,
                    -above(ripple(below, arb(window)) - arb(window) * least),
                    above(ripple(over, arb(window)) + arb(window) * most),
                )
                for window in windows
            ]


def _frequencies(value: sp.Basic, time: sp.Symbol) -> set[sp.Expr]:
    """Those of the angles through which alone the value depends on time."""
    if value == time:
        raise _NoSeriesError
    if isinstance(value, sp.sin | sp.cos | sp.tan) and (found := _frequency(value.args[0], time)):
        return {abs(found)}
    return set().union(*(_frequencies(part, time) for part in value.args))


class Cycle:
    """Periodic regressors of any shape, enclosed on the cells of one period."""

    kind = "cycle"

    def __init__(self, regressors: Regressors):
        model = regressors.form.model
        everything = sp.Tuple(*regressors.J, *regressors.least, *regressors.most)
        frequencies = sorted(_frequencies(everything, model.t), key=float)
        ratios = [sp.expand(frequency / frequencies[0]) for frequency in frequencies]
        if not ratios or not all(ratio.is_Rational for ratio in ratios):
            raise _NoSeriesError
        period = 2 * sp.pi / frequencies[0] * math.lcm(*(ratio.q for ratio in ratios))
        turns = round(float(period * frequencies[-1] / (2 * sp.pi)))
        if turns > _MAX_CELLS / 40 or (
            model.discrete and not (period.is_Rational and period.p <= _MAX_CELLS)
        ):
            raise _NoSeriesError
        self._regressors, self._period = regressors, period.p if model.discrete else period
        self._count = int(period.p) if model.discrete else min(_CELLS_A_TURN * turns, _MAX_CELLS)
        bounds = [self._bound(value) for value in everything]
        self._cells = self._enclose(bounds)
        self.window = enclose(sp.S(self._period)).hi
        self.frequencies = [2 * math.pi / self.window]
        self._sums = [_as_balls(cells.sum(axis=0)) for cells in self._cells]
        self.mean = midpoints(self._sums[0]) / self.window

    def _bound(self, value: sp.Expr) -> Callable[[Interval], Interval]:
        model = self._regressors.form.model

        def slowly(cell: Interval) -> Interval:
            ends = sp.Rational(cell.lo), sp.Rational(cell.hi)
            return value_range(value, {model.t: ends}).interval

        try:
            tape = Tape(value, [model.t])
        except InputError:
            self._count = self._count if model.discrete else min(self._count, _SWITCHING_CELLS)
            return slowly
        return lambda cell: tape.value((cell,))

    @ignoring_float_flags
    def _enclose(self, bounds: list[Callable[[Interval], Interval]]) -> list[Ranges]:
        """For the least and the greatest slopes, the integral of M over each cell."""
        outputs, size = self._regressors.J.shape
        width = enclose(sp.S(self._period) / self._count)
        span = 0 if self._regressors.form.model.discrete else 1
        cells = (Interval(k, k + span) * width for k in range(self._count))
        values = np.array([[bound(cell) for bound in bounds] for cell in cells], dtype=object)
        J = values[:, : outputs * size].reshape(-1, outputs, size)
        squares = J[:, :, :, None] * J[:, :, None, :]
        slopes = np.split(values[:, outputs * size :] * width, 2, axis=1)
        return [(squares * slope[:, :, None, None]).sum(axis=1) + ZERO for slope in slopes]

    def gramians(self, W: arb_mat, windows: Iterable[float]) -> list[Gramian]:
        """Whatever is asked, the window is one period."""
        with precision():
            least, most = (W.transpose() * matrix * W for matrix in self._sums)
            return [Gramian(self.window, _least_eigenvalue(least), above(_frobenius(most)))]

    def contraction(self, W: arb_mat) -> float:
        """In continuous time: a bound on what one period leaves of the error.

        A cell's transition is I - A, with A its Gramian, to within |A|^2 / 2. The transitions are
        contractions, so their errors are not amplified on the way.
        """
        if not self._regressors.is_linear:
            return self._contraction_for_all_slopes(W)
        with precision():
            identity = ball_matrix(np.eye(W.nrows()))
            transition, missed = identity, arb(0)
            for cell in self._balls[0]:
                gramian = W.transpose() * cell * W
                middle = gramian.mid()
                transition = (identity - middle) * transition
                missed += _frobenius(gramian - middle) + arb(above(gramian.trace())) ** 2 / 2
            return above(spectral_norm(transition) + missed.expm1())

    def _contraction_for_all_slopes(self, W: arb_mat) -> float:
        """Backwards through the period, e' P e bounds the square of the error at its end.

        A cell's Gramian is M + D with -R <= D <= R, so that, for any c > 0, the P before the cell
        may be P - P M - M P + c R + P R P / c, and 2 |P| |M + R|^2 for the terms of second order.
        """
        with precision():
            P = identity = ball_matrix(np.eye(W.nrows()))
            for cells in reversed(list(zip(*self._balls, strict=True))):
                least, most = (W.transpose() * cell * W for cell in cells)
                PM, R = P * (least + most) / 2, (most - least) / 2
                PRP, size = P * R * P, _frobenius(P)
                # A cell in which the slope is known leaves c free.
                c = math.sqrt(abs(float(PRP.trace())) / (abs(float(R.trace())) + 1e-300)) or 1.0
                P += R * c + PRP / c - PM - PM.transpose()
                middle = ((P + P.transpose()) / 2).mid()
                slack = _frobenius(P - middle) + 2 * size * arb(above(most.trace())) ** 2
                P = middle + identity * above(slack)
            return above(arb(spectral_norm(P)).sqrt())

    @cached_property
    def _balls(self) -> list[list[arb_mat]]:
        """For the least slopes, and for the greatest if they differ."""
        ends = self._cells[: 1 if self._regressors.is_linear else 2]
        return [list(map(_as_balls, cells)) for cells in ends]


def _as_balls(ranges: Ranges) -> arb_mat:
    middles, radii = (values.ravel().tolist() for values in middle_and_radius(ranges))
    return arb_mat(*ranges.shape, list(map(arb, middles, radii)))


Excitation = Harmonics | Cycle


@lru_cache(maxsize=4)
def excitation_of(regressors: Regressors, kind: str) -> Excitation | None:
    """None unless the regressors are of this kind, with bounded slopes of at least 0."""
    if regressors.inputs or not regressors.is_monotone:
        return None
    try:
        return Harmonics(regressors) if kind == Harmonics.kind else Cycle(regressors)
    except (_NoSeriesError, InputError):
        return None


def window_contraction(gramian: Gramian, normaliser: float | None) -> float:
    """A bound on what one window leaves of the error. `normaliser` is None in continuous time.

    V falls by 2 |z|^2, where z = sqrt(slope) J e over the window. Had e stood still, |z|^2 would be
    at least the least eigenvalue times V. The two differ by a causal map of z, whose norm is at
    most the Frobenius norm over sqrt(2).

    A discrete step that is divided by at most `normaliser` has a Gramian that much smaller at
    worst, with a trace of at most 1 - 1 / normaliser, and V falls by (1 + 1 / normaliser) |z|^2.
    No step acts on itself, which takes at least 1 / window off the square of the map's norm.
    """
    if not gramian.least_eigenvalue > 0 or math.inf in (gramian.frobenius_norm, normaliser):
        return 1.0
    share, norm = 1 / arb(normaliser or 1), arb(gramian.frobenius_norm)
    if normaliser:
        steps = arb(gramian.window)
        norm = min(gramian.frobenius_norm, above(steps * (1 - share))) * (1 - 1 / steps).sqrt()
    slip = 1 + norm / arb(2).sqrt()
    left = above(1 - (1 + share) * share * gramian.least_eigenvalue / slip**2)
    return above(arb(max(left, 0.0)).sqrt())
