import json
import math
import pickle
import subprocess
import sys

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from obsynth.numeric.certificates.lyapunov import ErrorSystem, Lyapunov
from obsynth.symbolic.language.work_limit import OutOfWork, work_limit
from obsynth.symbolic.lure.slopes import SlopeBox
from obsynth.symbolic.observer import feedthrough, measured
from scipy.integrate import solve_ivp

POLYTOPIC = [
    "battery", "bioreactor", "double-pendulum", "flexible-joint", "henon", "lorenz", "pendulum",
    "tclab", "van-der-pol",
]  # fmt: skip
TERMS = [
    "sin(a)", "tanh(b - c)", "a*b", "a*c", "b*abs(b)", "b^3", "u*b", "u*c", "sat(c)", "exp(-a)*c",
    "b/(2 + c)", "sin(a - b)*c", "a^2*b", "cos(t)*b",
]  # fmt: skip


def worst_growth(design, generator):
    """The largest V' / V, or log(V next / V), computed from f itself at random points."""
    model, observer = design.model, design._observer
    dynamics = observer.dynamics.xreplace({seen: u for u, seen in feedthrough(model).items()})
    signals = [*model.inputs, model.t]
    plant = sp.lambdify([model.states, signals], [list(model.f), list(model.h)], "math")
    estimator = sp.lambdify(
        [list(observer.state), list(measured(model)), signals], list(dynamics), "math"
    )
    ranges = np.array([model.domain[name] for name in (*model.states, *signals)], dtype=float)
    ranges = np.nan_to_num(ranges, posinf=400, neginf=-400)
    size, P, worst = len(model.states), design.certificate.P, -math.inf
    for _ in range(400):
        share = generator.uniform(-0.3, 1.3, len(ranges)).clip(0, 1)
        point = ranges[:, 0] + share * (ranges[:, 1] - ranges[:, 0])
        error = np.linalg.solve(np.linalg.cholesky(P).T, generator.normal(size=size))
        error *= 10 ** generator.uniform(-2, 3)
        motion, y = plant(point[:size], point[size:])
        change = np.array(motion) - estimator(point[:size] - error, y, point[size:])
        if model.discrete:
            worst = max(worst, math.log(change @ P @ change / (error @ P @ error)))
        else:
            worst = max(worst, 2 * error @ P @ change / (error @ P @ error))
    return worst


@pytest.mark.parametrize("name", POLYTOPIC)
def test_v_falls_as_claimed_far_outside_the_domain_too(name, designed):
    design = designed(name, method="polytopic")
    assert worst_growth(design, np.random.default_rng(1)) <= -2 * design.decay * (1 - 1e-6)


@settings(max_examples=20)
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=3, max_size=3),
    weights=st.lists(st.sampled_from([-1, -0.5, 0.3, 1]), min_size=3, max_size=3),
    output=st.sampled_from(["a", "a + 0.3*sin(b)", "2*a + u", "a - 0.2*c"]),
    options=st.sampled_from(
        [{}, {"form": "multipliers"}, {"injection": "full"}, {"injection": "none"}]
    ),
    discrete=st.booleans(),
)
def test_certificates_of_random_models_are_true(terms, weights, output, options, discrete):
    rows = [
        f"{linear} + {w}*{term}"
        for linear, w, term in zip(("3*b", "3*c - 4*b", "-4*c"), weights, terms, strict=True)
    ]
    model = ob.Model(
        {x: f"{x} + 0.1*({row})" if discrete else row for x, row in zip("abc", rows, strict=True)},
        {"y": output},
        inputs=["u"],
        domain={"a": (-1, 1), "b": (-0.5, 1), "c": (-1, 0.5), "u": (-1, 0.5)},
        time="discrete" if discrete else "continuous",
    )
    try:
        design = ob.design(model, "polytopic", decay=0.1 if discrete else 1, **options)
    except ob.NoDesignError:
        assume(False)
    assert worst_growth(design, np.random.default_rng(2)) <= -2 * design.decay * (1 - 1e-6)


@pytest.mark.parametrize("name", POLYTOPIC)
def test_errors_stay_under_the_envelope(name, designed):
    design = designed(name, method="polytopic")
    generator = np.random.default_rng(3)
    start = np.array(design.model._scenario.x0)
    for distance in (0.3, 300):
        guess = start + distance * generator.normal(size=len(start))
        run = ob.simulate(design, estimate0=guess, noise=False)
        assert not run.left_domain.get("plant")
        errors = np.linalg.norm(run.error, axis=1)
        assert (errors <= design.certificate.envelope(run.t, errors[0]) + 1e-7).all()


def scalar(slopes=(), discrete=False, pole=-3):
    one, count = sp.ones(1, 1), len(slopes)
    system = ErrorSystem(
        pole * one, sp.ones(1, count), sp.ones(count, 1), 2 * one, sp.zeros(count, 1),
        SlopeBox.between(slopes, range(count)), discrete,
    )  # fmt: skip
    return system, one


