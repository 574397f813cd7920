"""The fatrop that comes with CasADi, as a solver of the MHE's windows.

It is called from C with the functions of one stage, so neither Python nor `nlpsol` adds time.
"""

import ctypes
import math
import os
import shlex
from pathlib import Path
from unittest import mock

import casadi as ca
import numpy as np
from obsynth.codegen.c.cache import compiler, load_library
from obsynth.codegen.c.printer import c_functions, literal
from obsynth.codegen.kernel import function
from obsynth.numeric.filters.tuning import square_root

CASADI = Path(ca.__file__).parent


class Fatrop:
    """`windows` are consecutive, as the MHE has solved them. The first serves as a start.

    They give the arrival costs and the factors of the noise, so those cost fatrop no time.
    """

    def __init__(self, problem, windows):
        #: The states are scaled by their standard deviations, in which the MHE's tolerance is.
        self.unit = unit = np.sqrt(np.median(np.diagonal(windows["P"], 0, 2, 3), axis=(0, 1)))
        across = _across(problem, int(windows["substeps"].max()))
        self._library = _library(problem, across, windows.shape[1], unit)
        roots = np.array([[square_root(Q) for Q in window] for window in windows["Q"]])
        before, start = windows[0], np.zeros((windows.shape[1], 2, problem.size))
        start[:-1, 1] = before["x"][1:] / unit
        for k in range(1, len(before) - 1):
            at = before["x"][k], before["u"][k, :-1], before["t"][k], before["h"][k + 1]
            noise = before["x"][k + 1] - across(*at).full().ravel()
            start[k - 1, 0] = np.linalg.lstsq(roots[0, k + 1], noise)[0]
        self._start = start

        # Each stage takes the interval that follows it.
        h, roots = np.roll(windows["h"], -1, 1), np.roll(roots / unit[:, None], -1, 1)
        by_columns = roots.swapaxes(2, 3)
        stages = _joined(2, windows["u"][..., :-1], windows["t"], h, windows["y"], by_columns)
        information = np.linalg.inv(windows["P"][:, 0] / np.outer(unit, unit))
        newest = np.clip(windows["prior"][:, -1], problem.lower, problem.upper) / unit
        self._windows = _joined(1, windows["prior"][:, 0] / unit, information, newest, stages)[1:]

    def solver(self, exact, **options):
        """A function from a count of windows to their estimates."""
        library = self._library
        solver = ctypes.c_void_p(library.create())
        for name, value in {"print_level": 0, **options}.items():
            kind = {float: "double", int: "int", bool: "bool"}[type(value)]
            given = ctypes.c_double(value) if kind == "double" else int(value)
            getattr(library, f"fatrop_ocp_c_set_option_{kind}")(solver, name.encode(), given)

        def solve(count):
            found = np.empty((count, len(self.unit)))
            given = self._start.ctypes, self._windows.ctypes, count, found.ctypes
            library.solve(solver, int(exact), *given)
            return found * self.unit

        return solve


def _joined(axes, *parts):
    return np.concatenate([part.reshape(*part.shape[:axes], -1) for part in parts], axis=-1)


def _across(problem, substeps):
    step = problem.motion().step
    state, u, t, h = step.sx_in()
    end = state
    for index in range(substeps):
        end = step(end, u, t + index * h / substeps, h / substeps)
    return ca.Function("across", [state, u, t, h], [end])


def _library(problem, across, stages, unit):
    size, (_, u, t, h) = problem.size, across.sx_in()
    x, v, following, multiplier = (ca.SX.sym(name, size) for name in ("x", "v", "next", "lambda"))
    y, root = ca.SX.sym("y", len(problem.sensor)), ca.SX.sym("root", size, size)
    p, w, scale = ca.veccat(u, t, h, y, root), ca.vertcat(v, x), ca.SX.sym("scale")
    moved = across(x * unit, u, t, h) / unit + root @ v
    residual = (y - problem.output(x * unit, u, t)) / problem.sensor
    cost, slope = ca.sumsqr(residual) / 2, ca.jacobian(residual, x)
    curvature, _ = ca.hessian(scale * cost + ca.dot(multiplier, moved), x)
    at = {"x": x, "p": p}
    functions = [
        function("misfit", at, {"cost": cost}),
        function("misfit_slope", at, {"slope": ca.gradient(cost, x)}),
        function("gap", {"w": w, "next": following, "p": p}, {"gap": moved - following}),
        function("gap_slope", {"w": w, "p": p}, {"slope": ca.jacobian(moved, w).T}),
        function("gauss_newton", at | {"scale": scale}, {"H": scale * slope.T @ slope}),
        function("exact", at | {"scale": scale, "lambda": multiplier}, {"H": curvature}),
    ]
    which = np.flatnonzero(np.isfinite(problem.lower) | np.isfinite(problem.upper))
    sizes = {"N": size, "STAGES": stages, "PARAMETERS": p.numel(), "BOUNDED": len(which)}
    lower, upper = (
        ", ".join(map(literal, [*(end / unit)[which], 0])) for end in (problem.lower, problem.upper)
    )
    source = [
        "#include <math.h>",
        c_functions(functions),
        *(f"#define {name} {value}" for name, value in sizes.items()),
        f"static const int WHICH[] = {{{', '.join(map(str, [*which, 0]))}}};",
        f"static const double LOWER[] = {{{lower}}}, UPPER[] = {{{upper}}};",
        Path(__file__).with_suffix(".c").read_text(),
    ]
    paths = f"-I{CASADI / 'include'}", f"-L{CASADI}", f"-Wl,-rpath,{CASADI}"
    command = [*compiler(), *paths, "-Wl,--no-as-needed", "-lfatrop"]
    with (
        mock.patch.dict(os.environ, CC=shlex.join(command)),
        mock.patch("obsynth.codegen.c.cache._EFFORT", [(math.inf, "-O3")]),
    ):
        library = load_library("\n".join(source), native=True)
    library.create.restype = ctypes.c_void_p
    return library
