"""The matrices of a state-affine model in CasADi, and how far the plant's can be from them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from ..symbolic.language.constants import floats
from ..symbolic.model import uncertainty
from ..symbolic.state_affine import AffineFilter
from .columns import highest, lowest, saturated, stacked
from .expressions import bind, to_casadi
from .kernel import is_present
from .mismatch import Mismatch, Span, uncertain_terms

#: A bound that reaches this is infinite. Rows and states stay finite, in single precision too.
UNBOUNDED = 1e15


class AffineMatrices:
    def __init__(self, kalman: AffineFilter):
        self.filter, self.form, self.limits = kalman, kalman.form, kalman.limits
        self.model = model = self.form.model
        self.size = size = len(model.states)
        count = len(self.form.readings)
        H = [floats(self.form.constant_rows[row]) for row in self.form.readings]
        self.H = ca.sparsify(ca.DM(np.reshape(H, (count, size))))
        self.offsets = ca.DM(self.limits.offsets)
        self.reading_offsets = ca.mtimes(ca.fabs(self.H), self.offsets)
        self.motion, self.outputs = self.form.matrix[:size, :], self.form.matrix[size:, :]
        self.hidden = {name: float(value) for name, value in uncertainty(model).nominal.items()}
        #: For the inputs with noise and what is hidden, how far the true value can be off.
        self.reaches = {
            name: max(abs(end - value) for end in self.ends(name))
            for name, value in self.hidden.items()
        } | {u: peak for u, peak in zip(model.inputs, self.limits.inputs, strict=True) if peak}

    def ends(self, name: sp.Symbol) -> tuple[float, float]:
        low, high = self.form.domain[name]
        return float(low), float(high)

    def inside(self, names: Sequence[sp.Symbol], values: ca.SX) -> ca.SX:
        """Clipped to the domain, which brings them no further from the true values."""
        entries = zip(ca.vertsplit(ca.SX(values)), names, strict=True)
        return stacked(saturated(value, *self.ends(name)) for value, name in entries)

    def farthest(self, names: Sequence[sp.Symbol], values: ca.SX) -> ca.SX:
        """How far from them the domain reaches."""
        reaches = [
            ca.fmax(value - low, high - value) if math.isfinite(high - low) else UNBOUNDED
            for value, (low, high) in zip(ca.vertsplit(values), map(self.ends, names), strict=True)
        ]
        return stacked(reaches)

    def values(self, t: Any, u: ca.SX, readings: ca.SX) -> dict[sp.Symbol, Any]:
        names = list(self.form.readings.values())
        known = bind(names, self.inside(names, readings)) | bind(self.model.inputs, u)
        return known | self.hidden | {self.model.t: t}

    def matrix(self, rows: sp.MatrixBase, values: dict[sp.Symbol, Any]) -> tuple[ca.SX, ca.SX]:
        both = ca.sparsify(ca.reshape(to_casadi(rows, values), rows.cols, rows.rows).T)
        return both[:, :-1], both[:, -1]

    def slopes(self, rows: sp.MatrixBase, x: ca.SX, values: dict[sp.Symbol, Any]) -> ca.SX:
        """Of rows (x, 1) in the readings, the inputs and what is hidden. Only tuning uses them."""
        names = (*self.form.readings.values(), *self.model.inputs, *self.hidden)
        varied = ca.SX.sym("varied", len(names))
        A, b = self.matrix(rows, values | bind(names, varied))
        at = stacked(values[name] for name in names)
        slopes = ca.substitute(ca.jacobian(ca.mtimes(A, x) + b, varied), varied, at)
        finite = [ca.if_else(is_present(slope), slope, 0) for slope in slopes.nonzeros()]
        return ca.SX(slopes.sparsity(), stacked(finite))

    def spread(self, rows: sp.MatrixBase, x: ca.SX, values: dict[sp.Symbol, Any]) -> ca.SX:
        """A factor of the covariance that noise inside the matrices adds to these rows."""
        hidden = [self.reaches[name] / math.sqrt(3) for name in self.hidden]
        levels = [*self.filter.sensor[list(self.form.readings)], *self.filter.actuator, *hidden]
        first = ca.DM(self.filter.first)  # a wild guess must not make the filter doubt its model
        x = self.inside(self.model.states, ca.fmin(ca.fmax(x, -first), first))
        return ca.mtimes(self.slopes(rows, x, values), ca.sparsify(ca.DM(np.diag(levels))))

    def mismatch(
        self, rows: sp.MatrixBase, nodes: Sequence[dict[sp.Symbol, Any]], estimates: Sequence[ca.SX]
    ) -> tuple[ca.DM, Callable[[ca.SX, ca.SX], ca.SX]]:
        """The plant's rows are the filter's plus G n. This gives G, and the bounds on |n| from
        those on e and on the readings.
        """
        readings, states = list(self.form.readings.values()), self.model.states
        uncertain = {*readings, *self.reaches}
        G, terms = uncertain_terms(rows, states, lambda term: bool(term.free_symbols & uncertain))

        def sizes(errors: ca.SX, radii: ca.SX) -> ca.SX:
            spans, reaches = {}, bind(readings, radii + self.reading_offsets) | self.reaches
            for name, reach in reaches.items():
                low, high = (extreme(at[name] for at in nodes) for extreme in (lowest, highest))
                low, high = (self.inside([name], end) for end in (low - reach, high + reach))
                spans[name] = Span(low, high, reach)
            low = self.inside(states, lowest(estimates) - errors - self.offsets)
            high = self.inside(states, highest(estimates) + errors + self.offsets)
            spans |= {name: Span(low[k], high[k], 0) for k, name in enumerate(states)}
            mismatch = Mismatch(spans, nodes, self.form.domain)
            return stacked(mismatch(term).apart for term in terms)

        return G, sizes
