"""Finding a compiler, and compiling for this processor or for other systems."""

import ctypes
import os
import shutil

import pytest
from obsynth.codegen.c import cache, processor

OPTIMISED = True

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
needs_sh = pytest.mark.skipif(os.name != "posix", reason="stands a shell script in for a compiler")
ANSWER = "int answer(void) { return 42; }"
FUSED = """
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
int can_fuse(void) { return 1; }
#else
int can_fuse(void) { return 0; }
#endif
double square_less_one(double a) { return a * a - 1; }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("OBSYNTH_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("CC", raising=False)
    return tmp_path / "cache"


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


@needs_cc
@pytest.mark.parametrize("native", [False, True])
def test_only_native_code_fuses_a_product_with_a_sum(native):
    library = cache.load_library(FUSED, native=native)
    library.square_less_one.restype = ctypes.c_double
    lost = 2.0**-60 if native and library.can_fuse() else 0
    assert library.square_less_one(ctypes.c_double(1 + 2.0**-30)) == 2.0**-29 + lost


@needs_cc
@needs_sh
def test_processors_that_share_a_cache_do_not_share_native_code(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", script(tmp_path / "mycc", 'exec cc -D"$EXTENSION" "$@"'))
    for extension in ("OLD", "NEW", "OLD"):
        monkeypatch.setenv("EXTENSION", extension)
        processor.local_processor.cache_clear()
        source = "int new(void) {\n#ifdef NEW\nreturn 1;\n#endif\nreturn 0; }"
        assert cache.load_library(source, native=True).new() == (extension == "NEW")
    assert len(list(folder.iterdir())) == 2


@needs_cc
@needs_sh
@pytest.mark.parametrize("refused", ["*=native*", "*=native*kernel.c*"])
def test_a_compiler_that_refuses_native_code_makes_plain_code(tmp_path, monkeypatch, refused):
    body = f'case "$*" in {refused}) exit 1;; esac; exec cc "$@"'
    monkeypatch.setenv("CC", script(tmp_path / "mycc", body))
    assert cache.load_library(ANSWER, native=True).answer() == 42
