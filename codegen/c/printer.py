"""CasADi SX functions as plain C99, in double or single precision.

CasADi's own generator keeps `sin` and double constants in single precision, and passes everything
through tables of pointers. Here a function becomes `static void name(inputs..., outputs...)` over
arrays, which must not overlap. An SX function made with `never_inline` stays a C function of its
own, which keeps the source of a large observer short. Where the arrays are long, like assignments
become loops.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import resources
from string import Template

import casadi as ca
import numpy as np

from ...errors import InputError
from ...symbolic.language.constants import Array
from .arrays import array_form, is_zero
from .calls import Form, call_form, constant_name
from .linking import copy_of, routines
from .rolling import alike, rolled

#: A function whose first input has this name gives zeros where that input is 0.
NEEDED = "needed"

# How tightly C binds an expression.
_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_LONGEST_INLINE, _LONGEST_IN_LOOP = 70, 200
#: With an input of this length, each function of so many instructions is printed as loops.
_LONG_INPUT, _MANY_INSTRUCTIONS = 96, 200
#: A constant array of this length stands once for all functions.
_LARGE_DATA = 1000

_LIBM = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh",
        "acosh", "atanh", "exp", "expm1", "log", "log1p", "sqrt", "pow", "erf", "fabs", "floor",
        "ceil", "fmod", "remainder", "copysign", "hypot",
    )
} | {ca.OP_CONSTPOW: "pow"}  # fmt: skip
_INFIX = {
    ca.OP_ADD: ("+", _SUM), ca.OP_SUB: ("-", _SUM), ca.OP_MUL: ("*", _PRODUCT),
    ca.OP_DIV: ("/", _PRODUCT), ca.OP_LT: ("<", _COMPARISON), ca.OP_LE: ("<=", _COMPARISON),
    ca.OP_EQ: ("==", _COMPARISON), ca.OP_NE: ("!=", _COMPARISON),
}  # fmt: skip
#: fmin and fmax are library calls on most targets, where a comparison is one instruction.
_HELPERS = {
    ca.OP_SQ: ("square", "{0} a", "a * a"),
    ca.OP_SIGN: ("sign_of", "{0} a", "a > 0 ? 1 : a < 0 ? -1 : a"),
    ca.OP_FMIN: ("lesser", "{0} a, {0} b", "a < b || b != b ? a : b"),
    ca.OP_FMAX: ("greater", "{0} a, {0} b", "a > b || b != b ? a : b"),
}


def identifier(name: str) -> str:
    """A letter, then ASCII letters, digits and single underscores. Greek letters are spelt out."""
    parts = []
    for letter in unicodedata.normalize("NFKD", name):
        words = unicodedata.name(letter, "").split()
        if letter.isascii():
            parts.append(letter if letter.isalnum() else "_")
        elif words[:1] == ["GREEK"]:
            spelt = words[-1].lower().replace("lamda", "lambda")
            parts.append(spelt.capitalize() if "CAPITAL" in words else spelt)
        elif not unicodedata.combining(letter):
            parts.append(f"u{ord(letter):04x}")
    word = re.sub("_+", "_", "".join(parts))[:40].strip("_")
    return word if word[:1].isalpha() else f"n{word}"


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number after any that came before."""
    taken: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in taken:
            count += 1
            candidate = f"{name}_{count}"
        taken[candidate] = None
    return list(taken)


def literal(value: float, real: str = "double") -> str:
    if not math.isfinite(value):
        nan, infinity = ("(double)NAN", "HUGE_VAL") if real == "double" else ("NAN", "INFINITY")
        return nan if math.isnan(value) else f"-{infinity}" if value < 0 else infinity
    if real == "double":
        return repr(float(value))
    if abs(value) > float(np.finfo(np.float32).max):
        raise InputError(
            f"the constant {value:g} is too large for single precision. Use double precision, or "
            "rescale the model."
        )
    return f"{np.float32(value)!s}f"


def c_functions(
    functions: Iterable[ca.Function], real: str = "double", linked: dict[str, Array] | None = None
) -> str:
    """Static C functions with the names of `functions`, after all that they call. Needs math.h.

    With `linked`, the source is for `linking.load_linked`, and its constants are added there.
    """
    functions = list(functions)
    longest = max(each.nnz_in(name) for each in functions for name in each.name_in())
    unit = _Unit(real, longest >= _LONG_INPUT, linked)
    for function in functions:
        unit.add(function)
    return "\n".join([*unit.helpers.values(), *unit.bodies])


