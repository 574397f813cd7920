"""pyintval and the rules built on it, against Arb."""

import math
import operator
import random

import numpy as np
import pytest
import sympy as sp
from flint import arb
from obsynth.symbolic.ranges import balls, intervals
from obsynth.symbolic.ranges.intervals import UNARY, Interval

EXPONENTS = ["2", "3", "7", "-1", "-2", "-3", "1/2", "-1/2", "3/2", "1/3", "pi"]
SPECIAL = [0.0, 1.0, -1.0, 0.5, math.pi / 2, math.pi, 2 * math.pi, 1.5, 709.8, 5e-324, 1e300]


def draw(chance):
    """An interval and a point of it, which is often an end."""
    ends = sorted(
        chance.choice(SPECIAL) * chance.choice([1, -1])
        if chance.random() < 0.25
        else chance.gauss(0, 1) * 10 ** chance.choice([-200, -9, -1, 0, 0, 0, 0, 1, 2, 17])
        for _ in range(2)
    )
    point = chance.choice([*ends, min(max(chance.uniform(*ends), ends[0]), ends[1])])
    choices = [ends, ends, (point, point), (ends[0], math.inf), (-math.inf, ends[1])]
    return Interval(*chance.choice(choices)), point


def escapes(exact, enclosure):
    return enclosure.is_empty or exact < enclosure.lo or exact > enclosure.hi


def check_values(function, exact_function):
    chance, defined = random.Random(1), 0
    with balls.precision():
        for _ in range(3000):
            interval, point = draw(chance)
            exact = exact_function(arb(point))
            if exact.is_finite():
                defined += 1
                assert not escapes(exact, function(interval)), (interval, point)
    assert defined > 300


@pytest.mark.parametrize("name", UNARY)
def test_a_function_holds_its_exact_values(name):
    check_values(UNARY[name].value, abs if name == "Abs" else getattr(arb, name))


@pytest.mark.parametrize("text", EXPONENTS)
def test_a_power_holds_its_exact_values(text):
    exponent = sp.sympify(text)
    check_values(intervals.power(exponent).value, lambda x: x ** balls.ball(exponent))


@pytest.mark.parametrize("name", [name for name in UNARY if name != "Abs"])
def test_a_slope_holds_the_quotients_where_the_function_is_continuous(name):
    unary, exact, chance, checked = UNARY[name], getattr(arb, name), random.Random(2), 0
    with balls.precision():
        for _ in range(3000):
            interval, _ = draw(chance)
            if interval.is_common and interval.wid > 0 and unary.is_continuous(interval):
                low, high = arb(interval.lo), arb(interval.hi)
                slope = unary.slope(interval, unary.value(interval))
                assert not escapes((exact(high) - exact(low)) / (high - low), slope), interval
                checked += 1
    assert checked > 20


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_rounds_outwards(operation):
    chance = random.Random(3)
    with balls.precision():
        for _ in range(3000):
            (first, a), (second, b) = draw(chance), draw(chance)
            if b:
                assert not escapes(operation(arb(a), arb(b)), operation(first, second))


def test_atan2_holds_its_exact_values_across_the_cut():
    chance = random.Random(4)
    with balls.precision():
        for _ in range(3000):
            (first, y), (second, x) = draw(chance), draw(chance)
            if x or y:
                assert not escapes(arb.atan2(arb(y), arb(x)), intervals.atan2(first, second))


def test_a_constant_lies_between_neighbouring_floats():
    tenth = intervals.enclose(sp.Rational(1, 10))
    assert sp.Rational(tenth.lo) < sp.Rational(1, 10) < sp.Rational(tenth.hi)
    assert math.nextafter(tenth.lo, 1) == tenth.hi


def test_matrix_bounds_lie_just_above_numpy():
    matrix = np.random.default_rng(0).normal(size=(7, 7))
    with balls.precision():
        norm = balls.spectral_norm(balls.ball_matrix(matrix))
        top = balls.largest_eigenvalue(balls.ball_matrix(matrix + matrix.T))
        assert balls.largest_eigenvalue(balls.ball_matrix(np.diag([0.0, -3.0]))) == 0
        assert not balls.is_positive_definite(balls.ball_matrix(np.ones((2, 2))))
    assert 0 < norm - np.linalg.norm(matrix, 2) < 1e-10
    assert 0 < top - np.linalg.eigvalsh(matrix + matrix.T)[-1] < 1e-10
