"""The search for the matrices that `certificates.state_lmis` checks. Nothing here is believed."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from ...errors import CertificateError
from ...symbolic.language.constants import Array, floats
from ...symbolic.ranges.balls import midpoints
from ..certificates.lyapunov import ErrorSystem
from ..certificates.state_bounds import is_read_directly, peak_columns
from ..certificates.state_errors import ErrorModel, Loop, Motion, Sampling, StateErrors, samplings
from ..certificates.state_lmis import (
    bernstein_pairs,
    bernstein_slope,
    prove_mean_square,
    prove_peak,
)
from .affine import Shapes, Values, minimise_affine, trace

Proof = dict[str, Any]

#: Beyond this order, the bounds rest on the design's own Lyapunov function.
MOST_ORDER = 20
#: Operations in one step of the solver, summed over the states, and over the signals.
_EASY_WORK, _MOST_WORK = 8e8, 6e9
_PEAK_WORK = 1.2e9
#: Of P(s) and X(s). With less, X could not cancel noise that runs in a straight line.
_DEGREE = 2
#: Loading visits every vertex again. So they come before sectors only if few and of a small order.
_FEW_VERTICES, _SMALL_ORDER, _MOST_VERTICES = 8, 8, 64
#: Tried in turn, since the proof needs strict inequalities and the solver does not keep them.
_MARGINS = (1e-5, 1e-3)


def find_state_proofs(errors: StateErrors, step: float) -> Proof:
    """A record for `prove_state_bounds`. What is not found is left out."""
    dynamics, record = errors.dynamics, dict[str, Proof](peak={}, rms={})
    if dynamics is None or dynamics.system.A.rows > MOST_ORDER:
        return record
    columns = peak_columns(errors)
    ways = samplings(errors.sources(step), dynamics.system.discrete)
    with np.errstate(all="ignore"):
        for name, column in columns.items():
            if proof := _find_peak(dynamics, column, _PEAK_WORK / len(columns)):
                record["peak"][name] = proof
        for state, name in enumerate(errors.model.state_names if ways["held"].sources else ()):
            if proofs := _find_mean_squares(dynamics, state, ways, step):
                record["rms"][name] = proofs
    return record


def loops_to_try(system: ErrorSystem, mixes: Sequence[Array]) -> list[Loop]:
    """The forms to try, in turn. There are none where a slope has no bound."""
    try:
        vertices, sectors = (Loop(system, mixes, form) for form in (True, False))
    except CertificateError:
        return []
    if vertices.vertex_count <= (_FEW_VERTICES if vertices.size <= _SMALL_ORDER else 1):
        return [vertices, sectors][: 1 + (vertices.vertex_count > 1)]
    return [sectors, vertices][: 1 + (vertices.vertex_count <= _MOST_VERTICES)]


def first_proved(
    propose: Callable[[float], Proof | None], prove: Callable[[Proof], Any]
) -> tuple[Proof, Array] | None:
    for margin in _MARGINS:
        with suppress(CertificateError, ArithmeticError, ValueError):
            if (proof := propose(margin)) is None:
                return None
            return proof, np.array(prove(proof))
    return None


def _find_peak(dynamics: ErrorModel, column: Array, work: float) -> Proof | None:
    prove = partial(prove_peak, dynamics, column)
    for loop in loops_to_try(dynamics.system, [column[:, None]]):
        with suppress(ArithmeticError, ValueError):
            problem = _Peak(dynamics, loop, work)
            for attempts in problem.attempts():
                found = (first_proved(partial(problem.solve, *one), prove) for one in attempts)
                if proved := [pair for pair in found if pair]:
                    return min(proved, key=lambda pair: np.log(pair[1][pair[1] > 0]).sum())[0]
    return None


def _find_mean_squares(
    dynamics: ErrorModel, state: int, ways: Mapping[str, Sampling], step: float
) -> Proof | None:
    proofs = {}
    for name, way in ways.items():
        if (proof := _find_mean_square(dynamics, state, way, step)) is None:
            return None
        proofs[name] = proof
    return proofs


def _find_mean_square(dynamics: ErrorModel, state: int, way: Sampling, step: float) -> Proof | None:
    prove = partial(prove_mean_square, dynamics, state, way, step)
    for loop in (
        () if is_read_directly(dynamics, state) else loops_to_try(dynamics.system, way.mixes)
    ):
        with suppress(ArithmeticError, ValueError):
            if found := first_proved(_MeanSquare(dynamics, loop, state, way, step).solve, prove):
                return found[0]
    return None


class _Scaled:
    """A loop in floats, with e = basis e~, w = sizes w~, and each p in units of its argument."""

    def __init__(self, loop: Loop, gramian: Array, sizes: Array):
        self.loop, self.sizes = loop, sizes
        self.inverse = np.linalg.cholesky(gramian).T
        self.basis = np.linalg.inv(self.inverse)
        self.e, self.w, self.p = map(midpoints, (loop.e, loop.w, loop.p))
        change = self.e.T @ self.basis @ self.e + self.w.T * sizes @ self.w
        seen = np.hstack([midpoints(motion.arguments) @ change for motion in loop.centre()])
        self.units = np.linalg.norm(seen, axis=1)
        change += self.p.T * self.units @ self.p

        def changed(motions: list[Motion]) -> list[tuple[Array, Array]]:
            pairs = ((midpoints(rate) @ change, midpoints(q) @ change) for rate, q in motions)
            return [(self.inverse @ rate, q / self.units[:, None]) for rate, q in pairs]

        #: For each end of the step: e' and the arguments.
        self.centre, self.vertices = changed(loop.centre()), list(map(changed, loop.vertices()))

    def change(self, P: Array, rate: Array) -> Array:
        """V', or V(next) - V."""
        if self.loop.discrete:
            return np.asarray(rate.T @ P @ rate - self.e.T @ P @ self.e)
        return np.asarray(2 * self.e.T @ P @ rate)

    def sector(self, T: Array, arguments: Array) -> Array:
        return np.asarray(2 * self.p.T @ (T[..., None] * (arguments - self.p)))

    def unscaled(self, P: Array, T: Array) -> Proof:
        return {
            "at_vertices": self.loop.at_vertices,
            "P": (self.inverse.T @ P @ self.inverse).tolist(),
            "T": (np.maximum(T, 0) / self.units**2).tolist(),
        }


