"""Proved Lipschitz constants, from sets of matrices that hold every Jacobian.

The norm and the logarithmic norm are convex, so over a polytope they peak at a vertex. Where the
vertices are too many, or at infinity, an entry-wise majorant takes their place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ..language.constants import Array, above, precision, sign_of
from ..ranges.balls import ball_matrix, largest_eigenvalue, spectral_norm
from .slopes import SlopeBox
from .structure import Channel

#: Vertices times entries, and vertices alone, up to which each vertex is visited.
_MAX_WORK = 100_000
_MAX_VERTICES = 256

Measure = Callable[[arb_mat], float]


class _Direction(NamedTuple):
    matrix: arb_mat
    low: float
    high: float
    tie: int


def _logarithmic_norm(matrix: arb_mat) -> float:
    return largest_eigenvalue((matrix + matrix.transpose()) / 2)


def _is_affordable(vertices: int, entries: int) -> bool:
    return vertices <= min(_MAX_VERTICES, max(1, _MAX_WORK // entries))


def _over_vertices(measure: Measure, base: arb_mat, directions: Sequence[_Direction]) -> float:
    worst = -math.inf
    for slopes in SlopeBox.of(directions).vertices():
        parts = (d.matrix * slope for d, slope in zip(directions, slopes, strict=True))
        worst = max(worst, measure(sum(parts, base)))
    return worst


def _over_channels(measure: Measure, linear: sp.MatrixBase, channels: Sequence[Channel]) -> float:
    """The channels' G are cut to the rows of `linear`."""
    box = SlopeBox.of(channels)
    if box.unbounded or not _is_affordable(box.vertex_count, len(linear)):
        return math.inf
    directions = [
        _Direction(ball_matrix(c.G) * ball_matrix(c.H), c.low, c.high, c.tie) for c in channels
    ]
    return _over_vertices(measure, ball_matrix(linear), directions)


def _over_entries(
    measure: Measure, lower: Array, upper: Array, shift: arb_mat, *, symmetric: bool = False
) -> float:
    """For shift + M with lower <= M <= upper. A symmetric M is taken at its upper diagonal."""
    if not np.isfinite([lower, upper]).all():
        return math.inf
    middle = lower / 2 + upper / 2
    reach = np.maximum(upper - middle, middle - lower)
    radius = np.where(lower == upper, 0.0, np.nextafter(reach, math.inf))
    centre, spread = ball_matrix(middle) + shift, ball_matrix(radius)
    bound = above(arb(measure(centre)) + spectral_norm(spread))

    majorant = arb_mat(*lower.shape)
    for (row, column), entry in zip(np.ndindex(lower.shape), centre.entries(), strict=True):
        size = entry if symmetric and row == column else abs(entry)
        majorant[row, column] = above(size + spread[row, column])
    bound = min(bound, measure(majorant))

    # What is wide only by rounding stays in the balls.
    is_wide = radius > 1e-14 * np.abs(middle)
    places = np.argwhere(np.triu(is_wide) if symmetric else is_wide).tolist()
    if not places or not _is_affordable(2 ** len(places), lower.size):
        return bound
    base = ball_matrix(np.where(is_wide, 0.0, middle)) + shift
    base += ball_matrix(np.where(is_wide, 0.0, radius)) * arb(0, 1)
    directions = []
    for tie, (row, column) in enumerate(places):
        unit = arb_mat(*lower.shape)
        unit[row, column] = 1
        if symmetric:
            unit[column, row] = 1
        directions.append(_Direction(unit, lower[row, column], upper[row, column], tie))
    return min(bound, _over_vertices(measure, base, directions))


def lipschitz(
    lower: Array,
    upper: Array,
    linear: sp.MatrixBase,
    channels: Sequence[Channel],
    *,
    without_linear: bool = False,
) -> float:
    """For a Jacobian that lies within the entry-wise bounds and is `linear` plus the channels."""
    if without_linear and not channels:
        return 0.0
    zero = sp.zeros(*linear.shape)
    with precision():
        shift = ball_matrix(-linear if without_linear else zero)
        return min(
            _over_channels(spectral_norm, zero if without_linear else linear, channels),
            _over_entries(spectral_norm, lower, upper, shift),
        )


def one_sided_lipschitz(
    lower: Array, upper: Array, linear: sp.MatrixBase, channels: Sequence[Channel]
) -> float:
    """As `lipschitz`, but `lower` and `upper` bound the symmetric part (J + J')/2."""
    lower = lower.copy()
    np.fill_diagonal(lower, upper.diagonal())
    ties = [channel.tie for channel in channels]
    worst = [_at_worst(c) if ties.count(c.tie) == 1 else c for c in channels]
    with precision():
        return min(
            _over_channels(_logarithmic_norm, linear, worst),
            _over_entries(_logarithmic_norm, lower, upper, arb_mat(*lower.shape), symmetric=True),
        )


def _at_worst(channel: Channel) -> Channel:
    """Where G = k H', the channel is semidefinite, and only one end of its slope matters."""
    place = next(iter(channel.H.todok()))[1]
    ratio = channel.G[place] / channel.H[place]
    sign = sign_of(ratio)
    if not sign or ratio * channel.H.T != channel.G:
        return channel
    end = channel.high if sign > 0 else channel.low
    return replace(channel, low=end, high=end)
