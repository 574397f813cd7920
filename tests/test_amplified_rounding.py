"""A certificate whose gain makes rounding matter says so wherever it is shown."""

import obsynth as ob
import pytest


@pytest.mark.parametrize(("count", "is_said"), [(3, False), (20, True)])
def test_the_guarantee_and_a_breach_of_it_name_rounding(count, is_said):
    rates = {f"x{i}": f"x{i + 1}" for i in range(1, count)} | {f"x{count}": "0"}
    design = ob.design(ob.Model(rates, {"y": "x1"}), "polytopic", decay=10, solver="riccati")
    assert ("Rounding errors count as such noise" in str(design)) == is_said
    run = ob.simulate(design, horizon=8, x0=[0.1] * count)
    assert any("the cause is rounding" in note for note in run.notes) == is_said
