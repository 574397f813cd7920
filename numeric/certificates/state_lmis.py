"""Proofs of the inequalities behind the bounds for each state, for stored matrices.

Each is a quadratic form in xi = (e, w, p) that must be negative definite at every vertex of a
`Loop`. To each is added S = 2 p' diag(T) (q - p) with T >= 0, which is never negative.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ...errors import CertificateError
from ...symbolic.language.constants import Array, above, precision
from ...symbolic.ranges.balls import ball_matrix, is_positive_definite
from .records import Record, array, damaged, entry, positive_number
from .state_errors import ErrorModel, Loop, Motion, Sampling, nonzero_rows

_MOST_DEGREE = 8


def prove_peak(dynamics: ErrorModel, column: Array, record: Record) -> list[float]:
    """For each state, a bound on the lasting |z| / sup|w| under d = column w. With V = e' P e,

        V' + rate (V - w^2) + S < 0,    or in discrete time    V(next) - V + rate (V - w^2) + S < 0.

    So V falls to sup w^2, and |z_i| <= sqrt(c_i inverse(P) c_i') sqrt(V) + |f_i w|.
    """
    loop = Loop(dynamics.system, [column[:, None]], entry(record, "at_vertices", bool))
    rate = positive_number(record, "rate")
    if loop.discrete and rate > 1:
        raise damaged("rate", "at most 1 in discrete time")
    with precision():
        P = definite(array(record, "P", loop.size, loop.size))
        (T,) = read_multipliers(record, "T", 1, loop.sectors)
        V = loop.e.transpose() * P * loop.e
        fixed = (V - loop.w.transpose() * loop.w) * arb(rate)
        for (motion,) in loop.vertices():
            require_negative(fixed + _change(loop, P, motion) + _sector(loop, T, motion))
        rows = ball_matrix(dynamics.readout)
        reach = rows * P.solve(rows.transpose(), nonstop=True)
        direct = ball_matrix(dynamics.feedthrough) * ball_matrix(column[:, None])
        return [above(upper_root(reach[i, i]) + abs(direct[i, 0])) for i in range(rows.nrows())]


def prove_mean_square(
    dynamics: ErrorModel, state: int, sampling: Sampling, step: float, record: Record
) -> float:
    """A bound on the root of the lasting mean of E[z^2] over the samples, for z = c e + f d.

    The inequalities give E[(c e)^2] <= E[w' Lambda w] on average. The samples are independent, so
    only the diagonal of Lambda counts.
    """
    loop = Loop(dynamics.system, sampling.mixes, entry(record, "at_vertices", bool))
    with precision():
        c, f = (ball_matrix(part[state, :]) for part in (dynamics.readout, dynamics.feedthrough))
        if loop.discrete:
            costs = _by_source(sampling, [_prove_steps(loop, c, record)])
        else:
            P, X = _over_a_step(loop, c, f, sampling, record)
            supplies = _prove_flow(loop, P, X, step, record)
            held, white = _by_source(sampling, supplies), _white(dynamics, sampling, P, step)
            costs = list(map(max, held, white))
        direct = f * ball_matrix(sampling.columns)
        shares = (
            at_least_zero(arb(cost) + direct[0, j] * direct[0, j]) * arb(source.deviation) ** 2
            for j, (cost, source) in enumerate(zip(costs, sampling.sources, strict=True))
        )
        return above(upper_root(sum(shares, arb(0))))


def _prove_steps(loop: Loop, c: arb_mat, record: Record) -> arb_mat:
    """With V = e' P e:    V(next) - V + (c e)^2 + 2 e' X w - w' Lambda w + S < 0.

    The slopes may depend on w, but e does not, so e' X w has no mean.
    """
    size, inputs = loop.size, loop.inputs
    P = definite(array(record, "P", 1, size, size)[0])
    (T,) = read_multipliers(record, "T", 1, loop.sectors)
    X = ball_matrix(array(record, "X", 1, size, inputs)[0])
    supply = ball_matrix(array(record, "Lambda", 1, inputs, inputs)[0])
    fixed = loop.e.transpose() * (c.transpose() * c * loop.e + X * loop.w * 2)
    fixed -= loop.w.transpose() * supply * loop.w
    for (motion,) in loop.vertices():
        require_negative(fixed + _change(loop, P, motion) + _sector(loop, T, motion))
    return supply


def _over_a_step(
    loop: Loop, c: arb_mat, f: arb_mat, sampling: Sampling, record: Record
) -> tuple[list[arb_mat], list[arb_mat]]:
    """The Bernstein coefficients of P(s) and X(s) in V = e' P(s) e + 2 e' X(s) w, for s in [0, 1].

        P(1) = P(0) + c' c,    X(1) = X(0) shift + c' f carried_mix.

    So at each sample V drops by z^2, apart from terms that have no mean or hold no e.
    """
    size, degree = loop.size, len(entry(record, "P", list))
    if not 1 <= degree <= _MOST_DEGREE:
        raise damaged("P", f"a list of 1 to {_MOST_DEGREE} matrices")
    first, *others = array(record, "P", degree, size, size)
    P = [definite(first), *(symmetric(ball_matrix(matrix)) for matrix in others)]
    X = list(map(ball_matrix, array(record, "X", degree, size, loop.inputs)))
    carried = c.transpose() * f * ball_matrix(sampling.carried_mix)
    return [*P, P[0] + c.transpose() * c], [*X, X[0] * ball_matrix(sampling.shift) + carried]


def _prove_flow(
    loop: Loop, P: list[arb_mat], X: list[arb_mat], step: float, record: Record
) -> list[arb_mat]:
    """With s the fraction of the step that has passed:    dV/ds - w' Lambda(s) w + S(s) < 0.

    The left side is a polynomial in s, and is negative if each Bernstein coefficient is. Returns
    those of Lambda.
    """
    degree, T = len(P) - 1, read_multipliers(record, "T", len(P), loop.sectors)
    stored = array(record, "Lambda", degree + loop.ends, loop.inputs, loop.inputs)
    supplies = list(map(ball_matrix, stored))
    gradients = [
        (p * loop.e + x * loop.w).transpose() * (2 * arb(step)) for p, x in zip(P, X, strict=True)
    ]
    V = [loop.e.transpose() * (p * loop.e + x * loop.w * 2) for p, x in zip(P, X, strict=True)]
    by_clock = bernstein_slope(V)
    for motions in loop.vertices():
        for index, supply in enumerate(supplies):
            form = -loop.w.transpose() * supply * loop.w
            for k, j, share, whole in bernstein_pairs(degree, loop.ends - 1, index):
                part = (
                    by_clock[k] + gradients[k] * motions[j].rate + _sector(loop, T[k], motions[j])
                )
                form += part * (arb(share) / whole)
            require_negative(form)
    return supplies


def bernstein_slope(coefficients: Sequence[Any]) -> list[Any]:
    """The derivative of a polynomial on [0, 1], in the basis of the polynomial's own degree."""
    degree, padded = len(coefficients) - 1, [coefficients[0], *coefficients, coefficients[-1]]
    return [
        (padded[k + 1] - padded[k]) * k + (padded[k + 2] - padded[k + 1]) * (degree - k)
        for k in range(degree + 1)
    ]


def bernstein_pairs(first: int, second: int, index: int) -> Iterator[tuple[int, int, int, int]]:
    """(k, j, share, whole): a product's coefficient is the sum of a[k] b[j] share / whole."""
    for j in range(max(index - first, 0), min(index, second) + 1):
        share = math.comb(first, index - j) * math.comb(second, j)
        yield index - j, j, share, math.comb(first + second, index)


def _by_source(sampling: Sampling, supplies: list[arb_mat]) -> list[float]:
    """The mean of w' Lambda w over a step, per unit of each source's variance."""
    costs = [arb(0)] * len(sampling.sources)
    for place, owner in enumerate(sampling.owners):
        costs[owner] += sum((supply[place, place] for supply in supplies), arb(0)) / len(supplies)
    return list(map(above, costs))


def _white(dynamics: ErrorModel, sampling: Sampling, P: list[arb_mat], step: float) -> list[float]:
    """Were the noise on a rate white, Ito's rule would give it the mean of b' P(s) b instead."""
    columns = ball_matrix(sampling.columns)
    b = ball_matrix(dynamics.system.B) * columns * arb(step)
    means = b.transpose() * sum(P[1:], P[0]) * b
    unfiltered = ball_matrix(dynamics.system.D.col_join(dynamics.feedthrough)) * columns
    direct = nonzero_rows(unfiltered.transpose())
    return [
        (math.inf if j in direct else above(means[j, j] / len(P)))
        if source.is_on_a_rate
        else -math.inf
        for j, source in enumerate(sampling.sources)
    ]


def _change(loop: Loop, P: arb_mat, motion: Motion) -> arb_mat:
    """V', or V(next) - V."""
    if loop.discrete:
        return motion.rate.transpose() * P * motion.rate - loop.e.transpose() * P * loop.e
    return loop.e.transpose() * P * motion.rate * 2


def _sector(loop: Loop, T: arb_mat, motion: Motion) -> arb_mat:
    return loop.p.transpose() * T * (motion.arguments - loop.p) * 2


def read_multipliers(record: Record, key: str, count: int, sectors: int) -> list[arb_mat]:
    weights = array(record, key, count, sectors)
    if (weights < 0).any():
        raise CertificateError("a multiplier is negative.")
    return [ball_matrix(np.diag(row)) for row in weights]


def symmetric(matrix: arb_mat) -> arb_mat:
    return (matrix + matrix.transpose()) * arb(0.5)


def definite(matrix: Array | arb_mat) -> arb_mat:
    P = symmetric(matrix if isinstance(matrix, arb_mat) else ball_matrix(matrix))
    if not is_positive_definite(P):
        raise CertificateError("a matrix of the bounds for each state is not positive definite.")
    return P


def require_negative(form: arb_mat) -> None:
    if not is_positive_definite(-symmetric(form)):
        raise CertificateError(
            "an inequality of the bounds for each state does not hold for this gain, model and "
            "domain."
        )


def at_least_zero(value: arb) -> arb:
    return arb(max(above(value), 0.0))


def upper_root(value: arb) -> arb:
    return at_least_zero(value).sqrt()
