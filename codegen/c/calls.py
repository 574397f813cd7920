"""Loops inside SX, which has none: calls that stay calls, and have a C form of their own."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...symbolic.language.constants import Array

_SUM = "sum_of_"


class Form(NamedTuple):
    """The body of a C function.

    In it, $real is the type of numbers, $epsilon their resolution and $callee the name of `callee`.
    """

    name: str
    #: They may call routines.c.
    statements: str
    #: A constant array, which they know by this name.
    data: Array | None = None
    callee: ca.Function | None = None
    #: Arrays of `int`, which they know by `constant_name`.
    tables: tuple[Array, ...] = ()


def constant_name(array: Array) -> str:
    return f"data_{hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def summed(term: ca.Function, weights: ca.SX, *arguments: ca.SX) -> ca.SX:
    """The sum of weights[k] term(k, *arguments). A term whose weight is 0 is not computed."""
    count, (_, *others) = weights.numel(), term.name_in()
    index, *given = term.mx_in()
    weight, zero = ca.MX.sym("weight"), ca.MX.zeros(term.nnz_out(0))
    taken, skipped = (
        ca.Function(name, [weight, index, *given], [value])
        for name, value in (("taken", weight * term(index, *given)), ("skipped", zero))
    )
    each, column = ca.Function.if_else("each", taken, skipped), ca.MX.sym("weights", count)
    total = sum((each(column[k] != 0, column[k], k, *given) for k in range(count)), zero)
    names = ["weights", *others], ["total"], {"never_inline": True}
    return ca.Function(_SUM + term.name(), [column, *given], [total], *names)(weights, *arguments)


def _sum_form(function: ca.Function) -> Form:
    name = function.name().removeprefix(_SUM)
    term = next(found for found in function.find_functions(-1) if found.name() == name)
    size, others = function.nnz_out(0), "".join(f"{name}, " for name in function.name_in()[1:])
    statements = f"""\
for (long i = 0; i < {size}; ++i) total[i] = 0;
for (long k = 0; k < {function.nnz_in(0)}; ++k) {{
    const $real index = ($real)k;
    $real term[{size}];
    if (weights[k] == 0) continue;
    $callee(&index, {others}term);
    for (long i = 0; i < {size}; ++i) total[i] += weights[k] * term[i];
}}"""
    return Form(function.name(), statements, callee=term)


class Routine(ca.Callback):  # type: ignore[misc]
    """One computation on columns, written twice: in C, and in NumPy for the virtual machine.

    It has no derivative. CasADi does not keep it alive, so each is kept here for good.
    """

    def __init__(
        self,
        form: Form,
        inputs: dict[str, int],
        outputs: dict[str, int],
        compute: Callable[..., Sequence[Array]],
    ):
        super().__init__()
        self.form, self._compute = form, compute
        self._inputs, self._outputs = list(inputs.items()), list(outputs.items())
        self.construct(f"routine_{len(_routines)}", {"never_inline": True})
        _routines[self.name()] = self

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, index: int) -> str:
        return self._inputs[index][0]

    def get_name_out(self, index: int) -> str:
        return self._outputs[index][0]

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[index][1], 1)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._outputs[index][1], 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        given = (np.frombuffer(buffer) if buffer else np.zeros(0) for buffer in arguments)
        with np.errstate(all="ignore"):
            for buffer, value in zip(results, self._compute(*given), strict=True):
                if buffer:
                    np.frombuffer(buffer)[:] = value
        return 0


_routines: dict[str, Routine] = {}


def call_form(function: ca.Function) -> Form | None:
    """Of a `Routine`, or of what `summed` made."""
    if function.name() in _routines:
        return _routines[function.name()].form
    return _sum_form(function) if function.name().startswith(_SUM) else None
