"""Removable singularities, divided out exactly.

Where a divisor vanishes at v = root, each factor is written as (v - root)^n times a part that does
not vanish there. If the powers cancel, what is left equals the quotient and is smooth at the root.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from .families import Family
from .functions import RECIPROCALS, UNDEFINED, RealPower
from .remainders import KINDS, MAX_ORDER, Remainder, remainder

_SWITCHES = (sp.Piecewise, sp.Min, sp.Max, sp.sign)
#: f(a + d) = f(a) even(d) + f'(a) odd(d)
_ADDITION = {"sin": "cos sin", "cos": "cos sin", "sinh": "cosh sinh", "cosh": "cosh sinh"}
#: A branch that stands in for the quotient near its root is off by at most this share of its size.
_GUARD_ERROR = 0.01


class _NotSmoothError(Exception):
    pass


@dataclass(frozen=True)
class _Root:
    variable: sp.Symbol
    value: sp.Expr

    @property
    def distance(self) -> sp.Expr:
        return self.variable - self.value

    def at(self, node: sp.Expr) -> sp.Expr:
        if any(switch.has(self.variable) for switch in node.atoms(*_SWITCHES)):
            raise _NotSmoothError
        value = node.xreplace({self.variable: self.value})
        if value.has(*UNDEFINED):
            raise _NotSmoothError
        may_be_zero = value.has(sp.Add) and sp.count_ops(value) < 60
        return sp.S.Zero if may_be_zero and sp.expand(value, multinomial=False) == 0 else value

    def split(self, node: sp.Expr, most: int = MAX_ORDER) -> tuple[int, sp.Expr]:
        """(n, rest), where node = distance^n * rest."""
        if not node.has(self.variable) or most == 0:
            return 0, node
        order, rest = 0, node
        if node.func in RECIPROCALS:
            order, rest = self.split(RECIPROCALS[node.func](*node.args), most)
            return order, rest if order else node
        if node.is_Mul:
            orders, rests = zip(*(self.split(factor, most) for factor in node.args), strict=True)
            return sum(orders), sp.Mul(*rests)
        if node.is_Pow and node.exp.is_Integer:
            order, rest = self.split(node.base, most)
            return order * int(node.exp), rest**node.exp
        if node.is_Add and _divisors(node):
            parts = [self.split(term, most) for term in node.args]
            if (order := min(0, *(own for own, _ in parts))) < 0:
                rest = sp.Add(*(part * self.distance ** (own - order) for own, part in parts))
        with contextlib.suppress(_NotSmoothError):
            if self.at(rest) == 0:
                more, rest = self.split(self.secant(rest), most - 1)
                return order + 1 + more, rest
        return order, rest

    def secant(self, node: sp.Expr) -> sp.Expr:
        """(node - its value at the root) / distance, with no division by the distance."""
        if not node.has(self.variable) or node == self.variable:
            return sp.Integer(node == self.variable)
        if node.is_Add:
            return sp.Add(*map(self.secant, node.args))
        if node.is_Mul:
            first, rest = node.as_two_terms()
            return self.secant(first) * rest + self.at(first) * self.secant(rest)
        if node.func in RECIPROCALS:
            return self.secant(RECIPROCALS[node.func](*node.args))
        if isinstance(node, sp.Pow | RealPower):
            return self._power_secant(node, *node.args)
        if len(node.args) != 1:
            raise _NotSmoothError
        inner, kind = node.args[0], node.func.__name__
        start = self.at(inner)
        step = inner if start == 0 else sp.expand_mul(inner - start)
        if kind == "exp":
            outer = sp.exp(start) * remainder(kind, 1)(step)
        elif kind == "log" and start != 0:
            outer = remainder(kind, 1)(inner / start - 1) / start
        elif kind in _ADDITION:
            even, odd = (remainder(name, 1)(step) for name in _ADDITION[kind].split())
            outer = self.at(node) * even + self.at(node.fdiff()) * odd
        elif start == 0 and kind in KINDS and kind != "log":
            outer = remainder(kind, 1)(step)
        elif start == 0 and isinstance(node, Remainder) and node.order < MAX_ORDER:
            outer = remainder(node.kind, node.order + 1)(step)
        else:
            raise _NotSmoothError
        return outer * self.secant(inner)

    def _power_secant(self, node: sp.Expr, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        start = self.at(base)
        if exponent.is_Integer and 0 < exponent <= 16:
            powers = (base**k * start ** (exponent - 1 - k) for k in range(exponent))
            return self.secant(base) * sp.Add(*powers)
        if start == 0 or (exponent.is_Integer and abs(exponent) > 16):
            raise _NotSmoothError
        if exponent.is_Rational and exponent < 0:
            return -self.secant(base**-exponent) * node * self.at(node)
        if exponent == sp.S.Half:
            return self.secant(base) / (node + self.at(node))
        return self.secant(sp.exp(exponent * sp.log(base), evaluate=False))


@lru_cache(maxsize=65536)
def without_removable(node: sp.Basic) -> sp.Basic:
    """The expression, continued across each removable singularity that is recognised."""
    if not node.args:
        return node
    parts = tuple(map(without_removable, node.args))
    changed = node if parts == node.args else node.func(*parts)
    if isinstance(changed, sp.Piecewise):
        return _unguarded(changed, node)
    if changed.is_Mul and _divisors(changed):
        return _product(changed)
    return _sum(changed) if changed.is_Add else changed


@lru_cache(maxsize=65536)
def _divisors(term: sp.Expr) -> list[sp.Expr]:
    if term.is_number:
        return []
    if term.is_Add or term.is_Mul:
        return list(dict.fromkeys(found for part in term.args for found in _divisors(part)))
    if term.func in RECIPROCALS:
        return [1 / RECIPROCALS[term.func](*term.args)]
    if not term.is_Pow:
        return []
    if term.exp.is_negative:
        return [term.base]
    return _divisors(term.base) if term.exp.is_Integer else []


def _zeros(form: sp.Expr) -> Iterator[_Root]:
    """Where a factor of it vanishes that is linear in a symbol."""
    if form.is_Add and _divisors(form) and len(form.args) <= 4:
        form = form.as_numer_denom()[0]
    for factor in sp.Mul.make_args(form):
        base = factor.base if factor.is_Pow else factor
        for name in sorted(base.free_symbols, key=str):
            rest, holder = base.as_independent(name, as_Add=True)
            weight = sp.Add(*(term / name for term in sp.Add.make_args(holder)))
            if weight.is_number and weight != 0:
                yield _Root(name, -rest / weight)
                break


def _arguments(node: sp.Expr) -> list[sp.Expr]:
    """What is 0 where one of its functions takes a special value."""
    calls = sorted(node.atoms(sp.Function) - node.atoms(*_SWITCHES), key=sp.default_sort_key)
    forms = [call.args[0] - int(isinstance(call, sp.log)) for call in calls]
    return forms + sorted((power.exp for power in node.atoms(sp.Pow)), key=sp.default_sort_key)


def _poles(term: sp.Expr) -> list[_Root]:
    """The roots of its divisors that its own factors and functions point to."""
    divisors = _divisors(term)
    forms = [*divisors, term, *_arguments(term)] if divisors else []
    forms += [
        name for part in divisors if len(part.free_symbols) == 1 for name in part.free_symbols
    ]
    for part in divisors:  # a exp(p) - b exp(q)
        if part.is_Add and len(part.args) == 2 and part.has(sp.exp):
            factor, rest = (-part.args[0] / part.args[1]).as_independent(*part.free_symbols)
            powers = sp.Mul.make_args(rest)
            if factor.is_positive and all(isinstance(power, sp.exp) for power in powers):
                forms.append(sp.Add(sp.log(factor), *(power.args[0] for power in powers)))
    roots = dict.fromkeys(root for form in dict.fromkeys(forms) for root in _zeros(form))
    return [root for root in roots if any(root.split(part, 1)[0] > 0 for part in divisors)]


def _divided(node: sp.Expr, root: _Root) -> sp.Expr | None:
    order, rest = root.split(node)
    return None if order < 0 or rest.has(*UNDEFINED) else root.distance**order * rest


def _product(node: sp.Expr) -> sp.Expr:
    for root in _poles(node):
        if any(root.split(part, 1)[0] > 0 for part in _divisors(node)):
            divided = _divided(node, root)
            node = node if divided is None else divided
    # In tanh(r)/r, r may be a norm, which no symbol is linear in.
    for inner in _arguments(node):
        core = inner.as_independent(*inner.free_symbols, as_Add=False)[1]
        is_norm = isinstance(core, sp.Abs) or (core.is_Pow and core.exp == sp.S.Half)
        if is_norm and (core.base if core.is_Pow else core) in _divisors(node):
            name = sp.Dummy(nonnegative=True)
            divided = _divided(node.subs(core, name), _Root(name, sp.S.Zero))
            node = node if divided is None else divided.xreplace({name: core})
    return node


def _sum(node: sp.Expr) -> sp.Expr:
    """Poles may cancel between terms, as in coth(x) - 1/x."""
    quotients = [term for term in node.args if _divisors(term)]
    poles = {term: _poles(term) for term in quotients} if len(quotients) > 1 else {}
    for root in dict.fromkeys(root for roots in poles.values() for root in roots):
        terms = [term for term in poles if root in poles[term] and term in node.args]
        if len(terms) > 1 and (divided := _divided(sp.Add(*terms), root)) is not None:
            node = sp.Add(divided, *(term for term in node.args if term not in terms))
    return node


def _unguarded(node: sp.Piecewise, written: sp.Piecewise) -> sp.Expr:
    """Without a branch that only keeps a quotient from 0/0, as in `1 if abs(x) < 0.001 else`."""
    values = list(dict.fromkeys(value for value, _ in node.args))
    if len(values) != 2:
        return node
    for guard, quotient in (values, values[::-1]):
        calls = sorted(quotient.atoms(Remainder), key=sp.default_sort_key)
        roots = [root for call in calls for root in _zeros(call.args[0])]
        for value, _ in written.args:
            if without_removable(value) == quotient != value:
                roots += [root for term in sp.Add.make_args(value) for root in _poles(term)]
        for root in dict.fromkeys(roots):
            edges = _band(node, guard, root)
            if edges and _stands_in(guard, quotient, root, edges):
                return quotient
    return node


def _band(node: sp.Piecewise, guard: sp.Expr, root: _Root) -> list[sp.Expr]:
    """The ends of the distances at which the guard is taken, if they lie around the root."""
    distance = sp.Dummy(real=True)
    left, band = sp.S.Reals, sp.S.EmptySet
    for value, condition in node.args:
        shifted = condition.xreplace({root.variable: root.value + distance})
        if not shifted.free_symbols <= {distance} or shifted.has(Family):
            return []
        try:
            taken = left & shifted.as_set()
        except (NotImplementedError, TypeError, ValueError):
            return []
        left, band = left - taken, band | taken if value == guard else band
    if not isinstance(band, sp.Interval | sp.FiniteSet) or band.contains(0) != sp.true:
        return []
    return [band.inf, band.sup] if band.inf.is_finite and band.sup.is_finite else []


def _stands_in(guard: sp.Expr, quotient: sp.Expr, root: _Root, edges: list[sp.Expr]) -> bool:
    others = sorted((guard - quotient).free_symbols - {root.variable}, key=str)
    moves = guard.has(root.variable)
    if (others or moves) and root.split(guard - quotient, 2)[0] < 1 + moves:
        return False
    point = {name: sp.Rational(1009 + 97 * k, 2003) for k, name in enumerate(others)}

    def size(part: sp.Expr, distance: sp.Expr) -> float:
        value = part.xreplace({root.variable: root.value + distance}).xreplace(point).evalf()
        return abs(float(value)) if value.is_real else math.nan

    # A quotient that is 0 at its root is measured where its functions' arguments have moved by 1.
    rates = [size(call.args[0].diff(root.variable), 0) for call in quotient.atoms(Remainder)]
    reach = 1 / sp.Rational(max(rates)) if any(rates) and math.isfinite(sum(rates)) else 1
    scale = size(quotient, 0) or size(quotient, reach / 2) * 2
    return all(size(guard - quotient, edge) <= _GUARD_ERROR * scale for edge in (0, *edges))
