"""Finding a C compiler, and what it must be told to make a library on each system."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from ...errors import ObsynthError

#: Commands hold bare names, since some compilers on Windows cannot read a path that is not ASCII.
SOURCE = "kernel.c"
INSTALL_ZIG = "`pip install ziglang`"
#: By default zig compiles for this processor alone, and with a sanitizer and debug information.
_ZIG_FLAGS = ("-mcpu=baseline", "-fno-sanitize=undefined", "-fno-stack-protector", "-g0")


class NoCompilerError(ObsynthError, RuntimeError):
    """The source could not be compiled here. Callers fall back, and pass the message on."""


def compilers() -> list[list[str]]:
    """The command in CC, or else those that are installed, in the order to try them."""
    if chosen := _chosen():
        return [chosen]
    usual = [path for name in ("cc", "gcc", "clang") if (path := _program(name))]
    # cc is mostly a link to one of the others.
    distinct = {os.path.realpath(path): path for path in reversed(usual)}.values()
    found = [[path] for path in usual if path in distinct and not _is_apple_stub(path)]
    zig = [[path, "cc"]] if (path := _packaged_zig()) else []
    # A gcc on Windows may be Cygwin's or a 32-bit one, whose libraries Python cannot load.
    found = zig + found if sys.platform == "win32" else found + zig
    if not found:
        raise NoCompilerError(f"no C compiler was found; {INSTALL_ZIG} installs one")
    return found


def is_zig(command: Sequence[str]) -> bool:
    return any(Path(word).stem in ("zig", "ziglang", "python-zig") for word in command)


def build_steps(command: Sequence[str], flags: Sequence[str], system: str) -> list[list[str]]:
    """The commands that make a library of SOURCE. `system` is a value of `sys.platform`."""
    is_windows = system == "win32"
    compiling = ["-std=c99", "-fno-math-errno", *flags, *["-fPIC"] * (not is_windows), SOURCE]
    linking = ["-shared", "-o", library_name(system), *["-lm"] * (not is_windows)]
    if not is_zig(command):
        return [[*command, *compiling, *linking]]
    # zig builds its run-time libraries anew for each set of flags, so the link has fixed ones.
    # Only Windows needs them.
    zig, libraries = [*command, *_ZIG_FLAGS], ["-rtlib=none"] * (not is_windows)
    return [
        [*zig, *compiling, "-c", "-o", "kernel.o"],
        [*zig, "-O2", "kernel.o", *linking, *libraries],
    ]


def library_name(system: str) -> str:
    return "kernel.dll" if system == "win32" else "kernel.so"


def run(
    command: Sequence[str], scratch: str, kept: Path | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a compiler in the folder `scratch`. In `kept` it may store libraries of its own."""
    # Left to itself, zig would keep every object that it makes, without limit.
    caches = {"ZIG_LOCAL_CACHE_DIR": scratch, "ZIG_GLOBAL_CACHE_DIR": str(kept or scratch)}
    try:
        return subprocess.run(
            command, cwd=scratch, env={**os.environ, **caches}, input="", capture_output=True,
            text=True, errors="replace", check=False,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )  # fmt: skip
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def _chosen() -> list[str]:
    text = os.environ.get("CC", "").strip()
    if path := text and _program(text):  # a path may hold spaces
        return [path]
    try:
        # A backslash parts folders on Windows, and shlex then leaves the quotes on.
        is_posix = sys.platform != "win32"
        words = [word.strip('"') for word in shlex.split(text, posix=is_posix)]
    except ValueError as error:
        raise NoCompilerError(f"CC cannot be read ({error})") from None
    if not words:
        return []
    if not (path := _program(words[0])):
        raise NoCompilerError(f"CC={words[0]} was not found; correct CC or unset it")
    return [path, *words[1:]]


def _program(name: str) -> str | None:
    path = shutil.which(name)
    return path and os.path.abspath(path)


def _packaged_zig() -> str | None:
    """The program in the ziglang package, which is on no PATH."""
    package = importlib.util.find_spec("ziglang")
    if package is None or package.origin is None:
        return None
    return _program(str(Path(package.origin).with_name("zig.exe" if os.name == "nt" else "zig")))


def _is_apple_stub(path: str) -> bool:
    """Without its developer tools, macOS has a cc that only opens a window to offer them."""
    return sys.platform == "darwin" and path.startswith("/usr/bin/") and not _has_apple_tools()


@cache
def _has_apple_tools() -> bool:
    done = run(["/usr/bin/xcode-select", "--print-path"], "/")
    return done.returncode == 0 and os.path.isdir(done.stdout.strip())
