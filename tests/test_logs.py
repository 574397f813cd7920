import io
import pickle
import zipfile

import numpy as np
import obsynth
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth import InputError, _files, read_log

#: The state v and the output V differ in letter case only.
BATTERY = obsynth.load_model("battery")
MOTOR = obsynth.Model({"w": "amps - w", "a": "w"}, {"speed": "w", "angle": "a"}, inputs=["amps"])
MAP = obsynth.Model({"x": "x/2"}, {"V": "x"}, time="discrete")

T, I, V = [0, 0.5, 2], [-1.5, 0, 1234.5], [4.175, 4.25, 4]  # noqa: E741
HEAD, BODY = "t,I,V\n", "0,-1.5,4.175\n0.5,0,4.25\n2,1234.5,4\n"
CLEAN = HEAD + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def from_file(content, model=BATTERY, name="log.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, model, **options)

    return from_file


def assert_clean(log):
    assert (log.t.tolist(), log.u.tolist(), log.y.tolist()) == (
        T,
        [[i] for i in I],
        [[v] for v in V],
    )
    assert log.t.dtype == log.u.dtype == log.y.dtype == np.float64


def timed(*times, label="time"):
    return f"{label};I;V\n" + "".join(f"{t};{i};{v}\n" for t, i, v in zip(times, I, V, strict=True))


FORMS = {
    "clean": CLEAN,
    **{repr(s): CLEAN.replace(",", s) for s in (";", "\t", "|", " ", "   ", " , ", ",\t")},
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": "".join(f'"{row}"\n'.replace(";", '","') for row in GERMAN.split()),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "exponents and minus signs": CLEAN.replace("-1.5", "−15E−1").replace("4.25", "0.425D+01"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": timed(0, 5e5, 2e6, label="Zeit [µs]").encode("cp1252"),
    "cp1251": ("Опыт 1\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Cell 7, run 3, 25 C\n\n" + CLEAN,
    "padded metadata": "Report,,\nRate,100,\n2024-03-01,,\n,,\n" + CLEAN,
    "long metadata": "".join(f"key{k},{k},ok\n" for k in range(60)) + CLEAN,
    "comments": "# a, b, c\n% 1,2,3\n" + CLEAN.replace("\n2,", "\n# pause, 1, 2\n2,"),
    "commented header": "# made by savetxt\n# " + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "units row": HEAD + "s,A,V\n" + BODY,
    "units row of dashes": HEAD + "-,-,-\n" + BODY,
    "units row with the time unit": timed(0, 500, 2000).replace("V\n", "V\n[ms];[A];[V]\n"),
    "groups above the header": "clock,source,cell\n" + CLEAN,
    "units in brackets": "Time (sec), I (A), V [V]\n" + BODY,
    "units after a mark": "t/s,I_A,V in V\n" + BODY,
    "units between spaces": "Time (s)  I (A)  V (V)\n" + BODY.replace(",", "  "),
    "header on two lines": '"Time\n(s)",I,V\n' + BODY,
    "letter case": "TIME,i,V\n" + BODY,
    "capital T": "T,I,V\n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": HEAD + BODY.replace("\n", ",\n"),
    "row numbers": ",t,I,V\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "text column": "t,I,V,note\n" + BODY.replace("\n", ',"a, 1\nb; 2"\n'),
    "repeated header": CLEAN.replace("\n2,", "\n" + HEAD + "2,"),
    "closing words": CLEAN + "End of log,,\n",
    "total row": CLEAN + "Total,1233,12.425\n",
    "unfinished last line": CLEAN + "3,1.",
    "milliseconds": timed(0, 500, 2000, label="time_ms"),
    "milliseconds in camel case": timed(0, 500, 2000, label="ElapsedMs"),
    **{
        title: f"{title}\n{timed(0, 500, 2000)}"
        for title in ("Run 7, time in ms", "# t [ms]", "Time unit:;ms;",
                      "All times are in milliseconds")
    },
    "a unit in a comment under the header": timed(0, 500, 2000).replace("V\n", "V\n# time/ms\n"),
    **{
        title: f"{title}\n{timed(*T)}"
        for title in ("US06, 30 min, filter 10 ms", "Flow in l/min; min;max",
                      "Sample time (ms): 1000", "Time in s, delays in ms",
                      "Made in the US with MS Excel at 50 Hz")
    },
    "millis": timed(0, 500, 2000, label="millis"),
    "iso": timed("2024-02-29T23:59:59", "2024-02-29T23:59:59.5", "2024-03-01T00:00:01"),
    "zones": timed("2024-03-31 01:59:59+01", "2024-03-31T00:59:59.5Z", "2024-03-31 03:00:01+0200"),
    "dotted dates": timed("01.02.2024 23:59:59", "01.02.2024 23:59:59,5", "02.02.2024 00:00:01"),
    "one open date": timed("1/2/24 11:59:59 AM", "1/2/24 11:59:59.5 AM", "1/2/24 12:00:01 PM"),
    "settled later": timed("01/12/2024 23:59:59", "01/12/2024 23:59:59.5", "01/13/2024 0:00:01"),
    "month names": timed("1-Mar-2024 10:00:00", "1-Mar-2024 10:00:00.5", "1-Mar-2024 10:00:02"),
    "times of day": timed("23:59:59", "23:59:59.500", "00:00:01"),
    "minutes and seconds": timed("00:59.0", "00:59.5", "01:01.0"),
    "durations": timed("0 days 23:59:59", "0 days 23:59:59.5", "1 days 00:00:01"),
    "unnamed timestamps": timed("10:00:00", "10:00:00.5", "10:00:02", label=""),
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Time,Current,Voltage\n" + BODY, {"columns": {"I": "current", "V": "Voltage"}},
         "no column for 'I', 'V'.*'Time', 'Current', 'Voltage'.*--map I=COLUMN --map V=Voltage"),
        (BODY, {"columns": {"t": 1, "I": 2, "V": "3"}}, "no header"),
        ("t,I,v\n" + BODY, {"columns": {"V": "v"}}, "Did you mean 'v' for V"),
        ("t,V,V\n" + BODY, {"columns": {"I": 2, "V": 3}}, "columns 2 .* and 3 .* fit 'V'"),
        (timed(0, 0.5 / 60, 2 / 60, label="Time (min)"), {"time_unit": "min"}, "counts in min"),
        ("Times in hours\n" + timed(*T), {"time_unit": "s"}, "counts in h, as line 1 says"),
        *((f"{title}\n{timed(0, 500, 2000)}", {"time_unit": "ms"}, "line 1.*suggests ms")
          for title in ("ms;A;V", "Units: ms, A, V", "Logged every 1000 ms", "Rate 1 Hz")),
        ("Rise time in ms: 3\n" + timed(*T), {"time_unit": "s"}, "line 1.*suggests ms"),
        (timed(*T, label="t_h"), {"time_unit": "s"}, "counts in h"),
        (timed(*T, label="time (ticks)"), {"time_unit": "s"}, "cannot tell the unit"),
        (timed("1/2/24 23:59:59.0", "1/2/24 23:59:59.5", "2/2/24 0:00:01.0"),
         {"time_format": "%d/%m/%y %H:%M:%S.%f"}, "line 4.*day or the month"),
        ("t\tI\tV\n0\t-1.5\t4,175\n0.5\t0\t4,250\n2\t1234.5\t4\n", None, "line 2.*--decimal"),
        ("t;I;V\n0;-1,5;4.175\n0,5;0;4.250\n2;1234,5;4\n", None, "line 2.*--decimal"),
        (("t,Ток,V\n" + BODY).encode("cp1251"), {"columns": {"I": "Ток"}, "encoding": "cp1251"},
         "no column for 'I'"),
    ],
)  # fmt: skip
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content)
    if options:
        assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# rig\n" + CLEAN.replace("0.5,0,", "\n0.5,x,"), "line 5, column 'I'"),
        ("t,I,V\n0,,1\n1,NaN,1\n", "the input I is empty or NaN in every row"),
        (CLEAN.replace("0.5,", "3,"), "line 4, column 't': time runs backwards, from 3 to 2"),
        (CLEAN.replace("0.5,", ","), "line 3, column 't': no time"),
        (CLEAN.replace("-1.5", "oops"), "line 2, column 'I': 'oops' is not a number"),
        (CLEAN.replace("4.25", "4_25"), "line 3, column 'V': '4_25' is not a number"),
        (CLEAN.replace("4.25", "inf"), "line 3, column 'V': the value is infinite"),
        (GERMAN.replace("4,25", "4.25"), "line 2, column 'V'.*decimals or thousands"),
        (GERMAN.replace("4,175", "4.175"), "line 2, column 'V'.*decimals or thousands"),
        (GERMAN.replace("1234,5", "1234.5"), "line 4, column 'I'.*decimal mark is ','"),
        (CLEAN.replace(".", ","), "line 2 has 5 cell.*semicolons"),
        (CLEAN.replace("0.5,0,", "0.5,"), "line 3 has 2 cell"),
        ("t,I,V,note\n0,1,2,a\n1,1,2,\"b\n2,1,2,c\n3,1,2,d\n", "line 3: a quote"),
        (timed(1.7e12, 1.7e12 + 500, 1.7e12 + 2000), "does not look like seconds"),
        (timed(45352.5, 45352.50001, 45352.50002), "spreadsheet"),
        (timed("10:00", "10:01", "10:02"), "hours and minutes"),
        (timed("2024-01-01 10:00:00Z", "2024-01-01 10:00:01", "x"), "line 3.*time zone"),
        ("I,V\n1,2\n", "--log-dt"),
        ("", "empty"),
        (HEAD, "no row of numbers"),
        pytest.param("1," * 2_000_000, "longer than the limit", id="long line"),
        (pickle.dumps({"t": T}), "pickle"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"MATLAB 5.0 MAT-file" + bytes(20), "cannot read it as a MATLAB"),
    ],
)  # fmt: skip
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{message}"):
        read(content)


