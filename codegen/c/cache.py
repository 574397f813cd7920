"""C source in, loaded library out. Each source is compiled once and kept on disk."""

import ctypes
import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import platformdirs

from ..._progress import progress
from ...errors import shorten
from .compilers import INSTALL_ZIG, SOURCE, build_steps, compilers, is_zig, library_name, run
from .compilers import NoCompilerError as NoCompilerError
from .processor import local_processor

_LIBRARY = library_name(sys.platform)
_SUFFIX = Path(_LIBRARY).suffix
#: The optimiser's time grows faster than the source: (most characters, level).
_EFFORT = ((50_000, "-O3"), (150_000, "-O2"), (600_000, "-O1"))
_MOST_BYTES = 500_000_000

_loaded: dict[tuple[Path, str], ctypes.CDLL] = {}


def cache_folder() -> Path:
    return Path(
        os.environ.get("OBSYNTH_CACHE") or platformdirs.user_cache_dir("obsynth")
    ).absolute()


def compiler() -> list[str]:
    """The command that is tried first. Raises `NoCompilerError` if there is none."""
    return compilers()[0]


def load_library(source: str, *, optimise: bool = True, native: bool = False) -> ctypes.CDLL:
    """The library that `source` compiles to. Raises `NoCompilerError` if it cannot be made.

    With `native` it uses all that this processor has, where the compiler can tell what that is.
    That includes fused multiply-add, so the last bits of a result then depend on the machine.
    On Windows, a function that Python calls must be marked `__declspec(dllexport)`.
    """
    level = next((flag for size, flag in _EFFORT if optimise and len(source) <= size), "-O0")
    found, failures = compilers(), []
    for command in found:
        for flags, processor in _choices(command, native):
            try:
                return _load(source, build_steps(command, [level, *flags], sys.platform), processor)
            except NoCompilerError as error:
                failure = error
        failures.append(str(failure))
    if os.environ.get("CC", "").strip():
        failures.append("correct CC or unset it")
    elif not any(map(is_zig, found)):
        failures.append(f"{INSTALL_ZIG} installs another")
    raise NoCompilerError("; ".join(failures))


def _choices(command: list[str], native: bool) -> Iterator[tuple[list[str], str]]:
    """Flags to try in turn, each with the processor to which the library is then tied."""
    is_tied = any(word.endswith("=native") for word in command)
    processor = local_processor(tuple(command)) if native or is_tied else None
    if native and processor:
        yield [processor.flag, "-ffp-contract=fast"], processor.key
    # No fused multiply-add: compiled code then rounds as the virtual machine and exported C do.
    yield ["-ffp-contract=off"], processor.key if is_tied and processor else ""


def _load(source: str, steps: list[list[str]], processor: str) -> ctypes.CDLL:
    facts = source, steps, sys.platform, platform.machine(), processor
    folder, key = cache_folder(), _digest(repr(facts).encode())
    if (folder, key) not in _loaded:
        try:
            library = _find(folder, key) or _build(folder, key, source, steps)
        except OSError:  # the folder cannot be written to, or nothing may run from it
            try:
                with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as spare:
                    library = _build(Path(spare), key, source, steps)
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


def _build(folder: Path, key: str, source: str, steps: list[list[str]]) -> ctypes.CDLL:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        dir=folder, prefix="building-", ignore_cleanup_errors=True
    ) as scratch:
        Path(scratch, SOURCE).write_text(source, encoding="utf-8")
        _compile(steps, scratch, folder / "zig")
        built = Path(scratch, _LIBRARY)
        content = built.read_bytes()
        path = _entry(folder, key, content)
        _prune(folder)
        try:
            os.replace(built, path)
        except PermissionError:  # Windows: another process was quicker, and has it loaded
            if path.read_bytes() != content:
                raise
    return ctypes.CDLL(str(path))


def _compile(steps: list[list[str]], scratch: str, kept: Path) -> None:
    is_slow = sys.platform == "win32" and is_zig(steps[0]) and not kept.exists()
    with progress("preparing the C compiler, once" if is_slow else "compiling"):
        for step in steps:
            done = run(step, scratch, kept)
            if done.returncode:
                break
    if done.returncode or not Path(scratch, _LIBRARY).is_file():
        said = shorten(" ".join(done.stderr.split()), 300) or f"status {done.returncode}"
        raise NoCompilerError(f"the compiler {Path(step[0]).name} failed ({said})")


def _prune(folder: Path) -> None:
    """Remove the oldest libraries of a full cache. Files of other names are not ours."""
    hexadecimal = "[0-9a-f]" * 32
    with suppress(OSError):  # another process is pruning
        entries = [(path.stat(), path) for path in folder.glob(f"{hexadecimal}-{hexadecimal}.*")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > _MOST_BYTES:
                with suppress(OSError):  # Windows keeps a library that is loaded
                    path.unlink()
