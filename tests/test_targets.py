"""Exported C where it is meant to go: other compilers, C++, a Cortex-M4 and an AVR."""

import functools
import shutil
import subprocess
from pathlib import Path

import cortex_m4
import obsynth as ob
import pytest
from c_programs import CLANG, STRICT, check_with_clang, output_of

SAVED = Path(__file__).parent / "saved" / "version-2"
#: Its names are C++ keywords and Arduino's macros. It has an angle and a table.
ARM = {
    "dynamics": {
        "new": "B0",
        "B0": "A0 - sin(new) - bit - interp(B0, [-9, -7, -5, -3, -2, -1, 0, 1, 2, 3, 5, 7, 9], "
        "[-20, -13, -8, -4, -2.5, -1, 0, 1, 2.5, 4, 8, 13, 20])",
        "bit": "B0^2/9 - bit",
    },
    "outputs": {"PI": "new", "min": "bit"},
    "inputs": ["A0"],
    "angles": ["new", "PI"],
    "noise": {"PI": 0.01, "min": 0.01, "B0": 0.01},
    "scenario": {"x0": [3, 2, 0], "inputs": {"A0": "2"}},
}
#: name: (a saved design or ARM, estimator, precision)
EXPORTS = {
    "observer": ("polytopic", "observer", "single"),
    "sampled": ("sampled", "observer", "single"),
    "affine": ("state-affine", "observer", "single"),
    "guarded": ("polytopic", "guarded", "single"),
    "class": (None, "ekf", "single"),
    "wide": ("polytopic", "guarded", "double"),
    "template": (None, "ukf", "double"),
}
#: The macros are among those of Arduino.h, which comes before every other header.
SKETCH = """
#define PI 3.14159
#define B0 0
#define A0 14
#define INPUT 0
#define OUTPUT 1
#define min(a, b) ((a) < (b) ? (a) : (b))
#define bit(b) (1UL << (b))
#include "class.h"
#include "guarded.h"

int main()
{
    static class_state state;
    float u[CLASS_INPUTS] = {0}, y[CLASS_OUTPUTS] = {0}, estimate[CLASS_ESTIMATES];
    y[CLASS_Y_PI] = y[CLASS_Y_min] = u[CLASS_U_A0];
    class_init(&state, 0);
    if (class_step(&state, u, y, estimate) || !(estimate[CLASS_X_B0] < 100)) return 1;
    return class_selftest() || guarded_selftest();
}
"""
AVR = ["-mmcu=atmega2560", "-Os", "-DARDUINO=10807"]


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """exported(name) is the header, the source and the self-test. All share a folder."""
    folder = tmp_path_factory.mktemp("exports")

    @functools.cache
    def get(name):
        saved, estimator, precision = EXPORTS[name]
        source = SAVED / f"{saved}.json" if saved else ob.Model(**ARM, name="class")
        options = {"estimator": estimator, "precision": precision, "name": name}
        return ob.export(source, folder, dt=0.02, **options).files

    return get


@pytest.fixture(scope="module")
def measure():
    if missing := cortex_m4.missing_tools():
        pytest.skip(f"the emulated Cortex-M4 needs {', '.join(missing)}")
    return cortex_m4.measure


def edited(files, folder, old, new):
    header, code, _ = (Path(shutil.copy(path, folder)) for path in files)
    assert old in code.read_text()
    code.write_text(code.read_text().replace(old, new))
    return header


@pytest.mark.parametrize("name", ["observer", "sampled", "affine", "guarded"])
def test_the_self_test_passes_on_a_cortex_m4(exported, measure, name):
    found = measure(exported(name)[0])
    assert (found.wrong, len(found.instructions)) == (0, 200)


def test_fused_multiply_add_on_a_cortex_m4_is_within_the_tolerance(exported, measure):
    assert measure(exported("guarded")[0], ("-std=gnu11", "-O2")).wrong == 0


