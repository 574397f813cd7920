"""The algebra of covariances by calls of c/routines.c, whose code does not grow with the size.

Matrices are SX, and their zeros are used. A factor S of a covariance S S' is lower triangular.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from .c.calls import Form, Routine, constant_name
from .ellipsoids import packed, unpacked

_made: dict[tuple[Any, ...], Routine] = {}


def _call(
    compute: Callable[..., Any], statements: str, results: dict[str, ca.Sparsity], **given: Any
) -> Any:
    """`compute` takes and returns full arrays. `statements` see each matrix's entries under its
    name, and its pattern as {name}."""
    arguments = [ca.SX(value) for value in given.values()]
    patterns = dict(zip(given, (value.sparsity() for value in arguments), strict=True))
    both, tables = patterns | results, []
    for name, pattern in both.items():
        if f"{{{name}}}" in statements:
            tables.append(_table(pattern))
            statements = statements.replace(f"{{{name}}}", constant_name(tables[-1]))
    key = statements, *(pattern.serialize() for pattern in both.values())
    if key not in _made:
        places = {name: np.array(pattern.find(), int) for name, pattern in both.items()}

        def on_entries(*columns: Array) -> Sequence[Array]:
            named = zip(patterns.items(), columns, strict=True)
            found = compute(*(_full(part, places[k], each.shape) for (k, each), part in named))
            matrices = zip(results, found if len(results) > 1 else [found], strict=True)
            return [matrix.ravel("F")[places[name]] for name, matrix in matrices]

        form = Form(compute.__name__, statements, tables=tuple(tables))
        sizes = ({name: each.nnz() for name, each in part.items()} for part in (patterns, results))
        _made[key] = Routine(form, next(sizes), next(sizes), on_entries)
    columns = _made[key].call([ca.vec(value.nz[:]) for value in arguments])
    matrices = list(map(ca.SX, results.values(), columns))
    return matrices if len(results) > 1 else matrices[0]


def _table(pattern: ca.Sparsity) -> Array:
    return np.array([*pattern.shape, *pattern.colind(), *pattern.row()], np.intc)


def _full(entries: Array, places: Any, shape: tuple[int, int]) -> Array:
    matrix = np.zeros(shape[0] * shape[1])
    matrix[places] = entries
    return matrix.reshape(shape, order="F")


def _lower(factor: ca.SX) -> ca.SX:
    return unpacked(packed(factor), factor.size1())


def lower_factor(rows: Array, least: Any = 0) -> Array:
    """Of rows rows' + diag(least)^2, for arrays."""
    S = np.asarray(np.linalg.qr(np.hstack([rows, least * np.eye(len(rows))]).T, "r")).T
    return np.asarray(S * np.where(S.diagonal() < 0, -1, 1))


def plus_product(base: ca.SX, scale: ca.SX, A: ca.SX, X: ca.SX) -> ca.SX:
    """base + scale A X, for a square A."""

    def sparse_step(base: Array, scale: Array, A: Array, X: Array) -> Array:
        return base + scale * (A @ X)

    pattern = base.sparsity() + ca.mtimes(A.sparsity(), X.sparsity())
    statements = f"""\
$real work[{A.size1()}];
sparse_sum({{base}}, base, scale[0], {{A}}, A, {{X}}, X, {{sum}}, sum, work);"""
    return _call(sparse_step, statements, {"sum": pattern}, base=base, scale=scale, A=A, X=X)


def times_transposed(X: ca.SX, A: ca.SX) -> ca.SX:
    """X A', for square matrices."""

    def carried(X: Array, A: Array) -> Array:
        return X @ A.T

    results = {"product": ca.Sparsity.dense(*X.shape)}
    return _call(carried, "times_transposed(X, {A}, A, product);", results, X=ca.densify(X), A=A)


def variances(A: ca.SX, S: ca.SX) -> ca.SX:
    """The diagonal of A S S' A'."""

    def row_squares(A: Array, S: Array) -> Array:
        return np.asarray(((A @ S) ** 2).sum(axis=1))

    rows, n = A.shape
    statements = f"""\
$real product[{rows * n}];
sparse_times_lower({{A}}, A, S, product);
for (long i = 0; i < {rows}; ++i) squares[i] = 0;
for (long j = 0; j < {rows * n}; j += {rows}) {{
    for (long i = 0; i < {rows}; ++i) squares[i] += product[j + i] * product[j + i];
}}"""
    return _call(row_squares, statements, {"squares": ca.Sparsity.dense(rows, 1)}, A=A, S=_lower(S))


def factor_of(G: ca.SX) -> ca.SX:
    """Of G G', which must be definite."""

    def factored(G: Array) -> Array:
        return lower_factor(G)

    n, columns = G.shape
    statements = f"""\
static const $real least[{n}] = {{0}};
$real rows[{n * columns}];
sparse_to_dense({{G}}, G, rows);
triangular_factor({n}, {columns}, rows, least, S);"""
    return _call(factored, statements, {"S": ca.Sparsity.lower(n)}, G=G)


