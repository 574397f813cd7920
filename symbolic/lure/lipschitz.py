"""Proved Lipschitz constants, from sets of matrices that hold every Jacobian.

The norm and the logarithmic norm are convex, so over a polytope they peak at a vertex. Where the
vertices are too many, or at infinity, an entry-wise majorant takes their place.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from ..language.constants import Array, above, precision, sign_of
from ..language.sparse import entries_of, from_columns, from_rows
from ..ranges.balls import Balls, ball_matrix, largest_eigenvalue, spectral_norm
from ..ranges.float_balls import FloatBalls, Undecided
from .slopes import SlopeBox
from .structure import Channel

#: Vertices times entries, and vertices alone, up to which each vertex is visited.
_MAX_WORK = 100_000
_MAX_VERTICES = 256
#: Doubles are quicker, but their bounds are looser in the seventh digit.
_MAX_ARB_ORDER = 60

Measure = Callable[[Balls], float]
#: Puts balls of one kind around a matrix.
Around = Callable[[Any], Balls]


def _logarithmic_norm(matrix: Balls) -> float:
    return largest_eigenvalue((matrix + matrix.transpose()) * arb(0.5))


def _in_balls(bound: Callable[[Around], float], order: int) -> float:
    with precision():
        if order > _MAX_ARB_ORDER:
            with suppress(Undecided):
                return bound(FloatBalls.around)
        return bound(ball_matrix)


def _is_affordable(vertices: int, entries: int) -> bool:
    return vertices <= min(_MAX_VERTICES, max(1, _MAX_WORK // entries))


def _over_vertices(
    around: Around, measure: Measure, base: Balls, G: Any, H: Any, box: SlopeBox
) -> float:
    if not len(box):
        return measure(base)
    columns, rows = around(G), around(H)
    return max(
        measure(base + columns * around(np.diag(slopes)) * rows) for slopes in box.vertices()
    )


def _over_channels(
    around: Around, measure: Measure, linear: sp.MatrixBase, channels: Sequence[Channel]
) -> float:
    """The channels' G are cut to the rows of `linear`."""
    box = SlopeBox.of(channels)
    if box.unbounded or not _is_affordable(box.vertex_count, len(linear)):
        return math.inf
    G = from_columns([entries_of(channel.G) for channel in channels], linear.rows)
    H = from_rows([entries_of(channel.H) for channel in channels], linear.cols)
    return _over_vertices(around, measure, around(linear), G, H, box)


def _majorant(centre: Balls, radius: Array, symmetric: bool) -> Array:
    """Above the size of each entry, or above the entry itself on a symmetric diagonal."""
    signed = np.eye(len(radius), radius.shape[1], dtype=bool) & symmetric
    if isinstance(centre, arb_mat):
        entries = zip(centre.entries(), radius.ravel().tolist(), signed.flat, strict=True)
        sizes = [above((entry if keep else abs(entry)) + more) for entry, more, keep in entries]
        return np.reshape(sizes, radius.shape)
    unsigned = FloatBalls(np.where(signed, centre.mid, np.abs(centre.mid)), centre.rad)
    upper = unsigned + FloatBalls.around(radius)
    edge = np.nextafter(upper.mid + upper.rad, math.inf)
    return np.asarray(np.where(upper.rad > 0, edge, upper.mid))


def _over_entries(
    around: Around,
    measure: Measure,
    lower: Array,
    upper: Array,
    shift: sp.MatrixBase,
    *,
    symmetric: bool = False,
) -> float:
    """For shift + M with lower <= M <= upper. A symmetric M is taken at its upper diagonal."""
    if not np.isfinite([lower, upper]).all():
        return math.inf
    middle = lower / 2 + upper / 2
    reach = np.maximum(upper - middle, middle - lower)
    radius = np.where(lower == upper, 0.0, np.nextafter(reach, math.inf))
    centre = around(middle) + around(shift)
    bound = above(arb(measure(centre)) + spectral_norm(around(radius)))
    bound = min(bound, measure(around(_majorant(centre, radius, symmetric))))

    # What is wide only by rounding stays in the balls.
    is_wide = radius > 1e-14 * np.abs(middle)
    places = np.argwhere(np.triu(is_wide) if symmetric else is_wide).tolist()
    if not places or not _is_affordable(2 ** len(places), lower.size):
        return bound
    base = around(np.where(is_wide, 0.0, middle)) + around(shift)
    base += around(np.where(is_wide, 0.0, radius)) * arb(0, 1)
    ties = {(row, column): tie for tie, (row, column) in enumerate(places)}
    ends = [(lower[place], upper[place]) for place in ties]
    if symmetric:
        ties |= {(column, row): tie for (row, column), tie in ties.items()}
    box = SlopeBox.between([ends[tie] for tie in ties.values()], ties.values())
    rows, columns = np.transpose(list(ties))
    G, H = np.eye(lower.shape[0])[:, rows], np.eye(lower.shape[1])[columns]
    return min(bound, _over_vertices(around, measure, base, G, H, box))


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
    kept, shift = (zero, -linear) if without_linear else (linear, zero)
    return _in_balls(
        lambda around: min(
            _over_channels(around, spectral_norm, kept, channels),
            _over_entries(around, spectral_norm, lower, upper, shift),
        ),
        max(linear.shape),
    )


def one_sided_lipschitz(
    lower: Array, upper: Array, linear: sp.MatrixBase, channels: Sequence[Channel]
) -> float:
    """As `lipschitz`, but `lower` and `upper` bound the symmetric part (J + J')/2."""
    lower = lower.copy()
    np.fill_diagonal(lower, upper.diagonal())
    ties, zero = Counter(channel.tie for channel in channels), sp.zeros(*linear.shape)
    worst = [_at_worst(c) if ties[c.tie] == 1 else c for c in channels]
    return _in_balls(
        lambda around: min(
            _over_channels(around, _logarithmic_norm, linear, worst),
            _over_entries(around, _logarithmic_norm, lower, upper, zero, symmetric=True),
        ),
        len(lower),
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
