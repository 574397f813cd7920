"""Instruments' files, binary formats, factors, and logs that are merged."""

import datetime as dt
import math
import struct
import sys
import time
import zipfile
import zlib
from pathlib import Path

import numpy as np
import obsynth
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth import InputError, read_log
from obsynth.numeric.logs import binary, merging

FILES = Path(__file__).parent / "logs"
ONE = obsynth.Model({"x": "-x"}, {"y": "x"})
DRIVEN = obsynth.Model({"x": "u - x"}, {"y": "x"}, inputs=["u"])
T, Y = [0, 0.1, 0.2], [1.5, 1.4, 1.3]
NAN = math.nan


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(content, name="log.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def assert_clean(log, start=0.0):
    np.testing.assert_allclose(log.t, np.add(T, start), rtol=3e-16, atol=1e-12)
    assert log.y.ravel().tolist() == Y


@pytest.mark.parametrize(
    ("name", "options", "start"),
    [
        ("short-rows.csv", {}, 0),
        ("rigol.csv", {"dt": 0.1}, 0),
        ("rigol.csv", {}, 0),
        ("labview.lvm", {"columns": {"t": "X_Value"}}, 0),
        ("labview.lvm", {}, 0),
        ("labview.lvm", {"columns": {"t": "X_Value"}, "skip_rows": 22}, 0),
        ("settings-block.txt", {}, 0),
        ("px4-microseconds.csv", {"time_unit": "us"}, 20),
        ("px4-microseconds.csv", {"scale": {"t": 1e-6}}, 20),
        ("rostopic.csv", {"columns": {"t": "%time", "y": "field.data"}, "time_unit": "ns"}, 1.7e9),
        ("numeric-labels.csv", {"columns": {"t": "number:1", "y": "number:2"}}, 0),
        ("numeric-labels.csv", {"columns": {"y": "label:1"}}, 0),
    ],
)
@pytest.mark.parametrize("end", ["\n", ""])
def test_instruments_files(name, options, start, end):
    text = (FILES / name).read_text().rstrip("\n") + end
    assert_clean(read_log(written(text), ONE, **options), start)


def lvm(*segments, columns="No", labels="y\tother", steps="0.1\t0.1"):
    """A segment is its Time, its X0 and its rows."""
    text = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nMulti_Headings\tYes\n"
        f"X_Columns\t{columns}\n***Start_Special***\n1\t2\t3\n***End_Special***\n"
        "***End_of_Header***\t\n"
    )
    for clock, start, rows in segments:
        text += f"\t\nChannels\t2\t\t\nSamples\t{len(rows)}\t{len(rows)}\t\n"
        text += f"Date\t2024/01/15\t2024/01/15\nTime\t{clock}\t{clock}\nY_Unit_Label\tmV\tV\n"
        text += f"X_Dimension\tTime\tTime\nX0\t{start}\t{start}\nDelta_X\t{steps}\n"
        text += f"***End_of_Header***\t\t\t\nX_Value\t{labels}\tComment\n" + "\n".join([*rows, ""])
    return text


