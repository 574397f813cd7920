"""The smooth functions that quotients such as sin(x)/x and (exp(x) - 1)/x continue to at 0."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from .families import Family

MAX_ORDER = 8
_ENTIRE = ("exp", "sin", "cos", "sinh", "cosh", "erf")
#: "log" stands for log(1 + x).
KINDS = (*_ENTIRE, "tan", "tanh", "asin", "atan", "asinh", "atanh", "log")
ARGUMENT = sp.Symbol("[argument]", real=True)
_TERMS = 90


class Remainder(Family):
    """(f(x) - its first `order` Taylor terms at 0) / x^order, differentiated `times` times."""

    kind: ClassVar[str]
    order: ClassVar[int]
    times: ClassVar[int]

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if x.is_zero:
            return _taylor(cls.kind, cls.order + cls.times) * math.factorial(cls.times)
        if x.is_Float:
            return cls.quotient(sp.Rational(x)).evalf(max(15, x._prec // 3), maxn=3000)
        return cls.quotient(x) if x.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return remainder(self.kind, self.order, self.times + 1)(*self.args)

    @classmethod
    def whole(cls, x: sp.Expr) -> sp.Expr:
        """f(x)."""
        return sp.log(1 + x) if cls.kind == "log" else getattr(sp, cls.kind)(x)

    @classmethod
    def quotient(cls, x: sp.Expr) -> sp.Expr:
        """The formula that holds away from 0."""
        head = sum(_taylor(cls.kind, power) * ARGUMENT**power for power in range(cls.order))
        formula = (cls.whole(ARGUMENT) - head) / ARGUMENT**cls.order
        for _ in range(cls.times):  # 1 - tanh^2 would hide how fast it decays
            formula = formula.diff(ARGUMENT)
            formula = formula.xreplace({1 - sp.tanh(ARGUMENT) ** 2: sp.cosh(ARGUMENT) ** -2})
        return formula.xreplace({ARGUMENT: x})

    @classmethod
    def series(cls) -> tuple[float, list[sp.Expr], sp.Expr]:
        """(r, a, e): for |x| <= r it is a[0] + ... + a[n - 1] x^(n - 1) + c x^n, with |c| <= e."""
        return _series(cls.kind, cls.order, cls.times)

    @classmethod
    def is_always_positive(cls) -> bool:
        is_secant = (cls.order, cls.times) == (1, 0)
        return cls.kind == "exp" or (is_secant and cls.kind not in ("sin", "cos", "cosh", "tan"))

    @classmethod
    def _imp_(cls, x: Any) -> Any:
        """For `sympy.lambdify`."""
        return np.vectorize(lambda point: float(cls(sp.Float(point))))(x)[()]


def remainder(kind: str, order: int, times: int = 0) -> Any:
    data = {"kind": kind, "order": order, "times": times}
    return Remainder.member(f"{kind}_remainder_{order}_{times}", data)


def written_out(expression: sp.Expr) -> sp.Expr:
    """With each remainder as its quotient, which is 0/0 at one point."""
    if not expression.has(Remainder):
        return expression
    return expression.replace(
        lambda node: isinstance(node, Remainder), lambda node: node.quotient(*node.args)
    )


@lru_cache(maxsize=4096)
def _taylor(kind: str, power: int) -> sp.Expr:
    if kind == "log":
        return sp.Rational((-1) ** (power + 1), power) if power else sp.S.Zero
    return getattr(sp, kind).taylor_term(power, sp.S.One)


@lru_cache(maxsize=256)
def _series(kind: str, order: int, times: int) -> tuple[float, list[sp.Expr], sp.Expr]:
    radius = sp.S.One if kind in _ENTIRE else sp.S.Half
    terms = [_taylor(kind, j + order) * math.perm(j, times) for j in range(times, _TERMS)]
    # Every Taylor coefficient is at most 8 / (2 radius)^j, so later terms shrink by 3/4 or more.
    left = 32 * sp.Rational(_TERMS**times, 2**_TERMS) / radius**times
    while (more := left + abs(terms[-1]) * radius ** (len(terms) - 1)) < 1e-19:
        left, terms = more, terms[:-1]
    return float(radius), terms, left / radius ** len(terms)
