"""A model in Lur'e form, in exact matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...errors import InputError
from ...symbolic.language.constants import Array, Mask, exact, floats, sign_of
from ...symbolic.language.implicit import reduced_rows
from ...symbolic.language.parser import symbol
from ...symbolic.language.sparse import from_columns, from_rows, rows_of
from ...symbolic.lure.slopes import SlopeBox, typical
from ...symbolic.lure.structure import Structure
from ...symbolic.lure_form import find_structure, uncertainty_slopes
from ...symbolic.model import Model, uncertainty
from .scales import scales, spectral_radius

_MOST_DENSE_STATES, _NEGLIGIBLE = 60, 2.0**-64


@dataclass(frozen=True, eq=False)
class LurePlant:
    """[x'; y] = A x + G phi(H x) + known signals, with the slopes of phi in `box`.

    Matrices stack the rows of the motion on those of the outputs. All are immutable: SymPy
    multiplies a mutable matrix by an immutable one a hundred times more slowly.

    With a `period` h, the motion is that of x(next) = x + Gamma f(x, u, t), where Gamma is the
    integral of exp(A0 s) over one period and A0 is df/dx at the middle of the slope bounds. A
    large Gamma loses its negligible entries, and proofs are about what is left.
    """

    model: Model
    structure: Structure
    period: float | None = None

    @property
    def size(self) -> int:
        return len(self.model.states)

    @property
    def discrete(self) -> bool:
        return self.model.discrete or self.period is not None

    @property
    def box(self) -> SlopeBox:
        return self.structure.box

    @cached_property
    def hold(self) -> sp.ImmutableMatrix:
        """Gamma."""
        from scipy.linalg import expm, matrix_balance

        size, period = self.size, self.period or 0
        slopes = self.structure.jacobian(self.box.centres)[:size]
        generator = np.zeros((2 * size, 2 * size))
        with np.errstate(all="ignore"):
            # Uneven units cost expm its digits. The domain's may be far more uneven than the plant.
            sizes = np.nan_to_num(np.abs(slopes) * period) + np.eye(size)
            units = matrix_balance(sizes, permute=False, separate=True)[1][0]
            generator[:size] = np.hstack([slopes * units / units[:, None], np.eye(size)])
            integral = expm(generator * period)[:size, size:] * units[:, None] / units
        if not np.abs(integral).max() < 1e100:
            raise InputError(f"the plant overflows within a period of {self.period:g}. Shorten it.")
        if size > _MOST_DENSE_STATES:
            integral[_is_negligible(integral, self.model) & (slopes == 0)] = 0
        return exact(integral)

    def held(self, stacked: sp.MatrixBase) -> sp.MatrixBase:
        """What something that is added to f and h adds to the motion and the outputs."""
        if self.period is None:
            return stacked
        return (self.hold * stacked[: self.size, :]).col_join(stacked[self.size :, :])

    @cached_property
    def A(self) -> sp.MatrixBase:
        linear = self.held(self.structure.A)
        return linear if self.period is None else linear + sp.eye(*linear.shape)

    @cached_property
    def G(self) -> sp.MatrixBase:
        return self.held(self.structure.G)

    @property
    def H(self) -> sp.MatrixBase:
        return self.structure.H

    @cached_property
    def C(self) -> sp.MatrixBase:
        return self.structure.A[self.size :, :]

    @cached_property
    def linear_outputs(self) -> list[int]:
        """The outputs that no term enters. Only they are injected inside the terms."""
        entered = {row for term in self.structure.terms for row, _ in term.G.todok()}
        return [index for index in range(self.C.rows) if self.size + index not in entered]

    @cached_property
    def measured_injection(self) -> sp.ImmutableMatrix:
        """The K that replaces every argument that the outputs determine by its measured value."""
        sensors = self.C.extract(self.linear_outputs, range(self.size))
        # Reduced, [C' H'] spells each argument in terms of the outputs, or needs further rows.
        reduced, pivots = reduced_rows(sensors.T.row_join(self.H.T))
        used = [pivot for pivot in pivots if pivot < sensors.rows]
        injection = [
            {self.linear_outputs[used[row]]: weight for row, weight in mix.items()}
            if all(row < len(used) for row in mix)
            else {}
            for mix in rows_of(reduced.T)[sensors.rows :]
        ]
        return from_rows(injection, self.C.rows)

    def driven(self, injection: sp.MatrixBase) -> list[int]:
        """The channels whose argument this K makes independent of the estimate."""
        left = self.H - injection * self.C
        depends = {row for (row, _), entry in left.todok().items() if sign_of(entry) != 0}
        return [channel for channel in range(left.rows) if channel not in depends]

    def feedback_box(self, injection: sp.MatrixBase) -> SlopeBox:
        """The slopes through which the error feeds back, for an observer with this K."""
        return self.box.without(self.driven(injection))

    @cached_property
    def effects(self) -> list[list[tuple[float, float]]]:
        return uncertainty_slopes(self.model, self.model.domain)

    @cached_property
    def directions(self) -> sp.MatrixBase:
        """What adds to f and h: noise on each row, then each of `effects` at its middle."""
        middles = (
            {row: sp.Rational(typical(*ends)) for row, ends in enumerate(slopes) if any(ends)}
            for slopes in self.effects
        )
        noise = [{row: sp.S.One} for row in range(self.A.rows)]
        return from_columns([*noise, *middles], self.A.rows)

    @property
    def disturbances(self) -> list[int]:
        """The `directions` of disturbances and unknown inputs, as against parameters."""
        names = enumerate(uncertainty(self.model).symbols, self.A.rows)
        return [index for index, name in names if name not in uncertainty(self.model).parameters]

    @property
    def iss_inputs(self) -> list[int]:
        """The `directions` of the disturbances, and of noise on each output that they miss."""
        reached = {row for row, _ in self.directions[:, self.disturbances].todok()}
        outputs = range(self.size, self.A.rows)
        return [row for row in outputs if row not in reached] + self.disturbances

    def given(self, *injections: sp.MatrixBase) -> LurePlant:
        """The plant for an observer that uses each of these K at some time."""
        first, *others = map(rows_of, injections)
        outputs = range(self.C.rows)
        measured = {
            channel: symbol(f"[measured {[first[channel].get(row, 0) for row in outputs]}]")
            for channel in self.driven(injections[0])
            if all(other[channel] == first[channel] for other in others)
        }
        return replace(self, structure=self.structure.given(measured)) if measured else self

    @property
    def period_holds(self) -> bool:
        """Whether the terms, which are held over a period, change one step's map by at most 1."""
        if self.period is None:
            return True
        columns = np.abs(floats(self.G)[: self.size])
        return spectral_radius(columns * self.box.radii @ np.abs(floats(self.H))) <= 1


def _is_negligible(hold: Array, model: Model) -> Mask:
    """Every state reaches every other within a period, but most by far less than rounding.

    That must hold both in the model's units and against the sizes of the states: either can be off.
    """
    with np.errstate(all="ignore"):
        sizes, own = scales(model).states, np.abs(hold.diagonal())
        effects = np.abs(hold) * np.maximum(1, sizes / sizes[:, None])
        return np.asarray(effects < _NEGLIGIBLE * np.minimum.outer(own, own))


def lure_plant(model: Model, period: float | None, injection: str) -> LurePlant:
    """The plant to design for, under the option `injection`."""
    plant = LurePlant(model, find_structure(model, as_estimated=True), period)
    return plant if injection == "none" else plant.given(plant.measured_injection)
