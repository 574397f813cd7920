"""The check in doubles, against exact rationals, Arb, closed forms and simulation."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from flint import arb, fmpq, fmpq_mat
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.cli.main import main
from obsynth.numeric.certificates import lyapunov
from obsynth.numeric.certificates.lyapunov import ErrorSystem, Lyapunov
from obsynth.numeric.certificates.stage import Stage
from obsynth.numeric.certificates.stored_structure import structure_record
from obsynth.numeric.plant.lure import lure_plant
from obsynth.symbolic.language.constants import exact, floats, precision
from obsynth.symbolic.lure.slopes import SlopeBox
from obsynth.symbolic.ranges.balls import SMALL_ORDER, products, totals
from obsynth.symbolic.ranges.float_balls import FloatBalls, Undecided
from saved_files import edited
from scipy.linalg import expm, solve_discrete_lyapunov

SEEDS = st.integers(0, 2**32)
SIZE = SMALL_ORDER + 2


def rational(values):
    entries = [fmpq(*value.as_integer_ratio()) for value in np.ravel(values).tolist()]
    return fmpq_mat(*np.shape(values), entries)


def holds(balls, matrix):
    gaps = (matrix - rational(balls.mid)).entries()
    return all(abs(g) <= r for g, r in zip(gaps, rational(balls.rad).entries(), strict=True))


def is_definite(matrix):
    """Exactly: the eigenvalues are real, so they are positive if these signs alternate."""
    return all(weight > 0 for weight in (-matrix).charpoly().coeffs())


def wild(chance, *shape):
    """Balls of very different sizes, some of them 0, and a corner of each."""
    exponents = chance.choice([0, 0, 0, 0, 30, -30, 150, -380, -400, -520, -1070], shape)
    mid = chance.normal(size=shape) * 2.0**exponents * (chance.random(shape) < 0.8)
    balls = FloatBalls.around(mid)
    assert holds(balls, rational(mid))
    if chance.random() < 0.5:
        return balls, rational(mid)
    balls = FloatBalls(balls.mid, balls.rad + np.abs(balls.mid) * (np.abs(mid) > 1e-50) / 8)
    return balls, rational(balls.mid) + rational(balls.rad * chance.choice([-1, 1], shape))


@given(SEEDS)
def test_the_balls_hold_the_exact_result(seed):
    chance = np.random.default_rng(seed)
    n, k, m = chance.integers(1, 12, 3).tolist()
    (A, a), (B, b), (C, c) = wild(chance, n, k), wild(chance, k, m), wild(chance, n, m)
    assert holds(A * B, a * b)
    assert holds(A * B - C, a * b - c)
    assert holds(A.transpose() * A, a.transpose() * a)
    with precision():
        assert holds(C * (arb(1) / 3), c / 3)


@pytest.mark.parametrize("order", [1, -1])
def test_the_balls_hold_a_sum_whose_every_rounding_goes_one_way(order):
    row = np.array([[1.0, *[2.0**-53] * 600]])[:, ::order]
    balls = FloatBalls.around(row) * FloatBalls.around(np.ones((601, 1)))
    for mid in (balls.mid, np.ones((1, 1))):  # the second is what the worst order gives
        assert holds(replace(balls, mid=mid), rational(row) * rational(np.ones((601, 1))))


def test_exact_entries_are_enclosed_and_zero_stays_zero():
    entries = [sp.Rational(1, 3), sp.Rational(-1, 10**400), sp.sqrt(2) * sp.pi, 0]
    balls = FloatBalls.around(sp.Matrix([entries]))
    for entry, mid, rad in zip(entries, balls.mid[0], balls.rad[0], strict=True):
        assert abs(entry - sp.Rational(mid)) <= sp.Rational(rad) < 1e-15
    assert not (balls.transpose() * balls).rad[3].any()
    for entry in (sp.Integer(10) ** 400, sp.Integer(10) ** 200, sp.log(-2)):
        with pytest.raises(Undecided):
            FloatBalls.around(sp.Matrix([entry]))


def verdict(balls):
    try:
        return balls.is_positive_definite()
    except Undecided:
        return None


@settings(max_examples=150)
@given(SEEDS, st.sampled_from([0, 1e-18, 1e-16, 1e-15, 1e-14, 1e-12, 1e-7]), st.booleans())
def test_a_barely_indefinite_matrix_is_never_called_definite(seed, least, is_negative):
    chance = np.random.default_rng(seed)
    n = int(chance.integers(2, 12))
    turn = np.linalg.qr(chance.normal(size=(n, n)))[0] * 2.0 ** chance.integers(-40, 40, (n, 1))
    half = turn * [least * (-1) ** is_negative, *chance.uniform(0.01, 1, n - 1)] @ turn.T
    found = verdict(FloatBalls.around(half + half.T))
    assert found in (None, is_definite(rational(half + half.T)))
    assert found is not None or least < 1e-7


def test_balls_that_reach_an_indefinite_matrix_are_not_called_definite():
    mid = np.array([[1.0, 0.9], [0.9, 1.0]])
    assert verdict(FloatBalls(mid, 0.001 * (1 - np.eye(2))))
    assert verdict(FloatBalls(mid, 0.1001 * (1 - np.eye(2)))) is None


@given(SEEDS, st.sampled_from([1, 1e-6, 1e-11]), st.sampled_from([0, 1e-3]))
def test_eigenvalues_and_inverses_are_bounded_from_above(seed, least, width):
    chance, n = np.random.default_rng(seed), 6
    turn, columns = np.linalg.qr(chance.normal(size=(n, n)))[0], chance.normal(size=(n, 3))
    half = turn * np.geomspace(least, 1, n) @ turn.T
    mid, rad = half + half.T, np.full((n, n), least * width)
    balls, identity = FloatBalls(mid, rad), rational(np.eye(n))
    with precision():
        top, form = balls.largest_eigenvalue(), balls.inverse_form(FloatBalls.around(columns), 1)
    assert is_definite(identity * fmpq(*top.as_integer_ratio()) - rational(mid) - rational(rad))
    assert top < 2.01
    true = rational(columns).transpose() * (rational(mid) - rational(rad)).solve(rational(columns))
    for i in range(3):
        bound = rational(form.mid)[i, i] + rational(form.rad)[i, i]
        assert true[i, i] <= bound <= true[i, i] * fmpq(11, 10)


@given(SEEDS)
def test_long_arrays_of_bounds_are_rounded_up(seed):
    chance = np.random.default_rng(seed)
    a, b = chance.random((2, 3, SIZE)) * 2.0 ** chance.choice([0, 0, -53, -600], (2, 3, SIZE))
    as_fractions = np.vectorize(Fraction)
    assert (as_fractions(products(a, b)) >= as_fractions(a) * as_fractions(b)).all()
    assert (as_fractions(totals(a)) >= as_fractions(a).sum(axis=0)).all()
    assert not products(np.zeros(SIZE), math.inf).any()


@settings(max_examples=12)
@given(SEEDS, st.booleans(), st.booleans())
def test_doubles_give_the_bounds_that_arb_gives(seed, discrete, at_vertices):
    chance, n = np.random.default_rng(seed), 5
    A, G, H, B, D, E = (
        chance.normal(size=shape) / 20 for shape in [(n, n), (n, 2), (2, n), (n, 3), (2, 3), (n, n)]
    )
    box = SlopeBox.between([(-1, 1), (0.5, 2)], range(2))
    system = ErrorSystem(*map(exact, (A - np.eye(n) * (not discrete), G, H, B, D)), box, discrete)
    multipliers = None if at_vertices else [sp.Rational(1, 3), sp.sqrt(2) / 4]

    def bounds():
        proof = Lyapunov(system, exact(np.eye(n) + (E + E.T)), multipliers)
        other = Lyapunov(system, sp.eye(n), multipliers)
        norms = [proof.readout_norm(), proof.initial_norm(), *proof.readout_norms(exact(H))]
        gains = [*proof.input_gains(0.2, [[0], [1, 2]]), proof.rms_gain(0.2, np.ones(3))]
        return np.array([*norms, *gains, proof.ratio(other)])

    tight = bounds()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lyapunov, "SMALL_ORDER", 0)
        patch.setattr(lyapunov, "_MOST_FOR_ARB", 0)
        found = bounds()
    assert (tight <= found).all() and (found < tight * 1.0001).all()


@pytest.mark.parametrize("multipliers", [None, [sp.Integer(1)]])
def test_arb_decides_what_doubles_cannot(multipliers, monkeypatch):
    """With a slope in [-1, 1] on the first state, the decay is exactly 2."""
    first, box = sp.eye(SIZE, 1), SlopeBox.between([(-1, 1)], [0])
    system = ErrorSystem(-3 * sp.eye(SIZE), first, first.T, first, sp.zeros(1), box)
    proof, nearly = Lyapunov(system, sp.eye(SIZE), multipliers), 2 - sp.Rational(1, 10**20)
    proof.prove_decay(nearly)
    for decay in (2, 4 - nearly, 2.1):
        with pytest.raises(ob.CertificateError, match="does not hold"):
            proof.prove_decay(decay)
    monkeypatch.setattr(lyapunov, "_MOST_FOR_ARB", 0)
    proof.prove_decay(2 - 1e-9)
    with pytest.raises(ob.CertificateError, match="too near to failing"):
        proof.prove_decay(nearly)


def ring(term, **more):
    """Stable and coupled. Every fourth state is measured."""
    names = [f"x{i}" for i in range(SIZE)]
    dynamics = {x: f"-3*{x} + {names[i - 1]}{term.format(x=x)}" for i, x in enumerate(names)}
    outputs = {f"y{i}": names[i] for i in range(0, SIZE, 4)}
    noise = dict.fromkeys(dynamics, 0.02) | dict.fromkeys(outputs, 0.3)
    scenario = {"x0": [0.5] * SIZE, "estimate0": [0] * SIZE, "horizon": 60, "step": 0.02}
    return ob.Model(dynamics, outputs, noise=noise, scenario=scenario, **more)


def designed_by_hand(model, dt=None, tau=1.0):
    """V = |e|^2 proves a decay of 1."""
    plant, step = lure_plant(model, dt, "auto"), dt or 1
    gain, multipliers = exact(2 * step * floats(plant.C).T), exact([tau * step] * len(plant.box))
    stage = Stage(gain, plant.measured_injection, 1.0, 0.5, exact(np.eye(SIZE)), multipliers)
    record = {**stage.record(), "dt": dt, "startup": None, **structure_record(plant.structure)}
    return ob.Design(model, "polytopic", record)


@pytest.fixture(scope="module")
def large():
    return designed_by_hand(ring(" + sin({x})/2", domain={f"x{i}": (-9, 9) for i in range(SIZE)}))


@pytest.mark.parametrize("dt", [None, 0.02])
def test_the_rms_bound_of_a_linear_plant_is_its_sampled_covariance(dt):
    design = designed_by_hand(ring(""), dt)
    A, C = np.split(floats(lure_plant(design.model, None, "none").A), [SIZE])
    moving, L, h = A if dt else A - design.gain @ C, design.gain, 0.02
    hold = np.linalg.solve(moving, expm(moving * h) - np.eye(SIZE))
    B = np.hstack([hold * 0.02 / math.sqrt(h), 0.3 * (L if dt else hold @ L)])
    true = solve_discrete_lyapunov(expm(moving * h) - (L @ C if dt else 0), B @ B.T)
    ratios = np.array(list(design.rms_bounds.values())) / np.sqrt(true.diagonal())
    assert (ratios >= 1).all() and (ratios < 1.01).all()


@pytest.mark.parametrize("discrete", [False, True])
def test_the_rms_gain_is_reached_by_a_constant_input(discrete):
    """Both inputs push the first state, which settles at their sum over 1/2."""
    pole, none = sp.Rational(1 if discrete else -1, 2), sp.zeros(SIZE, 0)
    B = sp.eye(SIZE, 1).row_join(-sp.eye(SIZE, 1))
    box = SlopeBox.between([], [])
    system = ErrorSystem(pole * sp.eye(SIZE), none, none.T, B, sp.zeros(0, 2), box, discrete)
    decay = math.log(2) / 2 if discrete else 0.25
    assert 6 <= Lyapunov(system, sp.eye(SIZE)).rms_gain(decay, np.array([1.0, 2.0])) < 6.001


def test_the_rms_bound_covers_noise_that_a_term_rectifies():
    """At rest at 0, |y| turns the sensor's noise into a bias that no linear system shows."""
    dynamics = {f"x{i}": f"-3*x{i}" + " + 20*abs(x0)" * (i == 1) for i in range(SIZE)}
    scenario = {"x0": [0] * SIZE, "estimate0": [0] * SIZE, "horizon": 40, "step": 0.02}
    model = ob.Model(dynamics, {"y": "x0"}, noise={"y": 0.1}, scenario=scenario)
    design = designed_by_hand(model)
    bias = 20 * 0.1 * math.sqrt(2 / math.pi) / 3
    assert bias < design.rms_bounds["x1"] < 2 * bias


