"""Checks on the values of options."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import sympy as sp

from ..errors import InputError, refuse_unknown


def positive(value: Any, name: str) -> float:
    is_real = isinstance(value, numbers.Real) or (
        isinstance(value, sp.Expr) and value.is_comparable
    )
    if isinstance(value, bool) or not is_real or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number greater than zero, not {value!r}.")
    return float(value)


def choice(value: Any, name: str, choices: Iterable[str]) -> str:
    refuse_unknown([value], choices, name)
    return str(value)