@pytest.mark.parametrize("multipliers", [None, [sp.Integer(1)]])
def test_the_proof_is_sharp_for_a_scalar_system(multipliers):
    lyapunov = Lyapunov(*scalar([(-1.0, 1.0)]), multipliers)
    lyapunov.prove_decay(2 - 1e-12)
    with pytest.raises(ob.CertificateError):
        lyapunov.prove_decay(2.0)


def test_the_gain_bound_is_exact_for_a_scalar_system():
    assert Lyapunov(*scalar()).input_gains(1.5, [[0]]) == pytest.approx([2 / 3])
    stepping = Lyapunov(*scalar(discrete=True, pole=sp.Rational(1, 4)))
    assert stepping.input_gains(math.log(2), [[0]]) == pytest.approx([2 / (1 - 1 / 4)])


@pytest.mark.parametrize("frequency", [0.01, 2, 20])
def test_the_gains_and_the_floor_bound_square_waves_and_a_wrong_parameter(frequency):
    model = ob.Model(
        {"a": "b", "b": "-k*sin(3*a) - b + (1 + cos(a)/2)*d"},
        {"y": "a"},
        parameters={"k": (9, 11)},
        disturbances=["d"],
    )
    design = ob.design(model, "polytopic", decay=1)
    certificate, wave = design.certificate, f"sign(sin({frequency}*t))"

    def peak(inputs=(), **more):
        common = {"x0": [0.3, 0], "estimate0": [0.3, 0], "horizon": 10, "step": 0.002}
        run = ob.simulate(
            design, noise=False, inputs={"k": 10, "d": 0, **dict(inputs)}, **common, **more
        )
        return np.linalg.norm(run.error, axis=1).max()

    assert 0 < peak({"d": wave}) <= certificate.gains["d"]
    assert 0 < peak(hum={"y": f"0.01*{wave}"}) <= 0.01 * certificate.gains["y"]
    assert 1e-3 < peak({"k": 11}) <= certificate.floor


def changed(design, tmp_path, path, change):
    saved = design.to_dict()
    *parents, last = path
    place = saved
    for key in parents:
        place = place[key]
    place[last] = change(place[last]) if callable(change) else change
    (tmp_path / "changed.json").write_text(json.dumps(saved))
    return tmp_path / "changed.json"


@pytest.mark.parametrize(
    ("name", "path", "change"),
    [
        ("flexible-joint", ("solution", "gain"), lambda gain: (-np.array(gain)).tolist()),
        ("flexible-joint", ("solution", "gain", 2, 1), 0),
        ("flexible-joint", ("solution", "decay"), 40),
        ("flexible-joint", ("solution", "P", 0, 1), 0),
        ("flexible-joint", ("solution", "terms"), lambda t: [{**t[0], "phi": "sin(s1)/9"}]),
        ("flexible-joint", ("solution", "terms", 0, "H", 0, 0), 1e300),
        ("flexible-joint", ("solution", "dt"), 1),
        ("flexible-joint", ("certificate", "decay"), 40),
        ("flexible-joint", ("certificate", "overshoot"), 1),
        ("flexible-joint", ("certificate", "disturbance_gain"), 0.1),
        ("flexible-joint", ("certificate", "gains", "motor_rate"), 1e-3),
        ("flexible-joint", ("model", "dynamics", "omega_l"), lambda row: row + " + 30*omega_l"),
        ("flexible-joint", ("model", "dynamics", "omega_l"), lambda row: row + " + theta_l^3"),
        ("flexible-joint", ("model", "outputs", "motor_rate"), "-omega_m"),
        ("battery", ("model", "domain", "z"), ["-1", "2"]),
        ("battery", ("solution", "terms", 0, "continuation"), [-20]),
        ("battery", ("solution", "injection"), [[1]]),
        ("bioreactor", ("model", "domain", "S"), ["-5", "8"]),
        ("bioreactor", ("model", "domain"), {}),
        ("lorenz", ("solution", "injection"), lambda rows: [[0]] * len(rows)),
    ],
)
def test_a_false_claim_exits_1(name, path, change, designed, cli, tmp_path):
    result = cli(
        "verify", changed(designed(name, method="polytopic"), tmp_path, path, change), "--json"
    )
    assert (result.returncode, result.data["certified"]) == (1, False)


def test_stored_slopes_are_not_believed(designed, tmp_path):
    design = designed("battery", method="polytopic")
    narrow = [{"low": -6, "high": -6}]
    path = changed(design, tmp_path, ("solution", "slopes"), narrow)
    assert ob.load_design(path).details["vertices"] == 2


def test_a_weaker_claim_is_still_true(designed, tmp_path):
    design = designed("flexible-joint", method="polytopic")
    assert ob.load_design(changed(design, tmp_path, ("certificate", "decay"), 0.1)).certified


def paths_in(data, path=()):
    yield path
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(min(len(data), 1)):
            yield from paths_in(data[key], (*path, key))