@dataclass
class _Unit:
    real: str
    has_loops: bool
    linked: dict[str, Array] | None
    helpers: dict[str, str] = field(default_factory=dict)
    bodies: list[str] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)

    def add(self, function: ca.Function) -> str:
        if hash(function) not in self.names:
            form = array_form(function) or call_form(function)
            name = distinct([*self.names.values(), form.name if form else function.name()])[-1]
            self.names[hash(function)] = name
            if form:
                lines = self._statements(form)
            else:
                is_long = self.has_loops and function.n_instructions() >= _MANY_INSTRUCTIONS
                lines = (_LoopPrinter if is_long else _Printer)(function, self).statements()
            parameters = [f"const {self.real} *{array}" for array in function.name_in()]
            parameters += [f"{self.real} *{array}" for array in function.name_out()]
            head = _wrapped(f"static void {name}({', '.join(parameters)})", "")
            body = (_wrapped(line, "    ") for line in lines)
            self.bodies.append("\n".join([head, "{", *body, "}", ""]))
        return self.names[hash(function)]

    def _statements(self, form: Form) -> list[str]:
        callee = "" if form.callee is None else self.add(form.callee)
        epsilon = literal(2.0 ** (-23 if self.real == "float" else -52), self.real)
        text = Template(form.statements).substitute(real=self.real, epsilon=epsilon, callee=callee)
        lines = text.splitlines()
        for table in form.tables:
            self._constant(table)
        for name in routines() if self.linked is None else ():
            if f"{name}(" in form.statements:
                self.helpers[name] = copy_of(name, self.real)
        if form.data is None:
            return lines
        if len(form.data) < _LARGE_DATA:
            return [self._array("data", form.data), *lines]
        return [f"const {self.real} *data = {self._constant(form.data)};", *lines]

    def _constant(self, array: Array) -> str:
        name = constant_name(array)
        if self.linked is not None:
            self.linked[name] = array
        elif name not in self.helpers:
            self.helpers[name] = _wrapped(self._array(name, array), "") + "\n"
        return name

    def _array(self, name: str, data: Array) -> str:
        if data.dtype == np.intc:
            return f"static const int {name}[] = {{{', '.join(map(str, data.tolist()))}}};"
        entries = ", ".join(literal(entry, self.real) for entry in data.tolist())
        return f"static const {self.real} {name}[] = {{{entries}}};"


@dataclass(eq=False)
class _Node:
    operation: int
    operands: list[_Node] = field(default_factory=list)
    text: str = ""
    binding: int = _ATOM
    is_truth: bool = False
    #: Where an input or the result of a call is stored: (array, index).
    place: tuple[str, int] | None = None
    callee: ca.Function | None = None


_SELECT, _RESULT = -1, -2
_TEMPORARY = re.compile(r"\bv\[\d+\]")


