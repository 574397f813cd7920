"""The Riccati route, against SciPy, differences, the LMIs and the SDP's own designs."""

import math
from dataclasses import replace

import mpmath
import numpy as np
import obsynth as ob
import pytest
from families import FAMILIES
from hypothesis import assume, given
from hypothesis import strategies as st
from obsynth.numeric.synthesis.descent import Descent
from obsynth.numeric.synthesis.doubling import solve_riccati
from obsynth.numeric.synthesis.extended import Extended, nearest
from obsynth.numeric.synthesis.lmis import LureLmis
from obsynth.numeric.synthesis.problem import LureProblem
from obsynth.numeric.synthesis.riccati import RiccatiFilter
from obsynth.numeric.synthesis.solver import Formulation
from obsynth.symbolic.language.constants import precision
from obsynth.symbolic.lure.slopes import SlopeBox
from scipy import linalg

SEEDS = st.integers(0, 10_000)
N, OUTPUTS = 4, 2


@given(SEEDS, st.booleans(), st.booleans())
def test_doubling_agrees_with_scipy(seed, discrete, extended):
    random = np.random.default_rng(seed)
    A, B, C = (random.normal(size=(rows, N)) for rows in (N, N, OUTPUTS))
    peer = linalg.solve_discrete_are if discrete else linalg.solve_continuous_are
    matrices = map(Extended.of if extended else np.asarray, (A, C.T @ C, B @ B.T))
    with precision():
        X = nearest(solve_riccati(*matrices, None if discrete else 2.3))
    expected = peer(A.T, C.T, B @ B.T, np.eye(OUTPUTS))
    assert np.abs(X - expected).max() < 1e-7 * np.abs(expected).max()


def test_doubling_refuses_an_equation_without_a_solution():
    one = np.ones((1, 1))
    assert solve_riccati(-one, -0.75 * one, one, 1.3) == pytest.approx(2 / 3)
    with pytest.raises(np.linalg.LinAlgError):
        solve_riccati(-one, -1.01 * one, one, 1.3)


def drawn(seed, discrete, objective="h2", has_gain=False):
    """With terms and noise that reach both the motion and the outputs."""
    random = np.random.default_rng(seed)
    A, G, B = (random.normal(size=(N + OUTPUTS, width)) for width in (N, 3, N + OUTPUTS))
    A[:N] *= 0.4
    box = SlopeBox.between([(-0.01, 0.02), (0.5, 0.52), (0, 0.03)], range(3))
    form = Formulation(N, OUTPUTS, box, discrete, at_vertices=False)
    matrices, weight = (A, G, random.normal(size=(3, N))), np.diag(random.uniform(1, 2, N))
    problem = LureProblem.of(form, matrices, B, weight, 0.1, objective)
    found = Descent(1).trial(RiccatiFilter, problem, random.normal(size=3) - 1, 1.0, 1.7)
    if found and has_gain:
        gain = found.gain + 0.01 * random.normal(size=found.gain.shape)
        found = Descent(1).trial(replace, found, given=gain)
    assume(found and found.by_beta < 30)
    return found


@given(SEEDS, st.booleans(), st.booleans())
def test_a_solution_meets_the_lmi_with_no_slack_to_spare(seed, discrete, has_gain):
    found = drawn(seed, discrete, has_gain=has_gain)
    problem, lmis = found.problem, LureLmis(found.problem)
    lmis.P.value, lmis.Y.value, lmis.tau.value = found.P, found.P @ found.gain, found.multipliers
    (matrix,) = lmis.dissipation(problem.beta * lmis.P, problem.noise, 1.0)
    levels = np.linalg.eigvalsh(matrix.np2d)
    assert np.abs(levels[-N:]).max() < 1e-8 * abs(levels[0])


@given(SEEDS, st.booleans(), st.sampled_from(["h2", "iss", "volume"]))
def test_the_derivatives_agree_with_differences(seed, discrete, objective):
    at, random = drawn(seed, discrete, objective, True), np.random.default_rng(seed)
    logs, gain = random.normal(size=3), random.normal(size=at.gain.shape)
    paths = {
        at.gradient @ logs: lambda h: at.moved(h * logs),
        at.by_beta: lambda h: replace(at, problem=replace(at.problem, beta=at.problem.beta + h)),
        np.sum(at.by_gain()[0] * gain): lambda h: replace(at, given=at.gain + h * gain),
    }
    for slope, path in paths.items():
        difference = (path(1e-6).merit - path(-1e-6).merit) / 2e-6
        assert slope == pytest.approx(difference, rel=1e-3, abs=1e-5)


def polytopic(model, solver="auto", **options):
    return ob.design(model, "polytopic", solver=solver, **options)