def test_a_damaged_file_is_refused_or_proved_but_never_crashes(tmp_path):
    design = ob.design(
        "pendulum", "polytopic", decay=1, startup_decay=5, dt=0.01, form="multipliers"
    )
    refused = 0
    for number, path in enumerate(list(paths_in(design.to_dict()))[1:]):
        for junk in [None, "x", [], {}, 1e300, -1, [[]], True, math.nan][number % 5 :: 5]:
            try:
                ob.load_design(changed(design, tmp_path, path, junk))
            except ob.ObsynthError:
                refused += 1
    assert refused > 90


def test_a_design_survives_saving_and_pickling(designed, tmp_path):
    design = designed("bioreactor", method="polytopic")
    design.save(tmp_path / "design.json")
    for copy in (ob.load_design(tmp_path / "design.json"), pickle.loads(pickle.dumps(design))):
        assert copy.to_dict() == design.to_dict()
        assert copy._observer.dynamics == design._observer.dynamics


def test_verify_loads_no_solver(designed, tmp_path):
    designed("pendulum", method="polytopic").save(tmp_path / "design.json")
    program = (
        "import sys, obsynth; assert obsynth.load_design('design.json').certified; "
        "assert not {'picos', 'cvxopt', 'qics'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


DAMPED = ob.Model(
    {"a": "b", "b": "-sin(a) - c*b"}, {"y": "a"}, parameters={"c": (1, 3)}, domain={"b": (-2, 2)}
)


@pytest.mark.parametrize("method", ["polytopic", "reduced-order", "dynamic-extension"])
def test_a_parameter_that_multiplies_an_unbounded_state_has_a_gain_in_that_state(method):
    design, t = ob.design(DAMPED.replace(domain={}), method, decay=1), np.arange(0, 10, 0.002)
    plant = solve_ivp(
        lambda _, x: (x[1], -math.sin(x[0]) - x[1]), (0, 10), (0, 50), t_eval=t, rtol=1e-10
    ).y.T
    run = ob.replay(design, {"t": t, "y": plant[:, 0]}, x0=plant[0])
    error, certificate = np.linalg.norm(run.estimate - plant, axis=1), design.certificate
    bound = certificate.envelope(t, 0, {"|b|": 50})
    assert (error <= bound).all() and error.max() > 0.05 * bound.max()
    simulated = ob.simulate(design, x0=[0, 50], estimate0=[0, 50], inputs={"c": 1}, horizon=5)
    assert simulated.envelope == pytest.approx(bound[0])
    assert "sup|b|" in str(design) and np.isinf(certificate.envelope(t, 0)).all()


def test_a_parameter_whose_effect_has_no_such_bound_is_refused_with_the_missing_range():
    model = DAMPED.replace(dynamics={"a": "b", "b": "-a - b + sin(t)*sin(c*t*t)*exp(c*t)"})
    with pytest.raises(ob.InputError, match=r"parameter c acts through.*Give t a range"):
        ob.design(model, "polytopic")


def test_a_parameter_in_an_output_may_not_meet_an_unbounded_slope():
    model = ob.Model({"a": "b", "b": "-a^3"}, {"y": "a + c"}, parameters={"c": (-1, 1)})
    with pytest.raises(ob.InputError, match="Give a a range"):
        ob.design(model, "polytopic", decay=1)


def test_a_file_whose_floor_needs_a_range_that_is_gone_is_refused(tmp_path):
    saved = ob.design(DAMPED, "polytopic", decay=1).to_dict()
    del saved["model"]["domain"]
    (tmp_path / "open.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="uncertain parameters"):
        ob.load_design(tmp_path / "open.json")


def test_the_ranges_of_time_and_of_a_noisy_input_are_stated():
    model = ob.Model(
        {"a": "-(u + exp(-t))*a"}, {"y": "a"}, inputs=["u"], domain={"u": (0, 1)}, noise={"u": 0.1}
    )
    said = " ".join(ob.design(model, "polytopic", decay=1).certificate.assumptions)
    assert "t in [0, inf]" in said
    assert "range of u holds with its noise and without" in said


@pytest.mark.parametrize("until", [0.5 + 1e-9, 1e307])
def test_a_switch_between_samples_is_refused(until, designed, tmp_path):
    design = designed("pendulum", method="polytopic", decay=1, startup_decay=5, dt=0.01)
    with pytest.raises(ob.CertificateError, match="on a sample"):
        ob.load_design(changed(design, tmp_path, ("solution", "startup", "until"), until))


def test_a_changed_term_is_refused_without_simplifying(designed, tmp_path, monkeypatch):
    design = designed("bioreactor", method="polytopic")
    path = changed(design, tmp_path, ("solution", "terms", 0, "phi"), lambda phi: f"1.001*({phi})")
    monkeypatch.setattr(sp, "simplify", None)
    with pytest.raises(ob.CertificateError, match="not those of the model"):
        ob.load_design(path)


@pytest.mark.parametrize("calls", range(20, 28))
def test_the_limit_on_work_survives_generators_and_an_inner_limit(calls):
    def work():
        with work_limit(calls):
            with work_limit(1000):
                pass
            for _ in range(1000):
                any(True for _ in range(2))  # left unfinished, the generator is closed
                json.dumps(1)

    with pytest.raises(OutOfWork):
        work()