class _Printer:
    _longest, _may_branch = _LONGEST_INLINE, True

    def __init__(self, function: ca.Function, unit: _Unit):
        self._function = function
        self._unit = unit
        self._real = unit.real
        self._lines: list[str] = []
        self._temporaries = 0
        #: The arguments that have been gathered, by their entries.
        self._arrays: dict[tuple[_Node, ...], str] = {}

    def statements(self) -> list[str]:
        function = self._function
        nodes, stores = self._graph()
        uses = Counter(node for _, node in stores)
        for node in reversed(nodes):
            if uses[node]:
                uses.update(node.operands)
        live = [node for node in nodes if uses[node]]
        loads = self._name_inputs([node for node in live if node.operation == ca.OP_INPUT])
        for node in live:
            if node.callee is not None:
                self._call(node, node.callee)
            elif not node.text:
                self._express(node)
                if uses[node] > 1 or len(node.text) > self._longest:
                    self._keep(node)
        self._store([f"{target} = {self._number(node, _CHOICE)};" for target, node in stores])

        words = set(re.findall(r"\w+", " ".join(self._lines)))
        lines = [line for label, line in loads.items() if label in words]
        if function.name_in()[:1] == [NEEDED]:
            zeros = " ".join(self._together([f"{target} = 0;" for target, _ in stores]))
            lines.insert(0, f"if ({NEEDED}[0] == 0) {{ {zeros} return; }}")
        words.update(re.findall(r"\w+", " ".join(lines)))
        arrays = [*function.name_in(), *function.name_out()]
        return lines + [f"(void){array};" for array in arrays if array not in words] + self._lines

    def _together(self, assignments: list[str]) -> Iterable[str]:
        return assignments

    def _store(self, assignments: list[str]) -> None:
        self._lines += assignments

    def _graph(self) -> tuple[list[_Node], list[tuple[str, _Node]]]:
        """The function's operations in order, and what it stores where."""
        function = self._function
        inputs, outputs = function.name_in(), function.name_out()
        elements = None
        nodes: list[_Node] = []
        stores: list[tuple[str, _Node]] = []
        registers: dict[int, _Node] = {}
        calls = 0
        for index in range(function.n_instructions()):
            operation = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if operation == ca.OP_OUTPUT:
                stores.append((f"{outputs[writes[0]]}[{writes[1]}]", _needed(registers[reads[0]])))
                continue
            node = _Node(operation)
            nodes.append(node)
            if operation == ca.OP_INPUT:
                node.place = (inputs[reads[0]], reads[1])
            elif operation == ca.OP_CONST:
                node.text = literal(function.instruction_constant(index), self._real)
                node.binding = _UNARY if node.text.startswith("-") else _ATOM
            else:
                node.operands = [registers[register] for register in reads]
                _recognise_choice(node)
            if operation != ca.OP_CALL:
                registers[writes[0]] = node
                continue
            elements = function.instructions_sx() if elements is None else elements
            callee = node.callee = elements[index].which_function()
            if is_zero(callee):
                zero = _Node(ca.OP_CONST, text=literal(0, self._real))
                registers.update(dict.fromkeys(writes, zero))
                continue
            calls += 1
            node.text = str(calls)
            places = [
                (f"{array}_{calls}", entry)
                for array in callee.name_out()
                for entry in range(callee.nnz_out(array))
            ]
            for register, place in zip(writes, places, strict=True):
                registers[register] = _Node(_RESULT, [node], "{}[{}]".format(*place), place=place)
                nodes.append(registers[register])
        return nodes, stores

    def _name_inputs(self, nodes: list[_Node]) -> dict[str, str]:
        """A symbol named `kind.name` is read into a variable, and any other where it is used."""
        function = self._function
        symbols = dict(
            zip(function.name_in(), (x.nonzeros() for x in function.sx_in()), strict=True)
        )
        labels = {}
        for node in sorted(nodes, key=lambda node: node.place or ()):
            assert node.place is not None
            array, index = node.place
            node.text = f"{array}[{index}]"
            kind, dot, name = symbols[array][index].name().partition(".")
            if dot:
                labels[node] = f"{identifier(kind)}_{identifier(name)}"
        loads = {}
        for node, label in zip(labels, distinct(labels.values()), strict=True):
            loads[label] = f"const {self._real} {label} = {node.text};"
            node.text = label
        return loads

    def _call(self, node: _Node, callee: ca.Function) -> None:
        results = [f"{array}_{node.text}" for array in callee.name_out()]
        sizes = [max(callee.nnz_out(array), 1) for array in callee.name_out()]
        before, known = self._lines, dict(self._arrays)
        self._lines = []
        arguments = self._arguments(node, callee)
        call = f"{self._unit.add(callee)}({', '.join(arguments + results)});"
        gathered, self._lines = self._lines, before
        arrays = list(zip(results, sizes, strict=True))
        self._lines += (f"{self._real} {name}[{size}];" for name, size in arrays)
        if not (self._may_branch and callee.name_in()[:1] == [NEEDED]):
            self._lines += [*gathered, call]
            return
        # Where the call is not needed, nor are its arguments.
        self._arrays = known
        self._lines += [
            f"if ({_truth(node.operands[0], _CHOICE)}) {{",
            *(f"    {line}" for line in (*gathered, call)),
            "} else {",
            *(f"    for (long i = 0; i < {size}; ++i) {name}[i] = 0;" for name, size in arrays),
            "}",
        ]

    def _arguments(self, node: _Node, callee: ca.Function) -> list[str]:
        arguments, first = [], 0
        for array in callee.name_in():
            entries = node.operands[first : first + callee.nnz_in(array)]
            first += len(entries)
            stored = _as_slice(entries) or self._arrays.get(tuple(entries))
            arguments.append(stored or f"{array}_{node.text}")
            if not stored:
                self._arrays[tuple(entries)] = arguments[-1]
                self._gather(arguments[-1], [self._number(entry, _CHOICE) for entry in entries])
        return arguments

    def _gather(self, array: str, values: list[str]) -> None:
        self._lines.append(f"const {self._real} {array}[] = {{{', '.join(values)}}};")

    def _express(self, node: _Node) -> None:
        operation, operands = node.operation, node.operands
        first, last = operands[0], operands[-1]
        if operation in _INFIX:
            sign, node.binding = _INFIX[operation]
            node.is_truth = node.binding == _COMPARISON
            left, right = self._number(first, node.binding), self._number(last, node.binding + 1)
            node.text = f"{left} {sign} {right}"
        elif operation in (ca.OP_AND, ca.OP_OR):
            sign = "&&" if operation == ca.OP_AND else "||"
            node.text = f"{_truth(first, _COMPARISON)} {sign} {_truth(last, _COMPARISON)}"
            node.binding, node.is_truth = _LOGIC, True
        elif operation == ca.OP_NOT:
            node.text, node.binding, node.is_truth = f"!{_truth(first, _ATOM)}", _UNARY, True
        elif operation in (_SELECT, ca.OP_IF_ELSE_ZERO):
            other = self._number(last, _SUM) if operation == _SELECT else literal(0, self._real)
            node.text = f"{_truth(first, _LOGIC)} ? {self._number(operands[1], _SUM)} : {other}"
            node.binding = _CHOICE
        elif operation == ca.OP_NEG:
            node.text, node.binding = f"-{self._number(first, _ATOM)}", _UNARY
        elif operation in (ca.OP_TWICE, ca.OP_INV):
            factor, sign = (2, "*") if operation == ca.OP_TWICE else (1, "/")
            node.text = f"{literal(factor, self._real)} {sign} {self._number(first, _UNARY)}"
            node.binding = _PRODUCT
        else:
            values = ", ".join(self._number(operand, _CHOICE) for operand in operands)
            node.text = f"{self._routine(operation)}({values})"

    def _routine(self, operation: int) -> str:
        if operation in _LIBM:
            return _LIBM[operation] + ("f" if self._real == "float" else "")
        name, parameters, result = _HELPERS[operation]
        self._unit.helpers[name] = (
            f"static {self._real} {name}({parameters.format(self._real)}) {{ return {result}; }}\n"
        )
        return name

    def _keep(self, node: _Node) -> None:
        self._temporaries += 1
        name = f"v{self._temporaries}"
        self._lines.append(f"const {'int' if node.is_truth else self._real} {name} = {node.text};")
        node.text, node.binding = name, _ATOM

    def _number(self, node: _Node, binding: int) -> str:
        if node.is_truth:
            return f"({self._real}){_bracketed(node, _ATOM)}"
        return _bracketed(node, binding)


