"""The conditions, options and certificates of the two unknown-input methods."""

import json

import numpy as np
import obsynth as ob
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

UIPO, PIO = "unknown-input", "proportional-integral"


def plant(a, b, outputs, unknown=("w",), **more):
    return ob.Model({"a": a, "b": b}, outputs, unknown_inputs=unknown, **more)


@pytest.mark.parametrize(
    ("model", "method", "message", "instead"),
    [
        (plant("w + 2*v", "a - b", ["a"], ["w", "v"]), PIO, "A2 fails: v acts like", UIPO),
        (
            plant("b + v", "w - a - b", ["a"], ["v", "w"]),
            UIPO,
            "A3a fails: w cannot be",
            "polytopic",
        ),
        (plant("b", "w - a - b", ["a"]), UIPO, "A3a fails: w cannot be cancelled.* on b ", PIO),
        (plant("b", "w - a - b", ["b - 2*a"]), UIPO, "A4a fails: .*invariant zero at 2: w ", PIO),
        (
            plant("b", "w - a - b", ["b"]),
            PIO,
            "A4b fails: a constant w .* offset in a,",
            "polytopic",
        ),
        (plant("w", "b", ["a"]), UIPO, "A4a fails: the mode at 1, in b,", None),
        (
            ob.Model(
                states=["a", "b"],
                equations=["der(a) = w - a", "exp(b) + b = a"],
                outputs=["a"],
                unknown_inputs=["w"],
                domain={"b": (-1, 1)},
            ),
            PIO,
            "A3b fails: .* do not determine b",
            None,
        ),
    ],
)
def test_a_failed_condition_is_named_with_a_method_that_works(model, method, message, instead):
    with pytest.raises(ob.NoDesignError, match=message) as failure:
        ob.design(model, method)
    assert (f"Use the method {instead}" if instead else "No other method") in failure.value.advice[
        0
    ]
    if instead:
        assert ob.design(model, instead).certified


def test_harmless_redundancy_is_only_noted():
    design = ob.design(plant("w + 2*v", "a - b", {"y": "a", "z": "2*a"}, ["w", "v"]), UIPO)
    notes = " ".join(design.notes)
    assert "A2" in notes and "v acts like" in notes and "z repeats" in notes


def test_the_strip_must_hold_the_invariant_zeros():
    assert ob.design("descriptor", UIPO, strip=(5.5, 0.49)).certified
    with pytest.raises(ob.NoDesignError, match=r"invariant zero at -0.5 \+- 0.866j"):
        ob.design("descriptor", UIPO, strip=(5.5, 0.51))


def test_a_constant_beyond_reach_is_told_the_largest():
    model = ob.load_model("descriptor").replace(parameters={"gamma": 0.3})
    for gamma in (None, "max"):
        with pytest.raises(ob.NoDesignError, match=r"admits is about 0\.2493(.|\n)*structured"):
            ob.design(model, UIPO, lmi="norm-bounded", gamma=gamma)


@pytest.mark.parametrize(
    "options",
    [
        {"lmi": "norm"}, {"gamma": "most"}, {"gamma": 0.1}, {"gamma": -1}, {"strip": 3},
        {"strip": (1, 1)}, {"strip": (1, 0.1), "decay": 2}, {"integrated": "yes"}, {"Z2": [[1]]},
        {"Z2": np.zeros((6, 10))}, {"Z2": "I"}, {"max_gain": 0}, {"max_gain": 9, "gamma": "max"},
    ],
)  # fmt: skip
def test_bad_options_are_refused(options):
    with pytest.raises(ob.InputError):
        ob.design("descriptor", PIO, **options)


