"""The model as smooth pieces, between which the signs of its switching functions choose."""

from itertools import accumulate
from typing import Any

import casadi as ca

from .window import StageFunctions

#: Each operation that switches, from whether a >= b. With one operand, b is 0.
_BRANCHES: dict[int, Any] = {
    ca.OP_FABS: lambda above, a, _: ca.if_else(above, a, -a),
    ca.OP_SIGN: lambda above, *_: 2 * above - 1,
    ca.OP_FMAX: lambda above, a, b: ca.if_else(above, a, b),
    ca.OP_FMIN: lambda above, a, b: ca.if_else(above, b, a),
    **dict.fromkeys((ca.OP_LT, ca.OP_LE), lambda above, *_: ca.logic_not(above)),
}


class Pieces:
    """A side of 1 or -1 holds a switch on that branch, and 0 leaves the choice to its sign."""

    def __init__(self, functions: StageFunctions):
        self._step = _branched(functions.step)
        self._output = _branched(functions.sense)

    def count(self, most: int) -> int:
        """The switches of a stage. Every Runge-Kutta stage of every substep has its own."""
        return int(self._output.numel_out(1) + most * self._step.numel_out(1))

    def stage(self, most: int) -> ca.Function:
        """(x, interval, sides) to (next x, output), the switching functions, and their slopes."""
        x, u, t, h, _ = self._step.sx_in()
        count, sides = ca.SX.sym("count"), ca.SX.sym("sides", self.count(most))
        first, each = self._output.numel_out(1), self._step.numel_out(1)
        expected, switches = self._output(x, u, t, sides[:first, 0])
        end, length = x, h / ca.fmax(count, 1)
        for index in range(most):
            own = sides[first + index * each : first + (index + 1) * each, 0]
            moved, more = self._step(end, u, t + index * length, length, own)
            end = ca.if_else(index < count, moved, end)
            switches = ca.vertcat(switches, ca.if_else(index < count, more, 1))
        values = ca.vertcat(end, expected, switches)
        results = [ca.densify(values), ca.densify(ca.jacobian(values, x).T)]
        return ca.Function("stage", [x, ca.vertcat(u, t, h, count), sides], results)


def _branched(whole: ca.Function) -> ca.Function:
    """The first result of a function of x and more, and its switching functions, given sides."""
    inputs = whole.sx_in()
    function = ca.Function("first", inputs, [whole(*inputs)[0]])
    switches, result, nodes = _Switches(inputs[0]), ca.SX.zeros(function.numel_out(0)), {}
    elements = function.instructions_sx()
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_INPUT:
            nodes[writes[0]] = inputs[reads[0]][reads[1]]
        elif operation == ca.OP_OUTPUT:
            result[writes[1]] = nodes[reads[0]]
        elif operation == ca.OP_CALL:
            callee, flat = elements[index].which_function(), ca.vertcat(*map(nodes.get, reads))
            ends = accumulate(map(callee.nnz_in, range(callee.n_in())), initial=0)
            results = ca.vertcat(*callee.call(ca.vertsplit(flat, list(ends))))
            nodes.update(zip(writes, ca.vertsplit(results), strict=True))
        elif operation == ca.OP_CONST:
            nodes[writes[0]] = ca.SX(function.instruction_constant(index))
        else:
            nodes[writes[0]] = switches.apply(operation, *(nodes[read] for read in reads))
    return ca.Function("branched", [*inputs, switches.sides], [result, switches.values])


class _Switches:
    def __init__(self, x: ca.SX):
        self._x = x
        self.sides, self.values = ca.SX(0, 1), ca.SX(0, 1)
        self._known: list[tuple[ca.SX, ca.SX, ca.SX]] = []

    def apply(self, operation: int, *operands: ca.SX) -> ca.SX:
        if operation in _BRANCHES and ca.depends_on(ca.vertcat(*operands), self._x):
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
