"""Instructions, flash and RAM of exported C on an emulated Cortex-M4.

    python benchmarks/footprint.py [--write]

With --write, the table also replaces the one in docs/export.md. cortex_m4.py has the method.
"""

import functools
import re
import sys
import tempfile
from pathlib import Path

import obsynth as ob
from cortex_m4 import TargetError, measure

ROOT = Path(__file__).resolve().parent.parent
HEAD = """\
| model | method | estimator | precision | instructions, mean | most | flash | RAM | of it, stack |
|---|---|---|---|--:|--:|--:|--:|--:|
"""
PERIODS = {"battery": 1, "pendulum": 0.005, "flexible-joint": 0.01, "seir": 0.25}
#: (model, method, estimator, precision)
ROWS = [
    ("battery", "polytopic", "observer", "single"),
    ("battery", None, "ekf", "single"),
    ("battery", "polytopic", "guarded", "single"),
    ("pendulum", "polytopic", "observer", "single"),
    ("pendulum", "polytopic", "observer", "double"),
    ("pendulum", "sampled", "observer", "single"),
    ("pendulum", None, "ekf", "single"),
    ("pendulum", "polytopic", "guarded", "single"),
    ("flexible-joint", "polytopic", "observer", "single"),
    ("flexible-joint", None, "ekf", "single"),
    ("flexible-joint", "polytopic", "guarded", "single"),
    ("seir", "state-affine", "observer", "single"),
]


@functools.cache
def source(name, method):
    field = ROOT / "tests" / "field" / f"{name}.toml"
    model = ob.load_model(field if field.is_file() else name)
    options = {"dt": PERIODS[name]} if method == "sampled" else {}
    return ob.design(model, method, **options) if method else model


def row(name, method, estimator, precision):
    with tempfile.TemporaryDirectory() as folder:
        options = {"dt": PERIODS[name], "estimator": estimator, "precision": precision}
        found = measure(ob.export(source(name, method), folder, **options).files[0])
    if found.wrong:
        raise TargetError(f"the {estimator} of {name} failed at sample {found.wrong}.")
    figures = found.mean, max(found.instructions), found.flash, found.ram, found.stack
    cells = [name, method or "", estimator, precision, *(f"{figure:,}" for figure in figures)]
    return f"| {' | '.join(cells)} |\n"


def main():
    table = HEAD + "".join(row(*case) for case in ROWS)
    print(table, end="")
    if "--write" in sys.argv[1:]:
        page = ROOT / "docs" / "export.md"
        old = re.escape(HEAD) + r"(?:\|.*\n)*"
        text, count = re.subn(old, table, page.read_text(encoding="utf-8"))
        if count != 1:
            sys.exit(f"{page} has no table with these columns.")
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    try:
        main()
    except TargetError as error:
        sys.exit(f"footprint: {error}")
