"""Model text to SymPy, through a whitelist of syntax nodes. Nothing is ever evaluated as code."""

import ast
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy as sp
from flint import fmpq

from ...errors import InputError, shorten, suggest
from .constants import float_bounds
from .functions import FUNCTIONS, der, power
from .remainders import KINDS, MAX_ORDER, remainder
from .removable import without_removable
from .tables import TABLES, table
from .tabulation import spline_table, tabulated_sum
from .work_limit import OutOfWork, work_limit

MAX_LENGTH = 100_000
_MAX_LENGTH_WITH_LISTS = 3_000_000
MAX_DEPTH = 60
MAX_NODES = 100_000
_MAX_BITS = 12_000
_MAX_ROOT_BITS = 1500
_MAX_CALLS = 3_000_000
#: SymPy works hard on each of these, however flat the expression is.
_KINKS, _CALLS_PER_KINK = ("min", "max", "sat", "clip", "abs", "if"), 50_000

KEYWORDS = frozenset({"if", "else", "and", "or", "not", "True"})
NAME = re.compile(r"[^\W\d][\w\u0300-\u036f]*")  # with combining marks, such as a dot above
_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
#: Too short to pass any limit. Most entries of a large model are such numbers.
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:e[-+]?[0-9]{1,2})?")
#: A list of plain numbers is one token, and is read without SymPy: it may hold thousands.
_LIST = re.compile(rf"\[(?:\s*+[-+]?{_NUMBER}(?:/[0-9]++)?\s*+(?:,|(?=\])))++\s*+\]")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{_NUMBER})|(?P<list>{_LIST.pattern})"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|<=|>=|[-+*/^(),<>\[\]])|(?P<other>\S))"
)
_REMAINDERS = {f"{kind}_remainder": kind for kind in KINDS}
_STRAY_LIST = f"Square brackets hold the lists of a table, as in {TABLES['interp'][0]}."
_TABLE_FILE = "Only a model file can read a table from a file. Here, give its lists."
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", "*")
    | dict.fromkeys("÷∕", "/")
    | dict.fromkeys("\u200b\ufeff", " ")
    | {"≤": "<=", "≥": ">="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_HINTS = {
    "'": "A derivative is written der(x), in 'equations'.",
    ".": "Write sin(x), with no module in front, and 0.5 with one point.",
    "=": "Give the right-hand side alone; a condition uses <, <=, > or >=.",
    "\ufffd": "The file is not UTF-8 text. Save it as UTF-8.",
}
_CONSTANTS = {"pi": sp.pi, "π": sp.pi}
_NOT_REAL = frozenset({sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo})
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge}


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


def is_name(text: str) -> bool:
    is_word = NAME.fullmatch(text) is not None and not _SUPERSCRIPT.search(text)
    return is_word and _folded(text).isidentifier() and text not in KEYWORDS


