"""Methods whose LMIs are too large for a model."""

import runpy

import obsynth as ob
import pytest
from obsynth.symbolic import lure_form


@pytest.fixture(scope="module")
def chain(root):
    return runpy.run_path(str(root / "benchmarks" / "families.py"))["chain"]


@pytest.mark.parametrize(
    "method",
    ["sampled", "dynamic-extension", "reduced-order", "unknown-input", "state-affine", "scheduled"],
)
def test_a_method_refuses_a_large_model_before_it_bounds_a_slope(method, chain, monkeypatch):
    monkeypatch.setattr(lure_form, "split", lambda *_: pytest.fail("it began to design"))
    with pytest.raises(ob.InputError, match="Use the method polytopic"):
        ob.design(chain(70), method, dt=0.01 if method == "sampled" else None)


def test_with_dt_auto_passes_over_a_slow_proof_and_says_so(chain):
    design = ob.design(chain(30), dt=0.01, decay=0.1)
    assert design.method == "polytopic" and "discretised model only" in design._summary().title
    assert "slow, so it must be asked for by name" in design.alternatives["sampled"]


def test_a_failure_names_the_methods_that_were_too_slow_to_try():
    model = ob.Model({f"x{k}": f"-x{k}" for k in range(40)}, {"y": "x0"})
    with pytest.raises(ob.NoDesignError, match=r"by name .* reduced-order, dynamic-extension"):
        ob.design(model, decay=2)


def test_algebraic_equations_are_solved_where_they_are_too_many_to_keep():
    lags = [f"der(x{k}) = z{k} - x{k}" for k in range(32)]
    model = ob.Model(
        states=[f"{letter}{k}" for letter in "xz" for k in range(32)],
        equations=[*lags, *(f"0 = 2*z{k} + x{(k + 1) % 32}" for k in range(32))],
        outputs={"y": "x0"},
    )
    design = ob.design(model, decay=0.1)
    assert design.certified and design.model.state_names == model.state_names[:32]
