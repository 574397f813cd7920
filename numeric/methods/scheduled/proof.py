"""The proof at all vertices at once. They are too many for ball arithmetic, one by one.

In coordinates where V = e' e, let S = -(M + M') at a vertex whose motion is M, and u^2 = e' S e.
Floating point proposes Z, and |Z S Z' - I| <= r proves that inverse(S) <= Z' Z / (1 - r). Then
|b' e| <= |Z b| u / sqrt(1 - r) for any b, which bounds in turn what the cells' remainders take of
u^2, what q adds, and what each noise adds. All of this is convex in (S, b), so it holds in the
hull. With q_i e_i >= q_i^2, as x is in the domain, and with u^2 >= 2 rate V,

    V' <= -k u^2 + 2 u sum of c_d |d|,        k = 1 - sum of c_q^2 / (2 pull).

So sqrt(V) - sum of 2 c_d sup|d| / (k sqrt(2 rate)), while it is positive, falls at k rate.

The matrices come from balls. Each later result is a sum of under a thousand products, so it errs
by less than ROUNDING times the same formula in norms. Those errors are added as they arise.
"""

import math
from dataclasses import dataclass

import numpy as np
from flint import arb_mat
from numpy.typing import NDArray

from ....errors import CertificateError
from ....symbolic.language.constants import Array, above, floats, precision
from ....symbolic.lure.cells import ROUNDING
from ....symbolic.ranges.balls import ball_matrix, cholesky, midpoints
from ....symbolic.ranges.grids import spectral_norms
from .system import System, Vertices

#: For the rounding of operations on numbers of one sign.
_UP = 1 + 1e-9
_AT_A_TIME, _SQUARINGS = 20_000, 9
_FAILS = "the Lyapunov inequality does not hold for these gains, this model and this domain."


@dataclass(frozen=True, eq=False)
class Dissipation:
    """The rate, and c for the noise on each state and output and for each entry of q."""

    rate: float
    noises: Array
    pulls: Array

    def with_pull(self, pull: Array) -> tuple[float, Array]:
        """The decay, and the gains to sqrt(V) from the noises."""
        needed = self.pulls > 0
        if (pull < 0).any() or not pull[needed].all():
            raise CertificateError("the pull towards the domain must be positive.")
        kept = 1 / _UP - float(np.sum(self.pulls[needed] ** 2 / (2 * pull[needed]))) * _UP
        if not kept > 0:
            raise CertificateError("the pull towards the domain is too weak for the proof.")
        return kept * self.rate / _UP, 2 * self.noises / (kept * math.sqrt(2 * self.rate)) * _UP


