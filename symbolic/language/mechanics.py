"""Equations as SymPy holds them, those of `sympy.physics.mechanics` included, as model text."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sympy as sp

from ...errors import InputError
from .declaration import is_list, listed
from .elements import explicit, is_matrix
from .functions import der
from .parser import symbol
from .printing import is_signal, plain_name, to_text

_MAX_TERMS = 5000
_MAX_WAVES = 8


def equation_texts(equations: Any, states: Sequence[Any]) -> list[str]:
    """Model text for equations given as text, as `Eq`, or as expressions that equal zero.

    Where q(t) and its derivative are both states, the equation that links them is added.
    """
    signals = [state for state in states if is_signal(state)]
    rates = {state.diff(*state.free_symbols): state for state in signals}
    renamed = {rate: der(symbol(plain_name(state))) for rate, state in rates.items()}
    renamed |= {state: symbol(plain_name(state)) for state in signals}

    def spell(equation: Any) -> str:
        if isinstance(equation, sp.Equality):
            return f"{spell(equation.lhs)} = {spell(equation.rhs)}"
        if not isinstance(equation, sp.Expr) or not signals:
            return to_text(equation)
        worked = equation.doit()
        for derivative in worked.atoms(sp.Derivative):
            if derivative not in renamed and derivative.expr in signals:
                name = plain_name(derivative.expr)
                raise InputError(
                    f"{name} is differentiated more than once. Add {name}.diff(t) to the states."
                )
        return to_text(_tidy(worked.xreplace(renamed)))

    texts = [text if "=" in text else f"{text} = 0" for text in map(spell, _rows(equations))]
    texts = [text for text in texts if text != "0 = 0"]
    if len(texts) < len(states):
        links = [(state, rate) for rate, state in rates.items() if rate in signals]
        texts = [f"der({plain_name(q)}) = {plain_name(rate)}" for q, rate in links] + texts
    return texts


def _rows(equations: Any) -> list[Any]:
    rows = []
    for entry in listed(equations if is_list(equations) else [equations], "it"):
        if not isinstance(entry, sp.Equality):
            rows.append(entry)
        elif is_matrix(entry.lhs):
            rows += list(explicit(entry.lhs) - explicit(entry.rhs))
        else:
            rows.append(sp.Eq(explicit(entry.lhs), explicit(entry.rhs), evaluate=False))
    return rows


def _tidy(expression: sp.Expr) -> sp.Expr:
    """Fold sin a sin b + cos a cos b into cos(a - b), and the like, where that is shorter.

    The equations of a linkage come out in the long form, whose interval bounds are so wide that
    the mass matrix cannot be proved regular.
    """
    if not expression.has(sp.sin, sp.cos) or _term_count(expression) > _MAX_TERMS:
        return expression
    exact = {number: sp.Rational(repr(float(number))) for number in expression.atoms(sp.Float)}
    # Only sums and products are multiplied out; anything else stays whole behind a stand-in.
    stand_ins: dict[sp.Expr, sp.Dummy] = defaultdict(sp.Dummy)

    def hide(part: sp.Expr) -> sp.Expr:
        if _is_polynomial_step(part):
            return part.func(*map(hide, part.args))
        return part if part.is_Atom else stand_ins[part]

    terms = sp.Add.make_args(sp.expand(hide(expression.xreplace(exact))))
    parts = {stand_in: part for part, stand_in in stand_ins.items()}
    waves = [stand_in for stand_in, part in parts.items() if isinstance(part, sp.sin | sp.cos)]
    groups: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in terms:
        number, rest = term.as_coeff_Mul()
        factor, wave = rest.as_independent(*waves, as_Add=False)
        groups[factor.xreplace(parts)] += number * wave.xreplace(parts)
    folded = sp.Add(
        *(factor * min(wave, _as_sum(wave), key=_wave_count) for factor, wave in groups.items())
    )
    return min(expression, folded, key=_wave_count)


def _is_polynomial_step(part: sp.Expr) -> bool:
    return bool(part.is_Add or part.is_Mul or (part.is_Pow and part.exp in (2, 3, 4)))


def _term_count(part: sp.Expr) -> int:
    """A bound on the number of terms once it is multiplied out."""
    if not _is_polynomial_step(part):
        return 1
    counts = [_term_count(argument) for argument in part.args]
    if part.is_Pow:
        return int(counts[0] ** int(part.exp))
    return sum(counts) if part.is_Add else int(sp.prod(counts))


def _wave_count(expression: sp.Expr) -> int:
    return sum(isinstance(part, sp.sin | sp.cos) for part in sp.preorder_traversal(expression))


def _as_sum(products: sp.Expr) -> sp.Expr:
    """A polynomial in sines and cosines as a sum of single ones."""
    # The coefficient of exp(i angle), for each angle.
    spectrum: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in sp.Add.make_args(products):
        number, rest = term.as_coeff_Mul()
        powers = {} if rest == 1 else rest.as_powers_dict()
        if sum(powers.values()) > _MAX_WAVES or any(
            not isinstance(wave, sp.sin | sp.cos) for wave in powers
        ):
            return products
        lines = [(sp.S.Zero, number)]
        for wave in (wave for wave, count in powers.items() for _ in range(count)):
            half = sp.S.Half if isinstance(wave, sp.cos) else -sp.I / 2
            halves = ((wave.args[0], half), (-wave.args[0], half.conjugate()))
            lines = [(angle + turn, size * by) for angle, size in lines for turn, by in halves]
        for angle, size in lines:
            spectrum[angle] += size
    return sp.Add(
        *(
            sp.re(size) * sp.cos(angle) - sp.im(size) * sp.sin(angle)
            for angle, size in spectrum.items()
        )
    )
