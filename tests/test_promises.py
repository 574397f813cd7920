"""The figures that are printed, read back from the text and held against SciPy's plant."""

import html
import json
import math
import re

import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

STEP, SAMPLES, NOISE = 0.01, 800, 1e-3
N = r"([-+.e\d]*\d)"
#: Reads rows of u and y, and writes the estimates. All are raw doubles.
FILTER = """
#include <stdio.h>
#include "it.h"
int main(void)
{
    double row[IT_INPUTS + IT_OUTPUTS], estimate[IT_ESTIMATES];
    it_state state;
    it_init(&state, NULL);
    while (fread(row, sizeof row, 1, stdin)) {
        if (it_step(&state, row, row + IT_INPUTS, estimate)) return 1;
        fwrite(estimate, sizeof estimate[0], 2, stdout);
    }
    return 0;
}
"""


def flat(text):
    """Without line breaks, comment marks and tags."""
    text = html.unescape(re.sub(r"</?[a-z]\w*>", " ", text)).replace("≤", "<=")
    return " ".join(re.sub(r"(?m)^ \*", "", text).split())


def printed_bound(text, t, first_error, peaks, hum=0.0):
    """The sum of all that the text says may add to |e|."""
    overshoot, rate, rest = re.search(
        rf"\|e\(t\)\| <= {N} exp\(-{N} t\) \|e\(0\)\|(.*?) from any first guess", text
    ).groups()
    fading = np.exp(-float(rate) * t)
    bound = float(overshoot) * fading * first_error
    for value, fades in re.findall(rf"\+ {N}( exp)?", rest):
        bound += float(value) * (fading if fades else 1)
    if cancelled := re.search(rf"cancelled adds at most {N}", text):
        bound += float(cancelled[1]) * fading * hum
    else:
        peaks = peaks | {"y": peaks["y"] + hum}
    gains = {name: float(gain) for gain, name in re.findall(rf"{N} sup\|d\((\w+)\)\|", text)}
    estimated = re.findall(rf"(?:may add about|which would add) {N}", text)
    return (
        bound + sum(gains[name] * peak for name, peak in peaks.items()) + sum(map(float, estimated))
    )


def exported(design, folder, build, log, guess, estimator="observer"):
    made = ob.export(design, folder, dt=STEP, name="it", x0=guess, estimator=estimator)
    (folder / "filter.c").write_text(FILTER)
    rows = np.column_stack([log["u"], log["y"]]).tobytes()
    written = output_of(build(made.files[1], folder / "filter.c"), input=rows)
    return flat(made.files[0].read_text()), np.frombuffer(written).reshape(-1, 2)


