import itertools
import math
import random

import mpmath
import obsynth
import pytest
import sympy as sp
from obsynth.symbolic.language.parser import parse, symbol
from obsynth.symbolic.language.remainders import KINDS, Remainder
from obsynth.symbolic.language.tables import Lookup
from obsynth.symbolic.ranges.enclosures import sector_range, slope_range, value_range

NAMES = {name: symbol(name) for name in "xyz"}
X = NAMES["x"]
INF = math.inf


def box(**ranges):
    """Ends are text, so that 0.2 is exact. A name left out is unbounded."""
    return {
        name: tuple(sp.sympify(ranges.get(text, "-oo, oo"), rational=True))
        for text, name in NAMES.items()
    }


def slopes(text, **ranges):
    return slope_range(parse(text, NAMES), X, box(**ranges))


def evaluate(node, point):
    """In mpmath floats, with none of the code under test. Raises where it is not defined."""
    if node.is_Symbol:
        return point[node]
    if node.is_Rational:
        return mpmath.mpf(node.p) / node.q
    if node in (sp.true, sp.false):
        return bool(node)
    if node.is_NumberSymbol:
        return mpmath.mpf(node.evalf(70))
    name = type(node).__name__
    if name == "Piecewise":
        return evaluate(next(value for value, when in node.args if evaluate(when, point)), point)
    parts = [evaluate(part, point) for part in node.args]
    if isinstance(node, Lookup):
        return table_value(node.table.lists, *parts)
    if isinstance(node, Remainder):
        return remainder_value(node.kind, node.order, *parts)
    if name in ("exp", "sinh", "cosh", "sin", "cos", "tan", "erf") and abs(parts[0]) > 1e9:
        raise OverflowError
    if name in ("Pow", "RealPower") and abs(parts[1]) > 1e6:
        raise OverflowError
    if name == "atan2" and parts == [0, 0]:
        raise ZeroDivisionError
    value = (OPERATIONS.get(name) or getattr(mpmath, name))(*parts)
    if isinstance(value, mpmath.mpc) or not mpmath.isfinite(value):
        raise ZeroDivisionError
    return value


def table_value(lists, x, y=None):
    knots, *others = (real(part) for part in lists)
    x = min(max(x, knots[0]), knots[-1])
    k = max(k for k in range(len(knots) - 1) if knots[k] <= x)
    width = knots[k + 1] - knots[k]
    s = (x - knots[k]) / width
    values = others[0] if y is None else [table_value((lists[1], row), y) for row in lists[2]]
    line = (1 - s) * values[k] + s * values[k + 1]
    if y is not None or len(others) == 1:
        return line
    left, right = (width * slope - values[k + 1] + values[k] for slope in others[1][k : k + 2])
    return line + s * (1 - s) * ((1 - s) * left - s * right)


def real(part):
    return (
        list(map(real, part)) if isinstance(part, tuple) else mpmath.mpf(int(part.p)) / int(part.q)
    )


def remainder_value(kind, order, x):
    if abs(x) > 1e9:
        raise OverflowError
    whole = mpmath.log1p if kind == "log" else getattr(mpmath, kind)
    with mpmath.workdps(300):
        x = x if abs(x) > 1e-60 else mpmath.mpf(10) ** -60
        head = mpmath.polyval(mpmath.taylor(whole, 0, order - 1)[::-1], x)
        value = (whole(x) - head) / x**order
    if isinstance(value, mpmath.mpc):
        raise ZeroDivisionError
    return value


