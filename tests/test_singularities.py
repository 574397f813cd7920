"""Jumps and roots at 0: the stand-ins, and designs against plants that are simulated apart."""

import json
import math

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from c_programs import output_of
from hypothesis import given
from hypothesis import strategies as st
from obsynth.symbolic.lure.singularities import singular_slope_range
from obsynth.symbolic.model import nominal, uncertainty
from obsynth.symbolic.stand_ins import singularities

#: Each with the same function in NumPy, for x in [-2, 2] and z in [0, 3].
TERMS = {
    "sign(x)": lambda x, z: np.sign(x),
    "-3*sign(1 - 2*x)": lambda x, z: -3 * np.sign(1 - 2 * x),
    "heaviside(x - z)": lambda x, z: np.heaviside(x - z, 0.5),
    "(1 + exp(-abs(x)))*sign(x)": lambda x, z: (1 + np.exp(-abs(x))) * np.sign(x),
    "z if x > 1 else (-1 if x < -1 else x/2)": lambda x, z: z if x > 1 else -1 if x < -1 else x / 2,
    "1 if x > 0 and z > 1 else 0": lambda x, z: float(x > 0 and z > 1),
    "sqrt(2*z)": lambda x, z: math.sqrt(2 * z),
    "x*z^0.3": lambda x, z: x * z**0.3,
    "sqrt(abs(x))": lambda x, z: math.sqrt(abs(x)),
    "sqrt(max(x, 0))": lambda x, z: math.sqrt(max(x, 0)),
    "sign(x - z)*sqrt(abs(4*z - 4*x))": lambda x, z: 2 * np.sign(x - z) * math.sqrt(abs(x - z)),
    "sqrt(x) if x > 0 else -sqrt(-x)": lambda x, z: np.sign(x) * math.sqrt(abs(x)),
}
SMALL = st.sampled_from([0, 1e-9, 0.01, 0.025, 0.1])
XS = st.floats(-2, 2) | st.builds(
    lambda a, b, c: a + b * c, st.integers(-1, 1), SMALL, st.sampled_from([-1, 1])
)
ZS = st.floats(0, 3) | SMALL


def holding(term):
    return ob.Model({"x": term, "z": "0"}, {"y": "x"}, domain={"x": (-2, 2), "z": (0, 3)})


@pytest.mark.parametrize("term", TERMS)
def test_the_model_with_stand_ins_covers_the_term(term):
    found = singularities(holding(term))
    model = found.covering([sp.Rational(1, 10)] * len(found.terms))
    assert (
        ob.bounds(model.replace(dynamics=dict(zip("xz", nominal(model)[0], strict=True)))).lipschitz
        < math.inf
    )
    names = uncertainty(model).parameters
    value = sp.lambdify(
        [*model.states, *names],
        model.f[0].replace(lambda e: e.func.__name__ == "RealPower", lambda e: sp.Pow(*e.args)),
        "math",
    )
    corners = np.array(np.meshgrid(*(np.array(model.domain[n], float) for n in names)))

    @given(XS, ZS)
    def holds(x, z):
        values = [value(x, z, *corner) for corner in corners.reshape(len(names), -1).T]
        assert min(values) - 1e-12 <= TERMS[term](x, z) <= max(values) + 1e-12

    holds()


@pytest.mark.parametrize("term", list(TERMS)[:-1])
def test_every_difference_quotient_is_within_the_slopes(term):
    model = holding(term)
    in_x, in_z = (singular_slope_range(model.f[0], name, model.domain) for name in model.states)

    @given(XS, XS, ZS, ZS)
    def holds(x, other_x, z, other_z):
        f = TERMS[term]
        for found, rise, run in (
            (in_x, f(other_x, z) - f(x, z), other_x - x),
            (in_z, f(x, other_z) - f(x, z), other_z - z),
        ):
            assert abs(run) < 1e-10 or found.lo - 1e-5 <= rise / run <= found.hi + 1e-5

    holds()


def test_the_distance_of_a_square_root_is_a_quarter_of_the_root_of_the_width():
    found = singularities(holding("sign(x)*sqrt(abs(x))"))
    model = found.covering([sp.Rational(1, 25)])
    assert float(model.domain[uncertainty(model).parameters[0]][1]) == pytest.approx(0.05, 3e-3)


@pytest.mark.parametrize("term", ["x*sign(x)", "sqrt(z + 1)", "x if x > 0 else 0", "sign(sin(t))"])
def test_a_term_with_bounded_slopes_is_left_alone(term):
    assert singularities(holding(term)) is None


def test_a_root_of_a_negative_number_stays_refused():
    with pytest.raises(ob.InputError, match=r"\[dynamics\] x.*Narrow"):
        ob.design(holding("sqrt(x)"))


def with_friction(step, force, friction, w):
    """An implicit Euler step of w' = force - friction sign(w), which sticks exactly."""
    free = w + step * force
    return math.copysign(max(abs(free) - step * friction, 0), free)


def motor(u, step, substeps=50):
    x, rows, h = [0.0, 20.0, 0.0], [], step / substeps
    for held in u:
        rows.append(x)
        for _ in range(substeps):
            th, w, i = x
            w = with_friction(h, 500 * i - 0.1 * w, 50, w)
            x = [th + h * w, w, i + h * (held - 2 * i - 0.05 * w) / 0.005]
    return np.array(rows)


