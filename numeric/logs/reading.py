"""From any source of samples to a Log."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...symbolic.model import Model
from .log import Log


def read_log(
    source: Any,
    model: Model,
    *,
    columns: Mapping[Any, str | int] | None = None,
    truth: Mapping[Any, str | int] | None = None,
    dt: float | None = None,
) -> Log:
    """The samples in `source` that `model` needs."""
    if isinstance(source, Log):
        return source
    names = ("t", *model.input_names, *model.output_names)
    if isinstance(source, str | os.PathLike):
        with open(source, encoding="utf-8") as file:
            header = [cell.strip() for cell in file.readline().split(",")]
        source = dict(zip(header, np.genfromtxt(source, delimiter=",", skip_header=1).T))
    elif isinstance(source, np.ndarray):
        source = dict(zip(names, source.T))
    given = {str(name): column for name, column in {**(columns or {}), **(truth or {})}.items()}
    given.setdefault("t", next((c for c in source if str(c).lower().startswith("time")), "t"))

    def read(name: str) -> Any:
        if given.get(name, name) not in source:
            raise InputError(f"no column for '{name}' among {', '.join(source)}. Give --map.")
        return np.array(source[given.get(name, name)], dtype=float)

    y = np.column_stack([read(name) for name in model.output_names])
    u = np.column_stack([y[:, :0], *map(read, model.input_names)])
    counted = dt or (model.discrete and given["t"] not in source)
    t = np.arange(len(y)) * (dt or 1.0) if counted else read("t")
    known = {
        name: read(name)
        for name in (*model.state_names, *model.to_dict().get("unknown_inputs", ()))
        if name not in names and given.get(name, name) in source
    }
    return Log(t, u, y, model.input_names, model.output_names, known)