OPERATIONS = {
    "Add": lambda *parts: mpmath.fsum(parts),
    "Mul": lambda *parts: mpmath.fprod(parts),
    "Pow": mpmath.power,
    "RealPower": mpmath.power,
    "Abs": abs,
    "Min": min,
    "Max": max,
    "StrictLessThan": lambda a, b: a < b,
    "LessThan": lambda a, b: a <= b,
    "StrictGreaterThan": lambda a, b: a > b,
    "GreaterThan": lambda a, b: a >= b,
    "Equality": lambda a, b: a == b,
    "Unequality": lambda a, b: a != b,
    "And": lambda *parts: all(parts),
    "Or": lambda *parts: any(parts),
    "Not": lambda a: not a,
    "ITE": lambda when, a, b: a if when else b,
}

SHAPES = [
    *["{a} + {b}", "{a} - {b}", "{a}*{b}"] * 4,
    *("{a}/{b}", "{a}/(1 + {b}^2)", "{a}^2", "{a}^3", "{a}^1.5", "abs({a})^1.2345678", "2^{a}"),
    *("sqrt({a})", "sqrt(1 + {a}^2)", "log({a})", "log(2 + {a}^2)", "exp({a})", "exp(-{a}^2)"),
    *(
        f"{name}({{a}})"
        for name in [
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "sech",
            "erf",
            "abs",
            "sign",
            "sat",
        ]
    ),
    *(f"a{name}({{a}})" for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]),
    *("atan2({a}, {b})", "min({a}, {b})", "max({a}, {b})", "{a}*abs({a})", "sign({a})*{a}^2"),
    *("{a} if {b} > 0 else {c}", "{a}^2 if {a} < 1 else 2*{a} - 1", "1/(1 + exp({a}))"),
    *("{a} if -1 <= {b} <= 1 else {c}", "sqrt({a}) if {a} >= 1 else {a}", "(1 + {a}^2)^{b}"),
]
TABLES_AND_REMAINDERS = [
    *["{a} + {b}", "{a} - {b}", "{a}*{b}"] * 5,
    *("{a}/(1 + {b}^2)", "sin({a})", "abs({a})", "max({a}, {b})"),
    *[
        "interp({a}, [-1, 0, 0.2, 0.9, 2], [1, -2, 0.5, 0.5, 3])",
        "hermite({a}, [-3, -0.5, 1, 2], [0, 1, -1, 2], [1, 4, 0, -3])",
        "interp2({a}, {b}, [-1, 0.2, 1], [0, 0.5, 2], [[0, 1, 3], [2, -1, 0], [1, 1, 4]])",
    ]
    * 4,
    *(f"{kind}_remainder({{a}}, {1 + index % 3})" for index, kind in enumerate(KINDS)),
    *("{a}/(1 - exp(-{a}))", "sin({a})/{a}"),
]
SIDES = ["-1, 1", "0, 2", "0.2, 0.9", "-3, -1", "1, 4", "-2, 5", "0, pi", "-0.5, 0"]
OPEN_SIDES = ["-oo, oo", "0, oo", "-oo, 1", "1, 1"]


def random_text(chance, depth, shapes):
    if depth == 0 or chance.random() < 0.1:
        return chance.choice(["x", "x", "x", "x", "y", "y", "z", "x - y", "2*x", "1", "0.5", "-2"])
    parts = {key: f"({random_text(chance, depth - 1, shapes)})" for key in "abc"}
    return chance.choice(shapes).format(**parts)


def random_problem(seed, sides=SIDES + OPEN_SIDES, shapes=SHAPES, depths=(2, 2, 3)):
    chance = random.Random(seed)
    while True:
        try:
            expression = parse(random_text(chance, chance.choice(depths), shapes), NAMES)
        except obsynth.InputError:
            continue
        if expression.has(X):
            return expression, box(**{name: chance.choice(sides) for name in NAMES}), chance


def random_coordinate(chance, ends):
    """Ends, switching points and far tails are where a proof goes wrong."""
    low, high = (mpmath.mpf(end.evalf(70)) if end.is_finite else float(end) for end in ends)
    while True:
        if chance.random() < 0.3:
            inside = mpmath.mpf(10) ** -40
            value = chance.choice([low + inside, high - inside, 0, 1, -1, 0.5, 2])
        elif math.isfinite(high - low):
            value = low + (high - low) * chance.random()
        else:
            value = chance.gauss(0, 2) * chance.choice([1, 1, 1, 1e-3, 10, 1e3, 1e8])
        if low <= value <= high and mpmath.isfinite(value):
            return mpmath.mpf(value)