@pytest.mark.parametrize(
    "model",
    [
        plant("b^3*w - a*w", "a - b + sin(b)/2", ["a"]),
        plant("w - 2*a", "a - b", ["a + w"]),
        ob.Model(
            states=["a", "b"],
            equations=["der(a) + pi*der(b) = sqrt(2)*w - a", "0 = b - a/2 - u + exp(1)*w"],
            inputs=["u"],
            unknown_inputs=["w"],
            outputs=["a", "b + tanh(a)"],
        ),
        ob.Model(
            states=["a", "b"],
            equations=["der(a) = w - b", "b = a/2 + u"],
            inputs=["u"],
            unknown_inputs=["w"],
            outputs=["a"],
        ),
    ],
    ids=["inside a term", "in the only output", "irrational", "unmeasured algebraic state"],
)
def test_the_input_is_cancelled_beyond_the_papers_form(model, tmp_path):
    ob.design(model, UIPO, decay=0.3).save(tmp_path / "design.json")
    signals = {"w": "0.2*sin(3*t)"} | dict.fromkeys(model.input_names, "cos(t)")
    run = ob.simulate(
        tmp_path / "design.json",
        x0=[1, 0.5],
        estimate0=[-9, 7],
        horizon=60,
        step=0.01,
        inputs=signals,
    )
    assert np.abs(run.error[-1]).max() < 1e-6
    assert (np.linalg.norm(run.error, axis=1) <= run.envelope + 1e-7).all()


def test_the_design_does_not_depend_on_the_units():
    def poles(scale, speed):
        model = plant(
            f"{speed}*(b/{scale} + w)",
            f"{speed}*({scale}*(sin(b/{scale})/4 - a) - b)",
            {"y": f"a/{scale}"},
            domain={"a": (-2, 2), "b": (-3 * scale, 3 * scale)},
        )
        return (
            np.sort(np.linalg.eigvals(ob.design(model, UIPO, decay=0.5 * speed).details["pi"]).real)
            / speed
        )

    np.testing.assert_allclose(poles(1e5, 1e-3), poles(1, 1), rtol=1e-2)


def test_many_terms_are_proved_with_multipliers():
    names = [f"x{index}" for index in range(7)]
    dynamics = {x: f"0.3*sin({x}) - {x} + 0.5*{names[i - 1]}" for i, x in enumerate(names)}
    model = ob.Model(dynamics | {"v": "x0 + w"}, ["v"], unknown_inputs=["w"])
    design = ob.design(model, UIPO, gamma="max")
    # With equal slopes s in a ring, the slowest pole is s - 0.5.
    assert design.details["admissible_gamma"] == pytest.approx(0.5, rel=1e-3)
    assert design.details["admissible_gamma"] < 0.5 and design.decay <= 0.2


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([UIPO, PIO]), st.booleans())
def test_the_envelope_holds_on_random_plants(seed, method, integrated):
    """The plant and the observer are integrated here, by SciPy, from the published matrices."""
    random = np.random.default_rng(seed)
    A = np.round(random.normal(size=(3, 3)) / 2 - 2 * np.eye(3), 2)
    F, H, D = np.round(random.normal(size=(3, 3)), 2)
    C = np.round(random.normal(size=(2, 3)), 2)
    model = ob.Model.from_matrices(
        A, C, F=F, H=np.column_stack([H, D]), phi=["0.3*sin(x2)", "d*cos(x1)"], disturbances=["d"]
    )
    try:
        design = ob.design(model, method, decay=0.2, integrated=integrated)
    except ob.NoDesignError:
        reject()
    T, L, K, N = (design.details[name] for name in "TLKN")
    size, peaks = 3 + (method == PIO), {"w1": 2, "d": 0.01, "y2": 0.01}

    def read(t, state):
        y = C @ state[:3] + [0, 0.01 * np.cos(7 * t)]
        return y, state[3:] + N @ y

    def rate(t, state):
        x, (y, own) = state[:3], read(t, state)
        true = A @ x + F * 2 * np.sin(t) + H * 0.3 * np.sin(x[1]) + D * 0.01 * np.cos(x[0])
        guessed = A @ own[:3] + F * own[3:size].sum() + H * 0.3 * np.sin(own[1])
        return [*true, *(T @ guessed + L @ (y - C @ own[:3]) - K @ own[size:])]

    x0, guess = random.normal(size=(2, 3)) * [[1], [30]]
    first = np.concatenate([T[:3] @ guess, -N[3:] @ read(0, np.r_[x0, T[:, 0]])[0]])
    run = solve_ivp(rate, (0, 40), [*x0, *first], "LSODA", rtol=1e-8, atol=1e-10)
    sizes = [np.linalg.norm(s[:3] - read(t, s)[1][:3]) for t, s in zip(run.t, run.y.T, strict=True)]
    assert (sizes <= design.certificate.envelope(run.t, np.linalg.norm(x0 - guess), peaks)).all()


