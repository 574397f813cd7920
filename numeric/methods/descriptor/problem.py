"""The design problem in floats, free of the model's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from ....symbolic.language.constants import Array, floats
from ....symbolic.model import algebraic_rows, uncertainty
from ...plant.lure import LurePlant
from ...plant.noise import design_noise, disturbance_levels
from ...plant.scales import scales
from ...plant.unknown_inputs import drift_levels, input_sizes, row_sizes
from ...synthesis.problem import LureProblem
from ...synthesis.scaling import Scaling
from ...synthesis.solver import Formulation
from .decoupling import Family
from .system import System

#: An algebraic equation is trusted up to this share of its size, or its gain would be infinite.
_TRACE = 1e-3
#: How little the error in the integrals counts.
_INTEGRAL_WEIGHT = 1e-2


@dataclass(frozen=True, eq=False)
class LipschitzProblem:
    """A `LureProblem`, with a family's basis for outputs and -Z for the gain.

    Its `linear` part is joined by gamma G delta, with |delta| <= |H e|: entry by entry, or, if
    `is_norm_bounded`, in norm.
    """

    linear: LureProblem
    G: Array
    H: Array
    is_norm_bounded: bool

    def scaled_by(self, scaling: Scaling) -> LipschitzProblem:
        columns = scaling.forward(replace(self.linear, noise=self.G)).noise
        rows = self.H @ scaling.states
        # Both sides of a channel are made alike in size, which keeps its multiplier near 1.
        left, right = np.linalg.norm(columns, axis=0), np.linalg.norm(rows, axis=1)
        if self.is_norm_bounded:
            left, right = left.max(keepdims=True), right.max(keepdims=True)
        balance = np.sqrt(
            np.where(left * right > 0, right, 1) / np.where(left * right > 0, left, 1)
        )
        return LipschitzProblem(
            scaling.forward(self.linear),
            columns * balance,
            (rows.T / balance).T,
            self.is_norm_bounded,
        )

    def multiplier_units(self, scaling: Scaling) -> Array:
        """What a multiplier of 1 in `scaled_by(scaling)` is here."""
        after, before = (
            np.linalg.norm(H, axis=1) for H in (self.scaled_by(scaling).H, self.H @ scaling.states)
        )
        return np.asarray(
            scaling.rate * (after / before)[: 1 if self.is_norm_bounded else None] ** 2
        )

    def fitted(self, scaling: Scaling) -> Scaling:
        """The scaling, with a size also for the rows of the basis that see nothing but noise."""
        size = self.linear.size
        top = np.linalg.solve(scaling.states, self.linear.noise[:size]) / scaling.rate
        seen = np.linalg.norm(self.linear.A[size:] @ scaling.states, axis=1)
        noisy = np.linalg.norm(self.linear.noise[size:], axis=1)
        return replace(scaling, outputs=np.maximum(seen, 0.1 * noisy / np.linalg.norm(top)))


def sizes_of(system: System) -> tuple[Array, Array]:
    """The natural size of each state and unknown input, and of each row."""
    model = system.model
    return np.array([*scales(model).states, *input_sizes(model).values()]), row_sizes(model)


@lru_cache(maxsize=8)
def _row_noise(system: System) -> tuple[Array, Array, float]:
    """Per sample: a column for each source of noise on the rows, and on w'; and the period."""
    model, rows = system.model, row_sizes(system.model)
    levels, unknown = design_noise(model), uncertainty(model).unknown_inputs
    own = np.concatenate([levels.states / math.sqrt(levels.period), levels.outputs])
    own[algebraic_rows(model)] = _TRACE * rows[algebraic_rows(model)]
    effects = floats(LurePlant(model, system.structure).directions)[:, system.rows :]
    effects *= disturbance_levels(model) * [
        name not in unknown for name in uncertainty(model).symbols
    ]
    drifts = list(drift_levels(model).values()) if system.estimates_inputs else []
    on_rows = levels.mixed(np.diag(own), len(model.states))
    return np.hstack([on_rows, effects]), np.array(drifts), levels.period


def problem_for(
    system: System,
    family: Family,
    speed: float,
    is_norm_bounded: bool = False,
    regularisation: float = 0.0,
) -> tuple[LipschitzProblem, Scaling, Array]:
    """The problem in the model's units; a scaling free of them; and W, with Z = -gain W.

    `speed` is roughly how fast the observer will be. `regularisation` makes the gain smaller: it is
    a further noise on all that the gain multiplies, relative to the quietest of these signals.
    """
    size, rows = system.size, system.rows
    start, basis = floats(family.start), floats(family.basis)
    integrals = len(start) - size
    variables, of_rows = sizes_of(system)
    on_rows, drifts, period = _row_noise(system)
    mixes = start[size:, :rows]
    states = np.concatenate([variables[:size], np.linalg.norm(mixes * of_rows, axis=1) / speed])

    # What passes through N reaches the error at once. White noise of this strength on the error's
    # rate would do as much, and keeps the problem convex. The integrals get a noise of their own,
    # which keeps their gain small and their bandwidth near `speed`.
    root = math.sqrt(period)
    blur = np.linalg.norm(mixes @ on_rows, axis=1) * root / speed
    noise = block_diag(on_rows * root, on_rows * math.sqrt(2 * speed), np.diag(blur))
    drifting = np.zeros((len(noise), len(drifts)))
    drifting[rows : 2 * rows] = -floats(system.A)[:, system.count :] * drifts
    noise = np.hstack([noise, drifting])
    if regularisation:
        fed_back = [*range(system.count, rows), *range(2 * rows, len(noise))]
        level = regularisation * np.linalg.norm(noise[fed_back], axis=1).min()
        noise = np.hstack([level * np.eye(len(noise))[:, fed_back], noise])

    motion = block_diag(
        np.vstack([floats(system.middle), np.zeros((rows, size))]), np.eye(integrals)
    )
    if is_norm_bounded:
        columns, arguments = np.eye(rows)[:, system.nonlinear_rows], np.eye(len(start))
    else:
        columns = floats(system.G) * system.radii / (system.gamma or 1)
        arguments = np.pad(floats(system.H), ((0, 0), (0, integrals)))
    columns = np.pad(columns, ((0, rows + integrals), (0, 0)))

    # Any basis spans the family. In this one, each row sees a noise of its own.
    mixing = np.zeros((1, 0))
    if len(basis):
        mixing = np.linalg.inv(np.linalg.qr((basis @ noise).T).R.T)
    stacked = np.vstack([start, mixing @ basis])
    noise = stacked @ noise
    noise[system.count : size, noise.shape[1] - len(drifts) :] += np.diag(drifts)
    if not len(basis):  # the solver needs a gain: give it one that can only do harm
        noise = block_diag(noise[:-1], [[1.0]])
    weights = np.where(np.arange(len(start)) < size, 1, _INTEGRAL_WEIGHT) / states
    no_terms = np.zeros((len(stacked), 0)), np.zeros((0, len(start)))
    form = Formulation(len(start), len(mixing))
    linear = LureProblem.of(form, (stacked @ motion, *no_terms), noise, np.diag(weights))
    problem = LipschitzProblem(linear, stacked @ columns, arguments, is_norm_bounded)
    return problem, problem.fitted(Scaling(np.diag(states), np.ones(len(mixing)), speed)), mixing