@pytest.fixture(scope="module")
def field(designed, root):
    return lambda name, **options: designed(root / "tests" / "field" / f"{name}.toml", **options)


@pytest.mark.parametrize("options", [{}, {"dt": 0.0005, "decay": 50}])
def test_a_motor_that_sticks_stays_within_its_certificate(field, options):
    design, t = field("dcmotor", **options), np.arange(2000) * 0.0005
    u = 0.25 * np.sin(6 * t)
    x = motor(u, 0.0005)
    assert (x[:, 1] == 0).mean() > 0.1
    run = ob.replay(design, {"t": t, "u": u, "enc": x[:, 0], "cur": x[:, 2]}, x0=[0, 0, 0])
    error = np.linalg.norm(run.estimate - x, axis=1)
    assert (error <= design.certificate.envelope(t, 20)).all()
    assert error[t > 0.3].max() > 0.02 * design.certificate.floor


def test_tanks_that_run_empty_stay_within_their_certificate(field):
    design, t = field("quadtank"), np.arange(0, 900, 0.5)
    drain = np.array([0.071 / 28, 0.057 / 32] * 2) * math.sqrt(2 * 981)
    h, rows = np.array([12.4, 12.7, 1.8, 1.4]), []
    for _ in t:
        rows.append(h)
        for _ in range(10):
            out = drain * np.sqrt(h)
            h = np.maximum(h + 0.05 * (np.append(out[2:], [0, 0]) - out), 0)
    x = np.array(rows)
    log = {"t": t, "v1": 0 * t, "v2": 0 * t, "y1": x[:, 0] / 2, "y2": x[:, 1] / 2}
    for estimator in ("observer", "guarded", "ekf", "ukf", "mhe"):
        run = ob.replay(design, log, x0=[12, 13, 5, 5], estimator=estimator)
        error = np.linalg.norm(run.estimate - x, axis=1)
        assert error[-1] < 0.1 and not x[-1].any()
        assert not run.certified or (error <= run.certificate.envelope(t, error[0] + 1)).all()


@pytest.mark.parametrize("name", ["dcmotor", "quadtank"])
def test_the_guard_costs_no_accuracy(field, name):
    scores = ob.compare(field(name), baselines=["ekf"]).scores
    assert scores["guarded"].rmse <= 1.1 * scores["ekf"].rmse


def test_it_is_saved_checked_and_exported(field, build, tmp_path):
    design = field("quadtank")
    design.save(tmp_path / "d.json")
    assert str(ob.load_design(tmp_path / "d.json")) == str(design) and "distance1" not in str(
        design
    )
    made = ob.export(design, tmp_path, dt=1, estimator="guarded", precision="single")
    assert b"passed" in output_of(build(*made.files[1:]))

    for change in ({"stand_in_widths": [1e-6] * 4}, {"stand_in_widths": None}):
        saved = design.to_dict()
        saved["solution"] = {
            k: v for k, v in (saved["solution"] | change).items() if v or k not in change
        }
        (tmp_path / "e.json").write_text(json.dumps(saved))
        with pytest.raises(ob.CertificateError):
            ob.load_design(tmp_path / "e.json")


SLIDER = ob.Model({"w": "u - w - 2*sign(w)"}, {"y": "w"}, inputs=["u"], noise={"y": 0.01, "w": 0.1})


def test_monotone_friction_has_an_exact_proof_that_covers_sticking():
    design, step = ob.design(SLIDER, decay=3), 1e-3
    t, w = np.arange(0, 8, step), [1.0]
    u = 3 * np.sin(t)
    for held in np.repeat(u[:-1], 10):
        w.append(with_friction(step / 10, held - w[-1], 2, w[-1]))
    w = np.array(w[::10])
    error = np.abs(ob.replay(design, {"t": t, "u": u, "y": w}, x0=[-4])["w"] - w)
    assert design.certificate.floor == 0 and (w == 0).mean() > 0.2
    assert (error <= design.certificate.envelope(t, 5) + 4 * step).all()  # a step's chatter


def test_a_measurement_inside_a_jump_is_no_proof(tmp_path):
    """The stuck plant's friction balances u, and sign(y) is 0."""
    saved = ob.design(SLIDER, decay=0.5).to_dict() | {"certificate": None, "version": 1}
    saved["solution"]["injection"] = [[1]]
    del saved["state_bounds"]
    (tmp_path / "e.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="may not enter a term that jumps"):
        ob.load_design(tmp_path / "e.json")


def test_friction_that_pushes_has_a_floor():
    model = SLIDER.replace(dynamics={"w": "u - w + 0.1*sign(w)"}, domain={"w": (-4, 4)})
    assert ob.design(model, "polytopic", decay=3).certificate.floor > 0


def test_the_bounds_show_the_side_on_which_a_slope_has_none(root):
    found = ob.bounds(root / "tests" / "field" / "quadtank.toml")
    assert [term.slopes[0].upper for term in found.terms] == [math.inf] * 4
    assert found.terms[0].slopes[0].lower == pytest.approx(0.5 / math.sqrt(20))
    with pytest.raises(ob.InputError, match="root's zero"):
        found.vertices()
