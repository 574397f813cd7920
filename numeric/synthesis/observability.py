"""Points of the domain at which the plant's own linearisation hides a mode. They are found
numerically, and finding none shows nothing."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
import sympy as sp

from ...codegen.expressions import bind, to_casadi
from ...symbolic.language.constants import Array
from ...symbolic.model import Model, nominal_rows
from ..plant.guesses import centre, ends
from ..plant.scales import scales
from .modes import hautus_test, moved_states

_SPREAD, _STARTS, _MOST_STEPS, MOST_STATES = 32, 8, 40, 24
#: In natural sizes: what is near enough to be polished, what is rounding, and a step away.
_NEAR, _NOTHING, _ASIDE = 1e-4, 1e-10, 0.02


@dataclass(frozen=True)
class UnobservablePoint:
    values: Mapping[str, float]
    #: Those that the hidden mode moves.
    states: tuple[str, ...]
    is_equilibrium: bool

    def __str__(self) -> str:
        return ", ".join(f"{name} = {value:.15g}" for name, value in self.values.items())


class UnobservablePoints:
    """Least squares on the Hautus test, (A - pole I) v = 0 and C v = 0 with |v| = 1, over the
    point, v, and the poles that die no faster than `decay`."""

    def __init__(self, model: Model, decay: float):
        self.model, sizes, size = model, scales(model), len(model.states)
        self._rows = rows = sp.Matrix(nominal_rows(model))
        self.names = [*model.states, *(name for name in (*model.inputs, model.t) if rows.has(name))]
        spans = [high - low for low, high in (ends(model, name) for name in self.names[size:])]
        self.units = np.array([*sizes.states, *(s / 2 if 0 < s < math.inf else 1 for s in spans)])
        self.least = -decay / sizes.rate
        at, v = ca.SX.sym("at", len(self.names)), ca.SX.sym("v", size, 2)
        values = to_casadi(rows, bind(self.names, at * self.units))
        values /= np.concatenate([sizes.states * sizes.rate, sizes.outputs])
        slopes, pole = ca.jacobian(values, at)[:, :size], ca.SX.sym("pole", 2)
        a, b = pole[0], pole[1]
        if model.discrete:
            a, b = ca.exp(a) * ca.cos(b), ca.exp(a) * ca.sin(b)
        turned = v @ ca.blockcat([[a, b], [-b, a]])
        miss = ca.vec(slopes @ v - ca.vertcat(turned, ca.SX.zeros(len(sizes.outputs), 2)))
        motion = values[:size] - at[:size] * model.discrete
        unknowns, weight = ca.vertcat(at, pole, ca.vec(v)), ca.SX.sym("weight")
        miss = ca.vertcat(miss, ca.sumsqr(v) - 1, weight * motion)
        self._miss = ca.Function("miss", [unknowns, weight], [miss])
        self._slope = ca.Function("slope", [unknowns, weight], [ca.jacobian(miss, unknowns)])
        self._at = ca.Function("at", [at], [slopes, motion])
        #: By whether the plant must rest too, the variables that bear on the result.
        self._used = [ca.which_depends(ca.vec(part), at, 1, False) for part in (slopes, values)]

    def find(
        self, box: Mapping[sp.Symbol, tuple[float, float]] | None = None
    ) -> UnobservablePoint | None:
        """In the domain, preferring an equilibrium, or else anywhere in a narrower `box`."""
        limits = [(box or {}).get(name) or ends(self.model, name) for name in self.names]
        lows, highs = np.array(limits).T / self.units
        middle = np.array(list(map(centre, lows, highs)))
        first, last = (np.where(np.isfinite(end), end, middle + reach)
                       for end, reach in ((lows, -math.pi), (highs, math.pi)))  # fmt: skip
        spread = np.random.default_rng(0).uniform(first, last, (_SPREAD, len(lows)))
        spread[0] = (first + last) / 2
        # No descent leads into a flat stretch, so starts that lie in one come first.
        starts = np.array(sorted(spread, key=lambda point: self._hautus(point)[0] > 0)[:_STARTS])
        for rests in (False,) if box or self.model.t in self.names else (True, False):
            ends_of_descents = (self._descend(start, lows, highs, rests) for start in starts)
            for point in itertools.chain(
                () if rests else self._crossings(starts), ends_of_descents
            ):
                if point is not None and self._fault(point, rests) < _NEAR:
                    point = self._rounded(point, lows, highs, rests)
                    if self._is_a_zero(point, spread, rests):
                        return self._described(point, rests)
        return None

    def _crossings(self, points: Array) -> Iterator[Array]:
        """Where an entry of the Jacobian changes sign. A descent may be drawn to one that fades."""
        from scipy.optimize import brentq

        def entry(share: float, index: int, first: Array, last: Array) -> float:
            return float(
                np.nan_to_num(self._at(first + share * (last - first))[0].full().flat[index])
            )

        entries = np.nan_to_num([self._at(point)[0].full().ravel() for point in points])
        for index in np.flatnonzero(entries.min(axis=0) * entries.max(axis=0) < 0)[:_MOST_STEPS]:
            first, last = points[entries[:, index].argmin()], points[entries[:, index].argmax()]
            if entry(0, index, first, last) * entry(1, index, first, last) < 0:
                share = brentq(entry, 0, 1, (index, first, last), xtol=1e-15, disp=False)
                yield first + share * (last - first)

    def _hautus(self, point: Array) -> tuple[float, complex, Array]:
        """The least distance from losing rank, with its pole and shape."""
        slopes, size = self._at(point)[0].full(), len(self.model.states)
        if not np.isfinite(slopes).all():
            return math.inf, 0j, np.zeros(size)
        poles = np.linalg.eigvals(slopes[:size]).astype(complex)
        poles = np.log(poles[poles != 0]) if self.model.discrete else poles
        found = []
        for pole in (0j, *(np.maximum(poles.real, self.least) + 1j * poles.imag)):
            value = np.exp(pole) if self.model.discrete else pole
            distance, shape = hautus_test(slopes[:size], slopes[size:], value)
            found.append((distance, pole, shape))
        return min(found, key=lambda each: each[0])

    def _fault(self, point: Array, rests: bool) -> float:
        motion = float(np.abs(self._at(point)[1].full()).max()) if rests else 0.0
        return float(np.nan_to_num(self._hautus(point)[0] + motion, nan=math.inf))

    def _descend(self, start: Array, lows: Array, highs: Array, rests: bool) -> Array | None:
        from scipy.optimize import least_squares

        _, pole, shape = self._hautus(start)
        guess = np.array([*start, pole.real, pole.imag, *shape.real, *shape.imag])
        open_ends = np.full(len(guess) - len(start) - 1, np.inf)
        least, most = np.array([[*lows, self.least, *-open_ends], [*highs, np.inf, *open_ends]])
        free = most - least > 1e-9

        def at(function: ca.Function, values: Array) -> Array:
            guess[free] = values
            return np.asarray(function(guess, rests).full())

        try:
            with np.errstate(all="ignore"):
                fit = least_squares(
                    lambda z: at(self._miss, z).ravel(),
                    guess[free],
                    lambda z: np.nan_to_num(at(self._slope, z)[:, free], posinf=0, neginf=0),
                    (least[free], most[free]),
                    max_nfev=_MOST_STEPS, xtol=1e-15, gtol=1e-15, ftol=1e-6,
                )  # fmt: skip
        except (ValueError, np.linalg.LinAlgError):  # the model has no value there
            return None
        guess[free] = fit.x
        return guess[: len(start)]

    def _rounded(self, point: Array, lows: Array, highs: Array, rests: bool) -> Array:
        """The search only creeps towards an end of the domain or a double root."""
        for index, unit in [*enumerate(self.units)] * 2:
            short = [float(f"{point[index] * unit:.{digits}g}") / unit for digits in (2, 4)]
            allowed = max(self._fault(point, rests), 1e-15)
            for value in (0, lows[index], highs[index], *short):
                trial = np.where(np.arange(len(point)) == index, value, point)
                is_near = (
                    abs(value - point[index]) < _ASIDE and lows[index] <= value <= highs[index]
                )
                if is_near and self._fault(trial, rests) <= allowed:
                    point = trial
                    break
        return point

    def _is_a_zero(self, point: Array, others: Array, rests: bool) -> bool:
        """A coupling that only fades, as exp(-x) does, is as small a step away."""
        if not self._fault(point, rests) < _NOTHING:
            return False
        if all(self._hautus(other)[0] < 1e-14 for other in others):
            return True
        # A dead zone or a flat stretch of a table is exactly flat. These only round to that.
        slopes, *elsewhere = (np.abs(self._at(each)[0].full()) for each in (point, *others))
        vanished = np.flatnonzero(((slopes < _NOTHING) & np.any(elsewhere, axis=0)).any(axis=1))
        may_fade = any(self._rows[int(row)].has(sp.exp, sp.tanh, sp.erf) for row in vanished)
        if len(vanished) and not may_fade and not slopes[slopes < _NOTHING].any():
            return True
        steps = (_ASIDE * (other - point) for other in others[:_STARTS])
        aside = max(self._hautus(point + step)[0] for step in steps)
        return aside > 1e-13 and self._hautus(point)[0] < 1e-6 * aside

    def _described(self, point: Array, rests: bool) -> UnobservablePoint:
        states = moved_states(self.model, self._hautus(point)[2], 1e-3)
        values = zip(self.names, point.tolist(), self.units.tolist(), strict=True)
        named = {
            name.name: round(value * unit, 5 - math.floor(math.log10(unit))) + 0.0
            for name, value, unit in itertools.compress(values, self._used[rests])
        }
        return UnobservablePoint(named, states, rests)
