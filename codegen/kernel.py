"""The one stepping interface, shared by observers, filters and simulated plants.

A `Kernel` says what happens at and between samples, as three CasADi functions of dense columns:

    start(guess, sample) -> state                            once, at the first sample
    flow(state, previous, current, s) -> (state, s')         from one sample to the next
    finish(state, current) -> (state, estimate)              at every sample, the first included

`flow` starts at the fraction s = 0 of the interval and is called until s' reaches 1, so it takes
as many substeps as it needs. It is skipped where a time stamp repeats. A sample is the column
(t, elapsed, h, u, y): h is the time since the previous sample, and a missing y is NaN.

`backends.load(kernel)` turns a kernel into an `Estimator`, and the C export prints one. Whatever
does not fit a kernel can be an `Estimator` of its own.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from .c.printer import NEEDED
from .expressions import named

#: Why a block of samples ended early.
DIVERGED, TOO_STIFF = "diverged", "too stiff"
#: The calls of `flow` that one interval may take.
MAX_SUBSTEPS = 1_000_000


@dataclass(frozen=True)
class Sample:
    """Symbols for a sample. `column` is what a kernel's functions take."""

    t: ca.SX
    elapsed: ca.SX
    h: ca.SX
    u: ca.SX
    y: ca.SX

    @classmethod
    def pair(cls, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Sample, Sample]:
        """The previous sample and the current one."""
        previous, current = (
            cls(
                ca.SX.sym(f"{label}.t"),
                ca.SX.sym(f"{label}.elapsed"),
                ca.SX.sym(f"{label}.h"),
                named(f"{label}_u.{name}" for name in inputs),
                named(f"{label}_y.{name}" for name in outputs),
            )
            for label in ("previous", "current")
        )
        return previous, current

    @property
    def column(self) -> ca.SX:
        return ca.vertcat(self.t, self.elapsed, self.h, self.u, self.y)


def is_present(value: Any) -> Any:
    """False for a missing sample. CasADi would simplify `value == value` to true."""
    return ca.fabs(value) < ca.inf


@dataclass(frozen=True)
class Kernel:
    #: The rows of the estimate.
    names: tuple[str, ...]
    #: The lengths of u and y.
    inputs: int
    outputs: int
    start: ca.Function
    flow: ca.Function
    finish: ca.Function
    max_substeps: int = MAX_SUBSTEPS

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        *,
        guess: ca.SX,
        state: ca.SX,
        previous: Sample,
        current: Sample,
        s: ca.SX,
        start: Any,
        flow: tuple[Any, Any],
        finish: tuple[Any, Any],
    ) -> Kernel:
        """A kernel from symbols, and the three results in terms of them (`start` of `current`)."""
        now = current.column
        return cls(
            tuple(names),
            current.u.numel(),
            current.y.numel(),
            function("start", {"guess": guess, "sample": now}, {"state": start}),
            function(
                "flow",
                {"state": state, "previous": previous.column, "current": now, "s": s},
                {"next": flow[0], "reached": flow[1]},
            ),
            function(
                "finish",
                {"state": state, "current": now},
                {"next": finish[0], "estimate": finish[1]},
            ),
        )

    def narrowed(self, count: int) -> Kernel:
        """With the first `count` columns of the estimate only."""
        inputs = inputs_of(self.finish)
        state, row = self.finish(*inputs.values())
        finish = function("finish", inputs, {"next": state, "estimate": row[:count]})
        return replace(self, names=self.names[:count], finish=finish)

    @property
    def guess_size(self) -> int:
        return int(self.start.nnz_in(0))

    @property
    def sample_size(self) -> int:
        return 3 + self.inputs + self.outputs

    @property
    def state_size(self) -> int:
        return int(self.start.nnz_out(0))


def function(
    name: str, inputs: dict[str, ca.SX], outputs: dict[str, Any], *, shared: bool = False
) -> ca.Function:
    """An SX function with dense results. Calls of a `shared` one stay calls, also in C."""
    results = [ca.densify(ca.SX(value)) for value in outputs.values()]
    options = {"cse": True, "never_inline": shared}
    return ca.Function(name, list(inputs.values()), results, list(inputs), list(outputs), options)


def inputs_of(given: ca.Function) -> dict[str, ca.SX]:
    """Its own symbols by name, to make another `function` of them."""
    return dict(zip(given.name_in(), given.sx_in(), strict=True))


def skipped_unless_needed(
    name: str, inputs: dict[str, ca.SX], outputs: dict[str, Any]
) -> ca.Function:
    """A `function` with a further, first input. Where that is 0 it gives zeros.

    Unlike with `if_else`, C then skips the work.
    """
    needed = ca.SX.sym(NEEDED)
    results = {key: ca.if_else(needed, value, 0) for key, value in outputs.items()}
    return function(name, {NEEDED: needed} | inputs, results, shared=True)


def skippable(compute: Callable[..., ca.SX], **sizes: int) -> ca.Function:
    """`skipped_unless_needed` for `compute` of columns of these sizes."""
    symbols = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
    return skipped_unless_needed(compute.__name__, symbols, {"value": compute(**symbols)})


def only_if(condition: Any, compute: Callable[..., ca.SX], **arguments: ca.SX) -> ca.SX:
    """One call of a `skippable`."""
    sizes = {name: value.numel() for name, value in arguments.items()}
    return skippable(compute, **sizes)(condition, *arguments.values())


class Block(NamedTuple):
    #: A row for each sample. Rows from `done` on are NaN.
    estimates: Array
    done: int
    #: DIVERGED or TOO_STIFF if row `done` failed. The memory is of no use after that.
    failure: str | None = None


class Estimator(ABC):
    """Runs over samples block by block, with the same result however they are divided."""

    #: The columns of the estimates.
    names: tuple[str, ...]
    #: What the user should know, such as that it runs without a compiler.
    notes: tuple[str, ...]

    @abstractmethod
    def init(self, guess: Array) -> Array:
        """The memory before the first sample. It is all that changes, so a copy resumes a run."""

    @abstractmethod
    def run(self, memory: Array, t: Array, u: Array, y: Array) -> Block:
        """Take in t (N), u (N, m) and y (N, p), and update `memory` in place."""

    def step(
        self, memory: Array, t: float, u: list[float], y: list[float]
    ) -> tuple[Array, str | None]:
        """`run` for one sample: its row, and any failure."""
        block = self.run(memory, np.array([t]), np.array([u]), np.array([y]))
        return block.estimates[0], block.failure