ROWS = ["\t1.500\t7", '\t1.400\t7\ta 5" pipe', "\t1.300\t7"]
NOON = "12:00:00.2500000000000000001"
FORMS = {
    "no X values": lvm((NOON, 0, ROWS)),
    "X0 goes on": lvm((NOON, 0, ROWS[:2]), (NOON, 0.2, ROWS[2:])),
    "X0 starts again": lvm((NOON, 0, ROWS[:2]), ("12:00:00.45", 0, ROWS[2:])),
    "a header for each sample": lvm(
        *((f"12:00:0{t}", 0, [row]) for t, row in zip(T, ROWS, strict=True)), steps="1.0\t1.0"
    ),
    "X values": lvm((NOON, 0, ["0\t1.5\t7", "0.1\t1.4\t7"]), (NOON, 0, ["0.2\t1.3\t7"])),
    "X values for each channel": lvm(
        (NOON, 0, [f"{k}\t7\t{T[k]}\t{Y[k]}" for k in range(3)]), labels="other\tX_Value\ty"
    ),
    "cut off": lvm((NOON, 0, ROWS)) + "\t1.",
}
FORMS |= {f"{name}, decimal commas": text.replace(".", ",") for name, text in FORMS.items()}
FORMS |= {
    "commas between cells": lvm((NOON, 0, ROWS)).replace("\t", ","),
    "numbered samples": "X,y,Start,Increment,\nSequence,Volt,-2e-1,1e-1\n2,1.5,\n3,1.4,\n4,1.3,\n",
    "a table of settings": "Step,Time,Mode\n1,10,2\n2,60,3\n\nt,y\n0,1.5\n0.1,1.4\n0.2,1.3\n",
    "sections": "[Steps]\nStep;Time\n1;10\n[Data]\nt;y\n0;1,5\n0,1;1,4\n0,2;1,3\n",
    "a tilde": "~Cycler 2\n~\n~Time[s]\tLine\ty[V]\n0\t1\t1.5\n.1\t1\t1.4\n.2\t1\t1.3\n",
    "test time and date": "Date Time,Test Time (s),y\n"
    + "".join(f"09/20/2024 08:32:34,{t},{y}\n" for t, y in zip(T, Y, strict=True)),
    "days and a clock": "Test Time\ty\n0d 23:59:59.9\t1.5\n1d 00:00:00\t1.4\n1d 00:00:00.1\t1.3\n",
    "a slow sensor in the last column": "t,y,temp\n0,1.5,20\n0.1,1.4\n0.2,1.3\n",
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form):
    assert_clean(read_log(written(FORMS[form]), ONE))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ((FILES / "px4-microseconds.csv").read_text(), {}, "--time-unit"),
        ("timestamp,y\n1700000000,1\n1700004001,1\n1700008000,1\n", {}, "--time-unit"),
        ((FILES / "numeric-labels.csv").read_text(), {"columns": {"t": 1, "y": 2}},
         "ambiguous.*t=label:1 or t=number:1"),
        (lvm((NOON, 0, ROWS), steps="0.1\t0.2"), {"truth": {"x": "other"}}, "differ in Delta_X"),
        (lvm((NOON, 0, ROWS), (NOON, 0, ROWS)), {}, "backwards"),
        (lvm((NOON, 0, [ROWS[0], "oops\t1\t2", ROWS[1]])), {}, "line 22 is no sample"),
        (lvm((NOON, 0, ROWS[:1]), steps="1\t1") + "\t1.4\t7\n", {}, "--log-dt"),
        (lvm((NOON, 0, ROWS)).replace("Time\tTime", "Hz\tHz"), {}, "no column for 't'"),
        ("t,y,T\n" + "".join(f"{k},1,20\n" for k in range(20)) + "20,20\n21,1,20\n", {},
         "line 22 has 2 cell"),
        ("t y T\n0 1 20\n1 20\n2 1 20\n", {}, "line 3 has 2 cell"),
        ("Time, s,y,other\n0,1.5,7\n1,1.4,7\n", {}, "line 2 has 3 cell"),
        ("junk\njunk\nt,y\n0,1\n1,x\n", {"skip_rows": 2}, "line 5"),
        ("t,y\n0,1\n", {"skip_rows": 9}, "empty after line 9"),
        ("t,y\n0,1\n", {"skip_rows": -1}, "whole number"),
        ("t,y\n0,1\n", {"sheet": "a"}, "for workbooks"),
        ("t,y\n0,1\n", {"scale": {"x": 2}}, "unknown signal or column in use 'x'"),
        ("t,y\n0,1\n", {"scale": {"y": 0}}, "other than zero"),
        ("t,y\n0,1\n", {"scale": {"y": "much"}}, "--scale"),
        ("t,y\n0,1\n", {"scale": {"t": 2}, "time_unit": "ms"}, "not both"),
    ],
)  # fmt: skip
def test_what_could_be_misread_is_refused(content, options, message):
    with pytest.raises(InputError, match=message):
        read_log(written(content), ONE, **options)


