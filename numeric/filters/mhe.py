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

from ...codegen.backends import interpreted_note
from ...codegen.c.cache import NoCompilerError, compiler, load_library
from ...codegen.c.printer import c_functions
from ...codegen.kernel import DIVERGED, MAX_SUBSTEPS, TOO_STIFF, Block, Estimator
from ...errors import InputError
from ...symbolic.language.constants import Array
from ..options import positive, switch, whole_number
from .mhe_interpreted import InterpretedLoop
from .mhe_ipopt import Ipopt
from .mhe_kinks import Kinks
from .problem import MOST_GATED, Problem, column_names
from .window import (
    FULL_STEPS,
    MOST_SUBSTEPS,
    SHRINKING,
    TOLERANCE,
    UNSOLVED,
    Settings,
    StageFunctions,
    first_covariance,
    memory_type,
)

DEFAULT_HORIZON = 20
MAX_HORIZON = 10_000
_SOURCES = "mhe_algebra.c", "mhe_window.c", "mhe_step.c", "mhe.c"
_ROWS_AT_ONCE = 100_000
#: IPOPT is no longer asked once it has failed this much more often than it has helped.
_MOST_FAILURES = 10


def checked_horizon(horizon: object) -> int:
    count = whole_number(horizon, "the MHE's horizon", 1)
    if count > MAX_HORIZON:
        raise InputError(f"the MHE's horizon is at most {MAX_HORIZON:,} samples, not {count:,}.")
    return count


class MovingHorizon(Estimator):
    """A window that Gauss-Newton leaves unsolved goes to `Kinks`, then to IPOPT.

    After the estimates, `std` adds their standard deviations to a row, and a `gate` adds each
    output's normalised innovation. A sample whose innovation exceeds the gate counts as missing.
    After `MOST_GATED` in a row they are accepted, with the innovation clipped, until one fits.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: int = DEFAULT_HORIZON,
        *,
        std: bool = False,
        gate: float | None = None,
    ):
        gate = gate if gate in (None, math.inf) else positive(gate, "the gate")
        settings = self._settings = Settings(checked_horizon(horizon) + 1, switch(std, "std"), gate)
        self.problem = problem
        self.names = column_names(problem, std, gate)
        self.notes: tuple[str, ...] = ()
        self._functions = StageFunctions(problem)
        self._type = memory_type(self._functions.problem, settings.capacity)
        self._loop: _CompiledLoop | InterpretedLoop
        try:
            compiler()
            self._loop = _CompiledLoop(self._functions, settings)
        except NoCompilerError as error:
            self._loop = self._interpreted
            self.notes = (interpreted_note(error),)

    @cached_property
    def _interpreted(self) -> InterpretedLoop:
        return InterpretedLoop(self._functions, self._settings)

    @cached_property
    def _kinks(self) -> Kinks:
        return Kinks(self._functions)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._functions, self._settings.capacity)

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
                with np.errstate(all="ignore"):
                    self._fall_back(fields)
                    estimates[done] = self._interpreted.report(fields)
                done += 1
            elif status:
                return Block(estimates, done, status)
        return Block(estimates, done)

    def _fall_back(self, fields: Any) -> None:
        """After a failure the estimate is the last iterate, which is within the bounds."""
        stages = fields["stage"][: int(fields["length"])]
        stages["mu"] = 0
        if self._functions.switches and self._kinks.solve(stages):
            return
        is_worth_asking = fields["failures"] < fields["fallbacks"] + _MOST_FAILURES
        solution = self._ipopt.solve(stages) if is_worth_asking else None
        if solution is not None:
            stages["x"] = solution
        fields["failures" if solution is None else "fallbacks"] += 1


class _CompiledLoop:
    def __init__(self, functions: StageFunctions, settings: Settings):
        problem, capacity = functions.problem, settings.capacity
        sizes = {
            "N": problem.size,
            "MOVING": len(problem.model.states),
            "INPUTS": len(problem.model.inputs),
            "WHITENS": int(functions.whitens),
            "OUTPUTS": len(problem.sensor),
            "ESTIMATE": len(problem.names),
            "MAX_SUBSTEPS": MAX_SUBSTEPS,
            "TOLERANCE": TOLERANCE,
            "SWITCHES": int(functions.switches),
            "FULL_STEPS": FULL_STEPS,
            "MOST_SUBSTEPS": MOST_SUBSTEPS,
            "SHRINKING": SHRINKING,
            "STD": int(settings.std),
            "GATE": int(settings.gate is not None),
            "MOST_GATED": MOST_GATED,
        }
        stage = [functions.sense, functions.step, functions.added_noise, functions.reach]
        stage += [functions.gate_terms, *[functions.readout_slope] * settings.std]
        senses = ", ".join(f"{{{', '.join(map(str, row))}}}" for row in functions.senses * 1)
        parts = [
            "#include <math.h>",
            c_functions([problem.initial, problem.readout, *stage]),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            f"static const char SENSES[OUTPUTS][N] = {{{senses}}};",
            *(resources.files(__package__).joinpath(name).read_text("utf-8") for name in _SOURCES),
        ]
        library = load_library("\n".join(parts), native=True)
        self._run = library.run
        self._run.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_int] * 2, *[ctypes.c_void_p] * 5]
        self._work_size = library.work_bytes() // 8 * capacity
        self._capacity = capacity
        given = problem.sensor**2, problem.lower, problem.upper, problem.sizes, problem.floor**2
        gate = settings.gate or math.inf
        self._constants = np.concatenate([*given, first_covariance(problem).ravel(), [gate]])

    def __call__(
        self, fields: Any, t: Array, u: Array, y: Array, estimates: Array
    ) -> tuple[int, str | None]:
        work, status = np.zeros(self._work_size), ctypes.c_int(0)
        kept = (array.ctypes.data for array in (self._constants, fields, work))
        block = (array.ctypes.data for array in (t, u, y, estimates))
        done = self._run(*kept, self._capacity, len(t), *block, ctypes.byref(status))
        return done, (None, DIVERGED, TOO_STIFF, UNSOLVED)[status.value]
