"""Quotients that are 0/0 at a point, against 150-digit arithmetic on the text as written."""

import shutil

import mpmath
import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from compiled import NAMES, evaluator
from obsynth.symbolic.language.parser import parse
from obsynth.symbolic.language.printing import to_text
from obsynth.symbolic.ranges.enclosures import slope_range
from scipy.integrate import solve_ivp
from scipy.special import exprel

X, Y = NAMES.values()
REALS = ["casadi", "float"] if shutil.which("cc") else ["casadi"]
#: With y = 1.5, each is 0/0 at this x.
QUOTIENTS = {
    "x/(1 - exp(-x))": 0,
    "(25 - x)/(exp(2.5 - x/10) - 1)": 25,
    "x/(1 - exp(-4)*exp(-x/10)) + 40/(1 - exp(-4)*exp(-x/10))": -40,
    "x*(1 - 3*exp(-x*y))/(1 - exp(-x*y))": 0,
    "x*(1 + 1/(2^x - 1))": 0,
    "x^2*exp(x)/(exp(x) - 1)^2": 0,
    "sin(pi*x)/(pi*x)": 0,
    "(x - sin(x))/x^3": 0,
    "(sin(y + x/2) - sin(y))/x": 0,
    "cos(x*pi/2)/(x - 1)": 1,
    "coth(x) - 1/x": 0,
    "x/sinh(x)": 0,
    "atan(x)/erf(x)": 0,
    "(sqrt(1 + x^2) - 1)/x": 0,
    "(x - y)/log(x/y)": 1.5,
}


def exact(text, x, order=(0, 0)):
    def value(x, y):
        return eval(text.replace("^", "**"), vars(mpmath) | {"x": x, "y": y, "exp": exp})

    def exp(power):
        return mpmath.exp(mpmath.mpf(power))

    with mpmath.workdps(150):
        return float(mpmath.diff(value, (x + mpmath.mpf(10) ** -25, 1.5), order))


@pytest.mark.parametrize(("text", "root"), QUOTIENTS.items())
def test_values_and_slopes_are_accurate_and_within_their_bounds(text, root):
    expression = parse(text, NAMES)
    assert parse(to_text(expression), NAMES) == expression
    centre, y = sp.Rational(root), sp.Rational(3, 2)
    found = slope_range(expression, X, {X: (centre - sp.Rational(5, 4), centre + 4), Y: (y, y)})
    calls, slopes = {real: evaluator(text, real) for real in REALS}, []
    for x in root + np.array([0, 2.0**-17, -(2.0**-10), 0.125, *np.arange(-1.25, 4.1, 0.125)]):
        wanted = [exact(text, x, order) for order in ((0, 0), (1, 0), (0, 1))]
        slopes.append(wanted[1])
        for real, call in calls.items():
            error = 3e-6 if real == "float" else 1e-14
            assert call(x, 1.5) == pytest.approx(wanted, rel=error, abs=error), (real, x)
    width = max(slopes) - min(slopes)
    assert -1e-15 <= min(slopes) - found.lo <= 0.02 * width
    assert -1e-15 <= found.hi - max(slopes) <= 0.02 * width


@pytest.mark.parametrize("real", REALS)
def test_a_rate_stays_finite_far_out(real):
    call = evaluator("x/(1 - exp(-x))", real)
    assert call(-1e4) == pytest.approx([0, 0, 0])
    assert call(1e4) == pytest.approx([1e4, 1, 0])


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [("x/(1 - exp(-x))", 0, 1), ("x/tanh(x)", -1, 1), ("sin(x)/x", -0.4361818, 0.4361818)],
)
def test_slopes_are_bounded_on_the_whole_line(text, low, high):
    found = slope_range(parse(text, NAMES), X, {X: (-sp.oo, sp.oo)})
    assert low - 1e-3 <= found.lo <= low
    assert high <= found.hi <= high + 1e-3


@pytest.mark.parametrize(
    ("form", "quotient"),
    [
        ("1 if abs(x) < 0.001 else {}", "sin(x)/x"),
        ("{} if abs(x + 40) > 1e-6 else 10 + (x + 40)/2", "(x + 40)/(1 - exp(-(x + 40)/10))"),
        ("0 if -0.001 < x < 0.001 else {}", "(1 - cos(x))/x"),
        ("cos(y) if x^2 < 1e-8 else {}", "(sin(y + x) - sin(y))/x"),
    ],
)
def test_a_branch_that_only_avoids_the_point_is_left_out(form, quotient):
    assert parse(form.format(quotient), NAMES) == parse(quotient, NAMES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sin(x)/x^2", "pole"),
        ("(x + 1e-9)/(1 - exp(-x))", "pole"),
        ("x/sin(x)", "pole near x = 3.14"),
        ("sin(x)/abs(x)", "pole"),
        ("coth(x) - 2/x", "pole"),
        ("log(1 + x)/x", "not defined"),
        ("2 if abs(x) < 0.001 else sin(x)/x", "jumps"),
        ("1 if abs(x) < 0.5 else sin(x)/x", "jumps"),
        ("1 if x < 0.001 else sin(x)/x", "jumps"),
        ("1 + 1e-3*y if abs(x) < 0.001 else sin(x)/x", "jumps"),
    ],
)
def test_true_poles_and_jumps_stay(text, words):
    with pytest.raises(ob.InputError, match=words):
        slope_range(parse(text, NAMES), X, {X: (-2, 4), Y: (0, 1)})


def test_the_neuron_keeps_to_its_certificate(root):
    def rate(_, x):
        V, m, h, n = x
        gates = [
            (m, 1 / exprel(-(V + 40) / 10), 4 * np.exp(-(V + 65) / 18)),
            (h, 0.07 * np.exp(-(V + 65) / 20), 1 / (1 + np.exp(-(V + 35) / 10))),
            (n, 0.1 / exprel(-(V + 55) / 10), 0.125 * np.exp(-(V + 65) / 80)),
        ]
        current = 10 - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.387)
        return [current, *(a * (1 - gate) - b * gate for gate, a, b in gates)]

    design, t = ob.design(root / "tests/field/hodgkin.toml"), np.arange(0, 60, 0.002)
    x = solve_ivp(rate, (0, 60), [-65, 0.053, 0.596, 0.318], t_eval=t, rtol=1e-9, atol=1e-11).y.T
    log = {"t": t, "Iapp": np.full_like(t, 10), "Vm": x[:, 0]}
    errors = {}
    for estimator in ("observer", "guarded", "ekf"):
        run = ob.replay(design, log, x0=[-55, 0.2, 0.4, 0.5], estimator=estimator)
        errors[estimator] = np.linalg.norm(run.estimate - x, axis=1)
    assert (errors["observer"] <= design.certificate.envelope(t, errors["observer"][0])).all()
    assert errors["observer"][-1] < 1e-3
    assert np.linalg.norm(errors["guarded"]) <= 1.1 * np.linalg.norm(errors["ekf"])


@pytest.mark.parametrize(
    ("term", "is_said"), [("1 if abs(x) < 0.001 else sin(x)/x", True), ("x if x > 0 else 0", False)]
)
def test_the_certificate_says_when_a_branch_was_left_out(term, is_said):
    model = ob.Model({"x": f"-x + ({term})"}, {"y": "x"}, domain={"x": (-2, 2)})
    said = " ".join(ob.design(model, "polytopic", decay=1).certificate.assumptions)
    assert ("only avoids 0/0 is left out" in said) == is_said