def tenths(low, high):
    return st.integers(round(10 * low), round(10 * high)).map(lambda count: count / 10)


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"method": "polytopic"}, "observer"),
        ({"method": "polytopic", "dt": STEP}, "observer"),
        ({"method": "sampled", "dt": STEP}, "observer"),
        ({"method": "internal-model"}, "observer"),
        ({"method": "internal-model"}, "guarded"),
    ],
    ids=lambda value: " ".join(map(str, value.values())) if isinstance(value, dict) else value,
)
@settings(max_examples=3)
@given(
    k=tenths(1, 9), spread=st.sampled_from([0, 0.05]), drive=tenths(1, 5), force=tenths(0.5, 3),
    hertz=st.sampled_from([0.5, 7, 50]), off=st.sampled_from([0, 0.02]), seed=st.integers(0, 99),
)  # fmt: skip
def test_every_printed_figure_bounds_the_error(
    build, tmp_path_factory, options, estimator, k, spread, drive, force, hertz, off, seed
):
    rng, hum = np.random.default_rng(seed), 0.5 * (options["method"] == "internal-model")
    model = ob.Model(
        {"a": "b", "b": f"-k*sin(a) - a - b + {drive}*u + {force}*cos(2*pi*{hertz}*t)"},
        {"y": "a"},
        inputs=["u"],
        parameters={"k": [k - spread, k + spread] if spread else k},
        domain={"b": (-12, 12), "u": (-2, 2)},
        noise={"y": NOISE},
        hum_hz=[3] if hum else [],
    )
    design, start = ob.design(model, decay=2, **options), rng.uniform(-1, 1, 2)
    guess = start + rng.uniform(-3, 3, 2) * rng.integers(2)

    def rates(t, x):
        pushed = drive * math.sin(2 * t) + force * math.cos(2 * math.pi * hertz * t)
        return x[1], -(k + spread) * math.sin(x[0]) - x[0] - x[1] + pushed

    fine = np.arange(8 * SAMPLES + 1) * STEP / 8
    x = solve_ivp(rates, fine[[0, -1]], start, "DOP853", fine, rtol=1e-10, atol=1e-12).y.T
    t, clean = fine[::8], x[:, 0] + hum * np.sin(6 * np.pi * fine + 1)
    noise = rng.choice([-NOISE, NOISE], len(t))
    log = {"t": t, "u": np.sin(2 * t) + off, "y": clean[::8] + noise}
    held = np.repeat(log["u"], 8)[: len(fine)]
    bends = np.abs(np.interp(fine, t, clean[::8]) - clean).max() * ("dt" not in options)
    missed = {"u": np.abs(held - np.sin(2 * fine)).max() + 2 * STEP / 8, "y": bends}
    peaks = missed | {"y": bends + NOISE}

    run = ob.replay(design, log, x0=guess, estimator=estimator)
    header, in_c = exported(design, tmp_path_factory.mktemp("c"), build, log, guess, estimator)
    texts = [str(design), design._repr_html_()] if estimator == "observer" else [str(run)]
    first_error = np.linalg.norm(start - guess)
    bounds = [printed_bound(flat(text), t, first_error, peaks, hum) for text in (header, *texts)]
    assert np.allclose(bounds, bounds[0], rtol=1e-3)
    for estimate in (run.estimate[:, :2], in_c):
        error = x[::8] - estimate
        assert (np.linalg.norm(error, axis=1) <= bounds[0]).all()
        for name, rms in re.findall(rf"(\w): RMS error at most {N}(?! on the disc)[. ]", header):
            added = sum(design.peak_gains[name][signal] * missed[signal] for signal in missed)
            late = error[len(t) * 3 // 4 :, "ab".index(name)]
            assert np.sqrt(np.mean(late**2)) <= 1.2 * float(rms) + added


def driven_lag(**more):
    return ob.Model({"a": "b", "b": "-a - b + 100*u"}, {"y": "a"}, inputs=["u"], **more)


def test_an_error_in_an_input_has_a_gain_that_is_nearly_reached():
    design, t = ob.design(driven_lag(), decay=1), np.arange(0, 20, STEP)
    error = np.linalg.norm(ob.replay(design, {"t": t, "u": 0 * t + 0.01, "y": 0 * t}).estimate[-1])
    bound = design.certificate.envelope(t[-1], 0, {"u": 0.01})
    assert error <= bound <= 4 * error
    assert "That leaves out errors in u." in flat(str(design))


def test_the_header_says_that_inputs_are_held(tmp_path):
    header = ob.export(ob.design(driven_lag(), decay=1), tmp_path, dt=STEP).files[0].read_text()
    assert "Each input is held" in flat(header) and "sup|d(u)|" in header


def test_an_input_that_feeds_through_widens_the_guards_bound():
    design = ob.design(driven_lag().replace(outputs={"y": "a + 1000*u"}), decay=1)
    gains = ob.stream(design, estimator="guarded").certificate.gains
    assert gains["u"] == pytest.approx(100 * gains["b"] + 1000 * gains["y"])


def test_the_transient_of_a_hum_is_claimed_and_checked(tmp_path):
    model = ob.Model({"a": "b", "b": "-4*a - 0.4*b"}, {"y": "a"}, hum_hz=[0, 5])
    design, t = ob.design(model), np.arange(0, 5, 1e-3)
    run = ob.replay(design, {"t": t, "y": np.sin(10 * np.pi * t)}, x0=[0, 0])
    header = flat(ob.export(design, tmp_path, dt=1e-3).files[0].read_text())
    bound = printed_bound(header, t, 0, {"y": (10 * np.pi * 1e-3) ** 2 / 8}, hum=1)
    assert (np.linalg.norm(run.estimate[:, :2], axis=1) <= bound).all()

    saved = design.to_dict()
    saved["certificate"]["hum_overshoot"] /= 2
    (tmp_path / "edited.json").write_text(json.dumps(saved))
    with pytest.raises(ob.CertificateError, match="hum's overshoot"):
        ob.load_design(tmp_path / "edited.json")


@pytest.mark.parametrize("dt", [0.01, 0.1])
def test_a_discretised_model_is_named_in_the_headline_with_its_cost(dt):
    model = ob.Model({"a": "b", "b": "-19.7*sin(a)"}, {"y": "a"}, domain={"b": (-14, 14)})
    design = ob.design(model, method="polytopic", decay=3, dt=dt)
    said = re.search(rf"certified for a discretised model only.*? about {N}", flat(str(design)))
    run = ob.simulate(design, x0=[2, 0], horizon=10)
    kept = np.linalg.norm(run.error[run.t > 5], axis=1).max()
    assert kept <= float(said[1]) <= 10 * kept


def test_an_exact_discretisation_is_plainly_certified():
    assert str(ob.design(driven_lag(), method="polytopic", dt=0.1)).startswith(
        "polytopic observer for model: certified\n"
    )


@pytest.mark.parametrize("options", [{}, {"dt": STEP}, {"dt": STEP, "method": "polytopic"}])
def test_a_stream_has_the_notes_of_a_replay(designed, options):
    design, rng = designed("pendulum", **options), np.random.default_rng(0)
    t = STEP * (np.arange(600) + rng.uniform(-0.19, 0.19, 600) + 0.19)
    y = np.where(np.arange(600) % 50, np.nan, 0.0)
    live = ob.stream(design, x0=[0, 0])
    for row in range(600):
        live.step(t[row], 0.0, y[row])
        if row == 300:
            live = ob.stream(design).resume(live.save())
    notes = ob.replay(design, {"t": t, "tau": 0 * t, "angle": y}, x0=[0, 0]).notes
    assert set(live.notes) == set(notes) and "588 of 600 samples of angle are missing." in notes


@pytest.mark.parametrize("name", ["x0", "estimate"])
def test_a_stream_is_restarted_only_by_reset(designed, name):
    with pytest.raises(ob.InputError, match="reset"):
        setattr(ob.stream(designed("pendulum")), name, [1, 2])
