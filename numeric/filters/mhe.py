"""The moving-horizon estimator. At each sample it solves, over the last `horizon` intervals,

    minimise    |x[0] - prior|^2 / P + sum |w[j]|^2 / Q[j] + sum |y[j] - h(x[j])|^2 / R
    subject to  x[j] = F(x[j - 1]) + w[j],  lower <= x[j] <= upper.

The arrival cost is filtered: the prior is the prediction from the estimate that was given just
before the window began, and P follows an EKF's recursion along those estimates.
"""

import ctypes
import math
from functools import cached_property
from importlib import resources
from typing import Any

import numpy as np

from ...codegen.c.cache import NoCompilerError, compiler, load_library
from ...codegen.c.printer import c_functions
from ...codegen.kernel import DIVERGED, MAX_SUBSTEPS, TOO_STIFF, Block, Estimator
from ...errors import InputError
from ...symbolic.language.constants import Array
from ..options import whole_number
from .mhe_interpreted import InterpretedLoop
from .mhe_ipopt import Ipopt
from .problem import Problem
from .window import TOLERANCE, UNSOLVED, StageFunctions, first_covariance, memory_type

DEFAULT_HORIZON = 20
MAX_HORIZON = 10_000
_ROWS_AT_ONCE = 100_000
#: IPOPT is no longer asked once it has failed this much more often than it has helped.
_MOST_FAILURES = 10


def checked_horizon(horizon: object) -> int:
    count = whole_number(horizon, "the MHE's horizon", 1)
    if count > MAX_HORIZON:
        raise InputError(f"the MHE's horizon is at most {MAX_HORIZON:,} samples, not {count:,}.")
    return count


class MovingHorizon(Estimator):
    """Where Gauss-Newton does not converge, IPOPT solves the same problem."""

    def __init__(self, problem: Problem, horizon: int = DEFAULT_HORIZON):
        problem.check_size()
        self.problem = problem
        self.names = problem.names
        self.notes: tuple[str, ...] = ()
        self._capacity = checked_horizon(horizon) + 1
        self._type = memory_type(problem, self._capacity)
        self._functions = StageFunctions(problem)
        self._loop: _CompiledLoop | InterpretedLoop
        try:
            compiler()
            self._loop = _CompiledLoop(self._functions, self._capacity)
        except NoCompilerError as error:
            self._loop = InterpretedLoop(self._functions, self._capacity)
            self.notes = (f"Ran on CasADi's virtual machine, which is slower: {error}.",)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._functions, self._capacity)

    def init(self, guess: Array) -> Array:
        memory = np.zeros(self._type.itemsize // 8)
        self.view(memory)["guess"][: len(guess)] = guess
        return memory

    def view(self, memory: Array) -> Any:
        """The memory by field."""
        return memory.view(self._type).reshape(())

    def counts(self, memory: Array) -> tuple[int, int]:
        """How many windows IPOPT has solved, and how many nothing has."""
        return int(self.view(memory)["fallbacks"]), int(self.view(memory)["failures"])

    def run(self, memory: Array, t: Array, u: Array, y: Array) -> Block:
        rows, model = len(t), self.problem.model
        t = np.ascontiguousarray(t, dtype=float).reshape(rows)
        u = np.ascontiguousarray(u, dtype=float).reshape(rows, len(model.inputs))
        y = np.ascontiguousarray(y, dtype=float).reshape(rows, len(model.output_names))
        estimates = np.full((rows, len(self.names)), math.nan)
        fields, done = self.view(memory), 0
        while done < rows:
            part = slice(done, done + _ROWS_AT_ONCE)
            count, status = self._loop(fields, t[part], u[part], y[part], estimates[part])
            done += count
            if status == UNSOLVED:
                estimates[done] = self._fall_back(fields)
                done += 1
            elif status:
                return Block(estimates, done, status)
        return Block(estimates, done)

    def _fall_back(self, fields: Any) -> Array:
        """After a failure the estimate is the last iterate, which is within the bounds."""
        stages = fields["stage"][: int(fields["length"])]
        is_worth_asking = fields["failures"] < fields["fallbacks"] + _MOST_FAILURES
        solution = self._ipopt.solve(stages) if is_worth_asking else None
        stages["pull"] = 0
        if solution is not None:
            stages["x"] = solution
        fields["failures" if solution is None else "fallbacks"] += 1
        last = stages[-1]
        return np.ravel(self.problem.readout(last["x"], last["u"][:-1], last["t"]).full())


class _CompiledLoop:
    def __init__(self, functions: StageFunctions, capacity: int):
        problem = functions.problem
        sizes = {
            "N": problem.size,
            "MOVING": len(problem.model.states),
            "INPUTS": len(problem.model.inputs),
            "OUTPUTS": len(problem.sensor),
            "ESTIMATE": len(problem.names),
            "MAX_SUBSTEPS": MAX_SUBSTEPS,
            "TOLERANCE": TOLERANCE,
        }
        stage = [functions.sense, functions.step, functions.added_noise, functions.reach]
        parts = [
            "#include <math.h>",
            c_functions([problem.initial, problem.readout, *stage]),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            resources.files(__package__).joinpath("mhe.c").read_text(encoding="utf-8"),
        ]
        library = load_library("\n".join(parts))
        self._run = library.run
        self._run.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_int] * 2, *[ctypes.c_void_p] * 5]
        self._work_size = library.work_bytes() // 8 * capacity
        self._capacity = capacity
        given = problem.sensor**2, problem.lower, problem.upper, problem.sizes, problem.floor**2
        self._constants = np.concatenate([*given, first_covariance(problem).ravel()])

    def __call__(
        self, fields: Any, t: Array, u: Array, y: Array, estimates: Array
    ) -> tuple[int, str | None]:
        work, status = np.zeros(self._work_size), ctypes.c_int(0)
        kept = (array.ctypes.data for array in (self._constants, fields, work))
        block = (array.ctypes.data for array in (t, u, y, estimates))
        done = self._run(*kept, self._capacity, len(t), *block, ctypes.byref(status))
        return done, (None, DIVERGED, TOO_STIFF, UNSOLVED)[status.value]
