"""Derivatives of smooth expressions, in forms that suit interval arithmetic."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import sympy as sp

from ..language.functions import RECIPROCALS
from ..language.remainders import Remainder
from ..language.tables import Lookup
from .tapes import is_power, unsupported

_RULES: dict[Any, Callable[[sp.Expr], sp.Expr]] = {
    sp.exp: sp.exp,
    sp.log: lambda x: 1 / x,
    sp.sin: sp.cos,
    sp.cos: lambda x: -sp.sin(x),
    sp.tan: lambda x: 1 + sp.tan(x) ** 2,
    sp.cot: lambda x: -(sp.sin(x) ** -2),
    sp.sinh: sp.cosh,
    sp.cosh: sp.sinh,
    sp.tanh: lambda x: sp.cosh(x) ** -2,  # 1 - tanh^2 would hide how fast it decays
    sp.asin: lambda x: 1 / sp.sqrt(1 - x**2),
    sp.acos: lambda x: -1 / sp.sqrt(1 - x**2),
    sp.atan: lambda x: 1 / (1 + x**2),
    sp.asinh: lambda x: 1 / sp.sqrt(1 + x**2),
    sp.acosh: lambda x: 1 / sp.sqrt(x**2 - 1),
    sp.atanh: lambda x: 1 / (1 - x**2),
    sp.erf: lambda x: 2 / sp.sqrt(sp.pi) * sp.exp(-(x**2)),
}


@lru_cache(maxsize=65536)
def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    if not expression.args:
        return sp.Integer(expression == variable)
    parts = expression.args
    rates = [derivative(part, variable) for part in parts]
    if not any(rate != 0 for rate in rates):
        return sp.S.Zero
    if expression.is_Add:
        return sp.Add(*rates)
    if expression.is_Mul:
        return sp.Add(
            *(
                sp.Mul(*parts[:k], rate, *parts[k + 1 :])
                for k, rate in enumerate(rates)
                if rate != 0
            )
        )
    if is_power(expression):
        base, exponent = parts
        along_base = exponent * expression.func(base, exponent - 1) * rates[0]
        return along_base if rates[1] == 0 else along_base + expression * sp.log(base) * rates[1]
    if isinstance(expression, sp.atan2):
        y, x = parts
        return (x * rates[0] - y * rates[1]) / (x**2 + y**2)
    # The derivative of a table may jump, so its own slope says nothing of its differences.
    if isinstance(expression, Remainder) or (
        isinstance(expression, Lookup) and not any(expression.orders)
    ):
        return sp.Add(*(expression.fdiff(place) * rate for place, rate in enumerate(rates, 1)))
    if expression.func in _RULES:
        return _RULES[expression.func](parts[0]) * rates[0]
    if expression.func in RECIPROCALS:
        return derivative(RECIPROCALS[expression.func](*parts), variable)
    raise unsupported(expression)
