"""Expressions, the C printer and the compile cache."""

import ctypes
import os
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from obsynth.codegen.c import cache
from obsynth.codegen.c.printer import c_functions, distinct, identifier
from obsynth.codegen.expressions import bind, to_casadi
from obsynth.codegen.integration import global_rate, stiffness_bound
from obsynth.codegen.kernel import function
from obsynth.symbolic.language.functions import FUNCTIONS

OPTIMISED = True

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
ANSWER = "int answer(void) { return 42; }"
TEXTS = [
    *(
        f"{name}({', '.join(['1 + a' if name.endswith('cosh') else 'a', 'b', '2'][: counts[0]])})"
        for name, (_, counts) in FUNCTIONS.items()
    ),
    "a^0.123456789 + a^b + a^-3 + a^(2/3) - 1/sqrt(a) + 2^b",
    "a - (b - a*b) / (a / b) / (3*a) - -b",
    "max(a, b, 0.5) - min(a, b, 0.4) + 4*sat(3*b) + sat(b, 0.2)",
    "log(b) if b > 0 and not a > 0.7 else (a if a < 0.3 or b <= -0.5 else -a^2)",
    "heaviside(b - a) / (1 + heaviside(b)) + abs(b)^3 + pi",
]
POINTS = [(0.2, 0.9), (0.8, -0.3), (0.5, -0.7), (0.65, 0.1)]


@pytest.fixture(scope="module")
def everything():
    """Each function that model text has, as CasADi, and SymPy's own values at POINTS."""
    outputs = {f"y{index}": text for index, text in enumerate(TEXTS)}
    model = ob.Model({"a": "0", "b": "0"}, outputs)
    x = ca.SX.sym("x", 2)
    exact = [
        [float(row.subs(dict(zip(model.states, point, strict=True))).evalf(20)) for row in model.h]
        for point in POINTS
    ]
    return function("all", {"x": x}, {"y": to_casadi(model.h, bind(model.states, x))}), exact


def test_every_function_has_sympys_value(everything):
    translated, exact = everything
    for point, expected in zip(POINTS, exact, strict=True):
        np.testing.assert_allclose(translated(point).full().ravel(), expected, rtol=1e-13)


@needs_compiler
@pytest.mark.parametrize(("real", "dtype", "rtol"), [("double", "d", 1e-13), ("float", "f", 1e-5)])
def test_printed_c_has_sympys_value(everything, real, dtype, rtol):
    translated, exact = everything
    entry = f"void entry(const {real} *x, {real} *y) {{ all(x, y); }}"
    library = cache.load_library(f"#include <math.h>\n{c_functions([translated], real)}{entry}")
    for point, expected in zip(POINTS, exact, strict=True):
        x, y = np.array(point, dtype), np.zeros(len(expected), dtype)
        library.entry(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(y.ctypes.data))
        np.testing.assert_allclose(y, expected, rtol=rtol)


def test_a_repeated_subexpression_is_translated_once():
    x = tower = sp.Symbol("x", real=True)
    for _ in range(12):
        tower = sp.sin(tower) + sp.cos(tower)
    assert ca.n_nodes(to_casadi([tower], {x: ca.SX.sym("x")})) == 1 + 12 * 3


def test_a_function_with_no_c_form_is_refused():
    x = sp.Symbol("x")
    with pytest.raises(ob.InputError, match="cannot compile gamma"):
        to_casadi([sp.gamma(x)], {x: ca.SX.sym("x")})


@given(st.lists(st.text(max_size=60), max_size=6))
def test_any_names_become_distinct_c_identifiers(names):
    words = distinct(map(identifier, names * 2))
    assert len(set(words)) == 2 * len(names)
    assert all(word.isascii() and word.isidentifier() and word[0] != "_" for word in words)


def bound_for(matrix, h=1.0):
    return float(ca.evalf(stiffness_bound(ca.SX(ca.sparsify(ca.DM(matrix))), h)))


@given(arrays(float, (4, 4), elements=st.floats(-100, 100)), st.floats(1e-3, 10))
def test_stiffness_bounds_the_eigenvalues(matrix, h):
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    assert bound_for(matrix, h) >= h * radius * (1 - 1e-6) - 1e-9


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6, 1, 1e6, 1), (1, 1e-4, 1e-8, 1e-12)])
def test_stiffness_hardly_depends_on_units(units):
    high_gain = np.eye(4, k=1) - np.outer([4e2, 6e4, 4e6, 1e8], [1, 0, 0, 0])  # all poles at -100
    scaled = np.diag(units) @ high_gain / units
    assert 100 <= bound_for(scaled) <= 2000


def test_a_global_rate_exists_only_for_bounded_slopes():
    x = ca.SX.sym("x", 2)
    assert global_rate(ca.jacobian(ca.vertcat(x[1], -9 * ca.sin(x[0])), x)) == pytest.approx(3)
    assert global_rate(ca.jacobian(ca.vertcat(x[1], -(x[0] ** 3)), x)) == np.inf


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("OBSYNTH_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "cache"


def load_elsewhere():
    script = f"from obsynth.codegen.c.cache import *; print(load_library({ANSWER!r}).answer())"
    return subprocess.Popen([sys.executable, "-P", "-c", script], stdout=subprocess.PIPE, text=True)


@needs_compiler
def test_processes_share_the_cache_and_a_later_one_compiles_nothing(folder, monkeypatch):
    processes = [load_elsewhere() for _ in range(3)]
    assert [process.communicate()[0] for process in processes] == ["42\n"] * 3
    assert all(path.is_file() for path in folder.iterdir())
    monkeypatch.setattr(subprocess, "run", None)
    assert cache.load_library(ANSWER).answer() == 42


@needs_compiler
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 3]])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    load_elsewhere().communicate()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert load_elsewhere().communicate()[0] == "42\n"


@needs_compiler
def test_a_cache_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file is in the way")
    assert cache.load_library(ANSWER).answer() == 42


@needs_compiler
def test_cc_may_hold_flags(folder, monkeypatch):
    monkeypatch.setenv("CC", "cc -DNUMBER=7")
    assert cache.load_library("int answer(void) { return NUMBER; }").answer() == 7


@pytest.mark.skipif(os.name != "posix", reason="uses the program false")
@pytest.mark.parametrize(("command", "cause"), [("no-such-cc", "not found"), ("false", "failed")])
def test_a_useless_compiler_is_named(folder, monkeypatch, command, cause):
    monkeypatch.setenv("CC", command)
    with pytest.raises(cache.NoCompilerError, match=f"{command}.*{cause}"):
        cache.load_library(ANSWER)


@needs_compiler
def test_a_full_cache_drops_only_its_own_old_entries(folder, monkeypatch):
    cache.load_library(ANSWER)
    (old,) = folder.iterdir()
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 1)
    cache.load_library(ANSWER + "\n")
    assert not old.exists()
    assert len(list(folder.iterdir())) == 2
