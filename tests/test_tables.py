"""Tables, against NumPy's and SciPy's interpolation."""

import pickle
import shutil

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from c_programs import output_of
from compiled import NAMES, evaluator
from hypothesis import given, settings
from hypothesis import strategies as st
from obsynth.symbolic.language.parser import parse
from obsynth.symbolic.language.printing import to_text
from obsynth.symbolic.ranges.enclosures import slope_range, value_range
from scipy import interpolate
from scipy.integrate import solve_ivp

X, Y = NAMES.values()
REALS = ["casadi", "double", "float"] if shutil.which("cc") else ["casadi"]
KNOTS, VALUES = [-1, 0, 0.1, 0.7, 2, 2.5], [1, -2, 0.5, 0.5, 3, 7]
GRID = [-1, 0.2, 1, 2], [0, 0.5, 2], [[0, 1, 3], [2, -1, 0], [1, 1, 4], [5, 0, 2]]


def curve(kind, knots, values):
    if kind == "pchip":
        return interpolate.PchipInterpolator(knots, values)
    return interpolate.PPoly.from_spline(interpolate.make_interp_spline(knots, values, k=1))


@pytest.mark.parametrize("real", REALS)
def test_values_and_slopes_are_scipys_and_the_ends_are_held(real):
    doubled = [2 * value for value in VALUES]
    call = evaluator(f"y*interp(x, {KNOTS}, {VALUES}) + x*pchip(y, {KNOTS}, {doubled})", real)
    first, second = curve("interp", KNOTS, VALUES), curve("pchip", KNOTS, doubled)
    for x, y in [*np.random.default_rng(0).uniform(-2, 3.5, (60, 2)), (-1, 2.5), (2.5, -1)]:
        a, b = np.clip([x, y], -1, 2.5)
        slopes = y * first(a, 1) * (a == x) + second(b), first(a) + x * second(b, 1) * (b == y)
        error = 1e-4 if real == "float" else 1e-12
        assert call(x, y) == pytest.approx([y * first(a) + x * second(b), *slopes], abs=error)
    assert np.isnan(call(np.nan, 1)[0])


@pytest.mark.parametrize("real", REALS)
def test_a_table_of_two_arguments_is_bilinear(real):
    call = evaluator("interp2(x, y, {}, {}, {})".format(*GRID), real)
    scipy = interpolate.RegularGridInterpolator(GRID[:2], GRID[2])
    for point in np.random.default_rng(0).uniform(-1.5, 2.5, (60, 2)):
        here, *moved = scipy(np.clip(point + 1e-7 * np.eye(3, 2, -1), [-1, 0], [2, 2]))
        assert call(*point) == pytest.approx([here, *((moved - here) / 1e-7)], abs=1e-5)


@settings(max_examples=30)
@given(
    st.sampled_from(["interp", "pchip"]),
    st.dictionaries(st.integers(-30, 30), st.integers(-9, 9), min_size=2, max_size=12),
    st.data(),
)
def test_slope_bounds_between_two_knots_are_exact(kind, points, data):
    tenths, values = map(list, zip(*sorted(points.items()), strict=True))
    knots = [tenth / 10 for tenth in tenths]
    ends = sorted(data.draw(st.sets(st.sampled_from(tenths), min_size=2, max_size=2)))
    box = {X: tuple(sp.Rational(end, 10) for end in ends)}
    table, scipy = parse(f"{kind}(x, {knots}, {values})", NAMES), curve(kind, knots, values)
    assert parse(to_text(table), NAMES) == table == pickle.loads(pickle.dumps(table))
    places = [knot + side for knot in knots for side in (-1e-12, 1e-12)]
    places += list(scipy.derivative(2).roots()) if kind == "pchip" else []
    inside = [place for place in places if ends[0] / 10 + 1e-13 < place < ends[1] / 10 - 1e-13]
    for order, found in enumerate((value_range(table, box), slope_range(table, X, box))):
        taken = scipy(inside, order)
        assert (found.lo, found.hi) == pytest.approx((taken.min(), taken.max()), abs=1e-7)


