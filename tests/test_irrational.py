"""Exact algebra on irrational constants, held against floats, and designs that need it."""

import numpy as np
import obsynth as ob
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from obsynth.symbolic.language.fields import cancels
from obsynth.symbolic.language.implicit import reduced_rows

ROOT2, ROOT3 = sp.sqrt(2), sp.sqrt(3)
ATOMS = [
    *(sp.S.Zero, sp.S.One, sp.Rational(-2, 3), ROOT2, ROOT3, sp.sqrt(6), sp.cbrt(12), sp.pi),
    *(1 / sp.sqrt(sp.pi), sp.E, sp.exp(-2), sp.exp(sp.S.Half), sp.sin(1), sp.cos(1), sp.log(2)),
]
atoms = st.sampled_from(ATOMS)


def matrices(rows, columns):
    entries = st.lists(atoms, min_size=rows * columns, max_size=rows * columns)
    return entries.map(lambda values: sp.Matrix(rows, columns, values))


@given(atoms, atoms, atoms, atoms)
def test_only_what_is_zero_cancels(a, b, c, d):
    zero = (a + b) * (c + d) / (7 + a) - (a * c + a * d + b * c + b * d) / (7 + a)
    assert cancels(zero)
    assert not cancels(zero + sp.Rational(1, 10**80))
    assert not cancels(a * b - c * d) or abs((a * b - c * d).evalf(30)) < 1e-25


@given(matrices(3, 2), matrices(2, 4))
def test_the_echelon_form_has_the_rank_and_the_rows_of_the_matrix(left, right):
    matrix = left * right
    reduced, pivots = reduced_rows(matrix)
    plain, rows = (np.array(m.evalf(30), dtype=float) for m in (matrix, reduced))
    assert len(pivots) == np.linalg.matrix_rank(plain, 1e-9)
    assert not rows[len(pivots) :].any() and pivots == sorted(pivots)
    assert (rows[: len(pivots), pivots] == np.eye(len(pivots))).all()
    assert np.allclose(plain[:, pivots] @ rows[: len(pivots)], plain)


@pytest.mark.parametrize(
    ("a", "b"),
    [(ROOT2, sp.S(2)), (sp.log(4) / sp.log(2), sp.S(4)), (sp.sin(1), 1 - sp.cos(1) ** 2)],
)
def test_an_identity_between_constants_is_no_pivot_and_no_divisor(a, b):
    """Here b = a^2, so the second row is a times the first."""
    reduced, pivots = reduced_rows(sp.Matrix([[1, a, sp.pi], [a, b, a * sp.pi]]))
    assert pivots == [0] and not any(reduced[1, :])


def test_an_unknown_input_is_cancelled_through_irrational_equations(tmp_path):
    model = ob.Model(
        states=["a", "b", "c"],
        equations=[
            "der(a) = -sqrt(2)*a + b + pi*w",
            "sqrt(3)*der(b) + der(a)/pi = -exp(1)*a + c - sin(1)*b + log(2)*w",
            "0 = sqrt(5)*c + a - sin(b)/pi",
        ],
        outputs={"y1": "a + sqrt(2)*b", "y2": "b + log(3)*c"},
        unknown_inputs=["w"],
        scenario={"x0": [1, 0, 0], "horizon": 30, "step": 0.002, "inputs": {"w": "sin(t)"}},
    )
    ob.design(model, "unknown-input", decay=0.5).save(tmp_path / "design.json")
    run = ob.simulate(ob.load_design(tmp_path / "design.json"), noise=False)
    assert np.abs(run.error[-100:]).max() < 1e-4 < 0.1 < np.abs(run.truth[-3000:]).max()