@pytest.mark.parametrize("method", [UIPO, PIO])
def test_no_gain_is_below_the_true_frequency_response(designed, method):
    design = designed("descriptor", method=method)
    for name in ("y1", "y2", "w1", "w2"):
        response = design.frequency_response(np.geomspace(1e-3, 1e3, 60), name, to="error")
        assert (
            np.linalg.norm(response[:, :4], axis=1).max() <= design.certificate.gains[name] + 1e-12
        )


def test_the_overshoot_also_holds_from_the_first_estimate():
    """The guess errs in the direction that the first sample corrects best."""
    A = [[0, 0.7, 0.7], [1.6, -2.2, -0.6], [-1.3, -0.1, 0]]
    design = ob.design(
        ob.Model.from_matrices(A, [0, 0.5, -1.9], F=[0.1, -0.9, 1.8]), PIO, decay=0.3
    )
    guess = np.linalg.svd(design.details["T"][:3])[2][-1]
    run = ob.simulate(design, x0=[0, 0, 0], estimate0=guess, inputs={"w1": 0}, horizon=9, step=0.01)
    sizes = np.linalg.norm(run.error[:, :3], axis=1)
    assert sizes[0] < 0.2 and run["w1"][0] == pytest.approx(0, abs=1e-12)
    assert (sizes <= design.certificate.envelope(run.t, sizes[0]) + 1e-12).all()


def test_the_envelope_falls_to_zero_under_a_constant_input(designed):
    design, steady = designed("descriptor", method=PIO, decay=0.35), {"w1": 0.3, "w2": -2}
    run = ob.simulate(design, noise=False, inputs=steady)
    sizes = np.linalg.norm(run.error[:, :4], axis=1)

    def envelope(rates):
        return design.certificate.envelope(run.t, sizes[0], steady | rates)

    assert (sizes <= envelope({"w1'": 0, "w2'": 0}) + 1e-12).all()
    assert envelope({"w1'": 0, "w2'": 0})[-1] < 1e-6
    assert envelope({"w1'": 0, "w2'": 1e-3})[-1] > 1e-3
    assert 1 < envelope({"w1'": 0})[-1] == envelope({})[-1] < np.inf


@pytest.mark.parametrize("method", [UIPO, PIO])
def test_the_gain_can_be_limited(method):
    assert 1 < np.linalg.norm(ob.design("descriptor", method, decay=0.3, max_gain=3).gain, 2) <= 3
    with pytest.raises(ob.NoDesignError, match=r"no gain under 0\.01"):
        ob.design("descriptor", method, decay=0.3, max_gain=0.01)


def test_the_norm_bound_covers_a_term_in_a_linear_algebraic_equation():
    def design(outputs):
        model = ob.Model(states=["a", "b"], equations=["der(a) = b", "0 = a + b"], outputs=outputs)
        return ob.design(model, UIPO, lmi="norm-bounded", gamma=0.1, decay=0.1)

    # An observer that read the equation would take whatever is added to it for an error in b.
    assert not design(["a", "b"]).details["N_algebraic"].any()
    assert any("does not cover" in note and "0 = a + b" in note for note in design(["a"]).notes)


def test_a_mode_that_a_term_reveals_is_not_called_hidden_outright():
    with pytest.raises(ob.NoDesignError, match=r"in b, does not show .* middle of their ranges"):
        ob.design(plant("sin(b)", "0", ["a"], []), UIPO)
    narrowed = plant("sin(b)", "0", ["a"], [], domain={"b": (-1, 1)})
    assert ob.design(narrowed, UIPO, decay=0.1).certified


def test_an_uncertain_parameter_leaves_a_floor():
    design = ob.design(ob.load_model("descriptor").replace(parameters={"gamma": [0.1, 0.2]}), UIPO)
    run = ob.simulate(design, noise=False, inputs={"gamma": 0.2})
    assert 0.01 < np.linalg.norm(run.error[-2000:], axis=1).max() <= design.certificate.floor