def moved_factor(A: ca.SX, S: ca.SX, G: ca.SX, least: Array) -> ca.SX:
    """Of A S S' A' + G G'. No entry of its diagonal is below that of `least`."""

    def move_factor(A: Array, S: Array, G: Array, least: Array) -> Array:
        return lower_factor(np.hstack([A @ S, G]), least)

    n, columns = G.size1(), G.size1() + G.size2()
    statements = f"""\
$real rows[{n * columns}];
sparse_times_lower({{A}}, A, S, rows);
sparse_to_dense({{G}}, G, rows + {n * n});
triangular_factor({n}, {columns}, rows, least, moved);"""
    results = {"moved": ca.Sparsity.lower(n)}
    return _call(move_factor, statements, results, A=A, S=_lower(S), G=G, least=least)


def moved_covariance(A: ca.SX, S: ca.SX, G: ca.SX, least: Array, ends: ca.SX) -> ca.SX:
    """`moved_factor` for one of a series of steps, at a share of the cost if A and G are sparse.

    `ends` says if the step is the first, and if it is the last. Between two steps the triangle
    holds the covariance itself. The last takes Cholesky's factor, which is definite again.
    """

    def move_covariance(A: Array, S: Array, G: Array, least: Array, ends: Array) -> Array:
        P = A @ (S @ S.T if ends[0] else S + np.tril(S, -1).T) @ A.T + G @ G.T
        return _raised_cholesky(P, least) if ends[1] else P

    n = A.size1()
    statements = f"""\
$real first[{n * n}], second[{n * n}];
if (ends[0] != 0) lower_square({n}, S, second);
unpack_symmetric({n}, ends[0] != 0 ? second : S, first);
times_transposed(first, {{A}}, A, second);
transpose({n}, second, first);
times_transposed(first, {{A}}, A, second);
plus_square(second, {{G}}, G, ends[1] != 0 ? first : moved);
if (ends[1] != 0) raised_cholesky({n}, first, least, $epsilon, moved);"""
    results = {"moved": ca.Sparsity.lower(n)}
    return _call(
        move_covariance, statements, results, A=A, S=_lower(S), G=G, least=least, ends=ends
    )


def _raised_cholesky(P: Array, least: Array) -> Array:
    epsilon, share, added = float(np.finfo(float).eps), 0.0, least.ravel() ** 2
    diagonal = np.abs(P.diagonal())
    while share < 4 and np.isfinite(P).all():
        np.fill_diagonal(P, (1 + share) * diagonal + added)
        with suppress(np.linalg.LinAlgError):
            S = np.linalg.cholesky(P)
            if (S.diagonal() ** 2 > epsilon * diagonal).all():
                return np.asarray(S, float)
        share, added = 4 * (share or epsilon), 64 * added
    return P * np.nan


def updated(H: ca.SX, S: ca.SX, R: ca.SX, missed: ca.SX, least: Array) -> tuple[ca.SX, ca.SX]:
    """Kalman's change in x and new S, for y - H x = `missed` and the sensors' factor R."""
    p, n = H.shape

    def update(H: Array, S: Array, R: Array, missed: Array, least: Array) -> tuple[Array, Array]:
        joint = lower_factor(np.block([[R, H @ S], [np.zeros((n, p)), S]]))
        after = joint[p:, p:]
        np.fill_diagonal(after, np.hypot(after.diagonal(), least.ravel()))
        if not np.isfinite(joint).all():
            return np.full(n, np.nan), after
        return joint[p:, :p] @ np.linalg.solve(joint[:p, :p], missed), after

    statements = f"""\
$real seen[{p * n}], left[{p}], work[{p + n}];
sparse_times_lower({{H}}, H, S, seen);
for (long i = 0; i < {p}; ++i) left[i] = missed[i];
for (long i = 0; i < {n * (n + 1) // 2}; ++i) after[i] = S[i];
rotated_update({p}, {n}, R, seen, left, least, after, change, work);"""
    results = {"change": ca.Sparsity.dense(n, 1), "after": ca.Sparsity.lower(n)}
    given = {"H": H, "S": _lower(S), "R": _lower(R), "missed": ca.densify(missed), "least": least}
    change, after = _call(update, statements, results, **given)
    return change, after


def projected(x: ca.SX, S: ca.SX, lower: Array, upper: Array) -> ca.SX:
    """Each entry in turn back between its bounds, along the covariance."""

    def project(x: Array, S: Array, lower: Array, upper: Array) -> Array:
        for j in range(len(x)):
            if x[j, 0] < lower[j, 0] or x[j, 0] > upper[j, 0]:
                ties = S @ S[j, :, None]
                x = x + ties * ((np.clip(x[j], lower[j], upper[j]) - x[j]) / ties[j])
        return x

    n = x.numel()
    statements = f"""\
$real ties[{n}];
for (long i = 0; i < {n}; ++i) inside[i] = x[i];
project_along({n}, S, lower, upper, inside, ties);"""
    given = {"x": ca.densify(x), "S": _lower(S), "lower": lower, "upper": upper}
    return _call(project, statements, {"inside": ca.Sparsity.dense(n, 1)}, **given)
