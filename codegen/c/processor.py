"""Which processor this is, so that code compiled for it is never loaded on another."""

import platform
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .compilers import run

#: The fields of Linux's /proc/cpuinfo that name a processor and do not change while it runs.
_FIELDS = {
    "vendor_id", "cpu family", "model", "flags", "cpu implementer", "cpu part", "features", "isa",
    "cpu",
}  # fmt: skip


class Processor(NamedTuple):
    flag: str  # makes the compiler use it
    key: str  # differs between processors whose instructions differ


@cache
def local_processor(compiler: tuple[str, ...]) -> Processor | None:
    """None if the compiler cannot target this processor, or does not say what it found.

    The compiler's predefined macros list the extensions that it will use, on every system.
    """
    x86 = platform.machine().lower() in ("x86_64", "amd64", "x86", "i386", "i686")
    flag = "-march=native" if x86 else "-mcpu=native"
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            done = run([*compiler, flag, "-dM", "-E", "-x", "c", "-"], scratch)
    except OSError:
        return None
    macros = {line for line in done.stdout.splitlines() if line.startswith("#define")}
    if done.returncode or not macros:
        return None
    return Processor(flag, "\n".join(sorted(macros | _described())))


def _described() -> set[str]:
    """What the system says, for any extension that has no macro."""
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="ascii", errors="replace").splitlines()
    except OSError:
        return {platform.processor()}
    return {line for line in lines if line.partition(":")[0].strip().lower() in _FIELDS}
