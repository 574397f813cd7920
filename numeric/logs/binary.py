"""What the readers of binary files share: optional libraries, damage, and a limit on expansion."""

import importlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from ...errors import InputError, shorten

#: A file may expand to this many bytes, or to this many times its size if that is more.
MAX_BYTES, MAX_RATIO = 500_000_000, 20


def library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"reading {kind} needs {package}, of the extra 'logs'. Run: pip install {package}"
        ) from None


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a damaged file can raise anything, even a panic in Rust
        raise InputError(
            f"cannot read it as {kind} ({shorten(error, 80)}). Save it again, or as CSV."
        ) from None


def size_limit(file: IO[bytes]) -> int:
    return max(MAX_BYTES, MAX_RATIO * os.fstat(file.fileno()).st_size)


def check_size(file: IO[bytes], expanded: int) -> None:
    if expanded > (limit := size_limit(file)):
        raise InputError(
            f"the file expands beyond the limit of {limit / 1e6:,.0f} MB. Save only the signals in "
            "use, or save it as CSV, which may have any length."
        )


def checked_archive(file: IO[bytes]) -> zipfile.ZipFile:
    """zipfile gives no more of a member than its stated size."""
    archive = zipfile.ZipFile(file)
    check_size(file, sum(member.file_size for member in archive.infolist()))
    return archive
