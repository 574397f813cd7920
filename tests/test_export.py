"""Exported C: built with strict flags and the sanitizers, and compared with Python."""

import re
import shutil
import subprocess

import numpy as np
import obsynth as ob
import pytest
from c_programs import CLANG, STRICT, check_with_clang, output_of
from obsynth.numeric.runtime.estimators import select

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")

CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os"]
#: Reads rows of t, u and y, and writes the estimates. All are raw doubles.
FILTER = """
#include <stdio.h>
#include "it.h"
int main(void)
{
    double row[1 + IT_INPUTS + IT_OUTPUTS], estimate[IT_ESTIMATES], last = 0;
    it_state state;
    it_init(&state, NULL);
    while (fread(row, sizeof row, 1, stdin)) {
        if (it_step_after(&state, row[0] - last, row + 1, row + 1 + IT_INPUTS, estimate)) return 1;
        last = row[0];
        fwrite(estimate, sizeof estimate, 1, stdout);
    }
    return 0;
}
"""


@pytest.fixture
def build(build, tmp_path_factory):
    """Whatever is built here must satisfy clang as well."""

    def built(*words):
        if CLANG:
            check_with_clang(*words, folder=tmp_path_factory.mktemp("clang"))
        return build(*words)

    return built


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("name", "estimator"),
    [("flexible-joint", "observer"), ("henon", "observer"), ("lorenz", "ekf")],
)
def test_the_self_test_passes(designed, build, tmp_path, name, estimator, precision):
    source = name if estimator == "ekf" else designed(name)
    made = ob.export(source, tmp_path, dt=0.01, estimator=estimator, precision=precision)
    header, code, selftest = made.files
    assert b"passed, 200 samples" in output_of(build(code, selftest))
    assert ("GUARANTEE" in header.read_text()) == made.certified == (estimator == "observer")
    assert ("UNCERTIFIED" in header.read_text()) == (estimator == "ekf")


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("descriptor", "unknown-input"),
        ("descriptor", "proportional-integral"),
        ("biased-oscillator", "internal-model"),
        ("disturbed-pendulum", "dynamic-extension"),
        ("two-masses", "reduced-order"),
        ("fused-sensors", "regression"),
    ],
)
@pytest.mark.parametrize("precision", ["double", "single"])
def test_every_method_exports(designed, build, tmp_path, name, method, precision):
    design = designed(name, method=method)
    _, code, selftest = ob.export(design, tmp_path, dt=0.01, precision=precision).files
    assert b"passed, 200 samples" in output_of(build(code, selftest))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_self_test_notices_a_wrong_constant(designed, build, tmp_path, precision):
    _, code, selftest = ob.export(
        designed("pendulum"), tmp_path, dt=0.005, precision=precision
    ).files
    code.write_text(code.read_text().replace("5.733", "5.9"))
    done = subprocess.run([build(code, selftest)], capture_output=True, check=False)
    assert (done.returncode, b"FAILED at sample" in done.stdout) == (1, True)


@pytest.mark.parametrize("estimator", ["observer", "ekf"])
@pytest.mark.parametrize(
    ("name", "file", "columns", "guess"),
    [
        ("battery", "battery/us06.csv", [0, 1, 2], [0.6, 0]),
        ("pendulum", "driven-pendulum/swing-up.csv", [0, 3, 1], [1, -3]),
        ("tclab", "tclab/steps.csv", [0, 1, 2, 3], [30, 30, 30, 30]),
    ],
)
def test_c_matches_python_on_the_recordings(
    designed, build, recordings, tmp_path, estimator, name, file, columns, guess
):
    design = designed(name)
    rows = np.loadtxt(recordings / file, delimiter=",", skiprows=1)[:, columns]
    rows[50:60, -1] = rows[100::7, -1] = np.nan
    rows[200, 0] = rows[199, 0]
    if estimator == "ekf":
        machine = select(design.model, "ekf").backend
        expected = machine.run(
            machine.init(guess), rows[:, 0], rows[:, 1:-1], rows[:, -1]
        ).estimates
    else:
        expected = ob.replay(design, rows, x0=guess).estimate
    ob.export(design, tmp_path, dt=1e-3, estimator=estimator, name="it", x0=guess)
    (tmp_path / "main.c").write_text(FILTER)
    printed = output_of(build(tmp_path / "it.c", tmp_path / "main.c"), input=rows.tobytes())
    found = np.frombuffer(printed).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9, equal_nan=False)


