"""Reading constant arrays from SX, which cannot index: two kinds of call that stay calls.

CasADi's virtual machine runs them as they are, and the printer gives them a C form of their own.
"""

import functools
import hashlib
import re

import casadi as ca
import numpy as np

from ...symbolic.language.constants import Array

SEARCH, ROW = "table_search", "table_row"
_NAME = re.compile(rf"(?P<derivative>(?:(?:fwd|adj)[0-9]+_)*)(?P<kind>{SEARCH}|{ROW})_[0-9a-f]+")

_BODIES = {
    SEARCH: """\
    long low = 0, high = {last};
    while (high - low > 1) {{
        const long middle = (low + high) / 2;
        if (x[0] < data[middle]) high = middle; else low = middle;
    }}
    found[0] = ({real})low;""",
    ROW: """\
    const long first = x[0] > 0 ? {width} * (long)x[0] : 0;
    for (long k = 0; k < {width}; ++k) found[k] = data[first + k];""",
}


def search(levels: Array, x: ca.SX) -> ca.SX:
    """How many of the increasing levels are at most x."""
    if not len(levels):
        return ca.SX(0)
    padded = np.concatenate([[levels[0] - abs(levels[0]) - 1], levels, [2 * abs(levels[-1]) + 1]])
    return ca.floor(_function(SEARCH, padded.tobytes(), 1)(x))


def row(matrix: Array, index: ca.SX) -> ca.SX:
    if index.is_constant():
        return ca.SX(matrix[int(index)])
    # With floor, CasADi sees that no derivative passes through the index.
    return _function(ROW, matrix.tobytes(), matrix.shape[1])(ca.floor(index))


@functools.lru_cache(maxsize=256)
def _function(name: str, content: bytes, width: int) -> ca.Function:
    x, data = ca.MX.sym("x"), ca.MX(ca.DM(np.frombuffer(content)))
    if name == SEARCH:
        found = ca.low(data, x, {"lookup_mode": "binary"})
    else:
        found = data[width * x + ca.DM(range(width))]
    name += "_" + hashlib.sha256(content + bytes([width])).hexdigest()[:12]
    # Not is_diff_in: in SX, such a call gets whatever derivative was last in its register.
    return ca.Function(name, [x], [found], ["x"], ["found"], {"never_inline": True})


def reader(function: ca.Function) -> str | None:
    """SEARCH or ROW, if it is one of these functions."""
    match = _NAME.fullmatch(function.name())
    return match["kind"] if match and not match["derivative"] else None


def is_zero(function: ca.Function) -> bool:
    """Whether it is a derivative of one of them."""
    return _NAME.fullmatch(function.name()) is not None and not reader(function)


def c_parts(function: ca.Function, real: str) -> tuple[list[float], str]:
    """The array `data` of one of these functions, and the statements that follow it."""
    steps = map(function.instruction_MX, range(function.n_instructions()))
    reading = next(step for step in steps if step.op() in (ca.OP_LOW, ca.OP_GETNONZEROS_PARAM))
    data = ca.evalf(reading.dep(0)).nonzeros()
    sizes = {"last": len(data) - 1, "width": function.nnz_out(0)}
    return data, _BODIES[str(reader(function))].format(real=real, **sizes)
