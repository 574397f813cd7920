"""The way to the SDP solvers. What comes back is a proposal: only a proof makes it a design."""

import importlib.util
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import cvxopt.coneprog
import cvxopt.solvers
import numpy as np
import picos

from ..._warning_filters import filtered
from ...errors import InputError, NoDesignError, Reason
from ...symbolic.language.constants import Array
from ...symbolic.lure.slopes import MAX_VERTICES, SlopeBox

Status = Literal["optimal", "infeasible", "failed"]

MAX_BYTES = 2e9
UNFINISHED = "The solver did not finish: the gain is certified, but may not be optimal."
_NO_SLOPES = SlopeBox.between([], [])

_OPTIONS: dict[str, dict[str, Any]] = {
    # Left to itself, PICOS answers an unknown status with an LDL retry that can take minutes.
    "cvxopt": {"cvxopt_kktsolver": "chol", "max_iterations": 60},
    "qics": {"max_iterations": 100},
}
_SOLVING = threading.Lock()


def solvers() -> list[str]:
    """The installed solvers, in the order in which to try them."""
    return [name for name in _OPTIONS if importlib.util.find_spec(name)]


@dataclass(frozen=True, eq=False)
class Formulation:
    """The LMIs for an observer of this order, at the vertices or with multipliers, and their cost.

    Without a box it is the least that any observer of the order takes.
    """

    order: int
    outputs: int = 0
    box: SlopeBox = _NO_SLOPES
    discrete: bool = False
    at_vertices: bool = True
    #: Whether the solver chooses an injection into the terms.
    injects: bool = False
    #: Whether they are solved as Riccati equations, which takes little memory.
    by_riccati: bool = False

    def _sizes(self) -> tuple[int, int, int]:
        """The unknowns, and the number and the size of the dissipation inequalities."""
        order, channels = self.order, 0 if self.at_vertices else len(self.box.varying)
        unknowns = order * (order + 1) // 2 + (order + self.outputs) * self.outputs
        unknowns += channels * (self.outputs if self.injects else 2)
        count = min(self.box.vertex_count, 2**200) if self.at_vertices else 1
        return unknowns, count, order * (1 + self.discrete) + channels

    @property
    def memory(self) -> float:
        """Bytes for the SDP solver's dense matrices, whether or not it is used."""
        unknowns, count, size = self._sizes()
        entries = 2 * count * size**2 + (self.order + self.outputs) ** 2
        return 8.0 * unknowns * (3 * entries + 2 * unknowns)

    @property
    def work(self) -> float:
        """Floating-point operations in one step of the SDP solver, or what takes as long."""
        if self.by_riccati:
            return 2e7 + 100.0 * (self.order + len(self.box.varying) / 2) ** 3
        unknowns, count, size = self._sizes()
        return count * ((size * unknowns) ** 2 + 1e7)

    def require_room(self, remedy: str = "") -> None:
        if self.by_riccati:
            return
        count = self.box.vertex_count
        if not remedy and self.at_vertices and count > 1:
            remedy = "Use the form 'multipliers'."
        remedy = remedy or "Use the method 'polytopic', which takes hundreds of states."
        if self.at_vertices and count > MAX_VERTICES:
            raise InputError(
                f"the model has 2^{count.bit_length() - 1} vertices, and the limit is "
                f"{MAX_VERTICES}. {remedy}"
            )
        if self.memory > MAX_BYTES:
            raise InputError(
                f"this LMI would need about {self.memory / 1e9:.3g} GB of memory, and the limit is "
                f"{MAX_BYTES / 1e9:g} GB. {remedy}"
            )


def infeasible() -> NoDesignError:
    return NoDesignError("the LMIs are infeasible.")


def solver_failed() -> NoDesignError:
    return NoDesignError("the solver failed.", Reason.SOLVER_FAILED)


def gain_over_limit(limit: float, least: float) -> NoDesignError:
    advice = f"Allow a gain of {least * 1.01:.4g}, the least that was found."
    return NoDesignError(f"no gain under {limit:g} was found.", advice=[advice])


@contextmanager
def _own_options() -> Iterator[None]:
    """PICOS clears and fills CVXOPT's one table of options, so threads must take turns."""
    with _SOLVING:
        # The solver reads the second, which is another table if the user has assigned the first.
        named, read = cvxopt.solvers.options, cvxopt.coneprog.options
        before, cvxopt.solvers.options = dict(read), read
        try:
            yield
        finally:
            read.clear()
            read.update(before)
            cvxopt.solvers.options = named


def minimise(objective: Any, constraints: Iterable[Any], solver: str = "cvxopt") -> Status:
    """Solve, and leave the last iterate in the variables: it may be good whatever the status."""
    problem = picos.Problem()
    problem.set_objective("min", objective)
    problem.add_list_of_constraints(list(constraints))
    try:
        with _own_options(), filtered("ignore"), np.errstate(all="ignore"):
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


def symmetric(*lower: Sequence[Any] | None) -> Any:
    """A symmetric `picos.block` from the rows of its lower triangle.

    0 is a block of zeros. A row that is None is left out, and so is its column.
    """
    rows = {index: row for index, row in enumerate(lower) if row is not None}

    def block(i: int, j: int) -> Any:
        part = rows[max(i, j)][min(i, j)]
        if isinstance(part, int):
            return picos.Constant(0, shape=(rows[i][i].shape[0], rows[j][j].shape[0]))
        return part if i >= j else part.T

    return (
        picos.block([[block(i, j) for j in rows] for i in rows])
        if rows.keys() - {0}
        else block(0, 0)
    )
