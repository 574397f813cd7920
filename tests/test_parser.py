import contextlib
import cProfile
import math
import operator
import sys

import mpmath
import obsynth
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from obsynth.symbolic.language import parser
from obsynth.symbolic.language.parser import parse, symbol
from obsynth.symbolic.language.printing import to_text

NAMES = {name: symbol(name) for name in ("x", "y", "E", "I", "S", "lambda", "θ", "μ", "gamma")}
x, y = NAMES["x"], NAMES["y"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(x**2)),
        ("2*x^3^2 + 1", 2 * x**9 + 1),
        ("x^-1", 1 / x),
        ("x/2/y", x / (2 * y)),
        ("0.1 + 0.2", sp.Rational(3, 10)),
        ("007*.5e1", 35),
        ("−2·x² × y⁻¹ ÷ 4", -(x**2) / y / 2),
        ("x\u00a0+\n\ty", x + y),
        ("E*I + S*lambda", NAMES["E"] * NAMES["I"] + NAMES["S"] * NAMES["lambda"]),
        ("\u00b5*θ*gamma*π", NAMES["μ"] * NAMES["θ"] * NAMES["gamma"] * sp.pi),
        ("x if 0 < x <= 1 else y", sp.Piecewise((x, (x > 0) & (x <= 1)), (y, True))),
        ("sat(x, 2)", sp.Min(2, sp.Max(-2, x))),
    ],
)
def test_text_means_what_it_says(text, expected):
    assert parse(text, NAMES) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama*x", "Did you mean 'gamma'"),
        ("e^x", r"exp\(x\)"),
        ("np.sin(x)", "no module"),
        ("x(1 - x)", "For a product"),
        ("2x", r"product has its \*"),
        ("1,5*x", "decimal point"),
        (" ", "empty"),
        ("x > 0", "not a value"),
        ("sin(x, y)", "takes 1"),
        ("der(x)", "equations"),
        ("open('file')", "not allowed"),
        ("1/(1/0)", "not a finite real"),
        ("sqrt(-1)^2", "not a finite real"),
        ("(-8)^(1/3)", "not a real number"),
        ("exp(exp(exp(exp(100))))", "not a real number"),
        ("1e308*1e308*x", "not a real number"),
        ("1e999999999", "out of range"),
        ("9^9^9^9", "exponent"),
        ("sqrt((1 + 1e-300)^9)", "too many digits"),
        pytest.param("x+" * 60_000 + "x", "longer than", id="long"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nest at most", id="brackets"),
        pytest.param("-" * 50_000 + "x", "nested", id="signs"),
        pytest.param("x*(" * 70 + "x" + "+1)" * 70, "60 levels", id="deep"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(obsynth.InputError, match=message):
        parse(text, NAMES)


@pytest.mark.parametrize("watcher", [contextlib.nullcontext, cProfile.Profile])
def test_text_on_which_sympy_needs_exponential_time_is_stopped(monkeypatch, watcher):
    hooks = sys.getprofile(), sys.gettrace()
    monkeypatch.setattr(parser, "_MAX_CALLS", 100_000)
    with watcher(), pytest.raises(obsynth.InputError, match="too long to read"):
        parse("tanh(" * 25 + "x" + " + 1/x)" * 25, NAMES)
    assert (sys.getprofile(), sys.gettrace()) == hooks


WORDS = [
    *"x y lambda pi 0 1 2 0.5 1e300 1000 + - * / ^ ** ( ( ) ) , < >= if else and not True".split(),  # noqa: SIM905
    *("sin(", "sqrt(", "log(", "abs(", "max(", "atan2(", "piecewise(", "der(", "sat(", "²", "−"),
]


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=12), st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join)))
def test_any_text_gives_an_expression_or_an_input_error(text):
    try:
        expression = parse(text, NAMES, derivatives=True)
    except obsynth.InputError:
        return
    assert isinstance(expression, sp.Expr)
    assert expression.free_symbols <= set(NAMES.values())


def real(value):
    if isinstance(value, mpmath.mpc) or not abs(value) < 1e6:
        raise ValueError
    return value


# Each draw is a text and a function that evaluates it step by step, with no simplification.
LEAVES = st.sampled_from(
    [("x", lambda x, y: x), ("y", lambda x, y: y), ("x", lambda x, y: x)]
    + [(word, lambda x, y, word=word: mpmath.mpf(word)) for word in ("1", "2", "3", "0.5")]
)
UNARY = {
    **{f"{n}({{}})": getattr(mpmath, n) for n in ("sin", "exp", "log", "sqrt", "asin", "atan")},
    "abs({})": abs,
    "(-{})": operator.neg,
    **{f"({{}}^{p})": lambda a, p=p: a**p for p in (2, 3, -1, 0.5, 1.5)},
}
BINARY = {
    "({} + {})": operator.add,
    "({} - {})": operator.sub,
    "({}*{})": operator.mul,
    "({}/{})": operator.truediv,
    "max({}, {})": max,
    "({0} if {1} > 0.3 else y)": None,
}


def unary(form, a):
    return form.format(a[0]), lambda x, y: real(UNARY[form](a[1](x, y)))


def binary(form, a, b):
    def value(x, y):
        p, q = a[1](x, y), b[1](x, y)
        return real(BINARY[form](p, q)) if BINARY[form] else (p if q > 0.3 else y)

    return form.format(a[0], b[0]), value


WRITTEN = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(unary, st.sampled_from(list(UNARY)), inner)
        | st.builds(binary, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=300)
@given(WRITTEN, st.sampled_from([-1.37, -0.41, 0.23, 0.79, 1.9]), st.sampled_from([-0.67, 1.13]))
def test_simplification_and_printing_keep_the_value_wherever_it_is_defined(written, a, b):
    text, value = written
    try:
        with mpmath.workdps(40):
            expected = float(value(mpmath.mpf(a), mpmath.mpf(b)))
    except (ValueError, ZeroDivisionError):
        assume(False)
    expression = parse(text, NAMES)
    for form in (expression, parse(to_text(expression), NAMES)):
        found = form.xreplace({x: sp.Float(a, 40), y: sp.Float(b, 40)})
        assert math.isclose(found, expected, rel_tol=1e-12, abs_tol=1e-12)


def test_a_condition_on_a_piecewise_value_becomes_plain_logic():
    expression = parse("x if (0.5 if x > 0 else y) > 1 else y", NAMES)
    assert not expression.has(sp.ITE)
    assert [expression.subs({x: a, y: 2}) for a in (-1, 1)] == [-1, 2]
