"""How fast the terms in t of a differential equation vary. Substeps must follow them too."""

import functools
from typing import Any

import casadi as ca

from .integration import RATE_TIMES_STEP
from .kernel import is_present

#: Where the rate varies, no substep is shorter than an interval over this. So it passes a jump.
FINEST = 4096
#: Beyond this magnitude of its argument, a function that levels off needs fewer substeps.
_LEVEL = 4.0
_WAVES = (ca.OP_SIN, ca.OP_COS, ca.OP_TAN)
_LEVELLING = (ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_COSH, ca.OP_ATAN, ca.OP_ERF)


class TimeTerms:
    """Those of `rate`, a column in the symbols `arguments`, among which is `t`.

    A wave counts with the rate of its phase, and the rates of factors add. Substeps also shorten
    around a pulse, a steep ramp or a jump.
    """

    def __init__(self, rate: ca.SX, t: ca.SX, arguments: list[ca.SX]):
        rates = _rates(rate, t) if ca.depends_on(rate, t) else ca.SX.zeros(2)
        #: In rad/s: the rate that holds at all times.
        self.least = float(rates[0])
        self.is_steady = bool(rates[1].is_constant())
        self._now = ca.Function("time_rate", arguments, [rates[1]])

    def raised(self, stiffness: Any, h: Any, *at: Any, finest: int = FINEST) -> Any:
        """The stiffness of an interval of length h, or more if the terms need it."""
        if self.least:
            stiffness = ca.fmax(stiffness, self.least * h)
        if self.is_steady:
            return stiffness
        return ca.fmax(stiffness, ca.fmin(self._now(*at) * h, finest * RATE_TIMES_STEP))


def _rates(rows: ca.SX, t: ca.SX) -> ca.SX:
    """The least rate and the present one."""
    known: dict[int, ca.SX | None] = {t.element_hash(): ca.SX.zeros(2)}  # None is free of t
    pending = list(rows.nonzeros())
    while pending:  # a recursion would be too deep for a long sum
        node = pending.pop()
        if node.element_hash() in known:
            continue
        operands = [node.dep(index) for index in range(0 if node.is_leaf() else node.n_dep())]
        if unseen := [operand for operand in operands if operand.element_hash() not in known]:
            pending += [node, *unseen]
            continue
        inner = [rate for part in operands if (rate := known[part.element_hash()]) is not None]
        known[node.element_hash()] = _rate(node, operands, inner, t) if inner else None
    found = (known[row.element_hash()] for row in rows.nonzeros())
    return functools.reduce(_larger, (rate for rate in found if rate is not None), ca.SX.zeros(2))


def _rate(node: ca.SX, operands: list[ca.SX], inner: list[ca.SX], t: ca.SX) -> ca.SX:
    """Of a node, from the `inner` rates of its operands."""
    operation, argument = node.op(), operands[0]
    if operation in (ca.OP_MUL, ca.OP_DIV):
        return sum(inner)
    if operation == ca.OP_SQ:
        return 2 * inner[0]
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and operands[1].is_constant():
        return max(abs(float(operands[1])), 1) * inner[0]
    if operation in _WAVES or operation in _LEVELLING:
        slope = _slope(argument, t)
        own = ca.fabs(slope) + ca.sqrt(ca.fabs(_slope(slope, t)))
        if operation in _LEVELLING:
            own = own / ca.fmax(1, ca.fabs(argument) * (1 / _LEVEL))
        if own.is_constant():
            return inner[0] + own
        return inner[0] + ca.vertcat(0, ca.if_else(is_present(own), own, 0))
    rate = functools.reduce(_larger, inner)
    if operation in (ca.OP_LT, ca.OP_LE):
        return _before_jump(rate, argument - operands[1], t)
    if operation == ca.OP_SIGN:
        return _before_jump(rate, argument, t)
    if operation in (ca.OP_FLOOR, ca.OP_CEIL):
        return _before_jump(rate, ca.sin(ca.pi * argument), t, ca.pi * _slope(argument, t))
    return rate


def _before_jump(rate: ca.SX, distance: ca.SX, t: ca.SX, least: Any = 0) -> ca.SX:
    """Each substep halves the time to a zero of `distance`, if t alone decides it."""
    if len(ca.symvar(distance)) > 1:
        return rate
    slope = _slope(distance, t)
    is_near = ca.logic_and(distance * slope <= 0, ca.fabs(slope) > 0)
    own = ca.if_else(is_near, ca.fabs(slope / distance), 0)
    return _larger(rate, ca.vertcat(0, ca.fmax(own, ca.fabs(least))))


def _slope(value: ca.SX, t: ca.SX) -> ca.SX:
    return ca.densify(ca.jacobian(value, t))


def _larger(first: ca.SX, second: ca.SX) -> ca.SX:
    if first.is_zero() or second.is_zero():
        return first + second
    return first if ca.is_equal(first, second) else ca.fmax(first, second)