def test_missing_samples_and_repeated_times_are_kept_and_counted(read):
    log = read("t,amps,Speed,angle\n0,1,,5\n1,1,NaN,6\n1,2,3,#N/A\n2,true,4,7\n", MOTOR)
    np.testing.assert_array_equal(log.y, [[np.nan, 5], [np.nan, 6], [3, np.nan], [4, 7]])
    assert (log.missing, log.repeated) == ({"speed": 2, "angle": 1}, 1)
    assert log.u.ravel().tolist() == [1, 1, 2, 1]
    assert "2 of 4 samples of speed are missing." in log.notes


def test_truth_comes_from_named_columns_and_from_the_names_of_states(read):
    text = "t,I,V,v,soc\n0,1,4,0.1,0.9\n1,1,4,,0.8\n"
    assert list(read(text).truth) == ["v"]
    for options in ({"truth": {"z": "soc"}}, {"columns": {"z": "SOC"}}):
        assert read(text, **options).truth["z"].tolist() == [0.9, 0.8]
    assert read(CLEAN).truth == read("t,I,V,z\n0,1,2,\n").truth == {}
    measured = obsynth.Model({"V": "I - V"}, ["V"], inputs=["I"])
    assert read(CLEAN, measured).truth == {}


def test_rows_are_counted_where_there_is_no_time(read):
    assert read("V\n1.5\n2\n", MAP).t.tolist() == [0, 1]
    assert read("I,V\n1,2\n3,4\n", dt=0.25).t.tolist() == [0, 0.25]
    assert read("V\n1,5\n2,5\n", MAP, decimal=",").y.tolist() == [[1.5], [2.5]]
    assert read('V\n1\n""\n3\n', MAP).missing == {"V": 1}
    with pytest.raises(InputError, match="line 3 is blank"):
        read("V\n1\n\n3\n", MAP)
    with pytest.raises(InputError):
        read("V\n1,5\n2,5\n", MAP)


