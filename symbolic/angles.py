"""The states and outputs that count modulo 2 pi, and the proof that they may."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from ..errors import InputError, refuse_unknown
from .language.constants import ball, precision
from .language.declaration import Ends
from .language.sparse import symbols_in
from .language.work_limit import OutOfWork, work_limit

#: People write a turn as [-3.14, 3.14].
_FULL_TURN = sp.Rational(628, 100)


@dataclass(frozen=True)
class Angles:
    """Positions in the state and in the output vector.

    It is proved that a turn added to any one of `states` leaves f as it is (in discrete time it
    moves the next `states` by whole turns), moves the `outputs` by whole turns, and leaves every
    other output as it is, but for the `unwrapped` ones.

    An unwrapped output is an angle state, perhaps with an offset, that is not listed itself: a
    sensor that counts turns. Its innovation must not be wrapped. The number of turns of that state
    is then measured, so an estimator must keep it, and only scores and plots may drop it.

    An output may be listed without any state, as a bearing is. Its innovation is wrapped, and the
    states behind it are ordinary numbers.
    """

    states: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    unwrapped: tuple[int, ...] = ()
    #: The `states` that no unwrapped output counts and no range confines. An estimator may take
    #: whole turns off these at any time.
    periodic: tuple[int, ...] = ()
    #: By state, listed or not, the period modulo which [coordinates] tell it, if that is not 2 pi.
    periods: Mapping[int, float] = field(default_factory=dict)

    def moduli(self, states: Sequence[int]) -> dict[int, float]:
        """Modulo what the errors of `states` count, and those of the states with `periods`."""
        return {**dict.fromkeys(states, math.tau), **self.periods}


def read_angles(
    names: Sequence[str],
    rates: Mapping[sp.Symbol, sp.Expr],
    outputs: Mapping[str, sp.Expr],
    places: Sequence[str],
    domain: Mapping[sp.Symbol, Ends],
    discrete: bool,
) -> Angles:
    """`places` name the rows of f and h. A name that a state and an output share lists both."""
    states = list(rates)
    refuse_unknown(names, [*(state.name for state in states), *outputs], "state or output")
    if len(set(names)) < len(names):
        raise InputError("a name is given twice. Remove one.")
    turning = {state: index for index, state in enumerate(states) if state.name in names}
    wrapped = tuple(index for index, name in enumerate(outputs) if name in names)
    counting = {
        index: state
        for index, row in enumerate(outputs.values())
        for state in row.free_symbols & turning.keys()
        if index not in wrapped and not (row - state).has(*turning)
    }
    rows = (*rates.values(), *outputs.values())
    held = [row.free_symbols for row in rows]
    for state in turning:
        for index, row in enumerate(rows):
            output = index - len(states)
            if output in counting or state not in held[index]:
                continue
            is_angle = output in wrapped or (discrete and index in turning.values())
            turns = added_turns(row, state)
            if turns == 0 or (is_angle and turns.is_Integer):
                continue
            fault = "move by whole turns" if is_angle else "stay the same"
            remedy = f"Use {state} through sin and cos there"
            if output >= 0 and turns.is_number:
                remedy = (
                    f"It moves by {float(turns):.6g} turn(s). If that sensor wraps, write it in "
                    "radians and list it, with a state that turns no faster than it does"
                )
            raise InputError(
                f"{places[index]} must {fault} when {state} grows by 2 pi, and is not proved to. "
                f"{remedy}, or take {state} out of angles."
            )
    periodic = tuple(
        index
        for state, index in turning.items()
        if state not in counting.values() and domain[state][1] - domain[state][0] >= _FULL_TURN
    )
    return Angles(tuple(turning.values()), wrapped, tuple(counting), periodic)


def _is_periodic(node: sp.Basic, state: sp.Symbol) -> bool:
    """Whether the state plainly enters through whole multiples inside sin, cos and the like."""
    if state not in symbols_in(node):
        return True
    parts = node.args
    if isinstance(node, sp.sin | sp.cos | sp.tan | sp.cot | sp.sec | sp.csc):
        summands = ((part, *part.as_coeff_Mul()) for part in sp.Add.make_args(node.args[0]))
        parts = [part for part, k, rest in summands if not (k.is_Integer and rest == state)]
    return node != state and all(_is_periodic(part, state) for part in parts)


def _visibly_varies(expression: sp.Expr) -> bool:
    """SymPy takes seconds to give up on such an expression."""
    names = list(enumerate(sorted(expression.free_symbols, key=str)))
    points = (
        {name: sp.Rational(start + 97 * k, 2003) for k, name in names} for start in (700, 1009)
    )
    with suppress(TypeError, ValueError), precision():  # a condition may not be real there
        first, second = (ball(expression.xreplace(point)) for point in points)
        return bool(abs(first - second) > 0)
    return False


def added_turns(row: sp.Expr, state: sp.Symbol) -> sp.Expr:
    """How many turns a turn of the state adds to the row."""
    row = sp.Add(*(part for part in sp.Add.make_args(row) if not _is_periodic(part, state)))
    if row == 0:
        return row

    def opened(expression: sp.Expr) -> sp.Expr:
        # SymPy drops whole turns from an argument only once that is multiplied out.
        return expression.replace(
            lambda part: isinstance(part, TrigonometricFunction) and part.has(state),
            lambda wave: wave.func(sp.expand_mul(wave.args[0])),
        )

    turns = state  # stands for anything that is not a number
    with suppress(OutOfWork, RecursionError), work_limit():
        turns = (opened(row.xreplace({state: state + 2 * sp.pi})) - opened(row)) / (2 * sp.pi)
        for simplified in (sp.expand_mul, sp.simplify):
            if not (turns.is_Rational or _visibly_varies(turns)):
                turns = simplified(turns)
    return turns