def test_slow_logs_in_seconds_and_frames_with_numbered_labels_are_read():
    for label, step in (("t", 12345), ("time", 1000), ("timestamp", 3600), ("timestamp", 10)):
        assert read_log({label: [0, step], "y": [1, 2]}, ONE).t[1] == step
    assert_clean(read_log({0: T, 1: Y}, ONE, columns={"t": 0, "y": 1}))


def test_settings_beside_the_samples():
    text = "Length,3,,0,1.5,\nSource,CH1,,0.1,1.4,\n,,,0.2,1.3,\n"
    assert_clean(read_log(written(text), ONE, columns={"t": 4, "y": 5}))


def test_any_number_of_lines_can_be_passed_over():
    text = f"t,y,{'-' * 500}\n5,6\n" * 3000 + "t,y\n0,1.5\n0.1,1.4\n0.2,1.3\n"
    assert_clean(read_log(written(text), ONE, skip_rows=6000))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("mA", 1e-3), ("µV", 1e-6), ("deg/s", math.pi / 180), ("Degrees", math.pi / 180),
     ("RPM", math.pi / 30), ("km/h", 1 / 3.6), ("kPa", 1e3), ("mA.h", 1e-3), ("%", 0.01)],
)  # fmt: skip
def test_the_note_on_a_unit_gives_a_factor_that_works(unit, factor):
    log = {"t": T, f"y ({unit})": Y}
    advice = read_log(log, ONE).notes[-1].split("'")[1].removeprefix("y=")
    scaled = read_log(log, ONE, scale={"y": advice})
    np.testing.assert_allclose(scaled.y.ravel(), np.multiply(Y, factor), rtol=1e-15)
    assert not any("convert" in note for note in scaled.notes)


def test_factors():
    for name in ("I", "I/mA"):
        log = read_log(FILES / "milliamps.csv", "battery", scale={name: 0.001})
        assert log.u.tolist() == [[-0.9]] * 3
    assert read_log(log, "battery", scale={"I": -1}).u[0] == 0.9 == -log.u[0]
    measured = obsynth.Model({"x": "-x"}, ["x"])
    table, truth = {"t": T, "x": Y, "ref": Y}, {"x": "ref"}
    log = read_log(table, measured, truth=truth, scale={"x": 2})
    assert (log.y[0], log.truth["x"][0]) == (3, 1.5)
    assert read_log(table, measured, truth=truth, scale={"ref": 2}).truth["x"][0] == 3
    assert len(read_log({"t": T, "y (kg)": Y}, ONE).notes) == 1


def test_inputs_are_held_between_their_samples():
    log = read_log(FILES / "interleaved.csv", "pendulum")
    assert log.u.ravel().tolist() == [0.1, 0.1, 0.2, 0.3, 0.3]
    assert "held through 2 row(s) without a sample of it, for at most 0.01 s" in log.notes[0]
    u = np.array([NAN, 1, NAN])
    log = read_log({"t": T, "u": u, "y": Y}, DRIVEN)
    assert (log.t.tolist(), log.u.tolist(), np.isnan(u).sum()) == (T[1:], [[1], [1]], 2)
    assert "first 1 row(s) are left out" in log.notes[1]


TICKS = st.lists(st.integers(0, 30), max_size=20).map(lambda ticks: sorted([15, *ticks]))


@given(driven=TICKS, measured=TICKS)
def test_a_merge_equals_one_done_by_hand(monkeypatch, driven, measured):
    monkeypatch.setattr(merging, "_ROWS", 7)

    def keyed(ticks):
        return {(tick, ticks[:row].count(tick)): row for row, tick in enumerate(ticks)}

    u, y, rows = keyed(driven), keyed(measured), []
    for key in sorted(u.keys() | y.keys()):
        if key in u or rows:
            rows.append((key[0] / 10, u[key] if key in u else rows[-1][1], y.get(key, NAN)))
    logs = [
        {"t": np.multiply(driven, 0.1), "u": range(len(driven))},  # 3 * 0.1 is not 0.3
        {"time_ms": np.multiply(measured, 100), "y": range(len(measured))},
    ]
    for order in (logs, logs[::-1]):
        log = read_log(order, DRIVEN)
        np.testing.assert_allclose(np.column_stack([log.t, log.u, log.y]), rows, rtol=1e-15)