def test_a_monotone_table_has_no_slope_below_zero():
    table = parse("pchip(x, [0, 0.1, 0.3, 1, 2], [0, 0.7, 0.7, 0.8, 5])", NAMES)
    assert slope_range(table, X, {X: (-sp.oo, sp.oo)}).lo == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("interp(x, [0, 1, 1], [1, 2, 3])", "knot 1 twice, in places 2 and 3"),
        ("pchip(x, [0, 2, 1], [1, 2, 3])", "must increase, but 1 follows 2"),
        ("interp(x, [0, 1], [1, 2, 3])", "2 knots, but 3 values"),
        ("interp(x, [0], [1])", "at least two"),
        ("interp(x, [0, y], [1, 2])", "numbers and fixed parameters"),
        ("interp(x, [0 1], [1 2])", "commas"),
        ("interp(x, 'file.csv')", "Only a model file"),
        ("interp(x)", r"write interp\(x, \["),
        ("interp(x, [0, 1e-300], [0, 1e300])", "too large"),
        ("interp2(x, y, [0, 1], [0, 1], [[1, 2], [3]])", "unequal length"),
        ("sin([0, 1])", "not a value"),
    ],
)
def test_a_bad_table_is_refused_by_its_fault(text, words):
    with pytest.raises(ob.InputError, match=words):
        parse(text, NAMES)


@pytest.mark.parametrize(
    ("degree", "values"), [(1, [0, 0.3, 0.4, 2, 2, 7]), (2, VALUES), (3, VALUES)]
)
def test_a_spline_from_sympy_is_a_table(degree, values):
    knots = [0, 0.3, 0.4, 1, 2, 2.5]
    spline = sp.interpolating_spline(degree, X, knots, values)
    model = ob.Model({X: -X}, {"v": spline}, domain={X: (0, 2.5)})
    places = np.linspace(0, 2.5, 23)
    wanted = [float(spline.subs(X, place)) for place in places]
    assert sp.lambdify(X, model.h[0])(places) == pytest.approx(wanted, abs=1e-9)
    assert len(ob.bounds(model).terms) == 1


@pytest.mark.parametrize(
    ("count", "form"),
    [(100, "{w}*clip(x - {k}, 0, 1.5)"), (20, "{w}*max(0, {k} - 2*x)"), (20, "{w}*abs(x - {k})/3")],
)
def test_a_long_flat_sum_of_kinks_is_one_term(count, form):
    text = " + ".join(form.format(w=k % 7 - 2.5, k=k) for k in range(count))
    places = np.arange(-3, count + 3, 0.25)
    wanted = eval(text, {"clip": np.clip, "max": np.maximum, "x": places})
    model = ob.Model({"x": "-x"}, {"v": text})
    assert sp.lambdify(X, model.h[0])(places[::9]) == pytest.approx(wanted[::9])
    found, slopes = ob.bounds(model), np.diff(wanted) * 4
    assert len(found.terms) == 1
    ends = found.output_jacobian.lower.item(), found.output_jacobian.upper.item()
    assert ends == pytest.approx((slopes.min(), slopes.max()))


