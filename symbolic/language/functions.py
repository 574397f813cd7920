"""The functions that model text may call."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp

from ...errors import InputError

MAX_EXPONENT = 1000
_MAX_ROOT = 1000
#: What SymPy puts where there is no finite real value.
UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds)

der = sp.Function("der", real=True)
der.__doc__ = """`der(x)` is the time derivative of the state x, in a model's `equations`."""


class RealPower(sp.Function):  # type: ignore[misc]
    """base^exponent for an exponent with many digits, on which SymPy's Pow can run for ever."""

    @classmethod
    def eval(cls, base: sp.Expr, exponent: sp.Expr) -> sp.Expr | None:
        if base == 1 or (base == 0 and exponent.is_positive):
            return base
        if exponent.is_Rational and exponent.q <= _MAX_ROOT:
            return base**exponent
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return exponent * RealPower(base, exponent - 1) if argindex == 1 else self * sp.log(base)

    def _eval_is_real(self) -> bool:
        return True  # wherever it is defined, which the bounds prove

    def _eval_evalf(self, prec: int) -> sp.Expr:
        digits = prec // 3 + 5
        return sp.N(self.args[0], digits) ** sp.N(self.args[1], digits)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(sp.Pow(self.args[0], sp.N(self.args[1], 6), evaluate=False))
        return str(text) if exp is None else rf"\left({text}\right)^{{{exp}}}"


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if exponent.is_Rational and abs(exponent) > MAX_EXPONENT:
        raise InputError(f"an exponent is beyond the limit of {MAX_EXPONENT}.")
    return RealPower(base, exponent)


def _saturate(value: sp.Expr, *limits: sp.Expr) -> sp.Expr:
    if len(limits) == 2:
        low, high = limits
    else:
        high = limits[0] if limits else sp.S.One
        low = -high
    if (high - low).is_negative:
        raise InputError("the limits of a saturation are reversed. Write sat(x, low, high).")
    is_line = value.as_coeff_Add()[1].as_coeff_Mul()[1].is_Symbol
    if is_line and low.is_Rational and high.is_Rational and low != high:
        # There is nothing to simplify, and SymPy needs 20 ms to find that out.
        return sp.Min(sp.Max(value, low, evaluate=False), high, evaluate=False)
    return sp.Min(sp.Max(value, low), high)


def _step(value: sp.Expr, at_zero: sp.Expr = sp.S.Half) -> sp.Expr:
    return sp.Piecewise((1, value > 0), (0, value < 0), (at_zero, True))


_ONE = range(1, 2)
_TWO = range(2, 3)
_PLAIN = ("sin", "cos", "tan", "cot", "sec", "csc", "sinh", "cosh", "tanh", "coth", "sech", "csch")
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

#: name: (constructor, allowed numbers of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], range]] = {
    **{name: (getattr(sp, name), _ONE) for name in (*_PLAIN, "exp", "sqrt", "sign", "erf")},
    **{
        prefix + name: (getattr(sp, "a" + name), _ONE)
        for name in _INVERSE
        for prefix in ("a", "arc")
    },
    **dict.fromkeys(("atan2", "arctan2"), (sp.atan2, _TWO)),
    **dict.fromkeys(("log", "ln"), (sp.log, _ONE)),
    **dict.fromkeys(("abs", "Abs"), (sp.Abs, _ONE)),
    **dict.fromkeys(("min", "Min"), (sp.Min, range(2, 17))),
    **dict.fromkeys(("max", "Max"), (sp.Max, range(2, 17))),
    **dict.fromkeys(("heaviside", "Heaviside"), (_step, range(1, 3))),
    "log10": (lambda value: sp.log(value) / sp.log(10), _ONE),
    "sat": (_saturate, range(1, 4)),
    "clip": (_saturate, range(3, 4)),
}

#: Functions that the evaluators know only through their reciprocals.
RECIPROCALS: dict[Any, Callable[[sp.Expr], sp.Expr]] = {
    sp.cot: lambda value: sp.cos(value) / sp.sin(value),
    sp.sec: lambda value: 1 / sp.cos(value),
    sp.csc: lambda value: 1 / sp.sin(value),
    sp.coth: lambda value: 1 / sp.tanh(value),
    sp.sech: lambda value: 1 / sp.cosh(value),
    sp.csch: lambda value: 1 / sp.sinh(value),
}