def test_merged_timestamps_share_a_clock_and_parts_are_joined():
    u = written("time,u\n31.01.2024 23:59:59.75,1\n01.02.2024 00:00:02,2\n", "u.csv")
    late = written("time,y\n2024-02-01 00:00:01,4\n", "late.csv")
    early = {"when": np.array(["2024-02-01T00:00:00.5"], "datetime64[ms]"), "y": [3]}
    log = read_log([late, early, u], DRIVEN)
    assert (log.t.tolist(), log.u.ravel().tolist()) == ([0, 0.75, 1.25, 2.25], [1, 1, 1, 2])
    np.testing.assert_array_equal(log.y.ravel(), [NAN, 3, 4, NAN])
    zoned = [{"t": ["2024-01-01 12:00:00+02:00", "2024-01-01 12:00:02+02:00"], "u": [1, 2]}]
    zoned += [{"t": ["2024-01-01 10:00:01Z"], "y": [1]}]
    assert read_log(zoned, DRIVEN).t.tolist() == [0, 1, 2]
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"y": [1]}, pd.DatetimeIndex(["2024-01-01 11:00:01"], tz="Europe/Berlin"))
    assert read_log([zoned[0], frame], DRIVEN).t.tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="time zone"):
        read_log([u, frame], DRIVEN)


def test_a_state_is_not_scored_against_one_of_two_columns_with_its_name():
    logs = [{"t": T, "u": Y, "x": T}, {"t": T, "y": Y, "x": Y}]
    assert not read_log(logs, DRIVEN).truth
    assert read_log(logs, DRIVEN, truth={"x": "log2:x"}).truth["x"].tolist() == Y


def test_each_merged_log_keeps_its_own_unit_and_labels():
    a = written("timestamp,value\n1000000,1\n1200000,2\n", "a.csv")
    b = written("time (ms),value\n1100,7\n", "b.csv")
    log = read_log([a, b], DRIVEN, columns={"u": "a.csv:value", "y": "b:2"}, time_unit="us")
    assert (log.t.tolist(), log.u.ravel().tolist(), log.y[1]) == ([1, 1.1, 1.2], [1, 1, 2], 7)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ({"t": [5, 6], "y": [1, 2]}, {}, "do not overlap"),
        ({"t": T, "y": Y, "u": Y}, {}, "both have a column for u.*--map u=log1:COLUMN"),
        ({"t": ["10:00:00"], "y": [1]}, {}, "cannot be merged"),
        ({"y": Y}, {}, "log2: no column for 't'"),
        ({"t": T, "z": Y}, {}, "no column for 'y'"),
        ({"t": T, "z": Y}, {"columns": {"y": "u", "u": "u"}}, "log2: no column is used"),
        ({"t": T, "y": Y}, {"columns": {"y": "w"}}, "log2: there is no column 'w'"),
        ({"t": T, "y": Y}, {"dt": 1}, "merged by their time"),
    ],
)
def test_logs_that_cannot_be_merged(other, options, message):
    with pytest.raises(InputError, match=message):
        read_log([{"t": T, "u": Y}, other], DRIVEN, **options)


def test_the_command_line_merges_and_scales(cli, designed):
    designed("battery").save("design.json")
    written("rig 7\nt,I/mA\n0,-900\n2,-500\n", "i.csv")
    written("rig 7\nt,V\n0,4\n1,4\n2,4\n", "v.csv")
    options = ("--skip-rows", "1", "--scale", "I=1/1000", "--json")
    result = cli("replay", "design.json", "i.csv", "v.csv", *options)
    whole = obsynth.replay("design.json", {"t": [0, 1, 2], "I": [-0.9, -0.9, -0.5], "V": [4] * 3})
    assert list(result.data["estimate"].values()) == whole.estimate[-1].tolist()
    assert cli("replay", "design.json", "i.csv", "v.csv", "-o", "v.csv").returncode == 2
    for words in (
        ("design.json", "--log", "i.csv", "--log", "v.csv"),
        ("--log", "i.csv", "v.csv", "design.json"),
    ):
        assert cli("compare", *words, "--baselines", "ekf", *options).returncode == 0
    assert "MODEL" in cli("compare", "--log", "v.csv").stderr
    assert "Give the log" in cli("compare", "battery", "--scale", "I=2").stderr


