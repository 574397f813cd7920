"""The correction for a sensor that reports again after a gap.

Without it, a sensor that reports on every k-th row would act with 1 / k of its gain. But applied in
full after a gap that is long for the gain, it would kick a derivative so hard that the next error
came out larger. So the gain is first slowed to suit the gap, as a high-gain observer is: a state
that lies r integrations from the output gets the factor ratio^r.
"""

from typing import Any

import casadi as ca
import numpy as np

from ..symbolic.language.constants import Array
from .c.arrays import row
from .c.calls import summed
from .kernel import function
from .observer_functions import ObserverFunctions

_DEEPEST = 6


def depths(seen: ca.SX, rates: ca.SX, z: ca.SX) -> Array:
    """By z and by row of `seen`: 1 if the row holds z, 2 if the rate of such a state does, etc."""
    reached, feeds = (ca.DM(ca.jacobian_sparsity(rows, z), 1).full().T for rows in (seen, rates))
    found = np.ones(reached.shape)
    for _ in range(min(z.numel(), _DEEPEST) - 1):
        found += reached == 0
        reached = np.minimum(reached + feeds @ reached, 1)
    return found


def shares(ratio: Any, depth: Any, deepest: float) -> Any:
    """ratio^depth, without the cost of `pow`."""
    result = ratio
    for level in range(1, int(deepest)):
        result = result * ca.if_else(depth > level, ratio, 1)
    return result


def moves_little(functions: ObserverFunctions) -> bool:
    """Whether a map is like a sampled motion. In one that is not, depths mean nothing."""
    assert functions.prediction is not None
    z, known, _ = functions.dynamics.sx_in()
    change = functions.dynamics(z, known, functions.prediction(z, known)) - z
    slopes = ca.Function("slopes", [z, known], [ca.jacobian(change, z)])(0, 0).full()
    return bool(np.isfinite(slopes).all() and np.abs(np.linalg.eigvals(slopes)).max() < 0.5)


def _filter(shown: ca.SX, rates: ca.SX, z: ca.SX) -> tuple[float, ca.DM]:
    """The rate of the states that only filter the correction, and where a step in z ends up."""
    own = np.flatnonzero(~np.array(ca.which_depends(shown, z, 1, False), dtype=bool))
    landing, columns = np.eye(z.numel()), ca.jacobian(rates, z[own.tolist(), 0])
    if len(own) and columns.is_constant():
        feeds = ca.evalf(columns).full()
        modes = np.linalg.eigvals(feeds[own])
        if (modes.real < 0).all():
            landing[:, own] -= feeds @ np.linalg.inv(feeds[own])
            landing[own] = 0
            return float(np.abs(modes).max()), ca.sparsify(ca.DM(landing))
    return 0.0, ca.DM.eye(z.numel())


def late_correction(
    functions: ObserverFunctions, z: ca.SX, known: ca.SX, innovation: ca.SX, gaps: ca.SX
) -> ca.SX:
    """The change in z. `innovation` is 0 but for the channels that return."""
    dynamics, prediction = functions.dynamics, functions.prediction
    assert prediction is not None
    state, signals, y = dynamics.sx_in()
    expected = prediction(state, signals)
    open_loop = dynamics(state, signals, expected) - (state if functions.discrete else 0)
    table = depths(expected, open_loop, state)
    shown = ca.vertcat(expected, functions.readout(state, signals, y))
    bandwidth, landing = _filter(shown, open_loop, state)
    direction = ca.SX.sym("direction", z.numel())
    linearised = function(
        "linearised",
        {"z": state, "known": signals, "direction": direction},
        {
            "rate": ca.jtimes(open_loop, state, direction),
            "y": ca.jtimes(expected, state, direction),
        },
        shared=True,
    )

    def late_gain(z: ca.SX, known: ca.SX, index: ca.SX, gaps: ca.SX) -> ca.SX:
        channel = index == ca.DM(range(gaps.numel()))
        depth, gap = row(table.T, index), ca.dot(channel, gaps)

        def effects(change: ca.SX) -> tuple[ca.SX, ca.SX]:
            """On the channel's output and on its rate."""
            rate, output = linearised(z, known, change)
            later = linearised(z, known, rate)[1]
            return ca.fabs(ca.dot(channel, output)), ca.fabs(ca.dot(channel, later))

        gain = ca.jtimes(dynamics(z, known, y), y, channel)
        gain = ca.substitute(gain, y, prediction(z, known))
        if bandwidth:  # a filter that is quick for the gap would pass the correction on in full
            filtered = shares(1 / ca.fmax(1, bandwidth * gap), _DEEPEST, _DEEPEST)
            gain = filtered * gain + (1 - filtered) * ca.mtimes(landing, gain)
        first, second = effects(gain)
        ratio = 1 / ca.fmax(1, gap * ca.fmax(first, ca.sqrt(second)))
        change = gap * gain * shares(ratio, depth, table.max())
        # Where the states are mixed, depths tell nothing, and only this prevents an overshoot.
        first, second = effects(change)
        return change / ca.fmax(1, ca.fmax(first, gap * second))

    given = {"index": ca.SX.sym("index"), "z": state, "known": signals}
    given["gaps"] = ca.SX.sym("gaps", gaps.numel())
    gain_of = function("late_gain", given, {"value": late_gain(**given)}, shared=True)
    return summed(gain_of, innovation, z, known, gaps)
