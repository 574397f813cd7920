"""Compensated sums. Without them a slow state stands still in single precision."""

from collections.abc import Iterable

import casadi as ca
import sympy as sp

from .kernel import function


def added(z: ca.SX, change: ca.SX, carry: ca.SX) -> tuple[ca.SX, ca.SX]:
    """z + change + carry, and what rounding drops from it. An empty carry stays empty."""
    if not carry.numel():
        return z + change, carry
    # Seen whole, CasADi would call the loss zero.
    symbols = {name: ca.SX.sym(name, z.numel()) for name in ("before", "change", "after")}
    lost = symbols["change"] - (symbols["after"] - symbols["before"])
    dropped = function("rounded_away", symbols, {"carry": lost}, shared=True)
    change = change + carry
    following = z + change
    return following, dropped(z, change, following)


def increments(rows: Iterable[sp.Expr], states: Iterable[sp.Expr]) -> tuple[ca.DM, list[sp.Expr]]:
    """(kept, changes), such that a map's rows are kept x + changes.

    `kept` is 1 where a row is mostly its own state, and else 0. The state is taken out exactly:
    after rounding, a small change would be lost already.
    """
    kept, changes = [], []
    for row, state in zip(rows, states, strict=True):
        terms = sp.Add.make_args(row)
        shares = {term: term.diff(state) for term in terms if _is_line(term, state)}
        # One term only: a gain times y - y^ must stay whole.
        own = min(shares, key=lambda term: abs(float(shares[term]) - 1), default=None)
        if own is None or abs(float(shares[own]) - 1) > 0.5:
            kept.append(0)
            changes.append(row)
        else:
            rest = (shares[own] - 1) * state, own.xreplace({state: sp.S.Zero})
            kept.append(1)
            place = terms.index(own)
            changes.append(sp.Add(*terms[:place], *rest, *terms[place + 1 :]))
    return ca.DM(kept), changes


def _is_line(term: sp.Expr, state: sp.Expr) -> bool:
    """Whether it is a constant times the state, plus what is free of the state."""
    varying = [part for part in term.args if part.has(state)]
    if term.is_Mul:
        others = (part for part in term.args if part not in varying)
        is_scaled = len(varying) == 1 and all(part.is_number for part in others)
        return is_scaled and _is_line(varying[0], state)
    if term.is_Add:
        return bool(varying) and all(_is_line(part, state) for part in varying)
    return bool(term == state)
