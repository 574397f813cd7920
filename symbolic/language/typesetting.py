"""A model as LaTeX, with its parameters and definitions left as symbols."""

import re
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from .declaration import Ends
from .functions import der
from .model_text import equation_sides
from .parser import parse, symbol
from .remainders import written_out


class _Printer(LatexPrinter):  # type: ignore[misc]
    def __init__(self, rate: str):
        super().__init__()
        self._rate = rate

    def _print_Function(self, call: sp.Basic, exp: str | None = None) -> str:
        if call.func == der:
            return self._rate % str(self._print(call.args[0])) + (f"^{{{exp}}}" if exp else "")
        return str(super()._print_Function(call, exp))

    def _print_Symbol(self, variable: sp.Symbol, style: str = "plain") -> str:
        # Unmarked, the letters of a word would be spaced as a product.
        text = str(super()._print_Symbol(variable, style))
        return re.sub(r"^[A-Za-z]{2,}", lambda word: rf"\mathit{{{word.group()}}}", text)


def _in_decimals(node: sp.Basic) -> sp.Basic:
    """Numbers as people write them: 1.25 and 8/3, and a root as a root."""
    if node.is_Rational and node.q > 1:
        if 10**30 % node.q == 0:
            return sp.Float(node, 12)
        return sp.Float(node, 5) if max(abs(node.p), node.q) > 20 else node
    if node.is_Pow and node.exp.is_Rational and node.exp.q == 2:
        return sp.Pow(_in_decimals(node.base), node.exp)
    return node.func(*map(_in_decimals, node.args)) if node.args else node


def _blank(text: str) -> str:
    """A table's lists are not shown, and the parameters in them have no values here."""
    return re.sub(r"\[([^][]*)\]", lambda row: str(list(range(_entries(row[1])))), text)


def _entries(row: str) -> int:
    while (flat := re.sub(r"\([^()]*\)", "", row)) != row:
        row = flat
    return row.strip().removesuffix(",").count(",") + 1


def model_latex(
    texts: Mapping[str, Any], domain: Mapping[sp.Symbol, Ends], rate: str = r"\dot{%s}"
) -> str:
    """`texts` is the declaration, and `rate` is how the derivative of a state is written."""

    def latex(expression: sp.Expr) -> str:
        return str(_Printer(rate).doprint(_in_decimals(written_out(expression))))

    named = {**texts.get("definitions", {}), **texts.get("parameters", {})}
    names = {name: symbol(name) for name in (*named, *map(str, domain))}
    rows = [
        " &= ".join(map(latex, equation_sides(_blank(text), names)))
        for text in texts.get("equations", ())
    ]
    for name, text in texts.get("dynamics", {}).items():
        state = names[name]
        left = f"{{{latex(state)}}}^{{+}}" if texts["time"] == "discrete" else latex(der(state))
        rows.append(f"{left} &= {latex(parse(_blank(text), names))}")
    for name, text in [*texts["outputs"].items(), *named.items()]:
        if isinstance(text, str):
            rows.append(f"{latex(symbol(name))} &= {latex(parse(_blank(text), names))}")
    for variable, (low, high) in domain.items():
        if variable.name in named or variable.name in texts.get("domain", ()):
            rows.append(rf"{latex(variable)} &\in \left[{latex(low)},\ {latex(high)}\right]")
    return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"
