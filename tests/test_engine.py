"""The shared LMIs, scalings and cancellation, against statements that do not use them."""

import itertools
import math
from dataclasses import replace

import numpy as np
import obsynth as ob
import picos
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from obsynth import CertificateError, InputError, NoDesignError
from obsynth.numeric.certificates.stage import Stage
from obsynth.numeric.methods.descriptor import lmis as koenig
from obsynth.numeric.methods.descriptor.problem import LipschitzProblem
from obsynth.numeric.methods.dynamic_extension.lmis import IssProblem, solve_lmi
from obsynth.numeric.synthesis.cancellation import cancel_exactly
from obsynth.numeric.synthesis.decay import default_decay
from obsynth.numeric.synthesis.forecast import Forecast, forecast_for
from obsynth.numeric.synthesis.lmis import LureLmis
from obsynth.numeric.synthesis.modes import hautus_test, modes_within, unobservable
from obsynth.numeric.synthesis.problem import Candidate, LureProblem, formulations
from obsynth.numeric.synthesis.scaling import Scaling, scaling_around
from obsynth.numeric.synthesis.solver import Formulation, minimise
from obsynth.numeric.synthesis.solving import solve_and_prove, synthesise
from obsynth.symbolic.language.constants import exact, floats
from obsynth.symbolic.lure.slopes import SlopeBox
from scipy import linalg

N, OUTPUTS, CHANNELS, INPUTS = 3, 2, 4, 2
SEEDS = st.integers(0, 10_000)
BOX = SlopeBox.between([(-1, 2), (0.5, 0.5), (0, 3), (-1, 2)], [0, 1, 2, 0])
NO_SLOPES = BOX[[]]


def drawn(seed, at_vertices, discrete):
    """A problem, the plant's own matrices, and a candidate that need not solve it."""
    random = np.random.default_rng(seed)
    A, G, B = (random.normal(size=(N + OUTPUTS, width)) for width in (N, CHANNELS, INPUTS))
    H, root = random.normal(size=(CHANNELS, N)), random.normal(size=(N, N))
    form = Formulation(N, OUTPUTS, BOX, discrete, at_vertices)
    problem = LureProblem.of(form, (A, G, H), B, np.eye(N), 0.3)
    gains = random.normal(size=(N, OUTPUTS)), np.zeros((3, OUTPUTS))
    return problem, (A, G, H), Candidate(root @ root.T + np.eye(N), *gains, random.random(3) + 0.1)


def matrices(problem, at, B=None, level=None):
    lmis = LureLmis(problem)
    lmis.P.value, lmis.Y.value = at.P, at.P @ at.gain
    if lmis.tau is not None:
        lmis.tau.value = at.multipliers
    return [np.array(m.np2d) for m in lmis.dissipation(problem.beta * lmis.P, B, level)]


def reduced(matrix, discrete):
    """The Schur complement of the block that discrete time adds."""
    if not discrete:
        return matrix
    return matrix[:-N, :-N] - matrix[:-N, -N:] @ np.linalg.solve(matrix[-N:, -N:], matrix[-N:, :-N])


def excess(P, e, rate, discrete):
    """By how much V misses the decay 0.3, where `rate` is e' or the next e."""
    if discrete:
        return rate @ P @ rate - math.exp(-0.6) * e @ P @ e
    return 2 * e @ P @ rate + 0.6 * e @ P @ e


def linear(A, C, noise, objective, decay):
    no_terms = np.zeros((len(A) + len(C), 0)), np.zeros((0, len(A)))
    form = Formulation(len(A), len(C))
    return LureProblem.of(
        form, (np.vstack([A, C]), *no_terms), noise, np.eye(len(A)), decay, objective
    )


@pytest.fixture
def plant():
    random = np.random.default_rng(3)
    return random.normal(size=(N, N)), random.normal(size=(OUTPUTS, N))


def test_a_box_lists_each_vertex_once_and_moves_tied_slopes_together():
    expected = [[a, 0.5, b, a] for a, b in itertools.product((-1, 2), (0, 3))]
    assert list(BOX.vertices()) == expected
    assert (BOX.vertex_count, BOX.without([2]).vertex_count, NO_SLOPES.vertex_count) == (4, 2, 1)
    open_ended = SlopeBox.between([(0, math.inf), (-math.inf, 1), (-math.inf, math.inf)], range(3))
    assert (open_ended.without_sector(False), open_ended.without_sector(True)) == ([2], [0, 1, 2])


