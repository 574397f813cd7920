import math
from html.parser import HTMLParser

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from obsynth.numeric.design.tradeoff import tradeoff
from obsynth.numeric.plant.linearisation import typical_error
from obsynth.numeric.plant.noise import noise_levels

HOSTILE = '</title><script>alert("$x$")</script>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.words = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words += data


def test_the_report_is_whole_and_keeps_text_as_text(tmp_path):
    model = ob.load_model("van-der-pol").replace(name=HOSTILE, description=HOSTILE)
    comparison = ob.compare(model, ob.design(model, "polytopic", decay=2), horizon=2)
    comparison.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert "math" in page.tags
    assert [source[:18] for source in page.sources] == ["data:image/svg+xml"] * 2
    for expected in (HOSTILE, "exp(-2 t)", "x1 in [-2.5, 2.5]", "vertex 4", "ekf", "ukf", "mhe"):
        assert expected in page.words
    for shown in (comparison, comparison.designs["polytopic"]):
        assert "script" not in Page(shown._repr_html_()).tags


def test_a_log_gets_a_report_too(cli, tmp_path):
    cli("design", "henon", "-o", "design.json")
    cli("simulate", "design.json", "--save-log", "log.csv")
    result = cli("compare", "henon", "--log", "log.csv", "-o", "report.html")
    assert result.stdout.rstrip().endswith("report.html")
    assert "logged samples" in (tmp_path / "report.html").read_text(encoding="utf-8")


def lag():
    return ob.Model(
        {"x": "-x + d"}, {"y": "x"}, disturbances=["d"], domain={"x": (-1, 1)},
        noise={"x": 0.01, "y": 0.1}, scenario={"step": 0.01},
    )  # fmt: skip


def test_the_trade_off_follows_the_closed_form_of_a_lag():
    errors = tradeoff(ob.design(lag(), "polytopic", decay=16)).errors
    assert len(errors) > 4
    for decay, error in errors.items():
        gain = decay - 1
        assert error == pytest.approx(math.sqrt((1e-4 + gain**2 * 1e-4) / (2 * decay)), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"dt": 0.005}])
def test_the_typical_error_is_what_a_long_simulation_shows(options):
    model = lag().replace(scenario={"step": 0.005})
    design = ob.design(model, "polytopic", decay=8, **options)
    run = ob.simulate(design, x0=[0], estimate0=[0], inputs={"d": 0}, horizon=400)
    expected = typical_error(design._observer, noise_levels(model))
    assert run.rmse["x"] == pytest.approx(expected, rel=0.05)


def test_frequency_responses_of_a_lag():
    design = ob.design(lag(), "polytopic", decay=5)
    gain, s = design.gain[0, 0], 1j * np.array([0.5, 5, 50])
    assert design.frequency_response(s.imag, "y")[:, 0] == pytest.approx(gain / (s + 1 + gain))
    error = design.frequency_response(s.imag, "d", to="error")
    assert error[:, 0] == pytest.approx(1 / (s + 1 + gain))


def test_the_estimate_of_a_constant_stays_in_the_picture():
    run = ob.simulate(ob.design("descriptor", "proportional-integral"), inputs={"w1": 0, "w2": 0})
    (axes, *_) = (axes for axes in run.plot().axes if axes.get_ylabel() == "w1")
    low, high = axes.get_ylim()
    assert np.mean((low < run["w1"]) & (run["w1"] < high)) > 0.8


def test_the_trade_off_of_a_saved_design_keeps_its_limit_on_the_gain(tmp_path):
    ob.design(lag(), "polytopic", decay=4, max_gain=sp.sqrt(30)).save(tmp_path / "d.json")
    found = tradeoff(ob.load_design(tmp_path / "d.json"))
    assert found.has_same_options
    # The pole is at -1 - gain.
    assert [math.isnan(error) for error in found.errors.values()] == [
        decay > 1 + math.sqrt(30) for decay in found.errors
    ]


def test_a_saved_design_names_no_other_file(tmp_path):
    ob.design("pendulum", "polytopic").save(tmp_path / "plain.json")
    made = ob.design("pendulum", "internal-model", observer=tmp_path / "plain.json", reject_hz=50)
    assert made.to_dict()["options"] is None


def test_a_run_is_plotted_to_a_file(tmp_path):
    ob.simulate(ob.design(lag(), "polytopic"), horizon=1).plot(tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_legend_with_long_names_stays_within_its_figure(designed):
    design = designed("pendulum", decay=5)
    figure = ob.compare(design.model, {"an observer with a long name": design}, horizon=1).plot()
    (legend,) = figure.legends
    assert legend.get_window_extent().width <= figure.bbox.width


def test_a_filters_deviations_are_drawn_around_its_error():
    run = ob.simulate("pendulum", estimator="ekf", std=True, horizon=1)
    (errors,) = [axes for axes in run.plot().axes if axes.get_title().startswith("error")]
    (band,) = errors.collections
    t, heights = band.get_paths()[0].vertices.T
    assert np.abs(heights[t == run.t[-1]]) == pytest.approx(2 * run.std[-1, 0])


def test_a_run_outside_the_domain_says_so_before_any_promise(tmp_path):
    model = ob.Model({"x": "-x"}, {"y": "x"}, domain={"x": (-1, 1)}, noise={"y": 0.01})
    design, t = ob.design(model, "polytopic", decay=2), [0, 0.1, 0.2]
    inside, outside = ({"t": t, "y": [y] * 3} for y in (0.5, 500))

    def headline(log, **options):
        return repr(ob.replay(design, log, **options)).splitlines()[0]

    assert "(certified)" in headline(inside, x0=[9])  # the estimate may go anywhere
    assert "(certified, but the run may have left the domain)" in headline(outside)
    assert "but the run left the domain" in headline(inside | {"x": [2] * 3})
    ob.compare(design, log=outside, baselines=[]).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("may have left the domain") < page.index("is certified")