def workbook(**sheets):
    """A sheet is a list of rows, or the XML of its rows."""

    def cell(column, row, value):
        place = f"{column}{row}"
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        if isinstance(value, dt.datetime):
            days = (value - dt.datetime(1899, 12, 30)) / dt.timedelta(1)
            return f'<c r="{place}" s="1"><v>{days}</v></c>'
        return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'

    with zipfile.ZipFile("log.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        listing, links = "", ""
        for name, rows in sheets.items():
            listing += f'<sheet name="{name}" r:id="{name}"/>'
            links += f'<Relationship Id="{name}" Target="worksheets/{name}.xml" Type="worksheet"/>'
            if not isinstance(rows, str):
                cells = (map(cell, "ABCD", [n] * 4, row) for n, row in enumerate(rows, 1))
                rows = "".join(f"<row>{''.join(row)}</row>" for row in cells)
            archive.writestr(
                f"xl/worksheets/{name}.xml", f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
            )
        archive.writestr("xl/workbook.xml", f"<workbook><sheets>{listing}</sheets></workbook>")
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        styles = '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>'
        archive.writestr("xl/styles.xml", styles)
        link = '<Relationship Target="xl/workbook.xml" Type="/relationships/officeDocument"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
    return "log.xlsx"


def test_workbooks():
    pytest.importorskip("python_calamine")
    data = [[], [None, "Rig 7"], [None, "t", "y"], *([None, *r] for r in zip(T, Y, strict=True))]
    path = workbook(notes=[["Time", "Step"], [1, 2]], empty=[], data=data)
    assert_clean(read_log(path, ONE))
    assert_clean(read_log(path, ONE, sheet="data", skip_rows=3, columns={"t": 2, "y": 3}))
    start = dt.datetime(2024, 2, 29, 23, 59, 59, 900000)
    dated = [["when", "y"], *([start + dt.timedelta(0, t), y] for t, y in zip(T, Y, strict=True))]
    assert_clean(read_log(workbook(a=dated), ONE))
    mixed = read_log(workbook(a=[["t", "y"], ["0,5", 1.234], ["1,5", None], [2, 5.678]]), ONE)
    np.testing.assert_array_equal(mixed.y.ravel(), [1.234, NAN, 5.678])
    for sheets, message in (
        ({"a": data, "b": data}, "'a', 'b' fit equally well.*--sheet"),
        ({"a": [*data, [None, 0, 1]]}, "line 7.*backwards"),
        ({"a": '<row><c r="A1"><v>1</v></c><c r="XFD1048576"><v>1</v></c></row>'}, "expands"),
    ):
        with pytest.raises(InputError, match=message):
            read_log(workbook(**sheets), ONE)


def parquet(**columns):
    arrow = pytest.importorskip("pyarrow")
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), "log.parquet")
    return "log.parquet"


def test_parquet():
    start = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
    steps = [dt.timedelta(0, t) for t in T]
    stamps = [start + step for step in steps]
    for times in (T, steps, stamps, list(map(str, stamps)), [stamp.time() for stamp in stamps]):
        assert_clean(read_log(parquet(nested=[[1], [], [2]], time=times, y=Y), ONE))
    log = read_log(parquet(t=T, u=[True, None, False], y=[1, None, 3]), DRIVEN)
    assert (log.u.ravel().tolist(), log.missing) == ([1, 1, 0], {"y": 1})
    with pytest.raises(InputError, match="holds list"):
        read_log(parquet(t=[0], y=[[1]]), ONE)
    with pytest.raises(InputError, match="cannot read it as a Parquet"):
        read_log(written(Path(parquet(t=T, y=Y)).read_bytes()[:-20]), ONE)


