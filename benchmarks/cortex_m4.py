"""Run the self-test of an export on an emulated Cortex-M4, and measure its steps.

    python benchmarks/cortex_m4.py firmware/pendulum_observer.h [COMPILER FLAGS]

Needs arm-none-eabi-gcc with newlib, and qemu-system-arm. QEMU runs with -icount, so that each
instruction moves the board's timer by the same time. That counts instructions, and not cycles.
Every run also counts a loop of known length, and stops if that comes out wrong.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
FLAGS = [
    "-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard",
    "-ffunction-sections", "-fdata-sections", "-fno-math-errno",
]  # fmt: skip
LINK = ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections", "-lm"]
#: An instruction takes 2^7 ns, and the timer ticks at 25 MHz.
SHIFT, TICK_NS = 7, 40
KNOWN_LOOP = 30_002
QEMU = [
    "qemu-system-arm", "-machine", "mps2-an386", "-nodefaults", "-display", "none",
    "-icount", f"shift={SHIFT},sleep=off", "-chardev", "file,id=out,path=report.txt",
    "-semihosting-config", "enable=on,target=native,chardev=out",
]  # fmt: skip


class TargetError(Exception):
    """The export could not be built or run."""


class Measured(NamedTuple):
    #: 0, or the number of the first sample whose estimate is wrong.
    wrong: int
    #: Of each step, from its first instruction to its return.
    instructions: list[int]
    #: In bytes: `init` and `step`, with all that they draw from libm and libgcc.
    flash: int
    state: int
    #: The most that a step used, libm's frames included.
    stack: int
    #: The C library's own variables, such as errno.
    static: int

    @property
    def ram(self) -> int:
        return self.state + self.stack + self.static

    @property
    def mean(self) -> int:
        return round(sum(self.instructions) / len(self.instructions))


def missing_tools() -> list[str]:
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        return missing
    # gcc prints the bare name of a file that it cannot find.
    specs = _output((TOOLS[0], "-print-file-name=nano.specs"), ".").strip()
    return [] if Path(specs).is_absolute() else ["newlib"]


def measure(header: Path, flags: tuple[str, ...] = ()) -> Measured:
    """Build and run the export that `header` belongs to. `flags` follow the usual ones."""
    header, name = header.absolute(), header.stem
    code, selftest = header.with_suffix(".c"), header.with_name(f"{name}_selftest.c")
    if missing := missing_tools():
        raise TargetError(f"{' and '.join(missing)} must be installed.")
    if header.suffix != ".h" or not all(path.is_file() for path in (header, code, selftest)):
        raise TargetError(f"{header} is not the header of an export, beside its two C files.")
    gcc = ["arm-none-eabi-gcc", *FLAGS, *flags]
    macros = {
        "HEADER": f'"{header.name}"',
        "STATE": f"{name}_state",
        "SELFTEST": f"{name}_selftest",
        "REAL_STEP": f"__real_{name}_step",
        "MEASURED_STEP": f"__wrap_{name}_step",
        f"{name.upper()}_NO_MAIN": "1",
    }
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str | Path) -> str:
            return _output(command, folder)

        run(*gcc, "-c", code, "-o", "code.o")
        run(*gcc, "code.o", *LINK, f"-Wl,-e,{name}_step,-u,{name}_init", "-o", "alone.elf")
        text, data, zeros = map(int, run("arm-none-eabi-size", "alone.elf").split()[6:9])
        zeros -= zeros % 4  # the linker pads the end
        run(
            *gcc, *(f"-D{key}={value}" for key, value in macros.items()), "-iquote", header.parent,
            Path(__file__).absolute().with_suffix(".c"), selftest, "code.o", *LINK,
            f"-Wl,--wrap={name}_step,-e,reset,-u,vectors,--section-start=.vectors=0",
            "-o", "test.elf",
        )  # fmt: skip
        run(*QEMU, "-kernel", "test.elf")
        lines = [line.split() for line in Path(folder, "report.txt").read_text().splitlines()]
    found = {key: int(value, 16) for key, value in lines}
    if "wrong" not in found:
        raise TargetError("the processor stopped with a fault.")

    def count(ticks: int) -> int:
        return _instructions(ticks) - _instructions(found["empty"]) + 1

    if count(found["loop"]) != KNOWN_LOOP:
        raise TargetError(f"QEMU counted {count(found['loop'])} instructions of {KNOWN_LOOP}.")
    steps = [count(int(value, 16)) for key, value in lines if key == "step"]
    return Measured(
        found["wrong"], steps, text + data, found["state"], found["stack"], data + zeros
    )


def _instructions(ticks: int) -> int:
    return round(ticks * TICK_NS / 2**SHIFT)


def _output(command: tuple[str | Path, ...], folder: str) -> str:
    try:
        done = subprocess.run(
            command, cwd=folder, input="", capture_output=True, text=True, timeout=600, check=False
        )
    except subprocess.TimeoutExpired:
        raise TargetError(f"{command[0]} did not finish in ten minutes.") from None
    if done.returncode:
        raise TargetError(f"{command[0]} failed:\n{done.stderr}")
    return done.stdout


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("header", type=Path, help="the .h file of an export")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="for the compiler, such as -O2")
    arguments = parser.parse_args()
    try:
        found = measure(arguments.header, tuple(arguments.flags))
    except TargetError as error:
        print(f"cortex_m4: {error}", file=sys.stderr)
        return 2
    if found.wrong:
        print(f"{arguments.header.stem}: FAILED at sample {found.wrong}")
        return 1
    print(
        f"{arguments.header.stem}: passed, {len(found.instructions)} samples\n"
        f"instructions for a step: {found.mean:,} on average, {max(found.instructions):,} at most\n"
        f"flash: {found.flash:,} bytes\n"
        f"RAM: {found.ram:,} bytes (state {found.state:,}, stack {found.stack:,}, "
        f"C library {found.static:,})"
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
