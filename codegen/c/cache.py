"""C source in, loaded library out. Each source is compiled once and kept on disk."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

from ...errors import ObsynthError, shorten
from .processor import local_processor

_FLAGS = ("-std=c99", "-shared", "-fPIC", "-fno-math-errno")
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
#: The optimiser's time grows faster than the source: (most characters, level).
_EFFORT = ((20_000, "-O3"), (150_000, "-O2"), (600_000, "-O1"))
_MOST_BYTES = 500_000_000

_loaded: dict[tuple[Path, str], ctypes.CDLL] = {}


class NoCompilerError(ObsynthError, RuntimeError):
    """The source could not be compiled here. Callers fall back, and pass the message on."""


def cache_folder() -> Path:
    return Path(
        os.environ.get("OBSYNTH_CACHE") or platformdirs.user_cache_dir("obsynth")
    ).absolute()


def compiler() -> list[str]:
    """The command in CC, or else the first of the usual names that is installed."""
    try:
        chosen = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    except ValueError as error:
        raise NoCompilerError(f"CC cannot be read ({error})") from None
    for command in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    raise NoCompilerError(f"CC={chosen[0]} was not found" if chosen else "no C compiler was found")


def load_library(source: str, *, optimise: bool = True, native: bool = False) -> ctypes.CDLL:
    """The library that `source` compiles to. Raises `NoCompilerError` if it cannot be made.

    With `native` it uses all that this processor has, where the compiler can tell what that is.
    That includes fused multiply-add, so the last bits of a result then depend on the machine.
    """
    level = next((flag for size, flag in _EFFORT if optimise and len(source) <= size), "-O0")
    found = compiler()
    command = [*found, level, *_FLAGS]
    if native and (processor := local_processor(tuple(found))):
        with suppress(NoCompilerError):
            return _load(source, [*command, processor.flag, "-ffp-contract=fast"], processor.key)
    # No fused multiply-add: compiled code then rounds as the virtual machine and exported C do.
    return _load(source, [*command, "-ffp-contract=off"], "")


def _load(source: str, command: list[str], processor: str) -> ctypes.CDLL:
    key = _digest(repr((source, command, sys.platform, platform.machine(), processor)).encode())
    folder = cache_folder()
    if (folder, key) not in _loaded:
        try:
            library = _find(folder, key) or _build(folder, key, source, command)
        except OSError:  # the folder cannot be written to, or nothing may run from it
            try:
                with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as spare:
                    library = _build(Path(spare), key, source, command)
            except OSError as error:
                raise NoCompilerError(f"compiled code cannot be loaded ({error})") from None
        _loaded[folder, key] = library
    return _loaded[folder, key]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _entry(folder: Path, key: str, content: bytes) -> Path:
    # The name holds a hash of the content, because loading a damaged library can kill the process.
    return folder / f"{key}-{_digest(content)}{_SUFFIX}"


def _find(folder: Path, key: str) -> ctypes.CDLL | None:
    for path in folder.glob(f"{key}-*{_SUFFIX}"):
        try:
            if path == _entry(folder, key, path.read_bytes()):
                return ctypes.CDLL(str(path))
        except OSError:
            continue
    return None


def _build(folder: Path, key: str, source: str, command: list[str]) -> ctypes.CDLL:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as scratch:
        code, built = Path(scratch, "kernel.c"), Path(scratch, f"kernel{_SUFFIX}")
        code.write_text(source, encoding="utf-8")
        done = subprocess.run(
            [*command, str(code), "-o", str(built), "-lm"],
            stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", check=False,
        )  # fmt: skip
        if done.returncode or not built.is_file():
            said = shorten(" ".join(done.stderr.split()), 300) or f"status {done.returncode}"
            raise NoCompilerError(f"the compiler {command[0]} failed ({said})")
        path = _entry(folder, key, built.read_bytes())
        _prune(folder)
        os.replace(built, path)
    return ctypes.CDLL(str(path))


def _prune(folder: Path) -> None:
    """Remove the oldest libraries of a full cache. Files of other names are not ours."""
    hexadecimal = "[0-9a-f]" * 32
    try:
        entries = [(path.stat(), path) for path in folder.glob(f"{hexadecimal}-{hexadecimal}.*")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MOST_BYTES:
                path.unlink()
    except OSError:
        pass  # another process is pruning, or has the library open
