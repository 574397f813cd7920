"""The way to the SDP solvers. What comes back is a proposal: only a proof makes it a design."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import picos

from ...errors import InputError, NoDesignError
from ...symbolic.ranges.balls import Array

Status = Literal["optimal", "infeasible", "failed"]

MAX_BYTES = 2e9

_OPTIONS: dict[str, dict[str, Any]] = {
    # Left to itself, PICOS answers an unknown status with an LDL retry that can take minutes.
    "cvxopt": {"cvxopt_kktsolver": "chol", "max_iterations": 60},
    "qics": {"max_iterations": 100},
}


def solvers() -> list[str]:
    """The installed solvers, in the order in which to try them."""
    return [name for name in _OPTIONS if importlib.util.find_spec(name)]


def memory_needed(unknowns: int, block_sizes: Iterable[tuple[int, int]]) -> float:
    """Bytes for the solver's dense matrices. `block_sizes` pairs a count of LMIs and a size."""
    entries = sum(count * size * size for count, size in block_sizes)
    return 8.0 * unknowns * min(3 * entries + 2 * unknowns, 1e100)


def refuse_oversized(needed: float, remedy: str = "") -> None:
    if needed > MAX_BYTES:
        raise InputError(
            f"this LMI would need about {needed / 1e9:.3g} GB of memory, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB. {remedy or 'Split the model into smaller parts.'}"
        )


def refuse_many_states(count: int) -> None:
    """For an observer of this order, before any work is spent on the model's structure."""
    refuse_oversized(memory_needed(count * (count + 1) // 2, [(3, count)]))


def gain_over_limit(limit: float, least: float) -> NoDesignError:
    advice = f"Allow a gain of {least * 1.01:.4g}, the least that was found."
    return NoDesignError(f"no gain under {limit:g} was found.", "infeasible", [advice])


def minimise(objective: Any, constraints: Iterable[Any], solver: str = "cvxopt") -> Status:
    """Solve, and leave the last iterate in the variables: it may be good whatever the status."""
    problem = picos.Problem()
    problem.set_objective("min", objective)
    problem.add_list_of_constraints(list(constraints))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            solution = problem.solve(
                solver=solver,
                primals=None,
                duals=False,
                rel_ipm_opt_tol=1e-6,
                abs_ipm_opt_tol=1e-7,
                rel_prim_fsb_tol=1e-7,
                rel_dual_fsb_tol=1e-7,
                **_OPTIONS[solver],
            )
    except (ArithmeticError, ValueError, picos.SolutionFailure):
        return "failed"
    if solution.problemStatus == "infeasible":
        return "infeasible"
    return "optimal" if solution.claimedStatus == "optimal" else "failed"


def value_of(expression: Any) -> Array | None:
    """A solved expression as a 2-D array, or None if the solver left no finite value."""
    if not expression.valued:
        return None
    values = np.array(expression.np2d, dtype=float)
    return values if np.isfinite(values).all() else None


def constant(values: Array) -> Any:
    return picos.Constant(np.atleast_2d(np.asarray(values, dtype=float)))


def symmetric(lower: Sequence[Sequence[Any]]) -> Any:
    """A symmetric block matrix from the rows of its lower triangle. None is a block of zeros."""
    sizes = [row[-1].shape[0] for row in lower]

    def block(i: int, j: int) -> Any:
        part = lower[max(i, j)][min(i, j)]
        if part is None:
            return picos.Constant(0, shape=(sizes[i], sizes[j]))
        part = constant(part) if isinstance(part, np.ndarray) else part
        return part if i >= j else part.T

    if len(sizes) == 1:
        return block(0, 0)
    return picos.block([[block(i, j) for j in range(len(sizes))] for i in range(len(sizes))])
