"""The methods unknown-input and proportional-integral, against Koenig (2006)."""

import runpy

import numpy as np
import obsynth as ob
import picos
import pytest
from scipy.linalg import block_diag, null_space

UIPO, PIO = "unknown-input", "proportional-integral"
STRIP = (5.5, 0.3)
E = np.diag([1.0, 1, 1, 0])
A = np.array([[-1.0, 1, 0, 0], [-1, 0, 0, 1], [0, -1, -1, 0], [0, 0, 0, 1]])
F = np.array([[0.0, 0], [0, 1], [0, 0], [0, 1]])
C = np.array([[1.0, 0, 0, 0], [0, 0, 1, 1]])
G = np.diag([1.0, 0])


def largest(designed, model, method, strip, lmi="norm-bounded", **options):
    design = designed(model, method=method, lmi=lmi, gamma="max", strip=strip, **options)
    poles = np.linalg.eigvals(design.details["pi"]).real
    assert -strip[0] < poles.min() and poles.max() < -strip[1]
    return design.details["admissible_gamma"]


def errors(run, names):
    return np.array([run.log.truth[name] - run[name] for name in names]).T


def test_the_matrices_are_derived_from_the_equations(designed):
    details = designed("descriptor", method=UIPO).details
    for name, matrix in {"E": E, "A": A, "F": F, "C": C, "G": G}.items():
        np.testing.assert_array_equal(details[name], matrix)
    assert details["gamma"] == pytest.approx(0.15)
    assert details["phi"] == ["u1", "u2", "u1 - 0.15*sin(x3)"]
    np.testing.assert_array_equal(details["H"], np.eye(4)[:, [0, 1, 3]])
    T, N, L = (details[name] for name in "TNL")
    np.testing.assert_allclose(T @ E + N @ C, np.eye(5, 4), atol=1e-14)
    np.testing.assert_allclose(np.hstack([T @ F - L @ G, N @ G]), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("model", "strip", "printed"),
    [
        ("descriptor", STRIP, 0.249),
        ("lipschitz-saddle", (7, 6), 0.989),
        ("flexible-joint-scaled", (2.5, 0.95), 2.393),
    ],
)
def test_the_uipo_has_the_papers_constants(designed, model, strip, printed):
    assert printed <= largest(designed, model, UIPO, strip) < printed + 0.001


def test_the_uipo_loses_nothing_against_the_papers_lmi_taken_literally(designed):
    nil, eye = np.zeros, np.eye
    big_E, big_F = block_diag(E, eye(2)), np.vstack([F, G])
    big_A, C_I = np.block([[A, nil((4, 2))], [C, nil((2, 2))]]), eye(6)[4:]
    big_C, big_G = np.vstack([C_I, np.hstack([C, nil((2, 2))])]), np.vstack([nil((2, 2)), G])
    theta = np.block(
        [
            [big_E, big_A, big_F, nil((6, 2))],
            [big_C, nil((4, 8)), big_G],
            [nil((2, 6)), -C_I, nil((2, 4))],
            [nil((6, 6)), -eye(6), nil((6, 4))],
        ]
    )
    phi1, phi2 = np.vstack([big_A, nil((4, 6)), -C_I, nil((6, 6))]), eye(18, 4)
    fixed, free = np.linalg.pinv(theta)[:6], null_space(theta.T).T
    P, U = picos.SymmetricVariable("P", 6), picos.RealVariable("U", (6, len(free)))
    mu, problem = picos.RealVariable("mu"), picos.Problem()
    motion, push = (P * (fixed @ phi) - U * (free @ phi) for phi in (phi1, phi2))
    change = motion + motion.T
    problem.minimize = mu
    problem += [P >> 0, abs(U) <= 1e3, change + 0.6 * P << 0, change + 11 * P >> 0]
    problem += picos.block([[change + eye(6), push], [push.T, -mu * picos.I(4)]]) << 0
    problem.solve(solver="cvxopt", primals=None, cvxopt_kktsolver="chol")
    assert largest(designed, "descriptor", UIPO, STRIP) == pytest.approx(mu.value**-0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("strip", "printed"), [(STRIP, 0.2507), ((20, 1), 0.172), ((50, 2), 0.049)]
)
def test_the_pio_reaches_the_papers_constants(designed, strip, printed):
    assert largest(designed, "descriptor", PIO, strip) >= printed


def test_the_chosen_z2_beats_the_papers(designed):
    papers = largest(designed, "descriptor", PIO, (20, 1), Z2=np.eye(6, 10).tolist())
    assert 0.24 < papers < largest(designed, "descriptor", PIO, (20, 1))


