"""Finding a compiler, and compiling for this processor or for other systems."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from c_programs import HAS_ZIG
from obsynth.codegen.c import cache, compilers, processor

OPTIMISED = True

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
needs_sh = pytest.mark.skipif(os.name != "posix", reason="stands a shell script in for a compiler")
needs_zig = pytest.mark.skipif(not HAS_ZIG, reason="needs ziglang")
DESIGN = Path(__file__).parent / "saved" / "version-2" / "polytopic.json"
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
@pytest.mark.parametrize("flag", ["", " -mtune=native"])
def test_processors_that_share_a_cache_share_no_native_code(folder, tmp_path, monkeypatch, flag):
    monkeypatch.setenv("CC", script(tmp_path / "mycc", 'exec cc -D"$EXTENSION" "$@"') + flag)
    for extension in ("OLD", "NEW", "OLD"):
        monkeypatch.setenv("EXTENSION", extension)
        processor.local_processor.cache_clear()
        source = "int new(void) {\n#ifdef NEW\nreturn 1;\n#endif\nreturn 0; }"
        assert cache.load_library(source, native=not flag).new() == (extension == "NEW")
    assert len(list(folder.iterdir())) == 2


@needs_cc
@needs_sh
@pytest.mark.parametrize("refused", ["*=native*", "*=native*kernel.c*"])
def test_a_compiler_that_refuses_native_code_makes_plain_code(tmp_path, monkeypatch, refused):
    body = f'case "$*" in {refused}) exit 1;; esac; exec cc "$@"'
    monkeypatch.setenv("CC", script(tmp_path / "mycc", body))
    assert cache.load_library(ANSWER, native=True).answer() == 42


@pytest.fixture
def bare_path(tmp_path, monkeypatch):
    """The only folder on PATH, which is empty."""
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


def test_with_no_compiler_the_note_says_how_to_get_one(bare_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    (note,) = (note for note in ob.simulate(DESIGN, horizon=0.1).notes if "virtual" in note)
    assert "no C compiler was found; `pip install ziglang` installs one" in note


@needs_zig
def test_ziglang_alone_gives_the_numbers_of_the_virtual_machine(bare_path, folder, monkeypatch):
    compiled = ob.simulate(DESIGN, horizon=0.5, estimator="guarded")
    assert not any("virtual" in note for note in compiled.notes)
    assert not list(folder.rglob("kernel.o"))  # zig would keep each one for ever
    monkeypatch.setenv("CC", "no-such-compiler")
    interpreted = ob.simulate(DESIGN, horizon=0.5, estimator="guarded")
    assert any("virtual" in note for note in interpreted.notes)
    np.testing.assert_allclose(compiled.estimate, interpreted.estimate, rtol=0, atol=1e-10)


@needs_zig
@pytest.mark.parametrize("cc", ["", f'"{sys.executable}" -m ziglang cc'])
def test_zig_ties_no_plain_library_to_this_processor(bare_path, monkeypatch, cc):
    monkeypatch.setenv("CC", cc)
    source = "int wide(void) {\n#ifdef __AVX__\nreturn 1;\n#endif\nreturn 0; }"
    assert cache.load_library(source).wide() == 0


@needs_zig
@needs_sh
def test_a_broken_compiler_gives_way_to_ziglang(bare_path, monkeypatch):
    script(bare_path / "cc", "echo 'no math.h' >&2; exit 1")
    assert cache.load_library(ANSWER).answer() == 42
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(cache.NoCompilerError, match=r"cc failed .no math.h.*pip install ziglang"):
        cache.load_library(ANSWER)


@needs_zig
def test_a_worker_process_finds_ziglang(bare_path):
    import loky

    with loky.ProcessPoolExecutor(1) as pool:
        assert pool.submit(lambda: cache.load_library(ANSWER).answer()).result() == 42


@needs_sh
@pytest.mark.parametrize("system", ["linux", "win32"])
@pytest.mark.parametrize(("text", "flags"), [("{}", []), ('"{}" -g', ["-g"])])
def test_the_path_in_cc_may_hold_spaces(tmp_path, monkeypatch, system, text, flags):
    path = script(tmp_path / "Program Files" / "mycc", "")
    monkeypatch.setenv("CC", text.format(path))
    monkeypatch.setattr(compilers, "sys", type("sys", (), {"platform": system}))
    assert cache.compiler() == [path, *flags]


@pytest.mark.parametrize("has_tools", [False, True])
def test_the_cc_of_a_mac_is_only_run_with_its_developer_tools(monkeypatch, has_tools):
    done = subprocess.CompletedProcess([], 2 * (not has_tools), f"{Path.cwd()}\n" * has_tools)
    monkeypatch.setattr(compilers, "run", lambda *_: done)
    monkeypatch.setattr(compilers, "_has_apple_tools", compilers._has_apple_tools.__wrapped__)
    monkeypatch.setattr(compilers, "_program", {"cc": "/usr/bin/cc"}.get)
    monkeypatch.setattr(compilers, "_packaged_zig", lambda: "zig")
    monkeypatch.setattr(compilers, "sys", type("sys", (), {"platform": "darwin"}))
    assert cache.compiler() == (["/usr/bin/cc"] if has_tools else ["zig", "cc"])


@needs_cc
def test_a_library_that_another_process_holds_open_is_used(folder, monkeypatch):
    def refuse(built, path):
        shutil.copy(built, path)
        raise PermissionError("as on Windows")

    monkeypatch.setattr(os, "replace", refuse)
    assert Path(cache.load_library(ANSWER)._name).parent == folder


@needs_zig
@needs_cc
def test_the_kernels_link_for_macos_and_are_marked_for_export_on_windows(tmp_path, monkeypatch):
    """Linking for Windows is left out: zig first takes a minute to build its C library."""
    loaded, load = [], cache._load

    def watched(source, *rest):
        loaded.append((source, load(source, *rest)))
        return loaded[-1][1]

    monkeypatch.setattr(cache, "_load", watched)
    monkeypatch.setattr(cache, "_EFFORT", ())
    model = ob.Model({"x": "-sin(x)"}, {"y": "x"}, noise={"x": 0.1, "y": 0.1})
    for estimator in ("ekf", "mhe"):
        ob.simulate(model, horizon=0.1, step=0.05, estimator=estimator)
    assert len(loaded) >= 2
    for source, library in loaded:
        # ctypes keeps the functions that were asked for.
        names = [name for name, held in vars(library).items() if isinstance(held, ctypes._CFuncPtr)]
        assert names
        (tmp_path / compilers.SOURCE).write_text(source)
        for system, target, count, file, mark in (
            ("darwin", "aarch64-macos", 2, "kernel.so", "\0_{}\0"),
            ("win32", "x86_64-windows-gnu", 1, "kernel.o", "-export:{}"),
        ):
            zig = [compilers._packaged_zig(), "cc", "-target", target]
            for step in compilers.build_steps(zig, ["-O0"], system)[:count]:
                done = compilers.run(step, str(tmp_path))
                assert (done.returncode, done.stderr) == (0, "")
            content = (tmp_path / file).read_bytes()
            assert all(mark.format(name).encode() in content for name in names)