@pytest.mark.parametrize(
    ("family", "options"),
    [("chain", {"decay": 0.6}), ("rod", {"decay": 1.2}), ("swing", {"decay": 0.3, "dt": 0.01})],
)
def test_its_error_is_within_a_tenth_of_the_sdps(family, options):
    model, errors = FAMILIES[family](8), []
    for solver in ("riccati", "sdp"):
        design = polytopic(model, solver, form="multipliers", **options)
        assert ("Riccati" in " ".join(design.notes)) == (solver == "riccati")
        errors.append(np.linalg.norm(ob.simulate(design, horizon=60).error[2000:]))
    assert errors[0] < 1.1 * errors[1]


def test_it_reaches_the_sdps_lambda():
    options = {"decay": 0.2, "objective": "iss", "injection": "none", "form": "multipliers"}
    found, least = (polytopic(FAMILIES["chain"](8), s, **options) for s in ("riccati", "sdp"))
    assert found.details["lambda"] == pytest.approx(least.details["lambda"], rel=0.02)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_it_stops_where_the_small_gain_theorem_does(time):
    """Nothing measures b, so the loop through sin(b) needs a gain under 1 + its own pole."""

    def model(gain):
        own = "-b" if time == "continuous" else "0"
        return ob.Model({"a": "-a/2", "b": f"{own} + {gain}*sin(b)"}, {"y": "a"}, time=time)

    assert polytopic(model(0.98), "riccati", decay=1e-3).certified
    with pytest.raises(ob.NoDesignError):
        polytopic(model(1.02), "riccati", decay=1e-3)


def test_a_failure_says_how_much_of_the_slopes_it_could_take():
    with pytest.raises(ob.NoDesignError, match=r"narrowed to 2\d% around"):
        polytopic("henon", "riccati", decay=0.1, injection="none")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_model_needs_no_options(family, tmp_path):
    design = ob.design(FAMILIES[family](50))
    assert design.certified and design.decay > 0.02 and "Riccati" in " ".join(design.notes)
    design.save(tmp_path / "large.json")
    assert np.array_equal(ob.load_design(tmp_path / "large.json").gain, design.gain)


@pytest.mark.parametrize(
    "options", [{"objective": "hinf"}, {"max_gain": 5}, {"injection": "full"}, {"form": "vertices"}]
)
def test_an_option_of_the_sdp_alone_says_so(options):
    with pytest.raises(ob.InputError, match=f"Only the SDP offers {next(iter(options))}"):
        polytopic(FAMILIES["chain"](100), decay=0.1, **options)


def test_a_slope_without_a_bound_asks_for_a_domain():
    with pytest.raises(ob.InputError, match=r"without a bound, as that in T0.*\[domain\]"):
        polytopic(FAMILIES["rod"](10).replace(domain={}), "riccati", decay=0.1)


@pytest.mark.parametrize(
    ("count", "term", "decay", "step"), [(20, 0, 10, 0), (12, 1, 1, 0), (10, 0, 2, 0.125)]
)
def test_chains_that_floats_cannot_solve_are_certified(count, term, decay, step, tmp_path):
    rows = {f"x{i}": f"x{i + 1}" for i in range(1, count)} | {f"x{count}": f"{term}*sin(x{count})"}
    rows = {name: f"{name} + {step}*{row}" if step else row for name, row in rows.items()}
    model = ob.Model(rows, {"y": "x1"}, time="discrete" if step else "continuous")
    polytopic(model, "riccati", decay=decay).save(tmp_path / "chain.json")
    gain = ob.load_design(tmp_path / "chain.json").gain[:, 0].tolist()
    with mpmath.workdps(60):
        for slope in {-term, term}:
            # The characteristic polynomial is (s - slope) p(s) + the last gain.
            p = np.array([mpmath.mpf(1), *(mpmath.mpf(g) / (step or 1) for g in gain)])
            p[1:] -= slope * p[:-1]
            poles = mpmath.polyroots(p.tolist(), maxsteps=500, extraprec=300)
            rates = [math.log(abs(1 + step * s)) if step else s.real for s in poles]
            assert max(rates) <= -decay


@pytest.mark.parametrize("coupling", [0.5, 0.01])
def test_a_long_cascade_without_a_domain_keeps_sizes_that_a_plant_can_have(coupling):
    rows = {
        f"x{i}": f"0.1*sin(x{i}) - x{i} + {coupling * bool(i)}*x{abs(i - 1)}" for i in range(40)
    }
    design = ob.design(ob.Model(rows, ["x19", "x39"]), "polytopic", decay=0.1)
    assert design.certificate.overshoot < 1e7
