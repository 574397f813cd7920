"""Building and running C."""

import importlib.util
import shutil
import subprocess
import sys

STRICT = [
    "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion",
    "-Wdouble-promotion", "-Wmissing-prototypes",
]  # fmt: skip
HAS_ZIG = importlib.util.find_spec("ziglang") is not None
#: zig's C compiler is clang.
CLANG = ["clang"] if shutil.which("clang") else [sys.executable, "-m", "ziglang", "cc"] * HAS_ZIG


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, check=False, **options)
    assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode()
    return done.stdout


def check_with_clang(*words, folder):
    """Compile, and fail on any warning."""
    output_of(*CLANG, *STRICT, "-c", *words, cwd=folder)