def test_a_wrong_result_fails_on_a_cortex_m4(exported, measure, tmp_path, monkeypatch, capsys):
    slip = "#ifdef __ARM_ARCH_7EM__\nif (t[0] > 0.99f) result[1] += 0.01f;\n#endif\n"
    header = edited(exported("observer"), tmp_path, "copy(estimate,", f"\n{slip}copy(estimate,")
    monkeypatch.setattr("sys.argv", ["cortex_m4.py", str(header)])
    assert cortex_m4.main() == 1
    assert capsys.readouterr().out == "observer: FAILED at sample 51\n"


def test_a_fault_on_a_cortex_m4_is_no_pass(exported, measure, tmp_path):
    header = edited(exported("observer"), tmp_path, "return advance(", '__asm__("udf"); advance(')
    with pytest.raises(cortex_m4.TargetError, match="fault"):
        measure(header)


def test_a_step_of_known_length_and_stack_is_measured_exactly(measure, tmp_path):
    (tmp_path / "it.h").write_text("""
        typedef struct { char bytes[12]; } it_state;
        int it_step(it_state *state), it_selftest(void);
    """)
    (tmp_path / "it.c").write_text(r"""
        void it_init(void) {}
        __attribute__((naked)) int it_step(int n)
        {
            __asm__("sub sp, #400\n str r0, [sp]\n 1: subs r0, #1\n bne 1b\n add sp, #400\n bx lr");
        }
    """)
    (tmp_path / "it_selftest.c").write_text("""
        int it_step(int n);
        int it_selftest(void) { return it_step(1) + it_step(7) + it_step(50000); }
    """)
    found = measure(tmp_path / "it.h")
    assert found.instructions == [4 + 2 * n for n in (1, 7, 50000)]
    assert (found.flash, found.state, found.stack, found.static) == (14, 12, 400, 0)


@pytest.mark.skipif(not CLANG, reason="needs clang or ziglang")
@needs("cc")
@pytest.mark.parametrize("name", EXPORTS)
def test_gcc_and_clang_have_no_warning(exported, tmp_path, name):
    check_with_clang(*exported(name)[1:], folder=tmp_path)
    output_of("cc", *STRICT, "-fsyntax-only", *exported(name)[1:])


def sketch_files(exported):
    return [path for name in ("class", "guarded") for path in exported(name)[1:]]


@needs("cc", "c++")
def test_a_sketch_in_cpp_links_with_the_files_beside_it(exported, tmp_path):
    files = sketch_files(exported)
    (tmp_path / "sketch.cpp").write_text(SKETCH)
    output_of("cc", *STRICT, "-DARDUINO=10807", "-c", *files, cwd=tmp_path)
    flags = ["-std=c++11", "-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{files[0].parent}"]
    output_of("c++", *flags, "sketch.cpp", *tmp_path.glob("*.o"), "-o", "sketch", cwd=tmp_path)
    output_of(tmp_path / "sketch")


@needs("avr-gcc", "avr-g++", "avr-size")
def test_a_sketch_links_for_an_avr_with_the_samples_in_flash(exported, tmp_path):
    files = sketch_files(exported)
    (tmp_path / "sketch.cpp").write_text(SKETCH)
    # A double is a float there, so there is nothing to promote to.
    flags = [*STRICT, "-std=gnu11", "-Wno-double-promotion"]
    output_of("avr-gcc", *AVR, *flags, "-c", *files, cwd=tmp_path)
    objects = tmp_path.glob("*.o")
    output_of("avr-g++", *AVR, f"-I{files[0].parent}", "sketch.cpp", *objects, cwd=tmp_path)
    data = int(output_of("avr-size", tmp_path / "a.out").split()[7])
    assert data < 200 * 4 * 4  # the narrower of the two tables of samples


@needs("avr-gcc")
def test_double_precision_is_refused_where_a_double_is_a_float(exported):
    command = ["avr-gcc", *AVR, "-E", exported("wide")[1]]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, "--precision single" in done.stderr) == (1, True)
