"""What the hull from cells proves of the Jacobian: ranges, constants and vertices."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .language.constants import Array, floats
from .lure.cells import ROUNDING, Cells
from .lure.structure import Structure
from .ranges.grids import spectral_norms
from .spans import Span

_MOST_CELLS, _MOST_NUMBERS, _SQUARINGS = 100_000, 20_000_000, 16
#: Next to a slope's size, a smaller remainder is only rounding.
_THIN = 1e-13


class Constants(NamedTuple):
    lipschitz: float
    nonlinear_lipschitz: float
    output_lipschitz: float
    one_sided_lipschitz: float


class CellBounds:
    """For the rows of f, followed by those of h."""

    def __init__(self, structure: Structure, most: int):
        if isinstance(most, bool) or not isinstance(most, int) or not 1 <= most <= _MOST_CELLS:
            raise InputError(f"cells is a whole number from 1 to {_MOST_CELLS:,}, not {most!r}.")
        structure.refuse(structure.box.unbounded)
        cells, room = Cells(structure), _MOST_NUMBERS // len(structure.A)
        counts = cells.counts(most, most_nodes=room)
        if cells.node_count(counts) > room:
            raise InputError("the slopes depend on too many variables for cells. Leave that out.")
        self.counts = dict(zip(map(str, cells.variables), counts, strict=True))
        self._slopes, self._remainders = cells.hull(counts).flat()
        self._linear, (G, H) = floats(structure.A), structure.directions
        #: The terms' part of the Jacobian at each node, and by how much each entry may miss it.
        self._terms = G * self._slopes[:, None, :] @ H
        spreads = self._remainders * (1 + ROUNDING) + ROUNDING * np.abs(self._slopes)
        self._radii = np.abs(G) * spreads[:, None, :] @ np.abs(H) + ROUNDING * np.abs(self._linear)
        is_thick = self._remainders > _THIN * np.abs(self._slopes).max(axis=0)
        self._thick = np.flatnonzero(is_thick.any(axis=0))

    def narrowed(self, known: Span[Array], rows: slice) -> Span[Array]:
        middle, radii = self._linear[rows] + self._terms[:, rows], self._radii[:, rows]
        lower = np.maximum(known.lower, (middle - radii).min(axis=0))
        upper = np.minimum(known.upper, (middle + radii).max(axis=0))
        gained = np.nan_to_num((lower - known.lower) + (known.upper - upper), posinf=0)
        return Span(lower, upper, (known.gap - gained * (1 - ROUNDING)).clip(0, upper - lower))

    def constants(self) -> Constants:
        """Norms are convex, so they peak at a vertex."""
        size = self._linear.shape[1]
        f, h = np.split(self._linear + self._terms, [size], axis=1)
        f_radii, h_radii = (
            spectral_norms(part, _SQUARINGS) for part in np.split(self._radii, [size], axis=1)
        )

        def most(middle: Array, radii: Array) -> float:
            return float((spectral_norms(middle, _SQUARINGS) + radii).max() * (1 + ROUNDING))

        # Shifted so that its largest eigenvalue is its norm.
        shift = most(f, f_radii)
        shifted = (f + f.swapaxes(1, 2)) / 2 + shift * np.eye(size)
        one_sided = most(shifted, f_radii) - shift * (1 - ROUNDING)
        return Constants(shift, most(self._terms[:, :size], f_radii), most(h, h_radii), one_sided)

    @property
    def cell_count(self) -> int:
        return math.prod(self.counts.values())

    @property
    def vertex_count(self) -> int:
        return len(self._slopes) << len(self._thick)

    def vertices(self) -> Iterator[Array]:
        """The slopes at each: a node's, at a corner of its remainders."""
        signs = np.zeros(self._slopes.shape[1])
        for corner in itertools.product((-1, 1), repeat=len(self._thick)):
            signs[self._thick] = corner
            yield from self._slopes + signs * self._remainders
