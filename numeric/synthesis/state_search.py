"""The search for the matrices that `certificates.state_lmis` checks. Nothing here is believed.

There are dozens of small problems for one design, so they go to CVXOPT as arrays: PICOS would
take longer to pose each than the solver takes to solve it.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import cvxopt
import numpy as np
from cvxopt import solvers
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from ...errors import CertificateError
from ...symbolic.language.constants import Array, floats
from ...symbolic.ranges.balls import midpoints
from ..certificates.state_bounds import is_read_directly, peak_columns
from ..certificates.state_errors import ErrorModel, Loop, Sampling, StateErrors, samplings
from ..certificates.state_lmis import (
    bernstein_pairs,
    bernstein_slope,
    prove_mean_square,
    prove_peak,
)

Proof = dict[str, Any]
Values = Mapping[str, Array]

#: Beyond this order, the bounds rest on the design's own Lyapunov function.
MOST_ORDER = 20
#: Operations in one step of the solver, summed over the states, or over the signals.
_MOST_WORK = 2e10
#: Loading visits every vertex again. Beyond so many, sectors are tried first, or alone.
_FEW_VERTICES, _MOST_VERTICES = 8, 64
#: Tried in turn, since the proof needs strict inequalities and the solver does not keep them.
_MARGINS = (1e-5, 1e-3)
_OPTIONS = {"show_progress": False, "maxiters": 50, "reltol": 1e-3, "abstol": 1e-5, "feastol": 1e-7}


def find_state_proofs(errors: StateErrors, step: float) -> Proof:
    """A record for `prove_state_bounds`. What is not found is left out."""
    dynamics, record = errors.dynamics, dict[str, Proof](peak={}, rms={})
    if dynamics is None or dynamics.system.A.rows > MOST_ORDER:
        return record
    columns = peak_columns(errors)
    ways = samplings(errors.sources(step), dynamics.system.discrete)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for name, column in columns.items():
            if proof := _find_peak(dynamics, column, _MOST_WORK / len(columns)):
                record["peak"][name] = proof
        for state, name in enumerate(errors.model.state_names if ways["held"].sources else ()):
            if proofs := _find_mean_squares(dynamics, state, ways, step):
                record["rms"][name] = proofs
    return record


def _loops(dynamics: ErrorModel, mixes: Sequence[Array]) -> list[Loop]:
    """The forms to try, in turn. There are none where a slope has no bound."""
    try:
        vertices, sectors = (Loop(dynamics.system, mixes, form) for form in (True, False))
    except CertificateError:
        return []
    if vertices.vertex_count <= _FEW_VERTICES:
        return [vertices, sectors][: 1 + (vertices.vertex_count > 1)]
    return [sectors, vertices][: 1 + (vertices.vertex_count <= _MOST_VERTICES)]


def _first_proved(
    propose: Callable[[float], Proof | None], prove: Callable[[Proof], Any]
) -> tuple[Proof, Array] | None:
    for margin in _MARGINS:
        with suppress(CertificateError, ArithmeticError, ValueError):
            if (proof := propose(margin)) is None:
                return None
            return proof, np.array(prove(proof))
    return None


def _find_peak(dynamics: ErrorModel, column: Array, work: float) -> Proof | None:
    for loop in _loops(dynamics, [column[:, None]]):
        with suppress(ArithmeticError, ValueError):
            problem = _Peak(dynamics, loop, work)
            found = [
                _first_proved(partial(problem.solve, rate), partial(prove_peak, dynamics, column))
                for rate in problem.rates()
            ]
            if proved := [pair for pair in found if pair]:
                return min(proved, key=lambda pair: np.log(pair[1][pair[1] > 0]).sum())[0]
    return None


def _find_mean_squares(
    dynamics: ErrorModel, state: int, ways: Mapping[str, Sampling], step: float
) -> Proof | None:
    if is_read_directly(dynamics, state):
        return None
    proofs = {}
    for name, way in ways.items():
        for loop in _loops(dynamics, way.mixes):
            solve = partial(_solve_mean_square, dynamics, loop, state, way, step)
            if found := _first_proved(
                solve, partial(prove_mean_square, dynamics, state, way, step)
            ):
                proofs[name] = found[0]
                break
        else:
            return None
    return proofs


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
        #: By vertex and end of the step: e' and the arguments.
        self.vertices = [
            [
                (
                    self.inverse @ midpoints(rate) @ change,
                    midpoints(q) @ change / self.units[:, None],
                )
                for rate, q in motions
            ]
            for motions in loop.vertices()
        ]

    def change(self, P: Array, rate: Array) -> Array:
        """V', or V(next) - V."""
        if self.loop.discrete:
            return np.asarray(rate.T @ P @ rate - self.e.T @ P @ self.e)
        return np.asarray(2 * self.e.T @ P @ rate)

    def sector(self, T: Array, arguments: Array) -> Array:
        return np.asarray(2 * self.p.T @ (T[..., None] * (arguments - self.p)))

    def unscaled(self, P: Array, T: Array, factor: float) -> Proof:
        return {
            "at_vertices": self.loop.at_vertices,
            "P": (factor * self.inverse.T @ P @ self.inverse).tolist(),
            "T": (factor * np.maximum(T, 0) / self.units**2).tolist(),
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

    def rates(self) -> list[float]:
        """The best for the middle of the slopes, and a slower one that is sure to work."""
        poles, decay = np.linalg.eigvals(self._A), self._dynamics.decay
        most, proved = -2 * poles.real.max(), 2 * decay
        if self._loop.discrete:
            most, proved = 1 - np.abs(poles).max() ** 2, -math.expm1(-2 * decay)

        def size(rate: float) -> float:
            squares = np.diag(self._C @ self._reach(rate) @ self._C.T)
            return float(np.log(squares[squares > 0]).sum())

        best = min((float(most * share) for share in (0.3, 0.5, 0.7, 0.9)), key=size)
        is_linear = self._loop.vertex_count == 1 and not self._loop.sectors
        return [best] if is_linear or best < 0.7 * proved else [best, min(best / 2, 0.7 * proved)]

    def solve(self, rate: float, margin: float) -> Proof | None:
        """Minimise the sum of c_i inverse(P) c_i', each relative to its value at the middle:

        V' + rate (V - w^2) + S < 0,    [P, C'; C, R] > 0,    minimise trace(R).
        """
        loop, guess = self._loop, _restored(self._dynamics, np.linalg.inv(self._reach(rate)))
        scaled = _Scaled(loop, guess, np.ones(1))
        rows = floats(self._dynamics.readout) @ scaled.basis
        norms = np.linalg.norm(rows, axis=1)
        rows = np.linalg.qr(rows[norms > 0] / norms[norms > 0, None], mode="r")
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
        values = _minimise(*shapes, lambda v: _trace(v["R"]), inequalities, self._work)
        if values is None:
            return None
        return scaled.unscaled(values["P"][0], values["T"] * rate, 1.0) | {"rate": rate}


def _observability(
    dynamics: ErrorModel, loop: Loop, state: int, step: float
) -> tuple[Array, float]:
    """P for the middle of the slopes, widened to full rank, and how fast V falls in a step."""
    A, _, C = _centre(dynamics, loop)
    weight = np.outer(C[state], C[state]) + 1e-3 * C[state] @ C[state] * np.eye(len(A))
    P = solve_discrete_lyapunov((A if loop.discrete else expm(A * step)).T, weight)
    return _restored(dynamics, P), float(np.trace(np.linalg.solve(P, weight))) / len(A)


def _solve_mean_square(
    dynamics: ErrorModel, loop: Loop, state: int, sampling: Sampling, step: float, margin: float
) -> Proof | None:
    """Minimise the mean of w' Lambda w, under the inequalities of `prove_mean_square`."""
    guess, rate = _observability(dynamics, loop, state, step)
    span = 1.0 if loop.discrete else step
    deviations = np.array([sampling.sources[owner].deviation for owner in sampling.owners])
    sizes = _input_sizes(loop, guess, span, deviations)
    scaled = _Scaled(loop, guess, rate / sizes)
    shares = (deviations * sizes) ** 2 / ((deviations * sizes) ** 2).sum()
    c = floats(dynamics.readout[state, :]) @ scaled.basis
    carried = c.T @ floats(dynamics.feedthrough[state, :]) @ sampling.carried_mix * scaled.sizes
    shift = sampling.shift * scaled.sizes / scaled.sizes[:, None]
    e, w, degree = scaled.e, scaled.w, 1 if loop.discrete else 2
    margins = margin * (
        e.T @ e * dynamics.decay * span / rate + w.T @ w * rate + scaled.p.T @ scaled.p * rate
    )

    def steps(values: Values) -> Iterator[Array]:
        P, X, T, supply = (values[key][:, 0] for key in ("P", "X", "T", "Lambda"))
        fixed = e.T @ (c.T @ c @ e + 2 * rate * X @ w) / rate - w.T @ supply @ w + margins
        for ((motion, arguments),) in scaled.vertices:
            yield fixed + scaled.change(P, motion) / rate + scaled.sector(T, arguments)

    def flow(values: Values) -> Iterator[Array]:
        P, X = list(values["P"].swapaxes(0, 1)), list(rate * values["X"].swapaxes(0, 1))
        P = [P[0], *(P[0] + rate * rise for rise in P[1:]), P[0] + c.T @ c]
        X.append(X[0] @ shift + carried)
        ageing = bernstein_slope([e.T @ (p @ e + 2 * x @ w) for p, x in zip(P, X, strict=True)])
        pulls = [2 * step * (p @ e + x @ w).swapaxes(1, 2) for p, x in zip(P, X, strict=True)]
        for motions in scaled.vertices:
            for index in range(degree + loop.ends):
                form = margins - w.T @ values["Lambda"][:, index] @ w
                for k, j, share, whole in bernstein_pairs(degree, loop.ends - 1, index):
                    part = (ageing[k] + pulls[k] @ motions[j][0]) / rate
                    form += share / whole * (part + scaled.sector(values["T"][:, k], motions[j][1]))
                yield form

    def cost(values: Values) -> Array:
        means = np.einsum("bkii,i->b", values["Lambda"], shares) / values["Lambda"].shape[1]
        return np.asarray(means / rate + 1e-5 * _trace(values["P"][:, :1]))

    blocks = 1 if loop.discrete else degree + loop.ends
    values = _minimise(
        {"P": (degree, loop.size), "Lambda": (blocks, loop.inputs)},
        {
            "X": (degree, loop.size, loop.inputs),
            "T": (1 if loop.discrete else degree + 1, loop.sectors),
        },
        cost,
        steps if loop.discrete else flow,
        _MOST_WORK / dynamics.readout.rows,
    )
    if values is None:
        return None
    P = np.concatenate([values["P"][:1], values["P"][:1] + rate * values["P"][1:]])
    return scaled.unscaled(P, rate * values["T"], 1.0) | {
        "X": (rate * scaled.inverse.T @ values["X"] / scaled.sizes).tolist(),
        "Lambda": (rate * values["Lambda"] / np.outer(scaled.sizes, scaled.sizes)).tolist(),
    }


def _input_sizes(loop: Loop, guess: Array, span: float, deviations: Array) -> Array:
    """How far a unit of each entry of w moves sqrt(V) in a step, directly or through a sector."""
    root, sizes = np.linalg.cholesky(guess).T, np.zeros(loop.inputs)
    for motion in loop.centre():
        moved = span * np.linalg.norm(root @ midpoints(motion.rate), axis=0)[loop.size :]
        seen = np.abs(midpoints(motion.arguments)[:, loop.size : loop.size + loop.inputs])
        sizes = np.maximum(sizes, moved[: loop.inputs] + moved[loop.inputs :] @ seen)
    return np.maximum(sizes, 1e-3 * ((sizes * deviations).max() or 1.0) / deviations)


def _trace(matrices: Array) -> Array:
    return np.asarray(np.einsum("bkii->b", matrices))


def _minimise(
    symmetric: Mapping[str, tuple[int, int]],
    others: Mapping[str, tuple[int, ...]],
    cost: Callable[[Values], Array],
    inequalities: Callable[[Values], Iterator[Array]],
    work: float,
) -> Values | None:
    """Minimise `cost` where each of `inequalities` is negative semidefinite, and "T" >= 0.

    `symmetric` gives the number and the size of such matrices, and `others` gives shapes. The
    functions are affine, and take values with a first axis that runs over many points.
    """
    counts = {name: count * size * (size + 1) // 2 for name, (count, size) in symmetric.items()}
    counts |= {name: math.prod(shape) for name, shape in others.items()}

    def unpacked(points: Array) -> Values:
        parts = dict(
            zip(counts, np.split(points, np.cumsum([*counts.values()])[:-1], 1), strict=True)
        )
        values = {name: parts[name].reshape(len(points), *shape) for name, shape in others.items()}
        for name, (count, size) in symmetric.items():
            rows, columns = np.triu_indices(size)
            full = values[name] = np.zeros((len(points), count, size, size))
            entries = parts[name].reshape(len(points), count, len(rows))
            full[..., rows, columns] = full[..., columns, rows] = entries
        return values

    unknowns = sum(counts.values())
    sizes = [form.shape[-1] for form in inequalities(unpacked(np.zeros((1, unknowns))))]
    if sum(unknowns * size**2 * (unknowns + 8 * size) for size in sizes) > work:
        return None
    basis = unpacked(np.eye(unknowns + 1, unknowns))  # the last point is 0
    forms = ((form + form.swapaxes(1, 2)) / 2 for form in inequalities(basis))
    table = np.hstack([part.reshape(unknowns + 1, -1) for part in (-basis["T"], *forms)])
    answer = solvers.conelp(
        *map(cvxopt.matrix, (cost(basis)[:-1], (table[:-1] - table[-1]).T, -table[-1])),
        {"l": counts["T"], "q": [], "s": sizes},
        kktsolver="chol",
        options=_OPTIONS,
    )
    if answer["x"] is None or "infeasible" in answer["status"]:
        return None
    point = np.array(answer["x"]).T
    return (
        {name: value[0] for name, value in unpacked(point).items()}
        if np.isfinite(point).all()
        else None
    )
