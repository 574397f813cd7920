"""Reading text as people save it, and writing files so that a failure loses nothing."""

import codecs
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]

CHUNK_BYTES = 1 << 20

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) * 4 > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


@contextmanager
def reading(path: PathLike) -> Iterator[io.BufferedReader]:
    try:
        if "\0" in os.fspath(path):
            raise InputError(f"cannot read {path!r}: a path cannot hold a zero byte.")
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None


def text_chunks(file: io.BufferedReader, encoding: str | None, fallback: str) -> Iterator[str]:
    """The text of a file in pieces, with Unix line ends. Undecodable bytes become U+FFFD.

    Without `encoding`, the start of the file decides between Unicode and the code page `fallback`.
    """
    data = file.read(CHUNK_BYTES)
    if encoding is None:
        encoding = _encoding(data)
        try:
            codecs.getincrementaldecoder(encoding)().decode(data)
        except UnicodeDecodeError:
            encoding = fallback if encoding == "utf-8" else encoding
    try:
        b"test".decode(encoding, "replace")  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(encoding)("replace")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}. Give one such as cp1252.") from None
    lines = io.IncrementalNewlineDecoder(decoder, translate=True)
    while data:
        following = file.read(CHUNK_BYTES)
        try:
            yield lines.decode(data, final=not following).lstrip("\ufeff")
        except UnicodeError:
            raise InputError(f"the file is not {encoding} text. Check the encoding.") from None
        data = following


def read_text(path: PathLike, *, max_bytes: int | None = None, fallback: str | None = None) -> str:
    """The text of a file in any Unicode encoding, or else in the code page `fallback`."""
    with reading(path) as file:
        data = file.read(-1 if max_bytes is None else max_bytes + 1)
    if max_bytes is not None and len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has finished."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            yield target  # a device or a pipe must be written to, not replaced
            return
        target = target.resolve()
        scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
        try:
            yield scratch
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Check that its folder exists and is writable."
        ) from None


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def make_folder(folder: PathLike) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        reason = getattr(error, "strerror", "not a path")
        raise InputError(f"cannot make the folder {folder}: {reason}. Give another.") from None
