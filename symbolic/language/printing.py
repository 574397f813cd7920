"""SymPy to model text, the inverse of the parser."""

import math
import numbers
import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from ...errors import InputError, shorten
from .functions import der
from .remainders import Remainder, written_out
from .tables import Lookup, Table, rational


def plain_name(variable: sp.Basic) -> str:
    r"""The name under which a SymPy variable is known: `\theta_{1}` and `theta_1(t)` lose their
    dress, and a derivative that serves as a state gains `_dot`."""
    if isinstance(variable, sp.Derivative):
        return plain_name(variable.expr) + "_dot" * int(variable.derivative_count)
    name = variable.func.__name__ if isinstance(variable, AppliedUndef) else variable.name
    name = re.sub(r"\\(d?dot|hat|bar|tilde)\s*\{([^{}]*)\}", r"\2_\1", name).replace("'", "_prime")
    return re.sub(r"[^\w\u0300-\u036f]+", "_", re.sub(r"[\\{}]", "", name))


def _decimal(number: sp.Rational) -> str | None:
    """The exact decimal spelling, where there is one."""
    places = max(sp.multiplicity(2, number.q), sp.multiplicity(5, number.q))
    if 10**places % number.q or places > 300:
        return None
    return str(Decimal(f"{number.p * 10**places // number.q}e-{places}")).lower()


@lru_cache(maxsize=64)
def _lists(table: Table, brief: bool) -> str:
    def text(part: Any) -> str:
        if not isinstance(part, tuple):
            number = rational(part)
            return f"{float(number):.6g}" if brief else _decimal(number) or str(part)
        if brief and len(part) > 3:
            return f"[{text(part[0])}, ..., {text(part[-1])}]"
        return f"[{', '.join(map(text, part))}]"

    return ", ".join(map(text, table.lists))


class _Printer(StrPrinter):  # type: ignore[misc]
    def __init__(self, brief: bool):
        super().__init__()
        self._brief = brief

    def _print_Symbol(self, variable: sp.Basic) -> str:
        return plain_name(variable)

    _print_Dummy = _print_Symbol

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        worked = derivative.doit()
        if is_signal(worked):
            return plain_name(worked)
        if isinstance(worked, sp.Derivative):
            raise InputError(f"cannot work out {shorten(derivative)}. Write the derivative out.")
        return f"({self._print(worked)})"

    def _print_Function(self, call: sp.Basic) -> str:
        if isinstance(call, AppliedUndef) and call.func != der and is_signal(call):
            return plain_name(call)
        if isinstance(call, Lookup):
            name = call.table.kind + "'" * sum(call.orders)
            return f"{name}({self.stringify(call.args, ', ')}, {_lists(call.table, self._brief)})"
        if isinstance(call, Remainder):
            name = f"{call.kind}_remainder" + "'" * call.times
            return f"{name}({self._print(call.args[0])}, {call.order})"
        name = call.func.__name__
        if name == "sinc":
            return f"sin_remainder({self._print(call.args[0])}, 1)"
        return f"{'abs' if name == 'Abs' else name}({self.stringify(call.args, ', ')})"

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Rational(self, number: sp.Rational) -> str:
        return _decimal(number) or f"{number.p}/{number.q}"

    def _print_Exp1(self, _: sp.Basic) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, _: sp.Basic) -> str:
        return "sqrt(-1)"

    def _print_Mul(self, product: sp.Mul) -> str:
        factor, rest = product.as_coeff_Mul()
        if factor.is_Rational and factor.q > 1 and (digits := _decimal(factor)):
            tail = self.parenthesize(rest, PRECEDENCE["Add"])
            return digits + (tail[1:] if tail.startswith("1/") else f"*{tail}")
        return str(super()._print_Mul(product))

    def _print_RealPower(self, call: sp.Basic) -> str:
        base, exponent = (self.parenthesize(part, PRECEDENCE["Pow"]) for part in call.args)
        return f"({base}^{exponent})"

    def _print_LatticeOp(self, call: sp.Basic) -> str:
        return f"{call.func.__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_LatticeOp

    def _print_Piecewise(self, branches: sp.Basic) -> str:
        pairs = (f"({self._print(value)}, {self._print(when)})" for value, when in branches.args)
        return f"piecewise({', '.join(pairs)})"

    def _print_Relational(self, relation: sp.Basic) -> str:
        left, right = map(self._print, relation.args)
        if isinstance(relation, sp.Eq):
            return f"({left} <= {right} <= {left})"
        if isinstance(relation, sp.Ne):
            return f"({left} < {right} or {left} > {right})"
        return f"{left} {relation.rel_op} {right}"

    def _print_And(self, condition: sp.Basic) -> str:
        return f"({self.stringify(condition.args, ' and ')})"

    def _print_Or(self, condition: sp.Basic) -> str:
        return f"({self.stringify(condition.args, ' or ')})"

    def _print_Not(self, condition: sp.Basic) -> str:
        return f"(not {self._print(condition.args[0])})"

    def _print_ITE(self, condition: sp.Basic) -> str:
        return str(self._print(condition.to_nnf(simplify=False)))


