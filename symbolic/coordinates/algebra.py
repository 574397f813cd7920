"""Identities that hold on a domain, such as those of sin and cos."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from ...errors import InputError
from ..declared_coordinates import Pair
from ..language.work_limit import OutOfWork, work_limit
from ..ranges.enclosures import Box, sign_on

_MOST_DEGREE = 64


@contextlib.contextmanager
def limited() -> Iterator[None]:
    try:
        with work_limit(10_000_000):
            yield
    except (OutOfWork, RecursionError):
        raise InputError("the algebra takes too long. Use simpler expressions.") from None


def expanded(expression: sp.Expr) -> sp.Expr:
    return sp.expand(expression, power_exp=False, log=False)


def factored(expression: sp.Expr) -> sp.Expr:
    return _as_polynomial(sp.factor, expression)


def _as_polynomial(operation: Callable[[sp.Expr], sp.Expr], expression: sp.Expr) -> sp.Expr:
    """Left to itself, SymPy takes exp(-8750/T) for a polynomial of degree 8750 in exp(1/T)."""

    def degree(power: sp.Expr) -> int:
        terms = sp.Add.make_args(sp.expand_mul(power.exp))
        return max(abs(int(term.as_coeff_Mul(rational=True)[0].p)) for term in terms)

    powers = sp.ordered(expression.atoms(sp.exp, sp.Pow))
    hidden = {power: sp.Dummy() for power in powers if degree(power) > _MOST_DEGREE}
    return operation(expression.xreplace(hidden)).xreplace({v: k for k, v in hidden.items()})


def on_circle(expression: sp.Expr, pair: Pair, cos: sp.Symbol, sin: sp.Symbol) -> sp.Expr:
    """With symbols for the cosine and sine of the pair's angle, and no square of the sine."""
    if not expression.has(pair.state):
        return expression
    angle = sp.Dummy(real=True)

    def opened(wave: sp.Expr) -> sp.Expr:
        argument = wave.args[0].xreplace({pair.state: (angle - pair.offset) / pair.multiple})
        rest, turning = sp.expand_mul(argument).as_independent(angle, as_Add=True)
        if not (count := turning / angle).is_Integer:
            return wave
        circle = {sp.cos(angle): cos, sp.sin(angle): sin}
        c, s = (sp.expand_trig(part(count * angle)).xreplace(circle) for part in (sp.cos, sp.sin))
        c, s = c * sp.cos(rest) - s * sp.sin(rest), s * sp.cos(rest) + c * sp.sin(rest)
        return {sp.cos: c, sp.sin: s, sp.tan: s / c}.get(wave.func, wave)

    result = expression.replace(
        lambda part: isinstance(part, TrigonometricFunction) and part.has(pair.state), opened
    )
    return reduced(result, cos, sin)


def reduced(expression: sp.Expr, cos: sp.Symbol, sin: sp.Symbol) -> sp.Expr:
    return without_squares(expression, sin, 1 - cos**2)


def without_squares(expression: sp.Expr, base: sp.Symbol, square: sp.Expr) -> sp.Expr:
    return expanded(
        expanded(expression).replace(
            lambda part: part.is_Pow and part.base == base and part.exp.is_Integer and part.exp > 1,
            lambda power: square ** (power.exp // 2) * base ** (power.exp % 2),
        )
    )


def tidied(expression: sp.Expr, pairs: Sequence[Pair]) -> sp.Expr:
    """With cos^2 + sin^2 = 1 used on each pair's angle."""
    for pair in pairs:
        cos, sin, angle = sp.Dummy(), sp.Dummy(), pair.multiple * pair.state + pair.offset
        circle = {cos: sp.cos(angle), sin: sp.sin(angle)}
        expression = on_circle(expression, pair, cos, sin).xreplace(circle)
    return expression


def simplified(expression: sp.Expr, domain: Box) -> sp.Expr:
    """Equal to the expression on the domain, where roots and logarithms can use the signs."""
    signed = _signed(expression, domain)
    result = sp.expand_trig(expression).replace(
        lambda part: isinstance(part, sp.Abs) or (part.is_Pow and not part.exp.is_Integer),
        lambda root: _by_factors(root, domain),
    )
    result = _as_polynomial(sp.cancel, sp.expand_log(result.xreplace(signed)))
    return result.xreplace({dummy: name for name, dummy in signed.items()})


def _by_factors(root: sp.Expr, domain: Box) -> sp.Expr:
    """A root or an absolute value, with the factors that keep their sign taken out."""
    base, exponent = root.args if root.is_Pow else (root.args[0], sp.S.One)
    outside, inside = [], []
    for factor in sp.Mul.make_args(factored(base)):
        part, power = factor.as_base_exp()
        is_known = power.is_Integer and part.free_symbols <= domain.keys()
        if sign := sign_on(part, domain) if is_known else 0:
            outside.append((sign * part) ** (power * exponent))
        inside.append(sp.S(sign) ** power if sign else factor)
    rest = sp.Mul(*inside)
    return sp.Mul(*outside) * (rest**exponent if root.is_Pow else abs(rest))


def _signed(expression: sp.Expr, domain: Box) -> Mapping[sp.Symbol, sp.Symbol]:
    signed = {}
    for name in sorted(expression.free_symbols & domain.keys(), key=str):
        low = domain[name][0]
        if low >= 0:
            signed[name] = sp.Dummy(positive=True) if low > 0 else sp.Dummy(nonnegative=True)
    return signed


def vanishes(expression: sp.Expr, domain: Box, pairs: Sequence[Pair] = ()) -> bool:
    """Whether it is proved to be 0 at each point of the domain at which it has a value."""
    circles = [(sp.Dummy(real=True), sp.Dummy(real=True)) for _ in pairs]

    def numerator(value: sp.Expr) -> sp.Expr:
        value = sp.numer(sp.together(value))
        for circle in circles:
            value = reduced(value, *circle)
        return expanded(value)

    if expression == 0:
        return True
    with limited():
        for pair, circle in zip(pairs, circles, strict=True):
            expression = on_circle(expression, pair, *circle)
        return bool(numerator(expression) == 0 or numerator(simplified(expression, domain)) == 0)