class _LoopPrinter(_Printer):
    """Temporaries are entries of one array, and are computed level by level.

    Those of one level do not depend on each other, so that like ones can share a loop.
    """

    _longest, _may_branch = _LONGEST_IN_LOOP, False

    def __init__(self, function: ca.Function, unit: _Unit):
        super().__init__(function, unit)
        self._levels: dict[_Node, int] = {}
        #: By level: the temporaries with their values, and the calls.
        self._kept: dict[int, list[tuple[str, str]]] = defaultdict(list)
        self._calls: dict[int, list[str]] = defaultdict(list)
        #: What fills each argument, before the first call that takes it.
        self._gathered: dict[str, list[str]] = {}
        self._slots: dict[str, str] = {}

    def _name_inputs(self, nodes: list[_Node]) -> dict[str, str]:
        for node in nodes:
            node.text = "{}[{}]".format(*node.place or ())
        return {}

    def _express(self, node: _Node) -> None:
        super()._express(node)
        self._levels[node] = self._level_of(node.operands)

    def _level_of(self, nodes: list[_Node]) -> int:
        sources = (node.operands[0] if node.operation == _RESULT else node for node in nodes)
        return max((self._levels.get(node, 0) for node in sources), default=0)

    def _keep(self, node: _Node) -> None:
        self._temporaries += 1
        self._levels[node] += 1
        name = f"v[{self._temporaries}]"
        self._kept[self._levels[node]].append((name, self._number(node, _CHOICE)))
        node.text, node.binding, node.is_truth = name, _ATOM, False

    def _gather(self, array: str, values: list[str]) -> None:
        self._lines.insert(0, f"{self._real} {array}[{len(values)}];")
        self._gathered[array] = [f"{array}[{k}] = {value};" for k, value in enumerate(values)]

    def _call(self, node: _Node, callee: ca.Function) -> None:
        super()._call(node, callee)
        self._levels[node] = 1 + self._level_of(node.operands)
        self._calls[self._levels[node]].append(self._lines.pop())

    def _together(self, assignments: list[str]) -> Iterable[str]:
        return rolled(assignments, self._real)

    def _store(self, assignments: list[str]) -> None:
        if self._temporaries:
            self._lines.append(f"{self._real} v[{self._temporaries}];")
        for level in sorted({*self._kept, *self._calls}):
            kept = self._kept[level]
            for group in alike(value for _, value in kept):  # side by side, they need no table
                for position in group:
                    self._slots[kept[position][0]] = f"v[{len(self._slots)}]"
            self._assign([f"{name} = {value};" for name, value in kept])
            for call in self._calls[level]:
                for array in re.findall(r"\w+", call):
                    self._assign(self._gathered.pop(array, []))
                self._lines.append(call)
        self._assign(assignments)

    def _assign(self, assignments: list[str]) -> None:
        moved = [_TEMPORARY.sub(lambda found: self._slots[found[0]], line) for line in assignments]
        self._lines += self._together(moved)


