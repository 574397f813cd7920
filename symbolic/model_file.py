"""Model files."""

from __future__ import annotations

import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._files import PathLike, read_text
from ..errors import InputError, located, refuse_unknown, shorten, suggest
from ..models import catalogue
from .model import Model
from .table_files import with_lists

MAX_FILE_BYTES = 10_000_000

_KEYS = tuple(inspect.signature(Model).parameters)
_NAME_LISTS = ("inputs", "unknown_inputs", "disturbances", "angles", "states", "equations")
_TABLES = (
    *("parameters", "definitions", "dynamics", "outputs", "domain", "noise", "correlation"),
    "coordinates",
)
_MAX_KEY_PARTS = 20

# A comment or a string is matched whole, so that nothing inside it is taken for a key.
_PIECE = re.compile(
    r"""(?P<kept>\#.*|\"{3}(?s:\\.|[^\\])*?(?:\"{3,5}|\Z)|'{3}(?s:.)*?(?:'{3,5}|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)"""
    r"""|(?P<curly>[“„”][^“”"\n]*[“”"]|[‘’][^‘’\n]*[‘’])"""
    r"""|(?P<key>(?:der\([\w\u0300-\u036f]+\)|[\w\u0300-\u036f]++['′’]?)(?=[^\S\n]*=))|\w+"""
    r"""|(?P<minus>[−–])|(?P<space>[^\S\n\t ]|[\u200b\ufeff])"""
)


def model_from_table(table: Mapping[str, Any]) -> Model:
    refuse_unknown(table, _KEYS, "key")
    for title in _TABLES:
        section = table.get(title)
        for key, value in section.items() if isinstance(section, Mapping) else ():
            if _belongs_on_top(key, value):
                raise InputError(f"'{key}' landed inside [{title}]. Move it above the first table.")
    return Model(**table)


def _belongs_on_top(key: str, value: Any) -> bool:
    if key == "time":
        return value in ("continuous", "discrete")
    if not isinstance(value, list):
        return False
    return key == "hum_hz" or (key in _NAME_LISTS and all(isinstance(v, str) for v in value))


def read_model(path: PathLike) -> Model:
    # A code page cannot be told from the bytes. It does no harm in a comment, and the parser
    # refuses the replacement character anywhere else.
    text = read_text(path, max_bytes=MAX_FILE_BYTES, fallback="utf-8")
    with located(path):
        table = {
            key: value if key in ("name", "description") else _with_tables(value, Path(path).parent)
            for key, value in _read_toml(text).items()
        }
        return model_from_table({"name": Path(path).stem, **table})


def _with_tables(value: Any, folder: Path, depth: int = 3) -> Any:
    if isinstance(value, dict) and depth:
        return {key: _with_tables(entry, folder, depth - 1) for key, entry in value.items()}
    if isinstance(value, list) and depth:
        return [_with_tables(entry, folder, depth - 1) for entry in value]
    return with_lists(value, folder) if isinstance(value, str) else value


def _read_toml(text: str) -> dict[str, Any]:
    bare = _PIECE.sub(lambda piece: "" if piece["kept"] else piece.group(), text)
    # The TOML reader needs time quadratic in the length of a dotted key.
    if any(part.count(".") > _MAX_KEY_PARTS for part in re.split(r"[\n,=]", bare)):
        raise InputError(f"a key has more than {_MAX_KEY_PARTS} dotted parts. Use plain names.")
    try:
        return tomllib.loads(strict_toml(text))
    except RecursionError:
        raise InputError(
            "lists or tables are nested too deeply. A model needs two levels."
        ) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        is_utf8 = "\ufffd" not in line and "\0" not in line
        has_keys = "=" in text or "[dynamics]" in text
        if text.lstrip().startswith("{") or (is_utf8 and not has_keys):
            raise InputError(
                "not a model file. A model is TOML, with [dynamics] and [outputs]. If this is a "
                "design or a log, check the order of the arguments."
            ) from None
        if not is_utf8:
            hint = "The file is not UTF-8 text. Save it as UTF-8."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "A name or a table is given twice. Remove one."
        else:
            hint = 'An expression goes in quotes, as in x = "-2*x", and a number is written 0.5.'
        shown = f" in {shorten(line, 60)!r}" if line else ""
        raise InputError(f"not valid TOML: {shorten(error)}{shown}. {hint}") from None


def strict_toml(text: str) -> str:
    """A model file as TOML readers take it, line for line."""
    return _PIECE.sub(_as_toml, text)


def _as_toml(piece: re.Match[str]) -> str:
    """TOML for what people type: Greek keys, x' as a key, and typeset signs."""
    text = piece.group()
    match piece.lastgroup:
        case "curly":
            return f'"{text[1:-1]}"'
        case "key" if not (text.isascii() and text.isidentifier()):
            return f'"{text}"'
        case "minus":
            return "-"
        case "space":
            return " "
    return text


def load_model(source: PathLike) -> Model:
    """Read a model file, and return the `Model`.

    Args:
        source: The path of a TOML file, or a name from `catalogue`. A file of that name comes
            first.
    """
    path, known = Path(source), catalogue()
    if str(source) in known and not path.is_file():
        return read_model(known[str(source)])
    if not path.exists():
        is_beside = Path(f"{source}.toml").is_file()
        hint = f"Did you mean '{source}.toml'?" if is_beside else suggest(path.stem, known)
        raise InputError(f"'{source}' is neither a file nor a catalogue model. {hint}")
    return read_model(path)


def as_model(source: Model | PathLike) -> Model:
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"expected a Model, a file or a catalogue name, not {type(source).__name__}."
        )
    return load_model(source)