def test_first_rows_without_a_value_are_counted_too(read):
    pair = obsynth.Model({"x": "x/2"}, {"a": "x", "b": "2*x"}, time="discrete")
    assert read("a,b\n\n,\nNaN,\n1,2\n", pair).missing == {"a": 2, "b": 2}
    assert read("a,b\n-,-\n1,2\n", pair).missing == {"a": 0, "b": 0}
    assert read("\nNaN\n1\n", MAP, columns={"V": 1}).missing == {"V": 1}
    assert read('V\n""\n1\n', MAP).missing == {"V": 1}


def test_a_unit_of_time_is_never_ignored(read):
    with pytest.raises(InputError, match="is in seconds"):
        read("I,V\n1,2\n3,4\n", dt=10, time_unit="ms")
    with pytest.raises(InputError, match="holds timestamps"):
        read(FORMS["iso"], time_unit="min")


def test_scaled_units_and_gaps_in_time_are_pointed_out(read):
    assert "I is logged in mA, and is not converted." in read(HEAD + "s,mA,V\n" + BODY).notes
    assert "logged in mV" in read("t,I,cell_mV\n" + BODY, columns={"V": "cell_mV"}).notes[0]
    log = read(HEAD + "".join(f"{1.7e9 + t},1,2\n" for t in (0, 0.5, 1, 31, 31.5)))
    assert "longest is 30 s from t = 1700000001," in log.notes[0]
    assert "t from 1700000000 to 1700000031.5" in repr(log)