def check_problem(seed, samples=40, **options):
    """How many of the three ranges were granted. None of their samples may escape."""
    expression, ranges, chance = random_problem(seed, **options)
    origin = sp.Min(sp.Max(0, ranges[X][0]), ranges[X][1])
    claims = {
        "value": lambda: value_range(expression, ranges),
        "slope": lambda: slope_range(expression, X, ranges),
        "sector": lambda: sector_range(expression, X, ranges, origin),
    }
    granted = 0
    for kind, claim in claims.items():
        if kind == "sector" and len(expression.free_symbols) > 1:
            continue
        try:
            found = claim()
        except obsynth.InputError:
            continue
        granted += 1
        for _ in range(samples):
            point = {name: random_coordinate(chance, ends) for name, ends in ranges.items()}
            other = random_coordinate(chance, ranges[X])
            if kind == "sector":
                other = evaluate(origin, {})
            elif chance.random() < 0.5:
                other = point[X] + (other - point[X]) * 1e-9
            try:
                value, noise = evaluate(expression, point), mpmath.mpf(1e-30)
                if kind != "value":
                    if abs(other - point[X]) < 1e-15:
                        continue
                    noise *= 1 + abs(value)
                    value = (evaluate(expression, point | {X: other}) - value) / (other - point[X])
            except OverflowError:
                continue
            assert found.lo - noise <= value <= found.hi + noise, (kind, expression, point, found)
    return granted


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_no_value_or_quotient_of_a_random_expression_escapes(first):
    with mpmath.workdps(70):
        assert sum(check_problem(seed) for seed in range(first, first + 30)) > 20


def test_nor_does_one_escape_with_tables_and_removable_singularities():
    kind = {"shapes": TABLES_AND_REMAINDERS, "depths": (1, 2)}
    with mpmath.workdps(70):
        assert sum(check_problem(seed, 20, **kind) for seed in range(30)) > 40


ROOT_E = math.sqrt(math.e)

