"""The solutions of the equalities as one family, S0 - L rows and S1 - L rows, with a free gain L.

One part of L changes Upsilon, and its rows are the motion of the linear outputs. The other part
corrects omega with the remaining outputs.
"""

import math

import numpy as np
import sympy as sp

from ....symbolic.language.constants import Array, floats
from ....symbolic.lure.structure import Structure
from ....symbolic.persidskii.algebra import (
    Matrix,
    left_kernel,
    middle_and_radius,
    mix_of,
    ranges_of,
    tidied,
    vanishes,
)
from ....symbolic.persidskii.form import Form
from ...plant.noise import NoiseLevels, disturbance_levels
from .equalities import Matrices, corrected, following, innovation, moved, particular
from .polytope import active_channels, loop_of
from .proof import at_start


def typical_size(form: Form, matrix: Matrix) -> Array:
    """A constant stand-in for tuning. It is not 0 for an entry that swings about 0."""
    middle, radius = middle_and_radius(ranges_of(matrix, form.domain))
    return np.asarray(middle + np.where(np.isfinite(radius), radius, 0) / 2)


class Parametrisation:
    def __init__(self, form: Form, base: Matrices, mixes: Matrix, may_correct: bool):
        """Upsilon is free in the linear outputs `mixes` y. If there are any, it is 0 in `base`."""
        self.form, self.base, self.mixes = form, base, mixes
        self._sensed = tidied(mixes * form.D0)
        change = innovation(form, base)
        self._outputs = _independent(form, change["S0"].row_join(change["S1"])) * may_correct
        picked = {name: -rows[self._outputs, :] for name, rows in change.items()}
        S0 = Matrix.vstack(base.S0, moved(form, self._sensed) * base.R, picked["S0"])
        S1 = Matrix.vstack(base.S1, following(form, self._sensed) * form.A1, picked["S1"])
        S0, S1 = tidied(S0), tidied(S1)
        self._forced, self._free = self._cancelling(loop_of(form, base, S0, S1), S1)
        self.is_fixed = not self._free.rows
        if self.is_fixed:  # the LMIs want at least one row for a gain to act on
            self._free = Matrix.zeros(1, self._free.cols)
        order = base.Pi.rows
        self._narrowing = Matrix.vstack(
            Matrix.eye(order).row_join(-self._forced),
            Matrix.zeros(self._free.rows, order).row_join(self._free),
        )
        #: S0 and S1, with the rows that the gain acts on stacked below.
        self.loop = loop_of(form, base, tidied(self._narrowing * S0), tidied(self._narrowing * S1))

    def _cancelling(self, loop: Structure, S1: Matrix) -> tuple[Matrix, Matrix]:
        """With L = forced + K free, S1 is 0 for the terms that no P could cover, if it can be."""
        order, domain = self.base.Pi.rows, self.form.domain
        active, uncovered = active_channels(loop), loop.box.without_sector(self.form.model.discrete)
        terms = sorted({active[index].term for index in uncovered if index in active})
        own, rows = S1[:order, terms], S1[order:, terms]
        forced, free = mix_of(rows, own, domain), left_kernel(rows, domain)
        if forced.free_symbols or free.free_symbols or not vanishes(own - forced * rows):
            return Matrix.zeros(order, rows.rows), Matrix.eye(rows.rows)
        return forced, free

    def matrices(self, gain: sp.MatrixBase) -> Matrices:
        form, matrices, count = self.form, self.base, self.mixes.rows
        gain = self._forced + gain * self._free
        if count:
            Upsilon = tidied(-gain[:, :count] * self.mixes)
            matrices = particular(form, matrices.Pi, Upsilon, matrices.R, matrices.M)
        if self._outputs:
            picked = Matrix.eye(form.D0.rows)[self._outputs, :]
            matrices = corrected(form, matrices, gain[:, count:] * picked)
        return matrices

    def noise(self, levels: NoiseLevels, rate_noise: float) -> Array:
        """A column for each source, stacked like the loop.

        Upsilon passes the noise on y straight to the estimate. That costs about as much as noise
        on the motion of y would, of a density `rate_noise` times the deviation of a sample.
        """
        form, root = self.form, math.sqrt(levels.period)
        effects = middle_and_radius(form.effects)[0] * disturbance_levels(form.model)
        on_x = np.hstack([np.diag(levels.states), effects[: form.size] * root])
        on_y = np.diag(np.hypot(levels.outputs, np.linalg.norm(effects[form.size :], axis=1)))
        on_y = levels.mixed(on_y, 0)
        carried = typical_size(form, following(form, self.base.Z(form).col_join(self._sensed)))
        from_x = [carried @ on_x, np.zeros((len(self._outputs), on_x.shape[1]))]
        from_y = [
            typical_size(form, self.base.B) * root * self.is_fixed,
            typical_size(form, self.mixes) * rate_noise,
            np.eye(len(on_y))[self._outputs] * root,
        ]
        noise = floats(self._narrowing) @ np.hstack([np.vstack(from_x), np.vstack(from_y) @ on_y])
        if self.is_fixed:
            noise = np.hstack([noise, np.eye(len(noise))[:, -1:] * levels.outputs[0]])
        return np.asarray(noise[:, noise.any(axis=0)])


def _independent(form: Form, rows: Matrix) -> list[int]:
    """Rows that span the others, constant ones first."""
    samples = at_start(form, rows.xreplace({form.model.t: form.model.t + sp.Rational(1, 97)}))
    chosen: list[int] = []
    for row in sorted(range(rows.rows), key=lambda index: bool(rows[index, :].free_symbols)):
        if samples[row].any():
            samples[row] /= np.abs(samples[row]).max()
            chosen += [row] * (int(np.linalg.matrix_rank(samples[[*chosen, row]])) > len(chosen))
    return sorted(chosen)