@given(SEEDS, st.booleans())
def test_the_vertex_lmi_is_the_dissipation_at_each_vertex(seed, discrete):
    problem, (A, G, H), at = drawn(seed, True, discrete)
    e, d = np.split(np.random.default_rng(seed).normal(size=N + INPUTS), [N])
    found = matrices(problem, at, problem.noise, 1.7)
    for slopes, matrix in zip(BOX.vertices(), found, strict=True):
        rows = A @ e + G @ (slopes * (H @ e)) + problem.noise @ d
        expected = excess(at.P, e, rows[:N] - at.gain @ rows[N:], discrete) - 1.7 * d @ d
        assert np.r_[e, d] @ reduced(matrix, discrete) @ np.r_[e, d] == pytest.approx(expected)


@given(SEEDS, st.booleans())
def test_the_multiplier_lmi_adds_the_sector_condition(seed, discrete):
    problem, (A, G, H), at = drawn(seed, False, discrete)
    random, varying = np.random.default_rng(seed), [0, 2, 3]
    e, d, slopes = (
        random.normal(size=N),
        random.normal(size=INPUTS),
        random.uniform(BOX.lows, BOX.highs),
    )
    q = H @ e
    rows = A @ e + G @ (slopes * q) + problem.noise @ d
    inside = ((slopes - BOX.lows) * (BOX.highs - slopes) * q**2)[varying] / BOX.widths[varying]
    expected = excess(at.P, e, rows[:N] - at.gain @ rows[N:], discrete) - 1.7 * d @ d
    (matrix,) = matrices(problem, at, problem.noise, 1.7)
    point = np.r_[e, ((slopes - BOX.lows) * q)[varying], d]
    assert point @ reduced(matrix, discrete) @ point == pytest.approx(
        expected + 2 * at.multipliers @ inside
    )


def test_the_h2_design_of_a_linear_plant_is_the_kalman_filter(plant):
    A, C = plant
    deviations = np.array([1, 2, 0.5, 0.3, 0.1])
    Q, R = np.diag(deviations[:N] ** 2), np.diag(deviations[N:] ** 2)
    X = linalg.solve_continuous_are(A.T, C.T, Q, R)
    found = synthesise(linear(A, C, np.diag(deviations), "h2", 1e-3), lambda at: at).candidate
    assert found.gain == pytest.approx(X @ C.T @ np.linalg.inv(R), rel=2e-2, abs=1e-2)
    assert found.cost == pytest.approx(np.trace(X), rel=1e-3)


def test_the_h_infinity_level_bounds_the_frequency_response_closely(plant):
    A, C = plant
    lmis = LureLmis(linear(A, C, np.eye(N + OUTPUTS), "hinf", 1e-3))
    cost, constraints = lmis.sensitivity(np.eye(N + OUTPUTS), 1e-4, False)
    assert minimise(cost, constraints) == "optimal"
    found = lmis.candidate(cost)
    closed, B = A - found.gain @ C, np.hstack([np.eye(N), -found.gain])
    responses = (
        np.linalg.solve(1j * w * np.eye(N) - closed, B) for w in np.geomspace(1e-3, 1e3, 400)
    )
    level = found.cost - 1e-2 * np.trace(B.T @ found.P @ B)
    assert (
        0.9 * level
        < max(np.linalg.norm(response, 2) for response in responses) ** 2
        <= level * 1.001
    )


def test_the_iss_lmi_holds_for_every_slope_of_an_input(plant):
    A, C = plant
    columns = np.random.default_rng(0).normal(size=(N + OUTPUTS, 5))
    costs = []
    for at_vertices in (True, False):
        iss = IssProblem(linear(A, C, columns, "iss", 0.5), (0, 2), at_vertices)
        _, at = solve_lmi(iss, Scaling(np.eye(N), np.ones(OUTPUTS), 1.0))
        closed = at.P @ (A - at.gain @ C)
        for first, second in itertools.product((-1, 0.3, 1), repeat=2):
            B = (
                columns[:, :3]
                + np.outer(columns[:, 3], [first, 0, 0])
                + np.outer(columns[:, 4], [0, 0, second])
            )
            PB = at.P @ (B[:N] - at.gain @ B[N:])
            whole = np.block([[closed + closed.T + at.P, PB], [PB.T, -at.cost * np.eye(3)]])
            assert np.linalg.eigvalsh(whole)[-1] < 1e-6 * at.cost
        assert np.linalg.eigvalsh(at.P)[0] > 1 - 1e-6
        costs.append(at.cost)
    assert costs[0] <= costs[1] * (1 + 1e-4)


def test_koenigs_lmi_gives_the_riccati_inequality_and_the_strip(plant):
    A, C = plant
    G, H = np.eye(N + OUTPUTS)[:, :N], np.eye(N)
    problem = LipschitzProblem(linear(A, C, np.eye(N + OUTPUTS), "h2", 0), G, H, True)
    spec = koenig.Specification(decay=0.1, gamma=0.2, strip=(6, 0.8))
    at = koenig.least_variance(problem, spec, lambda at: at, None).candidate
    closed, (tau,) = A - at.gain @ C, at.multipliers
    riccati = at.P @ closed + closed.T @ at.P + 0.2 * at.P + 0.04 * at.P @ at.P / tau + tau * H
    assert np.linalg.eigvalsh(riccati)[-1] < 1e-6
    assert all(-6 < pole.real < -0.8 for pole in np.linalg.eigvals(closed))


