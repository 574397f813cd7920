"""Small SDPs written as affine functions of arrays, which go straight to CVXOPT.

There are dozens for one design, and PICOS would take longer to pose each than to solve it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import cvxopt
import numpy as np
from cvxopt import solvers

from ...symbolic.language.constants import Array

#: Unknowns by name. The first axis runs over points, so that one call gives all coefficients.
Values = Mapping[str, Array]
#: The number and the size of each symmetric unknown, and the shape of each other one.
Shapes = tuple[Mapping[str, tuple[int, int]], Mapping[str, tuple[int, ...]]]

_OPTIONS = {"show_progress": False, "maxiters": 50, "reltol": 1e-3, "abstol": 1e-5, "feastol": 1e-7}


def trace(matrices: Array) -> Array:
    """At each point, summed over the matrices of a symmetric unknown."""
    return np.asarray(np.einsum("bkii->b", matrices))


def unpacked(shapes: Shapes, points: Array) -> Values:
    """A row of `points` holds the symmetric unknowns and then the others, each in their order."""
    symmetric, others = shapes
    edges = np.cumsum(list(_counts(shapes).values()))[:-1]
    parts = dict(zip(_counts(shapes), np.split(points, edges, axis=1), strict=True))
    values = {name: parts[name].reshape(len(points), *shape) for name, shape in others.items()}
    for name, (count, size) in symmetric.items():
        rows, columns = np.triu_indices(size)
        full = values[name] = np.zeros((len(points), count, size, size))
        entries = parts[name].reshape(len(points), count, len(rows))
        full[..., rows, columns] = full[..., columns, rows] = entries
    return values


def _counts(shapes: Shapes) -> dict[str, int]:
    symmetric, others = shapes
    counts = {name: count * size * (size + 1) // 2 for name, (count, size) in symmetric.items()}
    return counts | {name: math.prod(shape) for name, shape in others.items()}


def unknown_count(shapes: Shapes) -> int:
    return sum(_counts(shapes).values())


def solver_work(shapes: Shapes, sizes: Sequence[int]) -> int:
    """The operations in one step of the solver, for inequalities of these sizes."""
    unknowns = unknown_count(shapes)
    return sum(unknowns * size**2 * (unknowns + 8 * size) for size in sizes)


def minimise_affine(
    shapes: Shapes,
    cost: Callable[[Values], Array],
    inequalities: Callable[[Values], Iterator[Array]],
    work: float,
) -> Values | None:
    """Minimise `cost` where each of `inequalities` is negative semidefinite, and "T" >= 0.

    Both are affine. None stands for no solution, and for a problem that takes more than `work`.
    """
    unknowns = unknown_count(shapes)
    sizes = [form.shape[-1] for form in inequalities(unpacked(shapes, np.zeros((1, unknowns))))]
    if solver_work(shapes, sizes) > work:
        return None
    basis = unpacked(shapes, np.eye(unknowns + 1, unknowns))  # the last point is 0
    forms = ((form + form.swapaxes(1, 2)) / 2 for form in inequalities(basis))
    table = np.hstack([part.reshape(unknowns + 1, -1) for part in (-basis["T"], *forms)])
    costs = cost(basis)
    answer = solvers.conelp(
        *map(cvxopt.matrix, (costs[:-1] - costs[-1], (table[:-1] - table[-1]).T, -table[-1])),
        {"l": _counts(shapes)["T"], "q": [], "s": sizes},
        kktsolver="chol",
        options=_OPTIONS,
    )
    if answer["x"] is None or "infeasible" in answer["status"]:
        return None
    point = np.array(answer["x"]).T
    return unpacked(shapes, point) if np.isfinite(point).all() else None
