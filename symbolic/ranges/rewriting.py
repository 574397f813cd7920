"""Equal forms of an expression in which the variables occur less often.

Interval arithmetic treats each occurrence as independent, so fewer mean a narrower enclosure.
"""

import math
from functools import lru_cache

import sympy as sp

_MAX_TERMS = 200


@lru_cache(maxsize=65536)
def _occurrences(expression: sp.Expr) -> int:
    return sum(map(_occurrences, expression.args)) if expression.args else expression.is_Symbol


def _term_count(expression: sp.Expr) -> int:
    """At least as many as multiplying out would give."""
    if expression.is_Add:
        return sum(map(_term_count, expression.args))
    if expression.is_Mul:
        return math.prod(map(_term_count, expression.args))
    if _is_whole_power(expression):
        return int(min(_term_count(expression.base), _MAX_TERMS + 1) ** min(int(expression.exp), 9))
    return 1


def _is_whole_power(expression: sp.Expr) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Integer and expression.exp > 0)


def _terms(expression: sp.Expr) -> list[sp.Expr]:
    """Multiplied out, but not within functions or denominators."""
    if expression.is_Add:
        return [term for part in expression.args for term in _terms(part)]
    if _is_whole_power(expression) and expression.base.is_Add:
        factors = [expression.base] * int(expression.exp)
    elif expression.is_Mul:
        factors = list(expression.args)
    else:
        return [expression]
    terms = [sp.S.One]
    for factor in factors:
        terms = [left * right for right in _terms(factor) for left in terms]
    return terms


def _nested(terms: list[sp.Expr]) -> sp.Expr:
    """The sum, with the factor that saves most taken out again and again, as in Horner's rule."""
    holders: dict[tuple[sp.Expr, bool], dict[int, sp.Expr]] = {}  # term: its factor
    for index, term in enumerate(terms):
        for factor in sp.Mul.make_args(term):
            base, exponent = _as_power(factor)
            if not base.is_number:
                holders.setdefault((base, bool(exponent > 0)), {})[index] = factor
    savings = {key: (len(users) - 1) * _occurrences(key[0]) for key, users in holders.items()}
    if not any(savings.values()):
        return sp.Add(*terms)
    base, _ = key = max(savings, key=savings.__getitem__)
    users = holders[key]
    common = min((_as_power(factor)[1] for factor in users.values()), key=abs)
    inner = []
    for index, factor in users.items():
        others = list(sp.Mul.make_args(terms[index]))
        others.remove(factor)
        inner.append(sp.Mul(*others, base ** (_as_power(factor)[1] - common)))
    rest = [term for index, term in enumerate(terms) if index not in users]
    return base**common * _nested(inner) + _nested(rest)


def _as_power(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return factor.args if factor.is_Pow and factor.exp.is_Rational else (factor, sp.S.One)


def _multiplied_out(expression: sp.Expr) -> sp.Expr:
    if _term_count(expression) > _MAX_TERMS:
        return expression
    return _nested(list(sp.Add.make_args(sp.Add(*_terms(expression)))))


def _over_one_denominator(expression: sp.Expr) -> sp.Expr:
    """1/sqrt(1 + x^2) - x^2/(1 + x^2)^1.5 is (1 + x^2)^-1.5, which is plainly positive."""
    if _term_count(expression) > 12:
        return expression
    terms = [dict(map(_as_power, sp.Mul.make_args(term))) for term in _terms(expression)]
    lowest: dict[sp.Expr, sp.Expr] = {}
    for powers in terms:
        for base, exponent in powers.items():
            if exponent < lowest.get(base, 0) and not base.is_number:
                lowest[base] = exponent
    denominator = [base**-exponent for base, exponent in lowest.items()]
    numerator = sp.Add(*(sp.Mul(term, *denominator) for term in _terms(expression)))
    return sp.Mul(_multiplied_out(numerator), *(base**power for base, power in lowest.items()))


@lru_cache(maxsize=4096)
def condensed(expression: sp.Expr) -> sp.Expr:
    if _occurrences(expression) <= len(expression.free_symbols):
        return expression
    forms = (expression, _multiplied_out(expression), _over_one_denominator(expression))
    best = min(forms, key=_occurrences)
    # Multiplying a long expression out also parts terms that cancel: that needs a real gain.
    return best if _occurrences(expression) <= max(12, 2 * _occurrences(best)) else expression