def test_the_largest_lipschitz_constant_is_the_distance_of_a_hidden_mode_from_the_axis():
    A, C = np.diag([1.0, 2, -0.7]), np.eye(N)[:2]
    problem = LipschitzProblem(linear(A, C, np.eye(5), "h2", 0), np.eye(5)[:, :N], np.eye(N), True)
    found = koenig.largest_gamma(problem, koenig.Specification(0, 0))
    assert max(gamma for gamma, _ in found) == pytest.approx(0.7, rel=1e-3)


@given(SEEDS, st.booleans(), st.booleans())
def test_a_change_of_scale_keeps_the_inertia_of_the_lmi(seed, at_vertices, discrete):
    problem, _, at = drawn(seed, at_vertices, discrete)
    random = np.random.default_rng(seed)
    scaling = Scaling(random.normal(size=(N, N)) + 3 * np.eye(N), random.uniform(0.1, 9, 2), 2.5)
    scaled, back = scaling.forward(problem), scaling.back(problem, at)
    assert scaling.gain_forward(back.gain) == pytest.approx(at.gain)

    def on_the_error(matrix):
        """The LMI with all but the error eliminated, which is the same form in any scaling."""
        return matrix[:N, :N] - matrix[:N, N:] @ np.linalg.solve(matrix[N:, N:], matrix[N:, :N])

    for new, old in zip(matrices(scaled, at), matrices(problem, back), strict=True):
        expected = scaling.states.T @ on_the_error(old) @ scaling.states / scaling.rate
        assert on_the_error(new) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@given(SEEDS)
def test_the_scaling_around_a_candidate_makes_its_p_the_identity(seed):
    problem, _, at = drawn(seed, True, False)
    P = at.P * np.outer([1e6, 1, 1e-6], [1e6, 1, 1e-6])
    states = scaling_around(problem, P, at.gain, keep_size=True).states
    assert states.T @ P @ states == pytest.approx(np.eye(N), abs=1e-9)


@pytest.mark.parametrize("free", [None, "free_gain", "free_injection"])
@pytest.mark.parametrize("side", [1, -1])
def test_cancellation_is_exact_and_moves_little(free, side):
    P = sp.Matrix([[4, 1, 0], [1, 3, 1], [0, 1, 2]])
    L, C = sp.Matrix([[1, 2], [3, 1], [2, 5]]), sp.Matrix([[1, 0, 0], [0, 1, 1]])
    G = sp.Matrix([[1, 2], [0, 1], [3, 1], [1, 0], [1, 1]])
    K, tau = sp.Matrix([[1, 2], [0, 0]]), sp.Matrix([3, 1])
    H = (K * C)[0, :] - side * (P * (G[:N, 0] - L * G[N:, 0])).T / tau[0]
    H = H.col_join(sp.Matrix([[1, 1, 1]]))
    rough = exact(floats(P) + 1e-9 * np.array([[1, 2, 3], [2, 5, 1], [3, 1, 7]]))
    box = SlopeBox.between([sorted((0, side * math.inf)), (0, 1)], (0, 1))
    stage = Stage(L, K, 1, 1, rough, tau)
    found = cancel_exactly(stage, (G, H, C), box, **({free: True} if free else {}))
    left = side * found.P * found.closed(G)[:, 0]
    assert left + found.multipliers[0] * (H - found.injection * C)[0, :].T == sp.zeros(N, 1)
    assert found.P.T == found.P and (free or rough != found.P)
    assert floats(found.P) == pytest.approx(floats(P), abs=1e-7)
    assert (found.gain != L, found.injection != K) == (
        free == "free_gain",
        free == "free_injection",
    )


def test_the_lmi_of_a_monotone_term_cancels_it():
    A, G = np.array([[0, 1.0], [0, 0], [1, 0]]), np.array([[0], [-1.0], [0]])
    box = SlopeBox.between([(0, math.inf)], [0])
    form = Formulation(2, 1, box, at_vertices=False)
    problem = LureProblem.of(form, (A, G, np.array([[0, 1.0]])), np.eye(3), np.eye(2), 0.5)
    at = synthesise(replace(problem, injected=(0,)), lambda at: at).candidate
    argument = problem.H - at.injection @ A[2:]
    assert at.P @ G[:2] == pytest.approx(-at.multipliers[0] * argument.T, abs=1e-6)


