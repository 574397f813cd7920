"""A kernel as an `Estimator`: compiled, or on CasADi's virtual machine."""

from __future__ import annotations

import contextlib
import ctypes
import io
import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from .c.cache import NoCompilerError, compiler
from .c.linking import load_linked
from .c.printer import c_functions, template
from .kernel import DIVERGED, TOO_STIFF, Block, Estimator, Kernel

#: Past this many operations, or characters of C, compiling takes longer than most runs would save.
MAX_COMPILED_OPERATIONS, _LONGEST_SOURCE = 1_000_000, 4_000_000
#: By the number that loop.c gives them.
_FAILURES = (None, DIVERGED, TOO_STIFF)


def load(kernel: Kernel) -> Backend:
    """The compiled kernel or, with a note that says why not, the interpreted one."""
    functions = (kernel.start, kernel.flow, kernel.finish)
    size = sum(function.n_instructions() for function in functions)
    try:
        if size > MAX_COMPILED_OPERATIONS:
            raise NoCompilerError(f"{size:,} operations are too many to compile")
        compiler()
        return Compiled(kernel)
    except NoCompilerError as error:
        return Interpreted(kernel, (interpreted_note(error),))


def interpreted_note(error: NoCompilerError) -> str:
    return f"Ran on CasADi's virtual machine, which is slower: {error}."


class Backend(Estimator):
    """The memory is (samples taken, first time, guess, previous sample, state)."""

    def __init__(self, kernel: Kernel, notes: tuple[str, ...] = ()):
        self.kernel = kernel
        self.names = kernel.names
        self.notes = notes
        self._sample_at = 2 + kernel.guess_size
        self._state_at = self._sample_at + kernel.sample_size
        self.memory_size = self._state_at + kernel.state_size

    def init(self, guess: Array) -> Array:
        memory = np.zeros(self.memory_size)
        memory[2 : self._sample_at] = guess
        return memory

    def state(self, memory: Array) -> Array:
        """A view of the kernel's state."""
        return memory[self._state_at :]

    def run(self, memory: Array, t: Array, u: Array, y: Array, out: Array | None = None) -> Block:
        """`out` may be given to receive the estimates."""
        rows = len(t)
        t = np.ascontiguousarray(t, dtype=float).reshape(rows)
        u = np.ascontiguousarray(u, dtype=float).reshape(rows, self.kernel.inputs)
        y = np.ascontiguousarray(y, dtype=float).reshape(rows, self.kernel.outputs)
        out = np.empty((rows, len(self.names))) if out is None else out
        for array, shape in ((memory, (self.memory_size,)), (out, (rows, len(self.names)))):
            if array.shape != shape or array.dtype != float or not array.flags.carray:
                raise ValueError(f"expected a writable, contiguous float array of shape {shape}")
        done, failure = self._run(memory, t, u, y, out)
        if failure:
            out[done:] = math.nan
        return Block(out, done, failure)

    def _run(
        self, memory: Array, t: Array, u: Array, y: Array, out: Array
    ) -> tuple[int, str | None]:
        raise NotImplementedError


