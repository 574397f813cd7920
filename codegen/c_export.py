"""A kernel as a C99 module for other people's programs: a header, a source and a self-test."""

import ctypes
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from string import Template

import numpy as np
import sympy as sp

from .. import __version__
from ..errors import InputError
from ..symbolic.language.constants import Array
from ..symbolic.model import TIME, Model, angle_positions
from .affine_matrices import UNBOUNDED
from .c.cache import load_library
from .c.printer import c_functions, distinct, identifier, literal, template
from .kernel import Kernel
from .state_affine import Contradictions
from .turns import TURN

#: A header of one of these names would hide the C library's own.
_LIBRARY_HEADERS = frozenset({
    "alloca", "assert", "complex", "ctype", "endian", "errno", "features", "fenv", "float",
    "inttypes", "iso646", "limits", "locale", "math", "newlib", "setjmp", "signal", "stdarg",
    "stdbool", "stddef", "stdint", "stdio", "stdlib", "string", "strings", "tgmath", "time",
    "unistd", "wchar", "wctype",
})  # fmt: skip

_UNEVEN_HEAD = """\
int ${name}_step_after(${name}_state *state, $real dt,
        const $real *u, const $real *y, $real *estimate)"""
_UNEVEN_DECLARATION = f"""
/* The same for a sample that comes dt seconds after the last. The first sample's dt is ignored. */
{_UNEVEN_HEAD};
"""
_UNEVEN_DEFINITION = f"""
{_UNEVEN_HEAD}
{{
    return advance(state, dt, 0, u, y, estimate);
}}"""
_RESTART_DECLARATION = """
/* After a step: 1 if the guard restarted the EKF at that sample, and else 0. */
int ${name}_restarted(const ${name}_state *state);
"""
_RESTART_DEFINITION = """

int ${name}_restarted(const ${name}_state *state)
{
    return state->inner[$flag] != 0;
}"""
_BOUNDS_DECLARATION = """
/* After a step: write the bound on the error of each of the ${NAME}_STATES states, or infinity.
 * Returns 0, or 1 once a sample has contradicted the assumptions: no bound is then guaranteed. */
int ${name}_bounds(const ${name}_state *state, $real *bounds);
"""
_BOUNDS_DEFINITION = """

int ${name}_bounds(const ${name}_state *state, $real *bounds)
{
    const $real *kept = state->inner + (INNER_SIZE - ${NAME}_STATES);
    int i;
    for (i = 0; i < ${NAME}_STATES; ++i) {
        bounds[i] = state->has_started && kept[i] < $unbounded ? kept[i] : $infinity;
    }
    return kept[-$contradictions] != 0;
}"""
_WIDTH_CHECK = """
#include <float.h>
#if DBL_MANT_DIG < 53
#error "A double has too few digits on this target. Export with --precision single."
#endif
"""
_WRAP = """
    /* The equations repeat in t, so t starts again before it grows coarse. */
    if (t[0] >= $cycle) {
        add_time(t, -$cycle, $cycle_low);
        sample[0] = t[0];
    }"""
_ANGLES = """
            /* Rounding may put an angle on either side of its wrap. */
            if (($tests) && missed > 3) missed = $fabs(missed - $turn);"""
_HOST_DRIVER = """
#ifdef _WIN32
__declspec(dllexport)
#endif
int drive(int rows, const $real *u, const $real *y, const $real *guess, $real *estimates)
{
    ${name}_state state;
    int k;
    ${name}_init(&state, guess);
    for (k = 0; k < rows; ++k) {
        if (${name}_step(&state, u + k * ${NAME}_INPUTS, y + k * ${NAME}_OUTPUTS,
                estimates + k * ${NAME}_ESTIMATES)) break;
    }
    return k;
}
"""


def module_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"name must be text, such as 'pack_observer', not {name!r}.")
    if identifier(name).lower() in _LIBRARY_HEADERS:
        raise InputError(f"the name '{name}' would hide a header of the C library. Choose another.")
    return identifier(name)


