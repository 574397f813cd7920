"""The EKF whose algebra runs in loops, against the one that is written out and a closed form."""

import casadi as ca
import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from compiled import called
from obsynth.codegen import backends, matrices
from obsynth.codegen.c.cache import NoCompilerError
from obsynth.codegen.kernel import function
from obsynth.numeric.filters import ekf, looped, smoother
from scipy.linalg import expm

#: The most states that are written out, and that keep a factor at each substep.
FORMS = {"factor": (0, 99), "covariance": (0, 0)}


def use(monkeypatch, form):
    monkeypatch.setattr(ekf, "_MOST_UNROLLED", FORMS[form][0])
    monkeypatch.setattr(looped, "_MOST_FACTORED", FORMS[form][1])


def without_compiler(monkeypatch):
    def refuse():
        raise NoCompilerError("there is none")

    monkeypatch.setattr(backends, "compiler", refuse)


def awkward(discrete):
    """Stiff, bounded, with a state free of noise, correlated sensors, gaps and an outlier."""
    rates = {"a": "b", "b": "-sin(a) - b + c + u", "c": "-30*c + a*cos(t)", "d": "-d/9 + a*b"}
    model = ob.Model(
        {x: f"{x} + ({rate})/50" for x, rate in rates.items()} if discrete else rates,
        {"p": "a + u", "q": "sin(b) + d", "r": "c*a"},
        inputs=["u"],
        domain={"a": (-0.4, 0.4), "d": (-2, 2)},
        noise={"b": 0.1, "c": 0.2, "p": 0.05, "q": 0.1, "r": 0.2},
        correlation={"p": {"q": 0.6}},
        time="discrete" if discrete else "continuous",
    )
    random = np.random.default_rng(0)
    t = np.arange(25.0) if discrete else np.cumsum(random.choice([0, 0.005, 0.05], 25))
    log = {name: 0.1 * random.normal(size=25) for name in "upqr"} | {"t": t}
    log["p"] += 0.4
    log["q"][5:9], log["p"][7], log["r"][15] = np.nan, np.nan, 9
    return model, log


@pytest.mark.parametrize("discrete", [False, True])
def test_loops_give_the_numbers_of_the_filter_that_is_written_out(monkeypatch, discrete):
    model, log = awkward(discrete)

    def numbers():
        runs = [
            ob.replay(model, log, estimator="ekf", std=True, gate=5, smooth=smooth)
            for smooth in (False, True)
        ]
        assert runs[0].gated[15, 2] and (runs[0]["a"] == 0.4).any()
        return np.array([[run.estimate, run.std] for run in runs])

    with monkeypatch.context() as patch:
        without_compiler(patch)
        expected = numbers()
    monkeypatch.setattr(smoother, "_MOST_NUMBERS", 7 * 48)  # in blocks of 7 samples
    for form in FORMS:
        use(monkeypatch, form)
        with monkeypatch.context() as patch:
            without_compiler(patch)
            assert numbers() == pytest.approx(expected, abs=1e-9)
        if not discrete:
            assert numbers() == pytest.approx(expected, abs=1e-9)


@pytest.fixture(scope="module")
def ring():
    size = 64
    dynamics = {f"x{k}": f"x{(k + 1) % size} - x{k - 1 if k else 5} - x{k}" for k in range(size)}
    outputs = {f"y{k}": f"x{k}" for k in range(0, size, 8)}
    noise = dict.fromkeys(dynamics, 0.1) | dict.fromkeys(outputs, 0.05)
    return ob.Model(dynamics, outputs, noise=noise, name="ring")


def test_a_large_linear_model_gets_the_kalman_filter_and_its_stream_resumes(ring):
    A, C, step = np.array(ring.f.jacobian(ring.states), float), np.eye(64)[::8], 0.01
    blocks = expm(np.block([[-A, 0.01 * np.eye(64)], [0 * A, A.T]]) * step)
    F = blocks[64:, 64:].T
    x, P, Q = np.zeros(64), np.eye(64), F @ blocks[:64, 64:]
    stream = ob.stream(ring, estimator="ekf", std=True, P0=P, x0=x)
    for k, y in enumerate(np.random.default_rng(0).normal(size=(20, 8))):
        if k:
            x, P = F @ x, F @ P @ F.T + Q
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.05**2 * np.eye(8))
        x, P = x + K @ (y - C @ x), P - K @ C @ P
        if k == 10:
            saved = stream.save()
            stream.reset()
            stream.resume(saved)
        assert stream.step(k * step, None, y) == pytest.approx(x, abs=1e-6)
    assert stream.std == pytest.approx(np.sqrt(P.diagonal()), rel=1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_exported_loops_pass_their_self_test_in_single_precision(
    monkeypatch, build, tmp_path, form
):
    use(monkeypatch, form)
    made = ob.export("lorenz", tmp_path, dt=0.02, estimator="ekf", precision="single")
    assert "rotated_update" in made.files[1].read_text()
    assert b"passed" in output_of(build(*made.files[1:]))


@pytest.mark.parametrize("real", ["double", "float"])
def test_a_singular_covariance_comes_back_definite_and_hardly_changed(real):
    size, random = 12, np.random.default_rng(0)
    S = np.tril(random.normal(size=(size, size)) * 10.0 ** random.integers(-3, 4, (size, 1)))
    S[:, 3:], S[5] = 0, S[4]
    A = np.eye(size)
    A[5, 4] = -1  # takes a state from its copy
    x = ca.SX.sym("x", ca.Sparsity.lower(size))
    given = ca.SX(ca.sparsify(ca.DM(A))), x, ca.SX(size, 0)
    moved = matrices.moved_covariance(*given, np.full(size, 1e-12), ca.SX.ones(2))
    made = function("moved", {"x": ca.vec(x.nz[:])}, {"y": ca.vec(moved.nz[:])})
    places, found = np.triu_indices(size)[::-1], np.zeros((size, size))
    found[places] = called(made, real, S[places])[0]
    deviations = np.linalg.norm(S, axis=1)
    missed = (found @ found.T - A @ S @ S.T @ A.T) / np.outer(deviations, deviations)
    assert (found.diagonal() > 0).all()
    assert np.abs(missed).max() < 300 * np.finfo(np.float32 if real == "float" else float).eps