class Compiled(Backend):
    def __init__(self, kernel: Kernel):
        super().__init__(kernel)
        sizes = {
            "GUESS": kernel.guess_size,
            "INPUTS": kernel.inputs,
            "OUTPUTS": kernel.outputs,
            "STATE": kernel.state_size,
            "ESTIMATE": len(kernel.names),
            "MAX_SUBSTEPS": kernel.max_substeps,
        }
        constants: dict[str, Array] = {}
        parts = [
            "#include <math.h>",
            c_functions([kernel.start, kernel.flow, kernel.finish], linked=constants),
            *(f"#define {name} {size}" for name, size in sizes.items()),
            template("loop.c"),
        ]
        source = "\n".join(parts)
        if len(source) > _LONGEST_SOURCE:
            raise NoCompilerError(f"{len(source):,} characters of C are too many to compile")
        self._loop = load_linked(source, constants, native=False).run
        self._loop.restype = ctypes.c_longlong
        self._loop.argtypes = [ctypes.c_void_p, ctypes.c_longlong, *[ctypes.c_void_p] * 5]

    def step(
        self, memory: Array, t: float, u: list[float], y: list[float]
    ) -> tuple[Array, str | None]:
        # Asking NumPy for an address costs more than the step, so all share one array.
        size, inputs = self.kernel.sample_size - 2, self.kernel.inputs
        shared = np.empty(size + len(self.names) + self.memory_size)
        shared[:size], shared[-self.memory_size :] = [t, *u, *y], memory
        first, failure = shared.ctypes.data, ctypes.c_int(0)
        *places, kept = (first + 8 * at for at in (0, 1, 1 + inputs, size, size + len(self.names)))
        self._loop(kept, 1, *places, ctypes.byref(failure))
        memory[:] = shared[-self.memory_size :]
        return shared[size : size + len(self.names)], _FAILURES[failure.value]

    def _run(
        self, memory: Array, t: Array, u: Array, y: Array, out: Array
    ) -> tuple[int, str | None]:
        done, failure = 0, ctypes.c_int(0)
        while done < len(t) and not failure.value:
            arrays = (array[done:].ctypes.data for array in (t, u, y, out))
            done += self._loop(memory.ctypes.data, len(t) - done, *arrays, ctypes.byref(failure))
        return done, _FAILURES[failure.value]


class Interpreted(Backend):
    """loop.c in Python. It also runs functions that have no C form, such as a stiff integrator."""

    def _run(
        self, memory: Array, t: Array, u: Array, y: Array, out: Array
    ) -> tuple[int, str | None]:
        kernel = self.kernel
        guess, previous = memory[2 : self._sample_at], memory[self._sample_at : self._state_at]
        state = self.state(memory)
        current, following = np.zeros_like(previous), np.zeros_like(state)
        s, reached, estimate = np.zeros(1), np.zeros(1), np.zeros(len(self.names))
        start = _bound(kernel.start, [guess, current], [state])
        flow = _bound(kernel.flow, [state, previous, current, s], [following, reached])
        finish = _bound(kernel.finish, [state, current], [following, estimate])

        is_first = len(t) > 0 and memory[0] == 0
        if is_first:
            memory[1] = previous[0] = t[0]
        for row, sample in enumerate(_samples(t, u, y, memory[1], previous[0])):
            current[:] = sample
            if is_first and row == 0:
                start()
            elif sample[2] > 0:
                s[0] = 0
                for _ in range(kernel.max_substeps):
                    if not flow():
                        return row, DIVERGED
                    state[:] = following
                    s[0] = fraction = reached.item()
                    if not fraction < 1:
                        break
                if not fraction >= 1:
                    return row, TOO_STIFF if fraction < 1 else DIVERGED
            finish()
            if not all(map(math.isfinite, estimate.tolist())):
                return row, DIVERGED
            state[:], previous[:], out[row] = following, current, estimate
            memory[0] += 1
        return len(t), None


def _samples(t: Array, u: Array, y: Array, first: float, last: float) -> Array:
    return np.column_stack([t, t - first, np.diff(t, prepend=last), u, y])


def _bound(function: ca.Function, inputs: list[Array], outputs: list[Array]) -> Callable[[], bool]:
    """A call of `function` on fixed arrays, at a hundredth of the cost. It tells if it worked."""
    buffer, evaluate = function.buffer()
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    for index, array in enumerate(outputs):
        buffer.set_res(index, array.data)

    def call() -> bool:
        try:
            evaluate()
        except RuntimeError as error:
            if str(error) == "KeyboardInterrupt":  # inside a `Routine`
                raise KeyboardInterrupt from None
            raise
        return not buffer.ret()

    def guarded_call() -> bool:
        # A solver that fails prints its arguments before it raises.
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                return call()
        except RuntimeError:
            return False

    return call if function.is_a("SXFunction") else guarded_call