def test_a_log_that_was_built_by_hand_is_checked():
    names = ("I",), ("V",)
    assert_clean(read_log(obsynth.Log(T, I, V, *names), BATTERY))
    t, u, y = np.array(T), np.array([I]).T, np.array([V]).T
    for arrays, message in (
        ((t[::-1], u, y), "backwards"),
        ((t, u * np.nan, y), "the input I"),
        ((t, u, y[1:]), "differ in length"),
        ((t, u, y.T), "a column for each of V"),
    ):
        with pytest.raises(InputError, match=message):
            read_log(obsynth.Log(*arrays, *names), BATTERY)


def test_a_date_column_completes_times_of_day(read):
    log = read("Date,Time,I,V\n2024-03-01,10:00:00,1,2\n2024-03-03,10:00:01,1,2\n")
    assert log.t.tolist() == [0, 2 * 86400 + 1]


def test_blocks_join_without_a_seam(read, monkeypatch):
    monkeypatch.setattr(_files, "CHUNK_BYTES", 997)
    values = np.random.default_rng(0).normal(size=(2000, 2))
    rows = [f'{k},{a!r},{b!r},"é\r\n{k}"\r\n' for k, (a, b) in enumerate(values.tolist())]
    log = read("t,I,V,note\r\n" + "".join(rows))
    assert np.array_equal(np.column_stack([log.u, log.y]), values)
    rows[1500] = "7,0,0,\r\n"
    with pytest.raises(InputError, match=r"line 3002.*backwards"):
        read("t,I,V,note\r\n" + "".join(rows))


def saved(save, *arguments, **keywords):
    save(buffer := io.BytesIO(), *arguments, **keywords)
    return buffer.getvalue()


def test_numpy_and_matlab_files(read):
    named = {"t": T, "I": I, "V": V}
    assert_clean(read(saved(np.savez, **named, gain=3.0), name="log.npz"))
    assert_clean(read(saved(np.savez_compressed, t=T, u=I, y=np.c_[V]), name="log.npz"))
    assert_clean(read(saved(np.save, np.c_[T, I, V]), columns={"t": 1, "I": 2, "V": 3}))
    for contents in (named, {"run": named | {"operator": "A"}}):
        assert_clean(read(saved(scipy.io.savemat, contents, oned_as="column"), name="log.mat"))
    assert_clean(read(saved(scipy.io.savemat, named, format="4"), name="log.mat"))


def test_pickles_and_other_workbooks_are_refused(read):
    with pytest.raises(InputError, match="plain numeric arrays"):
        read(saved(np.savez, t=np.array([{}]), I=I, V=V), name="log.npz")
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as workbook:
        workbook.writestr("content.xml", "")
    with pytest.raises(InputError, match="workbook"):
        read(buffer.getvalue(), name="log.ods")