CLOSED_FORMS = [
    ("x^3 - x", {"x": "-1, 2"}, -1, 11),
    ("(x - 1)^4", {"x": "0, 3"}, -4, 32),
    ("x^4 - 4*x^3 + 6*x^2 - 4*x", {"x": "0, 3"}, -4, 32),
    ("x*y*z", {"y": "-1, 2", "z": "-3, 1"}, -6, 3),
    ("x*y/(0.3 + x)", {"x": "0, 4", "y": "1, 3"}, 0.3 / 4.3**2, 10),
    ("x/(1 + x^2)", {}, -1 / 8, 1),
    ("x/(1e-12 + x^2)", {}, -1e12 / 8, 1e12),
    ("x/(1e24 + x^2)", {}, -1e-24 / 8, 1e-24),
    ("x/(1 + x^2 + y^2)", {}, -1 / 8, 1),
    ("x^2/(1 + x^2)", {}, -3 * 3**0.5 / 8, 3 * 3**0.5 / 8),
    ("x/(1 + abs(x))", {}, 0, 1),
    ("x/sqrt(1 + x^2)", {}, 0, 1),
    ("sqrt(x)", {"x": "0.25, oo"}, 0, 1),
    ("(x - 0.2)^1.5", {"x": "0.2, 1.2"}, 0, 1.5),
    ("x^1.23456789", {"x": "0, 1"}, 0, 1.23456789),
    ("x^y", {"x": "1, 2", "y": "2, 3"}, 2, 12),
    ("sqrt(x^2 + y^2)", {}, -1, 1),
    ("x*sqrt(x^2 + y^2)", {"x": "-3, 3", "y": "-4, 4"}, 0, 6.8),
    ("exp(-x^2)", {}, -(2**0.5) / ROOT_E, 2**0.5 / ROOT_E),
    ("x*exp(-x)", {"x": "0, oo"}, -math.exp(-2), 1),
    ("y*exp(-8750/x)", {"x": "300, 400", "y": "0, 1"}, 0, 8750 / 400**2 * math.exp(-8750 / 400)),
    ("1/(1 + exp(-x))", {}, 0, 0.25),
    ("1/(1 + exp(-1000*(x - 2)))", {"x": "-10, 10"}, 0, 250),
    ("log(1 + exp(x))", {}, 0, 1),
    ("log(x)/x", {"x": "1, oo"}, -math.exp(-3) / 2, 1),
    ("x*sin(y^2)", {}, -1, 1),
    ("sqrt((x - 0.3)^2 + y^2)", {"x": "-1, 1", "y": "-1, 1"}, -1, 1),
    ("x^y", {"x": "0, 1", "y": "2, 3"}, 0, 3),
    ("x*y if x*y < 1 else (x*y)^2", {"x": "0, 2", "y": "0, 1"}, 0, 4),
    ("x/y if (x + y)/y < 2 else 1", {"y": "1, 2"}, 0, 1),
    ("(x - y)^4 if (x - y)^2 < 1 else 1", {}, -4, 4),
    ("x if x^3 < 8 else 2", {}, 0, 1),
    ("log(1 + x^2)", {}, -1, 1),
    ("x*log(x)", {"x": "1, E"}, 1, 2),
    ("sin(x)", {}, -1, 1),
    ("sin(x - y)*cos(x - y)", {}, -1, 1),
    ("cos(x)", {"x": "pi/6, pi/2"}, -1, -0.5),
    ("tan(x)", {"x": "-1, pi/3"}, 1, 4),
    ("cot(x)", {"x": "pi/6, 2"}, -4, -1),
    ("sec(x)", {"x": "0, pi/3"}, 0, 2 * 3**0.5),
    ("asin(x)", {"x": "-0.6, 0.8"}, 1, 1 / 0.6),
    ("acos(x)", {"x": "-0.6, 0.8"}, -1 / 0.6, -1),
    ("atan(x)", {}, 0, 1),
    ("sinh(x)", {"x": "-1, 2"}, 1, math.cosh(2)),
    ("cosh(x)", {"x": "-1, 2"}, -math.sinh(1), math.sinh(2)),
    ("tanh(50*x)", {}, 0, 50),
    ("sech(x)", {}, -0.5, 0.5),
    ("asinh(x)", {}, 0, 1),
    ("acosh(x)", {"x": "1.25, oo"}, 0, 4 / 3),
    ("atanh(x)", {"x": "-0.5, 0.5"}, 1, 4 / 3),
    ("erf(x)", {}, 0, 2 / math.pi**0.5),
    ("atan2(y, x)", {"x": "-1, 1", "y": "0.5, 1"}, -2, -0.4),
    ("atan2(x, y)", {"y": "2, 3"}, 0, 0.5),
    ("abs(x)", {"x": "0, 1"}, 1, 1),
    ("abs(x) - max(x, 0)", {}, -1, 0),
    ("abs(x^2 - y)", {"x": "0, 2", "y": "0, 1"}, -2, 4),
    ("min(x^2, y, z)", {"x": "0, 3", "y": "0, 4", "z": "0, 1"}, 0, 2),
    ("sat(3*x - y)", {}, 0, 3),
    ("x*abs(x)", {"x": "-3, 2"}, 0, 6),
    ("sign(x)*x^2", {"x": "-3, 2"}, 0, 6),
    ("sign(x - y)*abs(x - y)^1.5", {"x": "0, 4", "y": "0, 1"}, 0, 3),
    ("sqrt(max(x - y, 0.25))", {"x": "0, 4", "y": "0, 1"}, 0, 1),
    ("sign(y)*x", {}, -1, 1),
    ("x^2 if x < 1 else 2*x - 1", {"x": "-2, oo"}, -4, 2),
    ("sqrt(x) if x > 1 else x", {}, 0, 1),
    ("x^2 if abs(x) < 1 else 2*abs(x) - 1", {}, -2, 2),
    ("x^2 if x^2 < 2 else 2", {}, -(8**0.5), 8**0.5),
    ("5*x if 0 <= y <= 0 else x", {}, 1, 5),
    ("x*y^2/(1 + 1e-5*x)", {"x": "1e5, 3e5", "y": "0, 2e-6"}, 0, 1e-12),
]