def _folded(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and the letter mu."""
    return unicodedata.normalize("NFKC", name)


def names_used(text: str) -> list[str]:
    """The words that stand for values in `text`."""
    words = [token.group().strip() for token in _TOKEN.finditer(_untypeset(text))]
    pairs = zip(words, [*words[1:], ""], strict=False)
    return [word for word, following in pairs if following != "(" and NAME.fullmatch(word)]


def parse(
    text: str, names: Mapping[str, sp.Expr], *, derivatives: bool = False, saved: bool = False
) -> sp.Expr:
    """The expression that `text` spells. Decimal numbers are read exactly, as rationals.

    Removable singularities are divided out, but not from a `saved` term: its bounds would change.
    """
    if len(text) > _MAX_LENGTH_WITH_LISTS or len(_LIST.sub("", text)) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH:,} characters.")
    if plain := _PLAIN_NUMBER.fullmatch(text):
        return sp.Rational(Fraction(plain.group()))
    source, words = _mask(text)
    if not source:
        raise InputError("the expression is empty. Write 0 for nothing.")
    calls = _MAX_CALLS + 1000 * len(words) + 10 * len(text)
    calls += _CALLS_PER_KINK * min(sum(word.lower() in _KINKS for word in words), 1000)
    try:
        tree = ast.parse(source, mode="eval")
        with work_limit(calls):
            expression = _real_form(_Builder(words, names, derivatives).value(tree.body))
            _extent(expression)
        # A quotient that is left as it was is still refused by the bounds, if it has to be.
        with suppress(OutOfWork), work_limit(calls):
            expression = expression if saved else without_removable(expression)
    except OutOfWork:
        raise InputError(
            f"'{shorten(text)}' takes too long to read. Nest fewer functions inside each other."
        ) from None
    except SyntaxError:
        raise InputError(
            f"cannot read '{shorten(text)}'. Check that brackets pair up, nest at most {MAX_DEPTH} "
            "deep, that every product has its *, and that numbers have a decimal point."
            + " Put commas between the entries of a list."
            * ("[" in text)
        ) from None
    except (RecursionError, MemoryError):
        raise InputError(
            "the expression is too long or too deeply nested. Split it into [definitions]."
        ) from None
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError):  # SymPy refuses to order complex numbers
        raise _not_real(text) from None
    return expression


def _real_form(expression: sp.Expr) -> sp.Expr:
    """Without the nodes that SymPy brings in by itself and the evaluators do not know."""
    # SymPy doubts that 1/x is real. It is wherever the model is defined.
    if expression.has(sp.re, sp.im, sp.conjugate):
        expression = expression.replace(sp.conjugate, lambda z: z)
        expression = expression.replace(sp.re, lambda z: z).replace(sp.im, lambda z: sp.S.Zero)
    if expression.has(sp.ITE):
        expression = expression.replace(sp.ITE, lambda test, a, b: (test & a) | (~test & b))
    return expression


def _not_real(text: str) -> InputError:
    return InputError(
        f"'{shorten(text)}' is not a finite real value. Look for a division by zero, or a root or "
        "logarithm of a negative number."
    )


def _untypeset(text: str) -> str:
    raised = _SUPERSCRIPT.sub(lambda digits: f"^({_folded(digits.group())})", text)
    return raised.translate(_TYPOGRAPHY).rstrip()


def _mask(text: str) -> tuple[str, list[str]]:
    """Hide names and numbers from Python, which would round 0.1 and refuse `lambda`."""
    source: list[str] = []
    words: list[str] = []
    for token in _TOKEN.finditer(_untypeset(text)):
        word = token.group().strip()
        if word[0] == "[" and source[-1:] not in ([","], ["("], ["["]):
            raise InputError(f"{word[0]!r} is not allowed in '{shorten(text)}'. {_STRAY_LIST}")
        if word in ("'", '"') and not TABLES.keys().isdisjoint(words):
            raise InputError(f"{word!r} is not allowed in '{shorten(text)}'. {_TABLE_FILE}")
        if token.lastgroup == "other":
            hint = _HINTS.get(word) or (
                "An expression holds numbers, declared names, + - * / ^, brackets and functions "
                "such as sin(x)."
            )
            raise InputError(f"{word!r} is not allowed in '{shorten(text)}'. {hint}")
        if token.lastgroup == "sign" or word in KEYWORDS:
            source.append("**" if word == "^" else word)
        else:
            source.append(f"_{len(words)}")
            words.append(word)
    return " ".join(source), words


@lru_cache(maxsize=65536)
def _extent(expression: sp.Basic) -> tuple[int, int]:
    """Depth and node count as a tree, which definitions can make exponentially large.

    A constant that is not real is refused here, before another one can cancel it.
    """
    if expression.is_Rational and _bits(expression) > _MAX_BITS:
        raise InputError("a number is too large or too small to work with. Change its units.")
    if expression in _NOT_REAL or isinstance(expression, sp.AccumBounds):
        raise ValueError
    parts = [_extent(argument) for argument in expression.args]
    if isinstance(expression, sp.Expr) and expression.is_number:
        float_bounds(expression)
    return 1 + max((depth for depth, _ in parts), default=0), 1 + sum(size for _, size in parts)


def _bits(number: sp.Rational) -> int:
    return int(max(abs(number.p), number.q).bit_length())


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    # SymPy looks for the factors of a number under a root.
    if not exponent.is_Integer and _bits(base.as_coeff_Mul()[0]) > _MAX_ROOT_BITS:
        raise InputError("a number under a root has too many digits. Round it.")
    return power(base, exponent)


def _in_range(word: str) -> str:
    exponent = word.lower().partition("e")[2]
    if len(word) > _MAX_BITS // 4 or abs(int(exponent or 0)) > 330:
        raise InputError(f"the number {shorten(word, 30)} is out of range. Change its units.")
    return word


@lru_cache(maxsize=1024)
def _plain_list(word: str) -> tuple[fmpq, ...]:
    entries = (entry.partition("/") for entry in word[1:-1].replace(",", " ").split())
    return tuple(
        fmpq(*Decimal(_in_range(top)).as_integer_ratio()) / int(_in_range(bottom or "1"))
        for top, _, bottom in entries
    )


class _Builder:
    def __init__(self, words: list[str], names: Mapping[str, sp.Expr], derivatives: bool):
        self.words = words
        self.names = names
        self.derivatives = derivatives

    def value(self, node: ast.expr) -> sp.Expr:
        expression = self._unchecked(node)
        depth, size = _extent(expression)
        if depth > MAX_DEPTH or size > MAX_NODES:
            raise InputError(
                f"with its definitions filled in, the expression passes the limit of {MAX_DEPTH} "
                f"levels or {MAX_NODES:,} operations. Simplify it."
            )
        return expression

    def _unchecked(self, node: ast.expr) -> sp.Expr:
        match node:
            case ast.Name():
                return self._word(self._spelling(node))
            case ast.UnaryOp(op=ast.USub()):
                return -self.value(node.operand)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.value(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return sp.Mul(*self._factors(node))
            case ast.BinOp(op=ast.Pow()):
                return _power(self.value(node.left), self.value(node.right))
            case ast.IfExp():
                first = (self.value(node.body), self._condition(node.test))
                otherwise = self.value(node.orelse)
                if isinstance(otherwise, sp.Piecewise):
                    return sp.Piecewise(first, *otherwise.args)
                return sp.Piecewise(first, (otherwise, True))
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._spelling(function), node.args)
            case ast.Compare() | ast.BoolOp():
                raise InputError("a comparison is not a value. Write 'a if x > 0 else b'.")
        raise SyntaxError

    def _spelling(self, node: ast.Name) -> str:
        return self.words[int(node.id[1:])]

    def _word(self, word: str) -> sp.Expr:
        if word[0] in "0123456789.":
            return sp.Rational(Fraction(_in_range(word)))
        if word[0] == "[":
            raise InputError(f"a list is not a value. {_STRAY_LIST}")
        if word in self.names:
            return self.names[word]
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if word in FUNCTIONS or word in TABLES:
            raise InputError(f"'{word}' is a function. Write {word}(...).")
        alike = [name for name in self.names if _folded(name) == _folded(word)]
        if len(alike) == 1:
            return self.names[alike[0]]
        hint = "Write exp(x) for e^x." if word == "e" else suggest(word, [*self.names, "pi"])
        if word != "e" and "t" in self.names and len(self.names) > 1:  # in a model's equations
            hint += " A new constant goes under [parameters], and a known signal in 'inputs'."
        raise InputError(f"'{shorten(word, 40)}' is not declared. {hint}")

    def _sum(self, node: ast.expr) -> sp.Expr:
        # A loop, because a long sum is a deep tree.
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.value(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else -term)
            node = node.left
        return tabulated_sum([self.value(node), *terms])

    def _factors(self, node: ast.expr) -> Iterator[sp.Expr]:
        """Taken two at a time, 3*(a + b)*c would become (3*a + 3*b)*c, unlike what was printed."""
        match node:
            case ast.BinOp(op=ast.Mult()):
                yield from self._factors(node.left)
                yield from self._factors(node.right)
            case ast.BinOp(op=ast.Div()):
                yield from self._factors(node.left)
                for factor in self._factors(node.right):
                    _extent(inverse := 1 / factor)
                    yield inverse
            case ast.UnaryOp(op=ast.USub()):
                yield sp.S.NegativeOne
                yield from self._factors(node.operand)
            case _:
                yield self.value(node)

    def _call(self, name: str, arguments: list[ast.expr]) -> sp.Expr:
        if name in ("piecewise", "Piecewise"):
            return self._piecewise(arguments)
        if name == "der":
            if not self.derivatives or len(arguments) != 1:
                raise InputError("der(state) belongs in 'equations', with one state inside.")
            return der(self.value(arguments[0]))
        if name in TABLES:
            size = TABLES[name][1]
            lookup = table(name, tuple(map(self._list, arguments[size:]))).function()
            return lookup(*map(self.value, arguments[:size]))
        if name in _REMAINDERS and len(arguments) == 2:
            value, order = map(self.value, arguments)
            if not (order.is_Integer and 1 <= order <= MAX_ORDER):
                raise InputError(f"the order of {name} is a whole number from 1 to {MAX_ORDER}.")
            return remainder(_REMAINDERS[name], int(order))(value)
        if name not in FUNCTIONS:
            if name in self.names or not is_name(name):
                raise InputError(f"'{name}' is not a function. For a product write {name}*(...).")
            raise InputError(f"unknown function '{name}'. {suggest(name, [*TABLES, *FUNCTIONS])}")
        build, counts = FUNCTIONS[name]
        if len(arguments) not in counts:
            wanted = counts[0] if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}.")
        if name == "sqrt":
            return _power(self.value(arguments[0]), sp.S.Half)
        return build(*map(self.value, arguments))

    def _list(self, node: ast.expr, place: int = 1) -> Any:
        """Exact numbers in tuples. An irrational is rounded up, or down in the first place, so
        that knots from -pi to pi cover that range."""
        if isinstance(node, ast.List | ast.Tuple):
            return tuple(self._list(entry, index) for index, entry in enumerate(node.elts))
        if isinstance(node, ast.Name) and self._spelling(node)[0] == "[":
            return _plain_list(self._spelling(node))
        value = self.value(node)
        if not value.is_number:
            raise InputError(
                f"a table's lists hold numbers and fixed parameters, and '{shorten(value, 40)}' is "
                "neither. Write each list out in square brackets, and any factor outside the table."
            )
        exact = value if value.is_Rational else sp.Rational(float_bounds(value)[place > 0])
        return fmpq(exact.p, exact.q)

    def _piecewise(self, arguments: list[ast.expr]) -> sp.Expr:
        branches = [
            (self.value(pair.elts[0]), self._condition(pair.elts[1]))
            for pair in arguments
            if isinstance(pair, ast.Tuple) and len(pair.elts) == 2
        ]
        if not branches or len(branches) < len(arguments):
            raise InputError("write piecewise((a, x < 0), (b, True)).")
        if branches[-1][1] != sp.true and (spline := spline_table(branches)) is not None:
            return spline
        expression = sp.Piecewise(*branches)
        if isinstance(expression, sp.Piecewise) and expression.args[-1].cond != sp.true:
            raise InputError("a piecewise function needs a last branch (value, True).")
        return expression

    def _condition(self, node: ast.expr) -> sp.Basic:
        match node:
            case ast.Constant(value=True):
                return sp.true
            case ast.UnaryOp(op=ast.Not()):
                return sp.Not(self._condition(node.operand))
            case ast.BoolOp():
                join = sp.And if isinstance(node.op, ast.And) else sp.Or
                return join(*map(self._condition, node.values))
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                links = zip(node.ops, sides, sides[1:], strict=False)
                return sp.And(*(_COMPARISONS[type(op)](left, right) for op, left, right in links))
        raise InputError("a condition must compare values with <, <=, > or >=.")
