"""One equation solved for one unknown, by steps that lose no solution within a domain.

So every solution in the domain is the one that is returned. SymPy's `solve` promises no such thing.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress

import sympy as sp

from ..errors import shorten
from .language.declaration import Ends
from .language.functions import power
from .language.printing import rounded
from .ranges.enclosures import Range, range_or_entire
from .ranges.tapes import is_power

_INVERSES = {
    sp.exp: sp.log, sp.log: sp.exp, sp.sinh: sp.asinh, sp.asinh: sp.sinh, sp.tanh: sp.atanh,
    sp.atanh: sp.tanh, sp.atan: sp.tan, sp.asin: sp.sin, sp.acos: sp.cos, sp.acosh: sp.cosh,
}  # fmt: skip


class NoFormError(Exception):
    """No rule fits the equation."""


class BranchError(NoFormError):
    """A rule fits, but the domain does not single out a solution. The text says what is missing."""


class Isolation:
    """`values` are those of the symbols that are constants, and `domain` ranges over the others."""

    def __init__(
        self,
        unknown: sp.Symbol,
        domain: Mapping[sp.Symbol, Ends],
        values: Mapping[sp.Symbol, sp.Expr],
    ):
        self._unknown, self._domain, self._values = unknown, domain, values

    def solve(self, side: sp.Expr, target: sp.Expr = sp.S.Zero) -> sp.Expr:
        """The unknown, where side = target and only `side` holds it."""
        if side == self._unknown:
            return target
        if side.is_Add or side.is_Mul:
            known, rest = side.as_independent(self._unknown, as_Add=side.is_Add)
            if rest != side:
                moved = target - known if side.is_Add else target / self._nonzero(known)
                return self.solve(rest, moved)
        holders = [part for part in side.args if part.has(self._unknown)]
        if len(holders) == 1:
            return self.solve(holders[0], self._inverse(side, holders[0], target))
        for size in side.atoms(sp.Abs):
            inner = size.args[0]
            for factor, extra in ((sp.sign(inner), 0), (inner, 1)):
                base, exponent = _as_power(side / factor)
                if base == size and not exponent.has(self._unknown):
                    self._nonzero(exponent + extra)
                    return self.solve(inner, self._odd_root(target, exponent + extra))
        return self._through_polynomial(side - target)

    def _inverse(self, call: sp.Expr, inner: sp.Expr, target: sp.Expr) -> sp.Expr:
        if call.func in _INVERSES:
            return _INVERSES[call.func](target)
        if isinstance(call, sp.Abs | sp.cosh):
            return self._side(inner) * (sp.acosh(target) if call.func == sp.cosh else target)
        if isinstance(call, sp.sin | sp.cos | sp.tan):
            return self._arc(call, target)
        if not is_power(call):
            raise NoFormError
        base, exponent = call.args
        if inner == exponent:
            return sp.log(target) / self._nonzero(sp.log(base))
        if not (whole := exponent.xreplace(self._values)).is_Integer:
            return power(target, 1 / self._nonzero(exponent))
        if whole % 2:
            return 1 / target if whole == -1 else self._odd_root(target, exponent)
        return self._side(inner) * power(target, 1 / self._nonzero(exponent))

    def _odd_root(self, target: sp.Expr, degree: sp.Expr) -> sp.Expr:
        if self._range(target).lo >= 0:
            return power(target, 1 / degree)
        if degree == sp.S.Half:
            return target * abs(target)
        return sp.sign(target) * power(abs(target), 1 / degree)

    def _arc(self, wave: sp.Expr, target: sp.Expr) -> sp.Expr:
        """Within the half turn in which the wave is monotone."""
        first = 0 if wave.func == sp.cos else -sp.S.Half
        found = self._range(wave.args[0] / sp.pi - first)
        if math.isfinite(found.hi - found.lo):
            turn = math.floor((found.lo + found.hi) / 2)
            low, high = self._domain.get(wave.args[0], (-sp.oo, sp.oo))
            is_exact = (turn + first) * sp.pi <= low and high <= (turn + first + 1) * sp.pi
            if is_exact or turn <= found.lo <= found.hi <= turn + 1:
                if wave.func == sp.tan:
                    return turn * sp.pi + sp.atan(target)
                if wave.func == sp.sin:
                    return turn * sp.pi + (-1) ** (turn % 2) * sp.asin(target)
                return turn * sp.pi + sp.acos((-1) ** (turn % 2) * target)
        raise BranchError(f"{_text(wave)} is not proved monotone")

    def _through_polynomial(self, row: sp.Expr) -> sp.Expr:
        """Where the equation is a polynomial in some k(unknown), and perhaps in |k|."""
        k, size = sp.Dummy(real=True), sp.Dummy(real=True)
        for kernel, rewritten in self._kernels(row, k, size):
            if rewritten.has(self._unknown):
                continue
            if rewritten.has(size):
                rewritten = sp.expand_mul(rewritten)
                if rewritten.is_polynomial(k, size):
                    return self.solve(kernel, self._kinked_root(sp.Poly(rewritten, k, size)))
            elif (top := rewritten.as_numer_denom()[0]).is_polynomial(k):
                (stride,), polynomial = sp.Poly(top, k, domain="EX").deflate()
                kernel **= stride
                return self.solve(kernel, self._root(polynomial.all_coeffs(), kernel))
        raise NoFormError

    def _kernels(
        self, row: sp.Expr, k: sp.Symbol, size: sp.Symbol
    ) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        for leaf in dict.fromkeys(self._leaves(row)):
            if leaf == self._unknown:
                if set(self._leaves(row)) == {leaf}:
                    yield leaf, row.xreplace({leaf: k})
                continue
            yield leaf, row.subs(leaf, k)
            inner = leaf.args[0]
            if isinstance(leaf, sp.Abs | sp.sign):
                kernel, value, parts = inner, k, {abs(inner): size, sp.sign(inner): size / k}
            elif leaf == sp.sqrt(inner):
                kernel, value, parts = leaf, k**2, {leaf: k}
            else:
                continue
            with suppress(NoFormError):
                yield kernel, row.xreplace(parts | {self._unknown: self.solve(inner, value)})

    def _leaves(self, node: sp.Expr) -> Iterator[sp.Expr]:
        if node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer):
            for part in node.args:
                yield from self._leaves(part)
        elif node.has(self._unknown):
            yield node

    def _root(self, coefficients: list[sp.Expr], kernel: sp.Expr) -> sp.Expr:
        match coefficients:
            case [b, c]:
                return -c / self._nonzero(b)
            case [a, b, c]:
                return self._quadratic_root(a, b, c, kernel)
            case [a, b, c, d]:
                shift = b / (3 * self._nonzero(a))
                p, q = c / a - 3 * shift**2, d / a - shift * c / a + 2 * shift**3
                if sp.expand(p) == 0:
                    return self._odd_root(-q, sp.Integer(3)) - shift
                if self._range(p).lo > 0:  # monotone, and this form of Cardano's root is stable
                    scale = sp.sqrt(p / 3)
                    return -2 * scale * sp.sinh(sp.asinh(q / (2 * scale**3)) / 3) - shift
        raise NoFormError

    def _quadratic_root(self, a: sp.Expr, b: sp.Expr, c: sp.Expr, kernel: sp.Expr) -> sp.Expr:
        """At a root k, the slope 2 a k + b is plus or minus the root of the discriminant."""
        radical, allowed = sp.sqrt(b**2 - 4 * a * c), self._range(kernel)
        slopes = [self._range(2 * a * kernel + b)]
        if allowed.lo > 0 or allowed.hi < 0:  # the same at a root, without b
            slopes.append(self._range(a * kernel - c / kernel))
        for sign in (1, -1):
            if not any(min(sign * slope.lo, sign * slope.hi) >= 0 for slope in slopes):
                other = self._range((-sign * radical - b) / (2 * a))
                if not (other.hi < allowed.lo or other.lo > allowed.hi):
                    continue
            if self._range(sign * b).lo > 0:  # the form in which nothing cancels
                return -2 * c / (b + sign * radical)
            return (sign * radical - b) / (2 * self._nonzero(a))
        raise BranchError(f"it is quadratic in {_text(kernel)}, and both roots may be in range")

    def _kinked_root(self, polynomial: sp.Poly) -> sp.Expr:
        """Of a k |k| + b k + d |k| + c, where that is monotone."""
        terms = polynomial.as_dict()
        a, b, d, c = (terms.pop(key, sp.S.Zero) for key in ((1, 1), (1, 0), (0, 1), (0, 0)))
        for sign in () if terms else (1, -1):
            if a == 0 and min(self._range(sign * (b + e)).lo for e in (d, -d)) > 0:
                return (-b * c - sign * d * abs(c)) / (b**2 - d**2)
            if d == 0 and b == 0:
                return self._odd_root(-c / self._nonzero(a), sp.Integer(2))
            if d == 0 and self._range(sign * a).lo >= 0 and self._range(sign * b).lo > 0:
                return -2 * c / (b + sign * sp.sqrt(b**2 + 4 * sign * a * abs(c)))
        raise NoFormError

    def _range(self, expression: sp.Expr) -> Range:
        return range_or_entire(expression.xreplace(self._values), self._domain)

    def _nonzero(self, factor: sp.Expr) -> sp.Expr:
        found = self._range(factor)
        if not (found.lo > 0 or found.hi < 0 or factor.xreplace(self._values).is_nonzero):
            raise BranchError(f"its factor {_text(factor)} may be 0")
        return factor

    def _side(self, inner: sp.Expr) -> int:
        found = self._range(inner)
        if found.lo < 0 < found.hi:
            raise BranchError(f"{_text(inner)} may have either sign")
        return 1 if found.lo >= 0 else -1


def _as_power(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    base, exponent = expression.args if is_power(expression) else (expression, sp.S.One)
    return base, exponent


def _text(expression: sp.Expr) -> str:
    return shorten(rounded(expression), 60)