@pytest.mark.parametrize(("text", "ranges", "low", "high"), CLOSED_FORMS)
def test_slopes_are_within_one_percent_of_the_closed_form(text, ranges, low, high):
    found = slopes(text, **ranges)
    rounding = 1e-14 * max(abs(low), abs(high))
    assert found.lo <= low + rounding
    assert found.hi >= high - rounding
    assert (found.hi - found.lo) - (high - low) <= found.gap + rounding
    assert found.gap <= 0.01 * (high - low)


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("x^3", 0, INF),
        ("-x*abs(x)", -INF, 0),
        ("exp(x)", 0, INF),
        ("x + x^5", 1, INF),
        ("sin(x)", -1, 1),
        ("tanh(x)", 0, 1),
        ("x/sqrt(1 + x^2)", 0, 1),
        ("x/(1 + abs(x))", 0, 1),
        ("x*y", -INF, INF),
    ],
)
def test_exact_ends_stay_exact_on_the_whole_line(text, low, high):
    found = slopes(text)
    assert (found.lo, found.hi) == (low, high)


@pytest.mark.parametrize(
    ("text", "ranges", "words"),
    [
        ("sign(x)", {}, r"sign\(x\) jumps by 2 where x = 0.*tanh"),
        ("y + sign(x)", {"x": "0, 1"}, "jumps"),
        ("sign(x*y)", {}, "jumps"),
        ("heaviside(x - y)", {}, "jumps"),
        ("x^2 if x < 1 else 2*x - 1.000000000001", {}, "jumps by 1e-12 where x = 1"),
        ("7 if 1 <= x <= 1 else x", {}, "jumps"),
        ("x if x^2 < 1 else 1", {}, "jumps"),
        ("x - y if (x - y)^2 < 1 else 1", {}, "jumps"),
        ("x if x*y < 1 else 1", {}, "jumps"),
        ("sqrt(x)", {"x": "0, 1"}, r"sqrt\(x\) has an infinite slope in x near x = 0.*\[domain\]"),
        ("x^3 + sqrt(x)", {"x": "0, oo"}, "infinite slope"),
        ("sign(x - y)*sqrt(abs(x - y))", {}, "infinite slope"),
        ("asin(x)", {"x": "0, 1"}, "infinite slope"),
        ("1/(x - 0.3)", {"x": "0, 1"}, "pole near x = 0.3"),
        ("x/abs(x)", {}, "pole"),
        ("x + 1/y", {}, "pole near y = 0"),
        ("tan(x)", {"x": "0, 2"}, "pole near x = 1.571"),
        ("tan(x)", {"x": "0, pi/2"}, "pole"),
        ("log(x)", {"x": "-2, -1"}, r"log\(x\) is not defined"),
        ("x^(1/3)", {"x": "-2, -1"}, "not defined"),
        ("atan(1/x)", {}, "pole"),
        ("log(x) if x > -1 else 0", {}, "not defined"),
        ("atan2(x, y)", {"y": "-2, -1"}, "jumps by 2 pi"),
        ("exp(x)", {"x": "0, 1000"}, "change the units"),
    ],
)
def test_a_term_without_a_slope_bound_is_refused_by_name(text, ranges, words):
    with pytest.raises(obsynth.InputError, match=words):
        slopes(text, **ranges)