def from_file(folder, call, content):
    (folder / "ocv.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "m.toml").write_text(f'[dynamics]\nx = "-x"\ny = "-y"\n[outputs]\nv = "{call}"\n')
    return ob.load_model(folder / "m.toml")


@pytest.mark.parametrize(
    ("columns", "content"),
    [
        ("", "0,3\n0.5,3.7\n1,4.2\n"),
        ("", "charge volts\n1  4,2\n0,5  3,7\n0  3\n"),
        (
            ", 'soc', 'U'",
            "Cell 7\r\n\r\nU (V);n;SOC\r\nV;;-\r\n3;a;0\r\n3,7;b;0,5\r\n4,2;c;1\r\n;;\r\n",
        ),
        (", 3, 1", '# log\n"3"\t9\t0\n# again\n3.7\t9\t.5\n42e-1\t9\t1\nend'.encode("utf-16")),
    ],
)
def test_a_file_gives_its_numbers_to_the_model(tmp_path, columns, content):
    model = from_file(tmp_path, f"2*interp(sin(x), 'ocv.csv'{columns})", content)
    (tmp_path / "ocv.csv").unlink()
    wanted = parse("2*interp(sin(x), [0, 0.5, 1], [3, 3.7, 4.2])", NAMES)
    assert ob.Model(**model.to_dict()).h[0] == wanted


def test_a_grid_file_has_a_row_for_each_knot_of_the_first_argument(tmp_path):
    model = from_file(tmp_path, "interp2(x, y, 'ocv.csv')", ",40,25,0\n1,6,5,4\n0,3,2,1\n")
    assert model.h[0] == parse("interp2(x, y, [0, 1], [0, 25, 40], [[1, 2, 3], [4, 5, 6]])", NAMES)


@pytest.mark.parametrize(
    ("source", "content", "words"),
    [
        ("'ocv.csv'", "a,b,c\n0,1,2\n1,2,3\n", "2 columns, not 3"),
        ("'ocv.csv', 'soc', 'volt'", "soc,volts\n0,1\n1,2\n", "Did you mean 'volts'"),
        ("'ocv.csv'", "0,\n1,2\n2,3\n", "line 1: a cell is empty"),
        ("'ocv.csv'", "0,1\n1,n/a\n2,3\n", "line 2: 'n/a'"),
        ("'ocv.csv'", "0\t1\n1,000\t2\n", "decimals or thousands"),
        ("'ocv.csv', 1, 2", "a,b\n0,5,3,7\n1,0,4,2\n", "more cells than the header"),
        ("'ocv.csv'", "0,1\n2,2\n1,3\n", "must increase"),
        ("'other.csv'", "", "cannot read"),
        ("'../ocv.csv'", "", "outside the model's folder"),
    ],
)
def test_a_bad_file_is_refused_by_its_fault(tmp_path, source, content, words):
    with pytest.raises(ob.InputError, match=words):
        from_file(tmp_path, f"interp(x, {source})", content)


def test_a_thousand_points_are_one_term_and_a_search_in_c(tmp_path, build):
    knots = np.linspace(0, 1, 1000)
    values = 3 + knots + 0.1 * np.sin(5 * knots)
    table = f"interp(z, {knots.tolist()}, {values.tolist()})"
    model = ob.Model({"z": "-0.01*z"}, {"V": table}, domain={"z": (0, 1)})
    [term], slopes = ob.bounds(model).terms, np.diff(values) / np.diff(knots)
    assert (term.slopes[0].lower, term.slopes[0].upper) == pytest.approx((min(slopes), max(slopes)))
    ob.design(model, method="polytopic", decay=1).save(tmp_path / "design.json")
    made = ob.export(tmp_path / "design.json", tmp_path, dt=0.01, precision="single")
    _, code, selftest = made.files
    assert code.read_text().count(" < ") < 100
    assert b"passed" in output_of(build(code, selftest))


def test_the_battery_keeps_to_its_certificate_and_the_mhe_solves_its_kinks(root):
    volts = [3.0, 3.45, 3.55, 3.61, 3.65, 3.70, 3.79, 3.88, 3.97, 4.07, 4.19]
    design = ob.design(root / "tests/field/battery2rc.toml", method="polytopic", decay=0.002)
    t = np.arange(3000.0)

    def rate(_, x):
        return [-2.5 / 9000, -x[1] / 20 + 2.5 / 2000, -x[2] / 300 + 2.5 / 20000]

    x = solve_ivp(rate, (0, 3000), [0.95, 0, 0], t_eval=t, rtol=1e-10, atol=1e-12).y.T
    V = np.interp(x[:, 0], np.linspace(0, 1, 11), volts) - x[:, 1] - x[:, 2] - 0.015 * 2.5
    log = {"t": t, "I": np.full_like(t, 2.5), "V": V}
    error = np.linalg.norm(ob.replay(design, log, x0=[-0.5, 0, 0]).estimate - x, axis=1)
    assert (error <= design.certificate.envelope(t, error[0])).all()
    assert error[-1] < 0.01 * error[0]
    comparison = ob.compare(design, horizon=150)
    assert "failed" not in str(comparison)
