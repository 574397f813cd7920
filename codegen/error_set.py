"""A set that holds the error of a linear filter under bounded noise: a sum of ellipsoids.

The exact set gains a term at every step, so terms must be merged. Merging is always sound, but it
is tight only for terms of like shape. Old noise has died away along the fast modes and young noise
has not, so terms are kept apart by their age, and by whether they came from a sensor. A single
ellipsoid is up to ten times wider.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from .ellipsoids import cut, enclosing, extents, triangular, whitened
from .kernel import function, skipped_unless_needed

#: Each level gathers so many terms of the level below, and then lets them age for as long.
_BASE, _LEVELS = 4, 4
#: For each source, a term that gathers and one that ages at each level; and then the oldest.
_TERMS = 2 * 2 * _LEVELS + 1


class ErrorSet:
    """`root` is everywhere a lower triangular factor of the covariance. It only sets the scale."""

    def __init__(self, terms: Sequence[ca.SX], samples: Any):
        self._terms, self._samples, self._size = list(terms), samples, terms[0].size1()

    @staticmethod
    def length(size: int) -> int:
        return _TERMS * size**2 + 1

    @classmethod
    def unpacked(cls, column: ca.SX, size: int) -> "ErrorSet":
        return cls(ca.horzsplit(ca.reshape(column[:-1], size, -1), size), column[-1])

    @classmethod
    def around(cls, box: ca.SX) -> "ErrorSet":
        size = box.numel()
        return cls([*[ca.SX(size, size)] * (_TERMS - 1), ca.diag(box * np.sqrt(size))], 0)

    @property
    def column(self) -> ca.SX:
        return ca.densify(ca.vertcat(*map(ca.vec, self._terms), self._samples))

    def extents(self) -> ca.SX:
        return sum(map(_extents(self._size), self._terms))

    def radius(self, first: int, second: int) -> ca.SX:
        """A bound on the norm of two entries."""
        total = ca.SX(0)
        for term in self._terms:
            a, b = term[first, :], term[second, :]
            mean, half = (ca.sumsqr(a) + ca.sumsqr(b)) / 2, (ca.sumsqr(a) - ca.sumsqr(b)) / 2
            total += ca.sqrt(mean + ca.sqrt(half**2 + ca.dot(a, b) ** 2))
        return total

    def moved(self, transition: ca.SX, noise: ca.SX, root: ca.SX, *, by_sensor: bool) -> "ErrorSet":
        """Of transition e + noise n, where each |n_j| <= 1."""
        terms = [_product(self._size)(transition, term) for term in self._terms]
        if columns := [column for column in ca.horzsplit(noise) if not column.is_zero()]:
            # Roots of the sizes, since a small noise may be the one that lasts.
            new = enclosing(columns, [ca.sqrt(_beside(root, column)) for column in columns])
            youngest = 2 * _LEVELS * by_sensor
            terms[youngest] = _merged(root, terms[youngest], new)
        return ErrorSet(terms, self._samples)

    def aged(self, root: ca.SX) -> "ErrorSet":
        """The same set or a wider one, a sample later."""
        terms, samples = list(self._terms), ca.fmod(self._samples + 1, _BASE**_LEVELS)
        for level in reversed(range(_LEVELS)):
            is_due = ca.fmod(samples, _BASE ** (level + 1)) == 0
            for gathers in (2 * level, 2 * (level + _LEVELS)):
                ages, above = gathers + 1, gathers + 2 if level + 1 < _LEVELS else -1
                merged = _merge(self._size)(is_due, *map(ca.vec, (root, terms[above], terms[ages])))
                for index, term in (
                    (above, ca.reshape(merged, self._size, self._size)),
                    (ages, terms[gathers]),
                    (gathers, 0),
                ):
                    terms[index] = ca.if_else(is_due, term, terms[index])
        return ErrorSet(terms, samples)

    def trimmed(self, reaches: dict[int, Any]) -> "ErrorSet":
        """Given that e keeps within these along some axes. So the oldest term cannot run away."""
        *younger, oldest = self._terms
        rest: ca.SX = sum(map(_extents(self._size), younger))
        for axis, reach in reaches.items():
            oldest = cut(oldest, axis, reach + rest[axis])
        return ErrorSet([*younger, oldest], self._samples)


def _beside(root: ca.SX, factor: ca.SX) -> ca.SX:
    return ca.norm_fro(whitened(root, factor))


def _merged(root: ca.SX, *terms: ca.SX) -> ca.SX:
    wide = enclosing(terms, [_beside(root, term) for term in terms])
    return ca.densify(triangular(wide, 1e-6 * extents(wide) + 1e-18))


# These stay calls, or the C would hold them once for each term.


@lru_cache
def _extents(size: int) -> ca.Function:
    term = ca.SX.sym("term", size, size)
    return function("extents", {"term": term}, {"value": extents(term)}, shared=True)


@lru_cache
def _product(size: int) -> ca.Function:
    inputs = {name: ca.SX.sym(name, size, size) for name in ("transition", "term")}
    return function("moved_term", inputs, {"value": ca.mtimes(*inputs.values())}, shared=True)


@lru_cache
def _merge(size: int) -> ca.Function:
    inputs = {name: ca.SX.sym(name, size**2) for name in ("root", "older", "younger")}
    merged = _merged(*(ca.reshape(column, size, size) for column in inputs.values()))
    return skipped_unless_needed("merged_terms", inputs, {"value": ca.vec(merged)})
