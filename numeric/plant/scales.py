"""The natural sizes of a model's states, outputs and time.

They change with the model's units exactly as the quantities do, so whatever is computed relative to
them does not depend on the units.
"""

import contextlib
import math
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ...codegen.expressions import bind, to_casadi
from ...errors import InputError
from ...symbolic.language.constants import Array, exact, floats
from ...symbolic.language.implicit import rate_map
from ...symbolic.lure.slopes import SlopeBox
from ...symbolic.lure.structure import Structure
from ...symbolic.lure_form import find_structure
from ...symbolic.model import Model, nominal_rows, state_widths

#: Noise that is not declared is taken as this share of a signal's size.
NOISE_SHARE = 0.01
#: A state shares the plant's rate while its own is at most so many times slower.
_STIFF = 30
_SAMPLES = 100
_LONG_CASCADE = 24
#: Beyond this, least squares go through the normal equations, which are small but less accurate.
_MOST_DENSE_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class Scales:
    states: Array
    outputs: Array
    #: How fast the plant can move, per unit of time. It is 1 in discrete time.
    rate: float
    #: The same for each state: less for those that are far slower than the fastest.
    state_rates: Array


def magnitudes(structure: Structure) -> Array:
    """How large each entry of the Jacobian can be. An infinite slope counts as its finite end."""
    box, (columns, rows) = structure.box, structure.directions
    spread = np.abs(columns) * box.radii @ np.abs(rows)
    return np.asarray(np.abs(structure.jacobian(box.centres)) + spread)


def jacobian_sizes(model: Model) -> tuple[Array, Array]:
    """A typical Jacobian of f and h, and how large each entry can be.

    Where no slope is proved, as across a jump, they are sampled: a filter needs no bounds.
    """
    with contextlib.suppress(InputError):
        structure = find_structure(model, as_estimated=True)
        return structure.jacobian(structure.box.centres), magnitudes(structure)
    variables = (*model.states, *model.inputs, model.t)
    box = SlopeBox.between([model.domain[name] for name in variables], ()).cut_off()
    points = np.random.default_rng(0).uniform(box.lows, box.highs, (_SAMPLES, len(variables)))
    at = ca.SX.sym("at", len(variables))
    slopes = ca.jacobian(to_casadi(nominal_rows(model), bind(variables, at)), at)
    jacobian = ca.Function("jacobian", [at], [slopes[:, : len(model.states)]])
    found = np.nan_to_num([jacobian(point).full() for point in points], posinf=0, neginf=0)
    # The largest would be as large as a sample happens to lie near a pole.
    return np.median(found, axis=0), np.quantile(np.abs(found), 0.9, axis=0)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


@lru_cache(maxsize=64)
def scales(model: Model) -> Scales:
    count = len(model.states)
    middle, sizes = jacobian_sizes(model)
    if model.mass is not None:
        # An algebraic state moves as its constraint makes it follow the others.
        following = floats(rate_map(model.mass, exact(middle[:count])))
        sizes[:count] = np.abs(following) @ sizes[:count]
    rate = 1.0 if model.discrete else spectral_radius(sizes[:count]) or _chain_rate(model, sizes)
    state_rates = np.ones(count) if model.discrete else _state_rates(sizes[:count], rate)
    widths = state_widths(model) / 2

    # In logarithms, ask that every coupling be as strong as the rate, and every output as large
    # as the states in it. Declared noise settles what that leaves open.
    one = len(sizes)  # the index of a further size, which is 1
    rates = [*state_rates, *[1.0] * (one - count)]
    wanted = [(one, one, 0.0, 0.0)]
    for row, column in np.argwhere(sizes).tolist():
        if row != column:
            wanted.append((row, column, 1.0, math.log(sizes[row, column] / rates[row])))
    # Along a long cascade these ratios multiply, to sizes that no plant has.
    likely_spread = 3 * max(abs(target) for *_, target in wanted) + math.log(100)
    declared = {}
    for index, name in enumerate((*model.state_names, *model.output_names)):
        if level := (model.process_noise if index < count else model.sensor_noise).get(name):
            declared[index] = math.log(level / NOISE_SHARE / math.sqrt(rates[index]))
    wanted += [(index, one, 1e-3, size) for index, size in declared.items()]
    known = np.log([*widths, *[np.inf] * (one - count), 1])
    logs = _fitted(wanted, known)
    if count > _LONG_CASCADE and np.ptp(logs[:count]) > likely_spread:
        usual = np.median([*declared.values(), *known[np.isfinite(known)]])
        wanted += [(index, one, 0.5, declared.get(index, usual)) for index in range(count)]
        logs = _fitted(wanted, known)
    states = np.exp(logs[:count])
    outputs = np.linalg.norm(sizes[count:] * states, axis=1)
    return Scales(states, np.where(outputs > 0, outputs, 1.0), rate, state_rates)


def _fitted(wanted: list[tuple[int, int, float, float]], known: Array) -> Array:
    """`known`, with its infinite entries from least squares on weight (x[i] - x[j] - target)."""
    i, j, weights, targets = map(np.array, zip(*wanted, strict=True))
    free, found = np.isinf(known), known.copy()
    if len(wanted) * len(known) <= _MOST_DENSE_ENTRIES:
        unit = np.eye(len(known))
        matrix, right, cut = weights[:, None] * (unit[i] - unit[j]), weights * targets, 1e-10
    else:
        matrix, right, cut = np.zeros((len(known), len(known))), np.zeros(len(known)), 1e-14
        for first, second, sign in ((i, j, 1), (j, i, -1)):
            np.add.at(matrix, (first, first), weights**2)
            np.add.at(matrix, (first, second), -(weights**2))
            np.add.at(right, first, sign * weights**2 * targets)
        matrix, right = matrix[free], right[free]
    remainder = right - matrix[:, ~free] @ known[~free]
    found[free] = np.linalg.lstsq(matrix[:, free], remainder, rcond=cut)[0]
    return found


def _state_rates(couplings: Array, rate: float) -> Array:
    """A quick sensor must not make the slow plant behind it look quick."""
    count = len(couplings)
    reaches = (couplings > 0) | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    loops, member = np.unique(reaches & reaches.T, axis=0, return_inverse=True)
    own = np.array([spectral_radius(couplings[np.ix_(loop, loop)]) for loop in loops])
    state_rates = np.minimum(_STIFF * own[member.ravel()], rate)
    # A state that is in no loop, such as a bias, takes the rate of those that it drives.
    for _ in range(count):
        driven = np.where(couplings > 0, state_rates[:, None], 0).max(axis=0)
        if not driven[state_rates == 0].any():
            break
        state_rates = np.where(state_rates > 0, state_rates, driven)
    return np.where(state_rates > 0, state_rates, rate)


def _chain_rate(model: Model, sizes: Array) -> float:
    """A rate for chains of integrators, which have none of their own."""
    widths = state_widths(model)
    rates = [
        sizes[row, column] * widths[column] / widths[row]
        for row, column in zip(*np.nonzero(sizes[: len(widths)]), strict=True)
        if math.isfinite(widths[row] + widths[column])
    ]
    step = model._scenario.step
    return float(max(rates, default=0.02 / step if step else 1.0))