def _needed(node: _Node) -> _Node:
    """A result without its test of `NEEDED`, which the function makes once at its start."""
    if node.operation == ca.OP_IF_ELSE_ZERO and node.operands[0].place == (NEEDED, 0):
        return node.operands[1]
    return node


def _recognise_choice(node: _Node) -> None:
    """CasADi writes `c ? a : b` as the sum of `c ? a : 0` and `!c ? b : 0`."""
    halves = node.operands
    if node.operation == ca.OP_ADD and all(half.operation == ca.OP_IF_ELSE_ZERO for half in halves):
        for (condition, chosen), (negation, other) in (
            (halves[0].operands, halves[1].operands),
            (halves[1].operands, halves[0].operands),
        ):
            if negation.operation == ca.OP_NOT and negation.operands[0] is condition:
                node.operation, node.operands = _SELECT, [condition, chosen, other]


def _as_slice(entries: list[_Node]) -> str:
    """A pointer to the entries, if they lie side by side already."""
    if not entries or entries[0].place is None:
        return "" if entries else "0"
    array, first = entries[0].place
    if any(entry.place != (array, first + offset) for offset, entry in enumerate(entries)):
        return ""
    return f"{array} + {first}" if first else array


def _bracketed(node: _Node, binding: int) -> str:
    return node.text if node.binding >= binding else f"({node.text})"


def _truth(node: _Node, binding: int) -> str:
    if node.is_truth:
        return _bracketed(node, binding)
    test = f"{_bracketed(node, _SUM)} != 0"
    return test if binding == _CHOICE else f"({test})"


def _wrapped(line: str, indent: str) -> str:
    if len(indent + line) <= 100:
        return indent + line
    # textwrap takes seconds over a large table.
    first = indent + line[: len(line) - len(line.lstrip())]
    pieces, margin, start, line = [], first, 0, line.lstrip()
    while len(margin) + len(line) - start > 100:
        end = line.rfind(" ", start, start + 101 - len(margin))
        end = end if end > 0 else line.find(" ", start)
        if end < 0:
            break
        pieces.append(margin + line[start:end])
        margin, start = first + " " * 8, end + 1
    return "\n".join([*pieces, margin + line[start:]])


def template(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