def test_arrays_and_mappings():
    assert_clean(log := read_log(np.c_[T, I, V], BATTERY))
    assert read_log(log, BATTERY) is log
    assert read_log(log, MAP).y.ravel().tolist() == V
    assert_clean(read_log(np.c_[V, T, I], BATTERY, columns={"t": 2, "I": 3, "V": 1}))
    assert_clean(read_log(np.rec.fromarrays([V, I, T], names="V,I,time"), BATTERY))
    assert_clean(read_log({"t": T, "I": list(map(str, I)), "V": V}, BATTERY))
    masked = {"t": [0, 1], "I": [True, False], "V": np.ma.array([1, 2], mask=[0, 1])}
    assert read_log(masked, BATTERY).missing == {"V": 1}
    log = read_log({"t": T, "u": I, "y": np.array([V, I]), "x": np.c_[T, V]}, MOTOR)
    assert (log.y.T.tolist(), log.truth["a"].tolist()) == ([V, I], V)


def test_data_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"I": I, "V": pd.array(V, dtype="Float64"), "note": list("abc")})
    elapsed = pd.to_timedelta(T, unit="s")
    stamps = pd.Timestamp("2024-03-31 01:59:59", tz="Europe/Berlin") + elapsed
    for index in (elapsed, stamps, pd.Index(T, name="Time")):
        assert_clean(read_log(frame.set_index(index), BATTERY))
    assert_clean(read_log(frame.assign(when=stamps), BATTERY))
    frame.loc[1, "V"] = pd.NA
    assert read_log(frame, BATTERY, dt=1).missing == {"V": 1}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"t": T, "I": I, "V": V[:2]}, {}, "differ in length"),
        ({"t": T, "I": [0, "x", 1], "V": V}, {}, r"row 2 \(index 1\), column 'I'"),
        ({"t": T, "I": I, "V": np.array(V) * 1j}, {}, "not real numbers"),
        ({"t": [], "I": [], "V": []}, {}, "no samples"),
        (np.zeros((3, 5)), {}, "by number, from 1 to 5"),
        (np.zeros((3, 3)), {"columns": {"t": 0}}, "count from 1"),
        (np.zeros((3, 3)), {"columns": {"VV": 1}}, "Did you mean 'V'"),
        (np.zeros((3, 3)), {"truth": {"V": 1}}, "--truth"),
        (np.zeros((3, 2)), {"dt": 0}, "above zero"),
        (np.zeros((3, 3)), {"time_unit": "weeks"}, "unit of time"),
        ("no-such-file.csv", {}, "cannot read"),
        (None, {}, "a log is"),
    ],
)
def test_faulty_sources_and_options(source, options, message):
    with pytest.raises(InputError, match=message):
        read_log(source, BATTERY, **options)


@settings(max_examples=400)
@given(
    st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]),
    st.integers(0, 120),
    st.integers(0, 9),
    st.text(',;\t \n"#.-:0159eéT\0', max_size=4),
)
def test_a_damaged_file_gives_a_log_or_an_input_error(tmp_path_factory, text, at, lost, noise):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes((text[:at] + noise + text[at + lost :]).encode())
    try:
        log = read_log(path, BATTERY)
    except InputError:
        return
    assert len(log.t) == len(log.u) == len(log.y) > 0
    assert np.isfinite(log.u).all()
    assert (np.diff(log.t) >= 0).all()


def test_a_recording_reads_as_numpy_reads_it(recordings):
    path = recordings / "tclab" / "steps.csv"
    columns = {"Q1": "Heater 1", "Q2": "Heater 2 (%)", "sensor1": "temperature 1", "T2": 5}
    log = read_log(path, obsynth.load_model("tclab"), columns=columns)
    expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, :5]
    assert np.array_equal(np.column_stack([log.t, log.u, log.y, log.truth["T2"]]), expected)


def test_the_command_line_names_a_missing_column(cli, designed, tmp_path):
    designed("battery").save("design.json")
    (tmp_path / "log.csv").write_text("Time (ms);Current;Voltage\n0;1;4,1\n500;1;4,1\n")
    words = ("replay", "design.json", "log.csv", "-o", "out.csv", "--map", "I=Current")
    refused = cli(*words)
    assert (refused.returncode, "--map V=Voltage" in refused.stderr) == (2, True)
    assert cli(*words, "--map", "V=Voltage").returncode == 0
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [0, 0.5]