def _centre(dynamics: ErrorModel, loop: Loop) -> tuple[Array, Array, Array]:
    """A and B at the middle of the slopes, and the readout, with the design's own V as |e|^2."""
    rate = sum(midpoints(motion.rate) for motion in loop.centre()) / loop.ends
    A, B, _ = np.split(np.asarray(rate), [loop.size, loop.size + loop.inputs], axis=1)
    root = np.linalg.cholesky(dynamics.P).T
    inverse = np.linalg.inv(root)
    return root @ A @ inverse, root @ B, floats(dynamics.readout) @ inverse


def _restored(dynamics: ErrorModel, P: Array) -> Array:
    """A Lyapunov matrix from the coordinates of `_centre`."""
    root = np.linalg.cholesky(dynamics.P).T
    return np.asarray(root.T @ (P + P.T) / 2 @ root)


class _Peak:
    """One ellipsoid for a signal, which all states share."""

    def __init__(self, dynamics: ErrorModel, loop: Loop, work: float):
        self._dynamics, self._loop, self._work = dynamics, loop, work
        self._A, self._b, self._C = _centre(dynamics, loop)
        # A signal may reach the error only through the varying part of a slope.
        columns = midpoints(loop.centre()[0].rate)[:, loop.size + 1 :]
        seen = np.abs(midpoints(loop.centre()[0].arguments)[:, loop.size])
        self._b = np.hstack([self._b, np.linalg.cholesky(dynamics.P).T @ columns * seen / 2])

    def _reach(self, rate: float) -> Array:
        """The ellipsoid for the middle of the slopes, as inverse(P), widened to full rank."""
        A, entering = self._A, self._b @ self._b.T / rate
        entering = entering + 1e-4 * (np.trace(entering) or 1.0) * np.eye(len(A))
        if self._loop.discrete:
            return np.asarray(solve_discrete_lyapunov(A / math.sqrt(1 - rate), entering))
        return np.asarray(solve_continuous_lyapunov(A + rate / 2 * np.eye(len(A)), -entering))

    def _guess(self, rate: float) -> Array:
        return _restored(self._dynamics, np.asarray(np.linalg.inv(self._reach(rate)), dtype=float))

    def attempts(self) -> Iterator[list[tuple[float, Array]]]:
        """Rates, each with a guess at P: first those that suit the middle of the slopes, and then
        one that the design's own P can prove."""
        poles, decay = np.linalg.eigvals(self._A), self._dynamics.decay
        most, proved = -2 * poles.real.max(), 2 * decay
        if self._loop.discrete:
            most, proved = 1 - np.abs(poles).max() ** 2, -math.expm1(-2 * decay)

        def size(rate: float) -> float:
            squares = np.diag(self._C @ self._reach(rate) @ self._C.T)
            return float(np.log(squares[squares > 0]).sum())

        best = min((float(most * share) for share in (0.3, 0.5, 0.7, 0.9)), key=size)
        is_linear = self._loop.vertex_count == 1 and not self._loop.sectors
        slow = min(best / 2, 0.7 * proved)
        rates = [best] if is_linear or best < 0.7 * proved else [best, slow]
        yield [(r, self._guess(r)) for r in rates]
        yield [(proved / 2, self._dynamics.P * proved**2 / 4 / ((self._b**2).sum() or 1.0))]

    def solve(self, rate: float, guess: Array, margin: float) -> Proof | None:
        """Minimise the sum of c_i inverse(P) c_i', each relative to its value at the middle:

        V' + rate (V - w^2) + S < 0,    [P, C'; C, R] > 0,    minimise trace(R).
        """
        loop, scaled = self._loop, _Scaled(self._loop, guess, np.ones(1))
        rows = floats(self._dynamics.readout) @ scaled.basis
        norms = np.linalg.norm(rows, axis=1)
        rows = np.asarray(np.linalg.qr(rows[norms > 0] / norms[norms > 0, None]).R, dtype=float)
        e, w, count = scaled.e, scaled.w, len(rows)
        first, last = np.split(np.eye(loop.size + count), [loop.size])

        def inequalities(values: Values) -> Iterator[Array]:
            P, T = values["P"][:, 0], values["T"][:, 0]
            for ((motion, arguments),) in scaled.vertices:
                flow = scaled.change(P, motion) / rate + e.T @ P @ e - w.T @ w
                yield flow + scaled.sector(T, arguments) + margin * np.eye(e.shape[1])
            yield -(
                first.T @ P @ first + last.T @ values["R"][:, 0] @ last + 2 * last.T @ rows @ first
            )

        shapes = {"P": (1, loop.size), "R": (1, count)}, {"T": (1, loop.sectors)}
        values = minimise_affine(shapes, lambda v: trace(v["R"]), inequalities, self._work)
        if values is None:
            return None
        return scaled.unscaled(values["P"][0, 0], values["T"][0] * rate) | {"rate": rate}