def new_matlab(**variables):
    """Version 7.3. A variable is a matrix, or the shape of one that is never written."""
    h5py = pytest.importorskip("h5py")
    with h5py.File("log.mat", "w", userblock_size=512) as root:
        for name, value in variables.items():
            is_shape = isinstance(value, tuple)
            options = {"shape": value, "chunks": True} if is_shape else {"data": np.array(value).T}
            item = root.create_dataset(name.replace("_", "/"), dtype=float, **options)
            item.attrs["MATLAB_class"] = np.bytes_("char" if name == "x" else "double")
    with open("log.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return "log.mat"


def test_matlab_73():
    log = read_log(new_matlab(run_t=[T], run_y=np.c_[Y], gain=[[2]], x=[[97, 98, 99]]), ONE)
    assert_clean(log)
    assert not log.truth
    square = np.c_[T, Y, [7, 8, 9]]
    assert_clean(read_log(new_matlab(data=square), ONE, columns={"t": 1, "y": 2}))
    with pytest.raises(InputError, match="expands beyond the limit of 500 MB"):
        read_log(new_matlab(t=(1, 10**10), y=(1, 10**10)), ONE)


def test_matlab_files_with_other_variables_or_one_sample():
    cell = np.empty(2, object)
    cell[:] = [{"a": 1}, np.arange(3.0)]
    scipy.io.savemat("log.mat", {"t": T, "y": Y, "setup": cell, "rig": {"setup": cell}})
    assert_clean(read_log("log.mat", ONE))
    scipy.io.savemat("log.mat", {"t": 2, "y": 1.5, "name": "a", "gains": [1, 2, 3]})
    assert read_log("log.mat", ONE).y.tolist() == [[1.5]]
    scipy.io.savemat("log.mat", {"t": 2, "y": [1, 2]})
    assert read_log("log.mat", ONE.replace(outputs={"a": "x", "b": "x"})).y.tolist() == [[1, 2]]


def test_a_missing_library_is_named_with_its_command(monkeypatch):
    for module, path, package in (
        ("python_calamine", workbook(a=[]), "python-calamine"),
        ("pyarrow", written(b"PAR1\x15\4"), "pyarrow"),
        ("h5py", written(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "a.mat"), "h5py"),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=f"pip install {package}"):
            read_log(path, ONE)


@pytest.mark.parametrize("kind", ["npz", "mat", "xlsx", "parquet"])
def test_a_file_that_expands_too_far_is_refused(kind, monkeypatch):
    monkeypatch.setattr(binary, "MAX_BYTES", 100_000)
    zeros = {"t": np.zeros(50_000, np.uint8), "y": np.zeros(50_000, np.uint8)}
    if kind == "npz":
        np.savez_compressed("log.npz", **zeros)
    elif kind == "mat":
        scipy.io.savemat("log.mat", {"t": np.zeros(50_000)}, do_compression=True)
    elif kind == "xlsx":
        pytest.importorskip("python_calamine")
        workbook(a="<row/>" * 50_000)
    else:
        parquet(**zeros)
    with pytest.raises(InputError, match="expands beyond the limit"):
        read_log(f"log.{kind}", ONE)


def test_a_matlab_bomb_is_not_unpacked(monkeypatch):
    monkeypatch.setattr(binary, "MAX_BYTES", 10**6)
    packer = zlib.compressobj()
    start, more = (packer.compress(bytes(10**6)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "ab")
    data = start + more * 20_000  # 20 GB
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(data))
    monkeypatch.setattr(binary, "MAX_RATIO", 1)
    path, before = written(head + data, "log.mat"), time.process_time()
    with pytest.raises(InputError, match="expands"):
        read_log(path, ONE)
    assert time.process_time() - before < 5


@settings(max_examples=150)
@given(
    st.sampled_from([*FORMS.values(), (FILES / "rigol.csv").read_text()]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text(',;\t \n"#.-:019e*', max_size=4),
)
def test_a_damaged_file_gives_a_log_or_an_input_error(text, share, lost, noise):
    at = int(share * len(text))
    try:
        log = read_log(written(text[:at] + noise + text[at + lost :]), ONE)
    except InputError:
        return
    assert len(log.t) == len(log.y) > 0
    assert (np.diff(log.t) >= 0).all()
