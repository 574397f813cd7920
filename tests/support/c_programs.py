"""Building and running C."""

import subprocess

STRICT = [
    "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion",
    "-Wdouble-promotion", "-Wmissing-prototypes",
]  # fmt: skip


def output_of(*command, **options):
    done = subprocess.run(command, capture_output=True, check=False, **options)
    assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode()
    return done.stdout
