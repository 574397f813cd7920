"""Arithmetic on mantissa * exp(scale), in which exp(x)/(1 + exp(x)) cannot overflow.

A sum takes the scale of its largest exponential, so the scales cancel in a quotient before any
exponential is taken. CasADi's derivatives of the result are as safe as the result.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca


def seam(value: ca.SX) -> ca.SX:
    """Whether value >= 0, to choose between two formulas for one smooth function.

    The MHE would take a comparison for a kink.
    """
    return 1 + ca.copysign(ca.SX(1), value)


@dataclass(frozen=True)
class Scaled:
    mantissa: ca.SX
    scale: ca.SX = field(default_factory=lambda: ca.SX(0))
    #: mantissa - 1, where that is known more exactly than the mantissa.
    excess: ca.SX | None = None

    @classmethod
    def hyperbolic(cls, argument: ca.SX, *, odd: bool) -> Scaled:
        """sinh or cosh."""
        sign = seam(argument) - 1
        size = sign * argument
        less = ca.expm1(-2 * size) / 2
        return cls(-sign * less if odd else 1 + less, size)

    def __add__(self, other: Scaled) -> Scaled:
        gap = self.scale - other.scale
        if gap.is_zero():
            return Scaled(self.mantissa + other.mantissa, self.scale)
        leads = seam(gap)
        small = ca.exp(ca.if_else(leads, -gap, gap))
        scale = ca.if_else(leads, self.scale, other.scale)
        a, b = self.mantissa, other.mantissa
        if a.is_one() and b.is_one():
            return Scaled(1 + small, scale, small)
        return Scaled(ca.if_else(leads, a + b * small, a * small + b), scale)

    def __mul__(self, other: Scaled) -> Scaled:
        return Scaled(self.mantissa * other.mantissa, self.scale + other.scale)

    def __pow__(self, exponent: float) -> Scaled:
        return Scaled(self.mantissa**exponent, exponent * self.scale)

    def value(self) -> ca.SX:
        return self.mantissa * ca.exp(self.scale)

    def log(self) -> ca.SX:
        rest = ca.log(self.mantissa) if self.excess is None else ca.log1p(self.excess)
        return self.scale + rest
