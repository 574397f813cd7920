"""An expression with its gradient, as the filters evaluate it: by CasADi, and as printed C."""

import ctypes

import casadi as ca
import numpy as np
from c_programs import STRICT, output_of
from obsynth.codegen.c.cache import load_library
from obsynth.codegen.c.printer import c_functions
from obsynth.codegen.expressions import bind, to_casadi
from obsynth.codegen.kernel import function
from obsynth.symbolic.language.parser import parse, symbol

NAMES = {name: symbol(name) for name in "xy"}


def evaluator(text, real):
    """(x, y) to the value and both derivatives. `real` is a C type, or "casadi"."""
    point = ca.SX.sym("point", 2)
    value = to_casadi([parse(text, NAMES)], bind(NAMES.values(), point))
    both = function("both", {"point": point}, {"row": ca.vertcat(value, ca.gradient(value, point))})
    if real == "casadi":
        return lambda x, y=0: both([x, y]).full().ravel()
    entry = f"void entry(const {real} *point, {real} *row) {{ both(point, row); }}"
    library = load_library(f"#include <math.h>\n{c_functions([both], real)}{entry}", optimise=False)
    kind = np.float32 if real == "float" else np.float64

    def call(x, y=0):
        arrays = np.array([x, y], kind), np.zeros(3, kind)
        library.entry(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return arrays[1].astype(float)

    return call


def called(made, real, x):
    """A function of one column, as strict C: its value at x, and the source."""
    entry = f"void entry(const {real} *x, {real} *y);\n"
    entry += f"void entry(const {real} *x, {real} *y) {{ {made.name()}(x, y); }}\n"
    source = f"#include <math.h>\n{c_functions([made], real)}{entry}"
    output_of("cc", *STRICT, "-fsyntax-only", "-xc", "-", input=source.encode())
    kind = np.float32 if real == "float" else float
    arrays = np.array(x, kind), np.zeros(made.nnz_out(0), kind)
    load_library(source).entry(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    return arrays[1], source