@pytest.mark.parametrize(("method", "least"), [(UIPO, 0.86), (PIO, 0.99)])
def test_the_structured_lmi_nears_the_limit_of_any_observer(designed, method, least):
    assert least <= largest(designed, "descriptor", method, STRIP, "structured") < 1


def test_the_models_own_constant_takes_a_small_gain(designed):
    design = designed("descriptor", method=PIO, lmi="norm-bounded", gamma=0.24, strip=(20, 1))
    assert design.details["admissible_gamma"] == 0.24
    assert np.linalg.norm(design.gain, 2) < 100


def test_the_uipo_is_unaffected_by_the_unknown_inputs(designed):
    design = designed("descriptor", method=UIPO)
    states = design.model.state_names
    disturbed = ob.simulate(design, noise=False)
    assert np.ptp(disturbed.log.truth["w1"]) > 1.9 and np.ptp(disturbed.log.truth["w2"]) == 0.5
    calm = ob.simulate(design, noise=False, inputs={"w1": 0, "w2": 0})
    np.testing.assert_allclose(errors(disturbed, states), errors(calm, states), atol=1e-12)
    assert np.abs(errors(disturbed, states)[-100:]).max() < 1e-10
    for name in ("w1", "w2"):
        assert design.certificate.gains[name] == 0
        assert np.abs(design.frequency_response([0.01, 2, 100], name, to="error")).max() < 1e-12


def test_the_pio_recovers_a_constant_input_within_its_bound(designed):
    design = designed("descriptor", method=PIO)
    run = ob.simulate(design, noise=False, inputs={"w1": 0.3, "w2": -2})
    sizes = np.linalg.norm(errors(run, run.names), axis=1)
    assert sizes[-1] < 1e-9
    assert (
        sizes
        <= design.details["joint_overshoot"] * np.exp(-design.decay * run.t) * sizes[0] + 1e-12
    ).all()


def test_the_pios_frequency_response_is_what_a_sinusoid_does(designed):
    model = ob.load_model("descriptor").replace(parameters={"gamma": 0})
    design = ob.design(model, PIO, decay=0.4)
    run = ob.simulate(design, noise=False, inputs={"w1": 0, "w2": "sin(2*t)"})
    response = design.frequency_response([2, 1e-4], "w2", to="error")
    expected = (np.exp(2j * run.t[-300:, None]) * response[0]).imag
    np.testing.assert_allclose(errors(run, run.names)[-300:], expected, atol=1e-6)
    assert np.abs(response[1]).max() < 1e-3 < np.abs(response[0]).max()
    assert np.linalg.norm(expected, axis=1).max() <= 2 * design.details["drift_gain"]


@pytest.mark.parametrize("method", [UIPO, PIO])
def test_the_integrated_output_costs_no_precision_on_a_long_run(designed, method):
    design = designed("descriptor", method=method)
    assert design.details["K"].size
    # An equilibrium, at which the integral of y reaches 2e7, and doubles lie 4e-9 apart.
    x = np.array([500, 1000, -1000, 500 + 0.15 * np.sin(-1000)])
    t = np.arange(0, 4e4, 2.0)
    u = np.tile([-500, 500 - x[3]], (len(t), 1))
    run = ob.replay(
        design,
        {"t": t}
        | dict(zip(("u1", "u2"), u.T, strict=True))
        | dict(zip(("y1", "y2"), np.tile(C @ x, (len(t), 1)).T, strict=True)),
    )
    np.testing.assert_allclose(run.estimate[-1, :4], x, rtol=0, atol=1e-10)


def test_the_integral_adds_an_order_of_roll_off(designed):
    design = designed("descriptor", method=PIO, Z2=np.eye(6, 10).tolist())
    low, high = np.abs(design.frequency_response([1e3, 1e4], "y1")[:, 4])
    assert low / high == pytest.approx(100, rel=0.01)


def test_the_fault_example_tells_the_faults_apart(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = runpy.run_path(str(root / "examples" / "fault_estimation.py"), run_name="__main__")["run"]
    for start, faults in ((5, (0, 0)), (15, (-0.2, 0)), (25, (-0.2, 0.5))):
        settled = (run.t >= start) & (run.t < start + 5)
        np.testing.assert_allclose(run.estimate[settled, 4:].mean(axis=0), faults, atol=0.02)


def test_compare_runs_the_baselines_on_the_descriptor_model(designed):
    design = designed("descriptor", method=PIO)
    comparison = ob.compare(design.model, design, horizon=30, inputs={"w1": 0.3, "w2": 0.5})
    assert {"ekf", "mhe", PIO} <= set(comparison.runs)
    for run in comparison.runs.values():
        assert max(run.rmse_between(20, 30).values()) < 0.05