def test_vertices_are_taken_while_they_are_few_and_bounded():
    def tried(count, high=1, **options):
        box = SlopeBox.between([(0, high)] * count, range(count))
        return [form.at_vertices for form in formulations(Formulation(3, 1, box), **options)]

    assert [tried(count) for count in (0, 6, 7, 20)] == [[True], [True], [False, True], [False]]
    assert tried(1, math.inf) == tried(1, asked="multipliers") == [False]
    with pytest.raises(InputError, match=r"2\^13 vertices.*multipliers"):
        Formulation(3, 1, SlopeBox.between([(0, 1)] * 13, range(13))).require_room()


def test_the_memory_estimate_covers_the_solvers_dense_matrix():
    problem, _, _ = drawn(0, True, True)
    cost, constraints = LureLmis(problem).sensitivity(problem.noise, 1e-4, False)
    program = picos.Problem()
    program.set_objective("min", cost)
    program.add_list_of_constraints(constraints)
    unknowns = sum(variable.dim for variable in program.variables.values())
    dense = 8 * unknowns * sum(math.prod(constraint.size) for constraint in constraints)
    assert dense < Formulation(N, OUTPUTS, BOX, True).memory < 6 * dense


def test_an_unproved_candidate_only_rescales_the_next_attempt():
    problem, _, at = drawn(0, True, False)
    scalings = []

    def solve(scaling, cost):
        scalings.append(scaling.states)
        return "failed", replace(at, cost=cost)

    def prove(candidate):
        if candidate.cost < 2:
            raise CertificateError
        return candidate.cost

    first = Scaling(np.eye(N), np.ones(OUTPUTS), 1.0)
    found = solve_and_prove(problem, first, (1, 5, 3, 4), solve, prove)
    assert (found.proof, found.optimal) == (3, False)
    assert np.linalg.cond(scalings[1].T @ at.P @ scalings[1]) == pytest.approx(1)
    assert solve_and_prove(problem, first, (1, 1), solve, prove) is None


LAG = ob.Model({"x": "-x"}, {"y": "x"}, scenario={"x0": [1], "horizon": 8, "step": 0.001})


@pytest.mark.parametrize(
    ("error", "low", "high"),
    [
        (lambda decay: 1, 20 / 1.6, 20),  # free, as far as there is a design
        (lambda decay: 1 + decay / 50, 5 / 1.6, 5),  # cheap
        (lambda decay: 1 + decay / 3, 0.6 / 1.6, 0.6),  # dearer, but needed to settle
        (lambda decay: 1 + math.log(decay / 0.05) ** 2, 0.05, 0.08),  # one dip
        (lambda decay: math.inf, 0.001, 0.001),
    ],
)
def test_the_default_decay_is_the_fastest_that_adds_little_error(error, low, high, monkeypatch):
    def trial(decay):
        if decay > 20:
            raise NoDesignError("none")
        return decay

    monkeypatch.setattr(Forecast, "error", lambda _, decay: error(decay))
    assert low <= default_decay(LAG, trial, (0.001, math.inf)) <= high


def test_a_search_ends_at_once_if_the_slowest_decay_has_no_design():
    def trial(decay):
        raise NoDesignError(f"none at {decay}")

    with pytest.raises(NoDesignError, match=r"none at 0\.001"):
        default_decay(LAG, trial, (0.001, math.inf))


@pytest.mark.parametrize(
    ("name", "options"),
    [("pendulum", {}), ("pendulum", {"dt": 0.01}), ("henon", {}), ("two-masses", {})],
)
def test_the_forecast_is_what_a_replay_shows(name, options):
    design = ob.design(name, "polytopic", decay=0.5, **options)
    forecast, squares = forecast_for(design.model, options.get("dt")), []
    for run in forecast.runs:
        error = ob.replay(design, run.log(design.model), x0=forecast.guess).error
        squares.append(np.mean(np.sum(error[len(error) // 2 :] ** 2, axis=1)))
    assert forecast.error(design._observer) == pytest.approx(math.sqrt(np.mean(squares)), rel=1e-6)


def test_a_hidden_mode_is_found_in_any_coordinates():
    change = np.random.default_rng(0).normal(size=(4, 4))
    A = linalg.block_diag([[1, 2], [0, 3]], [[-0.5, 2], [-2, -0.5]])
    A, C = np.linalg.solve(change, A @ change), np.array([[1.0, 0, 0, 0]]) @ change
    poles = sorted((pole for pole, _ in modes_within(A, unobservable(A, C))), key=np.imag)
    assert poles == pytest.approx([-0.5 - 2j, -0.5 + 2j])
    assert hautus_test(A, C, -0.5 + 2j)[0] < 1e-12 < 1e-2 < hautus_test(A, C, 3)[0]