def is_signal(variable: Any) -> bool:
    """Whether this is q(t) or one of its derivatives, as `sympy.physics.mechanics` writes them."""
    if isinstance(variable, sp.Derivative):
        variable = variable.expr
    return isinstance(variable, AppliedUndef) and [str(a) for a in variable.args] == ["t"]


def to_text(value: object, *, brief: bool = False) -> str:
    """Model text for a SymPy expression or a number. Text is returned as it is.

    `brief` leaves out the middle of each table, so that the text cannot be read back.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, sp.MatrixBase | np.ndarray) and math.prod(value.shape) == 1:
        return to_text(np.asarray(value).item())
    if isinstance(value, sp.Expr) and not value.is_Matrix:
        if value in (sp.oo, -sp.oo):
            return to_text(float(value))
        _refuse_namesakes(value)
        try:
            return str(_Printer(brief).doprint(value)).replace("**", "^")
        except InputError:
            raise
        except (RecursionError, ValueError):  # Python will not print an integer of any length
            raise InputError("the expression is too deeply nested, or a number too long.") from None
    if isinstance(value, numbers.Rational) and not isinstance(value, bool):
        return to_text(sp.Rational(int(value.numerator), int(value.denominator)))
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value):
        return repr(float(value))
    raise InputError(f"expected a number or an expression, not {shorten(repr(value), 40)}.")


def _refuse_namesakes(expression: sp.Expr) -> None:
    spellings = {"pi": "the constant"} if expression.has(sp.pi) else {}
    for variable in expression.atoms(sp.Symbol):
        first = spellings.setdefault(plain_name(variable), variable.name)
        if first != variable.name:
            raise InputError(
                f"{first} and the symbol {variable.name} both read '{plain_name(variable)}'. "
                "Rename the symbol."
            )


def rounded(expression: sp.Expr) -> str:
    """Text for people: long numbers are cut to six digits."""
    expression = written_out(expression).replace(_has_root_factor, _with_one_factor)
    long = {
        number: sp.Rational(f"{float(number):.6g}")
        for number in expression.atoms(sp.Rational)
        if number.q > 1000 and 1e-300 < abs(float(number)) < 1e300
    }
    with sp.evaluate(False):
        short = expression.xreplace(long)
    return to_text(short, brief=True)


def _has_root_factor(node: sp.Basic) -> bool:
    """SymPy turns 0.01*sqrt(19.62*x) into 3*sqrt(218)*sqrt(x)/1000."""
    roots = [part for part in node.args if part.is_Pow and part.is_number]
    return bool(node.is_Mul and roots and node.args[0].is_Rational and node.args[0].q > 1)


def _with_one_factor(product: sp.Expr) -> sp.Expr:
    size = math.prod(float(part) for part in product.args if part.is_number)
    rest = (part for part in product.args if not part.is_number)
    return sp.Mul(sp.Rational(f"{size:.6g}"), *rest) if 0 < abs(size) < math.inf else product


def span(low: Any, high: Any) -> str:
    return f"[{float(low) + 0.0:.6g}, {float(high) + 0.0:.6g}]"
