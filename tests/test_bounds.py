import json
import math
import random

import mpmath
import numpy as np
import obsynth
import pytest
import sympy as sp
from obsynth.symbolic.lure_form import find_structure


def model(dynamics, output="x", **options):
    return obsynth.Model(dynamics, {"out": output}, **options)


def chain(count):
    """Pendulums joined by springs, with one nonlinear term each."""
    dynamics = {}
    for i in range(count):
        pull = "".join(f" + 4*(q{j} - q{i})" for j in (i - 1, i + 1) if 0 <= j < count)
        dynamics |= {f"q{i}": f"w{i}", f"w{i}": f"-sin(q{i}) - 0.5*w{i}{pull}"}
    return model(dynamics, "q0")


def test_the_flexible_joint_has_its_textbook_constant():
    found = obsynth.bounds("flexible-joint")
    assert found.nonlinear_lipschitz == pytest.approx(3.33, rel=1e-12)
    assert found.jacobian.lower[3, 2] == pytest.approx(-19.5 - 3.33)
    assert found.jacobian.upper[3, 2] == pytest.approx(-19.5 + 3.33)
    (term,) = found.terms
    assert (term.slopes[0].lower, term.slopes[0].upper) == (-1, 1)
    assert term.sector.lower == pytest.approx(-0.217234, abs=1e-3)
    worst = max(np.linalg.norm(A, 2) for A, _ in found.vertices())
    assert worst <= found.lipschitz <= worst * (1 + 1e-10)


def test_a_shared_term_gives_two_vertices():
    found = obsynth.bounds(model({"x": "v", "v": "-sin(x - z)", "z": "w", "w": "2*sin(x - z)"}))
    assert found.vertex_count == 2
    columns = sorted(A[:, 0].tolist() for A, _ in found.vertices())
    assert columns == [[0, -1, 0, 2], [0, 1, 0, -2]]
    assert found.nonlinear_lipschitz == pytest.approx(math.sqrt(5 * 2))


def test_a_linear_model_has_one_vertex_and_its_matrix_norms():
    found = obsynth.bounds(model({"x": "-x + 4*v", "v": "-0.1*v"}, "3*x + 4*v"))
    ((A, C),) = found.vertices()
    assert (A.tolist(), C.tolist()) == ([[-1, 4], [0, -0.1]], [[3, 4]])
    assert found.lipschitz == pytest.approx(np.linalg.norm(A, 2))
    assert found.one_sided_lipschitz == pytest.approx(np.linalg.eigvalsh(A + A.T)[-1] / 2)
    assert (found.output_lipschitz, found.nonlinear_lipschitz) == (pytest.approx(5), 0)


def test_inputs_time_disturbances_and_parameters_range_too():
    found = obsynth.bounds(
        model(
            {"x": "-k*x + u*v", "v": "sin(t)*x + d*v"},
            inputs=["u"],
            disturbances=["d"],
            parameters={"k": [1, 2]},
            domain={"u": [0, 3], "d": [-0.5, 0.25]},
        )
    )
    assert found.jacobian.lower.tolist() == [[-2, 0], [-1, -0.5]]
    assert found.jacobian.upper.tolist() == [[-1, 3], [1, 0.25]]


def test_a_one_sided_slope_is_kept():
    found = obsynth.bounds(model({"x": "x - x^3"}))
    assert (found.jacobian.lower[0, 0], found.jacobian.upper[0, 0]) == (-math.inf, 1)
    assert (found.lipschitz, found.one_sided_lipschitz) == (math.inf, 1)
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (data["jacobian"]["lower"], data["lipschitz"]) == ([[None]], None)
    with pytest.raises(obsynth.InputError, match=r"Give x a range under \[domain\]"):
        found.vertices()


def test_a_monotone_coupling_has_a_finite_one_sided_constant():
    found = obsynth.bounds(model({"x": "-x - (x - v)^3", "v": "-v + (x - v)^3"}))
    assert found.one_sided_lipschitz == pytest.approx(-1)


def test_a_rotation_adds_nothing_to_the_one_sided_constant():
    found = obsynth.bounds(
        model({"x": "-x + u*v", "v": "-v - u*x"}, inputs=["u"], domain={"u": [-9, 9]})
    )
    assert found.one_sided_lipschitz == pytest.approx(-1)


def test_many_terms_get_constants_but_no_list_of_vertices():
    found = obsynth.bounds(chain(20))
    assert found.vertex_count == 2**20
    assert found.nonlinear_lipschitz == pytest.approx(1)
    hanging = found.A + sum(term.G[:40] @ term.H for term in found.terms)
    assert np.linalg.norm(hanging, 2) <= found.lipschitz <= 1.01 * np.linalg.norm(hanging, 2)
    with pytest.raises(obsynth.InputError, match=r"2\^20 vertices pass the limit of 256 MB"):
        found.vertices()
    assert "2^20" in repr(found)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("x^2", r"Give x a range under \[domain\]"),
        ("u*x", r"Give u a range under \[domain\]"),
        ("sign(sign(x) + x)", r"\[dynamics\] x: .* jumps"),
        ("1/x", r"\[dynamics\] x: 1/x has a pole"),
        ("-x + log(u)", r"log\(u\) is not defined"),
    ],
)
def test_the_command_refuses_what_has_no_bound(cli, tmp_path, row, words):
    (tmp_path / "m.toml").write_text(f'inputs = ["u"]\n[dynamics]\nx = "{row}"\n[outputs]\ny = "x"')
    result = cli("bounds", "m.toml", "--json")
    assert result.returncode == 2
    with pytest.raises(obsynth.InputError, match=words):
        obsynth.bounds(tmp_path / "m.toml")