def test_two_exports_link_and_a_refused_sample_changes_nothing(designed, build, tmp_path):
    ob.export(designed("pendulum"), tmp_path, dt=0.005, precision="single")
    ob.export(designed("pendulum"), tmp_path, dt=0.005, estimator="ekf")
    (tmp_path / "main.c").write_text("""
        #include <math.h>
        #include <string.h>
        #include "pendulum_observer.h"
        #include "pendulum_ekf.h"
        int pendulum_observer_selftest(void), pendulum_ekf_selftest(void);
        int main(void)
        {
            pendulum_observer_state state, before;
            float zero = 0, bad = NAN, estimate[PENDULUM_OBSERVER_ESTIMATES];
            pendulum_observer_init(&state, NULL);
            if (pendulum_observer_step(&state, &zero, &bad, estimate)) return 1;
            before = state;
            if (pendulum_observer_step(&state, &bad, &zero, estimate)
                    != PENDULUM_OBSERVER_BAD_SAMPLE) return 2;
            if (pendulum_observer_step_after(&state, -1, &zero, &zero, estimate)
                    != PENDULUM_OBSERVER_BAD_SAMPLE) return 3;
            if (pendulum_observer_step_after(&state, 60, &zero, &zero, estimate)
                    != PENDULUM_OBSERVER_TOO_STIFF) return 4;
            if (memcmp(&state, &before, sizeof state)) return 5;
            return pendulum_observer_selftest() || pendulum_ekf_selftest();
        }\n""")
    defines = ["-DPENDULUM_OBSERVER_NO_MAIN", "-DPENDULUM_EKF_NO_MAIN"]
    output_of(build(*defines, "-DPENDULUM_OBSERVER_MAX_SUBSTEPS=50", *tmp_path.glob("*.c")))


@pytest.mark.parametrize("estimator", ["observer", "ekf"])
def test_hostile_names_and_descriptions_stay_text(build, tmp_path, estimator):
    model = ob.Model(
        {"int": "θ + lambda", "θ": "-sin(int) - θ + state", "theta": "-theta", "_2": "-_2"},
        {"NAN": "int", "ω": "θ + theta"},
        inputs=["lambda", "state"],
        name='9 ../a*/ "b"\n#error name $name \\',
        description="*/ #error one\n/* ??/\n\\\n#error two \u202e ${real} %s \x00 *\\\n/ #error",
    )
    design = ob.design(model, decay=0.5)
    header, code, selftest = ob.export(design, tmp_path / "c", dt=0.01, estimator=estimator).files
    assert sorted(tmp_path.rglob("*.*")) == sorted([header, code, selftest])
    assert b"passed" in output_of(build(code, selftest))
    text = header.read_text(encoding="ascii")
    for constant in (
        "_X_int = 0",
        "_X_theta = 1",
        "_X_theta_2 = 2",
        "_U_lambda = 0",
        "_Y_omega = 1",
    ):
        assert constant in text


@pytest.mark.parametrize("estimator", ["observer", "ekf"])
@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="no ARM cross-compiler")
def test_single_precision_on_a_cortex_m4_needs_only_float_libm(designed, tmp_path, estimator):
    options = {"estimator": estimator, "precision": "single", "name": "it"}
    ob.export(designed("pendulum"), tmp_path, dt=0.005, **options)
    output_of("arm-none-eabi-gcc", *STRICT, *CORTEX_M4, "-c", "it.c", cwd=tmp_path)
    listing = output_of("arm-none-eabi-nm", tmp_path / "it.o").decode()
    symbols = re.findall(r"(\w) (\S+)$", listing, re.MULTILINE)
    needed = {name for kind, name in symbols if kind == "U"} - {"memcpy", "memmove", "memset"}
    assert "sinf" in needed
    assert needed <= {"sinf", "cosf", "tanhf", "ceilf", "sqrtf", "hypotf"}
    assert {kind for kind, _ in symbols} <= set("UTtr")  # no writable data
    assert {name for kind, name in symbols if kind == "T"} == {
        "it_init",
        "it_outside",
        "it_step",
        "it_step_after",
    }


def test_the_header_never_rounds_a_bound_down(designed, tmp_path):
    design = designed("flexible-joint")
    text = ob.export(design, tmp_path, dt=0.01).files[0].read_text()
    overshoot, decay = map(float, re.search(r"<= (\S+) exp\(-(\S+) t\)", text).groups())
    assert decay == design.decay
    assert 1 <= overshoot / design.certificate.overshoot < 1.002


def test_the_command(cli, designed, tmp_path):
    designed("pendulum").save("d.json")
    result = cli("export", "d.json", "--dt", 0.005, "-o", "a/b", "--json")
    assert [(tmp_path / name).is_file() for name in result.data["files"]] == [True] * 3
    tuned = cli("export", "battery", "--estimator", "ekf", "--p0", "z=0.09", "--dt", 1, "-o", "e")
    assert tuned.returncode == 0
    assert "= 0.3;" in (tmp_path / "e" / "battery_ekf.c").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--dt"),
        (["--dt", "0"], "greater than zero"),
        (["--dt", "nan"], "greater than zero"),
        (["--dt", "1e9"], "longest that works"),
        (["--dt", "0.01", "--name", "math"], "C library"),
        (["--dt", "0.01", "--assumed-noise", "angle=1"], "EKF"),
        (["--dt", "0.01", "-o", "d.json"], "cannot make the folder"),
    ],
)
def test_a_bad_export_writes_nothing(cli, designed, tmp_path, words, message):
    designed("pendulum").save("d.json")
    result = cli("export", "d.json", "-o", "c", *words)
    assert (result.returncode, message in result.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["d.json"]
