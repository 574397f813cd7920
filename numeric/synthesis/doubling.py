"""Riccati and Lyapunov equations, by the structure-preserving doubling algorithm.

It needs only products and inverses. So it is far quicker than SciPy's QZ at hundreds of states,
and it runs in extended precision too.
"""

import numpy as np

from .extended import Extended, Matrix, inverse, nearest, symmetric_part

_MOST_DOUBLINGS = 40


def solve_riccati(A: Matrix, M: Matrix | None, Q: Matrix, shift: float | None) -> Matrix:
    """The least positive X with

        A X + X A' - X M X + Q = 0        by a Cayley transform with this `shift`, or without one
        X = A inv(inv(X) + M) A' + Q.

    M may be indefinite. With None it is a Lyapunov equation. A good shift is the geometric mean of
    the fastest and the slowest closed-loop pole. Raises `LinAlgError` if it finds no solution.
    """
    identity = np.eye(len(A))
    if shift:
        back = inverse(A - shift * identity)
        K = back if M is None else inverse(A - shift * identity + Q @ back.T @ M)
        A, Q = K * (2 * shift) + identity, K @ Q @ back.T * (2 * shift)
        M = None if M is None else K.T @ M @ back * (2 * shift)
    # Convergence is quadratic: what remains is about the square of the last change.
    tolerance = 1e-30 if isinstance(Q, Extended) else 1e-8
    for _ in range(_MOST_DOUBLINGS):
        W = None if M is None else inverse(Q @ M + identity)
        AW = A if W is None else A @ W
        change = AW @ Q @ A.T
        Q = symmetric_part(Q + change)
        added, sizes = nearest(change).diagonal(), nearest(Q).diagonal()
        # Towards a positive solution the iterates only grow.
        if not (np.isfinite(sizes).all() and (added >= -1e-6 * sizes).all()):
            break
        if (np.abs(added) <= tolerance * sizes).all():
            return Q
        if M is not None:
            M = symmetric_part(M + A.T @ M @ W @ A)
        A = AW @ A
    raise np.linalg.LinAlgError("the doubling did not converge")
