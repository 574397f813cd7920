"""Flash and RAM of exported C on a Cortex-M4: python benchmarks/footprint.py

Needs arm-none-eabi-gcc and newlib. Flash is what linking the estimator adds to an empty program,
with all that it draws from libm and libgcc. The stack is that of the deepest chain of the
estimator's own functions.
"""

import re
import subprocess
import tempfile
from pathlib import Path

import obsynth as ob

FLAGS = [
    "-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard",
    "-ffunction-sections", "-fdata-sections", "-fno-math-errno",
]  # fmt: skip
LINK = ["--specs=nano.specs", "--specs=nosys.specs", "-Wl,--gc-sections", "-lm"]
MAIN = """
#include "it.h"
it_state state;
int main(void)
{
    it_init(&state, 0);
    return it_step(&state, state.sample, state.sample, state.inner);
}
"""
MODELS = {"battery": 1, "pendulum": 0.005, "flexible-joint": 0.01}


def tool(name, *words, folder):
    command = [f"arm-none-eabi-{name}", *words]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def flash(file, folder):
    text, data = tool("size", file, folder=folder).splitlines()[1].split()[:2]
    return int(text) + int(data)


def linked(main, *objects, folder):
    Path(folder, "main.c").write_text(main)
    tool("gcc", *FLAGS, "main.c", *objects, *LINK, "-o", "main.elf", folder=folder)
    return flash("main.elf", folder)


def stack(graph, name):
    frame = re.search(rf'title: "{re.escape(name)}" label: "[^"]*?(\d+) bytes', graph)
    callees = re.findall(rf'sourcename: "{re.escape(name)}" targetname: "([^"]+)"', graph)
    deepest = max((stack(graph, callee) for callee in set(callees)), default=0)
    return deepest + (int(frame[1]) if frame else 0)


def footprint(design, dt, estimator, precision, folder):
    ob.export(design, folder, dt=dt, estimator=estimator, precision=precision, name="it")
    tool("gcc", *FLAGS, "-fcallgraph-info=su", "-c", "it.c", folder=folder)
    empty = linked("int main(void) { return 0; }", folder=folder)
    whole = linked(MAIN, "it.o", folder=folder)
    state = re.search(r"(\w+) B state$", tool("nm", "-S", "main.elf", folder=folder), re.MULTILINE)
    deepest = stack(Path(folder, "it.ci").read_text(), "it_step")
    return flash("it.o", folder), whole - empty, int(state[1], 16), deepest


def main():
    print("| model | estimator | precision | own code | flash with libm | state | stack |")
    print("|---|---|---|--:|--:|--:|--:|")
    for name, dt in MODELS.items():
        design = ob.design(name)
        for options in (("observer", "single"), ("observer", "double"), ("ekf", "single")):
            with tempfile.TemporaryDirectory() as folder:
                sizes = footprint(design, dt, *options, folder)
            print("| " + " | ".join([name, *options, *(f"{size:,}" for size in sizes)]) + " |")


if __name__ == "__main__":
    main()
