"""The search for the greatest likelihood of several logs.

It begins with every noise level free and wide first states. The filter then follows the samples
however wrong the parameters are, and trusts the model more as they improve. Last come the levels
that were asked for, and the first states as unknowns of their own.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from ...errors import InputError
from ...symbolic.language.constants import Array, Mask
from ...symbolic.model import algebraic_rows
from ..filters.problem import Problem, estimation_problem
from .likelihood import (
    GAUSSIAN,
    FilterFailedError,
    Innovations,
    Likelihood,
    Places,
    Samples,
    Slopes,
)
from .optimiser import Minimum, minimise
from .result import Estimate
from .statistics import FREEDOM, has_heavy_tails, innovation_score
from .unknowns import Unknowns

#: The least square of a factor on a noise level.
_FLOOR = 1e-14
#: What the filter takes as a first state's deviation, as a share of its standard error. With none,
#: a sensor without noise would make the first sample infinitely likely.
_FIRST_SHARE = 0.1
#: A level so many times its start may stand for a fault in the values.
_SUSPECT = 10
#: A first state is sought in so many rows with a measurement, and only refined in the rest.
_HEAD = 1000


class Search:
    """A point holds the parameters, the levels' squared factors, and each log's first state."""

    def __init__(
        self,
        unknowns: Unknowns,
        logs: Sequence[Samples],
        guess: Array,
        report: Callable[[float, str], object],
    ):
        """`report` takes the share of the work that is done, roughly, and what is going on."""
        self.unknowns, self.logs, self._guess, self._report = unknowns, logs, guess, report
        parameters, levels, model = unknowns.parameters, unknowns.levels, unknowns.model
        # A truth column counts as an output there, but has no hum.
        hum = dict.fromkeys(model.output_names, model.hum_hz)
        self._problem = problem = estimation_problem(unknowns.opened, hum_hz=hum)
        self.levels = len(parameters) + np.arange(len(levels))
        self.shared = len(parameters) + len(levels)
        self.wide = problem.sizes / math.sqrt(3)
        waves = len(self.wide) - len(problem.names)
        self.state_names = (*problem.names, *["amplitude of the hum"] * waves)
        self._done = 0.0
        #: Of Student's t, for each column's innovations.
        self.freedom = np.full(len(problem.sensor), GAUSSIAN)
        values = np.array([entry.start for entry in parameters] + [1.0] * len(levels))
        self.start = np.concatenate([values, *(self._first_guess(log, values) for log in logs)])
        self._deviations = [self.wide] * len(logs)
        self._counted = [self.settled(log) for log in logs]

    def first_state(self, number: int) -> Places:
        """Its places in a point."""
        return self.shared + number * len(self.wide) + np.arange(len(self.wide))

    def settled(self, log: Samples) -> Array:
        """1 for the measurements that come after a wide first state has been narrowed down."""
        present = ~np.isnan(log.y)
        skipped = np.minimum(len(self.wide), present.sum(axis=0) // 4)
        return np.asarray(present & (present.cumsum(axis=0) > skipped), dtype=float)

    def _first_guess(self, log: Samples, values: Array) -> Array:
        """The state that explains each column's first measurement, and is nearest to the guess."""
        problem, u, t = self._problem, np.concatenate([log.u[0], values]), log.t[0]
        guess = problem.initial(self._guess, u, t).full().ravel()
        y = log.y[np.isnan(log.y).argmin(axis=0), np.arange(log.y.shape[1])]
        shift = ca.SX.sym("shift", len(guess))
        expected = problem.output(guess + self.wide * shift, u, t)
        rows = (problem.residual(ca.SX(y), expected) / problem.sensor)[np.flatnonzero(y == y), 0]
        misses = ca.Function("misses", [shift], [ca.vertcat(rows, shift)])
        found = np.zeros(len(guess))
        if misses(found).is_regular():
            found = least_squares(lambda at: misses(at).full().ravel(), found, max_nfev=30).x
        return np.asarray(np.clip(guess + self.wide * found, problem.lower, problem.upper))

    def _rough(self) -> Array:
        """The parameters and all the levels, from wide first states."""
        point, shared = self._first_point(), np.arange(self.shared)
        point = self._minimise(point, self.levels, 1.0, 0.2).point
        best = self._minimise(point, shared, 0.3, 0.4)
        is_white = all(innovation_score(v, v).white for v in self._normalised(best.point) if len(v))
        is_suspect = not is_white or best.point[self.levels].max() > _SUSPECT**2
        if is_suspect and self.unknowns.parameters and math.isfinite(self.cost(self.start)):
            # Noise may have taken the place of the model. So try trusting the model first.
            with suppress(FilterFailedError):
                point = self._minimise(
                    self.start, np.delete(shared, self.levels), 1.0, 0.5, 20
                ).point
                other = self._minimise(point, shared, 0.3, 0.6, 20)
                if other.cost < best.cost - 1:
                    best = self._minimise(other.point, shared, 0.3, 0.6)
        heavy = [has_heavy_tails(column) for column in self._normalised(best.point)]
        self.freedom[heavy] = FREEDOM
        return (self._minimise(best.point, shared, 0.3, 0.7) if any(heavy) else best).point

    def run(self, free: Mask, held: Array) -> Minimum:
        """`free` tells which levels are fitted, and `held` has the values of the others."""
        point, shared = self._rough(), np.arange(self.shared)
        moving = np.delete(shared, self.levels[~free])
        if not free.all():
            point[self.levels[~free]] = held[~free]
            if math.isinf(self.cost(point)):
                raise InputError(
                    "the filter loses track with the noise levels that the model declares. Fit "
                    "them too, with --noise."
                )
            point = self._minimise(point, moving, 0.3, 0.8).point
        self._counted = [1.0 - np.isnan(log.y) for log in self.logs]
        for index in range(len(self.unknowns.parameters)):
            # A value that the logs do not reach may have moved while the estimates strayed.
            trial = np.where(np.arange(len(point)) == index, self.start, point)
            if abs(self.cost(trial) - self.cost(point)) < 1e-6:
                point = trial
        for number, counted in enumerate(self._counted):
            head = int(np.searchsorted(counted.any(axis=1).cumsum(), _HEAD))
            point = self._narrow(point, number, head + 1)
            if head + 1 < len(counted):
                point = self._narrow(point, number, len(counted))
        self.moving = np.concatenate([moving, np.arange(self.shared, len(point))])
        return self._minimise(point, self.moving, 1e-3, 1.0)

    def _first_point(self) -> Array:
        """The filter, and the best of some ratios of process to sensor noise."""
        levels, inputs = self.unknowns.levels, len(self.unknowns.model.inputs)
        is_process = np.array([level.kind == "process" for level in levels])
        failure = None
        for problem in (_widened(self._problem), self._problem):
            self.likelihood, self._bounds = Likelihood(problem, inputs, len(levels)), problem
            trials = []
            for ratio in 100.0 ** np.arange(-1, 5):
                point = self.start.copy()
                point[self.levels[is_process]] = ratio
                try:
                    found = np.concatenate(self._normalised(point))
                except FilterFailedError as error:
                    failure = error
                    continue
                point[self.levels] *= max(np.mean(found**2), 1e-6)
                trials.append((self.cost(point), point))
            if trials and math.isfinite((best := min(trials, key=lambda trial: trial[0]))[0]):
                return best[1]
        raise InputError(
            f"with the model's own values, {failure or 'the filter diverges'}. Check the units of "
            "the log and of its time, start from better values or another --x0, or give the "
            "states ranges in [domain] on which the model is defined."
        )

    def _narrow(self, point: Array, number: int, rows: int) -> Array:
        """The first state, sought with ever smaller deviations: a wide one finds it from afar.

        The cost is the normal one here. Student's t would pass a wrong state off as outliers.
        """
        places, centre = self.first_state(number), point[self.first_state(number)]
        log = Samples(*(part[:rows] for part in self.logs[number]))
        counted, own = self._counted[number][:rows], list(self.first_state(0))
        prior = (10 * self.wide) ** -2  # holds a state that the log does not show

        def cost(x: Array) -> float:
            try:
                found = self.likelihood.innovations(self._own(point, number, x), log)
            except FilterFailedError:
                return math.inf
            return found.cost(counted) + float(prior @ (x - centre) ** 2) / 2

        def slopes(x: Array) -> tuple[Array, Array]:
            found = self.likelihood.slopes(self._own(point, number, x), log, counted, own)
            return found.scores.sum(axis=0) + prior * (x - centre), found.information + np.diag(
                prior
            )

        x, bounds = centre, (self._bounds.lower, self._bounds.upper)
        for _ in range(12):
            before = self._deviations[number]
            try:
                errors = np.sqrt(np.diag(np.linalg.inv(slopes(x)[1])))
                self._deviations[number] = np.minimum(before, _FIRST_SHARE * errors)
                if (self._deviations[number] > before / 2).all():
                    break
                x = minimise(cost, slopes, lambda _: bounds, x, 0.1, 10).point
            except (FilterFailedError, np.linalg.LinAlgError):
                self._deviations[number] = before
                break
        point = point.copy()
        point[places] = x
        return point

    def _own(self, point: Array, number: int, first: Array | None = None) -> Array:
        """The point as one log's likelihood takes it."""
        first = point[self.first_state(number)] if first is None else first
        return np.concatenate([point[: self.shared], first, self._deviations[number]])

    def innovations(self, point: Array, number: int) -> Innovations:
        return self.likelihood.innovations(self._own(point, number), self.logs[number])

    def _normalised(self, point: Array) -> list[Array]:
        """For each column, the innovations that count."""
        runs = [self.innovations(point, number).normalised for number in range(len(self.logs))]
        pairs = zip(np.concatenate(runs).T, np.concatenate(self._counted).T, strict=True)
        return [values[counted > 0] for values, counted in pairs]

    def raised(self, point: Array, free: Mask, information: Array) -> tuple[Array, Mask]:
        """The point with some noise on every fitted level, and which levels had to be raised.

        One that cannot be told from 0 rises to its own error, or to its start if that is less.
        """
        point, places, is_raised = point.copy(), self.levels[free], free.copy()
        errors = np.diag(information)[np.searchsorted(self.moving, places)] ** -0.5
        is_raised[free] = point[places] < errors
        point[places] = np.maximum(point[places], np.minimum(errors, 1))
        return point, is_raised

    def shortfall(self, point: Array) -> float:
        """Under Student's t, a level is the width of the bulk. This factor on all of them covers
        the outliers too, and leaves the filter's gain as it is."""
        columns = self._normalised(point)[: len(self.unknowns.model.output_names)]
        heavy = [v for v, free in zip(columns, self.freedom, strict=False) if free < GAUSSIAN]
        return max((math.sqrt(np.mean(values**2)) for values in heavy), default=1.0)

    def unseen(self, point: Array, log: Samples) -> Innovations:
        """On a further log, whose first state is not known."""
        values = point[: self.shared]
        own = np.concatenate([values, self._first_guess(log, values), self.wide])
        return self.likelihood.innovations(own, log)

    def first_estimates(self, point: Array, std: Array, number: int) -> dict[str, Estimate]:
        """The model's states, with their errors. The filter does not carry algebraic ones."""
        log, places, model = self.logs[number], self.first_state(number), self.unknowns.model
        u = np.concatenate([log.u[0], point[: self.shared]])
        values = self._bounds.readout(point[places], u, log.t[0]).nonzeros()
        return {
            name: Estimate(values[row], float(std[places[row]]))
            for row, name in enumerate(self._problem.names)
            if row not in algebraic_rows(model)
        }

    def cost(self, point: Array) -> float:
        try:
            costs = [
                self.innovations(point, k).cost(c, self.freedom)
                for k, c in enumerate(self._counted)
            ]
        except FilterFailedError:
            return math.inf
        return sum(costs) if math.isfinite(sum(costs)) else math.inf

    def slopes(self, point: Array, moving: Places) -> Slopes:
        scores, information = [], np.zeros((len(moving),) * 2)
        for number, (log, counted) in enumerate(zip(self.logs, self._counted, strict=True)):
            places = np.concatenate([np.arange(self.shared), self.first_state(number)])
            _, own, among = np.intersect1d(places, moving, return_indices=True)
            found = self.likelihood.slopes(
                self._own(point, number), log, counted, list(own), self.freedom
            )
            information[np.ix_(among, among)] += found.information
            scores.append(np.zeros((len(found.scores), len(moving))))
            scores[-1][:, among] = found.scores
        # Rounding leaves a trace of a slope where there is none.
        effects = np.diag(information) * np.maximum(abs(point), abs(self.start))[moving] ** 2
        counts = (moving >= self.levels[0]) | (effects > 1e-18) | (self.start[moving] == 0)
        return Slopes(np.concatenate(scores) * counts, information * np.outer(counts, counts))

    def _minimise(
        self, point: Array, moving: Places, tolerance: float, until: float, steps: int = 150
    ) -> Minimum:
        """`until` is the share of the whole search that this completes."""

        def whole(part: Array) -> Array:
            result = point.copy()
            result[moving] = part
            return result

        def slopes(part: Array) -> tuple[Array, Array]:
            found = self.slopes(whole(part), moving)
            return found.scores.sum(axis=0), found.information

        def cost(part: Array) -> float:
            value = self.cost(whole(part))
            self._done += (until - self._done) / 6
            self._report(self._done, f"cost {value:.1f}")
            return value

        def reach(part: Array) -> tuple[Array, Array]:
            low, high = self._reach(whole(part))
            return low[moving], high[moving]

        if not len(moving):
            return Minimum(point, self.cost(point), 0.0)
        found = minimise(cost, slopes, reach, point[moving], tolerance, steps)
        return found._replace(point=whole(found.point))

    def _reach(self, point: Array) -> tuple[Array, Array]:
        """One step changes a value by a limited factor, so that it does not leap over a pole at 0.

        A value that has shrunk far below its start may cross.
        """
        ends = []
        for entry, value in zip(self.unknowns.parameters, point, strict=False):
            low, high = sorted((value / 4, value * 10))
            if not entry.start or abs(value) < abs(entry.start) / 50:
                high = abs(entry.start) or math.inf
                low = -high
            ends.append((max(low, entry.low), min(high, entry.high)))
        ends += [(max(value / 100, _FLOOR), max(value, 1) * 1e4) for value in point[self.levels]]
        ends += list(zip(self._bounds.lower, self._bounds.upper, strict=True)) * len(self.logs)
        low, high = np.array(ends).T
        return np.minimum(low, point), np.maximum(high, point)


def _widened(problem: Problem) -> Problem:
    """A filter that is held inside a domain which the log leaves would distort the fit.

    So each range grows by its width, but not across 0: a concentration stays positive.
    """
    lower, upper = problem.lower, problem.upper
    margin = np.where(np.isfinite(upper - lower), upper - lower, 2 * problem.sizes)
    low = np.maximum(lower - margin, np.where(lower >= 0, lower / 100, -np.inf))
    high = np.minimum(upper + margin, np.where(upper <= 0, upper / 100, np.inf))
    return replace(problem, lower=low, upper=high)
