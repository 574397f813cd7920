"""Model files."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._files import PathLike, read_text
from ..errors import InputError, located, refuse_unknown
from .model import Model

MAX_FILE_BYTES = 1_000_000

_KEYS = tuple(inspect.signature(Model).parameters)
_LIST_KEYS = ("inputs", "unknown_inputs", "disturbances", "states", "equations", "hum_hz")


def model_from_table(table: Mapping[str, Any]) -> Model:
    refuse_unknown(table, _KEYS, "key")
    for title in ("parameters", "definitions", "dynamics", "outputs", "domain", "noise"):
        section = table.get(title)
        for key in _LIST_KEYS if isinstance(section, Mapping) else ():
            value = table[title].get(key)
            if isinstance(value, list) and all(isinstance(entry, str) for entry in value):
                raise InputError(f"'{key}' landed inside [{title}]. Move it above the first table.")
    return Model(**table)


def read_model(path: PathLike) -> Model:
    text = read_text(path, max_bytes=MAX_FILE_BYTES)
    with located(path):
        try:
            table = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"not valid TOML: {error}. An expression goes in straight quotes, as in "
                'x = "-2*x", and a number has a decimal point.'
            ) from None
        return model_from_table({"name": Path(path).stem, **table})