def tampered(design, folder, change):
    saved = design.to_dict()
    change(saved)
    (folder / "design.json").write_text(json.dumps(saved))
    return folder / "design.json"


def nudged(key, row, column):
    def change(saved):
        entries = saved["solution"][key][row]
        entries[column] = f"{entries[column]} + 1e-30"

    return change


def put(key, value):
    return lambda saved: saved["solution"].update({key: value})


def rewritten(row, equation):
    return lambda saved: saved["model"]["equations"].__setitem__(row, equation)


@pytest.mark.parametrize("method", [UIPO, PIO])
@pytest.mark.parametrize(
    "change",
    [
        nudged("M", 0, 0),
        nudged("N", 3, 5),
        nudged("N", 0, 3),
        nudged("P", 0, 1),
        put("decay", 3),
        put("gamma", 1.01),
        put("strip", [1, 0.9]),
        rewritten(3, "der(x4) = x4 + w2 + u1 - gamma*sin(x3)"),
        lambda saved: saved["model"]["parameters"].update(gamma="1.5"),
    ],
)
def test_a_false_design_fails_its_check(designed, tmp_path, method, change):
    with pytest.raises(ob.CertificateError):
        ob.load_design(tampered(designed("descriptor", method=method), tmp_path, change))


def test_a_false_norm_bound_and_a_new_way_in_for_w_fail_the_check(designed, tmp_path):
    design = designed("descriptor", method=UIPO, lmi="norm-bounded", gamma="max", strip=(5.5, 0.3))
    for change in (put("gamma", 0.25), rewritten(2, "der(x3) = -x2 - x3 + 1e-20*w1")):
        with pytest.raises(ob.CertificateError):
            ob.load_design(tampered(design, tmp_path, change))


@pytest.mark.parametrize(
    "key", ["M", "N", "K", "P", "decay", "lmi", "multipliers", "gamma", "strip"]
)
@pytest.mark.parametrize("value", ["x", [], [[None]], {}, -1])
def test_a_damaged_design_is_bad_input(designed, tmp_path, key, value):
    with pytest.raises(ob.InputError):
        ob.load_design(tampered(designed("descriptor", method=PIO), tmp_path, put(key, value)))


def test_from_the_command_line(cli):
    options = ("--option", "strip=[5.5, 0.3]", "-o", "design.json", "--json")
    assert cli("design", "descriptor", "--method", PIO, *options).data["certified"]
    assert cli("verify", "design.json", "--json").data["certified"]
    assert cli("export", "design.json", "--dt", 0.01, "-o", "c").returncode == 0
    assert cli("design", "descriptor", "--method", UIPO, "--decay", 0.6).returncode == 3
    assert cli("design", "descriptor", "--json").data["method"] == UIPO


@pytest.mark.parametrize("method", [UIPO, PIO])
def test_the_envelope_covers_actuator_and_sensor_noise(designed, method):
    run = ob.simulate(designed("descriptor", method=method), estimate0=[90, -90, 90, 0])
    assert np.isfinite(run.envelope).all()
    assert (np.linalg.norm(run.error[:, :4], axis=1) <= run.envelope).all()


@pytest.mark.parametrize(
    ("method", "equation", "unknown"),
    [(PIO, "der(c) = -5*c + w", ["w"]), (UIPO, "0 = a + b - 2*c + u", [])],
)
def test_a_gap_is_bridged_by_the_model(method, equation, unknown):
    model = ob.Model(
        states=["a", "b", "c"], inputs=["u"], unknown_inputs=unknown, outputs={"y": "a"},
        equations=["der(a) = b + 0.1*sin(a)", "der(b) = -2*a - b + c + u", equation],
    )  # fmt: skip
    design = ob.design(model, method, decay=1)
    signals = {"u": "sin(t)"} | dict.fromkeys(unknown, 3)
    log = ob.simulate(design, inputs=signals, horizon=30, step=0.01).log
    y = np.where((log.t > 20) & (log.t < 24), np.nan, log.y[:, 0])
    run = ob.replay(design, {"t": log.t, "u": log.u[:, 0], "y": y})
    assert np.abs(run["b"] - log.truth["b"])[log.t > 19].max() < 0.02