def test_the_command_prints_bounds_and_vertices(cli):
    data = cli("bounds", "van-der-pol", "--json", "--vertices").data
    assert data["jacobian"]["lower"] == [[0, 1], [-18.5, -5.25]]
    assert data["jacobian"]["upper"] == [[0, 1], [16.5, 1]]
    assert data["vertices"] == len(data["vertex_matrices"]) == 4
    assert data["lipschitz"] == pytest.approx(np.linalg.norm([[0, 1], [-18.5, -5.25]], 2))
    text = cli("bounds", "van-der-pol", "--vertices").stdout
    assert "[-18.5, 16.5]" in text
    assert "Vertex 4" in text


def test_algebraic_equations_get_no_one_sided_constant():
    plant = obsynth.Model(
        states=["x", "z"], equations=["der(x) = -x + z", "0 = z - sin(x)"], outputs={"y": "x"}
    )
    found = obsynth.bounds(plant)
    assert found.one_sided_lipschitz == math.inf
    assert "right-hand side" in repr(found)
    assert "one-sided" not in repr(found)


def test_a_name_stays_text_in_html():
    page = obsynth.bounds(model({"x": "x if x < 0 else 0"}, name="<b>a</b>"))._repr_html_()
    assert "&lt;b&gt;a&lt;/b&gt;" in page
    assert "x &lt; 0" in page


def test_anything_but_a_model_is_refused():
    with pytest.raises(obsynth.InputError, match="expected a Model"):
        obsynth.bounds({"x": "-x"})


SHAPES = [
    *("{a}*{b}", "{a} + 2*{b}", "{a} - {b}", "{a}^2", "{a}^3", "sin({a})", "{b}*cos({a})"),
    *("tanh({a})", "{a}/(2 + {b}^2)", "{a}*abs({a})", "sat({a})", "max({a}, {b})", "exp({a}/4)"),
    *("sqrt(1 + {a}^2)", "{a}*log(z)", "{a}/z", "z^1.5", "{a}^2 if {a} < 1 else 2*{a} - 1"),
]


def random_model(chance):
    def text(depth):
        if depth == 0:
            return chance.choice(["x", "v", "z", "x", "v", "x - v", "x + 2*z", "u"])
        parts = {key: f"({text(chance.randrange(depth))})" for key in "ab"}
        return chance.choice(SHAPES).format(**parts)

    shared = [f"({text(2)})" for _ in range(3)]
    rows = [
        " + ".join(f"{chance.choice([-2, 0.5, 1])}*{part}" for part in parts)
        for parts in ([*chance.sample(shared, 2), state] for state in "vzxx")
    ]
    domain = {"x": [-1, 2], "v": [-1.5, 0.5], "z": [0.5, 2], "u": [-1, 1]}
    return model(dict(zip("xvz", rows, strict=False)), rows[3], inputs=["u"], domain=domain)


def evaluator(symbols, rows):
    function = sp.lambdify(symbols, list(rows), "mpmath")
    return lambda *point: np.array(function(*map(mpmath.mpf, point)), dtype=object)


def check_model(seed):
    chance = random.Random(seed)
    plant = random_model(chance)
    found, structure = obsynth.bounds(plant), find_structure(plant)
    states, symbols = sp.Matrix(plant.states), (*plant.states, *plant.inputs)
    arguments = [channel.H.dot(states) for channel in structure.channels]
    original = evaluator(symbols, [*plant.f, *plant.h])
    rebuilt = evaluator(
        symbols, structure.A * states + structure.offset + structure.continued(arguments)
    )
    lower = np.vstack([found.jacobian.lower, found.output_jacobian.lower])
    upper = np.vstack([found.jacobian.upper, found.output_jacobian.upper])

    def inside():
        return np.array([chance.uniform(*map(float, plant.domain[name])) for name in symbols])

    for _ in range(15):
        point, other = inside(), inside()
        other[3] = point[3]
        assert max(abs(original(*point) - rebuilt(*point))) < 1e-25
        step, rise = (other - point)[:3], (original(*other) - original(*point)).astype(float)
        assert np.linalg.norm(rise[:3]) <= found.lipschitz * np.linalg.norm(step) + 1e-12
        assert abs(rise[3]) <= found.output_lipschitz * np.linalg.norm(step) + 1e-12
        assert rise[:3] @ step <= found.one_sided_lipschitz * (step @ step) + 1e-12
        nonlinear = np.linalg.norm(rise[:3] - found.A @ step)
        assert nonlinear <= found.nonlinear_lipschitz * np.linalg.norm(step) + 1e-12
        for column in range(3):
            moved = np.where(np.arange(4) == column, other, point)
            quotients = (original(*moved) - original(*point)).astype(float) / step[column]
            assert (lower[:, column] - 1e-10 <= quotients).all()
            assert (quotients <= upper[:, column] + 1e-10).all()

    for term in structure.terms:
        continued = evaluator((*term.arguments, *plant.inputs), [term.continued(term.arguments)])
        for _ in range(15):
            point = [chance.gauss(0, chance.choice([1, 3, 1e6])) for _ in term.arguments]
            point.append(chance.uniform(-1, 1))
            for index, slope in enumerate(term.slopes):
                moved = list(point)
                moved[index] += chance.gauss(0, chance.choice([1e-3, 1, 1e6]))
                run = mpmath.mpf(moved[index]) - point[index]
                (quotient,) = (continued(*moved) - continued(*point)) / run
                assert slope.lo - 1e-20 <= quotient <= slope.hi + 1e-20


@pytest.mark.parametrize("seed", range(8))
def test_a_random_model_keeps_its_bounds_and_so_does_its_continuation_far_outside(seed):
    with mpmath.workdps(50):
        check_model(seed)
