"""Quotients and logarithms of exponentials, far from where their parts fit in a float."""

import shutil

import mpmath
import numpy as np
import obsynth as ob
import pytest
from compiled import evaluator

REALS = ["casadi", "double", "float"] if shutil.which("cc") else ["casadi"]


@pytest.mark.parametrize(
    "text",
    [
        "exp(20*x)/(1 + exp(20*x))",
        "1/(1 + exp(-20*x))",
        "y/(2 + 3*exp(1 - x))^2",
        "(1 + exp(-x))^(-0.3)",
        "1/(1 + 10^(y - x))",
        "log(1 + exp(20*x))/20",
        "log(exp(x) + exp(y) + 2)",
        "log(cosh(x))",
        "exp(x)/(exp(x) + exp(y))",
        "(exp(x) - exp(-x))/(exp(x) + exp(-x))",
        "exp(x)/(1 + exp(x))^2",
        "exp(x)/sqrt(1 + exp(2*x))",
        "sinh(x)/(1 + cosh(x))",
        "sech(x)^2",
        "x*tanh(log(1 + exp(x)))",
        "1/(1 + 4*exp(x)/(1 + exp(x)))",
    ],
)
def test_values_and_derivatives_are_accurate_everywhere(text):
    def exact(x, y):
        return eval(text.replace("^", "**"), vars(mpmath) | {"x": x, "y": y})

    calls = {real: evaluator(text, real) for real in REALS}
    for x in (-1e4, -800, -40, -3, -0.125, 0, 0.5, 3, 40, 100, 800, 1e4):
        with mpmath.workdps(40):
            wanted = [float(mpmath.diff(exact, (x, 0.5), n)) for n in ((0, 0), (1, 0), (0, 1))]
        for real, call in calls.items():
            error = 2e-6 if real == "float" else 1e-14
            assert call(x, 0.5) == pytest.approx(wanted, rel=error, abs=error), (real, x)


def test_a_softplus_keeps_its_digits_where_it_is_small():
    assert evaluator("log(1 + exp(x))", "casadi")(-50)[0] == pytest.approx(np.exp(-50), abs=1e-35)


@pytest.mark.parametrize("term", ["exp(20*b)/(1 + exp(20*b))", "log(1 + exp(20*b))/20"])
def test_estimators_converge_from_a_far_guess(term):
    model = ob.Model({"a": "b - a", "b": f"-a - b - {term} + 0.5"}, {"y": "a"})
    run = ob.simulate(ob.design(model, decay=0.5), x0=[0, 0], estimate0=[0, 400], horizon=40)
    assert np.abs(run.error[-1]).max() < 1e-3
    run = ob.simulate(model, estimator="ekf", x0=[0, 0], estimate0=[0, 400], horizon=40)
    assert np.abs(run.error[-1]).max() < 0.1