@pytest.mark.parametrize(
    ("text", "ranges", "low", "high"),
    [
        ("sign(x) + y", {"y": "0, 1"}, -1, 2),
        ("sign(x)", {"x": "0, 1"}, 0, 1),
        ("sqrt(0.04 - x^2)", {"x": "-0.2, 0.2"}, 0, 0.2),
        ("sin(x) + cos(x)", {}, -(2**0.5), 2**0.5),
        ("atan2(y, x)", {"x": "-2, -1", "y": "-1, 1"}, -math.pi, math.pi),
        ("x*y", {"x": "pi, pi", "y": "1, 2"}, math.pi, 2 * math.pi),
    ],
)
def test_values_may_jump(text, ranges, low, high):
    found = value_range(parse(text, NAMES), box(**ranges))
    assert found.lo <= low
    assert found.hi >= high
    assert found.hi - found.lo <= 1.01 * (high - low)


@pytest.mark.parametrize(
    ("text", "side", "origin", "low", "high"),
    [
        ("sin(x)", "-oo, oo", 0, -0.21723362821122166, 1),
        ("sin(x)", "-2, 2", 0, math.sin(2) / 2, 1),
        ("x^3", "-1, 2", 0, 0, 4),
        ("x^2", "1, 3", 1, 2, 4),
        ("sat(x)", "-4, 4", 0, 0.25, 1),
        ("tanh(x)", "-oo, oo", 0, 0, 1),
        ("sqrt(x)", "1, 4", 1, 1 / 3, 0.5),
        ("exp(x)", "1, 2", 0, math.e - 1, (math.e**2 - 1) / 2),
    ],
)
def test_sectors_match_the_closed_form(text, side, origin, low, high):
    found = sector_range(parse(text, NAMES), X, box(x=side), origin)
    assert found.lo <= low + 1e-15
    assert found.hi >= high - 1e-15
    assert found.hi - found.lo <= 1.01 * (high - low)


def test_names_do_not_change_a_result():
    text = "{0}*sin({0}*{1} + {2})/(2 + cos({1} - {0}))"
    results = set()
    for names in itertools.permutations("xyz"):
        ranges = {NAMES[name]: (sp.S(-1), sp.S(end)) for end, name in enumerate(names, 1)}
        results.add(slope_range(parse(text.format(*names), NAMES), NAMES[names[0]], ranges))
    assert len(results) == 1


def test_a_term_with_too_many_pieces_gets_a_wider_range():
    others = sp.symbols("u:12", real=True)
    ranges = dict.fromkeys((X, *others), (sp.S(-1), sp.S(1)))
    found = slope_range(sp.tanh(sum(abs(X - other) for other in others)), X, ranges)
    assert (found.lo, found.hi) == (-12, 12)
    assert found.gap > 0


@pytest.mark.parametrize("side", ["-oo, oo", "-3, 3"])
def test_the_determinant_of_a_triple_pendulum_is_no_pole(side):
    a, b, c = "cos(x - y)", "cos(x - z)", "cos(y - z)"
    determinant = f"6 - 4*{a}^2 - 2*{b}^2 - 3*{c}^2 + 4*{a}*{b}*{c}"
    found = value_range(parse(f"1/({determinant})", NAMES), box(x=side, y=side, z=side))
    assert found.lo > 0
    assert 1 <= found.hi <= 1.01  # where the links line up


def test_a_long_table_is_one_piece_for_each_row():
    rows = ", ".join(f"({2 * k + 1}*x - {k * (k + 1)}, x < {k + 1})" for k in range(60))
    found = slopes(f"piecewise({rows}, (3600, True))", x="0, 60")
    assert (found.lo, found.hi) == (1, 119)
