"""The model as smooth pieces, between which the signs of its switching functions choose."""

from collections.abc import Callable, Collection
from itertools import accumulate

import casadi as ca

#: Each operation that switches, from whether a >= b. With one operand, b is 0.
_BRANCHES: dict[int, Callable[[ca.SX, ca.SX, ca.SX], ca.SX]] = {
    ca.OP_FABS: lambda above, a, _: ca.if_else(above, a, -a),
    ca.OP_SIGN: lambda above, *_: 2 * above - 1,
    ca.OP_FMAX: lambda above, a, b: ca.if_else(above, a, b),
    ca.OP_FMIN: lambda above, a, b: ca.if_else(above, b, a),
    **dict.fromkeys((ca.OP_LT, ca.OP_LE), lambda above, *_: ca.logic_not(above)),
}


def branched(function: ca.Function, operations: Collection[int] = _BRANCHES) -> ca.Function:
    """(x, more, sides) to the function's first result and its switching functions of x.

    A side of 1 or -1 holds a switch on that branch, and 0 leaves the choice to its sign.
    """
    inputs = function.sx_in()
    first = ca.Function("first", inputs, function.call(inputs)[:1])
    switches = _Switches(inputs[0], operations)
    result = switches.through(first, inputs)
    return ca.Function("branched", [*inputs, switches.sides], [result, switches.values])


def one_sided(function: ca.Function) -> ca.Function:
    """With the slope 1 for abs at 0. The usual 0 makes even a peak of the cost look stationary."""
    inputs = function.sx_in()
    return ca.Function("one_sided", inputs, [branched(function, [ca.OP_FABS])(*inputs, 0)[0]])


def stage_function(step: ca.Function, output: ca.Function, most: int) -> ca.Function:
    """From two `branched` functions: (x, interval, sides) to a column and its slope by rows.

    The column holds the next x, the outputs, and the switching functions, of which every
    Runge-Kutta stage of `most` substeps has its own.
    """
    x, u, t, h, _ = step.sx_in()
    count, first = ca.SX.sym("count"), ca.SX.sym("sides", output.numel_out(1))
    sides = [ca.SX.sym("sides", step.numel_out(1)) for _ in range(most)]
    expected, switches = output(x, u, t, first)
    end, length = x, h / ca.fmax(count, 1)
    for index, own in enumerate(sides):
        moved, more = step(end, u, t + index * length, length, own)
        end = ca.if_else(index < count, moved, end)
        switches = ca.vertcat(switches, ca.if_else(index < count, more, 1))
    values = ca.vertcat(end, expected, switches)
    inputs = [x, ca.vertcat(u, t, h, count), ca.vertcat(first, *sides)]
    return ca.Function("stage", inputs, [ca.densify(values), ca.densify(ca.jacobian(values, x).T)])


class _Switches:
    def __init__(self, x: ca.SX, operations: Collection[int]):
        self._x, self._operations = x, operations
        self.sides, self.values = ca.SX(0, 1), ca.SX(0, 1)
        self._known: list[tuple[ca.SX, ca.SX, ca.SX]] = []

    def through(self, function: ca.Function, inputs: list[ca.SX]) -> ca.SX:
        """The function's one result, built again operation by operation."""
        nodes: dict[int, ca.SX] = {}
        result, elements = ca.SX.zeros(function.numel_out(0)), function.instructions_sx()
        for index in range(function.n_instructions()):
            operation = function.instruction_id(index)
            reads, writes = function.instruction_input(index), function.instruction_output(index)
            if operation == ca.OP_INPUT:
                nodes[writes[0]] = inputs[reads[0]][reads[1]]
            elif operation == ca.OP_OUTPUT:
                result[writes[1]] = nodes[reads[0]]
            elif operation == ca.OP_CONST:
                nodes[writes[0]] = ca.SX(function.instruction_constant(index))
            elif operation == ca.OP_CALL:
                called = self._call(elements[index].which_function(), [nodes[i] for i in reads])
                nodes.update(zip(writes, ca.vertsplit(called), strict=True))
            else:
                nodes[writes[0]] = self._apply(operation, [nodes[i] for i in reads])
        return result

    def _call(self, callee: ca.Function, operands: list[ca.SX]) -> ca.SX:
        ends = accumulate(map(callee.nnz_in, range(callee.n_in())), initial=0)
        inputs = ca.vertsplit(ca.vertcat(*operands), list(ends))
        # The last steps for an algebraic state settle its branch. The search before them does not.
        return self.through(callee, inputs) if callee.name() == "newton_step" else callee(*inputs)

    def _apply(self, operation: int, operands: list[ca.SX]) -> ca.SX:
        if operation in self._operations and ca.depends_on(ca.vertcat(*operands), self._x):
            a, b = (*operands, ca.SX(0))[:2]
            return _BRANCHES[operation](self._above(a, b), a, b)
        return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)

    def _above(self, a: ca.SX, b: ca.SX) -> ca.SX:
        """One switch serves abs(a), sign(a), a < 0 and 0 < a, which cannot change apart."""
        for first, second, above in self._known:
            if ca.is_equal(a, first, 1) and ca.is_equal(b, second, 1):
                return above
            if ca.is_equal(a, second, 1) and ca.is_equal(b, first, 1):
                return ca.logic_not(above)
        side = ca.SX.sym("side")
        self.sides, self.values = ca.vertcat(self.sides, side), ca.vertcat(self.values, a - b)
        self._known.append((a, b, ca.if_else(side, side, a - b) >= 0))
        return self._known[-1][2]
