"""Reading constant arrays from SX, which cannot index: three kinds of call that stay calls.

CasADi's virtual machine runs them as they are, and the printer gives them a C form of their own.
"""

import functools
import hashlib
import re

import casadi as ca
import numpy as np

from ...symbolic.language.constants import Array
from .calls import Form

SEARCH, ROW, PRODUCT = "table_search", "table_row", "product"
_NAME = re.compile(
    rf"(?P<derivative>(?:(?:fwd|adj)[0-9]+_)*)(?P<kind>{SEARCH}|{ROW}|{PRODUCT})_[0-9a-f]+"
)

_BODIES = {
    SEARCH: """\
long low = 0, high = {last};
while (high - low > 1) {{
    const long middle = (low + high) / 2;
    if (x[0] < data[middle]) high = middle; else low = middle;
}}
found[0] = ($real)low;""",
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


def product(matrix: Array, x: ca.SX) -> ca.SX:
    return _product(matrix.tobytes(), len(matrix))(x)


@functools.lru_cache(maxsize=256)
def _function(name: str, content: bytes, width: int) -> ca.Function:
    x, data = ca.MX.sym("x"), ca.MX(ca.DM(np.frombuffer(content)))
    if name == SEARCH:
        found = ca.low(data, x, {"lookup_mode": "binary"})
    else:
        found = data[width * x + ca.DM(range(width))]
    return _named(name, content, x, found)


@functools.lru_cache(maxsize=16)
def _product(content: bytes, rows: int) -> ca.Function:
    matrix = np.frombuffer(content).reshape(rows, -1)
    x = ca.MX.sym("x", matrix.shape[1])
    return _named(PRODUCT, content, x, ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), x)))


def _named(kind: str, content: bytes, x: ca.MX, found: ca.MX) -> ca.Function:
    name = f"{kind}_{hashlib.sha256(content + b'%d' % found.numel()).hexdigest()[:12]}"
    # Not is_diff_in: in SX, such a call gets whatever derivative was last in its register.
    return ca.Function(name, [x], [found], ["x"], ["found"], {"never_inline": True})


def is_zero(function: ca.Function) -> bool:
    """Whether it is a derivative of a search or a row."""
    match = _NAME.fullmatch(function.name())
    return bool(match and match["derivative"] and match["kind"] != PRODUCT)


def array_form(function: ca.Function) -> Form | None:
    """Of one of these functions, or of a product's first derivative in one direction."""
    match = _NAME.fullmatch(function.name())
    if not match or match["derivative"] not in ("", "fwd1_", "adj1_"):
        return None
    steps = map(function.instruction_MX, range(function.n_instructions()))
    if match["kind"] == PRODUCT:
        factor = next(step.dep(1) for step in steps if step.op() == ca.OP_MTIMES)
        *unused, x = function.name_in()
        call = "dense_product({}, {}, data, {}, {});".format(*factor.shape, x, *function.name_out())
        statements = "\n".join([*(f"(void){name};" for name in unused), call])
        return Form(PRODUCT, statements, ca.evalf(factor).full().ravel("F"))
    reading = next(step for step in steps if step.op() in (ca.OP_LOW, ca.OP_GETNONZEROS_PARAM))
    data = ca.evalf(reading.dep(0)).full().ravel()
    sizes = {"last": len(data) - 1, "width": function.nnz_out(0)}
    return Form(match["kind"], _BODIES[match["kind"]].format(**sizes), data)