@dataclass(frozen=True)
class Module:
    #: Of the files, and the prefix of every public name.
    name: str
    model: Model
    kernel: Kernel
    #: "double" or "float".
    real: str
    dt: float
    guess: Array
    start: float
    #: Paragraphs for the header's opening comment. Lines that are indented stay as they are.
    about: Sequence[str]
    takes_uneven_steps: bool
    holds_inputs: bool
    #: For "time", "input", "output" and "estimate": (index, least, most) of what is confined.
    limits: Mapping[str, Sequence[tuple[int, float, float]]]
    #: The time after which the equations repeat, if t is to be wrapped.
    cycle: float | None = None
    #: For a guard, the entry of the kernel's state that says whether it acted.
    restart_flag: int | None = None
    #: Whether the kernel's state ends with running bounds.
    has_bounds: bool = False

    def header(self) -> str:
        model = self.model
        guess = ", ".join(f"{value:g}" for value in self.guess)
        rule = "u is the input from this sample on" if self.holds_inputs else "u is the input"
        return self._fill(
            template("header.h.in"),
            about=comment(self.about),
            period_meaning="Each call is one step of the model."
            if model.discrete
            else "The time between samples, in seconds.",
            indices="\n\n".join(
                [
                    self._indices("u", "U", model.input_names, {"INPUTS": len(model.inputs)}),
                    self._indices("y", "Y", model.output_names, {"OUTPUTS": self.kernel.outputs}),
                    self._indices(
                        "the estimate. The states come first, and are also the guess",
                        "X",
                        self.kernel.names,
                        {"STATES": len(model.states), "ESTIMATES": len(self.kernel.names)},
                    ),
                ]
            ),
            guess_text="\n * ".join(textwrap.wrap(f"({guess})", 95)),
            start_text=f"{self.start:g}",
            input_rule=f"{rule}." if model.inputs else "The model has no inputs: pass NULL for u.",
            further_declarations=self._further(
                _UNEVEN_DECLARATION, _RESTART_DECLARATION, _BOUNDS_DECLARATION
            ),
        )

    def source(self) -> str:
        kernel, wrap = self.kernel, ""
        if self.cycle is not None:
            cycle, low = self._number(self.cycle), self._number(-self._dropped(self.cycle))
            wrap = self._fill(_WRAP, cycle=cycle, cycle_low=low)
        text = self._fill(
            template("source.c.in"),
            functions=c_functions([kernel.start, kernel.flow, kernel.finish], self.real),
            width_check=_WIDTH_CHECK * (self.real == "double"),
            max_substeps=str(kernel.max_substeps),
            guess=self._numbers(self.guess, " " * 8),
            start=self._number(self.start),
            dt_low=self._number(self._dropped(self.dt)),
            wrap=wrap,
            domain_checks="".join(self._domain_checks()),
            further_definitions=self._further(
                _UNEVEN_DEFINITION, _RESTART_DEFINITION, _BOUNDS_DEFINITION
            ),
        )
        return text.rstrip() + "\n"

    def selftest(self, recorded: Array, guess: Array, sizes: Array, tolerance: float) -> str:
        """A row of `recorded` is u, y and the estimate, which may be off by tolerance x sizes."""
        rows = (f"    {{{self._numbers(row, ' ' * 5).lstrip()}}}," for row in recorded)
        tests = " || ".join(f"i == {index}" for index in angle_positions(self.model).periodic)
        return self._fill(
            template("selftest.c.in"),
            angles=self._fill(_ANGLES, tests=tests, turn=self._number(TURN)) if tests else "",
            rows=str(len(recorded)),
            columns=str(recorded.shape[1]),
            recorded="\n".join(rows),
            guess=self._numbers(guess, " " * 4),
            tolerances=self._numbers([float(f"{size:.2g}") for size in tolerance * sizes], " " * 4),
            tolerance_text=f"{tolerance:.2g}",
        )

    def run_here(self, u: Array, y: Array, guess: Array) -> Array:
        """The module's own estimates, NaN once a step fails. Raises `NoCompilerError`."""
        source = self.source().replace(f'#include "{self.name}.h"', "", 1)
        drive = load_library(
            self.header() + source + self._fill(_HOST_DRIVER), optimise=False
        ).drive
        estimates = np.full((len(y), len(self.kernel.names)), np.nan)
        arrays: list[Array] = [
            np.array(array, self._dtype, order="C") for array in (u, y, guess, estimates)
        ]
        drive(len(y), *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        return arrays[-1].astype(float)

    def _further(self, uneven: str, restart: str, bounds: str) -> str:
        """The functions that only some estimators have."""
        text = uneven * self.takes_uneven_steps + restart * (self.restart_flag is not None)
        return self._fill(
            text + bounds * self.has_bounds,
            flag=str(self.restart_flag),
            unbounded=self._number(UNBOUNDED),
            contradictions=str(len(Contradictions._fields)),
        )

    @property
    def _dtype(self) -> type:
        return np.float32 if self.real == "float" else np.float64

    def _dropped(self, value: float) -> float:
        """What rounding to the module's precision takes away."""
        return value - float(self._dtype(value))

    def _number(self, value: float) -> str:
        return literal(value + 0.0, self.real)

    def _numbers(self, values: Iterable[float], indent: str) -> str:
        text = ", ".join(map(self._number, values))
        return textwrap.fill(
            text, 98, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
        )

    def _domain_checks(self) -> Iterator[str]:
        firsts = {"time": 0, "input": 3, "output": 3 + self.kernel.inputs, "estimate": 0}
        largest = float(np.finfo(self._dtype).max)
        for kind, limits in self.limits.items():
            for index, least, most in limits:
                value = f"{'estimate' if kind == 'estimate' else 'sample'}[{firsts[kind] + index}]"
                tests = [
                    f"{value} {sign} {self._number(end)}"
                    for sign, end in (("<", least), (">", most))
                    if abs(end) <= largest
                ]
                if tests:
                    flag = f"{self.name.upper()}_OUTSIDE_{kind.upper()}"
                    yield f"    if ({' || '.join(tests)})\n        flags |= {flag};\n"

    def _indices(self, title: str, letter: str, names: Sequence[str], sizes: dict[str, int]) -> str:
        prefix = self.name.upper()
        lines = [
            f"    {prefix}_{letter}_{word} = {index},"
            + ("" if word == name else f" /* {plain_text(name)} */")
            for index, (word, name) in enumerate(
                zip(distinct(map(identifier, names)), names, strict=True)
            )
        ]
        counts = ",\n".join(f"    {prefix}_{word} = {size}" for word, size in sizes.items())
        return "\n".join([f"/* The entries of {title}. */", "enum {", *lines, counts, "};"])

    def _fill(self, text: str, **more: str) -> str:
        return Template(text).substitute(
            more,
            name=self.name,
            NAME=self.name.upper(),
            real=self.real,
            fabs="fabsf" if self.real == "float" else "fabs",
            infinity=self._number(np.inf),
            dt=self._number(self.dt),
            sample_size=self.kernel.sample_size,
            state_size=self.kernel.state_size,
            written_by=f"obsynth {__version__}",
        )


def plain_text(text: str) -> str:
    """One line of ASCII that cannot end a comment, open one, or form a trigraph."""
    letters = (
        letter if " " <= letter <= "~" else " " if letter.isspace() else f"<{identifier(letter)}>"
        for letter in text
    )
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", "".join(letters)).rstrip("\\ ")


def comment(paragraphs: Iterable[str]) -> str:
    lines: list[str] = []
    for paragraph in paragraphs:
        for line in paragraph.splitlines():
            hanging = " " * (len(line) - len(line.lstrip(" -")))
            pieces = textwrap.wrap(plain_text(line), 96, subsequent_indent=hanging)
            lines += [piece.rstrip("\\ ") for piece in pieces]
        lines.append("")
    body = "\n".join(f" * {line}".rstrip() for line in lines[:-1])
    return f"/*{body[2:]}\n */"


def time_cycle(expressions: Sequence[sp.Basic]) -> float | None:
    """The time after which the expressions repeat, if t is only in waves that share one."""
    slopes = {
        wave: wave.args[0].diff(TIME)
        for expression in expressions
        for wave in expression.atoms(sp.sin, sp.cos, sp.tan)
        if wave.has(TIME) and wave.args[0].is_polynomial(TIME)
    }
    waves = {wave: slope for wave, slope in slopes.items() if slope.is_number and slope != 0}
    hidden = {wave: sp.Dummy() for wave in waves}
    if not waves or any(expression.xreplace(hidden).has(TIME) for expression in expressions):
        return None
    first = next(iter(waves.values()))
    ratios = [slope / first for slope in waves.values()]
    if not all(ratio.is_Rational for ratio in ratios):
        return None
    return abs(float(2 * sp.pi / first * sp.ilcm(1, *(ratio.q for ratio in ratios))))
