import runpy

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.methods import METHODS

OSCILLATOR = {"a": "b", "b": "-a - 0.2*b"}


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        ("flexible-joint", {}, "polytopic"),
        ("descriptor", {}, "unknown-input"),
        ("biased-oscillator", {}, "internal-model"),
        ("fused-sensors", {}, "regression"),
        ("van-der-pol", {"reject_hz": [5]}, "internal-model"),
        ("van-der-pol", {"injection": "none"}, "polytopic"),
    ],
)
def test_the_structure_and_the_options_choose_the_method(model, options, method, designed):
    design = designed(model, **options)
    assert (design.method, design.certified) == (method, True)
    assert list(design.alternatives) == list(METHODS)
    assert [name for name, why in design.alternatives.items() if "chosen" in why] == [method]


def test_an_unknown_input_that_cannot_be_decoupled_is_estimated():
    model = ob.Model({"a": "b", "b": "-a - b + w"}, {"y": "a"}, unknown_inputs=["w"])
    design = ob.design(model)
    assert design.method == "proportional-integral"
    assert design.alternatives["unknown-input"].startswith("failed")


def test_the_winner_also_wins_a_simulation(designed):
    chosen = designed("henon")
    assert chosen.method == "reduced-order"
    rival = ob.design("henon", "polytopic", decay=chosen.decay)
    errors = [ob.simulate(design, horizon=3000).rmse_between(50) for design in (chosen, rival)]
    relative = [np.hypot(error["x1"] / 1.5, error["x2"] / 0.5) for error in errors]
    assert relative[0] < 0.9 * relative[1]


def late_rmse(design):
    return ob.compare(design.model, design, baselines=[]).scores[design.method].late_rmse


@pytest.mark.parametrize(
    ("name", "best", "least_decay"),
    [
        ("quadrotor", 0.1, 1),  # its own rates are far slower than the speed that costs nothing
        ("tilt", 0.05, 0.05),  # a bias, which a fast observer fills with noise
        ("cstr_seborg", 0.4, 0.4),  # reduced-order wins only at a decay that is too fast
        ("smooth_dcmotor", 20, 20),  # a steep term, in a region that the plant hardly visits
    ],
)
def test_the_default_is_near_the_best_and_as_fast_as_is_cheap(name, best, least_decay, root):
    design = ob.design(root / "tests" / "field" / f"{name}.toml")
    assert design.method == "polytopic" and design.decay >= least_decay
    assert late_rmse(design) < 1.3 * late_rmse(ob.design(design.model, "polytopic", decay=best))


@pytest.mark.parametrize(
    "scenario",
    [
        None,
        {"x0": [1], "horizon": 5, "step": 0.01},  # the plant escapes at t = 1
        {"x0": [0], "horizon": 1e6, "step": 0.01},  # too long to simulate
        {"x0": [0], "estimate0": [0], "horizon": 5, "step": 0.01},  # nothing to settle
    ],
)
def test_the_default_needs_no_scenario_that_can_be_simulated(scenario):
    model = ob.Model({"x": "x^2"}, {"y": "x"}, domain={"x": (-2, 2)}, scenario=scenario)
    assert 0.1 < ob.design(model, "polytopic").decay < 100


def test_a_quieter_method_does_not_win_if_it_fails_on_missing_samples(root):
    latch = runpy.run_path(str(root / "examples" / "ekf_diverges.py"))["latch"]
    design = ob.design(latch)
    assert design.method == "polytopic"
    assert "missing samples" in design.alternatives["dynamic-extension"]


def test_regressors_from_a_log_give_a_design_that_says_it_is_uncertified():
    model = ob.Model({"a": "0", "b": "0"}, {"y": "a*u + b"}, inputs=["u"], domain={"u": (-1, 1)})
    design = ob.design(model)
    assert (design.method, design.certified) == ("regression", False)
    assert "UNCERTIFIED" in str(design) and "by name" in design.alternatives["state-affine"]
    assert ob.design(model, "state-affine").certified


def test_constants_that_no_signal_can_tell_apart_are_refused():
    model = ob.Model({"a": "0", "b": "0"}, {"y": "(a + b)*u"}, inputs=["u"], domain={"u": (1, 2)})
    with pytest.raises(ob.NoDesignError, match="undetectable"):
        ob.design(model)


def test_options_that_no_method_takes_together_are_refused():
    with pytest.raises(ob.InputError, match="no method takes all of"):
        ob.design(ob.Model(OSCILLATOR, {"y": "a"}), reject_hz=[1], lmi="structured")


def test_the_verdicts_are_saved(designed, tmp_path):
    designed("flexible-joint").save(tmp_path / "design.json")
    assert (
        "lost: RMS error" in ob.load_design(tmp_path / "design.json").alternatives["reduced-order"]
    )


@pytest.mark.parametrize("name", list(ob.catalogue()))
def test_every_catalogue_model_stays_under_its_envelope(name, designed):
    design = designed(name)
    quiet = {"noise": False, "hum": dict.fromkeys(design.model._scenario.hum, 0)}
    start = ob.simulate(design, **quiet).truth[0, : len(design.model.states)]
    for distance in (0.3, 30):
        guess = start + distance * np.random.default_rng(4).normal(size=len(start))
        run = ob.simulate(design, estimate0=guess, **quiet)
        assert (np.linalg.norm(run.error[:, : len(start)], axis=1) <= run.envelope + 1e-6).all()
        assert run.envelope[-1] < run.envelope[0] < np.inf


@pytest.mark.parametrize("name", ["bicycle", "cstr", "induction-motor"])
def test_textbook_models_get_a_certified_observer(name, root):
    assert ob.design(root / "examples" / "textbook" / f"{name}.toml").certified


def test_an_epidemic_is_observable_only_while_somebody_is_infectious(root):
    model = ob.load_model(root / "examples" / "textbook" / "epidemic.toml")
    with pytest.raises(ob.NoDesignError, match="do not see the mode with eigenvalue 0, in S"):
        ob.design(model, "polytopic")
    assert ob.design(model.replace(domain={"S": (0, 1), "E": (0, 1), "I": (0.02, 1)})).decay


def test_three_tanks_have_a_floor_only_if_their_levels_can_meet(root):
    model = ob.load_model(root / "examples" / "textbook" / "three-tank.toml")
    apart = model.replace(domain={"h1": (0.4, 0.6), "h3": (0.25, 0.38), "h2": (0.05, 0.2)})
    floors = [ob.design(each, "polytopic", decay=0.01).certificate.floor for each in (model, apart)]
    assert 0 < floors[0] < 0.1 and floors[1] == 0


def test_a_jump_that_needs_no_stand_in_is_designed_for_once(monkeypatch):
    from obsynth.numeric.methods.state_affine import design as affine

    models, record = [], affine.design_record
    monkeypatch.setattr(affine, "design_record", lambda m, *o: models.append(m) or record(m, *o))
    model = ob.Model(
        {"w": "u - w - c*sign(w)", "c": 0},
        {"y": "w"},
        inputs=["u"],
        domain={"w": (-2, 2), "c": (0, 1), "u": (-1, 1)},
    )
    design = ob.design(model)
    assert (design.method, design.model, models) == ("state-affine", model, [model])


def test_a_refusal_for_a_sample_period_names_the_method_that_needs_none(root):
    with pytest.raises(ob.NoDesignError, match="state-affine takes no dt"):
        ob.design(root / "examples" / "textbook" / "epidemic.toml", dt=0.1)