def prove_dissipation(system: System, gains: Array, P: Array, at: Vertices) -> Dissipation:
    """Raises `CertificateError`."""
    with np.errstate(all="ignore"):
        whitened, count = _Whitened(system, gains, P, at), at.count
        parts = np.array_split(np.arange(count), -(-count // _AT_A_TIME))
        worst = np.max([whitened.bounds(part) for part in parts], axis=0) * _UP
    if not np.isfinite(worst).all():
        raise CertificateError(_FAILS)
    plant = system.plant
    noises, pulls, channels = np.split(worst[1:], [plant.A.rows, plant.A.rows + plant.size])
    # A measured state's noise enters the terms too, with any of their slopes.
    radii = np.maximum(plant.box.highs - system.centres, system.centres - plant.box.lows)
    for state, output in system.sensors.items():
        seen = np.abs(floats(plant.H[:, state] / plant.C[output, state])).ravel()
        noises[plant.size + output] += float(np.sum(seen * radii * channels))
    pulls = pulls * np.isin(range(plant.size), system.pulled)
    return Dissipation(float(0.5 / worst[0] ** 2), noises * _UP, pulls)


def factors(P: Array) -> tuple[arb_mat, arb_mat]:
    """Balls around the triangular T with P = T' T, and around its inverse."""
    size, T = len(P), cholesky(P).transpose()
    if (P != P.T).any() or not all(T[i, i] > 0 for i in range(size)):
        raise CertificateError("P is not symmetric and positive definite.")
    return T, T.solve(ball_matrix(np.eye(size)), nonstop=True)


def reach_of(P: Array) -> Array:
    """For each state, more than its error can be where e' P e <= 1."""
    with precision():
        R = factors(P)[1]
        inverse = R * R.transpose()
        return np.array([above(inverse[i, i].sqrt()) * _UP for i in range(len(P))])


class _Whitened:
    def __init__(self, system: System, gains: Array, P: Array, at: Vertices):
        size, G = system.plant.size, system.plant.G
        self._at, self._raw_H = at, floats(system.H)
        with precision():
            T, R = factors(P)
            self._T, T_size = _floats(T)
            self._A, A_size = _floats(T * ball_matrix(system.A[:size, :]) * R)
            self._C, C_size = _floats(ball_matrix(system.A[size:, :]) * R)
            self._G, G_size = _floats(T * ball_matrix(G[:size, :]))
            self._Gy, Gy_size = _floats(ball_matrix(G[size:, :]))
            self._H, H_size = _floats(ball_matrix(system.H) * R)
            knots = [_floats(T * ball_matrix(gain)) for gain in gains]
        self._L, L_size = np.array([L for L, _ in knots]), np.sum([s for _, s in knots], axis=0)
        closed_size = G_size + L_size @ Gy_size
        moved = closed_size * np.abs(at.slopes).max(axis=(0, 1))
        self._S_error = 4 * ROUNDING * np.linalg.norm(A_size + L_size @ C_size + moved @ H_size)
        sizes = T_size, L_size, moved @ np.abs(self._raw_H), closed_size, H_size.T
        self._column_errors = 2 * ROUNDING * np.linalg.norm(np.hstack(sizes), axis=0)

    def bounds(self, indices: NDArray[np.intp]) -> Array:
        """The most here of 1 / sqrt(2 rate), and of c for each noise, q and channel."""
        weights, slopes, remainders = self._at.chosen(indices)
        L = np.tensordot(weights, self._L, 1)
        G = self._G - L @ self._Gy
        moved = G * slopes[:, None, :]
        motion = self._A - L @ self._C + moved @ self._H
        S = -(motion + motion.swapaxes(1, 2))
        try:
            Z = np.linalg.inv(np.linalg.cholesky(S))
        except np.linalg.LinAlgError:
            raise CertificateError(_FAILS) from None
        size, Z_size = len(self._A), np.linalg.norm(Z, axis=(1, 2))
        residual = np.linalg.norm(Z @ S @ Z.swapaxes(1, 2) - np.eye(size), axis=(1, 2))
        columns = Z @ self._T, Z @ L, Z @ moved @ self._raw_H, Z @ G, Z @ self._H.T
        norms = np.linalg.norm(np.concatenate(columns, axis=2), axis=1)
        norms += Z_size[:, None] * self._column_errors
        ends = np.cumsum([part.shape[2] for part in columns])
        _, _, pulls, channels, arguments = np.split(norms, ends[:-1], axis=1)
        taken = 2 * np.sum(remainders * channels * arguments, axis=1)
        kept = 1 / _UP - (residual + Z_size**2 * self._S_error + taken) * _UP
        if not (kept > 0).all():
            raise CertificateError(_FAILS)
        pulls += remainders * channels @ np.abs(self._raw_H)  # a view of `norms`
        found = np.column_stack([spectral_norms(Z, _SQUARINGS), norms[:, : ends[3]]])
        return np.asarray((found / np.sqrt(kept)[:, None]).max(axis=0))


def _floats(balls: arb_mat) -> tuple[Array, Array]:
    """The midpoints, and sizes of which their error is under a tenth of ROUNDING."""
    middle = midpoints(balls)
    radii = np.reshape([above(entry.rad()) for entry in balls.entries()], middle.shape)
    return middle, np.abs(middle) + 20 * radii / ROUNDING