def _observability(
    dynamics: ErrorModel, loop: Loop, state: int, step: float
) -> tuple[Array, float]:
    """P for the middle of the slopes, widened to full rank, and how fast V falls in a step."""
    A, _, C = _centre(dynamics, loop)
    weight = np.outer(C[state], C[state]) + 1e-3 * C[state] @ C[state] * np.eye(len(A))
    P = solve_discrete_lyapunov((A if loop.discrete else expm(A * step)).T, weight)
    return _restored(dynamics, P), float(np.trace(np.linalg.solve(P, weight))) / len(A)


class _MeanSquare:
    """Minimises the mean of w' Lambda w, under the inequalities of `prove_mean_square`.

    The form is divided by the `rate` at which V falls, and X, Lambda and T are in such units too.
    """

    def __init__(
        self, dynamics: ErrorModel, loop: Loop, state: int, sampling: Sampling, step: float
    ):
        guess, self._rate = _observability(dynamics, loop, state, step)
        self._loop, self._span = loop, 1.0 if loop.discrete else step
        self._states, self._slowest = dynamics.readout.rows, dynamics.decay * self._span
        deviations = np.array([sampling.sources[owner].deviation for owner in sampling.owners])
        sizes = _input_sizes(loop, guess, self._span, deviations)
        scaled = self._scaled = _Scaled(loop, guess, self._rate / sizes)
        self._shares = (deviations * sizes) ** 2 / ((deviations * sizes) ** 2).sum()
        c = floats(dynamics.readout[state, :]) @ scaled.basis
        direct = floats(dynamics.feedthrough[state, :]) @ sampling.carried_mix * scaled.sizes
        self._square, self._carried = c.T @ c, c.T @ direct
        self._shift = sampling.shift * scaled.sizes / scaled.sizes[:, None]
        self._blocks = 1 if loop.discrete else _DEGREE + loop.ends

    def solve(self, margin: float) -> Proof | None:
        """With every matrix free if that is cheap, and else with those of `_lean`."""
        loop, blocks = self._loop, self._blocks
        count = 1 if loop.discrete else _DEGREE
        weights = {"T": (1 if loop.discrete else _DEGREE + 1, loop.sectors)}
        free = (
            {"P": (count, loop.size), "Lambda": (blocks, loop.inputs)},
            {"X": (count, loop.size, loop.inputs), **weights},
        )
        lean = {"P": (1, loop.size)}, {"diagonal": (blocks, loop.inputs), **weights}
        return self._solve(free, self._free, margin, _EASY_WORK) or self._solve(
            lean, self._lean, margin, _MOST_WORK
        )

    def _solve(
        self, shapes: Shapes, complete: Callable[[Values], Values], margin: float, work: float
    ) -> Proof | None:
        found = minimise_affine(
            shapes,
            lambda values: self._cost(complete(values)),
            lambda values: self._inequalities(complete(values), margin),
            work / self._states,
        )
        if found is None:
            return None
        values, scaled, rate = complete(found), self._scaled, self._rate
        return scaled.unscaled(values["P"][0], rate * values["T"][0]) | {
            "X": (scaled.inverse.T @ values["X"][0] / scaled.sizes).tolist(),
            "Lambda": (rate * values["Lambda"][0] / np.outer(scaled.sizes, scaled.sizes)).tolist(),
        }

    def _free(self, values: Values) -> Values:
        """The unknowns are P(0), and how far the later coefficients lie from it."""
        first, rises = np.split(values["P"], [1], axis=1)
        P = np.concatenate([first, first + self._rate * rises], axis=1)
        return {**values, "P": P, "X": self._rate * values["X"]}

    def _lean(self, values: Values) -> Values:
        """P is linear in s, X cancels what w does at the middle of the slopes, and Lambda is what
        that leaves in w alone, plus a diagonal. With B(s) w the noise's part of de/ds:

        X(s) = P(0) (the integral of B from s on);    in discrete time    X = -A' P B.
        """
        P, scaled = values["P"], self._scaled
        B = [self._span * rate @ scaled.w.T for rate, _ in scaled.centre]
        if self._loop.discrete:
            X, own = -(scaled.centre[0][0] @ scaled.e.T).T @ P @ B[0], B[0].T @ P @ B[0]
        else:
            whole = (B[0] + B[-1]) / 2
            left = np.array([whole, B[-1] / 2, 0 * whole]) + whole @ self._shift
            X = P @ left + self._carried
            pairs = (bernstein_pairs(_DEGREE, len(B) - 1, i) for i in range(self._blocks))
            halves = [sum(n / d * B[j].T @ X[:, k] for k, j, n, d in some) for some in pairs]
            own = np.stack(halves, axis=1)
            P, X = np.concatenate([P, P + self._square / 2], axis=1), X[:, :-1]
            own = own + own.swapaxes(2, 3)
        diagonal = values["diagonal"][..., None] * np.eye(self._loop.inputs)
        return {"P": P, "X": X, "Lambda": own / self._rate + diagonal, "T": values["T"]}

    def _cost(self, values: Values) -> Array:
        """A little of trace(P) keeps P bounded in the directions that no noise enters."""
        means = np.einsum("bkii,i->b", values["Lambda"], self._shares) / self._blocks
        return np.asarray(means / self._rate + 1e-5 * trace(values["P"][:, :1]))

    def _inequalities(self, values: Values, margin: float) -> Iterator[Array]:
        e, w, p, rate = self._scaled.e, self._scaled.w, self._scaled.p, self._rate
        room = margin * (e.T @ e * self._slowest / rate + (w.T @ w + p.T @ p) * rate)
        supplies = w.T @ values["Lambda"] @ w - room
        for index, form in (self._steps if self._loop.discrete else self._flow)(values):
            yield form - supplies[:, index]

    def _steps(self, values: Values) -> Iterator[tuple[int, Array]]:
        scaled, (P, X, T) = self._scaled, (values[key][:, 0] for key in "PXT")
        fixed = scaled.e.T @ (self._square @ scaled.e + 2 * X @ scaled.w)
        for ((motion, arguments),) in scaled.vertices:
            yield 0, (fixed + scaled.change(P, motion)) / self._rate + scaled.sector(T, arguments)

    def _flow(self, values: Values) -> Iterator[tuple[int, Array]]:
        scaled, (P, X, T) = self._scaled, (list(values[key].swapaxes(0, 1)) for key in "PXT")
        ends = P[0] + self._square, X[0] @ self._shift + self._carried
        parts = [(p @ scaled.e, x @ scaled.w) for p, x in (*zip(P, X, strict=True), ends)]
        by_clock = bernstein_slope([scaled.e.T @ (p + 2 * x) for p, x in parts])
        gradients = [2 * self._span * (p + x).swapaxes(1, 2) for p, x in parts]

        def term(k: int, motion: Array, arguments: Array) -> Array:
            flow = (by_clock[k] + gradients[k] @ motion) / self._rate
            return np.asarray(flow + scaled.sector(T[k], arguments))

        for motions, index in itertools.product(scaled.vertices, range(self._blocks)):
            pairs = bernstein_pairs(_DEGREE, len(motions) - 1, index)
            yield index, np.asarray(sum(n / d * term(k, *motions[j]) for k, j, n, d in pairs))


def _input_sizes(loop: Loop, guess: Array, span: float, deviations: Array) -> Array:
    """How far a unit of each entry of w moves sqrt(V) in a step, directly or through a sector."""
    root, sizes = np.linalg.cholesky(guess).T, np.zeros(loop.inputs)
    for motion in loop.centre():
        moved = span * np.linalg.norm(root @ midpoints(motion.rate), axis=0)[loop.size :]
        seen = np.abs(midpoints(motion.arguments)[:, loop.size : loop.size + loop.inputs])
        sizes = np.maximum(sizes, moved[: loop.inputs] + moved[loop.inputs :] @ seen)
    return np.maximum(sizes, 1e-3 * ((sizes * deviations).max() or 1.0) / deviations)