def test_a_large_design_keeps_its_promises_in_a_run(large):
    quiet = ob.simulate(large, noise=False, horizon=8)
    errors = np.linalg.norm(quiet.error, axis=1)
    assert (errors <= large.certificate.envelope(quiet.t, errors[0])).all()
    rmse = np.sqrt((ob.simulate(large).error[500:] ** 2).mean(axis=0))
    assert (rmse < list(large.rms_bounds.values())).all()


def test_a_slope_without_a_bound_must_cancel_exactly():
    model = ring(" - {x}**3")
    assert designed_by_hand(model).certified
    with pytest.raises(ob.CertificateError, match="does not cancel"):
        designed_by_hand(model, tau=1 + 2.0**-52)


def test_a_large_design_is_printed_and_saved_briefly(large, tmp_path, capsys):
    path = tmp_path / "large.json"
    large.save(path)
    assert json.loads(path.read_text()) == large.to_dict()
    assert "[1.0" + ",0.0" * (SIZE - 1) + "]" in path.read_text()
    assert len(str(large).splitlines()) < 40
    assert main(["verify", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["peak_gains"] == large.peak_gains


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("solution", "P", 3, 4), 1e-300),
        (("solution", "P", 3, 3), -1e-300),
        (("solution", "P", 3, 3), 1e300),
        (("solution", "P", 3, 3), "log(0)"),
        (("solution", "P", 3, 3), True),
        (("solution", "gain", 0, 0), -5.0),
        (("solution", "gain", 0, 0), 1e300),
        (("solution", "multipliers", 0, 1), 0.0),
        (("solution", "decay"), 1.9),
        (("solution", "noise_decay"), 1.9),
        (("certificate", "overshoot"), 0.9999),
        (("state_bounds", "rms_bounds", "x1"), 1e-3),
    ],
)
def test_an_edited_file_is_refused(large, tmp_path, place, value):
    path = edited(large, tmp_path, place, value)
    with pytest.raises((ob.CertificateError, ob.InputError)):
        ob.load_design(path)
