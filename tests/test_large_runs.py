"""What runs, comparisons and reports show of a model with many states."""

import csv
import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from obsynth._plain import condensed, largest
from obsynth.numeric.filters import limits

FAMILIES = runpy.run_path(Path(__file__).parents[1] / "benchmarks" / "families.py")["FAMILIES"]
STATES = 104


@pytest.fixture(scope="module")
def design():
    return ob.design(FAMILIES["swing"](STATES), "polytopic", decay=0.1)


@pytest.fixture(scope="module")
def run(design):
    return ob.simulate(design, horizon=4)


def worst(run, count):
    late = np.sqrt(np.mean(run.error[len(run) // 2 :] ** 2, axis=0))
    return [run.names[index] for index in np.argsort(-late)[:count]]


def test_a_run_prints_its_worst_states_and_writes_all(run, tmp_path):
    lines = repr(run).splitlines()
    assert [line.split()[0] for line in lines[2:12]] == worst(run, 10)
    assert f"10 of {STATES}" in lines[12] and len(lines) < 16
    norm = np.linalg.norm(run.error, axis=1)
    assert f"RMS of {np.sqrt(np.mean(norm**2)):.4g}," in lines[13]
    assert (norm <= run.envelope).all()
    run.to_csv(tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == ["t", *run.names]
    assert np.array_equal(np.array(rows, float)[:, 1:], run.estimate)


def test_each_row_keeps_its_own_deviation_and_known_states_come_first(run):
    std = np.tile(np.arange(STATES) + 0.5, (len(run), 1))
    partly = replace(run, std=std, log=replace(run.log, truth={"w20": run.log.truth["w20"]}))
    rows = [line.split() for line in repr(partly).splitlines()[2:12]]
    assert [row[0] for row in rows] == ["w20", *run.names[:9]]
    assert [float(row[2]) for row in rows] == [run.names.index(row[0]) + 0.5 for row in rows]


def test_the_plot_has_the_worst_states_and_a_dot_for_each(design, run):
    *panels, overview, _ = run.plot().axes
    assert [axes.get_ylabel() for axes in panels] == 2 * worst(run, 5)
    errors, bounds = (line.get_ydata() for line in overview.lines)
    assert errors == pytest.approx(list(run.rmse_between(2).values()))
    assert bounds == pytest.approx(list(design.rms_bounds.values()))


def test_notes_on_every_sensor_are_condensed(design, run):
    y = run.log.y.copy()
    y[100], y[200] = np.nan, 50
    replayed = ob.replay(design, {"t": run.t} | dict(zip(run.log.output_names, y.T, strict=True)))
    text, outputs = " ".join(replayed.notes), y.shape[1]
    assert f"In all, {outputs} of {y.size:,} measurements are missing" in text
    assert text.count("gross outlier at t = 2.") == text.count("The measured ") == 3
    assert len(replayed.left_domain["output"]) == outputs and len(text) < 2500


def test_condensing_keeps_the_earliest_and_counts_the_rest():
    sentences = {f"x{k}": f"x{k} left." for k in range(20)}
    found = condensed(sentences, "Later {names}.", {f"x{k}": -k for k in range(20)})
    assert found[:3] == ["x19 left.", "x18 left.", "x17 left."]
    assert found[3] == "Later x16, x15, x14, x13, x12, x11, x10, x9 and 9 more."
    assert largest({"a": np.nan, "b": 0.0, "c": np.inf, "d": 0.0}, 4) == ["c", "b", "d", "a"]


def test_the_report_is_short_and_folds_the_rest_away(design, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EKF_STATES", 60)  # so that the guard is left out, as at 500
    comparison = ob.compare(design, horizon=1, baselines=[])
    errors = comparison.scores["polytopic"].rmse_by_name
    assert re.search(rf"worst 8 of {STATES} +{max(errors, key=errors.get)} ", repr(comparison))
    comparison.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    shown = re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)
    assert shown.count("<tr>") < 12 and shown.count("<mtr>") == 8
    assert "no further designs" in shown and page.count("<tr>") > STATES
    assert all(f"{name}&#x27; = " in page for name in design.model.state_names)


def test_a_model_and_its_bounds_print_their_first_entries(design):
    model = design.model
    assert len(repr(model)) < 4000 and f"and {STATES - 8} more" in repr(model)
    assert model._repr_latex_() is None
    found = ob.bounds(model)
    entries = np.count_nonzero((found.jacobian.lower != 0) | (found.jacobian.upper != 0))
    assert f"first 8 of {entries} rows" in repr(found) and "Lipschitz, f" in repr(found)
    assert len(repr(found).splitlines()) < 50 and found._repr_html_().count("<tr>") < 50


def test_the_gains_of_the_inputs_alone_are_not_offered_as_a_bound():
    lags = {f"x{i}": f"u - x{i}" for i in range(13)}
    text = " ".join(repr(ob.design(ob.Model(lags, ["x0"], inputs=["u"]), decay=0.5)).split())
    assert re.search(r"leaves out errors in u\. - On top of that, .* sup\|d\(u\)\|\.", text)
    assert "One by one" not in text


def test_the_export_has_a_short_header_and_self_test(design, build, tmp_path):
    header, code, selftest = ob.export(design, tmp_path, dt=0.01).files
    assert "d51' = w51" in code.read_text() and "d51' =" not in header.read_text()
    assert f"at the end of {code.name}" in header.read_text()
    assert b"passed, 190 samples" in output_of(build(code, selftest))
